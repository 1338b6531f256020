"""One self-contained page of results, with no script and nothing to fetch.

It opens with the answer. This module chooses and words what is shown, and report.html lays it out.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from importlib.resources import files
from typing import NamedTuple

import jinja2
import pandas as pd
import xarray as xr

from mcfarm import plot
from mcfarm.analytics.calibration import smiles
from mcfarm.analytics.calibration.result import Calibration
from mcfarm.analytics.xva.weights import ADJUSTMENTS
from mcfarm.core import display
from mcfarm.core.files import Document
from mcfarm.errors import printable
from mcfarm.jobs.results import netting_sets, pictures, summary
from mcfarm.jobs.results.pictures import Picture
from mcfarm.jobs.results.summary import Section

_ROWS, _LARGEST = 40, 5
_MOST_SMILES, _MOST_LADDERS = 4, 2
_MODELS = {
    "HullWhite": "Hull-White",
    "CrossCurrencyModel": "Hull-White in several currencies",
    "LiborMarketModel": "LIBOR market model",
}
_MEANINGS = {
    "cva": "The cost of their default",
    "dva": "The benefit of our own",
    "fca": "The cost of funding",
    "fba": "The benefit of funding",
}
# What an adjustment needs among the settings, and what its 0 means without that.
_NEEDS = {
    "dva": ("own_credit", "The job has no credit for us"),
    "fca": ("borrowing_curve", "The job has no borrowing curve"),
    "fba": ("lending_curve", "The job has no lending curve"),
}
_KINDS = {
    "delta": "zero rates",
    "quote_delta": "the curves' quotes",
    "vega": "the model's parameters",
    "quote_vega": "the calibration's quotes",
    "credit_delta": "hazard rates",
    "cds_delta": "CDS spreads",
    "fx_delta": "FX spots",
}

Tables = Mapping[str, pd.DataFrame]


class Figure(NamedTuple):
    """One of the numbers at the head of the page."""

    title: str
    value: str
    error: str
    meaning: str


class Rung(NamedTuple):
    """One factor of a ladder."""

    label: str
    change: str
    share: float  # of the largest, with its sign


def page(
    about: Document,
    settings: Document,
    tables: Tables,
    xva: xr.Dataset | None,
    risk: xr.Dataset | None,
    fit: Calibration | None,
) -> bytes:
    """Return the content of report.html. `about` is the results' provenance."""
    base = risk and risk.isel({dim: 0 for dim in ("scenario", "seed") if dim in risk.dims})
    book = base if xva is None else xva
    sections = summary.sections(about, fit, tables, _ROWS)
    fitted = [each for each in sections if each.title.startswith(summary.FIT)]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["printable"] = lambda text: printable(str(text))
    template = environment.from_string(
        files(__package__).joinpath("report.html").read_text("utf-8")
    )
    text = template.render(
        title="Calibration" if book is None else "XVA risk" if xva is None else "XVA",
        about=about,
        facts=_facts(about, settings),
        figures=list(_of_fit(fit) if book is None else _of_book(book, tables, settings)),
        largest=None if book is None else _largest(book),
        stresses=_stresses(risk),
        incremental=[x for x in sections if x.title.startswith(summary.INCREMENTAL)],
        sets=[] if book is None else netting_sets.described(book, settings, tables),
        fit=fitted[0] if fitted else None,
        parameters=fit and {name: f"{x:.6g}" for name, x in fit.parameters.items()},
        fit_pictures=list(_fit_pictures(fit)) if fit else [],
        ladders=dict(_ladders(base)) if base else {},
        ladder_pictures=list(_ladder_pictures(base)) if base else [],
        prices=[x for x in sections if x.title.startswith("Price")],
        settings=dict(_settings(settings)),
    )
    return text.encode(errors="backslashreplace")


def _facts(about: Document, settings: Document) -> dict[str, str]:
    model = about.get("model") or settings.get("model", {}).get("type", "")
    facts = {"As of": about.get("as_of") or "no date", "Model": _MODELS.get(model, str(model))}
    if "paths" in about:
        facts["Currency"] = about.get("currency", "not stated")
        seed = f", seed {about['seed']}" if "seed" in about else ""
        sampler = {"sobol": "Sobol", "pseudo": "pseudo-random"}.get(about["sampler"], "antithetic")
        facts["Paths"] = f"{about['paths']:,} {sampler}{seed}"
        trades, sets = (len(settings.get(x, ())) for x in ("trades", "netting_sets"))
        facts["Book"] = " in ".join(map(display.counted, (trades, sets), ("trade", "netting set")))
    return facts


def _of_book(book: xr.Dataset, tables: Tables, settings: Document) -> Iterator[Figure]:
    """Without the totals' own errors, the sum of the sets' is a bound on them."""
    style = display.style_for(max(abs(book[x].sum().item()) for x in ADJUSTMENTS))
    for name in ADJUSTMENTS:
        error, bound = book[f"{name}_stderr"].sum().item(), book.sizes["netting_set"] > 1
        if "total" in tables:
            error, bound = tables["total"][f"{name}_stderr"].item(), False
        needed, without = _NEEDS.get(name, ("", ""))
        meaning = without if needed and not settings.get("xva", {}).get(needed) else _MEANINGS[name]
        said = f"± {error:{style}}{' at most' * bound}" if error else ""
        yield Figure(f"Total {name.upper()}", f"{book[name].sum().item():z{style}}", said, meaning)


def _of_fit(fit: Calibration | None) -> Iterator[Figure]:
    if fit:
        quotes = display.counted(fit.quotes.sizes["quote"], "quote")
        yield Figure("RMS error", f"{fit.rms_bp:.3f} bp", "", f"Model less market, on {quotes}")
        if fit.check is not None:
            paths = f"On {fit.check.paths:,} fresh paths"
            yield Figure("Checked", f"{fit.check.rms_bp.item():.3f} bp", "", paths)
        yield Figure("Outcome", "Converged" if fit.converged else "Failed", "", fit.message)


def _by_set(book: xr.Dataset) -> pd.DataFrame:
    names = [name + suffix for name in ADJUSTMENTS for suffix in ("", "_stderr")]
    return book[names].to_dataframe().reset_index()


def _largest(book: xr.Dataset) -> Section | None:
    rows = _by_set(book).sort_values("cva", ascending=False, kind="stable")
    if len(rows) == 1:
        return None
    title = "Largest XVAs" if len(rows) > _LARGEST else "XVAs by netting set"
    return summary.table(title, rows.iloc[:_LARGEST], ["netting_set"], ADJUSTMENTS, _LARGEST)


def _stresses(risk: xr.Dataset | None) -> Section | None:
    """Return the book's totals under each scenario and seed, if it has several."""
    cases = [] if risk is None else [x for x in ("scenario", "seed") if x in risk.dims]
    if risk is None or not cases:
        return None
    rows = _by_set(risk).groupby(cases, sort=False).sum(numeric_only=True).reset_index()
    found = summary.table(f"Totals by {' and '.join(cases)}", rows, cases, ADJUSTMENTS, len(rows))
    first = ", ".join(str(rows[x].iloc[0]) for x in cases)
    return found._replace(text=f"Each error is a bound. The rest of this page shows {first}.")


def _fit_pictures(fit: Calibration) -> Iterator[Picture]:
    yield pictures.drawn("The calibration's residuals", partial(plot.residuals, fit))
    for span in smiles.spans(smiles.table(fit))[:_MOST_SMILES]:
        title = "The smile of {:g} x {:g} years".format(*span)
        yield pictures.drawn(title, partial(plot.smile, fit, *span))


def _ladders(risk: xr.Dataset) -> Iterator[tuple[str, list[Rung]]]:
    """Yield the risk of the whole book's CVA to each kind of factor, in the factors' order."""
    names = {"cva_risk": "change", "cva_risk_stderr": "error"}
    rows = (
        risk[list(names)]
        .drop_indexes(["kind", "source"])
        .sum("netting_set")
        .rename(names)
        .to_dataframe()
    )
    for kind, own in rows[rows.change != 0].groupby("kind", sort=False):
        title, largest = f"Total CVA by {_KINDS[kind]}", own.change.abs().max()
        if len(own) > 2 * _ROWS:
            title += f": the {_ROWS} largest of {len(own):,}"
            own = own[own.change.abs().rank(method="first", ascending=False) <= _ROWS]
        style = ",.2f" if 10 <= largest < 1e5 else display.style_for(largest)  # for the small ones
        yield (
            title,
            [
                Rung(label.partition(": ")[2], display.estimate(x, error, style), x / largest)
                for label, x, error in zip(own.index, own.change, own.error, strict=True)
            ],
        )


def _ladder_pictures(risk: xr.Dataset) -> Iterator[Picture]:
    for name in netting_sets.by_size(risk)[:_MOST_LADDERS]:
        for kind in dict.fromkeys(risk.kind.values.tolist()):
            if risk.cva_risk.sel(netting_set=name).values[risk.kind.values == kind].any():
                draw = partial(plot.ladder, risk, name, kind=kind)
                yield pictures.drawn(f"The {kind} of {name}'s CVA", draw)


def _settings(settings: Document) -> Iterator[tuple[str, str]]:
    """Yield the short ones. The manifest has the curves, the quotes and the trades too."""
    for section in ("model", "simulation", "xva", "calibration", "risk"):
        for key, value in settings.get(section, {}).items():
            if not isinstance(value, dict):
                text = value if isinstance(value, str) else display.text(value)
                yield f"{section}.{key}", "none" if value is None else text
