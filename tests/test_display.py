"""Reprs, progress bars, pictures and the report."""

import io
import itertools
import re
import sys
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from books import TRADES
from matplotlib.figure import Figure
from support import KINKED, MODELS, TENOR, edit, hull_white, lmm, no_tasks, printed

import mcfarm as mc
from mcfarm.farm import progress

NASTY = "<b>$\\frac{$ & co"
SIMULATION = mc.Simulation(hull_white(), [1, 2, 3], paths=512, tenor=TENOR)
SWAPTION = mc.Swaption(expiry=2, end=4, strike=0.03)
BOOK = {NASTY: mc.NettingSet({NASTY: SWAPTION}, credit=mc.Credit(hazard_rate=0.02, recovery=0.4))}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())  # which fails if a name is read as mathematics


@pytest.mark.parametrize(
    "value", [*MODELS.values(), KINKED, SIMULATION, *BOOK.values(), TRADES["swap"]]
)
def test_reprs_are_short_and_compute_nothing(value):
    with no_tasks():
        text, page = repr(value), Page(value._repr_html_())
    assert (text.startswith(type(value).__name__), len(text) < 700) == (True, True)
    assert page.text.startswith(type(value).__name__)
    assert "b" not in dict(page.tags)


def test_a_repr_leaves_out_defaults_and_the_middle_of_long_arrays():
    assert repr(SWAPTION) == "Swaption(end=4, strike=0.03, expiry=2)"
    assert "tenor=[0, 0.5, <8 more>, 5]" in repr(lmm())


@pytest.mark.parametrize(
    ("terminal", "quiet", "shown"), [(True, 0, True), (True, 99, False), (False, 0, False)]
)
def test_only_long_calls_in_a_terminal_show_progress(monkeypatch, capsys, terminal, quiet, shown):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    mc.price(SIMULATION, SWAPTION)
    assert ("Pricing" in capsys.readouterr().err) == shown


def test_a_fan_has_the_median(ax):
    rates = SIMULATION.dataset().short_rate
    mc.plot.fan(rates, ax=ax)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), rates.compute().median("path"))
    with pytest.raises(mc.InputError, match="Select all but"):
        mc.plot.fan(SIMULATION.dataset().forward)


def test_a_curves_picture_has_its_zero_rates(ax):
    times, rates = mc.plot.curves({NASTY: KINKED}, ax=ax).lines[0].get_data()
    np.testing.assert_allclose(np.exp(-rates * times), KINKED.discount(times))


def test_an_exposures_picture_has_its_profiles_and_bands(ax):
    result = mc.xva(SIMULATION.replace(times=[1, 2, 3, 4]), BOOK)
    mc.plot.exposure(result, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.epe[0])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == result.pfe.max()


@pytest.mark.filterwarnings("ignore:Deflated values out to 50 years have heavy tails")
@pytest.mark.parametrize("years", [0.1, 0.9, 2, 3.5, 8, 50])
def test_the_dates_of_an_exposures_picture_do_not_overlap(years):
    simulation = mc.Simulation(hull_white(as_of="2026-01-15"), np.linspace(0, years, 15), paths=16)
    result = mc.exposure(simulation, {"A": mc.NettingSet({"Z": mc.ZeroBond(years)})})
    figure = Figure(mc.plot.SIZE, layout="constrained")
    ax = mc.plot.exposure(result, ax=figure.subplots())
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 2
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_convergence_ends_at_the_price(ax):
    paths, values = mc.plot.convergence(SIMULATION, SWAPTION, ax=ax).lines[0].get_data()
    assert (list(paths), values[-1]) == ([128, 256, 512], mc.price(SIMULATION, SWAPTION).value)


def test_residuals_are_a_heat_map_unless_quotes_share_a_cell(ax):
    quotes = [mc.SwaptionQuote(e, t, normal_vol=0.01) for e, t in ((2, 1), (1, 1), (1, 3))]
    result = mc.residuals(hull_white(), quotes)
    grid = mc.plot.residuals(result, ax=ax).images[0].get_array()
    assert [grid[1, 0], grid[0, 0], grid[0, 1]] == result.residual_bp.values.tolist()
    result = mc.residuals(hull_white(), [*quotes, quotes[0].replace(offset=0.01)])
    assert [x.get_width() for x in mc.plot.residuals(result, ax=ax).patches] == list(
        result.residual_bp
    )


def test_a_ladder_has_a_bar_for_each_bucket_that_matters(ax):
    risk = mc.sensitivities(SIMULATION.replace(times=[1, 4]), BOOK)
    deltas = risk.cva_risk.sel(kind="delta").values[0]
    assert [x.get_width() for x in mc.plot.ladder(risk, ax=ax).patches] == list(deltas[deltas != 0])


def test_the_report_stands_alone_and_names_stay_text(starter, tmp_path):
    for file in ("trades.csv", "netting_sets.csv"):
        edit(starter.parent / file, "BANK", NASTY)
    edit(starter.parent / "trades.csv", "S1,", "=1+1,")
    result = printed("run", starter, "--out", tmp_path / "out")
    page = Page((tmp_path / "out" / "report.html").read_text())
    assert all(
        x in page.text for x in (NASTY, "=1+1", f"{result['netting_sets'][NASTY]['cva']:,.0f}")
    )
    assert not dict(page.tags).keys() & {"b", "script", "link", "a"}
    assert [x["src"][:22] for tag, x in page.tags if "src" in x] == ["data:image/png;base64,"] * 3
    results = mc.read_job(starter).run()
    assert (NASTY in repr(results), NASTY in Page(results._repr_html_()).text) == (True, True)


def test_the_report_opens_with_the_answer_and_describes_every_set(starter, tmp_path):
    job = mc.read_job(starter, paths=64)
    csa = mc.CSA(threshold=np.inf, own_threshold=250_000, minimum_transfer=12_345)
    own = job.book["BANK"].replace(csa=csa)
    for n in range(12):
        trades = {f"{k} {n}": x.replace(notional=1e6 * (1 + n)) for k, x in own.trades.items()}
        job.book[f"{NASTY} {n}"] = own.replace(trades=trades)
    job.book["EMPTY"] = own.replace(trades={})
    results = replace(job, warnings=tuple(f"<b>Warning {n}" for n in range(7))).run()
    results.write(tmp_path / "out")
    page = Page((tmp_path / "out" / "report.html").read_text())
    head, sets, fit = re.split("Netting sets|The fit", " ".join(page.text.split()))
    total = f"{results.total.cva.item():,.0f} ± {results.total.cva_stderr.item():,.0f}"
    assert all(x in head for x in (total, "2026-01-15", "Hull-White", "EUR", "<b>Warning 4"))
    assert "<b>Warning 6" in fit
    order = results.xva.netting_set.values[np.argsort(-results.xva.cva.values, kind="stable")]
    places = [sets.index(f"{name} {len(job.book[name].trades)} trade") for name in order]
    assert places == sorted(places)
    assert sets.count("12,345") == sets.count("unlimited") == sets.count("250,000") == 13
    assert all(f"S3 {n}" in sets for n in range(12))
    tags = [tag for tag, _ in page.tags]
    assert (tags.count("img"), tags.count("svg"), "b" in tags) == (1 + 8, 15 - 8, False)


def test_the_report_of_risk_has_the_books_ladders(starter, tmp_path):
    edit(starter, "# scenarios.up", "scenarios.up")
    results = mc.read_job(starter, paths=64).risk()
    results.write(tmp_path / "out")
    text = Page((tmp_path / "out" / "report.html").read_text()).text
    vegas = results.risk.cva_risk.sel(scenario="base", kind="quote_vega").sum("netting_set").values
    ladder = text[text.index("Total CVA by the calibration's quotes") :]
    assert f"{vegas.max():.2f} ±" in ladder
    assert all(x in text for x in ("at most", "Totals by scenario", "Largest risks of its CVA"))


@pytest.fixture
def as_html():
    """Return what IPython would show of an object in a notebook."""
    from IPython.core.interactiveshell import InteractiveShell
    from traitlets.config import Config

    shell = InteractiveShell.instance(config=Config({"HistoryManager": {"enabled": False}}))
    yield shell.display_formatter.formatters["text/html"]
    shell.restore_sys_module_state()
    InteractiveShell.clear_instance()


def test_a_notebook_shows_a_results_answer_first_and_nothing_stale(as_html):
    simulation, new = SIMULATION.replace(times=[1, 4]), {NASTY: {"NEW": SWAPTION}}
    for result, name, stderr, title in (
        (mc.price(simulation, {NASTY: SWAPTION}, target_stderr=1), "value", "stderr", "price"),
        (mc.xva(simulation, BOOK), "cva", "cva_stderr", "CVA"),
        (mc.allocate_cva(simulation, BOOK), "cva", "cva_stderr", "share of CVA"),
        (mc.incremental_xva(simulation, BOOK, new), "cva", "cva_stderr", "change in CVA"),
        (mc.sensitivities(simulation, BOOK), "cva", "cva_stderr", "change in CVA for 1 bp"),
        (mc.exposure(simulation, BOOK), "epe", "epe_stderr", "peak discounted EPE"),
    ):
        assert type(result) is xr.Dataset
        assert all({"units", "long_name"} <= x.attrs.keys() for x in result.values())
        page = Page(as_html(result))
        answer = page.text[: page.text.index("xarray")]
        at = result[name].values.argmax()
        assert (
            f"{result[name].values.flat[at]:.6f} ± {result[stderr].values.flat[at]:.6f}" in answer
        )
        assert (title in answer, NASTY in answer, "b" in dict(page.tags)) == (True, True, False)
        assert "standard error." not in as_html(result.copy())
    assert next(iter(mc.xva(simulation, BOOK))) == "cva"


def test_results_are_in_the_currency_of_their_trades(starter):
    results = mc.read_job(starter, paths=16).run()
    assert results.xva.cva.units == results.prices.stderr.units == "EUR"
    assert "Amounts are in EUR" in repr(results)
