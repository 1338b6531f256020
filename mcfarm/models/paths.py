"""Runs a model's plan over a range of paths."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from mcfarm.errors import SimulationError
from mcfarm.kernels.jit import OutMatrix, Vector
from mcfarm.kernels.lanes import aligned_empty
from mcfarm.sampling.lattice import Lattice
from mcfarm.sampling.philox import TILE

_CACHED_NUMBERS = 2**16  # half a megabyte of normals, which stays in a core's own cache

Drawn = dict[tuple[Any, ...], OutMatrix]  # normals that several plans share


@dataclass(frozen=True, eq=False)
class PathPlan(ABC):
    """A model, a grid and a table of observables, reduced to the plain arrays of a kernel."""

    lattice: Lattice
    factors: int
    leading: int  # how many of the factors matter most, and get the best Sobol dimensions
    bridged: Any  # [bridge node, factor]: which of those normals are needed
    times: Vector  # [row] of the observables
    work: int  # a path's cost, in evaluations of exp or the like
    log_variance: float  # the largest of any lognormal quantity that a price would average

    EXPLOSION: ClassVar[str]  # why a path may fail to be finite, and the mend

    @abstractmethod
    def observe(
        self, normals: OutMatrix, out: OutMatrix, first: int, health: OutMatrix, stage: int
    ) -> None:
        """Fill a stage's rows of out[row, first + path] from the normals, which it overwrites.

        health[0, path] has the number of paths. It becomes NaN where a row is not finite.
        """


class Normals(Protocol):
    """A source of standard normals, such as `Draws`."""

    @property
    def fingerprint(self) -> Hashable:
        """Equal for sources of the same numbers."""

    def fill(self, out: OutMatrix, first_path: int, paths: int, stage: int) -> None:
        """Fill a stage's rows of out[slot x factors + factor, :paths]."""


@dataclass(frozen=True, eq=False)
class Paths:
    """A pure function from a range of paths to the observables on them."""

    plan: PathPlan
    normals: Normals
    hidden: int = 0  # leading rows, which hold fixings for the others and are not returned

    @cached_property
    def _stages(self) -> range:
        return range(self.plan.lattice.stages)

    @cached_property
    def _normal_rows(self) -> int:
        return (int(self.plan.lattice.slots.max()) + 1) * self.plan.factors

    def bytes_for(self, paths: int) -> int:
        """Return about how much memory `observe` needs."""
        return 8 * (len(self.plan.times) * (paths + 2 * TILE) + self._normal_rows * TILE)

    def observe(self, paths: range, drawn: Drawn | None = None) -> OutMatrix:
        """Return [row, path]. Normals that are in `drawn` are copied, and new ones put there.

        Whole tiles are computed and the spare paths dropped, so a path always takes the same lane
        of the same instructions, wherever its block starts.
        """
        start, stop = paths.start // TILE * TILE, -(-paths.stop // TILE) * TILE
        batch = min(stop - start, max(1, _CACHED_NUMBERS // self._normal_rows // TILE) * TILE)
        normals = aligned_empty(self._normal_rows, batch)
        out, health = aligned_empty(len(self.plan.times), stop - start), np.zeros((1, stop - start))
        for first in range(0, stop - start, batch):
            count = min(batch, stop - start - first)
            for stage in self._stages:
                self._fill(normals, start + first, count, stage, drawn)
                self.plan.observe(normals, out, first, health[:, first : first + count], stage)
        wanted = slice(paths.start - start, paths.stop - start)
        for column in np.flatnonzero(health[0, wanted])[:1]:
            time = self.plan.times[~np.isfinite(out[:, wanted][:, column])].min()
            raise SimulationError(
                f"Path {paths[column]:,} has exploded by time {time:g}: {self.plan.EXPLOSION}"
            )
        return out[self.hidden :, wanted]

    def _fill(
        self, normals: OutMatrix, first: int, count: int, stage: int, drawn: Drawn | None
    ) -> None:
        # After the first stage, the grid's rows hold this plan's own states.
        own = normals[len(self.plan.lattice.grid) * self.plan.factors if stage else 0 :]
        if drawn is None:
            self.normals.fill(normals, first, count, stage)
        elif (key := (self.normals.fingerprint, normals.shape, first, count, stage)) in drawn:
            own[:] = drawn[key]
        else:
            self.normals.fill(normals, first, count, stage)
            drawn[key] = own.copy()
