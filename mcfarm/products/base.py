"""What the analytics need from a product."""

import dataclasses
import datetime
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

from mcfarm.core import checks, periods, timeline
from mcfarm.core.timeline import Time
from mcfarm.core.values import Value
from mcfarm.errors import InputError
from mcfarm.market.market import Market
from mcfarm.products.contract import Contract, Part

Check = Callable[[str, object], object]  # (the term's name, its value) -> its clean value


class Product(Value, ABC):
    """Terms that resolve to a contract. A term means the same in every product."""

    _CHECKS: ClassVar[Mapping[str, Check]]
    _IN_ORDER: ClassVar[tuple[str, ...]] = ()  # terms that must increase, where they are given
    STRIKE: ClassVar[str | None] = None  # the strike's name, in a product quoted by its volatility

    def __post_init__(self) -> None:
        terms = self.__dict__
        for name, default, check in _checks_of(type(self)):
            if terms[name] is not default:
                terms[name] = check(name, terms[name])
        given = [(name, getattr(self, name)) for name in self._IN_ORDER if hasattr(self, name)]
        for (first, early), (second, late) in pairwise(given):
            if type(early) is type(late) and periods.nominal_years(late) <= periods.nominal_years(
                early
            ):
                raise InputError(f"{second} ({late}) must be after {first} ({early}).")

    @property
    def index_names(self) -> tuple[str, ...]:
        """The indices that its rates follow."""
        return tuple(filter(None, (getattr(self, x, None) for x in ("index", "other_index"))))

    @abstractmethod
    def resolve(self, as_of: datetime.date | None, market: Market) -> Contract:
        """Turn the terms into dated cash flows, given the market's indices and past fixings."""


@functools.cache
def _checks_of(kind: type[Product]) -> list[tuple[str, object, Check]]:
    fields = dataclasses.fields(kind)
    for name in (field.name for field in fields):
        assert name in kind._CHECKS, f"Give the term {name} a check in _CHECKS."
    return [(field.name, field.default, kind._CHECKS[field.name]) for field in fields]


def _time(name: str, value: object) -> Time:
    if periods.is_period(value):
        return periods.canonical(name, value, least=0)
    if timeline.is_date(value):
        return timeline.to_date(name, value)
    return float(timeline.years(name, checks.number(name, value)))


@dataclass(frozen=True, eq=False, kw_only=True)
class PlainProduct(Product):
    """A product with regular periods and no calendar. A negative notional is a short position."""

    notional: float = 1.0

    _IN_ORDER = ("start", "expiry", "end", "maturity")
    _CHECKS: ClassVar[Mapping[str, Check]] = {
        **dict.fromkeys(_IN_ORDER, _time),
        **dict.fromkeys(("notional", "strike"), checks.number),
        **dict.fromkeys(("period", "fixed_period", "floating_period"), periods.length),
        **dict.fromkeys(("payer", "call", "above"), checks.flag),
    }

    def resolve(self, as_of: datetime.date | None, market: Market) -> Contract:
        """Return a contract of one part."""
        return Contract((self._part(as_of),))

    @abstractmethod
    def _part(self, as_of: datetime.date | None) -> Part:
        """Return what it pays. Its dates, if it has any, count from the as-of date."""
