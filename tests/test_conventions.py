"""Calendars, day counts, periods and indices, against QuantLib's own objects."""

import datetime
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import mcfarm as mc
from mcfarm.core import checks
from mcfarm.market import conventions, indices

FIRST, LAST = ql.Date(1, 1, 2024), ql.Date(31, 12, 2026)
US = ql.UnitedStates
CURVE = mc.Curve.flat(0.0, as_of="2026-01-05")
MODEL = mc.HullWhite(CURVE, mean_reversion=0.03, volatility=0.01)


def our_days(calendar):
    name = conventions.calendar_name("calendar", calendar)
    assert conventions.calendar_name("calendar", name) == name
    days = conventions.business_days_between(name, FIRST.serialNumber(), LAST.serialNumber())
    return days.tolist()


def their_days(calendar):
    return [date.serialNumber() for date in calendar.businessDayList(FIRST, LAST)]


def refusal(function, *arguments):
    with pytest.raises(mc.InputError) as raised:
        function(*arguments)
    return str(raised.value)


def own(name, tenor="3M", **terms):
    usual = {"day_count": "ACT/360", "fixing_lag": 0, "calendar": "weekends"}
    return mc.Index(name, tenor=tenor, **usual | terms)


def test_every_calendar_and_market_of_quantlibs_is_known_by_its_name():
    kinds = set(ql.Calendar.__subclasses__()) - {ql.JointCalendar, ql.BespokeCalendar}
    assert len(kinds) > 50
    for kind in kinds:
        if kind is not US:
            assert our_days(kind.__name__) == their_days(kind()), kind
        for market, number in vars(kind).items():
            if isinstance(number, int) and not market.startswith("_"):
                assert our_days(f"{kind.__name__}/{market}") == their_days(kind(number)), market


@pytest.mark.parametrize(
    ("spellings", "calendar"),
    [
        ("EUR;EUTA;target2", ql.TARGET()),
        ("USD;USNY;US-SET;United States;US settlement", US(US.Settlement)),
        ("US-GOV;USGS;UnitedStates(GovernmentBond)", US(US.GovernmentBond)),
        ("US-NYSE;XNYS", US(US.NYSE)),
        ("GBP;GB;GBLO;London", ql.UnitedKingdom()),
        ("CHF;ZUB;CHZU", ql.Switzerland()),
        ("South Africa;ZAR;ZA", ql.SouthAfrica()),
        ("DE;Frankfurt", ql.Germany(ql.Germany.Settlement)),
        ("US,UK;USD + GBLO", ql.JointCalendar(US(US.Settlement), ql.UnitedKingdom())),
        ("NO,EUR", ql.JointCalendar(ql.Norway(), ql.TARGET())),
    ],
)
def test_other_systems_names_of_calendars(spellings, calendar):
    for spelling in spellings.split(";"):
        assert our_days(spelling) == their_days(calendar), spelling


def test_short_names_of_calendars_are_their_own():
    for name in ("none", "weekends", "TARGET", "UK", "US", "US-FED", "US-SOFR", "Japan", "US+UK"):
        assert conventions.calendar_name("calendar", name.lower()) == name
    assert conventions.calendar_name("calendar", "UnitedKingdom/Settlement") == "UK"
    with pytest.warns(UserWarning, match="read as no holidays.*Norway"):
        assert conventions.calendar_name("calendar", "NO") == "none"


def test_holidays_of_ones_own_change_no_other_calendar():
    eve, last = ql.Date(24, 12, 2026), ql.Date(31, 12, 2026)
    extra = {eve.serialNumber(), last.serialNumber()}
    target, weekdays = their_days(ql.TARGET()), their_days(ql.WeekendsOnly())
    for given in (
        [last.to_date(), "2026-12-24"],
        (pd.Timestamp("2026-12-24 09:00"), np.datetime64("2026-12-31"), eve),
        pd.to_datetime(["2026-12-31", "2026-12-24"]),
        "2026-12-31, 2026-12-24",
    ):
        assert conventions.calendar_name("calendar", given) == "weekends+2026-12-24+2026-12-31"
        assert our_days(given) == [day for day in weekdays if day not in extra]
    for given in ("TARGET+2026-12-24+2026-12-31", [last.to_date(), "EUR", "2026-12-24"]):
        assert our_days(given) == [day for day in target if day not in extra]
    assert our_days([]) == weekdays == their_days(ql.WeekendsOnly())
    assert our_days("TARGET") == target == their_days(ql.TARGET())
    assert extra < set(target)


def test_a_trade_pays_after_a_holiday_of_its_own():
    terms = {"start": "2026-06-24", "end": "2026-12-24", "notional": 360, "fixed_rate": 0.5}
    terms |= {"fixed_frequency": "6M", "fixed_day_count": "ACT/360"}
    bond = mc.trades.FixedBond(**terms, calendar=["TARGET", datetime.date(2026, 12, 24)])
    days = ql.Date(28, 12, 2026) - ql.Date(24, 6, 2026)
    copy = pickle.loads(pickle.dumps(bond))
    assert mc.closed_form(MODEL, copy).value.item() == pytest.approx(360 + days / 2)


@pytest.mark.parametrize(
    ("calendar", "message"),
    [
        ("TARGET+2026-13-01", "cannot read '2026-13-01' as a date"),
        (["1900-01-01"], "calendar: 1900-01-01 is outside.*Leave that holiday out"),
        ([46000], "list of names and dates, but has 46000"),
        ([pd.NaT], "cannot read NaT"),
        (None, "must be a name"),
        ("TARGET,", "lacks a name"),
        ("Germany/Munich", "markets of Germany are Settlement"),
    ],
)
def test_a_bad_calendar_is_refused(calendar, message):
    with pytest.raises(mc.InputError, match=message):
        conventions.calendar_name("calendar", calendar)


def test_a_year_that_a_calendar_lacks_is_refused():
    day = ql.Date(1, 6, 2005).serialNumber()
    assert "does not cover 2005" in refusal(conventions.moved, "Russia/MOEX", day, 1)


def test_a_change_to_any_of_quantlibs_calendars_is_noticed_once_it_is_used():
    day = ql.Date(12, 6, 2026)
    assert conventions.moved("Botswana", day.serialNumber(), 0) == day.serialNumber()
    ql.Botswana().addHoliday(day)
    try:
        with pytest.warns(UserWarning, match="calendar Botswana"):
            conventions.notice_changed_calendars()
        assert conventions.moved("Botswana", day.serialNumber(), 0) == day.serialNumber() + 3
    finally:
        ql.Botswana().resetAddedAndRemovedHolidays()
        conventions.notice_changed_calendars()


def test_a_lockout_follows_a_holiday_that_is_added_after_it_was_priced():
    curve = mc.Curve.flat(0.03, as_of="2026-01-05")
    model = mc.HullWhite(curve, mean_reversion=0.03, volatility=0.01)
    life = {"start": "2026-03-02", "end": "2026-03-16", "notional": 1e8}
    leg = mc.trades.FloatingLeg(side="receiver", index="ESTR", lockout=1, **life)

    def exact(locked):  # the period's last days repeat the fixing of one weekday
        daily = np.exp(0.03 / 365)
        growth = daily ** (14 - locked) * (1 + locked * (daily - 1))
        return pytest.approx(1e8 * (growth - 1) / daily**70, abs=1e-4)

    assert mc.closed_form(model, leg).value.item() == exact(3)
    ql.TARGET().addHoliday(ql.Date(13, 3, 2026))
    try:
        with pytest.warns(UserWarning, match="calendar TARGET"):
            assert mc.closed_form(model, leg).value.item() == exact(4)
    finally:
        ql.TARGET().resetAddedAndRemovedHolidays()
        conventions.notice_changed_calendars()


ENDS = [(28, 2, 2023), (31, 3, 2023), (30, 8, 2023), (28, 2, 2024), (29, 2, 2024), (31, 8, 2024)]
PERIODS = list(itertools.combinations([ql.Date(*end) for end in [*ENDS, (28, 2, 2026)]], 2))
STARTS, STOPS = np.array([[date.serialNumber() for date in pair] for pair in PERIODS]).T


@pytest.mark.parametrize(
    ("spellings", "counter"),
    [
        ("30/360;30/360 (Bond Basis)", ql.Thirty360(ql.Thirty360.BondBasis)),
        ("30/360 US;T360;30U/360", ql.Thirty360(ql.Thirty360.USA)),
        ("30E/360;30E/360.ICMA", ql.Thirty360(ql.Thirty360.European)),
        ("30E/360 ISDA;30E/360.ISDA;30/360 German", ql.Thirty360(ql.Thirty360.German)),
        ("30/360 Italian;30/360 (Italian)", ql.Thirty360(ql.Thirty360.Italian)),
        ("30/360 NASD", ql.Thirty360(ql.Thirty360.NASD)),
        ("30/365", ql.Thirty365()),
        ("ACT/ACT AFB;ActActAFB", ql.ActualActual(ql.ActualActual.AFB)),
        ("NL/365;Actual/365 (No Leap)", ql.Actual365Fixed(ql.Actual365Fixed.NoLeap)),
        ("ACT/365;ACT/365.FIXED", ql.Actual365Fixed()),
        ("ACT/364;A364", ql.Actual364()),
        ("ACT/365.25;Actual/365.25", ql.Actual36525()),
        ("ACT/366", ql.Actual366()),
        ("1/1", ql.OneDayCounter()),
        ("BUS/252;Business/252", ql.Business252(ql.Brazil())),
    ],
)
def test_day_counts(spellings, counter):
    (name,) = {indices.day_count_name("day_count", x) for x in spellings.split(";")}
    expected = [counter.yearFraction(*pair) for pair in PERIODS]
    assert conventions.accruals(name, STARTS, STOPS) == pytest.approx(expected, rel=1e-14)


def test_the_german_day_count_leaves_a_last_february_short():
    days = np.array([ql.Date(*x).serialNumber() for x in [*ENDS[4:], (28, 2, 2025)]])
    for last, expected in [(days[-1], [180, 178]), (days[-1] + 184, [180, 180])]:
        fractions = conventions.accruals("30E/360 ISDA", days[:-1], days[1:], last)
        assert fractions * 360 == pytest.approx(expected)


@pytest.mark.parametrize("name", ["30E/360", "30/360"])
def test_thirty_day_months_are_quantlibs(name):
    days = np.arange(ql.Date(25, 12, 2027).serialNumber(), ql.Date(3, 4, 2029).serialNumber())
    days = [x for x in days.tolist() if not 2 < ql.Date(x).dayOfMonth() < 27]
    starts, ends = np.array(np.meshgrid(days, days)).reshape(2, -1)
    counter, pairs = conventions.DAY_COUNTS[name], zip(starts.tolist(), ends.tolist(), strict=True)
    expected = [counter.yearFraction(ql.Date(a), ql.Date(b)) for a, b in pairs]
    assert conventions.accruals(name, starts, ends).tolist() == expected


def test_day_counts_that_need_more_are_refused():
    message = refusal(conventions.spelled, "day_count", "Actual/Actual", conventions.DAY_COUNTS)
    assert all(f"'ACT/ACT {kind}'" in message for kind in ("ISDA", "ICMA", "AFB"))
    assert "needs a leg's schedule" in refusal(indices.day_count_name, "x", "ACT/ACT ICMA")


def test_periods():
    names = {"1Y3M": "15M", "1y 6m": "18M", "P2Y0M": "24M", "1W3D": "10D", "28D": "28D"}
    names |= {"4W": "4W", "1 year 3 months": "15M", "06M": "6M", "12 Mo": "12M", "ON": "1D"}
    assert {written: conventions.period_name("tenor", written) for written in names} == names
    for written in ("1M2W", "3M1Y", "1Y1Y"):
        assert "no whole number of months" in refusal(conventions.period_name, "tenor", written)
    for written in ("0Y0M", "100Y1M", "1Y3", "1.5Y", "-1Y", "", "3MM"):
        assert "tenor must be a period" in refusal(conventions.period_name, "tenor", written)


PEERS = {
    "EUR-EONIA": ql.Eonia(),
    "EUR-ESTER": ql.Estr(),
    "USD-SOFR": ql.Sofr(),
    "USD-FedFunds": ql.FedFunds(),
    "GBP-SONIA": ql.Sonia(),
    "CHF-SARON": ql.Saron(),
    "JPY-TONAR": ql.Tonar(),
    "CAD-CORRA": ql.Corra(),
    "AUD-AONIA": ql.Aonia(),
    "NZD-OCR": ql.Nzocr(),
    "SEK-SWESTR": ql.Swestr(),
    "DKK-DESTR": ql.Destr(),
    "ZAR-ZARONIA": ql.Zaronia(),
    "EUR-EURIBOR-1W": ql.Euribor1W(),
    **{
        f"{name}-3M": kind(ql.Period("3M"))
        for name, kind in {
            "EUR-EURIBOR": ql.Euribor,
            "JPY-TIBOR": ql.Tibor,
            "AUD-BBSW": ql.Bbsw,
            "NZD-BKBM": ql.Bkbm,
            "CAD-CDOR": ql.Cdor,
            "NOK-NIBOR": ql.Nibor,
            "PLN-WIBOR": ql.Wibor,
            "CZK-PRIBOR": ql.Pribor,
            "ZAR-JIBAR": ql.Jibar,
            "USD-LIBOR": ql.USDLibor,
            "GBP-LIBOR": ql.GBPLibor,
            "CHF-LIBOR": ql.CHFLibor,
            "JPY-LIBOR": ql.JPYLibor,
        }.items()
    },
}


@pytest.mark.parametrize("name", PEERS)
def test_a_built_in_index_has_quantlibs_conventions(name):
    index, peer = mc.Market().index(name), PEERS[name]
    assert ql.Period(index.tenor) == peer.tenor()
    assert (index.fixing_lag, index.currency) == (peer.fixingDays(), peer.currency().code())
    assert conventions.DAY_COUNTS[index.day_count] == peer.dayCounter()
    assert our_days(index.calendar) == their_days(peer.fixingCalendar())


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("USD-LIBOR-3M", ql.UsdLiborSwapIsdaFixAm),
        ("GBP-LIBOR-6M", ql.GbpLiborSwapIsdaFix),
        ("CHF-LIBOR-6M", ql.ChfLiborSwapIsdaFix),
    ],
)
def test_a_standard_swap_is_that_of_quantlibs_swap_index(name, kind):
    index, peer = pickle.loads(pickle.dumps(mc.Market().index(name))), kind(ql.Period("5Y"))
    days = ql.Date(15, 1, 2026), ql.Date(15, 7, 2026)
    fraction = conventions.DAY_COUNTS[index.fixed_day_count].yearFraction(*days)
    assert (index.spot_lag, fraction) == (peer.fixingDays(), peer.dayCounter().yearFraction(*days))


def test_the_names_of_indices():
    names = {
        "EURIBOR-12M": "EUR-EURIBOR-Reuters-1Y;12 month Euribor;EUR012M Index;EURIBOR1YD=",
        "EURIBOR-1W": "EUR001W Index",
        "SOFR": "USD-SOFR;USD-SOFR-COMPOUND;SOFRRATE Index",
        "TERM-SOFR-3M": "USD-SOFR-3M;Term SOFR 3M;USD-SOFR CME Term 3M;TSFR3M Index",
        "FEDFUNDS": "Fed Funds;EFFR;USD-Federal Funds-H.15-OIS-COMPOUND;FEDL01 Index",
        "USD-LIBOR-3M": "USD-LIBOR-BBA-3M;US0003M Index;3M USD LIBOR",
        "TIIE-28D": "MXN-TIIE-4W;TIIE 28D;TIIE28",
        "STIBOR-3M": "SEK-STIBOR-3M;stibor 3m",
        None: "SOFR Index;SONIA Index;LIBOR-3M;USD-EURIBOR-6M;EURIBOR-9M;EURIBOR;GBP-SONIA-3M;",
    }
    market = mc.Market()
    for name, spellings in names.items():
        for spelling in spellings.split(";"):
            assert market.index_name(spelling) == name, spelling
    assert all(market.index(name.lower()) is index for name, index in indices.BUILT_IN.items())


@pytest.mark.parametrize(
    ("name", "tenor", "others"),
    [
        ("STIBOR-3M", "3M", ["SEK-STIBOR-3M"]),
        ("stibor 3m", "3M", ["STIBOR-3M", "SEK-STIBOR-3M"]),
        ("EONIA", "1D", ["EUR-EONIA"]),
        ("USD-FedFunds", "1D", ["FEDFUNDS", "EFFR"]),
        ("EUR-EURIBOR-6M", "6M", ["EURIBOR-6M", "EUR006M"]),
    ],
)
def test_an_index_of_ones_own_wins(name, tenor, others):
    index = own(name, tenor)
    market = pickle.loads(pickle.dumps(mc.Market(indices=[index], curves={name: CURVE})))
    assert [market.index(x) for x in (name, *others)] == [index] * (1 + len(others))
    assert len(market.known_indices) == len(indices.BUILT_IN)
    assert (index.spot_lag, index.fixed_day_count) == (
        (2, "ACT/360") if tenor == "1D" else (0, "30E/360")
    )


def test_indices_that_only_look_alike_stay_apart():
    market = mc.Market(indices=[own("USD-SOFR", "1D"), own("USD-SOFR-3M"), own("SOFR 6M", "1D")])
    meant = [market.index_name(x) for x in ("SOFR", "TSFR3M", "TSFR6M")]
    assert meant == ["USD-SOFR", "USD-SOFR-3M", "TERM-SOFR-6M"]
    curves = dict.fromkeys(("EUR-EURIBOR-6M", "EURIBOR-6M"), CURVE)
    both = mc.Market(indices=[own("EUR-EURIBOR-6M", "6M")], curves=curves).replace(currency="EUR")
    assert [both.index(name).fixing_lag for name in curves] == [0, 2]


def test_a_tom_next_rate_and_a_standard_swap_of_ones_own():
    index = own("TOIS", "1D", fixing_lag=1, swap_spot_lag=0, swap_day_count="t360")
    assert (index.fixing_lag, index.spot_lag, index.fixed_day_count) == (1, 0, "30/360 US")


def test_a_family_has_one_index_for_each_tenor():
    mine = [own("EUR-EURIBOR-6M", "6M"), own("Euribor 9M", "9M"), own("EURIBOR-1Y", "1Y")]
    mine += [own("KLIBOR-6M", "6M"), own("MYR-KLIBOR-1M", "1M", currency="MYR"), own("PLAIN")]
    market = mc.Market(indices=mine, curves={"EURIBOR-6M": CURVE})

    def family(name):
        return [x.name for x in indices.family(market.index(name), market.known_indices)]

    usual = ["EURIBOR-1W", "EURIBOR-1M", "EURIBOR-3M"]
    assert family("EURIBOR-3M") == [*usual, "EUR-EURIBOR-6M", "Euribor 9M", "EURIBOR-1Y"]
    assert family("GBP-LIBOR-6M") == [f"GBP-LIBOR-{n}M" for n in (1, 3, 6, 12)]
    assert family("MYR-KLIBOR-1M") == family("KLIBOR-6M") == ["MYR-KLIBOR-1M", "KLIBOR-6M"]
    assert (family("PLAIN"), family("SOFR")) == (["PLAIN"], [])


@pytest.mark.parametrize(
    ("read", "others", "slips"),
    [
        (
            mc.Market().index,
            "RONIA KOFR SOR SGD-SOR TONIA EURIBOR-9M EUR-LIBOR-6M SIBOR-3M USD-SIBOR-3M BBSY-3M "
            "AUD-LIBOR-3M USD-EURIBOR-6M KLIBOR-3M BIBOR-3M EURIBR-9M",
            {"EURIBR-6M": "EURIBOR-6M", "EUR-EURIBR-6M": "EURIBOR-6M", "SONAI": "SONIA"}
            | {"USD-LIBR-3M": "USD-LIBOR-3M"},
        ),
        (
            lambda name: conventions.spelled("day_count", name, conventions.DAY_COUNTS),
            "30E+/360 30/360-PSA 30/360-ISMA ACT/365L ACT/365A ACT/252 30E/365 NL/360",
            {"ATC/360": "ACT/360", "30/360 Italain": "30/360 Italian"},
        ),
        (
            lambda name: conventions.calendar_name("calendar", name),
            "Ireland Iran Malawi Peru COP AED Austrlia",
            {"TARGT": "TARGET", "Swizerland": "Switzerland", "Mexcio": "Mexico"},
        ),
        (
            lambda name: checks.choice("curve", name, ["SONIA", "EURIBOR-6M"]),
            "EONIA EURIBOR-9M EURIBOR-6W",
            {"EURIBR-6M": "EURIBOR-6M"},
        ),
    ],
)
def test_only_a_misspelling_gets_a_hint(read, others, slips):
    assert [name for name in others.split() if "Did you mean" in refusal(read, name)] == []
    for written, meant in slips.items():
        assert f"Did you mean {meant!r}?" in refusal(read, written)


@pytest.fixture
def rates(tmp_path):
    def read(text, **options):
        (tmp_path / "rates.csv").write_text(text)
        found = mc.read_fixings(tmp_path / "rates.csv", **options)
        return {name: pytest.approx(*history.values()) for name, history in found.items()}

    return read


@pytest.mark.parametrize(
    "download",
    [
        "observation_date,SOFR,EFFR\n2026-01-05,3.7,3.6\n",
        "Effective Date,Rate Type,Rate (%)\n01/05/2026,EFFR,3.6\n01/05/2026,SOFR,3.7\n",
    ],
)
def test_a_download_gives_another_built_in_index_only_when_asked(rates, download):
    assert rates(download) == {"SOFR": 0.037}
    assert rates(download, indices=[own("USD-FedFunds", "1D")]) == {"SOFR": 0.037}
    assert rates(download, index="Fed Funds") == {"SOFR": 0.037, "FEDFUNDS": 0.036}


def test_a_table_of_ones_own_names_any_built_in_index(rates):
    assert rates("date,EONIA,STIBOR 3M (%)\n2021-01-04,-0.005,2\n") == {
        "EONIA": -0.005,
        "STIBOR-3M": 0.02,
    }
    assert rates("index,date,rate\nUSD-LIBOR-3M,2021-01-04,0.002\n") == {"USD-LIBOR-3M": 0.002}
    mine = {"indices": [own("MINE", "1D")], "index": "MINE"}
    assert rates("date,EONIA\n2021-01-04,-0.005\n", **mine) == {"MINE": -0.005}
    assert rates("observation_date,EFFR\n2026-01-05,3.6\n", **mine) == {"MINE": 0.036}
    assert "which index 'EFFR'" in refusal(rates, "observation_date,EFFR\n2026-01-05,3.6\n")
    assert "in percent" in refusal(rates, "DATE,EFFR\n2021-01-04,0.09\n")
