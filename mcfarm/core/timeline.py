"""Time: ACT/365F year fractions, their resolution, and their conversion from dates and periods."""

import datetime
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcfarm.core import checks
from mcfarm.core.periods import canonical, is_period, years_from
from mcfarm.errors import InputError

Date: TypeAlias = datetime.date | np.datetime64 | str
Time: TypeAlias = float | Date  # whose text may also be a period from today, such as "10Y"
Times: TypeAlias = Time | Sequence[Time] | ArrayLike

SECONDS_A_DAY = 86_400
SECONDS_A_YEAR = 365 * SECONDS_A_DAY
TOLERANCE = 0.75 / SECONDS_A_YEAR  # times this close are one time, whatever rounding did to them
LATEST = 1000.0  # years; a later time is nearly always a calendar year or a count of days


def same_time(first: ArrayLike, second: ArrayLike) -> NDArray[np.bool_]:
    """Tell which times are equal but for rounding."""
    return np.asarray(np.abs(np.subtract(first, second)) <= TOLERANCE)


def interval_of(starts: NDArray[np.float64], times: ArrayLike) -> NDArray[np.int64]:
    """Return the index of the last start at or before each time, allowing for rounding."""
    return np.asarray(np.searchsorted(starts, np.add(times, TOLERANCE), side="right") - 1)


def merged(grid: NDArray[np.float64], extra: NDArray[np.float64]) -> NDArray[np.float64]:
    """Add to a grid from zero those of the extra times that lie within it and are new."""
    new = (extra < grid[-1]) & ~same_time(grid[interval_of(grid, extra)], extra)
    return np.union1d(grid, extra[new])


def extended(grid: NDArray[np.float64], time: float) -> NDArray[np.float64]:
    """Add a time to a grid that ends before it."""
    return np.append(grid, time) if time > grid[-1] + TOLERANCE else grid


def subdivided(grid: NDArray[np.float64], parts: int) -> NDArray[np.float64]:
    """Cut each of a grid's steps into so many equal ones."""
    inner = grid[:-1, None] + np.diff(grid)[:, None] * (np.arange(parts) / parts)
    return np.append(inner, grid[-1])


def is_date(value: object) -> bool:
    """Tell a date from a year fraction and from a period."""
    return isinstance(value, Date) and not is_period(value)


def to_date(name: str, value: object) -> datetime.date:
    """Read a date, a NumPy or pandas timestamp, or YYYY-MM-DD. The time of day is dropped."""
    date = value
    if isinstance(date, np.datetime64):
        date = date.astype("datetime64[D]").item()
    if isinstance(date, datetime.date):
        date = date.isoformat()[:10]
    if isinstance(date, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", date.strip()):
        try:
            return datetime.date.fromisoformat(date.strip())
        except ValueError:
            pass
    raise InputError(f"{name}: cannot read {value!r} as a date. Write dates as 2026-01-15.")


def years(name: str, values: Times, as_of: datetime.date | None = None) -> NDArray[np.float64]:
    """Convert times, dates or periods, of any shape, to years that are finite and not past."""
    if isinstance(values, float) and 0 <= values <= LATEST:
        return checks.frozen(values)
    if type(values) is np.ndarray and values.dtype == float:
        if values.size and values.min() >= 0 and values.max() <= LATEST:
            return checks.frozen(values)
    elif (dtype := getattr(values, "dtype", None)) is None or dtype.kind not in "iuf":
        dated = isinstance(dtype, np.dtypes.DateTime64DType)
        items = np.array(values, dtype=dtype if dated else object)
        converted = [_year(name, item, as_of) for item in items.flat]
        values = np.array(converted, dtype=object).reshape(items.shape).tolist()
    times = checks.array(name, values)
    if (times < -TOLERANCE).any():
        raise InputError(f"{name}: time {times.min():g} is in the past. Times count from 0, today.")
    if (times > LATEST).any():
        raise InputError(
            f"{name}: time {times.max():g} is more than {LATEST:g} years away. Times are year "
            "fractions from today, such as 0.25 for three months."
        )
    return checks.frozen(np.maximum(times, 0.0))


def _year(name: str, value: object, as_of: datetime.date | None) -> object:
    if is_period(value):
        return years_from(as_of, canonical(name, value, least=0))
    if not is_date(value):
        return value
    date = to_date(name, value)
    if as_of is None:
        raise InputError(
            f"{name}: {date} is a date, but there is no as-of date to count from. Pass as_of= to "
            "the curve or the model, or give year fractions."
        )
    if date < as_of:
        raise InputError(f"{name}: {date} is before the as-of date, {as_of}. Give a later date.")
    return (date - as_of).days / 365


def increasing(name: str, values: Times, as_of: datetime.date | None = None) -> NDArray[np.float64]:
    """Convert a sequence of times, and refuse it unless they increase strictly."""
    times = years(name, values, as_of)
    if times.ndim != 1 or not times.size:
        raise InputError(f"{name} must be a flat, non-empty sequence of times, such as [0, 1, 2].")
    for index in np.flatnonzero(np.diff(times) <= TOLERANCE)[:1]:
        before, after = times[index : index + 2]
        if after > before - TOLERANCE:
            problem, mend = "is repeated", "Remove the repeat."
        else:
            problem, mend = f"comes after {before:g}", "Sort them."
        raise InputError(
            f"{name} must be strictly increasing, but {after:g} (position {index + 1}) {problem}. "
            f"{mend}"
        )
    return times


def from_zero(name: str, values: Times, as_of: datetime.date | None = None) -> NDArray[np.float64]:
    """Like `increasing`, for times that label the rows of a table and so must start at 0."""
    times = increasing(name, values, as_of)
    if times[0] > TOLERANCE:
        raise InputError(f"{name} must start at 0 (today), not at {times[0]:g}. Put 0 first.")
    return checks.frozen(np.concatenate([[0.0], times[1:]]))


def periods(name: str, values: Times, as_of: datetime.date | None = None) -> NDArray[np.float64]:
    """Like `from_zero`, for the bounds of at least one step or period."""
    times = from_zero(name, values, as_of)
    if len(times) < 2:
        raise InputError(f"{name} needs at least one time after 0, such as [0, 0.5, 1].")
    return times


def in_order(**named: NDArray[np.float64]) -> None:
    """Refuse arrays of times unless they broadcast together and each is at most the next."""
    arrays = checks.broadcast(**named)
    names = list(named)
    for first, second, early, late in zip(names, names[1:], arrays, arrays[1:], strict=False):
        for index in np.flatnonzero(early > late + TOLERANCE)[:1]:
            raise InputError(
                f"{second} ({late.flat[index]:g}) is before {first} ({early.flat[index]:g}). "
                f"Give {' <= '.join(names)}."
            )


def days_up(times: ArrayLike) -> NDArray[np.int64]:
    """Return the first whole day, counted from today, that is at or after each time in years."""
    return np.ceil(np.subtract(times, TOLERANCE) * 365).astype(np.int64)


def same_times(first: NDArray[np.float64], second: NDArray[np.float64]) -> bool:
    """Tell whether two grids are the same."""
    return len(first) == len(second) and bool(same_time(first, second).all())
