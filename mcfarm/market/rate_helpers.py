"""Curves of plain deposits and swaps, solved by QuantLib's rate helpers.

`curve_solver` solves the same equations for every kind of quote. These curves stay with QuantLib so
that they, and the paths that a seed gives on them, are the same to the last bit in every release.
"""

import datetime
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import QuantLib as ql

from mcfarm.errors import InputError
from mcfarm.market import conventions, quote_tenors
from mcfarm.market.curve import Curve
from mcfarm.market.quote_tenors import ONE_DAY
from mcfarm.market.quoted_instruments import Quote, Terms

ACT_365 = ql.Actual365Fixed()
_SETTINGS = threading.Lock()


def suit(quotes: Sequence[Quote], terms: Terms) -> bool:
    """Tell whether the quotes and their terms are all plain."""
    if terms.payment_lag or terms.end_of_month or terms.fixed_frequency[-1] in "DW":
        return False
    return terms.calendar in (None, terms.index.calendar) and all(map(_is_plain, quotes))


def _is_plain(quote: Quote) -> bool:
    tenor, period = quote.tenor, quote_tenors.is_period(quote.tenor)
    if quote.instrument == "deposit":  # QuantLib would count a deposit's days as business days
        return tenor in ("1D", *ONE_DAY) or (period and tenor[-1] != "D")
    return period and quote.instrument in ("ois", "swap")


def solve(quotes: Sequence[Quote], terms: Terms) -> Curve:
    """Return the curve with a pillar today and one for each quote."""
    traded = conventions.moved(terms.index.calendar, terms.today, 0)
    # The helpers go before QuantLib's date is put back, or each would roll its schedule again.
    with evaluating(conventions.date_of(traded)):
        nodes = _nodes(quotes, terms)
    return Curve([day.to_date() for day, _ in nodes], [x for _, x in nodes], as_of=terms.as_of)


def _nodes(quotes: Sequence[Quote], terms: Terms) -> list[tuple[ql.Date, float]]:
    discount = handle(terms.discount_curve, terms.as_of)
    helpers: dict[int, tuple[str, ql.RateHelper]] = {}
    for quote in quotes:
        made = _helper(quote, terms, discount)
        other, first = helpers.setdefault(made.pillarDate().serialNumber(), (quote.label, made))
        if first is not made:
            raise InputError(f"The {other} and the {quote.label} end on the same day. Keep one.")
    every = [each for _, each in helpers.values()]
    return list(ql.PiecewiseLogLinearDiscount(ql.Date(terms.today), every, ACT_365).nodes())


def _helper(quote: Quote, terms: Terms, discount: ql.YieldTermStructureHandle) -> ql.RateHelper:
    index, tenor, rate, lag = terms.index, quote.tenor, quote.rate, terms.spot_lag
    calendar, rolled = conventions.calendar(index.calendar), conventions.ROLLS[terms.roll]
    days = conventions.DAY_COUNTS[index.day_count]
    if quote.instrument == "deposit":
        start = {"1D": 0, "TN": 1, "SN": max(lag, 2)}.get(tenor, lag)
        roll = rolled if tenor[-1] in "MY" else ql.Following
        period = ql.Period("1D" if tenor in ONE_DAY else tenor)
        return ql.DepositRateHelper(rate, period, start, calendar, roll, False, days)
    frequency = ql.Period(terms.fixed_frequency).frequency()
    fixed_days, money = conventions.DAY_COUNTS[terms.fixed_day_count], ql.Currency()
    name = f"mcfarm {index.name}"  # so that fixings the user has given QuantLib do not apply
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
    floating = ql.Period(index.tenor), fixing_lag, money, calendar, rolled, False, days
    return ql.SwapRateHelper(
        *(rate, ql.Period(tenor), calendar, frequency, rolled, fixed_days),
        *(ql.IborIndex(name, *floating), ql.QuoteHandle(), ql.Period(0, ql.Days), discount, lag),
        *(ql.Pillar.LastRelevantDate, ql.Date(), False, False),
    )


@contextmanager
def evaluating(today: datetime.date) -> Iterator[ql.Date]:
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


def handle(curve: Curve | None, today: datetime.date) -> ql.YieldTermStructureHandle:
    """Give QuantLib our curve. Quotes have whole days, so the days around each pillar suffice."""
    if curve is None:
        return ql.YieldTermStructureHandle()
    days = sorted({0} | {int(time * 365) + day for time in curve.times for day in (0, 1, 2)})
    dates = [ql.Date(conventions.day_of(today) + day) for day in days]
    peer = ql.DiscountCurve(dates, [curve.discount(day / 365) for day in days], ACT_365)
    peer.enableExtrapolation()
    return ql.YieldTermStructureHandle(peer)
