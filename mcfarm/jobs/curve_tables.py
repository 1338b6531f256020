"""Tables of discount factors, zero rates, hazard rates and CDS spreads."""

import datetime
from collections.abc import Collection
from itertools import pairwise
from typing import Any

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.jobs import cells
from mcfarm.jobs.cells import Cell
from mcfarm.jobs.problems import located
from mcfarm.jobs.tables import Folder, Parser, Row, Source
from mcfarm.market import conventions
from mcfarm.market.bootstrap import bootstrap_credit
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve
from mcfarm.market.piecewise import Piecewise

_PILLARS: dict[str, Parser] = {
    "date": cells.date,
    "time": cells.number,
    "tenor": conventions.period_name,
}


class UnreadError(InputError):
    """A table is of no use, because of faults that have been noted already."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder.problems[-1])


def _positive(name: str, cell: Cell) -> float:
    return checks.positive(name, cells.number(name, cell))


def _hazard(name: str, cell: Cell) -> float:
    return float(checks.not_negative(name, cells.number(name, cell)))


def curve(folder: Folder, source: Source, as_of: datetime.date | None) -> Curve:
    """Read discount factors or zero rates, in any order."""
    values: dict[str, Parser] = {"discount_factor": _positive, "zero_rate": cells.rate}
    quoted = {"rate": cells.text, "instrument": cells.text}
    rows = folder.table(source, _PILLARS | values | quoted)
    if any(row.cells.keys() & quoted for row in rows):
        raise InputError(
            f"{folder.name(source)}: a curve has discount_factor or zero_rate. To bootstrap "
            'quotes, name the file as { quotes = "file.csv", index = "ESTR" } in the job.'
        )
    column, times, rows = _sorted(folder, source, rows, values, as_of)
    with located(folder.name(source)):
        build = Curve if column == "discount_factor" else Curve.from_zero_rates
        return build(times, [row.cells[column] for row in rows], as_of=as_of)


def credit(folder: Folder, source: Source, recovery: float, discount: Curve | None) -> Credit:
    """Read CDS spreads, or hazard rates that each hold up to their pillar."""
    values: dict[str, Parser] = {"hazard_rate": _hazard, "spread": cells.rate}
    rows, as_of = folder.table(source, _PILLARS | values), discount.as_of if discount else None
    column, ends, rows = _sorted(folder, source, rows, values, as_of)
    numbers = [row.cells[column] for row in rows]
    with located(folder.name(source)):
        if column == "spread":
            if discount is None:
                raise InputError("CDS spreads need a curve. Give discount_curve=.")
            spreads = dict(zip((row.require("tenor")[0] for row in rows), numbers, strict=True))
            return bootstrap_credit(spreads, recovery=recovery, discount_curve=discount)
        if not ends[0]:
            raise InputError("Each hazard rate holds up to its pillar. Remove today's row.")
        return Credit(hazard_rate=Piecewise([0, *ends[:-1]], numbers), recovery=recovery)


def _sorted(
    folder: Folder, source: Source, rows: list[Row], values: Any, as_of: datetime.date | None
) -> tuple[str, list[float], list[Row]]:
    """Return the column of values that the table uses, its times, and its rows in their order."""
    if not all(row.sound for row in rows):
        raise UnreadError(folder)
    column, pillar = (_used(folder.name(source), rows, choices) for choices in (values, _PILLARS))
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


def _used(name: str, rows: list[Row], choices: Collection[str]) -> str:
    used = [column for column in choices if any(column in row.cells for row in rows)]
    if len(used) != 1:
        raise InputError(
            f"{name} needs rows with exactly one of the columns {', '.join(choices)}, but has "
            f"{' and '.join(used) or 'none'}."
        )
    return used[0]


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
