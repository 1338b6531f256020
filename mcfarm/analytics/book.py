"""Netting sets and their collateral agreements."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Matrix, OutMatrix, kernel
from mcfarm.market import conventions
from mcfarm.market.credit import Credit
from mcfarm.values import Value

DIRECTIONS = ("two_way", "receive_only", "post_only")


@dataclass(frozen=True, eq=False, kw_only=True)
class CSA(Value):
    """A collateral agreement, in cash that earns no interest during the margin period.

    Args:
        threshold: What the counterparty may owe before it posts.
        own_threshold: What we may owe before we post. By default, the same.
        minimum_transfer: Smaller changes of the balance are not made.
        independent_amount: Held on top, while the set has trades. Negative if we post it.
        margin_period_days: Calendar days from the last margin call to the close-out.
        direction: "two_way", "receive_only" or "post_only".
        margin_period_flows: "paid" if both sides pay the flows that fall due in the margin period,
            which makes exposure spike; "unpaid" if neither does.
    """

    threshold: float = 0.0
    own_threshold: float | None = None
    minimum_transfer: float = 0.0
    independent_amount: float = 0.0
    margin_period_days: int = 14
    direction: str = "two_way"
    margin_period_flows: str = "paid"

    def __post_init__(self) -> None:
        for name in ("threshold", "own_threshold", "minimum_transfer"):
            value = getattr(self, name)
            if not (value is None and name == "own_threshold") and not np.array_equal(
                value, np.inf
            ):
                self._set(**{name: float(checks.not_negative(name, value, ndim=0))})
        flows = conventions.spelled(
            "margin_period_flows", self.margin_period_flows, ("paid", "unpaid")
        )
        self._set(
            independent_amount=checks.number("independent_amount", self.independent_amount),
            margin_period_days=checks.whole(
                "margin_period_days", self.margin_period_days, least=0, most=365
            ),
            direction=conventions.spelled("direction", self.direction, DIRECTIONS),
            margin_period_flows=flows,
        )

    def required(self, values: Matrix) -> Matrix:
        """Return the variation margin that undiscounted values call for; positive if we hold it."""
        own = self.threshold if self.own_threshold is None else self.own_threshold
        lowest = -np.inf if self.direction == "receive_only" else -own
        highest = np.inf if self.direction == "post_only" else self.threshold
        return values - np.clip(values, lowest, highest)

    def balances(self, values: Matrix) -> Matrix:
        """Return the collateral after calls on values[call, path]. The first is met in full."""
        balances = self.required(values)
        if self.minimum_transfer:
            _skip_small_transfers(balances, float(self.minimum_transfer))
        return balances + self.independent_amount


@kernel
def _skip_small_transfers(balances: OutMatrix, minimum: float) -> None:
    for call in range(1, balances.shape[0]):
        for path in range(balances.shape[1]):
            held, wanted = balances[call - 1, path], balances[call, path]
            balances[call, path] = held if abs(wanted - held) < minimum else wanted


@dataclass(frozen=True, eq=False)
class NettingSet(Value):
    """Trades, by id, whose values offset each other if the counterparty defaults.

    Args:
        trades: Dated trades, or any of the other built-in products.
        credit: The counterparty's. `exposure` does not need it.
        csa: The collateral agreement, if there is one.
    """

    trades: Mapping[str, Any]
    _: KW_ONLY
    credit: Credit | None = None
    csa: CSA | None = None

    def __post_init__(self) -> None:
        checks.instance("trades", self.trades, Mapping, 'a dict such as {"S1": trade}')
        checks.instance("credit", self.credit, Credit | None, "a mcfarm.Credit")
        checks.instance("csa", self.csa, CSA | None, "a mcfarm.CSA")
        self._set(trades=dict(self.trades))


def all_trades(book: Any) -> dict[str, Any]:
    """Check a book, and return its trades by id."""
    checks.instance("book", book, Mapping, 'a dict such as {"CPTY": mcfarm.NettingSet(trades)}')
    if not book:
        raise InputError("The book is empty. Give at least one netting set.")
    trades: dict[str, Any] = {}
    for name, netting_set in book.items():
        checks.instance("A netting set's name", name, str, "text")
        checks.instance(f"Netting set {name!r}", netting_set, NettingSet, "a mcfarm.NettingSet")
        for repeated in sorted(trades.keys() & netting_set.trades.keys())[:1]:
            raise InputError(f"The trade id {repeated!r} is in two netting sets. Rename one.")
        trades |= netting_set.trades
    return trades
