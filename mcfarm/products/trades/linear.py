"""Dated trades with no options in them."""

from dataclasses import dataclass

import numpy as np

from mcfarm.errors import InputError
from mcfarm.market import conventions
from mcfarm.market.indices import Index
from mcfarm.products import flows
from mcfarm.products.flows import NO_FLOWS, Contract, Flows
from mcfarm.products.trades.legs import Periods, Resolver
from mcfarm.products.trades.terms import FloatingTrade, ScheduledTrade, Trade, frequency_of

SIGNS = {"payer": 1.0, "receiver": -1.0, "long": 1.0, "short": -1.0}


@dataclass(frozen=True, eq=False, kw_only=True)
class SwapTerms(FloatingTrade):
    """The terms that swaps and swaptions share."""

    side: str
    fixed_rate: float
    fixed_frequency: str
    fixed_day_count: str
    spread: float = 0.0

    def _legs(self, resolver: Resolver, fixed: Periods, floating: Periods, index: Index) -> Flows:
        received = resolver.floating(floating, index, self.spread, self.fixing_lag)
        legs = flows.joined([received, resolver.fixed(fixed, -self.fixed_rate)])
        return flows.scaled(legs, SIGNS[self.side])

    def _periods(self, resolver: Resolver, calendar: str, index: Index) -> tuple[Periods, Periods]:
        fixed = resolver.periods(self, self.fixed_frequency, self.fixed_day_count, calendar)
        return fixed, self._float_periods(resolver, calendar, index)


class Swap(SwapTerms):
    """The payer pays the fixed rate, and receives the index plus the spread.

    >>> import mcfarm as mc
    >>> swap = Swap(side="payer", start="2026-03-02", end="2031-03-02", notional=1e6,
    ...             fixed_rate=0.025, fixed_frequency="1Y", fixed_day_count="30E/360",
    ...             index="EURIBOR-6M")
    >>> curve = mc.Curve.flat(0.03, as_of="2026-01-15")
    >>> model = mc.HullWhite(curve, mean_reversion=0.03, volatility=0.01)
    >>> round(mc.closed_form(model, swap).value.item())
    24944
    """

    TYPE = "swap"

    def _resolve(self, resolver: Resolver, calendar: str, *indices: Index) -> Contract:
        return Contract(
            self._legs(resolver, *self._periods(resolver, calendar, *indices), *indices)
        )


class OvernightSwap(Swap):
    """A Swap on an overnight index, compounded in arrears. The spread is not compounded."""

    TYPE = "ois"

    def _resolve(self, resolver: Resolver, calendar: str, *indices: Index) -> Contract:
        if not indices[0].overnight:
            raise InputError(f"index: {self.index} is not an overnight index. Use a swap.")
        return super()._resolve(resolver, calendar, *indices)


@dataclass(frozen=True, eq=False, kw_only=True)
class BasisSwap(FloatingTrade):
    """The payer pays the index plus the spread, and receives the other index plus its spread."""

    TYPE = "basis_swap"

    side: str
    other_index: str
    spread: float = 0.0
    other_spread: float = 0.0
    other_frequency: str | None = None

    def _resolve(self, resolver: Resolver, calendar: str, *indices: Index) -> Contract:
        index, other = indices
        periods = self._float_periods(resolver, calendar, index)
        paid = resolver.floating(periods, index, self.spread, self.fixing_lag)
        frequency = frequency_of(other, "other_frequency", self.other_frequency)
        periods = resolver.periods(self, frequency, other.day_count, calendar)
        received = resolver.floating(periods, other, self.other_spread, None)
        legs = flows.joined([received, flows.scaled(paid, -1.0)])
        return Contract(flows.scaled(legs, SIGNS[self.side]))


@dataclass(frozen=True, eq=False, kw_only=True)
class FRA(Trade):
    """At the start, the payer receives accrual x (rate - fixed rate) / (1 + accrual x rate)."""

    TYPE = "fra"

    side: str
    fixed_rate: float
    index: str
    fixing_lag: int | None = None

    def _resolve(self, resolver: Resolver, calendar: str, *indices: Index) -> Contract:
        (index,) = indices
        if index.overnight:
            raise InputError(f"index: a FRA needs a term index, not {index.name}. Use an ois.")
        days = np.array([conventions.day_of(date) for date in (self.start, self.end)])
        start, end = conventions.all_moved(calendar, days, 0, self.roll)[:, None]
        if start[0] <= resolver.today:
            return Contract(NO_FLOWS)
        usual = conventions.after(self.start, index.tenor)
        if not 0.5 <= (end[0] - start[0]) / (usual - self.start).days <= 1.5:
            raise InputError(
                f"end is {self.end}, but a FRA on {index.name} from {self.start} ends about "
                f"{usual}. Use the index of its length, or a swap."
            )
        accrual = conventions.accruals(index.day_count, start, end)[0]
        fixing = resolver.fixing_days(index, start, self.fixing_lag)
        notional, owed = SIGNS[self.side] * self.notional, 1 + accrual * self.fixed_rate
        first, last = resolver.years(start), resolver.years(end)
        if (rate := resolver.published(index, int(fixing[0]))) is not None:
            growth = 1 + accrual * rate
            return Contract(flows.fixed(first, first, notional * (1 - owed / growth)))
        # That is 1 - owed / growth: a coupon on the growth from the end back to the start.
        curves = resolver.market.curves_for(index, resolver.curves)
        terms = {"start": first, "fixing": resolver.years(fixing)}
        coupon = flows.floating(curves, last, first, -notional * owed, **terms)
        coupon["offset"] /= owed
        return Contract(coupon)


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedBond(ScheduledTrade):
    """Fixed coupons and the notional, as it amortises. Its value is dirty, and free of default."""

    TYPE = "bond"

    fixed_rate: float
    fixed_frequency: str
    fixed_day_count: str
    position: str = "long"

    def _resolve(self, resolver: Resolver, calendar: str, *indices: Index) -> Contract:
        periods = resolver.periods(self, self.fixed_frequency, self.fixed_day_count, calendar)
        repaid = -np.diff(periods.notionals, append=0.0)
        principal = flows.fixed(
            resolver.years(periods.starts), resolver.years(periods.pays), repaid
        )
        legs = flows.joined([resolver.fixed(periods, self.fixed_rate), principal])
        return Contract(flows.scaled(legs, SIGNS[self.position]))
