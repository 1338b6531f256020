"""Hull-White sets valued from their states, against the table of observables that any model has."""

from dataclasses import replace

import currencies
import numpy as np
import pytest
from books import HULL_WHITE, MARKET, TRADES, one_set

import mcfarm as mc
from mcfarm.kernels import buffers
from mcfarm.valuation.resolved_book import ResolvedBook

# A coupon of the last one fixes two days before each of its dates.
PLAIN = {k: x for k, x in TRADES.items() if k != "cash bermudan"} | {
    "late": TRADES["bermudan"].replace(
        position="short", exercise_dates=["2027-05-20", "2029-05-21", "2031-05-20"]
    )
}
MODELS = {
    "usual": HULL_WHITE,
    "wild": HULL_WHITE.replace(mean_reversion=-0.05, volatility=0.03),
    "quick to revert": HULL_WHITE.replace(mean_reversion=3.0, volatility=0.02),
    "still at first": HULL_WHITE.replace(volatility=mc.Piecewise([0, 1.3], [0.0, 0.01])),
}


@pytest.fixture
def from_the_table(monkeypatch):
    def call(function, *arguments, **options):
        resolved = ResolvedBook.of

        def general(*given):
            book = resolved(*given)
            return replace(book, sets=[replace(each, gaussian=False) for each in book.sets])

        with monkeypatch.context() as patch:
            patch.setattr(ResolvedBook, "of", general)
            return function(*arguments, **options).compute()

    return call


@pytest.mark.parametrize("model", MODELS)
def test_each_trade_has_the_same_value_on_each_path(model, from_the_table):
    times = np.union1d(np.arange(1, 80) / 12, np.arange(485, 495) / 365)  # around an exercise
    simulation = mc.Simulation(MODELS[model], times, paths=300, seed=4)
    given = simulation, one_set(PLAIN)
    found = mc.value_cube(*given, market=MARKET, by="trade").value.compute()
    expected = from_the_table(mc.value_cube, *given, market=MARKET, by="trade").value
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * 1e6)
    whole = mc.value_cube(*given, market=MARKET).value.squeeze()
    np.testing.assert_allclose(whole, found.sum("trade"), rtol=0, atol=1e-11 * 1e6)


def test_a_long_option_is_never_worth_less_than_nothing():
    times = np.arange(470, 489) / 365
    simulation = mc.Simulation(HULL_WHITE, times, paths=4096)
    values = mc.value_cube(simulation, one_set({"x": TRADES["swaption"]}), market=MARKET).value
    assert values.isel(time=slice(-1)).min() >= -1e-6


@pytest.mark.parametrize("integration", ["grid", "daily"])
@pytest.mark.parametrize("csa", [None, mc.CSA(threshold=2e4, minimum_transfer=5e3)])
def test_allocation_is_that_of_valuing_each_trade(csa, integration, from_the_table):
    simulation = mc.Simulation(HULL_WHITE, np.arange(1, 27) / 4, paths=2048, sampler="sobol")
    book = one_set(PLAIN | {"cash": TRADES["cash bermudan"]}, csa=csa)
    options = {"market": MARKET, "integration": integration}
    found = mc.allocate_cva(simulation, book, **options)
    expected = from_the_table(mc.allocate_cva, simulation, book, **options)
    total = mc.xva(simulation, book, **options).cva.item()
    assert found.cva.sum() == pytest.approx(total, rel=1e-11)
    linear = ["swap", "lagged swap", "ois", "basis", "fra", "bond", "cash"]
    for name in ("cva", "cva_stderr"):
        np.testing.assert_allclose(
            *(x[name].sel(trade=linear) for x in (found, expected)), rtol=1e-7
        )
    assert (abs(found.cva - expected.cva) <= 0.1 * expected.cva_stderr + 1e-9).all()


def test_several_currencies_have_the_same_xvas_and_shares(from_the_table):
    book = one_set(currencies.TRADES, csa=mc.CSA(threshold=3e6, currency="JPY"))
    given, options = (currencies.simulation(paths=512), book), {"market": currencies.MARKET}
    for function, tolerance in ((mc.xva, 1e-9), (mc.allocate_cva, 1e-8)):
        expected = from_the_table(function, *given, **options)
        np.testing.assert_allclose(function(*given, **options).cva, expected.cva, rtol=tolerance)


def test_a_buffer_is_lent_again_only_when_nothing_views_it():
    with buffers.reused():
        view = buffers.empty(100, 256)[3:].T
        address, other = view.base.ctypes.data, buffers.empty(100, 256)
        assert not np.shares_memory(view, other)
        del view
        assert buffers.empty(90, 256).ctypes.data == address
        assert address % 64 == other.ctypes.data % 64 == 0
