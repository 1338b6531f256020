"""Incremental XVA of a large set, whose values are kept from one call to the next."""

import numpy as np
import pytest
import QuantLib as ql
from books import HULL_WHITE, MARKET, TRADES, curve, one_set

import mcfarm as mc
from mcfarm.analytics.xva import pre_deal
from mcfarm.valuation import continuation

NAMES = ["cva", "dva"]
SOME = {k: TRADES[k] for k in ("swap", "ois", "cap", "bermudan", "cash bermudan")}
HELD = SOME | {f"{n}": TRADES["swap"].replace(notional=1e4 * n) for n in range(1, 30)}
NEW = {"swap": TRADES["ois"].replace(side="receiver", notional=1e4), "option": TRADES["swaption"]}
OPTIONS = {"market": MARKET, "own_credit": mc.Credit(hazard_rate=0.01, recovery=0.4)}
SIMULATION = mc.Simulation(HULL_WHITE, np.arange(1, 14) / 2, paths=300)


@pytest.fixture(autouse=True)
def nothing_kept():
    pre_deal._KEPT.clear()


def assert_is_the_difference(book, trade, simulation=SIMULATION, **options):
    options = OPTIONS | options
    found = mc.incremental_xva(simulation, book, {"CPTY": {"NEW": trade}}, **options)
    larger = {"CPTY": book["CPTY"].replace(trades=book["CPTY"].trades | {"NEW": trade})}
    before, after = (mc.xva(simulation, x, quantiles=[], **options) for x in (book, larger))
    for name in NAMES:
        assert abs(found[name] - (after - before)[name]).item() <= 1e-10 * before[name].item()


@pytest.mark.parametrize(
    ("csa", "integration"),
    [
        (None, "grid"),
        (mc.CSA(threshold=1e4, minimum_transfer=5e3), "daily"),
        (mc.CSA(margin_period_flows="unpaid"), "grid"),
    ],
)
def test_later_calls_train_no_held_option_and_give_the_difference(csa, integration, monkeypatch):
    book, trained, train = one_set(HELD, csa=csa), [], continuation.train
    assert_is_the_difference(book, NEW["swap"], integration=integration)
    assert_is_the_difference(book, NEW["option"], integration=integration)
    monkeypatch.setattr(continuation, "train", lambda *x: trained.append(x) or train(*x))
    new = {"CPTY": {"NEW": NEW["swap"]}}
    mc.incremental_xva(SIMULATION, book, new, integration=integration, **OPTIONS)
    assert not trained


def test_nothing_that_is_kept_goes_stale():
    book, trade = one_set(HELD), NEW["swap"]
    held, other = book["CPTY"], mc.Credit(hazard_rate=0.05, recovery=0.2)
    assert_is_the_difference(book, trade)
    for change in ({"seed": 9}, {"importance_sampling": True}, {"block_size": 77}):
        assert_is_the_difference(book, trade, SIMULATION.replace(**change))
    assert_is_the_difference(book, trade, SIMULATION.replace(model=HULL_WHITE.scaled(1.1)))
    assert_is_the_difference({"CPTY": held.replace(credit=other)}, trade)
    assert_is_the_difference(book, trade, own_credit=other)
    moved = MARKET.replace(curves={**MARKET.curves, "EURIBOR-6M": curve(0.01)})
    assert_is_the_difference(book, trade, market=moved)
    held.trades["1"] = TRADES["basis"]
    assert_is_the_difference(book, trade)
    paid = mc.cash_flows(HULL_WHITE, {"x": TRADES["swap"]}, market=MARKET).payment_date.max().date()
    ql.TARGET().addHoliday(ql.Date.from_date(paid))
    try:
        with pytest.warns(UserWarning, match="holiday"):
            assert_is_the_difference(book, trade)
    finally:
        ql.TARGET().removeHoliday(ql.Date.from_date(paid))


@pytest.mark.parametrize("sampler", ["pseudo", "sobol"])
def test_a_short_trade_is_weighted_as_the_long_set_is(sampler):
    simulation = SIMULATION.replace(importance_sampling=True, sampler=sampler)
    book = one_set(HELD | {"long": TRADES["lagged swap"]}, csa=mc.CSA(threshold=1e4))
    assert_is_the_difference(book, TRADES["fra"], simulation)
    assert pre_deal._KEPT


def test_a_trade_that_moves_the_valued_days_is_valued_with_the_whole_set():
    book = one_set(dict.fromkeys(HELD, TRADES["fra"]), csa=mc.CSA())
    assert_is_the_difference(book, NEW["option"])
    assert not pre_deal._KEPT


def test_the_oldest_set_makes_room(monkeypatch):
    monkeypatch.setattr(pre_deal, "_MOST_BYTES", int(2.5 * 8 * 300 * 2 * 14))  # 14 dates
    keys = []
    for seed in (1, 2, 1, 3):
        given = SIMULATION.replace(seed=seed), one_set(HELD), {"CPTY": {"NEW": NEW["swap"]}}
        mc.incremental_xva(*given, **OPTIONS)
        keys.append(list(pre_deal._KEPT)[-1])
    assert list(pre_deal._KEPT) == keys[2:]
    assert keys[0] == keys[2]
