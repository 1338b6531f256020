"""The instrument behind each quote of a curve: its dates, and its fair rate on a trial curve.

Swaps are laid out by `DatedSchedule`, as dated trades are, so that a curve reprices those trades.
Days are serial numbers.
"""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from mcfarm.errors import InputError
from mcfarm.kernels.jit import IntVector, Vector
from mcfarm.market import conventions, futures, quote_tenors
from mcfarm.market.curve import Curve
from mcfarm.market.dated_schedule import DatedSchedule
from mcfarm.market.indices import Index
from mcfarm.market.quoted_interest import Fixings, Interest, LogDiscount


class Quote(NamedTuple):
    """A checked quote. A future's price has become its rate, and a basis quote's is a spread."""

    instrument: str
    tenor: str
    rate: float
    convexity: float = 0.0

    @property
    def label(self) -> str:
        """What messages and risk call it."""
        return f"{self.tenor} {self.instrument}"


@dataclass(frozen=True, eq=False)
class Basis:
    """The other leg of basis quotes."""

    index: Index
    curve: Curve
    has_spread: bool
    overnight_frequency: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms:
    """What the quotes of one curve share. They are `bootstrap`'s arguments, checked."""

    index: Index
    as_of: datetime.date
    discount_curve: Curve | None
    fixed_frequency: str
    fixed_day_count: str
    roll: str
    spot_lag: int
    payment_lag: int
    calendar: str | None
    end_of_month: bool
    fixings: Fixings
    basis: Basis | None

    @property
    def today(self) -> int:
        """The number of the as-of date."""
        return conventions.day_of(self.as_of)


class Instrument(NamedTuple):
    """When a quote's last period ends and is paid, and its fair rate on the index's curve."""

    end: int
    payment: int
    fair_rate: Callable[[LogDiscount], float]


class _Leg(NamedTuple):
    days: IntVector  # [period + 1]
    payments: IntVector
    accruals: Vector


def instrument(quote: Quote, terms: Terms) -> Instrument:
    """Lay a quote out."""
    if quote.instrument == "future":
        return _future(quote, terms)
    if futures.contract_name(quote.tenor):
        raise InputError('That tenor names a future. Make the instrument "future".')
    make = {"deposit": _deposit, "fra": _fra, "basis": _basis}.get(quote.instrument, _swap)
    return make(quote.tenor, terms)


def _deposit(tenor: str, terms: Terms) -> Instrument:
    calendar = terms.calendar or terms.index.calendar
    lags = {"1D": 0, "TN": 1, "SN": max(terms.spot_lag, 2)}
    if tenor in lags:
        start = _spot(terms, calendar, lags[tenor])
        return _simple(start, conventions.moved(calendar, start, 1), terms)
    roll = "following" if tenor[-1] in "DW" else terms.roll
    start, end = (conventions.moved(calendar, x, 0, roll) for x in _span(tenor, terms, calendar))
    return _simple(start, end, terms)


def _fra(tenor: str, terms: Terms) -> Instrument:
    index, calendar = terms.index, terms.calendar or terms.index.calendar
    if index.overnight:
        raise InputError(
            f"A FRA needs a term index, not {index.name}. Give an ois with a start and an end."
        )
    if months := quote_tenors.months(tenor):
        start = _spot(terms, calendar, terms.spot_lag)
        if months[0]:
            start = _after(start, f"{months[0]}M", terms, calendar)
        start = conventions.moved(calendar, start, 0, terms.roll)
        end = _after(start, index.tenor, terms, calendar)  # the period of the fixing
        fits = months[1] - months[0] == round(12 * conventions.nominal_years(index.tenor))
    elif "/" in tenor:
        start, end = _span(tenor, terms, calendar)
        fits = 0.75 <= (end - start) / (365 * conventions.nominal_years(index.tenor)) <= 1.25
    else:
        raise InputError('Give a FRA its months, as in "3x9", or a start and an end.')
    if not fits:
        raise InputError(
            f"A FRA on {index.name} runs for {index.tenor}. Use this one for the curve of the "
            "index of its length."
        )
    start, end = (conventions.moved(calendar, day, 0, terms.roll) for day in (start, end))
    return _simple(start, end, terms)


def _future(quote: Quote, terms: Terms) -> Instrument:
    index = terms.index
    start, end, averaged = futures.period(quote.tenor, index, terms.as_of)
    _check_span(start, end, terms)
    days = np.array([start, end])
    if index.overnight:
        interest = Interest.overnight(index, days, terms.today, terms.fixings, averaged=averaged)
    else:
        fixing = conventions.moved(index.calendar, start, -index.fixing_lag, "preceding")
        if fixing < terms.today:
            raise InputError(f"It expired on {conventions.date_of(fixing)}. Leave it out.")
        interest = Interest.simple(days[:1], days[1:])
    accrual = _accrual(start, end, index)
    return Instrument(end, end, lambda curve: interest(curve)[0] / accrual + quote.convexity)


def _swap(tenor: str, terms: Terms) -> Instrument:
    index, calendar = terms.index, terms.calendar or terms.index.calendar
    frequency, count = terms.fixed_frequency, quote_tenors.months(tenor)
    # Mexico's 13x1 is 13 periods.
    if count and count[0] and count[1] == 1 and frequency[-1] in "DW":
        tenor = f"{count[0] * int(frequency[:-1])}{frequency[-1]}"
    span = _span(tenor, terms, calendar)
    if not index.overnight:
        _refuse_past(span[0], terms)
    fixed = _leg(span, frequency, terms.fixed_day_count, terms, calendar)
    frequency = frequency if index.overnight else index.tenor
    floating = _leg(span, frequency, index.day_count, terms, calendar)
    interest = _interest(index, floating, terms, terms.fixings)
    of_fixed, of_floating = _discounts(fixed, terms), _discounts(floating, terms)

    def fair_rate(curve: LogDiscount) -> float:
        return float(interest(curve) @ of_floating(curve) / (fixed.accruals @ of_fixed(curve)))

    return Instrument(int(floating.days[-1]), int(floating.payments[-1]), fair_rate)


def _basis(tenor: str, terms: Terms) -> Instrument:
    basis = terms.basis
    assert basis, "bootstrap refuses basis quotes that have no other index"
    indices = terms.index, basis.index
    calendar = terms.calendar or "+".join(dict.fromkeys(index.calendar for index in indices))
    span = _span(tenor, terms, calendar)
    _refuse_past(span[0], terms)
    frequencies = (basis.overnight_frequency if x.overnight else x.tenor for x in indices)
    own, other = (
        _leg(span, frequency, index.day_count, terms, calendar)
        for index, frequency in zip(indices, frequencies, strict=True)
    )
    interest = _interest(terms.index, own, terms, terms.fixings)
    known = _interest(basis.index, other, terms, {})(_known(basis.curve, terms))
    of_own, of_other = _discounts(own, terms), _discounts(other, terms)

    def fair_spread(curve: LogDiscount) -> float:
        ours, theirs = of_own(curve), of_other(curve)
        annuity = other.accruals @ theirs if basis.has_spread else -own.accruals @ ours
        return float((interest(curve) @ ours - known @ theirs) / annuity)

    return Instrument(int(own.days[-1]), int(own.payments[-1]), fair_spread)


def _simple(start: int, end: int, terms: Terms) -> Instrument:
    _check_span(start, end, terms)
    _refuse_past(start, terms)
    interest = Interest.simple(np.array([start]), np.array([end]))
    accrual = _accrual(start, end, terms.index)
    return Instrument(end, end, lambda curve: interest(curve)[0] / accrual)


def _accrual(start: int, end: int, index: Index) -> float:
    (accrual,) = conventions.accruals(index.day_count, np.array([start]), np.array([end]))
    if accrual <= 0:
        raise InputError(f"It has no length under {index.day_count}. Leave it out.")
    return float(accrual)


def _spot(terms: Terms, calendar: str, lag: int) -> int:
    return conventions.moved(calendar, conventions.moved(calendar, terms.today, 0), lag)


def _keeps_month_ends(start: int, terms: Terms, calendar: str) -> bool:
    return terms.end_of_month and conventions.calendar(calendar).isEndOfMonth(ql.Date(start))


def _after(start: int, period: str, terms: Terms, calendar: str) -> int:
    """Return the end of a period, which has yet to be rolled."""
    end = ql.Date(conventions.day_of(conventions.after(conventions.date_of(start), period)))
    if period[-1] in "MY" and _keeps_month_ends(start, terms, calendar):
        unadjusted = terms.roll == "unadjusted"
        end = (ql.Date if unadjusted else conventions.calendar(calendar)).endOfMonth(end)
    return int(end.serialNumber())


def _span(tenor: str, terms: Terms, calendar: str) -> tuple[int, int]:
    """Return the start and the end that a period, a date or a pair stands for."""
    if not (quote_tenors.is_period(tenor) or quote_tenors.is_dated(tenor)):
        raise InputError('That is the tenor of a FRA. Give a period, or make the instrument "fra".')
    first, _, last = tenor.rpartition("/")
    start = _day(first) if first else _spot(terms, calendar, terms.spot_lag)
    end = _after(start, last, terms, calendar) if quote_tenors.is_period(last) else _day(last)
    _check_span(start, end, terms)
    return start, end


def _day(date: str) -> int:
    return conventions.day_of(datetime.date.fromisoformat(date))


def _check_span(start: int, end: int, terms: Terms) -> None:
    first, last = conventions.date_of(start), conventions.date_of(end)
    if end <= terms.today:
        raise InputError(f"It ended on {last}, and today is {terms.as_of}. Leave it out.")
    if end <= start:
        raise InputError(f"It starts on {first} and ends on {last}. Give a later end.")


def _refuse_past(start: int, terms: Terms) -> None:
    if start < terms.today:
        raise InputError(
            f"It started on {conventions.date_of(start)}, before today. Only an ois or an "
            "overnight future may have begun: leave it out."
        )


def _leg(
    span: tuple[int, int], frequency: str, day_count: str, terms: Terms, calendar: str
) -> _Leg:
    """Lay out the periods that are still to be paid."""
    schedule = DatedSchedule(
        *(conventions.date_of(span[0]), conventions.date_of(span[1]), frequency),
        calendar=calendar,
        roll=terms.roll,
        stub="short_front",
        end_of_month=_keeps_month_ends(span[0], terms, calendar),
    )
    days = schedule.days
    _check_span(int(days[0]), int(days[-1]), terms)
    payments = conventions.all_moved(calendar, days[1:], terms.payment_lag, "following")
    paid = np.count_nonzero(payments <= terms.today)
    return _Leg(days[paid:], payments[paid:], schedule.accruals(day_count)[paid:])


def _interest(index: Index, leg: _Leg, terms: Terms, fixings: Fixings) -> Interest:
    if index.overnight:
        return Interest.overnight(index, leg.days, terms.today, fixings)
    return Interest.simple(leg.days[:-1], leg.days[1:])


def _known(curve: Curve, terms: Terms) -> LogDiscount:
    return lambda days: curve.log_discount((days - terms.today) / 365)


def _discounts(leg: _Leg, terms: Terms) -> Callable[[LogDiscount], Vector]:
    """Return the discount factors of a leg's payments, as a function of the trial curve."""
    if terms.discount_curve is None:
        return lambda curve: np.exp(curve(leg.payments))
    factors = np.exp(_known(terms.discount_curve, terms)(leg.payments))
    return lambda _: factors
