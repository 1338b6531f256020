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
from typing import Annotated, Self, cast

import numpy as np
from numba import types
from numpy.typing import NDArray

from mcfarm.kernels import buffers
from mcfarm.kernels.jit import IntMatrix, IntVector, Matrix, Vector, kernel

_BITS = 7
_BINS = 2**_BITS  # in an octave; they are the leading bits of a number's mantissa
_OCTAVES = 12  # below a row's largest value
_ZERO, _SMALL, _FIRST = range(3)  # columns: zeros, values below the octaves, the first bin

Counts = Annotated[NDArray[np.unsignedinteger], types.Array(types.uint16, 2, "C")]
Bits = Annotated[NDArray[np.int64], types.Array(types.int64, 2, "C")]


class Histograms:
    """Counts at most 65,535 paths of several quantities, which come a batch at a time."""

    def __init__(self, quantities: int) -> None:
        columns = _FIRST + _OCTAVES * _BINS
        self._counts = cast(Counts, buffers.empty(quantities, columns, dtype=np.uint16))
        self._counts.fill(0)
        self._ranges, self._paths = np.repeat([[np.inf], [0.0]], quantities, axis=1), 0

    def add(self, values: Matrix) -> None:
        """Count values[quantity, path], with 0 in the place of any that is negative."""
        bits, columns = np.ascontiguousarray(values).view(np.int64), (1, values.shape[1])
        _count(bits, self._ranges.view(np.int64), np.empty(columns, np.uint16), self._counts)
        self._paths += values.shape[1]

    def summary(self) -> "Sketch":
        """Return the sketch of all the paths so far."""
        below, bins = self._counts[:, :_FIRST].astype(np.int64), self._counts[:, _FIRST:]
        bins = bins.astype(np.min_scalar_type(bins.max(initial=0)))
        return Sketch(below, bins, self._ranges[0].copy(), self._ranges[1].copy(), self._paths)


@dataclass(frozen=True, eq=False)
class Sketch:
    """Histograms of several quantities that are never negative.

    A quantile lies in the same bin as the sample's own, so its relative error is at most 1/128.
    Below the 12 octaves, its error is at most 1/2048 of the largest value. A zero is exact.

    A large book's memory goes mostly on the bins, so they have the narrowest type that holds them.
    """

    below: IntMatrix  # [quantity, (zeros, small values)]
    bins: NDArray[np.unsignedinteger]  # [quantity, bin]
    lowest: Vector  # [quantity]
    highest: Vector  # [quantity]
    paths: int

    @classmethod
    def joined(cls, parts: Sequence["Sketch"]) -> Self:
        """Put sketches of the same paths one below the other."""
        below, bins, lowest, highest = (
            np.concatenate([vars(x)[name] for x in parts])
            for name in ("below", "bins", "lowest", "highest")
        )
        return cls(below, bins, lowest, highest, parts[0].paths)

    def merge(self, other: "Sketch") -> Self:
        """Pool with the sketch of other paths. Octaves that drop out count as small values."""
        highest, below = np.maximum(self.highest, other.highest), self.below + other.below
        most = sum(int(each.bins.max(initial=0)) for each in (self, other))
        bins = np.zeros(self.bins.shape, np.min_scalar_type(most))
        for each in (self, other):
            drops = _BINS * np.minimum(_exponent(highest) - _exponent(each.highest), _OCTAVES)
            np.add(bins, each.bins, out=bins, where=drops[:, None] == 0)
            for drop in np.unique(drops[drops > 0]):
                (rows,) = np.nonzero(drops == drop)
                below[rows, _SMALL] += each.bins[rows, :drop].sum(axis=1, dtype=np.int64)
                bins[rows, :-drop] += each.bins[rows, drop:]
        lowest = np.minimum(self.lowest, other.lowest)
        return type(self)(below, bins, lowest, highest, self.paths + other.paths)

    def quantiles(self, levels: Vector) -> Matrix:
        """Return [quantity, level]. It finds the octave, then the bin, and interpolates in that."""
        rows, bins = np.arange(len(self.bins)), self.bins.reshape(-1, _OCTAVES, _BINS)
        octaves = np.column_stack([self.below, bins.sum(axis=2, dtype=np.int64)])
        results = np.empty((len(rows), len(levels)))
        for index, rank in enumerate(np.multiply(levels, self.paths)):
            column, left = _reached(octaves, np.full(len(rows), rank))
            octave, binned = np.maximum(column - _FIRST, 0), column >= _FIRST
            found, rest = _reached(bins[rows, octave].astype(np.int64), left * binned)
            first = _first_bin(self.highest) + np.where(binned, octave * _BINS + found, -1)
            low, high = ((np.maximum(first + n, 0) << 52 - _BITS).view(np.float64) for n in (0, 1))
            count = np.where(binned, bins[rows, octave, found], octaves[rows, column])
            low, share = low * binned, np.where(binned, rest, left) / count
            results[:, index] = np.where(column == _ZERO, 0.0, low + share * (high - low))
        return np.clip(results, self.lowest[:, None], self.highest[:, None])


def _reached(counts: IntMatrix, ranks: Vector) -> tuple[IntVector, Vector]:
    """Return the column in which each row's running count reaches a rank, and how far into it."""
    totals, rows = np.cumsum(counts, axis=1), np.arange(len(counts))
    columns = (totals < ranks[:, None]).sum(axis=1)
    return columns, ranks - (totals[rows, columns] - counts[rows, columns])


def _exponent(values: Vector) -> IntVector:
    return np.abs(values).view(np.int64) >> 52


def _first_bin(highest: Vector) -> IntVector:
    return (_exponent(highest) + 1 - _OCTAVES) * _BINS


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
