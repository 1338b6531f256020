"""Calibration as users call it."""

import itertools
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mcfarm import checks, clock, notices
from mcfarm.analytics.calibration import bootstrap, objective, search, verdict
from mcfarm.analytics.calibration.basket import Basket
from mcfarm.analytics.calibration.parameters import Parameters
from mcfarm.analytics.calibration.pricers import Farm, Formulas, needed_times
from mcfarm.analytics.calibration.result import Calibration
from mcfarm.analytics.calibration.search import Problem, Solution
from mcfarm.analytics.simulation import Simulation
from mcfarm.errors import InputError, SimulationError
from mcfarm.farm.progress import Bar, bar
from mcfarm.market.market import Market
from mcfarm.models.base import Model
from mcfarm.sampling.draws import MOST_PATHS

METHODS = ("analytic", "bootstrap", "monte-carlo")
_FRESH_SEED = 0x6672_6573_6820_7061  # flips the seed's bits, so that no fit runs on these paths
# The relative step of finite differences, and the share of the cost that is not worth an iteration.
_EXACT, _SIMULATED = (1e-6, 1e-3), (2e-2, 2e-2)
_WIDE_STEP = 0.2  # for a payoff that jumps, which a small step may move on no path


def calibrate(
    model: Model | Simulation,
    quotes: Any,
    *,
    market: Market | None = None,
    method: str | None = None,
    free: Collection[str] | None = None,
    fixed: Collection[str] = (),
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    smoothing: float | Mapping[str, float] = 0.0,
    tolerance_bp: float | None = None,
    max_iterations: int = 200,
    check_paths: int | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Fit a model to quotes, by least squares in basis points of normal volatility.

    A fit that fails warns, and has `converged` False.

    Args:
        model: The starting model. Or a Simulation of it, to fit its prices on those paths.
        quotes: SwaptionQuotes, CapQuotes and ProductQuotes, in a list or named in a dict.
        market: The indices and curves of dated quotes.
        method: "analytic" for a model and "monte-carlo" for a Simulation, by default. "bootstrap"
            gives a Hull-White model one volatility for each expiry, and reprices each quote.
        free: Names from `model.parameters`; a name such as "volatility" stands for all under it.
            By default, `model.free_parameters`.
        fixed: Names to leave alone.
        bounds: (low, high) by name. None leaves a side open.
        smoothing: What a step between neighbouring pieces costs, against a residual of the same
            size. One number, or one by name.
        tolerance_bp: A fit with a larger RMS has failed.
        max_iterations: So has one that needs more Jacobians.
        check_paths: How many fresh Sobol paths check the fit: by default 8,192, or eight times a
            Simulation's. 0 skips the check.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.03, volatility=0.01)
    >>> quotes = [mc.SwaptionQuote("2Y", "8Y", normal_vol=0.0080),
    ...           mc.SwaptionQuote("5Y", "5Y", normal_vol=0.0075)]
    >>> mc.calibrate(model, quotes, method="bootstrap").model.volatility.values.round(5)
    array([0.00896, 0.0081 ])
    """
    start, simulation = objective.model_of(model), model if isinstance(model, Simulation) else None
    method = method or METHODS[2 * bool(simulation)]
    check_options(
        start, method, free, fixed, bounds, smoothing, tolerance_bp, max_iterations, check_paths
    )
    if (method == "monte-carlo") != bool(simulation):
        wanted = "the model, not a Simulation" if simulation else "a mcfarm.Simulation of the model"
        raise InputError(f"The method {method!r} takes {wanted}.")
    if check_paths is None:
        check_paths = min(max(8 * simulation.paths, 8192), MOST_PATHS) if simulation else 8192
    basket = Basket.of(start, quotes, market)
    if not basket.column("weight").any():
        raise InputError("Every quote has weight 0. Give at least one a weight.")

    with bar("Calibration", None, progress) as shown:
        if method == "bootstrap":
            ends, order = bootstrap.expiries(basket)
            start, names = start.with_volatility_pieces(np.append(0.0, ends[:-1]))
            chosen = Parameters.of(start, names, (), bounds, 0.0)
            problem = Problem(basket, chosen, Formulas(basket, start), _EXACT[0])
            found = bootstrap.solve(problem, order, shown)
        else:
            chosen = Parameters.of(start, free, fixed, bounds, smoothing)
            found = _search(basket, chosen, simulation, int(max_iterations), shown)
        problem, moved = found.problem, found.problem.parameters
        fitted = moved.at(found.x)
        table = objective.report(basket, problem.pricer, [fitted], {})
        shown.advance(note=f"{table.rms_bp.item():.3f} bp")
        check = _check(basket, fitted, simulation, int(check_paths)) if check_paths else None

    failure = verdict.failure(found, table, tolerance_bp)
    message = f"The fit failed. {failure}" if failure else f"Converged at step {found.iterations}."
    if said := message if failure else verdict.doubt(check, tolerance_bp):
        notices.warn(said)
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
        bounds_hit={name: str(x) for name, x in zip(moved.names, found.sides, strict=True) if x},
        undetermined=tuple(name for name in chosen.moved if name not in moved.moved),
        products=basket.products,
        _solution=found,
    )


def check_options(
    model: Model,
    method: Any = "analytic",
    free: Any = None,
    fixed: Any = (),
    bounds: Any = None,
    smoothing: Any = 0.0,
    tolerance_bp: Any = None,
    max_iterations: Any = 1,
    check_paths: Any = None,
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
    """On paths, start from the formulas' fit where there is one, as that saves most Jacobians."""
    if simulation is None:
        formulas, found = Formulas(basket, chosen.model), []
        starts, raised = chosen.starting_points(), chosen.raised()
        for start in starts:
            problem = Problem(basket, start, formulas, _EXACT[0])
            found.append(search.least_squares(problem, _EXACT[1], most, shown, polish=True))
            if found[-1].unreached:  # far from the money, a low volatility has no slope
                starts += itertools.islice(raised, 1)
        return min(found, key=lambda each: each.cost * (1 if each is found[0] else 1.001))
    farm = Farm(basket, simulation, False)
    chosen = chosen.starting_points()[0]
    with suppress(InputError):
        rough = _search(basket, chosen, None, 200, shown)
        chosen = replace(chosen, model=rough.problem.parameters.at(rough.x))
    for step in (_SIMULATED[0], _WIDE_STEP):
        problem = Problem(basket, chosen, farm, step)
        last = search.least_squares(problem, _SIMULATED[1], most, shown, polish=False)
        if last.iterations and not last.stalled:
            break
        chosen = replace(chosen, model=last.problem.parameters.at(last.x))
    return last


def _check(basket: Basket, model: Model, used: Simulation | None, paths: int) -> xr.Dataset | None:
    options: dict[str, Any] = {"paths": paths, "sampler": "sobol"}
    if used is None:
        times = needed_times(basket, model)
        fresh = Simulation(model, times[times > clock.TOLERANCE], seed=_FRESH_SEED, **options)
    else:
        fresh = used.replace(model=model, seed=used.seed ^ _FRESH_SEED, **options)
    try:
        result = objective.report(basket, Farm(basket, fresh, False), [model], {})
    except SimulationError as error:
        notices.warn(f"The fit could not be checked on fresh paths. {error}")
        return None
    seen = result.residual_bp.where(np.isfinite(result.residual_bp_stderr))
    rms = np.sqrt((seen**2).weighted(result.weight**2).mean())
    return result.assign(residual_bp=seen, rms_bp=rms).assign_attrs(paths=paths)
