"""Curve deltas of XVAs by the pathwise method, in the base run.

If a model's state ignores the curves, then on each path a deflated cash flow is a product of
today's discount factors and FX spots, and a function of the state. A shift of the curves therefore
changes a set's value V by the value dV of the same cash flows with other weights, and

    d EPE = E[1(V > 0) dV / N],    d ENE = -E[1(V < 0) dV / N]

(Broadie and Glasserman 1996, Estimating security price derivatives using simulation). Thresholds
and minimum transfers have kinks and jumps, so a CSA is applied to V + dV and to V - dV instead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcfarm.analytics.xva.weights import ADJUSTMENTS, Weights
from mcfarm.engine.metric import Estimator, Portion, whole_set
from mcfarm.kernels.jit import Matrix, OutMatrix, kernel
from mcfarm.products.binding import CurveSet
from mcfarm.products.cash_flows import CashFlows
from mcfarm.products.contract import BoundContract, LinearFlows, formulas_of
from mcfarm.products.formulas import Formula
from mcfarm.valuation.batch import Batch, OnPaths
from mcfarm.valuation.margining import margining
from mcfarm.valuation.resolved_book import DailySet, ResolvedSet
from mcfarm.valuation.valuation import Valuation


def applies_to(netting_set: ResolvedSet) -> bool:
    """Tell whether a set's value is linear in its cash flows, and holds none at face value."""
    unpaid = netting_set.csa and netting_set.csa.margin_period_flows == "unpaid"
    return not (netting_set.options or unpaid)


def changes(flows: CashFlows, shift: CurveSet, formulas: Mapping[int, Formula]) -> CashFlows:
    """Return cash flows whose deflated value is, to first order, the change in that of these.

    A coupon's growth is worth Q(rate_start) / Q(rate_end) x P(payment) times a function of the
    state, and its strike P(payment) times another.
    """
    paid = shift.log_payment(flows)
    grown = paid + shift.log_growth(flows, formulas)
    moved = (paid != 0) | (grown != 0)
    changed, paid, grown = flows[moved], paid[moved], grown[moved]
    grown[grown == 0] = 1e-100  # the strike is relative to the amount, which so cannot be zero
    changed["amount"] *= grown
    changed["strike"] *= paid / grown
    return changed


@dataclass(frozen=True, eq=False)
class PathwiseDeltas(Estimator):
    """The change in each netting set's adjustments along each of some shifts of the curves."""

    weights: Weights
    shifts: Sequence[CurveSet]

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Each shift costs about as much as the set itself."""
        one = whole_set(netting_set.for_xva)
        rows = len(self.shifts) * (2 * len(one.netting_set.times) + len(one.netting_set.paydays))
        return [whole_set(one.netting_set, rows=rows, work=len(self.shifts) * one.work)]

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> OnPaths:
        """Return the function that gives [set x shift x adjustment, path]."""
        sets = [self._of_set(valuation, portion.netting_set) for portion in portions]
        return lambda batch: np.concatenate([deltas(batch) for deltas in sets])

    def _of_set(self, valuation: Valuation, netting_set: ResolvedSet) -> OnPaths:
        position = valuation.values(netting_set)
        rule = margining(netting_set, valuation.planner.seed)
        deflator_rows = valuation.deflators(netting_set.deflator_times, netting_set.currency)
        times = np.append(netting_set.times, netting_set.paydays / 365)
        weights, flows, tangents = self.weights(netting_set), netting_set.linear_flows, []
        linear = netting_set.csa is None and not isinstance(netting_set, DailySet)
        formulas = formulas_of(netting_set.contracts.values())
        for shift in self.shifts:
            changed = {"": BoundContract((LinearFlows(changes(flows, shift, formulas)),))}
            both = times, netting_set.deflator_times
            moves = [shift.log_prices(netting_set.currency, x)[:, None] for x in both]
            tangents.append((valuation.position(replace(netting_set, contracts=changed)), moves))

        def deltas(batch: Batch) -> Matrix:
            values, deflators = position(batch), batch[deflator_rows]
            out = np.zeros((len(tangents), len(ADJUSTMENTS), len(batch.paths)))
            for own, (tangent, (at_times, at_deflators)) in zip(out, tangents, strict=True):
                if linear:
                    _add_changes(values, deflators, weights, tangent(batch), own)
                    continue
                change = tangent(batch)
                for sign in (1, -1):
                    # Thresholds apply to undiscounted values, so the deflator's move is taken out.
                    moved = (values + sign * change) / np.exp(sign * at_times)
                    moved_deflators = deflators * np.exp(sign * at_deflators)
                    own += sign / 2 * rule.weighted(moved, moved_deflators, batch, weights)
            return out.reshape(-1, len(batch.paths))

        return deltas


@kernel
def _add_changes(
    values: Matrix,
    deflators: Matrix,
    weights: Matrix,
    changes: Matrix,
    out: OutMatrix,
) -> None:
    """Add the pathwise derivatives: a change counts towards EPE or ENE by the value's sign."""
    for date in range(len(changes)):
        for adjustment in range(len(out)):
            sign = 1.0 - 2 * (adjustment % 2)
            weight = sign * weights[adjustment, date]
            for path in range(out.shape[1]):
                change = weight * deflators[date, path] * changes[date, path]
                out[adjustment, path] += change if sign * values[date, path] > 0 else 0.0
