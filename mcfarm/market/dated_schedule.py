"""Schedules with calendars, rolls and stubs."""

import datetime
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import QuantLib as ql

from mcfarm.errors import InputError
from mcfarm.kernels.jit import IntVector, Vector
from mcfarm.market import conventions

STUBS = ("short_front", "long_front", "short_back", "long_back")


@dataclass(frozen=True, eq=False)
class DatedSchedule:
    """The adjusted bounds of a leg's periods."""

    days: IntVector  # [period + 1]
    _schedule: Any

    @classmethod
    def of(
        cls,
        start: datetime.date,
        end: datetime.date,
        frequency: str,
        *,
        calendar: str,
        roll: str,
        stub: str,
        end_of_month: bool,
    ) -> Self:
        """Roll away from the stub. A long stub is the short one joined to its neighbour."""
        first, last = (ql.Date(conventions.day_of(date)) for date in (start, end))
        front, period = stub.endswith("front"), ql.Period(frequency)
        rule = ql.DateGeneration.Backward if front else ql.DateGeneration.Forward

        def generate(calendar: str, roll: str, *stub_dates: Any) -> Any:
            terms = conventions.calendar(calendar), *[conventions.ROLLS[roll]] * 2, rule
            return ql.Schedule(first, last, period, *terms, end_of_month, *stub_dates)

        try:
            schedule = generate(calendar, roll)
            count = len(schedule) - 1
            if (
                stub.startswith("long")
                and count > 1
                and not schedule.isRegular(1 if front else count)
            ):
                plain = generate("none", "unadjusted").dates()
                stub_dates = (plain[2], ql.Date()) if front else (ql.Date(), plain[-3])
                schedule = generate(calendar, roll, *stub_dates)
        except RuntimeError as error:
            raise InputError(
                f"start ({start}) and end ({end}) leave no {frequency} schedule under the calendar "
                f"{calendar} ({error}). Move them further apart."
            ) from None
        return cls(np.unique([date.serialNumber() for date in schedule.dates()]), schedule)

    def accruals(self, day_count: str) -> Vector:
        """Return each period's year fraction."""
        if day_count != "ACT/ACT ICMA":
            return conventions.accruals(day_count, self.days[:-1], self.days[1:])
        if self._schedule.tenor().units() not in (ql.Months, ql.Years):
            raise InputError(
                "ACT/ACT ICMA needs a frequency in months or years. Change one of them."
            )
        # A leg gives each stub its reference period, which the day count cannot find on its own.
        leg = ql.FixedRateLeg(self._schedule, conventions.DAY_COUNTS[day_count], [1.0], [1.0])
        coupons = map(ql.as_coupon, leg)
        return np.array([coupon.accrualPeriod() for coupon in coupons if coupon.accrualDays()])
