"""Periods such as 3M and 10Y: how they are written, and how long they are."""

import datetime
import re

from dateutil.relativedelta import relativedelta

from mcfarm.core import checks
from mcfarm.errors import InputError

_TERM = r"(\d{1,5})\s*(DAYS?|DYS?|WEEKS?|WKS?|MONTHS?|MTHS?|MOS?|YEARS?|YRS?|[DWMY])\s*"
_LONGEST = {"Y": 100, "M": 1200, "W": 5200, "D": 9999}
_SMALLER_UNITS = {"YM": 12, "WD": 7}


def is_period(value: object) -> bool:
    """Tell whether something is written as a period, or as a try at one such as "1.5Y"."""
    return isinstance(value, str) and bool(re.fullmatch(r"\s*[Pp]?[\d.]+\s*[A-Za-z][\w ]*", value))


def canonical(name: str, value: object, *, least: int = 1) -> str:
    """Return a period as a whole number, of at `least` so many, and one of D, W, M and Y."""
    spelling = str(value).upper()
    terms = re.findall(_TERM, spelling) if re.fullmatch(rf"\s*P?({_TERM})+", spelling) else []
    counts, units = [int(count) for count, _ in terms], "".join(unit[0] for _, unit in terms)
    if units in _SMALLER_UNITS:
        counts, units = [counts[0] * _SMALLER_UNITS[units] + counts[1]], units[1]
    if len(units) > 1:
        raise InputError(
            f"{name} is {checks.brief(value)}, which is no whole number of months or of days. "
            "Give years and then months, as in 1Y3M, or weeks and then days, as in 1W3D."
        )
    if not units or not least <= counts[0] <= _LONGEST[units]:
        raise InputError(
            f"{name} must be a period of up to 100 years, such as 3M, 1Y, 2W or 10D, "
            f"not {checks.brief(value)}."
        )
    return f"{counts[0]}{units}"


def nominal_years(period: str | float) -> float:
    """Return a number as it is, or a `canonical` period in years of 12 months or 365 days."""
    if not isinstance(period, str):
        return period
    return int(period[:-1]) / {"Y": 1, "M": 12, "W": 365 / 7, "D": 365}[period[-1]]


def after(date: datetime.date, period: str, count: int = 1) -> datetime.date:
    """Return the date so many `canonical` periods later, unadjusted."""
    size, unit = count * int(period[:-1]), period[-1]
    if unit in "DW":
        return date + datetime.timedelta(size * (7 if unit == "W" else 1))
    return date + relativedelta(months=size * (12 if unit == "Y" else 1))


def years_from(as_of: datetime.date | None, period: str, count: int = 1) -> float:
    """Return the time so many periods from today: on the calendar, if today has a date."""
    if as_of is None:
        return count * nominal_years(period)
    return (after(as_of, period, count) - as_of).days / 365


def length(name: str, value: object) -> float:
    """Accept a positive number of years, or a period that stands for its `nominal_years`."""
    if is_period(value):
        return nominal_years(canonical(name, value))
    return checks.positive(name, value)
