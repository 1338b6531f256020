"""The part of an XVA's risk that comes from the moves of exercise boundaries.

An option's holder is indifferent on a boundary, so its price ignores that. But exposures jump
there, from those of a swap to those of nothing, or of the option's later dates. With d a path's
distance above the boundary in x, the missing term is

    E[density of d at 0 x (the sum with d > 0 - the sum with d < 0) x the change in d].

The density is replaced by the kernel 3 (1 - s) (1 - 2 s) / h, in s = |d| / h up to 1. Its mean of s
is 0, since the difference has a kink at d = 0 on the days just after an exercise. Each path draws
one of the boundaries that it is near, by the sizes of those weights, and is valued again with that
decision reversed. So the cost is one more valuation, however many options there are.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mcfarm.kernels.jit import IntVector, Matrix, Vector
from mcfarm.sampling.importance import GOLDEN_RATIO
from mcfarm.valuation.batch import Batch
from mcfarm.valuation.gaussian.adjoint import PortfolioAdjoint
from mcfarm.valuation.gaussian.hermite import Underlying
from mcfarm.valuation.gaussian.portfolio import ALWAYS, HeldOption, Portfolio
from mcfarm.valuation.gaussian.tape import Moves, Tape
from mcfarm.valuation.gaussian.vegas import Vegas

_BANDWIDTH = 0.25  # h, in standard deviations of d
_CERTAIN = 1e-9  # a smaller deviation of x leaves no density to estimate


class ExerciseBoundaries:
    """Those of one portfolio's options, where what they deliver goes on moving."""

    def __init__(
        self,
        tape: Tape,
        seed: int,
        portfolio: Portfolio,
        adjoint: PortfolioAdjoint,
        moves: Moves,
        vegas: Vegas | None,
    ) -> None:
        """The tape's row `seed` is to hold the jump on each path, times the sum of its weights."""
        self._tape, self._portfolio, self._moves, self._vegas = tape, portfolio, moves, vegas
        every, jumps = adjoint.decisions.boundaries, np.zeros(len(portfolio.dates), bool)
        options = [held for held in portfolio.options if len(held.option.signs) > 1]
        for held in options:
            jumps[held.decisions] = True
        deviations = portfolio.process.deviations(portfolio.dates)[every["decision"]]
        (self.numbers,) = np.nonzero(jumps[every["decision"]] & (deviations > _CERTAIN))
        self._lines, self._deviations = every[self.numbers], deviations[self.numbers]
        decisions = self._lines["decision"]
        self._earlier = np.where(
            adjoint.decisions.decisions["later"][decisions], decisions - 1, ALWAYS
        )
        chosen, self.rows = tape.factors(len(self.numbers))
        events = tape.events(0.0, row=seed, held=chosen)
        for held in options:
            own = (held.decisions.start <= decisions) & (decisions < held.decisions.stop)
            first = np.searchsorted(every["decision"], held.decisions.start)
            waiting = adjoint.waiting.get(held.decisions.start)
            self._record(held, events[own], self.numbers[own] - first, waiting)

    def _record(
        self, held: HeldOption, events: IntVector, own: IntVector, waiting: Matrix | None
    ) -> None:
        """Record the change in d = u - u*: that of u, plus that of the gain over its slope."""
        portfolio, (_, dates, x, slopes) = self._portfolio, held.rollback.regions
        dates, x, slopes = dates[own], x[own], slopes[own] * held.option.quantity
        bonds, times = Underlying.of(portfolio, held), held.option.times[dates]
        line, bond = bonds.delivered(dates, held.option.SINGLE_EXERCISE)
        levels, on_x = portfolio.process.log_bonds(
            portfolio.curve, times[line], bonds.maturities[bond]
        )
        values = bonds.amounts[bond] * np.exp(levels + on_x * x[line]) / slopes[line]
        which, outputs, sizes = self._moves.entries(bonds.things[bond])
        changes = np.zeros((len(own), len(self._tape.outputs)))
        np.add.at(changes, (line[which], outputs), sizes * values[which])
        bends = np.bincount(line, values * on_x**2, len(own)).astype(float)
        if waiting is not None and (rule := held.rollback.exercise_rule):
            changes -= waiting[own] / slopes[:, None]
            early = dates < len(rule.lows)
            step = 2 * rule.steps[dates[early], None]
            states = x[early, None] + step * [-1, 0, 1]
            curvatures = rule.rows(dates[early])(states, states) @ [1, -2, 1] / step[:, 0] ** 2
            bends[early] -= curvatures * held.option.quantity / slopes[early]
        self._tape.add(events[:, None], self._tape.outputs, changes)
        if self._vegas:
            self._vegas.observe(events, times, u=1.0, v=-bends / 2)

    def distances(self, batch: Batch, held: Matrix) -> tuple[Matrix, Matrix]:
        """Return d, and the kernel's weight where the option is alive, each [boundary, path]."""
        lines, rows = self._lines, batch.padded
        above = lines["level"][:, None] + lines["slope"][:, None] * rows[lines["row"]]
        above += lines["other_slope"][:, None] * rows[lines["other_row"]]
        weights = densities(above, self._deviations)
        weights[self._earlier != ALWAYS] *= 1 - held[self._earlier[self._earlier != ALWAYS]]
        return above, weights


def densities(above: Matrix, deviations: Vector) -> Matrix:
    """Return the kernel's weights at d[boundary, path], given the standard deviation of each d."""
    widths = _BANDWIDTH * deviations[:, None]
    s = np.minimum(np.abs(above) / widths, 1.0)
    return (1 - s) * (1 - 2 * s) * (3 / widths)


class Boundaries(Protocol):
    """Some exercise boundaries, which have `numbers`."""

    numbers: IntVector

    def distances(self, batch: Batch, held: Matrix) -> tuple[Matrix, Matrix]:
        """Return d, and the kernel's weights."""


def draw(
    every: Sequence[Boundaries], held: Sequence[Matrix], batch: Batch
) -> tuple[list[Vector], Vector]:
    """Choose a boundary on each path.

    Returns:
        For each of `every`, the number of the boundary to reverse on each path, or -1. And what the
        sums as they are, less those with it reversed, are to be multiplied by.
    """
    found = (each.distances(batch, own) for each, own in zip(every, held, strict=True))
    above, weights = map(np.concatenate, zip(*found, strict=True))
    chosen, sizes = choose(above, weights, batch)
    reversals, first = [], 0
    for each in every:
        own = (first <= chosen) & (chosen < first + len(each.numbers)) & (sizes != 0)
        reversals.append(np.full(len(chosen), -1.0))
        reversals[-1][own] = each.numbers[chosen[own] - first]
        first += len(each.numbers)
    return reversals, sizes


def choose(above: Matrix, weights: Matrix, batch: Batch) -> tuple[IntVector, Vector]:
    """Pick a row of d[boundary, path] on each path, in proportion to the size of its weight.

    Returns:
        That row, and the weight of its jump, which is 0 on a path that is near no boundary.
    """
    totals, paths = np.cumsum(np.abs(weights), axis=0), np.arange(weights.shape[1])
    uniforms = (batch.paths.start + paths) % 2**32 * GOLDEN_RATIO % 1
    chosen = np.minimum((totals <= uniforms * totals[-1]).sum(axis=0), len(totals) - 1)
    sides = np.where(above[chosen, paths] > 0, 1.0, -1.0)
    return chosen, sides * np.sign(weights[chosen, paths]) * totals[-1]
