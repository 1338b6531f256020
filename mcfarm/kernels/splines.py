"""Rows of cubic splines f(u) + g(u) w on even knots, continued linearly past their ends."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mcfarm.kernels.jit import Cube, Matrix, OutMatrix, Vector, inline, kernel

_FITTED_INTERVALS = 16
_FITTED_RANGE = (0.001, 0.999)  # quantiles of u


@dataclass(frozen=True, eq=False)
class Splines:
    """Functions in the B-spline basis."""

    lows: Vector  # [row], the first knot
    steps: Vector  # [row]
    coefficients: Cube  # [row, knot + 2, (f, g)], or f alone

    @classmethod
    def through(cls, lows: Vector, steps: Vector, values: Matrix) -> Self:
        """Approximate f from its values at the knots, and at three more past each end."""
        f = values[:, 2:-2] - np.diff(values[:, 1:-1], 2) / 6 + np.diff(values, 4) / 36
        return cls(lows, steps, f[..., None])

    @classmethod
    def fitted(cls, u: Vector, w: Vector, target: Vector, weights: Vector) -> Self:
        """Fit one row by weighted least squares. The weighted mean of the target is kept.

        A faint penalty on roughness, and on g, settles whatever the data leave open: empty
        intervals, a constant u, or a w that only repeats u.
        """
        low, high = np.quantile(u[:4096], _FITTED_RANGE)
        step = max((high - low) / _FITTED_INTERVALS, 1e-9 * max(abs(low), abs(high)), 1e-300)
        scale, size = np.sqrt(np.mean(w * w)) or 1.0, _FITTED_INTERVALS + 3
        sums = np.zeros((2 * size, 2 * size + 1))
        _add_normal_equations(u, w / scale, target, weights / weights.sum(), low, step, sums)
        bends, slopes = (np.diff(np.eye(size), n, axis=0) for n in (2, 1))
        penalty = np.kron(1e-6 * bends.T @ bends + 1e-10 * slopes.T @ slopes, np.eye(2))
        penalty += np.kron(1e-4 * slopes.T @ slopes + 1e-7 * np.eye(size), np.diag([0.0, 1.0]))
        solution = np.linalg.solve(sums[:, :-1] + penalty, sums[:, -1]).reshape(1, size, 2)
        return cls(np.array([low]), np.array([step]), solution / [1.0, scale])

    @classmethod
    def joined(cls, parts: list["Splines"]) -> Self:
        """Put rows with the same number of knots one below the other."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __call__(self, u: Matrix, w: Matrix, lowest: float = 0.0) -> Matrix:
        """Evaluate each row at u[row, path] and w[row, path], but never below `lowest`."""
        out = np.empty(u.shape)
        u, w = np.ascontiguousarray(u), np.ascontiguousarray(w)
        _evaluate(self.lows, self.steps, self.coefficients, u, w, lowest, out)
        return out


@inline
def _basis(position: float, intervals: int) -> tuple[int, tuple[float, float, float, float]]:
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
            first, basis = _basis((u[row, path] - low) * scale, intervals)
            value = _weighed(own, first, 0, basis)
            if sloped:
                value += _weighed(own, first, 1, basis) * w[row, path]
            out[row, path] = max(value, lowest)


@inline
def _weighed(coefficients: Matrix, first: int, column: int, basis: Any) -> float:
    near = coefficients[first:]
    return (basis[0] * near[0, column] + basis[1] * near[1, column]) + (
        basis[2] * near[2, column] + basis[3] * near[3, column]
    )


@kernel
def _add_normal_equations(
    u: Vector, w: Vector, target: Vector, weights: Vector, low: float, step: float, sums: OutMatrix
) -> None:
    """Add to sums[unknown, unknown + 1]: the Gram matrix, with the right-hand side beside it."""
    unknowns = sums.shape[0]
    for path in range(len(u)):
        first, basis = _basis((u[path] - low) / step, unknowns // 2 - 3)
        for i in range(8):
            left = weights[path] * basis[i // 2] * (w[path] if i % 2 else 1.0)
            sums[2 * first + i, unknowns] += left * target[path]
            for k in range(4):
                sums[2 * first + i, 2 * (first + k)] += left * basis[k]
                sums[2 * first + i, 2 * (first + k) + 1] += left * basis[k] * w[path]
