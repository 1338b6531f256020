"""Reads a job's tables. Every error names the file, and the row and column where there are any."""

import difflib
import hashlib
import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.jobs import cells, sheets
from mcfarm.jobs.cells import Cell, Style
from mcfarm.jobs.problems import Problems, located
from mcfarm.market.conventions import bare

Parser = Callable[[str, Cell], Any]  # (the column's name, a cell) -> its value
Source: TypeAlias = Any  # a file's name, with #SHEET for a workbook's; or a DataFrame
Other = Callable[[str], str | None]  # names a column that has no parser of its own

_REMARKS = ("comment", "comments", "note", "notes", "description", "remark", "remarks")
_EMPTY = ("na", "n/a", "null", "-", "\\n")
_NAMES = ("id", "netting_set", "name")  # in which NA may be a name
_ALIASES = {
    "id": "tradeid dealid nettingsetid",
    "netting_set": "nettingsetid counterparty",
    "type": "tradetype product",
    "start": "startdate effectivedate",
    "end": "enddate maturity maturitydate",
    "notional": "nominal",
    "date": "fixingdate maturity maturitydate",
    "discount_factor": "df discount",
    "rate": "fixing",
    "recovery": "recoveryrate",
    "amortisation": "amortization",
    "minimum_transfer": "mta",
    "normal_vol": "normalvolatility",
    "lognormal_vol": "lognormalvolatility blackvol",
}


@dataclass(frozen=True)
class Row:
    """The values of a row's cells that are not empty, and where it stands."""

    place: str
    cells: dict[str, Any]
    sound: bool = True  # if not, its faults have been noted

    def require(self, *columns: str) -> list[Any]:
        """Return some cells, all of which must be filled."""
        for column in columns:
            if column not in self.cells:
                raise InputError(f"{column} is missing. Fill it in.")
        return [self.cells[column] for column in columns]


@dataclass
class Folder:
    """The folder of a job file. It notes the hash of each file that is read, and each bad cell."""

    path: Path
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    ignore_columns: Collection[str] = ()
    hashes: dict[str, str] = field(default_factory=dict)
    problems: Problems = field(default_factory=Problems)

    def configure(self, **options: Any) -> None:
        """Take the options of [tables]."""
        for name, value in options.items():
            checks.choice("option", name, ("encoding", "decimal", "date_order", "ignore_columns"))
            if name in (choices := {"decimal": (".", ","), "date_order": ("dmy", "mdy")}):
                checks.choice(name, value, choices[name])
            elif name == "ignore_columns":
                checks.instance(name, value, list | tuple | set, "a list of names")
            else:
                try:
                    "".encode(value)
                except (LookupError, TypeError):
                    raise InputError(f'Unknown encoding {value!r}. Try "cp1252".') from None
            setattr(self, name, value)

    def name(self, source: Source) -> str:
        """Say where a table is."""
        return "The DataFrame" if hasattr(source, "columns") else str(self.path / source)

    def text(self, name: str) -> str:
        """Read a text file."""
        return sheets.decoded(self._bytes(name), self.encoding, self.path / name)

    def table(
        self, source: Source, parsers: Mapping[str, Parser], other: Other | None = None
    ) -> list[Row]:
        """Read a table whose columns have parsers, or are numbers that `other` names."""
        wanted = "a file's name or a DataFrame"
        if not hasattr(source, "columns"):
            source = os.fspath(checks.instance("A table", source, str | os.PathLike, wanted))
        header = _Header(parsers, other, {*map(bare, self.ignore_columns)})
        name, sheet = self.name(source), self._sheet(source, header.score)
        if not sheet.rows:
            raise InputError(f"{name} is empty. Its first row must name its columns.")
        scores = [header.score(row) for _, row in sheet.rows[: sheets.HEADER_ROWS]]
        (line, titles), *body = sheet.rows[scores.index(max(scores)) :]
        body = [(n, row) for n, row in body if row != titles and not _is_comment(row)]
        if body and _is_total(body[-1][1]):
            body.pop()
        if body and _has_units(body[0][1]):
            units = [cell.strip("()[]").lower() for cell in body.pop(0)[1]] + [""] * len(titles)
            pairs = zip(titles, units, strict=False)
            titles = [
                Cell(f"{x} {unit}") if unit and unit in cells.UNITS else x for x, unit in pairs
            ]
        with located(f"{name}, row {line}"):
            columns = header.columns(titles, [row[0] for _, row in body])
        parsers = {column: parsers.get(column, cells.number) for column, _ in columns if column}
        read = [n for n, (x, _) in enumerate(columns) if x and parsers[x] is not cells.text]
        written = {
            n: [row[n] for _, row in body if n < len(row) and type(row[n]) is Cell] for n in read
        }
        marks = {n: cells.decimal_marks(each) for n, each in written.items()}
        # Percentages are often typed as text, so their point says nothing of other columns.
        anywhere = cells.decimal_marks(
            x for each in written.values() for x in each if "," in x or x[-1:].isdigit()
        )
        orders = set().union(*map(cells.date_orders, written.values()))
        for n in read:
            mark = self.decimal or _only(marks[n] or anywhere or {sheet.decimal})
            style = Style(mark, self.date_order or _only(orders), columns[n][1])
            for _, row in body:
                if n < len(row):
                    row[n].style = style
        names = [column for column, _ in columns]
        return [self._row(f"{name}, row {n}", row, names, parsers) for n, row in body]

    def _row(
        self, place: str, row: list[Cell], names: list[str | None], parsers: Mapping[str, Parser]
    ) -> Row:
        values, before = {}, len(self.problems)
        for n, cell in enumerate(row):
            if cell and (n >= len(names) or names[n] == ""):
                self.problems.append(
                    f"{place}: Cell {n + 1}, {checks.brief(str(cell))}, has no column. Name it in "
                    "the header, or put quotes around a cell that holds the separator."
                )
                return Row(place, {}, sound=False)
        for name, cell in zip(names, row, strict=False):
            if name and cell and (name in _NAMES or cell.lower() not in _EMPTY):
                try:
                    values[name] = parsers[name](name, cell)
                except InputError as error:
                    self.problems.append(f"{place}: {error}")
        return Row(place, values, len(self.problems) == before)

    def _sheet(self, source: Source, score: sheets.Score) -> sheets.Sheet:
        if hasattr(source, "columns"):
            return sheets.of_frame(source, self.name(source))
        found = re.fullmatch(r"(.*\.xls[xm])#(.+)", source, re.I)
        file, sheet = found.groups() if found else (source, "")
        return sheets.read(self._bytes(file), self.path / file, sheet, self.encoding, score)

    def _bytes(self, name: str) -> bytes:
        file = self.path / name
        if "\\" in name and not os.path.exists(file):  # a job that was written on Windows
            file = self.path / name.replace("\\", "/")
        try:
            with file.open("rb") as handle:
                large = os.fstat(handle.fileno()).st_size > sheets.MOST_BYTES
                data = b"" if large else handle.read(sheets.MOST_BYTES + 1)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot read {file}: {getattr(error, 'strerror', error)}. Check the name; names "
                "inside a job are relative to the job file."
            ) from None
        if large or len(data) > sheets.MOST_BYTES:
            raise InputError(f"{file} is past the limit of {sheets.MOST_BYTES:,} bytes. Split it.")
        self.hashes[name] = hashlib.sha256(data).hexdigest()
        return data


class _Header:
    def __init__(self, known: Collection[str], other: Other | None, ignored: set[str]) -> None:
        aliases = {x: name for name in known for x in _ALIASES.get(name, "").split()}
        self.spellings = aliases | {bare(name): name for name in known}
        self.known, self.other, self.ignored = known, other, ignored | set(_REMARKS)

    def score(self, row: list[Cell]) -> int:
        return sum(bool(self._name(cell)[0]) for cell in row)

    def columns(self, titles: list[Cell], first: list[Cell]) -> list[tuple[str | None, str]]:
        """Return each column's name and unit: "" if it has no title, and None to skip it."""
        columns: list[tuple[str | None, str]] = []
        for n, title in enumerate(titles):
            name, unit = self._name(title)
            untitled = not title or re.fullmatch(r"Unnamed: \d+", title)
            if n == 0 and untitled and self.other and any(map(self.other, titles)):
                name = self.other("") or ""
            elif bare(title) in self.ignored or (n == 0 and untitled and _counts(first)):
                columns.append((None, ""))
                continue
            elif not name and not untitled:
                self._refuse(title)
            if name and any(name == each for each, _ in columns):
                raise InputError(f"The column {name!r} appears twice. Keep one.")
            columns.append((name, unit))
        return columns

    def _name(self, title: str) -> tuple[str, str]:
        found = re.fullmatch(
            r"(.*?)[\s_]*(?:[(\[]?(?:in )?(%|(?<![a-z])bps?)[)\]]?)?", title, re.I | re.S
        )
        assert found
        name = self.spellings.get(bare(found[1].lstrip("#")))
        return name or (title and self.other and self.other(title)) or "", (found[2] or "").lower()

    def _refuse(self, title: str) -> None:
        nearest = difflib.get_close_matches(bare(title), self.spellings, n=1)
        hint = f" Did you mean {self.spellings[nearest[0]]!r}?" if nearest else ""
        raise InputError(
            f"Unknown column {checks.brief(str(title))}.{hint} If it is not a term, list it in "
            f"ignore_columns under [tables]. The columns are {', '.join(self.known)}."
        )


def _only(options: set[Any]) -> Any:
    return next(iter(options)) if len(options) == 1 else None


def _is_comment(row: list[Cell]) -> bool:
    return row[0].startswith("# ") or (len(row) == 1 and row[0].startswith("#"))


def _is_total(row: list[Cell]) -> bool:
    first, *rest = filter(None, row)
    named = re.fullmatch(r"(grand )?(total|sum|summe):?", first, re.I)
    return bool(named) and not any(re.search(r"[^\W\d]{3}|%", cell) for cell in rest)


def _has_units(row: list[Cell]) -> bool:
    """Tell a row of units under the header. Every row of data has a digit."""
    return not any(map(str.isdigit, "".join(row))) and (not row[0] or row[0][0] in "([%")


def _counts(column: list[Cell]) -> bool:
    """Tell whether a column only numbers the rows, as pandas and R write one."""
    return all(cell.isdigit() for cell in column)
