"""From a netting set's values to its collateral and its exposure, with one call for each date."""

from dataclasses import dataclass

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels import buffers
from mcfarm.kernels.jit import Matrix, OutMatrix, kernel
from mcfarm.valuation.batch import Batch
from mcfarm.valuation.collateral import CSA, Closeout
from mcfarm.valuation.daily.margining import DailyMargining
from mcfarm.valuation.resolved_book import DailySet, ResolvedSet


@dataclass(frozen=True, eq=False)
class GridMargining:
    """Turns values [date, then margin call, path] into exposures [date, path]."""

    csa: CSA | None
    dates: int
    running: int  # at how many of the margin calls the set still has cash flows to come
    today: int  # how many of the margin calls are today's

    @classmethod
    def of(cls, netting_set: ResolvedSet) -> "GridMargining":
        """Collateral is returned once the set has matured."""
        calls = netting_set.margin_calls
        running = int(np.count_nonzero(calls < netting_set.maturity - timeline.TOLERANCE))
        today = int(np.count_nonzero(calls <= timeline.TOLERANCE))
        return cls(netting_set.csa, len(netting_set.dates), running, today)

    def __call__(self, values: Matrix) -> Closeout:
        """Split the values into dates and margin calls, and apply the CSA."""
        if self.csa is None:
            return Closeout(values, buffers.zeros(*values.shape))
        values, at_calls = values[: self.dates], values[self.dates :]
        return Closeout(values, self.csa.balances(at_calls, self.today, self.running))

    def exposures(self, values: Matrix, deflators: Matrix, batch: Batch) -> Matrix:
        """Return (value - collateral) / N."""
        value, collateral = self(values)
        out = np.subtract(value, collateral, out=buffers.empty(*value.shape))
        return np.multiply(out, deflators, out=out)

    def weighted(self, values: Matrix, deflators: Matrix, batch: Batch, weights: Matrix) -> Matrix:
        """Return sums of those over the dates, as the function `weighted` does."""
        return weighted(self(values), deflators, weights)


def margining(netting_set: ResolvedSet, seed: int) -> GridMargining | DailyMargining:
    """Return the rule that takes a set's values, as a Position gives them, to its `dates`."""
    if isinstance(netting_set, DailySet):
        return DailyMargining.of(netting_set.schedule, netting_set.csa, seed)
    return GridMargining.of(netting_set)


def as_daily(netting_set: ResolvedSet, seed: int) -> DailyMargining:
    """Return the same rule in the form that has an adjoint."""
    rule = margining(netting_set, seed)
    if isinstance(rule, GridMargining):
        return DailyMargining.on_grid(rule.csa, rule.dates, rule.running, rule.today)
    return rule


def weighted(closeout: Closeout, deflators: Matrix, weights: Matrix) -> OutMatrix:
    """Return [sum, path]: the exposures (value - collateral) / N times weights[sum, date].

    Even sums take the exposures' positive parts, and odd ones the sizes of their negative parts.
    """
    out = np.zeros((len(weights), deflators.shape[1]))
    _add_weighted(closeout.value, closeout.collateral, deflators, weights, out)
    return out


@kernel
def _add_weighted(
    values: Matrix, collateral: Matrix, deflators: Matrix, weights: Matrix, out: OutMatrix
) -> None:
    for date in range(len(values)):
        for n in range(len(out)):
            weight, sign = weights[n, date], 1.0 - 2 * (n % 2)
            for path in range(out.shape[1] if weight else 0):
                exposure = (values[date, path] - collateral[date, path]) * deflators[date, path]
                out[n, path] += weight * max(sign * exposure, 0.0)
