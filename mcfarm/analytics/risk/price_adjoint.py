"""The risk of options' and FX trades' prices under Hull-White, by adjoints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mcfarm.analytics.pricing.prices import Prices
from mcfarm.analytics.risk.factor_moves import FactorMoves
from mcfarm.engine.metric import Portion, whole_set
from mcfarm.farm import blocks
from mcfarm.kernels.jit import IntVector, Matrix, Vector
from mcfarm.market.currencies import BASE
from mcfarm.products.contract import formulas_of
from mcfarm.valuation.batch import BATCH, Batch, Samples
from mcfarm.valuation.gaussian.decisions import Decisions
from mcfarm.valuation.gaussian.hermite import Underlying
from mcfarm.valuation.gaussian.portfolio import Portfolio
from mcfarm.valuation.gaussian.replay import GROWTH
from mcfarm.valuation.gaussian.tape import Tape, observed
from mcfarm.valuation.gaussian.vegas import Vegas
from mcfarm.valuation.resolved_book import ResolvedSet
from mcfarm.valuation.valuation import Valuation

_TRADES = 32  # whose prices share a tape


@dataclass(frozen=True, eq=False)
class PriceAdjoint(Prices):
    """The risks [trade x factor] of the parts that `adjoint.covers_price` accepts.

    Options' holders exercise at their best, so the paths keep their decisions. FX parts have
    closed forms.
    """

    moves: FactorMoves

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Take a few trades at a time."""
        groups = blocks.groups(list(netting_set.contracts), lambda _: 1, _TRADES)
        sets = (netting_set.only(names) for names in groups)
        rows = len(self.moves.shifts)
        return [
            whole_set(x, rows=rows * len(x.contracts))._replace(work=1000 * _TRADES) for x in sets
        ]

    def option_times(self, netting_set: ResolvedSet) -> Vector:
        """Have every option trained, since that finds its boundaries."""
        return np.zeros(1)

    def batch(self, rows: int) -> int:
        """Its tapes are long."""
        return BATCH

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> Samples:
        """Return the function that yields each portion's risks."""
        tapes = [self._recorded(valuation, portion.netting_set) for portion in portions]
        return lambda batch: (each(batch) for each in tapes)

    def _recorded(self, valuation: Valuation, trades: ResolvedSet) -> Callable[[Batch], Matrix]:
        count, formulas = len(self.moves.shifts), formulas_of(trades.contracts.values())
        tape, fills = Tape(len(trades.contracts) * count, 1), []
        for portfolio in valuation.option_portfolios(trades):
            table = valuation.table.in_currency(portfolio.currency)
            exercised, rows = tape.factors(len(portfolio.dates))
            fills.append((Decisions.of(portfolio, table, np.inf), rows))
            decisions, maturities, amounts, things = _delivered(portfolio)
            times, owners = portfolio.dates[decisions], portfolio.trades[things // 2]
            levels, slopes = portfolio.process.log_bonds(portfolio.curve, times, maturities)
            deflators, x = observed(table.shared_deflators(times)), observed(table.states(times, 0))
            held, paid = exercised[decisions], tape.rows(len(times))
            events = tape.events(
                0.0, row=tape.seeds[0], level=levels, state=x, slope=slopes, held=held
            )
            tape.add(events, paid, amounts, GROWTH, deflators)
            events = tape.events(1.0, row=paid)
            logs = self.moves.of_flows(portfolio.sources, formulas, portfolio.things)
            which, outputs, sizes = logs.entries(things)
            tape.add(events[which], tape.outputs[owners[which] * count + outputs], sizes)
            if moves := self.moves.volatilities.get(portfolio.currency):
                vegas = Vegas(tape, table, moves, len(trades.contracts))
                on_v, foreign = -(slopes**2) / 2, portfolio.currency != BASE
                vegas.observe(events, times, u=slopes, v=on_v, y=-1.0, z=foreign, owners=owners)
                vegas.close()
        recording, fx = tape.finished(), self.moves.of_fx(valuation, trades, prices=True)

        def risks(batch: Batch) -> Matrix:
            factors = recording.empty_factors(batch)
            for decisions, rows in fills:
                factors[rows] = held = decisions(batch)
                (later,) = np.nonzero(decisions.decisions["later"])
                factors[rows][later] -= held[later - 1]
            found = recording(batch, factors, np.ones((1, 1, batch.padded.shape[1])))
            if fx:
                more = fx(batch, np.ones((1, 2, batch.padded.shape[1])))
                found[: len(more)] += more
            return found

        return risks


def _delivered(portfolio: Portfolio) -> tuple[IntVector, Vector, Vector, IntVector]:
    """Return the decision, maturity, amount and thing of each bond that each date would deliver."""
    parts = []
    for held in portfolio.options:
        bonds = Underlying.of(portfolio, held)
        date, own = bonds.delivered(np.arange(len(held.decisions)), held.option.SINGLE_EXERCISE)
        columns = bonds.maturities[own], bonds.amounts[own], bonds.things[own]
        parts.append((held.decisions.start + date, *columns))
    decisions, maturities, amounts, things = map(np.concatenate, zip(*parts, strict=True))
    return decisions, maturities, amounts, things
