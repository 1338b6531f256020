"""Packs the work on a book into tasks, each of which values some netting sets on a block of paths.

All that the estimators ask of a netting set goes into the same task, where they share its values.
A book that is too large for one task is cut between sets, and then each task draws the same paths.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from mcfarm.engine.metric import Estimator, Portion
from mcfarm.engine.plan import BlockPlan, PathSet, Task, TrainingId, training
from mcfarm.engine.reductions import Reduction
from mcfarm.farm import blocks, runner
from mcfarm.kernels.jit import Matrix
from mcfarm.products.binding import CurveSet
from mcfarm.simulation.planner import PathPlanner
from mcfarm.valuation.continuation import BackwardInduction, Continuation
from mcfarm.valuation.resolved_book import ResolvedBook, ResolvedSet

Estimates = list[dict[Estimator, Matrix]]  # for each scenario, [quantity, statistic]


class Scenario(NamedTuple):
    """A model and its paths, and how far its curves are from those that the book is bound to."""

    planner: PathPlanner
    shift: CurveSet | None = None
    left_out: Estimator | None = None  # one of its request's, which gets no rows under it


@dataclass(frozen=True, eq=False)
class Request:
    """Estimators, each on some of a book's netting sets, under scenarios that share their draws."""

    book: ResolvedBook
    estimators: Mapping[Estimator, Sequence[ResolvedSet]]
    scenarios: Sequence[Scenario]
    reduction: Reduction | None = None  # in place of each estimator's own

    @cached_property
    def tasks(self) -> list[Task]:
        """Tasks filled with netting sets, in the order of the book."""
        chosen = {x: {each.name: each for each in sets} for x, sets in self.estimators.items()}
        bundles = []  # each holds at most one portion for each estimator, all of one set
        for name in (each.name for each in self.book.sets):
            splits = [x.split(sets[name]) if name in sets else [] for x, sets in chosen.items()]
            for portions in zip_longest(*splits):
                bundles.append({x: one for x, one in zip(chosen, portions, strict=True) if one})
        # A bundle's portions share their set's values, so the largest stands for them all.
        groups = blocks.groups(bundles, lambda bundle: max(x.size for x in bundle.values()), 1.0)
        return [self._task(group) for group in groups]

    def plans(self) -> Iterator[Delayed]:
        """Yield the dask task that plans each of them, after those that train its options."""
        first, *others = self.scenarios
        if others or first.shift or isinstance(first.planner.model, BackwardInduction):
            # Bumps are many and inductions are quick, so no option needs a task of its own.
            yield from (runner.deferred(partial(BlockPlan.of, task)) for task in self.tasks)
            return
        calls = training([paths for task in self.tasks for paths in task.path_sets])
        trained = {key: runner.deferred(call) for key, call in calls.items()}
        for task in self.tasks:
            keys = list(training(task.path_sets))
            yield runner.deferred(partial(_plan, task, keys), [trained[key] for key in keys])

    def gathered(self, results: Sequence[Sequence[Matrix]]) -> Estimates:
        """Join each task's estimates. An estimator that had no portion gets no rows."""
        found = [{x: list[Matrix]() for x in self.estimators} for _ in self.scenarios]
        for task, estimates in zip(self.tasks, results, strict=True):
            owners = (found[paths.scenario][x] for paths in task.path_sets for x in paths.portions)
            for owner, estimate in zip(owners, estimates, strict=True):
                owner.append(estimate)
        none = [np.zeros((0, 2))]
        return [{x: np.concatenate(parts or none) for x, parts in each.items()} for each in found]

    @cached_property
    def paths(self) -> list[tuple[int, PathPlanner, list[Estimator]]]:
        """The distinct paths that each scenario's estimators need, with their users."""
        found: list[tuple[int, PathPlanner, list[Estimator]]] = []
        for n, scenario in enumerate(self.scenarios):
            for estimator in (x for x in self.estimators if x is not scenario.left_out):
                wanted = estimator.paths(scenario.planner)
                if not (estimator.reduction and estimator.reduction.linear):
                    wanted = replace(wanted, importance_sampling=0.0)
                same = (users for k, x, users in found if k == n and x.same_paths(wanted))
                if not (users := next(same, [])):
                    found.append((n, wanted, users))
                users.append(estimator)
        return found

    def _task(self, bundles: list[dict[Estimator, Portion]]) -> Task:
        portions = {x: [one[x] for one in bundles if x in one] for x in self.estimators}
        path_sets = []
        for number, (n, planner, users) in enumerate(self.paths):
            # An induction ignores the paths, but a regression depends on their measure and grid.
            shared = 0 if isinstance(planner.model, BackwardInduction) else number
            if own := {x: portions[x] for x in users if portions[x]}:
                path_sets.append(PathSet(n, shared, planner, self.scenarios[n].shift, own))
        reductions = (self.reduction or x.reduction for each in path_sets for x in each.portions)
        work = self.book.stepping_work + sum(max(x.work for x in one.values()) for one in bundles)
        return Task(path_sets, list(filter(None, reductions)), len(self.scenarios) * work)


def _plan(task: Task, keys: list[TrainingId], *trained: Continuation) -> BlockPlan:
    return BlockPlan.of(task, dict(zip(keys, trained, strict=True)))
