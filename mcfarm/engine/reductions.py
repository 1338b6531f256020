"""How quantities on paths become estimates: chunk, merge and finalize, as in flox."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from mcfarm.farm.runner import Summary
from mcfarm.farm.sketch import Histograms, Sketch
from mcfarm.farm.statistics import GroupMeans, Moments, RunningSums
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.sampling.draws import Sampler


class Chunk(Protocol):
    """Summarises some quantities on a run of paths, which it is given a batch at a time."""

    def add(self, values: Matrix) -> None:
        """Take the next values[quantity, path]."""

    def summary(self) -> Summary:
        """Return the summary of them all."""


class Reduction(NamedTuple):
    """Summaries of chunks of paths merge in a fixed tree, and the last is finalized on a worker."""

    chunk: Callable[[int, int, Sampler], Chunk]  # (how many quantities, the first path's number)
    joined: Callable[[Sequence[Any]], Summary]  # puts summaries of other quantities together
    finalize: Callable[[Any, Sampler], Matrix]  # the summary -> [quantity, statistic]
    linear: bool = True  # whether it is a mean, and so can take importance sampling's weights


def _mean(summary: Moments, sampler: Sampler) -> Matrix:
    return np.column_stack(summary.estimate())


def _by_group(quantities: int, first_path: int, sampler: Sampler) -> RunningSums:
    return RunningSums(quantities, first_path, "sobol")


def _group_means(summary: Moments, sampler: Sampler) -> Matrix:
    return GroupMeans.of(summary, sampler).means


def _histograms(quantities: int, first_path: int, sampler: Sampler) -> Histograms:
    return Histograms(quantities)


def _quantiles(levels: Vector, summary: Sketch, sampler: Sampler) -> Matrix:
    return summary.quantiles(levels)


# The statistics are the mean and its standard error.
MEAN = Reduction(RunningSums, Moments.joined, _mean)
# The statistics are means over groups of paths, so differences between runs have errors too.
GROUP_MEANS = Reduction(_by_group, Moments.joined, _group_means)


def quantiles(levels: Vector) -> Reduction:
    """Return the reduction to quantiles of what is never negative, one statistic for each level."""
    return Reduction(_histograms, Sketch.joined, partial(_quantiles, levels), linear=False)
