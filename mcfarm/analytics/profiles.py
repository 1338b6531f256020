"""The tasks behind exposures and XVAs: value a group of netting sets, and summarise them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from mcfarm.analytics.closeout import BATCH, Closeout, ResolvedBook, ResolvedSet, Trained
from mcfarm.analytics.planner import Planner
from mcfarm.farm import blocks, runner
from mcfarm.farm.sketch import Sketch
from mcfarm.farm.statistics import Moments
from mcfarm.kernels.jit import Cube, Matrix, OutMatrix, Vector, kernel
from mcfarm.market.observables import Observables
from mcfarm.models.paths import Paths
from mcfarm.products.rows import Rows
from mcfarm.sampling.draws import Sampler

PROFILES = ("epe", "ene", "ee", "collateral")
ADJUSTMENTS = ("cva", "dva", "fca", "fba")  # on EPE, ENE, EPE and ENE


@dataclass(frozen=True, eq=False)
class Estimates:
    """A group's results. The first axis of the first three is (mean, standard error)."""

    profiles: Cube  # [2, set, profile, date]
    adjustments: Cube  # [2, set, adjustment]
    changes: Matrix  # [2, adjustment]: those of the last set less those of the first
    quantiles: Cube  # [set, date, level]


def work(
    book: ResolvedBook, sets: Sequence[ResolvedSet], weights: Cube, levels: Vector, paths: int
) -> runner.Work:
    """Describe one group's run. weights[set, adjustment, date] turn exposures into XVAs."""
    plan = book.planned(partial(_Plan.of, book.planner, sets, weights, bool(len(levels))), sets)
    cost = book.stepping_work + sum(each.work for each in sets)
    finish = partial(_finish, len(sets), len(book.dates), levels)
    return runner.Work(plan, book.planner.block_size(paths, cost), finish)


@dataclass(frozen=True, eq=False)
class _Summary:
    moments: Moments
    sketch: Sketch

    def merge(self, other: Self) -> Self:
        return type(self)(self.moments.merge(other.moments), self.sketch.merge(other.sketch))


@dataclass(frozen=True, eq=False)
class _Plan:
    paths: Paths
    deflators: slice
    sets: list[Closeout]
    weights: Cube
    sampler: Sampler
    sketched: bool

    @classmethod
    def of(
        cls,
        planner: Planner,
        sets: Sequence[ResolvedSet],
        weights: Cube,
        sketched: bool,
        trained: Trained,
    ) -> Self:
        rows = Rows()
        deflators = rows.add(Observables.deflators(sets[0].dates))
        closeouts = [Closeout.of(rows, each, trained) for each in sets]
        paths = planner.paths(rows, BATCH, averaged=True)
        return cls(paths, deflators, closeouts, weights, planner.sampler, sketched)

    def __call__(self, paths: range) -> _Summary:
        count, _, dates = self.weights.shape
        sketch = Sketch.empty(count * dates * self.sketched)
        batches = (self._batch(batch, sketch) for batch in blocks.split(paths, BATCH))
        return _Summary(blocks.merged(batches, Moments.merge), sketch)

    def _batch(self, paths: range, sketch: Sketch) -> Moments:
        table = self.paths.observe(paths)
        deflators = np.ascontiguousarray(table[self.deflators])
        count, size = len(self.sets), len(self.sets) * len(PROFILES) * len(deflators)
        quantities = np.empty((size + (count + 1) * len(ADJUSTMENTS), len(paths)))
        profiles = quantities[:size].reshape(count, len(PROFILES), *deflators.shape)
        adjustments = quantities[size:].reshape(count + 1, len(ADJUSTMENTS), len(paths))
        for closeout, own, weights, out in zip(
            self.sets, profiles, self.weights, adjustments, strict=False
        ):
            values, held, _ = closeout(table)
            _expose(values, held, deflators, weights, own.reshape(-1, len(paths)), out)
        adjustments[-1] = adjustments[-2] - adjustments[0]
        if self.sketched:
            sketch.add(profiles[:, PROFILES.index("ee")].reshape(-1, len(paths)))
        return Moments.of(quantities, paths.start, self.sampler)


@kernel
def _expose(
    values: Matrix,
    held: Matrix,
    deflators: Matrix,
    weights: Matrix,
    profiles: OutMatrix,
    adjustments: OutMatrix,
) -> None:
    """Fill profiles[profile x dates + date, path] and adjustments[adjustment, path]."""
    dates, paths = values.shape
    adjustments[:, :] = 0.0
    for date in range(dates):
        epe, ene = profiles[date], profiles[dates + date]
        ee, collateral = profiles[2 * dates + date], profiles[3 * dates + date]
        for path in range(paths):
            net = values[date, path] - held[date, path]
            ee[path], collateral[path] = max(net, 0.0), held[date, path]
            epe[path] = max(net, 0.0) * deflators[date, path]
            ene[path] = max(-net, 0.0) * deflators[date, path]
        for adjustment in range(len(adjustments)):
            weight, exposure = weights[adjustment, date], profiles[adjustment % 2 * dates + date]
            for path in range(paths):
                adjustments[adjustment, path] += weight * exposure[path]


def _finish(count: int, dates: int, levels: Vector, summary: _Summary) -> Estimates:
    profiles, rest = np.split(
        np.array(summary.moments.estimate()), [count * len(PROFILES) * dates], 1
    )
    adjustments = rest.reshape(2, count + 1, len(ADJUSTMENTS))
    quantiles = summary.sketch.quantiles(levels).reshape(count, dates, len(levels))
    profiles = profiles.reshape(2, count, len(PROFILES), dates)
    return Estimates(profiles, adjustments[:, :-1], adjustments[:, -1], quantiles)
