"""Binds contracts to curves, which turns their dates into amounts.

Models move the discount curve P alone. An index's curve Q keeps a deterministic, multiplicative
basis to it (Henrard 2010, The irony in derivatives discounting, part II), so the index grows by

    b P(t, start) / P(t, end),    where b = Q(0, start) / Q(0, end) x P(0, end) / P(0, start).

Binding multiplies a floating cash flow's amount by b, divides its strike by b, and multiplies its
lag_discount by P(0, payment) / P(0, end). Each step is a product of discount factors. So a bump
binds the bound contracts again, to the new curves over the old, and rebuilds no schedule.
A cash flow with a formula has that formula's growth in the place of Q(0, start) / Q(0, end).

Each cash flow is projected on the curves of its own currency, and its amount stays in that one.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mcfarm.errors import InputError
from mcfarm.kernels.jit import IntVector, Vector
from mcfarm.market import currencies
from mcfarm.market.curve import Curve, Curves
from mcfarm.market.market import Market
from mcfarm.products import cash_flows
from mcfarm.products.cash_flows import FIXED, MODEL_INDEX, NO_BASIS, CashFlows
from mcfarm.products.contract import BoundContract, Contract, formulas_of
from mcfarm.products.formulas import Formula


@dataclass(frozen=True)
class _LogDiscount:
    """log P(0, t) on a curve, less that on an earlier curve if there is one."""

    curve: Curve
    earlier: Curve | None = None

    def __bool__(self) -> bool:
        return self.curve is not self.earlier

    def __call__(self, times: Vector) -> Vector:
        if not self or not len(times):
            return np.zeros(len(times))
        logs = np.asarray(self.curve.log_discount(times))
        return logs if self.earlier is None else logs - self.earlier.log_discount(times)

    def log_growths(self, formulas: list[Formula]) -> Vector:
        """Return the logarithm of each formula's growth, less that on the earlier curve."""
        days = np.arange(max(formula.last_day for formula in formulas) + 1) / 365

        def on(curve: Curve) -> Vector:
            logs = curve.log_discount(days)
            return np.log([formula.growth(logs) for formula in formulas])

        return on(self.curve) if self.earlier is None else on(self.curve) - on(self.earlier)

    def shift_from(self, earlier: Self) -> Self:
        return type(self)(self.curve, self.curve if self == earlier else earlier.curve)


@dataclass(frozen=True, eq=False)
class CurveSet:
    """The discount curve and each index's projection curve, or how they have moved."""

    log_discount: _LogDiscount
    projections: dict[int, _LogDiscount]  # by `index_number`
    log_spot: float = 0.0  # of a foreign currency's price in the base one
    base: int | None = None  # the base currency's number, if there are others
    foreign: Mapping[int, "CurveSet"] = field(default_factory=dict)  # by their numbers

    @classmethod
    def of(cls, curves: Curves, market: Market, moved: Mapping[str, Curve] | None = None) -> Self:
        """Take a model's curves and the market's, or for some indices the `moved` ones."""
        by_currency: dict[str | None, dict[str, Curve]] = {}
        for currency in (None, *curves.currencies[1:]):
            own = curves.of_currency(currency)
            named = by_currency[currency] = {MODEL_INDEX: own.projection, NO_BASIS: own.discount}
            for name, index in market.known_indices.items():
                if not curves.foreign or index.currency in (None, currency or curves.currency):
                    with suppress(InputError):  # an index needs a curve only if a trade uses it
                        named[name] = (moved or {}).get(name) or market.curves_for(
                            index, own
                        ).projection

        def alone(currency: str | None, log_spot: float = 0.0) -> "CurveSet":
            named = by_currency[currency]
            numbered = {cash_flows.index_number(k): _LogDiscount(x) for k, x in named.items()}
            return cls(_LogDiscount(named[NO_BASIS]), numbered, log_spot)

        foreign = {x.number: alone(x.currency, math.log(x.fx_spot)) for x in curves.foreign}
        base = currencies.number_of(curves.currency) if curves.currency else None
        first = alone(None)
        return cls(first.log_discount, first.projections, base=base, foreign=foreign)

    def shift_from(self, earlier: "CurveSet") -> Self:
        """Return the shift that moves contracts from the earlier curves to these."""
        return replace(
            self,
            log_discount=self.log_discount.shift_from(earlier.log_discount),
            projections={
                k: x.shift_from(earlier.projections[k]) for k, x in self.projections.items()
            },
            log_spot=self.log_spot - earlier.log_spot,
            foreign={k: x.shift_from(earlier.foreign[k]) for k, x in self.foreign.items()},
        )

    def __bool__(self) -> bool:
        """Tell whether a shift moves any curve or FX spot."""
        parts = self.log_discount, self.log_spot, *self.projections.values(), *self.foreign.values()
        return any(parts)

    def log_prices(self, numbers: ArrayLike, times: Vector) -> Vector:
        """Return the logarithm of what bonds in some currencies cost today, in the base one."""
        logs = np.array(self.log_discount(times))
        for number, curves in self.foreign.items():
            own = np.broadcast_to(np.equal(numbers, number), logs.shape)
            logs[own] = curves.log_discount(times[own]) + curves.log_spot
        return logs

    def log_payment(self, flows: CashFlows) -> Vector:
        """Return [cash flow]: the same for one unit of its amount, at its forward FX rate."""
        logs = self.log_prices(cash_flows.currencies(flows), flows["payment"])
        if len(own := flows[flows["converted"]]):
            for column, sign in (("fx_currency", 1), ("currency", -1)):
                numbers = cash_flows.currencies(own, column)
                logs[flows["converted"]] += sign * self.log_prices(
                    numbers, own["fx_delivery"] / 365
                )
        return logs

    def log_growth(self, flows: CashFlows, formulas: Mapping[int, Formula]) -> Vector:
        """Return [cash flow]: log Q(0, rate_start) / Q(0, rate_end) on its index's curve."""
        if self.foreign:
            logs = np.zeros(len(flows))
            for curves, own, used in self._by_currency(flows, formulas):
                if curves:  # A shift seldom moves more than one currency.
                    logs[own] = curves.log_growth(flows[own], used)
            return logs
        logs = self._by_formula(flows, formulas)
        for number, curve in self._used_by(flows):
            if curve:
                own = flows["index"] == number
                logs[own] = curve(flows["rate_start"][own]) - curve(flows["rate_end"][own])
        return logs

    def bind(self, contracts: Mapping[str, Contract]) -> dict[str, BoundContract]:
        """Bind resolved contracts to these curves, or move bound ones by this shift."""
        parts = [part for contract in contracts.values() for part in contract.parts]
        flows = cash_flows.joined([part.flows for part in parts])  # as one array is far quicker
        for column in ("currency", "fx_currency"):
            numbers = cash_flows.currencies(flows, column)
            numbers[(numbers == self.base) | (not self.foreign)] = currencies.BASE
        formulas = formulas_of(contracts.values())
        if not self.foreign:
            self._project(flows, formulas)
        for curves, own, used in self._by_currency(flows, formulas) if self.foreign else ():
            curves._project(theirs := flows[own], used)
            flows[own] = theirs
        bound = iter(np.split(flows, np.cumsum([len(part.flows) for part in parts], dtype=int)))
        return {
            name: BoundContract(
                tuple(replace(x, flows=next(bound)) for x in c.parts), c.currency, c.formulas
            )
            for name, c in contracts.items()
        }

    def _by_currency(
        self, flows: CashFlows, formulas: Mapping[int, Formula]
    ) -> Iterator[tuple["CurveSet", IntVector, dict[int, Formula]]]:
        """Yield each currency's curves by themselves, where its cash flows are, and formulas."""
        every = {currencies.BASE: replace(self, foreign={}), **self.foreign}
        for number, curves in every.items():
            if len(own := np.flatnonzero(cash_flows.currencies(flows) == number)):
                used = np.unique(flows["index"][own]).tolist() if formulas else []
                yield curves, own, {x: formulas[x] for x in used if x in formulas}

    def _used_by(self, flows: CashFlows) -> list[tuple[int, _LogDiscount]]:
        used = np.unique(flows["index"]).tolist()
        return [(x, self.projections[x]) for x in used if x in self.projections]

    def _by_formula(self, flows: CashFlows, formulas: Mapping[int, Formula]) -> Vector:
        """Return [cash flow]: the logarithm of its formula's growth, or 0 if it has none."""
        logs = np.zeros(len(flows))
        for name in {formula.index for formula in formulas.values()}:
            if (curve := self.projections.get(cash_flows.index_number(name))) is None:
                raise InputError(f"{name} has no projection curve. Give the market one.")
            if curve:
                numbers = np.sort([number for number, x in formulas.items() if x.index == name])
                own = np.isin(flows["index"], numbers)
                growths = curve.log_growths([formulas[number] for number in numbers.tolist()])
                logs[own] = growths[np.searchsorted(numbers, flows["index"][own])]
        return logs

    def _project(self, flows: CashFlows, formulas: Mapping[int, Formula]) -> None:
        discount, unprojected = self.log_discount, flows["kind"] != FIXED
        lagged = unprojected & (flows["payment"] != flows["rate_end"])
        logs = discount(flows["payment"][lagged]) - discount(flows["rate_end"][lagged])
        flows["lag_discount"][lagged] *= np.exp(logs)
        if formulas:
            own = np.isin(flows["index"], list(formulas))
            unprojected &= ~own
            logs = discount(flows["rate_start"][own]) - discount(flows["rate_end"][own])
            basis = np.exp(self._by_formula(flows[own], formulas) - logs)
            flows["amount"][own] *= basis
            flows["strike"][own] /= basis
        for number, curve in self._used_by(flows):
            own = flows["index"] == number
            unprojected &= ~own
            if (curve or discount) and curve != discount:
                starts, ends = flows["rate_start"][own], flows["rate_end"][own]
                basis = np.exp(curve(starts) - curve(ends) - (discount(starts) - discount(ends)))
                flows["amount"][own] *= basis
                flows["strike"][own] /= basis
        if unprojected.any():
            raise InputError("A coupon's index has no projection curve. Give the market one.")
