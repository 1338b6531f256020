"""The LMM with stochastic volatility: its paths, and options on them."""

import pickle
import warnings

import numpy as np
import pytest
import xarray as xr
from books import LMM, MARKET, apart, one_set
from scipy.stats import norm
from support import (
    KINKED,
    MODELS,
    ROOT,
    SAMPLERS,
    TENOR,
    assert_mean,
    assert_within,
    lmm,
    reference,
)

import mcfarm as mc

SMILE = mc.StochasticVolatility(vol_of_vol=0.5, correlation=-0.4)
LMMS = {name: model for name, model in MODELS.items() if name.startswith("lmm")}
NORMAL = {"dynamics": "normal", "volatility": 0.008}


def curve_through(tenor, forwards):
    return mc.Curve(tenor[1:], np.cumprod(1 / (1 + np.diff(tenor) * forwards)))


@pytest.mark.parametrize("case", reference("lmm_stochastic_volatility"))
def test_paths_match_finmath(case):
    tenor, expected = np.array(case["tenor"]), np.array(case["forwards"])
    model = mc.LiborMarketModel.from_loadings(
        curve_through(tenor, expected[0, :, 0]),
        tenor=tenor,
        times=case["times"],
        loadings=case["factor_loadings"],
        measure=case["measure"],
        dynamics=case["state_space"],
        scheme=case["scheme"],
        stochastic_volatility=mc.StochasticVolatility(
            vol_of_vol=case["vol_of_vol"], correlation=case["correlation"]
        ),
    )
    found = model.evolve(case["times"], case["brownian_increments"]).forward
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def stepped(model, times, increments):
    """Follow the manual's equations for one path, with the drift as a full matrix."""
    process, accruals, lognormal = (
        model.stochastic_volatility,
        np.diff(TENOR),
        model.dynamics != "normal",
    )
    nu, rho, kappa = process.vol_of_vol, process.correlation, process.mean_reversion
    sums = np.tri(len(accruals)) - (model.measure == "terminal")
    forwards, x, variance, found = model.initial_forwards, 0.0, 0.0, []

    def weights(rates):
        return accruals * (rates + model.displacement if lognormal else 1) / (1 + accruals * rates)

    for dt, plain, dw in zip(np.diff(times), model.loadings(times), increments, strict=True):
        loadings = plain * np.exp(x - variance / 2)
        covariances, start, guesses = loadings @ loadings.T, forwards, [forwards]
        for _ in range(1 + (model.scheme != "euler")):
            drift = (sums * covariances) @ np.mean([weights(each) for each in guesses], axis=0)
            change = (drift - lognormal * np.diag(covariances) / 2) * dt + loadings @ dw[:-1]
            shifted = (start + model.displacement) * np.exp(change) - model.displacement
            guesses.append(forwards := shifted if lognormal else start + change)
        sign = (process.measure == "terminal") - (model.measure == "terminal")
        first = dw[0] + sign * dt * weights(start) @ loadings[:, 0]
        added = nu**2 * -np.expm1(-2 * kappa * dt) / (2 * kappa)
        own = np.sqrt(added / dt) * (rho * first + np.sqrt(1 - rho**2) * dw[-1])
        x, variance = np.exp(-kappa * dt) * x + own, np.exp(-2 * kappa * dt) * variance + added
        found.append([*forwards, np.exp(x - variance / 2)])
    return np.array(found)


@pytest.mark.parametrize("own", ["spot", "terminal"])
@pytest.mark.parametrize("measure", ["spot", "terminal"])
@pytest.mark.parametrize("scheme", ["euler", "predictor_corrector"])
@pytest.mark.parametrize("dynamics", [{"displacement": 0.01, "factors": 4}, NORMAL])
def test_each_path_follows_the_equations(dynamics, scheme, measure, own):
    process = SMILE.replace(mean_reversion=0.3, measure=own)
    model = lmm(**dynamics, scheme=scheme, measure=measure, stochastic_volatility=process)
    times, rng = np.union1d(TENOR[:-1], [0.2, 1.7]), np.random.default_rng(1)
    increments = rng.normal(size=(len(times) - 1, model.factors + 1, 3))
    increments *= np.sqrt(np.diff(times))[:, None, None]
    cube = model.evolve(times, increments).isel(time=slice(1, None))
    for path in range(3):
        expected = stepped(model, times, increments[..., path])
        np.testing.assert_allclose(cube.forward[..., path], expected[:, :-1], rtol=0, atol=1e-13)
        np.testing.assert_allclose(cube.volatility_scale[:, path], expected[:, -1], rtol=1e-13)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("name", LMMS)
def test_no_vol_of_vol_gives_the_plain_paths(name, sampler):
    plain = mc.Simulation(LMMS[name], [0.7, 2, 4], paths=200, sampler=sampler, seed=5)
    still = plain.replace(
        model=LMMS[name].replace(stochastic_volatility=SMILE.replace(vol_of_vol=0))
    )
    expected, found = (x.dataset(times=[0, 0.3, 2, 3.33]).compute() for x in (plain, still))
    xr.testing.assert_equal(found.drop_vars("volatility_scale"), expected)
    assert (found.volatility_scale == 1).all()


@pytest.mark.parametrize("reversion", [0.0, 0.4])
def test_the_scale_has_its_law_on_the_grid_and_off_it(reversion):
    model = lmm(stochastic_volatility=SMILE.replace(mean_reversion=reversion))
    times = np.array([0.3, 1.0, 3.8])
    scales = mc.Simulation(model, [4], paths=20_000).dataset(times=times)
    logs = np.log(scales.volatility_scale.values)
    years = -np.expm1(-2 * reversion * times) / (2 * reversion) if reversion else times
    assert_mean(np.exp(logs), 1.0)
    assert_mean((logs + 0.25 * years[:, None] / 2) ** 2, 0.25 * years)


@pytest.mark.parametrize("name", LMMS)
def test_deflated_bonds_are_martingales(name):
    model = LMMS[name].replace(stochastic_volatility=SMILE.replace(mean_reversion=0.2))
    bonds = {str(x): mc.ZeroBond(x) for x in (0.9, 2.5, 4.3)}
    simulation = mc.Simulation(model, [4.5], paths=16_384, seed=2, importance_sampling=4)
    assert_within(mc.price(simulation, bonds), model.curve.discount([0.9, 2.5, 4.3]))


def test_caplets_are_blacks_formula_averaged_over_the_variance():
    """That is exact without correlation: Hull and White (1987). The variances are drawn here."""
    model = lmm(volatility=0.25, stochastic_volatility=SMILE.replace(correlation=0))
    forward, strikes = model.initial_forwards[8], np.array([0.015, 0.035, 0.07])
    normals = np.random.default_rng(3).normal(size=(7, 400_000))
    scales = np.exp(np.cumsum(0.5 * np.sqrt(0.5) * normals - 0.25 * 0.5 / 2, axis=0))
    deviations = 0.25 * np.sqrt(0.5 * (1 + (scales**2).sum(axis=0)))
    d = np.log(forward / strikes[:, None]) / deviations + deviations / 2
    values = forward * norm.cdf(d) - strikes[:, None] * norm.cdf(d - deviations)
    values *= 0.5 * KINKED.discount(4.5)
    caplets = {str(x): mc.Cap(start=4, end=4.5, strike=x, period=0.5) for x in strikes}
    found = mc.price(mc.Simulation(model, [4], paths=2**15, sampler="sobol"), caplets)
    errors = np.hypot(found.stderr, values.std(axis=1) / np.sqrt(values.shape[1]))
    assert_within(found.assign(stderr=errors), values.mean(axis=1))
    plain = mc.closed_form(model.replace(stochastic_volatility=None), caplets).value
    assert found.value[2] > plain[2] + 10 * errors[2]


def test_a_terminal_models_exposures_are_those_of_the_same_model():
    """Its volatility gains a drift under the spot measure, without which the price would differ."""
    process = mc.StochasticVolatility(vol_of_vol=0.4, correlation=-0.9, mean_reversion=0.2)
    model = lmm(**NORMAL | {"volatility": 0.01}, tenor=np.arange(21), measure="terminal")
    model, option = (
        model.replace(stochastic_volatility=process),
        mc.Swaption(expiry=4, end=6, strike=0.04, floating_period=1),
    )
    simulation = mc.Simulation(model, [4], paths=2**15, sampler="sobol", substeps=2)
    expected, found = mc.price(simulation, option), mc.exposure(simulation, one_set({"S": option}))
    other = mc.price(simulation.replace(model=model.replace(measure="spot")), option)
    error = np.hypot(expected.stderr.item(), found.epe_stderr.item())
    assert abs(found.epe.item() - expected.value.item()) < 4 * error
    assert abs(other.value.item() - expected.value.item()) > 8 * error


@pytest.mark.parametrize("dynamics", [{"volatility": 0.2, "displacement": 0.01}, NORMAL])
def test_a_swaption_on_a_path_is_its_price_from_that_paths_curve_and_volatility(dynamics):
    model = lmm(**dynamics, factors=1, correlation=None, stochastic_volatility=SMILE)
    payer = mc.Swaption(expiry=3.5, end=4.5, strike=0.035, fixed_period=0.5)
    swap = mc.Swap(start=3.5, end=4.5, strike=0.035, fixed_period=0.5)
    book = apart({"payer": payer, "receiver": payer.replace(payer=False), "swap": swap})
    simulation = mc.Simulation(model, [1.5], paths=128, seed=4)
    values = mc.value_cube(simulation, book).value.sel(time=1.5).compute()
    call, put, forward = (values.sel(netting_set=x).values for x in ("payer", "receiver", "swap"))
    np.testing.assert_allclose(call - put, forward, rtol=0, atol=1e-15)

    cube = simulation.dataset().sel(time=1.5).compute()
    for path in np.argsort(cube.volatility_scale.values)[[8, 64, 120]]:
        own = cube.isel(path=path)
        later = model.replace(
            curve=curve_through(TENOR[:-3], own.forward.values[3:]),
            tenor=TENOR[:-3],
            volatility=model.volatility * own.volatility_scale.item(),
        )
        nested = mc.Simulation(later, [2], paths=2**14, sampler="sobol")
        expected = mc.price(nested, payer.replace(expiry=2, end=3))
        at_the_money = 0.4 * 0.008 * own.volatility_scale.item() * np.sqrt(2)
        miss = abs(call[path] - expected.value.item())
        assert miss < 0.02 * at_the_money + 4 * expected.stderr.item()


def test_the_value_of_each_kind_of_option_keeps_the_mean_of_its_price():
    terms = {"start": "2028-01-17", "end": "2030-01-17", "notional": 1e6}
    right = {
        "side": "payer",
        "index": "EURIBOR-6M",
        "fixed_rate": 0.03,
        "fixed_frequency": "1Y",
        "fixed_day_count": "30E/360",
    }
    options = {
        "cap": mc.trades.Cap(**terms, strike=0.035, index="EURIBOR-3M"),
        "overnight cap": mc.trades.Cap(**terms, strike=0.035, index="ESTR", float_frequency="1Y"),
        "bermudan": mc.trades.BermudanSwaption(**terms, **right),
    }
    model = LMM.replace(stochastic_volatility=SMILE.replace(mean_reversion=0.25))
    simulation = mc.Simulation(model, [0.01, 0.8, 1.9, 2.2, 4.1], paths=2**14, sampler="sobol")
    book = apart(options)
    found = mc.exposure(simulation, book, market=MARKET).isel(time=slice(4))
    prices = mc.price(simulation, options, market=MARKET).rename(product="netting_set")
    allowed = 0.02 * prices.value + 4 * np.hypot(prices.stderr, found.epe_stderr)
    assert (abs(found.epe - found.ene - prices.value) < allowed).all()

    # At like rates, a path with more volatility holds a dearer option.
    few = simulation.replace(paths=2048)
    values = mc.value_cube(few, book, market=MARKET).value.sel(time=1.9).values
    cube = few.dataset().sel(time=1.9).compute()
    rate = cube.forward.values[4:8].mean(axis=0)
    near = np.abs(rate - 0.033) < 0.001
    for own in values:
        design = np.column_stack([rate**0, rate, cube.volatility_scale])[near]
        slopes, (squares,), *_ = np.linalg.lstsq(design, own[near])
        stderr = np.sqrt(squares / (len(design) - 3) * np.linalg.inv(design.T @ design)[2, 2])
        assert slopes[2] > 5 * stderr


def test_risk_has_the_smiles_parameters_and_equals_prices_that_are_moved():
    model = lmm(volatility=0.2, stochastic_volatility=SMILE)
    simulation, option = (
        mc.Simulation(model, [1, 3], paths=2048),
        mc.Swaption(expiry=3, end=4, strike=0.06),
    )
    risk = mc.sensitivities(simulation, {"S": option}).price_risk.sel(product="S")

    def price(**changes):
        return mc.price(simulation.replace(model=model.replace(**changes)), option).value.item()

    for name, value in (("vol_of_vol", 0.5), ("correlation", -0.4)):
        up, down = (
            price(stochastic_volatility=SMILE.replace(**{name: value + x})) for x in (4e-3, -4e-3)
        )
        found = risk.sel(factor=f"vega: stochastic_volatility.{name}").item()
        assert found > 0
        assert found == pytest.approx((up - down) / 80, rel=0.02)
    up, down = (
        price(
            curve=KINKED.replace(
                discount_factors=KINKED.discount_factors * np.exp(-x * KINKED.times)
            )
        )
        for x in (1e-4, -1e-4)
    )
    assert risk.sel(kind="delta").sum().item() == pytest.approx((up - down) / 2, rel=0.01)


def test_it_is_saved_stored_and_pickled(tmp_path):
    model = lmm(stochastic_volatility=SMILE.replace(mean_reversion=0.1, measure="terminal"))
    mc.save_model(model, tmp_path / "model.toml")
    assert (tmp_path / "model.toml").read_text().startswith("mcfarm_model_format = 3")
    assert mc.load_model(tmp_path / "model.toml") == model == pickle.loads(pickle.dumps(model))
    assert (
        mc.load_model(ROOT / "tests" / "reference" / "model_format_3.toml").stochastic_volatility
        == model.stochastic_volatility
    )
    assert model != model.replace(**{"stochastic_volatility.vol_of_vol": 0.6})
    assert model.scaled(2).stochastic_volatility == model.stochastic_volatility
    simulation = mc.Simulation(model, [1, 2], paths=256)
    stored = mc.write_scenarios(simulation, tmp_path / "store")
    np.testing.assert_array_equal(stored.volatility_scale, simulation.dataset().volatility_scale)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"vol_of_vol": 40}, "0.4 is 40%"),
        ({"vol_of_vol": -0.1}, "from 0 to 5"),
        ({"vol_of_vol": np.nan}, "vol_of_vol"),
        ({"vol_of_vol": 0.4, "correlation": -30}, "from -1 to 1"),
        ({"vol_of_vol": 0.4, "mean_reversion": -0.1}, "mean_reversion"),
        ({"vol_of_vol": 0.4, "measure": "forward"}, "measure"),
    ],
)
def test_bad_parameters_are_refused(terms, message):
    with pytest.raises(mc.InputError, match=message):
        mc.StochasticVolatility(**terms)


def test_what_it_cannot_do_is_refused():
    model = lmm(stochastic_volatility=SMILE)
    with pytest.raises(mc.InputError, match="a mcfarm.StochasticVolatility"):
        lmm(stochastic_volatility=0.4)
    with pytest.raises(mc.InputError, match="no closed form"):
        mc.closed_form(model, mc.Cap(start=1, end=2, strike=0.03, period=0.5))
    with pytest.raises(mc.InputError, match=r"\(1, 3, any number"):
        model.evolve([0, 0.5], np.zeros((1, 2, 4)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"correlation": 0.5}, "moments explode.*positive correlation"),
        ({"vol_of_vol": 1.2}, "log-variance of 5.76.*mean_reversion"),
        ({"vol_of_vol": 1.2, "mean_reversion": 0.5}, None),
        ({"vol_of_vol": 0.1, "correlation": 0.05}, None),
    ],
)
def test_exploding_moments_are_reported_with_their_cause(changes, message):
    simulation = mc.Simulation(lmm(stochastic_volatility=SMILE.replace(**changes)), [4], paths=256)
    with (
        pytest.warns(UserWarning, match=message)
        if message
        else warnings.catch_warnings(action="error")
    ):
        mc.price(simulation, mc.Cap(start=1, end=4.5, strike=0.03, period=0.5))


def test_normal_forwards_are_reported_over_long_horizons_unless_the_volatility_reverts():
    model = lmm(**NORMAL, tenor=np.arange(13), stochastic_volatility=SMILE)
    simulation, bond = mc.Simulation(model, [10], paths=256), mc.ZeroBond(10)
    with pytest.warns(UserWarning, match="normal forwards far below 0"):
        mc.price(simulation, bond)
    reverting = model.replace(**{"stochastic_volatility.mean_reversion": 0.2})
    with warnings.catch_warnings(action="error"):
        assert_within(mc.price(simulation.replace(model=reverting), bond), KINKED.discount(10))


def test_lognormal_forwards_stop_at_a_level_and_normal_ones_fail_with_the_cause():
    rising = np.full((8, 3, 1), 3.0)
    model = lmm(stochastic_volatility=SMILE.replace(correlation=0))
    assert model.evolve(TENOR[:9], rising).forward.max() == 10
    with pytest.raises(mc.SimulationError, match="stochastic volatility.*mean_reversion"):
        model.replace(**NORMAL).evolve(TENOR[:9], rising * [[-1], [0], [1]])
