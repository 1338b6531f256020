"""Vectorised NumPy versions of the benchmark caps, with NumPy's fastest normal generator.

Each works in place on batches of paths, holds one time slice, and returns (value, stderr).
"""

import numpy as np
import QuantLib as ql


def _estimate(batch_values, paths, batch):
    rng = np.random.Generator(np.random.SFC64(0))
    values = np.concatenate([batch_values(rng, batch) for _ in range(paths // batch)])
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def lmm_cap(forwards, loadings, accrual, strike, paths, batch):
    """Log-Euler under the spot measure, one step a period, with the drift as a matrix product."""
    steps = []
    for step in range(len(forwards) - 1):
        live = loadings[step, step + 1 :]
        covariance = accrual * live @ live.T
        convexity = np.diag(covariance)[:, None] / 2
        steps.append((np.tril(covariance), convexity, np.sqrt(accrual) * live))

    def values(rng, count):
        scaled = np.repeat(accrual * forwards[:, None], count, axis=1)  # accrual x forward
        numeraire, total = 1 + scaled[0], np.zeros(count)
        for step, (drift, convexity, diffusion) in enumerate(steps):
            live = scaled[step + 1 :]
            weight = 1 + live
            change = drift @ np.divide(live, weight, out=weight)
            change += np.matmul(diffusion, rng.standard_normal((loadings.shape[2], count)), weight)
            change -= convexity
            live *= np.exp(change, out=change)
            numeraire *= 1 + live[0]
            total += np.maximum(live[0] - accrual * strike, 0) / numeraire
        return total

    return _estimate(values, paths, batch)


def hull_white_cap(discounts, a, sigma, accrual, strike, paths, batch):
    """Exact steps of (x, integral of x), one a period; `discounts` are those of the tenor."""

    def v(t):
        return (sigma / a) ** 2 * (t + 2 * np.expm1(-a * t) / a - np.expm1(-2 * a * t) / (2 * a))

    decay, b = np.exp(-a * accrual), -np.expm1(-a * accrual) / a
    xx, xy = -(sigma**2) * np.expm1(-2 * a * accrual) / (2 * a), (sigma * b) ** 2 / 2
    root = np.linalg.cholesky([[xx, xy], [xy, v(accrual)]])
    t = accrual * np.arange(1, len(discounts) - 1)
    bonds = discounts[2:] / discounts[1:-1] * np.exp((v(accrual) - v(t + accrual) + v(t)) / 2)
    deflators = discounts[1:-1] * np.exp(-v(t) / 2)

    def values(rng, count):
        (x, y, total, payoff), z = np.zeros((4, count)), np.empty((2, count))
        for owed, deflator in zip((1 + accrual * strike) * bonds, deflators, strict=True):
            noise = root @ rng.standard_normal(out=z)
            np.multiply(x, -b, out=payoff)
            y += payoff  # y holds minus the integral
            y -= noise[1]
            x *= decay
            x += noise[0]
            np.exp(np.multiply(x, -b, out=payoff), out=payoff)
            payoff *= -owed * deflator
            payoff += deflator
            np.maximum(payoff, 0, out=payoff)
            payoff *= np.exp(y, out=noise[0])
            total += payoff
        return total

    return _estimate(values, paths, batch)


def quantlib_paths(rate, a, sigma, steps, paths):
    """Draw short-rate paths with QuantLib's generator. Return the mean of r(30), with its error."""
    curve = ql.YieldTermStructureHandle(
        ql.FlatForward(0, ql.NullCalendar(), rate, ql.Actual365Fixed())
    )
    uniforms = ql.UniformRandomSequenceGenerator(steps, ql.UniformRandomGenerator(1))
    normals = ql.GaussianRandomSequenceGenerator(uniforms)
    generator = ql.GaussianPathGenerator(
        ql.HullWhiteProcess(curve, a, sigma), 30, steps, normals, False
    )
    ends = np.array([generator.next().value().back() for _ in range(paths)])
    return ends.mean(), ends.std(ddof=1) / np.sqrt(paths)
