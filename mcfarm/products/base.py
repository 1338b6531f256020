"""What the pricers need from a product."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mcfarm import checks, clock
from mcfarm.clock import Time
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Matrix, OutMatrix, Vector, kernel
from mcfarm.market.curve import Curves
from mcfarm.market.observables import Observables
from mcfarm.values import Value

# (time, maturities, amounts) -> the chance of a positive value, under each bond's measure
Probabilities = Callable[[float, Vector, Vector], Vector]


@dataclass(frozen=True, eq=False, kw_only=True)
class Product(Value, ABC):
    """Terms in year fractions or dates. A negative notional is a short position."""

    notional: float = 1.0

    def __post_init__(self) -> None:
        """Check each term by its declared type. A float named as a period must be positive."""
        for field in dataclasses.fields(self):
            name, value = f"{type(self).__name__}'s {field.name}", getattr(self, field.name)
            if field.type is bool:
                value = checks.flag(name, value)
            elif field.type == Time and clock.is_date(value):
                value = clock.to_date(name, value)
            elif field.type == Time:
                value = float(clock.years(name, checks.number(name, value)))
            elif field.name.endswith("period"):
                value = checks.positive(name, value)
            elif field.type is float:
                value = checks.number(name, value)
            self._set(**{field.name: value})
        times = [
            (f.name, getattr(self, f.name)) for f in dataclasses.fields(self) if f.type == Time
        ]
        for (first, early), (second, late) in pairwise(times):
            if type(early) is type(late) and late <= early:
                raise InputError(
                    f"{type(self).__name__}'s {second} ({late}) must be after its "
                    f"{first} ({early})."
                )

    @abstractmethod
    def observables(self, curves: Curves) -> Observables:
        """Declare the rows on which the payoff depends."""

    @abstractmethod
    def payoff(self, rows: Matrix) -> Vector:
        """Return [path], the deflated payoff of unit notional. `rows` is [row, path]."""

    @abstractmethod
    def closed_form(self, curves: Curves, probabilities: Probabilities) -> float:
        """Return today's value of unit notional, without simulation."""


class Linear(Product):
    """Pays the sum of its rows, which are deflated values."""

    def payoff(self, rows: Matrix) -> Vector:
        """Add up the flows."""
        return rows.sum(axis=0)

    def closed_form(self, curves: Curves, probabilities: Probabilities) -> float:
        """Discount the flows."""
        rows = self.observables(curves)
        return float(np.sum(rows.amounts * curves.discount.discount(rows.assets)))


class Option(Product):
    """Takes each of its rows, which are deflated values, where it is positive."""

    def payoff(self, rows: Matrix) -> Vector:
        """Add up the rows that are exercised."""
        total = np.empty((1, rows.shape[1]))
        _sum_positive(np.ascontiguousarray(rows), total)
        return total[0]

    def closed_form(self, curves: Curves, probabilities: Probabilities) -> float:
        """Weigh each flow's value by the probability of exercise under its own measure."""
        rows, total = self.observables(curves), 0.0
        for time, first, count in zip(rows.times, rows.offsets, rows.counts, strict=False):
            maturities, amounts = (x[first : first + count] for x in (rows.assets, rows.amounts))
            values = amounts * curves.discount.discount(maturities)
            total += np.sum(values * probabilities(time, maturities, amounts))
        return float(total)


@kernel
def _sum_positive(rows: Matrix, total: OutMatrix) -> None:
    """np.maximum(rows, 0).sum(0) in one pass, on any number of paths. LLVM vectorises it."""
    total[0, :] = 0.0
    for row in range(rows.shape[0]):
        for path in range(rows.shape[1]):
            total[0, path] += max(rows[row, path], 0.0)
