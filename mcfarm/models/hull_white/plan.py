"""Hull-White paths: exact steps and bridges of (x, y), and observables as sums of exponentials."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import IntVector, Matrix, OutMatrix, Vector, kernel, records, table
from mcfarm.kernels.lanes import LANES, fma, load, spread, store
from mcfarm.market.curve import Curve
from mcfarm.market.observables import NO_FACTOR, NO_STATE, NUMERAIRE, Observables
from mcfarm.models.hull_white import series
from mcfarm.models.hull_white.process import Process, Transition, cholesky
from mcfarm.models.paths import PathPlan
from mcfarm.sampling.lattice import Lattice
from mcfarm.sampling.recurrence import Recurrence

_ROW = np.dtype([("node", "i8"), ("state", "i8"), ("shift", "f8"), ("first", "i8"), ("end", "i8")])
# amount exp(level + on_x x + on_y y), times an earlier row or a power series in x if it names one
_TERM = np.dtype(
    [(name, "f8") for name in ("amount", "level", "on_x", "on_y")]
    + [("factor", "i8"), ("series", "i8")]
)
_NO_SERIES = -1
Rows = Annotated[NDArray[Any], records(_ROW)]
Terms = Annotated[NDArray[Any], records(_TERM)]


@dataclass(frozen=True, eq=False)
class HullWhitePlan(PathPlan):
    """Node n's normals, in rows 2n and 2n + 1, are overwritten by its x and y."""

    stepping: Recurrence
    rows: Rows
    terms: Terms
    coefficients: Matrix  # [series, power of x]

    EXPLOSION = (
        "the numeraire or a bond overflowed. Lower the volatility (0.01 is 100 bp a year), raise "
        "the mean reversion or shorten the horizon."
    )

    @classmethod
    def of(cls, process: Process, curve: Curve, grid: Vector, wanted: Observables) -> Self:
        """Plan the observables on a grid."""
        lattice, nodes = Lattice.through(grid, wanted.times)
        past = process.transition(0.0, wanted.times)
        owners, terms, log_variance = _terms(process, curve, past, wanted)
        owners, terms, coefficients = _with_series(owners, terms, np.sqrt(past.xx))
        ends = np.cumsum(np.bincount(owners, minlength=len(wanted)))
        columns = {"state": wanted.states, "shift": wanted.shifts, "end": ends}
        return cls(
            lattice=lattice,
            factors=2,
            leading=1,
            times=wanted.times,
            work=4 * (lattice.steps + len(lattice.left)) + len(terms) + len(wanted),
            log_variance=log_variance,
            stepping=_stepping(process, lattice),
            rows=table(_ROW, node=nodes, first=np.append(0, ends[:-1]), **columns),
            terms=terms,
            coefficients=coefficients,
        )

    def observe(self, normals: OutMatrix, paths: int, out: OutMatrix, first: int) -> Vector:
        """Step, then evaluate."""
        health = np.zeros((1, paths))
        self.stepping.apply(normals, paths)
        _observe(normals, self.rows, self.terms, self.coefficients, out, first, health)
        return health[0]


def _terms(
    process: Process, curve: Curve, past: Transition, wanted: Observables
) -> tuple[IntVector, Terms, float]:
    """Return each term's row, the terms, and the largest variance of a deflated bond's log.

    log(P(t, T) / N(t)) = log P(0, T) - Var(B x + y) / 2 - B x - y, with B = B(t, T).
    """

    def log_deflated(rows: Any, assets: Vector) -> tuple[Vector, Vector, Vector, float]:
        bond = assets != NUMERAIRE
        maturities = np.where(bond, assets, 0.0)
        duration = process.duration(wanted.times[rows], maturities)
        variance = duration * (duration * past.xx[rows] + 2 * past.xy[rows]) + bond * past.yy[rows]
        level = curve.log_discount(maturities) - variance / 2
        return level, -duration, -1.0 * bond, variance.max(initial=0.0)

    owners = wanted.owners
    *above, variance = log_deflated(owners, wanted.assets)
    *below, unit_variance = log_deflated(slice(None), wanted.units)
    level, on_x, on_y = (asset - unit[owners] for asset, unit in zip(above, below, strict=True))
    columns = {"amount": wanted.amounts, "factor": wanted.factors, "series": _NO_SERIES}
    terms = table(_TERM, level=level, on_x=on_x, on_y=on_y, **columns)
    return owners, terms, max(variance, unit_variance)


def _with_series(
    owners: IntVector, terms: Terms, deviations: Vector
) -> tuple[IntVector, Terms, Matrix]:
    """Replace undeflated bonds by power series, where a row has many."""
    plain = np.flatnonzero((terms["factor"] == NO_FACTOR) & (terms["on_y"] == 0))
    amounts, levels, on_x = (terms[name][plain] for name in ("amount", "level", "on_x"))
    with np.errstate(over="ignore"):
        weights = amounts * np.exp(levels)
    taken, rows, centres, coefficients = series.gather(owners[plain], weights, on_x, deviations)
    columns = {"amount": 1.0, "level": 0.0, "on_y": 0.0, "factor": NO_FACTOR}
    gathered = table(_TERM, on_x=centres, series=np.arange(len(rows)), **columns)
    kept = np.delete(np.arange(len(terms)), plain[taken])
    owners, terms = np.append(owners[kept], rows), np.append(terms[kept], gathered)
    order = np.argsort(owners, kind="stable")
    return owners[order], terms[order], coefficients


def _stepping(process: Process, lattice: Lattice) -> Recurrence:
    """Set each node to matrices times its left neighbour, its right one and its own normals."""
    count = lattice.steps
    steps = process.transition(lattice.grid[:count], lattice.grid[1 : count + 1])
    on_grid = np.concatenate([steps.mean, np.zeros_like(steps.mean), steps.root], axis=-1)
    weights = np.concatenate([np.zeros((1, 2, 6)), on_grid, _bridges(process, lattice)])
    nodes: IntVector = np.append(np.arange(count + 1), lattice.bridge_nodes)
    left = np.append(np.arange(-1, count), lattice.left)
    right = np.append(np.arange(count + 1), lattice.right)
    sources: Any = 2 * np.column_stack([left, right, nodes]).repeat(2, axis=1) + [0, 1] * 3
    # y goes first, as it needs the normal that x overwrites.
    targets: Any = 2 * nodes[:, None] + [1, 0]
    return Recurrence.dense(
        targets.ravel(), sources.repeat(2, axis=0), weights[:, ::-1].reshape(-1, 6)
    )


def _bridges(process: Process, lattice: Lattice) -> Matrix:
    """Condition each bridge node on its neighbours, in square-root form since sigma may be 0."""
    nodes, times = lattice.bridge_nodes, lattice.times
    before = process.transition(times[lattice.left], times[nodes])
    after = process.transition(times[nodes], times[lattice.right])
    # [node, variable, 4]: how the node and its right neighbour load on both halves' normals
    middle = np.concatenate([before.root, np.zeros_like(after.root)], axis=-1)
    right = np.concatenate([after.mean @ before.root, after.root], axis=-1)
    sizes = np.linalg.norm(right, axis=-1, keepdims=True)
    sizes[sizes == 0] = 1.0
    gain = middle @ np.linalg.pinv(right / sizes, 1e-10) / sizes.swapaxes(1, 2)
    on_left = before.mean - gain @ after.mean @ before.mean
    x, y = (middle - gain @ right).swapaxes(0, 1)
    root = cholesky((x * x).sum(-1), (x * y).sum(-1), (y * y).sum(-1))
    return np.concatenate([on_left, gain, root], axis=-1)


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
    for place in range(len(rows)):
        row = rows[place]
        for column in range(0, health.shape[1], LANES):
            x, y = load(states, 2 * row.node, column), load(states, 2 * row.node + 1, column)
            value = spread(row.shift)
            if row.state != NO_STATE:
                value += load(states, 2 * row.node + row.state, column)
            for index in range(row.first, row.end):
                term = terms[index]
                part = exp(fma(term.on_x, x, fma(term.on_y, y, term.level)))
                if term.factor != NO_FACTOR:
                    part *= load(out, term.factor, first + column)
                if term.series != _NO_SERIES:
                    total = spread(0.0)
                    for power in range(series.DEGREE, -1, -1):
                        total = fma(total, x, coefficients[term.series, power])
                    part *= total
                value = fma(term.amount, part, value)
            store(out, place, first + column, value)
            store(health, 0, column, fma(value, 0.0, load(health, 0, column)))
