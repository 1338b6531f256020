"""A job's trades, from a table or from ORE's XML, and the book that they make."""

import dataclasses
import functools
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

from mcfarm import trades
from mcfarm.core import checks
from mcfarm.errors import InputError
from mcfarm.jobs.inputs.trade_columns import LAYOUT, TYPES
from mcfarm.jobs.tables import skipping
from mcfarm.jobs.tables.folder import Folder, Source
from mcfarm.jobs.tables.table import Row, check_terms
from mcfarm.market import conventions
from mcfarm.market.market import Market
from mcfarm.products.base import Product
from mcfarm.products.trades.base import LegTrade, Trade
from mcfarm.products.trades.multi_leg import MultiLeg
from mcfarm.valuation.book import NettingSet

_LABELS = ("id", "netting_set", "type", "leg")
_TINY_STEP = 1e-3  # of the notional


@dataclass(frozen=True)
class Booked:
    """A trade, its netting set and its row."""

    trade: Product
    netting_set: str
    location: str


def read_trades(
    folder: Folder,
    source: Source,
    netting_sets: Collection[str],
    earlier: Mapping[str, Booked],
    market: Market,
    skip_unsupported: bool = False,
    currencies: Collection[str] = (),
) -> dict[str, Booked]:
    """Read trades, whose ids differ from each other and from the earlier ones.

    In ORE's XML, a trade outside the `currencies` is not supported, if any are given.
    """
    booked, locations = {}, {name: each.location for name, each in earlier.items()}
    found: Iterable[tuple[str, str, str, Trade | None]]
    if isinstance(source, str | os.PathLike) and folder.is_portfolio_xml(os.fspath(source)):
        from mcfarm.jobs.inputs.ore import portfolio as ore  # so that other jobs start sooner

        found = ore.read(folder, os.fspath(source), market, skip_unsupported, currencies)
    else:
        found = _of_table(folder, source)
    for location, identifier, netting_set, trade in found:
        with folder.problems.noted(location):
            if netting_set not in netting_sets and netting_set.isdecimal():
                # A workbook's format may show 12 as 00012, in only one of the two tables.
                same = [x for x in netting_sets if x.lstrip("0") == netting_set.lstrip("0")]
                netting_set = same[0] if len(same) == 1 else netting_set
            if (first := locations.setdefault(identifier, location)) is not location:
                raise InputError(f"id {identifier!r} is already used in {first}. Rename one.")
            if trade is not None:
                booked[identifier] = Booked(trade, netting_set, location)
            checks.choice("netting_set", netting_set, netting_sets or [netting_set])
    return booked


def _of_table(folder: Folder, source: Source) -> Iterator[tuple[str, str, str, Trade | None]]:
    """Yield each trade's location, id and netting set, and the trade unless it has a problem."""
    table, shrunk = folder.table(source, LAYOUT), []
    rows: Iterable[Row] = (row for row in table.rows() if row.cells)
    legs: dict[str, list[Row]] = {}
    if table.column("leg"):  # the legs of a trade may stand anywhere
        rows = list(rows)
        for row in (row for row in rows if "id" in row.cells):
            legs.setdefault(row.cells["id"], []).append(row)
        legs = {name: own for name, own in legs.items() if any("leg" in x.cells for x in own)}
    for row in rows:
        own, trade = legs.get(row.cells.get("id", ""), [row]), None
        with folder.problems.noted(row.location):
            identifier, netting_set, _ = row.require("id", "netting_set", "type")
            if row is own[0]:
                if all(each.valid for each in own):
                    with folder.problems.noted(row.location):
                        trade = _of_legs(own, folder) if identifier in legs else _trade(row)
                yield row.location, identifier, netting_set, trade
        largest = max((x for _, x in row.cells.get("amortisation", ())), default=0)
        notional = row.cells.get("notional")
        if isinstance(notional, float) and 0 < largest <= _TINY_STEP * notional:
            shrunk.append(row.number)
    if not table.body:
        raise InputError(f"{table.name} has no trades. Add a row for each.")
    if shrunk:
        table.warn(
            f"{skipping.listed(shrunk)}: amortisation leaves a thousandth of the notional or "
            "less. It does not share the notional's unit: write amounts in full, or as in 8m."
        )


def _of_legs(rows: list[Row], folder: Folder) -> Trade | None:
    """Join the rows of one id: one for each leg and, for a swaption, one for the option."""
    legs, heads, names = [], list[Row](), set()
    for row in rows:
        with folder.problems.noted(row.location):
            kind = TYPES[conventions.spelled("type", row.require("type")[0], TYPES)]
            if row.require("netting_set") != [rows[0].cells["netting_set"]]:
                raise InputError(
                    f"netting_set differs from that of its trade in {rows[0].location}."
                )
            if issubclass(kind, MultiLeg) and not heads:
                heads.append(row)
                continue
            if not issubclass(kind, LegTrade):
                kinds = ", ".join(name for name, x in TYPES.items() if issubclass(x, LegTrade))
                raise InputError(
                    f"A {kind.TYPE} is no leg. Use one of {kinds}. If the row is a whole trade, "
                    "leave the leg empty in every row of its id, or list leg in ignore_columns."
                )
            if (name := row.require("leg")[0]) in names:
                raise InputError(f"leg {name!r} of this trade is given twice. Number each leg.")
            names.add(name)
            legs.append(_trade(row))
    if len(legs) + len(heads) < len(rows):
        return None
    return _trade(heads[0], legs=legs) if heads else trades.MultiLegSwap(legs=legs)


def book(sets: Mapping[str, NettingSet], booked: Mapping[str, Booked]) -> dict[str, NettingSet]:
    """Put the trades into their netting sets."""
    grouped: dict[str, dict[str, Product]] = {}
    for name, each in booked.items():
        grouped.setdefault(each.netting_set, {})[name] = each.trade
    return {name: each.replace(trades=grouped.get(name, {})) for name, each in sets.items()}


def _trade(row: Row, **legs: list[Trade]) -> Trade:
    name = conventions.spelled("type", row.cells["type"], TYPES)
    fields = _fields(TYPES[name])
    if "legs" in fields and not legs:
        raise InputError(f"A {name} needs a row for each leg, with its id and a number under leg.")
    terms = {key: x for key, x in row.cells.items() if key not in _LABELS}
    terms.update(legs)
    if "strike" in fields and "strike" not in terms and "fixed_rate" in terms:
        terms["strike"] = terms.pop("fixed_rate")  # a table of mixed trades has one column for both
    if "position" not in fields and terms.get("position", "").lower() == "long":
        del terms["position"]  # an export may mark every swap as long
    check_terms(terms, fields, f"the type {name}", f"The type {name} needs it.")
    return TYPES[name](**terms)


@functools.cache
def _fields(kind: type[Trade]) -> dict[str, dataclasses.Field[object]]:
    return {field.name: field for field in dataclasses.fields(kind)}
