"""A custom product's dates and payments, which are years from today or real dates."""

import datetime
from collections.abc import Iterable, Mapping

import numpy as np

from mcfarm.core import checks, timeline
from mcfarm.core.timeline import TOLERANCE
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Vector

When = float | datetime.date
_MOST_DATES = 20_000


def _listed(name: str, dates: object) -> tuple[When, ...]:
    if (
        isinstance(dates, str | Mapping)
        or not isinstance(dates, Iterable)
        or getattr(dates, "ndim", 1) != 1
    ):
        raise InputError(f"{name} must be a list of years or of dates, not {checks.brief(dates)}.")
    given = list(dates)
    if not 0 < len(given) <= _MOST_DATES:
        raise InputError(f"{name} must list 1 to {_MOST_DATES:,} dates, but has {len(given):,}.")
    if all(map(timeline.is_date, given)):
        return tuple(timeline.to_date(name, x) for x in given)
    if any(map(timeline.is_date, given)):
        raise InputError(f"{name} must be all years or all dates, but has both.")
    times = (x if isinstance(x, str) else checks.number(name, x) for x in given)
    return tuple(float(timeline.years(name, x)) for x in times)


def increasing(name: str, given: object) -> tuple[When, ...]:
    """Accept a list of years or of dates, each later than the one before."""
    dates = _listed(name, given)
    days = [x.toordinal() if isinstance(x, datetime.date) else x for x in dates]
    for n in np.flatnonzero(np.diff(days) <= TOLERANCE)[:1]:
        raise InputError(
            f"{name} must increase, or a date would see the future, but {dates[n + 1]} follows "
            f"{dates[n]}. Sort them, and list each once."
        )
    return dates


def checked_payments(given: object, dates: tuple[When, ...]) -> tuple[When, ...] | None:
    """Accept one payment for each date, or none at all."""
    payments = None if given is None else _listed("payments", given)
    if payments and len(payments) != len(dates):
        raise InputError(
            f"There are {len(dates)} dates and {len(payments)} payments. Give one payment for each "
            "date, even where several fall on the same day."
        )
    return payments


def timed(
    name: str,
    dates: tuple[When, ...],
    payments: tuple[When, ...] | None,
    as_of: datetime.date | None,
) -> tuple[Vector, Vector]:
    """Return the years to some dates, and to their payments."""
    times, due = (
        signed_years(name, dates, as_of),
        signed_years("payments", payments := payments or dates, as_of),
    )
    for n in np.flatnonzero(due < times - TOLERANCE)[:1]:
        raise InputError(
            f"It looks into the future: the amount that is fixed on {dates[n]} is paid before "
            f"that, on {payments[n]}. Pay it later, or fix it earlier."
        )
    return times, due


def signed_years(name: str, dates: tuple[When, ...], as_of: datetime.date | None) -> Vector:
    """Return years from today, which are negative for dates that have passed."""
    if as_of is None and dates and isinstance(dates[0], datetime.date):
        raise InputError(f"{name} are real dates, so the model or its curve needs as_of=.")
    return np.array(
        [(x - as_of).days / 365 if as_of and isinstance(x, datetime.date) else x for x in dates]
    )
