"""Tables of past fixings: a row for each, a column for each index, or a publisher's download."""

import datetime
import re
from collections.abc import Sequence
from functools import cache, partial

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.jobs import downloads
from mcfarm.jobs.tables import cells
from mcfarm.jobs.tables.folder import Folder, Source
from mcfarm.jobs.tables.header import Layout, key
from mcfarm.jobs.tables.quantities import RATE
from mcfarm.jobs.tables.table import Row, Table
from mcfarm.market.market import Market

Fixings = dict[str, dict[datetime.date, float]]


def read(
    folder: Folder, sources: Sequence[Source], market: Market, likely: Sequence[str]
) -> Fixings:
    """Read the tables. If one does not name its index, the `likely` ones are suggested."""
    fixings: Fixings = {}
    layout = _layout(market)
    for source in sources:
        with folder.problems.noted():
            table = folder.table(source, layout)
            stated = table.settings.get("index")
            default = None if stated is None else market.index(stated).name
            _settle(table, market, None if default else likely)
            for row in (row for row in table.rows(["date"]) if row.sound):
                with folder.problems.noted(row.place):
                    if not _enter(fixings, row, default):
                        table.note_skipped(row.number, "no fixing")
    return fixings


def _layout(market: Market) -> Layout:
    named = cache(partial(downloads.index_in, market))
    return Layout(
        "fixings",
        {
            "index": lambda _, cell: named(cell) or market.index(str(cell)).name,
            "date": cells.date,
            "rate": RATE,
        },
        synonyms={
            "date": "fixingdate maturity maturitydate",
            "rate": "fixing fixingrate",
            "index": "indexname rateindex",
        },
        fallbacks={
            "date": "timeperiod observationdate",
            "rate": "value close last pxlast",
            "index": "series name ticker",
        },
        across=named,
        published=downloads.columns_of,
    )


def _enter(fixings: Fixings, row: Row, default: str | None) -> int:
    """Add a row's fixings, and return how many it has."""
    rates = {name: x for name, x in row.cells.items() if name not in ("index", "date", "rate")}
    if "rate" in row.cells:
        rates[row.cells.get("index") or default or row.require("index")[0]] = row.cells["rate"]
    for index, rate in rates.items():
        (date,) = row.require("date")
        if fixings.setdefault(index, {}).setdefault(date, rate) != rate:
            raise InputError(f"{index} already has another rate on {date}. Keep one.")
    return len(rates)


def _settle(table: Table, market: Market, likely: Sequence[str] | None) -> None:
    """Find the columns of rates and their unit. Ask for an index, unless the job has given one."""
    labels = table.column("index")
    is_download = downloads.recognised(table, market)
    if not (table.across or table.column("rate")) and len(unknown := table.unknown) == 1:
        unknown[0].name = "rate"
    rate = table.column("rate")
    values = table.across + ([rate] if rate else [])
    for column in values:
        column.parser, column.quantity = RATE, "rate"
        table.clear_gaps(column)
    downloads.settle_unit(table, values, is_download)
    if not values and not table.unknown:
        table.ask(f"row {table.line}: rate is missing. Add it, or a column for each index.")
    if rate and not table.column("index") and likely is not None:
        file = key(re.split(r"[/\\]", table.name)[-1])
        guesses = [name for name in market.known_indices if key(name) in file] or likely
        # A publisher's series that we do not know is none of the built-in indices.
        guess = next(
            iter([*(() if is_download else guesses), *(x.name for x in market.indices)]), None
        )
        series = checks.brief(str(next(table.cells(labels), "") if labels else rate.title))
        table.ask(
            f"row {table.line}: Nothing says which index {series} is. "
            + (f"Check that it is {guess}" if guess else "Put its name for INDEX below")
            + f": the job knows {', '.join(market.known_indices)}.",
            index=guess or "INDEX",
        )
