"""Jobs, tables and ORE's XML in several currencies."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from currencies import BASIS_SWAP, CALL, LINEAR, MARKET, MODEL, exact
from ore_xml import el, floating, portfolio, rules, steps, swap, trade
from support import CASES, ROOT, command, edit, no_tasks, printed

import mcfarm as mc

FOREIGN_MARKET = '[market.currencies.USD]\ndiscount_curve = "discount_usd.csv"\nfx_spot = 0.92\n'
FOREIGN_MODEL = (
    "[model.currencies.USD]\nmean_reversion = 0.02\nvolatility = 0.011\nfx_volatility = 0.09\n"
)
SETS = pd.DataFrame({"id": ["CPTY"], "hazard_rate": [0.02], "recovery": [0.4]})


@pytest.fixture
def job(tmp_path):
    file = shutil.copytree(CASES / "cross_currency", tmp_path / "job") / "job.toml"
    edit(file, "65536", "512")
    return file


def test_a_run_writes_results_of_format_2_in_the_base_currency(job, tmp_path):
    result = printed("run", job, "--out", out := tmp_path / "out")
    manifest = json.loads((out / "manifest.json").read_text())
    assert (manifest["format"], manifest["base_currency"]) == (2, "EUR")
    assert xr.load_dataset(out / "results.nc").base_currency == "EUR"
    assert "EUR" in (out / "report.html").read_text()
    flows = pd.read_csv(out / "cash_flows.csv")
    assert dict(flows.groupby("currency").fx_spot.max()) == {"EUR": 1, "USD": 0.92}
    values = flows.amount * flows.discount_factor * flows.fx_spot
    prices = {name: x["value"] for name, x in result["prices"].items()}
    assert dict(values.groupby(flows.trade).sum()) == pytest.approx(prices)


def test_scenarios_the_martingale_test_and_risk(job, tmp_path):
    job.write_text(
        job.read_text()
        + '[risk]\nkinds = ["fx_delta"]\n[risk.scenarios.fall]\nfx_spots = { USD = -0.1 }\n'
    )
    printed("scenarios", job, "--out", tmp_path / "cube")
    assert mc.open_scenarios(tmp_path / "cube").fx_rate.sizes["currency"] == 2
    assert printed("martingale", job)["passed"]
    risk = mc.read_job(job).risk().risk.sel(product="S1")  # a swap that is all in dollars
    value = risk.price.sel(scenario="base").item()
    assert risk.price.sel(scenario="fall").item() == pytest.approx(0.9 * value)
    assert risk.price_risk.sel(scenario="base").item() == pytest.approx(1e-4 * value)


def test_a_job_calibrates_each_currency_and_a_saved_model_gives_the_same_run(job):
    folder, text = job.parent, job.read_text()
    (folder / "eur.csv").write_text("expiry,tenor,normal_vol\n5Y,5Y,70bp\n")
    (folder / "usd.csv").write_text("expiry,tenor,normal_vol\n5Y,5Y,95bp\n")
    (folder / "fx.csv").write_text("Pair;Expiry;ATM vol (%)\nEUR/USD;1Y;7,5\nEUR/USD;5Y;9,5\n")
    job.write_text(
        f'{text}[calibration]\nquotes = "eur.csv"\nfx_quotes = "fx.csv"\nfree = ["volatility"]\n'
        '[calibration.currencies.USD]\nquotes = "usd.csv"\n'
    )
    fit = printed("calibrate", job, "--save", folder / "model.toml")
    assert (fit["quotes"], fit["converged"]) == (4, True)
    saved = mc.load_model(folder / "model.toml")
    assert saved.fx_implied_volatility("EURUSD", 1) == pytest.approx(0.075)
    expected = printed("run", job)["netting_sets"]
    model = text[text.index("[model]") : text.index("[simulation]")]
    job.write_text(text.replace(model, '[model]\nfile = "model.toml"\n'))
    assert printed("run", job)["netting_sets"] == expected


def test_a_checkpoint_serves_the_same_job_and_not_one_with_another_spot(job, tmp_path, monkeypatch):
    monkeypatch.setattr("mcfarm.farm.checkpoint._QUIET_SECONDS", 0)
    first = mc.read_job(job).run(checkpoint=tmp_path / "saved").xva
    assert mc.read_job(job).run(checkpoint=tmp_path / "saved").xva.identical(first)
    edit(job, "fx_spot = 0.92", "fx_spot = 0.93")
    moved = mc.read_job(job).run(checkpoint=tmp_path / "saved").xva
    assert moved.identical(mc.read_job(job).run().xva)
    assert moved.cva > first.cva


def test_a_model_of_format_2_loads():
    """The last bit of a computed discount factor depends on the processor."""
    loaded = mc.load_model(ROOT / "tests" / "reference" / "model_format_2.toml")

    def checked(curve, expected):
        assert (curve.as_of, list(curve.times)) == (expected.as_of, list(expected.times))
        np.testing.assert_allclose(curve.discount_factors, expected.discount_factors, rtol=1e-15)
        return curve

    currencies = {
        code: each.replace(curve=checked(loaded.currencies[code].curve, each.curve))
        for code, each in MODEL.currencies.items()
    }
    assert loaded == MODEL.replace(curve=checked(loaded.curve, MODEL.curve), currencies=currencies)


def test_a_quoted_spot_is_the_forward_for_its_spot_date(job):
    edit(job, "fx_spot = 0.92", "EURUSD = 1.087")
    assert mc.read_job(job).model.fx_forward("EURUSD", "2026-01-20") == pytest.approx(1.087)
    edit(job, "EURUSD = 1.087", "EURUSD = 0.92")
    assert "looks inverted" in " ".join(printed("check", job)["warnings"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (FOREIGN_MARKET, "", "USD has a model, but no curve and no spot"),
        (FOREIGN_MODEL, "", r"USD has a curve, but no model. Add \[model.currencies.USD\]"),
        ("fx_spot = 0.92\n", "", "market.currencies.USD: fx_spot is missing"),
        ('discount_curve = "discount_usd.csv"\n', "", "market.currencies.USD.discount_curve"),
        ("fx_volatility = 0.09\n", "", "model.currencies.USD.fx_volatility"),
        ("fx_spot = 0.92", "fx_spot = 0.92\nEURUSD = 1.087", "both fx_spot and EURUSD"),
        ("fx_spot = 0.92", "GBPUSD = 1.26", "GBP"),
        ("fx_spot = 0.92", "fx_spot = 0", "fx_spot"),
        ("fx_volatility = 0.09", "fx_volatility = 9", "fx_volatility"),
        ('"EUR:USD" = 0.4', '"EUR:GBP" = 0.4', "must be two of EUR, USD, USDEUR"),
        ('"EUR:USD" = 0.4', '"EUR:USD" = 0.95', "EUR:USD.*nearest_correlations"),
        (
            'kind = "hull-white"\nmean_reversion = 0.04\n',
            'kind = "lmm"\ntenor = "6M"\n',
            'LIBOR market model has one currency. Give kind = "hull-white"',
        ),
    ],
)
def test_mistakes_in_a_job(job, old, new, message):
    edit(job, old, new)
    with no_tasks(), pytest.raises(mc.InputError, match=message):
        mc.read_job(job)


def test_the_nearest_correlations_are_an_explicit_choice(job):
    edit(job, '"EUR:USD" = 0.4', '"EUR:USD" = 0.95')
    edit(job, 'kind = "hull-white"', 'kind = "hull-white"\nnearest_correlations = true')
    assert "nearest" in " ".join(printed("check", job)["warnings"])


def test_a_csa_in_a_currency_that_the_job_lacks_is_refused(job):
    sets = job.parent / "netting_sets.csv"
    sets.write_text("id,hazard_rate,recovery,csa,currency\nCPTY,0.02,0.4,two_way,USD\n")
    assert mc.read_job(job).book["CPTY"].csa == mc.CSA(currency="USD")
    edit(sets, "USD", "GBP")
    done = command("check", job)
    assert (done.exit_code, "Its CSA is in GBP" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("trades.csv", ",9000000,", ",EUR 9m,", None),
        ("trades.csv", ",10000000,", ",$10m,", None),
        ("trades.csv", ",USD,12000000,", ",,USD 12m,", None),
        ("trades.csv", ",10000000,", ",EUR 10m,", "row 2: other_notional is marked EUR.* in USD"),
        ("trades.csv", ",notional,", ",notional (EUR),", "row 3: notional is marked EUR.* in USD"),
        (
            "netting_sets.csv",
            "recovery\nCPTY,0.02,0.4",
            "recovery,csa,threshold\nCPTY,0.02,0.4,two_way,USD 1m",
            "row 2: threshold is marked USD, but the row has it in EUR",
        ),
    ],
)
def test_a_marked_amount_must_be_in_its_rows_currency(job, file, old, new, message):
    book = mc.read_job(job).book["CPTY"]
    edit(job.parent / file, old, new)
    if message:
        with pytest.raises(mc.InputError, match=message):
            mc.read_job(job)
    else:
        read = mc.read_job(job)
        notionals = [[x.notional for x in y.trades.values()] for y in (read.book["CPTY"], book)]
        assert (notionals[0], list(read.warnings)) == (notionals[1], [])


def test_a_terminals_fx_series_is_guessed_to_be_its_pair(tmp_path):
    (tmp_path / "download.csv").write_text("date,USDJPY Curncy\n2026-01-14,151.2\n")
    with pytest.raises(mc.InputError, match="Check that it is USDJPY"):
        mc.read_fixings(tmp_path / "download.csv")


@pytest.mark.parametrize(
    "text",
    [
        "index,date,rate\nESTR,2026-01-14,1.95%\nEURUSD,2026-01-14,1.0875\nUSD/JPY,2026-01-14,151.2\n",
        "date,ESTR,EURUSD,USDJPY\n2026-01-14,0.0195,1.0875,151.2\n",
        "date;ESTR (%);EUR/USD;USD/JPY\n2026-01-14;1,95;1,0875;151,2\n",
    ],
    ids=["long", "wide", "decimal commas"],
)
def test_fx_fixings_stand_beside_rates_and_take_no_unit(tmp_path, text):
    (tmp_path / "fixings.csv").write_text(text)
    found = {name: [*x.values()] for name, x in mc.read_fixings(tmp_path / "fixings.csv").items()}
    assert found == {"ESTR": [pytest.approx(0.0195)], "EURUSD": [1.0875], "USDJPY": [151.2]}


def fx_trade(kind, *children, **leaves):
    amounts = {"BoughtCurrency": "USD", "BoughtAmount": 1e6, "SoldCurrency": "EUR"}
    return trade(kind, *children, **amounts | {"SoldAmount": 89e4} | leaves)


def basis_swap():
    life = rules(StartDate="2025-05-20", EndDate="2029-05-20", Tenor="3M", Calendar="TARGET,US-FED")
    exchanges = el("Exchanges", NotionalInitialExchange="true", NotionalFinalExchange="true")
    euros, dollars = (el("Notionals", el("Notional", x), exchanges) for x in ("9e5", "1e6"))
    return swap(
        floating(steps("Spread", -0.001), index="EUR-EURIBOR-3M", schedule=life, notionals=euros),
        floating(index="USD-SOFR", schedule=life, notionals=dollars, Currency="USD", Payer="true"),
    )


def test_ores_fx_trades_are_worth_what_ours_are(tmp_path):
    dates = steps("ExerciseDate", "2028-03-07")
    put = el("OptionData", dates, LongShort="Short", OptionType="Put", Style="European")
    near = {"NearBoughtCurrency": "USD", "NearBoughtAmount": 1e6, "NearSoldCurrency": "JPY"}
    near |= {"NearSoldAmount": 15e7, "FarBoughtAmount": 15e7, "FarSoldAmount": 1.06e6}
    pairs = {
        "forward": (fx_trade("FxForward", ValueDate="2028-08-09"), LINEAR["forward"]),
        "put": (fx_trade("FxOption", put), CALL.replace(side="sell", position="short", end=None)),
        "fx swap": (
            trade("FxSwap", NearDate="2026-10-01", FarDate="2028-10-02", **near),
            LINEAR["fx swap"],
        ),
        "basis": (basis_swap(), BASIS_SWAP.replace(calendar="TARGET+US-FED")),
    }
    (tmp_path / "book.xml").write_text(portfolio({name: x for name, (x, _) in pairs.items()}))
    read = mc.read_book(tmp_path / "book.xml", SETS, market=MARKET)["CPTY"].trades
    found, expected = ([exact(read[k]) for k in pairs], [exact(x) for _, x in pairs.values()])
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.slow
def test_workers_give_the_same_bits(job):
    options = "run", job, "--paths", 3000, "--block-size", 1000
    assert printed(*options, "--workers", 2) == printed(*options)
