"""European options."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mcfarm.clock import Time
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market import schedule
from mcfarm.market.curve import Curves
from mcfarm.market.observables import Observables
from mcfarm.products import legs
from mcfarm.products.base import Option, Probabilities, Product


@dataclass(frozen=True, eq=False, kw_only=True)
class _Strip(Option):
    start: Time
    end: Time
    strike: float
    period: float

    _SIGN: ClassVar[float]

    def observables(self, curves: Curves) -> Observables:
        """Observe each coupon as it fixes."""
        bounds = schedule.regular(self.start, self.end, self.period, curves.as_of)
        return legs.floating(curves, bounds, self.strike, self._SIGN)


class Cap(_Strip):
    """Pays accrual x max(rate - strike, 0) at the end of each period. The period is in years."""

    _SIGN = 1.0


class Floor(_Strip):
    """Pays accrual x max(strike - rate, 0) at the end of each period. The period is in years."""

    _SIGN = -1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Swaption(legs.SwapTerms, Option):
    """The right to enter, at the expiry, the Swap from then to the end."""

    expiry: Time
    end: Time

    def observables(self, curves: Curves) -> Observables:
        """Observe the swap at the expiry."""
        return legs.netted(self._coupons(curves, self.expiry, self.end))


@dataclass(frozen=True, eq=False, kw_only=True)
class BondOption(Option):
    """The right to buy (a call) or sell a zero bond for the strike at the expiry."""

    expiry: Time
    maturity: Time
    strike: float
    call: bool = True

    def observables(self, curves: Curves) -> Observables:
        """Observe the purchase at the expiry."""
        dates = schedule.single(self.expiry, self.maturity, curves.as_of)
        sign = 1.0 if self.call else -1.0
        return Observables.portfolios(dates[0], dates, [-sign * self.strike, sign])


@dataclass(frozen=True, eq=False, kw_only=True)
class Digital(Product):
    """Pays the notional at the end, if the period's rate fixes above the strike (or below it)."""

    start: Time
    end: Time
    strike: float
    above: bool = True

    def observables(self, curves: Curves) -> Observables:
        """Observe a coupon that is positive when the digital pays, and then the payment."""
        bounds = schedule.single(self.start, self.end, curves.as_of)
        trigger = legs.floating(curves, bounds, self.strike, 1.0 if self.above else -1.0)
        return Observables.joined([trigger, Observables.portfolios(bounds[0], bounds[1:], [1.0])])

    def payoff(self, rows: Matrix) -> Vector:
        """Pay where the trigger is positive."""
        return np.where(rows[0] > 0, rows[1], 0.0)

    def closed_form(self, curves: Curves, probabilities: Probabilities) -> float:
        """Discount the probability of paying, under the payment date's measure."""
        rows = self.observables(curves)
        chance = probabilities(rows.times[0], rows.assets[:2], rows.amounts[:2])[1]
        return float(chance * curves.discount.discount(rows.assets[2]))
