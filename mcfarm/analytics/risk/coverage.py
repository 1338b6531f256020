"""Which of a book's risks come from adjoints. The model decides, and the rest is bumped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mcfarm.analytics.pricing.prices import Prices
from mcfarm.analytics.risk import adjoint
from mcfarm.analytics.risk.factor_moves import FactorMoves
from mcfarm.analytics.risk.factors import Bump, RiskFactor
from mcfarm.analytics.risk.market_state import MarketState
from mcfarm.analytics.risk.price_adjoint import PriceAdjoint
from mcfarm.analytics.xva.weights import Weights
from mcfarm.engine.metric import Estimator
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.models.lmm.model import LiborMarketModel
from mcfarm.products.contract import Contract
from mcfarm.valuation.resolved_book import ResolvedSet


@dataclass(frozen=True, eq=False)
class Adjoints:
    """Estimators of some sets' and trades' risks to some factors. By default there are none."""

    factors: list[int] = field(default_factory=list)  # their numbers, from 1
    sets: list[ResolvedSet] = field(default_factory=list)
    trades: list[str] = field(default_factory=list)
    of_xvas: Estimator | None = None
    of_prices: Estimator | None = None

    @classmethod
    def of(
        cls,
        state: MarketState,
        bumps: Mapping[RiskFactor, Bump],
        sets: Sequence[ResolvedSet],
        weights: Weights,
        trades: Mapping[str, Contract],
        prices: Prices | None,
        horizon: float,
    ) -> "Adjoints":
        """Take all the sets that have XVAs, and all the trades whose prices need paths."""
        model = state.model
        shifts = {n: x.up.shift_from(state) for n, x in enumerate(bumps.values(), start=1)}
        shifts = {n: shift for n, shift in shifts.items() if shift}
        if isinstance(model, HullWhite):
            factors, moves = FactorMoves.of(model, bumps, shifts, horizon)
            covers, covers_price = adjoint.covers, adjoint.covers_price
            of_xvas: Estimator = adjoint.XvaAdjoint(weights, moves)
            of_prices: Estimator | None
            of_prices = prices and PriceAdjoint(prices.grid, prices.user_payoffs, moves)
        elif isinstance(model, LiborMarketModel) and not model.stochastic_volatility:
            from mcfarm.analytics.risk import lmm_adjoint  # scipy.sparse is slow to import

            factors, own = list(shifts), list(shifts.values())
            covers, covers_price = lmm_adjoint.covers, lmm_adjoint.covers_price
            of_xvas = lmm_adjoint.XvaDeltas(weights, own)
            of_prices = prices and lmm_adjoint.PriceDeltas(prices.grid, prices.user_payoffs, own)
        else:
            return cls()
        covered = list(filter(covers, sets)), [k for k, x in trades.items() if covers_price(x)]
        return cls(factors, *covered, of_xvas, of_prices) if factors else cls()
