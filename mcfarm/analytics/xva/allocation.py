"""Each trade's share of its netting set's CVA.

With V the set's value and C its collateral, trade j contributes E[1(V > C) (V_j - C_j) / N] to EPE.
That is the Euler allocation of Pykhtin and Rosen 2010, Pricing counterparty risk at the trade level
and CVA allocations. The margin that a call requires is split into C_j in proportion to the trades'
values at the call. The rest of C, from the independent amount and the minimum transfer, is split
equally among the trades that were still running.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mcfarm.analytics.xva.weights import Weights
from mcfarm.core import timeline
from mcfarm.engine.metric import Metric, Portion, whole_set
from mcfarm.engine.run import run
from mcfarm.errors import InputError
from mcfarm.farm.blocks import groups
from mcfarm.kernels.jit import Matrix, OutMatrix, Vector, kernel
from mcfarm.market.market import Market
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation.batch import Batch, OnPaths
from mcfarm.valuation.book import NettingSet
from mcfarm.valuation.margining import margining
from mcfarm.valuation.resolved_book import DailySet, Integration, ResolvedBook, ResolvedSet
from mcfarm.valuation.valuation import Valuation

_ROWS = 2**15  # of one set's trades, in a task


def allocate_cva(
    simulation: Simulation,
    book: Mapping[str, NettingSet],
    *,
    market: Market | None = None,
    integration: Integration = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Allocate each netting set's CVA to its trades.

    A trade's share is its value wherever its set has an exposure (the Euler allocation), so a
    hedge gets a negative one. Unlike `xva`, this values each trade on each path.

    Args:
        simulation: The paths. Exposures are measured at its times after today.
        book: Netting sets by name. Each needs its counterparty's credit.
        market: The indices, projection curves and past fixings of dated trades.
        integration: How exposure is summed over time: "grid" on the simulation's times, "daily" on
            every calendar day, or "auto", which is daily for a set with a CSA or a very short life.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    Returns:
        cva and cva_stderr by `trade`, in the book's currency, with each trade's `netting_set`.
        On the same paths, a set's shares sum to the cva that `xva` gives it.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, range(11), paths=65_536, sampler="sobol")
    >>> swap = mc.Swap(start=0, end=10, strike=0.03, notional=1e6)
    >>> trades = {"S1": swap, "HEDGE": swap.replace(payer=False, notional=5e5)}
    >>> book = {"CPTY": mc.NettingSet(trades, credit=mc.Credit(hazard_rate=0.02, recovery=0.4))}
    >>> mc.allocate_cva(simulation, book).cva.values.round(-2)
    array([ 2500., -1200.])
    """
    resolved = ResolvedBook.of(simulation, book, market, integration)
    metric = Allocation(Weights.of(resolved).checked(resolved.sets))
    if not resolved.contracts:
        raise InputError("The book has no trades to allocate to. Add some.")
    return run(simulation, resolved, [metric], label="Allocation", progress=progress)[0]


@dataclass(frozen=True, eq=False)
class Allocation(Metric):
    """Each trade's share of CVA."""

    weights: Weights

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Cut a large set between trades. Each has a row for each time up to its last payment."""
        netting_set = netting_set.for_xva
        ends = [each.last_payment for each in netting_set.contracts.values()]
        counts = 1 + np.searchsorted(np.sort(netting_set.paid_after), ends)
        if len(netting_set.paydays):
            counts += [
                sum(len(part.flows) for part in x.parts) for x in netting_set.contracts.values()
            ]
        rows, portions = dict(zip(netting_set.contracts, counts.tolist(), strict=True)), []
        for trades in groups(list(rows), rows.__getitem__, _ROWS):
            own = sum(rows[name] for name in trades)
            portions.append(whole_set(netting_set, rows=own, work=10 * own)._replace(trades=trades))
        return portions

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> OnPaths:
        """Return the function that gives [trade, path]."""
        parts = [self._shares(valuation, x.netting_set, x.trades) for x in portions]
        return lambda batch: np.concatenate([shares(batch) for shares in parts])

    def _shares(self, valuation: Valuation, whole: ResolvedSet, trades: Sequence[str]) -> OnPaths:
        values, rule = valuation.values(whole), margining(whole, valuation.planner.seed)
        rows = valuation.deflators(whole.deflator_times, whole.currency)
        losses = self.weights(whole)[0, :, None]
        positions = [valuation.position(whole.only([name])) for name in trades]
        ends = {name: x.last_payment - timeline.TOLERANCE for name, x in whole.contracts.items()}
        called = whole.margin_calls
        running = np.maximum((called[:, None] < list(ends.values())).sum(axis=1), 1)  # [date]
        calls = np.searchsorted(called, [ends[name] for name in trades])  # that each lives to
        held_at_zero = isinstance(whole, DailySet) and whole.schedule.sign

        def shares(batch: Batch) -> Matrix:
            closeout, deflators = rule.closeout(values(batch), batch[rows], batch)
            value, collateral, at_call = closeout
            weights = (value > collateral) * losses * deflators  # [date, path]
            # A value that a daily sum has held at 0 is nobody's.
            on_value = weights * (value != 0) if held_at_zero else weights
            if whole.csa is None:
                weights = rule.adjoint(on_value, None)
                return np.array([each.weighted(batch, weights) for each in positions])
            required = whole.csa.required(at_call)
            share = np.divide(required, at_call, out=np.zeros_like(required), where=required != 0)
            rest = np.zeros((len(running) + 1, len(batch.paths)))  # [calls lived to, path]
            _accumulate(weights, required - collateral, 1 / running, rest)
            weights = rule.adjoint(on_value, -share * weights)
            return np.array([each.weighted(batch, weights) for each in positions]) + rest[calls]

        return shares

    def finalize(self, book: ResolvedBook, estimates: Matrix) -> xr.Dataset:
        """Return cva(trade) and cva_stderr(trade)."""
        sets = [each.name for each in book.sets for _ in each.contracts]
        labels = {"trade": list(book.contracts), "netting_set": ("trade", sets)}
        cva, stderr = estimates.T
        return xr.Dataset({"cva": ("trade", cva), "cva_stderr": ("trade", stderr)}, labels)


@kernel
def _accumulate(weights: Matrix, amounts: Matrix, shares: Vector, sums: OutMatrix) -> None:
    """Fill sums[date + 1, path] with the running sum of weight x amount x share."""
    for date in range(len(shares)):
        for path in range(sums.shape[1]):
            term = weights[date, path] * amounts[date, path] * shares[date]
            sums[date + 1, path] = sums[date, path] + term
