"""Products on regular periods, in year fractions or dates. Rates fix as their period starts."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from mcfarm import clock
from mcfarm.clock import Time
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Vector
from mcfarm.market import schedule
from mcfarm.market.curve import Curves
from mcfarm.market.market import Market
from mcfarm.products import flows
from mcfarm.products.base import PlainProduct
from mcfarm.products.flows import NO_FLOWS, Contract, Flows, Rights


def _coupons(curves: Curves, bounds: Vector, strike: float, rising: bool) -> Flows:
    """Return accrual x (rate - strike) for each period, or its negative; each is a segment."""
    coupons = flows.floating(curves, bounds[:-1], bounds[1:], 1.0 if rising else -1.0)
    coupons["offset"] *= 1 + np.diff(bounds) * strike
    return flows.segmented(coupons, bounds[:-1])


@dataclass(frozen=True, eq=False)
class ZeroBond(PlainProduct):
    """Pays the notional at maturity. Its simulated price is the mean of 1 / N(maturity)."""

    maturity: Time = field()

    def contract(self, curves: Curves, market: Market) -> Contract:
        """Resolve to one payment."""
        maturity = clock.years("maturity", self.maturity, curves.as_of)
        return Contract(flows.fixed(maturity, maturity, self.notional), simulated=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class FRA(PlainProduct):
    """The payer receives accrual x (rate - strike) at the end."""

    start: Time
    end: Time
    strike: float
    payer: bool = True

    def contract(self, curves: Curves, market: Market) -> Contract:
        """Resolve to one coupon."""
        bounds = schedule.single(self.start, self.end, curves.as_of)
        coupon = _coupons(curves, bounds, self.strike, self.payer)
        return Contract(flows.scaled(coupon, self.notional), simulated=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Swapping(PlainProduct):
    end: Time
    strike: float
    payer: bool = True
    fixed_period: float = 1.0
    floating_period: float = 0.5

    def _legs(self, curves: Curves, start: Time) -> tuple[Flows, Vector]:
        """Return both legs for a unit notional, and the starts of the fixed periods."""
        bounds = schedule.regular(start, self.end, self.floating_period, curves.as_of)
        floating = _coupons(curves, bounds, 0.0, self.payer)
        bounds = schedule.regular(start, self.end, self.fixed_period, curves.as_of)
        amounts = (-1 if self.payer else 1) * self.strike * np.diff(bounds)
        return flows.joined([floating, flows.fixed(bounds[:-1], bounds[1:], amounts)]), bounds[:-1]


@dataclass(frozen=True, eq=False, kw_only=True)
class Swap(_Swapping):
    """The payer pays the strike and receives the floating rate. Periods are in years."""

    start: Time

    def contract(self, curves: Curves, market: Market) -> Contract:
        """Resolve to both legs."""
        legs, _ = self._legs(curves, self.start)
        return Contract(flows.scaled(legs, self.notional), simulated=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class Swaption(_Swapping):
    """The right to enter, at the expiry, the Swap from then to the end."""

    expiry: Time

    _EXERCISES: ClassVar[slice] = slice(1)
    STRIKE: ClassVar[str | None] = "strike"

    def contract(self, curves: Curves, market: Market) -> Contract:
        """Resolve to exclusive rights on the swap's legs."""
        legs, starts = self._legs(curves, self.expiry)
        times = starts[self._EXERCISES]
        floating = legs["start"][legs["kind"] == flows.TERM]
        for time in times[~clock.same_time(floating[clock.interval_of(floating, times)], times)]:
            raise InputError(
                f"Exercise at {time:g} would enter the swap inside a floating period. Make "
                "fixed_period a multiple of floating_period."
            )
        rights = Rights(times, flows.segmented(legs, times), exclusive=True)
        return Contract(NO_FLOWS, rights, self.notional)


class BermudanSwaption(Swaption):
    """The right to enter what is left of the Swap, at the start of any of its fixed periods."""

    _EXERCISES = slice(None)
    STRIKE = None


@dataclass(frozen=True, eq=False, kw_only=True)
class _Strip(PlainProduct):
    start: Time
    end: Time
    strike: float
    period: float

    _RISING: ClassVar[bool]
    STRIKE = "strike"

    def contract(self, curves: Curves, market: Market) -> Contract:
        """Resolve to the right to each coupon as it fixes."""
        bounds = schedule.regular(self.start, self.end, self.period, curves.as_of)
        rights = Rights(bounds[:-1], _coupons(curves, bounds, self.strike, self._RISING))
        return Contract(NO_FLOWS, rights, self.notional)


class Cap(_Strip):
    """Pays accrual x max(rate - strike, 0) at the end of each period. The period is in years."""

    _RISING = True


class Floor(_Strip):
    """Pays accrual x max(strike - rate, 0) at the end of each period. The period is in years."""

    _RISING = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Digital(PlainProduct):
    """Pays the notional at the end, if the period's rate fixes above the strike (or below it)."""

    start: Time
    end: Time
    strike: float
    above: bool = True

    def contract(self, curves: Curves, market: Market) -> Contract:
        """Resolve to a right that pays one unit where a coupon would be positive."""
        bounds = schedule.single(self.start, self.end, curves.as_of)
        coupon = _coupons(curves, bounds, self.strike, self.above)
        rights = Rights(bounds[:1], coupon, settles=bounds[1:], binary=True)
        return Contract(NO_FLOWS, rights, self.notional)


@dataclass(frozen=True, eq=False, kw_only=True)
class BondOption(PlainProduct):
    """The right to buy (a call) or sell a zero bond for the strike at the expiry."""

    expiry: Time
    maturity: Time
    strike: float
    call: bool = True

    def contract(self, curves: Curves, market: Market) -> Contract:
        """Resolve to the right to the bond less its price."""
        dates = schedule.single(self.expiry, self.maturity, curves.as_of)
        amounts = (1 if self.call else -1) * np.array([-self.strike, 1.0])
        return Contract(
            NO_FLOWS, Rights(dates[:1], flows.fixed(dates[0], dates, amounts)), self.notional
        )
