"""Tables of discount factors, zero rates, hazard rates and CDS spreads."""

import datetime
import math
from collections.abc import Callable, Collection
from itertools import pairwise

from mcfarm.core import checks
from mcfarm.errors import InputError
from mcfarm.jobs.problems import located
from mcfarm.jobs.tables import cells, quantities
from mcfarm.jobs.tables.folder import Folder, Source
from mcfarm.jobs.tables.header import Column, Layout, Parser
from mcfarm.jobs.tables.options import COMPOUNDINGS
from mcfarm.jobs.tables.quantities import RATE
from mcfarm.jobs.tables.table import Row, Table
from mcfarm.market import conventions
from mcfarm.market.cds import bootstrap_credit
from mcfarm.market.credit import Credit, credit_of
from mcfarm.market.curve import PER_YEAR, Curve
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
TERMINAL = (
    "ticker ric security name curve curvename pcs pricingsource lastupdate updated change chg"
)


_CURVE = Layout(
    "curves",
    _PILLARS
    | {"discount_factor": quantities.NUMBER, "zero_rate": RATE}
    | {"compounding": cells.text}
    | dict.fromkeys(("rate", "instrument"), cells.text),  # only to say that quotes are no curve
    synonyms=_SYNONYMS | {"rate": "fixing mid"},
    ignored=TERMINAL,
)
_CREDIT = Layout(
    "credit_curves",
    _PILLARS | {"hazard_rate": quantities.HAZARD_RATE, "spread": quantities.CDS_SPREAD},
    synonyms=_SYNONYMS,
    fallbacks={"spread": "mid"},
    ignored=f"{TERMINAL} bid ask",
)


class BadTableError(InputError):
    """A table has bad cells. Its message repeats the last one noted, so that none is added."""


def curve(folder: Folder, source: Source, as_of: datetime.date | None) -> Curve:
    """Read discount factors or zero rates, in any order."""
    table, values = folder.table(source, _CURVE), ("discount_factor", "zero_rate")
    if _filled(table, ("rate", "instrument")):
        raise InputError(
            f"{folder.name(source)}: a curve has discount_factor or zero_rate. To bootstrap "
            'quotes, name the file as { quotes = "file.csv", index = "ESTR" } in the job. If they '
            "are zero rates, call their column zero_rate."
        )
    column, times, rows = _sorted(folder, table, values, as_of)
    with located(table.name):
        if column == "discount_factor":
            return Curve(times, [row.cells[column] for row in rows], as_of=as_of)
        usual = table.settings.compounding
        if not (usual or _filled(table, ["compounding"])):
            folder.findings.remarks.append(
                f"{table.name}: Its zero rates were read as continuously compounded. If they are "
                'not, add a line such as compounding = "annual" under [tables].'
            )
        return Curve.from_zero_rates(times, [_continuous(x, usual) for x in rows], as_of=as_of)


def _continuous(row: Row, usual: str | None) -> float:
    """Return a row's zero rate with continuous compounding. Its own cell overrides the table's."""
    stated = row.cells.get("compounding") or usual or "continuous"
    rate, name = row.cells["zero_rate"], conventions.spelled("compounding", stated, COMPOUNDINGS)
    if name == "continuous" or abs(rate) >= 1:  # which the curve refuses
        return float(rate)
    return PER_YEAR[name] * math.log1p(rate / PER_YEAR[name])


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
            # The table has already doubted or refused the wide spreads that have no unit.
            return bootstrap_credit(
                spreads, recovery=recovery, discount_curve=discount, distressed=True
            )
        if not ends[0]:
            raise InputError("Each hazard rate holds up to its pillar. Remove today's row.")
        return credit_of(Piecewise([0, *ends[:-1]], numbers), recovery)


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
            with folder.problems.noted(row.location):
                _SIGNS[column](column, row.cells[column])
    if len(folder.problems) > noted or not all(row.valid for row in rows):
        raise BadTableError(folder.problems[-1])
    timed = []
    for row in rows:
        with located(row.location):
            timed.append((_time(pillar, row.require(pillar, column)[0], as_of), row))
    timed.sort(key=lambda pair: pair[0])
    for (before, first), (time, row) in pairwise(timed):
        if time == before:
            raise InputError(
                f"{row.location}: {pillar} {row.cells[pillar]} is already in {first.location}. "
                "Keep one."
            )
    return column, [time for time, _ in timed], [row for _, row in timed]


def _filled(table: Table, names: Collection[str]) -> list[Column]:
    """Return those of some columns that the table has, and that hold more than N/A."""
    present = filter(None, map(table.column, names))
    return [x for x in present if any(y and y.lower() not in cells.EMPTY for y in table.cells(x))]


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
        table.ask(f"It {problem}", ignore_columns=[str(x.title) for x in used[1:]])
    return used[0].name if used else next(iter(choices))


def _time(pillar: str, cell: float | str | datetime.date, as_of: datetime.date | None) -> float:
    """Convert a pillar's time, tenor or date to years from today."""
    if not isinstance(cell, str | datetime.date):
        time = cell
    elif as_of is not None:
        date = conventions.after(as_of, cell) if isinstance(cell, str) else cell
        time = (date - as_of).days / 365
    elif isinstance(cell, str):
        time = conventions.nominal_years(cell)
    else:
        raise InputError("Dates need a day to count from. Give as_of.")
    if time < 0:
        raise InputError(f"{pillar} {cell} is before as_of, {as_of or 'today'}. Remove the row.")
    return float(time)
