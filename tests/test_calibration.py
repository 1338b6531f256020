"""Calibration, against QuantLib, known parameters and real quotes."""

import re

import dask
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import xarray as xr
from books import DISCOUNT, MARKET, TODAY
from hypothesis import given
from hypothesis import strategies as st
from support import (
    EUR,
    KINKED,
    MODELS,
    NEGATIVE,
    PROJECTION,
    ROOT,
    assert_within,
    command,
    edit,
    hull_white,
    lmm,
    needs_eur,
    no_tasks,
    printed,
)

import mcfarm as mc
from mcfarm.sampling.draws import Draws

FLAT = mc.HullWhite(KINKED, mean_reversion=0.03, volatility=0.01)
GRID = [(expiry, tenor) for expiry in (0.5, 1, 2, 3, 5) for tenor in (1, 2, 5)]
ONE = [mc.SwaptionQuote(2, 3, normal_vol=0.008)]
LONG = np.arange(21) / 2
LMM_JOB = ROOT.parent / "shared" / "cases" / "lmm_calibration" / "job.toml"


def synthetic(model, offsets=(0,)):
    blank = [mc.SwaptionQuote(*x, normal_vol=0.01, offset=k) for x in GRID for k in offsets]
    vols = mc.residuals(model, blank).model_quote.values
    return [quote.replace(normal_vol=vol) for quote, vol in zip(blank, vols, strict=True)]


def eur_curve(**options):
    return mc.read_curve(EUR / "discount.csv", **options)


@given(st.floats(-0.01, 0.03), st.floats(0.003, 0.015), st.floats(0.1, 0.5), st.booleans())
def test_quotes_mean_what_they_mean_to_quantlib(offset, normal, lognormal, payer):
    model, side = FLAT.replace(curve=NEGATIVE), ql.Option.Call if payer else ql.Option.Put
    annuity = NEGATIVE.discount([3, 4, 5]).sum()
    forward = (NEGATIVE.discount(2) - NEGATIVE.discount(5)) / annuity
    terms, strike = {"offset": offset / 2, "payer": payer}, forward + offset / 2
    prices = [
        ql.bachelierBlackFormula(side, strike, forward, normal * 2**0.5, annuity),
        ql.blackFormula(side, strike, forward, lognormal * 2**0.5, annuity, 0.03),
    ]
    quotes = {
        "normal": mc.SwaptionQuote(2, 3, normal_vol=normal, **terms),
        "shifted": mc.SwaptionQuote(2, 3, lognormal_vol=lognormal, shift=0.03, **terms),
        "price": mc.SwaptionQuote(2, 3, price=prices[1], **terms),
    }
    result = mc.residuals(model, quotes)
    np.testing.assert_allclose(result.market_price[:2], prices, rtol=1e-9)
    assert result.residual_bp[1] == pytest.approx(result.residual_bp[2].item(), abs=1e-5)
    deviation = result.model_quote[1].item() * 2**0.5
    again = ql.blackFormula(side, strike, forward, deviation, annuity, 0.03)
    assert again == pytest.approx(result.model_price[1].item(), rel=1e-9)


def test_a_cap_has_one_flat_volatility_and_no_first_period():
    ends = np.arange(2, 9) / 2
    rates = NEGATIVE.forward_rate(ends - 0.5, ends)
    expected = sum(
        ql.bachelierBlackFormula(ql.Option.Put, -0.002, rate, 0.005 * (end - 0.5) ** 0.5, x / 2)
        for rate, end, x in zip(rates, ends, NEGATIVE.discount(ends), strict=True)
    )
    quote = mc.CapQuote("4Y", normal_vol=0.005, strike=-0.002, payer=False)
    assert mc.residuals(FLAT.replace(curve=NEGATIVE), quote).market_price == pytest.approx(expected)


@pytest.mark.parametrize("sigma", [1e-4, 0.01, 0.05])
def test_the_quick_hull_white_formula_is_the_public_one(sigma):
    model = mc.HullWhite(DISCOUNT, mean_reversion=0.02, volatility=sigma)
    terms = {"normal_vol": 0.03, "index": "EURIBOR-6M"}
    quotes = [mc.SwaptionQuote("2Y", "10Y", strike=k, **terms) for k in (-0.03, 0, 0.03, 0.09)]
    quotes += [
        mc.CapQuote("5Y", **terms),
        mc.SwaptionQuote("1M", "1Y", normal_vol=0.01, index="ESTR"),
    ]
    fit = mc.calibrate(model, quotes, market=MARKET, check_paths=0)
    quick = mc.residuals(model, quotes, market=MARKET).model_price
    np.testing.assert_allclose(
        quick, mc.closed_form(model, fit.products, market=MARKET).value, atol=1e-13
    )


@pytest.mark.parametrize("name", [name for name in MODELS if "lmm" in name])
def test_frozen_weights_are_near_the_simulated_prices(name):
    terms = [(0.1, 1, 0), (0.6, 2, 0.002), (1, 3, 0), (2, 2.5, -0.004), (2.2, 2, 0)]
    quotes = [mc.SwaptionQuote(*x, offset=k, normal_vol=0.01) for *x, k in terms]
    simulation = mc.Simulation(MODELS[name], [0.1, 0.6, 1, 2, 2.2], paths=2**16, sampler="sobol")
    exact, quick = mc.residuals(simulation, quotes), mc.residuals(MODELS[name], quotes)
    # The approximation is allowed half a percent of the volatility.
    allowed = 50 * quick.model_quote + 4 * exact.residual_bp_stderr
    assert (abs(exact.residual_bp - quick.residual_bp) < allowed).all()


def test_frozen_weights_are_exact_for_caps_on_the_tenor():
    cap = mc.Cap(start=0.5, end=4.5, strike=0.03, period=0.5, notional=-3)
    for model in (lmm(forward_curve=PROJECTION), lmm(dynamics="normal", volatility=0.01)):
        quick = mc.residuals(model, mc.ProductQuote(cap, normal_vol=0.01)).model_price
        assert quick.item() == pytest.approx(mc.closed_form(model, cap).value.item(), rel=1e-12)


PIECES = mc.Piecewise([0, 1, 3], [0.006, 0.011, 0.008])
ABCD = lmm(tenor=LONG, correlation=None, factors=None)


@pytest.mark.parametrize(
    ("true", "start"),
    [
        (FLAT, {"mean_reversion": 0.8, "volatility": 0.0005}),
        (FLAT, {"mean_reversion": -0.1, "volatility": 0.06}),
        (FLAT, {"mean_reversion": 0.0, "volatility": 0.0}),
        (
            FLAT.replace(volatility=PIECES, mean_reversion=mc.Piecewise([0, 4], [0.1, -0.01])),
            {
                "volatility": PIECES.replace(values=[0.03] * 3),
                "mean_reversion": mc.Piecewise([0, 4], [0.4, 0.4]),
            },
        ),
        (ABCD, {"volatility": mc.Abcd(0.5, 0.0, 2.0, 0.02)}),
        (ABCD, {"volatility": mc.Abcd(0.0, 0.01, 0.1, 0.6)}),
        (lmm(tenor=LONG), {"correlation.decay": 1.0, "volatility": mc.Abcd(0.3, 0.1, 1.5, 0.3)}),
    ],
)
def test_known_parameters_are_recovered_from_distant_starts(true, start):
    fit = mc.calibrate(true.replace(**start), synthetic(true), check_paths=0)
    assert (fit.converged, fit.rms_bp < 1e-4) == (True, True)
    assert fit.parameters == pytest.approx(true.free_parameters, rel=1e-4)


def test_a_displacement_is_fitted_to_a_skew_if_it_is_freed():
    true = ABCD.replace(volatility=0.12, displacement=0.02)
    start, quotes = true.replace(volatility=0.3, displacement=0.0), synthetic(true, (-0.01, 0.01))
    assert list(mc.calibrate(start, quotes, check_paths=0).parameters) == ["volatility"]
    fit = mc.calibrate(start, quotes, free=["volatility", "displacement"], check_paths=0)
    assert fit.parameters == pytest.approx({"volatility": 0.12, "displacement": 0.02}, rel=1e-5)


def test_fixed_bounded_weighted_and_unseen_parameters():
    quotes = [*synthetic(FLAT), mc.SwaptionQuote(4, 1, normal_vol=0.03, weight=0)]
    start = FLAT.replace(mean_reversion=0.2, volatility=mc.Piecewise([0, 2, 9], [0.02] * 3))
    fit = mc.calibrate(start, quotes, bounds={"mean_reversion": (0.05, None)}, check_paths=0)
    assert fit.bounds_hit == {"mean_reversion": "lower"}
    assert fit.model.mean_reversion == pytest.approx(0.05, rel=1e-4)
    assert (fit.undetermined, fit.model.volatility.values[2]) == (("volatility.values[2]",), 0.02)
    assert fit.rms_bp < 3 < abs(fit.quotes.residual_bp[-1])
    assert mc.calibrate(start, quotes, fixed="mean_reversion").model.mean_reversion == 0.2
    held = ABCD.replace(volatility=mc.Abcd(0.1, 0.1, 0.5, 0.1, fixed=["c"]))
    assert mc.calibrate(held, quotes, check_paths=0).model.volatility.c == 0.5


def test_smoothing_tends_to_a_constant():
    true = FLAT.replace(volatility=PIECES)
    options = {"fixed": ["mean_reversion"], "check_paths": 0}
    smooth = mc.calibrate(true, synthetic(true), smoothing={"volatility": 1e3}, **options)
    constant = mc.calibrate(FLAT, synthetic(true), **options)
    np.testing.assert_allclose(smooth.model.volatility.values, constant.model.volatility, rtol=1e-4)


def test_the_bootstrap_agrees_with_quantlibs_gsr():
    vols = {1: 0.0061, 2: 0.0066, 3: 0.0070, 5: 0.0072, 7: 0.0071}
    terms = {"index": "EURIBOR-6M"}
    quotes = [
        mc.SwaptionQuote(f"{n}Y", f"{10 - n}Y", normal_vol=x, **terms) for n, x in vols.items()
    ]
    start = mc.HullWhite(DISCOUNT, mean_reversion=0.03, volatility=0.02)
    fit = mc.calibrate(start, quotes[::-1], method="bootstrap")
    assert abs(fit.quotes.residual_bp).max() < 1e-6
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today = ql.Date.from_date(TODAY)
        dates = [today + round(365 * time) for time in DISCOUNT.times]
        curve = ql.YieldTermStructureHandle(
            ql.DiscountCurve(dates, DISCOUNT.discount_factors.tolist(), ql.Actual365Fixed())
        )
        legs = ql.Period("1Y"), ql.Thirty360(ql.Thirty360.European), ql.Actual360(), curve
        helpers = [
            ql.SwaptionHelper(
                *(ql.Period(n, ql.Years), ql.Period(10 - n, ql.Years), ql.makeQuoteHandle(x)),
                *(ql.Euribor6M(curve), *legs, ql.BlackCalibrationHelper.RelativePriceError),
                *(ql.nullDouble(), 1.0, ql.Normal),
            )
            for n, x in vols.items()
        ]
        steps = [helper.swaptionExpiryDate() for helper in helpers[:-1]]
        gsr = ql.Gsr(
            curve, steps, [ql.makeQuoteHandle(0.01) for _ in vols], [ql.makeQuoteHandle(0.03)], 12
        )
        for helper in helpers:
            helper.setPricingEngine(ql.Gaussian1dSwaptionEngine(gsr, 256, 8.0))
        criteria = ql.EndCriteria(1000, 10, 1e-10, 1e-10, 1e-10)
        gsr.calibrateVolatilitiesIterative(helpers, ql.LevenbergMarquardt(), criteria)
        gap = np.abs(fit.model.volatility.values - list(gsr.volatility())).max()
    print(f"The largest gap to Gsr's volatilities: {1e4 * gap:.4f} bp")  # for docs/validation.md
    assert gap < 0.05e-4


def test_a_quote_that_no_volatility_reaches_is_named():
    quotes = [
        mc.SwaptionQuote(n, 6 - n, normal_vol=x) for n, x in ((1, 0.01), (2, 0.003), (3, 0.009))
    ]
    with pytest.warns(UserWarning, match="No volatility reaches the quote '2Y x 4Y'.*above"):
        fit = mc.calibrate(FLAT, quotes, method="bootstrap")
    assert (fit.converged, fit.bounds_hit) == (False, {"volatility.values[1]": "lower"})
    np.testing.assert_allclose(fit.quotes.residual_bp[[0, 2]], 0, atol=1e-6)


@pytest.mark.parametrize("option", [{"max_iterations": 1}, {"tolerance_bp": 0.1}])
def test_a_failed_fit_says_so(option):
    with pytest.warns(UserWarning, match=f"The fit failed.*{next(iter(option))}"):
        fit = mc.calibrate(FLAT.replace(volatility=0.05), synthetic(hull_white()), **option)
    assert not fit.converged


def test_the_farm_fits_any_product_and_the_public_pricer_agrees():
    products = {
        "bermudan": mc.BermudanSwaption(expiry=1, end=5, strike=0.03, notional=1e6),
        "own": mc.Payoff(lambda cube: cube.short_rate.sel(time=3) ** 2, variables=["short_rate"]),
    }
    simulation = mc.Simulation(FLAT, [1, 2, 3, 4], paths=2048, sampler="sobol")
    prices = mc.price(simulation, products).value.values
    quotes = {
        name: mc.ProductQuote(x, price=p)
        for (name, x), p in zip(products.items(), prices, strict=True)
    }
    fit = mc.calibrate(
        simulation.replace(model=FLAT.replace(mean_reversion=0.3, volatility=0.03)), quotes
    )
    assert fit.parameters == pytest.approx(FLAT.free_parameters, rel=1e-4)
    fresh = fit.check
    assert (fresh.paths, (fresh.model_price != fit.quotes.model_price).all()) == (16384, True)
    with pytest.raises(mc.InputError, match="'own' has no formula.*Simulation"):
        mc.calibrate(FLAT, {"own": quotes["own"]})


def test_a_grid_of_residuals_is_one_graph_on_shared_draws(monkeypatch):
    simulation = mc.Simulation(lmm(), [3], paths=256, sampler="antithetic")
    quotes, graphs, fills, fill = [*ONE, mc.CapQuote(3, normal_vol=0.008)], [], [], Draws.fill
    monkeypatch.setattr(Draws, "fill", lambda *x: (fills.append(1), fill(*x)))
    grid = {"volatility.d": [0.1, 0.2, 0.3], "correlation.decay": [0.1, 0.5], "volatility.a": 0.0}
    with dask.config.set(scheduler=lambda *x, **k: (graphs.append(1), dask.get(*x, **k))[1]):
        result = mc.residuals(simulation, quotes, grid)
    assert (len(graphs), len(fills), result.rms_bp.dims) == (1, 1, tuple(grid)[:2])
    point = {"volatility.d": 0.3, "correlation.decay": 0.1}
    model = lmm().replace(**point, **{"volatility.a": 0.0})
    products = mc.calibrate(model, quotes, check_paths=0).products
    alone = mc.price(simulation.replace(model=model), products).value
    np.testing.assert_allclose(result.model_price.sel(point), alone, rtol=1e-11)
    listed = {name: xr.DataArray([x, x], dims="trial") for name, x in point.items()}
    assert mc.residuals(lmm(), quotes, listed).rms_bp.dims == ("trial",)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.SwaptionQuote(1, 1), "exactly one of"),
        (lambda: mc.SwaptionQuote(1, 1, normal_vol=55), "55 bp as 0.0055"),
        (lambda: mc.SwaptionQuote(1, 1, normal_vol=0.01, shift=0.01), "shift applies"),
        (lambda: mc.ProductQuote(mc.ZeroBond(1), normal_vol=0.01), "no implied volatility"),
        (lambda: mc.calibrate(FLAT, ONE * 2), "Two quotes are called '2Y x 3Y'"),
        (lambda: mc.calibrate(FLAT, ONE, free=["volatilty"]), "Did you mean 'volatility'"),
        (lambda: mc.calibrate(FLAT, ONE, free=["curve"]), "Unknown parameter"),
        (lambda: mc.calibrate(FLAT, ONE, bounds={"volatility": (1, 0)}), "no room"),
        (lambda: mc.calibrate(lmm(), ONE, method="bootstrap"), "cannot be bootstrapped"),
        (lambda: mc.calibrate(FLAT, synthetic(FLAT), method="bootstrap"), "expire together"),
        (lambda: mc.calibrate(lmm(), synthetic(FLAT)), "Quote '0.5Y x 5Y'.*Extend the tenor"),
        (lambda: mc.calibrate(mc.Simulation(FLAT, [1], paths=64), ONE), "'2Y x 3Y'.*times end"),
        (lambda: mc.calibrate(FLAT, mc.SwaptionQuote(1, 2, price=1.5)), "'1Y x 2Y': No volatility"),
        (
            lambda: mc.calibrate(FLAT, mc.SwaptionQuote(1, 2, price=1e-3, strike=0)),
            "No volatility can reach",
        ),
        (
            lambda: mc.calibrate(
                FLAT.replace(curve=NEGATIVE), mc.SwaptionQuote(1, 1, lognormal_vol=0.3)
            ),
            "Give the quote its shift",
        ),
    ],
)
def test_bad_input(make, message):
    with no_tasks(), pytest.raises(mc.InputError, match=message):
        make()


SAVED = [
    *MODELS.values(),
    hull_white().to_lmm(LONG),
    lmm(volatility=mc.PiecewiseVolatility([0, 1], [0, 2], [[0.2, -1e-5], [0.1, 0.3]], signed=True)),
    lmm(
        volatility=mc.VolatilityMatrix([0, 5], np.full((1, 10), 0.2)),
        correlation=np.eye(10),
        factors=None,
    ),
    lmm(
        correlation=mc.ThreeParameterCorrelation(0.1, 0.2, 0),
        volatility=mc.Abcd(0, 0, 1, 0.2, fixed=["c"]),
    ),
    mc.LiborMarketModel.from_loadings(
        DISCOUNT, tenor=[0, 1, 2], times=[0, 1], loadings=[[[0.1], [-0.2]]]
    ),
]


@pytest.mark.parametrize("model", SAVED)
def test_a_saved_model_loads_whole(model, tmp_path):
    mc.save_model(model, tmp_path / "model.toml")
    assert mc.load_model(tmp_path / "model.toml") == model


def test_a_model_of_format_1_loads_and_other_files_are_safe(tmp_path):
    assert mc.load_model(ROOT / "tests" / "reference" / "model_format_1.toml") == hull_white()
    (tmp_path / "notes.toml").write_text("mine = 1")
    with pytest.raises(mc.InputError, match="not a saved model"):
        mc.save_model(FLAT, tmp_path / "notes.toml")
    (tmp_path / "new.toml").write_text("mcfarm_model_format = 4")
    with pytest.raises(mc.InputError, match="Upgrade"):
        mc.load_model(tmp_path / "new.toml")


def test_a_job_calibrates_and_runs_or_names_the_saved_model(starter):
    fit = printed("calibrate", starter, "--save", starter.parent / "model.toml")
    both = printed("run", starter)
    assert (fit["quotes"], fit["converged"], both["calibration"]["rms_bp"]) == (
        4,
        True,
        fit["rms_bp"],
    )
    text = re.sub(
        r"\[model\].*\[simulation\]",
        '[model]\nfile = "model.toml"\n[simulation]',
        starter.read_text(),
        flags=re.S,
    )
    starter.write_text(text)
    assert printed("run", starter)["netting_sets"] == both["netting_sets"]


def test_a_failed_fit_exits_1_and_saves_and_runs_nothing(starter):
    edit(starter.parent / "swaptions.csv", "71bp", "20bp")
    done = command("calibrate", starter, "--json", "--save", starter.parent / "model.toml")
    assert (done.exit_code, '"converged": false' in done.stdout) == (1, True)
    assert "'2Y x 8Y'" in done.stderr
    assert not (starter.parent / "model.toml").exists()
    done = command("run", starter, "--json")
    assert (done.exit_code, done.stdout) == (1, "")


@needs_eur
def test_the_lmm_fits_the_144_eur_quotes_by_formulas():
    fast = printed("calibrate", LMM_JOB)
    assert (fast["quotes"], fast["converged"], fast["rms_bp"] <= 0.65) == (144, True, True)


@needs_eur
@pytest.mark.slow
def test_the_lmm_fits_the_144_eur_quotes_on_paths(tmp_path):
    text = LMM_JOB.read_text().replace("../../market/eur-2016-09-30", EUR.as_posix())
    (tmp_path / "job.toml").write_text(text.replace('= "analytic"', '= "monte-carlo"'))
    fit = mc.read_job(tmp_path / "job.toml").calibrate()
    assert (fit.method, fit.converged, fit.check.rms_bp <= 1) == ("monte-carlo", True, True)
    simulation = mc.Simulation(fit.model, [30], paths=2**14, seed=5, sampler="sobol")
    result = mc.price(simulation, fit.products)
    fitted = mc.residuals(simulation, mc.read_job(LMM_JOB).quotes)
    np.testing.assert_allclose(result.value, fitted.model_price, rtol=1e-9)
    assert fitted.rms_bp <= 1


@needs_eur
def test_all_196_eur_quotes_with_real_dates():
    curve = eur_curve(as_of="2016-09-30")
    quotes = mc.read_quotes(EUR / "swaptions.csv", index="EURIBOR-6M")
    matrix = pd.read_csv(EUR / "swaptions.csv").pivot(
        index="expiry", columns="tenor", values="normal_vol"
    )
    assert mc.read_quotes(matrix, quote_type="normal_vol", index="EURIBOR-6M") == quotes
    constant = mc.HullWhite(curve, mean_reversion=0.01, volatility=0.006)
    pieces = constant.replace(
        mean_reversion=mc.Piecewise([0, 2, 5, 10, 20], [0.01] * 5),
        volatility=mc.Piecewise([0, 1, 2, 5, 10, 20], [0.006] * 6),
    )
    four = mc.LiborMarketModel(
        curve, tenor=np.arange(123) / 2, dynamics="normal", volatility=mc.Abcd(0, 0.001, 0.2, 0.004)
    )
    fits = [mc.calibrate(model, quotes) for model in (constant, pieces, four)]
    for fit in fits:
        print(fit)  # for docs/calibration.md
        assert (fit.converged, fit.quotes.residual_bp.notnull().sum()) == (True, 196)
    assert fits[1].rms_bp < fits[0].rms_bp < 1e4 * fits[0].quotes.market_quote.std()
    assert fits[2].rms_bp < fits[0].rms_bp
    coterminals = {name: x for name, x in quotes.items() if sum(x.span) == 10}
    fit = mc.calibrate(constant, coterminals, method="bootstrap")
    assert (len(coterminals), abs(fit.quotes.residual_bp).max() < 0.01) == (6, True)
    simulation = mc.Simulation(fit.model, [8], paths=2**15)
    assert_within(mc.price(simulation, fit.products), fit.quotes.market_price)


def test_a_fit_that_is_not_unique_says_so_and_moves_least():
    quotes = [mc.SwaptionQuote(5, t, normal_vol=x) for t, x in ((2, 0.0078), (5, 0.0071))]
    start = FLAT.replace(volatility=mc.Piecewise([0, 1, 2, 3], [0.01] * 4))
    fit = mc.calibrate(start, quotes, fixed=["mean_reversion"], check_paths=0)
    assert "leave 3 of their combinations open" in repr(fit)
    with pytest.warns(UserWarning, match="smallest move"):
        moves = fit.response.sum("quote")
    assert ((moves > 0) & (moves < 2e-4)).all()


def test_a_quote_far_from_the_money_is_fitted_from_a_low_start_and_not_misjudged():
    wing = mc.SwaptionQuote(0.25, 5, normal_vol=0.009, offset=0.025)
    start = FLAT.replace(volatility=mc.Piecewise([0, 1], [0.003, 0.003]))
    fit = mc.calibrate(start, [wing, *ONE], free=["volatility"])
    assert (fit.converged, fit.rms_bp < 1e-4, fit.check.rms_bp.item() < 1) == (True, True, True)
    assert "No fresh path reached the strike of: 0.25Y x 5Y +250bp" in repr(fit)
    with pytest.warns(UserWarning, match=r"\+250bp' no time value"):
        mc.calibrate(mc.Simulation(start, [2], paths=512), [wing, *ONE], free=["volatility"])


@pytest.mark.filterwarnings("ignore:The fit failed")
@pytest.mark.parametrize("paths", [128, 4096])
def test_a_fit_to_a_payoff_that_jumps_is_near_or_has_failed(paths):
    digital = mc.Payoff(
        lambda cube: cube.short_rate[0] > 0.045, variables=["short_rate"], times=[2]
    )
    true = mc.price(mc.Simulation(FLAT.replace(volatility=0.005), [2], paths=2**16), digital)
    for seed in range(4):
        simulation = mc.Simulation(FLAT, [2], paths=paths, seed=seed)
        quote = mc.ProductQuote(digital, price=true.value.item())
        fit = mc.calibrate(simulation, quote, free=["volatility"], check_paths=0)
        assert fit.converged or paths == 128
        assert not fit.converged or fit.rms_bp <= 3 * fit.quotes.residual_bp_stderr


def test_fresh_paths_beyond_the_tolerance_warn():
    model = mc.LiborMarketModel(KINKED, tenor=np.arange(31), volatility=0.3)
    with pytest.warns(UserWarning, match="On fresh paths"):
        mc.calibrate(
            model, mc.SwaptionQuote(15, 15, lognormal_vol=0.45), tolerance_bp=0.5, check_paths=2**16
        )
