"""Optionlets on rates that keep moving while they compound: overnight ones, or several term rates.

With U the underlying's value and A its annuity, such an optionlet is worth

    max(U, 0) + |A| x the time value of an option on the rate X = U / A, struck at 0,

where the model gives the variance that X has left until its period ends (Lyashenko and Mercurio
2019, Looking forward to backward-looking rates). That is the payoff as the period starts, so the
model values the time before that as it does for any other option. Under Hull-White it is exact.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcfarm.kernels.jit import IntVector, Matrix, Vector
from mcfarm.market.observables import NUMERAIRE, Europeans, Observables, OptionSchedule
from mcfarm.models.base import Model
from mcfarm.products.contract import CompoundedOptionlets, Option
from mcfarm.valuation import underlyings
from mcfarm.valuation.time_values import option_values


@dataclass(frozen=True, eq=False)
class Compounding:
    """Some optionlets, each at one time from its start on. Each field is [row]."""

    annuities: Observables
    deviations: Vector  # of X, or of log(X + shift)
    shifts: Vector  # NaN where X is normal

    @classmethod
    def of(
        cls, model: Model, options: Europeans, numbers: IntVector, times: Vector, deflated: bool
    ) -> Self:
        """Take the optionlets with some numbers, at as many times."""
        deviations, shifts = model.compounding(options, numbers, times)
        bonds = np.maximum(options.maturities[numbers], times[:, None])
        units = NUMERAIRE if deflated else times
        annuities = Observables.portfolios(times, bonds, options.annuities[numbers], units=units)
        # Scaling A is scaling the deviation of X, exactly so if X is normal.
        return cls(model.times_volatility_scale(annuities.without_zeros()), deviations, shifts)

    @classmethod
    def at_starts(cls, model: Model, options: Europeans, deflated: bool) -> Self:
        """Take each optionlet as its period starts."""
        return cls.of(model, options, np.arange(len(options.times)), options.times, deflated)

    def values(self, rows: slice, values: Matrix, annuities: Matrix) -> Matrix:
        """Return the optionlets' values [row, path] of some rows, from those of U and of A."""
        return option_values(values, annuities, self.deviations[rows], self.shifts[rows])


def schedule(option: Option, model: Model) -> OptionSchedule:
    """Describe any option. The model may have a part in its payoff."""
    described = underlyings.schedule(option)
    if not isinstance(option, CompoundedOptionlets):
        return described
    starts = Compounding.at_starts(model, underlyings.europeans(option), deflated=False)
    both = Observables.joined([described.underlyings, starts.annuities])
    return replace(described, underlyings=both, payoff=starts.values)
