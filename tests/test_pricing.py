import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom
from support import KINKED, MODELS, PROJECTION, SAMPLERS, TENOR, assert_within, hull_white, lmm

import mcfarm as mc

CAP = mc.Cap(start=0.5, end=5, strike=0.03, period=0.5)
SWAPTION = mc.Swaption(expiry=2, end=5, strike=0.03)
LINEAR = {
    "bond": mc.ZeroBond(3.21, notional=-100),
    "bond today": mc.ZeroBond(0),
    "fra": mc.FRA(start=1.1, end=1.9, strike=0.02, payer=False),
    "swap": mc.Swap(start=0.4, end=4.7, strike=0.025, fixed_period=0.5, floating_period=0.25),
}
OPTIONS = {
    "cap": mc.Cap(start=0, end=4.2, strike=0.03, period=0.3),
    "floor": mc.Floor(start=0.7, end=3.7, strike=-0.002, period=1, notional=1e6),
    "digital": mc.Digital(start=2.2, end=2.9, strike=0.035, above=False),
    "payer": mc.Swaption(expiry=1.37, end=4.37, strike=0.035),
    "expiring": mc.Swaption(expiry=0, end=3, strike=0.04, payer=False),
    "put": mc.BondOption(expiry=1.6, maturity=4.1, strike=0.93, call=False),
}
each_sampler = pytest.mark.parametrize("sampler", SAMPLERS)


def test_linear_closed_forms_are_the_discounted_flows():
    discount, rate = KINKED.discount, PROJECTION.forward_rate
    floating, fixed = (
        np.append(0.4, np.arange(0.45, 4.8, 0.25)),
        np.append(0.4, np.arange(0.7, 5, 0.5)),
    )
    swap = np.diff(floating) * rate(floating[:-1], floating[1:]) @ discount(floating[1:])
    swap -= 0.025 * np.diff(fixed) @ discount(fixed[1:])
    expected = [-100 * discount(3.21), 1, 0.8 * (0.02 - rate(1.1, 1.9)) * discount(1.9), swap]
    values = mc.closed_form(hull_white(forward_curve=PROJECTION), LINEAR).value
    np.testing.assert_allclose(values, expected, rtol=1e-12)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_simulated_linear_products_reprice_the_curve(model):
    result = mc.price(mc.Simulation(model, np.arange(1, 21) / 4, paths=2**16), LINEAR)
    assert_within(result, mc.closed_form(model, LINEAR).value)
    assert result.stderr.sel(product="bond today") == 0


@each_sampler
@pytest.mark.parametrize("times", [[5], np.arange(61) / 12], ids=["one step", "monthly"])
def test_hull_white_options_off_the_grid_match_closed_forms(sampler, times):
    model = hull_white(forward_curve=PROJECTION)
    result = mc.price(mc.Simulation(model, times, paths=2**17, sampler=sampler), OPTIONS)
    assert_within(result, mc.closed_form(model, OPTIONS).value)


@given(
    model=st.sampled_from(list(MODELS.values())),
    strike=st.floats(-0.02, 0.08),
    start=st.floats(0, 2),
)
def test_parities_hold_on_any_paths(model, strike, start):
    terms = {"start": start, "end": start + 3, "strike": strike}
    swaption = mc.Swaption(expiry=start, end=start + 3, strike=strike)
    products = {
        "cap": mc.Cap(**terms, period=3),
        "floor": mc.Floor(**terms, period=3),
        "fra": mc.FRA(**terms),
        "payer": swaption.replace(fixed_period=3, floating_period=3),
        "receiver": swaption.replace(fixed_period=3, floating_period=3, payer=False),
    }
    cap, floor, fra, payer, receiver = mc.price(
        mc.Simulation(model, [2], paths=200), products
    ).value
    np.testing.assert_allclose([cap - floor, payer, receiver], [fra, cap, floor], atol=1e-14)


def test_a_digital_is_the_slope_of_a_caplet_in_its_strike():
    terms = {"start": 2, "end": 2.5}
    products = {f"{k}": mc.Cap(**terms, strike=0.03 + k, period=0.5) for k in (-1e-6, 1e-6)}
    products["digital"] = mc.Digital(**terms, strike=0.03)
    for model in MODELS["hull-white, two curves"], MODELS["lmm terminal, two curves"]:
        low, high, digital = mc.closed_form(model, products).value.values
        assert digital == pytest.approx((low - high) / 2e-6 / 0.5, rel=1e-7)


@each_sampler
def test_95_percent_intervals_cover_the_true_price(sampler):
    products = {"cap": CAP, "swaption": SWAPTION, "digital": OPTIONS["digital"]}
    model = hull_white()
    truth = mc.closed_form(model, products).value.values
    covered = 0
    for seed in range(200):
        result = mc.price(
            mc.Simulation(model, TENOR, paths=4096, seed=seed, sampler=sampler), products
        )
        covered += abs(result.value.values - truth) <= 1.96 * result.stderr.values
    print(sampler, covered / 200)  # for docs/validation.md
    assert (abs(covered - 190) <= 3 * binom.std(200, 0.95)).all(), covered


def test_variance_reduction_reduces_the_error():
    simulations = (mc.Simulation(lmm(), [5], paths=2**15, sampler=s) for s in SAMPLERS)
    pseudo, antithetic, sobol = (mc.price(each, CAP).stderr.item() for each in simulations)
    assert sobol < antithetic / 3 < pseudo / 3


def caplet(cube):
    rate = cube.forward.sel(time=2, libor_period=4)
    paid = cube.bond.sel(time=2, maturity=2.5) / cube.numeraire.sel(time=2)
    return 0.5 * np.maximum(rate - 0.03, 0) * paid


@each_sampler
@given(paths=st.integers(64, 9000), block_size=st.integers(700, 5000))
def test_value_and_error_are_those_of_the_cubes_paths(sampler, paths, block_size):
    simulation = mc.Simulation(lmm(), [2], paths=paths, sampler=sampler, block_size=block_size)
    x = caplet(simulation.dataset()).values
    if sampler == "pseudo":
        variance = paths * x.var(ddof=1)
    elif sampler == "antithetic":
        pairs = x[: paths // 2 * 2].reshape(-1, 2).sum(axis=1)
        variance = len(pairs) * (pairs.var(ddof=1) + paths % 2 * x.var() / (len(pairs) - 1))
    else:
        variance = 32 * np.var([(x[k::32] - x.mean()).sum() for k in range(32)], ddof=1)
    products = {"own": caplet, "built in": mc.Cap(start=2, end=2.5, strike=0.03, period=0.5)}
    result = mc.price(simulation, products)
    np.testing.assert_allclose(result.value, x.mean(), rtol=1e-12)
    np.testing.assert_allclose(result.stderr, np.sqrt(variance) / paths, rtol=1e-10)


@each_sampler
def test_block_sizes_agree_and_powers_of_two_agree_to_the_bit(sampler):
    def run(size):
        simulation = mc.Simulation(
            hull_white(), [5], paths=150_001, sampler=sampler, block_size=size
        )
        return mc.price(simulation, {"cap": CAP, "swaption": SWAPTION})

    expected = run(None)
    for size in (4096, 8192, 2**16):
        xr.testing.assert_identical(run(size), expected)
    for size in (999, 50_000):
        xr.testing.assert_allclose(run(size), expected, rtol=1e-12, atol=0)


@each_sampler
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_adding_a_product_moves_no_other(model, sampler):
    simulation = mc.Simulation(model, [1, 5], paths=5000, sampler=sampler)
    together = mc.price(simulation, OPTIONS | LINEAR)
    for name in ("digital", "payer", "fra"):
        alone = mc.price(simulation, {name: (OPTIONS | LINEAR)[name]})
        xr.testing.assert_identical(alone, together.sel(product=[name]))


@pytest.mark.parametrize(("sampler", "paths"), [("pseudo", 1), ("antithetic", 3), ("sobol", 1)])
def test_too_few_paths_have_an_infinite_error_not_a_zero_one(sampler, paths):
    result = mc.price(mc.Simulation(hull_white(), [5], paths=paths, sampler=sampler), CAP)
    assert np.isfinite(result.value).all()
    assert result.stderr.item() == np.inf


@each_sampler
def test_running_to_a_target_equals_asking_for_that_many_paths(sampler):
    simulation = mc.Simulation(hull_white(), TENOR, paths=1001, sampler=sampler)
    products, target = {"cap": CAP, "swaption": SWAPTION}, 1e-5 if sampler == "sobol" else 1e-4
    result = mc.price(simulation, products, target_stderr=target)
    assert result.converged
    assert result.paths > 4096
    assert target / 4 < result.stderr.max() <= target
    direct = mc.price(simulation.replace(paths=result.paths), products)
    xr.testing.assert_allclose(result, direct, rtol=1e-11, atol=0)


def test_a_target_out_of_reach_warns():
    simulation = mc.Simulation(hull_white(), [5], paths=1000)
    with pytest.warns(UserWarning, match="max_paths=20,000.*'Cap'.*above the target"):
        result = mc.price(simulation, CAP, target_stderr=1e-9, max_paths=20_000)
    assert (result.converged, result.paths) == (0, 20_000)


def test_a_target_met_by_never_paying_warns():
    digital = mc.Digital(start=5, end=5.5, strike=0.5)
    with pytest.warns(UserWarning, match="paid nothing on any of 2,000 paths"):
        mc.price(mc.Simulation(hull_white(), [5], paths=2000), digital, target_stderr=1e-7)


def test_payoffs_see_what_they_declare_and_can_reach_off_the_grid():
    seen = []

    def bond(cube):
        seen.append(cube)
        return 1 / cube.numeraire.values[0]

    simulation = mc.Simulation(lmm(), [5], paths=10_000, block_size=3000)
    declared = mc.Payoff(bond, variables=["numeraire"], times=3.21)
    result = mc.price(simulation, {"own": declared, "built in": mc.ZeroBond(3.21), "all": caplet})
    assert result.value[0] == pytest.approx(result.value[1].item(), rel=1e-14)
    assert len({id(cube.indexes["time"]) for cube in seen}) == len(seen) > 1  # threads share none
    expected = simulation.dataset(variables=["numeraire"], times=[3.21])
    xr.testing.assert_equal(xr.concat(seen, "path").sortby("path"), expected)


@pytest.mark.parametrize(
    ("payoff", "error", "message"),
    [
        (lambda cube: cube.numeraire, mc.InputError, "'mine' must return one real.*'time': 11"),
        (lambda cube: cube.numeraire[-1].mean(), mc.InputError, "leave the mean over paths"),
        (lambda cube: None, mc.InputError, "returned None"),
        (lambda cube: cube.numeraire[-1] * 1j, mc.InputError, "real number"),
        (
            lambda cube: cube.path.where(cube.path != 7),
            mc.SimulationError,
            "'mine' is nan on path 7",
        ),
        (lambda cube: np.ma.log(cube.path.values), mc.SimulationError, "nan on path 0"),
        (lambda cube: cube.libor, AttributeError, "payoff 'mine' on paths 0 to 99"),
        (lambda cube: cube.numeraire.values.fill(0), ValueError, "read-only"),
    ],
)
def test_a_faulty_payoff_is_named(payoff, error, message):
    with pytest.raises(error, match=message):
        mc.price(mc.Simulation(lmm(), [5], paths=100), {"mine": payoff})


def test_progress_goes_to_standard_error_only_when_asked(capsys):
    simulation = mc.Simulation(hull_white(), [5], paths=5000, block_size=1000)
    quiet = mc.price(simulation, CAP)
    assert capsys.readouterr() == ("", "")
    xr.testing.assert_identical(mc.price(simulation, CAP, progress=True), quiet)
    out, err = capsys.readouterr()
    assert not out
    assert "5,000/5,000 paths" in err
