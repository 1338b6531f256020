"""A book on paths: each netting set's value at its close-out dates, and the collateral it holds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from mcfarm import checks, clock
from mcfarm.analytics import continuation, resolution
from mcfarm.analytics.book import CSA, NettingSet, all_trades
from mcfarm.analytics.continuation import Continuation
from mcfarm.analytics.planner import Planner
from mcfarm.analytics.simulation import Simulation
from mcfarm.analytics.valuation import Position
from mcfarm.farm import runner
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.credit import Credit
from mcfarm.market.market import Market
from mcfarm.market.observables import Observables
from mcfarm.models.cube import time_labels
from mcfarm.products.flows import FIXED, Contract
from mcfarm.products.rows import Rows

BATCH = 256  # paths that a task values at a time
Trained = Mapping[str, Continuation | None]  # by trade id


@dataclass(frozen=True, eq=False)
class ResolvedSet:
    """A netting set's contracts, and the times at which they are valued."""

    name: str
    contracts: dict[str, Contract]
    credit: Credit | None
    csa: CSA | None
    dates: Vector  # today, then the close-out dates

    @property
    def maturity(self) -> float:
        """When its last flow can be paid; 0 if none is left."""
        return max((each.last_payment for each in self.contracts.values()), default=0.0)

    @property
    def options(self) -> int:
        """How many of its contracts have rights."""
        return sum(each.rights is not None for each in self.contracts.values())

    @property
    def calls(self) -> Vector:
        """The last margin call before each date; none without a CSA."""
        return (
            np.maximum(self.dates - self.csa.margin_period_days / 365, 0.0)
            if self.csa
            else np.zeros(0)
        )

    @property
    def times(self) -> Vector:
        """The dates, then the calls."""
        return np.concatenate([self.dates, self.calls])

    @property
    def work(self) -> int:
        """About how many evaluations of exp a path takes."""
        floating = sum(int((each.flows["kind"] != FIXED).sum()) for each in self.contracts.values())
        return len(self.times) * (30 + 20 * self.options) + 20 * min(floating, 20_000)

    def position(self, rows: Rows, trained: Trained) -> Position:
        """Add the rows of the set's value at its `times`."""
        unpaid = self.csa and self.csa.margin_period_flows == "unpaid"
        since = np.concatenate([self.calls if unpaid else self.dates, self.calls])
        contracts = [(contract, trained.get(name)) for name, contract in self.contracts.items()]
        return Position(rows, contracts, self.times, since)

    def only(self, names: Sequence[str]) -> Self:
        """Return the same set with some of its trades."""
        return replace(self, contracts={name: self.contracts[name] for name in names})


@dataclass(frozen=True, eq=False)
class Closeout:
    """A netting set's value and collateral on paths. It holds no contracts, so it travels light."""

    position: Position
    csa: CSA | None
    running: Vector  # [date]: whether the set still had flows to come at the last margin call

    @classmethod
    def of(cls, rows: Rows, resolved: ResolvedSet, trained: Trained) -> Self:
        """Add the set's rows."""
        running = resolved.calls < resolved.maturity - clock.TOLERANCE
        return cls(resolved.position(rows, trained), resolved.csa, running.astype(float))

    def __call__(self, table: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Return [date, path] of the value, the collateral, and the value at the margin call."""
        return self.split(self.position(table))

    def split(self, values: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The same, from the position's values."""
        if self.csa is None:
            return values, np.zeros_like(values), values[:0]
        values, at_calls = np.split(values, 2)
        return values, self.csa.balances(at_calls) * self.running[:, None], at_calls


@dataclass(frozen=True, eq=False)
class ResolvedBook:
    """A checked book with the paths to value it on. Nothing has run yet."""

    planner: Planner
    sets: list[ResolvedSet]
    dates: Vector
    stepping_work: int

    @classmethod
    def of(
        cls, simulation: Simulation, book: Mapping[str, NettingSet], market: Market | None
    ) -> Self:
        """Resolve the trades. Exposures are risk-neutral, so the model takes that measure."""
        checks.instance(
            "simulation", simulation, Simulation, "a mcfarm.Simulation(model, times, ...)"
        )
        planner = replace(simulation._planner, model=simulation.model.risk_neutral())
        contracts = resolution.of_the_user(all_trades(book), planner.model.curves, market)
        resolution.check_reach(contracts, planner.model)
        dates = np.append(0.0, simulation.times[simulation.times > clock.TOLERANCE])
        sets = []
        for name, given in book.items():
            own = {trade: contracts[trade] for trade in given.trades}
            sets.append(ResolvedSet(name, own, given.credit, given.csa, dates))
        stepping = planner.paths(Observables.deflators(dates), BATCH, averaged=True)
        return cls(planner, sets, dates, stepping.plan.work)

    @property
    def labels(self) -> xr.Coordinates:
        """The close-out dates, which start after today."""
        return xr.Coordinates(time_labels(self.dates[1:], self.planner.model.curves.as_of))

    def planned(self, build: Callable[[Trained], Any], sets: Sequence[ResolvedSet]) -> Delayed:
        """Return the task that builds a plan, after a task for each of the sets' options."""
        options = {
            name: partial(continuation.train, self.planner, contract.rights, each.times)
            for each in sets
            for name, contract in each.contracts.items()
            if contract.rights is not None
        }
        tasks = [runner.deferred(train) for train in options.values()]
        return runner.deferred(partial(_build, build, list(options)), tasks)


def _build(build: Callable[[Trained], Any], names: list[str], *trained: Continuation | None) -> Any:
    return build(dict(zip(names, trained, strict=True)))
