"""Products whose value is linear in zero bonds."""

from dataclasses import dataclass

import numpy as np

from mcfarm import clock
from mcfarm.clock import Time
from mcfarm.market import schedule
from mcfarm.market.curve import Curves
from mcfarm.market.observables import Observables
from mcfarm.products import legs
from mcfarm.products.base import Linear


@dataclass(frozen=True, eq=False)
class ZeroBond(Linear):
    """Pays the notional at maturity. Its simulated price is the mean of 1 / N(maturity)."""

    maturity: Time

    def observables(self, curves: Curves) -> Observables:
        """Observe the payment."""
        maturity = clock.years("maturity", self.maturity, curves.as_of)
        return Observables.portfolios(maturity, np.atleast_1d(maturity), [1.0])


@dataclass(frozen=True, eq=False, kw_only=True)
class FRA(Linear):
    """The payer receives accrual x (rate - strike) at the end, on the rate fixed at the start."""

    start: Time
    end: Time
    strike: float
    payer: bool = True

    def observables(self, curves: Curves) -> Observables:
        """Observe the coupon as it fixes."""
        bounds = schedule.single(self.start, self.end, curves.as_of)
        return legs.floating(curves, bounds, self.strike, 1.0 if self.payer else -1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Swap(legs.SwapTerms, Linear):
    """The payer pays the strike and receives the floating rate. Periods are in years."""

    start: Time
    end: Time

    def observables(self, curves: Curves) -> Observables:
        """Observe each coupon as its period starts."""
        return self._coupons(curves, self.start, self.end)
