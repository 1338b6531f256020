"""A batch of paths, and the functions of one that planning makes."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from mcfarm.kernels import buffers
from mcfarm.kernels.jit import IntVector, Matrix
from mcfarm.kernels.lanes import LANES

T = TypeVar("T")

BATCH = 256  # paths that a task values at a time, so that their arrays stay in the cache
WIDTH = 4 * LANES  # paths that a kernel takes together, so that no step of a sum has to wait


class Batch:
    """Some paths, with the value on each of every row of a Table."""

    def __init__(self, paths: range, rows: Matrix) -> None:
        self.paths, self._rows = paths, np.ascontiguousarray(rows)
        self.kept: dict[object, tuple[Any, int]] = {}  # Shared results, and who has yet to ask

    def __getitem__(self, rows: slice) -> Matrix:
        """Return [row, path]. Others read the same memory, so do not change it."""
        return self._rows[rows]

    def take(self, rows: IntVector) -> Matrix:
        """Return a copy of some rows."""
        return self._rows.take(rows, 0, buffers.empty(len(rows), len(self.paths)), "clip")

    @cached_property
    def padded(self) -> Matrix:
        """All the rows, for kernels that take WIDTH paths at a time."""
        return padded(self._rows)


def padded(rows: Matrix) -> Matrix:
    """Repeat the last path of [row, path], up to a multiple of WIDTH."""
    spare = -rows.shape[1] % WIDTH
    return np.pad(rows, ((0, 0), (0, spare)), "edge") if spare else rows


OnPaths: TypeAlias = Callable[[Batch], Matrix]  # returns [some dimension, path]
Samples: TypeAlias = Callable[[Batch], Matrix | Iterator[Matrix]]  # the same, or its rows in pieces


class Shared(Generic[T]):
    """A function of a batch that runs once for it, however many metrics need its result."""

    def __init__(self, function: Callable[[Batch], T]) -> None:
        self._function, self.users = function, 0

    def __call__(self, batch: Batch) -> T:
        """Return the result. It is kept only until its last user has asked, as memory is dear."""
        result, waiting = batch.kept.pop(self, None) or (self._function(batch), self.users)
        if waiting > 1:
            batch.kept[self] = result, waiting - 1
        return result
