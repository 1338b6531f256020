"""A model with a grid, a seed and a number of paths, and its lazy scenarios."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mcfarm.core import checks, timeline
from mcfarm.core.timeline import Times
from mcfarm.core.values import Value
from mcfarm.errors import InputError
from mcfarm.farm import blocks
from mcfarm.farm.execution import task_memory
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.currencies import Pair
from mcfarm.market.observables import Observables
from mcfarm.models import rates
from mcfarm.models.base import Model
from mcfarm.models.cube import CubeLayout, path_labels, time_labels
from mcfarm.sampling.draws import MOST_PATHS, Sampler
from mcfarm.simulation.planner import PathPlanner

_SHORTEST_SUBSTEP = 60 / timeline.SECONDS_A_YEAR


@dataclass(frozen=True, eq=False)
class Simulation(Value):
    """A description of paths. Nothing runs until a result is computed.

    Args:
        model: A HullWhite, a CrossCurrencyModel or a LiborMarketModel.
        times: The times to step to: years from today, dates, or periods such as "10Y". The `grid`
            adds 0, the dates that the model needs, and the substeps.
        paths: How many paths. Path i is the same whatever this is.
        seed: From 0 to 2^64 - 1.
        tenor: The bounds of the periods of the cube's forwards and bonds, in years or as dates.
            An LMM brings its own.
        sampler: "pseudo", "antithetic" or "sobol".
        block_size: Paths in a task. By default it is chosen to suit the work.
        substeps: Cuts each step into so many, which lowers an LMM's bias. Results keep their times.
        importance_sampling: The book's last maturity, in years or as a date, or True for the last
            of `times`. Prices, exposures and XVAs are then weighted means over paths from a mixture
            of forward measures, which tames the heavy tails of long dates. The cube and PFE keep
            the model's own paths.
        rate_tenors: The tenors of the cube's zero rates and swap rates, as periods such as "10Y"
            or in years.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, [1, 2], paths=1000, seed=7, tenor=[0, 1, 2, 3])
    >>> dict(simulation.dataset().forward.sizes)
    {'time': 3, 'libor_period': 3, 'path': 1000}
    >>> simulation.bond(1.25, [5, 10]).dims
    ('maturity', 'path')
    """

    model: Model
    times: Any  # given as any Times, and kept as an array of years
    _: KW_ONLY
    paths: int
    seed: int = 0
    tenor: Any = None  # likewise
    sampler: Sampler = "pseudo"
    block_size: int | None = None
    substeps: int = 1
    importance_sampling: bool | float | timeline.Date = False
    rate_tenors: Sequence[rates.Tenor] = ()
    grid: Vector = field(init=False, repr=False)

    def __post_init__(self) -> None:
        checks.instance("model", self.model, Model, "a HullWhite or a LiborMarketModel")
        checks.choice("sampler", self.sampler, get_args(Sampler))
        as_of = self.model.curves.as_of
        times = timeline.increasing("times", self.times, as_of)
        grid = timeline.periods("times", np.append(0.0, times[times > timeline.TOLERANCE]))
        grid = self.model.grid(grid)
        substeps = checks.whole("substeps", self.substeps, least=1, most=1024)
        if substeps > 1 and np.diff(grid).min() / substeps < _SHORTEST_SUBSTEP:
            raise InputError(
                f"substeps={substeps:,} would cut a step of {np.diff(grid).min():.3g} years into "
                "parts of under a minute. Use fewer, or remove one of the times around that step."
            )
        self._set(
            times=times,
            rate_tenors=rates.checked(self.rate_tenors),
            substeps=substeps,
            grid=checks.frozen(timeline.subdivided(grid, substeps)),
            paths=checks.whole("paths", self.paths, least=1, most=MOST_PATHS),
            seed=checks.whole("seed", self.seed, least=0, most=2**64 - 1),
        )
        if self.block_size is not None:
            size = checks.whole("block_size", self.block_size, least=1, most=MOST_PATHS)
            self._set(block_size=size)
        if self.tenor is not None:
            tenor = timeline.increasing("tenor", self.tenor, as_of)
            if len(tenor) < 2:
                raise InputError("tenor needs the bounds of at least one period, such as [0, 0.5].")
            self._set(tenor=tenor)
            self.model.check_horizon("tenor", tenor[-1])
        if not isinstance(self.importance_sampling, bool | np.bool_):
            years = timeline.years("importance_sampling", self.importance_sampling, as_of)
            self._set(importance_sampling=checks.number("importance_sampling", years))
            self.model.check_horizon("importance_sampling", float(years))

    @property
    def _planner(self) -> PathPlanner:
        tenor = self.model.tenor if self.tenor is None else self.tenor
        sizes = self.block_size, task_memory()
        given: Any = self.importance_sampling
        options = self.substeps, given if isinstance(given, float) else given * self.grid[-1]
        paths = self.model, self.grid, tenor, self.sampler, self.seed
        return PathPlanner(*paths, *sizes, *options, tuple(self.rate_tenors))

    def _facts(self) -> dict[str, object]:
        steps = f"{len(self.grid) - 1:,} steps to {self.grid[-1]:.4g} years"
        return {"grid": steps} | super()._facts() | {"rate_tenors": self.rate_tenors or None}

    def dataset(
        self, *, variables: Sequence[str] | None = None, times: Times | None = None
    ) -> xr.Dataset:
        """Describe the scenario cube. Each variable is computed on its own, by block of paths.

        Args:
            variables: Some of "forward", "bond", "numeraire", "short_rate", "deflator",
                "zero_rate", "swap_rate" and, with several currencies, "fx_rate". By default, all
                that the model offers, but deflators, zero rates and swap rates only
                if there are `rate_tenors`.
            times: Times up to the grid's last, in years or as dates. By default, the grid.

        Returns:
            A lazy Dataset with forward(time, libor_period, path) and bond(time, maturity, path) if
            there is a tenor, numeraire(time, path) and, under Hull-White, short_rate(time, path).
            deflator(time, path) is 1 / numeraire. zero_rate(time, rate_tenor, path) is compounded
            continuously, and swap_rate(time, rate_tenor, path) is the par rate of a `Swap` that
            starts at that time. Rates are decimals a year. With several currencies, all but the
            numeraire and the deflator also have the dimension `currency`, and are in that currency.
            fx_rate is its price in the base one.
        """
        layout = self._planner.layout(variables, times)
        size = self.block_size or blocks.chunk_paths(max(map(len, layout.tables.values())))
        lazy = {
            name: self._lazy(
                name, table, tuple(layout.sizes[name].values()), size, layout.formulas.get(name)
            )
            for name, table in layout.tables.items()
        }
        return layout.dataset(lazy, range(self.paths)).assign_attrs(self._planner.attributes)

    def numeraire(self, time: Times) -> xr.DataArray:
        """Observe the numeraire N, which is 1 today.

        Args:
            time: When it is observed, in years or as a date. A sequence becomes a dimension.

        Returns:
            A lazy array by `time` and `path`.
        """
        return self._observe("numeraire", Observables.numeraire, time=time)

    def short_rate(self, time: Times, *, currency: str | None = None) -> xr.DataArray:
        """Observe Hull-White's instantaneous short rate.

        Args:
            time: When it is observed, in years or as a date. A sequence becomes a dimension.
            currency: One of a CrossCurrencyModel's. By default, its base.

        Returns:
            A lazy array by `time` and `path`, of decimals a year.
        """
        if "short_rate" not in self.model.states(np.zeros(1)):
            raise InputError("This model has no short rate. Use forward_rate over a short period.")
        own = self.model.of_currency(self.model.curves.number(currency))
        return self._observe(
            "short_rate", lambda t: own.states(t)["short_rate"], currency, time=time
        )

    def fx_rate(self, time: Times, pair: str) -> xr.DataArray:
        """Observe an FX rate of a CrossCurrencyModel, for delivery at that time.

        Args:
            time: When it is observed, in years or as a date. A sequence becomes a dimension.
            pair: Any two of the currencies. "EURUSD" is the USD that one EUR buys.

        Returns:
            A lazy array by `time` and `path`.
        """
        first, second = map(self.model.curves.number, Pair.of("pair", pair)[:2])
        return self._observe(
            "fx_rate", lambda t: Observables.fx_rates(t.ravel(), first, second), time=time
        )

    def bond(self, time: Times, maturity: Times, *, currency: str | None = None) -> xr.DataArray:
        """Observe P(time, maturity) on the discount curve. It is 0 after its maturity.

        Args:
            time: When it is observed, in years or as a date. A sequence becomes a dimension.
            maturity: When the bond pays 1, likewise.
            currency: One of a CrossCurrencyModel's. By default, its base.

        Returns:
            A lazy array by `time`, `maturity` and `path`.
        """
        return self._observe("bond", Observables.bonds, currency, time=time, maturity=maturity)

    def forward_bond(
        self, time: Times, start: Times, end: Times, *, currency: str | None = None
    ) -> xr.DataArray:
        """Observe P(time, end) / P(time, start), which stays at its fixing after the start.

        Args:
            time: When it is observed, in years or as a date. A sequence becomes a dimension.
            start: When the period starts, likewise.
            end: When it ends. Sequences of starts and ends pair up along the dimension `period`.
            currency: One of a CrossCurrencyModel's. By default, its base.

        Returns:
            A lazy array by `time`, `period` and `path`.
        """
        rows = Observables.forward_bonds
        return self._observe("forward_bond", rows, currency, time=time, start=start, end=end)

    def forward_rate(
        self, time: Times, start: Times, end: Times, *, currency: str | None = None
    ) -> xr.DataArray:
        """Observe the projected simple rate, which stays at its fixing after the start.

        Args:
            time: When it is observed, in years or as a date. A sequence becomes a dimension.
            start: When the period starts, likewise.
            end: When it ends. Sequences of starts and ends pair up along the dimension `period`.
            currency: One of a CrossCurrencyModel's. By default, its base.

        Returns:
            A lazy array by `time`, `period` and `path`, of decimals a year.
        """
        own = self.model.of_currency(self.model.curves.number(currency))

        def rows(times: Vector, starts: Vector, ends: Vector) -> Observables:
            return Observables.forward_rates(own.curves, times, starts, ends)

        return self._observe("forward_rate", rows, currency, time=time, start=start, end=end)

    def _observe(
        self,
        name: str,
        rows: Callable[..., Observables],
        currency: str | None = None,
        /,
        **given: Times,
    ) -> xr.DataArray:
        as_of = self.model.curves.as_of
        times = {key: timeline.years(key, value, as_of) for key, value in given.items()}
        for key, values in times.items():
            if values.ndim > 1 or not values.size:
                raise InputError(f"{key} must be one time, or a flat and non-empty sequence.")
        time = times.pop("time")
        timeline.in_order(**times)
        others = np.broadcast_arrays(*times.values())
        second = others[0].shape if others else ()
        dims = ("maturity" if "maturity" in times else "period",) * len(second)
        labels = {key: (dims, values) for key, values in zip(times, others, strict=True)}
        shape = time.shape + second
        CubeLayout.check_size(name, shape)
        table = rows(time.reshape(time.shape + (1,) * len(second)), *others)
        if number := self.model.curves.number(currency):
            table = table.in_currency(number)
        self._planner.check_horizon(name, table.times.max(), table.horizon)
        return xr.DataArray(
            self._lazy(name, table, shape, self.block_size or blocks.chunk_paths(len(table))),
            dims=(*("time",) * time.ndim, *dims, "path"),
            coords=time_labels(time, as_of) | labels | path_labels(range(self.paths)),
            name=name,
        )

    def _lazy(
        self,
        name: str,
        table: Observables,
        shape: tuple[int, ...],
        size: int,
        formula: Callable[[Matrix], Matrix] | None = None,
    ) -> ArrayLike:
        from mcfarm.farm import arrays  # dask.array is slow to import

        size = min(size, self.paths)
        observe = self._planner.generator(table, size).observe
        plan = partial(_applied, formula, observe) if formula else observe
        return arrays.by_block(name, plan, (*shape, self.paths), size)


def _applied(
    formula: Callable[[Matrix], Matrix], observe: Callable[[range], Matrix], paths: range
) -> Matrix:
    return formula(observe(paths))


def checked_simulation(given: Simulation) -> Simulation:
    """Accept the argument `simulation`."""
    return checks.instance(
        "simulation", given, Simulation, "a mcfarm.Simulation(model, times, ...)"
    )
