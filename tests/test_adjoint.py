"""Risk by adjoints, against central differences on the same paths."""

import currencies
import numpy as np
import pytest
from books import HULL_WHITE, MARKET, TRADES, curve, one_set
from support import SAMPLERS

import mcfarm as mc
from mcfarm.analytics.risk import adjoint
from mcfarm.engine.plan import BlockPlan

MEASURES = ("price", "cva", "dva", "fca", "fba")
CREDIT = mc.Credit(hazard_rate=0.02, recovery=0.4)
FUNDING = {"own_credit": CREDIT, "borrowing_curve": curve(0.01), "lending_curve": curve(0.002)}
MODEL = HULL_WHITE.replace(
    mean_reversion=0.04, volatility=mc.Piecewise([0, 1, 2.5, 9], [0.008, 0.011, 0.009, 0.01])
)
GRID = np.arange(1, 27) / 4
SMOOTH = ("swap", "lagged swap", "ois", "basis", "fra", "bond", "cap", "floor")
CSAS = {
    "none": None,
    "zero": mc.CSA(),
    "threshold": mc.CSA(threshold=2e4, own_threshold=5e3, independent_amount=1e3, balance=3e3),
    "one way": mc.CSA(direction="receive_only", margin_period_days=30),
}


def book_of(trades, csas):
    return {
        name: mc.NettingSet({f"{name} {k}": x for k, x in trades.items()}, credit=CREDIT, csa=csa)
        for name, csa in csas.items()
    }


def both(simulation, book, **options):
    methods = "adjoint", "bump"
    return [mc.sensitivities(simulation, book, method=x, **options) for x in methods]


def assert_agree(found, expected, share, errors):
    """Allow a share of the largest bucket of each kind, and so many standard errors."""
    for measure in (x for x in MEASURES if x in found):
        np.testing.assert_allclose(found[measure], expected[measure], rtol=1e-10, atol=1e-9)
        for kind in np.unique(found.kind):
            a, b = (
                x.sel(kind=[kind] if found.sizes["factor"] < 2 else kind) for x in (found, expected)
            )
            risk, stderr = f"{measure}_risk", f"{measure}_risk_stderr"
            largest = np.abs(b[risk].values).max(axis=-1, keepdims=True)
            allowed = share * largest + errors * np.hypot(a[stderr].values, b[stderr].values)
            excess = np.abs(a[risk].values - b[risk].values) - allowed
            assert excess.max() <= 1e-9, (measure, kind, np.argwhere(excess > 1e-9))


@pytest.mark.parametrize("integration", ["grid", "daily"])
def test_swaps_and_caps_have_the_risk_of_bumps_far_inside_the_noise(integration):
    book = book_of({name: TRADES[name] for name in SMOOTH}, CSAS)
    caps = {name: TRADES[name] for name in ("cap", "floor")}
    book |= book_of(caps, {"caps": None, "margined caps": mc.CSA()})
    simulation = mc.Simulation(MODEL, GRID, paths=2000, seed=5)
    options = {"market": MARKET, "integration": integration, "kinds": ["delta", "vega"]}
    assert_agree(*both(simulation, book, **options, **FUNDING), 0.002, 0.25)


@pytest.mark.parametrize("integration", ["grid", "daily"])
def test_bermudans_thresholds_and_minimum_transfers_have_the_risk_of_bumps(integration):
    names = "swap", "ois", "cap", "swaption", "ois swaption", "cash swaption", "bermudan"
    trades = {name: TRADES[name] for name in names}
    trades["short"] = TRADES["bermudan"].replace(side="receiver", position="short")
    csas = {"none": None, "minimum": mc.CSA(threshold=2e4, minimum_transfer=1e4)}
    simulation = mc.Simulation(MODEL, GRID, paths=2**13, sampler="sobol")
    options = {"market": MARKET, "integration": integration, "kinds": ["delta", "vega"]}
    assert_agree(*both(simulation, book_of(trades, csas), **options, **FUNDING), 0.01, 3)


@pytest.mark.parametrize("csa", [None, mc.CSA()])
@pytest.mark.parametrize("kind", [mc.Swaption, mc.BermudanSwaption])
def test_an_option_just_before_its_date_is_not_blurred(kind, csa):
    """The only date is five days before it, and the set changes its sign near the strike."""
    model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.03, volatility=0.01)
    option = kind(expiry=3, end=8, strike=0.03, notional=1e6)
    book = one_set({"option": option, "owed": mc.ZeroBond(9, notional=-3e3)}, csa=csa)
    simulation = mc.Simulation(model, [3 - 5 / 365], paths=2**14, sampler="sobol")
    with pytest.warns(UserWarning, match="after the grid ends"):
        risks = both(simulation, book, kinds=["delta", "vega"], prices=False, integration="grid")
    assert_agree(*risks, 0.002, 0.25)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("notional", "hazard_rate", "mean_reversion", "volatility"),
    [
        (1e15, 0.5, 0.03, 0.01),
        (1e-3, 1e-6, 0.03, 0.01),
        (1e7, 0.02, 0.0, 0.02),
        (1e7, 0.02, -0.05, 0.05),
        (1e7, 0.02, 2.0, 0.01),
        (1e7, 0.02, 0.03, 1e-7),
        (1e7, 0.02, 0.03, 0.0),
    ],
)
def test_single_precision_costs_a_risk_less_than_its_series_do(
    notional, hazard_rate, mean_reversion, volatility, monkeypatch
):
    model = mc.HullWhite(curve(0.0), mean_reversion=mean_reversion, volatility=volatility)
    terms = {"end": 30, "notional": notional}
    trades = {
        "swap": mc.Swap(start=0, strike=0.025, **terms),
        "bermudan": mc.BermudanSwaption(expiry=20, strike=0.035, **terms),
    }
    csas = {"none": None, "zero": mc.CSA(), "one day": mc.CSA(margin_period_days=1)}
    credit = mc.Credit(hazard_rate=hazard_rate, recovery=0.4)
    book = {k: x.replace(credit=credit) for k, x in book_of(trades, csas).items()}
    simulation = mc.Simulation(model, np.arange(1, 32), paths=128)
    options = {"kinds": ["delta", "vega"], "prices": False, **FUNDING}
    found = mc.sensitivities(simulation, book, **options)
    monkeypatch.setattr(adjoint, "_MOST_VARIANCE", -1.0)
    expected = mc.sensitivities(simulation, book, **options)
    for name in (f"{x}_risk" for x in MEASURES[1:]):
        largest = np.abs(expected[name]).max("factor")
        assert (np.abs(found[name] - expected[name]) <= 1e-5 * largest).all(), name


SWAP = mc.Swap(start=0, end=8, strike=0.03, notional=1e6)
JUMPS = {
    "european": (mc.Swaption(expiry=3, end=8, strike=0.035, notional=1e6), None),
    "bermudan": (mc.BermudanSwaption(expiry=2, end=8, strike=0.035, notional=1e6), None),
    "margined bermudan": (
        mc.BermudanSwaption(expiry=2, end=8, strike=0.03, notional=1e6),
        mc.CSA(),
    ),
    "minimum": (SWAP, mc.CSA(minimum_transfer=15e3)),
    "minimum and threshold": (SWAP, mc.CSA(threshold=1e4, minimum_transfer=1e4)),
}


@pytest.mark.parametrize("integration", ["grid", "daily"])
@pytest.mark.parametrize("case", JUMPS)
@pytest.mark.slow
def test_what_jumps_is_not_frozen(case, integration):
    """Wide bumps cross many boundaries, so that they have little noise."""
    trade, csa = JUMPS[case]
    model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.03, volatility=0.01)
    simulation = mc.Simulation(model, np.arange(1, 34) / 4, paths=2**15, sampler="sobol")
    book = one_set({"trade": trade}, csa=csa)
    options = {"own_credit": CREDIT, "integration": integration}
    risk = mc.sensitivities(simulation, book, kinds=["delta", "vega"], prices=False, **options)
    bumps = {
        "delta: discount 1Y": (15, lambda x: {"curve": mc.Curve.flat(0.03 + x)}),
        "vega: volatility": (8, lambda x: {"volatility": 0.01 + x}),
    }
    for factor, (points, move) in bumps.items():
        up, down = (
            mc.xva(
                simulation.replace(model=model.replace(**move(x))), book, quantiles=[], **options
            )
            for x in (1e-4 * points, -1e-4 * points)
        )
        own, slopes = risk.sel(factor=factor), (up - down) / (2 * points)
        for name in ("cva", "dva"):
            theirs = np.hypot(up[f"{name}_stderr"], down[f"{name}_stderr"]) / (2 * points)
            noise = np.hypot(own[f"{name}_risk_stderr"], theirs)
            miss = abs(own[f"{name}_risk"] - slopes[name])
            assert miss <= 0.01 * abs(slopes[name]) + 3 * noise, (factor, name, miss / slopes[name])


def test_an_exposure_on_the_day_of_exercise_has_the_swaptions_own_vega():
    model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.03, volatility=0.01)
    simulation = mc.Simulation(model, [3], paths=2**16, sampler="sobol")
    book, options = one_set({"x": JUMPS["european"][0]}), {"integration": "grid", "kinds": "vega"}
    with pytest.warns(UserWarning, match="after the grid ends"):
        risk = mc.sensitivities(simulation, book, own_credit=CREDIT, **options).squeeze()
    loss = 0.6 * (1 - np.exp(-0.02 * 3))
    np.testing.assert_allclose(risk.cva_risk, loss * risk.price_risk, rtol=0.005)
    assert (abs(risk.dva_risk) < 0.005 * abs(risk.cva_risk)).all()


# With the parameters' pieces on the grid, a bump scales the same increments as an adjoint does.
PIECES = [0.7, 1.1, 1.9, 2.6, 3.3, 4.4]


@pytest.mark.slow
def test_several_currencies_have_the_risk_of_bumps():
    linear = {k: currencies.LINEAR[k] for k in ("forward", "fx swap", "basis", "yen swap")}
    cap = mc.trades.Cap(**currencies.SEASONED, notional=5e6, index="TERM-SOFR-3M", strike=0.035)
    csas = {"none": None, "in yen": mc.CSA(threshold=3e6, currency="JPY")}
    book = book_of(linear | {"cap": cap}, csas)
    simulation = currencies.simulation(PIECES, paths=1024)
    options = {"market": currencies.MARKET, "kinds": ["delta", "fx_delta", "vega"]}
    found, expected = both(simulation, book, own_credit=CREDIT, **options)
    assert (abs(expected.cva_risk.sel(kind="vega")).max("netting_set") > 1e-4).sum() >= 12
    assert_agree(found, expected, 0.002, 0.25)


FX = {k: currencies.TRADES[k] for k in ("ndf", "reset", "base reset", "fixed reset", "cash put")}
FX_RISK = {"market": currencies.MARKET, "kinds": ["delta", "fx_delta", "vega"]}


def test_fx_fixings_and_fx_options_have_the_risk_of_bumps():
    csas = {"none": None, "in yen": mc.CSA(threshold=3e6, currency="JPY")}
    book = book_of(FX | {"short": currencies.CALL.replace(position="short")}, csas)
    simulation = currencies.simulation(sorted([*PIECES, 2.142, 2.3]), paths=1024)
    assert_agree(*both(simulation, book, own_credit=CREDIT, prices=False, **FX_RISK), 0.002, 0.25)


def test_a_resets_convexity_has_its_vega_on_every_path():
    """Each amount is paid ten years after its FX fixing, and is never negative."""
    dates = {"start": "2025-05-20", "end": "2055-05-20", "fixed_frequency": "10Y"}
    resets = {"currency": "USD", "reset_currency": "EUR", "reset_notional": 1e6}
    terms = {"side": "receiver", "notional": 1e6, "fixed_rate": 0.03, "fixed_day_count": "30E/360"}
    leg = mc.trades.FixedLeg(**dates, **resets, **terms, calendar="none")
    simulation = currencies.simulation([*PIECES, 7, 12], paths=64)
    options = {**FX_RISK, "kinds": ["vega"], "integration": "grid"}
    with pytest.warns(UserWarning, match="after the grid ends"):
        found, expected = both(simulation, one_set({"leg": leg}), **options)
    np.testing.assert_allclose(found.price_risk, expected.price_risk, rtol=1e-4, atol=1e-9)
    scaled = ["volatility" in x for x in found.bucket.values]
    np.testing.assert_allclose(found.cva_risk[0, scaled], expected.cva_risk[0, scaled], 1e-3, 1e-9)


@pytest.mark.parametrize("name", [*FX, "call"])
def test_the_prices_of_fx_trades_have_the_risk_of_their_closed_forms(name):
    trade, model = currencies.TRADES[name], currencies.MODEL
    risk = mc.sensitivities(currencies.simulation(paths=64), trade, **FX_RISK).squeeze()
    for parameter in (x for x in risk.bucket.values.tolist() if "volatility" in x):
        value = model.parameters[parameter]
        up, down = (
            currencies.exact(trade, model.replace(**{parameter: value + x})) for x in (1e-6, -1e-6)
        )
        own = risk.sel(factor=f"vega: {parameter}")
        assert own.price_risk == pytest.approx(50 * (up - down), rel=1e-5, abs=1e-6), parameter
        assert own.price_risk_stderr == 0


def test_the_delivery_of_an_fx_option_is_not_frozen():
    """The exposure jumps at the strike, since the delivery is a year after the expiry."""
    option, model = currencies.CALL.replace(expiry="2026-07-15", end="2027-07-15"), currencies.MODEL
    simulation = currencies.simulation(np.arange(1, 7) / 4, paths=2**15)
    book, options = one_set({"call": option}), {"market": currencies.MARKET, "own_credit": CREDIT}
    risk = mc.sensitivities(simulation, book, kinds=["fx_delta", "vega"], prices=False, **options)
    moves = {
        "fx_delta: USDEUR spot": (100, lambda x: {"fx_spot": 0.92 * (1 + x)}),
        "vega: currencies.USD.fx_volatility.values[0]": (
            50,
            lambda x: {"fx_volatility.values[0]": 0.08 + x},
        ),
    }
    for factor, (points, move) in moves.items():
        models = (
            model.replace(currencies={**model.currencies, "USD": currencies.USD.replace(**move(x))})
            for x in (1e-4 * points, -1e-4 * points)
        )
        up, down = (mc.xva(simulation.replace(model=x), book, **options) for x in models)
        own, slope = risk.sel(factor=factor), (up.dva - down.dva) / (2 * points)
        noise = np.hypot(own.dva_risk_stderr, up.dva_stderr / points / 2**0.5)
        assert abs(own.dva_risk - slope) <= 0.01 * abs(slope) + 3 * noise, factor


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_standard_errors_match_the_spread_over_seeds(sampler):
    model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.03, volatility=0.01)
    simulation = mc.Simulation(model, np.arange(1, 9), paths=2048, sampler=sampler)
    book = one_set({"swap": SWAP, "option": JUMPS["bermudan"][0]})
    risk = mc.sensitivities(simulation, book, seeds=range(50), kinds=["delta"], prices=False)
    ratio = risk.cva_risk.std("seed", ddof=1) / np.sqrt((risk.cva_risk_stderr**2).mean("seed"))
    assert (abs(ratio - 1) < 4 / np.sqrt(2 * 50)).all()


def test_only_the_mean_reversion_runs_the_paths_again(monkeypatch):
    models, plan = [], BlockPlan.of

    def spy(task, *trained):
        models.extend(paths.planner.model for paths in task.path_sets)
        return plan(task, *trained)

    monkeypatch.setattr(BlockPlan, "of", spy)
    book = one_set({name: TRADES[name] for name in ("swap", "cap", "bermudan")}, csa=mc.CSA())
    mc.sensitivities(mc.Simulation(MODEL, GRID, paths=256), book, market=MARKET, **FUNDING)
    assert {x.mean_reversion for x in models if x != MODEL} == {0.04 + 4e-4, 0.04 - 4e-4}


@pytest.mark.parametrize("first", [0.0, 0.01])
def test_a_volatility_of_zero_is_bumped(first):
    model = MODEL.replace(volatility=mc.Piecewise([0, 1, 2], [first, 0.0, 0.01]))
    book = one_set({name: TRADES[name] for name in ("swap", "cap")}, csa=CSAS["threshold"])
    simulation = mc.Simulation(model, GRID, paths=2048)
    assert_agree(*both(simulation, book, market=MARKET, kinds=["delta", "vega"]), 0.01, 3)


def test_importance_sampling_and_blocks_change_no_risk_beyond_noise():
    book = one_set({name: TRADES[name] for name in ("swap", "floor")})
    simulation = mc.Simulation(MODEL, GRID, paths=3001, importance_sampling=True)
    found, expected = both(simulation, book, market=MARKET, kinds=["delta"])
    assert_agree(found, expected, 0.002, 0.25)
    again = mc.sensitivities(
        simulation.replace(block_size=777), book, market=MARKET, kinds=["delta"]
    )
    np.testing.assert_allclose(again.cva_risk, found.cva_risk, rtol=1e-9, atol=1e-12)


def test_an_unknown_method_is_refused():
    with pytest.raises(mc.InputError, match=r"method.*adjoint"):
        mc.sensitivities(mc.Simulation(MODEL, GRID, paths=256), SWAP, method="aad")
