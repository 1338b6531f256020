"""Risk as users call it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import TypeGuard, cast, get_args

import numpy as np
import xarray as xr

from mcfarm.analytics.calibration.result import Calibration
from mcfarm.analytics.pricing.prices import Prices, book_of
from mcfarm.analytics.risk import factors
from mcfarm.analytics.risk.factors import KINDS, RiskFactor
from mcfarm.analytics.risk.market_state import OWN, MarketState, credit_name
from mcfarm.analytics.risk.revaluation import Method, Revaluation
from mcfarm.analytics.risk.stress import Stress, stressed
from mcfarm.analytics.xva.weights import Weights
from mcfarm.core import answers, checks, memory
from mcfarm.engine.run import estimate, warn_of_errors
from mcfarm.errors import InputError
from mcfarm.farm.statistics import GroupMeans
from mcfarm.kernels.jit import Matrix
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve
from mcfarm.market.market import Market
from mcfarm.simulation.simulation import Simulation, checked_simulation
from mcfarm.valuation import resolution
from mcfarm.valuation.book import NettingSet
from mcfarm.valuation.resolved_book import Integration, ResolvedBook
from mcfarm.valuation.user_payoff import Products

_STEPPING_WORK = 2000  # a guess for products, whose paths are planned on the workers alone
_ABSENT = {
    "quote_delta": "No curve came from mcfarm.bootstrap",
    "quote_vega": "There is no calibration",
    "credit_delta": "There is no credit, as there are no XVAs",
    "cds_delta": "No credit came from mcfarm.bootstrap_credit",
    "fx_delta": "The model has one currency",
}


def sensitivities(
    simulation: Simulation,
    portfolio: Products | Mapping[str, NettingSet],
    *,
    market: Market | None = None,
    own_credit: Credit | None = None,
    borrowing_curve: Curve | None = None,
    lending_curve: Curve | None = None,
    kinds: Collection[str] | None = None,
    calibration: Calibration | None = None,
    scenarios: Mapping[str, Stress] | None = None,
    seeds: Sequence[int] | None = None,
    prices: bool = True,
    integration: Integration = "auto",
    method: Method = "adjoint",
    progress: bool | None = None,
) -> xr.Dataset:
    """Compute prices and XVAs, and how each changes when a factor rises by one basis point.

    Args:
        simulation: The paths, which every bump shares.
        portfolio: Products as for `price`, or a book as for `xva`.
        market: The indices, projection curves and past fixings of dated trades.
        own_credit: Our own credit. Without it we cannot default, so DVA is zero.
        borrowing_curve: The curve at which we borrow. Without it FCA is zero.
        lending_curve: The curve at which we lend. Without it FBA is zero.
        kinds: Some of "delta", "quote_delta", "vega", "quote_vega", "credit_delta", "cds_delta" and
            "fx_delta". By default, all that the inputs allow.
        calibration: The fit that gave the model, for vegas by its quotes.
        scenarios: Stresses by name. They make the dimension `scenario`, after "base".
        seeds: They make the dimension `seed`, in place of the simulation's.
        prices: Whether a book's trades are priced too.
        integration: How exposure is summed over time: "grid" on the simulation's times, "daily" on
            every calendar day, or "auto", which is daily for a set with a CSA or a very short life.
        method: "adjoint" differentiates each path wherever it can, which costs a few runs however
            many factors there are. "bump" takes central differences on the same paths. It runs them
            again for each factor, but for the deltas of a Hull-White set without options.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    Returns:
        price(product) and price_risk(product, factor). For a book, also cva(netting_set) and
        cva_risk(netting_set, factor), and likewise dva, fca and fba. Each has its `_stderr`. All
        are in the portfolio's base currency, and a risk is the change for a rise of 0.0001. An FX
        spot rises by that share of itself.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, [5], paths=65_536, sampler="sobol")
    >>> swaption = {"5x10": mc.Swaption(expiry=5, end=15, strike=0.03, notional=1e6)}
    >>> mc.sensitivities(simulation, swaption).price_risk.sel(product="5x10").to_series().round()
    factor
    delta: discount 1Y      338.0
    vega: mean_reversion    -31.0
    vega: volatility        474.0
    Name: price_risk, dtype: float64
    """
    planner, market = checked_simulation(simulation)._planner, resolution.checked_market(market)
    checks.instance("calibration", calibration, Calibration | None, "what mcfarm.calibrate returns")
    checks.choice("method", method, get_args(Method))
    funding, credits = (borrowing_curve, lending_curve), {}
    if _is_book(portfolio):
        book = ResolvedBook.of(simulation, portfolio, market, integration)
        Weights.of(book, own_credit, *funding).checked(book.sets)
        credits = {credit_name(each.name): each.credit for each in book.sets} | {OWN: own_credit}
    elif any(x is not None for x in (own_credit, *funding)) or not prices:
        raise InputError(
            "Credit, funding and prices=False are for XVAs. Give a book of NettingSets."
        )
    else:
        book = book_of(planner, cast(Products, portfolio), market)
        book = replace(book, stepping_work=_STEPPING_WORK)
    products = list(book.contracts) if not credits or checks.flag("prices", prices) else []
    pricing = Prices.of(simulation, book) if products else None
    base = MarketState.of(simulation.model, market, funding, credits)
    states = stressed(base, scenarios)
    used = [simulation.seed] if seeds is None else _seeds(simulation, seeds)
    shown, needed, chain = _factors(base, kinds, calibration)
    bumps, groups = factors.direct(base), GroupMeans.sizes(simulation.paths, simulation.sampler)

    size = 8 * (2 + len(needed) + len(shown)) * len(states) * len(used)
    size *= len(products) + len(groups) * (4 * len(book.sets) if credits else len(products))
    memory.require(size, "This risk", "Ask for fewer kinds, scenarios, seeds or netting sets.")
    revaluations = [
        Revaluation(
            _moved(book, base, state), state, {x: bumps[x](state) for x in needed}, pricing, method
        )
        for state in states.values()
    ]
    runs = list(product(revaluations, used))
    requests = [x for each, seed in runs for x in each.requests(replace(planner, seed=seed))]
    for base_run in requests[:: (1 + len(needed)) * len(used)]:  # one for each scenario
        warn_of_errors(base_run, simulation.paths)
    results = iter(estimate(requests, simulation.paths, "Risk", progress))
    parts = [each.risk(list(islice(results, 1 + len(needed))), chain, groups) for each, _ in runs]

    variables = {}
    for name in parts[0]:
        dims = "scenario", "seed", "product" if name == "price" else "netting_set"
        both = np.stack([part[name] for part in parts], 1)
        both = both.reshape(2, len(states), len(used), len(chain), -1)
        for suffix, values in zip(("", "_stderr"), both, strict=True):
            risks = values[:, :, 1:].swapaxes(2, 3)
            variables[name + suffix] = xr.Variable(dims, values[:, :, 0])
            variables[f"{name}_risk{suffix}"] = xr.Variable((*dims, "factor"), risks)
    labels = {
        "scenario": list(states),
        "seed": np.array(used, dtype=np.uint64),
        "factor": np.array([str(factor) for factor in shown], dtype=str),
        **{
            key: ("factor", np.array([getattr(factor, key) for factor in shown], dtype=str))
            for key in ("kind", "source", "bucket")
        },
        **({"product": products} if products else {}),
        **(book.set_labels if credits else {}),
    }
    attributes = planner.attributes | {"paths": simulation.paths}
    if seeds is not None:
        del attributes["seed"]
    unasked = {dim: 0 for dim, x in (("scenario", scenarios), ("seed", seeds)) if x is None}
    result = xr.Dataset(variables, labels, attributes).isel(unasked, drop=True)
    return answers.labelled(result.set_xindex("kind").set_xindex("source"), book.currency)


def _is_book(given: Products | Mapping[str, NettingSet]) -> TypeGuard[Mapping[str, NettingSet]]:
    return isinstance(given, Mapping) and any(isinstance(x, NettingSet) for x in given.values())


def _moved(book: ResolvedBook, base: MarketState, state: MarketState) -> ResolvedBook:
    """Return the book bound to a stressed market's curves, with that market's credits."""
    shift, credits = state.shift_from(base), state.credits
    sets = [replace(x.shifted(shift), credit=credits.get(credit_name(x.name))) for x in book.sets]
    return replace(book, sets=sets, curves=state.model.curves)


def _seeds(simulation: Simulation, seeds: Sequence[int]) -> list[int]:
    checks.instance("seeds", seeds, Collection, "a list such as [1, 2, 3]")
    used = [simulation.replace(seed=seed).seed for seed in seeds]
    if not used or len(set(used)) < len(used):
        raise InputError("seeds must list one or more seeds, each once.")
    return used


def _factors(
    state: MarketState, kinds: Collection[str] | None, calibration: Calibration | None
) -> tuple[list[RiskFactor], list[RiskFactor], Matrix]:
    """Return the factors to show, those to bump, and the matrix [1 + shown, 1 + bumped]."""
    asked = [kinds] if isinstance(kinds, str) else kinds
    checks.instance("kinds", asked, Collection | None, 'a list such as ["delta", "vega"]')
    chosen = KINDS if asked is None else [checks.choice("kind", kind, KINDS) for kind in asked]
    direct = factors.direct(state)
    rows = {factor: {factor: 1.0} for factor in direct if factor.kind in chosen}
    rows |= factors.by_quote(state, chosen)
    if calibration and "quote_vega" in chosen:
        rows |= factors.by_calibration(state, calibration)
    shown = sorted(rows, key=lambda factor: KINDS.index(factor.kind))
    for kind in (kind for kind in asked or () if not any(x.kind == kind for x in shown)):
        raise InputError(f"{_ABSENT[kind]}, so there is no {kind}. Leave that kind out.")
    needed = [factor for factor in direct if any(row.get(factor) for row in rows.values())]
    chain = np.zeros((1 + len(shown), 1 + len(needed)))
    chain[0, 0] = 1.0
    for n, factor in enumerate(shown, start=1):
        chain[n, 1:] = [rows[factor].get(each, 0.0) for each in needed]
    return shown, needed, chain
