"""The legs of dated trades: schedules, notionals and past fixings, resolved to flows."""

import datetime
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcfarm.errors import InputError
from mcfarm.kernels.jit import IntVector, Vector
from mcfarm.market import conventions
from mcfarm.market.curve import Curves
from mcfarm.market.dated_schedule import DatedSchedule
from mcfarm.market.indices import Index
from mcfarm.market.market import Market
from mcfarm.products import flows
from mcfarm.products.flows import Flows


class MissingFixingsError(InputError):
    """Past fixings that unpaid coupons need. Callers gather those of all trades."""

    def __init__(self, missing: set[tuple[str, datetime.date]]) -> None:
        self.missing = missing
        lines = [
            f"  {name}: {', '.join(str(date) for index, date in sorted(missing) if index == name)}"
            for name in sorted({name for name, _ in missing})
        ]
        first = (
            f"Past fixings are missing, {len(missing)} in all. Add them to the market's fixings:"
        )
        super().__init__("\n".join([first, *lines]))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.missing,)


@dataclass(frozen=True, eq=False)
class Periods:
    """A leg's periods that are still to be paid. All but the last two are day numbers."""

    starts: IntVector
    ends: IntVector
    pays: IntVector
    accruals: Vector
    notionals: Vector


@dataclass(eq=False)
class Resolver:
    """Builds one trade's legs, and notes the fixings that it lacks."""

    curves: Curves
    market: Market
    today: int = field(init=False)
    missing: set[tuple[str, datetime.date]] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.curves.as_of is None:
            raise InputError(
                "A dated trade needs an as-of date. Give the model or its curve as_of=."
            )
        self.today = conventions.day_of(self.curves.as_of)

    def years(self, days: Any) -> Any:
        """Convert day numbers to times."""
        return (days - self.today) / 365

    def schedule(self, trade: Any, frequency: str, calendar: str) -> DatedSchedule:
        """Roll a leg's dates, from the terms that all scheduled trades have."""
        options = {"roll": trade.roll, "stub": trade.stub, "end_of_month": trade.end_of_month}
        return DatedSchedule.of(trade.start, trade.end, frequency, calendar=calendar, **options)

    def periods(self, trade: Any, frequency: str, day_count: str, calendar: str) -> Periods:
        """Lay out a leg. Payments fall on business days even where accruals are unadjusted."""
        schedule = self.schedule(trade, frequency, calendar)
        starts, ends = schedule.days[:-1], schedule.days[1:]
        pays = ends
        if trade.payment_lag or (trade.roll == "unadjusted" and calendar != "none"):
            pays = conventions.all_moved(calendar, ends, trade.payment_lag, "following")
        notionals = np.full(len(starts), trade.notional)
        for date, notional in trade.amortisation:
            day = conventions.moved(calendar, conventions.day_of(date), 0, trade.roll)
            if day not in starts:
                nearest = conventions.date_of(starts[np.abs(starts - day).argmin()])
                raise InputError(
                    f"amortisation: no {frequency} period starts on {date}; the nearest starts on "
                    f"{nearest}. Give dates on which every leg starts a period."
                )
            notionals[starts >= day] = notional
        columns: tuple[Any, ...] = starts, ends, pays, schedule.accruals(day_count), notionals
        return Periods(*(column[pays > self.today] for column in columns))

    def fixed(self, periods: Periods, rates: Any) -> Flows:
        """Return notional x accrual x rate for each period, leaving out zeros."""
        amounts = periods.notionals * periods.accruals * rates
        leg = flows.fixed(self.years(periods.starts), self.years(periods.pays), amounts)
        return leg[amounts != 0]

    def fixing_days(self, index: Index, starts: IntVector, lag: int | None) -> IntVector:
        """Return when term rates for these starts fix."""
        lag = index.fixing_lag if lag is None else lag
        return conventions.all_moved(index.calendar, starts, -lag, "preceding")

    def floating(self, periods: Periods, index: Index, spread: float, lag: int | None) -> Flows:
        """Return notional x accrual x (rate + spread). The rate is projected over the period."""
        if index.overnight and lag:
            raise InputError(
                "fixing_lag: lookbacks on overnight rates are not supported. Remove it."
            )
        curves, starts, ends = (
            self.market.curves_for(index, self.curves),
            periods.starts,
            periods.ends,
        )
        lengths = conventions.accruals(index.day_count, starts, ends)
        if index.overnight:
            firsts, grown = starts.copy(), np.ones(len(starts))
            for n in np.flatnonzero(starts <= self.today):
                firsts[n], grown[n] = self._compounded(index, int(starts[n]), int(ends[n]))
            known, fixings = firsts >= ends, firsts
            rates = np.where(known, (grown - 1) / lengths, 0.0)
        else:
            firsts, grown, fixings = (
                starts,
                np.ones(len(starts)),
                self.fixing_days(index, starts, lag),
            )
            known, rates = np.zeros(len(starts), bool), np.zeros(len(starts))
            for n in np.flatnonzero(fixings <= self.today):
                rate = self.published(index, int(fixings[n]))
                known[n], rates[n] = rate is not None, rate or 0.0
        open_ = ~known & (lengths > 0)
        coupons = flows.floating(
            curves,
            self.years(firsts[open_]),
            self.years(ends[open_]),
            (periods.notionals * periods.accruals * grown)[open_] / lengths[open_],
            kind=flows.OVERNIGHT if index.overnight else flows.TERM,
            start=self.years(starts[open_]),
            fixing=self.years(fixings[open_]),
            pay=self.years(periods.pays[open_]),
        )
        coupons["offset"] /= grown[open_]
        return flows.joined([coupons, self.fixed(periods, rates + spread)])

    def _compounded(self, index: Index, start: int, end: int) -> tuple[int, float]:
        """Compound the known overnight rates. Return the first day not covered, and the growth."""
        day, growth = start, 1.0
        while (
            day < end
            and (fixing := conventions.moved(index.calendar, day, 0, "preceding")) <= self.today
        ):
            rate = self.published(index, fixing)
            if rate is None:
                break
            following = min(conventions.moved(index.calendar, fixing, 1), end)
            length = conventions.accruals(index.day_count, np.array([day]), np.array([following]))[
                0
            ]
            day, growth = following, growth * (1 + rate * length)
        return day, growth

    def published(self, index: Index, day: int) -> float | None:
        """Return a fixing, or None for one that is yet to come. Today's may be either."""
        if day > self.today:
            return None
        date = conventions.date_of(day)
        rate = self.market.fixings.get(index.name, {}).get(date)
        if rate is None and day < self.today:
            self.missing.add((index.name, date))
            return 0.0
        return rate
