"""What a bump can change. Whatever it cannot is not run again."""

from collections.abc import Iterable

from mcfarm.analytics.risk.factors import Bump, RiskFactor
from mcfarm.analytics.risk.market_state import MarketState
from mcfarm.core.values import belongs
from mcfarm.products import cash_flows
from mcfarm.products.binding import CurveSet
from mcfarm.products.cash_flows import CashFlows
from mcfarm.products.contract import Contract, PaysCash
from mcfarm.valuation.resolved_book import DailySet, ResolvedSet
from mcfarm.valuation.user_payoff import UserPayoff


def only_currency(factor: RiskFactor, state: MarketState) -> int | None:
    """Return the foreign currency whose parameter a factor is. It moves no other's values."""
    foreign = state.model.curves.foreign
    return next(
        (x.number for x in foreign if belongs(factor.bucket, f"currencies.{x.currency}")), None
    )


def pays_in(contracts: Iterable[Contract], currency: int) -> bool:
    """Tell whether any of some contracts can depend on a currency."""
    return any(
        isinstance(part, UserPayoff)
        or any(
            (cash_flows.currencies(part.flows, x) == currency).any()
            for x in ("currency", "fx_currency")
        )
        for contract in contracts
        for part in contract.parts
    )


def moves_paths(factor: RiskFactor, bump: Bump) -> bool:
    """Tell whether a bump changes the states, and so all that is valued on them."""
    curves_only = factor.kind != "vega" and bump.up.model.STATE_IGNORES_CURVES
    return bump.moves_model and not curves_only


def moves_margin(shift: CurveSet, netting_set: ResolvedSet) -> bool:
    """Thresholds apply to undiscounted values, which depend on the curve at the set's own times."""
    times = netting_set.times[netting_set.times <= netting_set.maturity + 1]
    undiscounted = netting_set.csa or isinstance(netting_set, DailySet)
    return bool(undiscounted and shift.log_prices(netting_set.currency, times).any())


def is_function(contract: Contract) -> bool:
    """Tell whether a contract holds a function of the user's, which may read any curve."""
    return any(isinstance(part, UserPayoff) for part in contract.parts)


def curve_reads(contract: Contract) -> CashFlows:
    """Return cash flows that read the curves wherever the contract does."""
    cash = []
    for part in (x for x in contract.parts if isinstance(x, PaysCash)):
        cash.append(cash_flows.fixed(0, part.payments, 1))
        cash[-1]["currency"] = part.flows["currency"][0]
    return cash_flows.joined([*(part.flows for part in contract.parts), *cash])
