"""A job's trades and netting sets."""

import dataclasses
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from mcfarm import checks, trades
from mcfarm.analytics.book import CSA, DIRECTIONS, NettingSet
from mcfarm.errors import InputError
from mcfarm.jobs import tables
from mcfarm.jobs.market_data import MarketReader
from mcfarm.jobs.tables import Folder, Parser, Row, located
from mcfarm.market import conventions
from mcfarm.market.credit import Credit
from mcfarm.products.trades.terms import Trade

TYPES: dict[str, type[Trade]] = {
    "swap": trades.Swap,
    "ois": trades.OvernightSwap,
    "basis_swap": trades.BasisSwap,
    "fra": trades.FRA,
    "bond": trades.FixedBond,
    "cap": trades.Cap,
    "floor": trades.Floor,
    "swaption": trades.Swaption,
    "bermudan_swaption": trades.BermudanSwaption,
}


def _items(cell: str) -> list[str]:
    return [item for item in re.split(r"[\s;|]+", cell) if item]


def _steps(name: str, cell: str) -> list[tuple[Any, float]]:
    steps = [item.split("=") for item in _items(cell)]
    if any(len(step) != 2 for step in steps):
        raise InputError(f"{name}: write it like 2028-01-15=8000000 2030-01-15=5000000.")
    return [(tables.date(name, date), tables.number(name, amount)) for date, amount in steps]


def _exercised(name: str, cell: str) -> Any:
    return tables.date(name, cell) if cell[0].isdigit() else tables.flag(name, cell)


_NUMBERS = (
    "notional",
    "fixed_rate",
    "strike",
    "spread",
    "other_spread",
    "fixing_lag",
    "payment_lag",
)
_TRADE_COLUMNS: dict[str, Parser] = {
    **dict.fromkeys(("id", "netting_set", "type"), tables.text),
    **{field.name: tables.text for kind in TYPES.values() for field in dataclasses.fields(kind)},
    **dict.fromkeys(_NUMBERS, tables.number),
    "end_of_month": tables.flag,
    "amortisation": _steps,
    "exercise_dates": lambda _, cell: _items(cell),
    "exercised": _exercised,
}
_CSA_TERMS = [field.name for field in dataclasses.fields(CSA) if field.name != "direction"]
_SET_COLUMNS: dict[str, Parser] = {
    **dict.fromkeys(("id", "credit_curve", "csa"), tables.text),
    **dict.fromkeys(("hazard_rate", "recovery", *_CSA_TERMS), tables.number),
    "margin_period_flows": tables.text,
}


@dataclass(frozen=True)
class Booked:
    """A trade, its netting set and its row."""

    trade: Trade
    netting_set: str
    place: str


def read_trades(
    folder: Folder, name: str, netting_sets: Collection[str], earlier: dict[str, Booked]
) -> dict[str, Booked]:
    """Read a table of trades, whose ids differ from each other and from the earlier ones."""
    booked: dict[str, Booked] = {}
    for row in folder.table(name, _TRADE_COLUMNS):
        identifier, netting_set, _ = row.require("id", "netting_set", "type")
        with located(row.place):
            if first := booked.get(identifier) or earlier.get(identifier):
                raise InputError(f"id {identifier!r} is already used in {first.place}. Rename one.")
            checks.choice("netting_set", netting_set, netting_sets)
            booked[identifier] = Booked(_trade(row), netting_set, row.place)
    if not booked:
        raise InputError(f"{folder.path / name} has no trades. Add a row for each.")
    return booked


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


def read_netting_sets(reader: MarketReader, name: str) -> dict[str, NettingSet]:
    """Read the netting sets, as yet without trades."""
    sets: dict[str, NettingSet] = {}
    for row in reader.folder.table(name, _SET_COLUMNS):
        (identifier, recovery), cells = row.require("id", "recovery"), row.cells
        with located(row.place):
            if identifier in sets:
                raise InputError(f"id {identifier!r} is already used above. Rename one.")
            if ("hazard_rate" in cells) == ("credit_curve" in cells):
                raise InputError("Fill in exactly one of hazard_rate and credit_curve.")
            credit = Credit(hazard_rate=cells.get("hazard_rate", 0.0), recovery=recovery)
            if "credit_curve" in cells:
                credit = reader.credit(cells["credit_curve"], recovery)
            sets[identifier] = NettingSet({}, credit=credit, csa=_csa(cells))
    if not sets:
        raise InputError(f"{reader.folder.path / name} has no netting sets. Add a row for each.")
    return sets


def _csa(cells: dict[str, Any]) -> CSA | None:
    direction = conventions.spelled("csa", cells.get("csa", "none"), ("none", *DIRECTIONS))
    terms = {term: cells[term] for term in _CSA_TERMS if term in cells}
    if direction != "none":
        return CSA(direction=direction, **terms)
    for term in terms:
        raise InputError(f"{term} needs a CSA. Set csa to two_way, receive_only or post_only.")
    return None
