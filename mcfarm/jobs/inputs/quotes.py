"""Tables of swaption and cap quotes: one to a row, or a matrix, or a cube with strikes across."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

from mcfarm.analytics.calibration.quotes import TYPES, CapQuote, OptionQuote, SwaptionQuote
from mcfarm.core import checks
from mcfarm.errors import InputError
from mcfarm.jobs.inputs import matrices
from mcfarm.jobs.tables import cells, quantities
from mcfarm.jobs.tables.cells import Cell
from mcfarm.jobs.tables.folder import Folder, Source
from mcfarm.jobs.tables.header import Layout, Parser
from mcfarm.jobs.tables.quantities import Rate
from mcfarm.jobs.tables.table import Row, check_terms
from mcfarm.market import conventions

_INSTRUMENTS = ("swaption", "payer", "receiver", "cap", "floor")
DEFAULTS = ("index", "fixed_frequency", "fixed_day_count", "float_frequency", "shift")
SLACK = 1e-9  # in years
Quoted = dict[str, tuple[OptionQuote, str]]  # each quote by name, with its file and row


class _Strike(Rate):
    def __call__(self, name: str, cell: Cell) -> object:
        return None if cell.lower() == "atm" else super().__call__(name, cell)


_COLUMNS: dict[str, Parser] = {
    **dict.fromkeys(("name", "instrument", *DEFAULTS), cells.text),
    **dict.fromkeys(("expiry", "tenor"), quantities.Period(years=True)),
    "normal_vol": Rate(doubtful=0.05, largest=0.2, basis_points=5),
    "lognormal_vol": Rate(doubtful=3, largest=5, basis_points=math.inf),
    "price": Rate(doubtful=0.5, largest=math.inf),
    "weight": quantities.NUMBER,
    "offset": quantities.SPREAD,
    "shift": dataclasses.replace(quantities.RATE, largest=math.nextafter(1, 2)),  # up to 100%
    "strike": _Strike(**vars(quantities.RATE)),
}
_LAYOUT = Layout(
    "quotes",
    _COLUMNS,
    synonyms={
        "normal_vol": "normalvolatility normal nvol bachelier bacheliervol",
        "lognormal_vol": "lognormalvolatility blackvol blackvolatility",
        "price": "premium",
    },
    ignored="ticker ric",
    names=("name",),
    across=matrices.column_of,
)


def read(
    folder: Folder, source: Source, quote_type: str | None, defaults: Mapping[str, object]
) -> Quoted:
    """Return each quote and its location, by name. `defaults` fill what a row leaves out."""
    table = folder.table(source, _LAYOUT)
    if table.settings.quote_type is not None:
        quote_type = table.settings.quote_type
    if quote_type is not None:
        quote_type = conventions.spelled("quote_type", quote_type, TYPES)
    down, strikes = None, dict[str, dict[str, float]]()
    if table.across:
        down, quote_type, strikes = matrices.settle(table, quote_type, _COLUMNS)
    quotes: Quoted = {}
    for row in (row for row in table.rows([down] if down else ["tenor"]) if row.valid):
        entries = list(_entries(row, down, quote_type, strikes))
        if not entries:
            table.note_skipped(row.number, "no quote")
        for location, terms in entries:
            with folder.problems.noted(location):
                given = terms.pop("name", None)
                quote = _quote(terms, defaults)
                name = given or quote.name
                if name in quotes:
                    raise InputError(
                        f"{name!r} is already quoted in {quotes[name][1]}. Keep one, or give them "
                        "names in a column called name."
                    )
                quotes[name] = quote, location
    if not table.body:
        raise InputError(f"{table.name} has no quotes. Add a row for each.")
    return quotes


def _entries(
    row: Row, down: str | None, quote_type: str | None, strikes: Mapping[str, Mapping[str, float]]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the location and the terms of each quote in a row."""
    terms = {name: x for name, x in row.cells.items() if name in _COLUMNS}
    other = "expiry" if down == "tenor" else "tenor"
    for column in (name for name in row.cells if name not in _COLUMNS):
        location = f"{row.location}, column {column.removeprefix('strike ')}"
        quoted = {**strikes.get(column, {other: column}), str(quote_type): row.cells[column]}
        if strikes and terms.keys() & {"strike", "offset"}:
            raise InputError(f"{location}: Its row has a strike or an offset too. Keep one.")
        yield location, terms | quoted
    if down is None or (len(terms) == len(row.cells) and terms.keys() & set(TYPES)):
        yield row.location, terms


def _quote(terms: dict[str, Any], defaults: Mapping[str, object]) -> OptionQuote:
    written = terms.pop("instrument", "swaption")
    instrument = conventions.spelled("instrument", written, _INSTRUMENTS)
    kind = CapQuote if instrument in ("cap", "floor") else SwaptionQuote
    fields = {field.name: field for field in dataclasses.fields(kind)}
    check_terms(terms, fields, f"a {instrument}", "Fill it in.")
    for name, value in defaults.items():
        checks.choice("option", name, DEFAULTS)
        if name in fields and (name != "shift" or "lognormal_vol" in terms):
            terms.setdefault(name, value)
    sides = {"payer": True, "receiver": False, "floor": False}
    return kind(**terms, payer=sides.get(instrument))


def limit_years(key: str, period: str) -> float:
    """Return a limit such as max_end = "20Y" in nominal years."""
    return conventions.nominal_years(conventions.period_name(key, period))


def selected(quote: OptionQuote, limits: Mapping[str, str]) -> bool:
    """Apply min_expiry, max_expiry, max_end and coterminal, in nominal years."""
    expiry, tenor = quote.span
    years, end = {key: limit_years(key, x) for key, x in limits.items()}, expiry + tenor
    # A cap from today has no one expiry, so only its end counts.
    return (
        (not expiry or years.get("min_expiry", 0.0) - SLACK <= expiry)
        and expiry <= years.get("max_expiry", expiry) + SLACK
        and end <= years.get("max_end", end) + SLACK
        and abs(end - years.get("coterminal", end)) <= SLACK
    )
