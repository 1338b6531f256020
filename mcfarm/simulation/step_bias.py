"""Warns when a model's time steps bias its results by more than their standard errors.

The bias is measured on caps and floors at the money. They are priced on a few Sobol paths, once on
the simulation's steps and once on halves of them, along the same Brownian motions. A bias of the
first order in the step is twice the difference, as in Richardson's extrapolation.
"""

import functools
import math

import numpy as np

from mcfarm.core import notices, timeline
from mcfarm.errors import SimulationError
from mcfarm.farm.statistics import Moments
from mcfarm.kernels import buffers
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.observables import Observables
from mcfarm.models.base import Model
from mcfarm.models.paths import GivenNormals, PathGenerator
from mcfarm.sampling.draws import Draws
from mcfarm.simulation.planner import PathPlanner

_NEGLIGIBLE = 0.001  # of a price, however small its standard error is
_PATHS, _AT_A_TIME = 2048, 256
_STRIPS = 3  # caps, and as many floors, which share the periods between them


def warn(planner: PathPlanner, paths: int, time: float) -> None:
    """Check the steps until `time`."""
    model, grid = planner.model, planner.grid
    grid = grid[: max(timeline.interval_of(grid, time) + 1, 2)]
    # An option at the money has a standard deviation of more than its price.
    noise = 0.0 if planner.sampler == "sobol" else 2 / math.sqrt(paths)
    if model.step_error(grid) <= max(_NEGLIGIBLE, noise):
        return
    biases, sobol, pseudo = _measured(model, grid.tobytes())
    errors = pseudo * (_PATHS / paths) ** 0.5
    if planner.sampler == "sobol":
        errors = sobol * (_PATHS / paths) ** 0.75
    allowed = np.maximum(2 * errors, _NEGLIGIBLE)
    if (excess := np.abs(biases) / allowed).max(initial=0.0) <= 1:
        return
    worst = np.abs(biases * (excess > 1)).argmax()
    substeps = planner.substeps * 2 ** math.ceil(math.log2(excess.max()))
    euler = getattr(model, "scheme", None) == "euler"
    notices.warn(
        f"The model's time steps bias a cap or a floor at the money by about {biases[worst]:+.2%}, "
        f"which is {abs(biases[worst]) / errors[worst]:,.0f} times its standard error. No standard "
        f"error includes that bias. Give the simulation substeps={substeps}"
        + (', or the model scheme="predictor_corrector".' if euler else ".")
    )


@functools.lru_cache(maxsize=16)
def _measured(model: Model, times: bytes) -> Matrix:
    """Return [(bias, Sobol's standard error, a pseudo-random one), option], over each price."""
    grid = np.frombuffer(times)
    count = np.count_nonzero(model.tenor[1:-1] <= grid[-1] + timeline.TOLERANCE)
    if not count:
        return np.zeros((3, 0))
    rows = _forward_agreements(model, model.tenor[1 : count + 1], model.tenor[2 : count + 2])
    coarse, fine = (model.plan(x, rows) for x in (grid, timeline.subdivided(grid, 2)))
    factors, steps = fine.factors, 2 * (len(grid) - 1)
    draws = Draws.on(fine.bridge, factors=factors, leading=factors, sampler="sobol", seed=0)
    strips = np.unique(np.arange(_STRIPS) * count // _STRIPS)
    normals = buffers.empty((steps + 1) * factors, _AT_A_TIME)
    payoffs = np.empty((2, 2 * len(strips), _PATHS))  # [(coarse, fine), option, path]
    for first in range(0, _PATHS, _AT_A_TIME):
        draws.fill(normals, first, _AT_A_TIME, 0)
        halves = normals[factors:, :_AT_A_TIME].reshape(steps, factors, _AT_A_TIME)
        wholes = (halves[::2] + halves[1::2]) / np.sqrt(2)
        for out, plan, given in zip(payoffs, (coarse, fine), (wholes, halves), strict=True):
            try:
                values = PathGenerator(plan, GivenNormals(given)).observe(range(_AT_A_TIME))
            except SimulationError:  # the run itself says so, if its own paths explode
                return np.zeros((3, 0))
            sums = [np.add.reduceat(np.maximum(x, 0.0), strips) for x in (values, -values)]
            out[:, first : first + _AT_A_TIME] = np.concatenate(sums)
    change, doubt = Moments.of(payoffs[0] - payoffs[1], 0, "sobol").estimate()
    price, sobol = Moments.of(payoffs[1], 0, "sobol").estimate()
    _, pseudo = Moments.of(payoffs[1], 0, "pseudo").estimate()
    seen = (np.abs(change) > 3 * doubt) & (price > 0) & (sobol > 0)
    return np.array([2 * change, sobol, pseudo])[:, seen] / price[seen]


def _forward_agreements(model: Model, starts: Vector, ends: Vector) -> Observables:
    """Return a row for each period: the deflated value, as it fixes, of paying its par rate."""
    growths = model.curves.discount.discount(starts) / model.curves.discount.discount(ends)
    amounts = np.column_stack([np.ones_like(growths), -growths])
    return Observables.portfolios(starts, np.column_stack([starts, ends]), amounts)
