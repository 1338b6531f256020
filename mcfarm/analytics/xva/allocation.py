"""Each trade's share of its netting set's CVA.

With V the set's value and C its collateral, trade j contributes E[1(V > C) (V_j - C_j) / N] to EPE.
That is the Euler allocation of Pykhtin and Rosen 2010, Pricing counterparty risk at the trade level
and CVA allocations. The margin that a call requires is split into C_j in proportion to the trades'
values at the call. The rest of C, from the independent amount and the minimum transfer, is split
equally among the trades that were still running.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mcfarm.analytics.xva.weights import Weights
from mcfarm.core import timeline
from mcfarm.engine.metric import Metric, Portion, whole_set
from mcfarm.engine.run import run
from mcfarm.errors import InputError
from mcfarm.farm.blocks import groups
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.market import Market
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation.batch import Batch, OnPaths, Samples
from mcfarm.valuation.book import NettingSet
from mcfarm.valuation.daily.adjoint import MarginingAdjoint
from mcfarm.valuation.gaussian.adjoint import PortfolioAdjoint
from mcfarm.valuation.gaussian.tape import Moves, Tape
from mcfarm.valuation.gaussian.values import Layout
from mcfarm.valuation.resolved_book import Integration, ResolvedBook, ResolvedSet
from mcfarm.valuation.valuation import Valuation

_ROWS = 2**15  # of one set's trades, in a task

# Takes weights [row, padded path] on a set's values, and the set's weighted sum [path]. Returns the
# weighted sums [trade, path].
_Weighted = Callable[[Batch, Matrix, Vector], Matrix]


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
    hedge gets a negative one.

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

    PREFIX = "share of "

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Take the plain trades of a Gaussian set at once, and cut the others into groups."""
        netting_set = netting_set.for_xva
        plain, others = _plain_and_others(netting_set)
        portions = [
            whole_set(netting_set, rows=len(plain), work=netting_set.work)._replace(trades=plain)
        ]
        # Each of the others has a row for each time up to its last payment.
        contracts, times = (
            [netting_set.contracts[name] for name in others],
            np.sort(netting_set.paid_after),
        )
        counts = 1 + np.searchsorted(times, [each.last_payment for each in contracts])
        if len(netting_set.paydays):
            counts += np.array([sum(len(part.flows) for part in x.parts) for x in contracts], int)
        rows = dict(zip(others, counts.tolist(), strict=True))
        for trades in groups(others, rows.__getitem__, _ROWS):
            own = sum(rows[name] for name in trades)
            portions.append(whole_set(netting_set, rows=own, work=10 * own)._replace(trades=trades))
        return [portion for portion in portions if portion.trades]

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> Samples:
        """Return the function that yields each portion's [trade, path]."""
        parts = [self._shares(valuation, x.netting_set, x.trades) for x in portions]
        return lambda batch: (shares(batch) for shares in parts)

    def _shares(self, valuation: Valuation, whole: ResolvedSet, trades: Sequence[str]) -> OnPaths:
        calls_made, deflators = valuation.margin_calls(whole), valuation.deflators_of(whole)
        rule = MarginingAdjoint(valuation.daily_rule(whole), self.weights(whole)[:1])
        plain = whole.from_states and whole.is_plain(trades[0])
        some = whole.only(trades)
        weighted = _by_tape(valuation, some, whole) if plain else _one_by_one(valuation, some)
        ends = {name: x.last_payment - timeline.TOLERANCE for name, x in whole.contracts.items()}
        called = whole.margin_calls
        running = len(ends) - np.searchsorted(np.sort(list(ends.values())), called, "right")
        # The calls are grouped by how many of these trades have ended.
        lives, last = np.unique(
            np.searchsorted(called, [ends[x] for x in trades]), return_inverse=True
        )
        ended = np.searchsorted(lives, np.arange(len(whole.dates) + 1), "right")
        parts = 1 / np.maximum(running, 1) if whole.csa else np.zeros(len(whole.dates))

        def shares(batch: Batch) -> Matrix:
            weights, total, rest = rule.shares(calls_made(batch), deflators(batch), ended, parts)
            paths = len(batch.paths)
            return np.asarray(
                weighted(batch, weights, total[:paths]) + rest.cumsum(0)[last, :paths]
            )

        return shares

    def finalize(self, book: ResolvedBook, estimates: Matrix) -> xr.Dataset:
        """Return cva(trade) and cva_stderr(trade)."""
        sets = [each.name for each in book.sets for _ in each.contracts]
        labels = {"trade": list(book.contracts), "netting_set": ("trade", sets)}
        order = [
            name for x in book.sets for names in _plain_and_others(x.for_xva) for name in names
        ]
        places = {name: n for n, name in enumerate(order)}
        cva, stderr = estimates[[places[name] for name in book.contracts]].T
        return xr.Dataset({"cva": ("trade", cva), "cva_stderr": ("trade", stderr)}, labels)


def _plain_and_others(netting_set: ResolvedSet) -> tuple[list[str], list[str]]:
    plain = (
        dict.fromkeys(filter(netting_set.is_plain, netting_set.contracts))
        if netting_set.from_states
        else {}
    )
    return list(plain), [name for name in netting_set.contracts if name not in plain]


def _one_by_one(valuation: Valuation, trades: ResolvedSet) -> _Weighted:
    """Value each trade at each time."""
    positions = [valuation.position(trades.only([name])) for name in trades.contracts]

    def weighted(batch: Batch, weights: Matrix, total: Vector) -> Matrix:
        weights = np.ascontiguousarray(weights[:, : len(batch.paths)])
        return np.array([each.weighted(batch, weights) for each in positions])

    return weighted


def _by_tape(valuation: Valuation, trades: ResolvedSet, whole: ResolvedSet) -> _Weighted:
    """Gather the weights by date, so that each cash flow costs one dot product."""
    times, paydays = trades.times, trades.paydays
    values = valuation.values(trades) if len(trades.contracts) < len(whole.contracts) else None
    tape, adjoints = Tape(len(trades.contracts), len(times) + len(paydays)), []
    for n, portfolio in enumerate(valuation.portfolios(trades)[0]):
        layout = Layout.of(portfolio, valuation.table.in_currency(trades.currency), times, paydays)
        owners, table = portfolio.trades.repeat(2), valuation.table.in_currency(portfolio.currency)
        moves = Moves(np.arange(len(owners) + 1), owners, np.ones(len(owners)))
        adjoints.append(
            PortfolioAdjoint(tape, n, portfolio, layout, table, moves, None, derivatives=False)
        )
    recording = tape.finished()
    options = np.flatnonzero([bool(each.options) for each in trades.contracts.values()])

    def weighted(batch: Batch, weights: Matrix, total: Vector) -> Matrix:
        factors = recording.empty_factors(batch)
        for adjoint in adjoints:
            adjoint.fill(factors, batch, adjoint.decisions(batch))
        shares = np.array(recording(batch, factors, weights[None]))
        # The options' series are cut short. What that leaves out goes to them by their sizes.
        if values:
            total = np.einsum("tp,tp->p", weights[:, : len(batch.paths)], values(batch))
        sizes = np.abs(shares[options]) + 1e-300
        shares[options] += sizes / sizes.sum(axis=0) * (total - shares.sum(axis=0))
        return shares

    return weighted
