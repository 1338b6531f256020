"""Turns what an analytic wants to observe into the pure function that its blocks run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcfarm import clock, memory
from mcfarm.clock import Times
from mcfarm.errors import InputError, SimulationError
from mcfarm.farm import blocks
from mcfarm.kernels.jit import Vector
from mcfarm.market.observables import Observables
from mcfarm.models.base import Model
from mcfarm.models.cube import CubeLayout
from mcfarm.models.paths import Paths
from mcfarm.products.rows import Rows
from mcfarm.sampling.draws import Draws, Sampler

_HOPELESS_LOG_VARIANCE = 100.0


@dataclass(frozen=True, eq=False)
class Planner:
    """All that a simulation says about its paths, but how many."""

    model: Model
    grid: Vector
    tenor: Vector | None
    sampler: Sampler
    seed: int
    fixed_block_size: int | None
    worker_bytes: int | None  # the smallest worker's memory, if the work runs on a cluster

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
            self.check_reach("The cube", times[-1], times[-1])
        return CubeLayout.of(self.model, times, self.tenor, variables)

    def check_reach(self, subject: str, time: float, maturity: float) -> None:
        """Refuse what needs the paths at a time past the grid, or a bond past the model's tenor."""
        self.model.check_reach(subject, maturity)
        if time > self.grid[-1] + clock.TOLERANCE:
            raise InputError(
                f"{subject} needs the paths at time {time:.10g}, but the simulation's times end "
                f"at {self.grid[-1]:.10g}. Extend them."
            )

    def block_size(self, paths: int, work: int) -> int:
        """Return the paths in a task, given the work on each. Antithetic pairs stay together."""
        size = self.fixed_block_size or blocks.automatic_size(paths, work)
        return size + size % 2 if self.sampler == "antithetic" else size

    def check_memory(self, needed: int, paths: int) -> None:
        """Refuse a task that cannot fit."""
        mend = "Lower block_size, or ask for fewer times, periods or products."
        memory.require(needed, f"A block of {paths:,} paths", mend, worker_bytes=self.worker_bytes)

    def paths(self, wanted: Observables | Rows, at_a_time: int, *, averaged: bool = False) -> Paths:
        """Plan the observables, for tasks that hold them on so many paths at a time."""
        plan = self.model.plan(self.grid, wanted.table() if isinstance(wanted, Rows) else wanted)
        if averaged and plan.log_variance > _HOPELESS_LOG_VARIANCE:
            raise SimulationError(
                f"The paths would explode: a lognormal quantity reaches a log-variance of "
                f"{plan.log_variance:.3g}, and no sample can estimate its mean. Lower the "
                "volatility, which is a decimal (0.01 is 1%), or shorten the horizon."
            )
        options = {"factors": plan.factors, "leading": plan.leading, "seed": self.seed}
        draws = Draws.on(plan.lattice, sampler=self.sampler, bridged=plan.bridged, **options)
        paths = Paths(plan, draws, len(plan.times) - len(wanted))
        self.check_memory(paths.bytes_for(at_a_time), at_a_time)
        return paths
