"""Calibration as users call it."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mcfarm.analytics.calibration import bootstrap, convergence, objective, screening
from mcfarm.analytics.calibration.basket import Basket
from mcfarm.analytics.calibration.currencies import Stages
from mcfarm.analytics.calibration.parameters import Bounds, Names, Parameters, Smoothing
from mcfarm.analytics.calibration.pricers import AnalyticPricer, MonteCarloPricer, needed_times
from mcfarm.analytics.calibration.quotes import Quotes
from mcfarm.analytics.calibration.result import Calibration
from mcfarm.analytics.calibration.search import Problem, Solution, least_squares
from mcfarm.core import checks, notices, timeline
from mcfarm.errors import InputError, SimulationError
from mcfarm.farm.progress import Bar, bar
from mcfarm.market.market import Market
from mcfarm.models.base import Model
from mcfarm.sampling.draws import MOST_PATHS
from mcfarm.simulation import heavy_tails
from mcfarm.simulation.simulation import Simulation

METHODS = ("analytic", "bootstrap", "monte-carlo")
_FRESH_SEED = 0x6672_6573_6820_7061  # flips the seed's bits, so that no fit runs on these paths
_FORMULA_STEP, _PATH_STEP = 1e-6, 2e-2  # of finite differences, relative
_FORMULA_TOLERANCE, _PATH_TOLERANCE = 1e-3, 2e-2  # the share of the cost that may be left to gain
_WIDE_STEP = 0.2  # for a payoff that jumps, which a small step may move on no path


def calibrate(
    model: Model | Simulation,
    quotes: Quotes,
    *,
    market: Market | None = None,
    method: str | None = None,
    free: Names | None = None,
    fixed: Names = (),
    bounds: Bounds | None = None,
    smoothing: Smoothing = 0.0,
    tolerance_bp: float | None = None,
    max_iterations: int = 200,
    check_paths: int | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Fit a model to quotes, by least squares in basis points of normal volatility.

    It minimises the sum of (weight * residual)^2, where a residual is model less market. That of a
    product without a volatility is in basis points of its notional. The search is local. A fit
    that fails warns, and has `converged` False. A volatility too far from the money to be fitted
    is set aside with a warning, and one that is probably of the other type warns.

    A CrossCurrencyModel's currencies are each fitted to the quotes on their own indices, with the
    same options. Each FX volatility is then bootstrapped from its FxOptionQuotes.

    Args:
        model: The starting model. Or a Simulation of it, to fit its prices on those paths.
        quotes: SwaptionQuotes, CapQuotes, FxOptionQuotes and ProductQuotes, in a list or named in
            a dict.
        market: The indices and curves of dated quotes.
        method: "analytic" for a model and "monte-carlo" for a Simulation, by default. "bootstrap"
            gives a Hull-White model one volatility for each expiry, and reprices each quote.
        free: Names from `model.parameters`; a name such as "volatility" stands for all under it.
            By default, `model.free_parameters`.
        fixed: Names to leave alone, even if `free` covers them.
        bounds: (low, high) by name, in the parameter's own unit. None leaves a side open. The
            model's own limits still hold.
        smoothing: A step of 0.0001 between neighbouring pieces costs as much as a residual of this
            many basis points. One number, or one by name.
        tolerance_bp: A fit whose weighted RMS is above this many basis points has failed. If only
            the fresh paths put it clearly above, it warns.
        max_iterations: A search that needs more Jacobians than this has failed.
        check_paths: How many fresh Sobol paths check the fit: by default 8,192, or eight times a
            Simulation's if that is more. 0 skips the check.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    Returns:
        A Calibration. Its `model` is the fitted model, `converged` and `message` say whether that
        can be used, and `rms_bp` is the weighted RMS residual in basis points. `quotes` has each
        quote's residual, as `residuals` gives it, and `check` has the same on the fresh paths.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.03, volatility=0.01)
    >>> quotes = [mc.SwaptionQuote("2Y", "8Y", normal_vol=0.0080),
    ...           mc.SwaptionQuote("5Y", "5Y", normal_vol=0.0075)]
    >>> mc.calibrate(model, quotes, method="bootstrap").model.volatility.values.round(5)
    array([0.00896, 0.0081 ])
    """
    start, simulation = objective.model_of(model), model if isinstance(model, Simulation) else None
    method = method or ("monte-carlo" if simulation else "analytic")
    check_options(
        start, method, free, fixed, bounds, smoothing, tolerance_bp, max_iterations, check_paths
    )
    if check_paths is None:
        check_paths = min(max(8 * simulation.paths, 8192), MOST_PATHS) if simulation else 8192
    quotes = list(quotes) if isinstance(quotes, Iterator) else quotes
    if stages := Stages.of(start, quotes, market):
        if simulation or method == "monte-carlo":
            raise InputError(
                "Quotes in several currencies are fitted by formulas, not on paths. Use the method "
                '"analytic" or "bootstrap", and in Python give the model itself.'
            )
        limits: dict[str, Any] = {"tolerance_bp": tolerance_bp, "max_iterations": max_iterations}
        fit = partial(calibrate, method=method, check_paths=check_paths, progress=progress)
        choice = {"free": free, "fixed": fixed, "bounds": bounds, "smoothing": smoothing}
        return stages.calibrate(partial(fit, **limits), choice)
    if (method == "monte-carlo") != bool(simulation):
        wanted = "the model, not a Simulation" if simulation else "a mcfarm.Simulation of the model"
        raise InputError(f"The method {method!r} takes {wanted}.")
    basket = Basket.of(start, quotes, market)
    screening.warn_of_types(basket)
    screening.require_some(basket)

    with bar("Calibration", None, progress) as shown:
        if method == "bootstrap":
            ends, order = bootstrap.expiries(basket)
            start, names = start.with_volatility_pieces(np.append(0.0, ends[:-1]))
            chosen = Parameters.of(start, names, (), bounds, 0.0)
            problem = Problem(basket, chosen, AnalyticPricer(basket, start), _FORMULA_STEP)
            found = bootstrap.solve(problem, order, shown)
        else:
            chosen = Parameters.of(start, free, fixed, bounds, smoothing)
            found = _search(basket, chosen, simulation, int(max_iterations), shown)
            while fewer := screening.without_unreached(found):
                basket = fewer
                found = _search(basket, chosen, simulation, int(max_iterations), shown)
        problem, moved = found.problem, found.problem.parameters
        fitted = moved.at(found.x)
        table = objective.report(basket, problem.pricer, [fitted], {})
        shown.advance(note=f"{table.rms_bp.item():.3f} bp")
        check = _check(basket, fitted, simulation, int(check_paths)) if check_paths else None

    screening.warn_of_aside(basket)
    failure = convergence.failure(found, table, tolerance_bp)
    message = f"The fit failed. {failure}" if failure else f"Converged at step {found.iterations}."
    if warning := message if failure else convergence.check_warning(check, tolerance_bp):
        notices.warn(warning)
    sampled = heavy_tails.sampled_variance(check_paths or 1, "sobol")
    if exploding := fitted.tail_warning(basket.europeans.times.max(initial=0.0), sampled):
        notices.warn(f"The fitted model is doubtful. {exploding}")
    bounds_hit = {k: str(x) for k, x in zip(moved.names, found.bounds_hit, strict=True) if x}
    if at_bound := convergence.smile_warning(bounds_hit):
        notices.warn(at_bound)
    values = fitted.parameters
    return Calibration(
        model=fitted,
        method=method,
        converged=not failure,
        message=message,
        iterations=found.iterations,
        quotes=table,
        check=check,
        parameters={name: values[name] for name in chosen.moved},
        bounds_hit=bounds_hit,
        undetermined=tuple(name for name in chosen.moved if name not in moved.moved),
        products=basket.products,
        _solution=found,
    )


def check_options(
    model: Model,
    method: str = "analytic",
    free: Names | None = None,
    fixed: Names = (),
    bounds: Bounds | None = None,
    smoothing: Smoothing = 0.0,
    tolerance_bp: float | None = None,
    max_iterations: int = 1,
    check_paths: int | None = None,
) -> None:
    """Refuse the options of `calibrate` that are wrong whatever the quotes."""
    checks.whole("max_iterations", max_iterations, least=1, most=100_000)
    if tolerance_bp is not None:
        checks.positive("tolerance_bp", tolerance_bp)
    if check_paths is not None:
        checks.whole("check_paths", check_paths, least=0, most=MOST_PATHS)
    if checks.choice("method", method, METHODS) != "bootstrap":
        Parameters.of(model, free, fixed, bounds, smoothing)
        return
    model.with_volatility_pieces(np.zeros(1))
    if free is not None or fixed or smoothing:
        raise InputError(
            "A bootstrap moves the volatility alone, and reprices each quote. Leave out free, "
            "fixed and smoothing."
        )


def _search(
    basket: Basket, chosen: Parameters, simulation: Simulation | None, most: int, shown: Bar
) -> Solution:
    """Search by formulas or on a simulation's paths, for at most so many iterations at a time.

    Formulas search from each of the model's starting points. A later one wins only if its cost is
    0.1% below the first's, so that equal fits give the one that started from the user's model.

    Paths start from the formulas' fit where there is one, as that saves most Jacobians. If their
    search stalls, it goes on with a wider step.
    """
    if simulation is None:
        formulas, found = AnalyticPricer(basket, chosen.model), []
        starts, higher = chosen.starting_points(), chosen.higher_volatility_starts()
        for start in starts:
            problem = Problem(basket, start, formulas, _FORMULA_STEP)
            found.append(least_squares(problem, _FORMULA_TOLERANCE, most, shown, polish=True))
            if found[-1].without_time_value:  # Too low a volatility gives such a quote no slope.
                starts += itertools.islice(higher, 1)
        return min(found, key=lambda each: each.cost * (1 if each is found[0] else 1.001))
    farm = MonteCarloPricer(basket, simulation, False)
    chosen = chosen.starting_points()[0]
    with suppress(InputError):
        rough = _search(basket, chosen, None, 200, shown)
        chosen = replace(chosen, model=rough.problem.parameters.at(rough.x))
    for step in (_PATH_STEP, _WIDE_STEP):
        problem = Problem(basket, chosen, farm, step)
        last = least_squares(problem, _PATH_TOLERANCE, most, shown, polish=False)
        if last.iterations and not last.stalled:
            break
        chosen = replace(chosen, model=last.problem.parameters.at(last.x))
    return last


def _check(basket: Basket, model: Model, used: Simulation | None, paths: int) -> xr.Dataset | None:
    """Price the quotes on fresh Sobol paths. A residual that they say nothing about is NaN."""
    if used is None:
        times = needed_times(basket, model)
        times = times[times > timeline.TOLERANCE]
        fresh = Simulation(model, times, paths=paths, seed=_FRESH_SEED, sampler="sobol")
    else:
        seed = used.seed ^ _FRESH_SEED
        fresh = used.replace(model=model, paths=paths, seed=seed, sampler="sobol")
    try:
        result = objective.report(basket, MonteCarloPricer(basket, fresh, False), [model], {})
    except SimulationError as error:
        notices.warn(f"The fit could not be checked on fresh paths. {error}")
        return None
    known = result.residual_bp.where(np.isfinite(result.residual_bp_stderr))
    rms = np.sqrt((known**2).weighted(result.weight**2).mean())
    return result.assign(residual_bp=known, rms_bp=rms).assign_attrs(paths=paths)
