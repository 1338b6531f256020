"""The kernel that values holdings, on paths that are given by their states.

It goes through the times in order, so that it reads and writes each row once. A holding's
multiplier is worked out as it starts, and waits in a slot that is used again once it has ended.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numba import types
from numpy.typing import NDArray

from mcfarm.kernels import buffers
from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import (
    IntMatrix,
    Matrix,
    OutMatrix,
    Record,
    Vector,
    inline,
    kernel,
    record,
    records,
)
from mcfarm.kernels.lanes import LANES, SOON, Lanes, add, fma, load, prefetch, spread, store
from mcfarm.kernels.splines import Splines, on_lanes
from mcfarm.valuation.batch import WIDTH
from mcfarm.valuation.gaussian.portfolio import ALWAYS

NO_ROW = -1
IN_X, IN_ACCOUNT, SPLINE = range(3)

# Those of a record that stand for exp(level + slope x row + other_slope x other_row)
GROWTH_FIELDS = {"level": float, "row": int, "slope": float, "other_row": int, "other_slope": float}

# From the time number `first` up to `end`, a path holds a function times its decision times
#     constant + amount exp(level + slope x row + other_slope x other_row)
# The function is a polynomial in x, or the bank account. Or it is a SPLINE in x, which counts
# until the decision is taken. A holding with a payday pays its multiplier then.
HOLDING = record(
    decision=int,
    first=int,
    end=int,
    payday=int,
    form=int,
    degree=int,
    offset=int,  # of its coefficients, or of its splines
    constant=float,
    amount=float,
    **GROWTH_FIELDS,
)
Holdings = Annotated[NDArray[np.void], records(HOLDING)]
OutIntegers = Annotated[NDArray[np.int32], types.Array(types.int32, 2, "C")]
Integers = Annotated[NDArray[np.int32], types.Array(types.int32, 2, "C", readonly=True)]
_SUMS, _ACCOUNTS, _FIRST_SLOT = range(3)  # rows of the scratch space


@dataclass(frozen=True, eq=False)
class Program:
    """Holdings in the order in which the kernel meets them."""

    holdings: Holdings  # by their first times
    slots: Integers  # [1, holding]
    entries: Integers  # [holding at a time, (slot, form, degree or spline)]
    ends: Integers  # [1, time], of the entries
    coefficients: Vector  # each entry's, with the highest power first
    splines: Splines

    @classmethod
    def of(cls, holdings: Holdings, coefficients: Vector, splines: Splines, times: int) -> Self:
        """Take holdings whose coefficients lie together, and interleave those by time."""
        holdings = holdings[np.argsort(holdings["first"], kind="stable")]
        counts = holdings["end"] - holdings["first"]
        sizes = counts * (holdings["degree"] + 1) * (holdings["form"] == IN_X)
        shapes = (1, len(holdings)), (counts.sum(), 3), (1, times), (2, len(holdings))
        slots, entries, ends, scratch = (np.zeros(shape, np.int32) for shape in shapes)
        ordered = np.empty((1, sizes.sum()))
        _interleave(holdings, coefficients, scratch, slots, entries, ends, ordered)
        return cls(holdings, slots, entries, ends, ordered[0], splines)

    def add_to(
        self,
        out: OutMatrix,
        table: Matrix,
        held: Matrix,
        states: IntMatrix,
        log_accounts: Vector,
        targets: IntMatrix,
        derivative: int = 0,
    ) -> None:
        """Add the values and payments to `out`, with that derivative of the splines.

        Args:
            out: [row, path], for a multiple of WIDTH paths.
            table: The rows that were observed.
            held: [decision, path].
            states: [(x, y), time], their rows in the table, or NO_ROW for a y that is not read.
            log_accounts: [time], less y.
            targets: [target, (the row of `out`, the time or payday, the row of its FX rate or
                NO_ROW)], in the order of the times and then of the paydays.
            derivative: 0, 1 or 2.
        """
        program = self.holdings, self.slots, self.entries, self.ends, self.coefficients
        lows, steps, splines = (
            self.splines.lows,
            self.splines.steps,
            self.splines.coefficients[..., 0],
        )
        scratch = buffers.empty(int(self.slots.max(initial=_FIRST_SLOT)) + 1, out.shape[1])
        _add_values(
            *program,
            lows,
            steps,
            splines,
            derivative,
            table,
            held,
            states,
            log_accounts,
            targets,
            scratch,
            out,
        )


@kernel
def _interleave(
    holdings: Holdings,
    coefficients: Vector,
    scratch: OutIntegers,  # the holdings that are running, and the slots that are free
    slots: OutIntegers,
    entries: OutIntegers,
    ends: OutIntegers,
    ordered: OutMatrix,
) -> None:
    running, free = scratch[0], scratch[1]
    started = count = spare = entry = position = 0
    for time in range(ends.shape[1] + 1):
        while started < len(holdings) and holdings[started].first <= time:
            slots[0, started] = free[spare - 1] if spare else _FIRST_SLOT + count
            running[count], spare = started, max(spare - 1, 0)
            started, count = started + 1, count + 1
        kept = 0
        for number in running[:count]:
            holding, age = holdings[number], time - holdings[number].first
            if holding.end <= time:
                free[spare], spare = slots[0, number], spare + 1
                continue
            running[kept], kept = number, kept + 1
            entries[entry, 0], entries[entry, 1] = slots[0, number], holding.form
            entries[entry, 2] = holding.offset + age if holding.form == SPLINE else holding.degree
            entry += 1
            for n in range(holding.degree + 1 if holding.form == IN_X else 0):
                ordered[0, position] = coefficients[holding.offset + age * (holding.degree + 1) + n]
                position += 1
        count = kept
        if time < ends.shape[1]:
            ends[0, time] = entry


@kernel
def _add_values(
    holdings: Holdings,
    slots: Integers,
    entries: Integers,
    ends: Integers,
    coefficients: Vector,
    lows: Vector,
    steps: Vector,
    splines: Matrix,
    derivative: int,
    table: Matrix,
    held: Matrix,
    states: IntMatrix,
    log_accounts: Vector,
    targets: IntMatrix,
    scratch: OutMatrix,
    out: OutMatrix,
) -> None:
    paths, times = out.shape[1], ends.shape[1]
    started = first = position = target = 0
    first_payday = len(targets)
    while first_payday and targets[first_payday - 1, 1] >= times:
        first_payday -= 1
    for time in range(times + 1):
        while started < len(holdings) and holdings[started].first <= time:
            slot, payday = slots[0, started], holdings[started].payday
            later = holdings[min(started + SOON, len(holdings) - 1)]
            _start(holdings[started], later, table, held, scratch, slot)
            if payday >= 0:
                _deliver(scratch, slot, table, targets, first_payday + payday, out)
            started += 1
        if time == times:
            break
        x, y, level = states[0, time], states[1, time], log_accounts[time]
        for path in range(0, paths, LANES):
            store(scratch, _SUMS, path, spread(0.0))
            prefetch(table, states[0, min(time + 1, times - 1)], path)
            if y != NO_ROW:
                prefetch(table, states[1, min(time + 1, times - 1)], path)
                store(scratch, _ACCOUNTS, path, exp(load(table, y, path) + level))
        for entry in range(first, ends[0, time]):
            slot, form, number = entries[entry, 0], entries[entry, 1], entries[entry, 2]
            if form == SPLINE:
                low, scale = lows[number], 1 / steps[number]
                size = (1.0, scale, scale * scale)[derivative]
                ahead = min(number + 1, len(splines) - 1)
                for column in range(splines.shape[1] // 4, 3 * splines.shape[1] // 4, LANES):
                    prefetch(splines, ahead, column)
                for path in range(0, paths, LANES):
                    value = on_lanes(
                        splines, number, (load(table, x, path) - low) * scale, derivative
                    )
                    add(scratch, _SUMS, path, load(scratch, slot, path) * size * value)
            elif form == IN_ACCOUNT:
                for path in range(0, paths, LANES):
                    account = load(scratch, _ACCOUNTS, path)
                    add(scratch, _SUMS, path, account * load(scratch, slot, path))
            else:
                _add_polynomial(coefficients, position, number, table, x, scratch, slot)
                position += number + 1
        first = ends[0, time]
        while target < first_payday and targets[target, 1] == time:
            _deliver(scratch, _SUMS, table, targets, target, out)
            target += 1


@inline
def _start(
    holding: Record, later: Record, table: Matrix, held: Matrix, scratch: OutMatrix, slot: int
) -> None:
    """Put a holding's multiplier into its slot, and fetch the rows of a later one."""
    decision, constant, amount = holding.decision, holding.constant, holding.amount
    grows, terms = holding.row != NO_ROW, growth_terms(holding)
    row, other_row = later.row, later.other_row
    waiting = holding.form == SPLINE and decision != ALWAYS
    for path in range(0, scratch.shape[1], LANES):
        prefetch(table, row, path)
        prefetch(table, other_row, path)
        size, taken = spread(constant), load(held, decision, path)
        if grows:
            size = fma(amount, growth(terms, table, path), size)
        store(scratch, slot, path, 1.0 - taken if waiting else size * taken)


@inline
def growth_terms(own: Record) -> tuple[float, int, float, int, float]:
    """Read a record's `GROWTH_FIELDS`, once for all the paths."""
    return own.level, own.row, own.slope, own.other_row, own.other_slope


@inline
def growth(terms: tuple[float, int, float, int, float], table: Matrix, path: int) -> Lanes:
    """Return the growth that those stand for, on some paths."""
    level, row, slope, other_row, other_slope = terms
    logs = fma(slope, load(table, row, path), level)
    return exp(fma(other_slope, load(table, other_row, path), logs))


@inline
def _add_polynomial(
    coefficients: Vector,
    first: int,
    degree: int,
    table: Matrix,
    row: int,
    scratch: OutMatrix,
    slot: int,
) -> None:
    """Use Horner's rule on four sets of lanes, so that no step waits for the one before."""
    for path in range(0, scratch.shape[1], WIDTH):
        x0, x1 = load(table, row, path), load(table, row, path + LANES)
        x2, x3 = load(table, row, path + 2 * LANES), load(table, row, path + 3 * LANES)
        a = b = c = d = spread(coefficients[np.uint64(first)])
        for n in range(first + 1, first + degree + 1):
            size = coefficients[np.uint64(n)]
            a, b, c, d = fma(a, x0, size), fma(b, x1, size), fma(c, x2, size), fma(d, x3, size)
        _add_times(scratch, slot, path, a)
        _add_times(scratch, slot, path + LANES, b)
        _add_times(scratch, slot, path + 2 * LANES, c)
        _add_times(scratch, slot, path + 3 * LANES, d)


@inline
def _add_times(scratch: OutMatrix, slot: int, path: int, value: Lanes) -> None:
    store(scratch, _SUMS, path, fma(value, load(scratch, slot, path), load(scratch, _SUMS, path)))


@inline
def _deliver(
    scratch: Matrix, source: int, table: Matrix, targets: IntMatrix, target: int, out: OutMatrix
) -> None:
    row, fx = targets[target, 0], targets[target, 2]
    later = targets[min(target + SOON, len(targets) - 1), 0]
    for path in range(0, out.shape[1], LANES):
        prefetch(out, later, path)
        rate = spread(1.0) if fx == NO_ROW else load(table, fx, path)
        store(out, row, path, fma(rate, load(scratch, source, path), load(out, row, path)))
