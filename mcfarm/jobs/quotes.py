"""Tables of swaption and cap quotes: one to a row, or a matrix of expiries and tenors."""

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from mcfarm import checks
from mcfarm.analytics.calibration.quotes import TYPES, CapQuote, OptionQuote, SwaptionQuote
from mcfarm.errors import InputError
from mcfarm.jobs.tables import cells, quantities
from mcfarm.jobs.tables.cells import Cell
from mcfarm.jobs.tables.folder import Folder, Source
from mcfarm.jobs.tables.header import Layout, Parser
from mcfarm.jobs.tables.quantities import Rate
from mcfarm.jobs.tables.table import Row, Table
from mcfarm.market import conventions

_INSTRUMENTS = ("swaption", "payer", "receiver", "cap", "floor")
_EXPIRIES, _TENORS = r"(option\s*)?(expir(y|ies))", r"(swap\s*|underlying\s*)?tenors?"
_BY = r"\s*[/\\x×]\s*"  # noqa: RUF001
_CORNERS = {
    "expiry": re.compile(rf"{_EXPIRIES}({_BY}{_TENORS})?|option\s*(tenor|term|maturity)", re.I),
    "tenor": re.compile(rf"{_TENORS}({_BY}{_EXPIRIES})?", re.I),
}
_LARGEST_VOLATILITY = 300  # in basis points. A matrix with more may hold premiums.
DEFAULTS = ("index", "fixed_frequency", "fixed_day_count", "float_frequency", "shift")


def _matrix_column(title: str) -> str | None:
    """Name a matrix's corner, and its columns of periods such as 10Y, 6Mo or 10."""
    for name, pattern in _CORNERS.items():
        if pattern.fullmatch(title):
            return name
    with suppress(InputError):
        if title[0].isdigit():
            return conventions.period_name("", f"{title}Y" if title.isdigit() else title)
    return None


class _Strike(Rate):
    def __call__(self, name: str, cell: Cell) -> Any:
        return None if cell.lower() == "atm" else super().__call__(name, cell)


_COLUMNS: dict[str, Parser] = {
    **dict.fromkeys(("name", "instrument", *DEFAULTS), cells.text),
    **dict.fromkeys(("expiry", "tenor"), quantities.Period(years=True)),
    "normal_vol": Rate(doubtful=0.05, largest=0.2, basis_points=5),
    "lognormal_vol": Rate(doubtful=3, largest=5, basis_points=math.inf),
    "price": Rate(doubtful=0.5, largest=math.inf),
    "weight": quantities.NUMBER,
    "offset": quantities.SPREAD,
    "shift": quantities.RATE,
    "strike": _Strike(**vars(quantities.RATE)),
}
_LAYOUT = Layout(
    "quotes",
    _COLUMNS,
    synonyms={
        "normal_vol": "normalvolatility normal nvol bachelier bacheliervol",
        "lognormal_vol": "lognormalvolatility blackvol blackvolatility",
    },
    remarks="ticker ric",
    names=("name",),
    across=_matrix_column,
)


def read(
    folder: Folder, source: Source, quote_type: str | None, defaults: Mapping[str, Any]
) -> dict[str, tuple[OptionQuote, str]]:
    """Return each quote and its place, by name. `defaults` fill what a row leaves out."""
    table = folder.table(source, _LAYOUT)
    if (quote_type := table.settings.get("quote_type", quote_type)) is not None:
        quote_type = conventions.spelled("quote_type", quote_type, TYPES)
    down = None
    if table.across:
        down, quote_type = _as_matrix(table, quote_type)
    quotes: dict[str, tuple[OptionQuote, str]] = {}
    for row in (row for row in table.rows([down] if down else ["tenor"]) if row.sound):
        entries = list(_entries(row, down, quote_type))
        if not entries:
            table.note_skipped(row.number, "no quote")
        for place, terms in entries:
            with folder.problems.noted(place):
                given = terms.pop("name", None)
                quote = _quote(terms, defaults)
                name = given or quote.name
                if name in quotes:
                    raise InputError(
                        f"{name!r} is already quoted in {quotes[name][1]}. Keep one, or give them "
                        "names in a column called name."
                    )
                quotes[name] = quote, place
    if not table.body:
        raise InputError(f"{table.name} has no quotes. Add a row for each.")
    return quotes


def _as_matrix(table: Table, quote_type: str | None) -> tuple[str, str]:
    """Settle what runs down a matrix, expiries or tenors, and what its numbers are."""
    corner, across, at = table.corner, table.across, f"row {table.line}:"
    labels = [x for x in map(table.column, _CORNERS) if x]
    if len(labels) > 1:
        raise InputError(
            f"{table.name}, {at} It has expiry and tenor, so {checks.brief(str(across[0].title))} "
            "cannot be a tenor. Give each quote a row, with its strike or offset in a column."
        )
    if not labels and (corner.untitled or corner.name in TYPES):
        quote_type = corner.name if corner.name in TYPES else quote_type
        corner.name, corner.parser, labels = "expiry", _COLUMNS["expiry"], [corner]
        if short := [x.name for x in across if conventions.nominal_years(x.name) < 0.5]:
            table.warn(
                f", {at} Its columns were read as tenors and its rows as expiries, though "
                f"{short[0]} is short for a swap. If it is the other way round, write tenor in "
                "its corner.",
                columns={"": "tenor"},
            )
    shared = labels[0].unit if labels else corner.unit
    for column in across:
        column.unit = column.unit or (shared if shared in quantities.SHARES else "")
    quote_type = quote_type or _evident_type(table)
    for column in across:
        column.parser, column.quantity = _COLUMNS[quote_type], quote_type
    return labels[0].name if labels else "expiry", quote_type


def _evident_type(table: Table) -> str:
    """Take basis points of a volatility's size for normal volatilities, and ask about the rest."""
    stated = table.settings.get("units", {})
    if len(named := stated.keys() & set(TYPES)) == 1:
        return str(*named)
    found = []
    for column in table.across:
        for cell in set(table.cells(column)):
            with suppress(InputError):
                value, unit, _ = cells.measure("", cells.styled(cell, cells.Style(".")), "")
                found.append((abs(float(value)), unit or column.unit))
    largest, marks = max((x for x, _ in found), default=0), {unit for _, unit in found}
    if marks == {"bp"} and largest <= _LARGEST_VOLATILITY:
        table.note(
            "Its basis points were read as normal volatilities. quote_type would say otherwise."
        )
        return "normal_vol"
    likeliest = "normal_vol"
    if marks == {"bp"}:
        likeliest = "price"
    elif (marks == {"%"} and largest > 3) or (marks == {""} and 0.05 <= largest < 0.4):
        likeliest = "lognormal_vol"
    table.ask(
        f"row {table.line}: It is a matrix, which does not say what its numbers are. Set "
        f"quote_type to one of {', '.join(TYPES)}: check that they are {likeliest}.",
        quote_type=likeliest,
    )
    return likeliest


def _entries(
    row: Row, down: str | None, quote_type: str | None
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the place and the terms of each quote in a row."""
    terms = {name: x for name, x in row.cells.items() if name in _COLUMNS}
    other = "expiry" if down == "tenor" else "tenor"
    for period in (name for name in row.cells if name not in _COLUMNS):
        yield (
            f"{row.place}, column {period}",
            terms | {other: period, str(quote_type): row.cells[period]},
        )
    if down is None or (len(terms) == len(row.cells) and terms.keys() & set(TYPES)):
        yield row.place, terms


def _quote(terms: dict[str, Any], defaults: Mapping[str, Any]) -> OptionQuote:
    instrument = conventions.spelled(
        "instrument", terms.pop("instrument", "swaption"), _INSTRUMENTS
    )
    kind = CapQuote if instrument in ("cap", "floor") else SwaptionQuote
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for name in (name for name in terms if name not in fields):
        raise InputError(f"{name} does not apply to a {instrument}. Leave it empty.")
    for name, field in fields.items():
        if name not in terms and field.default is dataclasses.MISSING:
            raise InputError(f"{name} is missing. Fill it in.")
    for name, value in defaults.items():
        checks.choice("option", name, DEFAULTS)
        if name in fields and (name != "shift" or "lognormal_vol" in terms):
            terms.setdefault(name, value)
    sides = {"payer": True, "receiver": False, "floor": False}
    return kind(**terms, payer=sides.get(instrument))


def selected(quote: OptionQuote, limits: Mapping[str, str]) -> bool:
    """Apply min_expiry, max_expiry, max_end and coterminal, in nominal years."""
    expiry, tenor = quote.span
    years = {k: conventions.nominal_years(conventions.period_name(k, x)) for k, x in limits.items()}
    end, slack = expiry + tenor, 1e-9
    # A cap from today has no one expiry, so only its end counts.
    return (
        (not expiry or years.get("min_expiry", 0.0) - slack <= expiry)
        and expiry <= years.get("max_expiry", expiry) + slack
        and end <= years.get("max_end", end) + slack
        and abs(end - years.get("coterminal", end)) <= slack
    )
