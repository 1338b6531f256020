"""Each trade's share of its netting set's CVA."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import xarray as xr

from mcfarm import clock
from mcfarm.analytics.book import NettingSet
from mcfarm.analytics.closeout import BATCH, Closeout, ResolvedBook, ResolvedSet, Trained
from mcfarm.analytics.planner import Planner
from mcfarm.analytics.simulation import Simulation
from mcfarm.analytics.valuation import Position
from mcfarm.analytics.xva import checked_weights
from mcfarm.errors import InputError
from mcfarm.farm import blocks, runner
from mcfarm.farm.blocks import groups
from mcfarm.farm.statistics import Moments
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.market import Market
from mcfarm.market.observables import Observables
from mcfarm.models.paths import Paths
from mcfarm.products.rows import Rows
from mcfarm.sampling.draws import Sampler

_ROWS = 2**15  # trades x times in a task


def allocate_cva(
    simulation: Simulation,
    book: Mapping[str, NettingSet],
    *,
    market: Market | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Return cva(trade) and cva_stderr(trade). On the same paths, they sum to `xva`'s cva.

    A trade's share is its value wherever its set has an exposure (the Euler allocation), so a
    hedge gets a negative one. Unlike `xva`, this values each trade on each path.
    """
    resolved = ResolvedBook.of(simulation, book, market)
    losses = checked_weights(resolved, None, None, None)[:, 0]
    parts = [
        _Part(each, names, weights)
        for each, weights in zip(resolved.sets, losses, strict=True)
        for names in groups(list(each.contracts), lambda _: 1, _ROWS / len(each.times))
    ]
    if not parts:
        raise InputError("The book has no trades to allocate to. Add some.")
    works = []
    for group in groups(parts, lambda part: part.rows, _ROWS):
        sets = [part.whole for part in group]
        plan = resolved.planned(partial(_Plan.of, resolved.planner, group), sets)
        cost = resolved.stepping_work + sum(part.whole.work + 10 * part.rows for part in group)
        works.append(
            runner.Work(plan, resolved.planner.block_size(simulation.paths, cost), Moments.estimate)
        )
    cva, stderr = np.concatenate(
        runner.run(works, range(simulation.paths), "Allocation", progress), axis=1
    )
    labels = {
        "trade": [name for part in parts for name in part.names],
        "netting_set": ("trade", [part.whole.name for part in parts for _ in part.names]),
    }
    attributes = resolved.planner.attributes | {"paths": simulation.paths}
    return xr.Dataset({"cva": ("trade", cva), "cva_stderr": ("trade", stderr)}, labels, attributes)


@dataclass(frozen=True, eq=False)
class _Part:
    """Some of a netting set's trades."""

    whole: ResolvedSet
    names: list[str]
    weights: Vector  # [date]

    @property
    def rows(self) -> int:
        return len(self.names) * len(self.whole.times)


class _Shares:
    """Splits the exposure V - C into one term for each trade.

    The margin that the call requires is split in proportion to the trades' values at the call.
    The rest of C, from the independent amount and the minimum transfer, is split equally among the
    trades that were still running.
    """

    def __init__(self, rows: Rows, part: _Part, trained: Trained) -> None:
        whole = part.whole
        self.weights, self.whole = part.weights[:, None], Closeout.of(rows, whole, trained)
        self.trades: list[Position] = [whole.only([n]).position(rows, trained) for n in part.names]
        ends = {name: each.last_payment - clock.TOLERANCE for name, each in whole.contracts.items()}
        running = (whole.calls[:, None] < list(ends.values())).sum(axis=1)
        self.equal = [(whole.calls < ends[name]) / np.maximum(running, 1) for name in part.names]

    def __call__(self, table: Matrix, deflators: Matrix) -> list[Vector]:
        values, held, at_calls = self.whole(table)
        weights = (values > held) * self.weights * deflators  # [date, path]
        if self.whole.csa is None:
            return [np.einsum("dp,dp->p", weights, trade(table)) for trade in self.trades]
        required = self.whole.csa.required(at_calls)
        margined = np.divide(required, at_calls, out=np.zeros_like(required), where=required != 0)
        rest, weights = weights * (required - held), np.concatenate([weights, -margined * weights])
        return [
            np.einsum("dp,dp->p", weights, trade(table)) + np.einsum("d,dp->p", equal, rest)
            for trade, equal in zip(self.trades, self.equal, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class _Plan:
    paths: Paths
    deflators: slice
    parts: list[_Shares]
    sampler: Sampler

    @classmethod
    def of(cls, planner: Planner, parts: list[_Part], trained: Trained) -> Self:
        rows = Rows()
        deflators = rows.add(Observables.deflators(parts[0].whole.dates))
        shares = [_Shares(rows, part, trained) for part in parts]
        paths = planner.paths(rows, BATCH, averaged=True)
        return cls(paths, deflators, shares, planner.sampler)

    def __call__(self, paths: range) -> Moments:
        return blocks.merged(map(self._batch, blocks.split(paths, BATCH)), Moments.merge)

    def _batch(self, paths: range) -> Moments:
        table = self.paths.observe(paths)
        shares = [share for part in self.parts for share in part(table, table[self.deflators])]
        return Moments.of(np.array(shares), paths.start, self.sampler)
