"""Turns CSV files, workbooks, Parquet files and DataFrames into rows of cells."""

import codecs
import csv
import datetime
import io
import itertools
import numbers
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any, NamedTuple

import pandas as pd

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.jobs.cells import Cell, Exact

MOST_BYTES = 2**28
MOST_ROWS = 1_000_000
HEADER_ROWS = 40  # the header is among this many rows
_MOST_COLUMNS = 1000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))

Score = Callable[[list[Cell]], int]  # how many columns a row would name, as a header


class Sheet(NamedTuple):
    """The rows that are not empty, each with its number."""

    rows: list[tuple[int, list[Cell]]]
    decimal: str | None = None  # the decimal mark, where no cell shows another


def decoded(data: bytes, encoding: str | None, name: object) -> str:
    """Decode by a byte-order mark, as UTF-16 or UTF-8, or else in a Windows code page."""
    marked = next((marked for mark, marked in _MARKS if data.startswith(mark)), None)
    if marked is None and 4 * data[:64].count(0) > len(data[:64]):
        marked = "utf-16-le" if data[1:64:2].count(0) > data[:64:2].count(0) else "utf-16-be"
    for attempt in (marked,) if marked else ("utf-8", encoding or "cp1252"):
        try:
            content = data.decode(attempt).translate(_INVISIBLE).rstrip("\0")
        except UnicodeError:
            continue
        if re.search("[\0-\x06]", content):
            break
        if attempt == "cp1252" and not encoding:
            word = re.search(r"\w*[^\0-\x7f]\w*", content)
            warnings.warn(
                f"{name} is not UTF-8. It was read as Windows-1252, which gives "
                f'{word and word[0]!r}. If that is wrong, set encoding = "cp1250" or the like '
                "under [tables].",
                stacklevel=2,
            )
        return content
    raise InputError(f"{name} is not text in a known encoding. Save it as CSV UTF-8.")


def read(data: bytes, name: object, sheet: str, encoding: str | None, score: Score) -> Sheet:
    """Read a file by what it holds, whatever its suffix."""
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, name, sheet, score)
    if sheet:
        raise InputError(f"{name} is not an xlsx workbook, so it has no sheet {sheet!r}.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or a protected workbook. Save it as plain xlsx.")
    if data.startswith(b"PAR1"):
        with _through("pyarrow", name, "a Parquet file"):
            from pyarrow import parquet

            file = parquet.ParquetFile(io.BytesIO(data))
            _check_size(name, file.metadata.num_rows, file.metadata.num_columns)
            return of_frame(file.read().to_pandas(), name)
    return _csv(decoded(data, encoding, name), name, score)


def of_frame(frame: Any, name: object) -> Sheet:
    """Read a DataFrame. Its index is a column too, unless it only numbers the rows."""
    _check_size(name, *frame.shape)
    matrix = all(re.fullmatch(r"\d+[MY]?", str(title), re.I) for title in frame.columns)
    if matrix and not isinstance(frame.index, pd.RangeIndex):  # whose expiries may be whole years
        frame = frame.set_axis(frame.index.astype(object))
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(names=[x or "" for x in frame.index.names], allow_duplicates=True)
    narrow = [n for n, kind in enumerate(frame.dtypes) if str(kind).lower() == "float32"]
    columns = [frame.iloc[:, n].tolist() for n in range(frame.shape[1])]
    for n in narrow:  # 0.1 in single precision was meant as 0.1
        columns[n] = [float(str(x)) for x in frame.iloc[:, n].to_numpy("float32", na_value=None)]
    return Sheet(_filled([frame.columns, *zip(*columns, strict=True)], name), ".")


def _csv(content: str, name: object, score: Score) -> Sheet:
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', content, re.I)
    content = content[declared.end() :] if declared else content

    def rows(delimiter: str, strict: bool) -> Any:
        # A space may follow a closing quote, as it may come before an opening one.
        lines = io.StringIO(
            re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|$)', '"', content), newline=""
        )
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)

    def fit(delimiter: str) -> tuple[int, int]:
        try:
            first = _filled(itertools.islice(rows(delimiter, False), HEADER_ROWS), name)
        except csv.Error:
            first = []
        return max(((score(cells), len(cells)) for _, cells in first), default=(0, 0))

    delimiter = declared[1] if declared else max(",;\t|", key=fit)
    reader = rows(delimiter, True)
    try:
        return Sheet(_filled(reader, name), "." if delimiter == "," else None)
    except csv.Error as error:
        raise InputError(f"{name}, row {reader.line_num}: {error}. Check its quotes.") from None


def _workbook(data: bytes, name: object, wanted: str, score: Score) -> Sheet:
    with _through("openpyxl", name, "an xlsx workbook"), warnings.catch_warnings():
        import openpyxl

        warnings.simplefilter("ignore")  # of styles and extensions, which are not read
        if sum(x.file_size for x in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 4 * MOST_BYTES:
            raise InputError(f"{name} unpacks to over {4 * MOST_BYTES:,} bytes. Save it as CSV.")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
            for computed in (True, False)
        )

        def rows(book: Any, title: str, most: int | None = None) -> Any:
            book[title].reset_dimensions()  # which some writers get wrong
            return book[title].iter_rows(min_row=1, max_row=most)

        def fit(title: str) -> int:
            first = ([x.value for x in row] for row in rows(values, title, HEADER_ROWS))
            return max((score(cells) for _, cells in _filled(first, name)), default=0)

        titles = [each.title for each in values.worksheets]
        if not wanted:
            fits = {x.title: fit(x.title) for x in values.worksheets if x.sheet_state == "visible"}
            best = [title for title, n in fits.items() if n == max(fits.values())]
            if len(best) > 1:
                raise InputError(
                    f"{name} has several sheets that could be meant: {', '.join(best)}. Name one, "
                    f'as in "book.xlsx#{best[0]}".'
                )
        title = checks.choice(f"sheet of {name}:", wanted or best[0], titles)
        table = (
            [_computed(*pair, name) for pair in zip(*both, strict=False)]
            for both in zip(rows(values, title), rows(formulas, title), strict=True)
        )
        return Sheet(_filled(table, name))


def _computed(cell: Any, formula: Any, name: object) -> Any:
    if cell.value is None and formula.data_type == "f" and cell.data_type != "str":
        raise InputError(
            f"{name}, cell {formula.coordinate}: its formula has no stored result. Open the "
            "workbook in a spreadsheet and save it."
        )
    if isinstance(cell.value, int | float) and "%" in (cell.number_format or ""):
        return (
            f"{Decimal(repr(cell.value)).scaleb(2):f}%"  # so that a header's % is not applied too
        )
    return cell.value


@contextmanager
def _through(package: str, name: object, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ImportError:
        raise InputError(f"{name} is {kind}, which needs: pip install {package}") from None
    except Exception as error:  # these libraries have no one error for a damaged file
        raise InputError(f"{name} cannot be read as {kind} ({error}). Save it again.") from None


def _filled(rows: Iterable[Iterable[Any]], name: object) -> list[tuple[int, list[Cell]]]:
    kept = []
    for number, row in enumerate(rows, start=1):
        cells = [_cell(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            kept.append((number, cells))
            _check_size(name, len(kept) - 1, len(cells))
    return kept


def _check_size(name: object, rows: int, columns: int) -> None:
    if rows > MOST_ROWS or columns > _MOST_COLUMNS:
        raise InputError(
            f"{name} is past the limit of {MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns. "
            "Split the job, or remove what it does not need."
        )


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        value = value.strip()
        return Cell(value[2:-1] if re.fullmatch(r'="[^"]*"', value) else value)  # Excel's ="007"
    if isinstance(value, dict):
        return Exact(" ".join(f"{_cell(key)}={_cell(x)}" for key, x in value.items()))
    if pd.api.types.is_list_like(value):
        return Exact(" ".join(map(_cell, value)))
    if pd.isna(value):
        return Cell()
    if isinstance(value, datetime.date):
        return Exact(value.isoformat()[:10])
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return Exact(repr(float(value)).removesuffix(".0"))
    return Exact(value)
