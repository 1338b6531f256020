"""Tables of discount factors, zero rates, a curve's quotes, hazard rates and CDS spreads."""

import datetime
from collections.abc import Callable, Collection
from itertools import pairwise
from typing import Any

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.jobs.problems import located
from mcfarm.jobs.tables import cells, quantities, units
from mcfarm.jobs.tables.cells import Cell
from mcfarm.jobs.tables.folder import Folder, Source
from mcfarm.jobs.tables.header import Column, Layout, Parser
from mcfarm.jobs.tables.quantities import RATE
from mcfarm.jobs.tables.table import Row, Table
from mcfarm.market import conventions
from mcfarm.market.bootstrap import INSTRUMENTS, bootstrap_credit, tenor_name, usual_instrument
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve
from mcfarm.market.indices import Index
from mcfarm.market.piecewise import Piecewise

_PILLARS: dict[str, Parser] = {
    "date": cells.date,
    "time": quantities.Years(),
    "tenor": quantities.Period(),
}
_SYNONYMS = {
    "date": "fixingdate maturity maturitydate enddate pillardate",
    "tenor": "term period",
    "discount_factor": "df discount",
    "zero_rate": "zero",
    "hazard_rate": "hazard",
    "spread": "cdsspread parspread",
}
_SIGNS: dict[str, Callable[[str, float], object]] = {
    "discount_factor": checks.positive,
    "hazard_rate": checks.not_negative,
    "spread": checks.not_negative,
}
_WIDEST_QUOTE = 0.002
_TERMINAL = (
    "ticker ric security name curve curvename pcs pricingsource lastupdate updated change chg"
)


class _QuotedTenor(quantities.Period):
    def __call__(self, name: str, cell: Cell) -> str | float:
        return tenor_name(name, str(cell)) if cell[-1].isalpha() else super().__call__(name, cell)


_CURVE = Layout(
    "curves",
    _PILLARS
    | {"discount_factor": quantities.NUMBER, "zero_rate": RATE}
    | dict.fromkeys(("rate", "instrument"), cells.text),  # only to say that quotes are no curve
    synonyms=_SYNONYMS | {"rate": "fixing mid"},
    remarks=_TERMINAL,
)
_CREDIT = Layout(
    "credit_curves",
    _PILLARS | {"hazard_rate": quantities.HAZARD_RATE, "spread": quantities.CDS_SPREAD},
    synonyms=_SYNONYMS,
    fallbacks={"spread": "mid"},
    remarks=f"{_TERMINAL} bid ask",
)
_QUOTES = Layout(
    "curves",
    {
        "instrument": lambda name, cell: conventions.spelled(name, str(cell), INSTRUMENTS),
        "tenor": _QuotedTenor(),
        **dict.fromkeys(("rate", "bid", "ask"), RATE),
        "unit": cells.text,
    },
    required=("tenor", "rate"),
    synonyms={
        "tenor": "term period",
        "rate": "fixing mid midrate pxmid marketrate parrate swaprate quote",
        "bid": "pxbid",
        "ask": "pxask offer",
        "instrument": "instrumenttype",
    },
    fallbacks={"tenor": "maturity", "rate": "last pxlast lastprice close value"},
    remarks=f"{_TERMINAL} maturitydate zerorate discount discountfactor",
)


class UnreadError(InputError):
    """A table is of no use, because of faults that have been noted already."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder.problems[-1])


def curve(folder: Folder, source: Source, as_of: datetime.date | None) -> Curve:
    """Read discount factors or zero rates, in any order."""
    table, values = folder.table(source, _CURVE), ("discount_factor", "zero_rate")
    if _filled(table, ("rate", "instrument")):
        raise InputError(
            f"{folder.name(source)}: a curve has discount_factor or zero_rate. To bootstrap "
            'quotes, name the file as { quotes = "file.csv", index = "ESTR" } in the job.'
        )
    column, times, rows = _sorted(folder, table, values, as_of)
    with located(table.name):
        build = Curve if column == "discount_factor" else Curve.from_zero_rates
        return build(times, [row.cells[column] for row in rows], as_of=as_of)


def quotes(
    folder: Folder, source: Source, index: Index, as_of: datetime.date
) -> list[tuple[str, str, float]]:
    """Read the quotes to bootstrap a curve from. Without a rate, take the mid of bid and ask."""
    table = folder.table(source, _QUOTES)
    sides = [column for column in map(table.column, ("bid", "ask")) if column]
    names = ["bid", "ask"] if len(sides) == 2 and not table.column("rate") else ["rate"]
    for column in sides:
        column.skipped, column.quantity = column.name not in names, "rate"
        column.unit = column.unit or max(side.unit for side in sides)
    _join_tenors(table)
    rows, found = list(table.rows(["tenor", *names])), []
    for row in rows:
        if not row.sound:
            raise UnreadError(folder)
        with located(row.place):
            tenor, *rates = row.require("tenor", *names)
            if 0 in rates and max(map(abs, rates)) > _WIDEST_QUOTE:
                raise InputError("One of bid and ask is 0, so it is missing. Give both, or a rate.")
        instrument = row.cells.get("instrument") or usual_instrument(tenor, index, as_of)
        found.append((instrument, tenor, sum(rates) / len(rates)))
    return found


def _join_tenors(table: Table) -> None:
    """A terminal may put 18 and MO into two columns. A unit that is the rate's joins the rate."""
    if (unit := table.column("unit")) is None:
        return
    place = table.place_of(unit)
    for _, row in table.body:
        word = "".join(row[place : place + 1])
        share = units.UNITS.get(word.lower()) in quantities.SHARES
        for column in map(table.column, ("rate", "bid", "ask") if share else ("tenor",)):
            if (
                word
                and column
                and "".join(row[(n := table.place_of(column)) : n + 1])[-1:].isdigit()
            ):
                row[n] = (cells.Exact if isinstance(row[n], cells.Exact) else str)(row[n] + word)


def credit(folder: Folder, source: Source, recovery: float, discount: Curve | None) -> Credit:
    """Read CDS spreads, or hazard rates that each hold up to their pillar."""
    table, as_of = folder.table(source, _CREDIT), discount.as_of if discount else None
    column, ends, rows = _sorted(folder, table, ("hazard_rate", "spread"), as_of)
    numbers = [row.cells[column] for row in rows]
    with located(table.name):
        if column == "spread":
            if discount is None:
                raise InputError("CDS spreads need a curve. Give discount_curve=.")
            spreads = dict(zip((row.require("tenor")[0] for row in rows), numbers, strict=True))
            return bootstrap_credit(spreads, recovery=recovery, discount_curve=discount)
        if not ends[0]:
            raise InputError("Each hazard rate holds up to its pillar. Remove today's row.")
        return Credit(hazard_rate=Piecewise([0, *ends[:-1]], numbers), recovery=recovery)


def _sorted(
    folder: Folder, table: Table, values: Collection[str], as_of: datetime.date | None
) -> tuple[str, list[float], list[Row]]:
    """Return the column of values that the table uses, its times, and its rows in their order."""
    preferred = ("tenor", "date", "time") if table.column("spread") else _PILLARS
    column, pillar = (_used(table, choices) for choices in (values, preferred))
    rows = list(table.rows([pillar, column]))
    noted = len(folder.problems)
    for row in rows:
        if column in _SIGNS and column in row.cells:
            with folder.problems.noted(row.place):
                _SIGNS[column](column, row.cells[column])
    if len(folder.problems) > noted or not all(row.sound for row in rows):
        raise UnreadError(folder)
    timed = []
    for row in rows:
        with located(row.place):
            timed.append((_time(pillar, row.require(pillar, column)[0], as_of), row))
    timed.sort(key=lambda pair: pair[0])
    for (before, first), (time, row) in pairwise(timed):
        if time == before:
            raise InputError(
                f"{row.place}: {pillar} {row.cells[pillar]} is already in {first.place}. Keep one."
            )
    return column, [time for time, _ in timed], [row for _, row in timed]


def _filled(table: Table, names: Collection[str]) -> list[Column]:
    """Return those of some columns that the table has, and that hold more than N/A."""
    return [
        x
        for x in map(table.column, names)
        if x and any(cell and cell.lower() not in cells.EMPTY for cell in table.cells(x))
    ]


def _used(table: Table, choices: Collection[str]) -> str:
    """Return the one of some columns that is filled. If several are, the job has to choose."""
    used = _filled(table, choices)
    if len(used) > 1 or not (used or table.unknown):
        problem = (
            f"needs rows with exactly one of the columns {', '.join(choices)}, but has "
            f"{' and '.join(x.name for x in used) or 'none'}."
        )
        if not used:
            raise InputError(f"{table.name} {problem}")
        table.ask(
            f"row {table.line}: It {problem}", ignore_columns=[str(x.title) for x in used[1:]]
        )
    return used[0].name if used else next(iter(choices))


def _time(pillar: str, cell: Any, as_of: datetime.date | None) -> float:
    if pillar == "time":
        time = cell
    elif as_of is None:
        if pillar == "date":
            raise InputError("Dates need a day to count from. Give as_of.")
        time = conventions.nominal_years(cell)
    else:
        time = ((conventions.after(as_of, cell) if pillar == "tenor" else cell) - as_of).days / 365
    if time < 0:
        raise InputError(f"{pillar} {cell} is before as_of, {as_of or 'today'}. Remove the row.")
    return float(time)
