"""Importance sampling, from a mixture of Gaussians that differ in their means alone.

A path picks one of m measures at random, and adds that one's drift theta[k] to its grid's normals.
With z the normals after that, its weight in every mean is the ratio of the two densities,

    w = m / sum over k of exp(theta[k] . z - |theta[k]|^2 / 2).

This is unbiased whatever the drifts are. If they are those of forward measures, the terms of the
sum are the deflated bonds over their prices today. So w times any of those bonds is at most m times
its price, and has no heavy tail. The first drift is 0, which bounds w itself in the same way. See
Hesterberg (1995), "Weighted average importance sampling and defensive mixture distributions".
"""

from dataclasses import dataclass

import numpy as np

from mcfarm.kernels import buffers
from mcfarm.kernels.jit import IntVector, Matrix, OutMatrix, Vector
from mcfarm.sampling.draws import Sampler
from mcfarm.sampling.philox import TILE, Stream, addresses, fill_pseudo, key_of
from mcfarm.sampling.sobol import SCRAMBLES

GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Mixture:
    """Shifts the normals of the grid's steps. The bridge's are left as they are."""

    drifts: Matrix  # [measure, step x factors + factor]
    sampler: Sampler
    seed: int

    def shift(self, normals: OutMatrix, first_path: int) -> Vector:
        """Change normals[step x factors + factor, path] in place, and return the weights [path].

        Steps after the last observation may not have been drawn. They take no part in a weight.
        """
        drifts = self.drifts[:, : len(normals)]
        normals += drifts.T[:, self._measures(first_path, normals.shape[1])]
        # BLAS would round a path's sum by where it lies in its block, which einsum does not.
        logs = np.einsum("mr,rp->mp", drifts, normals)
        logs -= np.square(drifts).sum(axis=1, keepdims=True) / 2
        return np.asarray(1 / np.exp(logs).mean(axis=0))

    def _measures(self, first_path: int, paths: int) -> IntVector:
        """Return each path's measure. A Sobol scramble's points take them in even turns."""
        if self.sampler == "sobol":
            point, scramble = np.divmod(first_path + np.arange(paths), SCRAMBLES)
            uniforms = self._uniforms(0, TILE)[scramble] + point * GOLDEN_RATIO
        else:
            uniforms = self._uniforms(first_path, paths)
        return (uniforms % 1 * len(self.drifts)).astype(np.int64)

    def _uniforms(self, first: int, count: int) -> Vector:
        from scipy.special import ndtr  # slow to import

        drawn, mirror = buffers.empty(1, count), self.sampler == "antithetic"
        fill_pseudo(
            drawn, key_of(self.seed), addresses(0, Stream.MEASURE, 0, 0), first, count, mirror
        )
        return np.asarray(ndtr(drawn[0, :count]))
