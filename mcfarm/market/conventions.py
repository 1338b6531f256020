"""Calendars, rolls, day counts and periods by name. Days are QuantLib's serial numbers."""

import datetime
import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import QuantLib as ql

from mcfarm import checks, notices
from mcfarm.errors import InputError
from mcfarm.kernels.jit import IntVector, Vector

_DAY_ZERO = datetime.date(1899, 12, 30)
_YEARS = range(1950, 2151)  # inside QuantLib's, with room to roll

CALENDARS = {
    "none": ql.NullCalendar(),
    "weekends": ql.WeekendsOnly(),
    "TARGET": ql.TARGET(),
    "UK": ql.UnitedKingdom(ql.UnitedKingdom.Settlement),
    "US": ql.UnitedStates(ql.UnitedStates.Settlement),
    "US-FED": ql.UnitedStates(ql.UnitedStates.FederalReserve),
    "US-SOFR": ql.UnitedStates(ql.UnitedStates.SOFR),
    "Australia": ql.Australia(),
    "Canada": ql.Canada(),
    "Denmark": ql.Denmark(),
    "Japan": ql.Japan(),
    "Norway": ql.Norway(),
    "Sweden": ql.Sweden(),
    "Switzerland": ql.Switzerland(),
}
_changed_holidays: dict[str, list[str]] = {}
ROLLS = {
    "modified_following": ql.ModifiedFollowing,
    "following": ql.Following,
    "preceding": ql.Preceding,
    "modified_preceding": ql.ModifiedPreceding,
    "unadjusted": ql.Unadjusted,
}
DAY_COUNTS = {
    "ACT/360": ql.Actual360(),
    "ACT/365F": ql.Actual365Fixed(),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "ACT/ACT ISDA": ql.ActualActual(ql.ActualActual.ISDA),
    "ACT/ACT ICMA": ql.ActualActual(ql.ActualActual.ISMA),
}

# What desks write for a name, in lower case and without spaces or punctuation.
_SPELLINGS = {
    "ACT/360": "act360 a360",
    "ACT/365F": "act365 act365f act365fixed a365 a365f",
    "30E/360": "30e360 30e360isma 30e360icma 30e360eurobondbasis 30360eurobondbasis 30360european",
    "30/360": "30360 30360bondbasis bondbasis 30360isda 30a360",
    "ACT/ACT ISDA": "actactisda",
    "ACT/ACT ICMA": "actacticma actactisma actactbond",
    "payer": "pay p payfixed payfix fixedpayer",
    "receiver": "receive rec r rcv recv receivefixed recfixed recfix fixedreceiver",
    "long": "buy bought l",
    "short": "sell sold",
    "modified_following": "mf modfollowing modfol modfollow",
    "following": "f",
    "unadjusted": "none u",
    "none": "no false",
    "two_way": "bilateral 2way",
    "deposit": "depo cash",
    "swap": "irs interestrateswap vanillaswap",
    "bond": "fixedbond",
    "swaption": "europeanswaption",
    "bermudan_swaption": "bermudan",
    "TARGET": "target2 tgt",
    "UK": "london unitedkingdom",
}
_FREQUENCIES = {
    **dict.fromkeys(("annual", "annually", "yearly", "a"), "1Y"),
    **dict.fromkeys(("semiannual", "semiannually", "semi", "sa", "s"), "6M"),
    **dict.fromkeys(("quarterly", "q"), "3M"),
    "monthly": "1M",
    **dict.fromkeys(("on", "o/n", "overnight"), "1D"),
}


def bare(text: object) -> str:
    """Strip a name of its case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", str(text)).lower()


def spelled(name: str, value: Any, options: Mapping[str, Any] | tuple[str, ...]) -> str:
    """Return the option that a name means, whatever its case, spaces, hyphens and underscores."""
    if isinstance(value, str) and value in options:
        return value
    key = bare(value).replace("actual", "act")
    matches = [
        option
        for option in options
        if key == bare(option) or re.sub(r"[/().]", "", key) in _SPELLINGS.get(option, "").split()
    ]
    return checks.choice(name, matches[0] if matches and isinstance(value, str) else value, options)


def calendar_name(name: str, value: Any) -> str:
    """Accept a calendar, or several joined by +, whose holidays then all count."""
    parts = value.split("+") if isinstance(value, str) else [value]
    return "+".join(spelled(name, part, CALENDARS) for part in parts)


def period_name(name: str, value: Any) -> str:
    """Accept a period such as 3M, 1Y, 2W, 10D, "6 months" or "quarterly"."""
    spelling = _FREQUENCIES.get(bare(value), str(value)).upper()
    found = re.fullmatch(
        r"\s*P?0?([1-9]\d{0,3})\s*(?=([DWMY]))(?:.|DYS?|DAYS?|WKS?|WEEKS?|MOS?|MTHS?|MONTHS?|YRS?|YEARS?)\s*",
        spelling,
    )
    if not found or int(found[1]) > {"Y": 100, "M": 1200, "W": 5200, "D": 9999}[found[2]]:
        raise InputError(
            f"{name} must be a period of up to 100 years, such as 3M, 1Y, 2W or 10D, "
            f"not {checks.brief(value)}."
        )
    return found[1] + found[2]


def nominal_years(period: str) -> float:
    """Return the length of a period from `period_name`, where a year has 12 months or 365 days."""
    return int(period[:-1]) / {"Y": 1, "M": 12, "W": 365 / 7, "D": 365}[period[-1]]


@functools.cache
def calendar(name: str) -> Any:
    """Return QuantLib's calendar for a name from `calendar_name`."""
    return functools.reduce(ql.JointCalendar, (CALENDARS[part] for part in name.split("+")))


def notice_changed_calendars() -> None:
    """Follow holidays that the user has added or removed, which QuantLib keeps globally."""
    changes = {
        name: [date.ISO() for date in (*each.addedHolidays(), *each.removedHolidays())]
        for name, each in CALENDARS.items()
    }
    if changes != _changed_holidays:
        _changed_holidays.update(changes)
        moved.cache_clear()
    for name, dates in changes.items():
        if dates:
            notices.warn(
                f"This process has changed QuantLib's calendar {name} on {len(dates):,} dates, "
                f"such as {dates[0]}. Schedules follow the change here, but would not in "
                "another process. To undo it, call that calendar's resetAddedAndRemovedHolidays()."
            )


def day_of(date: datetime.date) -> int:
    """Return a date's number."""
    if date.year not in _YEARS:
        raise InputError(f"{date} is outside the calendars' years, {_YEARS[0]} to {_YEARS[-1]}.")
    return (date - _DAY_ZERO).days


def date_of(day: int) -> datetime.date:
    """Return the date with a number."""
    return _DAY_ZERO + datetime.timedelta(int(day))


def after(date: datetime.date, period: str, count: int = 1) -> datetime.date:
    """Return the date so many periods later, unadjusted."""
    return date_of((ql.Date(day_of(date)) + ql.Period(period) * count).serialNumber())


@functools.lru_cache(maxsize=2**18)
def moved(calendar_name: str, day: int, business_days: int, roll: str = "following") -> int:
    """Move by business days. Moving by none rolls a holiday to a business day."""
    date = calendar(calendar_name).advance(ql.Date(day), business_days, ql.Days, ROLLS[roll])
    return int(date.serialNumber())


def all_moved(calendar_name: str, days: IntVector, business_days: int, roll: str) -> IntVector:
    """Apply `moved` to each day."""
    return np.array([moved(calendar_name, day, business_days, roll) for day in days.tolist()])


def accruals(day_count: str, starts: IntVector, ends: IntVector) -> Vector:
    """Return year fractions, under a day count that needs no schedule."""
    if day_count in ("ACT/360", "ACT/365F"):
        return (ends - starts) / (360 if day_count == "ACT/360" else 365)
    fraction, pairs = (
        DAY_COUNTS[day_count].yearFraction,
        zip(starts.tolist(), ends.tolist(), strict=True),
    )
    return np.array([fraction(ql.Date(start), ql.Date(end)) for start, end in pairs])
