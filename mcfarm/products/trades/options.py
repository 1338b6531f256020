"""Dated caps, floors and swaptions. Premiums are not part of their value."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mcfarm.errors import InputError
from mcfarm.kernels.jit import IntVector
from mcfarm.market import conventions
from mcfarm.market.indices import Index
from mcfarm.products import flows
from mcfarm.products.flows import NO_FLOWS, Contract, Rights
from mcfarm.products.trades.legs import Periods, Resolver
from mcfarm.products.trades.linear import SIGNS, SwapTerms
from mcfarm.products.trades.terms import FloatingTrade


@dataclass(frozen=True, eq=False, kw_only=True)
class _Strip(FloatingTrade):
    strike: float
    position: str = "long"

    _SIGN: ClassVar[float]
    STRIKE = "strike"

    def _resolve(self, resolver: Resolver, calendar: str, *indices: Index) -> Contract:
        (index,) = indices
        if index.overnight:
            raise InputError(
                f"index: options on compounded rates such as {index.name} are not supported. "
                "Use a term index."
            )
        periods = self._float_periods(resolver, calendar, index)
        coupons = flows.scaled(
            resolver.floating(periods, index, -self.strike, self.fixing_lag), self._SIGN
        )
        waiting = coupons[coupons["kind"] != flows.FIXED]
        first = waiting["start"].min(initial=np.inf)
        known = coupons[(coupons["start"] < first) & (coupons["amount"] > 0)]
        rights = Rights(waiting["fixing"], flows.segmented(coupons, waiting["start"]))
        sign = SIGNS[self.position]
        return Contract(flows.scaled(known, sign), rights if len(waiting) else None, sign)


class Cap(_Strip):
    """Pays notional x accrual x max(rate - strike, 0) for each period, the first included."""

    TYPE = "cap"

    _SIGN = 1.0


class Floor(_Strip):
    """Pays notional x accrual x max(strike - rate, 0) for each period, the first included."""

    TYPE = "floor"

    _SIGN = -1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class _Swaption(SwapTerms):
    position: str = "long"
    settlement: str = "physical"
    exercised: Any = None

    @abstractmethod
    def _exercise_days(
        self, resolver: Resolver, index: Index, starts: IntVector, rolled: Any
    ) -> Any:
        """Return the days of exercise, given those on which the fixed periods start."""

    def _resolve(self, resolver: Resolver, calendar: str, *indices: Index) -> Contract:
        (index,) = indices
        starts = resolver.schedule(self, self.fixed_frequency, calendar).days[:-1]
        days = np.unique(
            self._exercise_days(resolver, index, starts, partial(self._rolled, calendar))
        )
        if days[-1] > starts[-1]:
            raise InputError(
                f"It cannot be exercised on {conventions.date_of(days[-1])}, after its last fixed "
                f"period starts on {conventions.date_of(starts[-1])}. Give an earlier date."
            )
        entries = starts[np.searchsorted(starts, days)]  # where each exercise enters the swap
        fixed, floating = self._periods(resolver, calendar, index)
        sign, cash, ahead = SIGNS[self.position], self.settlement == "cash", days >= resolver.today

        inside = (floating.starts < entries[:, None]) & (entries[:, None] < floating.ends)
        for entry in entries[inside.any(axis=1)]:
            raise InputError(
                f"Exercise would enter the swap on {conventions.date_of(entry)}, inside a floating "
                "period. Make fixed_frequency a multiple of the floating one."
            )

        def swap_from(entry: int) -> flows.Flows:
            return self._legs(resolver, _from(fixed, entry), _from(floating, entry), index)

        if self.exercised is False:
            ahead = days > resolver.today  # today's chance has been declined too
        if self.exercised:
            entry = entries[self._taken(days, resolver.today, calendar)]
            if cash and entry > resolver.today:
                raise InputError(
                    "exercised: its cash settlement is still due, and the amount is not known "
                    "here. Book that payment as a bond."
                )
            return Contract(NO_FLOWS if cash else flows.scaled(swap_from(entry), sign))
        if not ahead.any():
            undecided = entries[-1] > resolver.today if cash else len(fixed.pays) > 0
            if self.exercised is None and undecided:
                raise InputError(
                    f"exercised is missing: the option expired on {conventions.date_of(days[-1])}, "
                    "and what it gave is not yet paid. Give the exercise date, or false."
                )
            return Contract(NO_FLOWS)
        swap, entered = swap_from(entries[ahead][0]), resolver.years(entries[ahead])
        times, settles = resolver.years(days[ahead]), entered if cash else None
        rights = Rights(times, flows.segmented(swap, entered), exclusive=True, settles=settles)
        return Contract(NO_FLOWS, rights, sign)

    def _rolled(self, calendar: str, date: Any) -> int:
        """Move a date as the schedule's move, or one on a holiday could miss its period's start."""
        return conventions.moved(calendar, conventions.day_of(date), 0, self.roll)

    def _taken(self, days: IntVector, today: int, calendar: str) -> int:
        """Return which of the exercise days `exercised` means."""
        past = [conventions.date_of(day) for day in days[days <= today]]
        if self.exercised is True and len(past) == 1:
            return 0
        given = self.exercised is not True and conventions.date_of(
            self._rolled(calendar, self.exercised)
        )
        if not given or given not in past:
            raise InputError(
                f"exercised must be one of its exercise dates up to today "
                f"({', '.join(map(str, past)) or 'there are none'}), not {self.exercised}."
            )
        return past.index(given)


def _from(periods: Periods, day: int) -> Periods:
    return Periods(*(column[periods.starts >= day] for column in vars(periods).values()))


@dataclass(frozen=True, eq=False, kw_only=True)
class Swaption(_Swaption):
    """The right to enter the Swap. The expiry is by default the day on which its first rate fixes.

    Cash settlement pays the swap's value at the expiry, on the swap's start date.
    """

    TYPE = "swaption"

    expiry: Any = None

    STRIKE = "fixed_rate"

    def _exercise_days(
        self, resolver: Resolver, index: Index, starts: IntVector, rolled: Any
    ) -> Any:
        if self.expiry is None:
            return resolver.fixing_days(index, starts[:1], self.fixing_lag)
        day = rolled(self.expiry)
        if day > starts[0]:
            raise InputError(f"expiry ({self.expiry}) is after the swap's start. Start it later.")
        return [day]


@dataclass(frozen=True, eq=False, kw_only=True)
class BermudanSwaption(_Swaption):
    """The right to enter the Swap's fixed periods that start on or after an exercise date.

    By default it can be exercised as each fixed period starts. It has not been, unless `exercised`
    gives the date.
    """

    TYPE = "bermudan_swaption"

    exercise_dates: Any = None

    def _exercise_days(
        self, resolver: Resolver, index: Index, starts: IntVector, rolled: Any
    ) -> Any:
        if self.exercise_dates is None:
            return starts
        return [rolled(date) for date in self.exercise_dates]
