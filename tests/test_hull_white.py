from itertools import pairwise

import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.stats import norm
from support import KINKED, PROJECTION, UNEVEN, assert_mean, assert_within, hull_white, reference

import mcfarm as mc


def from_reference(case, curve=KINKED):
    a, sigma = (mc.Piecewise(case["piece_starts"], case[k]) for k in ("mean_reversion", "sigma"))
    return mc.HullWhite(curve, mean_reversion=a, volatility=sigma)


@pytest.mark.parametrize("case", reference("hull_white_variances"))
def test_variances_match_finmath(case):
    model, (time, maturity) = from_reference(case), np.transpose(case["time_maturity"])
    expected = case["short_rate_conditional_variance"]
    np.testing.assert_allclose(model.short_rate_variance(time, maturity), expected, rtol=1e-10)
    if expected := case.get("integrated_bond_squared_volatility"):
        np.testing.assert_allclose(model.bond_variance(time, maturity), expected, rtol=1e-10)


@pytest.mark.parametrize("case", reference("hull_white_swaptions"))
def test_european_swaptions_match_quantlib(case):
    model = from_reference(case, mc.Curve(case["curve_times"], case["discount_factors"]))
    products = {
        str(n): mc.Swaption(**{key: terms[key] for key in ("expiry", "end", "strike", "payer")})
        for n, terms in enumerate(case["swaptions"])
    }
    expected = [terms["european"] for terms in case["swaptions"]]
    np.testing.assert_allclose(mc.closed_form(model, products).value, expected, rtol=0, atol=3e-7)
    assert_within(mc.price(mc.Simulation(model, [4, 10], paths=2**18), products), expected)


class ByQuadrature:
    """The integrals that define the model, for `hull_white()`."""

    KNOTS = (0.6, 1.2, 2.4, 3.3)

    def integral(self, f, s, t):
        cuts = [s, *(k for k in self.KNOTS if s < k < t), t]
        return sum(quad(f, *span, epsabs=0, epsrel=1e-12)[0] for span in pairwise(cuts))

    def sigma(self, u):
        return 0.012 if u < 0.6 else 0.02 if u < 2.4 else 0.009

    def decay(self, s, t):
        at_s, at_t = np.interp([s, t], [0, 1.2, 3.3, 103.3], np.cumsum([0, 0.024, 0.63, -2]))
        return np.exp(at_s - at_t)

    def b(self, s, t):
        return self.integral(lambda u: self.decay(s, u), s, t)

    def v(self, s, t):
        return self.integral(lambda u: (self.sigma(u) * self.b(u, t)) ** 2, s, t)

    def covariance(self, s, t):
        """Of (x, y) at s with (x, y) at t >= s."""
        loads = (self.decay, self.b)
        return [
            [
                self.integral(lambda u, f=f, g=g: self.sigma(u) ** 2 * f(u, s) * g(u, t), 0, s)
                for g in loads
            ]
            for f in loads
        ]


def test_bonds_on_each_path_match_quadrature_with_knots_inside_the_step():
    q, model, (t, maturity) = ByQuadrature(), hull_white(), (2.0, 7.0)
    simulation = mc.Simulation(model, [t], paths=5)
    r = simulation.short_rate(t).values
    x = r - KINKED.instantaneous_forward(t) - q.covariance(t, t)[0][1]
    exponent = -q.b(t, maturity) * x + (q.v(t, maturity) - q.v(0, maturity) + q.v(0, t)) / 2
    expected = KINKED.discount(maturity) / KINKED.discount(t) * np.exp(exponent)
    np.testing.assert_allclose(simulation.bond(t, maturity), expected, rtol=1e-12)
    np.testing.assert_allclose(model.bond(t, maturity, short_rate=r), expected, rtol=1e-12)


@pytest.mark.parametrize("grid", [[5], [0.9, 1.5, 4.2]], ids=["bridged", "stepped"])
def test_short_rate_and_numeraire_have_their_exact_joint_law(grid):
    q, times = ByQuadrature(), [0.9, 1.5, 4.2]
    cube = mc.Simulation(hull_white(), grid, paths=2**18).dataset(times=times).compute()
    states = {}
    for t in times:
        x = cube.short_rate.sel(time=t) - KINKED.instantaneous_forward(t) - q.covariance(t, t)[0][1]
        y = np.log(cube.numeraire.sel(time=t) * KINKED.discount(t)) - q.v(0, t) / 2
        states[t] = np.array([x, y])
        assert_mean(states[t], 0)
        for s in states:
            assert_mean(states[s][:, None] * states[t], q.covariance(s, t))


def test_bridges_cross_pieces_with_no_volatility():
    model = hull_white(volatility=mc.Piecewise([0, 1, 1.01, 3], [0, 0.05, 0, 0]))
    times = np.array([0.5, 1.005, 2.2, 4.5])
    rates = mc.Simulation(model, [4, 5], paths=2**16).short_rate(times).values
    assert np.ptp(rates[0]) == 0
    assert np.corrcoef(rates[2], rates[3])[0, 1] == pytest.approx(1, abs=1e-9)
    centred = rates - rates.mean(axis=1, keepdims=True)
    assert_mean(centred**2, model.short_rate_variance(0, times))


@pytest.mark.parametrize("a", [0, 1e-9, -1e-9, 1e-7, 1e-4, -0.05, 0.0999, 0.1001, 25])
def test_small_negative_and_large_reversions(a):
    model = mc.HullWhite(KINKED, mean_reversion=a, volatility=0.01)

    def b(h):
        return -np.expm1(-a * h) / a if a else h

    def v(h):
        return quad(lambda u: (0.01 * b(u)) ** 2, 0, h, epsabs=0, epsrel=1e-13, points=[0.2])[0]

    still = model.evolve([0, 10], np.zeros((1, 2, 1))).isel(time=1, path=0)  # x = y = 0
    assert np.log(still.numeraire * KINKED.discount(10)) == pytest.approx(v(10) / 2, rel=1e-9)
    bond = KINKED.discount(30) / KINKED.discount(10) * np.exp((v(20) - v(30) + v(10)) / 2)
    assert model.bond(10, 30, short_rate=still.short_rate) == pytest.approx(bond, rel=1e-11)


@pytest.mark.parametrize("call", [True, False])
def test_bond_options_and_bonds_match_quantlib(call):
    flat = ql.FlatForward(0, ql.NullCalendar(), 0.03, ql.Actual365Fixed())
    peer = ql.HullWhite(ql.YieldTermStructureHandle(flat), 0.07, 0.013)
    model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.07, volatility=0.013)
    expected = peer.discountBondOption(ql.Option.Call if call else ql.Option.Put, 0.85, 2.5, 8.0)
    option = mc.BondOption(expiry=2.5, maturity=8, strike=0.85, call=call)
    assert mc.closed_form(model, option).value.item() == pytest.approx(expected, rel=1e-11)
    assert model.bond(2, 9, short_rate=0.05) == pytest.approx(peer.discountBond(2, 9, 0.05))


@pytest.mark.parametrize("strike", [-1.5, -0.01, 0.03, 0.2])
@pytest.mark.parametrize("payer", [True, False])
def test_two_curve_swaptions_match_quadrature(strike, payer):
    model, dates = hull_white(forward_curve=PROJECTION), np.arange(2, 7.1, 0.5)
    deviations = np.sqrt(model.bond_variance(2, dates))
    ratio = PROJECTION.discount(dates) / KINKED.discount(dates)
    z = np.linspace(-9, 9, 200_001)[:, None]
    bonds = KINKED.discount(dates) * np.exp(-deviations * z - deviations**2 / 2)
    floating = (ratio[:-1] / ratio[1:] * bonds[:, :-1] - bonds[:, 1:]).sum(axis=1)
    swap = (floating - strike * bonds[:, 2::2].sum(axis=1)) * (1 if payer else -1)
    expected = np.trapezoid(np.maximum(swap, 0) * norm.pdf(z[:, 0]), z[:, 0])
    swaption = mc.Swaption(expiry=2, end=7, strike=strike, payer=payer)
    assert mc.closed_form(model, swaption).value.item() == pytest.approx(expected, abs=1e-10)


def test_theta_is_the_textbook_one():
    model, t = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.1, volatility=0.02), 4.0
    assert model.theta(t) == pytest.approx(0.1 * 0.03 + 0.02**2 / 0.2 * (1 - np.exp(-0.2 * t)))


def test_short_steps_have_the_drift_and_loading_of_the_equation():
    model = hull_white()
    step = model.step_coefficients([0, 1.5, 1.5 + 1e-6]).isel(step=1)
    np.testing.assert_allclose(step.drift, [model.theta(1.5), 0], atol=1e-7)
    np.testing.assert_allclose(step.drift_slope, [-0.3, 1], atol=1e-6)
    np.testing.assert_allclose(step.factor_loadings, [[0.02, 0], [0, 0]], atol=1e-7)


def test_step_coefficients_reproduce_the_paths():
    model, lengths = hull_white(), np.diff(UNEVEN)
    dw = np.random.default_rng(0).normal(size=(8, 2, 3)) * np.sqrt(lengths)[:, None, None]
    cube, steps = model.evolve(UNEVEN, dw), model.step_coefficients(UNEVEN)
    state = np.array([[KINKED.instantaneous_forward(0)] * 3, [0] * 3])
    for j, length in enumerate(lengths):
        drift, slope, loadings = (x.values for x in steps.isel(step=j).values())
        state = state + (drift[:, None] + slope[:, None] * state[0]) * length + loadings @ dw[j]
        expected = [cube.short_rate[j + 1], np.log(cube.numeraire[j + 1])]
        np.testing.assert_allclose(state, expected, atol=1e-14)


def test_reading_curves_at_tenor_dates_alone():
    model = hull_white(volatility=0, forward_curve=PROJECTION, read_curves_at=[0, 1, 2, 5])
    simulation = mc.Simulation(model, [5], paths=1)
    expected = [KINKED.discount(1), np.sqrt(KINKED.discount(1) * KINKED.discount(2))]
    np.testing.assert_allclose(1 / simulation.numeraire([1, 1.5])[:, 0], expected, rtol=1e-14)
    growth = (PROJECTION.discount(2) / PROJECTION.discount(5)) ** (1 / 3)
    assert simulation.forward_rate(1, 3, 4).values[0] == pytest.approx(growth - 1, rel=1e-12)


def test_the_equivalent_lmm_has_the_textbook_volatility():
    lmm = mc.HullWhite(KINKED, mean_reversion=0.1, volatility=0.01).to_lmm(UNEVEN)
    accrual = 4.0 - 3.1

    def volatility(t):
        return 0.01 * np.exp(-0.1 * (3.1 - t)) * (1 - np.exp(-0.1 * accrual)) / 0.1

    expected = np.sqrt(quad(lambda t: volatility(t) ** 2, 1, 1.75)[0] / 0.75)
    assert lmm.loadings(UNEVEN)[3, 6, 0] == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(lmm.displacement, 1 / np.diff(UNEVEN))


@pytest.mark.parametrize("measure", ["spot", "terminal"])
def test_the_equivalent_lmm_gives_the_same_prices(measure):
    model = hull_white(forward_curve=PROJECTION)
    lmm = model.to_lmm(np.arange(21) * 0.5, measure=measure)
    options = {
        "cap": mc.Cap(start=0.5, end=10, strike=0.035, period=0.5),
        "floor": mc.Floor(start=0, end=10, strike=-0.005, period=0.5),
        "digital": mc.Digital(start=4, end=4.5, strike=0.03),
    }
    exact = [mc.closed_form(each, options).value for each in (model, lmm)]
    np.testing.assert_allclose(*exact, rtol=1e-10)
    options["payer"] = mc.Swaption(expiry=3, end=10, strike=0.035)
    options["receiver"] = mc.Swaption(expiry=5, end=8, strike=0.03, payer=False)
    result = mc.price(mc.Simulation(lmm, [10], paths=2**18, sampler="sobol"), options)
    assert_within(result, mc.closed_form(model, options).value)


def test_options_off_the_tenor_keep_their_volatility_in_the_equivalent_lmm():
    # Both depend on a period that has already fixed. docs/models.md states the bias that remains.
    model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.03, volatility=0.01)
    options = {
        "1M x 1Y": mc.Swaption(expiry=1 / 12, end=13 / 12, strike=0.0305),
        "caplet": mc.Cap(start=0.375, end=0.625, strike=0.03, period=0.25),
    }
    simulation = mc.Simulation(model.to_lmm(np.arange(9) / 4), [1], paths=2**20)
    assert_within(mc.price(simulation, options), mc.closed_form(model, options).value)
