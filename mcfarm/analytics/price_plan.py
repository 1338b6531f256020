"""The tasks behind prices: each product's deflated payoff on each path."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from mcfarm import clock
from mcfarm.analytics import continuation, resolution
from mcfarm.analytics.payoff import Payoff
from mcfarm.analytics.planner import Planner
from mcfarm.analytics.valuation import PathValues, deflated_payoff
from mcfarm.errors import SimulationError
from mcfarm.farm import blocks
from mcfarm.farm.statistics import Moments
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.market import Market
from mcfarm.models.cube import CubeLayout
from mcfarm.models.paths import Drawn, Paths
from mcfarm.products import flows
from mcfarm.products.flows import Contract
from mcfarm.products.rows import Rows
from mcfarm.sampling.draws import Sampler
from mcfarm.sampling.philox import TILE

# How many observed numbers a task holds at a time. Products work best inside the cache; a user's
# payoff needs many paths a call, because xarray costs milliseconds.
_NUMBERS_FOR_PRODUCTS = 2**16
_NUMBERS_FOR_PAYOFFS = 2**23
_PAYOFF_WORK = 1000

Simulated = dict[str, Contract | Payoff]
CallAll = Callable[[Sequence[Callable[[], Any]]], list[Any]]


def resolved(planner: Planner, products: Mapping[str, Any], market: Market | None) -> Simulated:
    """Check the products against the paths, and resolve all but users' payoffs."""
    built_in = {name: x for name, x in products.items() if not isinstance(x, Payoff)}
    contracts = resolution.of_the_user(built_in, planner.model.curves, market)
    simulated = {name: each for name, each in contracts.items() if needs_paths(each)}
    resolution.check_reach(simulated, planner.model)
    for name, product in products.items():
        with resolution.about(name):
            if isinstance(product, Payoff):
                planner.layout(product.variables, product.times)
            elif name in simulated:
                planner.check_reach("It", simulated[name].last_observation, 0.0)
    return {name: contracts.get(name, product) for name, product in products.items()}


def needs_paths(product: Contract | Payoff) -> bool:
    """Tell whether any of a product's price is simulated."""
    return isinstance(product, Payoff) or product.simulated or product.rights is not None


def reaching(times: Vector, contracts: Mapping[str, Contract]) -> Vector:
    """Extend exposure dates to the last time that a price needs."""
    needed = [each.last_observation for each in contracts.values() if needs_paths(each)]
    return clock.extended(times, max(needed, default=0.0))


def discounted(product: Contract | Payoff, planner: Planner) -> float:
    """Return the part of a product's price that is not simulated."""
    if isinstance(product, Payoff) or product.simulated:
        return 0.0
    return flows.value_today(product.flows, planner.model.curves)


def _here(functions: Sequence[Callable[[], Any]]) -> list[Any]:
    return [function() for function in functions]


@dataclass(frozen=True, eq=False)
class PricePlan:
    """What every block receives."""

    paths: Paths
    payoffs: dict[str, PathValues]
    sampler: Sampler
    batch: int
    work: int

    @classmethod
    def of(cls, planner: Planner, products: Simulated, call_all: CallAll = _here) -> Self:
        """Plan products that need paths. `call_all` runs the training of exercise rules."""
        training = {
            name: partial(continuation.train, planner, each.rights, np.zeros(0))
            for name, each in products.items()
            if isinstance(each, Contract) and each.rights and each.rights.bermudan
        }
        rules = dict(zip(training, call_all(list(training.values())), strict=True))
        rows, work = Rows(), 0
        payoffs: dict[str, PathValues] = {}
        cubes: list[tuple[CubeLayout, slice]] = []  # functions that read the same cube share it
        for name, product in products.items():
            if isinstance(product, Contract):
                payoffs[name], work = deflated_payoff(rows, product, rules.get(name)), work + 10
                continue
            layout = planner.layout(product.variables, product.times)
            place = next((place for cube, place in cubes if cube.same_as(layout)), None)
            if place is None:
                place = rows.add(layout.observables)
                cubes.append((layout, place))
            payoffs[name] = partial(product.evaluate, name, layout, place)
            work += _PAYOFF_WORK
        numbers = _NUMBERS_FOR_PAYOFFS if cubes else _NUMBERS_FOR_PRODUCTS
        batch = min(max(numbers // len(rows) // TILE, 2) * TILE, blocks.LEAF)
        paths = planner.paths(rows, batch, averaged=True)
        return cls(paths, payoffs, planner.sampler, batch, work + paths.plan.work)

    def __call__(self, paths: range) -> Moments:
        """Summarise the payoffs."""
        return Moments.of(self.values(paths, None), paths.start, self.sampler)

    def values(self, paths: range, drawn: Drawn | None) -> Matrix:
        """Return [product, path]."""
        values = np.empty((len(self.payoffs), len(paths)))
        for batch in blocks.split(paths, self.batch):
            table = self.paths.observe(batch, drawn)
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
        return values
