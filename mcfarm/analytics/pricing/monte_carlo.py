"""Prices by Monte Carlo."""

import math

import xarray as xr

from mcfarm.analytics.pricing.prices import Prices, book_of
from mcfarm.core import checks, notices
from mcfarm.engine.run import Rounds, warn_of_errors
from mcfarm.market.market import Market
from mcfarm.products import cash_flows
from mcfarm.sampling.draws import MOST_PATHS, Sampler
from mcfarm.sampling.philox import TILE
from mcfarm.simulation.simulation import Simulation, checked_simulation
from mcfarm.valuation.user_payoff import Products

_FIRST_ROUND = 1024  # fewer paths than this estimate their own error too poorly to stop on it


def price(
    simulation: Simulation,
    products: Products,
    *,
    market: Market | None = None,
    target_stderr: float | None = None,
    max_paths: int = 100_000_000,
    progress: bool | None = None,
) -> xr.Dataset:
    """Price products by Monte Carlo, all on the same paths.

    Each task generates its block, evaluates the payoffs and returns a few sums. A dated trade's
    known cash flows are discounted, not simulated.

    Args:
        simulation: The paths. Its times must run to the last fixing or expiry.
        products: Names mapped to products, trades, Payoffs or functions of a Dataset; or just one.
        market: The indices, projection curves and past fixings of dated trades.
        target_stderr: Start with the simulation's paths, and add more until every standard error
            is at most this amount, in the products' currency.
        max_paths: With a target, stop and warn at this many paths.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    Returns:
        value and stderr by `product`, in the products' currency. The attribute `paths` tells how
        many were used and, with a target, `converged` is 1 if it was met.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, [5], paths=65_536, sampler="sobol")
    >>> swaption = {"5x10": mc.Swaption(expiry=5, end=15, strike=0.03)}
    >>> mc.price(simulation, swaption).value.values.round(4)
    array([0.0492])
    >>> mc.closed_form(model, swaption).value.values.round(4)
    array([0.0492])
    """
    planner = checked_simulation(simulation)._planner
    max_paths = checks.whole("max_paths", max_paths, least=1, most=MOST_PATHS)
    target = None if target_stderr is None else checks.positive("target_stderr", target_stderr)
    book, done = book_of(planner, products, market), simulation.paths
    if target is not None:
        checks.whole("max_paths", max_paths, least=done, most=MOST_PATHS)
        done = min(max(done + done % 2, _FIRST_ROUND), max_paths)
    rounds = Rounds(planner, book, [Prices.of(simulation, book)])
    (result,) = rounds.up_to(done, "Pricing", progress)
    while target and (worst := result.stderr.values.max()) > target and done < max_paths:
        done = min(_next_round(done, worst / target, simulation.sampler), max_paths)
        (result,) = rounds.up_to(done, "Pricing", progress)
    warn_of_errors(rounds.request, done)
    if target is None:
        return result

    for (name, contract), value, stderr in zip(
        book.contracts.items(), result.value.values, result.stderr.values, strict=True
    ):
        known = cash_flows.present_value(contract.discounted_flows, book.curves)
        if contract.simulated and value == known and stderr == 0:
            notices.warn(
                f"{name!r} paid nothing on any of {done:,} paths, so its standard error of 0 says "
                "nothing about the target. Start with more paths."
            )
    if worst > target:
        notices.warn(
            f"After max_paths={max_paths:,} paths, {result.stderr.idxmax().item()!r} has a "
            f"standard error of {worst:.3g}, above the target of {target:g}. Raise "
            'max_paths or the target, or use sampler="sobol".'
        )
    result.attrs["converged"] = int(worst <= target)  # netCDF has no booleans
    return result


def _next_round(done: int, excess: float, sampler: Sampler) -> int:
    """Aim a little past the target, but never far on the word of a small sample."""
    if sampler == "sobol":  # its error may fall as fast as 1 / paths, and is least at powers of 2
        return int(2 ** math.ceil(math.log2(done * min(max(excess, 1.5), 8))))
    return math.ceil(done * min(1.1 * excess**2, 16) / TILE) * TILE
