"""A job's model and grids."""

import datetime
from itertools import count
from typing import Any

from mcfarm import checks, clock, notices
from mcfarm.errors import InputError
from mcfarm.jobs import model_file, schema
from mcfarm.jobs.problems import located
from mcfarm.jobs.tables.folder import Folder
from mcfarm.market import conventions
from mcfarm.market.curve import Curve
from mcfarm.market.piecewise import Piecewise
from mcfarm.models.base import Model
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.models.lmm.model import LiborMarketModel

MOST_DATES = 20_000


def dates(
    name: str, step: Any, horizon: Any, as_of: datetime.date | None, cover: float, *, spare: int = 0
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
        times = [time for time in clock.increasing(name, times).tolist() if time > 0]
    else:
        period = conventions.period_name(f"{name}, unless it is a list of dates,", step)
        last = max(cover, 1 / 365) if horizon is None else _time("horizon", horizon, as_of)
        if last <= 0:
            raise InputError(f"horizon ({horizon}) must be after as_of ({as_of or 0}).")
        reached = (
            n
            for n in count(1)
            if n > MOST_DATES or _after(as_of, period, n) >= last - clock.TOLERANCE
        )
        steps = next(reached) + spare * (horizon is None)
        times = [_after(as_of, period, n) for n in range(1, steps + 1)]
        times[-1] = times[-1] if horizon is None else last
    if len(times) > MOST_DATES:
        raise InputError(f"{name} is past the limit of {MOST_DATES:,} dates. Make it coarser.")
    return times


def years(name: str, text: str) -> float:
    """Read a key that is a period or a number of years."""
    if text.replace(".", "", 1).isdecimal():
        return float(text)
    return conventions.nominal_years(conventions.period_name(name, text))


def _after(as_of: datetime.date | None, period: str, count: int = 1) -> float:
    if as_of is None:
        return count * conventions.nominal_years(period)
    return (conventions.after(as_of, period, count) - as_of).days / 365


def _time(name: str, value: Any, as_of: datetime.date | None) -> float:
    if isinstance(value, str) and value.strip()[-1:].isalpha():
        return _after(as_of, conventions.period_name(name, value))
    if as_of is None or isinstance(value, int | float):
        return float(
            clock.years(name, value if clock.is_date(value) else checks.number(name, value))
        )
    return (clock.to_date(name, value) - as_of).days / 365


def parameter(name: str, given: Any) -> Any:
    """Return a number as it is, and a table of pieces as a Piecewise."""
    with located(name):
        return Piecewise(given.starts, given.values) if isinstance(given, schema.Pieces) else given


def model(section: Any, folder: Folder, curve: Curve, reach: float) -> Model:
    """Build [model]. An LMM's tenor runs by default to one period past the time `reach`."""
    if isinstance(section, schema.SavedModelSection):
        return _saved(model_file.read(folder, section.file), curve)
    if isinstance(section, schema.HullWhiteSection):
        return _hull_white(section, curve)
    tenor = [0, *dates("tenor", section.tenor, section.horizon, curve.as_of, reach, spare=1)]
    options = section.given("kind", "tenor", "horizon")
    if isinstance(section.volatility, schema.HullWhiteSection):
        for key in sorted(options.keys() - {"volatility", "measure"}):
            raise InputError(f'{key} follows from a volatility of kind "hull-white". Remove it.')
        return _hull_white(options.pop("volatility"), curve).to_lmm(tenor, **options)
    for key, part in options.items():
        if isinstance(part, schema.Section):
            with located(key):
                options[key] = model_file.KINDS[part.given()["kind"]](**part.given("kind"))
    return LiborMarketModel(curve, tenor=tenor, **options)


def _saved(saved: Model, curve: Curve) -> Model:
    """Put a saved model on the job's curve."""
    if getattr(saved, "forward_curve", None):
        raise InputError(
            "The saved model has a forward curve, but a job's come from [market.indices]. Save "
            "model.replace(forward_curve=None)."
        )
    if saved.curves.as_of and saved.curves.as_of != curve.as_of:
        notices.warn(
            f"The saved model is as of {saved.curves.as_of}. Its parameters are used on the job's "
            f"curve, with their times counted from {curve.as_of or 'today'}."
        )
    return saved.replace(curve=curve, as_of=None)


def _hull_white(section: schema.HullWhiteSection, curve: Curve) -> HullWhite:
    return HullWhite(curve, **{key: parameter(key, x) for key, x in section.given("kind").items()})
