"""A job's results in brief: one list of sections, for a terminal, a notebook and the report."""

import html
import io
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from mcfarm.analytics.calibration.result import Calibration
from mcfarm.analytics.xva.weights import ADJUSTMENTS
from mcfarm.core import display
from mcfarm.core.files import Document
from mcfarm.errors import printable

WARNINGS, TOTAL, FIT = "Warnings", "Total XVA", "Calibration"
INCREMENTAL = "Change from the new trades"


class Section(NamedTuple):
    """A title, a paragraph and a table of text. Any may be empty."""

    title: str
    text: str
    columns: dict[str, list[str]]
    labels: int = 1  # how many of the columns are not numbers


def sections(
    about: Document, fit: Calibration | None, tables: Mapping[str, pd.DataFrame], most: int
) -> list[Section]:
    """Summarise the tables. Long ones show their largest rows."""
    found = []
    if "paths" in about:
        seed = f", seed {about['seed']}" if "seed" in about else ""
        model = f"{about['model']}, as of {about['as_of']}"
        paths = f"{about['paths']:,} {about['sampler']} paths{seed}"
        amounts = f" Amounts are in {about['currency']}." if "currency" in about else ""
        found.append(Section("", f"{model}: {paths}.{amounts} ± is one standard error.", {}))
    if "total" in tables and len(tables["xva"]) > 1:
        found.append(table(TOTAL, tables["total"], [], ADJUSTMENTS, most))
    if about["warnings"]:
        found.append(Section(WARNINGS, "\n".join(map(printable, about["warnings"])), {}))
    if fit:
        quotes = tables["calibration"]
        columns = [x for x in ("residual_bp", "check_residual_bp") if x in quotes]
        quoted = {x: quotes[x].map("{:.6g}".format) for x in ("market_quote", "model_quote")}
        rows = quotes.assign(**quoted)
        section = table(FIT, rows, ["quote", *quoted], columns, most, ".2f")
        aside = {printable(name) for name in fit.set_aside}
        for n, name in enumerate(section.columns["quote"]):
            if name in aside:
                for column in columns:
                    section.columns[column.replace("_", " ")][n] = "set aside"
                if section.columns["model quote"][n] == "nan":
                    section.columns["model quote"][n] = ""
        found.append(section._replace(text=repr(fit), labels=1))
    return [*found, *_valuations(tables, most)]


def _valuations(tables: Mapping[str, pd.DataFrame], most: int) -> Iterator[Section]:
    if "xva" in tables:
        peaks = tables["exposures"].groupby("netting_set", sort=False).max()
        columns = ["epe", "ene", *(column for column in peaks if column.startswith("pfe_"))]
        exposures = peaks[columns].add_prefix("peak ").reset_index()
        exposures["effective epe"] = tables["xva"]["effective_epe"]
        prices = tables["prices"].rename(columns={"stderr": "value_stderr"})
        yield table("XVA", tables["xva"], ["netting_set"], ADJUSTMENTS, most)
        yield table("Exposure", exposures, ["netting_set"], exposures.columns[1:], most)
        yield table("Prices", prices, ["trade"], ["value"], most)
    if "allocation" in tables:
        yield table("CVA by trade", tables["allocation"], ["trade"], ["cva"], most)
    if (changes := tables.get("incremental")) is not None:
        yield table(INCREMENTAL, changes, ["netting_set"], ADJUSTMENTS, most)
    if "risk" in tables:
        values, risk = tables["values"], tables["risk"]
        cases = [column for column in ("scenario", "seed") if column in values]
        yield table("CVA", values[values["measure"] == "cva"], ["name", *cases], ["value"], most)
        for case in cases:
            risk = risk[risk[case] == values[case].iloc[0]]
        for (measure, kind), rows in risk.groupby(["measure", "kind"], sort=False):
            if subject := {"cva": "CVA", "price": "Price"}.get(measure):
                title = f"{subject}, {kind.replace('_', ' ')} for 1 bp"
                yield table(title, rows, ["name", "source", "bucket"], ["change"], most)


def table(
    title: str,
    rows: pd.DataFrame,
    labels: Sequence[str],
    numbers: Sequence[str],
    most: int,
    style: str = "",
) -> Section:
    """Format the columns `labels` as text, and `numbers` with their standard errors.

    A table of more than `most` rows keeps those that are largest in the first of `numbers`.
    `style` is a format such as ".2f". By default it follows the numbers' size.
    """
    if len(rows) > most:
        title += f": the {most} largest of {len(rows):,}"
        rows = rows.loc[rows[numbers[0]].abs().nlargest(most).index]
    size = rows[list(numbers)].abs().max(axis=None)
    style = style or display.style_for(size)
    columns = {label: [printable(str(x)) for x in rows[label]] for label in labels}
    for name in numbers:
        errors = rows.get(f"{name}_stderr", [0] * len(rows))
        columns[name] = [display.estimate(*x, style) for x in zip(rows[name], errors, strict=True)]
        if name == "check_residual_bp":  # an FX option has no check on paths
            columns[name] = ["" if x.startswith("nan") else x for x in columns[name]]
    return Section(title, "", {k.replace("_", " "): x for k, x in columns.items()}, len(labels))


def martingales(tests: pd.DataFrame, about: Document) -> Section:
    """Summarise a martingale report by its worst tests."""
    text = (
        f"{'Passed' if about['passed'] else 'Failed'}: {about['failures']:,} of {len(tests):,} "
        f"assets miss today's price by more than {about['threshold']:.1f} standard errors and "
        f"their tail allowance, on {about['paths']:,} paths. "
        f"The largest error is {tests['error_bp'].abs().max():.3g} bp of a notional of 1."
    )
    rows = tests.round({"time": 4, "maturity": 4})
    labels = [name for name in ("currency", "kind", "time", "maturity") if name in rows]
    section = table("Scores", rows, labels, ["score", "error_bp"], 8, ".2f")
    return section._replace(text=text)


def as_text(found: Sequence[Section], *, terminal: bool = False) -> str:
    """Return the sections as plain text or, for standard output, in its width and style."""
    from rich.console import Console
    from rich.table import Table

    like, file = Console(force_jupyter=False), io.StringIO()
    console = Console(
        file=file,
        width=like.width if terminal and like.is_terminal else 120,
        force_terminal=terminal and like.is_terminal and not like.legacy_windows,
        force_jupyter=False,
        color_system="auto" if terminal else None,
        markup=False,
        highlight=False,
        emoji=False,
    )
    for n, section in enumerate(found):
        if section.title:
            console.print("\n" * bool(n) + section.title, style="bold")
        if section.text:
            console.print(printable(section.text), soft_wrap=True)
        shown = Table(box=None)
        for index, name in enumerate(section.columns):
            is_label = index < section.labels
            shown.add_column(name, justify="left" if is_label else "right", overflow="fold")
        for row in zip(*section.columns.values(), strict=True):
            shown.add_row(*row)
        if section.columns:
            console.print(shown)
    return file.getvalue().rstrip()


def as_html(found: Sequence[Section]) -> str:
    """Return the sections as part of a page."""
    parts = []
    for title, text, columns, labels in found:
        parts += [f"<h3>{html.escape(title)}</h3>"] * bool(title)
        parts += (f"<p>{html.escape(line)}</p>" for line in text.splitlines())
        parts += [display.table(columns, None, labels)] * bool(columns)
    return "".join(parts)
