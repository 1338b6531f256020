"""Risk as users call it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mcfarm import checks, memory
from mcfarm.analytics import price_plan, resolution
from mcfarm.analytics.book import NettingSet
from mcfarm.analytics.calibration.result import Calibration
from mcfarm.analytics.closeout import ResolvedBook
from mcfarm.analytics.payoff import named_products
from mcfarm.analytics.profiles import ADJUSTMENTS
from mcfarm.analytics.risk import adjustments, factors
from mcfarm.analytics.risk.factors import KINDS, Label
from mcfarm.analytics.risk.ledgers import Entry, PriceLedger, XvaLedger
from mcfarm.analytics.risk.stress import Stress
from mcfarm.analytics.risk.world import OWN, Shift, World, credit_name
from mcfarm.analytics.simulation import Simulation
from mcfarm.analytics.xva import checked_weights
from mcfarm.errors import InputError
from mcfarm.farm import runner
from mcfarm.farm.statistics import GroupMeans
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve
from mcfarm.market.market import Market
from mcfarm.models.base import Model

_ABSENT = {
    "quote_delta": "No curve came from mcfarm.bootstrap",
    "quote_vega": "There is no calibration",
    "credit_delta": "There is no credit, as there are no XVAs",
    "cds_delta": "No credit came from mcfarm.bootstrap_credit",
}


def sensitivities(
    simulation: Simulation,
    portfolio: Any,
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
    progress: bool | None = None,
) -> xr.Dataset:
    """Return prices and XVAs, and how each changes when a factor rises by one basis point.

    The Dataset holds price(product) and price_risk(product, factor). For a book it also holds
    cva(netting_set) and cva_risk(netting_set, factor), and likewise dva, fca and fba. Each has its
    `_stderr`.

    Args:
        simulation: The paths, which every bump shares.
        portfolio: Products as for `price`, or a book as for `xva`.
        market: As for `xva`.
        own_credit: As for `xva`.
        borrowing_curve: As for `xva`.
        lending_curve: As for `xva`.
        kinds: Some of "delta", "quote_delta", "vega", "quote_vega", "credit_delta" and "cds_delta".
            By default, all that the inputs allow.
        calibration: The fit that gave the model, for vegas by its quotes.
        scenarios: Stresses by name. They make the dimension `scenario`, after "base".
        seeds: They make the dimension `seed`, in place of the simulation's.
        prices: Whether a book's trades are priced too.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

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
    checks.instance("simulation", simulation, Simulation, "a mcfarm.Simulation(model, times, ...)")
    checks.instance("calibration", calibration, Calibration | None, "what mcfarm.calibrate returns")
    funding, book = (borrowing_curve, lending_curve), None
    products: dict[str, Any] = {}
    planner, credits = simulation._planner, {}
    if isinstance(portfolio, Mapping) and any(
        isinstance(x, NettingSet) for x in portfolio.values()
    ):
        book = ResolvedBook.of(simulation, portfolio, market)
        checked_weights(book, own_credit, *funding)
        credits = {credit_name(each.name): each.credit for each in book.sets} | {OWN: own_credit}
        if checks.flag("prices", prices):
            products = {name: x for each in book.sets for name, x in each.contracts.items()}
            planner = simulation.replace(
                times=price_plan.reaching(simulation.times, products)
            )._planner
    elif any(x is not None for x in (own_credit, *funding)) or not prices:
        raise InputError(
            "Credit, funding and prices=False are for XVAs. Give a book of NettingSets."
        )
    else:
        products = price_plan.resolved(planner, named_products(portfolio), market)
    base = World.of(simulation.model, market, funding, credits)
    worlds = _worlds(base, scenarios)
    used = [simulation.seed] if seeds is None else _seeds(simulation, seeds)
    labels, needed, chain = _factors(base, kinds, calibration)
    movers = factors.direct(base)

    count = GroupMeans.count(simulation.sampler)
    size = 8 * (2 + len(needed) + len(labels)) * len(worlds) * len(used)
    size *= len(products) + count * (4 * len(book.sets) if book else len(products))
    memory.require(size, "This risk", "Ask for fewer kinds, scenarios, seeds or netting sets.")
    entries: list[Entry] = []
    ledgers = []
    for world in worlds.values():
        shift, bumps = Shift(base, world), {label: movers[label](world) for label in needed}
        moved = {name: shift.contract(each) for name, each in products.items()}
        stressed = book and replace(book, sets=[adjustments.moved(x, shift) for x in book.sets])
        for seed in used:
            priced = PriceLedger(moved, world, bumps, count)
            entries += priced.entries(replace(planner, seed=seed), simulation.paths)
            adjusted = XvaLedger(stressed, world, bumps, count) if stressed else None
            if book and adjusted:
                neutral = replace(book.planner, model=world.model.risk_neutral(), seed=seed)
                entries += adjusted.entries(neutral, simulation.paths)
            ledgers.append((priced, adjusted))
    works, counts = [work for work, _ in entries], np.ones(count)
    results = runner.run(works, range(simulation.paths), "Risk", progress) if works else []
    for (_, enter), result in zip(entries, results, strict=True):
        enter(result.means)
        counts = result.counts

    parts = [_estimates(*pair, chain, counts) for pair in ledgers]
    shape = len(worlds), len(used)
    variables: dict[str, Any] = {}
    for name in parts[0]:
        dims = "scenario", "seed", "product" if name == "price" else "netting_set"
        both = np.stack([part[name] for part in parts], 1).reshape(2, *shape, len(chain), -1)
        for suffix, values in zip(("", "_stderr"), both, strict=True):
            variables[name + suffix] = dims, values[:, :, 0]
            variables[f"{name}_risk{suffix}"] = (*dims, "factor"), values[:, :, 1:].swapaxes(2, 3)
    coordinates: dict[str, Any] = {
        "scenario": list(worlds),
        "seed": np.array(used, dtype=np.uint64),
        "factor": np.array([str(label) for label in labels], dtype=str),
        **{
            key: ("factor", np.array([getattr(label, key) for label in labels], dtype=str))
            for key in ("kind", "source", "bucket")
        },
        **({"product": list(products)} if products else {}),
        **({"netting_set": [each.name for each in book.sets]} if book else {}),
    }
    attributes = planner.attributes | {"paths": simulation.paths}
    if seeds is not None:
        del attributes["seed"]
    unasked = {dim: 0 for dim, x in (("scenario", scenarios), ("seed", seeds)) if x is None}
    result = xr.Dataset(variables, coordinates, attributes).isel(unasked, drop=True)
    return result.set_xindex("kind").set_xindex("source")


def check_options(
    model: Model, market: Market, xva: Mapping[str, Any], scenarios: Any, kinds: Any
) -> None:
    """Refuse unknown kinds, and stresses that do not suit the model or the curves."""
    _worlds(World.of(model, market, (xva["borrowing_curve"], xva["lending_curve"]), {}), scenarios)
    for kind in kinds or ():
        checks.choice("kind", kind, KINDS)


def _worlds(base: World, scenarios: Any) -> dict[str, World]:
    wanted, worlds = 'a dict such as {"up": mcfarm.Stress(rates=0.01)}', {"base": base}
    for name, stress in (
        checks.instance("scenarios", scenarios, Mapping | None, wanted) or {}
    ).items():
        if checks.instance("A scenario's name", name, str, "text") in worlds:
            raise InputError('The scenario "base" is the market as it is. Rename yours.')
        with resolution.about(name, "Scenario"):
            worlds[name] = checks.instance("It", stress, Stress, "a mcfarm.Stress").applied(base)
    return worlds


def _seeds(simulation: Simulation, seeds: Any) -> list[int]:
    checks.instance("seeds", seeds, Collection, "a list such as [1, 2, 3]")
    used = [simulation.replace(seed=seed).seed for seed in seeds]
    if not used or len(set(used)) < len(used):
        raise InputError("seeds must list one or more seeds, each once.")
    return used


def _factors(
    world: World, kinds: Any, calibration: Calibration | None
) -> tuple[list[Label], list[Label], Matrix]:
    """Return the labels, the factors to move, and the matrix from [1 + moved] to [1 + label]."""
    asked = [kinds] if isinstance(kinds, str) else kinds
    checks.instance("kinds", asked, Collection | None, 'a list such as ["delta", "vega"]')
    chosen = KINDS if asked is None else [checks.choice("kind", kind, KINDS) for kind in asked]
    direct = factors.direct(world)
    rows = {label: {label: 1.0} for label in direct if label.kind in chosen}
    rows |= factors.by_quote(world, chosen)
    if calibration and "quote_vega" in chosen:
        rows |= factors.by_calibration(world, calibration)
    labels = sorted(rows, key=lambda label: KINDS.index(label.kind))
    for kind in (kind for kind in asked or () if not any(x.kind == kind for x in labels)):
        raise InputError(f"{_ABSENT[kind]}, so there is no {kind}. Leave that kind out.")
    needed = [label for label in direct if any(row.get(label) for row in rows.values())]
    chain = np.zeros((1 + len(labels), 1 + len(needed)))
    chain[0, 0] = 1.0
    for n, label in enumerate(labels, start=1):
        chain[n, 1:] = [rows[label].get(each, 0.0) for each in needed]
    return labels, needed, chain


def _estimates(
    priced: PriceLedger, adjusted: XvaLedger | None, chain: Matrix, counts: Vector
) -> dict[str, Matrix]:
    """Return [(mean, stderr), 1 + label, product or set] for each measure."""

    def estimate(sums: Matrix) -> Matrix:
        return np.array(GroupMeans(counts, np.tensordot(chain, sums, 1)).estimate())

    found = {}
    if priced.names:
        found["price"] = np.stack([chain @ priced.exact, np.zeros((len(chain), len(priced.names)))])
        found["price"][:, :, [x in priced.simulated for x in priced.names]] += estimate(priced.sums)
    if adjusted:
        adjusted.close()
        found |= zip(ADJUSTMENTS, np.moveaxis(estimate(adjusted.sums), -1, 0), strict=True)
    return found
