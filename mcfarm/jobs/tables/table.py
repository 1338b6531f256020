"""A table between its file and its rows. Every message names the file, the row and the column."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mcfarm import checks, notices
from mcfarm.errors import InputError
from mcfarm.jobs.problems import Findings
from mcfarm.jobs.tables import cells, doubts, merges, options, questions, sheet, skipping, units
from mcfarm.jobs.tables.cells import Style
from mcfarm.jobs.tables.column_reader import ABSENT, ColumnReader, about_units
from mcfarm.jobs.tables.header import Column, Header, Layout
from mcfarm.jobs.tables.options import Settings
from mcfarm.jobs.tables.quantities import UnitError
from mcfarm.jobs.tables.sheet import Sheet

_GAPS = (".", "..", "nd", "nan", "#n/a", "#n/a n/a", "n.a.")
_MOST_PROBLEMS = 1000  # in one table. Past that, the mend is not cell by cell.


@dataclass(frozen=True)
class Row:
    """The values of a row's cells that are not empty, and where it stands."""

    place: str
    number: int
    cells: dict[str, Any]
    sound: bool = True  # if not, its faults have been noted

    def require(self, *columns: str) -> list[Any]:
        """Return some cells, all of which must be filled."""
        for column in columns:
            if column not in self.cells:
                raise InputError(f"{column} is missing. Fill it in.")
        return [self.cells[column] for column in columns]


class Table:
    """A header and the rows of data under it.

    Its reader may adjust the `columns` and `ask` for settings, and then takes the `rows`. All that
    the job would have to say of the table comes in one message, with the lines that say it.

    Attributes:
        name: Where it is, for messages.
        settings: The job's options for it.
        columns: The meaning of each title.
        corner: The first column that holds anything.
        above: The rows above the header.
        body: The rows of data.
        date_order: The order of day and month, if neither the job nor the cells settle it.
    """

    def __init__(
        self,
        name: str,
        found: Sheet,
        layout: Layout,
        settings: Settings,
        findings: Findings,
        advice: Callable[[Settings], str],
    ) -> None:
        self.name, self.settings = name, settings
        self.date_order: str | None = None
        self._sheet, self._layout, self._findings, self._advice = found, layout, findings, advice
        self._header = Header(layout, settings)
        self._skipped: dict[str, list[int]] = {}
        self._questions: list[str] = []
        self._answers: Settings = {}
        if not found.rows:
            raise InputError(f"{name} is empty. Its first row must name its columns.")
        at = self._header.find(found.rows[: sheet.HEADER_ROWS])
        self.above, (self.line, titles) = found.rows[:at], found.rows[at]
        merges.collapse(found, at)
        self.columns = self._header.columns(titles)
        self._skipped["above the header"] = [number for number, _ in self.above]
        self.body = [line for line in found.rows[at + 1 :] if line[1]]
        self.skip(lambda row: skipping.reason(row, titles, self.columns, layout))
        merges.spread_across(found, self.body, self.columns)
        if self.body and skipping.is_units(self.body[0][1]):
            self._take_units(*self.body.pop(0))
        used = (x for n, x in enumerate(self.columns) if x.title or x.unit or any(self._cells(n)))
        self.corner = next(used, self.columns[0])

    def column(self, name: str) -> Column | None:
        """Return the column that is read under a name."""
        return next((x for x in self.columns if x.read and x.name == name), None)

    def place_of(self, column: Column) -> int:
        """Return a column's place in each row."""
        return next(n for n, each in enumerate(self.columns) if each is column)

    def cells(self, column: Column) -> Iterator[str]:
        """Yield a column's cells, as they stand."""
        return self._cells(self.place_of(column))

    @property
    def across(self) -> list[Column]:
        """The columns of a wide table that its layout does not list, such as a matrix's tenors."""
        return [x for x in self.columns if x.read and x.name not in self._layout.parsers]

    @property
    def unknown(self) -> list[Column]:
        """The titled columns that have no meaning, and hold something."""
        titled = (x for x in self.columns if not (x.name or x.skipped or x.untitled))
        return [x for x in titled if not self.body or any(self.cells(x))]

    def skip(self, reason: Callable[[list[str]], str]) -> None:
        """Leave out the rows for which there is a reason."""
        kept = []
        for line in self.body:
            if why := reason(line[1]):
                self.note_skipped(line[0], why)
            else:
                kept.append(line)
        self.body = kept

    def clear_gaps(self, column: Column) -> None:
        """Empty the cells in which publishers and terminals say that they have no number."""
        place = self.place_of(column)
        for _, row in self.body:
            if place < len(row) and row[place].lower() in _GAPS:
                row[place] = ""

    def note_skipped(self, number: int, reason: str) -> None:
        """Note a row that gives nothing, for `mcfarm check` to list."""
        self._skipped.setdefault(reason, []).append(number)

    def note(self, remark: str) -> None:
        """Say how something was read, for `mcfarm check` to show."""
        self._findings.remarks.append(f"{self.name}: {remark}")

    def ask(self, question: str, **settings: Any) -> None:
        """Note what keeps the table from being read, and the settings that would answer it."""
        self._questions.append(question)
        self._answers = options.combined(self._answers, settings)

    def warn(self, doubt: str, **settings: Any) -> None:
        """Warn, and say how to get the other reading without an edit to the table."""
        other = (
            f" For the other reading without an edit, {self._advice(settings)}" if settings else ""
        )
        notices.warn(f"{self.name}{doubt}{other}")

    def rows(self, required: Sequence[str] | None = None) -> Iterator[Row]:
        """Parse the rows, and note each bad cell. Raise if the header has to be settled first."""
        self._check_header(self._layout.required if required is None else required)
        unsettled, problems = bool(self._questions), self._findings.problems
        readers, before = self._readers(), len(problems)
        strays = {n for n, x in enumerate(self.columns) if x.untitled and not (x.read or x.skipped)}
        try:
            # With its header in question, some rows are enough to ask about units as well.
            for number, row in self.body[:_MOST_PROBLEMS] if unsettled else self.body:
                if len(problems) - before > _MOST_PROBLEMS:
                    problems.append(
                        f"{self.name} has too many problems to read on from row {number}."
                    )
                    break
                made = self._row(number, row, readers, strays)
                if made.sound and not made.cells:
                    self.note_skipped(number, "nothing in the columns that are read")
                elif not unsettled:
                    yield made
            self._report(readers)
        finally:
            self._list_skipped()
        if self._questions:
            said = f"\n{self.name}, ".join(self._questions)
            if self._answers:
                said += f" To read the table as it stands, {self._advice(self._answers)}"
            if unsettled:
                del problems[before:]  # they may only follow from the header
                raise InputError(f"{self.name}, {said}")
            problems.append(f"{self.name}, {said}")

    def _cells(self, place: int) -> Iterator[str]:
        return (row[place] for _, row in self.body if place < len(row))

    def _take_units(self, number: int, row: list[str]) -> None:
        self.note_skipped(number, "the columns' units")
        for column, cell in zip(self.columns, row, strict=False):
            _, unit, currency = units.split_title(cell[:80])
            unit = unit or units.mentioned(cell[:80])
            if column.parser is None or hasattr(column.parser, "units"):
                column.unit, column.currency = column.unit or unit, column.currency or currency

    def _check_header(self, required: Sequence[str]) -> None:
        first = self.columns[0]
        if first.untitled and not first.name and all(map(str.isdigit, self.cells(first))):
            first.skipped = True  # it only numbers the rows, as pandas and R write one
        repeats = list(questions.of_repeats(self.columns))
        needed = required if self.body else ()
        others = questions.of_unknown(self._header, self.columns, self.unknown, needed)
        for question, settings in (*repeats, *others):
            self.ask(f"row {self.line}: {question}", **settings)

    def _readers(self) -> list[ColumnReader | None]:
        """Settle how each column writes its numbers and dates, from all the table's cells."""
        typed = {
            n: {cell for cell in self._cells(n) if type(cell) is str}
            for n, x in enumerate(self.columns)
            if x.read and x.parser is not cells.text
        }
        marks = {n: cells.decimal_marks(each) for n, each in typed.items()}
        # Percentages are often typed as text, so their point says nothing of other columns.
        anywhere = cells.decimal_marks(
            x for each in typed.values() for x in each if "," in x or x[-1:].isdigit()
        )
        orders = set().union(*map(cells.date_orders, typed.values()))
        order, stated = (
            self.settings.get("date_order") or _only(orders or {self.date_order}),
            self.settings.get("units", {}),
        )
        readers: list[ColumnReader | None] = []
        for n, column in enumerate(self.columns):
            mark = self.settings.get("decimal") or _only(
                marks.get(n) or anywhere or {self._sheet.decimal}
            )
            unit = column.unit or stated.get(column.name) or stated.get(column.quantity, "")
            if column.read and unit and unit not in getattr(column.parser, "units", ()):
                raise InputError(
                    f"{self.name}: {column.name} cannot be in {unit}. Correct its unit."
                )
            literal = column.name in (*self._layout.names, *self._layout.markers)
            style = Style(mark, order, unit, self._sheet.day_zero)
            readers.append(ColumnReader(column, style, literal) if column.read else None)
        return readers

    def _row(
        self, number: int, row: list[str], readers: list[ColumnReader | None], strays: set[int]
    ) -> Row:
        place, problems = f"{self.name}, row {number}", self._findings.problems
        for n, cell in enumerate(row):
            if cell and (n >= len(readers) or n in strays):
                problems.append(
                    f"{place}: Cell {n + 1}, {checks.brief(str(cell))}, has no column. Name it in "
                    "the header, or put quotes around a cell that holds the separator."
                )
                return Row(place, number, {}, sound=False)
        values, sound = {}, True
        for reader, cell in zip(readers, row, strict=False):
            if reader and cell and (value := reader.read(cell, number)) is not ABSENT:
                if isinstance(value, InputError):
                    sound = False
                    problems += [f"{place}: {value}"] * (not isinstance(value, UnitError))
                else:
                    values[reader.name] = value
        return Row(place, number, values, sound)

    def _report(self, readers: list[ColumnReader | None]) -> None:
        """Speak once of each column, and of each thing that a workbook shows differently."""
        groups: dict[str, list[ColumnReader]] = {}
        for reader in filter(None, readers):
            groups.setdefault(reader.column.quantity or reader.name, []).append(reader)
            for currency, number in reader.currencies.items():
                place = f"{self.name}, row {number or self.line}: {reader.name}"
                self._findings.currencies.setdefault(currency, place)
        for said, settings, fatal in filter(None, map(about_units, groups.values())):
            if fatal:
                self.ask(said, **settings)
            else:
                self.warn(f", {said}", **settings)
        comments = set(self._skipped.get("a comment", ()))
        prose = [*self.above, *(line for line in self._sheet.rows if line[0] in comments)]
        for doubt, settings in doubts.of_units(prose, readers):
            self.warn(doubt, **settings)
        for doubt in (
            *doubts.of_rows(self.above, self.body, self.columns, self._layout),
            *doubts.of_workbook(self._sheet, self.body, self.columns),
        ):
            self.warn(doubt)

    def _list_skipped(self) -> None:
        notes = self._findings.skipped
        for reason, numbers in self._skipped.items():
            if numbers:
                notes.append(f"{self.name}, {skipping.listed(sorted(numbers), None)}: {reason}")
        if titles := [x.label for x in self.columns if not (x.read or x.untitled)]:
            notes.append(f"{self.name}, column{'s' * (len(titles) > 1)} {', '.join(titles)}")
        for title in self._sheet.rivals:
            notes.append(f"{self.name}: the sheet {title!r}, which has much the same columns")


def _only(choices: set[Any]) -> Any:
    return next(iter(choices)) if len(choices) == 1 else None
