"""The calculations whose values the first release fixed. They use the public interface alone.

`PYTHONPATH=CHECKOUT python tests/released.py > tests/reference/released.json` stores what the
mcfarm in that checkout gives. Do that only with a checkout of a release.

That release summed XVAs on the grid. Its LMM exposures of options and overnight rates were wrong,
so the LMM's books here keep only their other trades. Hull-White's books come with and without their
options, whose values between their dates that release tabulated in another way.
"""

import inspect
import json
from functools import partial

import numpy as np
from books import CURVES, DISCOUNT, HULL_WHITE, LMM, MARKET, TRADES
from support import SAMPLERS

import mcfarm as mc

TIMES = [0.25, 1, 1.75, 3, 5, 7]
MODELS = {
    "hull-white": HULL_WHITE.replace(
        mean_reversion=mc.Piecewise([0, 2.2], [0.04, -0.01]),
        volatility=mc.Piecewise([0, 1.3], [0.008, 0.011]),
        forward_curve=CURVES["EURIBOR-6M"],
    ),
    "lmm spot": LMM.replace(tenor=np.arange(11)),
    "lmm terminal": mc.LiborMarketModel(
        DISCOUNT,
        forward_curve=CURVES["EURIBOR-6M"],
        tenor=np.arange(11),
        volatility=0.15,
        displacement=0.02,
        measure="terminal",
        scheme="euler",
    ),
}
PLAIN = {
    "zero bond": mc.ZeroBond(4.3, notional=1e6),
    "plain swap": mc.Swap(start=0.5, end=6, strike=0.03, notional=1e6),
    "digital": mc.Digital(start=2, end=3, strike=0.027, notional=1e5),
    "bond option": mc.BondOption(expiry=2.4, maturity=6, strike=0.9, notional=-1e6),
    "plain bermudan": mc.BermudanSwaption(expiry=2, end=6, strike=0.03, notional=1e6),
}
CMS = mc.trades.CmsLeg(
    start="2027-01-15",
    end="2030-01-15",
    notional=1e6,
    index="EURIBOR-6M",
    swap_tenor="2Y",
    float_frequency="1Y",
    floor=0.02,
)
PRODUCTS = TRADES | PLAIN | {"cms": CMS}
CREDIT = mc.Credit(hazard_rate=mc.Piecewise([0, 2], [0.02, 0.03]), recovery=0.4)
FUNDING = {
    "own_credit": mc.Credit(hazard_rate=0.01, recovery=0.3),
    "borrowing_curve": mc.Curve.flat(0.035),
    "lending_curve": mc.Curve.flat(0.031),
}
MARGINED = mc.CSA(threshold=5e3, minimum_transfer=2e3, independent_amount=1e3)


ON_GRID = {"integration": "grid"} if "integration" in inspect.signature(mc.xva).parameters else {}
BUMPED = {"method": "bump"} if "method" in inspect.signature(mc.sensitivities).parameters else {}
TERM_RATES = {"swap", "lagged swap", "fra", "zero bond", "plain swap"}
LINEAR = TERM_RATES | {"ois", "basis"}
WITHOUT_OPTIONS = MODELS["hull-white"].replace()


def as_released(book, simulation):
    if simulation.model is MODELS["hull-white"]:
        return book
    wanted = LINEAR if simulation.model is WITHOUT_OPTIONS else TERM_RATES
    kept = {
        name: {trade: x for trade, x in each.trades.items() if trade in wanted}
        for name, each in book.items()
    }
    return {name: book[name].replace(trades=trades) for name, trades in kept.items() if trades}


def netting_set(names, csa=None):
    trades = {name: PRODUCTS[name] for name in names.split(", ")}
    return mc.NettingSet(trades, credit=CREDIT, csa=csa)


BOOK = {
    "none": netting_set("swap, fra, cap, cash swaption, bermudan, digital, zero bond"),
    "margined": netting_set("ois, lagged swap, floor, cash bermudan, cms", MARGINED),
    "unpaid": netting_set("basis, plain swap, swaption", mc.CSA(margin_period_flows="unpaid")),
}
RISK_BOOK = {
    "linear": netting_set("swap, fra, plain swap"),
    "margined": netting_set("ois, lagged swap", MARGINED),
    "option": netting_set("cash bermudan"),
}


def paths(simulation):
    cube = simulation.replace(tenor=[0, 2, 5, 6]).dataset(times=[1, 2.6]).isel(path=[0, 1, 333])
    return cube.assign(fixing=simulation.forward_rate(4.1, 4.5, 5.25).isel(path=[0, 1, 333]))


def prices(simulation):
    payoff = mc.Payoff(lambda cube: 1e6 / cube.numeraire.sel(time=2.5), times=[2.5])
    return mc.price(simulation, PRODUCTS | {"payoff": payoff}, market=MARKET)


def xva(simulation):
    return mc.xva(simulation, as_released(BOOK, simulation), market=MARKET, **FUNDING, **ON_GRID)


def allocation(simulation):
    return mc.allocate_cva(simulation, as_released(BOOK, simulation), market=MARKET, **ON_GRID)


def incremental(simulation):
    name = "ois swaption" if simulation.model is MODELS["hull-white"] else "fra"
    book, new = as_released(BOOK, simulation), {"unpaid": {"new": TRADES[name]}}
    return mc.incremental_xva(simulation, book, new, market=MARKET, **FUNDING, **ON_GRID)


def values(simulation):
    book = as_released({"set": BOOK["margined"]}, simulation)
    return mc.value_cube(simulation, book, market=MARKET, by="trade").isel(path=[2])


def risk(simulation):
    """Return the sum of the factors of each kind and source, weighted so that each one counts."""
    book = as_released(RISK_BOOK, simulation)
    found = mc.sensitivities(simulation, book, market=MARKET, **FUNDING, **ON_GRID, **BUMPED)
    weights = found.factor.copy(data=np.linspace(1, 0.5, found.sizes["factor"]))
    groups = found.kind.values + ": " + found.source.values
    for name in [name for name in found if "factor" in found[name].dims]:
        weighted = (found[name] * weights).assign_coords(group=("factor", groups))
        found[name] = weighted.groupby("group").sum()
    return found


def _run(calculation, model, sampler):
    simulation = mc.Simulation(model, TIMES, paths=600, seed=2026, sampler=sampler)
    return {name: x.values.ravel().tolist() for name, x in calculation(simulation).items()}


CASES = {
    f"{calculation.__name__}, {name}, {sampler}": partial(_run, calculation, model, sampler)
    for calculation in (paths, prices, xva, allocation, incremental, values, risk)
    for m, (name, model) in enumerate(MODELS.items())
    for s, sampler in enumerate(SAMPLERS)
    # The LMM runs again for each bump, so each of its measures takes only some samplers.
    if calculation is not risk or m == 0 or m == 1 + s % 2
}
CASES |= {
    f"{calculation.__name__}, hull-white without options, {sampler}": partial(
        _run, calculation, WITHOUT_OPTIONS, sampler
    )
    for calculation, sampler in zip(
        (xva, allocation, incremental, values, risk), SAMPLERS * 2, strict=False
    )
}

if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(case())}" for name, case in CASES.items())
    print("{", ",\n".join(lines), "}", sep="\n")
