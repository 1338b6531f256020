"""Reads a job's files. Every error names the file, and the row and column where there are any."""

import codecs
import csv
import hashlib
import io
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any

from mcfarm import checks, clock
from mcfarm.errors import InputError

Parser = Callable[[str, str], Any]  # (the column's name, a cell's text) -> its value

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*(%|bps?)?", re.I | re.A)
_UNITS = {"": 0, "%": -2, "bp": -4, "bps": -4}


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a place before the message of any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def text(name: str, cell: str) -> str:
    """Keep a cell as it is."""
    return cell


def number(name: str, cell: str) -> float:
    """Read 0.025, 2.5% or 250bp."""
    found = _NUMBER.fullmatch(cell)
    if not found:
        raise InputError(
            f"{name}: cannot read {checks.brief(cell)} as a number. Write it like 1250000, 0.025, "
            "2.5% or 25bp, with a decimal point and no thousands separator."
        )
    return checks.number(name, float(Decimal(found[1]).scaleb(_UNITS[(found[2] or "").lower()])))


def flag(name: str, cell: str) -> bool:
    """Read true or false, or yes or no."""
    return checks.choice(name, cell.lower(), ("true", "false", "yes", "no")) in ("true", "yes")


date: Parser = clock.to_date


@dataclass(frozen=True)
class Row:
    """The values of a row's cells that are not empty, and where it stands."""

    place: str
    cells: dict[str, Any]

    def require(self, *columns: str) -> list[Any]:
        """Return some cells, all of which must be filled."""
        for column in columns:
            if column not in self.cells:
                raise InputError(f"{self.place}: {column} is missing. Fill it in.")
        return [self.cells[column] for column in columns]


@dataclass
class Folder:
    """The folder of a job file. It notes the hash of each file that is read from it."""

    path: Path
    hashes: dict[str, str] = field(default_factory=dict)

    def text(self, name: str) -> str:
        """Read a file in UTF-8, or in UTF-16 with a byte-order mark."""
        try:
            data = (self.path / name).read_bytes()
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot read {self.path / name}: {getattr(error, 'strerror', error)}. Check the "
                "name; names inside a job are relative to the job file."
            ) from None
        self.hashes[name] = hashlib.sha256(data).hexdigest()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            content = data.decode("utf-16" if wide else "utf-8-sig")
        except UnicodeDecodeError:
            content = "\0"
        if "\0" in content:
            raise InputError(f"{self.path / name} is not UTF-8 text. Save it as CSV UTF-8.")
        return content

    def table(self, name: str, parsers: Mapping[str, Parser]) -> list[Row]:
        """Read a CSV file, whose columns are some of those that have parsers."""
        content, file = self.text(name), self.path / name
        delimiter = max(",;\t", key=content.lstrip().partition("\n")[0].count)
        reader = csv.reader(io.StringIO(content, newline=""), delimiter=delimiter, strict=True)
        header: list[str] = []
        rows = []
        try:
            for line, raw in enumerate(reader, start=1):
                cells, place = [cell.strip() for cell in raw], f"{file}, row {line}"
                with located(place):
                    if any(cells) and not header:
                        header = _header(cells, parsers)
                    elif any(cells):
                        rows.append(Row(place, _values(header, cells, parsers, delimiter)))
        except csv.Error as error:
            raise InputError(f"{file}, row {reader.line_num}: {error}. Check its quotes.") from None
        if not header:
            raise InputError(f"{file} is empty. Its first row must name its columns.")
        return rows


def _header(cells: list[str], known: Collection[str]) -> list[str]:
    names = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in cells]
    for name in filter(None, names):
        if names.count(checks.choice("column", name, known)) > 1:
            raise InputError(f"The column {name!r} appears twice. Keep one.")
    return names


def _values(
    header: list[str], cells: list[str], parsers: Mapping[str, Parser], delimiter: str
) -> dict[str, Any]:
    values = {}
    for place, cell in enumerate(cells):
        name = header[place] if place < len(header) else ""
        if cell and not name:
            raise InputError(
                f"Cell {place + 1}, {checks.brief(cell)}, has no column. Name it in the first row, "
                f"or look for a stray {delimiter!r} in this row."
            )
        if (
            delimiter == ";"
            and parsers.get(name) is number
            and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell)
        ):
            raise InputError(
                f"{name}: between semicolons, {cell} may mean {cell.replace('.', '')}. Write that, "
                f"or {cell}0."
            )
        if cell:
            values[name] = parsers[name](name, cell)
    return values
