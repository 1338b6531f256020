"""Deflators, zero rates and swap rates: in the cube, in stores, and as CSV and Parquet."""

import json
import os
import re

import currencies
import fsspec
import numpy as np
import pandas as pd
import pytest
from pyarrow import parquet
from support import (
    PROJECTION,
    ROOT,
    assert_mean,
    command,
    contents,
    hull_white,
    lmm,
    no_tasks,
    printed,
)

import mcfarm as mc
from mcfarm.analytics.scenarios import tables

TENORS, TIMES = ["3M", "1Y", "2Y6M"], [0.5, 1, 2]
SIMULATION = mc.Simulation(hull_white(), TIMES, paths=300, seed=3, rate_tenors=TENORS)
JOB = """
as_of = 2026-01-15
[market]
discount_curve = "curve.csv"
[model]
kind = "hull-white"
mean_reversion = 0.03
volatility = 0.008
[simulation]
paths = 200
grid = "6M"
horizon = "3Y"
[scenarios]
variables = ["deflator", "zero_rate", "swap_rate"]
rate_tenors = ["1Y", "5Y"]
dates = "1Y"
"""


@pytest.fixture
def job(tmp_path):
    (tmp_path / "curve.csv").write_text("date,discount_factor\n2027-01-15,0.97\n2046-01-15,0.5\n")
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


def read(file):
    if str(file).endswith(".csv"):
        return pd.read_csv(file, engine="pyarrow")  # which rounds correctly
    return pd.read_parquet(file)


@pytest.mark.parametrize(
    "model",
    [hull_white(), hull_white(forward_curve=PROJECTION), lmm(), lmm(measure="terminal")],
    ids=["hull-white", "two curves", "lmm", "terminal"],
)
def test_each_paths_rates_are_those_of_its_bonds_and_forwards(model):
    simulation = SIMULATION.replace(model=model)
    cube = simulation.dataset().compute()
    np.testing.assert_allclose(cube.deflator * cube.numeraire, 1, rtol=1e-13)
    legs = {
        "3M": ([0, 0.25], [0, 0.25]),
        "1Y": ([0, 0.5, 1], [0, 1]),
        "2Y6M": ([0, 0.5, 1, 1.5, 2, 2.5], [0, 0.5, 1.5, 2.5]),
    }
    for time in (0, 1, 2):
        for tenor, bounds in legs.items():
            floating, fixed = (time + np.array(x) for x in bounds)
            own, length = cube.sel(time=time, rate_tenor=tenor), fixed[-1] - time
            bonds = simulation.bond(time, fixed[1:]).values
            np.testing.assert_allclose(np.exp(-length * own.zero_rate), bonds[-1], rtol=1e-12)
            rates = simulation.forward_rate(time, floating[:-1], floating[1:]).values
            leg = np.diff(floating) @ (rates * simulation.bond(time, floating[1:]).values)
            np.testing.assert_allclose(own.swap_rate, leg / (np.diff(fixed) @ bonds), atol=1e-11)


def test_the_rates_price_a_swaption_and_a_bond():
    model = hull_white()
    cube = mc.Simulation(model, [2], paths=2**15, rate_tenors=[1, 2, 3]).dataset().sel(time=2)
    bonds = np.exp(-cube.zero_rate * cube.rate_tenor_years).compute()
    payoff = bonds.sum("rate_tenor") * np.maximum(cube.swap_rate.sel(rate_tenor="3Y") - 0.03, 0)
    swaption = mc.Swaption(expiry=2, end=5, strike=0.03)
    assert_mean((payoff * cube.deflator).values, mc.closed_form(model, swaption).value.item())
    assert_mean((bonds.sel(rate_tenor="3Y") * cube.deflator).values, model.curve.discount(5))


def test_without_rate_tenors_the_cube_has_the_variables_that_stores_recorded():
    plain = SIMULATION.replace(rate_tenors=[])
    assert list(plain.dataset()) == ["numeraire", "short_rate"]
    assert list(plain.dataset(variables=["deflator"])) == ["deflator"]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_table_is_the_cube_whatever_its_blocks(suffix, dtype, tmp_path):
    cube, found = SIMULATION.dataset().compute(), []
    for size in (None, 7):
        file = tmp_path / f"{size}.{suffix}"
        written = mc.write_scenario_table(SIMULATION.replace(block_size=size), file, dtype=dtype)
        found.append(read(file))
    table = found[0]
    pd.testing.assert_frame_equal(*found, check_exact=True)
    assert (list(table), len(table)) == (written.columns, written.rows)
    assert table.path.tolist() == np.arange(300).repeat(4).tolist()
    assert table.time.tolist() == [0, *TIMES] * 300
    expected = {"deflator": cube.deflator, "short_rate": cube.short_rate}
    for name in ("zero_rate", "swap_rate"):
        expected |= {f"{name}_{x}": cube[name].sel(rate_tenor=x) for x in TENORS}
    assert list(table) == ["path", "time", *expected]
    for name, values in expected.items():
        np.testing.assert_array_equal(
            table[name].astype(dtype), values.values.T.ravel().astype(dtype)
        )


def test_foreign_columns_end_with_their_currency(tmp_path):
    simulation = mc.Simulation(currencies.MODEL, TIMES, paths=50, rate_tenors=["5Y"], tenor=[0, 3])
    variables = ["deflator", "zero_rate", "swap_rate", "fx_rate", "bond", "forward"]
    mc.write_scenario_table(simulation, tmp_path / "s.csv", variables=variables)
    table = read(tmp_path / "s.csv").query("time == 2")
    assert "fx_rate" not in table
    np.testing.assert_allclose(table.fx_rate_USD, simulation.fx_rate(2, "USDEUR"), rtol=1e-13)
    np.testing.assert_allclose(table.bond_3_USD, simulation.bond(2, 3, currency="USD"), rtol=1e-13)
    for suffix, currency in (("", None), ("_USD", "USD")):
        bonds = simulation.bond(2, [3, 4, 5, 6, 7], currency=currency).values
        np.testing.assert_allclose(
            table[f"zero_rate_5Y{suffix}"], -np.log(bonds[-1]) / 5, atol=1e-13
        )
        par = (1 - bonds[-1]) / bonds.sum(axis=0)
        np.testing.assert_allclose(table[f"swap_rate_5Y{suffix}"], par, atol=1e-11)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_command_writes_the_jobs_table_and_replaces_it(job, suffix):
    out = job.parent / "new" / f"s.{suffix}"
    assert printed("scenarios", job, "--out", out)["rows"] == 800
    assert printed("scenarios", job, "--out", out, "--paths", 10, "--seed", 4)["rows"] == 40
    table = read(out)
    rates = [f"{name}_rate_{x}" for name in ("zero", "swap") for x in ("1Y", "5Y")]
    assert list(table) == ["path", "time", "deflator", *rates]
    assert table.time[:4].tolist() == [0, 1, 2, 1096 / 365]
    assert table.zero_rate_1Y[0] == pytest.approx(-np.log(0.97))
    assert os.listdir(out.parent) == [out.name]
    if suffix == "parquet":
        about = json.loads(parquet.read_schema(out).metadata[b"mcfarm"])
        assert (about["format"], about["seed"], about["as_of"]) == (1, 4, "2026-01-15")


def test_an_lmms_tenor_reaches_the_longest_rate_of_a_job(job):
    model = 'kind = "lmm"\ntenor = "6M"\ndynamics = "normal"'
    job.write_text(JOB.replace('kind = "hull-white"\nmean_reversion = 0.03', model))
    assert printed("scenarios", job, "--out", job.parent / "s.csv")["warnings"] == []
    job.write_text(job.read_text().replace('"5Y"', '"40Y"'))
    assert "far past the last pillar" in printed("check", job)["warnings"][0]


def test_a_store_with_a_tables_name_stays_a_store(job):
    store = job.parent / "old.csv"
    first = mc.read_job(job).write_scenarios(store)
    found = printed("scenarios", job, "--out", store, "--paths", 2000)
    cube = mc.open_scenarios(store)
    assert (found["sizes"]["path"], cube.rate_tenor.values.tolist()) == (2000, ["1Y", "5Y"])
    np.testing.assert_array_equal(cube.swap_rate[..., :200], first.swap_rate[..., :200])
    assert mc.martingale_report(store).passed
    job.write_text(JOB.replace('"5Y"', '"6Y"'))
    assert "another rate_tenors" in command("scenarios", job, "--out", store).stderr


@pytest.mark.parametrize("name", ["curve.csv", "other.parquet", "junk.parquet", "job.toml/s.csv"])
def test_no_other_file_is_replaced(job, name):
    pd.DataFrame({"path": [0], "time": [0.0]}).to_parquet(job.parent / "other.parquet")
    (job.parent / "junk.parquet").write_text("not Parquet")
    before = contents(job.parent)
    with no_tasks():
        done = command("scenarios", job, "--out", job.parent / name)
    assert (done.exit_code, "Choose another" in done.stderr) == (2, True)
    assert contents(job.parent) == before


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_run_that_stops_leaves_the_earlier_table(suffix, fault, tmp_path, monkeypatch):
    file, simulation = tmp_path / f"s.{suffix}", SIMULATION.replace(block_size=16)
    mc.write_scenario_table(simulation, file)
    before, in_order = contents(tmp_path), tables.runner.in_order

    def failing(*arguments):
        yield from (x for _, x in zip(range(6), in_order(*arguments), strict=False))
        raise fault

    monkeypatch.setattr(tables.runner, "in_order", failing)
    with pytest.raises(mc.SimulationError if isinstance(fault, OSError) else type(fault)):
        mc.write_scenario_table(simulation.replace(seed=4), file)
    assert contents(tmp_path) == before


def test_blocks_are_written_before_later_ones_are_computed(tmp_path, monkeypatch):
    sizes, as_csv = [], tables._as_csv

    def spying(columns):
        sizes.append(sum(file.stat().st_size for file in tmp_path.iterdir()))
        return as_csv(columns)

    monkeypatch.setattr(tables, "_as_csv", spying)
    mc.write_scenario_table(SIMULATION.replace(paths=4000, block_size=100), tmp_path / "s.csv")
    assert max(sizes) > 0.85 * (tmp_path / "s.csv").stat().st_size


def test_the_manuals_job_gives_back_its_annually_compounded_curve(tmp_path):
    (text,) = re.findall("```toml(.*?)```", (ROOT / "docs" / "scenarios.md").read_text(), re.S)
    (tmp_path / "job.toml").write_text(text)
    (tmp_path / "curve.csv").write_text("time,zero_rate\n1,2%\n10,2.5%\n150,3.3%\n")
    assert (
        printed("scenarios", tmp_path / "job.toml", "--out", tmp_path / "s.csv")["warnings"] == []
    )
    table = read(tmp_path / "s.csv")
    assert table.time[:61].tolist() == list(range(61))
    assert np.expm1(table.zero_rate_10Y[0]) == pytest.approx(0.025, rel=1e-12)
    assert_mean(table.query("time == 10").deflator.values, 1.025**-10)
    assert "name the job" in command("martingale", tmp_path / "s.csv").stderr


def test_a_column_may_give_a_zero_rates_compounding():
    table = pd.DataFrame({"time": [1, 2], "zero_rate": 0.04, "compounding": ["Semi-annual", ""]})
    found = mc.read_curve(table, compounding="annual").discount([1, 2])
    np.testing.assert_allclose(found, [1.02**-2, 1.04**-2], rtol=1e-14)
    with pytest.raises(mc.InputError, match="compounding"):
        mc.read_curve(table.assign(compounding="weekly"))


def test_paths_with_absurd_rates_are_counted_in_a_warning(tmp_path):
    model = mc.LiborMarketModel(mc.Curve.flat(0.05), tenor=range(22), volatility=0.3)
    simulation = mc.Simulation(model, [20], paths=300, rate_tenors=["1Y"], block_size=64)
    with pytest.warns(UserWarning, match="a rate goes beyond 100%") as said:
        mc.write_scenario_table(simulation, tmp_path / "s.csv")
    count = read(tmp_path / "s.csv").query("swap_rate_1Y > 1").path.nunique()
    assert f"On {count} of the 300 paths" in str(said[0].message)


def test_a_url_takes_a_table(tmp_path):
    url = f"memory://{tmp_path.name}/s.parquet"
    for paths in (300, 20):
        mc.write_scenario_table(SIMULATION.replace(paths=paths), url)
    assert len(read(url)) == 80
    assert len(fsspec.filesystem("memory").ls(tmp_path.name)) == 1


@pytest.mark.parametrize(
    ("changes", "variables", "name", "message"),
    [
        ({"rate_tenors": []}, ["zero_rate"], "s.csv", "needs tenors. Add rate_tenors"),
        ({"rate_tenors": ["1Y", "12M"]}, None, "s.csv", "1Y and 12M, which are one tenor"),
        ({"rate_tenors": [0]}, None, "s.csv", "from one day to 100 years"),
        ({"rate_tenors": ["soon"]}, None, "s.csv", "must be a period"),
        ({"rate_tenors": 5}, None, "s.csv", "must be a list"),
        ({"model": lmm(), "rate_tenors": ["4Y"]}, None, "s.csv", "zero_rate runs to 6.*Extend"),
        ({}, ["zero_rates"], "s.csv", "zero_rate"),
        ({}, None, "s.xlsx", "must end in .csv or .parquet"),
    ],
)
def test_what_cannot_be_written_is_refused(changes, variables, name, message, tmp_path):
    with no_tasks(), pytest.raises(mc.InputError, match=message):
        mc.write_scenario_table(SIMULATION.replace(**changes), tmp_path / name, variables=variables)
    assert not os.listdir(tmp_path)
