"""Hull-White paths: exact steps and bridges of (x, y), and observables as sums of exponentials."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import IntMatrix, Matrix, OutMatrix, Vector, kernel
from mcfarm.kernels.lanes import LANES, fma, load, spread, store
from mcfarm.market.curve import Curve
from mcfarm.market.observables import NO_STATE, NUMERAIRE, Observables
from mcfarm.models.hull_white.process import Process, cholesky
from mcfarm.models.paths import PathPlan
from mcfarm.sampling.lattice import Lattice
from mcfarm.sampling.recurrence import Assignment, Recurrence


@dataclass(frozen=True, eq=False)
class HullWhitePlan(PathPlan):
    """Node n's normals, in rows 2n and 2n + 1, are overwritten by its x and y."""

    stepping: Recurrence
    rows: IntMatrix  # [row, (node, state, first term, end of terms)]
    shifts: Vector  # [row]
    terms: Matrix  # [term, (amount, level, on x, on y)]: amount exp(level + on_x x + on_y y)

    EXPLOSION = (
        "the numeraire or a bond overflowed. Lower the volatility (0.01 is 100 bp a year), raise "
        "the mean reversion or shorten the horizon."
    )

    @classmethod
    def of(cls, process: Process, curve: Curve, grid: Vector, wanted: Observables) -> Self:
        """Plan the observables on a grid."""
        lattice, nodes = Lattice.through(grid, wanted.times)
        owners, offsets = wanted.owners, wanted.offsets
        assets, variances = _log_deflated(process, curve, wanted.times[owners], wanted.assets)
        units, unit_variances = _log_deflated(process, curve, wanted.times, wanted.units)
        return cls(
            lattice=lattice,
            factors=2,
            leading=1,
            times=wanted.times,
            work=4 * (lattice.steps + len(lattice.left)) + len(owners) + len(wanted),
            log_variance=max(variances.max(initial=0.0), unit_variances.max(initial=0.0)),
            stepping=Recurrence.of([*_steps(process, lattice), *_bridges(process, lattice)]),
            rows=np.column_stack([nodes, wanted.states, offsets[:-1], offsets[1:]]),
            shifts=wanted.shifts,
            terms=np.column_stack([wanted.amounts, assets - units[owners]]),
        )

    def observe(self, normals: OutMatrix, paths: int, out: OutMatrix, first: int) -> Vector:
        """Step, then evaluate."""
        health = np.zeros((1, paths))
        self.stepping.apply(normals, paths)
        _observe(normals, self.rows, self.shifts, self.terms, out, first, health)
        return health[0]


def _log_deflated(
    process: Process, curve: Curve, times: Vector, assets: Vector
) -> tuple[Matrix, Vector]:
    """Return [asset, (level, on x, on y)] of log(asset / N), and its variance.

    log(P(t, T) / N(t)) = log P(0, T) - Var(B x + y) / 2 - B x - y, with B = B(t, T).
    """
    bond = assets != NUMERAIRE
    maturities = np.where(bond, assets, 0.0)
    on_x, on_y = -process.transition(times, maturities).duration, -1.0 * bond
    variance = process.transition(0.0, times).variance(on_x, on_y)
    return np.column_stack([curve.log_discount(maturities) - variance / 2, on_x, on_y]), variance


def _assign(node: int, weights: dict[int, Matrix]) -> Iterator[Assignment]:
    """Set a node to the sum of weights[source] @ source. y goes first, as it needs x's normal."""
    for variable in (1, 0):
        terms = [
            (2 * source + other, matrix[variable, other])
            for source, matrix in weights.items()
            for other in (0, 1)
            if matrix[variable, other]
        ]
        yield 2 * node + variable, terms


def _steps(process: Process, lattice: Lattice) -> Iterator[Assignment]:
    yield from _assign(0, {})
    steps = process.transition(lattice.grid[: lattice.steps], lattice.grid[1 : lattice.steps + 1])
    for node, (mean, root) in enumerate(zip(steps.mean, steps.root, strict=True), start=1):
        yield from _assign(node, {node - 1: mean, node: root})


def _bridges(process: Process, lattice: Lattice) -> Iterator[Assignment]:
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
    for n, node in enumerate(nodes):
        weights = {lattice.left[n]: on_left[n], lattice.right[n]: gain[n], node: root[n]}
        yield from _assign(node, weights)


@kernel
def _observe(
    states: Matrix,
    rows: IntMatrix,
    shifts: Vector,
    terms: Matrix,
    out: OutMatrix,
    first: int,
    health: OutMatrix,
) -> None:
    for row in range(len(shifts)):
        place, state, begin, end = 2 * rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3]
        for column in range(0, health.shape[1], LANES):
            x, y = load(states, place, column), load(states, place + 1, column)
            value = spread(shifts[row])
            if state != NO_STATE:
                value += load(states, place + state, column)
            for term in range(begin, end):
                exponent = fma(terms[term, 2], x, fma(terms[term, 3], y, terms[term, 1]))
                value = fma(terms[term, 0], exp(exponent), value)
            store(out, row, first + column, value)
            store(health, 0, column, fma(value, 0.0, load(health, 0, column)))
