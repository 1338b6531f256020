"""The names, dimensions and labels of the scenario cube."""

import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mcfarm.core import checks, memory, timeline
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.currencies import BASE
from mcfarm.market.curve import Curves
from mcfarm.market.observables import Observables
from mcfarm.models import rates

FX_RATE = "fx_rate"
RATES = ("zero_rate", "swap_rate")
_IN_BASE_CURRENCY = ("numeraire", "deflator")
_SECOND_DIMS = {"forward": "libor_period", "bond": "maturity"} | dict.fromkeys(RATES, "rate_tenor")
_PLAN_BYTES_A_ROW = 400


class Source(Protocol):
    """What a layout needs from a model."""

    curves: Curves

    def forwards(self, times: Vector, tenor: Vector) -> Observables:
        """Return the rows [time, period] of a tenor's forward rates."""

    def of_currency(self, number: int) -> "Source":
        """Return the model of one of its currencies by itself."""

    def states(self, times: Vector) -> dict[str, Observables]:
        """Return the model's own variables, each with rows [time]."""


@dataclass(frozen=True, eq=False)
class CubeLayout:
    """The cube's variables as tables of observables, and the labels that make them a Dataset."""

    tables: dict[str, Observables]
    sizes: dict[str, dict[str, int]]  # each variable's dimensions before the path
    labels: xr.Dataset
    formulas: dict[str, Callable[[Matrix], Matrix]]  # for a variable that is not just its rows

    @classmethod
    def of(
        cls,
        model: Source,
        times: Vector,
        tenor: Vector | None,
        names: Sequence[str] | None = None,
        rate_tenors: Sequence[rates.Tenor] = (),
    ) -> Self:
        """Lay out the named variables; by default, all that the model and the tenors offer.

        The deflator is among those only with `rate_tenors`, since stores record the default.
        """
        labels = time_labels(times, model.curves.as_of)
        makers: dict[str, Callable[[Source], Observables]] = {}
        formulas: dict[str, Callable[[Matrix], Matrix]] = {}
        if tenor is not None:
            makers["forward"] = lambda own: own.forwards(times, tenor)
            makers["bond"] = lambda _: Observables.bonds(times[:, None], tenor)
            labels["libor_period"] = np.arange(len(tenor) - 1)
            labels["period_start"] = ("libor_period", tenor[:-1])
            labels["period_end"] = ("libor_period", tenor[1:])
            labels["maturity"] = tenor
        makers["numeraire"] = lambda _: Observables.numeraire(times)
        makers["deflator"] = lambda _: Observables.deflators(times)
        for state in model.states(times[:1]):
            makers[state] = partial(lambda name, own: own.states(times)[name], state)
        if rate_tenors:
            lengths = np.array([rates.length_of(x) for x in rate_tenors])
            makers["zero_rate"] = lambda _: rates.bonds(times, lengths)
            makers["swap_rate"] = lambda own: rates.swap_legs(own.curves, times, lengths.tolist())
            formulas["zero_rate"] = partial(rates.zero_rates, lengths)
            formulas["swap_rate"] = partial(rates.swap_rates, len(times), len(lengths))
            labels["rate_tenor"] = np.array([rates.name_of(x) for x in rate_tenors], object)
            labels["rate_tenor_years"] = ("rate_tenor", lengths)
        numbers = list(map(model.curves.number, currencies := model.curves.currencies))
        if currencies:
            labels["currency"] = np.array(currencies, object)

        def rows(name: str) -> Observables:
            if name == FX_RATE:
                return Observables.joined([Observables.fx_rates(times, x, BASE) for x in numbers])
            if name in _IN_BASE_CURRENCY or not currencies:
                return makers[name](model)
            own = (makers[name](model.of_currency(x)).in_currency(x) for x in numbers)
            return Observables.joined(list(own))

        offered = [*makers, *[FX_RATE] * bool(currencies)]
        if names is None:
            names = [name for name in offered if rate_tenors or name != "deflator"]
        names = [names] if isinstance(names, str) else list(names)
        if not names:
            raise InputError(f"variables is empty. Choose from {', '.join(offered)}.")
        coordinates = xr.Dataset(coords=labels)
        sizes = {}
        for name in names:
            if name in RATES and not rate_tenors:
                raise InputError(
                    f'The variable {name!r} needs tenors. Add rate_tenors = ["1Y", "5Y"].'
                )
            if name in ("forward", "bond") and tenor is None:
                raise InputError(f"The variable {name!r} needs periods. Give Simulation a tenor=.")
            checks.choice("variable", name, offered)
            dims = ["time", _SECOND_DIMS[name]] if name in _SECOND_DIMS else ["time"]
            dims = ["currency"] * bool(currencies and name not in _IN_BASE_CURRENCY) + dims
            sizes[name] = {dim: coordinates.sizes[dim] for dim in dims}
            cls.check_size(name, tuple(sizes[name].values()))
        unused = set(coordinates.dims).difference(*sizes.values())
        tables = {name: rows(name) for name in names}
        return cls(tables, sizes, coordinates.drop_dims(unused), formulas)

    @staticmethod
    def check_size(name: str, shape: tuple[int, ...]) -> None:
        """Refuse a variable of which even the plan would not fit."""
        memory.require(
            _PLAN_BYTES_A_ROW * math.prod(shape),
            f"Planning {name!r}, of shape {shape} on each path,",
            "Use fewer times or a coarser tenor.",
        )

    def same_as(self, other: "CubeLayout") -> bool:
        """Tell whether another layout for the same model has the same rows."""
        return list(self.tables) == list(other.tables) and self.labels.equals(other.labels)

    @property
    def observables(self) -> Observables:
        """The rows of all the variables, one after the other."""
        return Observables.joined(list(self.tables.values()))

    @property
    def numbers(self) -> int:
        """How many a path has, in all the variables."""
        return sum(math.prod(sizes.values()) for sizes in self.sizes.values())

    def dataset(self, arrays: Mapping[str, ArrayLike], paths: range) -> xr.Dataset:
        """Label arrays that have each variable's shape."""
        variables = {name: ((*self.sizes[name], "path"), array) for name, array in arrays.items()}
        # A copy, because the first look-up in a pandas index is not safe from several threads.
        labels = self.labels.copy(deep=True).assign_coords(path_labels(paths))
        return xr.Dataset(variables, coords=labels.coords)

    def arrays(self, rows: Matrix) -> dict[str, Matrix]:
        """Split the values [row, path] of `observables` by variable."""
        parts = np.split(rows, np.cumsum([len(table) for table in self.tables.values()])[:-1])
        return {
            name: self.formulas.get(name, np.asarray)(part).reshape(*sizes.values(), rows.shape[1])
            for (name, sizes), part in zip(self.sizes.items(), parts, strict=True)
        }

    def filled(self, rows: Matrix, paths: range) -> xr.Dataset:
        """Return the Dataset of the values [row, path] of `observables`."""
        return self.dataset(self.arrays(rows), paths)


def time_labels(times: Vector, as_of: datetime.date | None) -> dict[str, object]:
    """Label times by their year fraction and, given an as-of date, by the day they fall on."""
    dims = ("time",) * times.ndim
    labels: dict[str, object] = {"time": (dims, times)}
    if as_of is not None:
        days = np.floor((times + timeline.TOLERANCE) * 365).astype("timedelta64[D]")
        labels["date"] = (dims, (np.datetime64(as_of) + days).astype("datetime64[s]"))
    return labels


def path_labels(paths: range) -> dict[str, pd.RangeIndex]:
    """Label paths by their numbers, which take no memory however many there are."""
    return {"path": pd.RangeIndex(paths.start, paths.stop)}
