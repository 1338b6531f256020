"""Workbooks are read as their authors see them, and packed files cannot exhaust the machine."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from desk import HEAD, SETS, swap
from openpyxl.formatting.rule import Rule
from openpyxl.styles import Font
from openpyxl.styles.differential import DifferentialStyle
from openpyxl.styles.numbers import NumberFormat
from openpyxl.utils.datetime import CALENDAR_MAC_1904, to_excel
from openpyxl.worksheet.formula import ArrayFormula
from pyarrow import parquet

import mcfarm as mc
from mcfarm.jobs.tables import sheet

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def workbook(*rows, **titles):
    book = openpyxl.Workbook()
    for row in rows if titles.pop("headless", False) else ([titles.get(x, x) for x in HEAD], *rows):
        book.active.append(list(row.values()) if isinstance(row, dict) else row)
    return book


@pytest.fixture
def save(tmp_path):
    def saved(book, *edits):
        """Save it, with replacements in its XML for what openpyxl cannot write."""
        book.save(plain := io.BytesIO())
        with zipfile.ZipFile(plain) as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w", 8) as new:
            parts = {name: old.read(name) for name in old.namelist()}
            for before, after in edits:
                assert any(before in part for part in parts.values()), before
                parts = {name: part.replace(before, after) for name, part in parts.items()}
            for name, part in parts.items():
                new.writestr(name, part)
        return tmp_path / "t.xlsx"

    return saved


def trades(file):
    return mc.read_book(file, SETS)["BANK"].trades


# What LibreOffice 7.4 shows for each is in the comment.
@pytest.mark.parametrize(
    ("column", "title", "stored", "code", "meant"),
    [
        ("fixed_rate", "", 0.0075, "0.00%", 0.0075),  # 0.75%
        ("fixed_rate", "(%)", 0.0075, "0.00%", 0.0075),
        ("fixed_rate", "(bp)", 0.0075, "0.00%", 0.0075),
        ("fixed_rate", "", 0.007512345, "0.0%", 0.007512345),  # 0.8%, but no digit is lost
        ("fixed_rate", "", 0.75, '0.00"%"', 0.0075),  # 0.75%
        ("fixed_rate", "(%)", 0.75, '0.00"%"', 0.0075),
        ("fixed_rate", "", 2.6, r"0.00\%", 0.026),  # 2.60%
        ("fixed_rate", "", 2.6, r'0.00\ "% p.a."', 0.026),  # 2.60 % p.a.
        ("fixed_rate", "", 2.6, 'General" %"', 0.026),  # 2.6 %
        ("fixed_rate", "", 2.6, "0.00[$%-407]", 0.026),  # 2.60%
        ("fixed_rate", "", 0.026, "0.000_%", 0.026),  # 0.026, and a space
        ("fixed_rate", "(%)", 0.75, "0.00_%", 0.0075),
        ("fixed_rate", "", 0.5, '0.0"bp"', 0.00005),  # 0.5bp
        ("fixed_rate", "", 25, r"0\ \b\p\s", 0.0025),  # 25 bps
        ("fixed_rate", "", -0.25, '0.00%;[Red]-0.00"%"', -0.0025),  # -0.25%
        ("fixed_rate", "", -0.0025, '0.00"%";(0.00%)', -0.0025),  # (0.25%)
        ("fixed_rate", "", 0, '0.00%;-0.00%;"-"', 0),  # -
        ("fixed_rate", "", 45, '[<10]0.00"%";0"bp"', 0.0045),  # 45bp
        ("fixed_rate", "", "0.75", '@"%"', 0.0075),  # 0.75%
        ("notional", "", 25, '0.0"m"', 25e6),  # 25.0m
        ("notional", "", 25e6, '#,##0.0,,"m"', 25e6),  # 25.0m
        ("notional", "", 25, '"EUR m "0.0', 25e6),  # EUR m 25.0
        ("notional", "", 25e3, '#,##0" TEUR"', 25e6),  # 25,000 TEUR
        ("notional", "", 1.5, '0.0"B"', 1.5e9),  # 1.5B
        ("notional", "", 25e6, "#,##0,", 25e6),  # 25,000
        ("notional", "(mm)", 25e6, "0.0,,", 25e6),  # 25.0
        ("notional", "(mm)", 25, "#,##0.0", 25e6),
        ("notional", "", 250e3, '[>=1000000]0.0,,"M";[>=1000]0,"K";0', 250e3),  # 250K
        ("notional", "", 25e6, "#,##0.00\\ [$€-407]", 25e6),  # 25,000,000.00 €
        ("notional", "", 25e6, '_(* #,##0_);_(* \\(#,##0\\);_(* "-"_);_(@_)', 25e6),
        ("notional", "", 25e6, "0.00E+00", 25e6),  # 2.50E+07
        ("fixed_frequency", "", 6, '0"M"', "6M"),  # 6M
        ("side", "", -1, '"Pay";"Rec"', "receiver"),  # Rec
        ("end", "", 49018, "d-mmm-yy", datetime.date(2034, 3, 15)),  # 15-Mar-34
        ("end", "", 49018.75, "[$-409]m/d/yy h:mm AM/PM;@", datetime.date(2034, 3, 15)),
        ("end", "", 20340315, r"0000\-00\-00", datetime.date(2034, 3, 15)),  # 2034-03-15
    ],
)
def test_a_number_has_the_unit_that_its_format_shows(save, column, title, stored, code, meant):
    book = workbook(swap("A", **{column: stored}), **{column: f"{column} {title}"})
    book.active.cell(2, HEAD.index(column) + 1).number_format = code
    assert getattr(trades(save(book))["A"], column) == meant


def test_a_number_that_is_a_name_is_the_name_that_is_shown(save):
    book = workbook(swap(12), swap(13), swap(14))
    book.active["A2"].number_format, book.active["A3"].number_format = "00000", '"T"000'
    long = b"<v>14</v>", b"<v>12345678901234567891</v>"
    assert list(trades(save(book, long))) == ["00012", "T013", "12345678901234567891"]


def test_a_tenor_that_only_its_format_puts_in_months(save):
    book = workbook(["expiry", 5, 10], [6, 61, 62], [2, 63, 64], headless=True)
    for place, code in {"A2": '0"M"', "A3": '0"Y"', "B1:C1": '0" Yr"', "B2:C3": '0"bp"'}.items():
        for cell in np.ravel(book.active[place]):
            cell.number_format = code
    quotes = mc.read_quotes(save(book))
    assert {name: x.normal_vol for name, x in quotes.items()} == {
        "6M x 5Y": 0.0061,
        "6M x 10Y": 0.0062,
        "2Y x 5Y": 0.0063,
        "2Y x 10Y": 0.0064,
    }


@pytest.mark.parametrize("code", ["General", "yyyy-mm-dd"])
def test_dates_count_from_the_workbooks_own_epoch(save, code):
    start, end = datetime.date(2031, 3, 17), datetime.date(2038, 3, 17)
    serials = [to_excel(day, CALENDAR_MAC_1904) for day in (start, end)]
    book = workbook(swap("A", start=serials[0], end=serials[1]))
    book.epoch, book.active["E2"].number_format = CALENDAR_MAC_1904, code
    trade = trades(save(book))["A"]
    assert (trade.start, trade.end) == (start, end)


def stored(result):
    return b"<f>0.025+0.001</f><v />", b"<f>0.025+0.001</f><v>%s</v>" % result


COMPUTED = b'fullCalcOnLoad="1"', b""


def test_a_formula_is_read_only_if_it_was_computed(save):
    book = workbook(swap("A", fixed_rate="=0.025+0.001"))
    for edits in ((), (COMPUTED,), (stored(b"0"),)):
        with pytest.raises(
            mc.InputError, match="row 2: fixed_rate: cell H2: its formula was never"
        ):
            trades(save(book, *edits))
    assert trades(save(book, stored(b"0.026"), COMPUTED))["A"].fixed_rate == 0.026
    assert trades(save(book, stored(b"0"), COMPUTED))["A"].fixed_rate == 0
    for edits in ((), ((COMPUTED[0], b'calcMode="manual"'),)):
        with pytest.warns(UserWarning, match="cell H2 is a formula .* may be out of date"):
            assert trades(save(book, stored(b"0.026"), *edits))["A"].fixed_rate == 0.026


def test_the_placeholders_of_an_array_formula_are_no_results(save):
    book = workbook(swap("A"), swap("B", fixed_rate=0))
    book.active["H2"] = ArrayFormula("H2:H3", "=Z1:Z2")
    with pytest.raises(mc.InputError, match="(?s)cell H2.*cell H3: its formula"):
        trades(save(book))


def test_formulas_and_errors_matter_only_where_they_are_read(save):
    book = workbook(swap("A"), ["Total", *[None] * 5, "=SUM(G2:G2)"])
    book.active["L1"], book.active["L2"] = "MTM", "=1/0"
    assert list(trades(save(book))) == ["A"]
    with pytest.raises(mc.InputError, match="id: cell A2: it shows the error #REF!"):
        trades(save(workbook(swap("#REF!"))))


def test_merged_cells_hold_in_each_of_their_rows_and_columns(save):
    book = workbook(
        ["Netting sets, at the close"],
        ["id", "hazard_rate", "recovery", "Collateral"],
        [None, None, None, "csa", "threshold", "minimum_transfer"],
        ["BANK", 0.01, 0.4, "two_way", 5e5],
        ["FUND", 0.02],
        ["TALL", 0.03, 0.3],
        headless=True,
    )
    for area in ("A1:F1", "A2:A3", "B2:B3", "C2:C3", "D2:F2", "C4:C5", "D4:D5", "E4:F5"):
        book.active.merge_cells(area)
    for area in ("A6:A7", "B6:B7", "C6:C7"):
        book.active.merge_cells(area)
    # LibreOffice can keep a value under merged cells, where no one sees it.
    covered = b"<v>0.02</v></c>", b'<v>0.02</v></c><c r="C5"><v>0.9</v></c>'
    with pytest.warns(UserWarning, match="cell F4 is merged with the cell on its left.*F5"):
        read = mc.read_book(pd.DataFrame([swap("A")]), save(book, covered))
    csa = mc.CSA(threshold=5e5, minimum_transfer=5e5)
    assert {name: (x.credit.recovery, x.csa) for name, x in read.items()} == {
        "BANK": (0.4, csa),
        "FUND": (0.4, csa),
        "TALL": (0.3, None),
    }


def test_merged_titles_totals_and_wide_columns_stand_once(save):
    head, row = [*HEAD[:7], None, *HEAD[7:]], list(swap("A", fixed_rate=2.6).values())
    book = workbook(
        head,
        [*[None] * 8, "%"],
        [*row[:7], None, *row[7:]],
        ["Total", *[None] * 5, 1e7],
        headless=True,
    )
    for area in (*(f"{x}1:{x}2" for x in "ABCDEFJKL"), "G1:H2", "G3:H3", "A4:F4"):
        book.active.merge_cells(area)
    assert trades(save(book)) == trades(pd.DataFrame([swap("A")]))


def test_a_caption_merged_over_a_matrix_says_which_way_it_lies(save):
    book = workbook(
        [None, "Option expiry"], [None, "1Y", "2Y"], ["10Y", "60bp"], ["5Y", "61bp"], headless=True
    )
    book.active.merge_cells("B1:C1")
    book.active.merge_cells("B3:C3")
    assert list(mc.read_quotes(save(book))) == ["1Y x 10Y", "2Y x 10Y", "1Y x 5Y"]


def test_a_netting_set_is_found_whatever_zeros_its_format_adds(save):
    book = workbook(swap("A", netting_set=12))
    book.active["B2"].number_format = "00000"
    assert list(mc.read_book(save(book), SETS.assign(id="12"))["12"].trades) == ["A"]


def hide_row(page):
    page.row_dimensions[3].hidden = True


def hide_column(page):
    page.column_dimensions["H"].hidden = True


def strike(page):
    page["A3"].font = Font(strike=True)


def show_conditionally(page):
    style = DifferentialStyle(numFmt=NumberFormat(200, '0.00"%"'))
    page.conditional_formatting.add("H3", Rule("expression", dxf=style, formula=["TRUE"]))


def formatted(code):
    return lambda page: setattr(page["H3"], "number_format", code)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (hide_row, "row 3 is hidden, but was read"),
        (hide_column, "column H is hidden"),
        (strike, "cell A3 is struck through"),
        (show_conditionally, "cell H3 may be shown in another unit"),
        (formatted('0.00%" bp"'), "cell H3 has a format whose unit does not fit its scaling"),
        (formatted(";;;"), "cell H3 has a format that hides its number"),
        (formatted("0.00%;0.00%"), "cell H3 has a format that shows no minus"),
    ],
)
def test_what_its_author_does_not_see_is_read_with_a_warning(save, change, message):
    book = workbook(swap("A"), swap("B", fixed_rate=-0.001))
    change(book.active)
    with pytest.warns(UserWarning, match=message) as said:
        assert trades(save(book))["B"].fixed_rate == -0.001
    assert len(said) == 1


def test_strings_in_runs_inline_and_with_invisible_characters(save):
    runs = b"<r><t>Z\xc3\xbc</t></r><r><t>rich_x0021_\xe2\x80\x8b</t></r><rPh><t>guide</t></rPh>"
    assert list(trades(save(workbook(swap("NAME")), (b"<t>NAME</t>", runs)))) == ["Zürich!"]


def test_a_matrix_away_from_the_corner_of_its_sheet(save):
    book = workbook(
        ["Volatilities"], [], [None, None, "1Y", "5Y"], [None, "2Y", 58, 63], headless=True
    )
    quotes = mc.read_quotes(save(book), units={"normal_vol": "bp"})
    assert {name: x.normal_vol for name, x in quotes.items()} == {
        "2Y x 1Y": 0.0058,
        "2Y x 5Y": 0.0063,
    }


def more_rows(xml):
    return b"</sheetData>", xml + b"</sheetData>"


def test_formatted_empty_cells_and_vast_ranges_cost_nothing(save):
    wide = b"".join(b'<row r="%d"><c r="XFD%d" s="0"/></row>' % (n, n) for n in range(3, 9000))
    far = b'<row r="99999999999"/>'
    merged = (
        b"</sheetData>",
        b'</sheetData><mergeCells><mergeCell ref="M1:XFD1048576"/></mergeCells>',
    )
    file = save(
        workbook(swap("A"), [], swap("B")),
        (b'<row r="4"', wide + b'<row r="9000"'),
        more_rows(far),
        merged,
    )
    assert list(trades(file)) == ["A", "B"]


@pytest.mark.parametrize(
    "edit",
    [
        more_rows((b"<row>" + b"<c><v>1</v></c>" * 11 + b"</row>") * 100_000),
        (b"<t>A</t>", b"<t>" + b"A" * 2**24 + b"</t>"),
        (b"</cellXfs>", b"<xf/>" * 2**22 + b"</cellXfs>"),
        (b"<worksheet", b'<!DOCTYPE w [<!ENTITY a "aaaa">]><worksheet'),
        more_rows(b'<row r="3"><c r="XFD3"><v>1</v></c></row>'),
        more_rows(b"".join(b'<row><c r="ALL%d"><v>1</v></c></row>' % n for n in range(3, 40_000))),
    ],
    ids=["rows", "a string", "styles", "entities", "columns", "sparse"],
)
def test_a_workbook_that_expands_is_refused_by_name(save, edit):
    with pytest.raises(mc.InputError, match=r"t\.xlsx (unpacks|is past).* limit"):
        trades(save(workbook(swap("A")), edit))


def test_too_many_rows_are_refused_before_any_is_parsed(save, monkeypatch):
    monkeypatch.setattr(sheet, "MOST_ROWS", 300)
    rows = b"<row><c><v>1</v></c></row>" * 9000 + b"<damaged"
    with pytest.raises(mc.InputError, match="t.xlsx is past the limit of 300 rows"):
        trades(save(workbook(swap("A")), more_rows(rows)))


def repeated(text, count):
    return pa.DictionaryArray.from_arrays(np.zeros(count, "i4"), [text])


@pytest.mark.parametrize(
    "columns",
    [
        lambda: {f"c{n}": pa.nulls(10**6, pa.int8()) for n in range(31)},
        lambda: {"id": repeated("x" * 10**5, 10**4)},
        lambda: {"id": pa.ListArray.from_arrays([0, 10**4], repeated("x" * 10**5, 10**4))},
        lambda: {"id": pa.nulls(10**6 + 1, pa.int8())},
        lambda: {name: repeated(str(x), 10**6) for name, x in swap("A").items()},
    ],
    ids=["cells", "text", "text in a list", "rows", "repeats"],
)
def test_a_parquet_file_that_expands_is_refused_by_name(tmp_path, columns):
    parquet.write_table(pa.table(columns()), tmp_path / "t.parquet", store_schema=False)
    with pytest.raises(mc.InputError, match=r"t\.parquet (unpacks|is) past the limit"):
        trades(tmp_path / "t.parquet")


@pytest.mark.parametrize("encoding", [None, "DELTA_BYTE_ARRAY"])
def test_parquet_with_lists_maps_and_any_encoding(tmp_path, encoding):
    days = [datetime.date(2028, 3, 15), datetime.date(2029, 3, 15)]
    rows = [swap(x, type="bermudan", exercise_dates=days, spread=None) for x in "AB"]
    options = {"use_dictionary": False, "column_encoding": {"id": encoding}} if encoding else {}
    parquet.write_table(
        pa.Table.from_pylist(rows), tmp_path / "t.parquet", row_group_size=1, **options
    )
    assert trades(tmp_path / "t.parquet") == trades(pd.DataFrame(rows))
    assert trades(tmp_path / "t.parquet")["B"].exercise_dates == tuple(days)


@pytest.mark.parametrize("content", ["id\n" + "1\n" * 400, "\n" * 2000, "," * 2**23, "1\r" * 400])
def test_a_text_file_past_the_limits_is_refused(tmp_path, monkeypatch, content):
    monkeypatch.setattr(sheet, "MOST_ROWS", 300)
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(mc.InputError, match="t.csv is past the limit"):
        trades(tmp_path / "t.csv")


def test_rows_up_to_the_limit_are_read_whatever_lines_they_take(tmp_path, monkeypatch):
    table = pd.DataFrame([swap(f"T{n}", comment="two\nlines") for n in range(100)])
    (tmp_path / "t.csv").write_text(table.to_csv(index=False) + ",,\n" * 50)
    table.to_excel(tmp_path / "t.xlsx", index=False, engine="openpyxl")
    for file in (tmp_path / "t.csv", tmp_path / "t.xlsx"):
        monkeypatch.setattr(sheet, "MOST_ROWS", 100)
        assert len(trades(file)) == 100
        monkeypatch.setattr(sheet, "MOST_ROWS", 99)
        with pytest.raises(mc.InputError, match="past the limit of 99 rows"):
            trades(file)


def test_reading_stops_once_a_table_is_hopeless():
    with pytest.raises(mc.InputError, match="There are 1,002 problems"):
        trades(pd.DataFrame([swap("A")] * 5000))
