"""Between the prices of swaptions and caps, and their flat volatilities."""

from dataclasses import dataclass

import numpy as np

from mcfarm.kernels.jit import IntVector, Vector
from mcfarm.market import black

_MOST_STEPS = 100
_LOWEST, _HIGHEST = 1e-12, 1e3


@dataclass(frozen=True, eq=False)
class Strips:
    """Options that are each a sum of rights on a rate: one for a swaption, several for a cap.

    A `shifts` argument has one number for each option: NaN for a normal volatility.
    """

    owners: IntVector  # [right], the option that it belongs to
    times: Vector  # [right]
    annuities: Vector  # [right], negative for a receiver or a floor
    forwards: Vector  # [right]
    strikes: Vector  # [right]

    def total(self, values: Vector) -> Vector:
        """Sum [right] to [option]."""
        return np.asarray(np.bincount(self.owners, values), float)

    @property
    def intrinsic(self) -> Vector:
        """[option]: its price without volatility."""
        return self.total(np.maximum(self.annuities * (self.forwards - self.strikes), 0.0))

    def time_values(self, volatilities: Vector, shifts: Vector) -> tuple[Vector, Vector]:
        """Return each option's price over its intrinsic value, and its vega."""
        root, size = np.sqrt(self.times), np.abs(self.annuities)
        value, slope = black.time_value(
            self.forwards - self.strikes,
            volatilities[self.owners] * root,
            self.forwards + shifts[self.owners],
        )
        return self.total(size * value), self.total(size * slope * root)

    def implied(self, time_values: Vector, shifts: Vector, guesses: Vector) -> Vector:
        """Return the volatilities with these time values: 0 if none is left, NaN if too much is.

        This is Newton's method between the logarithms, kept inside a bracket.
        """
        open_ = time_values > 0
        target = np.log(np.where(open_, time_values, 1.0))
        low, high = (np.full(len(target), np.log(bound)) for bound in (_LOWEST, _HIGHEST))
        x = np.log(guesses)
        for _ in range(_MOST_STEPS):
            values, vegas = self.time_values(np.exp(x), shifts)
            with np.errstate(all="ignore"):
                miss = np.log(values) - target
                newton = x - miss * values / (vegas * np.exp(x))
            low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
            step = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2) - x
            x = x + step
            if not (np.abs(step[open_]) > 1e-11).any():
                break
        return np.where(open_, np.where(x < np.log(_HIGHEST / 2), np.exp(x), np.nan), 0.0)
