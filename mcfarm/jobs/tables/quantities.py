"""Parsers of numbers that have units: rates, amounts, days and periods.

The unit nearest to a number counts: its own cell's, then its header's, then the job's. Without any,
a rate is a decimal. No unit is ever guessed from a number's size, but a size may raise a doubt.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import ClassVar, NamedTuple

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.jobs.tables import cells
from mcfarm.jobs.tables.cells import Cell
from mcfarm.market import conventions

SHARES = {"decimal": 0, "%": -2, "bp": -4}  # each unit's power of ten
SCALES = {"k": 3, "m": 6, "millions": 6, "bn": 9}
_INFINITE = ("inf", "+inf", "infinite", "infinity", "unlimited", "∞")


class Doubted(NamedTuple):
    """A value that is used, though its cell may have meant another."""

    value: object
    doubt: str  # it follows the column's name
    unit: str = ""  # the unit that would give the other reading, if one would


class UnitError(InputError):
    """A bare number that is impossible as a decimal."""

    def __init__(self, message: str, unit: str) -> None:
        super().__init__(message)
        self.unit = unit  # the likeliest


@dataclass(frozen=True)
class Number:
    """A number that any unit only scales."""

    units: ClassVar[Mapping[str, int]] = SHARES
    example: ClassVar[str] = "0.025, 2.5% or 25bp"

    def __call__(self, name: str, cell: Cell) -> float | Doubted:
        """Read a cell."""
        return self.read(name, cell)[0]

    def read(self, name: str, cell: Cell) -> tuple[float, str]:
        """Return the value, and the unit that it was stated in."""
        value, unit, _ = cells.measure(name, cell, self.example, small=isinstance(self, Rate))
        if not unit and cell.style.unit in SCALES:  # a format may show it in those millions already
            value = value.scaleb(getattr(cell, "power", 0))
        unit = unit or cell.style.unit
        if unit and unit not in self.units:
            raise InputError(f"{name}: {cell} has the wrong unit. Write it like {self.example}.")
        return checks.number(name, float(value.scaleb(self.units.get(unit, 0)))), unit


@dataclass(frozen=True)
class Rate(Number):
    """A rate, a spread or a volatility, which people write in percent as often as not.

    Attributes:
        doubtful: From this size on, a bare number is more likely a percentage.
        largest: No larger value is possible.
        basis_points: From this size on, a bare number is more likely in basis points.
    """

    doubtful: float
    largest: float = math.nextafter(1, 0)
    basis_points: float = 100
    lowest: float = -math.inf  # from here down it is doubtful too
    least_in_percent: float = 0.0  # below this, a number under a header's % is doubtful

    def __call__(self, name: str, cell: Cell) -> float | Doubted:
        """Read a cell, and refuse or doubt it if it seems to lack its unit."""
        value, unit = self.read(name, cell)
        percent = f"{Decimal(repr(value)).scaleb(2).normalize():,f}%"
        if abs(value) > self.largest:
            if unit:
                raise InputError(f"{name} is {percent}, which is too large. Check its unit.")
            raise UnitError(
                f"{name} is {value:g}. Numbers without a unit are decimals, so that would be "
                f"{percent}: write {value:g}%, {value:g}bp or {value / 100:g}",
                "bp" if abs(value) >= self.basis_points else "%",
            )
        if not unit and (abs(value) >= self.doubtful or value <= self.lowest):
            return Doubted(
                value,
                f"is {value:g} with no unit, and was read as a decimal: {percent}. If it means "
                f"{value:g}% ({value / 100:g}), write that. If not, write {percent}.",
                "%",
            )
        if unit == "%" and cell[-1].isdigit() and 0 < value < self.least_in_percent:
            return Doubted(
                value,
                f"is {cell} in a column of percentages, and was read as {percent}. If it is a "
                "decimal, take the unit out of the header.",
            )
        return value


@dataclass(frozen=True)
class Amount(Number):
    """Money, perhaps in thousands, millions or billions."""

    units: ClassVar[Mapping[str, int]] = SCALES
    example: ClassVar[str] = "1250000 or 1.25m"

    unlimited: bool = False  # whether it may be infinite

    def __call__(self, name: str, cell: Cell) -> float | Doubted:
        """Read a cell, and doubt one that seems to be in full already under a header's scale."""
        if self.unlimited and cell.lower() in _INFINITE:
            return math.inf
        value, unit = self.read(name, cell)
        if unit and unit == cell.style.unit and abs(value) >= 1e11 and cell[-1].isdigit():
            scale = 10 ** SCALES[unit]
            return Doubted(
                value,
                f"is {value / scale:,g} in a column of {scale:,}s, and was read as {value:,.0f}. "
                "If it is in full already, take the unit out of the header.",
            )
        return value


@dataclass(frozen=True)
class Lag(Number):
    """Business days."""

    units: ClassVar[Mapping[str, int]] = {"days": 0, "business days": 0}
    example: ClassVar[str] = "2, in business days"


@dataclass(frozen=True)
class CalendarDays(Number):
    """Calendar days, from weeks or business days too. Five business days make a week."""

    units: ClassVar[Mapping[str, int]] = dict.fromkeys(
        ("days", "calendar days", "business days", "weeks"), 0
    )
    example: ClassVar[str] = "14 calendar days, 10BD or 2W"

    ambiguous: bool = False  # whether the column's name leaves open which days it counts

    def __call__(self, name: str, cell: Cell) -> float | Doubted:
        """Read a cell, and say how if it could be in business days."""
        days, unit = self.read(name, cell)
        if unit == "days" and cell.style.unit.endswith(" days"):
            unit = cell.style.unit
        weekdays = round(days * 7 / 5) if days.is_integer() else days
        if self.ambiguous and days and unit in ("", "days"):
            return Doubted(
                days,
                f"is {days:g}, and was read as {days:g} calendar days. If it means {days:g} "
                f"business days ({weekdays:g} calendar days), write {days:g}BD. If not, write "
                f"{days:g}CD.",
                "business days",
            )
        return {"business days": weekdays, "weeks": 7 * days}.get(unit, days)


@dataclass(frozen=True)
class Years(Number):
    """A time in years."""

    units: ClassVar[Mapping[str, int]] = {"years": 0}
    example: ClassVar[str] = "2.5, in years"


@dataclass(frozen=True)
class Period:
    """A period such as 3M, or a number in its column's unit.

    A matrix states the unit of its quotes in its corner, so those units are allowed, and ignored.
    """

    units: ClassVar[tuple[str, ...]] = ("years", "months", "m", "weeks", "days", *SHARES)

    years: bool = False  # whether a bare number is in years

    def __call__(self, name: str, cell: Cell) -> str | float:
        """Read a cell."""
        unit = "" if cell.style.unit in SHARES else cell.style.unit
        if cell[-1].isalpha() or not (unit or self.years):
            return conventions.period_name(name, str(cell))
        count, own, _ = cells.measure(name, cell, "5Y or 3M")
        if own:
            raise InputError(f"{name}: {cell} is not a period. Write it like 5Y or 3M.")
        if self.years and (not unit or (unit == "years" and count % 1)):
            return float(count)
        return conventions.period_name(name, f"{count.normalize():f}{unit[0]}")


NUMBER, AMOUNT = Number(), Amount()
# Few currencies pay 15%, none has paid -2%, and few swaps have a spread of 500 bp.
RATE = Rate(doubtful=0.15, lowest=-0.02)
SPREAD = Rate(doubtful=0.05, basis_points=5)
CDS_SPREAD = Rate(doubtful=0.15, basis_points=15)
HAZARD_RATE = Rate(doubtful=0.25, largest=1, basis_points=25)
RECOVERY = Rate(doubtful=math.inf, largest=1, basis_points=math.inf, least_in_percent=0.01)
