"""Piecewise constant functions of time."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcfarm import checks, clock
from mcfarm.clock import Times
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Vector
from mcfarm.values import Value


@dataclass(frozen=True, eq=False)
class Piecewise(Value):
    """values[k] holds from starts[k] on. The first start is today; starts may be dates.

    >>> Piecewise(starts=[0, 2], values=[0.008, 0.01]).parameters
    {'values[0]': 0.008, 'values[1]': 0.01}
    """

    starts: Times
    values: Any

    _PARAMETERS = ("values",)

    def __post_init__(self) -> None:
        values, starts = checks.array("values", self.values, ndim=1), kept_starts(self.starts)
        if len(starts) != len(values):
            raise InputError(
                f"There are {len(starts)} starts but {len(values)} values. "
                "Give one value for each start; the last holds for ever."
            )
        self._set(starts=starts, values=values)


def kept_starts(starts: Times) -> Any:
    """Check the starts of pieces. Dates stay dates until a model brings its as-of date."""
    if np.ndim(starts) == 1 and len(starts) and all(map(clock.is_date, starts)):
        dates = tuple(clock.to_date("starts", start) for start in starts)
        clock.increasing("starts", dates, min(dates))
        return dates
    return clock.from_zero("starts", starts)


def checked(name: str, given: Any) -> float | Piecewise:
    """Accept a number or a Piecewise."""
    if isinstance(given, Piecewise):
        return given
    if isinstance(given, Value) or np.ndim(given):
        raise InputError(
            f"{name} must be a number or a mcfarm.Piecewise(starts, values), "
            f"not {checks.brief(given)}."
        )
    return checks.number(name, given)


def pieces(name: str, given: Any, as_of: datetime.date | None) -> tuple[Vector, Vector]:
    """Return the starts, as year fractions, and the values of a number or a Piecewise."""
    if isinstance(given, Piecewise):
        return clock.from_zero(f"{name}.starts", given.starts, as_of), given.values
    return np.zeros(1), np.array([given])
