"""Prices by Monte Carlo."""

import math
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from mcfarm import checks, notices
from mcfarm.analytics import price_plan
from mcfarm.analytics.payoff import named_products
from mcfarm.analytics.simulation import Simulation
from mcfarm.farm import runner
from mcfarm.farm.statistics import Moments
from mcfarm.market.market import Market
from mcfarm.sampling.draws import MOST_PATHS, Sampler
from mcfarm.sampling.philox import TILE

_FIRST_ROUND = 1024  # fewer paths than this estimate their own error too poorly to stop on it


def price(
    simulation: Simulation,
    products: Any,
    *,
    market: Market | None = None,
    target_stderr: float | None = None,
    max_paths: int = 100_000_000,
    progress: bool | None = None,
) -> xr.Dataset:
    """Return value(product) and stderr(product), with all products on the same paths.

    Each task generates its block, evaluates the payoffs and returns a few sums. A dated trade's
    certain flows are discounted, not simulated.

    Args:
        simulation: The paths.
        products: Names mapped to products, trades, Payoffs or functions of a Dataset; or just one.
        market: The indices, curves and fixings of dated trades.
        target_stderr: Start with the simulation's paths, and add more until every standard error
            is at most this. The attributes `paths` and `converged` tell the outcome.
        max_paths: With a target, stop and warn at this many paths.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, [5], paths=65_536, sampler="sobol")
    >>> swaption = {"5x10": mc.Swaption(expiry=5, end=15, strike=0.03)}
    >>> mc.price(simulation, swaption).value.values.round(4)
    array([0.0492])
    >>> mc.closed_form(model, swaption).value.values.round(4)
    array([0.0492])
    """
    checks.instance("simulation", simulation, Simulation, "a mcfarm.Simulation(model, times, ...)")
    max_paths = checks.whole("max_paths", max_paths, least=1, most=MOST_PATHS)
    target = None if target_stderr is None else checks.positive("target_stderr", target_stderr)
    planner, named = simulation._planner, named_products(products)
    resolved = price_plan.resolved(planner, named, market)
    simulated = {name: each for name, each in resolved.items() if price_plan.needs_paths(each)}

    done = simulation.paths
    if target is not None:
        checks.whole("max_paths", max_paths, least=done, most=MOST_PATHS)
        done = min(max(done + done % 2, _FIRST_ROUND), max_paths)
    value, stderr = np.zeros((2, len(simulated)))
    if simulated:
        plan = price_plan.PricePlan.of(planner, simulated, runner.call_all)

        def run(paths: range) -> Moments:
            work = runner.Work(plan, planner.block_size(len(paths), plan.work))
            return runner.run([work], paths, "Pricing", progress)[0]

        moments = run(range(done))
        value, stderr = moments.estimate()
        while target is not None and stderr.max() > target and done < max_paths:
            total = min(_next_round(done, stderr.max() / target, simulation.sampler), max_paths)
            moments, done = moments.merge(run(range(done, total))), total
            value, stderr = moments.estimate()

    attributes = planner.attributes | {"paths": done}
    if target is not None:
        attributes["converged"] = int(stderr.max(initial=0.0) <= target)  # netCDF has no booleans
        for name in compress(simulated, (value == 0) & (stderr == 0)):
            notices.warn(
                f"{name!r} paid nothing on any of {done:,} paths, so its standard error of 0 says "
                "nothing about the target. Start with more paths."
            )
        if not attributes["converged"]:
            notices.warn(
                f"After max_paths={max_paths:,} paths, {list(simulated)[stderr.argmax()]!r} has a "
                f"standard error of {stderr.max():.3g}, above the target of {target:g}. Raise "
                'max_paths or the target, or use sampler="sobol".'
            )
    columns = np.zeros((2, len(named)))
    columns[:, [name in simulated for name in named]] = value, stderr
    columns[0] += [price_plan.discounted(each, planner) for each in resolved.values()]
    variables = {"value": ("product", columns[0]), "stderr": ("product", columns[1])}
    return xr.Dataset(variables, coords={"product": list(named)}, attrs=attributes)


def _next_round(done: int, excess: float, sampler: Sampler) -> int:
    """Aim a little past the target, but never far on the word of a small sample."""
    if sampler == "sobol":  # its error may fall as fast as 1 / paths, and is least at powers of 2
        return int(2 ** math.ceil(math.log2(done * min(max(excess, 1.5), 8))))
    return math.ceil(done * min(1.1 * excess**2, 16) / TILE) * TILE
