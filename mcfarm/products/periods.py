"""A leg's accrual periods. Dates are day numbers, as `mcfarm.market.conventions` counts them."""

from dataclasses import dataclass
from typing import Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels.jit import IntVector, Vector
from mcfarm.products import cash_flows
from mcfarm.products.cash_flows import CashFlows

ByPeriod: TypeAlias = float | Vector  # one number, or one for each of a leg's periods


class Clock(Protocol):
    """Knows today's date."""

    def years(self, days: IntVector) -> Vector:
        """Convert day numbers to years from today."""


@dataclass(frozen=True, eq=False)
class Periods:
    """Each field has one entry for each period."""

    starts: IntVector
    ends: IntVector
    payments: IntVector
    accruals: Vector  # year fractions, by the leg's day count
    notionals: Vector
    numbers: IntVector  # its position in the whole leg

    @classmethod
    def of_payments(cls, days: IntVector) -> Self:
        """Stand for amounts that accrue over no period."""
        unknown = np.full(len(days), np.nan)
        return cls(days, days, days, unknown, unknown, np.arange(len(days)))

    @property
    def sizes(self) -> Vector:
        """Notional x accrual."""
        return self.notionals * self.accruals

    def where(self, kept: NDArray[np.bool_] | IntVector) -> Self:
        """Return some of the periods."""
        return type(self)(*(column[kept] for column in vars(self).values()))

    def unpaid(self, today: int) -> Self:
        """Return the periods that are paid after today."""
        return self.where(self.payments > today)

    def values(self, given: ByPeriod) -> Vector:
        """Return these periods' values of a term."""
        if isinstance(given, np.ndarray):
            return given[self.numbers]
        return np.full(len(self.numbers), float(given))  # a tuple would skip the paid periods

    def paying(self, amounts: Vector, data: Clock) -> CashFlows:
        """Return a fixed cash flow for each period."""
        return cash_flows.fixed(data.years(self.starts), data.years(self.payments), amounts)

    def accruing(self, rates: Vector | float, data: Clock) -> CashFlows:
        """Return notional x accrual x rate for each period, leaving out zeros."""
        amounts = self.sizes * rates
        return self.paying(amounts, data)[amounts != 0] if amounts.any() else cash_flows.NONE
