"""Periods such as "10Y" in the place of times."""

import datetime

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from support import hull_white, lmm

import mcfarm as mc
from mcfarm.core import periods

DATED = hull_white(as_of="2026-01-31")


@given(
    st.dates(datetime.date(1990, 1, 1), datetime.date(2060, 1, 1)),
    st.integers(1, 30),
    st.sampled_from("DWMY"),
    st.integers(-2, 4),
)
@settings(derandomize=True, deadline=None)
def test_a_period_moves_a_date_as_quantlib_does(date, size, unit, count):
    expected = ql.Date.from_date(date) + ql.Period(f"{size}{unit}") * count
    assert periods.after(date, f"{size}{unit}", count) == expected.to_date()


def test_without_an_as_of_date_a_period_is_an_exact_fraction():
    written = ["0D", "73D", "6 months", "1y", "1Y3M", np.str_("10Y")]
    assert mc.Simulation(hull_white(), written, paths=1).times.tolist() == [
        0,
        0.2,
        0.5,
        1,
        1.25,
        10,
    ]
    assert mc.Curve(["1Y", "5Y"], [0.98, 0.9]) == mc.Curve([1, 5], [0.98, 0.9])
    assert lmm(tenor=[0, "6M", "1Y"]).tenor.tolist() == [0, 0.5, 1]
    assert mc.Piecewise([0, "2Y"], [0.01, 0.02]) == mc.Piecewise([0, 2], [0.01, 0.02])
    assert mc.Piecewise(["0D", "2Y"], [0.01, 0.02]).starts.tolist() == [0, 2]
    assert mc.Stress(rates={"6M": 0.01, "2Y": 0.0}).rates == {0.5: 0.01, 2.0: 0.0}
    assert mc.Credit(hazard_rate=0.02, recovery=0.4).survival("5Y") == pytest.approx(np.exp(-0.1))
    assert mc.custom.Call(["1Y", "18M"], by="issuer").dates == (1.0, 1.5)
    knots = mc.PiecewiseVolatility(["0D", "1Y"], [0, "2Y"], np.full((2, 2), 0.2))
    assert (knots.starts.tolist(), knots.maturities.tolist()) == ([0, 1], [0, 2])


def test_with_one_it_is_the_date_that_a_jobs_grid_takes():
    simulation = mc.Simulation(DATED, ["1M", "2Y", 3, "2030-06-01"], paths=8, tenor=[0, "1Y"])
    dates = simulation.dataset(times=["1M", "2Y"]).date.values.astype("datetime64[D]")
    assert list(map(str, dates)) == ["2026-02-28", "2028-01-31"]
    by_period, by_date = simulation.bond("2Y", "10Y"), simulation.bond("2028-01-31", "2036-01-31")
    np.testing.assert_array_equal(by_period, by_date)
    curve, terms = mc.Curve.flat(0.03, as_of="2026-01-31"), {"day_count": "ACT/360"}
    assert curve.zero_rate("10Y", **terms) == curve.zero_rate("2036-01-31", **terms)
    assert mc.CSA(margin_period_days="2W") == mc.CSA(margin_period_days=14)
    assert DATED.bond_variance("2Y", "10Y") == DATED.bond_variance("2028-01-31", "2036-01-31")


@pytest.mark.parametrize(
    ("kind", "written", "dated", "exact"),
    [
        (mc.Swap, {"start": 0, "end": "10Y"}, ("2026-01-31", "2036-01-31"), (0, 10)),
        (mc.Swaption, {"expiry": "5Y", "end": "10Y"}, ("2031-01-31", "2036-01-31"), (5, 10)),
        (mc.FRA, {"start": "9M", "end": "1Y"}, ("2026-10-31", "2027-01-31"), (0.75, 1)),
        (mc.BondOption, {"expiry": "2Y", "maturity": "10Y"}, ("2028-01-31", "2036-01-31"), (2, 10)),
    ],
)
def test_a_product_in_periods_is_the_one_in_dates_or_in_years(kind, written, dated, exact):
    for model, times in ((DATED, dated), (hull_white(), exact)):
        same = kind(**dict(zip(written, times, strict=True)), strike=0.03)
        prices = mc.closed_form(model, {"a": kind(**written, strike=0.03), "b": same}).value.values
        assert prices[0] == prices[1]


def test_a_products_own_period_may_be_one():
    terms = {"start": 1, "end": 5, "strike": 0.03}
    assert mc.Cap(**terms, period="3M") == mc.Cap(**terms, period=0.25)
    assert mc.Swap(**terms, fixed_period="6M").fixed_period == 0.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.Simulation(DATED, ["1.5Y"], paths=1), "times must be a period.*such as 3M"),
        (lambda: mc.Simulation(DATED, ["200Y"], paths=1), "up to 100 years"),
        (lambda: mc.Simulation(DATED, ["2Y", "1Y"], paths=1), "strictly increasing"),
        (lambda: mc.Swap(start="10Y", end="9Y", strike=0.03), r"end \(9Y\) must be after"),
        (lambda: mc.Swap(start="1Y", end="12M", strike=0.03), "must be after"),
        (lambda: mc.ZeroBond("10X"), "maturity must be a period"),
        (lambda: mc.Cap(start=1, end=2, strike=0.03, period="0M"), "period must be a period"),
    ],
)
def test_a_bad_period_is_refused(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()
