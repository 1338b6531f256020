"""Exposure, allocation and risk of every kind of leg and option, under both models."""

import numpy as np
import pytest
from books import CURVES, DISCOUNT, HULL_WHITE, LMM, MARKET, PAYER, one_set

import mcfarm as mc
from mcfarm import trades
from mcfarm.analytics.risk.factors import shifted_curve

LIFE = {"start": "2025-11-06", "end": "2027-11-06", "notional": 1e6}
LATER = LIFE | {"start": "2026-08-06", "end": "2028-08-06"}
ESTR = trades.FloatingLeg(**LIFE, side="receiver", index="ESTR", float_frequency="6M")
EURIBOR = trades.FloatingLeg(**LIFE, side="payer", index="EURIBOR-3M")
LINEAR = {
    "lookback": ESTR.replace(lookback=5, lockout=2, compounding="straight", spread=0.01),
    "shifted": ESTR.replace(lookback=2, observation_shift=True, payment_lag=2, side="payer"),
    "average": ESTR.replace(averaging=True, convexity=False),
    "compounded": EURIBOR.replace(float_frequency="1Y", compounding="flat", spread=0.01),
    "zero": trades.ZeroCouponLeg(
        **LIFE, side="payer", calendar="TARGET", fixed_rate=0.01, fixed_day_count="30/360"
    ),
    "fra": trades.FRA(
        **LATER | {"end": "2027-01-06"},
        side="payer",
        fixed_rate=0.02,
        index="EURIBOR-6M",
        projection="index",
    ),
}
OPTIONS = {
    "collared": ESTR.replace(floor=0.015, cap=0.03, lookback=2, side="payer"),
    "averaged": ESTR.replace(averaging=True),
    "in arrears": EURIBOR.replace(
        in_arrears=True, floor=0.02, float_frequency="6M", projection="index", side="receiver"
    ),
    "floored resets": EURIBOR.replace(float_frequency="1Y", compounding="straight", floor=0.022),
    "par yield": trades.Swaption(
        **LATER, **PAYER, settlement="par_yield", premium={"2026-06-01": 900}
    ),
    "on floors": trades.BermudanSwaption(
        **LATER, **PAYER | {"index": "ESTR", "side": "receiver"}, floor=0.02, exercise_fee=500
    ),
}
BOOK = {"linear": one_set(LINEAR)["CPTY"], "options": one_set(OPTIONS)["CPTY"]}
each_model = pytest.mark.parametrize("model", [HULL_WHITE, LMM], ids=["hull-white", "lmm"])


def simulation(model, times=(0.5, 1, 1.5, 2, 3), paths=4096):
    return mc.Simulation(model, times, paths=paths, sampler="sobol")


@each_model
def test_a_deflated_value_has_the_mean_of_the_price_until_something_is_paid(model):
    held = LINEAR | OPTIONS
    paths = simulation(model, [0.1, 0.3, 3], 2**14)
    prices = mc.price(paths, held, market=MARKET)
    book = {name: one_set({name: trade})["CPTY"] for name, trade in held.items()}
    found = mc.exposure(paths, book, market=MARKET).isel(time=[0, 1])
    noise = (found.epe_stderr + found.ene_stderr).values + prices.stderr.values[:, None]
    misses = np.abs((found.epe - found.ene).values - prices.value.values[:, None])
    # The LMM's options have the error of their formulas and regressions.
    assert (misses < 4 * noise + 0.01 + 10 * (model is LMM)).all(), dict(
        zip(held, misses, strict=True)
    )


def test_collateralised_xvas_are_those_of_a_daily_grid():
    book = {name: each.replace(csa=mc.CSA()) for name, each in BOOK.items()}
    options = {"market": MARKET, "own_credit": book["linear"].credit, "quantiles": []}
    found = mc.xva(simulation(HULL_WHITE), book, **options)
    days = simulation(HULL_WHITE, np.arange(1, 3 * 365 + 1) / 365)
    expected = mc.xva(days, book, integration="grid", **options)
    for name in ("cva", "dva"):
        noise = np.hypot(found[f"{name}_stderr"], expected[f"{name}_stderr"])
        assert (abs(found[name] - expected[name]) < 0.01 * expected[name] + 3 * noise).all()


@each_model
def test_allocations_add_up(model):
    shares = mc.allocate_cva(simulation(model, paths=512), BOOK, market=MARKET)
    whole = mc.xva(simulation(model, paths=512), BOOK, market=MARKET).cva
    np.testing.assert_allclose(shares.cva.groupby(shares.netting_set).sum(), whole, rtol=1e-9)


@each_model
@pytest.mark.slow
def test_deltas_are_what_bumping_and_running_again_gives(model):
    curves = CURVES | {"ESTR": shifted_curve(DISCOUNT, 0.0005)}
    market, paths = MARKET.replace(curves=curves), simulation(model, paths=512)
    book = BOOK
    held = {name: x for each in book.values() for name, x in each.trades.items()}
    risk = mc.sensitivities(paths, book, market=market, kinds=["delta"])

    def moved(source, shift):
        shifts = shift * (np.arange(len(DISCOUNT.times)) == 2)
        if source == "discount":
            again = (
                paths.replace(model=model.replace(curve=shifted_curve(DISCOUNT, shifts))),
                market,
            )
        else:
            again = (
                paths,
                market.replace(curves=curves | {source: shifted_curve(curves[source], shifts)}),
            )
        cva = mc.xva(again[0], book, market=again[1], quantiles=[]).cva.values
        return np.append(mc.price(again[0], held, market=again[1]).value.values, cva)

    for source in ("discount", "ESTR", "EURIBOR-3M"):
        expected = (moved(source, 1e-4) - moved(source, -1e-4)) / 2
        own = risk.isel(factor=np.flatnonzero(risk.source == source)[1])
        np.testing.assert_allclose(own.price_risk, expected[: len(held)], rtol=1e-3, atol=1e-3)
        np.testing.assert_allclose(own.cva_risk, expected[len(held) :], rtol=0.01, atol=1e-3)
