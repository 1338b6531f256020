"""A job's grids and tenors, which are lists of dates or periods up to a horizon."""

from collections.abc import Mapping
from datetime import date

import numpy as np

from mcfarm.core import checks, notices, periods, timeline
from mcfarm.errors import InputError
from mcfarm.market import conventions
from mcfarm.products.contract import Contract
from mcfarm.valuation.book import NettingSet
from mcfarm.valuation.daily.schedule import paydays

MOST_DATES = 20_000


def dates(
    name: str, step: object, horizon: object, as_of: date | None, cover: float, *, spare: int = 0
) -> list[float]:
    """Return the times after today of a list, or of a period up to a horizon.

    Without a horizon they run to the time `cover`, and then for `spare` more periods.
    """
    if isinstance(step, list):
        if horizon is not None:
            raise InputError(f"horizon does not apply when {name} lists its dates. Remove it.")
        times = [_time(name, each, as_of) for each in step[: MOST_DATES + 1]]
        if not any(time > 0 for time in times):
            raise InputError(f'{name} needs a date after as_of, as in ["1Y", "2Y"].')
        times = [time for time in timeline.increasing(name, times).tolist() if time > 0]
    else:
        period = conventions.period_name(f"{name}, unless it is a list of dates,", step)
        last = max(cover, 1 / 365) if horizon is None else _time("horizon", horizon, as_of)
        if last <= 0:
            raise InputError(f"horizon ({horizon}) must be after as_of ({as_of or 0}).")
        steps = 1
        while (
            steps <= MOST_DATES
            and periods.years_from(as_of, period, steps) < last - timeline.TOLERANCE
        ):
            steps += 1
        steps += spare if horizon is None else 0
        times = [periods.years_from(as_of, period, n) for n in range(1, steps + 1)]
        times[-1] = times[-1] if horizon is None else last
    if len(times) > MOST_DATES:
        raise InputError(f"{name} is past the limit of {MOST_DATES:,} dates. Make it coarser.")
    return times


def warn_of_last_spikes(
    end: float, book: Mapping[str, NettingSet], contracts: Mapping[str, Contract]
) -> None:
    """Warn if a grid that ends with the last payment cuts off over 1% of a set's spikes."""
    last = int((end + timeline.TOLERANCE) * 365)
    for name, each in book.items():
        own = [contracts[trade] for trade in each.trades if trade in contracts]
        if each.csa and own:
            period = each.csa.margin_period_days
            spike_ends = paydays(own) + period - 1
            if np.clip(spike_ends - last, 0, None).sum() > 0.01 * period * len(spike_ends):
                notices.warn(
                    f"The grid ends less than one margin period after the last payment of netting "
                    f"set {name!r}, so its XVAs leave out some of the exposure that follows that "
                    f'payment. Add horizon = "{spike_ends[-1] + 1}D" to [simulation].'
                )


def years(name: str, text: str) -> float:
    """Read a key that is a period or a number of years."""
    if text.replace(".", "", 1).isdecimal():
        return float(text)
    return conventions.nominal_years(conventions.period_name(name, text))


def _time(name: str, value: object, as_of: date | None) -> float:
    """Convert a period, a date or a number of years to years from today."""
    if isinstance(value, str) and value.strip()[-1:].isalpha():
        return periods.years_from(as_of, conventions.period_name(name, value))
    if as_of is None or isinstance(value, int | float):
        time = value if isinstance(value, timeline.Date) else checks.number(name, value)
        return float(timeline.years(name, time))
    return (timeline.to_date(name, value) - as_of).days / 365
