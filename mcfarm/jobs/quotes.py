"""Tables of swaption and cap quotes: one to a row, or a matrix of expiries and tenors."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any

from mcfarm import checks
from mcfarm.analytics.calibration.quotes import TYPES, CapQuote, OptionQuote, SwaptionQuote
from mcfarm.errors import InputError
from mcfarm.jobs import cells
from mcfarm.jobs.cells import Cell
from mcfarm.jobs.tables import Folder, Parser, Source
from mcfarm.market import conventions

_INSTRUMENTS = ("swaption", "payer", "receiver", "cap", "floor")
_CORNER = re.compile(r"(option\s*)?expir(y|ies)\s*([/\\x×]\s*(swap\s*)?tenors?)?|", re.I)  # noqa: RUF001
DEFAULTS = ("index", "fixed_frequency", "fixed_day_count", "float_frequency", "shift")


def _period(name: str, cell: Cell) -> str | float:
    return conventions.period_name(name, cell) if cell[-1].isalpha() else cells.number(name, cell)


def _matrix_column(title: str) -> str | None:
    """Name the column of expiries, and those of tenors such as 10Y or 10."""
    if _CORNER.fullmatch(title):
        return "expiry"
    found = re.fullmatch(r"([1-9]\d{0,2})\s*([MY]?)", title, re.I | re.A)
    return found and f"{found[1]}{found[2].upper() or 'Y'}"


_COLUMNS: dict[str, Parser] = {
    **dict.fromkeys(("name", "instrument", *DEFAULTS), cells.text),
    **dict.fromkeys(("expiry", "tenor"), _period),
    **dict.fromkeys((*TYPES, "weight"), cells.number),
    **dict.fromkeys(("offset", "shift"), cells.rate),
    "strike": lambda name, cell: None if cell.lower() == "atm" else cells.rate(name, cell),
}


def read(
    folder: Folder, source: Source, quote_type: str | None, defaults: Mapping[str, Any]
) -> dict[str, tuple[OptionQuote, str]]:
    """Return each quote and its place, by name. `defaults` fill what a row leaves out."""
    if quote_type is not None:
        quote_type = conventions.spelled("quote_type", quote_type, TYPES)
    rows = folder.table(source, _COLUMNS, _matrix_column)
    if quote_type is None and any(row.cells.keys() - _COLUMNS for row in rows):
        raise InputError(
            f"{folder.name(source)} is a matrix, which does not say what its numbers are. Set "
            f"quote_type to one of {', '.join(TYPES)}."
        )
    quotes: dict[str, tuple[OptionQuote, str]] = {}
    for row in (row for row in rows if row.sound):
        for place, terms in _entries(row.place, dict(row.cells), quote_type):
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
    if not rows:
        raise InputError(f"{folder.name(source)} has no quotes. Add a row for each.")
    return quotes


def _entries(place: str, terms: dict[str, Any], kind: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    tenors = {name: terms.pop(name) for name in list(terms) if name not in _COLUMNS}
    for tenor, value in tenors.items():
        yield f"{place}, column {tenor}", terms | {"tenor": tenor, kind: value}
    if not tenors and (kind is None or terms.keys() - {"expiry"}):
        yield place, terms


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
