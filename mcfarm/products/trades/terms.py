"""The terms that dated trades share, and the check of each."""

import datetime
from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mcfarm import checks, clock
from mcfarm.errors import InputError
from mcfarm.market import conventions, indices
from mcfarm.market.curve import Curves
from mcfarm.market.dated_schedule import STUBS
from mcfarm.market.indices import Index
from mcfarm.market.market import Market
from mcfarm.products.base import Check, Product
from mcfarm.products.flows import Contract
from mcfarm.products.trades.legs import MissingFixingsError, Resolver


def _date(name: str, value: Any) -> datetime.date:
    date = clock.to_date(name, value)
    conventions.day_of(date)
    return date


def _dates(name: str, values: Any) -> tuple[datetime.date, ...]:
    if isinstance(values, str) or not isinstance(values, Collection) or not len(values):
        raise InputError(f"{name} must be a list of one or more dates, not {checks.brief(values)}.")
    dates = tuple(_date(name, value) for value in values)
    if list(dates) != sorted(set(dates)):
        raise InputError(f"{name} must increase. Sort them, and remove repeats.")
    return dates


def _notional(name: str, value: Any) -> float:
    if type(value) is float and 0 < value < np.inf:
        return value
    amount = checks.array(name, value, ndim=0)
    checks.refuse(
        name, amount, amount <= 0, "It must be positive: side or position gives the sign."
    )
    return float(amount)


def _steps(name: str, values: Any) -> tuple[tuple[datetime.date, float], ...]:
    try:
        pairs = [(date, x) for date, x in (values.items() if hasattr(values, "items") else values)]
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must map dates to notionals, not {checks.brief(values)}."
        ) from None
    dates = _dates(f"The dates of {name}", [date for date, _ in pairs]) if pairs else ()
    notionals = (float(checks.not_negative(name, x, ndim=0)) for _, x in pairs)
    return tuple(zip(dates, notionals, strict=True))


def _exercised(name: str, value: Any) -> bool | datetime.date:
    return bool(value) if isinstance(value, bool | np.bool_) else _date(name, value)


def _one_of(*options: str) -> Check:
    return partial(conventions.spelled, options=options)


_TERMS: Mapping[str, Check] = {
    **dict.fromkeys(("start", "end", "expiry"), _date),
    **dict.fromkeys(("fixed_rate", "strike", "spread", "other_spread"), checks.rate),
    **dict.fromkeys(
        ("fixed_frequency", "float_frequency", "other_frequency"), conventions.period_name
    ),
    **dict.fromkeys(("fixed_day_count", "float_day_count"), _one_of(*conventions.DAY_COUNTS)),
    **dict.fromkeys(("index", "other_index"), partial(checks.instance, kind=str, wanted="a name")),
    **dict.fromkeys(("fixing_lag", "payment_lag"), indices.business_days),
    "notional": _notional,
    "amortisation": _steps,
    "currency": indices.currency_name,
    "calendar": conventions.calendar_name,
    "roll": _one_of(*conventions.ROLLS),
    "stub": _one_of(*STUBS),
    "end_of_month": checks.flag,
    "side": _one_of("payer", "receiver"),
    "position": _one_of("long", "short"),
    "settlement": _one_of("physical", "cash"),
    "exercise_dates": _dates,
    "exercised": _exercised,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Trade(Product):
    """A trade with real dates. It may be seasoned, forward-starting or matured."""

    start: Any
    end: Any
    notional: float
    calendar: str | None = None
    roll: str = "modified_following"
    currency: str | None = None

    TYPE: ClassVar[str]  # its name in a table
    _CHECKS: ClassVar[Mapping[str, Check]] = _TERMS
    _IN_ORDER = ("start", "end")

    @property
    def index_names(self) -> tuple[str, ...]:
        """The indices that its rates follow."""
        return tuple(getattr(self, x) for x in ("index", "other_index") if hasattr(self, x))

    def contract(self, curves: Curves, market: Market) -> Contract:
        """Resolve the terms, or list all the past fixings that they lack."""
        used = [market.index(name) for name in self.index_names]
        currencies = sorted(filter(None, {self.currency, *(index.currency for index in used)}))
        if len(currencies) > 1:
            raise InputError(
                f"currency: its terms are in both {' and '.join(currencies)}, and mcfarm values "
                "one currency. Cross-currency trades are not supported."
            )
        resolver = Resolver(curves, market)
        contract = self._resolve(resolver, self.calendar or _calendar_of(used), *used)
        if resolver.missing:
            raise MissingFixingsError(resolver.missing)
        return replace(contract, currency=currencies[0] if currencies else None)

    @abstractmethod
    def _resolve(self, resolver: Resolver, calendar: str, *indices: Index) -> Contract:
        """Build the flows and rights, given the trade's calendar and its indices."""


def _calendar_of(used: list[Index]) -> str:
    if not used:
        raise InputError(
            'calendar is missing, and there is no index to take it from. Give one, or "none".'
        )
    return "+".join(dict.fromkeys(index.calendar for index in used))


@dataclass(frozen=True, eq=False, kw_only=True)
class ScheduledTrade(Trade):
    """A trade with legs of several periods."""

    stub: str = "short_front"
    end_of_month: bool = False
    payment_lag: int = 0
    amortisation: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for date, _ in self.amortisation:
            if not self.start < date < self.end:
                raise InputError(f"amortisation: {date} is not between start and end. Remove it.")


@dataclass(frozen=True, eq=False, kw_only=True)
class FloatingTrade(ScheduledTrade):
    """A trade with a floating leg."""

    index: str
    float_frequency: str | None = None
    float_day_count: str | None = None
    fixing_lag: int | None = None

    def _float_periods(self, resolver: Resolver, calendar: str, index: Index) -> Any:
        frequency = frequency_of(index, "float_frequency", self.float_frequency)
        return resolver.periods(self, frequency, self.float_day_count or index.day_count, calendar)


def frequency_of(index: Index, name: str, given: str | None) -> str:
    """Return a floating leg's frequency. A term rate is paid once for each of its periods."""
    if index.overnight:
        return given or "1Y"
    today = datetime.date(2001, 1, 1)
    if given and conventions.after(today, given) != conventions.after(today, index.tenor):
        raise InputError(
            f"{name} is {given}, but {index.name} is a {index.tenor} rate. Compounding or "
            "averaging a term rate is not supported: use the index of that tenor."
        )
    return index.tenor
