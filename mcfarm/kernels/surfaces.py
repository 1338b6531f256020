"""Least-squares fits of a value on many regressors, as sums of splines.

A polynomial in all the regressors x would miss a payoff's kinks, and a product of splines in them
would have too many coefficients. So a linear fit first finds the index u = b . x along which the
value moves most, and then

    value = f(u) + c . x + sum of g[j](u) w[j] + sum of h[i](x[i])

where f, g and h are the penalised splines of `splines`. The x[i] are the regressors that a payoff
can bend in, unless u tells them already, and the w[j] are the principal components of what u leaves
of those. See Hastie and Tibshirani (1993), "Varying-coefficient models". This mixture is our own.
A product's states get splines times the market's level too, and the other way round.

Far out, a coefficient would rest on one or two paths. So g and h are constant beyond their knots, a
path that is far from all the others gets only a constant hedge, and no value lies much outside the
range of the targets.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels import buffers
from mcfarm.kernels.elementary import clipped
from mcfarm.kernels.jit import Cube, IntVector, Matrix, OutMatrix, Vector, kernel
from mcfarm.kernels.lanes import LANES, fma, load, spread, store
from mcfarm.kernels.splines import basis_at, on_lanes

_FINE, _COARSE = 16, 8  # intervals of f, and of g and h
_RANGE = (0.002, 0.998)  # the quantiles between which the knots lie
_MOST_BENT, _MOST_COMPONENTS = 6, 3
_UNTOLD = 0.01  # a regressor is told by u if less than this share of its variance is left
_FOR_SPLINES, _FOR_ALL = 100, 2000  # paths that f needs, and that g and h need
_AT_A_TIME = 1024  # paths, so that their rows of the design stay in the cache
_LINEAR_RIDGE, _SPLINE_RIDGE = 1e-8, 1e-6
# A model's time steps leave the controls a faint mean that depends on the regressors. Some sum of
# them is nothing else, and without this penalty it would take a share of the regressors' slopes.
_CONTROL_RIDGE = 1e-3
_BEYOND = 0.1  # the share of the targets' range by which a value may lie outside it


class _Term(NamedTuple):
    """A spline of one sum of the regressors, times another. Each sum has its constant last."""

    position: Vector  # from 0 to 1 over the knots
    multiplier: Vector
    intervals: int


@dataclass(frozen=True, eq=False)
class Surfaces:
    """Rows of such functions. A regressor counts as it is within its bounds, and else at them."""

    bounds: Cube  # [row, (low, high), regressor and then the value]
    linear: Matrix  # [row, regressor + 1]: c, and a constant
    counts: IntVector  # [row] of terms, of which the first is f
    positions: Matrix  # [term, regressor + 1], in knots
    multipliers: Matrix  # [term, regressor + 1]
    coefficients: Matrix  # [term, knot + 2]

    @classmethod
    def fitted(
        cls,
        regressors: Matrix,
        bent: Sequence[int],
        wild: Sequence[int],
        states: int,
        target: Vector,
        weights: Vector,
        controls: Sequence[Matrix],
    ) -> Self:
        """Fit one row by weighted least squares, which keeps the target's weighted mean.

        Args:
            regressors: [regressor, path].
            bent: The numbers of those that a payoff can bend in.
            wild: The numbers of those that can explode, as a rate can and a bond cannot. They are
                cut off far out, or a few paths would set every slope.
            states: How many of the first regressors are a product's states, which can scale or
                switch what the market brings.
            target: [path].
            weights: [path]. A path without weight is left out.
            controls: Groups [control, path] of control variates, each with a mean of zero given
                the regressors. They take up the noise that they explain, and are then dropped.
        """
        if not (used := weights > 0).all():
            regressors, controls = regressors[:, used], [x[:, used] for x in controls]
            target, weights = target[used], weights[used]
        count, weights = len(regressors), weights / (weights.sum() or 1.0)
        if len(target) < _FOR_SPLINES:
            none, constant = np.zeros((0, count + 1)), np.append(np.zeros(count), weights @ target)
            no_terms = np.zeros(1, np.int64), none, none, np.zeros((0, _FINE + 3))
            return cls(np.array([[constant, constant]]), constant[None], *no_terms)
        (low, high), bounds = _range(regressors), np.outer([-1, 1], [np.inf] * count)
        far = np.array([2 * low - high, 2 * high - low])
        bounds[:, wild] = far[:, wild]
        near = (np.clip(regressors, *far[..., None]) == regressors).all(axis=0)
        limits = np.array([target.min(), target.max()]) + np.ptp(target) * np.array(
            [-_BEYOND, _BEYOND]
        )
        x = np.vstack([np.clip(regressors, *bounds[..., None]), *controls, np.ones(len(target))])
        means = np.append(x[:count] @ weights, np.zeros(len(x) - count))
        x -= means[:, None]
        deviations = np.sqrt(x**2 @ weights)
        moves = deviations > 1e-11 * np.where(means == 0, np.abs(x).max(axis=1), np.abs(means))
        scales = np.divide(1.0, deviations, out=np.zeros(len(x)), where=moves)
        x *= scales[:, None]

        groups = np.cumsum([0, count, *map(len, controls)]).tolist()
        terms = _terms(x, groups, bent if len(target) >= _FOR_ALL else (), target, weights)
        if len(target) >= _FOR_ALL:
            terms += _state_terms(
                x, [n for n in bent if n not in range(states)], states, terms, weights
            )
        hedges = np.array([each.multiplier[count:-1].any() for each in terms])
        linear, splines = _solved(x, count, terms, ~hedges[:, None] | near, target, weights)
        kept = np.flatnonzero(~hedges)
        # From weights on the rows of x to weights on the regressors as they were given.
        given = np.zeros((len(x), count + 1))
        given[:count, :count], given[:, -1] = np.diag(scales[:count]), -means * scales
        given[-1, -1] = 1.0
        return cls(
            np.column_stack([bounds, limits])[None],
            (linear @ given)[None],
            np.array([len(kept)]),
            np.array([_FINE * terms[n].position for n in kept]) @ given,
            np.array([terms[n].multiplier for n in kept]) @ given,
            np.array([_refinement(terms[n].intervals) @ splines[n] for n in kept]),
        )

    @classmethod
    def joined(cls, parts: Sequence["Surfaces"]) -> Self:
        """Put rows with the same regressors one below the other."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __call__(self, regressors: Cube) -> Matrix:
        """Evaluate each row at regressors[row, regressor, path]."""
        rows, count, paths = regressors.shape
        if spare := -paths % LANES:
            regressors = np.pad(regressors, ((0, 0), (0, 0), (0, spare)), "edge")
        out, scratch = buffers.empty(rows, paths + spare), buffers.empty(count, LANES)
        terms = self.counts, self.positions, self.multipliers, self.coefficients
        _evaluate(self.bounds, self.linear, *terms, np.ascontiguousarray(regressors), scratch, out)
        return np.ascontiguousarray(out[:, :paths])


def _range(rows: Matrix) -> Matrix:
    """Return [(low, high), row]. What is nearly always the same, as a flag is, keeps all of it."""
    ordered = np.sort(rows[:, :4096], axis=1)
    low, high = (ordered[:, round(level * (ordered.shape[1] - 1))] for level in _RANGE)
    return np.where(low < high, [low, high], [rows.min(axis=1), rows.max(axis=1)])


def _terms(
    x: Matrix, groups: list[int], bent: Sequence[int], target: Vector, weights: Vector
) -> list[_Term]:
    """Choose the splines. x has the standardised regressors, each group of controls, and 1."""
    weighted, unit = x * weights, np.eye(len(x))
    products = weighted @ x.T
    ridges = np.where(np.arange(len(x)) < groups[1], _SPLINE_RIDGE, _CONTROL_RIDGE)
    slopes = np.linalg.solve(products + np.diag(ridges), weighted @ target)

    def normalised(own: slice) -> Vector:
        direction = slopes @ unit[own].T @ unit[own]
        return np.asarray(direction / (np.sqrt(abs(direction @ products @ direction)) or 1.0))

    index, *hedges = (normalised(slice(*own)) for own in pairwise(groups))
    u = _position(x, index)
    terms = [_Term(u, unit[-1], _FINE)]
    # The best hedge changes with u, as an option's delta and vega do.
    terms += [_Term(u, hedge, _COARSE) for hedge in hedges if hedge.any()]
    left = unit[list(bent)] - np.outer(products[list(bent)] @ index, index)
    covariances = left @ products @ left.T
    for n in np.argsort(-np.diag(covariances), kind="stable")[:_MOST_BENT]:
        if covariances[n, n] > _UNTOLD:
            terms.append(_Term(_position(x, unit[bent[n]]), unit[-1], _COARSE))
    sizes, vectors = np.linalg.eigh(covariances)
    for size, vector in list(zip(sizes, vectors.T, strict=True))[-_MOST_COMPONENTS:]:
        if size > _UNTOLD:
            terms.append(_Term(u, vector @ left / np.sqrt(size), _COARSE))
    return terms


def _state_terms(
    x: Matrix, market: list[int], states: int, others: list[_Term], weights: Vector
) -> list[_Term]:
    """Cross each state with the market's level. If it flips a sign, no linear index shows that."""
    moving, unit = [n for n in range(states) if x[n].any()][:_MOST_COMPONENTS], np.eye(len(x))
    if not (moving and market):
        return []
    sizes, vectors = np.linalg.eigh(x[market] * weights @ x[market].T)
    level = vectors[:, -1] @ unit[market] / (np.sqrt(sizes[-1]) or 1.0)
    hedge = [each.multiplier for each in others[1:2]]
    terms = []
    for n in moving:
        terms += [_Term(_position(x, unit[n]), each, _FINE) for each in (unit[-1], level, *hedge)]
        terms.append(_Term(_position(x, level), unit[n], _COARSE))
    return terms


def _position(x: Matrix, direction: Vector) -> Vector:
    """Return the sum of the rows of x that runs from 0 to 1 over a direction's range."""
    (low,), (high,) = _range((direction @ x)[None])
    return np.append(direction[:-1], -low) / max(high - low, 1e-6)


def _solved(
    x: Matrix,
    regressors: int,
    terms: list[_Term],
    counts: NDArray[np.bool_],
    target: Vector,
    weights: Vector,
) -> tuple[Vector, list[Vector]]:
    """Return the slopes in the rows of x, and each spline's. A term counts[term, path] or not."""
    positions, multipliers, intervals = (np.array(column) for column in zip(*terms, strict=True))
    positions, multipliers = positions * intervals[:, None] @ x, multipliers @ x * counts
    positions[1:] = np.clip(positions[1:], 0, intervals[1:, None])
    ends, roots = np.cumsum(intervals + 3), np.sqrt(weights)
    size = int(ends[-1]) + len(x) - 1
    products = np.zeros((size + 1, size + 1))  # the last is the target's
    for first in range(0, len(target), _AT_A_TIME):
        own = slice(first, first + _AT_A_TIME)
        design = buffers.zeros(size + 1, len(roots[own]))
        _fill_design(positions, multipliers, roots, intervals, first, design)
        design[ends[-1] : -1], design[-1] = x[:-1, own] * roots[own], target[own] * roots[own]
        products += design @ design.T
    sizes = np.diff([0, ends[0], ends[-1], ends[-1] + regressors, size])
    ridges = np.repeat([0.0, _SPLINE_RIDGE, _LINEAR_RIDGE, _CONTROL_RIDGE], sizes)
    system = products[:-1, :-1] + np.diag(ridges)
    for end, count in zip(ends, intervals.tolist(), strict=True):
        system[end - count - 3 : end, end - count - 3 : end] += _roughness(count)
    *splines, linear = np.split(np.linalg.solve(system, products[:-1, -1]), ends)
    return np.append(linear, 0.0), splines


@functools.cache
def _roughness(intervals: int) -> Matrix:
    """Return a faint penalty, which settles what the paths leave open."""
    bends, slopes = (np.diff(np.eye(intervals + 3), n, axis=0) for n in (2, 1))
    return np.asarray(
        (1e-6 if intervals == _FINE else 1e-5) * bends.T @ bends + 1e-9 * slopes.T @ slopes
    )


@functools.cache
def _refinement(intervals: int) -> Matrix:
    """Return the matrix that gives the same spline's coefficients on the finest knots."""
    matrix = np.eye(intervals + 3)
    while len(matrix) < _FINE + 3:  # halving the knots, as de Boor's book does
        finer = np.empty((2 * len(matrix) - 3, intervals + 3))
        finer[::2] = (matrix[:-1] + matrix[1:]) / 2
        finer[1::2] = (matrix[:-2] + 6 * matrix[1:-1] + matrix[2:]) / 8
        matrix = finer
    return matrix


@kernel
def _fill_design(
    positions: Matrix,
    multipliers: Matrix,
    roots: Vector,
    intervals: IntVector,
    first: int,
    design: OutMatrix,
) -> None:
    row = 0
    for term in range(len(intervals)):
        for path in range(design.shape[1]):
            knot, basis = basis_at(positions[term, first + path], intervals[term])
            size = multipliers[term, first + path] * roots[first + path]
            for k in range(4):
                design[row + knot + k, path] = basis[k] * size
        row += intervals[term] + 3


@kernel
def _evaluate(
    bounds: Cube,
    linear: Matrix,
    counts: IntVector,
    positions: Matrix,
    multipliers: Matrix,
    coefficients: Matrix,
    regressors: Cube,
    bounded: OutMatrix,  # [regressor, lane]
    out: OutMatrix,
) -> None:
    count, first = len(bounded), 0
    for row in range(len(out)):
        for path in range(0, out.shape[1], LANES):
            value = spread(linear[row, count])
            for n in range(count):
                x = clipped(load(regressors[row], n, path), bounds[row, 0, n], bounds[row, 1, n])
                value = fma(linear[row, n], x, value)
                store(bounded, n, 0, x)
            for term in range(first, first + counts[row]):
                position, size = spread(positions[term, count]), spread(multipliers[term, count])
                for n in range(count):
                    x = load(bounded, n, 0)
                    position = fma(positions[term, n], x, position)
                    size = fma(multipliers[term, n], x, size)
                if term > first:
                    position = clipped(position, 0.0, _FINE)
                value = fma(on_lanes(coefficients, term, position, 0), size, value)
            store(out, row, path, clipped(value, bounds[row, 0, count], bounds[row, 1, count]))
        first += counts[row]
