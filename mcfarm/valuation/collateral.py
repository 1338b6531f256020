"""Collateral agreements.

With V the set's value at a margin call, H the counterparty's threshold and H' ours, the call is for

    V - clip(V, -H', H),

and is met unless it would change the balance by less than the minimum transfer. The balance is then
held, with the independent amount, until the close-out one margin period of risk later. That is the
classical model in Andersen, Pykhtin and Sokol 2017, Rethinking the margin period of risk.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcfarm.core import checks, periods
from mcfarm.core.values import Value
from mcfarm.errors import InputError
from mcfarm.kernels import buffers
from mcfarm.kernels.jit import Matrix, OutMatrix, kernel
from mcfarm.market import conventions
from mcfarm.market.indices import currency_name

DIRECTIONS = ("two_way", "receive_only", "post_only")
_FLOWS = ("paid", "unpaid")


@dataclass(frozen=True, eq=False, kw_only=True)
class CSA(Value):
    """A collateral agreement, in cash that earns no interest during the margin period.

    Args:
        threshold: What the counterparty may owe before it posts, undiscounted and in `currency`.
        own_threshold: What we may owe before we post. By default, the same.
        minimum_transfer: A smaller change of the balance, in that currency, is not made.
        independent_amount: An amount held on top while the set has trades. Negative if we post it.
        margin_period_days: Calendar days from the last margin call to the close-out.
        direction: "two_way", "receive_only" or "post_only".
        margin_period_flows: "paid" if both sides pay the cash flows that fall due in the margin
            period, which makes exposure spike; "unpaid" if neither does.
        balance: The variation margin that we hold today, in that currency, without the independent
            amount. Negative if we have posted it. By default, just what today's value calls for.
        currency: The code of the currency of the cash, and of all these amounts. By default, the
            book's base currency. Foreign cash is converted at the close-out's FX rate.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> csa = mc.CSA(threshold=10, margin_period_days=0)
    >>> book = {"CPTY": mc.NettingSet({"Z": mc.ZeroBond(5, notional=100)}, csa=csa)}
    >>> round(mc.exposure(mc.Simulation(model, [1], paths=1000), book).ee.item(), 6)
    10.0
    """

    threshold: float = 0.0
    own_threshold: float | None = None
    minimum_transfer: float = 0.0
    independent_amount: float = 0.0
    margin_period_days: int = 14
    direction: str = "two_way"
    margin_period_flows: str = "paid"
    balance: float | None = None
    currency: str | None = None

    def __post_init__(self) -> None:
        for name in ("threshold", "own_threshold", "minimum_transfer"):
            value = getattr(self, name)
            absent = value is None and name == "own_threshold"
            if not (absent or np.array_equal(value, np.inf)):
                self._set(**{name: float(checks.not_negative(name, value, ndim=0))})
        given: object = self.margin_period_days
        if periods.is_period(given):
            period = periods.canonical("margin_period_days", given, least=0)
            given = round(365 * periods.nominal_years(period))
        days = checks.whole("margin_period_days", given, least=0, most=365)
        flows = conventions.spelled("margin_period_flows", self.margin_period_flows, _FLOWS)
        self._set(
            independent_amount=checks.number("independent_amount", self.independent_amount),
            margin_period_days=days,
            direction=conventions.spelled("direction", self.direction, DIRECTIONS),
            margin_period_flows=flows,
            currency=self.currency and currency_name("currency", self.currency),
        )
        if self.balance is not None:
            self._set(balance=(balance := checks.number("balance", self.balance)))
            if balance and self.direction == ("post_only" if balance > 0 else "receive_only"):
                raise InputError(
                    f"balance is {balance:,.0f}, which a {self.direction} CSA never reaches. What "
                    "we hold is positive, and what we have posted is negative."
                )

    @property
    def unmargined(self) -> tuple[float, float]:
        """The lowest and the highest value that call for no margin."""
        own = self.threshold if self.own_threshold is None else self.own_threshold
        lowest = -np.inf if self.direction == "receive_only" else -own
        return lowest, np.inf if self.direction == "post_only" else self.threshold

    def required(self, values: Matrix) -> Matrix:
        """Return the variation margin that undiscounted values call for; positive if we hold it."""
        return values - np.clip(values, *self.unmargined)

    def balances(self, values: Matrix, today: int = 1, running: int | None = None) -> Matrix:
        """Return the collateral after calls on values[call, path], of which so many are today.

        It is returned to its owner once so many calls have been made, if that is given.
        """
        out, given = buffers.empty(*values.shape), 0 if self.balance is None else today
        terms = *self.unmargined, self.minimum_transfer, self.balance or 0.0
        _balances(np.ascontiguousarray(values), *terms, given, out[:running])
        if self.independent_amount:
            out[:running] += self.independent_amount
        out[len(out[:running]) :] = 0.0
        return out


class Closeout(NamedTuple):
    """A netting set on paths. Each is undiscounted, and [date, path] with today as date 0."""

    value: Matrix
    collateral: Matrix  # positive if we hold it


@kernel
def _balances(
    values: Matrix,
    lowest: float,
    highest: float,
    minimum: float,
    balance: float,
    given: int,  # how many of the calls find that balance
    out: OutMatrix,
) -> None:
    for call in range(len(out)):
        own = out[call]
        for path in range(len(own)):
            value = values[call, path]
            own[path] = balance if call < given else value - min(max(value, lowest), highest)
        if call and minimum:
            for path in range(len(own)):
                held = out[call - 1, path]
                own[path] = held if abs(own[path] - held) < minimum else own[path]
