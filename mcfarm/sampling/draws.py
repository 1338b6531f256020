"""The normals that a lattice needs, under each sampler."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from mcfarm.clock import SECONDS_A_YEAR
from mcfarm.kernels.jit import IntMatrix, IntVector, OutMatrix
from mcfarm.sampling.lattice import Lattice
from mcfarm.sampling.philox import Stream, addresses, fill_pseudo, key_of
from mcfarm.sampling.sobol import SobolSteps

Sampler = Literal["pseudo", "antithetic", "sobol"]

MOST_PATHS = 10**11  # under the 32 x 2^32 points of the Sobol sampler


@dataclass(frozen=True, eq=False)
class Draws:
    """Fills row node x factors + factor with standard normals. Node 0 has none."""

    rows: int
    key: IntVector
    pseudo: IntMatrix  # the addresses of the pseudo-random rows
    mirror: bool
    sobol: SobolSteps | None

    @classmethod
    def on(
        cls, lattice: Lattice, *, factors: int, leading: int, sampler: Sampler, seed: int
    ) -> Self:
        """Plan the draws. Sobol points serve the first `leading` factors before the others."""
        factor = np.arange(factors)
        nodes = lattice.bridge_nodes[:, None]
        seconds = np.rint(lattice.times[nodes] * SECONDS_A_YEAR).astype(np.int64)
        pseudo = addresses(nodes * factors + factor, Stream.BRIDGE, seconds, factor)
        sobol = None
        if sampler == "sobol" and lattice.steps:
            sobol = SobolSteps.on(lattice.grid, factors, leading)
        else:
            steps = np.arange(lattice.steps)[:, None]
            on_grid = addresses((steps + 1) * factors + factor, Stream.STEP, steps, factor)
            pseudo = np.concatenate([on_grid, pseudo])
        rows = len(lattice.times) * factors
        return cls(rows, key_of(seed), pseudo, sampler == "antithetic", sobol)

    def fill(self, out: OutMatrix, first_path: int, paths: int) -> None:
        """Fill the first `paths` columns of out[row, path]. Both counts are multiples of TILE."""
        if self.sobol is not None:
            self.sobol.fill(out, self.key, first_path, paths)
        fill_pseudo(out, self.key, self.pseudo, first_path, paths, self.mirror)
