"""A job's results, in brief, for a terminal."""

import pandas as pd
from rich.console import Console
from rich.table import Table

from mcfarm.errors import printable
from mcfarm.jobs.results import Results

_MOST_ROWS = 12
_ADJUSTMENTS = ("cva", "dva", "fca", "fba")


def show(results: Results) -> None:
    """Print the XVAs, exposures and prices. Long tables show their largest rows."""
    console = Console(markup=False, highlight=False, emoji=False)
    about, tables = results.provenance, results.tables()
    console.print(
        f"{about['model']}, as of {about['as_of']}: {about['paths']:,} {about['sampler']} paths, "
        f"seed {about['seed']}. ± is one standard error."
    )
    peaks = tables["exposures"].groupby("netting_set", sort=False).max()
    columns = ["epe", "ene", *(column for column in peaks if column.startswith("pfe_"))]
    exposures = peaks[columns].add_prefix("peak ").reset_index()
    exposures["effective epe"] = tables["xva"]["effective_epe"]
    _table(console, "XVA", tables["xva"], _ADJUSTMENTS)
    _table(console, "Exposure", exposures, tuple(exposures.columns[1:]))
    _table(
        console, "Prices", tables["prices"].rename(columns={"stderr": "value_stderr"}), ("value",)
    )
    if "allocation" in tables:
        _table(console, "CVA by trade", tables["allocation"], ("cva",))
    if "incremental" in tables:
        _table(console, "Change from the new trades", tables["incremental"], _ADJUSTMENTS)


def _table(console: Console, title: str, rows: pd.DataFrame, columns: tuple[str, ...]) -> None:
    if len(rows) > _MOST_ROWS:
        title += f": the {_MOST_ROWS} largest of {len(rows):,} (--out writes them all)"
        rows = rows.loc[rows[columns[0]].abs().nlargest(_MOST_ROWS).index]
    table = Table(box=None)
    table.add_column(rows.columns[0].replace("_", " "), overflow="fold")
    for column in columns:
        table.add_column(column.replace("_", " "), justify="right", overflow="fold")
    size = rows[list(columns)].abs().max(axis=None)
    style = ",.0f" if size >= 1000 else ".2f" if size >= 10 else ".6f"
    for _, row in rows.iterrows():
        cells = [f"{row[column]:{style}}" for column in columns]
        errors = [row.get(f"{column}_stderr") for column in columns]
        cells = [f"{x} ± {e:{style}}" if e else x for x, e in zip(cells, errors, strict=True)]
        table.add_row(printable(row.iloc[0]), *cells)
    console.print(f"\n{title}", style="bold")
    console.print(table)
