"""Coupons on a swap rate of constant maturity."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market import conventions
from mcfarm.market.indices import Index
from mcfarm.products import flows
from mcfarm.products.flows import Contract, Flows, Rights
from mcfarm.products.trades.legs import Resolver
from mcfarm.products.trades.linear import SIGNS, Swap
from mcfarm.products.trades.terms import ScheduledTrade


@dataclass(frozen=True, eq=False, kw_only=True)
class CmsLeg(ScheduledTrade):
    """Pays notional x accrual x (gearing x swap rate + spread), kept between floor and cap.

    The rate fixes before each period, for the swap on `index` that starts with it and runs for
    `swap_tenor`. Past fixings of that rate are those of the market's index `swap_index`.

    >>> import mcfarm as mc
    >>> leg = CmsLeg(start="2031-01-15", end="2032-01-15", notional=1e6, index="EURIBOR-6M",
    ...              swap_tenor="10Y", float_frequency="1Y", floor=0.0)
    >>> curve = mc.Curve.flat(0.03, as_of="2026-01-15")
    >>> model = mc.HullWhite(curve, mean_reversion=0, volatility=0)
    >>> round(mc.price(mc.Simulation(model, [5], paths=2), leg).value.item())
    25457
    """

    TYPE = "cms_leg"

    index: str
    swap_tenor: str
    float_frequency: str
    float_day_count: str = "30E/360"
    fixed_frequency: str = "1Y"
    fixed_day_count: str | None = None
    gearing: float = 1.0
    spread: float = 0.0
    floor: float | None = None
    cap: float | None = None
    swap_index: str | None = None
    position: str = "long"

    _CHECKS: ClassVar = {
        **ScheduledTrade._CHECKS,
        "swap_tenor": conventions.period_name,
        "swap_index": ScheduledTrade._CHECKS["index"],
        "gearing": checks.number,
        **dict.fromkeys(("floor", "cap"), checks.rate),
    }

    def _resolve(self, resolver: Resolver, calendar: str, *indices: Index) -> Contract:
        (index,) = indices
        periods = resolver.periods(self, self.float_frequency, self.float_day_count, calendar)
        days = conventions.all_moved(index.calendar, periods.starts, -index.spot_lag, "preceding")
        rates = np.array([self._fixing(resolver, int(day)) for day in days], dtype=float)
        low = -np.inf if self.floor is None else self.floor
        high = np.inf if self.cap is None else self.cap
        if low > high:
            raise InputError(f"floor ({low:g}) is above cap ({high:g}). Swap them.")
        sizes, ahead = SIGNS[self.position] * periods.notionals * periods.accruals, np.isnan(rates)
        coupons = _Coupons(sizes, self.gearing, self.spread, low, high)
        starts, pays = resolver.years(periods.starts), resolver.years(periods.pays)
        known = flows.fixed(starts, pays, coupons.on(slice(None), rates[:, None])[:, 0])[~ahead]
        if not ahead.any():
            return Contract(known)
        swaps = [self._swap(resolver, calendar, index, day) for day in periods.starts[ahead]]
        legs = [swap[n] for n in (0, 1) for swap in swaps]
        read = flows.joined(legs)
        read["segment"] = np.repeat(np.arange(len(legs)), list(map(len, legs)))
        formula = replace(coupons, sizes=sizes[ahead])
        return Contract(
            known, Rights(resolver.years(days[ahead]), read, settles=pays[ahead], formula=formula)
        )

    def _fixing(self, resolver: Resolver, day: int) -> float | None:
        if self.swap_index is not None:
            return resolver.published(resolver.market.index(self.swap_index), day)
        if day < resolver.today:
            raise InputError(
                f"swap_index is missing, and a coupon fixed on {conventions.date_of(day)}. Name an "
                "index of your own, whose fixings are those of the swap rate."
            )
        return None

    def _swap(
        self, resolver: Resolver, calendar: str, index: Index, day: int
    ) -> tuple[Flows, Flows]:
        """Return the floating leg and the annuity of the swap that starts on a day."""
        start, days = conventions.date_of(day), self.fixed_day_count or index.fixed_day_count
        terms: Any = {
            "fixed_frequency": self.fixed_frequency,
            "fixed_day_count": days,
            "index": self.index,
        }
        end = conventions.after(start, self.swap_tenor)
        swap = Swap(side="payer", start=start, end=end, notional=1.0, fixed_rate=0.0, **terms)
        fixed, floating = swap._periods(resolver, calendar, index)
        return resolver.floating(floating, index, 0.0, None), resolver.fixed(fixed, 1.0)


@dataclass(frozen=True, eq=False)
class _Coupons:
    sizes: Vector  # [payment]: notional x accrual
    gearing: float
    spread: float
    floor: float
    cap: float
    portfolios = 2

    def __call__(self, payments: slice, *values: Matrix) -> Matrix:
        floating_leg, annuity = values
        return self.on(payments, floating_leg / annuity)

    def on(self, payments: slice, rates: Matrix) -> Matrix:
        paid = np.clip(self.gearing * rates + self.spread, self.floor, self.cap)
        return self.sizes[payments, None] * paid
