"""What the analytics need from a product."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

from mcfarm import checks, clock
from mcfarm.clock import Time
from mcfarm.errors import InputError
from mcfarm.market.curve import Curves
from mcfarm.market.market import Market
from mcfarm.products.flows import Contract
from mcfarm.values import Value

Check = Callable[[str, Any], Any]  # (the term's name, its value) -> its clean value


class Product(Value, ABC):
    """Terms that resolve to dated flows and rights. A term means the same in every product."""

    _CHECKS: ClassVar[Mapping[str, Check]]
    _IN_ORDER: ClassVar[tuple[str, ...]] = ()  # terms that must increase, where they are given
    STRIKE: ClassVar[str | None] = None  # the strike's name, in a product quoted by its volatility

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                self._set(**{field.name: self._CHECKS[field.name](field.name, value)})
        given = [(name, getattr(self, name)) for name in self._IN_ORDER if hasattr(self, name)]
        for (first, early), (second, late) in pairwise(given):
            if type(early) is type(late) and late <= early:
                raise InputError(f"{second} ({late}) must be after {first} ({early}).")

    @abstractmethod
    def contract(self, curves: Curves, market: Market) -> Contract:
        """Resolve the terms against today's curves, indices and fixings."""


def _time(name: str, value: Any) -> Time:
    if clock.is_date(value):
        return clock.to_date(name, value)
    return float(clock.years(name, checks.number(name, value)))


@dataclass(frozen=True, eq=False, kw_only=True)
class PlainProduct(Product):
    """A product with regular periods and no calendar. A negative notional is a short position."""

    notional: float = 1.0

    _IN_ORDER = ("start", "expiry", "end", "maturity")
    _CHECKS: ClassVar[Mapping[str, Check]] = {
        **dict.fromkeys(_IN_ORDER, _time),
        **dict.fromkeys(("notional", "strike"), checks.number),
        **dict.fromkeys(("period", "fixed_period", "floating_period"), checks.positive),
        **dict.fromkeys(("payer", "call", "above"), checks.flag),
    }
