"""Products of the user's own in netting sets and in jobs, against the built-in trades."""

import runpy
import shutil
from dataclasses import replace

import currencies
import numpy as np
import pytest
import xarray as xr
from books import apart, one_set
from custom_twins import twins
from support import ROOT, command, edit, printed

import mcfarm as mc
from mcfarm.kernels.surfaces import Surfaces

CURVE = mc.Curve([1, 5, 30], [0.975, 0.87, 0.42])
HULL_WHITE = mc.HullWhite(CURVE, mean_reversion=0.03, volatility=0.01)
LMM = mc.LiborMarketModel(
    CURVE,
    tenor=np.arange(34) / 2,
    volatility=mc.Abcd(0.05, 0.1, 0.7, 0.15),
    displacement=0.01,
    correlation=mc.ExponentialCorrelation(0.15),
    factors=3,
)
SMILE = LMM.replace(
    stochastic_volatility=mc.StochasticVolatility(
        vol_of_vol=0.4, correlation=-0.3, mean_reversion=0.1
    )
)
CREDIT = mc.Credit(hazard_rate=0.02, recovery=0.4)
EXAMPLES = ROOT / "examples" / "custom"
NAMES = {
    "target_redemption_note": "note",
    "callable_range_accrual": "note",
    "cms_spread_option": "cap",
}


def slow(*values, id):
    return pytest.param(*values, marks=pytest.mark.slow, id=id)


def example(name, **terms):
    return runpy.run_path(EXAMPLES / f"{name}.py")[NAMES[name]](**terms)


def compared(simulation, pair, csa, **options):
    """Return the largest gaps in EPE and PFE, over their peaks, and that in the margined CVA."""
    results = []
    for trade in pair:
        book = {"plain": mc.NettingSet({"A": trade}, credit=CREDIT)}
        book["margined"] = mc.NettingSet({"B": trade}, credit=CREDIT, csa=csa)
        results.append(mc.xva(simulation, book, **options))
    built_in, own = (x.sel(netting_set="plain") for x in results)
    gaps = (abs(own - built_in).max("time") / built_in.max("time"))[["epe", "pfe"]].max()
    cva = abs(results[1].cva / results[0].cva - 1).sel(netting_set="margined")
    print(f"EPE {gaps.epe.item():.2%}, PFE {gaps.pfe.item():.2%}, margined CVA {cva.item():.2%}")
    return gaps.epe.item(), gaps.pfe.item(), cva.item()


@pytest.mark.parametrize("name", ["swap", "cap", "bermudan"])
@pytest.mark.parametrize(
    ("model", "end"),
    [
        pytest.param(HULL_WHITE, 3, id="hull-white"),
        slow(LMM, 6, id="lmm"),
        slow(SMILE, 6, id="smile"),
    ],
)
def test_twins_have_the_built_in_trades_exposures(model, end, name):
    simulation = mc.Simulation(model, np.arange(1, 4 * end + 2) / 4, paths=2**14, sampler="sobol")
    gaps = compared(simulation, twins(1, end)[name], mc.CSA())
    assert np.less(gaps, [0.01, 0.03, 0.05]).all()


@pytest.mark.slow
def test_an_fx_option_has_the_built_in_exposures_under_a_foreign_csa():
    own = mc.custom.Product(
        dates=["2028-03-07"],
        observes={"fx": mc.custom.FxRate("EURUSD")},
        pays=lambda now: np.maximum(1e6 - 89e4 * now.fx, 0),
        currency="USD",
    )
    simulation = mc.Simulation(currencies.MODEL, np.arange(1, 10) / 4, paths=8192, sampler="sobol")
    pair = currencies.CALL.replace(end="2028-03-07"), own
    gaps = compared(simulation, pair, mc.CSA(currency="JPY", minimum_transfer=2e3))
    assert np.less(gaps, [0.01, 0.03, 0.05]).all()


def test_values_match_path_by_path_whatever_the_blocks():
    simulation = mc.Simulation(HULL_WHITE, [0.3, 1, 1.75, 2.5], paths=300)
    book = apart(
        {f"{name} {n}": x for name in ("swap", "cap") for n, x in enumerate(twins(1, 3)[name])}
    )
    values = mc.value_cube(simulation, book).value.compute()
    errors = (values[1::2] - values[::2].values).std("path") / values[::2].std("path").values
    assert (errors[0] < 1e-3).all()
    assert (errors[1] < 0.02).all()
    again = mc.value_cube(simulation.replace(block_size=77), book).value
    xr.testing.assert_equal(again.compute(), values)


@pytest.mark.parametrize(
    ("kept", "factor", "most"),
    [
        (lambda rate: np.sign(rate - 0.036), lambda state: state, 0.02),
        (lambda rate: 100 * (rate - 0.036), lambda state: state, 0.02),
        (lambda rate: rate, lambda state: np.sign(state - 0.036), 0.2),  # which blurs the jump
    ],
)
def test_a_state_can_scale_or_flip_what_the_market_brings(kept, factor, most):
    def pays(now):
        if now.number == 0:
            now.kept = kept(now.rate)
        return now.number * factor(now.kept) * (now.rate - 0.036)

    observes = {"rate": mc.custom.Rate("6M")}
    note = mc.custom.Product(
        dates=[1, 3], payments=[1, 3.5], observes=observes, state={"kept": 0}, pays=pays
    )
    simulation = mc.Simulation(HULL_WHITE, [2, 3], paths=1024)
    found = mc.value_cube(simulation, one_set({"N": note})).value.sel(time=2).values[0]
    size = factor(kept(simulation.forward_rate(1, 1, 1.5).values))
    expected = (
        size * ((simulation.forward_rate(2, 3, 3.5) - 0.036) * simulation.bond(2, 3.5)).values
    )
    assert np.std(found - expected) < most * expected.std()


@pytest.mark.slow
def test_moves_keep_their_size_between_the_lmms_steps():
    """There its bonds' changes are faintly predictable, and must not stand in for regressors."""
    simulation = mc.Simulation(LMM, [0.25, 0.5], paths=4096, sampler="sobol")
    book = {
        name: mc.NettingSet({name: x}, credit=CREDIT, csa=mc.CSA())
        for name, x in zip("ab", twins(1, 6)["cap"], strict=True)
    }
    with pytest.warns(UserWarning, match="after the grid ends"):
        built_in, own = mc.xva(simulation, book).cva.values
    assert own == pytest.approx(built_in, rel=0.02)


@pytest.mark.parametrize("csa", [None, mc.CSA(threshold=5e3, margin_period_flows="unpaid")])
def test_allocation_and_incremental_xva_are_those_of_the_built_in_trade(csa):
    simulation = mc.Simulation(HULL_WHITE, np.arange(1, 8) / 2, paths=1024, sampler="sobol")
    other = {"hedge": mc.Swaption(expiry=1, end=2, strike=0.03, payer=False, notional=3e6)}
    found = []
    for trade in twins(1, 3)["swap"]:
        shares = mc.allocate_cva(
            simulation, one_set(other | {"T": trade}, csa=csa), integration="grid"
        )
        new = {"CPTY": {"T": trade}}
        added = mc.incremental_xva(simulation, one_set(other, csa=csa), new, integration="grid")
        found.append([*shares.cva.values.ravel(), added.cva.item()])
    np.testing.assert_allclose(*found, rtol=2e-3)


@pytest.mark.parametrize("model", [slow(HULL_WHITE, id="hull-white"), slow(LMM, id="lmm")])
@pytest.mark.parametrize("name", ["cap", "bermudan"])
def test_risk_is_that_of_the_built_in_trade(model, name):
    simulation = mc.Simulation(model, np.arange(1, 7) / 2, paths=16_384, sampler="sobol")
    kinds = ["delta", "credit_delta", *["vega"] * (model is HULL_WHITE)]
    built_in, own = (
        mc.sensitivities(simulation, one_set({"T": x}), kinds=kinds) for x in twins(1, 3)[name]
    )
    for measure in ("price_risk", "cva_risk"):
        errors = np.hypot(*(x[f"{measure}_stderr"].values for x in (built_in, own)))
        allowed = 0.02 * abs(built_in[measure].values).max() + 4 * errors
        assert (abs(own[measure].values - built_in[measure].values) <= allowed).all()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("model", "years"),
    [pytest.param(HULL_WHITE, 3, id="hull-white"), slow(SMILE, 5, id="smile")],
)
def test_the_examples_pass_their_reports(model, years, name):
    assert len((EXAMPLES / f"{name}.py").read_text().splitlines()) < 40
    simulation = mc.Simulation(model, np.arange(0.3, years, 0.6), paths=8192, sampler="sobol")
    report = mc.regression_report(simulation, example(name, years=years))
    assert report.passed
    assert (report.value.isel(time=slice(3)) > 0).all()


@pytest.mark.slow
def test_a_range_accrual_is_a_sum_of_digitals_and_a_call_lowers_its_price():
    note = example("callable_range_accrual", years=2, low=-1, high=0.028, coupon=0.06)
    simulation = mc.Simulation(HULL_WHITE, [1, 2], paths=4096, sampler="sobol")
    plain, callable_ = mc.price(simulation, {"a": note.replace(call=None), "b": note}).value.values
    weeks, expected = np.arange(1, 105), 0.0
    for time, paid in zip(weeks / 52, np.ceil(weeks / 52), strict=True):
        inside = simulation.forward_rate(time, time, time + 0.25) <= 0.028
        deflator = simulation.bond(time, paid) / simulation.numeraire(time)
        expected = expected + (0.06 / 52 * inside + (time == 2)) * deflator
    assert plain == pytest.approx(1e6 * expected.mean().compute().item(), rel=1e-10)
    assert 0.98 * plain < callable_ < plain - 1000


@pytest.mark.parametrize(
    "spoil",
    [
        lambda fit: replace(fit, coefficients=fit.coefficients + 2e-3),
        lambda fit: replace(fit, coefficients=0.5 * fit.coefficients, linear=0.5 * fit.linear),
    ],
)
def test_the_report_fails_a_bad_regression(monkeypatch, spoil):
    fitted = Surfaces.fitted
    monkeypatch.setattr(Surfaces, "fitted", lambda *arguments: spoil(fitted(*arguments)))
    simulation = mc.Simulation(HULL_WHITE, [0.7, 1.2], paths=4096, sampler="sobol")
    assert not mc.regression_report(simulation, twins(1, 3)["cap"][1]).passed


def test_a_surface_finds_a_kink_and_an_interaction_under_noise_that_a_control_explains():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(3, 8192)), rng.normal(size=(1, 8192))
    x = np.vstack([x, x[0], np.full(8192, 7.0)])  # a repeated regressor, and a constant one
    true = np.maximum(3 * x[0] + x[1], 0) * (1 + 0.1 * x[2]) + np.abs(x[2]) / 2
    weights = rng.uniform(0.5, 1, 8192) * (np.arange(8192) % 9 > 0)
    target = np.where(weights > 0, true + 5 * noise[0], 1e9)
    fit = Surfaces.fitted(x, [2], [0], 0, target, weights, [noise])
    assert np.std(fit(x[None])[0] - true) < 0.05 * true.std()
    few = Surfaces.fitted(x[:, :9], [2], [], 0, true[:9], weights[:9], [])
    np.testing.assert_allclose(few(x[None, :, :3]), np.average(true[:9], weights=weights[:9]))


@pytest.fixture
def job(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "job")
    file = tmp_path / "job" / "job.toml"
    head, rest = file.read_text().split("[model]")
    model = '[model]\nkind = "hull-white"\nmean_reversion = 0.03\nvolatility = 0.01\n[simulation]'
    file.write_text(
        head + model + rest.split("[simulation]")[1].split("[portfolio.custom.RANGE]")[0]
    )
    edit(file, "target = 0.15", "years = 2, target = 0.04")
    edit(file, "8192", "512")
    return file


def test_a_job_names_a_product_in_a_file_beside_it(job, tmp_path):
    found = printed("run", job, "--out", tmp_path / "out")
    loaded = mc.read_job(job)
    expected = mc.price(loaded.simulation, example("target_redemption_note", years=2, target=0.04))
    assert loaded.run().prices.value.item() == expected.value.item()
    assert found["netting_sets"]["ISSUER"]["cva"] > 0
    assert "target_redemption_note.py" in (tmp_path / "out" / "manifest.json").read_text()
    assert command("check", job).exit_code == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("note:note", "note.py:note", "must be module:name"),
        ("target_redemption_note:", "../note:", "must be module:name"),
        ("target_redemption_note:", "absent:", "absent.py, and importing absent raised"),
        (":note", ":nots", "Did you mean 'note'"),
        (":note", ":np", "not a function"),
        ("target_redemption_note:note", "builtins:dict", "must be a mcfarm.custom.Product"),
        ("years = 2", "year = 2", "raised TypeError.*'year'"),
        ('"ISSUER"', '"ISUER"', "netting_set"),
    ],
)
def test_a_bad_reference_is_named(job, old, new, message):
    edit(job, old, new)
    with pytest.raises(mc.InputError, match=f"portfolio.custom.TARN: .*{message}"):
        mc.read_job(job)


@pytest.mark.slow
def test_workers_run_a_jobs_file_and_a_notebooks_function_with_the_same_bits(job):
    loaded = mc.read_job(job)
    loaded.book["DEALER"] = mc.NettingSet({"B": twins(1, 2)["bermudan"][1]}, credit=CREDIT)
    expected = loaded.run()
    shutil.rmtree(job.parent)
    with mc.cluster(workers=2):
        found = loaded.run()
        payoff = mc.price(loaded.simulation, lambda cube: 1 / cube.numeraire[-1])
    xr.testing.assert_equal(found.xva, expected.xva)
    xr.testing.assert_equal(found.prices, expected.prices)
    assert payoff.value.item() == mc.price(loaded.simulation, lambda x: 1 / x.numeraire[-1]).value
