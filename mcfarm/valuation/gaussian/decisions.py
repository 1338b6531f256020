"""Exercise decisions, as the sides of some boundaries on which a path's x lies.

The induction finds the x at which exercising starts to pay, if the underlying has yet to fix. A
swaption is often exercised a few days after its first coupon has fixed. What that coupon is then
worth over its projection is added to the gain from exercising, to first order around the boundary.
The boundary becomes a line in the x of the exercise date and that of the fixing.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.core import timeline
from mcfarm.kernels import buffers
from mcfarm.kernels.jit import (
    Matrix,
    OutMatrix,
    Record,
    Vector,
    inline,
    kernel,
    record,
    records,
    table,
)
from mcfarm.kernels.lanes import LANES, Lanes, fma, load, spread, store, where
from mcfarm.products.cash_flows import CashFlows
from mcfarm.valuation.batch import Batch
from mcfarm.valuation.gaussian.portfolio import Portfolio
from mcfarm.valuation.table import Table

_STEP = 1e-6  # of x, in finite differences
# Its boundaries are `first` to `end`. If it follows an earlier date of a Bermudan, it is `later`.
_DECISION = record(at_lowest=float, first=int, end=int, later=bool)
# A path is above it by level + slope x row + other_slope x other_row, in units of x.
_BOUNDARY = record(
    decision=int,
    level=float,
    row=int,
    slope=float,
    other_row=int,
    other_slope=float,
)
_Decisions = Annotated[NDArray[np.void], records(_DECISION)]
Boundaries = Annotated[NDArray[np.void], records(_BOUNDARY)]


@dataclass(frozen=True, eq=False)
class Decisions:
    """Those of a portfolio."""

    decisions: _Decisions
    boundaries: Boundaries

    @classmethod
    def of(cls, portfolio: Portfolio, observed: Table, horizon: float) -> Self:
        """Observe x on the options' dates. None is taken after the horizon."""
        count, options = len(portfolio.dates), portfolio.options
        reached = portfolio.dates <= horizon + timeline.TOLERANCE
        at_lowest, later = np.ones(count), np.zeros(count, bool)
        found = [np.zeros((4, 0))]
        for option, rollback, own, _ in options:
            regions = rollback.regions
            at_lowest[own], later[own[1:]] = regions.at_lowest, option.SINGLE_EXERCISE
            quantities = np.full(len(regions.dates), option.quantity)
            found.append(np.array([own.start + regions.dates, *regions[2:], quantities]))
        columns = np.concatenate(found, axis=1)
        owners, states, gains, quantities = columns[:, reached[columns[0].astype(np.int64)]]
        owners = owners.astype(np.int64)
        rows = observed.states(portfolio.dates[owners], 0)
        line = {"level": -states, "row": rows, "slope": 1.0, "other_row": rows, "other_slope": 0.0}
        boundaries = table(_BOUNDARY, decision=owners, **line)

        coupons = np.full(count, -1)
        coupons[portfolio.flows["underlying"][portfolio.early]] = np.flatnonzero(portfolio.early)
        if (own := (coupons[owners] >= 0) & (quantities != 0)).any():
            flows, x = portfolio.flows[coupons[owners[own]]], states[own]
            moves = np.array([[0, 1, 0], [0, 0, 1]])[..., None] * _STEP
            extra = _over_projection(portfolio, flows, *(x + moves)) / (quantities * gains)[own]
            on_date, on_fixing = (extra[1:] - extra[0]) / _STEP
            boundaries["slope"][own], boundaries["other_slope"][own] = 1 + on_date, on_fixing
            boundaries["level"][own] = extra[0] - x * (1 + on_date + on_fixing)
            boundaries["other_row"][own] = observed.states(flows["fixing"], 0)
        bounds = np.searchsorted(owners, np.arange(count + 1))
        spans = {"first": bounds[:-1], "end": bounds[1:]}
        return cls(
            table(_DECISION, at_lowest=at_lowest * reached, later=later, **spans), boundaries
        )

    def __call__(self, batch: Batch, reversed_: Vector | None = None) -> OutMatrix:
        """Return [decision, padded path]: 1 where it has been taken, and 0 elsewhere.

        On each path, the boundary whose number is in `reversed_` is taken to be on its other side.
        """
        held = buffers.empty(len(self.decisions), batch.padded.shape[1])
        if len(held) == 1:  # which spares a set without options from compiling the kernel
            held.fill(1.0)
            return held
        reversed_ = np.full(held.shape[1], -1.0) if reversed_ is None else reversed_
        _decide(batch.padded, self.decisions, self.boundaries, reversed_[None], held)
        return held


def _over_projection(portfolio: Portfolio, flows: CashFlows, x: Matrix, fixed: Matrix) -> Matrix:
    """Return what coupons are worth over their projection, given x now and at their fixing."""
    dates, process, curve = portfolio.dates[flows["underlying"]], portfolio.process, portfolio.curve
    start, end, paid = (
        process.bonds(curve, dates, np.maximum(flows[name], dates), x)
        for name in ("rate_start", "rate_end", "payment")
    )
    above, below = (
        process.bonds(curve, flows["fixing"], flows[name], fixed)
        for name in ("rate_start", "rate_end")
    )
    projected = flows["lag_discount"] * (start - flows["strike"] * end)
    return np.asarray(flows["amount"] * ((above / below - flows["strike"]) * paid - projected))


@inline
def distance(rows: Matrix, boundary: Record, path: int) -> Lanes:
    """Return how far some paths are above a boundary."""
    above = fma(boundary.slope, load(rows, boundary.row, path), boundary.level)
    return fma(boundary.other_slope, load(rows, boundary.other_row, path), above)


@kernel
def _decide(
    rows: Matrix, decisions: _Decisions, boundaries: Boundaries, reversed_: Matrix, held: OutMatrix
) -> None:
    for n, decision in enumerate(decisions):
        for path in range(0, held.shape[1], LANES):
            taken = spread(decision.at_lowest)
            for index in range(decision.first, decision.end):
                taken = where(distance(rows, boundaries[index], path) > 0.0, 1.0 - taken, taken)
                taken = where(load(reversed_, 0, path) == index, 1.0 - taken, taken)
            if decision.later:
                taken = where(load(held, n - 1, path) > 0.0, 1.0, taken)
            store(held, n, path, taken)
