"""Coupons as portfolios of zero bonds."""

from dataclasses import dataclass

import numpy as np

from mcfarm.clock import SECONDS_A_YEAR, Time
from mcfarm.kernels.jit import Vector
from mcfarm.market import schedule
from mcfarm.market.curve import Curves
from mcfarm.market.observables import Observables


def floating(curves: Curves, bounds: Vector, strike: float, sign: float) -> Observables:
    """Return sign x accrual x (forward - strike), paid at each period's end, valued at its start.

    That is b P(t, start) - (1 + accrual x strike) P(t, end), with b the basis.
    """
    starts, ends = bounds[:-1], bounds[1:]
    amounts = np.column_stack([curves.basis(starts, ends), -1 - (ends - starts) * strike])
    return Observables.portfolios(starts, np.column_stack([starts, ends]), sign * amounts)


@dataclass(frozen=True, eq=False, kw_only=True)
class SwapTerms:
    """The terms that swaps and swaptions share. Periods are in years."""

    strike: float
    payer: bool = True
    fixed_period: float = 1.0
    floating_period: float = 0.5

    def _coupons(self, curves: Curves, start: Time, end: Time) -> Observables:
        """Return both legs' coupons, each valued at its start."""
        sign = 1.0 if self.payer else -1.0
        bounds = schedule.regular(start, end, self.fixed_period, curves.as_of)
        amounts = -sign * self.strike * np.diff(bounds)
        fixed = Observables.portfolios(bounds[:-1], bounds[1:, None], amounts[:, None])
        bounds = schedule.regular(start, end, self.floating_period, curves.as_of)
        return Observables.joined([floating(curves, bounds, 0.0, sign), fixed])


def netted(coupons: Observables) -> Observables:
    """Value all the coupons together as the first one starts, with one amount for each date."""
    seconds = np.rint(coupons.assets * SECONDS_A_YEAR)
    _, first, date = np.unique(seconds, return_index=True, return_inverse=True)
    amounts = np.bincount(date, coupons.amounts)
    paid = amounts != 0
    return Observables.portfolios(coupons.times.min(), coupons.assets[first][paid], amounts[paid])
