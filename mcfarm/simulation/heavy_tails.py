"""Warns when deflated values have tails that the paths are too few to sample.

A deflated bond P(t, T) / N(t) is close to lognormal, with a log-variance v that the model knows.
Its mean comes from paths that are sqrt(v) deviations out. A sample that has few of them is low, and
so is its standard error. In our trials on lognormal numbers, a 95% interval held the mean about
nine times in ten at v = log(paths) / 2 - 1 / 2, and with Sobol points, whose error is nearly all
from the tail, five times in six at v = log(paths) / 3. Those are the limits here.

With importance sampling, v is measured from the nearest of the mixture's measures.
"""

import math
from dataclasses import replace

import numpy as np

from mcfarm.core import notices
from mcfarm.sampling.draws import Sampler
from mcfarm.simulation.planner import MEASURES, PathPlanner

_ALWAYS_SAMPLED = 2.0  # a smaller log-variance is no cause for a warning, however few the paths


def warn(planner: PathPlanner, paths: int, time: float, maturity: float) -> None:
    """Check means of values that are observed until `time`, and are paid until `maturity`."""
    terminal = planner.model.risk_neutral() is not planner.model
    if terminal:  # its tails are heavier than lognormal ones, and no fixed drift reaches them
        planner = replace(planner, importance_sampling=0.0)
    variance = log_variance(planner, time, maturity)
    limit = sampled_variance(paths, planner.sampler)
    if exploding := planner.model.tail_warning(time, limit):
        notices.warn(exploding)
    if variance <= limit:
        return
    if terminal:
        mend = 'Use measure="spot".'
    elif planner.importance_sampling < maturity:
        years = min(math.ceil(maturity), math.inf if (x := planner.model.tenor) is None else x[-1])
        mend = f"Give the simulation importance_sampling={years:.10g}."
    else:
        mend = "Use more paths, a lower volatility or a higher mean reversion."
    notices.warn(
        f"Deflated values out to {maturity:.3g} years have heavy tails, with a log-variance of "
        f"{variance:.3g}, which {paths:,} paths sample too thinly. Means can be far off, with "
        f"standard errors that are too small. {mend}"
    )


def sampled_variance(paths: int, sampler: Sampler) -> float:
    """Return the largest v whose mean so many paths can estimate."""
    limit = math.log(paths) / 3 if sampler == "sobol" else math.log(paths) / 2 - 0.5
    return max(limit, _ALWAYS_SAMPLED)


def log_variance(planner: PathPlanner, time: float, maturity: float) -> float:
    """Return the largest v of any bond to `maturity`, at any time to `time`."""
    grid = planner.grid
    loadings = planner.model.bond_loadings(grid, np.linspace(0, maturity, 2 * MEASURES))
    if loadings is None:
        return 0.0
    reached = np.clip((time - grid[:-1]) / np.diff(grid), 0, 1)[:, None]  # [step, 1]
    variances = np.full(loadings.shape[:2], np.inf)  # [step, bond]
    for drift in (
        planner.drifts() if planner.importance_sampling else np.zeros((1, len(reached), 1))
    ):
        # Until a time, the drift should be the bond's loading. After it, there should be none.
        own = np.square(drift).sum(axis=1, keepdims=True)
        misses = np.square(loadings - drift[:, None]).sum(axis=2)
        variances = np.minimum(variances, np.cumsum(reached * (misses - own), axis=0) + own.sum())
    return float(variances.max())
