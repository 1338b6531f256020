"""The change in a netting set's adjustments from adding trades to it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mcfarm.analytics.xva import pre_deal
from mcfarm.analytics.xva.adjustments import Xva
from mcfarm.analytics.xva.pre_deal import PreDealXva
from mcfarm.analytics.xva.weights import Weights
from mcfarm.core import checks
from mcfarm.engine.metric import Portion, whole_set
from mcfarm.engine.run import run
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market import conventions
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve
from mcfarm.market.market import Market
from mcfarm.products.base import Product
from mcfarm.products.contract import BoundContract, Contract
from mcfarm.simulation.simulation import Simulation, checked_simulation
from mcfarm.valuation import resolution
from mcfarm.valuation.batch import OnPaths
from mcfarm.valuation.book import NettingSet, all_trades
from mcfarm.valuation.resolved_book import Integration, ResolvedBook, ResolvedSet
from mcfarm.valuation.valuation import Valuation

NewTrades = Mapping[str, Mapping[str, Product | Contract]]  # by netting set, and then by id
NewContracts = dict[str, dict[str, BoundContract]]


def incremental_xva(
    simulation: Simulation,
    book: Mapping[str, NettingSet],
    new_trades: NewTrades,
    *,
    market: Market | None = None,
    own_credit: Credit | None = None,
    borrowing_curve: Curve | None = None,
    lending_curve: Curve | None = None,
    integration: Integration = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Compute how new trades would change the adjustments of their netting sets.

    The sets are valued with and without them on the same paths, so little noise is left. Under
    Hull-White, a call for one large set keeps that set's values, in at most 512 MB, which makes the
    next call for it several times as fast.

    Args:
        simulation: The paths. Exposures are measured at its times after today.
        book: Netting sets by name, without the new trades.
        new_trades: {the netting set's name: {a new id: trade}}.
        market: The indices, projection curves and past fixings of dated trades.
        own_credit: Our own credit. Without it we cannot default, so DVA is zero.
        borrowing_curve: The curve at which we borrow. Without it FCA is zero.
        lending_curve: The curve at which we lend. Without it FBA is zero.
        integration: How exposure is summed over time: "grid" on the simulation's times, "daily" on
            every calendar day, or "auto", which is daily for a set with a CSA or a very short life.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    Returns:
        For each `netting_set` that has new trades, the changes in cva, dva, fca and fba, in the
        book's currency. Each `_stderr` is that of the change.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, range(11), paths=65_536, sampler="sobol")
    >>> swap = mc.Swap(start=0, end=10, strike=0.03, notional=1e6)
    >>> book = {"CPTY": mc.NettingSet({"S1": swap}, credit=mc.Credit(hazard_rate=0.02, recovery=0))}
    >>> hedge = {"CPTY": {"NEW": swap.replace(payer=False)}}  # which removes all of the CVA
    >>> mc.incremental_xva(simulation, book, hedge).cva.values.round(-2)
    array([-4100.])
    """
    held, wanted = all_trades(book), 'a dict such as {"CPTY": {"NEW": trade}}'
    if not checks.instance("new_trades", new_trades, Mapping, wanted):
        raise InputError(f"new_trades is empty. Give {wanted}.")
    for name, trades in new_trades.items():
        checks.instance("new_trades", trades, Mapping, wanted)
        checks.choice("netting set", name, book)
        for repeated in sorted(held.keys() & trades.keys())[:1]:
            raise InputError(
                f"The book already has a trade {repeated!r}. Give the new one another id."
            )
    changed = {name: book[name] for name in new_trades}
    if len(changed) == 1:
        changed, new_trades = _as_contracts(simulation, changed, new_trades, market)
    resolved, new = resolve(simulation, changed, new_trades, market, integration)
    weights = Weights.of(resolved, own_credit, borrowing_curve, lending_curve)
    one = len(new) == 1 and PreDealXva.of(simulation, weights, resolved.sets[0], *new.values())
    metric = one or IncrementalXva.of(resolved, weights, new)
    return run(simulation, resolved, [metric], label="Incremental XVA", progress=progress)[0]


def _as_contracts(
    simulation: Simulation, book: dict[str, NettingSet], new: NewTrades, market: Market | None
) -> tuple[dict[str, NettingSet], NewTrades]:
    """Resolve one large set and its new trades, but not what the last call resolved."""
    ((name, held),), model = book.items(), checked_simulation(simulation).model
    if len(held.trades) < pre_deal.FEWEST_TRADES:
        return book, new
    conventions.notice_changed_calendars()
    market, last = resolution.checked_market(market), pre_deal.last_resolved()
    last[0] = resolved = last[0].current({**held.trades, **new[name]}, model, market)
    own, added = ({x: resolved.contracts[x] for x in trades} for trades in (held.trades, new[name]))
    return {name: held.replace(trades=own)}, {name: added}


def resolve(
    simulation: Simulation,
    book: Mapping[str, NettingSet],
    new: NewTrades,
    market: Market | None,
    integration: Integration,
) -> tuple[ResolvedBook, NewContracts]:
    """Resolve a book and its new trades together, so that their faults are listed together."""
    larger = {name: book[name].replace(trades={**book[name].trades, **new[name]}) for name in new}
    whole = ResolvedBook.of(simulation, {**book, **larger}, market, integration)
    held, contracts = [x.only(book[x.name].trades) for x in whole.sets], whole.contracts
    added = {name: {trade: contracts[trade] for trade in new[name]} for name in new}
    return replace(whole, sets=held), added


@dataclass(frozen=True, eq=False)
class IncrementalXva(Xva):
    """The adjustments of each netting set with its new contracts, less those without."""

    new: NewContracts

    PREFIX = "change in "

    @classmethod
    def of(cls, book: ResolvedBook, weights: Weights, new: NewContracts) -> "IncrementalXva":
        """Check the sets as they would be."""
        metric = cls(weights, new)
        weights.checked([x.netting_set for each in book.sets for x in metric.split(each)])
        return metric

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Take the sets that have new contracts, with those added."""
        if (new := self.new.get(netting_set.name)) is None:
            return []
        larger = replace(netting_set, contracts=netting_set.contracts | new)
        both = [whole_set(each.for_xva) for each in (netting_set, larger)]
        return [Portion(larger, sum(x.size for x in both), sum(x.work for x in both))]

    def option_times(self, netting_set: ResolvedSet) -> Vector:
        """Return the times of the set as it is, and as it would be."""
        return np.concatenate([each.times for each in self._before_and_after(netting_set)])

    def of_set(self, valuation: Valuation, netting_set: ResolvedSet) -> OnPaths:
        """Return the function that gives one set's changes [adjustment, path]."""
        of_set = super().of_set
        before, after = (of_set(valuation, each) for each in self._before_and_after(netting_set))
        return lambda batch: after(batch) - before(batch)

    def _before_and_after(self, larger: ResolvedSet) -> list[ResolvedSet]:
        held = [name for name in larger.contracts if name not in self.new[larger.name]]
        return [larger.only(held).for_xva, larger.for_xva]

    def finalize(self, book: ResolvedBook, estimates: Matrix) -> xr.Dataset:
        """Return the changes, in the order of the new trades' sets."""
        changed = replace(book, sets=[each for each in book.sets if each.name in self.new])
        return super().finalize(changed, estimates).sel(netting_set=list(self.new))
