"""Turns what a calculation wants to observe into the pure function that generates its paths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcfarm.core import memory, timeline
from mcfarm.core.timeline import Times
from mcfarm.errors import InputError, SimulationError
from mcfarm.farm import blocks
from mcfarm.kernels.jit import Cube, Vector
from mcfarm.market.observables import Observables
from mcfarm.models.base import Model
from mcfarm.models.cube import RATES, CubeLayout
from mcfarm.models.paths import PathGenerator
from mcfarm.models.rates import Tenor
from mcfarm.sampling.draws import Draws, Sampler
from mcfarm.sampling.importance import Mixture

_HOPELESS_LOG_VARIANCE = 100.0
MEASURES = 16  # that importance sampling mixes


@dataclass(frozen=True, eq=False)
class PathPlanner:
    """All that a simulation says about its paths, but how many."""

    model: Model
    grid: Vector
    tenor: Vector | None
    sampler: Sampler
    seed: int
    fixed_block_size: int | None
    worker_bytes: int | None  # the smallest worker's memory, if the work runs on a cluster
    substeps: int = 1  # into which the grid's steps have been cut
    importance_sampling: float = 0.0  # the longest maturity of its forward measures; 0 for none
    rate_tenors: tuple[Tenor, ...] = ()

    @property
    def attributes(self) -> dict[str, str | int]:
        """What a result records about its paths."""
        base = {"base_currency": x} if (x := self.model.curves.currency) else {}
        return {
            "model": type(self.model).__name__,
            "seed": self.seed,
            "sampler": self.sampler,
            **base,
        }

    def layout(self, variables: Sequence[str] | None, times: Times | None) -> CubeLayout:
        """Lay out the cube, by default all of it on the grid, without its substeps."""
        if times is None:
            times = self.grid[:: self.substeps]
        else:
            times = timeline.years("times", times, self.model.curves.as_of)
            times = timeline.increasing("times", np.atleast_1d(times))
            self.check_horizon("The cube", times[-1], times[-1])
        layout = CubeLayout.of(self.model, times, self.tenor, variables, self.rate_tenors)
        for name in (x for x in RATES if x in layout.tables):
            self.model.check_horizon(f"The last time's longest {name}", layout.tables[name].horizon)
        return layout

    def check_horizon(self, subject: str, time: float, maturity: float) -> None:
        """Refuse what needs the paths at a time past the grid, or a bond past the model's tenor."""
        self.model.check_horizon(subject, maturity)
        if time > self.grid[-1] + timeline.TOLERANCE:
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

    def risk_neutral(self) -> Self:
        """Return the same paths under the measure whose numeraire is the bank account."""
        return replace(self, model=self.model.risk_neutral())

    def same_paths(self, other: Self) -> bool:
        """Tell whether a planner with the same seed and sampler gives the same paths."""
        same_model = self.model is other.model or self.model == other.model
        same_measure = self.importance_sampling == other.importance_sampling
        return same_model and same_measure and np.array_equal(self.grid, other.grid)

    def drifts(self) -> Cube:
        """Return [measure, step, factor]: the means of the normals under some forward measures."""
        maturities = np.linspace(0, self.importance_sampling, MEASURES)
        if (loadings := self.model.bond_loadings(self.grid, maturities)) is None:
            raise InputError(
                f"A {type(self.model).__name__} has no bond_loadings, which importance_sampling "
                "needs. Leave that out."
            )
        return loadings.swapaxes(0, 1)

    def weighted(self, paths: PathGenerator) -> PathGenerator:
        """Add importance sampling, if the simulation has it. Only a mean can take its weights."""
        if not self.importance_sampling:
            return paths
        drifts = self.drifts().reshape(MEASURES, -1)
        return replace(paths, mixture=Mixture(drifts, self.sampler, self.seed))

    def generator(
        self, rows: Observables, at_a_time: int, *, averaged: bool = False, hidden: int = 0
    ) -> PathGenerator:
        """Plan the paths on which some rows are observed.

        Args:
            rows: What to observe.
            at_a_time: How many paths a task will hold at once.
            averaged: Whether means will be taken, which a model with too heavy a tail cannot give.
            hidden: How many of the first rows are only fixings for the others.
        """
        plan = self.model.plan(self.grid, rows)
        if averaged and plan.log_variance > _HOPELESS_LOG_VARIANCE:
            raise SimulationError(
                f"The paths would explode: a lognormal quantity reaches a log-variance of "
                f"{plan.log_variance:.3g}, and no sample can estimate its mean. Lower the "
                "volatility, which is a decimal (0.01 is 1%), or shorten the horizon."
            )
        draws = Draws.on(
            plan.bridge,
            factors=plan.factors,
            leading=plan.leading,
            sampler=self.sampler,
            seed=self.seed,
            bridged=plan.bridged,
        )
        paths = PathGenerator(plan, draws, hidden)
        self.check_memory(paths.bytes_for(at_a_time), at_a_time)
        return paths
