"""The metric behind prices: each contract's payments over the numeraire, on each path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import xarray as xr

from mcfarm.core import timeline
from mcfarm.engine.metric import Metric, Portion
from mcfarm.errors import SimulationError
from mcfarm.farm import blocks
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.market import Market
from mcfarm.models.cube import CubeLayout
from mcfarm.products import cash_flows
from mcfarm.products.contract import BoundContract, ConvertedFlows, SimulatedFlows
from mcfarm.sampling.philox import TILE
from mcfarm.simulation.planner import PathPlanner
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation import deflated_payoffs, resolution
from mcfarm.valuation.batch import Batch, Samples
from mcfarm.valuation.deflated_payoffs import DeflatedPayoff
from mcfarm.valuation.resolved_book import ResolvedBook, ResolvedSet
from mcfarm.valuation.user_payoff import Payoff, Products, UserPayoff, named_products
from mcfarm.valuation.valuation import Valuation

# How many observed numbers a task holds at a time. Products work best inside the cache; a user's
# payoff needs many paths a call, because xarray costs milliseconds.
_NUMBERS_FOR_PRODUCTS = 2**16
_NUMBERS_FOR_PAYOFFS = 2**23
_PRODUCT_WORK, _PAYOFF_WORK = 100, 1000


@dataclass(frozen=True, eq=False)
class Prices(Metric):
    """The price of each contract. Known cash flows are discounted, and the rest is simulated."""

    grid: Vector  # of its paths, which are under the model's own measure
    user_payoffs: bool  # whether there are any

    @classmethod
    def of(cls, simulation: Simulation, book: ResolvedBook) -> Self:
        """An option may expire after a book's last exposure date. Its paths then run to there."""
        parts = [part for each in book.contracts.values() for part in each.simulated]
        last = max((part.last_observation for part in parts), default=0.0)
        if book.dates[1:].size and last > simulation.times[-1] + timeline.TOLERANCE:
            simulation = simulation.replace(times=np.append(simulation.times, last))
        return cls(simulation.grid, any(isinstance(part, UserPayoff) for part in parts))

    def paths(self, planner: PathPlanner) -> PathPlanner:
        """Keep the model's measure."""
        return replace(planner, grid=self.grid)

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Take the contracts that need paths. They have so few rows that any task has room."""
        names = [name for name, each in netting_set.contracts.items() if each.simulated]
        work = len(names) * (_PAYOFF_WORK if self.user_payoffs else _PRODUCT_WORK)
        return [Portion(netting_set.only(names), 0.0, work)] if names else []

    def option_times(self, netting_set: ResolvedSet) -> Vector:
        """A price needs an option's value on its exercise dates alone."""
        return np.zeros(0)

    def horizon(self, book: ResolvedBook) -> tuple[float, float]:
        """Count the parts that are simulated. A user's function is taken to read the whole grid."""
        parts = [part for each in book.contracts.values() for part in each.simulated]
        least = self.grid[-1] if self.user_payoffs else 0.0
        time = max([least, *(part.last_observation for part in parts)])
        return time, max([time, *(part.last_payment for part in parts)])

    def batch(self, rows: int) -> int:
        """Take more paths at a time if the table is short."""
        numbers = _NUMBERS_FOR_PAYOFFS if self.user_payoffs else _NUMBERS_FOR_PRODUCTS
        return min(max(numbers // rows // TILE, 2) * TILE, blocks.LEAF)

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> Samples:
        """Return the function that gives [contract, path]."""
        cubes: list[tuple[CubeLayout, slice]] = []
        payoffs = {
            name: _payoffs(valuation, name, contract, cubes)
            for portion in portions
            for name, contract in portion.netting_set.contracts.items()
        }

        def samples(batch: Batch) -> Matrix:
            values = np.zeros((len(payoffs), len(batch.paths)))
            for row, parts in enumerate(payoffs.values()):
                for payoff in parts:
                    values[row] += payoff(batch)
            if not np.abs(values).max() < 1e140:  # or is NaN; larger values overflow when squared
                row, column = np.argwhere(~(np.abs(values) < 1e140))[0]
                raise SimulationError(
                    f"Product {list(payoffs)[row]!r} is {values[row, column]:g} on path "
                    f"{batch.paths[column]:,}, so it has no price. Look at that path with "
                    f"simulation.dataset().sel(path={batch.paths[column]})."
                )
            return values

        return samples

    def finalize(self, book: ResolvedBook, estimates: Matrix) -> xr.Dataset:
        """Return value(product) and stderr(product)."""
        value, stderr = with_discounted(book, estimates).T
        variables = {"value": ("product", value.copy()), "stderr": ("product", stderr.copy())}
        return xr.Dataset(variables, coords={"product": list(book.contracts)})


def with_discounted(book: ResolvedBook, estimates: Matrix) -> Matrix:
    """Return [contract, (price, standard error)], from those of the parts that were simulated."""
    contracts = book.contracts.values()
    prices = np.zeros((len(contracts), 2))
    prices[np.array([bool(each.simulated) for each in contracts], bool)] = estimates
    parts = [each.discounted_flows for each in contracts]
    values = cash_flows.present_values(cash_flows.joined(parts), book.curves)[1].reshape(2, -1)
    ends = np.cumsum([len(part) for part in parts], dtype=int)
    prices[:, 0] += [each.ravel().sum() for each in np.split(values, ends, axis=1)[:-1]]
    return prices


def book_of(planner: PathPlanner, products: Products, market: Market | None) -> ResolvedBook:
    """Resolve products that are to be priced, and check that the paths go far enough for them."""
    named, model = named_products(products), planner.model
    built_in = {name: x for name, x in named.items() if not isinstance(x, Payoff)}
    contracts = resolution.bound(built_in, model.curves, market)
    resolution.check_horizon({name: x for name, x in contracts.items() if x.simulated}, model)
    for name, product in named.items():
        with resolution.about(name):
            if isinstance(product, Payoff):
                planner.layout(product.variables, product.times)
                contracts[name] = BoundContract((UserPayoff(cash_flows.NONE, product),))
            elif contracts[name].simulated:
                planner.check_horizon("It", contracts[name].last_observation, 0.0)
    return ResolvedBook.of_products({name: contracts[name] for name in named}, model.curves)


def _payoffs(
    valuation: Valuation, name: str, contract: BoundContract, cubes: list[tuple[CubeLayout, slice]]
) -> list[DeflatedPayoff]:
    """Plan each part that needs paths. Users' functions that read the same cube share its rows."""
    table, model, payoffs = valuation.table, valuation.planner.model, []
    for part in contract.parts:
        if isinstance(part, SimulatedFlows):
            payoffs.append(deflated_payoffs.of_flows(table, part))
        elif isinstance(part, ConvertedFlows):
            payoffs.append(deflated_payoffs.of_converted(table, part))
        elif isinstance(part, UserPayoff):
            layout = valuation.planner.layout(part.payoff.variables, part.payoff.times)
            if not (rows := next((rows for cube, rows in cubes if cube.same_as(layout)), None)):
                cubes.append((layout, rows := table.add(layout.observables)))
            payoffs.append(partial(part.evaluate, name, layout, rows))
    for n, option in enumerate(contract.options):
        continuation = valuation.continuations.get((name, n))
        payoffs.append(deflated_payoffs.of_option(table, model, option, continuation))
    return payoffs
