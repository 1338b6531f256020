"""Contracts, which every product resolves to: sums of parts. Times are in years from today.

| part | what it pays |
|---|---|
| LinearFlows | Its cash flows, whatever happens |
| SimulatedFlows | The same, but their price is simulated |
| ConvertedFlows | The same, but each at an FX fixing that is yet to come |
| Optionlets | Each underlying that is worth more than nothing as it fixes |
| CompoundedOptionlets | Each compounded coupon that is worth more than nothing as it ends |
| ExerciseRight | On one of its dates at most, that date's underlying and all the later ones |
| CashSettledRight | The value of those in cash |
| FormulaCoupons | On each date, a formula of what some underlyings are worth |
| Digitals | One unit for each underlying that is worth more than nothing as it fixes |
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from mcfarm.core import timeline
from mcfarm.errors import InputError
from mcfarm.kernels.jit import IntVector, Matrix, Vector
from mcfarm.products import cash_flows
from mcfarm.products.cash_flows import CashFlows
from mcfarm.products.formulas import Formula
from mcfarm.products.statement import Statement


@dataclass(frozen=True, eq=False)
class Part:
    """Cash flows, and a rule for which of them are paid. Each rule is a subclass."""

    flows: CashFlows

    @property
    def last_payment(self) -> float:
        """When it can last pay; 0 if it has nothing left to pay."""
        return float(self.flows["payment"].max(initial=0.0))

    @property
    def last_observation(self) -> float:
        """The last time at which a simulated price reads the paths."""
        return float(self.flows["accrual_start"].max(initial=0.0))

    @property
    def signs(self) -> set[int]:
        """Which of -1 and 1 its value may have as its sign, at any time and on any path."""
        return {-1, 1}

    @property
    def horizon(self) -> float:
        """The longest bond that its value depends on."""
        read = (self.flows[name].max(initial=0.0) for name in ("payment", "rate_start", "rate_end"))
        return float(max(self.last_payment, *read))


class LinearFlows(Part):
    """Fixed and floating cash flows that are certain to be paid. Their price is discounted."""

    @property
    def signs(self) -> set[int]:
        """Those of its amounts, if they are all known."""
        if (self.flows["kind"] != cash_flows.FIXED).any():
            return {-1, 1}
        return {sign for sign in (-1, 1) if (sign * self.flows["amount"] > 0).any()}


class SimulatedFlows(LinearFlows):
    """Known cash flows whose price is simulated all the same, which tests the model."""


class ConvertedFlows(LinearFlows):
    """Cash flows that await an FX fixing. The model gives their price, with its convexity."""

    @property
    def last_observation(self) -> float:
        """That price needs no time after today."""
        return 0.0

    @property
    def horizon(self) -> float:
        """The last payment, or the last day for which a fixing delivers."""
        return max(super().horizon, self.flows["fx_delivery"].max(initial=0) / 365)


class Embedded(NamedTuple):
    """An option inside one of another's underlyings, such as the floor of a swaption's coupons.

    Its cash flows are kept among the other's, so that they are bound with them.
    """

    underlying: int  # which it is part of. All its dates are later than that one's.
    option: "Option"  # without its cash flows
    numbers: range  # of its own underlyings, among the other's


@dataclass(frozen=True, eq=False)
class Option(Part):
    """`quantity` times payoffs that depend on what underlyings are worth on some dates.

    The cash flows are numbered by their underlying. Those of underlying k start no earlier than
    times[k].
    """

    times: Vector  # [date], increasing
    quantity: float
    embedded: tuple[Embedded, ...] = field(default=(), kw_only=True)

    SINGLE_EXERCISE: ClassVar[bool] = False  # whether exercising on one date ends the others
    LOWEST_VALUE: ClassVar[float] = 0.0  # of a long position

    @property
    def last_observation(self) -> float:
        """Its last date."""
        return float(self.times[-1])

    @property
    def currency(self) -> int:
        """The number of the currency in which it is counted: that of its first cash flow."""
        return int(cash_flows.currencies(self.flows)[0])

    @property
    def exchanges_currencies(self) -> bool:
        """Whether it is an FX option, whose two cash flows are in two currencies."""
        return bool((cash_flows.currencies(self.flows) != self.currency).any())

    def extra_rows(self, times: int) -> int:
        """Return about how many more observables than a swaption it needs, at so many times."""
        return 0

    @property
    def last_date(self) -> float:
        """Its own last date, or that of an embedded option."""
        return float(max([self.times[-1], *(each.option.times[-1] for each in self.embedded)]))

    @property
    def own_flows(self) -> CashFlows:
        """Its cash flows, without those of embedded options."""
        if not self.embedded:
            return self.flows
        return self.flows[self.flows["underlying"] < self.embedded[0].numbers.start]

    @property
    def inner_options(self) -> list[tuple[int, "Option"]]:
        """Each embedded option with its cash flows, after the underlying that it is part of."""
        found = []
        for underlying, option, numbers in self.embedded:
            flows = self.flows[np.isin(self.flows["underlying"], numbers)]
            flows["underlying"] -= numbers.start
            found.append((underlying, replace(option, flows=flows)))
        return found

    def holding(self, options: Iterable[tuple[int, "Option"]]) -> Self:
        """Return it with options in its underlyings. Each follows the number of its underlying."""
        flows, embedded, first = [self.flows], [], len(self.times) * len(self.underlyings)
        for underlying, option in options:
            flows.append(option.flows.copy())
            flows[-1]["underlying"] += first
            numbers = range(first, first := int(flows[-1]["underlying"].max()) + 1)
            embedded.append(Embedded(underlying, replace(option, flows=cash_flows.NONE), numbers))
        return replace(self, flows=cash_flows.joined(flows), embedded=tuple(embedded))

    @property
    def underlyings(self) -> list[tuple[IntVector, IntVector]]:
        """For each argument of `payoff`, [date]: the underlyings from, and up to, which it sums."""
        first = np.arange(len(self.times))
        return [(first, np.full_like(first, len(first)) if self.SINGLE_EXERCISE else first + 1)]

    @property
    def bermudan(self) -> bool:
        """Whether exercising can mean giving up a later date."""
        return self.SINGLE_EXERCISE and len(self.times) > 1

    @property
    def european(self) -> bool:
        """Whether it is a sum of European options, each of which pays its underlying or nothing."""
        return type(self).payoff is Option.payoff and not (self.bermudan or self.embedded)

    @property
    def payoff_times(self) -> Vector:
        """[date]: when each payoff is worth its face value."""
        return self.times

    def check(self) -> None:
        """Refuse an option that a trade has put together wrongly."""
        starts = self.times[self.own_flows["underlying"] % len(self.times)]
        started = self.own_flows["accrual_start"] < starts - timeline.TOLERANCE
        if (np.diff(self.times, prepend=0.0) < 0).any() or started.any():
            raise InputError(
                "An option's times must increase from today on, and none may follow the start of "
                "its underlying. Leave out what has fixed, and split the rest at its starts."
            )

    def payoff(self, dates: slice, *underlyings: Matrix) -> Matrix:
        """Return [date, path] for some of the dates, from the underlyings' values [date, path]."""
        return np.maximum(underlyings[0], 0.0)

    def grid_payoff(self, dates: slice, *underlyings: Matrix) -> Matrix:
        """Return the same on an even grid of a model's state, in place of paths."""
        return self.payoff(dates, *underlyings)


class Optionlets(Option):
    """A strip of European options, such as caplets: on date k, the right to underlying k."""

    @property
    def signs(self) -> set[int]:
        """That of its quantity, if each underlying is paid all at once."""
        paydays = np.unique([self.flows["underlying"], self.flows["payment"]], axis=1)[0]
        return {1 if self.quantity > 0 else -1} if np.diff(paydays).all() else {-1, 1}


class CompoundedOptionlets(Optionlets):
    """Optionlets on compounded or averaged rates, which go on moving after their dates.

    An underlying is one overnight cash flow, or those of several fixings of a term rate. Its date
    is when it starts to fix, or today.
    """


class ExerciseRight(Option):
    """The right to enter, on one date k, underlyings k and later: a physical swaption."""

    SINGLE_EXERCISE = True


@dataclass(frozen=True, eq=False)
class PaysCash(Option):
    """An option that delivers no cash flows, but pays an amount for each date."""

    payments: Vector  # [date]

    @property
    def last_payment(self) -> float:
        """Its last date's payment."""
        return float(self.payments.max())

    @property
    def signs(self) -> set[int]:
        """That of its quantity, unless an amount can be negative."""
        return {1 if self.quantity > 0 else -1} if self.LOWEST_VALUE >= 0 else {-1, 1}


class CashSettledRight(PaysCash, ExerciseRight):
    """An ExerciseRight that pays the underlyings' value at exercise, with interest until then."""


class FormulaCoupons(PaysCash, ABC):
    """Coupons that a subclass's `payoff` fixes on each of n dates. Nothing is chosen.

    On date k its arguments are the values of underlyings k, n + k, 2n + k and so on.
    """

    ARGUMENTS: ClassVar[int] = 1
    LOWEST_VALUE = -np.inf
    # Whether its underlyings count as if they had yet to fix, even on the day of their fixing.
    PROJECTED: ClassVar[bool] = False
    BY_QUADRATURE: ClassVar[bool] = False  # whether `closed_form` offers its price

    @property
    def underlyings(self) -> list[tuple[IntVector, IntVector]]:
        """One underlying for each argument and date."""
        firsts = np.arange(self.ARGUMENTS * len(self.times)).reshape(self.ARGUMENTS, -1)
        return [(first, first + 1) for first in firsts]

    @property
    def payoff_times(self) -> Vector:
        """[date]: its payments."""
        return self.payments

    @abstractmethod
    def payoff(self, dates: slice, *underlyings: Matrix) -> Matrix:
        """Return the amounts [date, path] of some of the dates."""


class Digitals(FormulaCoupons):
    """Pays one unit where an underlying is worth more than nothing."""

    LOWEST_VALUE = 0.0

    def payoff(self, dates: slice, *underlyings: Matrix) -> Matrix:
        """Return 1 or 0."""
        return (underlyings[0] > 0).astype(float)

    def grid_payoff(self, dates: slice, *underlyings: Matrix) -> Matrix:
        """Return the share of each cell that pays, so that the jump costs no order of accuracy."""
        slopes = np.abs(np.gradient(underlyings[0], axis=1))
        return np.clip(0.5 + underlyings[0] / (slopes + 1e-300), 0, 1)


@dataclass(frozen=True, eq=False)
class Contract:
    """A product resolved to dates. It depends on past fixings, but on no curve."""

    parts: tuple[Part, ...]
    currency: str | None = None
    formulas: Mapping[int, Formula] = field(default_factory=dict)  # by their numbers
    doubts: Mapping[str, str] = field(default_factory=dict)  # warnings about it, by their kind
    # What each leg says of its periods, if that was asked for. No value depends on it.
    statements: tuple[Statement, ...] | None = field(default=None, compare=False)
    other_currencies: tuple[str, ...] = ()  # of its cash flows, besides `currency`

    @property
    def discounted_flows(self) -> CashFlows:
        """The cash flows whose price needs no paths."""
        return cash_flows.joined([part.flows for part in self.parts if type(part) is LinearFlows])

    @property
    def options(self) -> list[Option]:
        """The parts whose payments depend on the path."""
        return [part for part in self.parts if isinstance(part, Option)]

    @property
    def simulated(self) -> list[Part]:
        """The parts whose price needs paths."""
        return [part for part in self.parts if type(part) is not LinearFlows]

    @cached_property
    def last_payment(self) -> float:
        """When it can last pay; 0 if it has nothing left to pay."""
        return max((part.last_payment for part in self.parts), default=0.0)

    @property
    def last_observation(self) -> float:
        """The last time at which its simulated price reads the paths."""
        return max((part.last_observation for part in self.parts), default=0.0)

    @cached_property
    def horizon(self) -> float:
        """The longest bond that its value depends on."""
        return max((part.horizon for part in self.parts), default=0.0)


class BoundContract(Contract):
    """A contract whose amounts are projected on some curves. Only these can be valued."""


def formulas_of(contracts: Iterable[Contract]) -> dict[int, Formula]:
    """Return the formulas of several contracts, by their numbers."""
    return {number: x for contract in contracts for number, x in contract.formulas.items()}


def sign_of(contracts: Iterable[Contract]) -> int:
    """Return 1 or -1 if the contracts' value never has the other sign, and otherwise 0."""
    signs: set[int] = set()
    for part in (part for contract in contracts for part in contract.parts):
        if len(signs := signs | part.signs) > 1:
            break
    return sum(signs)
