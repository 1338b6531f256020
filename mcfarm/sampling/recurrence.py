"""Sparse linear recurrences over rows of paths. Bridges and Gaussian steps are all of this form."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from mcfarm.kernels.jit import IntMatrix, IntVector, Matrix, OutMatrix, Vector, kernel
from mcfarm.kernels.lanes import LANES, fma, load, spread, store

Assignment = tuple[int, Iterable[tuple[int, float]]]  # row = the sum of weight x source row


@dataclass(frozen=True, eq=False)
class Recurrence:
    """Assignments that run in order and in place. One with no terms clears its row."""

    targets: IntVector  # [assignment]
    offsets: IntVector  # [assignment + 1], into the terms
    sources: IntVector  # [term]
    weights: Vector  # [term]

    @classmethod
    def of(cls, assignments: Iterable[Assignment]) -> Self:
        """Pack (row, [(source row, weight), ...]) pairs into arrays."""
        targets, offsets, sources, weights = [], [0], [], []
        for target, terms in assignments:
            for source, weight in terms:
                sources.append(source)
                weights.append(weight)
            targets.append(target)
            offsets.append(len(sources))
        indices = (np.array(values, dtype=np.int64) for values in (targets, offsets, sources))
        return cls(next(indices), next(indices), next(indices), np.array(weights, dtype=float))

    @classmethod
    def dense(cls, targets: IntVector, sources: IntMatrix, weights: Matrix) -> Self:
        """Pack sources and weights [assignment, term], leaving out weights of zero."""
        used = weights != 0
        return cls(targets, np.append(0, np.cumsum(used.sum(axis=1))), sources[used], weights[used])

    def apply(self, rows: OutMatrix, paths: int) -> None:
        """Run the assignments on the first `paths` columns of rows[row, path]."""
        _apply(rows, paths, self.targets, self.offsets, self.sources, self.weights)


@kernel
def _apply(
    rows: OutMatrix,
    paths: int,
    targets: IntVector,
    offsets: IntVector,
    sources: IntVector,
    weights: Vector,
) -> None:
    for assignment in range(len(targets)):
        for column in range(0, paths, 2 * LANES):
            lower = upper = spread(0.0)
            for term in range(offsets[assignment], offsets[assignment + 1]):
                lower = fma(weights[term], load(rows, sources[term], column), lower)
                upper = fma(weights[term], load(rows, sources[term], column + LANES), upper)
            store(rows, targets[assignment], column, lower)
            store(rows, targets[assignment], column + LANES, upper)
