"""The derivative of exposures through a minimum transfer.

With the days of its transfers frozen, a balance is the margin that was required on the last of
them. That leaves out the jumps, where a move of the market makes a call u reach the minimum M, or
miss it. By smoothed perturbation analysis (Fu and Hu 1997, Conditional Monte Carlo), they add

    the density of |u| at M x (exposures if it is met - exposures if not) x d|u|

for each call. That is found by raising the minimum a little for one transfer. When a call is met by
less than that, a second balance waits for the higher minimum, and then follows the usual rule until
the two agree again. A path has only one such balance. If another call is barely met before they
agree, it follows one of the two at random, and that one counts for both.

The calls between valued days depend on G at both ends, and on sigma. Their skew k is held fixed.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcfarm.kernels import buffers
from mcfarm.kernels.elementary import ROUNDER
from mcfarm.kernels.jit import (
    Cube,
    IntMatrix,
    IntVector,
    Matrix,
    OutCube,
    OutMatrix,
    Vector,
    inline,
    kernel,
)
from mcfarm.kernels.lanes import LANES, Lanes, add, fma, load, spread, store, where
from mcfarm.valuation.batch import Batch
from mcfarm.valuation.daily.transfers import (
    CYCLE,
    NEIGHBOURS,
    NO_INTERVAL,
    MinimumTransfer,
    Runs,
    course,
    distance,
    moves,
    next_day,
    required,
)

# The minimum is raised by this share of a day's move, but within these shares of itself.
_OF_MOVE, _LEAST, _MOST = 0.5, 0.02, 0.08
# A path's state: its two balances, how many calls the second counts for, and the second's minimum.
# Last is 1 if it is known whether a call for the whole balance is met, so that it has no density.
_STATE = 5
State = tuple[Lanes, Lanes, Lanes, Lanes, Lanes]


@dataclass(frozen=True, eq=False)
class Calls:
    """A batch's margin calls, with their second balances."""

    minimum: MinimumTransfer
    walk: Matrix
    local: Cube
    uncalled: OutCube  # [(under each balance, and the count), interval, path]
    states: OutCube  # [part of the state, run, path], as each run starts

    @classmethod
    def of(cls, minimum: MinimumTransfer, rows: Matrix, batch: Batch) -> Self:
        """Make the calls, given the rows of G and K."""
        walk, local = minimum.walk(batch), minimum.measured(rows)
        uncalled = buffers.empty(3, minimum.intervals, rows.shape[1])
        uncalled[:, : minimum.today] = 0.0
        states = buffers.empty(_STATE, len(minimum.runs) + 1, rows.shape[1])
        tables = minimum.runs, minimum.paid, minimum.wanted, minimum.terms
        _call_twice(rows, walk, local, *tables, uncalled, states)
        return cls(minimum, walk, local, uncalled, states)

    def add_adjoint(self, rows: Matrix, closeouts: Cube, weights: Matrix, on_rows: OutCube) -> None:
        """Add to on_rows[sum, row, path] what the sums owe to the uncalled margin."""
        minimum, shape = self.minimum, (len(weights), rows.shape[1])
        on_sigma = buffers.zeros(shape[0], len(minimum.move_weights), shape[1])
        tables = (
            rows,
            self.walk,
            self.local,
            minimum.runs,
            minimum.paid,
            minimum.wanted,
            minimum.terms,
        )
        used, carried = np.count_nonzero(weights, axis=1), np.zeros((2, *shape))
        calls = buffers.empty(int(minimum.runs["calls"].max(initial=0)) + 1, 3 * LANES)
        states, counts = self.states, self.uncalled[2]
        _uncall(
            *tables, states, counts, closeouts, weights, used, carried, calls, on_sigma, on_rows
        )
        _unmeasure(rows, minimum.move_weights, on_sigma, on_rows)


@inline
def _called(
    state: State, margin: Lanes, minimum: float, raised: Lanes
) -> tuple[State, Lanes, Lanes]:
    """Return the state after a call, 1 if it was met, and 1 if a second balance starts there."""
    held, second, count, limit, settled = state
    size, one = distance(margin, held), spread(1.0)
    missed, waits, whole = size < minimum, distance(margin, second) < limit, margin == 0.0
    barely = where(missed, 0.0, where(size < raised, where(whole, one - settled, one), 0.0))
    after, second = where(missed, held, margin), where(waits, second, margin)
    count = where(second == after, barely, count + barely)
    digits = size * (4099.0**2 / minimum)  # of which those after the point are as good as random
    starts = where((digits - ((digits + ROUNDER) - ROUNDER) + 0.5) * count < 1.0, barely, 0.0)
    second = where(starts > 0.0, held, second)
    limit = where(starts > 0.0, raised, where(waits, limit, minimum))
    settled = where(whole, one, where(missed, settled, where(held == 0.0, one, 0.0)))
    return (after, second, count, limit, settled), where(missed, 0.0, one), starts


@inline
def _rise(ahead: tuple[Lanes, ...], minimum: float) -> Lanes:
    """Take the sigma of a `course`. A grid has no daily moves, and gets the most."""
    _, _, _, _, sigma, _ = ahead
    rise, least, most = _OF_MOVE * sigma, _LEAST * minimum, _MOST * minimum
    return where(rise > 0.0, where(rise < least, least, where(rise < most, rise, most)), most)


@inline
def _state(states: Cube, run: int, path: int) -> State:
    held, second = load(states[0], run, path), load(states[1], run, path)
    count, limit = load(states[2], run, path), load(states[3], run, path)
    return held, second, count, limit, load(states[4], run, path)


@kernel
def _call_twice(
    rows: Matrix,
    walk: Matrix,
    local: Cube,
    runs: Runs,
    paid: IntVector,
    wanted: IntMatrix,
    terms: Vector,
    out: OutCube,
    states: OutCube,
) -> None:
    lowest, highest, minimum, balance = terms[0], terms[1], terms[2], terms[3]
    for path in range(0, rows.shape[1], LANES):
        today = required(load(rows, 0, path), lowest, highest)
        held = today if np.isnan(balance) else spread(balance)
        for n, start in enumerate((held, held, spread(0.0), spread(minimum), spread(1.0))):
            store(states[n], 0, path, start)
    for number, run in enumerate(runs):
        step, branch = run.day % CYCLE, np.int64(run.branch)
        for path in range(0, rows.shape[1], LANES):
            ahead = course(rows, walk, local, run, path)
            state = before = _state(states, number, path)
            raised = _rise(ahead, minimum) + minimum
            for n in range(1, run.calls + 1):
                ahead, gains = next_day(ahead, load(walk, step + n, path))
                day = np.uint64(run.day + n)
                value = gains - load(rows, paid[day], path)
                margin = required(value, lowest, highest)
                state, _, _ = _called(state, margin, minimum, raised)
                interval = wanted[np.uint64(branch), day]
                if interval != NO_INTERVAL:
                    store(out[0], interval, path, margin - state[0])
                    store(out[1], interval, path, margin - state[1])
                    store(out[2], interval, path, state[2])
            for n, part in enumerate(before if run.branch else state):
                store(states[n], number + 1, path, part)


@kernel
def _uncall(
    rows: Matrix,
    walk: Matrix,
    local: Cube,
    runs: Runs,
    paid: IntVector,
    wanted: IntMatrix,
    terms: Vector,
    states: Cube,
    counts: Matrix,  # [interval, path]
    closeouts: Cube,  # [(exposure, that under the second balance, deflator), interval, path]
    weights: Matrix,
    used: IntVector,  # [sum]: whether any of its weights is not 0
    carried: OutCube,  # [(the weight on the balance, the jump since the second one started), sum]
    calls: OutMatrix,  # [call, (whether it is met, the jump's weight on u, whether margin moves)]
    on_sigma: OutCube,
    on_rows: OutCube,
) -> None:
    lowest, highest, minimum, balance = terms[0], terms[1], terms[2], terms[3]
    for number in range(len(runs) - 1, -1, -1):
        run = runs[number]
        step, branch = run.day % CYCLE, np.int64(run.branch)
        for path in range(0, rows.shape[1], LANES):
            ahead = course(rows, walk, local, run, path)
            state, rise = _state(states, number, path), _rise(ahead, minimum)
            raised, density = rise + minimum, 1.0 / rise
            for n in range(1, run.calls + 1):
                ahead, gains = next_day(ahead, load(walk, step + n, path))
                day = np.uint64(run.day + n)
                value = gains - load(rows, paid[day], path)
                margin = required(value, lowest, highest)
                signed = where(margin > state[0], density, 0.0 - density)
                state, met, starts = _called(state, margin, minimum, raised)
                store(calls, n, 0, met)
                store(calls, n, LANES, starts * signed)
                store(calls, n, 2 * LANES, moves(value, lowest, highest))
            for k in range(len(weights)):
                if not used[k]:
                    continue
                side, own = 1.0 - 2 * (k % 2), on_rows[k]
                # A branch is forgotten, so nothing later depends on its calls.
                on_held = load(carried[0], k, path) * (1 - branch)
                jump = load(carried[1], k, path) * (1 - branch)
                level = since_payment = on_slope = on_walk = spread(0.0)
                for n in range(run.calls, 0, -1):
                    on_margin, interval = spread(0.0), wanted[branch, run.day + n]
                    if interval != NO_INTERVAL:
                        exposure = load(closeouts[0], interval, path) * side
                        other = load(closeouts[1], interval, path) * side
                        weight = weights[k, interval]
                        on_margin = load(closeouts[2], interval, path) * (side * weight)
                        on_margin = where(exposure > 0.0, on_margin, 0.0)
                        on_held -= on_margin
                        change = where(exposure > 0.0, exposure, 0.0) - where(
                            other > 0.0, other, 0.0
                        )
                        jump = fma(change, load(counts, interval, path) * weight, jump)
                    charged = load(calls, n, LANES)
                    moved = fma(on_held, load(calls, n, 0), jump * charged)
                    on_held, jump = on_held - moved, where(charged == 0.0, jump, 0.0)
                    on_value = (on_margin + moved) * load(calls, n, 2 * LANES)
                    since_payment += on_value
                    on_slope = fma(on_value, n * 1.0, on_slope)
                    on_walk = fma(on_value, load(walk, step + n, path), on_walk)
                    if n == 1 or paid[run.day + n - 1] != paid[run.day + n]:
                        add(own, paid[run.day + n], path, 0.0 - since_payment)
                        level, since_payment = level + since_payment, spread(0.0)
                store(carried[0], k, path, fma(load(carried[0], k, path), branch * 1.0, on_held))
                store(carried[1], k, path, fma(load(carried[1], k, path), branch * 1.0, jump))
                on_end, start = on_slope * ((1 - branch) / run.calls), load(walk, step, path)
                add(own, run.row, path, level - on_end)
                add(own, run.row + 1, path, on_end)
                on_walk -= level * start + on_end * (load(walk, step + run.calls, path) - start)
                add(on_sigma[k], min(run.row, on_sigma.shape[1] - 1), path, on_walk)
    if np.isnan(balance):  # It starts as what today's value calls for.
        for k in range(len(weights)):
            for path in range(0, rows.shape[1], LANES):
                today, on_held = load(rows, 0, path), load(carried[0], k, path)
                add(on_rows[k], 0, path, on_held * moves(today, lowest, highest))


@kernel
def _unmeasure(rows: Matrix, weights: Vector, on_sigma: Cube, on_rows: OutCube) -> None:
    """Pass weights on sigma, a mean of absolute moves, to the ends of those moves."""
    count = len(weights)
    for k, own in enumerate(on_rows):
        for move in range(count):
            for path in range(0, rows.shape[1], LANES):
                total = spread(0.0)
                for n in range(max(move - NEIGHBOURS, 0), min(move + NEIGHBOURS + 1, count)):
                    neighbours = min(n + NEIGHBOURS + 1, count) - max(n - NEIGHBOURS, 0)
                    total = fma(load(on_sigma[k], n, path), weights[move] / neighbours, total)
                rise = load(rows, move + 1, path) - load(rows, move, path)
                total = where(rise > 0.0, total, where(rise < 0.0, 0.0 - total, 0.0))
                add(own, move + 1, path, total)
                add(own, move, path, 0.0 - total)
