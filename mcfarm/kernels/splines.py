"""Rows of cubic splines f(u) + g(u) w on even knots, continued linearly past their ends.

f(u) = sum of c[j] B((u - low) / step - j + 1), where B is the cubic B-spline centred on 0: see
de Boor (1978), "A Practical Guide to Splines". g has coefficients of its own.

A regression minimises the weighted mean of (target - f(u) - g(u) w)^2 plus a penalty on differences
of neighbouring coefficients, after Eilers and Marx (1996), "Flexible smoothing with B-splines and
penalties". The sizes of the penalties are our own choice.
"""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from mcfarm.kernels import buffers
from mcfarm.kernels.elementary import ROUNDER
from mcfarm.kernels.jit import Cube, IntVector, Matrix, OutMatrix, Vector, inline, kernel
from mcfarm.kernels.lanes import LANES, Lanes, fma, gather, load, reinterpret, store, where

_FITTED_INTERVALS = 16
_COLUMNS = 16  # whole lanes, with room for an interval's unknowns and the target
_FITTED_RANGE = (0.001, 0.999)  # quantiles of u

Basis = tuple[float, float, float, float]


@dataclass(frozen=True, eq=False)
class Splines:
    """Functions in the B-spline basis."""

    lows: Vector  # [row], the first knot
    steps: Vector  # [row]
    coefficients: Cube  # [row, knot + 2, (f, g)], or f alone

    @classmethod
    def through(cls, lows: Vector, steps: Vector, values: Matrix) -> Self:
        """Approximate f from values[row, point] at the knots, and at three more past each end.

        At the knots the spline is (1 + D / 6) c, where D takes second differences. The series
        c = (1 - D / 6 + D^2 / 36) f inverts that without solving a system.
        """
        f = values[:, 2:-2] - np.diff(values[:, 1:-1], 2) / 6 + np.diff(values, 4) / 36
        return cls(lows, steps, f[..., None])

    @classmethod
    def fitted(
        cls, u: Vector, w: Vector, target: Vector, weights: Vector, control: Vector | None = None
    ) -> Self:
        """Fit one row by weighted least squares. The weighted mean of the target is kept.

        A faint penalty on roughness, and on g, settles whatever the data leave open: empty
        intervals, a constant u, or a w that only repeats u.

        A control variate has a mean of zero given u and w. A third spline of u times it takes up
        the noise that it explains, and is then dropped.
        """
        low, high = np.quantile(u[:4096], _FITTED_RANGE)
        step = max((high - low) / _FITTED_INTERVALS, 1e-9 * max(abs(low), abs(high)), 1e-300)
        terms = np.array([w] if control is None else [w, control])
        scales = np.sqrt(np.einsum("tp,tp->t", terms, terms) / len(u))
        scales[scales == 0] = 1.0
        products, count = buffers.zeros(_FITTED_INTERVALS * _COLUMNS + 1, _COLUMNS), len(terms) + 1
        data = terms / scales[:, None], target, weights / weights.sum()
        _add_products(u, *data, low, step, products)
        system, own = _penalty(count).copy(), 4 * count
        right = np.zeros(len(system))
        for interval, sums in enumerate(products[:-1].reshape(-1, _COLUMNS, _COLUMNS)):
            unknowns = slice(count * interval, count * interval + own)
            system[unknowns, unknowns] += sums[:own, :own]
            right[unknowns] += sums[:own, own]
        solution = np.linalg.solve(system, right).reshape(1, -1, count)
        return cls(np.array([low]), np.array([step]), solution[..., :2] / [1.0, scales[0]])

    @classmethod
    def joined(cls, parts: list["Splines"]) -> Self:
        """Put rows with the same number of knots one below the other."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def rows(self, chosen: IntVector) -> Self:
        """Return some of the rows."""
        return type(self)(*(column[chosen] for column in vars(self).values()))

    def __call__(self, u: Matrix, w: Matrix, lowest: float = 0.0) -> Matrix:
        """Evaluate each row at u[row, path] and w[row, path], but never below `lowest`."""
        out = np.empty(u.shape)
        u, w = np.ascontiguousarray(u), np.ascontiguousarray(w)
        _evaluate(self.lows, self.steps, self.coefficients, u, w, lowest, out)
        return out


@functools.cache
def _penalty(splines: int) -> Matrix:
    """Return the penalty on the coefficients [knot x splines + spline], of which the first is f."""
    bends, slopes, levels = (np.diff(np.eye(_FITTED_INTERVALS + 3), n, axis=0) for n in (2, 1, 0))
    roughness = np.kron(1e-6 * bends.T @ bends + 1e-10 * slopes.T @ slopes, np.eye(splines))
    size = np.kron(1e-4 * slopes.T @ slopes + 1e-7 * levels, np.diag(np.arange(splines) > 0))
    return np.asarray(roughness + size)


@inline
def basis_at(position: float, intervals: int) -> tuple[int, Basis]:
    """Return the first of the four B-splines that are not zero there, and their values."""
    if not position > 0:
        return 0, (1 / 6 - position / 2, 2 / 3, 1 / 6 + position / 2, 0.0)
    if position >= intervals:
        past = position - intervals
        return intervals - 1, (0.0, 1 / 6 - past / 2, 2 / 3, 1 / 6 + past / 2)
    first = int(position)
    s, r = position - first, first + 1 - position
    inner = 2 / 3 - s * s * (1 - s / 2), 2 / 3 - r * r * (1 - r / 2)
    return first, (r**3 * (1 / 6), inner[0], inner[1], s**3 * (1 / 6))


@inline
def on_lanes(coefficients: Matrix, row: int, position: Lanes, derivative: int) -> Lanes:
    """Evaluate one row of f, or its first or second derivative, at so many steps from its low."""
    last = coefficients.shape[1] - 3 - 1e-9
    inside = where(position > 0.0, where(position < last, position, last), 0.0)
    rounded = (inside - 0.5) + ROUNDER
    c0, c1, c2, c3 = gather(coefficients, row, reinterpret(rounded) & 0xFFFFFFFF)
    s = inside - (rounded - ROUNDER)
    bend, first = (c0 - c1) + (c2 - c1), 0.5 * (c2 - c0)
    third = (c3 - c2) + (c1 - c2) - bend
    if derivative == 2:
        return where(position == inside, fma(s, third, bend), 0.0)
    slope = fma(s, fma(0.5 * s, third, bend), first)
    if derivative == 1:
        return slope
    value = fma(s, fma(s, fma(s * (1 / 6), third, 0.5 * bend), first), fma(bend, 1 / 6, c1))
    return fma(position - inside, slope, value)


@kernel
def _evaluate(
    lows: Vector,
    steps: Vector,
    coefficients: Cube,
    u: Matrix,
    w: Matrix,
    lowest: float,
    out: OutMatrix,
) -> None:
    intervals, sloped = coefficients.shape[1] - 3, coefficients.shape[2] > 1
    for row in range(len(lows)):
        own, low, scale = coefficients[row], lows[row], 1 / steps[row]
        for path in range(u.shape[1]):
            first, basis = basis_at((u[row, path] - low) * scale, intervals)
            value = _weighed(own, first, 0, basis)
            if sloped:
                value += _weighed(own, first, 1, basis) * w[row, path]
            out[row, path] = max(value, lowest)


@inline
def _weighed(coefficients: Matrix, first: int, column: int, basis: Basis) -> float:
    c = coefficients[first:, column]
    return (basis[0] * c[0] + basis[1] * c[1]) + (basis[2] * c[2] + basis[3] * c[3])


@kernel
def _add_products(
    u: Vector,
    terms: Matrix,
    target: Vector,
    weights: Vector,
    low: float,
    step: float,
    products: OutMatrix,  # [interval x _COLUMNS + unknown, unknown], and a row of scratch space
) -> None:
    """Add up each interval's part of the Gram matrix, with the right-hand side beside it."""
    last, count = len(products) - 1, len(terms) + 1
    for path in range(len(u)):
        interval, basis = basis_at((u[path] - low) / step, last // _COLUMNS)
        for k in range(4):
            products[last, count * k] = basis[k]
            for term in range(1, count):
                products[last, count * k + term] = basis[k] * terms[term - 1, path]
        products[last, 4 * count] = target[path]
        for column in range(0, _COLUMNS, LANES):
            regressors = load(products, last, column) * weights[path]
            for unknown in range(4 * count):
                row = interval * _COLUMNS + unknown
                total = fma(products[last, unknown], regressors, load(products, row, column))
                store(products, row, column, total)
