"""CMS coupons, against quadrature of QuantLib's Hull-White bonds."""

from itertools import pairwise

import numpy as np
import pytest
import QuantLib as ql
from books import DISCOUNT, HULL_WHITE, TODAY, one_set
from support import assert_mean, assert_within, edit, printed

import mcfarm as mc

LEG = mc.trades.CmsLeg(
    start="2027-03-15",
    end="2030-03-15",
    notional=1e6,
    index="EURIBOR-6M",
    swap_tenor="5Y",
    float_frequency="1Y",
)
MODELS = [HULL_WHITE, HULL_WHITE.to_lmm(np.arange(41) / 4)]
GRID = np.arange(1, 10) / 2


def coupons(leg):
    """Integrate each coupon over the short rate at its fixing, under its payment's measure."""
    today, calendar, a, sigma = ql.Date.from_date(TODAY), ql.TARGET(), 0.04, 0.01
    dates = [today + round(365 * time) for time in DISCOUNT.times]
    curve = ql.DiscountCurve(dates, DISCOUNT.discount_factors.tolist(), ql.Actual365Fixed())
    peer, days = (
        ql.HullWhite(ql.YieldTermStructureHandle(curve), a, sigma),
        ql.Thirty360(ql.Thirty360.European),
    )

    def yearly(start, count):
        return [
            calendar.adjust(start + ql.Period(n, ql.Years), ql.ModifiedFollowing)
            for n in range(count + 1)
        ]

    bounds, z, values = yearly(ql.Date(15, 3, 2027), 3), np.linspace(-8, 8, 1601), []
    for start, pay in pairwise(bounds):
        t, swap = (calendar.advance(start, -2, ql.Days) - today) / 365, yearly(start, 5)
        variance, paid = sigma**2 * -np.expm1(-2 * a * t) / (2 * a), (pay - today) / 365
        mean = (
            curve.forwardRate(t, t, ql.Continuous).rate() + variance * np.expm1(-a * (paid - t)) / a
        )
        bonds = np.array(
            [
                [peer.discountBond(t, (x - today) / 365, r) for x in swap]
                for r in mean + variance**0.5 * z
            ]
        )
        rates = (bonds[:, 0] - bonds[:, -1]) / (
            bonds[:, 1:] @ list(map(days.yearFraction, swap, swap[1:]))
        )
        rate = np.average(
            np.clip(leg.gearing * rates + leg.spread, leg.floor, leg.cap),
            weights=np.exp(-z * z / 2),
        )
        values.append(1e6 * days.yearFraction(start, pay) * rate * curve.discount(paid))
    return np.array(values) * (1 if leg.position == "long" else -1)


TERMS = [
    {"cap": 0.9},
    {"gearing": -2, "spread": 0.05, "floor": -0.02, "cap": 0.01, "position": "short"},
]


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("model", MODELS, ids=["hull-white", "lmm"])
def test_prices_and_values_on_paths(model, terms):
    leg, simulation = LEG.replace(**terms), mc.Simulation(model, GRID, paths=2**14)
    expected = coupons(leg)
    assert_within(mc.price(simulation, leg), expected.sum())
    cube = mc.value_cube(simulation, one_set({"C": leg})).compute()
    unpaid = [expected[np.array([2.16, 3.16, 4.16]) > time].sum() for time in GRID]
    assert_mean(cube.value[0] / cube.numeraire, unpaid)


def test_deltas_are_those_of_bumping():
    simulation = mc.Simulation(HULL_WHITE, GRID, paths=512)
    risk = mc.sensitivities(simulation, one_set({"C": LEG}), kinds="delta")

    def cva(shift):
        factors = DISCOUNT.discount_factors * np.exp(-shift * DISCOUNT.times * [0, 0, 0, 0, 1, 0])
        model = HULL_WHITE.replace(curve=DISCOUNT.replace(discount_factors=factors))
        return mc.xva(simulation.replace(model=model), one_set({"C": LEG})).cva.item()

    assert risk.cva_risk[0, 3].item() == pytest.approx((cva(1e-4) - cva(-1e-4)) / 2, rel=1e-6)


def test_a_running_coupon_needs_its_fixing_and_a_paid_one_nothing():
    simulation, running = (
        mc.Simulation(HULL_WHITE, [1], paths=2),
        LEG.replace(start="2025-04-15", end="2026-04-15", cap=0.025),
    )
    assert mc.price(simulation, running.replace(start="2024-01-15", end=TODAY)).value == 0
    with pytest.raises(mc.InputError, match="swap_index is missing.*2025-04-11"):
        mc.price(simulation, running)
    index = mc.Index("CMS5", tenor="5Y", day_count="30E/360", fixing_lag=2, calendar="TARGET")
    market = mc.Market(indices=[index], fixings={"CMS5": {"2025-04-11": 0.03}})
    value = mc.price(simulation, running.replace(swap_index="CMS5"), market=market).value
    assert value == pytest.approx(25_000 * DISCOUNT.discount("2026-04-15"))


def test_a_job_takes_it(starter):
    table = starter.parent / "trades.csv"
    edit(table, ",index\n", ",index,swap_tenor,float_frequency,gearing,cap\n")
    table.write_text(
        table.read_text()
        + "C1,BANK,cms_leg,,2027-03-15,2030-03-15,1000000,,,,EURIBOR-6M,5Y,1Y,0.8,4%\n"
    )
    job = mc.read_job(starter).calibrated()
    direct = mc.price(job.simulation, LEG.replace(gearing=0.8, cap=0.04), market=job.market)
    assert printed("run", starter)["prices"]["C1"]["value"] == direct.value
