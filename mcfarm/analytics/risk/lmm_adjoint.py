"""Curve deltas of XVAs and of prices under the LIBOR market model, in the base run.

A value is a sum of rows of the table, some of which count only where an option was exercised.
Margining run backward gives the weights on the values, and the model takes those back along each
path (Giles and Glasserman 2006, Smoking adjoints: fast Monte Carlo Greeks).

An exposure jumps where a swaption's underlying U is 0 at its expiry. That adds

    E[density of U at 0 x (the sum if it is exercised - the sum if not) x the change in U],

which is estimated as in `mcfarm.valuation.gaussian.boundaries`: by a kernel, at one boundary that
each path draws.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from mcfarm.analytics.pricing.prices import Prices
from mcfarm.analytics.xva.weights import ADJUSTMENTS, Weights
from mcfarm.engine.metric import Estimator, Portion, whole_set
from mcfarm.farm import blocks
from mcfarm.kernels import buffers
from mcfarm.kernels.jit import IntVector, Matrix, OutCube, OutMatrix, Vector, kernel, table
from mcfarm.kernels.lanes import LANES, add, load
from mcfarm.models.lmm.model import LiborMarketModel
from mcfarm.models.lmm.reverse import LINK, Links
from mcfarm.models.lmm.reversible import Differentiated, ReversiblePlan
from mcfarm.products.binding import CurveSet
from mcfarm.products.contract import (
    BoundContract,
    CashSettledRight,
    Contract,
    ExerciseRight,
    LinearFlows,
    Option,
    Optionlets,
    SimulatedFlows,
    formulas_of,
)
from mcfarm.valuation import deflated_payoffs
from mcfarm.valuation.batch import BATCH, Batch, Samples, padded
from mcfarm.valuation.daily.adjoint import MarginingAdjoint
from mcfarm.valuation.gaussian.boundaries import choose, densities
from mcfarm.valuation.options import OptionValue
from mcfarm.valuation.resolved_book import ResolvedSet
from mcfarm.valuation.term_moves import curve_moves
from mcfarm.valuation.valuation import Valuation

_COST = 5  # of an adjoint, in valuations
_TRADES = 32  # whose prices make a portion
_TOTALS = 100  # the memory of one sum's weights on the forwards, in rows of a table


def covers(netting_set: ResolvedSet) -> bool:
    """Tell whether a set's XVAs have an adjoint."""
    options = netting_set.options.values()
    return all(type(x) in (Optionlets, ExerciseRight) and x.european for x in options)


def covers_price(contract: Contract) -> bool:
    """Tell whether a price has one."""
    kinds = Optionlets, ExerciseRight, CashSettledRight, SimulatedFlows
    parts = contract.simulated
    return all(type(x) in kinds for x in parts) and all(x.european for x in contract.options)


class _Paths:
    """The engine's paths on a table of their own, which also run backward.

    The engine's table would not do, as its batches leave out the fixings and the increments.
    """

    def __init__(self, shared: Valuation) -> None:
        shared.deflators(np.zeros(1))  # as no table may be empty
        self.valuation = Valuation(shared.planner, shared.continuations)
        self.table, self.options = self.valuation.table, list[Option]()
        self.table.origins = {}
        self.links = [np.zeros(0, LINK)]
        self.seeds, self.held = 0, 1  # how many rows those have. The first that is held is 1.

    def link(
        self, target: int, seeds: ArrayLike, rows: ArrayLike, held: ArrayLike = 0, size: float = 1.0
    ) -> Links:
        """Count size x held x row towards each of some seeds' sums."""
        columns = {"seed": seeds, "row": rows, "held": held, "size": size}
        self.links.append(table(LINK, step=0, target=target, closes=False, **columns))
        return self.links[-1]

    def close(self, portions: Sequence[Portion], shifts: Sequence[CurveSet], targets: int) -> None:
        """Plan the paths, once all the rows are in the table."""
        planner, own = self.valuation.planner, self.table
        rows, links = own.with_europeans(own.observables()), np.concatenate(self.links)
        self.hidden = len(rows) - len(own)
        links["row"] += self.hidden
        terms = rows.offsets[self.hidden]
        origins = {first + terms: x for first, x in (own.origins or {}).items()}
        formulas = formulas_of(x for each in portions for x in each.netting_set.contracts.values())
        tenor = cast(LiborMarketModel, planner.model).tenor
        moves = curve_moves(rows, origins, self.options, shifts, formulas, tenor)
        wanted = Differentiated(
            **vars(rows), moves=moves, links=links, targets=targets, seeds=self.seeds
        )
        self._generator = planner.weighted(planner.generator(wanted, BATCH, averaged=True))
        self.plan = cast(ReversiblePlan, self._generator.plan)
        planner.check_memory(8 * int(np.prod(self.plan.tape_shape)), BATCH)
        del self.valuation, self.table, self.options, self.links

    def observe(self, batch: Batch) -> tuple[Matrix, Matrix | float]:
        """Return all the rows on padded paths, and what each path's samples are to be scaled by.

        Importance weights depend on how far a table runs, so the engine's give way to these.
        """
        rows = self._generator.observe(batch.paths)
        scale = rows[-1:] / batch[-1:] if self._generator.mixture else 1.0
        return padded(np.ascontiguousarray(rows)), scale


@dataclass(frozen=True, eq=False)
class XvaDeltas(Estimator):
    """Each set's EPE and then ENE by date, and then its deltas [shift x adjustment]."""

    weights: Weights
    shifts: Sequence[CurveSet]

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Take the whole set, which is on the dates of its integration already."""
        rows = len(netting_set.times) + len(netting_set.paydays) + len(self.shifts) + _TOTALS
        return [whole_set(netting_set, rows=len(ADJUSTMENTS) * rows, work=_COST * netting_set.work)]

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> Samples:
        """Return the function that yields those three pieces of each set in turn."""
        paths, own = _Paths(valuation), [x.netting_set for x in portions]
        sets = [_SetSeeds(paths, n, x, self.weights(x)) for n, x in enumerate(own)]
        paths.close(portions, self.shifts, len(sets))
        (sums,) = np.nonzero(np.any([x.rule.weights.any(axis=1) for x in sets], axis=0))

        def samples(batch: Batch) -> Iterator[Matrix]:
            (rows, scale), count = paths.observe(batch), len(batch.paths)
            held = buffers.zeros(paths.held, rows.shape[1])
            seeds = buffers.empty(len(ADJUSTMENTS), paths.plan.seeds, rows.shape[1])
            held[0], seeds[:, paths.seeds :] = 1.0, 0.0
            exposures = [
                x(rows[paths.hidden :], paths.plan.spreads, batch, held, seeds) for x in sets
            ]
            for net, deltas in zip(
                exposures, paths.plan.derivatives(rows, held, seeds, sums), strict=True
            ):
                yield np.maximum(net[:, :count], 0.0) * scale
                yield np.maximum(-net[:, :count], 0.0) * scale
                yield deltas.reshape(-1, rows.shape[1])[:, :count] * scale

        return samples


class _SetSeeds:
    """A set's seeds weigh its values, its deflators, and the underlying at the boundary drawn."""

    def __init__(
        self, paths: _Paths, target: int, netting_set: ResolvedSet, weights: Matrix
    ) -> None:
        valuation, when = (
            paths.valuation,
            (netting_set.times, netting_set.paid_after, netting_set.paydays),
        )
        self.rule = MarginingAdjoint(valuation.daily_rule(netting_set), weights)
        flows = BoundContract((LinearFlows(netting_set.linear_flows),))
        linear = valuation.position(replace(netting_set, contracts={"": flows}))
        self._deflators = paths.table.shared_deflators(netting_set.deflator_times)
        first, self._count = paths.seeds, linear.count
        paths.seeds += linear.count + len(self._deflators) + 1
        self._seeds = slice(first, paths.seeds)
        paths.link(target, np.arange(first + linear.count, paths.seeds - 1), self._deflators)
        links = [paths.link(target, first + linear.live, np.r_[linear.linear])]
        decisions, boundaries = [], []  # (row, held); and those, then (Europeans, right)
        for name, option in netting_set.options.items():
            trained = valuation.continuations.get(name)
            value = OptionValue(paths.table, valuation.planner.model, option, trained, *when)
            underlyings, parts = value.as_rows()
            for times, rows, dates in parts:
                held = np.where(dates < 0, 0, paths.held + dates)
                links.append(paths.link(target, first + times, np.r_[rows], held, option.quantity))
            for right, row in enumerate(np.r_[underlyings]):
                decisions.append((row, paths.held + right))
                if trained and len(option.signs) > 1:
                    boundaries.append((*decisions[-1], len(paths.options), right))
            paths.held += len(option.times)
            paths.options += [option] if trained else []
        self._links = np.concatenate(links)
        self._links["seed"] -= first
        self._decisions = np.array(decisions, np.int64).reshape(-1, 2).T
        self._boundaries = np.array(boundaries, np.int64).reshape(-1, 4).T
        self._drawn = paths.held + np.arange(len(boundaries))
        paths.held += len(boundaries)
        paths.link(target, paths.seeds - 1, self._boundaries[0], self._drawn)

    def __call__(
        self, rows: Matrix, spreads: list[Vector], batch: Batch, held: OutMatrix, seeds: OutCube
    ) -> Matrix:
        """Fill its rows of `held` and of the seeds. Return its exposures [date, path]."""
        held[self._decisions[1]] = rows[self._decisions[0]] > 0
        rule, deflators, count = self.rule, rows[self._deflators], len(batch.paths)
        own = buffers.zeros(len(seeds), self._seeds.stop - self._seeds.start, rows.shape[1])
        exposures = rule.derivatives(self._values(rows, held), deflators, batch, own)
        own[:, self._count : -1] /= deflators
        if len(self._drawn):
            decisions, sizes = self._draw(rows, spreads, batch, held)
            cells = decisions, np.arange(len(decisions))
            held[cells] = 1 - held[cells]
            others = rule.rule.weighted(self._values(rows, held), deflators, batch, rule.weights)
            held[cells] = 1 - held[cells]
            for k, weights in enumerate(rule.weights):
                sums = weights @ np.maximum(exposures[:, :count] * (-1) ** k, 0.0)
                own[k, -1, :count] = (sums - others[k]) * sizes[:count]
        seeds[:, self._seeds] = own
        return exposures

    def _values(self, rows: Matrix, held: Matrix) -> Matrix:
        values = buffers.zeros(self._count, rows.shape[1])
        _add_links(self._links, rows, held, values)
        return values

    def _draw(
        self, rows: Matrix, spreads: list[Vector], batch: Batch, held: OutMatrix
    ) -> tuple[IntVector, Vector]:
        """Mark a boundary on each path. Return its decision's row, and the weight of its jump."""
        underlyings, decisions, groups, rights = self._boundaries
        deviations = np.array([spreads[n][k] for n, k in zip(groups, rights, strict=True)])
        deviations[~(deviations > 0)] = np.inf  # a certain underlying has no density
        above = rows[underlyings]
        drawn, sizes = choose(above, densities(above, deviations), batch)
        held[self._drawn[drawn], np.arange(len(drawn))] = 1.0
        return decisions[drawn], sizes


@kernel
def _add_links(links: Links, rows: Matrix, held: Matrix, values: OutMatrix) -> None:
    for link in links:
        for path in range(0, rows.shape[1], LANES):
            units = load(held, link.held, path) * link.size
            add(values, link.seed, path, units * load(rows, link.row, path))


@dataclass(frozen=True, eq=False)
class PriceDeltas(Prices):
    """The deltas [trade x shift] of the trades that `covers_price` accepts. No payoff jumps."""

    shifts: Sequence[CurveSet]

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Take a few trades at a time."""
        groups = blocks.groups(list(netting_set.contracts), lambda _: 1, _TRADES)
        sets, rows = (netting_set.only(names) for names in groups), len(self.shifts) + _TOTALS
        return [whole_set(x, rows=rows * len(x.contracts), work=1000 * _TRADES) for x in sets]

    def batch(self, rows: int) -> int:
        """Its own table is not the one that has those rows."""
        return BATCH

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> Samples:
        """Return the function that gives them all."""
        paths, optional = _Paths(valuation), [np.zeros(0, np.int64)]
        contracts = [x for each in portions for x in each.netting_set.contracts.values()]
        for target, part in ((n, x) for n, each in enumerate(contracts) for x in each.simulated):
            first = len(paths.table)
            if isinstance(part, Option):
                deflated_payoffs.of_option(paths.table, valuation.planner.model, part, None)
                optional.append(rows := np.arange(first, len(paths.table)))
                paths.link(target, 0, rows, paths.held + rows - first, part.quantity)
                paths.held += len(rows)
            else:
                deflated_payoffs.of_flows(paths.table, cast(SimulatedFlows, part))
                paths.link(target, 0, np.arange(first, len(paths.table)))
        paths.seeds = 1
        paths.close(portions, self.shifts, len(contracts))
        underlyings = paths.hidden + np.concatenate(optional)

        def samples(batch: Batch) -> Matrix:
            rows, scale = paths.observe(batch)
            held = np.vstack([np.ones(rows.shape[1]), rows[underlyings] > 0])
            seeds = buffers.zeros(1, paths.plan.seeds, rows.shape[1])
            seeds[0, 0] = 1.0
            deltas = paths.plan.derivatives(rows, held, seeds, np.zeros(1, np.int64))
            return deltas.reshape(-1, rows.shape[1])[:, : len(batch.paths)] * scale

        return samples
