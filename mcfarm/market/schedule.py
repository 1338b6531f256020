"""Regular schedules."""

import datetime
import math

import numpy as np
from dateutil.relativedelta import relativedelta

from mcfarm.core import periods, timeline
from mcfarm.core.timeline import Time
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Vector

_MOST_PERIODS = 5_000


def single(start: Time, end: Time, as_of: datetime.date | None) -> Vector:
    """Return the bounds of one period."""
    bounds = np.array([timeline.years("start", start, as_of), timeline.years("end", end, as_of)])
    if bounds[1] <= bounds[0] + timeline.TOLERANCE:
        raise InputError(f"The end ({end}) must be after the start ({start}).")
    return bounds


def regular(start: Time, end: Time, period: float, as_of: datetime.date | None) -> Vector:
    """Return the bounds of periods rolled back from the end, so that a stub is short and first.

    Between two dates, a period of whole months rolls by the calendar, unadjusted. Given an as-of
    date, times such as "10Y" are dates, and so is a start of 0 before one.
    """
    first, last = single(start, end, as_of)
    if (last - first) / period > _MOST_PERIODS:
        raise InputError(
            f"A period of {period:g} years makes more than {_MOST_PERIODS:,} periods. "
            "Give the period in years, such as 0.25."
        )
    back = np.arange(math.ceil((last - first) / period) + 1)[::-1]
    months = round(12 * period)
    dated = isinstance(end, timeline.Date) and (
        isinstance(start, timeline.Date) or (not first and periods.is_period(end))
    )
    if as_of and dated and math.isclose(12 * period, months):
        final = as_of + datetime.timedelta(round(365 * last))
        dates = (final - relativedelta(months=months * int(count)) for count in back)
        bounds = np.array([(date - as_of).days / 365 for date in dates])
    else:
        bounds = last - period * back
    return np.append(first, bounds[bounds > first + timeline.TOLERANCE])
