"""Curve deltas under the LIBOR market model by adjoints, against bumps on the same paths."""

import numpy as np
import pytest
from books import AHEAD, LMM, MARKET, PAYER, TODAY, TRADES, curve, one_set
from test_adjoint import CREDIT, CSAS, FUNDING, GRID, SMOOTH, assert_agree, book_of

import mcfarm as mc
from mcfarm.analytics.risk import factors
from mcfarm.engine.plan import BlockPlan

LOGNORMAL = LMM.replace(dynamics="lognormal", volatility=0.3)
MODELS = {
    "normal": LMM,
    "lognormal Euler": LOGNORMAL.replace(scheme="euler", factors=1, measure="terminal"),
    "displaced": LOGNORMAL.replace(
        displacement=np.linspace(0.005, 0.02, 16), forward_curve=curve(0.003), factors=5
    ),
}
OPTIONS = {"market": MARKET, "kinds": ["delta"], **FUNDING}


def both(simulation, portfolio, **options):
    methods = "adjoint", "bump"
    return [mc.sensitivities(simulation, portfolio, method=x, **options) for x in methods]


@pytest.fixture
def tiny_bumps(monkeypatch):
    """Bumps that cross no kink on a few paths, so that they are derivatives but for rounding."""
    monkeypatch.setattr(factors, "BASIS_POINT", 1e-8)


def assert_exact(found, expected):
    for name in (x for x in found if x.endswith("_risk")):
        largest = np.abs(expected[name].values).max(axis=-1, keepdims=True)
        for each in (name, f"{name}_stderr"):
            assert (np.abs(found[each] - expected[each]).values <= 1e-5 * largest).all(), each
    assert_agree(found, expected, 1e-5, 0)


@pytest.mark.parametrize(
    ("model", "integration"),
    [("normal", "grid"), ("lognormal Euler", "daily"), ("displaced", "grid")],
)
def test_swaps_and_caps_have_the_derivatives_of_their_paths(model, integration, tiny_bumps):
    csas = {"none": None, "threshold": CSAS["threshold"]}
    csas["unpaid"] = mc.CSA(margin_period_flows="unpaid")
    book = book_of({name: TRADES[name] for name in SMOOTH}, csas)
    simulation = mc.Simulation(MODELS[model], GRID[1::2], paths=70)
    assert_exact(*both(simulation, book, integration=integration, prices=False, **OPTIONS))


@pytest.mark.parametrize("measure", ["spot", "terminal"])
@pytest.mark.parametrize("model", MODELS)
def test_prices_have_the_derivatives_of_their_paths(model, measure, tiny_bumps):
    names = "cap", "floor", "swaption", "ois swaption", "cash swaption"
    products = {name: TRADES[name] for name in names} | {
        "undated swap": mc.Swap(start=0, end=6, strike=0.03, notional=1e6),
        "undated swaption": mc.Swaption(expiry=2, end=8, strike=0.03, notional=1e6),
    }
    simulation = mc.Simulation(MODELS[model].replace(measure=measure), GRID, paths=130)
    assert_exact(*both(simulation, products, market=MARKET, kinds=["delta"]))


@pytest.mark.filterwarnings("ignore:.*after the grid ends")
@pytest.mark.parametrize("model", MODELS)
def test_swaptions_have_the_derivatives_of_their_formula_before_they_expire(model, tiny_bumps):
    trades = {name: TRADES[name] for name in ("swaption", "ois swaption")}
    trades["short"] = TRADES["swaption"].replace(position="short", fixed_rate=0.02, payment_lag=5)
    book = {name: one_set({name: trade})["CPTY"] for name, trade in trades.items()}
    simulation = mc.Simulation(MODELS[model], [0.3, 0.5, 0.9, 1.2, 1.3], paths=70)
    assert_exact(*both(simulation, book, integration="grid", prices=False, **OPTIONS))


@pytest.mark.filterwarnings("ignore:.*after the grid ends")
def test_overnight_rates_have_their_derivatives_in_every_period(tiny_bumps):
    """The account's volatility depends on today's forwards, and on a spare one at the end."""
    terms = {"start": "2026-02-03", "end": "2028-01-03", "index": "ESTR", "float_frequency": "3M"}
    plain = TRADES["ois"].replace(**terms, fixed_rate=0.021)
    trades = {"plain": plain, "lookback": plain.replace(lookback=5, lockout=2)}
    book = {name: one_set({name: trade})["CPTY"] for name, trade in trades.items()}
    model = LOGNORMAL.replace(tenor=np.arange(5) / 2)
    simulation = mc.Simulation(model, np.arange(1, 20) / 10, paths=70)
    assert_exact(*both(simulation, book, integration="grid", prices=False, **OPTIONS))


def test_amounts_that_net_to_nothing_still_move(tiny_bumps):
    """Two indices have equal curves, so their coupons cancel until one of those moves."""
    twin = MARKET.index("EURIBOR-6M").replace(name="TWIN")
    market = mc.Market(curves=dict.fromkeys(("EURIBOR-6M", "TWIN"), curve(0.002)), indices=[twin])
    payer = mc.trades.Swap(**AHEAD, **PAYER)
    trades = {"payer": payer, "receiver": payer.replace(side="receiver", index="TWIN")}
    book = one_set(trades | {"bond": TRADES["bond"]})
    found, expected = both(mc.Simulation(LMM, GRID, paths=70), book, market=market, kinds="delta")
    assert_exact(found, expected)


@pytest.mark.parametrize("integration", ["grid", "daily"])
@pytest.mark.slow
def test_europeans_and_minimum_transfers_have_the_risk_of_bumps(integration):
    """A bump that crosses no boundary misses its jump, so there are few pillars and many paths."""
    rates = np.array([0.02, 0.022, 0.028])
    discount, euribor = (
        mc.Curve.from_zero_rates([0, 3, 8], rates + x, as_of=TODAY) for x in (0, 0.002)
    )
    trades = {name: TRADES[name] for name in ("swap", "floor", "swaption", "ois swaption")}
    # It is worth 19,400. No bump may take today's margin across 0 or the minimum, where XVAs break.
    book = book_of(trades, {"none": None, "minimum": mc.CSA(threshold=5e3, minimum_transfer=1e4)})
    simulation = mc.Simulation(
        LOGNORMAL.replace(curve=discount), GRID[1::2], paths=2**13, sampler="sobol"
    )
    options = OPTIONS | {"market": MARKET.replace(curves={"EURIBOR-6M": euribor}), "prices": False}
    assert_agree(*both(simulation, book, integration=integration, **options), 0.01, 3)


@pytest.mark.parametrize("integration", ["grid", "daily"])
@pytest.mark.parametrize("csa", [None, mc.CSA()], ids=["none", "margined"])
@pytest.mark.parametrize("model", [LMM, LOGNORMAL], ids=["normal", "lognormal"])
def test_an_exercise_is_not_frozen(model, csa, integration):
    """Wide bumps cross many boundaries, so that they have little noise."""
    simulation = mc.Simulation(model, np.arange(1, 17) / 2, paths=2**14, sampler="sobol")
    payer = mc.Swaption(expiry=3, end=8, strike=0.035, notional=1e6)
    book = one_set({"one": payer, "other": payer.replace(expiry=2, strike=0.03)}, csa=csa)

    def on(rate):
        return simulation.replace(model=model.replace(curve=mc.Curve.flat(rate)))

    options = {"own_credit": CREDIT, "integration": integration}
    risk = mc.sensitivities(on(0.03), book, kinds="delta", prices=False, **options)
    up, down = (mc.xva(on(0.03 + x), book, quantiles=[], **options) for x in (15e-4, -15e-4))
    for name in ("cva", "dva"):
        slope = (up[name] - down[name]).item() / 30
        theirs = np.hypot(up[f"{name}_stderr"], down[f"{name}_stderr"]).item() / 30
        noise = np.hypot(risk[f"{name}_risk_stderr"].item(), theirs)
        assert abs(risk[f"{name}_risk"].item() - slope) <= 0.01 * abs(slope) + 3 * noise, name


def test_only_what_has_no_adjoint_runs_again(monkeypatch):
    moved, plan = set(), BlockPlan.of

    def spy(task, *trained):
        for paths in (x for x in task.path_sets if x.shift or x.planner.model != LMM):
            portions = (x for own in paths.portions.values() for x in own)
            moved.update(name for x in portions for name in x.netting_set.contracts)
        return plan(task, *trained)

    monkeypatch.setattr(BlockPlan, "of", spy)
    covered = {name: TRADES[name] for name in ("swap", "ois", "cap", "swaption")}
    book = one_set(covered, csa=mc.CSA(minimum_transfer=1e3))
    book["cash"] = one_set({"cash": TRADES["cash swaption"]})["CPTY"]
    simulation = mc.Simulation(LMM, GRID[1::2], paths=256)
    found = mc.sensitivities(simulation, book, **OPTIONS)
    assert moved == {"cash"}
    expected = mc.sensitivities(simulation, {"cash": book["cash"]}, method="bump", **OPTIONS)
    np.testing.assert_allclose(found.cva_risk[1:], expected.cva_risk, rtol=1e-9, atol=1e-12)


def test_importance_sampling_and_blocks_change_no_risk_beyond_noise():
    book = one_set({name: TRADES[name] for name in ("swap", "floor")})
    simulation = mc.Simulation(LMM, GRID, paths=1501, importance_sampling=True)
    found, expected = both(simulation, book, market=MARKET, kinds=["delta"])
    assert_agree(found, expected, 0.01, 3)
    again = mc.sensitivities(simulation.replace(block_size=777), book, market=MARKET, kinds="delta")
    for name in ("cva_risk", "price_risk"):
        np.testing.assert_allclose(again[name], found[name], rtol=1e-9, atol=1e-12)
