"""Means and their standard errors, as chunk, combine and finalize."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcfarm.kernels.jit import Matrix, Vector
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
        if sampler == "sobol":
            return cls(sampler, *_by_scramble(values, first_path))
        groups = [values]
        if sampler == "antithetic":
            groups.append((values[:, :-1:2] + values[:, 1::2]) / 2)
        counts = np.array([group.shape[1] for group in groups], dtype=float)
        means, squares = np.zeros((2, len(values), len(groups)))
        for index, group in enumerate(groups):
            if group.size:
                # Deviations from the first value: a constant then has its exact mean and no error.
                offsets = group - group[:, :1]
                shift = offsets.mean(axis=1, keepdims=True)
                means[:, index] = group[:, 0] + shift[:, 0]
                squares[:, index] = np.square(offsets - shift).sum(axis=1)
        return cls(sampler, counts, means, squares)

    def merge(self, other: "Moments") -> Self:
        """Pool with the summary of other paths, by Chan, Golub and LeVeque's formulas."""
        counts = self.counts + other.counts
        share, gap = other.counts / np.maximum(counts, 1), other.means - self.means
        squares = self.squares + other.squares + gap**2 * self.counts * share
        return type(self)(self.sampler, counts, self.means + gap * share, squares)

    def estimate(self) -> tuple[Vector, Vector]:
        """Return the mean over all paths and its standard error: infinite if paths are too few."""
        if self.sampler == "sobol":
            used = self.counts > 0
            weights, means = self.counts[used] / self.counts.sum(), self.means.compress(used, 1)
            mean = means[:, 0] + ((means - means[:, :1]) * weights).sum(axis=1)
            samples = len(weights)
            spread = samples * np.square((means - mean[:, None]) * weights).sum(axis=1)
        else:
            mean, paths, samples = self.means[:, 0], self.counts[0], self.counts[-1]
            spread = self.squares[:, 0] / paths
            if self.sampler == "antithetic":
                # Var(sum) = 4 pairs Var(pair's mean) + Var(path), if an odd one is left over.
                spread = 4 * samples * self.squares[:, 1] + (paths % 2) * samples * spread
                spread = spread / paths**2
        if samples < 2:
            return mean, np.full_like(mean, np.inf)
        return mean, np.sqrt(spread / (samples - 1))


def _by_scramble(values: Matrix, first_path: int) -> tuple[Vector, Matrix, Matrix]:
    quantities, paths = values.shape
    skip = first_path % SCRAMBLES
    padded = np.zeros((quantities, -(-(skip + paths) // SCRAMBLES) * SCRAMBLES))
    padded[:, skip : skip + paths] = values - values[:, :1]
    counts = ((np.arange(SCRAMBLES) - skip) % SCRAMBLES < paths % SCRAMBLES) + paths // SCRAMBLES
    sums = padded.reshape(quantities, -1, SCRAMBLES).sum(axis=1)
    means = np.where(counts > 0, values[:, :1] + sums / np.maximum(counts, 1), 0.0)
    return counts.astype(float), means, np.zeros_like(means)
