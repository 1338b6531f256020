"""A job's model and grids."""

import datetime
from itertools import count
from typing import Any

from mcfarm import checks, clock
from mcfarm.errors import InputError
from mcfarm.jobs import schema
from mcfarm.jobs.tables import located
from mcfarm.market import conventions
from mcfarm.market.curve import Curve
from mcfarm.market.piecewise import Piecewise
from mcfarm.models.base import Model
from mcfarm.models.correlation import ExponentialCorrelation, ThreeParameterCorrelation
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.models.lmm.model import LiborMarketModel
from mcfarm.models.volatility import Abcd, PiecewiseVolatility

_PARTS: dict[str, Any] = {
    "abcd": Abcd,
    "piecewise": PiecewiseVolatility,
    "exponential": ExponentialCorrelation,
    "three-parameter": ThreeParameterCorrelation,
}


def dates(
    name: str, step: Any, horizon: Any, as_of: datetime.date, cover: float, *, spare: int = 0
) -> list[datetime.date]:
    """Return the dates after today of a list, or of a period up to a horizon.

    Without a horizon they run to the time `cover`, and then for `spare` more periods.
    """
    if isinstance(step, list):
        if horizon is not None:
            raise InputError(f"horizon does not apply when {name} lists its dates. Remove it.")
        listed = [_date(name, each, as_of) for each in step]
        if not any(date > as_of for date in listed):
            raise InputError(f"{name} needs a date after as_of, as in [{as_of.year + 1}-06-30].")
        clock.increasing(name, listed, as_of)
        return [date for date in listed if date > as_of]
    period = conventions.period_name(f"{name}, unless it is a list of dates,", step)
    last = as_of + datetime.timedelta(max(round(cover * 365), 1))
    if horizon is not None:
        last = _date("horizon", horizon, as_of)
        if last <= as_of:
            raise InputError(f"horizon ({last}) must be after as_of ({as_of}).")
    steps = next(n for n in count(1) if conventions.after(as_of, period, n) >= last)
    if horizon is not None:
        return [*(conventions.after(as_of, period, n) for n in range(1, steps)), last]
    return [conventions.after(as_of, period, n) for n in range(1, steps + spare + 1)]


def _date(name: str, value: Any, as_of: datetime.date) -> datetime.date:
    if isinstance(value, str) and value.strip()[-1:].isalpha():
        return conventions.after(as_of, conventions.period_name(name, value))
    checks.instance(name, value, datetime.date | str, 'a date, or a period such as "20Y"')
    return clock.to_date(name, value)


def parameter(name: str, given: Any) -> Any:
    """Return a number as it is, and a table of pieces as a Piecewise."""
    with located(name):
        return Piecewise(given.starts, given.values) if isinstance(given, schema.Pieces) else given


def model(section: Any, curve: Curve, reach: float) -> Model:
    """Build [model]. An LMM's tenor runs by default to one period past the time `reach`."""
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
                options[key] = _PARTS[part.given()["kind"]](**part.given("kind"))
    return LiborMarketModel(curve, tenor=tenor, **options)


def _hull_white(section: schema.HullWhiteSection, curve: Curve) -> HullWhite:
    return HullWhite(curve, **{key: parameter(key, x) for key, x in section.given("kind").items()})
