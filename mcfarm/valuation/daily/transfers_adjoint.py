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
from typing import Annotated, Self

import numpy as np
from numba import types
from numpy.typing import NDArray

from mcfarm.kernels import buffers
from mcfarm.kernels.elementary import ROUNDER, absolute, clipped
from mcfarm.kernels.jit import Cube, IntMatrix, IntVector, Matrix, OutCube, Vector, inline, kernel
from mcfarm.kernels.lanes import (
    LANES,
    Lanes,
    add,
    fma,
    load,
    packed,
    spread,
    store,
    unpacked,
    where,
)
from mcfarm.valuation.daily.transfers import (
    CYCLE,
    NEIGHBOURS,
    NO_INTERVAL,
    MinimumTransfer,
    Runs,
    course,
    moves,
    next_day,
    required,
)

# The minimum is raised by this share of a day's move, but within these shares of itself.
_OF_MOVE, _LEAST, _MOST = 0.5, 0.02, 0.08
# [set of lanes, call, flag], each with a bit for each path. The flags tell whether the call is
# missed, whether a second balance starts there, whether it is for more, and whether it is for 0.
Flags = Annotated[NDArray[np.uint16], types.Array(types.uint16, 3, "C")]
_MISSED, _STARTS, _FOR_MORE, _WHOLE = range(4)


@dataclass(frozen=True, eq=False)
class Calls:
    """Some paths' margin calls, with their second balances."""

    minimum: MinimumTransfer
    walk: Matrix
    local: Cube
    uncalled: (
        OutCube  # [(under each balance, how many calls the second counts for), interval, path]
    )
    flags: Flags

    @classmethod
    def of(cls, minimum: MinimumTransfer, rows: Matrix, walk: Matrix) -> Self:
        """Make the calls, given the rows of G and K."""
        local, paths = minimum.measured(rows), rows.shape[1]
        uncalled = buffers.empty(3, minimum.intervals, paths)
        uncalled[:, : minimum.today] = 0.0
        flags = buffers.empty(paths // LANES, minimum.calls, 1).view(np.uint16)
        _call_twice(rows, walk, local, *minimum.tables, uncalled, flags)
        return cls(minimum, walk, local, uncalled, flags)

    def add_adjoint(self, rows: Matrix, closeouts: Cube, weights: Matrix, on_rows: OutCube) -> None:
        """Add to on_rows[sum, row, path] what the sums owe to the uncalled margin."""
        minimum = self.minimum
        on_sigma = buffers.zeros(len(weights), len(minimum.move_weights), rows.shape[1])
        calls = rows, self.walk, self.local, *minimum.tables, self.flags, self.uncalled[2]
        _uncall(*calls, closeouts, weights, on_sigma, on_rows)
        _unmeasure(rows, minimum.move_weights, on_sigma, on_rows)


@inline
def _rise(local: Cube, row: int, path: int, minimum: float) -> Lanes:
    """Return that of the minimum after a valued day. A grid has no sigma, and gets the most."""
    rise = _OF_MOVE * load(local[0], min(row, local.shape[1] - 1), path)
    least, most = _LEAST * minimum, _MOST * minimum
    return where(rise > 0.0, clipped(rise, least, most), most)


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
    flags: Flags,
) -> None:
    lowest, highest, minimum, balance = terms[0], terms[1], terms[2], terms[3]
    zero, one = spread(0.0), spread(1.0)
    for path in range(0, rows.shape[1], LANES):
        today = required(load(rows, 0, path), lowest, highest)
        held = second = today if np.isnan(balance) else spread(balance)
        # `limit` is the second balance's minimum. `unsettled` is 0 where it is known whether a call
        # for the whole balance is met, so that it has no density.
        count, limit, unsettled = zero, spread(minimum), zero
        own, call = flags[path // LANES], np.uint64(0)
        for run in runs:
            step, before = run.day % CYCLE, (held, second, count, limit, unsettled)
            ahead, wanted_now = course(rows, walk, local, run, path), wanted[np.int64(run.branch)]
            raised = _rise(local, run.row, path, minimum) + minimum
            for n in range(1, run.calls + 1):
                ahead, gains = next_day(ahead, load(walk, step + n, path))
                value = gains - load(rows, paid[np.uint64(run.day + n)], path)
                margin = required(value, lowest, highest)
                size, whole = absolute(margin - held), margin == 0.0
                missed, waits = size < minimum, absolute(margin - second) < limit
                barely = where(missed, 0.0, where(size < raised, where(whole, unsettled, one), 0.0))
                unsettled = where(missed, unsettled, where(held == 0.0, 0.0, one))
                unsettled, limit = where(whole, 0.0, unsettled), where(waits, limit, minimum)
                after, second = where(missed, held, margin), where(waits, second, margin)
                own[call, _MISSED], own[call, _WHOLE] = packed(missed), packed(whole)
                own[call, _FOR_MORE] = packed(margin > held)
                # The digits after the point are as good as random.
                digits = size * (4099.0**2 / minimum)
                uniform = digits - ((digits + ROUNDER) - ROUNDER) + 0.5
                count = where(second == after, 0.0, count)
                starts = fma(uniform, count, uniform) < barely
                count, limit = count + barely, where(starts, raised, limit)
                held, second, own[call, _STARTS] = (
                    after,
                    where(starts, held, second),
                    packed(starts),
                )
                call += np.uint64(1)
                interval = wanted_now[np.uint64(run.day + n)]
                if interval != NO_INTERVAL:
                    store(out[0], interval, path, margin - held)
                    store(out[1], interval, path, margin - second)
                    store(out[2], interval, path, count)
            if run.branch:
                held, second, count, limit, unsettled = before


@kernel
def _uncall(
    rows: Matrix,
    walk: Matrix,
    local: Cube,
    runs: Runs,
    paid: IntVector,
    wanted: IntMatrix,
    terms: Vector,
    flags: Flags,
    counts: Matrix,  # [interval, path]
    closeouts: Cube,  # [(exposure, that under the second balance, deflator), interval, path]
    weights: Matrix,
    on_sigma: OutCube,
    on_rows: OutCube,
) -> None:
    lowest, highest, minimum, balance = terms[0], terms[1], terms[2], terms[3]
    zero = spread(0.0)
    for path in range(0, rows.shape[1], LANES):
        for k, own in enumerate(on_rows):
            side, outcomes, call = 1.0 - 2 * (k % 2), flags[path // LANES], flags.shape[1]
            # The weight on the balance, and the sum's jump since the second balance started.
            on_held = jump = zero
            for number in range(len(runs) - 1, -1 if weights[k].any() else len(runs), -1):
                run, later = runs[number], (on_held, jump)
                step, wanted_now = run.day % CYCLE, wanted[np.int64(run.branch)]
                if run.branch:  # which is forgotten, so nothing later depends on its calls
                    on_held = jump = zero
                density = 1.0 / _rise(local, run.row, path, minimum)
                level = since_payment = on_slope = on_walk = zero
                for n in range(run.calls, 0, -1):
                    call, day, on_margin = call - 1, np.uint64(run.day + n), zero
                    interval = wanted_now[day]
                    if interval != NO_INTERVAL:
                        exposure = load(closeouts[0], interval, path) * side
                        other = load(closeouts[1], interval, path) * side
                        weight = weights[k, np.uint64(interval)]
                        on_margin = load(closeouts[2], interval, path) * (side * weight)
                        on_margin = where(exposure > 0.0, on_margin, 0.0)
                        on_held -= on_margin
                        change = where(exposure > 0.0, exposure, 0.0)
                        change -= where(other > 0.0, other, 0.0)
                        jump = fma(change, load(counts, interval, path) * weight, jump)
                    outcome = outcomes[np.uint64(call)]
                    missed, starts = unpacked(outcome[_MISSED]), unpacked(outcome[_STARTS])
                    signed = where(unpacked(outcome[_FOR_MORE]), density, 0.0 - density)
                    moved = on_held + where(starts, jump * signed, 0.0)
                    on_value = on_margin + where(missed, 0.0, moved)
                    on_value = where(unpacked(outcome[_WHOLE]), 0.0, on_value)
                    on_held, jump = (
                        where(missed, on_held, on_held - moved),
                        where(starts, 0.0, jump),
                    )
                    since_payment += on_value
                    on_slope = fma(on_value, n * 1.0, on_slope)
                    on_walk = fma(on_value, load(walk, step + n, path), on_walk)
                    if n == 1 or paid[day - np.uint64(1)] != paid[day]:
                        add(own, paid[day], path, 0.0 - since_payment)
                        level, since_payment = level + since_payment, zero
                on_end, start = zero, load(walk, step, path)
                if run.branch:
                    on_held, jump = on_held + later[0], jump + later[1]
                else:
                    on_end = on_slope * (1 / run.calls)
                add(own, run.row, path, level - on_end)
                add(own, run.row + 1, path, on_end)
                on_walk -= level * start + on_end * (load(walk, step + run.calls, path) - start)
                add(on_sigma[k], min(run.row, on_sigma.shape[1] - 1), path, on_walk)
            if np.isnan(balance):  # It starts as what today's value calls for.
                add(own, 0, path, on_held * moves(load(rows, 0, path), lowest, highest))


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
