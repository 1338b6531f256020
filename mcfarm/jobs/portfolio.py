"""A job's trades and netting sets."""

import dataclasses
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mcfarm import checks, trades
from mcfarm.analytics.book import CSA, DIRECTIONS, NettingSet
from mcfarm.errors import InputError
from mcfarm.jobs import cells, curve_tables
from mcfarm.jobs.cells import Cell
from mcfarm.jobs.tables import Folder, Parser, Row, Source
from mcfarm.market import conventions
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve
from mcfarm.products.trades.terms import Trade

TYPES: dict[str, type[Trade]] = {x.TYPE: x for x in (getattr(trades, x) for x in trades.__all__)}


def _items(cell: Cell) -> list[str]:
    """Split at semicolons or bars if there are any, or else at spaces."""
    return [
        x.strip(" ,")
        for x in re.split(r"[;|\n]" if re.search(r"[;|\n]", cell) else r"\s+", cell)
        if x.strip()
    ]


def _dates(name: str, cell: Cell) -> list[Any]:
    with suppress(InputError):
        return [cells.date(name, cell)]
    return [cells.date(name, cell.part(item)) for item in _items(cell)]


def _steps(name: str, cell: Cell) -> list[tuple[Any, float]]:
    steps = [[cell.part(x.strip()) for x in item.split("=")] for item in _items(cell)]
    if any(len(step) != 2 for step in steps):
        raise InputError(f"{name}: write it like 2028-01-15=8000000 2030-01-15=5000000.")
    return [(cells.date(name, date), cells.number(name, amount)) for date, amount in steps]


def _exercised(name: str, cell: Cell) -> Any:
    return cells.flag(name, cell) if cells.is_flag(cell) else cells.date(name, cell)


_BY_CHECK: dict[Any, Parser] = {
    checks.rate: cells.rate,
    checks.number: cells.number,
    checks.flag: cells.flag,
}
_TRADE_COLUMNS: dict[str, Parser] = {
    **dict.fromkeys(("id", "netting_set", "type"), cells.text),
    **{
        field.name: _BY_CHECK.get(kind._CHECKS[field.name], cells.text)
        for kind in TYPES.values()
        for field in dataclasses.fields(kind)
    },
    **dict.fromkeys(("notional", "fixing_lag", "payment_lag"), cells.number),
    **dict.fromkeys(("start", "end", "expiry"), cells.date),
    "amortisation": _steps,
    "exercise_dates": _dates,
    "exercised": _exercised,
}
_CSA_TERMS = [field.name for field in dataclasses.fields(CSA) if field.name != "direction"]
_SET_COLUMNS: dict[str, Parser] = {
    **dict.fromkeys(("id", "credit_curve", "csa"), cells.text),
    **dict.fromkeys(("hazard_rate", "recovery", *_CSA_TERMS), cells.number),
    "margin_period_flows": cells.text,
}


@dataclass(frozen=True)
class Booked:
    """A trade, its netting set and its row."""

    trade: Trade
    netting_set: str
    place: str


def read_trades(
    folder: Folder, source: Source, netting_sets: Collection[str], earlier: Mapping[str, Booked]
) -> dict[str, Booked]:
    """Read a table of trades, whose ids differ from each other and from the earlier ones."""
    booked, places = {}, {name: each.place for name, each in earlier.items()}
    rows = folder.table(source, _TRADE_COLUMNS)
    for row in (row for row in rows if row.cells):
        with folder.problems.noted(row.place):
            identifier, netting_set, _ = row.require("id", "netting_set", "type")
            if (first := places.setdefault(identifier, row.place)) is not row.place:
                raise InputError(f"id {identifier!r} is already used in {first}. Rename one.")
            with folder.problems.noted(row.place):
                checks.choice("netting_set", netting_set, netting_sets or [netting_set])
            if row.sound:
                booked[identifier] = Booked(_trade(row), netting_set, row.place)
    if not rows:
        raise InputError(f"{folder.name(source)} has no trades. Add a row for each.")
    return booked


def book(sets: Mapping[str, NettingSet], booked: Mapping[str, Booked]) -> dict[str, NettingSet]:
    """Put the trades into their netting sets."""
    grouped: dict[str, dict[str, Trade]] = {}
    for name, each in booked.items():
        grouped.setdefault(each.netting_set, {})[name] = each.trade
    return {name: each.replace(trades=grouped.get(name, {})) for name, each in sets.items()}


def _trade(row: Row) -> Trade:
    name = conventions.spelled("type", row.cells["type"], TYPES)
    fields = {field.name: field for field in dataclasses.fields(TYPES[name])}
    terms = {key: x for key, x in row.cells.items() if key not in ("id", "netting_set", "type")}
    if "strike" in fields and "strike" not in terms and "fixed_rate" in terms:
        terms["strike"] = terms.pop("fixed_rate")  # a table of mixed trades has one column for both
    if "position" not in fields and terms.get("position", "").lower() == "long":
        del terms["position"]  # which changes nothing
    for column in (column for column in terms if column not in fields):
        raise InputError(f"{column} does not apply to the type {name}. Leave it empty.")
    for key, field in fields.items():
        if key not in terms and field.default is dataclasses.MISSING:
            raise InputError(f"{key} is missing. The type {name} needs it.")
    return TYPES[name](**terms)


def read_netting_sets(
    folder: Folder, source: Source, discount: Curve | None
) -> dict[str, NettingSet]:
    """Read the netting sets, as yet without trades."""
    sets: dict[str, NettingSet] = {}
    rows = folder.table(source, _SET_COLUMNS)
    for row in (row for row in rows if row.cells):
        with folder.problems.noted(row.place):
            if (identifier := row.require("id")[0]) in sets:
                raise InputError(f"id {identifier!r} is already used above. Rename one.")
            sets[identifier] = NettingSet({})  # so that its trades are not blamed for its faults
            if row.sound:
                sets[identifier] = NettingSet(
                    {}, credit=_credit(folder, row, discount), csa=_csa(row)
                )
    if not rows:
        raise InputError(f"{folder.name(source)} has no netting sets. Add a row for each.")
    return sets if all(row.cells for row in rows) else {}


def _credit(folder: Folder, row: Row, discount: Curve | None) -> Credit | None:
    if ("hazard_rate" in row.cells) == ("credit_curve" in row.cells):
        raise InputError("Fill in exactly one of hazard_rate and credit_curve.")
    flat = Credit(
        hazard_rate=row.cells.get("hazard_rate", 0.0), recovery=row.require("recovery")[0]
    )
    if "hazard_rate" in row.cells:
        return flat
    terms = row.cells["credit_curve"], flat.recovery, discount
    return folder.problems.attempt(lambda: curve_tables.credit(folder, *terms), None)


def _csa(row: Row) -> CSA | None:
    direction = conventions.spelled("csa", row.cells.get("csa", "none"), ("none", *DIRECTIONS))
    terms = {term: row.cells[term] for term in _CSA_TERMS if term in row.cells}
    if direction != "none":
        return CSA(direction=direction, **terms)
    for term in terms:
        raise InputError(f"{term} needs a CSA. Set csa to two_way, receive_only or post_only.")
    return None
