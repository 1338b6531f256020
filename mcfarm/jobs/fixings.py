"""Tables of past fixings: a row for each, a column for each index, or a publisher's download.

The ECB, the New York Fed, the Bank of England and FRED all publish in percent, and name each series
by a code. Their downloads may hold volumes, percentiles and averages too, which are skipped.
"""

import datetime
import re
from collections.abc import Sequence
from functools import cache, partial

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.jobs.tables import cells
from mcfarm.jobs.tables.folder import Folder, Source
from mcfarm.jobs.tables.header import Column, Layout, key
from mcfarm.jobs.tables.quantities import RATE
from mcfarm.jobs.tables.table import Table
from mcfarm.market.market import Market

Fixings = dict[str, dict[datetime.date, float]]

_SERIES = {
    "EST.B.EU000A2X2A25.WT": "ESTR",  # the ECB's
    "ECBESTRVOLWGTTRMDMNRT": "ESTR",  # FRED's
    "IUDSOIA": "SONIA",  # the Bank of England's, and FRED's
}
# Any series of the ECB's or the Bank's, at the end of a title.
_CODE = re.compile(r"\b([A-Z]{2,4}\.[A-Z]\.[\w.]+|IU[A-Z][A-Z\d]{4})\)?$")
_AVERAGES = re.compile(r"\b[A-Z]{2,4}\.[MQA]\.|\bIU[MQA][A-Z\d]{4}\b")  # by month, quarter or year
_NO_FIXING = (".", "..", "nd", "nan", "#n/a", "#n/a n/a", "n.a.")
# The columns of the downloads that have a row for each series and day.
_NEW_YORK_FED = {"effectivedate": "date", "ratetype": "index", "rate": "rate"}
_SDMX = {"timeperiod": "date", "key": "index", "obsvalue": "rate"}


def read(
    folder: Folder, sources: Sequence[Source], market: Market, likely: Sequence[str]
) -> Fixings:
    """Read the tables. If one does not name its index, the `likely` ones are suggested."""
    fixings: Fixings = {}
    named = cache(partial(_index_in, market))
    layout = Layout(
        "fixings",
        {
            "index": lambda _, x: named(x) or market.index(str(x)).name,
            "date": cells.date,
            "rate": RATE,
        },
        synonyms={
            "date": "fixingdate maturity maturitydate observationdate",
            "rate": "fixing fixingrate",
            "index": "indexname rateindex",
        },
        fallbacks={
            "date": "timeperiod",
            "rate": "value close last pxlast",
            "index": "series name ticker",
        },
        across=named,
        published=_published,
    )
    for source in sources:
        with folder.problems.noted():
            table = folder.table(source, layout)
            default = _adjust(table, market, likely)
            series = [column.name for column in table.across]
            for row in (row for row in table.rows(["date"]) if row.sound):
                with folder.problems.noted(row.place):
                    rates = {name: row.cells[name] for name in series if name in row.cells}
                    if "rate" in row.cells:
                        rates[row.cells.get("index") or default or row.require("index")[0]] = (
                            row.cells["rate"]
                        )
                    if not rates:
                        table.note_skipped(row.number, "no fixing")
                    for index, rate in rates.items():
                        (date,) = row.require("date")
                        if fixings.setdefault(index, {}).setdefault(date, rate) != rate:
                            raise InputError(
                                f"{index} already has another rate on {date}. Keep one."
                            )
    return fixings


def _index_in(market: Market, title: str) -> str | None:
    """Return the index that a name or a publisher's title means, if any."""
    code = _CODE.search(title)
    return market.index_name(title) or _SERIES.get(code[1] if code else title)


def _published(titles: list[str]) -> dict[str, str | None]:
    keys = {key(title) for title in titles}
    for columns in (_NEW_YORK_FED, _SDMX):
        if keys >= columns.keys() - {"key"}:
            return {title: columns.get(key(title)) for title in titles}
    return {}


def _adjust(table: Table, market: Market, likely: Sequence[str]) -> str | None:
    """Apply what the publisher is known to mean. Return the index that the job gives the table."""
    stated = table.settings.get("index")
    default = None if stated is None else market.index(stated).name
    titles = [column.title for column in table.columns]
    keys, labels = {key(title) for title in titles}, table.column("index")
    names = set(table.cells(labels)) - {""} if labels else set()
    by_row = keys >= _NEW_YORK_FED.keys() or keys >= _SDMX.keys()
    coded = [x for x in (*titles, *names) if _CODE.search(x) or x in _SERIES]
    published = by_row or bool(coded) or "observation_date" in titles
    if keys >= _NEW_YORK_FED.keys():
        table.date_order = "mdy"
    elif any("IU" in title for title in coded):
        table.date_order = "dmy"
    if coded and all(map(_AVERAGES.search, coded)):
        raise InputError(
            f"{table.name} holds averages over a month or more ({checks.brief(str(coded[0]))}), "
            "and coupons need each day's fixing. Download a daily series."
        )

    known = bool(table.across or table.column("rate"))
    if not known and len(unknown := table.unknown) == 1:
        unknown[0].name, unknown[0].parser = "rate", RATE
    for column in table.unknown if published and known else ():
        column.skipped = True
    values = [*table.across, *filter(None, [table.column("rate")])]
    for column in values:
        column.parser, column.quantity = RATE, "rate"
        if published and "rate" not in table.settings.get("units", ()):
            column.unit = column.unit or "%"
    _blank_absent(table, values)
    if labels and published:
        _skip_other_series(table, labels, market, names, default)
    if not values and not table.unknown:
        table.ask(f"row {table.line}: rate is missing. Add it, or a column for each index.")
    if table.column("rate") and not table.column("index") and default is None:
        # A publisher's series that we do not know is none of the built-in indices.
        file = key(re.split(r"[/\\]", table.name)[-1])
        guesses = [] if published else [x for x in market.known_indices if key(x) in file] or likely
        _ask_for_index(table, market, guesses or [index.name for index in market.indices], names)
    if titles == ["DATE", "SOFR"] and not (values[0].unit or "units" in table.settings):
        doubt = "FRED's older downloads look like this, and are in percent, but nothing says so."
        if all(cell[-1:].isdigit() for cell in table.cells(values[0]) if cell):
            table.ask(f"row {table.line}: {doubt}", units={"rate": "%"})
    return default


def _blank_absent(table: Table, values: list[Column]) -> None:
    """Empty the cells in which publishers and terminals mark a holiday."""
    for place in map(table.place_of, values):
        for _, row in table.body:
            if place < len(row) and row[place].lower() in _NO_FIXING:
                row[place] = ""


def _skip_other_series(
    table: Table, labels: Column, market: Market, names: set[str], default: str | None
) -> None:
    others, place = {x for x in names if not _index_in(market, x)}, table.place_of(labels)
    if len(names) == 1 and (others or default):
        labels.skipped = bool(others)  # the job has to say what its one series is
    elif names and others == names:
        raise InputError(
            f"{table.name} holds {', '.join(sorted(names))}, and none is an index of the job's. "
            "Define the one that you need under [market.indices], by that name."
        )
    else:
        table.skip(
            lambda row: f"the series {row[place]}" if others & {*row[place : place + 1]} else ""
        )


def _ask_for_index(table: Table, market: Market, guesses: Sequence[str], names: set[str]) -> None:
    rate = table.column("rate")
    assert rate
    series = checks.brief(str(next(iter(names), rate.title)))
    table.ask(
        f"row {table.line}: Nothing says which index {series} is. "
        + (f"Check that it is {guesses[0]}" if guesses else "Put its name for INDEX below")
        + f": the job knows {', '.join(market.known_indices)}.",
        index=guesses[0] if guesses else "INDEX",
    )
