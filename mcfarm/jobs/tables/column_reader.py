"""Parses one column of a table, and says what is in doubt about its unit."""

from collections.abc import Iterable
from typing import Any

from mcfarm.errors import InputError
from mcfarm.jobs.tables import cells, quantities, skipping
from mcfarm.jobs.tables.cells import Style, Unreadable
from mcfarm.jobs.tables.header import Column
from mcfarm.jobs.tables.options import Settings
from mcfarm.jobs.tables.quantities import Doubted, UnitError

ABSENT = object()


class ColumnReader:
    """Parses each distinct cell of a column once, and remembers which rows were in doubt."""

    def __init__(self, column: Column, style: Style, literal: bool) -> None:
        self.column, self.name, self._style, self._literal = column, column.name, style, literal
        self._known: dict[object, Any] = {}
        self._is_text = column.parser is cells.text
        self.is_amount = isinstance(column.parser, quantities.Amount)
        self.refused: list[tuple[int, UnitError]] = []
        self.doubted: list[tuple[int, Doubted]] = []
        self.currencies = {column.currency: 0} if column.currency else {}  # and their first rows
        self.bare: tuple[int, str] | None = None  # the first plain number, and its row

    def read(self, cell: str, number: int) -> Any:
        """Return a value, the error that stands for it, or ABSENT."""
        plain = type(cell) is str
        if plain and self._is_text:
            return cell if self._literal or cell.lower() not in cells.EMPTY else ABSENT
        # The text "1.250" and the number 1.250 are equal as strings, and may be read differently.
        identity = cell if plain else id(cell)
        if identity not in self._known:
            self._known[identity] = self._parse(cell, number)
        value = self._known[identity]
        if isinstance(value, Doubted):
            self.doubted.append((number, value))
            return value.value
        if isinstance(value, UnitError):
            self.refused.append((number, value))
        return value

    def _parse(self, cell: str, number: int) -> Any:
        if isinstance(cell, Unreadable):
            return InputError(f"{self.name}: {cell.reason}")
        if not self._literal and cell.lower() in cells.EMPTY:
            return ABSENT
        if self.is_amount and (currency := cells.currency(cell)):
            self.currencies.setdefault(currency, number)
        try:
            assert self.column.parser
            value = self.column.parser(self.name, cells.styled(cell, self._style))
        except InputError as error:
            return error.with_traceback(None)
        if isinstance(value, float) and value and cell[-1].isdigit() and not self._style.unit:
            self.bare = self.bare or (number, str(cell))
        return value


def about_units(readers: list[ColumnReader]) -> tuple[str, Settings, bool] | None:
    """Speak once of columns that share a unit: what to say, its answer, and whether it is fatal."""
    quantity = readers[0].column.quantity or readers[0].name
    bare = min((each.bare for each in readers if each.bare), default=None)
    mixed = f" A unit for the column applies to {bare[1]} in row {bare[0]} too." if bare else ""
    if refused := sorted((x for each in readers for x in each.refused), key=lambda x: x[0]):
        unit = "bp" if any(error.unit == "bp" for _, error in refused) else "%"
        said = f"row {refused[0][0]}: {refused[0][1]}, or put ({unit}) in the header."
        return said + _likewise(n for n, _ in refused) + mixed, {"units": {quantity: unit}}, True
    if doubted := [(n, x, each.name) for each in readers for n, x in each.doubted]:
        number, first, name = min(doubted, key=lambda x: x[0])
        said = f"row {number}: {name} {first.doubt}{_likewise(x[0] for x in doubted)}"
        answer = {"units": {quantity: first.unit}} if first.unit else {}
        return said + mixed * (first.unit == "%"), answer, False
    return None


def _likewise(numbers: Iterable[int]) -> str:
    others = sorted(set(numbers))[1:]
    return f" The same goes for {skipping.listed(others)}." if others else ""
