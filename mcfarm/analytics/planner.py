"""Turns what an analytic wants to observe into the pure function that its blocks run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcfarm import clock, memory
from mcfarm.clock import Times
from mcfarm.errors import InputError
from mcfarm.farm.cluster import worker_memory
from mcfarm.kernels.jit import Vector
from mcfarm.market.observables import Observables
from mcfarm.models.base import Model
from mcfarm.models.cube import CubeLayout
from mcfarm.models.paths import Paths
from mcfarm.sampling.draws import Draws, Sampler


@dataclass(frozen=True, eq=False)
class Planner:
    """The part of a simulation that determines its paths."""

    model: Model
    grid: Vector
    tenor: Vector | None
    sampler: Sampler
    seed: int

    @property
    def attributes(self) -> dict[str, Any]:
        """What a result records about its paths."""
        return {"model": type(self.model).__name__, "seed": self.seed, "sampler": self.sampler}

    def layout(self, variables: Sequence[str] | None, times: Times) -> CubeLayout:
        """Lay out the cube, by default all of it on the grid."""
        if times is None:
            times = self.grid
        else:
            times = clock.years("times", times, self.model.curves.as_of)
            times = clock.increasing("times", np.atleast_1d(times))
            self.check_reach("The cube", Observables.numeraire(times))
        return CubeLayout.of(self.model, times, self.tenor, variables)

    def check_reach(self, subject: str, table: Observables) -> None:
        """Refuse observables past the model's tenor or the grid."""
        self.model.check_reach(subject, table)
        if table.times.max() > self.grid[-1] + clock.TOLERANCE:
            raise InputError(
                f"{subject} needs the paths at time {table.times.max():.10g}, but the simulation's "
                f"times end at {self.grid[-1]:.10g}. Extend them."
            )

    def paths(self, table: Observables, at_a_time: int) -> Paths:
        """Plan the observables, for tasks that hold them on so many paths at a time."""
        plan = self.model.plan(self.grid, table)
        options = {"factors": plan.factors, "leading": plan.leading, "seed": self.seed}
        paths = Paths(plan, Draws.on(plan.lattice, sampler=self.sampler, **options))
        memory.require(
            paths.bytes_for(at_a_time),
            f"A block of {at_a_time:,} paths, with {len(table):,} numbers on each,",
            "Lower block_size, or ask for fewer times, periods or products.",
            worker_bytes=min(worker_memory(), default=None),
        )
        return paths
