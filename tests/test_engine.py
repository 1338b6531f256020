"""One pass serves every metric, contracts are sums of parts, and bumps only bind again."""

import dataclasses
import re
import shutil
from collections import Counter
from dataclasses import dataclass, replace

import dask
import numpy as np
import pytest
import xarray as xr
from books import AHEAD, CURVES, HULL_WHITE, LMM, MARKET, TODAY, TRADES, curve, one_set
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, edit

import mcfarm as mc
from mcfarm.analytics.pricing.prices import Prices
from mcfarm.analytics.xva.adjustments import Xva
from mcfarm.analytics.xva.allocation import Allocation
from mcfarm.analytics.xva.exposure import ExposureProfiles
from mcfarm.analytics.xva.pfe import Pfe
from mcfarm.analytics.xva.weights import Weights
from mcfarm.engine.run import run
from mcfarm.farm.statistics import GroupMeans
from mcfarm.market.dated_schedule import DatedSchedule
from mcfarm.products import cash_flows
from mcfarm.products.binding import CurveSet
from mcfarm.products.legs import parts_of
from mcfarm.sampling.draws import Draws
from mcfarm.valuation import continuation
from mcfarm.valuation.resolved_book import ResolvedBook

HULL_WHITE_SECTION = """kind = "hull-white"
mean_reversion = 0.03
volatility = { starts = [0, 2, 10], values = [0.007, 0.008, 0.0075] }"""
LMM_SECTION = 'kind = "lmm"\ntenor = "1Y"\nvolatility = 0.008\ndynamics = "normal"\nmeasure = "{}"'


def counted(monkeypatch, owner, name):
    """Return a list that gains the arguments of each call."""
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *x, **y: (calls.append(x), function(*x, **y))[1])
    return calls


@pytest.fixture
def demo(tmp_path):
    """The demo job, with the last 40 trades and a yearly grid."""
    folder = shutil.copytree(ROOT / "examples" / "book", tmp_path / "book")
    header, *rows = (folder / "trades.csv").read_text().splitlines()
    (folder / "trades.csv").write_text("\n".join([header, *rows[-40:]]))
    edit(folder / "job.toml", 'grid = "3M"', 'grid = "1Y"')
    return folder / "job.toml"


def use_model(demo, section):
    """The LMM has one currency, so it takes 40 trades in euros and none of the foreign sections."""
    if section == HULL_WHITE_SECTION:
        return
    edit(demo, HULL_WHITE_SECTION, section)
    foreign = r"(?m)^\[\w+\.(currencies|correlations|indices\.SO).*\n(.+\n)+"
    demo.write_text(re.sub(foreign, "", demo.read_text()))
    edit(demo.parent / "netting_sets.csv", ",USD", ",")
    header, *rows = (ROOT / "examples" / "book" / "trades.csv").read_text().splitlines()
    (demo.parent / "trades.csv").write_text("\n".join([header, *rows[260:300]]))


def test_the_demo_job_makes_one_pass_trains_once_and_draws_once(monkeypatch):
    job, graphs = mc.read_job(ROOT / "examples" / "book" / "job.toml", paths=512), []
    # A daily sum's tables, or all the options, would fill several tasks, each of which draws.
    monkeypatch.setattr("mcfarm.engine.metric._OPTIONS", 128)
    job = dataclasses.replace(job, xva_options=job.xva_options | {"integration": "grid"})
    trained, drawn = (
        counted(monkeypatch, continuation, "train"),
        counted(monkeypatch, Draws, "fill"),
    )
    with dask.config.set(scheduler=lambda *x, **y: (graphs.append(1), dask.get(*x, **y))[1]):
        results = job.run()
    assert {"prices", "xva", "allocation", "incremental"} < results.tables().keys()
    held = [x for each in job.book.values() for x in each.trades.values()]
    options = [x for x in held if x.STRIKE or x.TYPE == "fx_option"]
    bermudans = [x for x in held if "berm" in x.TYPE]
    assert (len(graphs), len(trained)) == (1, len(options) + len(bermudans))
    assert sum(paths for *_, paths, stage in drawn if stage == 0) == 512


def test_a_job_lists_its_prices_in_the_order_of_its_table(starter):
    assert mc.read_job(starter).run().prices["product"].values.tolist() == ["S1", "S2", "S3", "O1"]


def test_a_regression_serves_prices_and_exposures(demo, monkeypatch):
    use_model(demo, LMM_SECTION.format("spot"))
    trained = counted(monkeypatch, continuation, "train")
    mc.read_job(demo, paths=256).run()
    assert any(option.bermudan for _, option, _ in trained)
    assert max(Counter(option.flows.tobytes() for _, option, _ in trained).values()) == 1


@pytest.mark.filterwarnings("ignore:.*pay until after the grid")
@pytest.mark.parametrize("horizon", ["", 'horizon = "3Y"'])
@pytest.mark.parametrize(
    "section", [HULL_WHITE_SECTION, LMM_SECTION.format("terminal")], ids=["hull-white", "lmm"]
)
def test_one_pass_gives_what_the_separate_functions_give(demo, section, horizon):
    """With a short horizon, or the terminal measure, prices need other paths than exposures."""
    use_model(demo, section)
    edit(demo, "seed = 1", f"seed = 1\n{horizon}")
    job = mc.read_job(demo, paths=300)
    results, simulation, book = job.run(), job.simulation, job.book
    options = {"market": job.market, **job.xva_options}
    trades = {name: x for each in book.values() for name, x in each.trades.items()}
    dates = (x.times for each in trades.values() for x in each.resolve(TODAY, job.market).options)
    longer = np.unique([*simulation.times, max(simulation.times[-1], *map(max, dates))])
    assert (len(longer) > len(simulation.times)) == bool(horizon)
    new = {"UTILITY": {"NEW": job._new["NEW"].trade}}
    expected = {
        "prices": mc.price(simulation.replace(times=longer), trades, market=job.market).sortby(
            "product"
        ),
        "xva": mc.xva(simulation, book, **options),
        "allocation": mc.allocate_cva(simulation, book, market=job.market),
        "incremental": mc.incremental_xva(simulation, book, new, **options),
    }
    for name, dataset in expected.items():
        xr.testing.assert_allclose(getattr(results, name), dataset, rtol=1e-12, atol=1e-8)


@given(st.lists(st.integers(0, 4), min_size=2, unique=True), st.integers(200, 1500))
def test_a_metric_keeps_its_bits_in_any_company(chosen, paths):
    simulation = mc.Simulation(HULL_WHITE, [1, 2, 4, 7], paths=paths)
    trades = {name: TRADES[name] for name in ("swap", "ois", "swaption")}
    book = ResolvedBook.of(simulation, one_set(trades, csa=mc.CSA(threshold=1e4)), MARKET)
    weights = Weights.of(book)
    every = Prices.of(simulation, book), ExposureProfiles(), Pfe.of(0.9), Xva(weights)
    metrics = [(*every, Allocation(weights))[n] for n in chosen]
    together, (alone,) = run(simulation, book, metrics), run(simulation, book, metrics[:1])
    xr.testing.assert_identical(together[0], alone)


@given(st.integers(1, 200), st.sampled_from(["pseudo", "antithetic"]))
def test_the_sizes_of_groups_of_paths_are_those_counted(paths, sampler):
    counts = GroupMeans.of(GroupMeans.chunk(np.ones((1, paths)), 0), sampler).counts
    assert GroupMeans.sizes(paths, sampler).tolist() == counts.tolist()


@given(st.floats(-0.02, 0.02), st.floats(-0.02, 0.02))
def test_binding_again_to_a_shift_is_binding_to_the_new_curves(discount, projection):
    contracts = {name: trade.resolve(TODAY, MARKET) for name, trade in TRADES.items()}
    market = mc.Market(curves=CURVES | {"EURIBOR-6M": curve(projection)})
    today = CurveSet.of(HULL_WHITE.curves, MARKET)
    moved = CurveSet.of(HULL_WHITE.replace(curve=curve(discount)).curves, market)
    pair = moved.shift_from(today).bind(today.bind(contracts)), moved.bind(contracts)
    again, fresh = (cash_flows.joined([p.flows for x in c.values() for p in x.parts]) for c in pair)
    for column in ("amount", "strike", "lag_discount"):
        np.testing.assert_allclose(again[column], fresh[column], rtol=1e-14)


def test_risk_builds_each_schedule_once(monkeypatch):
    schedules = counted(monkeypatch, DatedSchedule, "accruals")
    book = one_set({name: TRADES[name] for name in ("swap", "swaption")})
    simulation = mc.Simulation(HULL_WHITE, [2, 7], paths=64)
    risk = mc.sensitivities(
        simulation, book, market=MARKET, scenarios={"up": mc.Stress(rates=0.01)}
    )
    assert (risk.sizes["factor"] > 10, len(schedules)) == (True, 4)  # two legs in each trade


def test_every_cash_flow_has_its_trades_currency():
    trades = TRADES | {"bond": TRADES["bond"].replace(currency="EUR")}
    parts = [part for trade in trades.values() for part in trade.resolve(TODAY, MARKET).parts]
    assert set(cash_flows.joined([part.flows for part in parts])["currency"]) == {b"EUR"}


@dataclass(frozen=True, eq=False, kw_only=True)
class WithAnotherLeg(mc.trades.Swap):
    def _parts(self, data):
        floating, fixed = self._legs(data)
        other = replace(fixed, currency="USD")
        if self.side == "receiver":
            other = replace(floating, index=data.market.index("EURIBOR-1M"))
        return parts_of([floating, other], data)


@pytest.mark.parametrize(
    ("side", "message"), [("payer", "both EUR and USD"), ("receiver", "no projection curve")]
)
def test_a_leg_in_another_currency_or_with_no_curve_is_refused(side, message):
    trade = WithAnotherLeg(**TRADES["lagged swap"]._arguments() | {"side": side})
    with pytest.raises(mc.InputError, match=message):
        mc.closed_form(HULL_WHITE, trade, market=MARKET)


CAP = mc.trades.Cap(**AHEAD, strike=0.03, index="EURIBOR-6M")
PIECES = {"cap": CAP, "swap": TRADES["lagged swap"], "bermudan": TRADES["cash bermudan"]}


class Package(mc.trades.Cap):
    """One trade with the parts of three."""

    def _parts(self, data):
        return [part for trade in PIECES.values() for part in trade._parts(data)]


@pytest.mark.parametrize("model", [HULL_WHITE, LMM], ids=["hull-white", "lmm"])
def test_a_contract_of_several_parts_is_their_sum_on_each_path(model):
    simulation = mc.Simulation(model, [1, 2.5, 4, 7], paths=500)
    trades = PIECES | {"package": Package(**CAP._arguments())}
    cube = mc.value_cube(simulation, one_set(trades), market=MARKET, by="trade").value.values
    prices = mc.price(simulation, trades, market=MARKET).value.values
    assert np.abs(cube[:3]).max(axis=(1, 2)).min() > 1000
    for values in (cube, prices):
        np.testing.assert_allclose(values[3], values[:3].sum(axis=0), atol=1e-7)


def test_a_contract_of_several_parts_has_the_sum_of_their_risks():
    trades = PIECES | {"package": Package(**CAP._arguments())}
    book = {
        "apart": one_set(PIECES)["CPTY"],
        "one": one_set({"package": trades["package"]})["CPTY"],
    }
    simulation = mc.Simulation(HULL_WHITE, [2, 7], paths=256)
    risk = mc.sensitivities(simulation, book, market=MARKET, kinds=["delta"], method="bump")
    np.testing.assert_allclose(risk.price_risk[3], risk.price_risk[:3].sum("product"), atol=1e-7)
    np.testing.assert_allclose(*risk.cva_risk, atol=1e-9)
    assert np.abs(risk.cva_risk).max() > 1
