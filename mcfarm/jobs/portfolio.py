"""A job's table of trades, and the book that they make with its netting sets."""

import dataclasses
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mcfarm import checks, notices, trades
from mcfarm.analytics.book import NettingSet
from mcfarm.errors import InputError
from mcfarm.jobs.tables import cells, quantities, skipping, units
from mcfarm.jobs.tables.cells import Cell
from mcfarm.jobs.tables.folder import Folder, Source
from mcfarm.jobs.tables.header import Layout, Parser
from mcfarm.jobs.tables.table import Row
from mcfarm.market import conventions
from mcfarm.market.market import Market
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


class _Steps:
    """Reads an amortisation: each date, and the notional from then on."""

    units = quantities.SCALES

    def __call__(self, name: str, cell: Cell) -> list[tuple[Any, float]]:
        steps = [[cell.part(x.strip()) for x in item.split("=")] for item in _items(cell)]
        if any(len(step) != 2 for step in steps):
            raise InputError(f"{name}: write it like 2028-01-15=8000000 2030-01-15=5000000.")
        return [(cells.date(name, x), quantities.AMOUNT.read(name, y)[0]) for x, y in steps]


def _exercised(name: str, cell: Cell) -> Any:
    return cells.flag(name, cell) if cells.is_flag(cell) else cells.date(name, cell)


_BY_CHECK: dict[Any, Parser] = {
    checks.rate: quantities.RATE,
    checks.number: quantities.NUMBER,
    checks.flag: cells.flag,
}
_TRADE_COLUMNS: dict[str, Parser] = {
    **dict.fromkeys(("id", "netting_set", "type"), cells.text),
    **{
        field.name: _BY_CHECK.get(kind._CHECKS[field.name], cells.text)
        for kind in TYPES.values()
        for field in dataclasses.fields(kind)
    },
    "notional": quantities.AMOUNT,
    **dict.fromkeys(("spread", "other_spread"), quantities.SPREAD),
    **dict.fromkeys(("fixing_lag", "payment_lag"), quantities.Lag()),
    **dict.fromkeys(("start", "end", "expiry"), cells.date),
    "amortisation": _Steps(),
    "exercise_dates": _dates,
    "exercised": _exercised,
}
LAYOUT = Layout(
    "trades",
    _TRADE_COLUMNS,
    required=("id", "netting_set", "type"),
    synonyms={
        "id": "tradeid dealid traderef tradereference dealref tradeno tradenumber dealno",
        "netting_set": "nettingsetid nettingagreement",
        "type": "tradetype producttype instrumenttype",
        "side": "payrec payreceive payrecv payrcv payorreceive payerreceiver payrecfixed",
        "position": "buysell longshort",
        "start": "startdate effectivedate effective",
        "end": "enddate maturity maturitydate terminationdate termination",
        "expiry": "expirydate expirationdate optionexpiry",
        "notional": "nominal notionalamount nominalamount principal",
        "currency": "ccy",
        "fixed_rate": "fixedcoupon fixedlegrate fixrate",
        "fixed_frequency": "fixedfreq fixedlegfrequency fixedpayfreq fixedpaymentfrequency",
        "fixed_day_count": "fixeddc fixeddcc fixedbasis fixedlegdaycount fixeddaycountconvention",
        "index": "floatingindex floatindex floatingrateindex rateindex referencerate",
        "float_frequency": "floatfreq floatingfrequency floatingfreq floatinglegfrequency",
        "float_day_count": "floatdc floatdcc floatbasis floatingdaycount floatinglegdaycount",
        "spread": "floatspread floatingspread",
        "roll": "businessdayconvention bdc",
        "amortisation": "amortization",
    },
    fallbacks={
        "id": "trade deal ref reference",
        "netting_set": "counterparty cpty counterpartyid",
        "type": "product instrument",
        "side": "direction",
        "fixed_rate": "coupon rate",
    },
    remarks=(
        "book portfolio desk folder strategy trader salesperson sales broker legalentity "
        "counterpartyname lei uti usi isin externalid sourcesystem tradedate dealdate bookingdate "
        "lastupdated lastmodified asof asofdate valuationdate mtm npv pv marketvalue presentvalue "
        "fairvalue pnl dv01 pv01 bpv accrued accruedinterest"
    ),
    names=("id", "netting_set"),
)
_TINY_STEP = 1e-3  # of the notional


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
    table, shrunk = folder.table(source, LAYOUT), []
    for row in (row for row in table.rows() if row.cells):
        with folder.problems.noted(row.place):
            identifier, netting_set, _ = row.require("id", "netting_set", "type")
            if netting_set not in netting_sets and netting_set.isdecimal():
                # A workbook's format may show 12 as 00012, in only one of the two tables.
                same = [x for x in netting_sets if x.lstrip("0") == netting_set.lstrip("0")]
                netting_set = same[0] if len(same) == 1 else netting_set
            if (first := places.setdefault(identifier, row.place)) is not row.place:
                raise InputError(f"id {identifier!r} is already used in {first}. Rename one.")
            with folder.problems.noted(row.place):
                checks.choice("netting_set", netting_set, netting_sets or [netting_set])
            if row.sound:
                booked[identifier] = Booked(_trade(row), netting_set, row.place)
                largest = max((x for _, x in row.cells.get("amortisation", ())), default=0)
                if 0 < largest <= _TINY_STEP * row.cells["notional"]:
                    shrunk.append(row.number)
    if not table.body:
        raise InputError(f"{table.name} has no trades. Add a row for each.")
    if shrunk:
        table.warn(
            f", {skipping.listed(shrunk)}: amortisation leaves a thousandth of the notional or "
            "less. It does not share the notional's unit: write amounts in full, or as in 8m."
        )
    return booked


def warn_of_currencies(folder: Folder, held: Iterable[Booked], market: Market) -> None:
    """Warn of amounts that are marked in another currency than the book's. None is converted."""
    if not folder.findings.currencies:
        return
    stated = dict.fromkeys((x.trade.currency, *x.trade.index_names) for x in held)
    indices = filter(None, (market.index_name(x) for _, *names in stated for x in names))
    known = market.currency, *(x[0] for x in stated), *(market.index(x).currency for x in indices)
    currency = next(filter(None, known), None)
    for written, place in folder.findings.currencies.items():
        if currency is None and written not in units.SYMBOLS:
            currency = written
        elif currency and not units.may_mean(written, currency):
            notices.warn(
                f"{place} is marked {written}, but the book is in {currency}. It was read as "
                f"{currency}, with no conversion: mcfarm values one currency. Correct the mark, or "
                "convert the amounts."
            )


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
