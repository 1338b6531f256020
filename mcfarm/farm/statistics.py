"""Means and their standard errors, as chunk, combine and finalize."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mcfarm.kernels import buffers
from mcfarm.kernels.jit import Matrix, OutCube, Vector, kernel
from mcfarm.kernels.lanes import LANES, fma, load, store
from mcfarm.sampling.draws import Sampler
from mcfarm.sampling.sobol import SCRAMBLES


@dataclass(frozen=True, eq=False)
class Moments:
    """Counts, means and squared deviations of several quantities, in the groups a sampler needs.

    - pseudo: the paths.
    - antithetic: the paths, and the means of whole pairs. Blocks must start at an even path.
    - sobol: the paths of each scramble. Their squared deviations say nothing, and are not kept.
    """

    sampler: Sampler
    counts: Vector  # [group]
    means: Matrix  # [quantity, group]
    squares: Matrix  # [quantity, group]

    @classmethod
    def of(cls, values: Matrix, first_path: int, sampler: Sampler) -> Self:
        """Summarise values[quantity, path]."""
        sums = RunningSums(len(values), first_path, sampler)
        sums.add(values)
        return cls(**vars(sums.summary()))

    @classmethod
    def joined(cls, parts: Sequence["Moments"]) -> Self:
        """Put summaries of the same paths one below the other."""
        means, squares = (np.concatenate([vars(x)[k] for x in parts]) for k in ("means", "squares"))
        return cls(parts[0].sampler, parts[0].counts, means, squares)

    def merge(self, other: "Moments") -> Self:
        """Pool with the summary of other paths, by Chan, Golub and LeVeque's formulas."""
        counts = self.counts + other.counts
        share, gap = other.counts / np.maximum(counts, 1), other.means - self.means
        squares = self.squares + other.squares
        if squares.size:
            squares += gap**2 * self.counts * share
        return type(self)(self.sampler, counts, self.means + gap * share, squares)

    def estimate(self) -> tuple[Vector, Vector]:
        """Return the mean over all paths and its standard error: infinite if paths are too few."""
        if self.sampler == "sobol":
            used = self.counts > 0
            weights, means = self.counts[used] / self.counts.sum(), self.means.compress(used, 1)
            mean = means[:, 0] + ((means - means[:, :1]) * weights).sum(axis=1)
            samples = len(weights)
            scatter = samples * np.square((means - mean[:, None]) * weights).sum(axis=1)
        else:
            mean, paths, samples = self.means[:, 0], self.counts[0], self.counts[-1]
            scatter = self.squares[:, 0] / paths
            if self.sampler == "antithetic":
                # Var(sum) = 4 pairs Var(pair's mean) + Var(path), if an odd one is left over.
                scatter = 4 * samples * self.squares[:, 1] + (paths % 2) * samples * scatter
                scatter = scatter / paths**2
        if samples < 2:
            return mean, np.full_like(mean, np.inf)
        return mean, np.sqrt(scatter / (samples - 1))


@dataclass(frozen=True, eq=False)
class GroupMeans:
    """Means over independent groups of paths: the same groups in every run with one seed.

    So any linear combination of quantities, from any such runs, has a standard error too. The
    groups are Sobol's 32 scrambles, under any sampler. Antithetic pairs join them into 16.
    """

    counts: Vector  # [group]
    means: Matrix  # [quantity, group]

    @staticmethod
    def count(sampler: Sampler) -> int:
        """Return how many groups there are."""
        return SCRAMBLES // (2 if sampler == "antithetic" else 1)

    @staticmethod
    def sizes(paths: int, sampler: Sampler) -> Vector:
        """Return [group]: how many of the first paths each has."""
        sizes = (paths + SCRAMBLES - 1 - np.arange(SCRAMBLES)) // SCRAMBLES
        return sizes.reshape(GroupMeans.count(sampler), -1).sum(axis=1, dtype=float)

    @staticmethod
    def chunk(values: Matrix, first_path: int) -> Moments:
        """Summarise values[quantity, path] by group."""
        return Moments.of(values, first_path, "sobol")

    @classmethod
    def of(cls, merged: Moments, sampler: Sampler) -> Self:
        """Finish the merged chunks."""
        if sampler == "antithetic":
            even, odd = (
                Moments("sobol", merged.counts[n::2], merged.means[:, n::2], merged.squares)
                for n in (0, 1)
            )
            merged = even.merge(odd)
        return cls(merged.counts, merged.means)

    def estimate(self) -> tuple[Vector, Vector]:
        """Return [...] of the mean and its standard error, for means [..., group]."""
        flat = self.means.reshape(-1, len(self.counts))
        mean, stderr = Moments("sobol", self.counts, flat, flat[:, :0]).estimate()
        return mean.reshape(self.means.shape[:-1]), stderr.reshape(self.means.shape[:-1])


class RunningSums:
    """The Moments of paths that come in batches, each but the last a multiple of 64 long.

    It sums each quantity's offsets from its first path. That keeps a large mean from costing
    digits, and gives a constant no error at all. The sizes of the batches change no bit.
    """

    def __init__(self, quantities: int, first_path: int, sampler: Sampler) -> None:
        self._first_path, self._sampler, self._paths = first_path, sampler, 0
        groups = 2 if sampler == "antithetic" else 1  # the paths, and the means of pairs
        self._firsts = np.zeros((groups, quantities))
        # [group, (sum, sum of squares), quantity, path % 32]
        self._sums = buffers.zeros(groups, 1 + (sampler != "sobol"), quantities, SCRAMBLES)

    def add(self, values: Matrix) -> None:
        """Take the next values[quantity, path]."""
        groups = [np.ascontiguousarray(values)]
        if self._sampler == "antithetic":
            pairs = buffers.empty(len(values), values.shape[1] // 2)
            np.add(values[:, :-1:2], values[:, 1::2], out=pairs)
            groups.append(np.multiply(pairs, 0.5, out=pairs))
        for group, firsts, sums in zip(groups, self._firsts, self._sums, strict=True):
            if group.size and not self._paths:
                firsts[:] = group[:, 0]
            _add_offsets(group, firsts, sums)
        self._paths += values.shape[1]

    def summary(self) -> Moments:
        """Return the moments of all the paths so far."""
        if self._sampler == "sobol":
            skip = self._first_path % SCRAMBLES
            sizes = np.ceil((self._paths - (np.arange(SCRAMBLES) - skip) % SCRAMBLES) / SCRAMBLES)
            sums = np.roll(self._sums[0, 0], skip, axis=1)
            means = (self._firsts.T + sums / np.maximum(sizes, 1)) * (sizes > 0)
            return Moments("sobol", sizes, means, np.zeros((len(means), 0)))
        counts = np.array([self._paths, self._paths // 2][: len(self._sums)], dtype=float)
        totals, squared = self._sums.sum(axis=3).transpose(1, 2, 0)  # each [quantity, group]
        means = self._firsts.T + totals / np.maximum(counts, 1)
        squares = np.maximum(squared - totals**2 / np.maximum(counts, 1), 0.0)
        return Moments(self._sampler, counts, means, squares)


@kernel
def _add_offsets(values: Matrix, firsts: Vector, sums: OutCube) -> None:
    paths, squares = values.shape[1], len(sums) - 1  # which are left out if there is no room
    whole = paths // SCRAMBLES * SCRAMBLES
    for row, first in enumerate(firsts):
        for lane in range(0, SCRAMBLES, LANES):
            total, squared = load(sums[0], row, lane), load(sums[squares], row, lane)
            for column in range(lane, whole, SCRAMBLES):
                offset = load(values, row, column) - first
                total, squared = total + offset, fma(offset, offset, squared)
            store(sums[squares], row, lane, squared)
            store(sums[0], row, lane, total)
        for path in range(whole, paths):
            rest = values[row, path] - first
            sums[0, row, path - whole] += rest
            if squares:
                sums[1, row, path - whole] += rest * rest
