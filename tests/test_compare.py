"""A result's settings and totals, and what changed between two results."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from support import CASES, command, edit, printed

import mcfarm as mc


@pytest.fixture
def job(tmp_path):
    shutil.copytree(CASES / "netting_set", tmp_path / "case")
    edit(tmp_path / "case" / "job.toml", "65536", "1024")
    return tmp_path / "case" / "job.toml"


def two_sets(job, second=lambda x: x):
    """Return the job with a copy of its netting set, whose trades may be changed."""
    own = job.book["CPTY"]
    copy = own.replace(trades={f"{k}'": second(x) for k, x in own.trades.items()})
    return replace(job, book={"CPTY": own, "COPY": copy})


def inputs(found):
    return {name: tuple(both) for name, *both, _ in found.inputs.values.tolist()}


def status(found, table, measure, name="CPTY"):
    rows = found.numbers.set_index(["table", "measure", "name"]).sort_index()
    return rows.loc[[(table, measure, name)]].status.item()


def test_the_error_of_a_total_is_that_of_the_sum_on_each_path(job, monkeypatch):
    monkeypatch.setattr("mcfarm.engine.metric._TRADES", 1)  # so each set has a task of its own
    edit(job, "[simulation]", "[simulation]\nblock_size = 256")
    one = mc.read_job(job)
    assert one.simulation.sampler == "sobol"
    results = two_sets(one).run()
    for name in ("cva", "cva_stderr", "fba", "fba_stderr"):
        assert results.total[name] == pytest.approx(2 * results.xva[name][0].item(), rel=1e-9)
    other = {"payer": "receiver", "receiver": "payer"}
    hedged = two_sets(one, lambda x: x.replace(side=other[x.side])).run()
    assert hedged.total.cva == pytest.approx(hedged.xva.cva.sum().item(), rel=1e-12)
    assert 0 < hedged.total.cva_stderr < 0.99 * hedged.xva.cva_stderr.sum()
    assert hedged.to_dict()["total"]["cva"] == hedged.dataset().total_cva


def test_the_manifest_records_defaults_overrides_and_what_was_fitted(starter, tmp_path):
    fitted = printed("run", starter, "--out", tmp_path / "out", "--paths", 128)["calibration"]
    text = (tmp_path / "out" / "manifest.json").read_text()
    found = json.loads(text, parse_constant=pytest.fail)["settings"]
    assert found["simulation"].items() >= {"paths": 128, "substeps": 1, "sampler": "sobol"}.items()
    assert found["xva"].items() >= {"integration": "auto", "allocation": False}.items()
    assert found["calibration"].items() >= {"method": "bootstrap", "max_iterations": 200}.items()
    assert found["model"]["volatility"]["values"] == list(fitted["parameters"].values())
    assert found["model"]["curve"]["conventions"]["fixed_day_count"] == "ACT/360"
    assert found["netting_sets"]["BANK"]["csa"]["margin_period_flows"] == "paid"
    assert found["trades"]["S1"]["netting_set"] == "CORPORATE"
    assert str(tmp_path) not in text


def test_a_result_does_not_differ_from_itself(starter, tmp_path):
    results = mc.read_job(starter, paths=128).run()
    results.write(tmp_path / "out")
    found = mc.compare(results, tmp_path / "out")
    assert (found.inputs.empty, set(found.numbers.status)) == (True, {"unchanged"})
    assert {"total", "xva", "exposure", "prices", "calibration"} == set(found.numbers.table)


def test_another_seed_moves_nothing_beyond_noise_and_scores_are_standard(job):
    runs, scores = [mc.read_job(job, seed=seed, paths=256).run() for seed in range(24)], []
    for pair in zip(runs[::2], runs[1::2], strict=True):
        found = mc.compare(*pair)
        assert list(inputs(found)) == ["simulation.seed"]
        assert "beyond noise" not in set(found.numbers.status)
        rows = found.numbers.query("table == 'xva' and measure in ('cva', 'dva')")
        scores += list(rows.change / rows.stderr)
    assert 0.55 < np.sqrt(np.mean(np.square(scores))) < 1.6  # 3 standard errors of 24 scores


def test_it_names_each_input_that_changed_and_what_that_moved(job, tmp_path):
    printed("run", job, "--out", tmp_path / "a")
    before = mc.read_job(job)
    own, (first, second, *_) = before.book["CPTY"], before.book["CPTY"].trades
    trades = {k: x for k, x in own.trades.items() if k != second}
    trades[first] = trades[first].replace(notional=5 * trades[first].notional)
    changed = own.replace(trades=trades, credit=own.credit.replace(recovery=0.1))
    after = replace(before, book={"CPTY": changed}, model=before.model.replace(mean_reversion=0.05))
    after.run().write(tmp_path / "b")
    found = mc.compare(tmp_path / "a", tmp_path / "b")
    notional = own.trades[first].notional
    assert inputs(found) == {
        "model.mean_reversion": (f"{before.model.mean_reversion:g}", "0.05"),
        "netting_sets.CPTY.credit.recovery": (f"{own.credit.recovery:g}", "0.1"),
        f"trades.{first}.notional": (f"{notional:,.0f}", f"{5 * notional:,.0f}"),
        f"trades.{second}": (type(own.trades[second]).__name__, "absent"),
    }
    assert status(found, "xva", "cva") == status(found, "prices", "price", first) == "beyond noise"
    assert status(found, "prices", "price", second) == "removed"
    assert status(found, "exposure", "peak pfe 0.95") == "no error estimate"
    text = command("compare", tmp_path / "a", tmp_path / "b", "--all")
    assert (text.exit_code, "credit.recovery" in text.stdout) == (0, True)
    rows = printed("compare", tmp_path / "a", tmp_path / "b")["numbers"]
    (cva,) = (x for x in rows if (x["table"], x["measure"]) == ("xva", "cva"))
    assert cva["change"] == pytest.approx((after.run().xva.cva - before.run().xva.cva).item())


def test_a_quote_shows_in_its_file_its_curve_and_the_risk(starter, tmp_path):
    printed("risk", starter, "--out", tmp_path / "a", "--paths", 128)
    quotes = starter.parent / "euribor_6m.csv"
    head, row, *rest = quotes.read_text().splitlines()
    quotes.write_text("\n".join([head, row[: row.rindex(",")] + ",0.0301", *rest]))
    printed("risk", starter, "--out", tmp_path / "b", "--paths", 128)
    found = mc.compare(tmp_path / "a", tmp_path / "b")
    names = "\n".join(inputs(found))
    assert all(x in names for x in ("files.euribor_6m.csv", "6M.quotes.", "6M.zero_rates["))
    assert "estr" not in names
    given = found.inputs.query("kind == 'given'").setting.tolist()
    assert (len(given), "6M.quotes." in given[0]) == (1, True)
    assert set(found.numbers.query("table == 'calibration'").status) == {"unchanged"}
    assert "beyond noise" in set(found.numbers.query("table == 'risk'").status)


def test_a_run_and_its_risk_agree_on_all_that_both_hold(starter):
    job = mc.read_job(starter, paths=128)
    for other in (job.risk(), job._results([], calibration=job.calibrate())):
        found = mc.compare(job.run(), other)
        assert (found.inputs.empty, set(found.numbers.status)) == (True, {"unchanged"})
        assert "only what both hold" in repr(found)


def test_credit_risk_is_matched_from_one_day_to_the_next(starter):
    before = mc.read_job(starter, paths=128).risk()
    edit(starter, "as_of = 2026-01-15", "as_of = 2026-01-16")
    found = mc.compare(before, mc.read_job(starter, paths=128).risk())
    assert not {"added", "removed"} & set(found.numbers.status)
    assert "credit_delta: credit BANK from today" in set(found.numbers.factor)


def test_results_without_settings_are_compared_by_their_hashes(job, tmp_path):
    printed("run", job, "--out", tmp_path / "a")
    manifest = json.loads((tmp_path / "a" / "manifest.json").read_text())
    del manifest["settings"]
    (tmp_path / "a" / "manifest.json").write_text(json.dumps(manifest))
    edit(job, "[simulation]", "# a remark\n[simulation]")
    found = mc.compare(tmp_path / "a", mc.read_job(job, paths=512).run())
    assert list(inputs(found)) == ["paths", "files.job.toml"]
    assert "did not record its settings" in repr(found)


def test_what_cannot_be_compared_is_refused(job, starter, tmp_path):
    run, fit = tmp_path / "run", tmp_path / "fit"
    printed("run", starter, "--out", run)
    printed("calibrate", starter, "--out", fit)

    def refused(other):
        done = command("compare", run, other)
        assert (done.exit_code, done.stdout) == (2, "")
        return done.stderr

    printed("run", job, "--out", tmp_path / "unfitted")
    assert "no table in common" in command("compare", tmp_path / "unfitted", fit).stderr
    for other in (tmp_path / "absent", job, job.parent):
        assert "not a folder of results" in refused(other)
    for name, (old, new), message in (
        ("newer", ('"format": 1', '"format": 9'), "Upgrade"),
        ("dollars", ('"currency": "EUR"', '"currency": "USD"'), "one base currency"),
    ):
        shutil.copytree(run, tmp_path / name)
        manifest = tmp_path / name / "manifest.json"
        manifest.write_text(manifest.read_text().replace(old, new, 1))
        assert message in refused(tmp_path / name)
    (fit / "results.nc").write_bytes(b"damaged")
    assert "has changed" in refused(fit)
