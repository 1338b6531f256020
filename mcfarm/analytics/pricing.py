"""Prices, by Monte Carlo and in closed form."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from mcfarm import checks
from mcfarm.analytics.payoff import Payoff
from mcfarm.analytics.planner import Planner
from mcfarm.analytics.simulation import Simulation
from mcfarm.errors import InputError, SimulationError
from mcfarm.farm import blocks, runner
from mcfarm.farm.progress import path_bar
from mcfarm.farm.statistics import Moments
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.observables import Observables
from mcfarm.models.base import Model
from mcfarm.models.cube import CubeLayout
from mcfarm.models.paths import Paths
from mcfarm.products.base import Product
from mcfarm.sampling.draws import MOST_PATHS, Sampler
from mcfarm.sampling.philox import TILE

# How many observed numbers a task holds at a time. Products work best inside the cache; a user's
# payoff needs many paths a call, because xarray costs milliseconds.
_NUMBERS_FOR_PRODUCTS = 2**16
_NUMBERS_FOR_PAYOFFS = 2**23
_PAYOFF_WORK = 1000
_FIRST_ROUND = 1024  # fewer paths than this estimate their own error too poorly to stop on it
_HOPELESS_LOG_VARIANCE = 100.0


def price(
    simulation: Simulation,
    products: Any,
    *,
    target_stderr: float | None = None,
    max_paths: int = 100_000_000,
    progress: bool = False,
) -> xr.Dataset:
    """Return value(product) and stderr(product), with all products on the same paths.

    Each task generates its block, evaluates the payoffs and returns a few sums.

    Args:
        simulation: The paths.
        products: Names mapped to products, Payoffs or functions of a Dataset; or one product.
        target_stderr: Start with the simulation's paths, and add more until every standard error
            is at most this. The attributes `paths` and `converged` tell the outcome.
        max_paths: With a target, stop and warn at this many paths.
        progress: Show a progress bar.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, [5], paths=65_536, sampler="sobol")
    >>> swaption = {"5x10": mc.Swaption(expiry=5, end=15, strike=0.03)}
    >>> mc.price(simulation, swaption).value.values.round(4)
    array([0.0492])
    >>> mc.closed_form(model, swaption).value.values.round(4)
    array([0.0492])
    """
    checks.instance("simulation", simulation, Simulation, "a mcfarm.Simulation(model, times, ...)")
    checks.flag("progress", progress)
    max_paths = checks.whole("max_paths", max_paths, least=1, most=MOST_PATHS)
    target = None if target_stderr is None else checks.positive("target_stderr", target_stderr)
    planner = simulation._planner
    job = _Pricing.of(planner, _named(products))

    def run(paths: range) -> Moments:
        size = simulation.block_size or blocks.automatic_size(len(paths), job.work)
        size += size % 2 if simulation.sampler == "antithetic" else 0
        with path_bar("Pricing", len(paths), shown=progress) as advance:
            return runner.run(job, paths, size, advance)

    done = simulation.paths
    if target is not None:
        done = min(max(done + done % 2, _FIRST_ROUND), max_paths)
    moments = run(range(done))
    value, stderr = moments.estimate()
    while target is not None and stderr.max() > target and done < max_paths:
        total = min(_next_round(done, stderr.max() / target, simulation.sampler), max_paths)
        moments, done = moments.merge(run(range(done, total))), total
        value, stderr = moments.estimate()

    attributes = planner.attributes | {"paths": done}
    if target is not None:
        attributes["converged"] = int(stderr.max() <= target)  # netCDF has no booleans
        if not attributes["converged"]:
            warnings.warn(
                f"After max_paths={max_paths:,} paths, {job.names[stderr.argmax()]!r} has a "
                f"standard error of {stderr.max():.3g}, above the target of {target:g}. Raise "
                'max_paths or the target, or use sampler="sobol".',
                stacklevel=2,
            )
    variables = {"value": ("product", value), "stderr": ("product", stderr)}
    return xr.Dataset(variables, coords={"product": job.names}, attrs=attributes)


def closed_form(model: Model, products: Any) -> xr.Dataset:
    """Return value(product) without simulation, for products as `price` takes them.

    Hull-White has a closed form for every built-in product. The LMM has one for linear products,
    and for caps, floors, digitals and bond options on the periods of its tenor.
    """
    checks.instance("model", model, Model, "a HullWhite or a LiborMarketModel")
    values = {}
    for name, product in _named(products).items():
        with _about(name):
            if isinstance(product, Payoff):
                raise InputError("A function has no closed form. Use mcfarm.price.")
            model.check_reach("It", product.observables(model.curves))
            unit = product.closed_form(model.curves, model.exercise_probabilities)
            values[name] = product.notional * unit
    return xr.Dataset({"value": ("product", list(values.values()))}, {"product": list(values)})


def _next_round(done: int, excess: float, sampler: Sampler) -> int:
    """Aim a little past the target, but never far on the word of a small sample."""
    if sampler == "sobol":  # its error may fall as fast as 1 / paths, and is least at powers of 2
        return int(2 ** math.ceil(math.log2(done * min(max(excess, 1.5), 8))))
    return math.ceil(done * min(1.1 * excess**2, 16) / TILE) * TILE


def _named(products: Any) -> dict[str, Product | Payoff]:
    if isinstance(products, Product | Payoff) or callable(products):
        products = {type(products).__name__: products}
    checks.instance("products", products, Mapping, 'a dict such as {"cap": mcfarm.Cap(...)}')
    if not products:
        raise InputError('products is empty. Give at least one, as in {"cap": mcfarm.Cap(...)}.')
    named = {}
    for name, product in products.items():
        checks.instance("A product's name", name, str, "text")
        wanted = "a product such as mcfarm.Cap(...), or a function of a Dataset"
        checks.instance(f"Product {name!r}", product, Product | Payoff | Callable, wanted)
        named[name] = product if isinstance(product, Product | Payoff) else Payoff(product)
    return named


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Product {name!r}: {error}") from None


@dataclass(frozen=True, eq=False)
class _Line:
    """One product, and where its rows stand in the table of all."""

    name: str
    product: Product | Payoff
    rows: slice
    layout: CubeLayout | None

    def evaluate(self, table: Matrix, paths: range) -> Vector:
        if isinstance(self.product, Product):
            return self.product.notional * self.product.payoff(table[self.rows])
        assert self.layout is not None
        return self.product.evaluate(self.name, self.layout, table[self.rows], paths)


@dataclass(frozen=True, eq=False)
class _Pricing:
    """The plan that every block receives."""

    paths: Paths
    lines: list[_Line]
    sampler: Sampler
    batch: int
    work: int

    @classmethod
    def of(cls, planner: Planner, products: dict[str, Product | Payoff]) -> Self:
        tables: list[Observables] = []
        lines, count = [], 0
        cubes: list[tuple[CubeLayout, slice]] = []  # payoffs that read the same cube share it
        for name, product in products.items():
            with _about(name):
                if isinstance(product, Product):
                    layout, table = None, product.observables(planner.model.curves)
                    planner.check_reach("It", table)
                else:
                    layout = planner.layout(product.variables, product.times)
                    table = layout.observables
            rows = next((rows for cube, rows in cubes if layout and cube.same_as(layout)), None)
            if rows is None:
                rows, count = slice(count, count + len(table)), count + len(table)
                tables.append(table)
                cubes += [(layout, rows)] if layout else []
            lines.append(_Line(name, product, rows, layout))
        numbers = _NUMBERS_FOR_PAYOFFS if cubes else _NUMBERS_FOR_PRODUCTS
        batch = min(max(numbers // count // TILE, 2) * TILE, blocks.LEAF)
        paths = planner.paths(Observables.joined(tables), batch)
        if paths.plan.log_variance > _HOPELESS_LOG_VARIANCE:
            raise SimulationError(
                f"The paths would explode: a lognormal quantity reaches a log-variance of "
                f"{paths.plan.log_variance:.3g}, and no sample can estimate its mean. Lower the "
                "volatility, which is a decimal (0.01 is 1%), or shorten the horizon."
            )
        payoffs = sum(line.layout is not None for line in lines)
        work = paths.plan.work + _PAYOFF_WORK * payoffs + 10 * len(lines)
        return cls(paths, lines, planner.sampler, batch, work)

    @property
    def names(self) -> list[str]:
        return [line.name for line in self.lines]

    def __call__(self, paths: range) -> Moments:
        values = np.empty((len(self.lines), len(paths)))
        for batch in blocks.split(paths, self.batch):
            table = self.paths.observe(batch)
            for line, row in zip(self.lines, values, strict=True):
                row[batch.start - paths.start : batch.stop - paths.start] = line.evaluate(
                    table, batch
                )
        bounded = np.abs(values) < 1e140  # false for NaN too; larger values overflow when squared
        if not bounded.all():
            row, column = np.argwhere(~bounded)[0]
            raise SimulationError(
                f"Product {self.lines[row].name!r} is {values[row, column]:g} on path "
                f"{paths[column]:,}, so it has no price. Look at that path with "
                f"simulation.dataset().sel(path={paths[column]})."
            )
        return Moments.of(values, paths.start, self.sampler)
