"""Values on paths, profiles, collateral, XVAs and their allocation."""

import datetime

import dask
import numpy as np
import pytest
import xarray as xr
from books import DISCOUNT, HULL_WHITE, LMM, MARKET, TODAY, TRADES, curve, one_set, years
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr
from support import SAMPLERS, assert_mean, no_tasks

import mcfarm as mc
from mcfarm.farm import blocks
from mcfarm.farm.sketch import Histograms, Sketch
from mcfarm.products import cash_flows
from mcfarm.valuation import resolution

MODELS = {"hull-white": HULL_WHITE, "lmm": LMM}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
# No rate fixes on these days. Some lie between a fixing and its start, or an end and its payment.
GRID = ["2026-03-01", "2026-11-08", "2027-03-14", "2027-05-19", "2028-01-30", "2028-11-25"]
GRID += ["2029-05-01", "2030-09-15", "2031-11-08", "2032-03-06", "2032-07-04"]
LINEAR = ["swap", "lagged swap", "ois", "basis", "fra", "bond"]
SOME = {name: TRADES[name] for name in ("swap", "ois", "floor", "cash swaption", "bermudan")}


def cube(simulation, contents, by="trade"):
    return mc.value_cube(simulation, one_set(contents), market=MARKET, by=by).compute()


def after(trade, time):
    """Return today's value of a trade's known cash flows after a time."""
    (part,) = resolution.bound({"": trade}, HULL_WHITE.curves, MARKET)[""].parts
    return cash_flows.present_value(part.flows[part.flows["payment"] > time], HULL_WHITE.curves)


@each_model
def test_deflated_linear_values_are_todays_value_of_the_later_flows(model):
    values = cube(mc.Simulation(model, GRID, paths=2**16), {name: TRADES[name] for name in LINEAR})
    expected = [[after(TRADES[name], time) for time in values.time.values] for name in LINEAR]
    assert_mean(values.value / values.numeraire / 1e6, np.array(expected) / 1e6)


def test_a_dated_swaps_remaining_flows_are_those_of_a_shorter_swap():
    swap = TRADES["swap"]
    rest = mc.closed_form(HULL_WHITE, swap.replace(start="2027-11-08"), market=MARKET).value.item()
    assert after(swap, years("2027-11-08")) == pytest.approx(rest)


@each_model
def test_deflated_caps_are_todays_value_of_the_later_caplets(model):
    simulation = mc.Simulation(model, GRID, paths=2**15)
    for name, months in (("cap", 3), ("floor", 6)):
        trade = TRADES[name]
        values = cube(simulation, {name: trade}).isel(trade=0, time=slice(1, 8))
        pays = np.unique(trade.resolve(TODAY, MARKET).options[0].flows["payment"])
        starts = [pays[pays <= time].max(initial=0) for time in values.time.values]
        later = {
            str(n): trade.replace(start=TODAY + datetime.timedelta(round(365 * start)))
            if start
            else trade
            for n, start in enumerate(starts)
        }
        prices = mc.price(simulation.replace(paths=2**18, seed=1), later, market=MARKET)
        deflated = (values.value / values.numeraire).values
        error = np.hypot(prices.stderr.values, deflated.std(axis=1) / 2**7.5)
        assert (abs(deflated.mean(axis=1) - prices.value.values) < 4 * error).all(), months


@each_model
@pytest.mark.parametrize("name", [x for x in TRADES if "swaption" in x or "bermudan" in x])
def test_a_swaption_keeps_its_value_until_its_first_payment(model, name):
    last = 3 if "cash" in name else 5  # a physical one has been exercised by then
    simulation = mc.Simulation(model, [*GRID[:4], "2027-11-14", GRID[-1]], paths=2**16)
    values = cube(simulation, {name: TRADES[name]}).isel(trade=0, time=slice(last + 1))
    price = mc.price(simulation.replace(paths=2**19, seed=1), TRADES[name], market=MARKET)
    deflated = (values.value / values.numeraire).values[:5]
    error = np.hypot(price.stderr.item(), deflated.std(axis=1) / 2**8)
    assert (abs(deflated.mean(axis=1) - price.value.item()) < 4 * error).all()


@each_model
@pytest.mark.parametrize("name", ["swaption", "bermudan"])
def test_after_exercise_a_path_holds_the_swap_or_nothing(model, name):
    swap = TRADES["lagged swap"].replace(payment_lag=0)
    values = cube(mc.Simulation(model, GRID, paths=2000), {"option": TRADES[name], "swap": swap})
    option, underlying = values.value.values
    holds = np.isclose(option, underlying, rtol=1e-9, atol=1e-6)[4:-1]
    assert 200 < holds[0].sum() < 1800
    assert (holds[1:] >= holds[:-1]).all()
    assert (option[4:-1][~holds] >= 0).all()
    assert not option[-2][~holds[-1]].any()
    assert (holds[-1].sum() > holds[0].sum()) == (name == "bermudan")


def test_hull_white_option_values_on_paths_match_black():
    simulation = mc.Simulation(HULL_WHITE, [0.5, 2.9, 2.99], paths=500)
    digital = mc.Digital(start=3, end=4, strike=0.03)
    values = cube(
        simulation, {"call": mc.BondOption(expiry=3, maturity=8, strike=0.86), "d": digital}
    )
    near, year, far = simulation.bond(values.time, [3, 4, 8]).values.swapaxes(0, 1)
    moves = np.sqrt(HULL_WHITE.short_rate_variance(values.time, 3))[:, None] / 0.04
    s = moves * (1 - np.exp(-0.04 * 5))
    d = np.log(far / near / 0.86) / s + s / 2
    np.testing.assert_allclose(
        values.value[0], far * ndtr(d) - 0.86 * near * ndtr(d - s), atol=1e-6
    )
    s = moves * (1 - np.exp(-0.04))
    np.testing.assert_allclose(
        values.value[1], year * ndtr(np.log(near / year / 1.03) / s - s / 2), atol=2e-3
    )


@pytest.mark.parametrize(("a", "sigma"), [(0.04, 0.01), (-0.02, 0.03), (2.0, 0.01)])
def test_the_series_for_many_bonds_is_within_its_bound(a, sigma):
    model = HULL_WHITE.replace(mean_reversion=a, volatility=sigma)
    simulation, dates = mc.Simulation(model, [10], paths=4000), 10 + np.arange(1, 301) / 10
    amounts = np.random.default_rng(0).normal(size=300)
    bonds = {str(x): mc.ZeroBond(x, notional=n) for x, n in zip(dates, amounts, strict=True)}
    exact = simulation.bond(10, dates).values
    fast = cube(simulation, bonds, "netting_set").value.values[0, 0]
    assert (abs(fast - amounts @ exact) < 1e-13 * (abs(amounts) @ exact)).all()


@each_model
def test_a_fixing_between_grid_dates_is_that_of_its_own_date(model):
    simulation = mc.Simulation(model, [1, 2], paths=50)
    value = cube(simulation, {"fra": mc.FRA(start=1.3, end=2.4, strike=0.02)}).value[0, 1]
    expected = 1.1 * (simulation.forward_rate(1.3, 1.3, 2.4) - 0.02) * simulation.bond(2, 2.4)
    np.testing.assert_allclose(value, expected, atol=1e-14)


def test_an_overnight_coupon_grows_with_the_bank_account():
    trade = TRADES["ois"].replace(start="2027-02-01", end="2028-02-01", fixed_rate=0)
    simulation = mc.Simulation(HULL_WHITE, ["2027-08-01", "2028-02-02"], paths=50)
    running, ended = cube(simulation, {"ois": trade}).value.values[0] / 1e6
    start, middle, end = simulation.numeraire(["2027-02-01", "2027-08-01", "2028-02-01"]).values
    delay = DISCOUNT.discount("2028-02-03") / DISCOUNT.discount("2028-02-01")
    expected = delay * (middle / start - simulation.bond("2027-08-01", "2028-02-01"))
    np.testing.assert_allclose(running, expected, atol=1e-14)
    expected = (end / start - 1) * simulation.bond("2028-02-02", "2028-02-03")
    np.testing.assert_allclose(ended, expected, atol=1e-14)


def test_a_flow_is_gone_on_the_day_it_is_paid():
    contents = {"bond": mc.ZeroBond(2), "fra": TRADES["fra"].replace(fixing_lag=0)}
    days = ["2027-05-19", "2027-05-20", "2028-01-14", "2028-01-15"]
    values = cube(mc.Simulation(HULL_WHITE, days, paths=3), contents).value
    assert (values != 0).all("path").values.tolist() == [[1, 1, 1, 0], [1, 0, 0, 0]]


@each_model
def test_trades_add_up_mirrors_cancel_and_no_trade_moves_another(model):
    def mirror(trade):
        if hasattr(trade, "position"):
            return trade.replace(position={"long": "short", "short": "long"}[trade.position])
        return trade.replace(side={"payer": "receiver", "receiver": "payer"}[trade.side])

    simulation = mc.Simulation(model, GRID, paths=300)
    each = cube(simulation, TRADES).value
    whole = cube(simulation, TRADES, "netting_set").value[0]
    np.testing.assert_allclose(each.sum("trade"), whole, rtol=0, atol=1e-6)
    mirrored = TRADES | {f"-{name}": mirror(trade) for name, trade in TRADES.items()}
    assert abs(cube(simulation, mirrored, "netting_set").value).max() < 1e-7
    for name in ("basis", "bermudan"):
        np.testing.assert_array_equal(
            cube(simulation, {name: TRADES[name]}).value[0], each.sel(trade=name)
        )


def test_a_swaps_epe_on_a_reset_date_is_the_swaption():
    swap = mc.Swap(start=0, end=8, strike=0.03)
    for model in (HULL_WHITE, HULL_WHITE.to_lmm(np.arange(17) / 2, measure="terminal")):
        result = mc.exposure(mc.Simulation(model, range(1, 8), paths=2**16), one_set({"s": swap}))
        for profile, payer in (("epe", True), ("ene", False)):
            options = {
                str(n): mc.Swaption(expiry=n, end=8, strike=0.03, payer=payer) for n in range(1, 8)
            }
            expected = mc.closed_form(HULL_WHITE, options).value.values
            assert (abs(result[profile][0] - expected) < 4 * result[f"{profile}_stderr"][0]).all()


def test_exposures_are_risk_neutral_whatever_the_models_measure():
    spot, terminal = (
        mc.exposure(
            mc.Simulation(LMM.replace(measure=m), GRID, paths=500),
            one_set({"s": TRADES["ois"]}),
            market=MARKET,
        )
        for m in ("spot", "terminal")
    )
    xr.testing.assert_identical(spot, terminal)


CSAS = {
    "none": None,
    "full": mc.CSA(),
    "thresholds": mc.CSA(
        threshold=2e4, own_threshold=5e4, minimum_transfer=1e4, independent_amount=3e3
    ),
    "receive only": mc.CSA(direction="receive_only", threshold=1e4, margin_period_days=60),
    "post only": mc.CSA(direction="post_only", minimum_transfer=2e4, independent_amount=-4e3),
}
OPTIONS = {
    "market": MARKET,
    "own_credit": mc.Credit(hazard_rate=mc.Piecewise([0, 2], [0.01, 0.03]), recovery=0.3),
    "borrowing_curve": curve(0.01),
    "lending_curve": curve(0.004),
}


def collateral_by_hand(csa, values, today):
    """Apply a CSA whose margin period is one step to values[date, path]."""
    balances, own = [], csa.threshold if csa.own_threshold is None else csa.own_threshold
    for value in [np.full(values.shape[1], today), *values[:-1]]:
        wanted = np.maximum(value - csa.threshold, 0) * (csa.direction != "post_only")
        wanted -= np.maximum(-value - own, 0) * (csa.direction != "receive_only")
        if balances:
            small = abs(wanted - balances[-1]) < csa.minimum_transfer
            wanted = np.where(small, balances[-1], wanted)
        balances.append(wanted)
    running = np.append(True, values[:-1].any(axis=1))
    return (np.array(balances) + csa.independent_amount) * running[:, None]


@pytest.mark.parametrize("csa", CSAS.values(), ids=CSAS)
def test_every_result_follows_from_the_cube_by_its_definition(csa):
    simulation = mc.Simulation(HULL_WHITE, np.arange(1, 36) / 5, paths=5000)
    csa = csa and csa.replace(margin_period_days=73)
    contents = {name: TRADES[name] for name in LINEAR}
    options = OPTIONS | {"quantiles": [0.6, 0.99], "integration": "grid"}
    result = mc.xva(simulation, one_set(contents, csa=csa), **options).isel(netting_set=0)
    values = cube(simulation, contents, "netting_set")
    today = mc.closed_form(HULL_WHITE, contents, market=MARKET).value.sum().item()
    held = collateral_by_hand(csa, values.value.values[0], today) if csa else np.zeros((35, 5000))
    net, numeraire = values.value.values[0] - held, values.numeraire.values
    t = np.append(0, values.time)
    theirs, ours = np.exp(-0.02 * t), np.exp(-0.01 * t - 0.02 * np.maximum(t - 2, 0))
    growth = DISCOUNT.discount(t[:-1]) / DISCOUNT.discount(t[1:]) * (theirs * ours)[:-1]
    samples = {"ee": np.maximum(net, 0), "collateral": held}
    samples |= {"epe": np.maximum(net, 0) / numeraire, "ene": np.maximum(-net, 0) / numeraire}
    samples["cva"] = 0.6 * -np.diff(theirs) @ samples["epe"]
    samples["dva"] = 0.7 * -np.diff(ours) @ samples["ene"]
    samples["fca"] = growth * np.expm1(0.01 * np.diff(t)) @ samples["epe"]
    samples["fba"] = growth * np.expm1(0.004 * np.diff(t)) @ samples["ene"]
    for name, sample in samples.items():
        np.testing.assert_allclose(
            result[name], sample.mean(axis=-1), rtol=1e-9, atol=1e-7, err_msg=name
        )
        stderr = sample.std(axis=-1, ddof=1) / np.sqrt(5000)
        np.testing.assert_allclose(
            result[f"{name}_stderr"], stderr, rtol=1e-7, atol=1e-7, err_msg=name
        )
    exact = np.quantile(samples["ee"], [0.6, 0.99], axis=1, method="inverted_cdf").T
    assert (
        abs(result.pfe - exact)
        <= np.maximum(exact / 128, samples["ee"].max(axis=1)[:, None] / 2048)
    ).all()


def test_effective_epe_is_the_first_years_mean_of_the_running_maximum():
    still = HULL_WHITE.replace(volatility=0)
    contents = {
        "a": mc.ZeroBond(0.3, notional=5),
        "b": mc.ZeroBond(0.6, notional=-8),
        "c": mc.ZeroBond(3, notional=6),
    }
    book = one_set(contents) | {"short": mc.NettingSet({"d": mc.ZeroBond(0.5)})}
    result = mc.exposure(mc.Simulation(still, [0.25, 0.5, 0.75, 1.5], paths=2), book)
    first, _, third, last = result.ee.values[0]
    assert third > first > 0
    np.testing.assert_allclose(result.effective_ee[0], [first, first, third, last])
    np.testing.assert_allclose(
        result.effective_epe, [(2 * first + third + last) / 4, result.ee[1, 0]]
    )


@pytest.mark.parametrize("days", [1, 10])
def test_a_short_margin_period_leaves_the_closed_form(days):
    # A bond's change over the period is close to normal, with deviation P B sigma sqrt(period).
    times, book = (
        np.array([1.0, 4.0]),
        one_set({"b": mc.ZeroBond(10)}, csa=mc.CSA(margin_period_days=days)),
    )
    result = mc.exposure(mc.Simulation(HULL_WHITE, times, paths=2**18), book).isel(netting_set=0)
    deviation = 0.01 * (1 - np.exp(-0.04 * (10 - times))) / 0.04 * np.sqrt(days / 365)
    # Its drift adds to one side what it takes from the other.
    both, error = (result.epe + result.ene) / 2, (result.epe_stderr + result.ene_stderr) / 2
    expected = DISCOUNT.discount(10) * deviation / np.sqrt(2 * np.pi)
    assert (abs(both - expected) < 4 * error).all()


@each_model
def test_collateral_fades_as_thresholds_grow(model):
    thresholds = [0, 2e4, 1e5, 1e9, np.inf]
    book = {
        str(x): mc.NettingSet(
            {f"{name} {x}": SOME[name] for name in ("swap", "ois", "bermudan")},
            csa=x and mc.CSA(threshold=float(x)),
        )
        for x in [*map(str, thresholds), None]
    }
    epe = mc.exposure(mc.Simulation(model, GRID, paths=2000), book, market=MARKET).epe
    assert (np.diff(epe.sum("time")[:4]) > 0).all()
    np.testing.assert_allclose(epe[3:5], [epe[-1]] * 2, rtol=1e-12)


def test_no_margin_period_and_no_threshold_leave_no_exposure():
    book = one_set(SOME, csa=mc.CSA(margin_period_days=0))
    result = mc.exposure(mc.Simulation(HULL_WHITE, GRID, paths=500), book, market=MARKET)
    assert result.epe.max() == result.ene.max() == result.pfe.max() == 0


def test_a_flow_in_the_margin_period_spikes_only_if_it_is_paid():
    contents = {"owed": mc.ZeroBond(0.99, notional=-100), "later": mc.ZeroBond(5, notional=1e-9)}
    simulation = mc.Simulation(HULL_WHITE.replace(volatility=0), [1], paths=2)
    paid, unpaid = (
        mc.exposure(simulation, one_set(contents, csa=mc.CSA(margin_period_flows=rule))).isel(
            netting_set=0, time=0
        )
        for rule in ("paid", "unpaid")
    )
    posted = 100 * DISCOUNT.discount(0.99) / DISCOUNT.discount(1 - 14 / 365)
    assert (paid.ee, paid.collateral) == pytest.approx((posted, -posted))
    assert (unpaid.ee, unpaid.ene) == pytest.approx((0, (100 - posted) * DISCOUNT.discount(1)))


@pytest.mark.parametrize("csa", [*CSAS.values(), mc.CSA(margin_period_flows="unpaid")])
def test_allocations_sum_to_their_sets_cva(csa, monkeypatch):
    monkeypatch.setattr("mcfarm.analytics.xva.allocation._ROWS", 60)  # so that a set spans tasks
    book = one_set(SOME, csa=csa) | {"OTHER": one_set({"cap": TRADES["cap"]})["CPTY"]}
    simulation = mc.Simulation(HULL_WHITE, GRID, paths=1000, sampler="sobol")
    shares = mc.allocate_cva(simulation, book, market=MARKET)
    whole = mc.xva(simulation, book, market=MARKET)
    np.testing.assert_allclose(shares.cva.groupby("netting_set").sum(), whole.cva, rtol=1e-10)
    assert shares.cva_stderr.sel(trade="cap") == pytest.approx(
        whole.cva_stderr.sel(netting_set="OTHER").item()
    )


@pytest.mark.parametrize("csa", [None, mc.CSA()])
def test_an_allocation_is_the_slope_of_cva_in_the_trades_size(csa):
    simulation = mc.Simulation(HULL_WHITE, GRID, paths=2000)
    options = {"market": MARKET, "integration": "grid"}

    def cva(size):
        contents = SOME | {"ois": SOME["ois"].replace(notional=size * 1e6)}
        return mc.xva(simulation, one_set(contents, csa=csa), **options).cva.item()

    share = mc.allocate_cva(simulation, one_set(SOME, csa=csa), **options).cva.sel(trade="ois")
    assert share == pytest.approx((cva(1 + 1e-6) - cva(1 - 1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("csa", [None, CSAS["thresholds"]])
def test_incremental_xva_is_the_difference_of_two_runs_with_a_smaller_error(csa):
    simulation, new = mc.Simulation(HULL_WHITE, GRID, paths=3000), {"new": TRADES["fra"]}
    before, with_it = (
        mc.xva(simulation, one_set(x, csa=csa), **OPTIONS) for x in (SOME, SOME | new)
    )
    change = mc.incremental_xva(simulation, one_set(SOME, csa=csa), {"CPTY": new}, **OPTIONS)
    for name in ("cva", "dva", "fca", "fba"):
        np.testing.assert_allclose(change[name], with_it[name] - before[name], rtol=1e-8)
        assert 0 < change[f"{name}_stderr"] < before[f"{name}_stderr"] / 2


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_results_depend_on_neither_blocks_nor_schedulers_nor_other_sets(sampler, monkeypatch):
    book = one_set(SOME, csa=CSAS["thresholds"]) | {"EMPTY": one_set({})["CPTY"]}
    book["OTHER"] = book["EMPTY"].replace(trades={"basis": TRADES["basis"]})

    def run(of=book, **options):
        return mc.xva(
            mc.Simulation(HULL_WHITE, GRID, paths=9001, sampler=sampler, **options), of, **OPTIONS
        )

    expected = run()
    assert not expected.sel(netting_set="EMPTY").to_dataarray().any()
    xr.testing.assert_allclose(run(block_size=777), expected, rtol=1e-12, atol=1e-12)
    xr.testing.assert_identical(run(block_size=777).pfe, expected.pfe)
    xr.testing.assert_identical(run({"OTHER": book["OTHER"]}), expected.sel(netting_set=["OTHER"]))
    monkeypatch.setattr("mcfarm.engine.metric._ROWS", 1)  # a task for each set
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_identical(run(block_size=4096), expected)


@given(seed=st.integers(0, 1000), size=st.integers(50, 3000), spread=st.floats(0, 6))
def test_the_sketch_keeps_its_bound_and_ignores_order(seed, size, spread):
    rng = np.random.default_rng(seed)
    values = np.exp(spread * rng.normal(size=(3, 3000))) * [[1e-200], [1], [1e9]]
    values[1] *= rng.random(3000) < 0.6

    def sketch(of):
        parts = []
        for block in blocks.split(range(3000), size):
            parts.append(Histograms(3))
            for batch in blocks.split(block, 200):
                parts[-1].add(of[:, batch])
        return blocks.merged([part.summary() for part in parts], Sketch.merge)

    levels = np.array([0.001, 0.3, 0.5, 0.95, 0.9999])
    found, exact = (
        sketch(values).quantiles(levels),
        np.quantile(values, levels, axis=1, method="inverted_cdf").T,
    )
    floor = values.max(axis=1, keepdims=True) / 2048
    assert (abs(found - exact) <= np.where(exact < floor, floor, exact / 128)).all()
    assert not found[exact == 0].any()
    np.testing.assert_array_equal(sketch(np.sort(values)).quantiles(levels), found)


@pytest.mark.parametrize("count", [50, 127, 128, 10_000, 16_000])
@pytest.mark.parametrize("small", [0.0, 1e-9, 1.0])
def test_the_sketch_counts_past_255_and_65535(count, small):
    part = Histograms(1)
    part.add(np.repeat([[small, 2.0, 3.0]], [2 * count, count, count], axis=1))
    merged = blocks.merged([part.summary()] * 5, Sketch.merge)
    found = merged.quantiles(np.array([0.49, 0.51, 0.74, 0.76]))
    np.testing.assert_allclose(found, [[small, 2, 2, 3]], rtol=1 / 128, atol=3 / 2048)


def test_a_sketch_keeps_its_counts_as_their_type_narrows():
    def sketch(values):
        histograms = Histograms(2)
        histograms.add(values)
        return histograms.summary()

    # The first merge allows for 400 in a bin and finds 200. The last part moves one row's octaves.
    parts = [np.full((2, 200), 1.0), np.full((2, 200), 2.0), np.array([[1.5], [64.0]])]
    merged, whole = blocks.merged(map(sketch, parts), Sketch.merge), sketch(np.hstack(parts))
    assert merged.bins.dtype == np.uint8
    np.testing.assert_array_equal(merged.bins, whole.bins)


def test_the_value_cube_is_lazy():
    with no_tasks():
        values = mc.value_cube(
            mc.Simulation(LMM, GRID, paths=10**9), one_set(SOME), market=MARKET, by="trade"
        )
        assert values.value.sizes == {"trade": 5, "time": 11, "path": 10**9}
        with pytest.raises(mc.InputError, match="GB of memory"):
            values.value.compute()


def test_a_grid_that_ends_before_the_trades_warns_and_still_values_later_options():
    simulation = mc.Simulation(LMM, [0.5], paths=4096)
    with pytest.warns(UserWarning, match="'CPTY', pay until after the grid"):
        result = mc.xva(simulation, one_set({"b": TRADES["bermudan"]}), market=MARKET)
    price = mc.price(simulation.replace(times=[7], paths=2**17), TRADES["bermudan"], market=MARKET)
    assert abs(result.epe.item() - price.value) < 4 * np.hypot(
        result.epe_stderr.item(), price.stderr
    )


SIMULATION = mc.Simulation(LMM, [8], paths=10)
BOOK = one_set({"s": mc.ZeroBond(1)})
MISTAKES = {
    "book is empty": lambda: mc.exposure(SIMULATION, {}),
    "must be a mcfarm.NettingSet": lambda: mc.exposure(SIMULATION, {"s": mc.ZeroBond(1)}),
    "'s' is in two netting sets": lambda: mc.exposure(SIMULATION, BOOK | {"B": BOOK["CPTY"]}),
    "'f' must be a product": lambda: mc.exposure(SIMULATION, one_set({"f": lambda cube: 1})),
    "'s': It runs to 9": lambda: mc.exposure(SIMULATION, one_set({"s": mc.ZeroBond(9)})),
    "quantiles is 95": lambda: mc.exposure(SIMULATION, BOOK, quantiles=95),
    "has no credit": lambda: mc.xva(SIMULATION, one_set({}, credit=None)),
    "own_credit must be": lambda: mc.xva(SIMULATION, BOOK, own_credit=0.01),
    "different as-of": lambda: mc.xva(
        SIMULATION, BOOK, lending_curve=mc.Curve.flat(0, as_of="2020-01-01")
    ),
    "already has a trade 's'": lambda: mc.incremental_xva(
        SIMULATION, BOOK, {"CPTY": {"s": mc.ZeroBond(2)}}
    ),
    "Unknown netting set 'X'": lambda: mc.incremental_xva(
        SIMULATION, BOOK, {"X": {"n": mc.ZeroBond(2)}}
    ),
    "needs an as-of date": lambda: mc.closed_form(
        HULL_WHITE.replace(curve=mc.Curve.flat(0), as_of=None), SOME
    ),
    "recovery is 40": lambda: mc.Credit(hazard_rate=0.01, recovery=40),
    "hazard_rate is -0.01": lambda: mc.Credit(hazard_rate=-0.01, recovery=0.4),
    "hazard_rate is 2.*decimal": lambda: mc.Credit(hazard_rate=2, recovery=0.4),
    "threshold must be a single number": lambda: mc.CSA(threshold=np.array([1, 2])),
    "no trades to value": lambda: mc.value_cube(SIMULATION, one_set({}), by="trade"),
    "threshold is -1": lambda: mc.CSA(threshold=-1),
    "Unknown direction": lambda: mc.CSA(direction="one_way"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with no_tasks(), pytest.raises(mc.InputError, match=message):
        MISTAKES[message]()
