"""Contracts on paths. Each class adds the rows it needs, and is then a function of their values."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mcfarm import clock
from mcfarm.analytics.continuation import Continuation
from mcfarm.kernels.jit import IntVector, Matrix, OutMatrix, Vector, kernel
from mcfarm.market.observables import Observables
from mcfarm.products import flows
from mcfarm.products.flows import Contract, Rights
from mcfarm.products.rows import EVER, Rows


class Decisions:
    """Which of the first rights each path takes: only in the money, and if that beats waiting."""

    def __init__(
        self, rows: Rows, rights: Rights, continuation: Continuation | None, count: int
    ) -> None:
        times, self.formula = rights.times[:count], rights.formula
        self.gains, *self.further = (
            rows.values(rights.flows, times, since=EVER, segments=(first[:count], end[:count]))
            for first, end in rights.portfolios
        )
        self.weighed = min(count, len(rights.times) - 1)  # the last right has nothing to wait for
        self.waiting = None
        if rights.bermudan and continuation:
            self.waiting = continuation.on(rows, times[: self.weighed])

    def __call__(self, table: Matrix) -> Matrix:
        """Return [right, path]: 1 where it is taken, and 0 elsewhere. Or a formula's amounts."""
        gains = table[self.gains]
        if self.formula:
            return self.formula(slice(len(gains)), gains, *(table[rows] for rows in self.further))
        taken = gains > 0
        if self.waiting:
            taken[: self.weighed] &= gains[: self.weighed] > self.waiting(table)
            taken[1:] &= ~np.logical_or.accumulate(taken)[:-1]
        return taken.astype(float)


PathValues = Callable[[Matrix, range], Vector]  # the table and its paths -> [path]


def deflated_payoff(
    rows: Rows, contract: Contract, continuation: Continuation | None
) -> PathValues:
    """Return what `price` simulates of a contract, over the numeraire. Its mean is the price."""
    rights, quantity = contract.rights, contract.quantity
    if rights is None:  # each period's flows are valued as it starts
        starts = np.unique(contract.flows["start"])
        starts = starts[np.diff(starts, prepend=-1) > clock.TOLERANCE]
        periods, first = flows.segmented(contract.flows, starts), np.arange(len(starts))
        options = {"since": EVER, "segments": (first, first + 1), "deflated": True}
        return partial(_sum, rows.values(periods, starts, **options))
    if continuation and not continuation.regressed:
        # The model knows what waiting is worth, so the later decisions would add nothing but noise.
        first_date = rights.times[:1]
        gain = rows.values(rights.flows, first_date, since=EVER)
        deflator = rows.add(Observables.deflators(first_date))
        return partial(_better, gain, continuation.on(rows, first_date), deflator, quantity)
    if continuation or rights.paid is not None:
        paid = rows.add(Observables.deflators(rights.times, rights.paid))
        return partial(
            _taken,
            Decisions(rows, rights, continuation, len(rights.times)),
            paid,
            rights.paid is not None,
            quantity,
        )
    options = {"since": EVER, "segments": rights.segments, "deflated": True}
    return partial(_positive, rows.values(rights.flows, rights.times, **options), quantity)


def _sum(values: slice, table: Matrix, paths: range) -> Vector:
    return table[values].sum(axis=0)


def _positive(gains: slice, quantity: float, table: Matrix, paths: range) -> Vector:
    total = np.zeros((1, len(paths)))
    _add_positive(np.ascontiguousarray(table[gains]), total)
    return quantity * total[0]


def _better(
    gain: slice,
    waiting: Callable[[Matrix], Matrix],
    deflator: slice,
    quantity: float,
    table: Matrix,
    paths: range,
) -> Vector:
    return quantity * (np.maximum(table[gain], waiting(table)) * table[deflator])[0]


def _taken(
    decisions: Decisions, paid: slice, in_units: bool, quantity: float, table: Matrix, paths: range
) -> Vector:
    gains = 1.0 if in_units else table[decisions.gains]
    return quantity * (decisions(table) * gains * table[paid]).sum(axis=0)


class Position:
    """The undiscounted value of some contracts at each time, of their flows paid after `since`."""

    def __init__(
        self,
        rows: Rows,
        contracts: Sequence[tuple[Contract, Continuation | None]],
        times: Vector,
        since: Vector,
    ) -> None:
        certain = flows.joined([contract.flows for contract, _ in contracts])
        certain["segment"] = 0
        self.certain = rows.values(certain, times, since=since)
        self.options = [
            _Option(rows, contract.rights, contract.quantity, continuation, times, since)
            for contract, continuation in contracts
            if contract.rights is not None
        ]

    def __call__(self, table: Matrix) -> Matrix:
        """Return [time, path]."""
        values = table[self.certain].copy()
        for option in self.options:
            option.add_to(values, table)
        return values


class _Option:
    """What exercise has delivered so far, plus the rights that are left."""

    def __init__(
        self,
        rows: Rows,
        rights: Rights,
        quantity: float,
        continuation: Continuation | None,
        times: Vector,
        since: Vector,
    ) -> None:
        self.quantity, self.exclusive = quantity, rights.exclusive
        self.in_units = rights.paid is not None
        count, passed = len(rights.times), clock.interval_of(rights.times, times) + 1
        decided = int(passed.max())
        self.decisions = Decisions(rows, rights, continuation, decided) if decided else None
        self.open = np.flatnonzero(passed < count)  # the times with a right ahead
        self.passed = passed[self.open]
        self.remaining = continuation and len(self.open) and continuation.on(rows, times[self.open])

        delivered, self.settlement = rights.flows, None
        if rights.settles is not None:
            delivered = flows.fixed(rights.times, rights.settles, 1.0)
            delivered["segment"] = np.arange(count)
            self.settlement = rows.add(
                Observables.bonds(rights.times[:decided], rights.settles[:decided])
            )
        last_paid = np.full(count, -np.inf)
        np.maximum.at(last_paid, delivered["segment"], delivered["pay"])
        # One row for each time and each passed right whose segment is not yet all paid. Entering a
        # swap delivers all later segments too, so they join the row of the latest right.
        enters = rights.exclusive and rights.settles is None
        latest = (np.arange(count) == passed[:, None] - 1) & enters
        unpaid = (np.arange(count) < passed[:, None]) & (last_paid > since[:, None])
        self.when, self.right = np.nonzero(unpaid | latest)
        self.when, self.right = self.when.copy(), self.right.copy()
        segments = self.right, np.where(latest[self.when, self.right], count, self.right + 1)
        options = {"since": since[self.when], "segments": segments}
        self.delivered = len(self.when) and rows.values(delivered, times[self.when], **options)

    def add_to(self, values: OutMatrix, table: Matrix) -> None:
        taken = self.decisions(table) if self.decisions else table[:0]
        ever = np.cumsum(taken, axis=0) if self.exclusive else taken
        if self.remaining:
            alive = np.ones((len(taken) + 1, taken.shape[1]))  # [rights passed, path]
            alive[1:] -= ever if self.exclusive else 0.0
            _add_products(
                values, self.open, alive, self.passed, self.remaining(table), self.quantity
            )
        if self.decisions and self.delivered:
            held = taken if self.settlement else ever
            if self.settlement and not self.in_units:
                held = taken * table[self.decisions.gains] / table[self.settlement]
            rows = np.ascontiguousarray(table[self.delivered])
            _add_products(values, self.when, held, self.right, rows, self.quantity)


@kernel
def _add_positive(rows: Matrix, total: OutMatrix) -> None:
    for row in range(rows.shape[0]):
        for path in range(rows.shape[1]):
            total[0, path] += max(rows[row, path], 0.0)


@kernel
def _add_products(
    out: OutMatrix, places: IntVector, weights: Matrix, which: IntVector, rows: Matrix, scale: float
) -> None:
    for row in range(len(places)):
        place, weight = places[row], which[row]
        for path in range(rows.shape[1]):
            out[place, path] += scale * weights[weight, path] * rows[row, path]
