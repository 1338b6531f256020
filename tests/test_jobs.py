"""Job files and the command line."""

import hashlib
import json
import re
import shutil
import socket
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import CASES, ROOT, command, contents, edit, no_tasks, printed

import mcfarm as mc

mcfarm, as_json = partial(command, "run"), partial(printed, "run")


@pytest.fixture
def job(tmp_path):
    shutil.copytree(CASES / "netting_set", tmp_path / "job")
    edit(tmp_path / "job" / "job.toml", "65536", "256")
    return tmp_path / "job" / "job.toml"


def assert_matches(result, case):
    expected = json.loads((CASES / case / "expected.json").read_text())
    notionals = pd.read_csv(CASES / case / "trades.csv", index_col="id").notional
    misses = {}
    for name, price in expected["prices"].items():
        tolerance = 0.003 * price if case == "bermudan" else 1e-9 * notionals[name]
        assert abs(result["prices"][name]["value"] - price) <= tolerance
        misses["price"] = max(
            misses.get("price", 0), abs(result["prices"][name]["value"] / price - 1)
        )
    ours = result["netting_sets"]["CPTY"]
    tolerances = dict.fromkeys(("cva", "dva", "fca", "fba"), 0.005) | {
        "epe": 0.01,
        "ene": 0.01,
        "pfe": 0.02,
    }
    tolerances |= dict.fromkeys(("ene", "dva", "fba"), 0.03) if case == "bermudan" else {}
    if case == "csa_zero_threshold":
        tolerances = {name: 2 * x for name, x in tolerances.items()}
    for name in tolerances.keys() & expected.keys():
        misses[name] = np.max(np.abs(np.subtract(ours[name], expected[name]))) / np.max(
            expected[name]
        )
        assert misses[name] <= tolerances[name], name
        assert ours["dates"] == expected["dates"]
    print(
        case, {name: f"{miss:.2g}" for name, miss in sorted(misses.items())}
    )  # for docs/validation.md


@pytest.mark.parametrize(
    "case",
    [
        "swap",
        "netting_set",
        "bermudan",
        "book_100",
        "csa_zero_threshold",
        "fx_forward",
        "cross_currency",
        "three_currencies",
    ],
)
def test_the_reference_cases(case):
    assert_matches(as_json(CASES / case / "job.toml"), case)


@pytest.mark.parametrize("case", ["swap", "bermudan"])
def test_the_reference_cases_under_the_equivalent_lmm(case, tmp_path):
    job = shutil.copytree(CASES / case, tmp_path / case) / "job.toml"
    model = 'kind = "hull-white"\nmean_reversion = 0.03\nvolatility = 0.01'
    volatility = "volatility = { " + model.replace("\n", ", ") + " }"
    edit(job, model, f'kind = "lmm"\ntenor = "3M"\n{volatility}')
    assert_matches(as_json(job), case)


def test_an_lmm_from_its_parts(job):
    model = """kind = "lmm"
        tenor = "1Y"
        horizon = "25Y"
        dynamics = "normal"
        factors = 2
        volatility = { kind = "piecewise", starts = [0, 1], maturities = [0, 5], values = 0.005 }
        correlation = { kind = "exponential", decay = 0.1 }\n\n"""
    job.write_text(re.sub(r'kind = "hull-white".*?\n\n', model, job.read_text(), flags=re.S))
    built = mc.read_job(job).simulation.model
    assert (len(built.tenor), built.factors, built.dynamics) == (26, 2, "normal")
    assert built.volatility == mc.PiecewiseVolatility([0, 1], [0, 5], 0.005)
    edit(job, '"25Y"', '"17Y"')
    assert re.search("trades.csv, row 7.*S6.*past the end of the model's tenor", mcfarm(job).stderr)


def test_a_job_gives_what_its_objects_give(job):
    read = mc.read_job(job, paths=500, seed=9)
    direct = mc.xva(
        read.simulation, read.book, market=read.market, quantiles=0.95, **read.xva_options
    )
    shown = as_json(job, "--paths", 500, "--seed", 9, "--block-size", 4096)
    for name in ("cva", "cva_stderr", "fba", "epe", "effective_epe"):
        assert shown["netting_sets"]["CPTY"][name] == direct[name][0].values.tolist()


def test_a_grid_of_dates_and_an_option_that_expires_after_it(tmp_path):
    job = shutil.copytree(CASES / "bermudan", tmp_path / "job") / "job.toml"
    edit(job, 'grid = "3M"\nhorizon = "11Y"', 'grid = [2026-01-15, 2026-03-01, "6M"]')
    done = mcfarm(job, "--json")
    result = json.loads(done.stdout)
    assert result["netting_sets"]["CPTY"]["dates"] == ["2026-03-01", "2026-07-15"]
    assert abs(result["prices"]["D1"]["value"] - 620_142) < 4 * result["prices"]["D1"]["stderr"]
    assert "Warning" in done.stderr


def test_zero_rates_term_hazards_and_a_csa_from_tables(job):
    (job.parent / "lending.csv").write_text("tenor,zero_rate\n1Y,2.5%\n10Y,300bp\n")
    (job.parent / "hazard.csv").write_text("date,hazard_rate\n2027-01-15,0.01\n2031-01-15,0.03\n")
    header = "id,credit_curve,recovery,csa,threshold,margin_period_days,margin_period_flows"
    (job.parent / "netting_sets.csv").write_text(
        f"{header}\nCPTY,hazard.csv,40%,Receive only,1e6,10,unpaid\n"
    )
    read = mc.read_job(job)
    assert read.xva_options["lending_curve"].discount(1) == pytest.approx(np.exp(-0.025))
    assert read.book["CPTY"].credit.hazard_rate == mc.Piecewise([0, 1], [0.01, 0.03])
    terms = {"threshold": 1e6, "margin_period_days": 10, "margin_period_flows": "unpaid"}
    assert read.book["CPTY"].csa == mc.CSA(direction="receive_only", **terms)


def test_the_example_book_has_the_usual_types_and_its_allocations_add_up():
    read = mc.read_job(ROOT / "examples" / "book" / "job.toml", paths=128)
    kinds = {type(trade).__name__ for each in read.book.values() for trade in each.trades.values()}
    linear = {"Swap", "OvernightSwap", "BasisSwap", "FRA", "FixedBond"}
    linear |= {"FxForward", "FxSwap", "CrossCurrencySwap"}
    assert kinds == linear | {"FxOption", "Cap", "Floor", "Swaption", "BermudanSwaption"}
    results = read.run()
    totals = (
        results.allocation.cva.groupby("netting_set").sum().sel(netting_set=results.xva.netting_set)
    )
    np.testing.assert_allclose(totals, results.xva.cva, rtol=1e-9)
    assert "NEW" not in results.prices["product"]
    whole = results.dataset()
    assert whole.incremental_cva.notnull().values.tolist() == [0, 0, 0, 0, 1, 0]
    assert set(results.to_dict()) >= {"prices", "netting_sets", "allocation", "incremental"}


@pytest.mark.slow
def test_workers_and_a_scheduler_give_the_same_bits(job):
    options = job, "--paths", 3000, "--block-size", 1000
    expected = as_json(*options)
    assert as_json(*options, "--workers", 2) == expected
    with mc.cluster(workers=1) as client:
        assert as_json(*options, "--scheduler", client.scheduler.address) == expected


def test_a_scheduler_that_is_not_there_fails_the_run(job, monkeypatch):
    monkeypatch.setattr("mcfarm.farm.clusters.launch._CONNECT_SECONDS", 1)
    with socket.socket() as reserved:  # ours, and not listening
        reserved.bind(("127.0.0.1", 0))
        done = mcfarm(job, "--scheduler", f"tcp://127.0.0.1:{reserved.getsockname()[1]}")
    assert (done.exit_code, "No scheduler answered" in done.stderr) == (1, True)


def test_exploding_paths_fail_the_run_and_write_nothing(job, tmp_path):
    edit(job, "0.0095", "9.5")
    done = mcfarm(job, "--json", "--out", tmp_path / "out")
    assert (done.exit_code, done.stdout, "explode" in done.stderr) == (1, "", True)
    assert not (tmp_path / "out").exists()


def test_out_holds_the_results_and_where_they_came_from(job, tmp_path):
    out = tmp_path / "deep" / "out"
    shown = as_json(job, "--out", out, "--seed", 2**64 - 1)["netting_sets"]["CPTY"]
    table = pd.read_csv(out / "exposures.csv", converters={"epe": float})
    assert (table.date.tolist(), table.epe.tolist()) == (shown["dates"], shown["epe"])
    with xr.open_dataset(out / "results.nc") as stored:
        assert stored.cva.sel(netting_set="CPTY") == shown["cva"]
        assert stored.pfe.sel(quantile=0.95)[0].values.tolist() == shown["pfe"]
        assert str(stored.date.values[0]).startswith("2026-04-15")
        assert json.loads(stored.provenance)["seed"] == 2**64 - 1
    manifest = json.loads((out / "manifest.json").read_text())
    assert (
        manifest["inputs"]["trades.csv"]
        == hashlib.sha256((job.parent / "trades.csv").read_bytes()).hexdigest()
    )
    assert (len(manifest["inputs"]), manifest["versions"]["mcfarm"]) == (8, mc.__version__)


def test_out_replaces_earlier_results_and_nothing_else(job, tmp_path):
    out = tmp_path / "out"
    as_json(job, "--out", out)
    as_json(job, "--out", out, "--seed", 5)
    assert json.loads((out / "manifest.json").read_text())["seed"] == 5
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job", "out"]
    edit(out / "prices.csv", "S1", "my note")
    before = contents(tmp_path)
    for taken in (out, job.parent, job, job / "inside"):
        with no_tasks():
            assert mcfarm(job, "--out", taken).exit_code == 2
    assert contents(tmp_path) == before


@pytest.mark.parametrize("failing", ["xarray.Dataset.to_netcdf", "pathlib.Path.rename"])
def test_a_failed_write_leaves_the_earlier_results(job, tmp_path, monkeypatch, failing):
    as_json(job, "--out", tmp_path / "out")
    before, rename = contents(tmp_path), type(tmp_path).rename

    def fail(subject, *arguments, **options):
        if isinstance(subject, xr.Dataset) or "draft" in subject.name:
            raise OSError(28, "No space left on device")
        return rename(subject, *arguments)

    monkeypatch.setattr(failing, fail)
    done = mcfarm(job, "--out", tmp_path / "out", "--seed", 5)
    assert (done.exit_code, "No space left" in done.stderr, "CPTY" in done.stdout) == (
        1,
        True,
        True,
    )
    assert contents(tmp_path) == before


def test_names_stay_text(job, tmp_path):
    for old, new in (
        ("S1,", "=1+1,"),
        ("S2,", "[bold]Zürich:smile:,"),
        ("S3,", "a\x1b[2Jb,"),
        ("S4,", "007,"),
    ):
        edit(job.parent / "trades.csv", old, new)
    done = mcfarm(job, "--out", tmp_path / "out")
    assert "[bold]Zürich:smile:" in done.stdout
    assert r"a\x1b[2Jb" in done.stdout
    assert "\n'=1+1," in (tmp_path / "out" / "prices.csv").read_text()
    with xr.open_dataset(tmp_path / "out" / "results.nc") as stored:
        assert stored.trade.values[[0, 1, 3]].tolist() == ["=1+1", "[bold]Zürich:smile:", "007"]


def test_an_unknown_standard_error_is_null_in_json(job):
    assert as_json(job, "--paths", 1)["netting_sets"]["CPTY"]["cva_stderr"] is None


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "job.toml",
            "seed",
            "sead",
            "job.toml: simulation: Unknown key 'sead'. Did you mean 'seed'",
        ),
        ("job.toml", "[xva]", "[xvas]", "Unknown key 'xvas'"),
        ("job.toml", "paths = 256", "", "simulation: paths is missing"),
        ("job.toml", "paths = 256", "paths = 0", "simulation: paths is 0"),
        ("job.toml", "paths = 256", "paths = ", "not valid TOML.*line 20"),
        ("job.toml", "as_of", "format = 5\nas_of", "format is 5"),
        ("job.toml", '"hull-white"', '"g2"', "model: Unknown kind 'g2'"),
        ("job.toml", "0.04", '"4%"', "model.mean_reversion: Input should be a valid number"),
        ("job.toml", "values =", "value =", "model.volatility: Unknown key 'value'"),
        ("job.toml", "0.0095", "-0.0095", r"model: volatility\[1\] is -0.0095"),
        ("job.toml", "[2026-01-15, 2027", "[2026-02-15, 2027", "volatility.starts must start at 0"),
        ("job.toml", '"3M"', '"often"', "simulation: grid.*must be a period"),
        ("job.toml", '"20Y"', "2020-01-01", "horizon .* must be after as_of"),
        ("job.toml", "0.95", "95", "xva: pfe_quantile is 95"),
        ("job.toml", "own_recovery = 0.4", "", "xva: Give own_recovery"),
        ("job.toml", 'tenor = "6M"', "", "market.indices.PLAIN-6M: tenor is missing"),
        ("job.toml", "lending.csv", "lend.csv", "Cannot read .*lend.csv"),
        (
            "trades.csv",
            "notional",
            "notionl",
            "trades.csv, row 1: Unknown column 'notionl'. Did you",
        ),
        ("trades.csv", "S2,", "S1,", "row 3: id 'S1' is already used in .*row 2"),
        (
            "trades.csv",
            "S2,CPTY",
            "S2,CPYT",
            "row 3: Unknown netting_set 'CPYT'. Did you mean 'CPTY'",
        ),
        ("trades.csv", "S2,CPTY,swap", "S2,CPTY,cms", "row 3: Unknown type 'cms'"),
        ("trades.csv", "S2,CPTY,swap", "S2,CPTY,fra", "row 3: fixed_frequency does not apply"),
        ("trades.csv", "0.027", "", "row 3: fixed_rate is missing"),
        ("trades.csv", "0.027", "2.7", "row 3: fixed_rate is 2.7.*decimals"),
        ("trades.csv", "0.027", "NaN", "row 3: fixed_rate: cannot read 'NaN'"),
        ("trades.csv", "15000000", "15,000,000", "row 3: Cell 14.*has no column"),
        (
            "trades.csv",
            "2029-07-15",
            "07/08/2029",
            "row 3: end: 07/08/2029 may mean 2029-08-07 or 2029-07-08",
        ),
        (
            "trades.csv",
            "ACT/365F,PLAIN-6M",
            "ACT/365F,PLAIN-3M",
            "row 8: .*Unknown index 'PLAIN-3M'",
        ),
        ("trades.csv", "S8,", '"S8,', "trades.csv, row 9: .*quotes"),
        ("fixings.csv", "2025-10-15", "2025-10-16", "fixings.csv: Past.*\n  PLAIN-6M: 2025-10-15"),
        ("fixings.csv", "2026-01-15", "2025-10-15", "fixings.csv, row 3: .*another rate"),
        ("discount.csv", "2028-01-15", "2027-01-15", "discount.csv, row 5: date .* already in"),
        ("discount.csv", "0.956407881156", "-1", "discount.csv, row 5: discount_factor is -1"),
        ("netting_sets.csv", "0.4", "40", "netting_sets.csv, row 2: recovery is 40"),
        (
            "netting_sets.csv",
            "recovery\nCPTY,0.02,0.4",
            "recovery,threshold\nCPTY,0.02,0.4,0",
            "needs a CSA",
        ),
    ],
)
def test_bad_input_exits_2_with_its_place(job, file, old, new, message):
    edit(job.parent / file, old, new)
    with no_tasks():
        done = mcfarm(job, "--json")
    assert (done.exit_code, done.stdout) == (2, "")
    assert re.search(message, done.stderr), done.stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('index = "ESTR"', 'index = "SOFR"', "SOFR is in USD, but this needs quotes in EUR"),
        ('"euribor_6m.csv"', '"estr.csv", index = "ESTR"', "this is the curve of EURIBOR-6M"),
        ("indices.EURIBOR-3M", "indices.euribor6m", "given twice"),
        ('grid = "3M"', "grid = []", "grid needs a date after as_of"),
    ],
)
def test_mistakes_in_a_bootstrapped_job(tmp_path, old, new, message):
    job = shutil.copytree(ROOT / "examples" / "book", tmp_path / "book") / "job.toml"
    edit(job, old, new)
    edit(job, "euribor_3m.csv", "euribor_6m.csv" if "twice" in message else "euribor_3m.csv")
    with pytest.raises(mc.InputError, match=message):
        mc.read_job(job)


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ('{ quotes = "estr.csv", index = "ESTR" }', '["estr.csv"]', "market.discount_curve"),
        ("mean_reversion = 0.03", "mean_reversion = [0.03]", "model.mean_reversion"),
        ("as_of = 2026-01-15", "as_of = [2026-01-15]", "as_of"),
    ],
)
def test_a_list_in_place_of_a_value_is_refused_by_its_key(starter, old, new, key):
    edit(starter, old, new)
    with pytest.raises(mc.InputError, match=f"{key}: Input should be"):
        mc.read_job(starter)
