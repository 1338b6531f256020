"""Hull-White paths: exact steps and bridges of (x, y), and observables as sums of exponentials.

A time off the grid is drawn from the Gaussian law of its state Z = (x, y) given the states at the
nodes on its left and its right. With means and covariances taken given the left one,

    E(Z | right) = E Z + K (right - E right),  K = Cov(Z, right) Var(right)^-1

and the covariance that remains is that of Z - K right. This is the Brownian bridge's counterpart
for the pair, and it is exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import IntVector, Matrix, OutMatrix, Vector, kernel, record, records, table
from mcfarm.kernels.lanes import LANES, SOON, fma, load, prefetch, spread, store
from mcfarm.market.curve import Curve
from mcfarm.market.observables import NO_FIXING, NO_STATE, Observables
from mcfarm.models.hull_white import series
from mcfarm.models.hull_white.process import Process, cholesky
from mcfarm.models.hull_white.series import NO_SERIES
from mcfarm.models.paths import PathPlan
from mcfarm.sampling.bridge import Bridge
from mcfarm.sampling.recurrence import Recurrence

_STAGE_NODES = 128
# An observable. x and y are the rows of `states` that hold them, and its terms are first to end.
_ROW = record(index=int, x=int, y=int, state=int, first=int, end=int, shift=float)
# A term is amount exp(level + on_x x + on_y y), times the earlier row or series that it names.
_TERM = record(amount=float, level=float, on_x=float, on_y=float, fixing=int, series=int)
Rows = Annotated[NDArray[np.void], records(_ROW)]
Terms = Annotated[NDArray[np.void], records(_TERM)]


@dataclass(frozen=True, eq=False)
class HullWhitePlan(PathPlan):
    """A node's two normals are overwritten by its x and y."""

    stages: list[tuple[Recurrence, Rows]]
    terms: Terms
    coefficients: Matrix  # [series, power of x]

    @property
    def explosion(self) -> str:
        """Name the parameters that can cause one."""
        return (
            "the numeraire or a bond overflowed. Lower the volatility (0.01 is 100 bp a year), "
            "raise the mean reversion or shorten the horizon."
        )

    @classmethod
    def of(cls, process: Process, curve: Curve, grid: Vector, wanted: Observables) -> Self:
        """Plan the observables on a grid."""
        bridge, nodes = Bridge.through(grid, wanted.times, stage_size=_STAGE_NODES)
        owners, terms, coefficients, log_variance = _terms(process, curve, wanted)
        ends = np.cumsum(np.bincount(owners, minlength=len(wanted)))
        # Most bridge nodes are only there for a fixing, which does not depend on y.
        needs_y = np.arange(len(bridge.times)) < len(grid)
        with_y = nodes[owners[terms["on_y"] != 0]], nodes[wanted.states == 1]
        needs_y[np.concatenate([bridge.left, bridge.right, *with_y])] = True
        x = 2 * bridge.slots[nodes]
        columns = {"x": x, "y": x + needs_y[nodes], "first": np.append(0, ends[:-1]), "end": ends}
        index = np.arange(len(wanted))
        rows = table(_ROW, index=index, state=wanted.states, shift=wanted.shifts, **columns)
        stages = [
            (steps, rows[bridge.stage_of[nodes] == stage])
            for stage, steps in enumerate(stepping(process, bridge, needs_y))
        ]
        return cls(
            bridge=bridge,
            factors=2,
            leading=1,
            bridged=needs_y[len(grid) :, None] | [True, False],
            times=wanted.times,
            work=4 * (bridge.steps + len(bridge.left)) + len(terms) + len(wanted),
            log_variance=log_variance,
            stages=stages,
            terms=terms,
            coefficients=coefficients,
        )

    def observe(
        self, normals: OutMatrix, out: OutMatrix, first: int, health: OutMatrix, stage: int
    ) -> None:
        """Step, then evaluate."""
        steps, rows = self.stages[stage]
        steps.apply(normals, health.shape[1])
        _observe(normals, rows, self.terms, self.coefficients, out, first, health)


def _terms(
    process: Process, curve: Curve, wanted: Observables
) -> tuple[IntVector, Terms, Matrix, float]:
    """Return each term's row, the terms, the series, and the largest variance of a term's log.

    log(P(t, T) / N(t)) = log P(0, T) - Var(B x + y) / 2 - B x - y, with B = B(t, T).
    """
    past = process.transition(0.0, wanted.times)

    def log_deflated(rows: IntVector | slice, assets: Vector) -> tuple[Vector, ...]:
        bond = assets >= 0
        maturities = np.where(bond, assets, 0.0)
        duration = process.duration(wanted.times[rows], maturities)
        variance = duration * (duration * past.xx[rows] + 2 * past.xy[rows]) + bond * past.yy[rows]
        level = curve.log_discount(maturities) - variance / 2
        return level, -duration, -bond.astype(float), variance

    owners = wanted.owners
    *above, variances = log_deflated(owners, wanted.assets)
    *below, unit_variances = log_deflated(slice(None), wanted.units)
    level, on_x, on_y = (asset - unit[owners] for asset, unit in zip(above, below, strict=True))

    # Undeflated bonds become power series, where a row has many.
    plain = (wanted.fixings == NO_FIXING) & (on_y == 0)
    with np.errstate(over="ignore", invalid="ignore"):
        weights = wanted.amounts * np.exp(level)
    deviations = np.sqrt(past.xx)
    taken, rows, centres, coefficients = series.gather(owners, plain, weights, on_x, deviations)
    columns = {"amount": 1.0, "level": 0.0, "on_y": 0.0, "fixing": NO_FIXING}
    gathered = table(_TERM, on_x=centres, series=np.arange(len(rows)), **columns)
    kept = np.flatnonzero(~taken)
    exponents = {"level": level[kept], "on_x": on_x[kept], "on_y": on_y[kept]}
    amounts, fixings = wanted.amounts[kept], wanted.fixings[kept]
    terms = table(_TERM, amount=amounts, fixing=fixings, series=NO_SERIES, **exponents)
    owners, terms = np.append(owners[kept], rows), np.append(terms, gathered)
    order = np.argsort(owners, kind="stable")
    largest = max(variances.max(initial=0.0), unit_variances.max(initial=0.0))
    return owners[order], terms[order], coefficients, largest


def stepping(
    process: Process, bridge: Bridge, needs_y: NDArray[np.bool_], factors: int = 2
) -> Iterator[Recurrence]:
    """Set each node to matrices times its left neighbour, its right one and its own normals.

    x and y are the first two of a node's `factors` rows.
    """
    count = bridge.steps
    steps = process.transition(bridge.grid[:count], bridge.grid[1 : count + 1])
    on_grid = np.concatenate([steps.mean, np.zeros_like(steps.mean), steps.root], axis=-1)
    weights = np.concatenate([np.zeros((1, 2, 6)), on_grid, _bridges(process, bridge)])
    nodes: IntVector = np.append(np.arange(count + 1), bridge.bridge_nodes)
    left = np.append(np.arange(-1, count), bridge.left)
    right = np.append(np.arange(count + 1), bridge.right)
    neighbours = bridge.slots[np.column_stack([left, right, nodes])]
    sources = factors * neighbours.repeat(2, axis=1) + [0, 1] * 3
    stages = np.where(nodes < len(bridge.grid), 0, bridge.stage_of[nodes])
    for stage in range(bridge.stages):
        chosen = np.flatnonzero(stages == stage)
        # y goes first, as it needs the normal that x overwrites.
        which, second = np.nonzero(needs_y[nodes[chosen], None] | [False, True])
        which, variable = chosen[which], 1 - second
        targets = factors * bridge.slots[nodes[which]] + variable
        yield Recurrence.dense(targets, sources[which], weights[which, variable])


def _bridges(process: Process, bridge: Bridge) -> Matrix:
    """Condition each bridge node on its neighbours, in square-root form since sigma may be 0."""
    nodes, times = bridge.bridge_nodes, bridge.times
    before = process.transition(times[bridge.left], times[nodes])
    after = process.transition(times[nodes], times[bridge.right])
    # [node, variable, 4]: how the node and its right neighbour load on both halves' normals
    middle = np.concatenate([before.root, np.zeros_like(after.root)], axis=-1)
    right = np.concatenate([after.mean @ before.root, after.root], axis=-1)
    gain = middle @ _inverse(right)
    on_left = before.mean - gain @ after.mean @ before.mean
    x, y = (middle - gain @ right).swapaxes(0, 1)
    root = cholesky((x * x).sum(-1), (x * y).sum(-1), (y * y).sum(-1))
    return np.concatenate([on_left, gain, root], axis=-1)


def _inverse(loadings: Matrix) -> Matrix:
    """Return a right inverse of [node, 2, 4] by Gram-Schmidt, which ignores a dependent row."""
    first, second = loadings[:, 0], loadings[:, 1]

    def reciprocal(row: Matrix, negligible: Matrix | float) -> Matrix:
        size = (row * row).sum(axis=1, keepdims=True)
        return row / np.where(size > negligible, size, np.inf)

    on_first = reciprocal(first, 0.0)
    overlap = (second * on_first).sum(axis=1, keepdims=True)
    rounding = 1e-20 * (second * second).sum(axis=1, keepdims=True)
    on_second = reciprocal(second - overlap * first, rounding)
    return np.stack([on_first - overlap * on_second, on_second], axis=-1)


@kernel
def _observe(
    states: Matrix,
    rows: Rows,
    terms: Terms,
    coefficients: Matrix,
    out: OutMatrix,
    first: int,
    health: OutMatrix,
) -> None:
    for number, row in enumerate(rows):
        later = rows[min(number + 2 * SOON, len(rows) - 1)].index
        for column in range(0, health.shape[1], LANES):
            prefetch(out, later, first + column)
            x, y = load(states, row.x, column), load(states, row.y, column)
            value = spread(row.shift)
            if row.state != NO_STATE:
                value += load(states, row.x + row.state, column)
            for index in range(row.first, row.end):
                term = terms[index]
                part = exp(fma(term.on_x, x, fma(term.on_y, y, term.level)))
                if term.fixing != NO_FIXING:
                    part *= load(out, term.fixing, first + column)
                if term.series != NO_SERIES:
                    part *= series.evaluate(coefficients, term.series, x)
                value = fma(term.amount, part, value)
            store(out, row.index, first + column, value)
            store(health, 0, column, fma(value, 0.0, load(health, 0, column)))
