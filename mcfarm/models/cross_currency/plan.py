"""Paths of several currencies: the base's own steps, the foreign ones, and the observables."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.core import timeline
from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import Matrix, OutMatrix, Vector, kernel, record, records, table
from mcfarm.kernels.lanes import LANES, fma, load, spread, store
from mcfarm.market.curve import Curves
from mcfarm.market.observables import NO_FIXING, NO_STATE, Observables
from mcfarm.models.cross_currency.process import JointProcess
from mcfarm.models.cross_currency.stepping import ForeignSteps, Halved, halved_spans
from mcfarm.models.cross_currency.terms import Exponentials, Groups, Loadings, Terms
from mcfarm.models.hull_white import series
from mcfarm.models.hull_white.plan import HullWhitePlan, stepping
from mcfarm.models.hull_white.series import NO_SERIES
from mcfarm.models.paths import PathPlan
from mcfarm.sampling.bridge import Bridge
from mcfarm.sampling.recurrence import Recurrence

_STAGE_ROWS = 512
# An observable. Its node's states begin at the row `node`, and its groups are first to end.
_ROW = record(index=int, node=int, state=int, first=int, end=int, shift=float)
Rows = Annotated[NDArray[np.void], records(_ROW)]


@dataclass(frozen=True, eq=False)
class CrossCurrencyPlan(PathPlan):
    """A node's normals are overwritten by those of its states that something reads."""

    stages: list[tuple[Recurrence, ForeignSteps, Rows]]
    groups: Groups
    loadings: Loadings
    terms: Terms
    coefficients: Matrix  # [series, power of x]

    explosion = HullWhitePlan.explosion

    @classmethod
    def of(cls, process: JointProcess, curves: Curves, grid: Vector, wanted: Observables) -> Self:
        """Plan the observables on a grid."""
        sums, factors = Exponentials.of(process, curves, wanted), process.factors
        foreign = np.append(sums.owners[sums.reads[:, 2:].any(axis=1)], np.where(sums.states > 1))
        last = wanted.times[foreign].max(initial=0.0)
        reached = grid[: np.searchsorted(grid, last - timeline.TOLERANCE) + 1]
        halved: Halved = halved_spans(process, reached)
        middles = np.array(list(halved.values())) / timeline.SECONDS_A_YEAR
        size = max(_STAGE_ROWS // factors, 16)
        bridge, nodes = Bridge.through(grid, np.append(wanted.times, middles), stage_size=size)

        needed = np.zeros((len(bridge.times), factors), bool)  # [node, state]
        groups, states = np.nonzero(sums.reads)
        needed[nodes[sums.owners[groups]], states] = True
        own = np.flatnonzero(sums.states != NO_STATE)
        needed[nodes[own], sums.states[own]] = True
        needed[: len(reached), 2:] = len(foreign) > 0
        foreign_steps, needed[:, 2:] = ForeignSteps.by_stage(process, bridge, halved, needed[:, 2:])
        with_y = [np.arange(len(grid)), bridge.left, bridge.right, nodes[len(wanted) :]]
        needed[:, 0], needed[np.concatenate(with_y), 1] = True, True
        # A state's noise comes from its own normal and from those before it.
        drawn = np.logical_or.accumulate(needed[:, ::-1], axis=1)[:, ::-1]

        nodes, ends = nodes[: len(wanted)], np.cumsum(np.bincount(sums.owners, None, len(wanted)))
        spans = {"first": np.append(0, ends[:-1]), "end": ends, "index": np.arange(len(wanted))}
        first_rows = factors * bridge.slots[nodes]
        rows = table(_ROW, node=first_rows, state=sums.states, shift=sums.shifts, **spans)
        stages = zip(
            stepping(process.rates[0], bridge, drawn[:, 1], factors),
            foreign_steps,
            (rows[bridge.stage_of[nodes] == stage] for stage in range(bridge.stages)),
            strict=True,
        )
        steps, (x, _, z) = int(drawn.sum()) + 2 * int(needed.sum()), process.positions
        return cls(
            bridge=bridge,
            factors=factors,
            leading=(*x.tolist(), *z[1:].tolist()),  # a y mostly follows from its x
            bridged=drawn[len(grid) :],
            times=wanted.times,
            work=2 * steps + len(sums.terms) + len(wanted),
            log_variance=sums.log_variance,
            stages=list(stages),
            groups=sums.groups,
            loadings=sums.loadings,
            terms=sums.terms,
            coefficients=sums.coefficients,
        )

    def observe(
        self, normals: OutMatrix, out: OutMatrix, first: int, health: OutMatrix, stage: int
    ) -> None:
        """Step the base and then the others, and evaluate."""
        base, foreign, rows = self.stages[stage]
        base.apply(normals, health.shape[1])
        foreign.apply(normals, health.shape[1])
        tables = self.groups, self.loadings, self.terms, self.coefficients
        _observe(normals, rows, *tables, out, first, health)


@kernel
def _observe(
    states: Matrix,
    rows: Rows,
    groups: Groups,
    loadings: Loadings,
    terms: Terms,
    coefficients: Matrix,
    out: OutMatrix,
    first: int,
    health: OutMatrix,
) -> None:
    for row in rows:
        for column in range(0, health.shape[1], LANES):
            value = spread(row.shift)
            if row.state != NO_STATE:
                value += load(states, row.node + row.state, column)
            for number in range(row.first, row.end):
                group, shared = groups[number], spread(0.0)
                for n in range(group.first_loading, group.end_loading):
                    state = load(states, row.node + loadings[n].state, column)
                    shared = fma(loadings[n].weight, state, shared)
                x = load(states, row.node + group.x, column)
                other = load(states, row.node + group.other, column)
                for index in range(group.first, group.end):
                    term = terms[index]
                    part = exp(fma(term.on_x, x, fma(term.on_other, other, shared + term.level)))
                    if term.fixing != NO_FIXING:
                        part *= load(out, term.fixing, first + column)
                    if term.conversion != NO_FIXING:
                        part *= load(out, term.conversion, first + column)
                    if term.series != NO_SERIES:
                        part *= series.evaluate(coefficients, term.series, x)
                    value = fma(term.amount, part, value)
            store(out, row.index, first + column, value)
            store(health, 0, column, fma(value, 0.0, load(health, 0, column)))
