"""A plan whose paths also run backward, which gives each path's derivatives in today's curves.

A derivative is the sum of what a risk factor does on the same forwards, which `moves` tabulates,
and of what it does through them, which `reverse` takes back to today's.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mcfarm.kernels import buffers
from mcfarm.kernels.jit import Cube, IntMatrix, IntVector, Matrix, OutCube, OutMatrix, Vector
from mcfarm.market.observables import NO_FIXING
from mcfarm.models.lmm import reverse
from mcfarm.models.lmm.frozen_weights import FrozenWeights
from mcfarm.models.lmm.moves import CurveMoves, MoveTables
from mcfarm.models.lmm.plan import LmmPlan, WithOwnPlan
from mcfarm.models.lmm.records import CARRIED, WIDTH
from mcfarm.models.lmm.specification import Specification


@dataclass(frozen=True, eq=False)
class Differentiated(WithOwnPlan):
    """Observables, with the sums of them whose derivatives are wanted. Rows have no state."""

    moves: CurveMoves
    links: reverse.Links  # in any order. The plan fills in `step` and `closes`.
    targets: int
    seeds: int

    def plan(self, model: Specification, grid: Vector) -> "ReversiblePlan":
        """Return one that can run backward."""
        return ReversiblePlan.through(model, grid, self)


@dataclass(frozen=True, eq=False)
class ReversiblePlan(LmmPlan):
    """Its rows are followed by the Brownian increments, which `derivatives` steps along again."""

    tables: MoveTables
    links: reverse.Links
    fixing_seeds: IntMatrix
    seeds: int  # with those of the fixings
    to_factors: sparse.csr_array  # [factor, row of the kernel's totals]
    # For each group of Europeans, how far its underlyings spread by their expiries, near 0.
    spreads: list[Vector]

    @classmethod
    def through(cls, model: Specification, grid: Vector, wanted: Differentiated) -> Self:
        """Plan the way forward and the way back."""
        plan = LmmPlan.of(model, grid, wanted, shortcut=False)
        steps, places = plan.steps, np.argsort(plan.rows["index"])
        step_of = np.searchsorted(steps["end_row"], places, side="right")  # [row]
        running = (steps["live"] - 1 + steps["fixes"])[step_of]
        tables = MoveTables.of(model, wanted, running, wanted.moves)

        links = wanted.links[wanted.counts[wanted.links["row"]] > 0]
        used = _fixings_used(wanted, links)
        fixings = np.zeros(np.count_nonzero(used), reverse.LINK)
        fixings["target"], fixings["row"] = np.nonzero(used)
        fixings["seed"], fixings["size"] = wanted.seeds + np.arange(len(fixings)), 1.0
        fixing_seeds = np.zeros(used.shape, np.int64)
        fixing_seeds[used] = fixings["seed"]
        links = np.concatenate([links, fixings])
        links["step"], links["row"] = step_of[links["row"]], places[links["row"]]
        # A fixing's seed is later than any other, so it is complete by its turn.
        links = links[np.lexsort((links["seed"], links["target"], -links["step"]))]
        for name in ("step", "target", "seed"):
            links["closes"] |= np.diff(links[name], append=-1) != 0

        # A spare period has the last one's forward. The ratios are those of `overnight.hold`.
        periods, lognormal = plan.periods, model.dynamics == "lognormal"
        displaced = model.initial_forwards + model.displacement
        states = tables.forwards / displaced[:, None] if lognormal else tables.forwards
        growths = tables.forwards / (model.initial_forwards + 1 / np.diff(model.tenor))[:, None]
        volatilities = states * lognormal - growths
        own, after = (np.minimum(np.arange(len(periods)) + n, len(states) - 1) for n in (0, 1))
        ratios, count = volatilities[own] - volatilities[after], states.shape[1]
        blocks = states[own], ratios, np.eye(count), np.zeros((CARRIED, count))
        increments = np.full(len(plan.bridge.times) * plan.factors, np.inf)
        forward = {**vars(plan), "times": np.append(plan.times, increments)}
        return cls(
            **forward,
            tables=tables,
            links=links,
            fixing_seeds=fixing_seeds,
            seeds=wanted.seeds + len(fixings),
            to_factors=sparse.csr_array(np.concatenate(blocks).T),
            spreads=[FrozenWeights.of(model, x).spreads(model) for _, x in wanted.europeans],
        )

    @property
    def tape_shape(self) -> tuple[int, int, int]:
        """That of the forwards that `derivatives` keeps."""
        return 2 * (self.bridge.steps + 2), len(self.periods), WIDTH

    def observe(
        self, normals: OutMatrix, out: OutMatrix, first: int, health: OutMatrix, stage: int
    ) -> None:
        """Keep the increments too."""
        super().observe(normals, out, first, health, stage)
        paths = health.shape[1]
        out[len(self.rows) : len(self.times), first : first + paths] = normals[:, :paths]

    def derivatives(self, values: Matrix, held: Matrix, seeds: OutCube, sums: IntVector) -> Cube:
        """Return [target, factor, sum, path], for a multiple of WIDTH paths.

        Args:
            values: All that `observe` gave.
            held: What the links multiply their rows by. Its first row is 1.
            seeds: [sum, seed, path], with zeros for the plan's own.
            sums: Those that have any weight. The others get zeros.
        """
        (terminal, *scheme), tables, europeans = self.options, self.tables, self.europeans
        targets, (factors, rows) = len(self.fixing_seeds), self.to_factors.shape
        kept = 1 + int(np.count_nonzero(self.steps["on_grid"] | self.steps["rebalances"]))
        size = max(len(self.periods) + 1, CARRIED, factors)
        stepping: tuple[Any, ...] = (
            *(values[len(self.rows) :], self.periods, self.loadings, self.factors, self.steps),
            np.array([not terminal, *scheme], np.int64),
            buffers.empty(*self.tape_shape),
            buffers.empty(kept, CARRIED, WIDTH),
            scratch := buffers.empty(10 + len(sums), size, WIDTH),
        )
        observing: tuple[Any, ...] = (
            *(self.rows, self.assets, europeans.options, europeans.assets, europeans.deviations),
            *(terminal, tables.moves, tables.offsets, tables.option_moves, tables.option_offsets),
            *(self.links, self.fixing_seeds, sums, values, held, seeds),
        )
        out = buffers.zeros(targets, factors, len(seeds), values.shape[1])
        for tile in range(0, values.shape[1], WIDTH):
            totals = buffers.zeros(targets * len(sums), rows, WIDTH)
            scratch.fill(0.0)
            reverse.record_tape(tile, *stepping)
            reverse.run(tile, np.zeros((2, factors + targets)), totals, *stepping, *observing)
            for (target, k), total in zip(np.ndindex(targets, len(sums)), totals, strict=True):
                out[target, :, sums[k], tile : tile + WIDTH] = self.to_factors @ total
        return out


def _fixings_used(wanted: Differentiated, links: reverse.Links) -> NDArray[np.bool_]:
    """Return [target, row]: whether it reads that fixing, in a row of its own or in another."""

    def incidence(rows: IntVector, columns: IntVector, *shape: int) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

    fixed, count = wanted.fixings != NO_FIXING, wanted.fixings.max(initial=0) + 1
    reads = incidence(wanted.owners[fixed], wanted.fixings[fixed], len(wanted), count)
    direct = incidence(links["target"], links["row"], wanted.targets, len(wanted)) @ reads
    return np.asarray((direct + direct @ reads[:count]).toarray() > 0)
