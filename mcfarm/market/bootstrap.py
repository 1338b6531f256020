"""Curves from market quotes, solved by QuantLib."""

import datetime
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import QuantLib as ql

from mcfarm import checks, clock
from mcfarm.errors import InputError
from mcfarm.market import conventions
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve, Curves
from mcfarm.market.indices import Index, business_days, day_count_name
from mcfarm.market.market import Market
from mcfarm.market.origin import Origin
from mcfarm.market.piecewise import Piecewise

INSTRUMENTS = ("deposit", "ois", "swap")
_ONE_DAY = ("TN", "SN")  # deposits from tomorrow and from spot. ON is 1D.
_ACT_365 = ql.Actual365Fixed()
_SETTINGS = threading.Lock()


def bootstrap(
    quotes: Iterable[tuple[str, str, float]],
    *,
    index: str | Index,
    as_of: clock.Date,
    discount_curve: Curve | None = None,
    fixed_frequency: str = "1Y",
    fixed_day_count: str | None = None,
    roll: str = "modified_following",
    spot_lag: int | None = None,
) -> Curve:
    """Return the index's curve that reprices (instrument, tenor, rate) quotes.

    Args:
        quotes: Each instrument is "deposit", "ois" (of an overnight index) or "swap".
        index: The index, or a built-in one's name. It brings the calendar and the day count.
        as_of: Today. On a holiday, the quotes are those of trades made on the next business day.
        discount_curve: Discounts the swaps. By default, the curve that is being built does.
        fixed_frequency: Of the fixed legs.
        fixed_day_count: By default the index's for an OIS, and 30E/360 for a swap.
        roll: How dates move off holidays.
        spot_lag: Business days to the start: by default the index's fixing lag, or 2 for an
            overnight index other than SONIA. A deposit for ON (or 1D) starts today, one for TN
            on the next business day, and one for SN on the day after that.

    >>> quotes = [("deposit", "6M", 0.021), ("swap", "2Y", 0.022), ("swap", "10Y", 0.027)]
    >>> round(bootstrap(quotes, index="EURIBOR-6M", as_of="2026-01-15").discount(10), 4)
    0.7652
    """
    index = index if isinstance(index, Index) else Market().index(index)
    today = clock.to_date("as_of", as_of)
    spot_lag = index.spot_lag if spot_lag is None else spot_lag
    lag, calendar = business_days("spot_lag", spot_lag), conventions.calendar(index.calendar)
    rolled = conventions.ROLLS[conventions.spelled("roll", roll, conventions.ROLLS)]
    frequency = ql.Period(conventions.period_name("fixed_frequency", fixed_frequency)).frequency()
    if frequency not in (1, 2, 3, 4, 6, 12):
        raise InputError(
            f"fixed_frequency is {fixed_frequency}. Give months that divide a year, or 1Y."
        )
    checks.instance("quotes", quotes, Iterable, 'a list such as [("swap", "5Y", 0.025)]')
    options: Any = {
        "fixed_frequency": fixed_frequency,
        "fixed_day_count": fixed_day_count,
        "roll": roll,
    }
    again = partial(_requoted, index=index, as_of=today, spot_lag=lag, **options)
    fixed_day_count = fixed_day_count or index.fixed_day_count
    fixed_days = conventions.DAY_COUNTS[day_count_name("fixed_day_count", fixed_day_count)]
    days, money = conventions.DAY_COUNTS[index.day_count], ql.Currency()
    name = f"mcfarm {index.name}"  # apart from any history that the user has given QuantLib

    def helper(instrument: str, tenor: str, rate: float, discount: Any) -> Any:
        if instrument == "deposit":
            start = {"1D": 0, "TN": 1, "SN": max(lag, 2)}.get(tenor, lag)
            roll = rolled if tenor[-1] in "MY" else ql.Following
            period = ql.Period("1D" if tenor in _ONE_DAY else tenor)
            return ql.DepositRateHelper(rate, period, start, calendar, roll, False, days)
        if tenor in _ONE_DAY:
            raise InputError(f"{tenor} is the tenor of a deposit, not of {instrument} quotes.")
        if (instrument == "ois") != index.overnight:
            raise InputError(
                f"The {tenor} {instrument} does not suit {index.name}: an overnight index has "
                "ois quotes, and a term index has swap quotes."
            )
        if index.overnight:
            overnight = ql.OvernightIndex(name, 0, money, calendar, days)
            return ql.OISRateHelper(
                *(lag, ql.Period(tenor), rate, overnight, discount, True),
                paymentConvention=rolled,
                paymentFrequency=frequency,
                endOfMonth=False,
                convention=rolled,
                fixedDayCount=fixed_days,
            )
        fixing_lag = min(index.fixing_lag, lag)  # or its first rate would have fixed already
        terms = ql.Period(index.tenor), fixing_lag, money, calendar, rolled, False, days
        return ql.SwapRateHelper(
            *(rate, ql.Period(tenor), calendar, frequency, rolled, fixed_days),
            *(ql.IborIndex(name, *terms), ql.QuoteHandle(), ql.Period(0, ql.Days), discount, lag),
            *(ql.Pillar.LastRelevantDate, ql.Date(), False, False),
        )

    conventions.notice_changed_calendars()
    traded = conventions.moved(index.calendar, conventions.day_of(today), 0)
    with _evaluating(conventions.date_of(traded)):
        date = ql.Date(conventions.day_of(today))
        discount = _handle(discount_curve, today)
        helpers: dict[int, tuple[str, Any]] = {}
        rates = {}
        for quote in quotes:
            if not isinstance(quote, tuple | list) or len(quote) != 3:
                raise InputError(f'A quote must be like ("swap", "5Y", 0.025), not {quote!r}.')
            instrument = conventions.spelled("instrument", quote[0], INSTRUMENTS)
            tenor = tenor_name("A quote's tenor", quote[1])
            label = f"{tenor} {instrument}"
            rates[label] = checks.rate(f"The {label}", quote[2])
            made = helper(instrument, tenor, rates[label], discount)
            other, first = helpers.setdefault(made.pillarDate().serialNumber(), (label, made))
            if first is not made:
                raise InputError(f"The {other} and the {label} end on the same day. Keep one.")
        if not helpers:
            raise InputError("There are no quotes. Give at least one.")
        made = [each for _, each in helpers.values()]
        nodes = ql.PiecewiseLogLinearDiscount(date, made, _ACT_365).nodes()
        curve = Curve([day.to_date() for day, _ in nodes], [x for _, x in nodes], as_of=today)
    return Origin(rates, discount_curve, again).of(curve)


def tenor_name(name: str, value: object) -> str:
    """Accept a period, or the money market's ON, TN, SN and SW (a week from spot)."""
    short = conventions.bare(value).replace("/", "").upper()
    short = {"TOMNEXT": "TN", "SPOTNEXT": "SN"}.get(short, short)
    return (
        short
        if short in _ONE_DAY
        else conventions.period_name(name, "1W" if short == "SW" else value)
    )


def usual_instrument(tenor: str, index: Index, today: datetime.date) -> str:
    """Return a deposit up to the index's own tenor, and its swap beyond."""
    if tenor in _ONE_DAY or conventions.after(today, tenor) <= conventions.after(
        today, index.tenor
    ):
        return "deposit"
    return "ois" if index.overnight else "swap"


def _requoted(rates: Mapping[str, float], **options: Any) -> Curve:
    quotes = [(label.split()[1], label.split()[0], rate) for label, rate in rates.items()]
    return bootstrap(quotes, **options)


def bootstrap_credit(
    spreads: Mapping[str, float], *, recovery: float, discount_curve: Curve
) -> Credit:
    """Return the piecewise constant hazard rate that reprices par CDS spreads, given by tenor.

    The contracts are standard: ISDA's model, quarterly, ACT/360, on the 20th of March, June,
    September and December. The discount curve brings the as-of date.

    >>> curve = Curve.flat(0.03, as_of="2026-01-15")
    >>> credit = bootstrap_credit({"5Y": 0.012}, recovery=0.4, discount_curve=curve)
    >>> credit.hazard_rate.values.round(4)
    array([0.0202])
    """
    recovery = Credit(hazard_rate=0.0, recovery=recovery).recovery
    today = checks.instance("discount_curve", discount_curve, Curve, "a mcfarm.Curve").as_of
    if today is None:
        raise InputError("CDS have dates, so the discount curve needs an as-of date. Give as_of=.")
    if not checks.instance("spreads", spreads, Mapping, 'a dict such as {"5Y": 0.012}'):
        raise InputError("There are no CDS spreads. Give at least one.")
    with _evaluating(today) as date:
        terms = 0, ql.WeekendsOnly(), ql.Quarterly, ql.Following, ql.DateGeneration.CDS2015
        helpers = [
            ql.SpreadCdsHelper(
                checks.rate(f"The {tenor} spread", checks.positive(f"The {tenor} spread", spread)),
                ql.Period(conventions.period_name("A CDS's tenor", tenor)),
                *(*terms, ql.Actual360(), recovery, _handle(discount_curve, today)),
                lastPeriodDayCounter=ql.Actual360(True),
                model=ql.CreditDefaultSwap.ISDA,  # the default miscounts a coupon on some days
            )
            for tenor, spread in spreads.items()
        ]
        nodes = ql.PiecewiseFlatHazardRate(date, helpers, _ACT_365).nodes()
    starts = [(day - date) / 365 for day, _ in nodes[:-1]]
    credit = Credit(hazard_rate=Piecewise(starts, [x for _, x in nodes[1:]]), recovery=recovery)
    again = partial(bootstrap_credit, recovery=recovery)
    return Origin(dict(spreads), discount_curve, again).of(credit)


@contextmanager
def _evaluating(today: Any) -> Iterator[Any]:
    """Set what QuantLib keeps globally to what we need, and put the user's back afterwards."""
    with _SETTINGS, ql.SavedSettings():
        settings = ql.Settings.instance()
        settings.enforcesTodaysHistoricFixings = settings.includeReferenceDateEvents = False
        settings.includeTodaysCashFlows = None
        settings.evaluationDate = date = ql.Date(conventions.day_of(today))
        try:
            yield date
        except RuntimeError as error:
            raise InputError(
                "No curve fits these quotes. Check their signs, that none has already ended, and "
                "that they are decimals (0.025 is 2.5%) which need no rate above 100%. "
                f"QuantLib says: {error}"
            ) from None


def _handle(curve: Curve | None, today: Any) -> Any:
    """Give QuantLib our curve. Quotes have whole days, so the days around each pillar suffice."""
    if curve is None:
        return ql.YieldTermStructureHandle()
    Curves.of(curve, None, today)
    days = sorted({0} | {int(time * 365) + day for time in curve.times for day in (0, 1, 2)})
    dates = [ql.Date(conventions.day_of(today) + day) for day in days]
    peer = ql.DiscountCurve(dates, [curve.discount(day / 365) for day in days], _ACT_365)
    peer.enableExtrapolation()
    return ql.YieldTermStructureHandle(peer)
