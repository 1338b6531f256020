"""The tasks behind XVA risk: each path's adjustments, and their changes as curves shift."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcfarm import clock
from mcfarm.analytics import continuation
from mcfarm.analytics.closeout import BATCH, Closeout, ResolvedSet
from mcfarm.analytics.planner import Planner
from mcfarm.analytics.profiles import ADJUSTMENTS
from mcfarm.analytics.risk.world import Shift
from mcfarm.kernels.jit import Cube, IntVector, Matrix, OutMatrix, Vector, kernel
from mcfarm.market.observables import Observables
from mcfarm.models.paths import Drawn, Paths
from mcfarm.products import flows
from mcfarm.products.rows import Rows


def has_tangents(netting_set: ResolvedSet) -> bool:
    """Tell whether a set's value is linear in its flows' weights, and holds none at face value."""
    unpaid = netting_set.csa and netting_set.csa.margin_period_flows == "unpaid"
    return not (netting_set.options or unpaid)


def moved(netting_set: ResolvedSet, shift: Shift) -> ResolvedSet:
    """Return a set as resolved on the shifted curves."""
    contracts = {name: shift.contract(each) for name, each in netting_set.contracts.items()}
    return replace(netting_set, contracts=contracts)


@dataclass(frozen=True, eq=False)
class _Tangent:
    rows: slice
    places: IntVector  # [row], among the set's times
    discounts: Vector  # [time], the change of log P(0, time)


class _Set:
    """For each shift, a portfolio whose value is the change in the set's."""

    def __init__(
        self,
        rows: Rows,
        planner: Planner,
        given: ResolvedSet,
        weights: Matrix,
        shifts: Sequence[Shift],
    ) -> None:
        trained = {
            name: continuation.train(planner, each.rights, given.times)
            for name, each in given.contracts.items()
            if each.rights
        }
        self.closeout, self.weights = Closeout.of(rows, given, trained), weights
        certain = flows.joined([each.flows for each in given.contracts.values()])
        certain["segment"] = 0
        self.tangents = []
        for shift in shifts:
            changes = shift.tangent(certain)
            places = np.flatnonzero(given.times < changes["pay"].max(initial=0.0) - clock.TOLERANCE)
            added = rows.values(changes, given.times[places]) if len(places) else slice(0)
            self.tangents.append(_Tangent(added, places, shift.at(given.times)))

    def fill(self, out: OutMatrix, table: Matrix, deflators: Matrix, profiled: bool) -> None:
        """Fill the discounted exposures or the adjustments, and then each shift's changes."""
        values, count = self.closeout.position(table), len(ADJUSTMENTS)
        exposures = self._exposures(values, deflators)
        first = len(out) - count * len(self.tangents)
        out[:first] = exposures.reshape(first, -1) if profiled else self._weighed(exposures)
        out[first:] = 0.0
        for n, tangent in enumerate(self.tangents):
            own, changes = out[first + n * count :][:count], table[tangent.rows]
            if self.closeout.csa is None:
                changes = np.ascontiguousarray(changes)
                _add_changes(values, deflators, self.weights, tangent.places, changes, own)
                continue
            # Thresholds apply to undiscounted values, and a minimum transfer makes them jump.
            for side in (0.5, -0.5):
                scale, shifted = np.exp(2 * side * tangent.discounts)[:, None], values.copy()
                shifted[tangent.places] += 2 * side * changes
                seen = self._exposures(shifted / scale, deflators * scale[: len(deflators)])
                own += side * self._weighed(seen)

    def _exposures(self, position: Matrix, deflators: Matrix) -> Cube:
        values, held, _ = self.closeout.split(position)
        net = (values - held) * deflators
        return np.maximum([net, -net], 0.0)

    def _weighed(self, exposures: Cube) -> Matrix:
        weights = self.weights.reshape(2, 2, -1)  # [(credit, funding), (EPE, ENE), date]
        return np.einsum("ksd,sdp->ksp", weights, exposures).reshape(len(ADJUSTMENTS), -1)


@kernel
def _add_changes(
    values: Matrix,
    deflators: Matrix,
    weights: Matrix,
    dates: IntVector,
    changes: Matrix,
    out: OutMatrix,
) -> None:
    """Add the pathwise derivatives: a change counts towards EPE or ENE by the value's sign."""
    for row, date in enumerate(dates):
        for adjustment in range(len(out)):
            sign = 1.0 - 2 * (adjustment % 2)
            weight = sign * weights[adjustment, date]
            for path in range(out.shape[1]):
                change = weight * deflators[date, path] * changes[row, path]
                out[adjustment, path] += change if sign * values[date, path] > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Adjustments:
    """For each set: [2 x dates] exposures if `profiled`, else its adjustments; then the changes."""

    paths: Paths
    deflators: slice
    sets: list[_Set]
    profiled: bool
    batch: int = BATCH

    @classmethod
    def of(
        cls,
        planner: Planner,
        sets: Sequence[ResolvedSet],
        weights: Cube,
        shifts: Sequence[Shift] | None,
    ) -> Self:
        """Plan the profiles and their changes along the shifts, or with None the adjustments."""
        rows = Rows()
        deflators = rows.add(Observables.deflators(sets[0].dates))
        made = [
            _Set(rows, planner, *pair, shifts or ()) for pair in zip(sets, weights, strict=True)
        ]
        paths = planner.paths(rows, BATCH, averaged=True)
        return cls(paths, deflators, made, shifts is not None)

    def values(self, paths: range, drawn: Drawn | None) -> Matrix:
        """Return [quantity, path]."""
        table = self.paths.observe(paths, drawn)
        deflators = np.ascontiguousarray(table[self.deflators])
        size = 2 * len(deflators) if self.profiled else len(ADJUSTMENTS)
        size += len(ADJUSTMENTS) * len(self.sets[0].tangents)
        out = np.empty((len(self.sets), size, len(paths)))
        for each, own in zip(self.sets, out, strict=True):
            each.fill(own, table, deflators, self.profiled)
        return out.reshape(-1, len(paths))
