"""The risk of XVAs under Hull-White to every curve, FX spot and volatility, in the base run.

This is adjoint differentiation (Giles and Glasserman 2006, Smoking adjoints: fast Monte Carlo
Greeks). Each path is valued, its margining is run backward, and a tape then passes the weights on
its values to the factors. The cost hardly depends on how many of those there are. Every path gets
its own derivatives, so they have standard errors as any mean does.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mcfarm.analytics.risk.factor_moves import FactorMoves
from mcfarm.analytics.xva.weights import ADJUSTMENTS, Weights
from mcfarm.engine.metric import Estimator, Portion, whole_set
from mcfarm.kernels import buffers
from mcfarm.kernels.jit import Matrix, OutCube, OutMatrix, Vector, kernel
from mcfarm.kernels.lanes import AHEAD, LANES, add, load, prefetch, store, where
from mcfarm.products.contract import Contract, Option, Part, SimulatedFlows, formulas_of
from mcfarm.valuation.batch import Batch, Samples, padded
from mcfarm.valuation.daily.adjoint import MarginingAdjoint
from mcfarm.valuation.gaussian import boundaries
from mcfarm.valuation.gaussian.adjoint import PortfolioAdjoint
from mcfarm.valuation.gaussian.boundaries import ExerciseBoundaries
from mcfarm.valuation.gaussian.evaluation import IN_ACCOUNT
from mcfarm.valuation.gaussian.fx import is_fx
from mcfarm.valuation.gaussian.holdings import Polynomials
from mcfarm.valuation.gaussian.portfolio import Portfolio, is_plain
from mcfarm.valuation.gaussian.replay import ONE
from mcfarm.valuation.gaussian.tape import Tape
from mcfarm.valuation.gaussian.values import PortfolioValues
from mcfarm.valuation.gaussian.vegas import Vegas
from mcfarm.valuation.resolved_book import ResolvedSet
from mcfarm.valuation.valuation import Valuation

_COST = 4  # of an adjoint, in valuations
_MOST_VARIANCE = 9.0  # of a bank account's logarithm, up to which float32 has the range for a tape


def covers(netting_set: ResolvedSet) -> bool:
    """Tell whether a set's XVAs have an adjoint."""
    parts = (part for each in netting_set.contracts.values() for part in each.simulated)
    return netting_set.from_states and all(type(x) is SimulatedFlows or _covered(x) for x in parts)


def covers_price(contract: Contract) -> bool:
    """Tell whether a price under a Gaussian model has one."""
    return all(map(_covered, contract.simulated))


def _covered(part: Part) -> bool:
    return is_fx(part) or (isinstance(part, Option) and is_plain(part))


@dataclass(frozen=True, eq=False)
class XvaAdjoint(Estimator):
    """Each set's EPE and then ENE by date, and then its risks [factor x adjustment]."""

    weights: Weights
    moves: FactorMoves

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Take the whole set, which is on the dates of its integration already."""
        rows = 2 * len(netting_set.dates) + len(ADJUSTMENTS) * len(self.moves.shifts)
        return [whole_set(netting_set, rows=rows, work=_COST * netting_set.work)]

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> Samples:
        """Return the function that yields those two pieces of each set in turn."""
        sets = [_SetAdjoint(self, valuation, portion.netting_set) for portion in portions]
        return lambda batch: (piece for each in sets for piece in each(batch))


class _SetAdjoint:
    """The seeds are the weights on the set's rows, on its log deflators, and on a boundary."""

    def __init__(self, asked: XvaAdjoint, valuation: Valuation, netting_set: ResolvedSet) -> None:
        parts, moves = valuation.portfolios(netting_set), asked.moves
        self._position = valuation.position(netting_set, parts)
        self._deflators = valuation.deflators_of(netting_set)
        self._rule = MarginingAdjoint(valuation.daily_rule(netting_set), asked.weights(netting_set))
        self._currency, count = netting_set.currency, self._position.count
        times, deflated = (
            np.append(netting_set.times, netting_set.paydays / 365),
            netting_set.deflator_times,
        )
        self._tape = tape = Tape(len(moves.shifts), count + len(deflated) + 1)
        self._seeds, table = len(tape.seeds), valuation.table
        self._vegas = {
            k: Vegas(tape, table.in_currency(k), x) for k, x in moves.volatilities.items()
        }

        # Cash flows move as their deflated values do, so the deflator's move comes off each value.
        values, self._values = tape.factors(count)
        events, bonds = tape.events(0.0, row=tape.seeds[:-1]), np.append(times, deflated)
        signs, factors = (
            np.where(np.arange(len(bonds)) < count, -1, 1),
            np.append(values, [ONE] * len(deflated)),
        )
        tape.add_moves(
            events, moves.of_bonds(self._currency, bonds), np.arange(len(bonds)), signs, factors
        )
        if self._vegas:
            self._vegas[self._currency].bonds(events[count:], deflated, deflated, 1.0)
        self._fx = moves.of_fx(valuation, netting_set, prices=False)

        self._adjoints: list[PortfolioAdjoint] = []
        self._boundaries: list[ExerciseBoundaries] = []
        self._slopes: list[Callable[[Batch, Matrix, OutMatrix], None]] = []
        formulas = formulas_of(netting_set.contracts.values())
        for n, portfolio in enumerate(parts[0]):
            valued, vegas = self._position.portfolios[n], self._vegas.get(portfolio.currency)
            own = moves.of_flows(portfolio.sources, formulas, portfolio.things)
            seen = table.in_currency(portfolio.currency)
            adjoint = PortfolioAdjoint(
                tape, n, portfolio, valued.layout, seen, own, vegas, derivatives=True
            )
            self._adjoints.append(adjoint)
            self._boundaries.append(
                ExerciseBoundaries(tape, tape.seeds[-1], portfolio, adjoint, own, vegas)
            )
            if vegas:
                self._slopes.append(self._states(portfolio, valued, adjoint))
        for vegas in self._vegas.values():
            vegas.close()
        variances = (x.process.transition(0.0, x.flows["payment"].max()).yy for x in parts[0])
        single = max(variances, default=0.0) < _MOST_VARIANCE
        self._recording = tape.finished(np.float32 if single else np.float64)
        del self._tape, self._vegas

    def _states(
        self, portfolio: Portfolio, valued: PortfolioValues, adjoint: PortfolioAdjoint
    ) -> Callable[[Batch, Matrix, OutMatrix], None]:
        """Record how its values depend on the states. Return what fills in a batch's slopes."""
        tape, vegas, layout = self._tape, self._vegas[portfolio.currency], valued.layout
        events, times = tape.events(adjoint.position, row=adjoint.weights), portfolio.times
        polynomials = Polynomials.of(portfolio, vegas.table)
        slope, accounts = polynomials.derivative(), polynomials.holdings["form"] == IN_ACCOUNT
        parts = [
            (valued.program(slope, options=True), 1),
            (valued.program(slope.derivative(), options=True), 2),
            (valued.program(polynomials.only(accounts), options=False), 0),
            (None, 0),
        ]
        parts = parts[: 3 + (portfolio.currency != self._currency)]
        counts = (len(times) if program else layout.rows for program, _ in parts)
        factors, rows = zip(*map(tape.factors, counts), strict=True)
        own = slice(len(times))
        vegas.observe(events[own], times, u=1.0, factors=factors[0])
        vegas.observe(events[own], times, v=-0.5, factors=factors[1])  # as for any bond
        vegas.observe(events[own], times, y=layout.states[1] >= 0, factors=factors[2])
        times = np.append(times, portfolio.paydays / 365)
        for currency, sign in ((portfolio.currency, 1), (self._currency, -1)) if parts[3:] else ():
            self._vegas[currency].bonds(events, times, times, sign, factors[3])

        def fill(batch: Batch, held: Matrix, out: OutMatrix) -> None:
            for (each, derivative), own in zip(parts, rows, strict=True):
                valued.fill_own(out[own], batch, held, each, derivative)

        return fill

    def __call__(self, batch: Batch) -> Iterator[Matrix]:
        position, rule, factors = self._position, self._rule, self._recording.empty_factors(batch)
        held = [each.decisions(batch) for each in position.portfolios]
        values, deflators = position(batch, held), self._deflators(batch)
        factors[self._values] = padded(values)
        for adjoint, own in zip(self._adjoints, held, strict=True):
            adjoint.fill(factors, batch, own)
        for fill, own in zip(self._slopes, held, strict=False):
            fill(batch, own, factors)
        values, deflators, paths = factors[self._values], padded(deflators), len(batch.paths)
        reversed_, sizes, reversals = self._reversed(batch, held, deflators, factors)
        count = position.count
        kept = buffers.empty(len(ADJUSTMENTS), (count + 1) * bool(self._fx), values.shape[1])
        profiles = buffers.empty(2, rule.weights.shape[1], values.shape[1])
        risks = buffers.empty(len(ADJUSTMENTS) * self._recording.counts[0], paths)
        for tile in rule.tiles(batch):
            seeds = buffers.empty(len(ADJUSTMENTS), self._seeds, tile.stop - tile.start)
            exposures = rule.derivatives(values, deflators, batch, seeds, tile)
            sums = np.zeros((len(seeds), seeds.shape[2]))
            _split(exposures, rule.weights, tile.start, profiles, sums)
            seeds[:, -1] = (sums - reversed_[:, tile]) * sizes[tile]
            if self._fx:
                kept[:, :-1, tile], kept[:, -1, tile] = seeds[:, :count], seeds[:, -1]
            if tile.start < paths:
                risks[:, tile] = self._recording(batch, factors, seeds, tile.start)
        yield profiles.reshape(-1, values.shape[1])[:, :paths]
        yield np.add(risks, self._fx(batch, kept, reversals), out=risks) if self._fx else risks

    def _reversed(
        self, batch: Batch, held: list[Matrix], deflators: Matrix, factors: OutMatrix
    ) -> tuple[Matrix, Vector, Vector | None]:
        """Return the XVAs with one decision reversed, its weight, and any FX option's number."""
        every: list[boundaries.Boundaries] = [*self._boundaries, *filter(None, [self._fx])]
        if not any(len(each.numbers) for each in every):
            return np.zeros((len(ADJUSTMENTS), factors.shape[1])), np.zeros(factors.shape[1]), None
        reversals, sizes = boundaries.draw(every, [*held, factors][: len(every)], batch)
        for each, own in zip(self._boundaries, reversals, strict=False):
            factors[each.rows] = own == each.numbers[:, None]
        pairs = zip(self._position.portfolios, reversals, strict=False)
        values = self._position(batch, [x.decisions(batch, own) for x, own in pairs])
        if self._fx:
            self._fx.reverse(batch, reversals[-1], values)
        sums = self._rule.rule.weighted(values, deflators, batch, self._rule.weights)
        return padded(sums), sizes, reversals[-1]


@kernel
def _split(exposures: Matrix, weights: Matrix, first: int, parts: OutCube, sums: OutMatrix) -> None:
    """Put a tile's positive and negative exposures among the batch's, and add up its XVAs."""
    for date in range(len(exposures)):
        for path in range(0, exposures.shape[1], LANES):
            exposure = load(exposures, date, path)
            positive = where(exposure > 0.0, exposure, 0.0)
            for k, part in enumerate((positive, positive - exposure)):
                prefetch(parts[k], date + AHEAD, first + path)
                store(parts[k], date, first + path, part)
                add(sums, k, path, part * weights[k, date])
                add(sums, k + 2, path, part * weights[k + 2, date])
