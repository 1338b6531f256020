"""Runs a model's plan over a range of paths."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from mcfarm.errors import SimulationError
from mcfarm.kernels import buffers
from mcfarm.kernels.jit import Cube, OutMatrix, Vector
from mcfarm.sampling.bridge import Bridge
from mcfarm.sampling.importance import Mixture
from mcfarm.sampling.philox import TILE
from mcfarm.sampling.sobol import Leading

_CACHED_NUMBERS = 2**16  # half a megabyte of normals, which stays in a core's own cache

SharedNormals = dict[Hashable, OutMatrix]  # normals that several plans share


@dataclass(frozen=True, eq=False, kw_only=True)
class PathPlan(ABC):
    """A model, a grid and a table of observables, reduced to the plain arrays of a kernel."""

    bridge: Bridge
    times: Vector  # [row] of the observables
    factors: int  # the normals that each node of the bridge takes
    leading: Leading = 1  # the factors that matter most, and get the best Sobol dimensions
    bridged: ArrayLike = True  # [bridge node, factor]: which of those normals are needed
    work: int = 1000  # a path's cost, in evaluations of exp or the like
    log_variance: float = 0.0  # the largest of any lognormal quantity that a price would average

    @property
    def explosion(self) -> str:
        """Why a path may fail to be finite, and the mend."""
        return "a value overflowed. Lower the volatility."

    @abstractmethod
    def observe(
        self, normals: OutMatrix, out: OutMatrix, first: int, health: OutMatrix, stage: int
    ) -> None:
        """Fill a stage's rows of out[row, first + path] from the normals, which it overwrites.

        health[0, path] has a column for each path to fill, which turns NaN if a row is not finite.
        """


class Normals(Protocol):
    """A source of standard normals, such as `Draws`."""

    @property
    def fingerprint(self) -> Hashable:
        """Equal for sources of the same numbers."""

    def fill(self, out: OutMatrix, first_path: int, paths: int, stage: int) -> None:
        """Fill a stage's rows of out[slot x factors + factor, :paths]."""


@dataclass(frozen=True, eq=False)
class GivenNormals:
    """The caller's own normals, for a plan with no times off its grid."""

    normals: Cube  # [step, factor, path]

    @property
    def fingerprint(self) -> int:
        """They are shared with no other source."""
        return id(self)

    def fill(self, out: OutMatrix, first_path: int, paths: int, stage: int) -> None:
        """Copy them."""
        given = self.normals[:, :, first_path : first_path + paths]
        out[:] = 0.0
        out[given.shape[1] :, : given.shape[2]] = given.reshape(-1, given.shape[2])


@dataclass(frozen=True, eq=False)
class PathGenerator:
    """A pure function from a range of paths to the observables on them."""

    plan: PathPlan
    normals: Normals
    hidden: int = 0  # leading rows, which hold fixings for the others and are not returned
    mixture: Mixture | None = None  # if there is one, a last row holds each path's weight

    @cached_property
    def _normal_rows(self) -> int:
        return (int(self.plan.bridge.slots.max()) + 1) * self.plan.factors

    def bytes_for(self, paths: int) -> int:
        """Return about how much memory `observe` needs."""
        return 8 * (len(self.plan.times) * (paths + 2 * TILE) + self._normal_rows * TILE)

    def observe(self, paths: range, drawn: SharedNormals | None = None) -> OutMatrix:
        """Return [row, path]. Normals that are in `drawn` are copied, and new ones put there.

        Whole tiles are computed and the spare paths dropped, so a path always takes the same lane
        of the same instructions, wherever its block starts.
        """
        start, stop = paths.start // TILE * TILE, -(-paths.stop // TILE) * TILE
        batch = min(stop - start, max(1, _CACHED_NUMBERS // self._normal_rows // TILE) * TILE)
        normals = buffers.empty(self._normal_rows, batch)
        rows, factors, mixture = len(self.plan.times), self.plan.factors, self.mixture
        out, health = buffers.empty(rows + bool(mixture), stop - start), np.zeros((1, stop - start))
        for first in range(0, stop - start, batch):
            count = min(batch, stop - start - first)
            for stage in range(self.plan.bridge.stages):
                self._fill(normals, start + first, count, stage, drawn)
                if mixture and stage == 0:
                    steps = normals[factors : factors * (1 + self.plan.bridge.steps), :count]
                    out[rows, first : first + count] = mixture.shift(steps, start + first)
                self.plan.observe(normals, out, first, health[:, first : first + count], stage)
        wanted = slice(paths.start - start, paths.stop - start)
        for column in np.flatnonzero(health[0, wanted])[:1]:
            time = self.plan.times[~np.isfinite(out[:rows, wanted][:, column])].min()
            raise SimulationError(
                f"Path {paths[column]:,} has exploded by time {time:g}: {self.plan.explosion}"
            )
        return out[self.hidden :, wanted]

    def _fill(
        self, normals: OutMatrix, first: int, count: int, stage: int, drawn: SharedNormals | None
    ) -> None:
        # After the first stage, the grid's rows hold this plan's own states.
        own = normals[len(self.plan.bridge.grid) * self.plan.factors if stage else 0 :]
        if drawn is None:
            self.normals.fill(normals, first, count, stage)
        elif (key := (self.normals.fingerprint, normals.shape, first, count, stage)) in drawn:
            own[:] = drawn[key]
        else:
            self.normals.fill(normals, first, count, stage)
            drawn[key] = buffers.copy(own)
