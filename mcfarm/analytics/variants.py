"""Runs variants of a calculation on common random numbers, for calibration and for risk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from mcfarm.analytics.planner import Planner
from mcfarm.farm import blocks, runner
from mcfarm.farm.statistics import GroupMeans, Moments
from mcfarm.kernels.jit import Matrix
from mcfarm.models.paths import Drawn


class Variant(Protocol):
    """A pure function from some paths to quantities on them."""

    @property
    def batch(self) -> int:
        """How many paths it should get at a time."""

    def values(self, paths: range, drawn: Drawn | None) -> Matrix:
        """Return [quantity, path]."""


def work(
    planner: Planner, builders: Sequence[Callable[[], Variant]], paths: int, cost: int
) -> runner.Work:
    """Plan the variants in one task, and run them on shared draws. Each costs so much a path.

    The result is their GroupMeans, one below the other.
    """
    plan = runner.deferred(partial(_plan, builders))
    size = planner.block_size(paths, cost * len(builders))
    return runner.Work(plan, size, partial(GroupMeans.of, sampler=planner.sampler))


def _plan(builders: Sequence[Callable[[], Variant]]) -> "_Together":
    return _Together([build() for build in builders])


@dataclass(frozen=True, eq=False)
class _Together:
    variants: list[Variant]

    def __call__(self, paths: range) -> Moments:
        batches = blocks.split(paths, min(variant.batch for variant in self.variants))
        return blocks.merged(map(self._batch, batches), Moments.merge)

    def _batch(self, paths: range) -> Moments:
        drawn: Drawn | None = {} if len(self.variants) > 1 else None
        values = [variant.values(paths, drawn) for variant in self.variants]
        return GroupMeans.chunk(np.concatenate(values) if values[1:] else values[0], paths.start)
