"""Prices by Monte Carlo."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, Self

import numpy as np
import xarray as xr

from mcfarm import checks
from mcfarm.analytics import continuation, resolution
from mcfarm.analytics.continuation import Continuation
from mcfarm.analytics.payoff import Payoff, named_products
from mcfarm.analytics.planner import Planner
from mcfarm.analytics.simulation import Simulation
from mcfarm.analytics.valuation import PathValues, deflated_payoff
from mcfarm.errors import SimulationError
from mcfarm.farm import blocks, runner
from mcfarm.farm.statistics import Moments
from mcfarm.market.market import Market
from mcfarm.models.cube import CubeLayout
from mcfarm.models.paths import Paths
from mcfarm.products import flows
from mcfarm.products.flows import Contract
from mcfarm.products.rows import Rows
from mcfarm.sampling.draws import MOST_PATHS, Sampler
from mcfarm.sampling.philox import TILE

# How many observed numbers a task holds at a time. Products work best inside the cache; a user's
# payoff needs many paths a call, because xarray costs milliseconds.
_NUMBERS_FOR_PRODUCTS = 2**16
_NUMBERS_FOR_PAYOFFS = 2**23
_PAYOFF_WORK = 1000
_FIRST_ROUND = 1024  # fewer paths than this estimate their own error too poorly to stop on it


def price(
    simulation: Simulation,
    products: Any,
    *,
    market: Market | None = None,
    target_stderr: float | None = None,
    max_paths: int = 100_000_000,
    progress: bool = False,
) -> xr.Dataset:
    """Return value(product) and stderr(product), with all products on the same paths.

    Each task generates its block, evaluates the payoffs and returns a few sums. A dated trade's
    certain flows are discounted, not simulated.

    Args:
        simulation: The paths.
        products: Names mapped to products, trades, Payoffs or functions of a Dataset; or just one.
        market: The indices, curves and fixings of dated trades.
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
    label = "Pricing" if checks.flag("progress", progress) else None
    max_paths = checks.whole("max_paths", max_paths, least=1, most=MOST_PATHS)
    target = None if target_stderr is None else checks.positive("target_stderr", target_stderr)
    planner, named = simulation._planner, named_products(products)
    exact, simulated = _split(planner, named, market)

    done = simulation.paths
    if target is not None:
        checks.whole("max_paths", max_paths, least=done, most=MOST_PATHS)
        done = min(max(done + done % 2, _FIRST_ROUND), max_paths)
    value, stderr = np.zeros((2, len(simulated)))
    if simulated:
        plan = _Plan.of(planner, simulated)

        def run(paths: range) -> Moments:
            work = runner.Work(plan, planner.block_size(len(paths), plan.work))
            return runner.run([work], paths, progress=label)[0]

        moments = run(range(done))
        value, stderr = moments.estimate()
        while target is not None and stderr.max() > target and done < max_paths:
            total = min(_next_round(done, stderr.max() / target, simulation.sampler), max_paths)
            moments, done = moments.merge(run(range(done, total))), total
            value, stderr = moments.estimate()

    attributes = planner.attributes | {"paths": done}
    if target is not None:
        attributes["converged"] = int(stderr.max(initial=0.0) <= target)  # netCDF has no booleans
        for name in compress(simulated, (value == 0) & (stderr == 0)):
            warnings.warn(
                f"{name!r} paid nothing on any of {done:,} paths, so its standard error of 0 says "
                "nothing about the target. Start with more paths.",
                stacklevel=2,
            )
        if not attributes["converged"]:
            warnings.warn(
                f"After max_paths={max_paths:,} paths, {list(simulated)[stderr.argmax()]!r} has a "
                f"standard error of {stderr.max():.3g}, above the target of {target:g}. Raise "
                'max_paths or the target, or use sampler="sobol".',
                stacklevel=2,
            )
    columns = np.zeros((2, len(named)))
    columns[:, [name in simulated for name in named]] = value, stderr
    columns[0] += [exact.get(name, 0.0) for name in named]
    variables = {"value": ("product", columns[0]), "stderr": ("product", columns[1])}
    return xr.Dataset(variables, coords={"product": list(named)}, attrs=attributes)


def _next_round(done: int, excess: float, sampler: Sampler) -> int:
    """Aim a little past the target, but never far on the word of a small sample."""
    if sampler == "sobol":  # its error may fall as fast as 1 / paths, and is least at powers of 2
        return int(2 ** math.ceil(math.log2(done * min(max(excess, 1.5), 8))))
    return math.ceil(done * min(1.1 * excess**2, 16) / TILE) * TILE


_Simulated = Contract | tuple[Payoff, CubeLayout]


def _split(
    planner: Planner, products: Mapping[str, Any], market: Market | None
) -> tuple[dict[str, float], dict[str, _Simulated]]:
    """Check the products. Return the values that are exact, and what is left to simulate."""
    built_in = {name: x for name, x in products.items() if not isinstance(x, Payoff)}
    contracts = resolution.contracts(built_in, planner.model.curves, market)
    exact: dict[str, float] = {}
    simulated: dict[str, _Simulated] = {}
    for name, product in products.items():
        with resolution.about(name):
            if isinstance(product, Payoff):
                simulated[name] = product, planner.layout(product.variables, product.times)
                continue
            contract = contracts[name]
            if not contract.simulated:
                exact[name] = flows.value_today(contract.flows, planner.model.curves)
            if contract.simulated or contract.rights:
                times = contract.rights.times if contract.rights else contract.flows["start"]
                planner.check_reach("It", times.max(), contract.reach)
                simulated[name] = contract
            if contract.rights:
                planner.model.check_expiry(f"Product {name!r}", contract.rights.times[-1])
    return exact, simulated


def _exercise_rules(
    planner: Planner, products: Mapping[str, _Simulated]
) -> dict[str, Continuation]:
    tasks = {
        name: runner.deferred(partial(continuation.train, planner, each.rights, np.zeros(0)))
        for name, each in products.items()
        if isinstance(each, Contract) and each.rights and each.rights.bermudan
    }
    return dict(zip(tasks, runner.gather(list(tasks.values())), strict=True))


@dataclass(frozen=True, eq=False)
class _Plan:
    """What every block receives."""

    paths: Paths
    rows: int
    payoffs: dict[str, PathValues]
    sampler: Sampler
    batch: int
    work: int

    @classmethod
    def of(cls, planner: Planner, products: Mapping[str, _Simulated]) -> Self:
        rows, rules = Rows(), _exercise_rules(planner, products)
        payoffs: dict[str, PathValues] = {}
        cubes: list[tuple[CubeLayout, slice]] = []  # functions that read the same cube share it
        work = 0
        for name, product in products.items():
            if isinstance(product, Contract):
                payoffs[name], work = deflated_payoff(rows, product, rules.get(name)), work + 10
                continue
            payoff, layout = product
            place = next((place for cube, place in cubes if cube.same_as(layout)), None)
            if place is None:
                place = rows.add(layout.observables)
                cubes.append((layout, place))
            payoffs[name], work = partial(payoff.evaluate, name, layout, place), work + _PAYOFF_WORK
        numbers = _NUMBERS_FOR_PAYOFFS if cubes else _NUMBERS_FOR_PRODUCTS
        batch = min(max(numbers // len(rows) // TILE, 2) * TILE, blocks.LEAF)
        paths = planner.paths(rows.table(), batch, averaged=True)
        return cls(paths, len(rows), payoffs, planner.sampler, batch, work + paths.plan.work)

    def __call__(self, paths: range) -> Moments:
        values = np.empty((len(self.payoffs), len(paths)))
        for batch in blocks.split(paths, self.batch):
            table = self.paths.observe(batch)[-self.rows :]
            columns = slice(batch.start - paths.start, batch.stop - paths.start)
            for payoff, row in zip(self.payoffs.values(), values, strict=True):
                row[columns] = payoff(table, batch)
        bounded = np.abs(values) < 1e140  # false for NaN too; larger values overflow when squared
        if not bounded.all():
            row, column = np.argwhere(~bounded)[0]
            raise SimulationError(
                f"Product {list(self.payoffs)[row]!r} is {values[row, column]:g} on path "
                f"{paths[column]:,}, so it has no price. Look at that path with "
                f"simulation.dataset().sel(path={paths[column]})."
            )
        return Moments.of(values, paths.start, self.sampler)
