"""Sensitivities, against closed forms and against bumping the inputs and running again."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from books import DISCOUNT, HULL_WHITE, LMM, MARKET, TODAY, TRADES, curve
from support import KINKED, PROJECTION, SAMPLERS, command, edit, hull_white, no_tasks, printed

import mcfarm as mc

BP = 1e-4
CREDIT = mc.Credit(hazard_rate=mc.Piecewise([0, 2], [0.01, 0.03]), recovery=0.4)
LINEAR = {name: TRADES[name] for name in ("swap", "lagged swap", "ois", "basis", "fra", "bond")}
LINEAR["fixes today"] = TRADES["lagged swap"].replace(start="2026-01-19", end="2029-01-19")
OPTIONS = {name: TRADES[name] for name in ("fra", "cap", "cash swaption", "cash bermudan")}
PRODUCTS = {
    "swaption": mc.Swaption(expiry=2, end=7, strike=0.03),
    "floor": mc.Floor(start=0.5, end=4, strike=0.03, period=0.5),
    "swap": mc.Swap(start=0, end=4, strike=0.03),
    "option": mc.BondOption(expiry=1, maturity=5, strike=0.88),
}


def bumped(given, place, shift):
    factors = given.discount_factors * np.exp(
        -shift * given.times * (np.arange(len(given.times)) == place)
    )
    return given.replace(discount_factors=factors)


def slope(value):
    return (value(BP) - value(-BP)) / 2


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_deltas_and_vegas_agree_with_closed_forms(sampler):
    model = hull_white(forward_curve=PROJECTION)
    simulation = mc.Simulation(model, [2, 4], paths=2**14, sampler=sampler)
    risk = mc.sensitivities(simulation, PRODUCTS)

    def exact(change):
        return slope(lambda x: mc.closed_form(model.replace(**change(x)), PRODUCTS).value.values)

    expected = [
        exact(lambda x, n=n, name=name: {name: bumped(getattr(model, name), n, x)})
        for name, count in (("curve", 5), ("forward_curve", 3))
        for n in range(count)
    ]
    expected += [exact(lambda x, k=k, v=v: {k: v + x}) for k, v in model.free_parameters.items()]
    miss = abs(risk.price_risk - np.transpose(expected))
    # 56 tests with 15 or 31 degrees of freedom; the floor is the error of central differences.
    assert (miss <= 4.5 * risk.price_risk_stderr + 1e-4 * abs(risk.price_risk) + 1e-13).all()
    np.testing.assert_allclose(risk.price, mc.price(simulation, PRODUCTS).value, rtol=1e-11)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_standard_errors_match_the_spread_over_seeds(sampler):
    model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.03, volatility=0.01)
    simulation = mc.Simulation(model, [2], paths=1024, sampler=sampler)
    risk = mc.sensitivities(simulation, PRODUCTS["swaption"], seeds=range(100))
    ratio = risk.price_risk.std("seed", ddof=1) / np.sqrt((risk.price_risk_stderr**2).mean("seed"))
    assert (abs(ratio - 1) < 4 / np.sqrt(2 * 100)).all()


@pytest.mark.parametrize("model", [HULL_WHITE, LMM], ids=["hull-white", "lmm"])
def test_xva_risk_is_what_bumping_and_running_again_gives(model):
    margin = mc.CSA(threshold=5000, independent_amount=500)
    sets = {
        "plain": None,
        "margined": margin,
        "unpaid": margin.replace(margin_period_flows="unpaid"),
    }
    book = {
        name: mc.NettingSet({name + k: x for k, x in LINEAR.items()}, credit=CREDIT, csa=csa)
        for name, csa in sets.items()
    }
    options = OPTIONS if model is HULL_WHITE else {"cap": OPTIONS["fra"]}
    book["options"] = mc.NettingSet(options, credit=CREDIT)
    simulation = mc.Simulation(model, np.arange(1, 14) / 2, paths=1024, seed=3)
    given = {
        "market": MARKET,
        "own_credit": CREDIT,
        "borrowing_curve": curve(0.01),
        "lending_curve": curve(0.002),
    }
    graphs = []
    with dask.config.set(
        scheduler=lambda *x, **k: (graphs.append(1), dask.threaded.get(*x, **k))[1]
    ):
        risk = mc.sensitivities(simulation, book, **given)
    assert len(graphs) == 1

    def run(model=model, book=book, **changes):
        moved, terms = simulation.replace(model=model), given | changes
        trades = {name: x for each in book.values() for name, x in each.trades.items()}
        prices = mc.price(moved, trades, market=terms["market"]).value.rename("price")
        return mc.xva(moved, book, **terms)[["cva", "dva", "fca", "fba"]].merge(prices)

    def index(name, place, x):
        return MARKET.replace(curves=MARKET.curves | {name: bumped(MARKET.curves[name], place, x)})

    def hazard(x):
        return CREDIT.replace(**{"hazard_rate.values[1]": 0.03 + x})

    name, value = next(iter(model.free_parameters.items()))
    days = [str(TODAY + pd.Timedelta(days=round(365 * t))) for t in DISCOUNT.times]
    moves = {
        f"delta: discount {days[1]}": lambda x: run(model.replace(curve=bumped(DISCOUNT, 1, x))),
        f"delta: discount {days[3]}": lambda x: run(model.replace(curve=bumped(DISCOUNT, 3, x))),
        f"delta: EURIBOR-6M {days[1]}": lambda x: run(market=index("EURIBOR-6M", 1, x)),
        f"delta: EURIBOR-3M {days[3]}": lambda x: run(market=index("EURIBOR-3M", 3, x)),
        f"delta: borrowing {days[2]}": lambda x: run(borrowing_curve=bumped(curve(0.01), 2, x)),
        f"vega: {name}": lambda x: (
            run(model.replace(**{name: value * (1 + 100 * x)})) * BP / (0.01 * value)
        ),
        "credit_delta: own credit from 2028-01-15": lambda x: run(own_credit=hazard(x)),
        "credit_delta: credit plain from 2028-01-15": lambda x: run(
            book=book | {"plain": book["plain"].replace(credit=hazard(x))}
        ),
    }
    for measure, expected in run().items():
        np.testing.assert_allclose(risk[measure], expected, rtol=1e-10, atol=1e-8)
    for factor, move in moves.items():
        for measure, expected in slope(move).items():
            found = risk[f"{measure}_risk"].sel(factor=factor)
            # A pathwise derivative differs from a 1 bp difference on the few paths that cross zero.
            allowed = (
                0.1 * risk[f"{measure}_risk_stderr"].sel(factor=factor)
                + 1e-5 * abs(expected)
                + 1e-8
            )
            assert (abs(found - expected) <= allowed).all(), (
                factor,
                measure,
                found.values,
                expected.values,
            )


def built(ois=0.0, swap=0.0, cds=0.0):
    quotes = [("ois", "2Y", 0.02), ("ois", "5Y", 0.023 + ois), ("ois", "10Y", 0.026)]
    discount = mc.bootstrap(quotes, index="ESTR", as_of=TODAY)
    quotes = [("deposit", "6M", 0.022), ("swap", "5Y", 0.025 + swap), ("swap", "10Y", 0.028)]
    euribor = mc.bootstrap(quotes, index="EURIBOR-6M", as_of=TODAY, discount_curve=discount)
    credit = mc.bootstrap_credit(
        {"2Y": 0.01 + cds, "7Y": 0.02}, recovery=0.4, discount_curve=discount
    )
    par = TRADES["lagged swap"].replace(
        start="2026-01-19", end="2031-01-19", fixed_rate=0.025, payment_lag=0
    )
    book = {"CPTY": mc.NettingSet({"par": par, "other": TRADES["lagged swap"]}, credit=credit)}
    simulation = mc.Simulation(HULL_WHITE.replace(curve=discount), np.arange(1, 8), paths=4096)
    return simulation, book, mc.Market(curves={"EURIBOR-6M": euribor})


def test_deltas_by_quote_are_what_bootstrapping_again_gives():
    simulation, book, market = pickle.loads(pickle.dumps(built()))
    risk = mc.sensitivities(simulation, book, market=market)

    def cva(**shift):
        simulation, book, market = built(**shift)
        return mc.xva(simulation, book, market=market).cva.item()

    factors = {
        "ois": "quote_delta: discount 5Y ois",
        "swap": "quote_delta: EURIBOR-6M 5Y swap",
        "cds": "cds_delta: credit CPTY 2Y",
    }
    for name, factor in factors.items():
        found = risk.sel(factor=factor, netting_set="CPTY")
        expected = slope(lambda x, name=name: cva(**{name: x}))
        assert abs(found.cva_risk - expected) < 0.1 * found.cva_risk_stderr + 1e-5 * abs(expected)
    # A quoted swap moves with its own quote alone, by its annuity.
    par = risk.price_risk.sel(product="par", kind="quote_delta").to_series()
    swaps = {str(k): book["CPTY"].trades["par"].replace(fixed_rate=k) for k in (0.025, 0.025 - BP)}
    annuity = mc.closed_form(simulation.model, swaps, market=market).value.diff("product").item()
    assert par.pop(factors["swap"]) == pytest.approx(annuity, rel=1e-6)
    assert par.abs().max() < 1e-6 * annuity


@pytest.mark.parametrize("method", ["bootstrap", "analytic"])
def test_vegas_by_quote_are_what_calibrating_again_gives(method):
    quotes = [
        mc.SwaptionQuote(1, 5, normal_vol=0.008),
        mc.SwaptionQuote(2, 2, lognormal_vol=0.2, shift=0.02, weight=2),
        mc.CapQuote(5, price=0.038, strike=0.03),
    ]
    start = mc.HullWhite(KINKED, mean_reversion=0.03, volatility=0.01)
    fit = mc.calibrate(start, quotes, method=method)
    simulation = mc.Simulation(fit.model, [2, 4], paths=2**14, sampler="sobol")
    risk = mc.sensitivities(simulation, PRODUCTS, calibration=fit, kinds=["quote_vega"])
    for n, quote in enumerate(quotes):

        def price(x, n=n, quote=quote):
            moved = [*quotes[:n], quote.replace(**{quote.type: quote.value + x}), *quotes[n + 1 :]]
            model = mc.calibrate(fit.model, moved, method=method, check_paths=0).model
            return mc.closed_form(model, PRODUCTS).value

        found, expected = risk.isel(factor=n), slope(price)
        assert (
            abs(found.price_risk - expected)
            <= 4 * found.price_risk_stderr + 0.01 * abs(expected) + 1e-14
        ).all()
    with pytest.raises(mc.InputError, match="not the calibrated one"):
        mc.sensitivities(simulation.replace(model=start), PRODUCTS, calibration=fit)


def test_scenarios_and_seeds_are_dimensions():
    book = {"CPTY": mc.NettingSet({"S": LINEAR["swap"], "O": TRADES["swaption"]}, credit=CREDIT)}
    simulation = mc.Simulation(HULL_WHITE, np.arange(1, 8), paths=512)
    stress = mc.Stress(
        rates=0.01,
        hazard_rates=0.02,
        volatility_scale=1.5,
        model_parameters={"mean_reversion": 0.1},
    )
    scenarios = {"up": stress, "twist": mc.Stress(rates={1: -0.01, 9: 0.01}, curves=["discount"])}
    risk = mc.sensitivities(
        simulation, book, market=MARKET, scenarios=scenarios, seeds=[4, 5], kinds="vega"
    )
    assert risk.cva_risk.dims == ("scenario", "seed", "netting_set", "factor")
    assert risk.scenario.values.tolist() == ["base", "up", "twist"]
    model = mc.HullWhite(curve(0.01), mean_reversion=0.1, volatility=0.015)
    market = MARKET.replace(curves={"EURIBOR-3M": curve(0.011), "EURIBOR-6M": curve(0.0125)})
    book["CPTY"] = book["CPTY"].replace(
        credit=CREDIT.replace(hazard_rate=mc.Piecewise([0, 2], [0.03, 0.05]))
    )
    direct = mc.sensitivities(
        simulation.replace(model=model, seed=5), book, market=market, kinds="vega"
    )
    for name in ("cva", "cva_risk", "price", "price_risk"):
        np.testing.assert_allclose(risk[name].sel(scenario="up", seed=5), direct[name], rtol=1e-7)


def test_a_parameter_at_the_edge_moves_one_way():
    model = mc.HullWhite(KINKED, mean_reversion=0.0, volatility=0.0)
    book = {
        "CPTY": mc.NettingSet({"B": mc.ZeroBond(1.5)}, credit=mc.Credit(hazard_rate=0, recovery=0))
    }
    risk = mc.sensitivities(mc.Simulation(model, [1, 2], paths=64), book)
    assert risk.cva_risk.sel(kind="credit_delta").item() == pytest.approx(
        BP * KINKED.discount(1.5), rel=1e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": ["gamma"]}, "Unknown kind 'gamma'"),
        ({"kinds": ["quote_delta"]}, "No curve came from mcfarm.bootstrap"),
        ({"seeds": [1, 1]}, "each once"),
        ({"own_credit": CREDIT}, "Give a book"),
        ({"scenarios": {"base": mc.Stress()}}, "Rename yours"),
        (
            {"scenarios": {"x": mc.Stress(curves=["discont"])}},
            "Scenario 'x'.*Did you mean 'discount'",
        ),
    ],
)
def test_bad_input(options, message):
    with no_tasks(), pytest.raises(mc.InputError, match=message):
        mc.sensitivities(mc.Simulation(hull_white(), [4], paths=64), PRODUCTS, **options)


def test_the_risk_command(starter, tmp_path):
    edit(starter, '"quote_delta", ', "")
    edit(
        starter,
        "# scenarios.up = { rates = 0.01,",
        'scenarios."=up" = { rates = { 2Y = 0, 10 = 0.01 },',
    )
    result = printed("risk", starter, "--out", tmp_path / "out")
    values = pd.DataFrame(result["values"]).set_index(["scenario", "measure", "name"]).value
    cva = printed("run", starter)["netting_sets"]["BANK"]["cva"]
    assert values["base", "cva", "BANK"] == pytest.approx(cva, rel=1e-10)
    table = pd.read_csv(tmp_path / "out" / "risk.csv")
    assert (set(table.scenario), set(table.kind)) == (
        {"base", "'=up"},
        {"quote_vega", "credit_delta"},
    )
    np.testing.assert_allclose(table.change, [row["change"] for row in result["risk"]])
    edit(starter, '"credit_delta"', '"credit"')
    assert "Did you mean 'credit_delta'" in command("check", starter).stderr


def test_a_curve_with_several_roles_has_one_set_of_quotes():
    simulation, book, market = built()
    discount = simulation.model.curve
    twice = market.replace(curves=market.curves | {"ESTR": discount})
    risk = mc.sensitivities(
        simulation, book, market=twice, borrowing_curve=discount, kinds="quote_delta"
    )
    alone = mc.sensitivities(simulation, book, market=market, kinds="quote_delta")
    np.testing.assert_allclose(risk.price_risk, alone.price_risk, atol=1e-6)
    assert abs(risk.fca_risk).max() < 1e-6


def test_a_twist_that_the_pillars_cannot_follow_warns():
    simulation = mc.Simulation(hull_white(curve=mc.Curve.flat(0.03)), [4], paths=64)
    with pytest.warns(UserWarning, match="at 30 years it moves by -0.50%, not 0.50%"):
        mc.sensitivities(
            simulation, PRODUCTS, scenarios={"x": mc.Stress(rates={2: -0.005, 30: 0.005})}
        )
