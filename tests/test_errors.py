"""Where standard errors do not cover: heavy tails, the LMM's steps and the martingale report."""

import re
import warnings

import numpy as np
import pytest
import xarray as xr
from books import one_set
from support import SAMPLERS, assert_within, edit, hull_white, lmm, no_tasks

import mcfarm as mc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CURVE, YEARS = mc.Curve.flat(0.03), np.arange(1, 51)
HEAVY = mc.HullWhite(CURVE, mean_reversion=0, volatility=0.02)
RECEIVER = one_set({"s": mc.Swap(start=0, end=50, strike=0.03, payer=False)})


def swaptions(payer=False):
    options = {str(t): mc.Swaption(expiry=t, end=50, strike=0.03, payer=payer) for t in YEARS[:-1]}
    return mc.closed_form(HEAVY, options).value.values


CALLS = {
    "price": lambda x: mc.price(x, mc.Swaption(expiry=30, end=50, strike=0.03, payer=False)),
    "exposure": lambda x: mc.exposure(x, RECEIVER),
    "xva": lambda x: mc.xva(x, RECEIVER),
    "allocation": lambda x: mc.allocate_cva(x, RECEIVER),
    "incremental": lambda x: mc.incremental_xva(x, RECEIVER, {"CPTY": {"n": mc.ZeroBond(9)}}),
    "risk": lambda x: mc.sensitivities(x, RECEIVER, kinds=["delta"]),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_heavy_tails_warn_and_the_remedy_ends_the_warning(call):
    simulation = mc.Simulation(HEAVY, YEARS, paths=4096, sampler="sobol")
    with pytest.warns(UserWarning, match="heavy tails.*importance_sampling=50") as said:
        call(simulation)
    assert len(said) == 1
    call(simulation.replace(importance_sampling=50))
    call(simulation.replace(model=HEAVY.replace(mean_reversion=0.03, volatility=0.01)))


@pytest.mark.parametrize("model", [HEAVY, HEAVY.to_lmm(np.arange(51))], ids=["hull-white", "lmm"])
def test_the_warning_states_the_numeraires_log_variance(model):
    with pytest.warns(UserWarning, match="log-variance") as said:
        mc.exposure(mc.Simulation(model, YEARS, paths=256), RECEIVER)
    stated = float(re.search(r"log-variance of ([\d.]+)", str(said[0].message))[1])
    assert stated == pytest.approx(0.02**2 * 50**3 / 3, rel=0.04)  # the LMM's rates end at 49


def test_a_trade_that_ends_early_has_no_heavy_tail():
    simulation = mc.Simulation(HEAVY, YEARS, paths=4096)
    option = mc.Swaption(expiry=2, end=10, strike=0.03)
    assert_within(mc.price(simulation, option), mc.closed_form(HEAVY, option).value)


def test_a_lognormal_lmm_has_heavy_tails_under_the_terminal_measure_alone():
    model = mc.LiborMarketModel(CURVE, tenor=np.arange(31), volatility=0.3)
    simulation, cap = (
        mc.Simulation(model, [30], paths=4096),
        mc.Cap(start=1, end=30, strike=0.03, period=1),
    )
    assert_within(mc.price(simulation, cap), mc.closed_form(model, cap).value)
    with pytest.warns(UserWarning, match='heavy tails.*measure="spot"'):
        mc.price(simulation.replace(model=model.replace(measure="terminal")), cap)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_with_importance_sampling_the_95_percent_interval_covers_a_long_cva(sampler):
    exact = 0.6 * -np.diff(np.exp(-0.02 * np.arange(50))) @ swaptions()
    simulation = mc.Simulation(HEAVY, YEARS, paths=4096, sampler=sampler, importance_sampling=True)
    runs = [mc.xva(simulation.replace(seed=n), RECEIVER, quantiles=[]) for n in range(40)]
    scores = np.array([(x.cva.item() - exact) / x.cva_stderr.item() for x in runs])
    print(sampler, np.mean(abs(scores) < 2))  # for docs/validation.md
    assert np.mean(abs(scores) < 2) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 40)
    assert abs(scores.mean()) < 4 / np.sqrt(40)


@pytest.mark.parametrize("model", [HEAVY, HEAVY.to_lmm(np.arange(51))], ids=["hull-white", "lmm"])
def test_importance_sampling_gives_both_profiles_and_keeps_the_models_own_paths(model):
    plain = mc.Simulation(model, YEARS[:-1], paths=2**14)
    weighted = plain.replace(importance_sampling=50)
    result = mc.exposure(weighted, RECEIVER).isel(netting_set=0)
    for name, payer in (("epe", False), ("ene", True)):
        assert (abs(result[name] - swaptions(payer)) < 4 * result[f"{name}_stderr"]).all()
    with pytest.warns(UserWarning, match="heavy tails"):
        np.testing.assert_array_equal(mc.exposure(plain, RECEIVER).pfe[0], result.pfe)
    for read in (lambda x: x.numeraire(30), lambda x: mc.value_cube(x, RECEIVER).value):
        np.testing.assert_array_equal(*(read(x.replace(paths=50)) for x in (plain, weighted)))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("model", [hull_white(), lmm(), lmm(measure="terminal")])
def test_importance_sampling_is_unbiased_whatever_the_blocks(model, sampler):
    products = {"cap": mc.Cap(start=1, end=5, strike=0.03, period=0.5), "bond": mc.ZeroBond(3.3)}
    simulation = mc.Simulation(model, [5], paths=9001, sampler=sampler, importance_sampling=True)
    result = mc.price(simulation, products)
    assert_within(result, mc.closed_form(model, products).value)
    xr.testing.assert_allclose(
        mc.price(simulation.replace(block_size=777), products), result, rtol=1e-12
    )
    xr.testing.assert_identical(mc.price(simulation.replace(block_size=4096), products), result)


@pytest.mark.parametrize("model", [hull_white(), lmm()], ids=["hull-white", "lmm"])
def test_no_weight_reads_a_step_that_was_never_drawn(model, monkeypatch):
    simulation = mc.Simulation(model, [1, 5], paths=4096, importance_sampling=True)
    monkeypatch.setattr("mcfarm.kernels.buffers.empty", lambda *shape: np.full(shape, np.nan))
    cap = mc.Cap(start=0.5, end=1, strike=0.03, period=0.5)
    assert_within(mc.price(simulation, cap), mc.closed_form(model, cap).value)


@pytest.mark.parametrize(("volatility", "scheme"), [(0.6, "euler"), (2.7, "predictor_corrector")])
def test_a_step_bias_warns_with_its_size_and_with_substeps_that_mend_it(volatility, scheme):
    model = mc.LiborMarketModel(
        CURVE, tenor=np.arange(21) / 2, volatility=volatility, scheme=scheme
    )
    simulation = mc.Simulation(model, [10], paths=8192, sampler="sobol")
    cap = mc.Cap(start=1, end=10, strike=0.03, period=0.5)
    exact = mc.closed_form(model, cap).value.item()
    with pytest.warns(UserWarning, match="time steps bias") as said:
        biased = mc.price(simulation, cap)
    assert abs(biased.value - exact) > 5 * biased.stderr
    size, substeps = re.search(r"about (\S+)%.*substeps=(\d+)", str(said[0].message)).groups()
    assert 0.5 < float(size) / 100 / (biased.value.item() / exact - 1) < 2
    assert_within(mc.price(simulation.replace(substeps=int(substeps)), cap), exact)
    with pytest.warns(UserWarning, match="time steps bias"):
        mc.exposure(simulation, one_set({"cap": cap}))


def test_substeps_are_a_finer_grid_that_results_do_not_show():
    coarse = mc.Simulation(lmm(), [1, 2.25], paths=100, substeps=2)
    fine = mc.Simulation(lmm(), [*np.arange(1, 9) / 4, 2.125, 2.25], paths=100)
    assert coarse.dataset().time.values.tolist() == [0, 0.5, 1, 1.5, 2, 2.25]
    xr.testing.assert_identical(coarse.dataset(), fine.dataset().sel(time=coarse.dataset().time))


def test_a_job_takes_substeps_and_importance_sampling(starter):
    edit(starter, "[simulation]", "[simulation]\nsubsteps = 2\nimportance_sampling = true")
    job = mc.read_job(starter).calibrated()
    assert (job.simulation.substeps, job.simulation.importance_sampling) == (2, True)
    direct = mc.xva(job.simulation, job.book, market=job.market)
    np.testing.assert_array_equal(job.run().xva.cva, direct.cva)


LONG = mc.HullWhite(mc.Curve.flat(0.025), mean_reversion=0.01, volatility=0.008)


def long_scenarios(seed, sampler="pseudo"):
    times, tenor = np.arange(4, 61, 4), np.arange(0, 101, 20)
    return mc.Simulation(LONG, times, paths=1024, seed=seed, tenor=tenor, sampler=sampler)


@pytest.mark.parametrize("sampler", ["pseudo", "sobol"])
def test_sound_scenarios_of_sixty_years_pass_and_say_what_cannot_be_judged(sampler):
    with pytest.warns(UserWarning, match="martingale tests.*cannot tell"):
        reports = [mc.martingale_report(long_scenarios(seed, sampler)) for seed in range(15)]
    assert all(report.passed for report in reports)
    assert any((abs(report.score) > report.threshold).any() for report in reports)


@pytest.mark.parametrize("drift", [-0.005, 0.005])
def test_long_scenarios_with_a_drift_still_fail(drift):
    cube = long_scenarios(0).dataset().compute()
    cube["numeraire"] = cube.numeraire * np.exp(drift * cube.time)
    with warnings.catch_warnings(action="ignore"):
        report = mc.martingale_report(cube, curve=LONG.curve)
    assert (report.passed, report.failures > 0) == (0, True)


MISTAKES = {
    "substeps": lambda: mc.Simulation(HEAVY, [1], paths=1, substeps=0),
    "under a minute": lambda: mc.Simulation(HEAVY, [1, 1.00001], paths=1, substeps=8),
    "importance_sampling: time -1": lambda: mc.Simulation(
        HEAVY, [1], paths=1, importance_sampling=-1
    ),
    "importance_sampling runs to 9": lambda: mc.Simulation(
        lmm(), [1], paths=1, importance_sampling=9
    ),
    "importance_sampling must be": lambda: mc.Simulation(
        HEAVY, [1], paths=1, importance_sampling=[1, 2]
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with no_tasks(), pytest.raises(mc.InputError, match=message):
        MISTAKES[message]()
