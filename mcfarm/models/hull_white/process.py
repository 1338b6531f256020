"""The Gaussian pair dx = -a x dt + sigma dW, dy = x dt, with piecewise constant a and sigma.

With A(s, t) the integral of a, and B(s, t) that of exp(-A(s, u)), the exact step from s to t is

    x(t) = exp(-A(s, t)) x(s) + e1
    y(t) = y(s) + B(s, t) x(s) + e2

The noises are jointly normal, with mean zero. Integrating over u from s to t,

    Var e1      = integral of sigma(u)^2 exp(-2 A(u, t)) du
    Cov(e1, e2) = integral of sigma(u)^2 exp(-A(u, t)) B(u, t) du
    Var e2      = integral of sigma(u)^2 B(u, t)^2 du

See Glasserman (2004), "Monte Carlo Methods in Financial Engineering", section 3.3. Each integral
has a closed form where a and sigma are constant, and a step composes those of its pieces.
"""

import datetime
import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from mcfarm.core import checks, timeline
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Cube, OutMatrix, Vector, kernel
from mcfarm.market.curve import Curve
from mcfarm.market.piecewise import Parameter, pieces

# (1 - 2 exprel(-z) + exprel(-2z)) / z^2, with exprel(z) = (exp(z) - 1) / z, loses its digits when z
# is small. This is its Taylor series, with the highest power first.
_SERIES = tuple((-1) ** n * (2 ** (n + 2) - 2) / math.factorial(n + 3) for n in range(23, -1, -1))
_SMALLEST_DEVIATION = 1e-12


class Transition(NamedTuple):
    """From s to t: x(t) = decay x(s) + noise, and y(t) = y(s) + duration x(s) + noise."""

    decay: Vector  # exp(-A(s, t))
    duration: Vector  # B(s, t)
    xx: Vector  # the noises' covariances
    xy: Vector
    yy: Vector  # V(s, t)

    @property
    def mean(self) -> Cube:
        """[..., 2, 2]: the matrix that carries (x, y) forward."""
        return _lower(self.decay, self.duration, np.ones_like(self.decay))

    @property
    def root(self) -> Cube:
        """[..., 2, 2]: the covariance's Cholesky factor, which may be singular."""
        return cholesky(self.xx, self.xy, self.yy)


def cholesky(xx: Vector, xy: Vector, yy: Vector) -> Cube:
    """Factor 2 x 2 covariance matrices, singular ones included."""
    first = np.sqrt(xx)
    cross = np.divide(xy, first, out=np.zeros_like(first), where=first > 0)
    return _lower(first, cross, np.sqrt(np.maximum(yy - cross**2, 0.0)))


def _lower(first: Vector, cross: Vector, second: Vector) -> Cube:
    return np.stack([first, np.zeros_like(first), cross, second], -1).reshape(*first.shape, 2, 2)


@dataclass(frozen=True, eq=False)
class Process:
    """a and sigma on their common pieces."""

    starts: Vector
    reversions: Vector
    sigmas: Vector

    @classmethod
    def of(cls, reversion: Parameter, volatility: Parameter, as_of: datetime.date | None) -> Self:
        """Merge the pieces of two parameters, each a number or a Piecewise."""
        a_starts, a = pieces("mean_reversion", reversion, as_of)
        sigma_starts, sigma = pieces("volatility", volatility, as_of)
        checks.not_negative("volatility", getattr(volatility, "values", volatility))
        starts = np.union1d(a_starts, sigma_starts)
        a_piece, sigma_piece = (timeline.interval_of(s, starts) for s in (a_starts, sigma_starts))
        return cls(starts, a[a_piece], sigma[sigma_piece])

    @cached_property
    def _bounds(self) -> Vector:
        return np.append(self.starts, np.inf)

    @cached_property
    def _reversion_pieces(self) -> list[tuple[tuple[float, float], float]]:
        new = np.append(True, np.diff(self.reversions) != 0)
        return list(zip(pairwise([*self.starts[new], np.inf]), self.reversions[new], strict=True))

    def duration(self, start: ArrayLike, end: ArrayLike) -> Vector:
        """Return B(start, end) alone, which is much cheaper than the whole transition."""
        duration, decay = 0.0, 1.0
        for (low, high), a in self._reversion_pieces:
            h = np.maximum(np.minimum(end, high) - np.maximum(start, low), 0.0)
            with np.errstate(over="ignore", invalid="ignore"):
                change = np.expm1(-a * h)
                duration = duration + decay * (h if abs(a) < 1e-200 else change / -a)
                decay = decay * (1 + change)
        return self._finite(np.asarray(duration))

    def deviations(self, times: Vector) -> Vector:
        """Return the standard deviation of x, but never quite 0, since grids are scaled by it."""
        return np.maximum(np.sqrt(self.transition(0.0, times).xx), _SMALLEST_DEVIATION)

    def log_decay(self, times: Vector) -> Vector:
        """Return -A(0, t)."""
        piece = np.searchsorted(self.starts[1:], times)
        so_far = np.append(0.0, np.cumsum(self.reversions[:-1] * np.diff(self.starts)))
        return np.asarray(self.reversions[piece] * (self.starts[piece] - times) - so_far[piece])

    def log_bonds(
        self, curve: Curve, time: ArrayLike, maturity: ArrayLike
    ) -> tuple[Vector, Vector]:
        """Return log P(time, maturity) where x is 0, and its slope in x."""
        duration, past = self.duration(time, maturity), self.transition(0.0, time)
        level = curve.log_discount(maturity) - curve.log_discount(time)
        return level - duration * (past.xy + duration * past.xx / 2), -duration

    def bonds(self, curve: Curve, time: ArrayLike, maturity: ArrayLike, x: Vector) -> Vector:
        """Return P(time, maturity) given x(time)."""
        level, slope = self.log_bonds(curve, time, maturity)
        return np.exp(level + slope * x)

    def transition(self, start: ArrayLike, end: ArrayLike) -> Transition:
        """Compose the exact transitions of the pieces between arrays of times."""
        spans = np.empty((2, *np.broadcast(start, end).shape))
        spans[0], spans[1] = start, end
        starts, ends = spans.reshape(2, -1)
        columns = np.empty((len(Transition._fields), len(starts)))
        _compose(self._bounds, self.reversions, self.sigmas, starts, ends, columns)
        return Transition(*self._finite(columns).reshape(len(columns), *spans.shape[1:]))

    def _finite(self, values: Vector) -> Vector:
        if not np.isfinite(values).all():
            raise InputError(
                f"With mean_reversion {self.reversions.min():g} and volatility "
                f"{self.sigmas.max():g}, the variance overflows. Both are decimals: 0.01 is 1%."
            )
        return values


@kernel
def _compose(
    bounds: Vector, reversions: Vector, sigmas: Vector, starts: Vector, ends: Vector, out: OutMatrix
) -> None:
    """Fill out[field of Transition, span]."""
    for span in range(len(starts)):
        decay, duration, xx, xy, yy = 1.0, 0.0, 0.0, 0.0, 0.0
        for piece in range(len(sigmas)):
            h = min(ends[span], bounds[piece + 1]) - max(starts[span], bounds[piece])
            if h <= 0:
                continue
            z, sigma = reversions[piece] * h, sigmas[piece]
            e, once = math.exp(-z), math.expm1(-z) / -z if z else 1.0
            twice, b, squared = once * (1 + e) / 2, h * once, 0.0  # twice is exprel(-2z), b is B
            if abs(z) < 1:  # `squared` is the integral of B(0, u)^2 from 0 to h, over h^3
                for coefficient in _SERIES:
                    squared = squared * z + coefficient
            else:
                squared = (1 - 2 * once + twice) / (z * z)
            # For `**`, numba would compile an integer power, which takes as long as this kernel.
            yy += 2 * b * xy + b * b * xx + sigma * sigma * (h * h * h) * squared
            xy = e * (xy + b * xx) + (sigma * b) * (sigma * b) / 2
            xx = e * e * xx + sigma * sigma * h * twice
            duration, decay = duration + decay * b, decay * e
        for row, value in enumerate((decay, duration, xx, xy, yy)):
            out[row, span] = value
