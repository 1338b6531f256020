"""Business days. A calendar is a name that says all: calendars and holidays, joined by +."""

import datetime
import functools
import re
from collections.abc import Iterable, Mapping
from typing import Protocol, TypeVar

import numpy as np
import QuantLib as ql

from mcfarm.core import checks, notices, timeline
from mcfarm.errors import InputError
from mcfarm.kernels.jit import IntVector
from mcfarm.market import calendar_names
from mcfarm.market.days import date_of, day_of

ROLLS = {
    "modified_following": ql.ModifiedFollowing,
    "following": ql.Following,
    "preceding": ql.Preceding,
    "modified_preceding": ql.ModifiedPreceding,
    "unadjusted": ql.Unadjusted,
}
_in_use: dict[str, ql.Calendar] = {}  # QuantLib's shared calendars, which a user can change
_changed_holidays: dict[str, list[str]] = {}


def calendar_name(name: str, value: object) -> str:
    """Accept calendars and dates, listed or joined by + or commas, whose holidays all count.

    Args:
        name: What a message calls the value.
        value: Text, or a list of calendars' names and dates. Dates alone add to the weekends.

    Returns:
        The calendars' own names and then the dates in order, joined by +.

    >>> calendar_name("calendar", "EUR, GBLO")
    'TARGET+UK'
    >>> calendar_name("calendar", [datetime.date(2026, 12, 31), "2026-12-24"])
    'weekends+2026-12-24+2026-12-31'
    """
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        texts = [_text(name, part) for part in value] or ["weekends"]
        text = "+".join(sorted(texts) if isinstance(value, set | frozenset) else texts)
    else:
        text = _text(name, value)
    if text == "NO":
        notices.warn(f"{name} 'NO' is read as no holidays. Write 'none' for that, or 'Norway'.")
    return _canonical(name, text)


def _text(name: str, part: object) -> str:
    if isinstance(part, str):
        return str(part)
    if isinstance(part, ql.Date):
        return str(part.ISO())
    if isinstance(part, datetime.date | np.datetime64):
        return timeline.to_date(name, part).isoformat()
    raise InputError(
        f"{name} must be a name such as 'TARGET', or a list of names and dates, "
        f"but has {checks.brief(part)}."
    )


@functools.lru_cache(maxsize=2**10)
def _canonical(name: str, text: str) -> str:
    parts = [part.strip() for part in re.split("[+,]", text)]
    if not all(parts):
        raise InputError(
            f"{name} {checks.brief(text)} lacks a name. Write it like 'TARGET' or 'TARGET+UK'."
        )
    if len(parts) > 1:  # nobody joins "no holidays" to others, so this is the country's code
        parts = ["Norway" if part == "NO" else part for part in parts]
    names = [calendar_names.canonical(name, part) for part in parts if not _is_date(part)]
    dates = sorted({timeline.to_date(name, part) for part in parts if _is_date(part)})
    try:
        holidays = [date_of(day_of(date)).isoformat() for date in dates]
    except InputError as error:
        raise InputError(f"{name}: {error} Leave that holiday out.") from None
    return "+".join([*dict.fromkeys(names or ["weekends"]), *holidays])


def _is_date(part: str) -> bool:
    return part[0].isdigit()


@functools.lru_cache(maxsize=2**10)
def calendar(name: str) -> ql.Calendar:
    """Return QuantLib's calendar for a name from `calendar_name`, or for several joined by +."""
    parts = list(dict.fromkeys(name.split("+")))
    joined = [_shared(part) for part in parts if not _is_date(part)]
    if holidays := list(filter(_is_date, parts)):
        # QuantLib tells calendars apart by their titles. A bespoke one shares no holidays.
        joined.append(ql.BespokeCalendar("+".join(holidays)))
        for holiday in holidays:
            joined[-1].addHoliday(ql.Date(day_of(datetime.date.fromisoformat(holiday))))
    return functools.reduce(ql.JointCalendar, joined)


def _shared(name: str) -> ql.Calendar:
    if name not in _in_use:
        _in_use[name] = calendar_names.built(name)
        _changed_holidays[name] = _changes(_in_use[name])
        _warn_of_changes(name)
    return _in_use[name]


def _changes(shared: ql.Calendar) -> list[str]:
    return [date.ISO() for date in (*shared.addedHolidays(), *shared.removedHolidays())]


def _warn_of_changes(name: str) -> None:
    if dates := _changed_holidays[name]:
        notices.warn(
            f"This process has changed QuantLib's calendar {name} on {len(dates):,} dates, "
            f"such as {dates[0]}. Schedules follow the change here, but would not in "
            "another process. To undo it, call that calendar's resetAddedAndRemovedHolidays(). "
            f"A calendar such as '{name}+{dates[0]}' adds a holiday in every process."
        )


class _Cache(Protocol):
    def cache_clear(self) -> None: ...


_C = TypeVar("_C", bound=_Cache)
_holiday_caches: list[_Cache] = []


def depends_on_holidays(cache: _C) -> _C:
    """Have a cached function forget its results whenever a calendar's holidays change."""
    _holiday_caches.append(cache)
    return cache


def notice_changed_calendars() -> None:
    """Follow holidays that the user has added or removed, which QuantLib keeps globally.

    Only the calendars used so far are looked at. Any other is when it is first used.
    """
    changes = {name: _changes(shared) for name, shared in list(_in_use.items())}
    if changes != _changed_holidays:
        _changed_holidays.update(changes)
        for cache in _holiday_caches:
            cache.cache_clear()
    for name in changes:
        _warn_of_changes(name)


@depends_on_holidays
@functools.lru_cache(maxsize=2**18)
def moved(calendar_name: str, day: int, business_days: int, roll: str = "following") -> int:
    """Move by business days. Moving by none rolls a holiday to a business day."""
    try:
        date = calendar(calendar_name).advance(ql.Date(day), business_days, ql.Days, ROLLS[roll])
    except RuntimeError as error:
        raise _not_covered(calendar_name, date_of(day).year, error) from None
    return int(date.serialNumber())


def all_moved(calendar_name: str, days: IntVector, business_days: int, roll: str) -> IntVector:
    """Apply `moved` to each day."""
    known = _moves(calendar_name, business_days, roll)
    found = known.take(np.asarray(days, np.int64), mode="clip")
    if not found.all():
        new = days[found == 0]
        known[new] = [moved(calendar_name, day, business_days, roll) for day in new.tolist()]
        found = known[days]
    return found


@depends_on_holidays
@functools.lru_cache(maxsize=2**8)
def _moves(calendar_name: str, business_days: int, roll: str) -> IntVector:
    """Return where each day moves to, or 0 until that is known. The first and last stay 0."""
    return np.zeros(ql.Date.maxDate().serialNumber() + 2, np.int64)


def business_days_between(calendar_name: str, first: int, last: int) -> IntVector:
    """Return the business days from the first day to the last, both included."""
    years = range(date_of(first).year, date_of(last).year + 1)
    days = np.concatenate([_business_days_of(calendar_name, year) for year in years])
    return days[np.searchsorted(days, first) : np.searchsorted(days, last, side="right")]


@depends_on_holidays
@functools.lru_cache(maxsize=2**12)
def _business_days_of(calendar_name: str, year: int) -> IntVector:
    try:
        dates = calendar(calendar_name).businessDayList(ql.Date(1, 1, year), ql.Date(31, 12, year))
    except RuntimeError as error:
        raise _not_covered(calendar_name, year, error) from None
    return np.array([date.serialNumber() for date in dates], np.int64)


def _not_covered(calendar_name: str, year: int, error: RuntimeError) -> InputError:
    return InputError(
        f"The calendar {checks.brief(calendar_name)} does not cover {year} ({error}). "
        "Use another, or list the holidays."
    )
