"""Settles what a matrix of swaption quotes holds, and which way round it lies.

Its columns are tenors or expiries. Or it is a cube, whose rows have both, with a column for each
strike.
"""

import re
from collections.abc import Mapping
from contextlib import suppress

from mcfarm.analytics.calibration.quotes import TYPES
from mcfarm.errors import InputError
from mcfarm.jobs.tables import cells, quantities
from mcfarm.jobs.tables.header import Column, Parser
from mcfarm.jobs.tables.table import Table
from mcfarm.market import conventions

_EXPIRIES, _TENORS = r"(option\s*)?(expir(y|ies))", r"(swap\s*|underlying\s*)?tenors?"
_BY = r"\s*[/\\x×]\s*"  # noqa: RUF001
_AXES = {
    "expiry": re.compile(rf"{_EXPIRIES}({_BY}{_TENORS})?|option\s*(tenor|term|maturity)", re.I),
    "tenor": re.compile(rf"{_TENORS}({_BY}{_EXPIRIES})?", re.I),
}
_WORDS = {  # in a title. The first that is found counts.
    "price": r"premium|\bprices?\b",
    "lognormal_vol": r"black|log-?\s?normal",
    "normal_vol": r"normal|bachelier",
}
_LARGEST_VOLATILITY = 300  # in basis points. A matrix with more may hold premiums.
_SHORTEST_SWAP = 0.5
_SIZE = r"(?P<sign>[-+\u2212\u2013])?\s*(?P<size>\d+(?:[.,]\d+)?)\s*(?P<unit>%|bps?)?"
_STRIKE = re.compile(rf"(?P<atm>atmf?)?\s*(?:{_SIZE})?", re.I)
_FEWEST_BASIS_POINTS = 10  # Offsets with no unit are basis points if one is at least this.


def column_of(title: str) -> str | None:
    """Name a matrix's corner, and its columns: periods such as 10Y, 6Mo or 10, or strikes."""
    for name, pattern in _AXES.items():
        if pattern.fullmatch(title):
            return name
    with suppress(InputError):
        if title[:1].isdigit():
            return conventions.period_name("", f"{title}Y" if title.isdigit() else title)
    return f"strike {title}" if title and _STRIKE.fullmatch(title) else None


def _strikes(table: Table) -> dict[str, dict[str, float]]:
    """Return the strike or the offset of each of a cube's columns; none if it is not a cube."""
    across, where = table.across, f"{table.name}, row {table.header_row}"
    labels = [x for x in map(table.column, _AXES) if x]
    if len(labels) < 2 and not any(x.name.startswith("strike ") for x in across):
        return {}
    found = {x.name: own for x in across if (own := _STRIKE.fullmatch(x.title.strip()))}
    for column in (x for x in across if x.name not in found or not table.column("tenor")):
        raise InputError(
            f"{where}: The column {column.label} does not fit the others. A matrix has expiries "
            "down and tenors across. A cube has the columns expiry and tenor, and then one for "
            "each strike, such as -50bp, ATM and +50bp, or 2% and 3%."
        )
    sizes = {
        name: float((x["size"] or "0").replace(",", ".")) * (1 if x["sign"] in (None, "+") else -1)
        for name, x in found.items()
    }
    units = {(x["unit"] or "").lower()[:2] for x in found.values()} - {""}
    marked = any(x["sign"] == "+" or (x["atm"] and x["size"]) for x in found.values())
    signed = any(x["atm"] or x["sign"] for x in found.values())
    if not units and signed and max(map(abs, sizes.values())) >= _FEWEST_BASIS_POINTS:
        units = {"bp"}
    # Strikes can be negative too, and a table of them may have a column at the money.
    offsets = marked or (units == {"bp"} and signed)
    centred = min(sizes.values()) == -max(sizes.values())
    if any(sizes.values()) and (len(units) != 1 or (not offsets and (centred or "bp" in units))):
        raise InputError(
            f"{where}: Its columns could be strikes or offsets, in percent or in basis points. "
            "Title offsets from the forward as -50bp, ATM and +50bp, and strikes as 2% and 3%. Or "
            "give each quote a row, with its strike or offset in a column."
        )
    divisor = 1e4 if units == {"bp"} else 100
    return {
        name: {"offset" if offsets or x["atm"] else "strike": sizes[name] / divisor}
        for name, x in found.items()
    }


def settle(
    table: Table, quote_type: str | None, parsers: Mapping[str, Parser]
) -> tuple[str, str, dict[str, dict[str, float]]]:
    """Give the columns their parsers. Return what runs down, the quote type and any strikes."""
    corner, across = table.corner, table.across
    labels = [x for x in map(table.column, _AXES) if x]
    if cube := _strikes(table):
        if any(x.get("strike", 1.0) <= 0 for x in cube.values()):
            table.warn(
                f"row {table.header_row}: Its columns were read as strikes, though some are 0 or "
                "less. If they are offsets from the forward, title those above it as in +1%."
            )
        labels = [x for x in labels if x.name == "tenor"]
    if not labels and (corner.untitled or corner.name in TYPES):
        quote_type = corner.name if corner.name in TYPES else quote_type
        corner.name = "tenor" if _axis_above(table, across[0]) == "expiry" else "expiry"
        corner.parser, labels = parsers[corner.name], [corner]
    shared = labels[0].unit if labels else corner.unit
    for column in across:
        column.unit = column.unit or (shared if shared in quantities.RATE_UNITS else "")
        table.clear_gaps(column)
    quote_type = quote_type or _evident_type(table)
    for column in across:
        column.parser, column.quantity = parsers[quote_type], quote_type
    if labels and not cube:
        _doubt_short_tenors(table, labels[0])
    return labels[0].name if labels else "expiry", quote_type, cube


def _axis_above(table: Table, first: Column) -> str | None:
    """Return what a caption right above the columns calls them."""
    n = table.columns.index(first)
    return column_of("".join(table.above[-1][1][n : n + 1])) if table.above else None


def _doubt_short_tenors(table: Table, label: Column) -> None:
    down, across = list(table.cells(label)), [column.name for column in table.across]
    tenors, expiries = (down, across) if label.name == "tenor" else (across, down)
    if (short := _too_short_for_a_swap(tenors)) and not _too_short_for_a_swap(expiries):
        other, read = ("expiry", "rows") if label.name == "tenor" else ("tenor", "columns")
        table.warn(
            f"row {table.header_row}: Its {read} were read as tenors, though {short[0]} is short "
            f"for a swap. If they are expiries, write {other} in its corner.",
            columns={str(label.title): other},
        )


def _too_short_for_a_swap(written: list[str]) -> list[str]:
    periods = [x for x in map(column_of, written) if x and x[0].isdigit()]
    return [x for x in periods if conventions.nominal_years(x) < _SHORTEST_SWAP]


def _evident_type(table: Table) -> str:
    """Take basis points of a volatility's size for normal volatilities, and ask about the rest."""
    if len(stated := table.settings.units.keys() & set(TYPES)) == 1:
        return str(*stated)
    found = []
    for column in table.across:
        for cell in set(table.cells(column)):
            with suppress(InputError):
                value, unit, _ = cells.measure("", cells.styled(cell, cells.Style(".")), "")
                found.append((abs(float(value)), unit or column.unit))
    largest, units = max((x for x, _ in found), default=0), {unit for _, unit in found}
    titles = " ".join([table.corner.title, *(cell for _, row in table.above for cell in row)])
    likeliest = next((name for name, x in _WORDS.items() if re.search(x, titles, re.I)), None)
    if units == {"bp"} and largest <= _LARGEST_VOLATILITY and likeliest in (None, "normal_vol"):
        table.note("Its basis points were read as normal volatilities. Set quote_type for others.")
        return "normal_vol"
    if likeliest is None:
        lognormal = (units == {"%"} and largest > 3) or (units == {""} and 0.05 <= largest < 0.4)
        likeliest = "price" if units == {"bp"} else "lognormal_vol" if lognormal else "normal_vol"
    table.ask(
        "It is a matrix, which does not say what its numbers are. Set "
        f"quote_type to one of {', '.join(TYPES)}. Check the guess below against their source: "
        "a size cannot tell a normal volatility from Black's.",
        quote_type=likeliest,
    )
    return likeliest
