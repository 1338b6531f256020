"""Spares resolving the same trades twice, without ever using a contract that is stale."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from mcfarm.market.market import Market
from mcfarm.models.base import Model
from mcfarm.products.base import Product
from mcfarm.products.contract import Contract
from mcfarm.valuation import fingerprint, resolution


@dataclass(frozen=True, eq=False)
class Resolved:
    """Contracts that serve until a trade or the market is changed."""

    trades: dict[str, Product | Contract]
    contracts: dict[str, Contract]
    market: str  # the fingerprint of the curves and fixings

    @classmethod
    def of(
        cls,
        trades: Mapping[str, Product | Contract],
        contracts: dict[str, Contract],
        model: Model,
        market: Market,
    ) -> Self:
        """Remember what the contracts came from."""
        return cls(dict(trades), contracts, fingerprint.of(model.curves, market))

    def current(
        self, trades: Mapping[str, Product | Contract], model: Model, market: Market
    ) -> Self:
        """Return the contracts of these trades, and resolve again those that are out of date."""
        now = fingerprint.of(model.curves, market)
        known = self.trades if self.market == now else {}
        changed = {name: x for name, x in trades.items() if known.get(name) is not x}
        fresh = resolution.with_warnings(changed, model.curves, market)
        return type(self)(dict(trades), {x: fresh.get(x) or self.contracts[x] for x in trades}, now)
