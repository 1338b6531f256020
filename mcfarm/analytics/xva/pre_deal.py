"""Pre-deal checks: incremental XVAs of a netting set whose own values are kept between calls.

A desk tries many trades against the same set. So each process keeps the set's values, deflators
and XVAs on the paths that it has run, under a hash of all that they depend on. The next call values
only the new trades, adds them, and margins the sum.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from mcfarm.analytics.xva.adjustments import Xva
from mcfarm.analytics.xva.weights import Weights
from mcfarm.core import memory
from mcfarm.engine.metric import Portion
from mcfarm.kernels.jit import Matrix
from mcfarm.market import calendars
from mcfarm.models.paths import PathGenerator
from mcfarm.products.contract import BoundContract
from mcfarm.simulation.planner import PathPlanner
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation import continuation, fingerprint
from mcfarm.valuation.batch import BATCH, Batch, OnPaths
from mcfarm.valuation.holdings import add_rows
from mcfarm.valuation.margining import margining
from mcfarm.valuation.resolved_book import ResolvedSet
from mcfarm.valuation.resolved_trades import Resolved
from mcfarm.valuation.valuation import Valuation

FEWEST_TRADES = 32  # a smaller set is valued as quickly as it is read back
_MOST_PATHS = 2**16  # so that a long run's memory does not depend on its paths
_MOST_BYTES, _SHARE_OF_MEMORY = 2**29, 1 / 16

# By the sets' hashes, with the one that was used longest ago first: the bytes that each may take,
# and its values, deflators and XVAs on each batch of paths.
_KEPT: dict[str, tuple[int, dict[range, list[Matrix]]]] = {}
_LOCK = threading.Lock()


@calendars.depends_on_holidays
@lru_cache(maxsize=1)
def last_resolved() -> list[Resolved]:
    """Return the place for the last call's contracts. A change of any holiday empties it."""
    return [Resolved({}, {}, "")]


@dataclass(frozen=True, eq=False)
class PreDealXva(Xva):
    """The change in one netting set's XVAs. Both sets are on the dates of their integration."""

    before: ResolvedSet
    after: ResolvedSet
    key: str
    size: int  # of what is kept, in bytes
    limit: int  # for all the sets that a process keeps

    PREFIX = "change in "

    @classmethod
    def of(
        cls,
        simulation: Simulation,
        weights: Weights,
        held: ResolvedSet,
        new: dict[str, BoundContract],
    ) -> Self | None:
        """Return None unless keeping is worth while, and the new trades move no valued day."""
        planner, paths = simulation._planner, simulation.paths
        if not held.gaussian or len(held.contracts) < FEWEST_TRADES or paths > _MOST_PATHS:
            return None
        larger = replace(held, contracts=held.contracts | new)
        before, after = held.for_xva, larger.for_xva
        size = 8 * paths * (len(before.times) + len(before.paydays) + len(before.deflator_times))
        room = min(planner.worker_bytes or memory.machine_bytes(), (memory.ulimit() or [np.inf])[0])
        limit = int(min(_MOST_BYTES, _SHARE_OF_MEMORY * room))
        same = type(before) is type(after) and np.array_equal(before.times, after.times)
        same &= np.array_equal(before.deflator_times, after.deflator_times)
        if size > limit or not same:
            return None
        key = fingerprint.of(planner, paths, before, weights.checked([larger])(before))
        return cls(weights, before, after, key, size, limit)

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Have the engine train and plan the new trades alone."""
        new = self.after.only([x for x in self.after.contracts if x not in self.before.contracts])
        return [Portion(new, 1.0, self.before.work)]  # so that every call has the same blocks

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> OnPaths:
        """Return the function that gives the changes [adjustment, path]."""
        before, after, held = self.before, self.after, _Held(self, valuation.planner)
        new, rule = (
            valuation.position(portions[0].netting_set),
            margining(after, valuation.planner.seed),
        )
        # Importance weights run only as far as the table does.
        valuation.deflators(after.deflator_times[-1:], after.currency)
        weights, times = self.weights(after), len(after.times)
        rows = np.append(np.arange(times), times + np.searchsorted(after.paydays, before.paydays))

        def changes(batch: Batch) -> Matrix:
            (values, deflators, adjustments), total = held(batch.paths), new(batch)
            add_rows(total, rows, values)
            return rule.weighted(total, deflators, batch, weights) - adjustments

        return changes


@dataclass(frozen=True, eq=False)
class _Held:
    """The set without the new trades. It is planned only if some paths have not been kept."""

    metric: PreDealXva
    planner: PathPlanner

    def __call__(self, paths: range) -> list[Matrix]:
        key, size = self.metric.key, self.metric.size
        with _LOCK:
            _, batches = entry = _KEPT.pop(key, (size, {}))
            while _KEPT and size + sum(x for x, _ in _KEPT.values()) > self.metric.limit:
                del _KEPT[next(iter(_KEPT))]
            _KEPT[key] = entry
        if (found := batches.get(paths)) is None:
            generator, *functions = self._planned
            batch = Batch(paths, generator.observe(paths))
            found = batches[paths] = [np.array(function(batch)) for function in functions]
        return found

    @cached_property
    def _planned(self) -> tuple[PathGenerator, OnPaths, OnPaths, OnPaths]:
        held, planner = self.metric.before, self.planner
        trained = {
            name: continuation.train(planner, x, continuation.needed_times(x, held.times))
            for name, x in held.options.items()
        }
        valuation = Valuation(planner, trained)
        own = valuation.values(held), valuation.deflators_of(held)
        functions = *own, self.metric.of_set(valuation, held)
        return planner.weighted(valuation.table.generator(planner, BATCH, True)), *functions
