"""Quantiles from histograms that merge in any order, in memory that does not grow with paths.

The bins grow geometrically, so a quantile has a bounded relative error. The idea is that of Masson,
Rim and Lee (2019), "DDSketch: a fast and fully-mergeable quantile sketch with relative-error
guarantees". The layout is our own. Each octave [2^e, 2^(e + 1)) has 128 bins of equal width:

    bin(x) = 128 e + floor(128 (x / 2^e - 1)),    e = floor(log2(x))

Up to a constant, that is the leading bits of x as a double, so no logarithm is taken. Each quantity
keeps the 12 octaves that end with its largest value. One more column counts the smaller values, and
one counts the zeros.

The quantile at level p of n paths lies in the first bin [low, high) whose cumulative count C is at
least p n. If that bin holds c paths, it is low + (high - low) (1 - (C - p n) / c), clipped to the
sample's range.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numba import types
from numpy.typing import NDArray

from mcfarm.kernels.jit import IntMatrix, IntVector, Matrix, Vector, kernel

_BITS = 7
_BINS = 2**_BITS  # in an octave; they are the leading bits of a number's mantissa
_OCTAVES = 12  # below a row's largest value
_ZERO, _SMALL, _FIRST = range(3)  # columns: zeros, values below the octaves, the first bin

Counts = Annotated[NDArray[np.unsignedinteger], types.Array(types.uint16, 2, "C")]
Bits = Annotated[NDArray[np.int64], types.Array(types.int64, 2, "C")]


@dataclass(eq=False)
class Sketch:
    """Histograms of several quantities that are never negative.

    A quantile lies in the same bin as the sample's own, so its relative error is at most 1/128.
    Below the 12 octaves, its error is at most 1/2048 of the largest value. A zero is exact.
    """

    counts: NDArray[np.unsignedinteger]  # [quantity, column]
    lowest: Vector  # [quantity]
    highest: Vector  # [quantity]
    paths: int = 0

    @classmethod
    def empty(cls, quantities: int) -> Self:
        """Start a sketch, to which at most 65,535 paths may be added before it is merged."""
        counts = np.zeros((quantities, _FIRST + _OCTAVES * _BINS), dtype=np.uint16)
        return cls(counts, np.full(quantities, np.inf), np.zeros(quantities))

    def add(self, values: Matrix) -> None:
        """Count values[quantity, path], with 0 in the place of any that is negative."""
        values, ranges = np.ascontiguousarray(values), np.array([self.lowest, self.highest])
        columns = np.empty((1, values.shape[1]), np.uint16)
        _count(values.view(np.int64), ranges.view(np.int64), columns, self.counts)
        self.lowest, self.highest = ranges
        self.paths += values.shape[1]

    def summary(self) -> Self:
        """Return itself, as it needs no finishing."""
        return self

    @classmethod
    def joined(cls, parts: Sequence["Sketch"]) -> Self:
        """Put sketches of the same paths one below the other."""
        counts, lowest, highest = (
            np.concatenate([vars(x)[name] for x in parts])
            for name in ("counts", "lowest", "highest")
        )
        return cls(counts, lowest, highest, parts[0].paths)

    def merge(self, other: "Sketch") -> Self:
        """Pool with the sketch of other paths."""
        highest, paths = np.maximum(self.highest, other.highest), self.paths + other.paths
        mine, theirs = (each.counts.astype(np.min_scalar_type(paths)) for each in (self, other))
        for counts, each in ((mine, self), (theirs, other)):
            _shift(counts, _exponent(highest) - _exponent(each.highest))
        mine += theirs
        return type(self)(mine, np.minimum(self.lowest, other.lowest), highest, paths)

    def quantiles(self, levels: Vector) -> Matrix:
        """Return [quantity, level], interpolating inside the bin."""
        below = np.cumsum(self.counts, axis=1, dtype=self.counts.dtype)  # [quantity, column]
        rows, results = np.arange(len(below)), np.empty((len(below), len(levels)))
        for index, rank in enumerate(np.multiply(levels, self.paths)):
            column = (below < rank).sum(axis=1)
            share = 1 - (below[rows, column] - rank) / self.counts[rows, column]
            first = _first_bin(self.highest) + column - _FIRST
            low, high = ((np.maximum(first + n, 0) << 52 - _BITS).view(np.float64) for n in (0, 1))
            low = np.where(column < _FIRST, 0.0, low)
            results[:, index] = np.where(column == _ZERO, 0.0, low + share * (high - low))
        return np.clip(results, self.lowest[:, None], self.highest[:, None])


def _exponent(values: Vector) -> IntVector:
    return np.abs(values).view(np.int64) >> 52


def _first_bin(highest: Vector) -> IntVector:
    return (_exponent(highest) + 1 - _OCTAVES) * _BINS


def _shift(counts: NDArray[np.unsignedinteger], octaves: IntVector) -> None:
    """Slide each row's bins up by some octaves, and count those that drop out as small."""
    octaves = np.minimum(octaves, _OCTAVES)
    for shift in np.unique(octaves[octaves > 0]):
        rows, dropped = np.flatnonzero(octaves == shift), shift * _BINS
        bins = counts[rows, _FIRST:]
        counts[rows, _SMALL] += bins[:, :dropped].sum(axis=1, dtype=counts.dtype)
        counts[rows, _FIRST:-dropped], counts[rows, -dropped:] = bins[:, dropped:], 0


@kernel
def _count(bits: IntMatrix, ranges: Bits, columns: Counts, counts: Counts) -> None:
    """Widen ranges[(lowest, highest), quantity], and count. Each number is given by its bits.

    Numbers that are not negative are in the order of their bits, which compare more quickly.
    """
    for row in range(len(bits)):
        own, low, high, zeros = counts[row], ranges[0, row], 0, 0
        for path in range(bits.shape[1]):
            value = max(bits[row, path], 0)
            low, high, zeros = min(low, value), max(high, value), zeros + (value == 0)
        before = ranges[1, row] >> 52
        ranges[0, row], ranges[1, row] = low, max(ranges[1, row], high)
        exponent = ranges[1, row] >> 52
        dropped = min(exponent - before, _OCTAVES) * _BINS
        if dropped and before:
            for column in range(_FIRST, len(own)):
                own[_SMALL] += own[column] * (column < _FIRST + dropped)
                own[column] = own[column + dropped] if column + dropped < len(own) else 0
        first = (exponent + 1 - _OCTAVES) * _BINS - _FIRST
        own[_ZERO] += zeros
        if zeros == bits.shape[1]:
            continue
        found = 0  # The zeros are left out first, without a branch that could not be foreseen.
        for path in range(bits.shape[1]):
            columns[0, np.uint64(found)] = max((bits[row, path] >> 52 - _BITS) - first, _SMALL)
            found += bits[row, path] > 0
        for n in range(found):
            own[columns[0, n]] += 1
