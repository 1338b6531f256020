"""Curves from FRAs, futures, dated and basis quotes, and CDS. The quotes are illustrative."""

import datetime
import pickle

import numpy as np
import pytest
import QuantLib as ql

import mcfarm as mc
from mcfarm import trades
from mcfarm.market import rate_helpers
from mcfarm.market.conventions import after
from mcfarm.valuation import fingerprint

TODAY, SPOT = "2026-01-15", datetime.date(2026, 1, 19)
BP = 1e-4
SOFR_TENORS = "1W 2W 3W 1M 2M 3M 4M 5M 6M 9M 1Y 18M 2Y 3Y 4Y 5Y 6Y "
SOFR_TENORS += "7Y 8Y 9Y 10Y 12Y 15Y 20Y 25Y 30Y 40Y 50Y"
SOFR_RATES = [
    0.0533, 0.053326, 0.05333, 0.0533535, 0.053411, 0.053344, 0.053055, 0.05279,
    0.0524035, 0.051203, 0.04987, 0.0465575, 0.0443105, 0.0413593, 0.0397872, 0.03889,
    0.0383837, 0.0380548, 0.0378547, 0.0377427, 0.0376773, 0.0376733, 0.0377146, 0.0373336,
    0.0364168, 0.0354345, 0.0333623, 0.0311935,
]  # fmt: skip
SOFR_FACTORS = {
    "2024-03-14": 0.9980781236435601,
    "2024-03-28": 0.996014554291493,
    "2024-06-07": 0.9856792853125707,
    "2025-09-09": 0.9318309578171137,
    "2029-03-07": 0.8245050044481215,
    "2054-03-09": 0.3575604732198361,
    "2074-03-07": 0.24958349861574264,
}
FIXINGS = {
    day.to_date(): 0.036 + 1e-5 * day.dayOfMonth()
    for day in ql.Sofr()
    .fixingCalendar()
    .businessDayList(ql.Date(1, 12, 2025), ql.Date(14, 1, 2026))
}


def build(quotes, index="EURIBOR-6M", as_of=TODAY, **options):
    return mc.bootstrap(quotes, index=index, as_of=as_of, **options)


def pillars(curve):
    return [str(curve.as_of + datetime.timedelta(round(365 * x))) for x in curve.times[1:]]


def assert_factors(curve, expected):
    np.testing.assert_allclose(
        curve.discount(list(expected)), list(expected.values()), atol=2e-12, rtol=0
    )


def value(trade, discount, **market):
    model = mc.HullWhite(discount, mean_reversion=0, volatility=0)
    return mc.closed_form(model, trade, market=mc.Market(**market)).value.item()


def swap(start, end, rate, index, kind=trades.OvernightSwap, **terms):
    terms = {"fixed_frequency": "1Y", "fixed_day_count": "ACT/360"} | terms
    return kind(
        side="payer", notional=1, start=start, end=end, fixed_rate=rate, index=index, **terms
    )


def test_a_payment_lag_gives_quantlibs_curve_and_par_swaps():
    rates = dict(zip(SOFR_TENORS.split(), SOFR_RATES, strict=True))
    curve = build([("ois", *x) for x in rates.items()], "SOFR", "2024-03-01", payment_lag=2)
    assert_factors(curve, SOFR_FACTORS)
    spot = datetime.date(2024, 3, 5)
    for tenor in ("1W", "18M", "5Y", "50Y"):
        trade = swap(spot, after(spot, tenor), rates[tenor], "SOFR", payment_lag=2)
        assert abs(value(trade, curve)) < 1e-12


def test_a_schedule_calendar_gives_quantlibs_curve():
    quotes = [("ois", "1Y", 0.037755), ("ois", "2Y", 0.034115), ("ois", "3Y", 0.033417)]
    terms = {"calendar": "US-FED", "payment_lag": 2}
    curve = build(quotes, "SOFR", "2025-04-10", **terms)
    quantlib = [0.9625373570369763, 0.9338280640670005, 0.9042768223482401]
    assert_factors(
        curve, dict(zip(["2026-04-16", "2027-04-16", "2028-04-18"], quantlib, strict=True))
    )
    assert abs(value(swap("2025-04-14", "2027-04-14", 0.034115, "SOFR", **terms), curve)) < 1e-12
    # It ends on Good Friday, a day into a four-day fixing, which a trade compounds continuously.
    rate = curve.instantaneous_forward("2028-04-13") / 365
    stub = (np.expm1(4 * rate) / 4 - np.expm1(rate)) * curve.discount("2028-04-18")
    found = value(swap("2025-04-14", "2028-04-14", 0.033417, "SOFR", **terms), curve)
    assert found == pytest.approx(-stub, rel=0.05)


def test_month_ends_give_quantlibs_curve_and_par_swaps():
    rates = {"1M": 0.0446, "2M": 0.0445, "3M": 0.044, "6M": 0.043, "1Y": 0.0415, "18M": 0.041}
    curve = build([("ois", *x) for x in rates.items()], "SONIA", "2025-02-28", end_of_month=True)
    quantlib = {
        "2025-03-31": 0.9962263491770622,
        "2025-04-30": 0.9926179141698247,
        "2025-05-30": 0.989149169114698,
        "2025-08-29": 0.9790089746959593,
        "2026-02-27": 0.9602584542206647,
    }
    assert_factors(curve, quantlib)
    terms = {"fixed_day_count": "ACT/365F", "end_of_month": True}
    assert abs(value(swap("2025-02-28", "2026-08-31", 0.041, "SONIA", **terms), curve)) < 1e-12


def test_fras_give_quantlibs_curve_and_par_trades():
    fras = {"1x7": 0.0212, "3x9": 0.0216, "6x12": 0.0222, "12x18": 0.0238}
    quotes = [
        ("deposit", "6M", 0.021),
        *(("fra", *x) for x in fras.items()),
        ("swap", "2Y", 0.0235),
    ]
    curve = build(quotes)
    quantlib = {
        "2026-07-20": 0.989265224382105,
        "2026-08-19": 0.9874460779417814,
        "2026-10-20": 0.9837016652072736,
        "2027-01-20": 0.9781662974603434,
        "2027-07-19": 0.9666591459928204,
        "2028-01-19": 0.9543523258826544,
    }
    assert pillars(curve) == list(quantlib)
    assert_factors(curve, quantlib)
    terms = {"side": "payer", "notional": 1, "fixed_rate": 0.0216, "index": "EURIBOR-6M"}
    assert abs(value(trades.FRA(start="2026-04-20", end="2026-10-20", **terms), curve)) < 1e-12


@pytest.mark.parametrize(
    "names",
    [
        ["2026-03", "2026-06", "2026-09", "2026-12"],
        ["H26", "sr3m6", "SFRU6 Comdty", "Dec-26"],
        [
            "2026-03-18",
            datetime.date(2026, 6, 17),
            ("2026-09-16", "3M"),
            ("2026-12-16", "2027-03-17"),
        ],
    ],
)
def test_compounded_futures_give_quantlibs_curve(names):
    strip = [("future", *x) for x in zip(names, [96.4, 96.6, 96.75, 96.8], strict=True)]
    quantlib = {
        "2026-03-20": 0.9935513246759669,
        "2026-06-17": 0.9847906202687435,
        "2026-09-16": 0.976399013194227,
        "2026-12-16": 0.9684429850599955,
        "2027-03-17": 0.9606722142601867,
    }
    assert_factors(build([("ois", "2M", 0.0365), *strip], "SOFR"), quantlib)


def test_quantlib_reprices_averaged_futures_and_those_that_have_begun():
    contracts = {  # January starts on a holiday and ends on a weekend
        "SR1F6": (96.37, ql.Date(1, 1, 2026), ql.Date(1, 2, 2026), ql.RateAveraging.Simple),
        "2026-02/1M": (96.41, ql.Date(1, 2, 2026), ql.Date(1, 3, 2026), ql.RateAveraging.Simple),
        "SR3Z5": (96.39, ql.Date(17, 12, 2025), ql.Date(18, 3, 2026), ql.RateAveraging.Compound),
    }
    stored = ql.IndexManager.instance().histories()
    curve = build(
        [("future", x, y[0]) for x, y in contracts.items()], "SOFR", fixings={"SOFR": FIXINGS}
    )
    assert ql.IndexManager.instance().histories() == stored
    with rate_helpers.evaluating(curve.as_of):
        terms = ql.USDCurrency(), ql.Sofr().fixingCalendar(), ql.Actual360()
        index = ql.OvernightIndex("peer", 0, *terms, rate_helpers.handle(curve, curve.as_of))
        index.addFixings([ql.Date.from_date(x) for x in FIXINGS], list(FIXINGS.values()))
        try:
            for price, start, end, kind in contracts.values():
                future = ql.OvernightIndexFuture(index, start, end, ql.QuoteHandle(), kind)
                assert future.NPV() == pytest.approx(price, abs=1e-9)
        finally:
            index.clearFixings()


def test_a_term_future_less_its_convexity_is_the_forward_rate():
    curve = build([("deposit", "3M", 0.02), ("future", "ERM6", 97.8, 2 * BP)], "EURIBOR-3M")
    assert pillars(curve)[-1] == "2026-09-17"
    assert curve.forward_rate("2026-06-17", "2026-09-17") * 360 / 365 == pytest.approx(0.0218)
    with pytest.warns(UserWarning, match="usual contract starts on 2026-06-17"):
        build([("future", "2026-06-15", 97.8)], "EURIBOR-3M")  # its last trading day


def test_dated_ois_are_par_swaps_even_after_their_start():
    dates = ["2025-12-11", "2026-01-29", "2026-03-19", "2026-03-20", "2026-04-30"]
    quotes = [("ois", dates[n : n + 2], 0.036 - n * 5 * BP) for n in range(4)]
    curve = build(quotes, "SOFR", payment_lag=2, fixings=FIXINGS)
    for _, span, rate in quotes:
        trade = swap(*span, rate, "SOFR", payment_lag=2)
        assert abs(value(trade, curve, fixings={"SOFR": FIXINGS})) < 1e-13


def test_tenors_and_a_list_of_holidays():
    tenors = ["ON", "TN", "SN", "153D", "2026-08-03"]
    quotes = [*(("deposit", x, 0.02) for x in tenors), ("swap", "1Y3M", 0.02)]
    ends = ["2026-01-16", "2026-01-19", "2026-01-20", "2026-06-22", "2026-08-03", "2027-04-19"]
    assert pillars(build(quotes)) == ends
    ends = ["2026-01-19", "2026-01-20", "2026-01-21", "2026-06-22", "2026-08-03", "2027-04-20"]
    assert pillars(build(quotes, calendar=["2026-01-16"])) == ends


@pytest.mark.parametrize("tenor", ["10920D", "1560W", "390x1"])
def test_mexican_swaps_are_at_par(tenor):
    quotes = [("deposit", "28D", 0.073), ("swap", "364D", 0.071), ("swap", tenor, 0.085)]
    curve, start = build(quotes, "TIIE-28D", fixed_frequency="28D", roll="following"), "2026-01-16"
    for days, rate in [(364, 0.071), (10920, 0.085)]:
        end = datetime.date.fromisoformat(start) + datetime.timedelta(days)
        trade = swap(
            start, end, rate, "TIIE-28D", trades.Swap, fixed_frequency="28D", roll="following"
        )
        assert abs(value(trade, curve)) < 1e-12


@pytest.mark.parametrize("today", ["2025-02-26", "2025-04-18", "2026-01-15", "2026-07-29"])
@pytest.mark.parametrize(("index", "kind"), [("SOFR", "ois"), ("EURIBOR-6M", "swap")])
def test_both_solvers_agree_on_plain_quotes(monkeypatch, today, index, kind):
    quotes = [
        ("deposit", "ON", 0.02),
        ("deposit", "1M", 0.021),
        (kind, "18M", 0.03),
        (kind, "9Y", 0.02),
    ]
    quantlib = build(quotes, index, today)
    monkeypatch.setattr(rate_helpers, "suit", lambda *_: False)
    assert_factors(
        build(quotes, index, today),
        dict(zip(quantlib.times, quantlib.discount_factors, strict=True)),
    )


@pytest.mark.parametrize("on_other", [False, True])
@pytest.mark.parametrize(
    ("index", "other"),
    [
        ("EURIBOR-3M", "EURIBOR-6M"),
        ("EURIBOR-3M", "ESTR"),
        ("ESTR", "EURIBOR-3M"),
        ("EONIA", "ESTR"),
    ],
)
def test_basis_swaps_are_at_par(index, other, on_other):
    known = mc.Curve.from_zero_rates([1, 10], [0.02, 0.03], as_of=TODAY)
    discount = None if index == "ESTR" else mc.Curve.flat(0.015, as_of=TODAY)
    spreads = {"1Y": 8 * BP, "18M": 9 * BP, "10Y": -5 * BP}
    terms = {"other_index": other, "other_curve": known, "spread_on": other if on_other else index}
    curve = build(
        [("basis", *x) for x in spreads.items()],
        index,
        discount_curve=discount,
        payment_lag=1,
        **terms,
    )
    for tenor, spread in spreads.items():
        trade = trades.BasisSwap(
            side="payer", notional=1, start=SPOT, end=after(SPOT, tenor), index=index,
            other_index=other, payment_lag=1, float_frequency="3M",
            other_frequency="6M" if other == "EURIBOR-6M" else "3M",
            **{"other_spread" if on_other else "spread": spread},
        )  # fmt: skip
        assert abs(value(trade, discount or curve, curves={index: curve, other: known})) < 1e-12


def three_curves(future=0.0, dated=0.0, fra=0.0, swap=0.0, basis=0.0):
    quotes = [("ois", "2026-03-18", 0.02 + dated), ("future", "H26", 97.9 - 100 * future, BP)]
    estr = build([*quotes, ("ois", "5Y", 0.023)], "ESTR", payment_lag=1)
    quotes = [("deposit", "6M", 0.022), ("fra", "6x12", 0.023 + fra), ("swap", "5Y", 0.025 + swap)]
    six = build(quotes, discount_curve=estr)
    terms = {"other_index": "EURIBOR-6M", "other_curve": six, "spread_on": "EURIBOR-3M"}
    quotes = [("basis", "2Y", 8 * BP), ("basis", "5Y", 7 * BP + basis)]
    return estr, six, build(quotes, "EURIBOR-3M", discount_curve=estr, **terms)


@pytest.mark.parametrize("six_is_in_the_market", [True, False])
def test_risk_by_quote_is_what_building_again_gives(six_is_in_the_market):
    trade = swap("2026-04-20", "2029-10-20", 0.01, "EURIBOR-3M", trades.Swap).replace(notional=1e6)
    estr, six, three = pickle.loads(pickle.dumps(three_curves()))
    market = mc.Market(
        curves={"EURIBOR-3M": three} | ({"EURIBOR-6M": six} if six_is_in_the_market else {})
    )
    simulation = mc.Simulation(
        mc.HullWhite(estr, mean_reversion=0.03, volatility=0.01), [4], paths=64
    )
    book = {"A": mc.NettingSet({"S": trade}, credit=mc.Credit(hazard_rate=0.01, recovery=0.4))}
    risk = mc.sensitivities(simulation, book, market=market, kinds=["quote_delta"])
    factors = {
        "future": "discount H26 future",
        "dated": "discount 2026-03-18 ois",
        "basis": "EURIBOR-3M 5Y basis",
    }
    if six_is_in_the_market:
        factors |= {"fra": "EURIBOR-6M 6x12 fra", "swap": "EURIBOR-6M 5Y swap"}
    for name, factor in factors.items():
        moved = (three_curves(**{name: shift}) for shift in (BP, -BP))
        up, down = (value(trade, x[0], curves={"EURIBOR-3M": x[2]}) for x in moved)
        found = risk.price_risk.sel(product="S", factor=f"quote_delta: {factor}").item()
        assert found == pytest.approx((up - down) / 2, rel=1e-5)


def test_a_fingerprint_follows_the_quotes():
    first, second = three_curves()[2], three_curves(fra=BP)[2]
    assert fingerprint.of(first) == fingerprint.of(three_curves()[2]) != fingerprint.of(second)


OTHER = {"other_index": "EURIBOR-3M", "other_curve": mc.Curve.flat(0.02)}


@pytest.mark.parametrize(
    ("index", "quote", "options", "message"),
    [
        ("SOFR", ("future", "H26", 0.036), {}, "quoted as a price"),
        ("SOFR", ("future", "H26", 96.4, 0.5), {}, "convexity is 0.5.*decimal"),
        ("SOFR", ("future", "Z25", 96.4), {}, "Z25 future.*fixings of SOFR on 2025-12-17"),
        ("SOFR", ("future", "H5", 96.4), {}, "ended on 2025-06-18"),
        ("SOFR", ("future", "2026-03-01", 96.4), {}, "starts on 2026-03-18"),
        ("SOFR", ("future", "1Y", 96.4), {}, "by its month"),
        ("SOFR", ("future", "XYH6", 96.4), {}, "XY is not known"),
        ("ESTR", ("future", "SR3H6", 96.4), {}, "in USD, not on ESTR"),
        ("EURIBOR-6M", ("future", "H26", 97.9), {}, "up to three months"),
        ("EURIBOR-3M", ("future", "Z25", 97.9), {}, "expired on 2025-12-15"),
        ("EURIBOR-6M", ("fra", "3x6", 0.02), {}, "runs for 6M"),
        ("EURIBOR-6M", ("swap", "3x9", 0.02), {}, "tenor of a FRA"),
        ("EURIBOR-6M", ("swap", "2026-03", 0.02), {}, "names a future"),
        ("EURIBOR-6M", ("swap", ("2025-01-15", "2Y"), 0.02), {}, "before today"),
        ("EURIBOR-6M", ("swap", "2Y", 0.02, BP), {}, "Only a future"),
        ("ESTR", ("fra", "3x6", 0.02), {}, "needs a term index"),
        ("ESTR", ("ois", ("2026-06-01", "2026-03-02"), 0.02), {}, "later end"),
        ("ESTR", ("ois", "1Y", -0.9), {"payment_lag": 1}, "No curve fits.*1Y ois"),
        ("ESTR", ("basis", "1Y", BP), {}, "Give other_index"),
        ("ESTR", ("basis", "1Y", BP), OTHER, "which leg"),
        ("SOFR", ("basis", "1Y", BP), OTHER, "one currency"),
        ("ESTR", ("ois", "1Y", BP), OTHER, "there are none"),
    ],
)
def test_bad_quotes(index, quote, options, message):
    with pytest.raises(mc.InputError, match=message):
        build([quote], index, **options)


def test_zero_rates_are_quantlibs():
    curve, dates = three_curves()[1], ["2026-01-16", "2027-03-31", "2040-02-29"]
    peer = rate_helpers.handle(curve, curve.as_of)
    kinds = {
        "continuous": (ql.Continuous, ql.Annual),
        "simple": (ql.Simple, ql.Annual),
        "semi-annual": (ql.Compounded, ql.Semiannual),
    }
    counts = {"ACT/365F": ql.Actual365Fixed(), "30E/360": ql.Thirty360(ql.Thirty360.European)}
    for compounding, kind in kinds.items():
        for name, count in counts.items():
            expected = [
                peer.zeroRate(ql.DateParser.parseISO(x), count, *kind).rate() for x in dates
            ]
            found = curve.zero_rate(dates, compounding=compounding, day_count=name)
            np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert mc.Curve.flat(0.03).zero_rate([0, 2.5]) == pytest.approx(0.03)
    with pytest.raises(mc.InputError, match="needs dates"):
        curve.zero_rate(1.0, day_count="ACT/360")


DISTRESSED = {"6M": 0.1214, "1Y": 0.1769, "2Y": 0.2471, "3Y": 0.2816}


def test_a_distressed_name_reaches_xva_and_risk():
    curve = mc.Curve.flat(0.01, as_of="2019-03-22")

    def credit(shift=0.0):
        spreads = DISTRESSED | {"2Y": 0.2471 + shift}
        return mc.bootstrap_credit(spreads, recovery=0.6, discount_curve=curve)

    quantlib = [0.3075, 0.7343, 1.1906, 2.8368]  # its ISDA engine, solved pillar by pillar
    np.testing.assert_allclose(credit().hazard_rate.values, quantlib, atol=5e-5)
    grid = np.append(np.arange(12) / 4, 3.01)
    simulation = mc.Simulation(
        mc.HullWhite(curve, mean_reversion=0.03, volatility=0), grid, paths=64
    )

    def book(shift=0.0):
        return {"A": mc.NettingSet({"Z": mc.ZeroBond(maturity=3)}, credit=credit(shift))}

    def cva(shift=0.0):
        return mc.xva(simulation, book(shift)).cva.item()

    assert cva() == pytest.approx(0.4 * np.exp(-0.03) * (1 - credit().survival(grid)[-2]))
    risk = mc.sensitivities(simulation, pickle.loads(pickle.dumps(book())), kinds=["cds_delta"])
    found = risk.cva_risk.sel(factor="cds_delta: credit A 2Y").item()
    assert found == pytest.approx((cva(BP) - cva(-BP)) / 2, rel=1e-3)


def test_percentages_are_still_caught_in_credit():
    terms = {"recovery": 0.4, "discount_curve": mc.Curve.flat(0.01, as_of=TODAY)}
    with pytest.raises(mc.InputError, match="write 2% as 0.02"):
        mc.Credit(hazard_rate=2, recovery=0.4)
    with pytest.raises(mc.InputError, match="decimals"):
        mc.bootstrap_credit({"5Y": 1.2}, **terms)
    with pytest.warns(UserWarning, match="8,000 bp"):
        mc.bootstrap_credit({"5Y": 0.8}, **terms)
    with pytest.raises(mc.InputError, match="5Y spread.*negative hazard"):
        mc.bootstrap_credit({"1Y": 0.1, "5Y": 0.001}, **terms)
    with pytest.raises(mc.InputError, match="5Y spread is more than protection"):
        mc.bootstrap_credit({"3Y": 0.01, "5Y": 0.5}, **terms)


@pytest.mark.parametrize(
    "today", ["2016-06-20", "2016-08-19", "2016-09-16", "2016-09-19", "2020-03-19"]
)
def test_a_cds_in_its_last_period_follows_the_credit_triangle(today):
    curve = mc.Curve.flat(0.0, as_of=today)
    credit = mc.bootstrap_credit({"3M": 0.005, "1Y": 0.007}, recovery=0.4, discount_curve=curve)
    assert credit.hazard_rate.values[0] == pytest.approx(0.005 / 0.6 * 365 / 360, rel=0.003)


JOB = """
as_of = 2026-01-15
[market]
discount_curve = { quotes = "estr.csv", index = "ESTR", payment_lag = 1 }
[market.indices.EURIBOR-3M]
curve = { quotes = "three.csv", other_index = "EUR-EURIBOR-6M", spread_on = "EURIBOR-3M" }
[market.indices.EURIBOR-6M]
curve = { quotes = "six.csv" }
[model]
kind = "hull-white"
mean_reversion = 0.03
volatility = 0.01
"""
TABLES = {
    "estr": "tenor,rate (%),convexity (bp)\n18-Mar-26,2,\nH26,97.9,1\n5Y,2.3,\n",
    "six": "tenor,rate\n6M,0.022\n6x12,0.023\n5Y,0.025\n",
    "three": "tenor,spread (bp)\n2Y,8\n5Y,7\n",
}


def read(folder, job=JOB, **tables):
    for name, text in (TABLES | tables).items():
        (folder / f"{name}.csv").write_text(text)
    (folder / "job.toml").write_text(job)
    return mc.read_job(folder / "job.toml")


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"estr": "instrument,start,end,tenor,rate,price,convexity\nois,,2026-03-18,,2%,,\n"
                 "future,2026-03-18,,,,97.9,1bp\nois,,,5Y,2.3%,,\n"},
        {"estr": "instrument;tenor;bid (%);ask (%);convexity\nOIS;18.03.2026;1,99;2,01\n"
                 "Futures;Mar-26;97,895;97,905;0,0001\nOIS;5Y;2,29;2,31\n"},
        {"three": "instrument;tenor;bid (bp);ask (bp)\nbasis;2Y;7,875;8,125\nbasis;5Y;6,5;7,5\n"},
        {"six": "start,end,rate\n,2026-07-20,0.022\n"
                "2026-07-20,2027-01-20,0.023\n,2031-01-19,0.025\n"},
    ],
)  # fmt: skip
def test_a_job_builds_its_curves_in_the_order_of_their_needs(tmp_path, tables):
    job = read(tmp_path, **tables)
    found = job.model.curve, job.market.curves["EURIBOR-6M"], job.market.curves["EURIBOR-3M"]
    for curve, expected in zip(found, three_curves(), strict=True):
        assert_factors(curve, dict(zip(expected.times, expected.discount_factors, strict=True)))
    assert not job.warnings


def test_a_job_gives_its_fixings_and_lists_of_holidays(tmp_path):
    job = (
        JOB[: JOB.index("discount_curve")]
        + """fixings = "past.csv"
discount_curve = { quotes = "estr.csv", index = "OWN", calendar = [2026-01-16] }
[market.indices.OWN]
tenor = "1D"
day_count = "ACT/360"
fixing_lag = 0
calendar = [2025-12-25, 2026-01-01, 2026-01-19, 2026-02-16]
"""
        + JOB[JOB.index("[model]") :]
    )
    past = "date,OWN\n" + "".join(f"{date},{rate}\n" for date, rate in FIXINGS.items())
    found = read(tmp_path, job, estr="tenor,price\nZ25,96.39\n", past=past).model.curve
    expected = build([("future", "Z25", 96.39)], "SOFR", fixings=FIXINGS)
    assert_factors(found, {"2026-03-18": expected.discount("2026-03-18")})


@pytest.mark.parametrize(
    ("old", "new", "tables", "message"),
    [
        ('"six.csv"', '"three.csv", other_index = "EURIBOR-3M", spread_on = "EURIBOR-3M"', {},
         "circle: market.indices.EURIBOR-3M.curve needs market.indices.EURIBOR-6M.curve needs"),
        ('"estr.csv"', '"three.csv", other_index = "EURIBOR-6M", spread_on = "ESTR"', {},
         "circle: market.discount_curve needs"),
        ("EUR-EURIBOR-6M", "EURIBOR-1M", {}, "EURIBOR-1M, which has no curve"),
        ("", "", {"three": "tenor,rate\n2Y,8bp\n"}, "for basis quotes, and there are none"),
        ("", "", {"estr": "tenor,rate\nH26,0.021\n"}, "row 2.*quoted as a price"),
        ("", "", {"estr": "maturity,price\n2026-06-17,97.9\n"}, "not its maturity"),
        ("", "", {"six": "tenor,rate,convexity\n2Y,2%,1bp\n"}, "row 2: convexity is for future"),
        ("", "", {"six": "tenor,end,rate\n2Y,2029-01-19,2%\n"}, "both a tenor and an end"),
    ],
)  # fmt: skip
def test_bad_jobs(tmp_path, old, new, tables, message):
    with pytest.raises(mc.InputError, match=message):
        read(tmp_path, JOB.replace(old, new), **tables)


def test_a_table_takes_a_distressed_name_if_it_states_the_unit(tmp_path):
    terms = "bond,2026-01-15,2027-01-15,1,0.02,1Y,ACT/360,none"
    header = "id,netting_set,type,start,end,notional,fixed_rate,fixed_frequency,fixed_day_count"
    (tmp_path / "trades.csv").write_text(f"{header},calendar\nB,A,{terms}\n")

    def hazard_rate(title, cell):
        (tmp_path / "sets.csv").write_text(f"id,{title},recovery\nA,{cell},0.4\n")
        return mc.read_book(tmp_path / "trades.csv", tmp_path / "sets.csv")["A"].credit.hazard_rate

    assert hazard_rate("hazard_rate", "150%") == 1.5
    assert hazard_rate("cds_spread", "12000bp") == pytest.approx(2)
    with pytest.warns(UserWarning, match="close to default"):
        hazard_rate("hazard_rate (%)", "250")
    with pytest.raises(mc.InputError, match="write 2%"):
        hazard_rate("hazard_rate", "2")


def test_a_spread_at_the_edge_of_what_fits_moves_one_way():
    curve = mc.Curve.flat(0.0, as_of="2026-03-20")
    simulation = mc.Simulation(
        mc.HullWhite(curve, mean_reversion=0, volatility=0), [1.9, 2], paths=64
    )

    def book(spread):
        credit = mc.bootstrap_credit({"1Y": 0.01, "2Y": spread}, recovery=0.4, discount_curve=curve)
        return {"A": mc.NettingSet({"Z": mc.ZeroBond(maturity=2)}, credit=credit)}

    with pytest.raises(mc.InputError, match="negative hazard"):
        book(0.00565 - BP)
    risk = mc.sensitivities(simulation, book(0.00565), kinds=["cds_delta"])
    up, base = (mc.xva(simulation, book(x)).cva.item() for x in (0.00565 + BP, 0.00565))
    found = risk.cva_risk.sel(factor="cds_delta: credit A 2Y").item()
    assert found == pytest.approx(up - base, rel=1e-3)
