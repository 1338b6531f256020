"""Products of the user's own: what they observe and pay, path by path, and what is refused."""

import datetime
import warnings

import currencies
import numpy as np
import pytest
from books import HISTORY, HULL_WHITE, MARKET, TODAY, one_set
from custom_twins import twins
from support import MODELS, assert_within, hull_white, no_tasks

import mcfarm as mc
from mcfarm.custom import Bond, Call, FxRate, Product, Rate, SwapRate

RATE = {"rate": Rate("6M")}
STILL = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.0)


def price(model, product, paths=256, **options):
    simulation = mc.Simulation(model, [1, 2, 3, 4.5], paths=paths, seed=1)
    return mc.price(simulation, product, **options).value.values


@pytest.mark.parametrize("name", MODELS)
def test_a_cap_is_the_built_in_one_on_the_same_paths(name):
    built_in, own = price(MODELS[name], dict(zip("ab", twins(1, 4)["cap"], strict=True)))
    assert own == pytest.approx(built_in, rel=1e-11)


def test_a_state_and_an_end_follow_each_path():
    def pays(now):
        now.total += now.rate
        now.end(now.total > 0.07)
        return now.total * now.bond + now.number + now.time

    observes = RATE | {"bond": Bond(maturity=2.5)}
    note = Product(
        dates=[0, 1, 2, 3],
        payments=[1, 1, 4, 3],
        observes=observes,
        state={"total": 0.01},
        pays=pays,
    )
    simulation = mc.Simulation(hull_white(), [1, 2, 3, 4.5], paths=256, seed=1)
    total, running, expected, ends = 0.01, True, 0.0, []
    for n, paid in enumerate(note.payments):
        total = total + simulation.forward_rate(n, n, n + 0.5).values
        amount = total * simulation.bond(n, max(n, 2.5)).values + 2 * n
        expected += running * amount * (simulation.bond(n, paid) / simulation.numeraire(n)).values
        ends.append(np.mean(running := running & (total <= 0.07)))
    assert 0.1 < ends[1] < 0.9
    assert mc.price(simulation, note).value.item() == pytest.approx(expected.mean(), rel=1e-12)


def test_an_index_brings_its_curve_its_dates_and_its_past_fixings():
    terms = {"start": "2025-03-17", "end": "2028-03-17", "notional": 1e6, "index": "EURIBOR-6M"}
    cap = mc.trades.Cap(**terms, strike=0.02)
    flows = mc.cash_flows(HULL_WHITE, {"cap": cap}, market=MARKET)
    own = Product(
        dates=flows.fixing_date,
        payments=flows.payment_date,
        observes={"rate": Rate(index="EURIBOR-6M")},
        pays=lambda now: flows.accrual[now.number] * np.maximum(now.rate - 0.02, 0),
        notional=1e6,
    )
    assert own.dates[0] < TODAY
    assert HISTORY[own.dates[0]] > 0.02
    expected, found = price(HULL_WHITE, {"cap": cap, "own": own}, market=MARKET)
    assert found == pytest.approx(expected, rel=1e-4)  # a period may end a day from its rate's end
    with pytest.raises(mc.InputError, match=f"(?s)fixings are missing.*{own.dates[0]}"):
        price(HULL_WHITE, own, market=MARKET.replace(fixings={}))


def test_a_swap_rate_is_that_of_a_cms_leg():
    terms = {"start": "2027-03-17", "end": "2029-03-17", "notional": 1.0, "index": "EURIBOR-6M"}
    leg = mc.trades.CmsLeg(**terms, swap_tenor="5Y", float_frequency="1Y")
    flows = mc.cash_flows(HULL_WHITE, {"leg": leg}, market=MARKET)
    own = Product(
        dates=flows.fixing_date,
        payments=flows.payment_date,
        observes={"rate": SwapRate("5Y", index="EURIBOR-6M")},
        pays=lambda now: flows.accrual[now.number] * now.rate,
    )
    expected, found = price(HULL_WHITE, {"leg": leg, "own": own}, market=MARKET)
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("observed", "expected"),
    [
        (Rate(0.25), 4 * np.expm1(0.0075)),
        (SwapRate("3Y"), np.expm1(0.03)),
        (SwapRate(3, fixed_frequency="6M", float_frequency="3M"), 2 * np.expm1(0.015)),
        (Bond("2Y"), np.exp(-0.06)),
        (Bond(maturity=0.5), 1.0),
    ],
)
def test_observations_on_a_flat_curve(observed, expected):
    product = Product(dates=[1], observes={"x": observed}, pays=lambda now: now.x)
    assert price(STILL, product) == pytest.approx(expected * np.exp(-0.03), rel=1e-12)


def test_an_fx_option_and_a_quanto_in_several_currencies():
    dates = ["2028-03-07"]
    option = Product(
        dates=dates,
        observes={"fx": FxRate("USDEUR")},
        pays=lambda now: np.maximum(1e6 * now.fx - 89e4, 0),
        currency="EUR",
    )
    inverse = Product(
        dates=dates,
        observes={"fx": FxRate("EURUSD")},
        pays=lambda now: np.maximum(1e6 - 89e4 * now.fx, 0),
        currency="USD",
    )
    foreign = Product(
        dates=[2],
        observes={"x": Bond(1, currency="JPY"), "fx": FxRate("JPYUSD")},
        pays=lambda now: now.x * now.fx,
        currency="USD",
    )
    products = {"a": currencies.CALL.replace(end=dates[0]), "b": option, "c": inverse}
    np.testing.assert_allclose(found := price(currencies.MODEL, products), found[0], rtol=1e-11)
    simulation = mc.Simulation(currencies.MODEL, [2], paths=4096)
    assert_within(mc.price(simulation, foreign), 0.006 * currencies.JPY.curve.discount(3))
    with pytest.raises(mc.InputError, match="Give the currency that it pays"):
        price(currencies.MODEL, option.replace(currency=None))
    with pytest.raises(mc.InputError, match="the model has one"):
        price(HULL_WHITE, option)


@pytest.mark.parametrize(
    ("call", "paid"),
    [
        (Call([2], by="issuer"), {1: 1, 2: 1}),  # what is paid on the day itself stays
        (Call([3], by="issuer"), {1: 1, 2: 1}),  # what is fixed then and paid later goes
        (Call([1.5], by="issuer", pays=0.5), {1: 1, 1.5: 0.5}),
        (Call([1.5], by="issuer", pays=0.5, payments=[2]), {1: 1, 2: 0.5}),
        (Call([1.5], by="issuer", pays=2, payments=[4]), {1: 1, 4: 2}),
        (Call([1.5], by="issuer", pays=2), {1: 1, 2: 1, 4: 1}),
        (Call([1.5], by="issuer", pays=5), {1: 1, 2: 1, 4: 1}),
        (
            Call([1.5, 2.5], by="holder", pays=lambda now: now.time + 2 * now.number),
            {1: 1, 2: 1, 2.5: 4.5},
        ),
        (Call([2, 3], by="holder", starts=True), {4: 1}),
        (Call([1.5], by="holder", starts=True, pays=-1), {1.5: -1, 2: 1, 4: 1}),
        (Call([1.5], by="issuer", starts=True), {}),
        (Call([0], by="holder", starts=True), {}),
    ],
)
def test_a_call_is_made_when_it_is_best_for_its_owner(call, paid):
    product = Product(
        dates=[1, 2, 3], payments=[1, 2, 4], pays=lambda now: 1, call=call, notional=-2
    )
    simulation = mc.Simulation(STILL, [0.5, 1, 1.7, 2.2, 3.5, 4], paths=16)
    expected = [
        -2 * sum(x * np.exp(-0.03 * when) for when, x in paid.items() if when > time)
        for time in (0, *simulation.times)
    ]
    profile = mc.exposure(simulation, one_set({"P": product}))
    found = [mc.price(simulation, product).value.item(), *(profile.epe - profile.ene).values[0]]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_past_dates_are_run_on_their_fixings():
    def pays(now):
        now.total += now.bond
        now.end(now.total > 2)
        return now.total

    dates = ["2025-01-15", "2025-07-15", "2027-01-15"]
    note = Product(
        dates=dates,
        payments=["2025-02-01", "2027-01-15", "2027-01-15"],
        observes={"bond": Bond("1Y")},
        state={"total": 0},
        pays=pays,
        fixings={"bond": {dates[0]: 0.5, dates[1]: 0.25}},
    )
    model = STILL.replace(as_of=TODAY)
    assert price(model, note) == pytest.approx((1.5 + np.exp(-0.03)) * np.exp(-0.03))
    assert price(model, note.replace(state={"total": 1.5})) == pytest.approx(2.25 * np.exp(-0.03))
    assert (
        price(
            model.replace(as_of=datetime.date(2028, 1, 1)),
            note.replace(state={"total": 3}, fixings={"bond": dict.fromkeys(dates, 1)}),
        )
        == 0
    )
    with pytest.raises(mc.InputError, match="'Product'.*missing: bond on 2025-01-15, bond on"):
        price(model, note.replace(fixings=None))


def test_a_fixing_for_today_is_used_and_a_matured_bond_is_one():
    observes = RATE | {"bond": Bond(maturity="2025-12-15")}
    note = Product(
        dates=[TODAY], payments=[1], observes=observes, pays=lambda now: now.rate * now.bond
    )
    model = STILL.replace(as_of=TODAY)
    assert price(model, note) == pytest.approx(2 * np.expm1(0.015) * np.exp(-0.03))
    fixed = note.replace(fixings={"rate": {TODAY: 0.05}, "bond": {TODAY: 1}})
    assert price(model, fixed) == pytest.approx(0.05 * np.exp(-0.03))


def test_a_call_that_misses_its_amounts_warns():
    fixings = np.array([1, 2]) - 2 / 365
    note = Product(dates=fixings, payments=[2, 3], pays=lambda now: 0.01 + (now.number == 1))
    with pytest.warns(UserWarning, match="call on 2.0 does not affect the amount that is fixed"):
        price(STILL, note.replace(call=Call([2], by="holder")))
    with warnings.catch_warnings(action="error"):
        found = price(
            STILL, note.replace(call=Call(fixings[1:], by="holder", pays=1, payments=[2]))
        )
    assert found == pytest.approx(1.01 * np.exp(-0.06))
    with pytest.warns(UserWarning, match="no amount left to affect"):
        price(STILL, note.replace(dates=[2, 3], call=Call([3], by="holder", pays=1)))


def remembering():
    seen = []
    return lambda now: seen.append(now.rate.max()) or now.rate * seen[max(len(seen) - 2, 0)]


def set_rate(now):
    now.rate = 0


def set_nan(now):
    now.total += np.nan
    return 0


@pytest.mark.parametrize(
    ("pays", "message"),
    [
        (lambda now: now.rate[:3], r"amount must be one real number.*shape \(3,\)"),
        (lambda now: np.outer(now.rate, [1, 2]), r"shape \(\d+, 2\)"),
        (lambda now: [[1], [2, 3]], "one real number"),
        (lambda now: "3%", "is '3%'"),
        (lambda now: now.rate + 0j, "one real number"),
        (lambda now: None, "returned nothing"),
        (lambda now: np.where(now.rate > 0.04, np.nan, 1), r"amount is nan on \d+ of"),
        (lambda now: np.ma.masked_greater(now.rate, 0.04), "amount is nan"),
        (lambda now: np.inf, "amount is inf"),
        (set_nan, "now.total is nan"),
        (set_rate, "now.rate cannot be set"),
        (lambda now: now.rate.fill(0), "read-only"),
        (lambda now: now.libor, "no 'libor', only rate, date, time, number, total"),
        (lambda now: now[now.number + 1].rate, "never the future"),
        (lambda now: now.end([True, False]), "now.end must be"),
        (lambda now: max(now.rate, 0), "ValueError.*use np.where"),
        (lambda now: 1 / 0, "ZeroDivisionError"),
        (lambda now: now.rate - now.rate.mean(), "other paths or into the future"),
        (lambda now: np.random.default_rng().random(len(now.rate)), "no random numbers"),
        (remembering(), "no memory but its state"),
    ],
)
def test_a_faulty_function_gets_an_error_that_names_its_product(pays, message):
    product = Product(dates=[1, 2], observes=RATE, state={"total": 0}, pays=pays)
    simulation = mc.Simulation(hull_white(), [0.5, 2], paths=256)
    with pytest.raises(mc.InputError, match=f"Product 'mine': At [12] years: .*{message}"):
        mc.price(simulation, {"mine": product})
    with pytest.raises(mc.InputError, match=f"Product 'mine': .*{message}"):
        mc.xva(simulation, one_set({"mine": product}, csa=mc.CSA()))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"payments": [1, 1.5]}, "'mine': It looks into the future.* on 2.0 is paid before"),
        ({"dates": [2, 1]}, "must increase"),
        ({"dates": []}, "1 to 20,000"),
        ({"dates": 5}, "must be a list"),
        ({"dates": [1, "2028-01-01"]}, "all years or all dates"),
        ({"dates": ["2028-01-01"]}, "needs as_of"),
        ({"dates": [1, 9]}, "simulation's times end"),
        ({"payments": [3]}, "one payment for each date"),
        ({"pays": 3}, "a function"),
        ({"observes": {"rate": "6M"}}, "a Rate, a SwapRate"),
        ({"observes": {"3m": Rate("3M")}}, "cannot follow"),
        ({"observes": {"rate": Rate(index="EURIBOR-6M")}}, "as-of date"),
        ({"state": {"time": 0}}, "cannot follow"),
        ({"state": {"rate": 0}}, "both observed and a state"),
        ({"state": {"total": [1, 2]}}, "total"),
        ({"call": [1]}, "custom.Call"),
        ({"call": Call([3], by="holder")}, "after the last payment"),
        ({"call": Call([2], by="holder", payments=[1])}, "looks into the future"),
        ({"fixings": {"rat": {}}}, "rate"),
    ],
)
def test_bad_terms_are_refused_before_any_task(terms, message):
    own = {"dates": [1, 2], "observes": RATE, "pays": lambda now: now.rate}
    with no_tasks(), pytest.raises(mc.InputError, match=message):
        price(STILL, {"mine": Product(**own | terms)})


@pytest.mark.parametrize(
    ("made", "message"),
    [
        (lambda: Rate(), "needs a tenor"),
        (lambda: Rate("EURIBOR-6M"), "by its keyword"),
        (lambda: Rate(-1), "tenor"),
        (lambda: Rate("3M", index="EURIBOR-6M"), "runs for 6M, not 3M"),
        (lambda: Rate(index="ESTR"), "Give it a tenor"),
        (lambda: Rate(index="EURIBOR-6M", currency="USD"), "in EUR, not USD"),
        (lambda: SwapRate(5, index="EURIBOR-6M"), "as a period"),
        (lambda: SwapRate("5Y", fixed_day_count="ACT/360"), "needs real dates"),
        (lambda: Bond("1Y", maturity=3), "either"),
        (lambda: FxRate("EUREUR"), "two different currencies"),
        (lambda: Call([1], by="us"), "holder"),
    ],
)
def test_bad_observations_and_calls_are_refused(made, message):
    with no_tasks(), pytest.raises(mc.InputError, match=message):
        price(HULL_WHITE, Product(dates=[1], observes={"x": made()}, pays=lambda now: now.x))


def test_it_has_no_closed_form():
    with pytest.raises(mc.InputError, match="no closed form"):
        mc.closed_form(STILL, twins()["cap"][1])


@pytest.mark.parametrize("terms", [{"currency": "USD"}, {"currency": "EUR"}])
def test_a_rate_with_no_index_is_on_its_currencys_curve(terms):
    product = Product(dates=[1], observes={"x": Rate(1, currency="USD")}, pays=lambda now: now.x)
    curves = {"USD": currencies.USD.curve, "EUR": currencies.DISCOUNT}
    value = curves[terms["currency"]].discount(1) * (0.92 if terms["currency"] == "USD" else 1)
    found = price(currencies.MODEL.scaled(0.0), product.replace(**terms), paths=2)
    assert found == pytest.approx(value * currencies.USD.curve.forward_rate(1, 2), rel=1e-12)
