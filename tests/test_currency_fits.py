"""Foreign curves from FX quotes, and calibration in several currencies."""

import numpy as np
import pytest
from books import DISCOUNT, TODAY, curve, years
from currencies import CREDIT, LINEAR, MARKET, MODEL, USD, covariance, exact, simulation

import mcfarm as mc
from mcfarm import trades

SPOT, SOFR = "2026-01-20", MARKET.curves["SOFR"]  # The 19th is a holiday in New York.
POINTS = [("fx_forward", "3M", 48.0), ("fx_forward", "1Y", 190.0)]
BASIS = [("basis", "2Y", -0.0012), ("basis", "7Y", -0.0021)]
TERMS = {"currency": "USD", "pair": "EURUSD", "spot": 1.087, "discount_curve": DISCOUNT}
INDICES = {"index": "SOFR", "index_curve": SOFR, "other_index": "ESTR", "spread_on": "EUR"}


def on_curve(usd, **changes):
    foreign = USD.replace(curve=usd, fx_spot={"EURUSD": 1.087}, **changes)
    return MODEL.replace(currencies={**MODEL.currencies, "USD": foreign})


@pytest.mark.parametrize("resets", [None, "USD", "EUR"])
@pytest.mark.parametrize("spread_on", ["EUR", "USD"])
def test_a_curve_reprices_its_forwards_and_basis_swaps(resets, spread_on):
    indices = INDICES | {"resets": resets, "spread_on": spread_on}
    usd = mc.bootstrap_fx(POINTS + BASIS, **TERMS, **indices)
    model = on_curve(usd, volatility=0.0, fx_volatility=0.0).replace(volatility=0.0)
    amounts = {"currency": "EUR", "notional": 1e6, "other_currency": "USD"}
    for end, rate in {SPOT: 1.087, "2026-04-20": 1.0918, "2027-01-20": 1.106}.items():
        forward = trades.FxForward(side="buy", end=end, other_notional=1e6 * rate, **amounts)
        assert exact(forward, model) == pytest.approx(0, abs=1e-6)
    for _, tenor, spread in BASIS:
        swap = trades.CrossCurrencySwap(
            **amounts | {"spread" if spread_on == "EUR" else "other_spread": spread},
            side="payer",
            start=SPOT,
            end=f"{2026 + int(tenor[:-1])}-01-20",
            other_notional=1.087e6,
            index="ESTR",
            other_index="SOFR",
            calendar="TARGET+US-FED",
            **{"resets": resets, "fx_fixing_lag": 2} if resets else {},
        )
        assert exact(swap, model) == pytest.approx(0, abs=1e-6)


def test_points_of_a_price_in_yen_are_hundredths():
    terms = {"currency": "JPY", "pair": "EURJPY", "spot": 160.0, "discount_curve": DISCOUNT}
    yen = mc.bootstrap_fx([("fx_forward", "1Y", -320)], **terms)
    spot, end = years(SPOT), years("2027-01-20")
    growth = DISCOUNT.discount(end) / DISCOUNT.discount(spot)
    assert 160 * growth * yen.discount(spot) / yen.discount(end) == pytest.approx(156.8, rel=1e-12)


@pytest.mark.parametrize("points", [-950, 5000], ids=["turned", "scaled"])
def test_points_that_imply_a_huge_basis_warn(points):
    usd = mc.bootstrap_fx([("fx_forward", "5Y", points)], **TERMS)
    with pytest.warns(UserWarning, match="bp from the curve of .*SOFR"):
        exact(LINEAR["forward"], on_curve(usd))


def test_a_curve_of_another_currencys_quotes_is_refused():
    yen = mc.bootstrap([("ois", "1Y", 0.005)], index="TONA", as_of=TODAY)
    with pytest.raises(mc.InputError, match="curve of USD was built from quotes in JPY"):
        on_curve(yen)


def test_risk_by_fx_quote_is_that_of_bootstrapping_again():
    def model_of(quotes):
        return on_curve(mc.bootstrap_fx(quotes, **TERMS, **INDICES))

    held, quotes = {"x": LINEAR["forward"], "y": LINEAR["basis"]}, POINTS + BASIS
    book, model = {"CPTY": mc.NettingSet(held, credit=CREDIT)}, model_of(quotes)
    paths = simulation(model=model, paths=256)
    risk = mc.sensitivities(paths, book, market=MARKET, kinds=["quote_delta"]).price_risk
    for n, (kind, tenor, quote) in enumerate(quotes):
        prices = []
        for step in np.array([1, -1]) * (1e-4 if kind == "basis" else 1):
            usd = model_of([*quotes[:n], (kind, tenor, quote + step), *quotes[n + 1 :]])
            moved = model.replace(**{"currencies.USD.curve": usd.currencies["USD"].curve})
            prices.append(mc.closed_form(moved, held, market=MARKET).value.values)
        own = risk.sel(factor=f"quote_delta: discount USD {tenor} {kind}")
        np.testing.assert_allclose(own, (prices[0] - prices[1]) / 2, rtol=1e-4, atol=1e-4)
    assert abs(risk).max() > 100


@pytest.mark.parametrize(
    ("quotes", "changes", "message"),
    [
        (POINTS, {"spot": None}, "added to a spot"),
        (POINTS, {"currency": "GBP"}, "currency is GBP, but the pair is EURUSD"),
        (POINTS, {"points_per_unit": 1}, "No curve fits these quotes: the 3M"),
        (POINTS, INDICES, "are for basis quotes"),
        ([("fx_forward", "TN", 1)], {}, "end by the spot date"),
        ([*POINTS, ("basis", "12M", 0.001)], INDICES, "end on the same day"),
        (BASIS, {}, "Basis quotes need index"),
        (BASIS, INDICES | {"spread_on": None}, "which leg"),
        (BASIS, INDICES | {"index": "ESTR", "other_index": "SOFR"}, "Swap them"),
        (BASIS, INDICES | {"other_index": "EURIBOR-3M"}, "Give other_curve"),
    ],
)
def test_mistakes_in_fx_quotes(quotes, changes, message):
    with pytest.raises(mc.InputError, match=message):
        mc.bootstrap_fx(quotes, **TERMS | changes)


SWAPTIONS = [
    mc.SwaptionQuote(expiry, "3Y", normal_vol=vol, index=index)
    for index, vols in (("EURIBOR-6M", (0.007, 0.0075)), ("SOFR", (0.011, 0.01)))
    for expiry, vol in zip(("1Y", "4Y"), vols, strict=True)
]
FX = [
    mc.FxOptionQuote(pair, expiry, lognormal_vol=vol)
    for pair, expiry, vol in (("EURUSD", "5Y", 0.1), ("USDEUR", "1Y", 0.07), ("EURJPY", "2Y", 0.11))
]
PIECES = mc.Piecewise([0, 1], [0.01, 0.01])
START = MODEL.replace(volatility=PIECES, **{"currencies.USD.volatility": PIECES})


def fitted(quotes, model=START):
    return mc.calibrate(model, quotes, market=MARKET, free=["volatility"])


def test_each_currency_fits_as_it_does_alone_and_fx_options_get_their_quotes():
    fit = fitted(SWAPTIONS + FX)
    assert fit.converged
    alone = mc.HullWhite(USD.curve, mean_reversion=USD.mean_reversion, volatility=PIECES)
    alone = mc.calibrate(
        alone, SWAPTIONS[2:], market=mc.Market(curves={"SOFR": SOFR}), free=["volatility"]
    )
    assert fit.model.currencies["USD"].volatility == alone.model.volatility
    assert fit.model.currencies["JPY"].volatility == 0.006
    assert mc.residuals(fit.model, SWAPTIONS + FX, market=MARKET).rms_bp < 1e-4
    for currency, day, vol in (("USD", "2031-01-15", 0.1), ("JPY", "2028-01-17", 0.11)):
        bonds = (currency, years(day)), ("EUR", years(day))
        matrix = [[covariance(0, years(day), a, b, fit.model) for a in bonds] for b in bonds]
        variance = np.array([1, -1]) @ matrix @ [1, -1]
        assert np.sqrt(variance / years(day)) == pytest.approx(vol, rel=1e-4)
    prices = mc.closed_form(fit.model, fit.products, market=MARKET).value
    in_euros = fit.quotes.market_price * np.where(fit.quotes.currency == "USD", 0.92, 1)
    np.testing.assert_allclose(prices.sel(product=fit.quotes.quote), in_euros, 1e-6)


def test_a_currency_may_have_its_own_free_parameters_and_bounds():
    free, bounds = ["volatility"], {"currencies.USD.volatility.values[0]": (0, 0.009)}
    with pytest.warns(UserWarning, match="above tolerance_bp"):
        fit = mc.calibrate(
            START, SWAPTIONS, market=MARKET, free=free, bounds=bounds, tolerance_bp=1
        )
    assert fit.bounds_hit == {"currencies.USD.volatility.values[0]": "upper"}
    fixed = "currencies.USD.volatility.values[1]"
    fit = mc.calibrate(START, SWAPTIONS[:3], market=MARKET, free=free, fixed=fixed)
    assert (fit.model.parameters[fixed], len(fit.parameters), fit.converged) == (0.01, 3, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["currencies.USD.fx_volatility"]}, "FX volatilities are bootstrapped"),
        ({"bounds": {"currencies.USD": (0, 1)}}, "FX volatilities are bootstrapped"),
        ({"free": ["volatility", "correlations"]}, "correlations, which no quote fits"),
        ({"free": ["currencies.USD.volatility"]}, "EUR has quotes, but free names none"),
        ({"method": "monte-carlo"}, "fitted by formulas, not on paths"),
    ],
)
def test_options_that_a_fit_cannot_follow_are_refused(options, message):
    with pytest.raises(mc.InputError, match=message):
        mc.calibrate(START, SWAPTIONS + FX, market=MARKET, **options)


@pytest.mark.parametrize(
    ("vols", "cause"),
    [((0.07, 0.01), "the rates of EUR and USD alone give"), ((0.2, 0.06), "the earlier quotes")],
)
def test_an_fx_quote_with_too_little_variance_is_named(vols, cause):
    quotes = [
        mc.FxOptionQuote("EURUSD", expiry, lognormal_vol=vol)
        for expiry, vol in zip(("1Y", "10Y"), vols, strict=True)
    ]
    with pytest.warns(UserWarning, match=f"reaches the quote 'EURUSD 10Y'.*{cause}"):
        fit = fitted(quotes)
    assert not fit.converged
    assert fit.quotes.residual_bp.sel(quote="EURUSD 10Y") > 10


def test_vegas_by_quote_are_those_of_calibrating_again():
    quotes, fit = SWAPTIONS + FX, fitted(SWAPTIONS + FX)
    book = {"CPTY": mc.NettingSet({"x": LINEAR["fx swap"], "y": LINEAR["basis"]}, credit=CREDIT)}
    # With the pieces on the grid, a bump scales the same increments as the adjoint does.
    pieces = fit.model._joint.starts
    paths = simulation(np.union1d(range(1, 6), pieces[(pieces > 0) & (pieces < 5)]), fit.model)
    risk = mc.sensitivities(paths, book, market=MARKET, calibration=fit, kinds=["quote_vega"])
    for n, quote in enumerate(quotes):
        cvas = []
        for step in (1e-4, -1e-4):
            moved = quote.replace(**{quote.type: quote.value + step})
            again = paths.replace(model=fitted([*quotes[:n], moved, *quotes[n + 1 :]]).model)
            cvas.append(mc.xva(again, book, market=MARKET).cva.item())
        name = "USD " * (quote in SWAPTIONS[2:]) + quote.name
        own, expected = risk.sel(factor=f"quote_vega: {name}"), (cvas[0] - cvas[1]) / 2
        assert own.cva_risk.item() == pytest.approx(expected, rel=0.01), name


@pytest.mark.parametrize(
    ("quotes", "model", "message"),
    [
        (FX, mc.HullWhite(curve(0), mean_reversion=0, volatility=0.01), "needs a CrossCurrency"),
        ([FX[0].replace(pair="USDJPY")], START, "is a cross rate"),
        ([FX[0].replace(pair="EURGBP")], START, "currency 'GBP'"),
        ([FX[0], FX[0].replace(pair="USDEUR")], START, "expire together"),
        ([SWAPTIONS[0].replace(index="SONIA")], START, "is in GBP, but the model has only"),
    ],
)
def test_mistakes_in_quotes(quotes, model, message):
    assert model.curves.as_of == TODAY
    with pytest.raises(mc.InputError, match=message):
        fitted(quotes, model)
