"""Fits the constants `FITTED` of mcfarm/models/lmm/smile.py, and prints the errors that are left.

The reference is one rate with stochastic volatility on 20 steps. Given the volatility's path, it
is normal or lognormal, so its options are means of Bachelier's or Black's formula over Sobol paths.
Errors are shares of the time value at the money, for strikes up to two deviations from it.
"""

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import norm, qmc

from mcfarm.market import black
from mcfarm.models.lmm import smile
from mcfarm.models.lmm.stochastic_volatility import StochasticVolatility

BOUNDS, STRIKES = np.linspace(0, 1, 21), np.array([-2, -1, -0.5, 0, 0.5, 1, 2])
CASES, PATHS = 400, 2**13


def brownian_increments():
    sizes, vectors = np.linalg.eigh(np.minimum.outer(BOUNDS[1:], BOUNDS[1:]))
    normals = norm.ppf(qmc.Sobol(len(sizes), seed=1).random(PATHS)).T
    return np.diff((vectors * np.sqrt(sizes))[:, ::-1] @ normals, axis=0, prepend=0)


def case(rng, lognormal, increments):
    """Return the arguments of the formula for a year to expiry, and the true time values."""
    process = StochasticVolatility(
        vol_of_vol=rng.uniform(0, 2.4),
        correlation=rng.uniform(-0.8, 0.3 if lognormal else 0.5),
        mean_reversion=rng.choice([0, 0, rng.uniform(0, 4)]),
    )
    deviation, dt = rng.uniform(0.1, 1.3) if lognormal else 1.0, np.diff(BOUNDS)
    variances = np.exp(rng.uniform(-1, 1) * BOUNDS[1:])
    variances *= deviation**2 / variances.sum()
    logs, total, driven = np.zeros((3, PATHS))
    transitions = np.transpose(process.transition(BOUNDS[:-1], BOUNDS[1:]))
    for variance, (a, b, c), dw in zip(variances, transitions, increments, strict=True):
        total += variance * np.exp(2 * logs)
        driven += np.sqrt(variance / dt[0]) * np.exp(logs) * dw
        logs = a * logs + b + c * dw
    rho, strikes = process.correlation, deviation * STRIKES[:, None]
    forwards, levels = rho * driven, np.full((len(STRIKES), PATHS), np.nan)
    if lognormal:
        forwards, strikes = np.exp(forwards - rho**2 * total / 2), np.exp(strikes)
        levels = forwards + 0 * strikes
    extra, _ = black.time_value(forwards - strikes, np.sqrt((1 - rho**2) * total), levels)
    # With a positive correlation a lognormal rate's mean lies in rare paths, so puts are used.
    moneyness, puts = lognormal - strikes[:, 0], (STRIKES <= 0) | (lognormal and rho > 0)
    sides = np.where(puts, -1, 1)
    values = (extra + np.maximum(sides[:, None] * (forwards - strikes), 0)).mean(axis=1)
    columns = (
        np.tile(x[:, None], len(STRIKES)) for x in (variances, np.sqrt(variances * dt), 0 * dt)
    )
    steps, level = smile.Steps(BOUNDS[:-1], BOUNDS[1:], *columns), 1.0 if lognormal else np.nan
    weights = 1 / (1 + (process.vol_of_vol**2 / 3) ** 2)
    weights /= 1 + lognormal * (np.maximum(STRIKES, 0) * deviation) ** 2
    true = values - np.maximum(sides * moneyness, 0)
    return process, steps, moneyness, np.full(len(STRIKES), level), true, weights


def errors(cases, constants):
    found = []
    for process, steps, moneyness, levels, true, _ in cases:
        (today,) = smile.smiles(process, steps, np.zeros(1), constants)
        found.append((smile.time_values(today, moneyness, levels) - true) / true[STRIKES == 0])
    return np.array(found)


def main():
    rng, increments = np.random.default_rng(0), brownian_increments()
    cases = [case(rng, bool(n % 2), increments) for n in range(CASES)]
    weights = np.array([each[-1] for each in cases])
    fitted = least_squares(lambda x: (errors(cases, x) * weights).ravel(), smile.FITTED).x
    print(f"FITTED = {tuple(fitted.round(2).tolist())}")
    left, sizes = errors(cases, smile.FITTED), np.array([x[0].vol_of_vol ** 2 for x in cases])
    for low, high in ((0, 1), (1, 2.5), (2.5, 6)):
        own = left[(low < sizes) & (sizes <= high)]
        rms, most = np.sqrt(np.mean(own**2)), np.abs(own).max()
        print(f"vol_of_vol^2 x years from {low} to {high}: RMS {rms:.1%}, at most {most:.1%}")


if __name__ == "__main__":
    main()
