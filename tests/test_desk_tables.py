"""Downloads, exports and bare numbers: each is read rightly, or the job is told what to add.

The downloads imitate their publishers' layouts. All values are illustrative.
"""

import datetime
import json
import math
import re
import warnings
from contextlib import nullcontext

import pandas as pd
import pytest
from desk import SETS, swap
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, command, edit, printed

import mcfarm as mc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAYS = datetime.date(2026, 1, 2), datetime.date(2026, 1, 5)


@pytest.fixture
def file(tmp_path):
    def written(content, name="t.csv"):
        (tmp_path / name).write_text(content)
        return tmp_path / name

    return written


def trades(*rows, **options):
    return mc.read_book(pd.DataFrame(rows), SETS, **options)["BANK"].trades


def renamed(row, **titles):
    return {titles.get(name, name): value for name, value in row.items()}


def netting_set(**terms):
    row = {"id": "BANK", "hazard_rate": 0.01, "recovery": 0.4} | terms
    return mc.read_book(pd.DataFrame([swap("A")]), pd.DataFrame([row]))["BANK"]


def follow_advice(job, message):
    """Paste the lines of a message at the end of the job, as it says."""
    assert message.count("add this to the end of the job") == 1, message
    lines = re.findall(r"^    (.*)", message, re.M)
    job.write_text("\n".join([job.read_text(), *lines, ""]))


def refusal(job):
    with pytest.raises(mc.InputError) as caught:
        mc.read_job(job)
    return str(caught.value)


DOWNLOADS = {
    "the ECB's portal": (
        "ESTR",
        '"DATE","TIME PERIOD","Euro short-term rate - Total volume (EST.B.EU000A2X2A25.TT)",'
        '"Euro short-term rate - Volume-weighted trimmed mean rate (EST.B.EU000A2X2A25.WT)"\n'
        '"2026-01-02","02 Jan 2026","61000","0.05"\n"2026-01-05","05 Jan 2026","62000","-0.55"\n',
    ),
    "the ECB's API": (
        "ESTR",
        "KEY,FREQ,TIME_PERIOD,OBS_VALUE,OBS_STATUS,UNIT\nEST.B.EU000A2X2A25.WT,B,2026-01-02,0.05,A,PC\n"
        "EST.B.EU000A2X2A25.WT,B,2026-01-05,-0.55,A,PC\nEST.B.EU000A2X2A25.TT,B,2026-01-05,61000,A,EUR\n",
    ),
    "the New York Fed": (
        "SOFR",
        "Effective Date,Rate Type,Rate (%),Volume ($Billions),30-Day Average SOFR,SOFR Index\n"
        "01/05/2026,EFFR,3.6,90,,\n01/05/2026,SOFR,-0.55,3148,,\n01/05/2026,SOFRAI,,,3.7,1.2\n"
        "01/02/2026,SOFR,0.05,3148,,\n",
    ),
    "the Bank of England": (
        "SONIA",
        '"Date","Daily Sterling overnight index average (SONIA) rate   [a] [b]   IUDSOIA",'
        '"SONIA Compounded Index   IUDZOS2"\n'
        '"05 Jan 26","-0.55","112.5"\n"02 Jan 26","0.05","112.4"\n',
    ),
    "the Bank's API": ("SONIA", "DATE,IUDSOIA\n02 Jan 2026,0.05\n05 Jan 2026,-0.55\n"),
    "the Bank's API, by row": (
        "SONIA",
        "SERIES,DESCRIPTION\nIUDSOIA,Daily SONIA\n\nDATE,SERIES,VALUE\n02 Jan 2026,IUDSOIA,0.05\n"
        "05 Jan 2026,IUDSOIA,-0.55\n05 Jan 2026,IUDBEDR,3.75\n",
    ),
    "FRED": (
        "SOFR",
        "observation_date,SOFR,SOFR30DAYAVG\n2026-01-01,,3.7\n2026-01-02,0.05,3.7\n2026-01-05,-0.55,3.7\n",
    ),
    "FRED's ESTR": (
        "ESTR",
        "DATE,ECBESTRVOLWGTTRMDMNRT\n2026-01-01,.\n2026-01-02,0.05\n2026-01-05,-0.55\n",
    ),
    "a column for each index": (
        "ESTR",
        "date,€STR,SOFR\n2026-01-02,0.0005,N/A\n2026-01-05,-55bp,\n",
    ),
    "a sign before the name": (
        "ESTR",
        "index,date,% rate\nESTR,2026-01-02,0.05\nESTR,2026-01-05,-0.55\n",
    ),
    "a terminal": ("EURIBOR-6M", "Date,EUR006M Index (%)\n2026-01-02,0.05\n2026-01-05,-0.55\n"),
    "ISDA's names": (
        "EURIBOR-12M",
        "index,date,rate\nEUR-EURIBOR-1Y,2026-01-02,0.05%\n12M Euribor,2026-01-05,-0.55%\n",
    ),
}


@pytest.mark.parametrize("source", DOWNLOADS)
def test_downloads_of_fixings_are_read_unedited_even_where_rates_are_low(file, source):
    index, content = DOWNLOADS[source]
    assert mc.read_fixings(file(content)) == {
        index: dict(zip(DAYS, (0.0005, -0.0055), strict=True))
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("DATE,SOFR\n2021-01-04,0.05\n", r"are in percent.*units=\{'rate': '%'\}"),
        ("DATE,SOFR,OBFR\n2021-01-04,0.08,0.09\n", r"units=\{'rate': '%'\}, ignore_columns"),
        ("observation_date,SOFR\n2026-01-02,0.0365\n", "digits of decimals.*'decimal'"),
        ("observation_date,SOFR\n2025-10-01,4.2\n2025-11-01,4\n2025-12-01,3.8\n", "averages"),
        ("Effective Date,Rate Type,Rate\n03/04/2025,EURIBOR-6M,0.0211\n", "Unknown column"),
        ("Date,PX_LAST\n2021-01-04,0.08\n", "units=.*'%'.*index="),
        ("date,IUDSOIA,ESTR\n2021-01-04,0.05,0.01\n", "are in percent"),
        ("observation_date,SOFRINDEX\n2026-01-02,1.2\n", "which index 'SOFRINDEX'"),
        ("date,SOFR Index\n2026-01-02,0.012\n", "which index 'SOFR Index'"),
        ("DATE,Euribor 6-month (FM.M.U2.EUR.RT.MM.EURIBOR6MD_.HSTA)\n2026-01-31,2.1\n", "averages"),
        ("date,ESTR,RONIA\n2026-01-02,1%,1%\n", "Unknown column 'RONIA'. A column"),
        ("index,date,rate\nUSD-EURIBOR-6M,2026-01-02,1%\n", "Unknown index"),
        (
            "index,Effective Date,rate\nEURIBOR-6M,2026-01-02,1%\n",
            "Unknown column 'Effective Date'",
        ),
    ],
)
def test_a_series_that_may_be_another_is_not_guessed(file, content, message):
    with pytest.raises(mc.InputError, match=message):
        mc.read_fixings(file(content))


def test_a_table_of_ones_own_is_no_download_for_a_title_that_it_shares(file):
    table = file("index,date,rate,observation_date\nESTR,2026-01-02,0.0211,2026-01-05\n")
    assert mc.read_fixings(table) == {"ESTR": {DAYS[0]: 0.0211}}
    low = file("DATE,SERIES,VALUE\n02 Jan 2026,IUDSOIA,0.0495\n")
    assert mc.read_fixings(low) == {"SONIA": {DAYS[0]: 0.000495}}
    assert mc.read_fixings(file("DATE,SOFR\n2026-01-02,0.0365\n")) == {"SOFR": {DAYS[0]: 0.0365}}


@pytest.mark.parametrize(
    ("head", "lines"),
    [("Bid (%),Ask", ""), ("Bid,Ask", '[tables.curves]\nunits = { bid = "%", ask = "%" }')],
)
def test_bid_and_ask_share_their_unit(starter, head, lines):
    starter.write_text(starter.read_text() + lines)
    (starter.parent / "estr.csv").write_text(f"Term,{head}\n1 YR,0.04,0.06\n15 YR,0.1,0.12\n")
    quotes = [("ois", "1Y", 0.0005), ("ois", "15Y", 0.0011)]
    curve = mc.bootstrap(quotes, index="ESTR", as_of="2026-01-15")
    assert mc.read_job(starter).model.curve.discount(1) == pytest.approx(curve.discount(1), 1e-12)
    edit(starter.parent / "estr.csv", "0.1,0.12", "1.99,0")
    assert "row 3: One of bid and ask is 0" in refusal(starter)


def test_a_job_takes_several_files_of_fixings(starter):
    (starter.parent / "ecb.csv").write_text(DOWNLOADS["the ECB's portal"][1])
    edit(starter, '"fixings.csv"', '["fixings.csv", "ecb.csv"]')
    assert {x: len(rates) for x, rates in mc.read_job(starter).market.fixings.items()} == {
        "EURIBOR-6M": 1,
        "ESTR": 2,
    }


CURVE = "1 YR,{}2.00\n2 YR,{}2.08\n5 YR,{}2.33\n10 YR,{}2.66\n15 YR,{}2.84\n"
SIDES = "1,YR,1.99,2.01\n24,MO,2.07,2.09\n5,YR,2.32,2.34\n10,YR,2.65,2.67\n15,YR,2.83,2.85\n"


@pytest.mark.parametrize(
    ("table", "content"),
    [
        ("fixings.csv", "Date,Rate\n2025-09-11,2.11\n"),
        ("fixings.csv", "Datum,EURIBOR 6M,Volumen\n11.09.2025,2.11,\n"),
        ("estr.csv", "Term,Ticker,Bid,Ask,Mid\n" + CURVE.format(*["X,1,9,"] * 5)),
        ("estr.csv", "Term,Daycount,Market Rate\n" + CURVE.format(*["ACT/360,"] * 5)),
        (
            "estr.csv",
            "Term\tMid\n" + CURVE.format(*[""] * 5).replace(",", "\t").replace("\n", "0\n"),
        ),
        ("estr.csv", "Term,Unit,Bid,Ask\n" + SIDES),
        ("swaptions.csv", "Expiry,3Yr,5Yr,8Yr,9Yr\n1Yr,,,,68\n2Yr,,,71\n5Yr,,73\n7Yr,73\n"),
        ("swaptions.csv", "Term,3Yr,5Yr,8Yr,9Yr\n1Yr,,,,68\n2Yr,,,71\n5Yr,,73\n7Yr,73\n"),
        ("swaptions.csv", "Tenor\\Expiry,1,2,5,7\n9Y,0.68\n8Y,,0.71\n5Y,,,0.73\n3Y,,,,0.73\n"),
        (
            "netting_sets.csv",
            "Kontrahent,hazard_rate,recovery,csa,threshold\nBANK,0.01,40,Y,100k\nCORPORATE,0.025,40,N\n",
        ),
    ],
)
@pytest.mark.parametrize("general", ["", '[tables]\ndecimal = "."\n'])
def test_one_message_gives_the_lines_with_which_the_unedited_file_is_read(
    starter, table, content, general
):
    starter.write_text(starter.read_text() + general)
    clean = mc.read_job(starter)
    (starter.parent / table).write_text(content)
    message = refusal(starter)
    assert "problems" not in message
    follow_advice(starter, message)
    job = mc.read_job(starter)
    assert (job.book, job.quotes, job.market.fixings) == (
        clean.book,
        clean.quotes,
        clean.market.fixings,
    )
    assert job.model.curve.discount_factors == pytest.approx(
        clean.model.curve.discount_factors, 1e-13
    )


def test_columns_of_quotes_that_hold_nothing_do_not_stop_a_curve(file):
    table = file("time,discount_factor,rate,instrument\n1,0.97,N/A,\n2,0.94,-,NA\n")
    assert mc.read_curve(table).discount([1, 2]) == pytest.approx([0.97, 0.94], rel=1e-15)


def test_every_impossible_number_of_a_curve_is_listed_at_once(file, starter):
    with pytest.raises(mc.InputError, match="There are 3 problems") as refusal:
        mc.read_curve(file("time,discount_factor\n1,-0.97\n2,0\n3,0.9\n4,x\n"))
    assert sorted(re.findall(r"row (\d): discount_factor", str(refusal.value))) == ["2", "3", "5"]
    (starter.parent / "own.csv").write_text("time,hazard_rate\n1,-0.01\n2,0.01\n3,-0.02\n")
    starter.write_text(
        re.sub(r"own_hazard_rate = \S+", 'own_credit_curve = "own.csv"', starter.read_text())
    )
    with pytest.raises(mc.InputError, match="There are 2 problems") as refusal:
        mc.read_job(starter)
    assert re.findall(r"row (\d): hazard_rate", str(refusal.value)) == ["2", "4"]


def test_the_lines_join_what_the_job_says_of_a_file_already(starter):
    pd.read_csv(starter.parent / "trades.csv").assign(A=1, **{'B "x"': 2}).to_csv(
        starter.parent / "trades.csv", index=False
    )
    starter.write_text(starter.read_text() + '[tables."trades.csv"]\nignore_columns = ["A"]\n')
    message = refusal(starter)
    assert "in place of what it says now" in message
    edit(starter, 'ignore_columns = ["A"]', message.splitlines()[-1])
    assert len(mc.read_job(starter).book) == 2


def test_a_job_maps_its_own_titles_for_each_table(starter):
    clean = mc.read_job(starter).book
    edit(starter.parent / "trades.csv", "id,netting_set", "Ticket,Name")
    edit(starter.parent / "netting_sets.csv", "id,", "Name,")
    edit(starter.parent / "netting_sets.csv", "40%", "40")
    starter.write_text(
        starter.read_text()
        + '[tables.trades]\ncolumns = { Ticket = "id", Name = "netting_set" }\n'
        + '[tables."netting_sets.csv"]\ncolumns.Name = "id"\nunits.recovery = "percent"\n'
    )
    assert mc.read_job(starter).book == clean


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            '[tables."trade.csv"]\ndecimal = ","',
            "Unknown table 'trade.csv'. Did you mean 'trades.csv'",
        ),
        ('[tables.trades.csv]\ndecimal = ","', "name in quotes"),
        ('[tables.trades]\ncolumns = { id = "Ticket" }', "Their name comes first"),
        ('[tables.trades]\nunits = { fixed = "%" }', "Unknown column 'fixed'"),
        ('[tables.trades]\nunits = { notional = "%" }', "notional cannot be in %"),
        ('[tables.trades]\nunits = { notional = "lots" }', "Unknown unit 'lots'"),
        ("[tables]\ndecimals = 2", "Unknown key 'decimals'. Did you mean 'decimal'"),
    ],
)
def test_a_setting_that_no_table_takes_is_refused(starter, lines, message):
    starter.write_text(starter.read_text() + lines)
    assert re.search(message, refusal(starter))


def test_ignoring_a_title_spares_one_that_differs_by_a_sign():
    row = swap("A", spread=0.001) | {"Spread %": 0.1}
    with pytest.raises(mc.InputError, match=r"appears twice.*ignore_columns=\['Spread %'\]"):
        trades(row)
    assert trades(row, ignore_columns=["Spread %"])["A"].spread == 0.001


def test_an_export_with_its_own_titles_and_extra_columns():
    titles = {"id": "Trade ID", "netting_set": "Counterparty", "type": "Product", "side": "Pay/Rec"}
    titles |= {"start": "Effective Date", "end": "Termination Date", "index": "Floating Index"}
    extra = {"Book": "R1", "Trade Date": "2024-03-13", "MTM (EUR)": 12, "Empty": None}
    assert trades(renamed(swap("A"), **titles) | extra) == trades(swap("A"))
    assert trades(swap("A", Counterparty="ACME", Product="Rates")) == trades(swap("A"))
    with pytest.raises(mc.InputError, match=r"ignore_columns=\['Status', 'Barrier'\]"):
        trades(swap("A", Status="Cancelled", Barrier=1))


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        *((f"Notional {x}", 12.5) for x in ("(m)", "(EUR m)", "[EURm]", "in millions", "(€ mio)")),
        *(("Notional", x) for x in ("12.5m", "12.5 MM", "EUR 12,500k", "0.0125bn EUR", "€12.5M")),
        ("Notional ('000)", "12,500"),
        *((f"Notional {x}", 12_500) for x in ("(kEUR)", "in TEUR", "in Tsd. €")),
        ("notional_k", "12.5m"),
        ("Notional (EUR)", 12_500_000),
    ],
)
def test_amounts_in_thousands_millions_and_billions(title, cell):
    assert trades(renamed(swap("A", notional=cell), notional=title))["A"].notional == 12.5e6


@pytest.mark.parametrize(
    ("units", "notional"), [("EUR m,%", 10), ("Mio. EUR,(% ann.)", 10), ("in T€,pct", 10_000)]
)
def test_a_row_of_units_scales_its_columns(file, units, notional):
    text = pd.DataFrame([swap("A", notional=notional, fixed_rate=2.6)]).to_csv(index=False)
    text = text.replace("\n", f"\n,,,,,,{units}\n", 1)
    assert mc.read_book(file(text), SETS)["BANK"].trades == trades(swap("A"))


def test_a_mapped_title_keeps_its_unit_wherever_it_stands():
    row = renamed(swap("A", notional=10), notional="Betrag (Mio. EUR) aktuell")
    assert trades(row, columns={"Betrag (Mio. EUR) aktuell": "notional"}) == trades(swap("A"))


@pytest.mark.parametrize("row", [swap("A", notional="2%"), swap("A", fixed_rate="2m")])
def test_a_unit_of_another_kind_is_refused(row):
    with pytest.raises(mc.InputError, match="has the wrong unit"):
        trades(row)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (renamed(swap("A"), notional="Notional (USD)"), "marked USD, but the book is in EUR"),
        (swap("A", notional="£10m"), "row 2: notional is marked £"),
        (renamed(swap("A"), notional="Notional (mm)"), "in full already"),
        (swap("A", notional="10m", amortisation="2029-03-15=8"), "does not share the notional's"),
        (swap("A", spread=0.25), r"row 2: spread is 0.25.* 25%.* 0.25% \(0.0025\).*'spread': '%'"),
        (swap("A", fixed_rate=0.75), "fixed_rate is 0.75 with no unit"),
        (swap("A", fixed_rate=-0.05), "fixed_rate is -0.05 with no unit"),
    ],
)
def test_a_number_that_may_mean_another_warns(row, message):
    with pytest.warns(UserWarning, match=message) as said:
        trades(row)
    assert (len(said), said[0].filename) == (1, __file__)


def test_a_title_that_speaks_of_millions_warns(file):
    text = "Notionals in EUR millions\n" + pd.DataFrame([swap("A", notional=10)]).to_csv(
        index=False
    )
    with pytest.warns(UserWarning, match="row 1 speaks of millions, but notional"):
        mc.read_book(file(text), SETS)
    assert mc.read_book(file(text), SETS, units={"notional": "m"})["BANK"].trades == trades(
        swap("A")
    )


@pytest.mark.parametrize(
    ("title", "message"),
    [
        ("Amounts in €m", "millions, but notional"),
        ("All amounts in TEUR", "thousands, but notional"),
        (",,,,,,,%", "percent, but fixed_rate"),
        ("Book M of 15 Jan: 10,000 trades, shifted by 3%", ""),
    ],
)
def test_other_titles_that_speak_of_a_unit_warn(file, title, message):
    text = f"{title}\n" + pd.DataFrame([swap("A")]).to_csv(index=False)
    with pytest.warns(UserWarning, match=message) if message else nullcontext():
        assert mc.read_book(file(text), SETS)["BANK"].trades == trades(swap("A"))


def test_a_doubtful_number_is_read_as_a_decimal_and_a_stated_unit_ends_the_doubt():
    with pytest.warns(UserWarning, match="The same goes for row 4. A unit .* 0.001 in row 3 too"):
        read = trades(swap("A", spread=0.25), swap("B", spread=0.001), swap("C", spread=0.3))
    assert read["A"].spread == 0.25
    assert trades(swap("A", spread="25%"))["A"].spread == 0.25
    assert trades(swap("A", spread=0.25), units={"spread": "decimal"})["A"].spread == 0.25
    assert trades(swap("A", spread=0.25), units={"spread": "%"})["A"].spread == 0.0025
    assert trades(swap("A", fixed_rate=0.12, spread=0.03))["A"].fixed_rate == 0.12


@given(st.integers(1, 9999), st.sampled_from(["", "%", "bp"]), st.sampled_from(["", "%", "bp"]))
def test_the_unit_nearest_to_a_number_counts(hundredths, in_cell, in_header):
    row = renamed(swap("A", spread=f"{hundredths / 100}{in_cell}"), spread=f"spread {in_header}")
    factor = {"%": 1e-2, "bp": 1e-4}[in_cell or in_header or "bp"]
    assert trades(row, units={"spread": "bp"})["A"].spread == pytest.approx(
        hundredths / 100 * factor
    )


def test_doubts_in_the_other_tables():
    with pytest.warns(UserWarning, match="hazard_rate is 0.8 with no unit"):
        assert netting_set(hazard_rate=0.8).credit.hazard_rate == 0.8
    with pytest.warns(UserWarning, match="recovery is 0.4 in a column of percentages"):
        mc.read_book(pd.DataFrame([swap("A")]), SETS.rename(columns={"recovery": "recovery (%)"}))
    with pytest.warns(UserWarning, match="zero_rate is 0.2 with no unit"):
        mc.read_curve(pd.DataFrame({"tenor": ["1Y"], "zero_rate": [0.2]}))
    with pytest.warns(UserWarning, match="normal_vol is 0.15 with no unit"):
        mc.read_quotes(pd.DataFrame({"expiry": ["1Y"], "tenor": ["5Y"], "normal_vol": [0.15]}))
    with pytest.warns(UserWarning, match="rate is 0.21 with no unit"):
        mc.read_fixings(pd.DataFrame({"date": DAYS, "rate": 0.21}), index="ESTR")


def test_the_terms_of_a_csa_as_desks_write_them():
    assert netting_set(CSA="Y", MTA="50k", MPOR="10BD").csa == mc.CSA(minimum_transfer=5e4)
    assert netting_set(CSA="no", threshold="N/A").csa is None
    for terms in ({"MPOR (business days)": 5}, {"mpor": "1W"}, {"margin_period_days": 7}):
        assert netting_set(csa="two_way", **terms).csa.margin_period_days == 7
    with pytest.warns(UserWarning, match="read as 10 calendar days.*10 business days"):
        assert netting_set(csa="two_way", MPOR=10).csa.margin_period_days == 10
    for cell in ("Infinity", "unlimited", math.inf):
        csa = netting_set(csa="two_way", threshold=cell, own_threshold=0).csa
        assert csa.required(pd.Series([1e12, -5.0]).values).tolist() == [0, -5]
    with pytest.warns(UserWarning, match="row 2: threshold .* zero.* or unlimited"):
        assert netting_set(csa="two_way", threshold="N/A").csa == mc.CSA()


def test_one_cds_spread_gives_the_hazard_rate_of_the_credit_triangle():
    hazard_rate = netting_set(hazard_rate=None, cds_spread="60bp").credit.hazard_rate
    assert hazard_rate == pytest.approx(0.01)
    curve = mc.Curve.flat(0.02, as_of="2026-01-15")
    exact = mc.bootstrap_credit({"5Y": 0.006}, recovery=0.4, discount_curve=curve)
    assert hazard_rate == pytest.approx(exact.hazard_rate.values[0], rel=0.015)


def test_on_tn_and_sn_cover_one_business_day_each(starter):
    (starter.parent / "estr.csv").write_text(
        "Term,Mid (%)\nO/N,1.9\nT/N,2\nSN,2.1\n1 WK,2.2\n15 YR,2.8\n"
    )
    curve = mc.read_job(starter).model.curve
    days = ["2026-01-15", "2026-01-16", "2026-01-19", "2026-01-20"]  # from a Thursday
    rates = curve.forward_rate(days[:-1], days[1:]) * 360 / 365
    assert rates == pytest.approx([0.019, 0.02, 0.021], abs=1e-9)


@pytest.mark.parametrize(
    "content",
    [
        "Expiry,1Yr,5Yr\n3Mo,45bp,52bp\n",
        "Expiry (bp),1Y,5Y\n3M,45,52\n",
        "Normal vol (bp),1 YR,5 YR\n3 MO,45,52\n",
        "bp,1,5\n3M,45,52\n",
        "Expiry,1Y (bp),5Y (bp)\n3M,45,52\n",
        "Tenor,3M\n1Y,45bp\n5Y,52bp\n",
        "Expiry (months),Tenor (years),Normal vol (bp)\n3,1,45\n3,5,52\n",
    ],
)
def test_a_matrix_in_basis_points_holds_normal_volatilities(file, content):
    quotes = mc.read_quotes(file(content))
    assert {name: x.normal_vol for name, x in quotes.items()} == {
        "3M x 1Y": 0.0045,
        "3M x 5Y": 0.0052,
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Expiry,10Y\n10Y,1450bp\n", "quote_type='price'"),
        ("Premiums (bp)\nExpiry,1Y\n1Y,45bp\n", "quote_type='price'"),
        ("ATM Black vols\nExpiry,1Y\n1Y,25.1\n", "quote_type='lognormal_vol', units=.*'%'"),
        ("Expiry,10Y\n10Y,25%\n", "quote_type='lognormal_vol'"),
        ("expiry,tenor,25,50\n1Y,5Y,60bp,62bp\n", "could be strikes or offsets"),
        ("Expiry,1Y,5Y ATM\n1Y,58,63\n2Y,59,64\n", "row 1: Unknown column '5Y ATM'"),
    ],
)
def test_a_matrix_that_may_hold_something_else_is_not_guessed(file, content, message):
    with pytest.raises(mc.InputError, match=message):
        mc.read_quotes(file(content))


def test_a_matrix_with_an_empty_corner_that_looks_transposed_warns(file):
    matrix = file(",1M,1Y\n5Y,45bp,52bp\n")
    with pytest.warns(UserWarning, match="1M is short for a swap"):
        assert list(mc.read_quotes(matrix)) == ["5Y x 1M", "5Y x 1Y"]
    assert list(mc.read_quotes(matrix, columns={"": "tenor"})) == ["1M x 5Y", "1Y x 5Y"]


@pytest.mark.parametrize(
    "name", ["# 12", "#12", "#", "TOTAL", "Sum", "Grand total:", "(1)", "id", "-"]
)
@pytest.mark.parametrize("place", [0, 1])
def test_no_row_of_data_is_dropped_for_its_id(file, name, place):
    names = ["B", name][:: 1 if place else -1]
    sets = "id,hazard_rate,recovery\n" + "".join(f"{x},0.02,0.4\n" for x in names)
    absent = dict.fromkeys(("spread", "strike", "expiry", "exercise_dates", "amortisation"), "N/A")
    rows = pd.DataFrame([swap(x, netting_set=x, **absent) for x in names])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*# starts a comment only")
        book = mc.read_book(file(rows.to_csv(index=False)), file(sets, "sets.csv"))
    assert {name: list(x.trades) for name, x in book.items()} == {x: [x] for x in names}


def test_a_faulty_row_is_refused_whatever_its_id():
    warnings.simplefilter("ignore")
    for name in ("# 12", "TOTAL"):
        with pytest.raises(mc.InputError, match="row 3: netting_set is missing"):
            trades(swap("A"), swap(name, netting_set=None))


def test_check_lists_all_that_is_skipped(starter):
    table = starter.parent / "trades.csv"
    head, *rows = table.read_text().splitlines()
    head += ",Trader"
    lines = [
        "Rates book",
        head,
        *rows[:2],
        "Subtotal,,,,,,14000000",
        "# checked, twice, today",
        head,
    ]
    table.write_text("\n".join([*lines, *rows[2:], ",,,,,,,,,,,T1", "Total,4,,,,,31000000"]))
    edit(starter.parent / "estr.csv", "2Y,", "# 2Y,")
    expected = [
        "estr.csv, row 3: a comment",
        "trades.csv, row 1: above the header",
        "trades.csv, rows 5, 11: a total",
        "trades.csv, row 6: a comment",
        "trades.csv, row 7: the header again",
        "trades.csv, row 10: nothing in the columns that are read",
        "trades.csv, column 'Trader'",
    ]
    assert [x.rpartition("/")[2] for x in printed("check", starter)["skipped"]] == expected
    assert all(x in command("check", starter).stdout for x in [*expected, "4 trades"])
    edit(table, "S1,CORPORATE", "S1,NOBODY")
    assert all(x in command("check", starter).stderr for x in [*expected, "Unknown netting_set"])


@pytest.mark.parametrize(
    "last", ["End of report", ",,,,,,10000000", "Total,BANK,,,,,10000000,,,,,EUR"]
)
def test_a_footer_is_skipped(file, last):
    text = pd.DataFrame([swap("A", currency="EUR")]).to_csv(index=False) + last
    assert list(mc.read_book(file(text), SETS)["BANK"].trades) == ["A"]


def test_data_above_the_header_warns(file):
    head, row = pd.DataFrame([swap("A")]).to_csv(index=False).splitlines()
    with pytest.warns(UserWarning, match="row 1 looks like data"):
        mc.read_book(file("\n".join([row.replace("A,", "B,"), head, row])), SETS)


def test_a_trade_that_runs_far_past_one_of_its_curves_warns(starter):
    warnings.simplefilter("ignore")
    edit(starter.parent / "trades.csv", "2036-03-16", "2042-03-16")
    assert mc.read_job(starter).warnings == ()
    edit(starter.parent / "trades.csv", "2042-03-16", "2056-03-16")
    assert ["discount curve" in x for x in mc.read_job(starter).warnings] == [True, False]
    edit(starter.parent / "estr.csv", "15Y", "30Y")
    job = mc.read_job(starter)
    (warning,) = job.warnings
    assert re.search("row 4: The trade 'S3' runs to 30.2 years.*EURIBOR-6M, at 15.0", warning)
    for value in (
        lambda: mc.closed_form(job.model, job.book["BANK"].trades, market=job.market),
        lambda: mc.price(job.simulation, job.book["BANK"].trades, market=job.market),
        lambda: mc.exposure(job.simulation, job.book, market=job.market),
    ):
        with pytest.warns(UserWarning, match="'S3' runs to 30.2 years"):
            value()


def test_warnings_reach_every_output(starter, tmp_path):
    warnings.simplefilter("ignore")  # which must not keep them out of the results
    edit(starter.parent / "netting_sets.csv", "2.5%", "0.8")
    edit(starter.parent / "trades.csv", "S3,", "<b>S3,")
    edit(starter.parent / "trades.csv", "2036-03-16", "2056-03-16")
    edit(starter, "own_hazard_rate = 0.01", "own_hazard_rate = 0.5")
    edit(starter, 'grid = "3M"', 'grid = "1Y"\nhorizon = "5Y"')
    of_reading = printed("check", starter)["warnings"]
    assert [
        x in " ".join(of_reading) for x in ("hazard_rate is 0.8", "rate is 0.5", "far past")
    ] == [1] * 3
    for verb in ("run", "risk", "calibrate"):
        said = printed(verb, starter, "--out", tmp_path / verb)["warnings"]
        assert said[:4] == of_reading
        assert ["after the grid ends" in x for x in said[4:]] == [True] * (verb != "calibrate")
        assert json.loads((tmp_path / verb / "manifest.json").read_text())["warnings"] == said
        page = (tmp_path / verb / "report.html").read_text()
        assert ("hazard_rate is 0.8" in page, "&lt;b&gt;S3" in page, "<b>" in page) == (1, 1, 0)
    assert printed("scenarios", starter, "--out", tmp_path / "cube")["warnings"] == of_reading
    assert printed("martingale", starter)["warnings"] == of_reading


def test_the_examples_give_no_warning(starter):
    for job in (starter, ROOT / "examples" / "book" / "job.toml"):
        assert printed("check", job)["warnings"] == []


@pytest.mark.parametrize(
    ("title", "term"), [("Pay Lag", "payment_lag"), ("Day Count", "float_day_count")]
)
def test_a_column_that_looks_like_a_term_is_not_offered_for_skipping(starter, title, term):
    trades = starter.parent / "trades.csv"
    pd.read_csv(trades).assign(**{title: 2}).to_csv(trades, index=False)
    with pytest.raises(mc.InputError, match=f"{title}.*{term}") as refusal:
        mc.read_job(starter)
    assert "ignore_columns = " not in str(refusal.value)
