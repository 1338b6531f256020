"""Collateral, XVAs, allocation and risk in several currencies."""

import numpy as np
import pytest
from books import DISCOUNT
from currencies import (
    BASE,
    CREDIT,
    FX_OPTIONS,
    JPY,
    LINEAR,
    MARKET,
    MODEL,
    TRADES,
    USD,
    USD_OPTIONS,
    each_alone,
    simulation,
)
from support import no_tasks

import mcfarm as mc
from mcfarm.analytics.risk.factors import shifted_curve

OPTIONS = {"market": MARKET, "own_credit": CREDIT, "quantiles": []}
SOME = {name: TRADES[name] for name in ("forward", "ndf", "reset", "yen swap", "call", "bermudan")}


def one_set(held, **terms):
    return {"CPTY": mc.NettingSet(held, credit=CREDIT, csa=mc.CSA(**terms) if terms else None)}


def assert_same_xvas(found, expected, share=0.0):
    for name in ("cva", "dva"):
        noise = np.hypot(found[f"{name}_stderr"], expected[f"{name}_stderr"])
        assert (abs(found[name] - expected[name]) <= share * expected[name] + 3 * noise).all(), (
            found[name] / expected[name]
        ).to_series()


def test_foreign_cash_is_called_in_its_own_currency_and_converted_at_the_close_out():
    dates = np.array([0.5, 1.3, 2.2])
    calls = dates - 14 / 365
    paths = simulation(dates, paths=512)
    terms = {"threshold": 2e6, "own_threshold": 5e6, "independent_amount": 1e6, "currency": "JPY"}
    forward = one_set({"forward": LINEAR["forward"]}, **terms)
    found = mc.exposure(paths, forward, market=MARKET).squeeze()

    def value(times):
        end = LINEAR["forward"].end
        dollars = paths.fx_rate(times, "USDEUR") * paths.bond(times, end, currency="USD")
        return (1e6 * dollars - 89e4 * paths.bond(times, end)).values

    in_yen = value(calls) * paths.fx_rate(calls, "EURJPY").values
    held = (in_yen - np.clip(in_yen, -5e6, 2e6) + 1e6) * paths.fx_rate(dates, "JPYEUR").values
    exposures = (value(dates) - held) / paths.numeraire(dates).values
    np.testing.assert_allclose(found.collateral, held.mean(axis=1), rtol=1e-10)
    np.testing.assert_allclose(found.epe, np.maximum(exposures, 0).mean(axis=1), rtol=1e-10)
    np.testing.assert_allclose(found.ene, np.maximum(-exposures, 0).mean(axis=1), rtol=1e-10)


CSAS = {
    "zero threshold": {"threshold": 0.0},
    "dollars": {"threshold": 2e4, "currency": "USD"},
    "yen with a minimum": {"minimum_transfer": 2e6, "currency": "JPY"},
}


@pytest.mark.parametrize("csa", CSAS)
def test_collateralised_xvas_are_those_of_a_daily_grid(csa):
    chosen = {name: TRADES[name] for name in ("forward", "fx swap", "basis", "reset", "call")}
    book = each_alone(chosen, csa=mc.CSA(**CSAS[csa]))
    book["all"] = one_set({f"{k} too": x for k, x in SOME.items()}, **CSAS[csa])["CPTY"]
    found = mc.xva(simulation(np.arange(1, 6), paths=2**13), book, **OPTIONS)
    days = simulation(np.arange(1, 5 * 365 + 1) / 365, paths=2**11)
    expected = mc.xva(days, book, integration="grid", **OPTIONS)
    assert_same_xvas(found, expected, 0.02 if "minimum" in csa else 0.01)


def from_the_dollars_side():
    """USD becomes the base. log(JPY in USD) is the difference of two logarithms."""
    usd, jpy = USD.replace(fx_volatility=0.1), JPY
    ours = MODEL.replace(currencies={"USD": usd, "JPY": jpy})
    names = ["EUR", "JPY", "USD", "JPYEUR", "USDEUR"]
    old = np.eye(5)
    for key, value in ours.correlations.items():
        a, b = map(names.index, key.split(":"))
        old[a, b] = old[b, a] = value
    loadings = np.eye(5)
    loadings[3], loadings[4] = [0, 0, 0, 0.12, -0.1], [0, 0, 0, 0, -0.1]
    new, names = loadings @ old @ loadings.T, ["EUR", "JPY", "USD", "JPYUSD", "EURUSD"]
    sizes = np.sqrt(new.diagonal())
    theirs = mc.CrossCurrencyModel(
        usd.curve,
        mean_reversion=usd.mean_reversion,
        volatility=usd.volatility,
        currency="USD",
        currencies={
            "EUR": mc.ForeignCurrency(DISCOUNT, fx_spot=1 / 0.92, fx_volatility=0.1, **BASE),
            "JPY": jpy.replace(fx_spot=0.006 / 0.92, fx_volatility=sizes[3]),
        },
        correlations={
            f"{names[a]}:{names[b]}": new[a, b] / sizes[a] / sizes[b]
            for a in range(5)
            for b in range(a)
        },
    )
    return ours, theirs


def test_another_base_currency_gives_the_same_prices_and_xvas():
    models, closed = from_the_dollars_side(), LINEAR | FX_OPTIONS | {"cap": USD_OPTIONS["cap"]}
    ours, theirs = (mc.closed_form(x, closed, market=MARKET).value for x in models)
    np.testing.assert_allclose(ours, 0.92 * theirs, atol=1e-6)
    book = one_set(TRADES) | each_alone({"call too": FX_OPTIONS["call"]})
    book["csa"] = one_set({f"{k} 2": x for k, x in SOME.items()}, threshold=1e4, currency="EUR")[
        "CPTY"
    ]
    ours, theirs = (mc.xva(simulation(model=x, paths=2**14), book, **OPTIONS) for x in models)
    assert_same_xvas(ours, 0.92 * theirs)
    assert (ours.cva_stderr < 0.01 * ours.cva).all()


@pytest.mark.parametrize("terms", [{}, CSAS["dollars"], CSAS["yen with a minimum"]], ids=len)
def test_allocations_add_up_and_an_increment_is_a_difference(terms):
    paths, book = simulation(paths=512), one_set(SOME, **terms)
    whole = mc.xva(paths, book, **OPTIONS).cva
    np.testing.assert_allclose(mc.allocate_cva(paths, book, market=MARKET).cva.sum(), whole)
    new = {"new": FX_OPTIONS["cash put"]}
    change = mc.incremental_xva(paths, book, {"CPTY": new}, market=MARKET, own_credit=CREDIT).cva
    np.testing.assert_allclose(
        whole + change, mc.xva(paths, one_set(SOME | new, **terms), **OPTIONS).cva
    )


@pytest.mark.slow
def test_risk_is_what_bumping_and_running_again_gives():
    paths = simulation(paths=512)
    book = {
        "linear": one_set(LINEAR)["CPTY"],
        "in yen": one_set({"basis 2": LINEAR["basis"]}, threshold=3e6, currency="JPY")["CPTY"],
        "options": one_set(FX_OPTIONS | {"bermudan": USD_OPTIONS["bermudan"]})["CPTY"],
    }
    held = {name: x for each in book.values() for name, x in each.trades.items()}
    risk = mc.sensitivities(
        paths, book, market=MARKET, kinds=["delta", "fx_delta", "vega"], method="bump"
    )

    def pillar(curve, step):
        return shifted_curve(curve, step * (np.arange(len(curve.times)) == 2))

    def with_index(name, step):
        return MARKET.replace(curves=MARKET.curves | {name: pillar(MARKET.curves[name], step)})

    moves = {
        "fx_delta: USDEUR spot": lambda x: {"currencies.USD.fx_spot": 0.92 * (1 + x)},
        "fx_delta: JPYEUR spot": lambda x: {"currencies.JPY.fx_spot": 0.006 * (1 + x)},
        "delta: discount 2028-03-25": lambda x: {"curve": pillar(DISCOUNT, x)},
        "delta: discount USD 2028-03-25": lambda x: {"currencies.USD.curve": pillar(USD.curve, x)},
        "delta: discount JPY 2028-03-25": lambda x: {"currencies.JPY.curve": pillar(JPY.curve, x)},
        "delta: SOFR 2028-03-25": lambda x: {"market": with_index("SOFR", x)},
        "vega: currencies.USD.fx_volatility.values[1]": lambda x: {
            "currencies.USD.fx_volatility.values[1]": 0.13 + 13 * x
        },
        "vega: currencies.JPY.volatility": lambda x: {"currencies.JPY.volatility": 0.006 + 0.6 * x},
    }
    for factor, move in moves.items():
        ends = []
        for changes in (move(1e-4), move(-1e-4)):
            market = changes.pop("market", MARKET)
            again = paths.replace(model=MODEL.replace(**changes))
            cva = mc.xva(again, book, market=market, quantiles=[]).cva.values
            ends.append(np.append(mc.price(again, held, market=market).value.values, cva))
        scale = 13 if "fx_volatility" in factor else 0.6 if "vega" in factor else 1
        expected, own = (ends[0] - ends[1]) / 2 / scale, risk.sel(factor=factor)
        assert np.abs(expected).max() > 1, factor
        np.testing.assert_allclose(own.price_risk, expected[: len(held)], rtol=1e-3, atol=1e-3)
        np.testing.assert_allclose(own.cva_risk, expected[len(held) :], rtol=0.01, atol=1e-3)


def test_a_stress_moves_spots_curves_and_volatilities():
    stress = mc.Stress(
        fx_spots={"USD": -0.1}, rates=0.01, curves=["discount USD"], volatility_scale=2
    )
    paths, book = simulation(paths=512), one_set(SOME)
    risk = mc.sensitivities(paths, book, market=MARKET, kinds=[], scenarios={"x": stress})
    usd = USD.replace(
        curve=shifted_curve(USD.curve, 0.01),
        fx_spot=0.828,
        **{
            x: getattr(USD, x).replace(values=2 * getattr(USD, x).values)
            for x in ("volatility", "fx_volatility")
        },
    )
    model = MODEL.replace(
        volatility=mc.Piecewise([0, 1.9], [0.014, 0.022]),
        currencies={"USD": usd, "JPY": JPY.replace(volatility=0.012, fx_volatility=0.24)},
    )
    expected = mc.xva(paths.replace(model=model), book, market=MARKET).cva
    np.testing.assert_allclose(risk.cva.sel(scenario="x"), expected, rtol=1e-9)


def test_importance_sampling_keeps_the_means():
    plain = simulation(paths=2**13)
    found = mc.xva(plain.replace(importance_sampling=True), one_set(SOME), **OPTIONS)
    assert_same_xvas(found, mc.xva(plain, one_set(SOME), **OPTIONS))


def test_currencies_that_the_model_lacks_are_refused_before_any_task():
    with no_tasks(), pytest.raises(mc.InputError, match="'CPTY': Its CSA is in GBP"):
        mc.xva(simulation(), one_set(SOME, currency="GBP"), market=MARKET)
    stress = {"x": mc.Stress(fx_spots={"EUR": 0.1})}
    with no_tasks(), pytest.raises(mc.InputError, match="EUR is not one of the model's foreign"):
        mc.sensitivities(simulation(), one_set(SOME), market=MARKET, scenarios=stress)
