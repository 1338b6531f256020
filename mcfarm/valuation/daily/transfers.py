"""What a minimum transfer leaves uncalled, when margin is called on every day.

That amount depends on each call since the last transfer, and much of it on how far the value
overshot on single days. So the calls between two valued days a and b are made on a Brownian bridge
u, which runs from -D / 2 to D / 2, where D = G(b) - G(a), with the volatility sigma:

    G(c) = (G(a) + G(b)) / 2 + u(c) + k (u(c)^2 - D^2 / 4) / 2

sigma is the volatility of this set on this path, and k is d log(sigma) / dG, which options give it.
Both are measured from the set's absolute moves between the valued days nearby. The bridge's random
numbers come from a stream that nothing else uses.

A call after its bucket's valued one c* must not see the move that the close-out is exposed to. So
those calls are made on a branch, which is then forgotten. There u is a free walk from 0, and

    G(c) = G(c*) + u(c) + k (u(c)^2 - sigma^2 (c - c*)) / 2
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels import buffers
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
    record,
    records,
    table,
)
from mcfarm.kernels.lanes import (
    LANES,
    Lanes,
    fma,
    load,
    reinterpret,
    spread,
    store,
    where,
)
from mcfarm.sampling.importance import GOLDEN_RATIO
from mcfarm.sampling.philox import TILE, Stream, addresses, fill_pseudo, key_of
from mcfarm.valuation.batch import Batch, padded
from mcfarm.valuation.collateral import CSA
from mcfarm.valuation.daily.schedule import DailySchedule

_CYCLE = 97  # days after which W's steps are used again. It is prime, so no schedule keeps in step.
NEIGHBOURS = 2  # moves on each side that measure sigma
_WIDER = 8  # those that measure k, which takes more
_MOST_SKEW = 0.3  # of k sigma, the share by which a day's move changes the volatility
_USUAL_CALLS = 32  # between two valued days
_NO_INTERVAL = -1

# The calls on so many days after a valued one, whose row of G is `row`.
_RUN = record(row=int, day=int, calls=int, branch=bool)
Runs = Annotated[NDArray[np.void], records(_RUN)]


@inline
def required(value: Lanes, lowest: float, highest: float) -> Lanes:
    """Return the margin that a value calls for, given the CSA's `unmargined` values."""
    capped = where(value > highest, highest, value)
    return value - where(capped < lowest, lowest, capped)


@dataclass(frozen=True, eq=False)
class MinimumTransfer:
    """Gives the margin that is required but not held, on one day of each interval."""

    runs: Runs
    move_weights: Vector  # [valued day]: turns the absolute move that follows it into a sigma
    paid: IntVector  # [day of the call], its row of K
    wanted: IntMatrix  # [(bridge, branch), day of the call], the interval that it stands for
    terms: Vector  # the CSA's `unmargined` values, its minimum transfer, and its balance or NaN
    key: IntVector
    intervals: int
    today: int  # how many of them stand for today's call
    convex: bool  # if not, k is 0

    @classmethod
    def of(cls, schedule: DailySchedule, csa: CSA, seed: int) -> Self:
        """Plan the calls. Rows are numbered as in `DailyMargining`."""
        days, ends, intervals = schedule.days, schedule.ends, np.arange(len(schedule.ends))
        # The day that stands for an interval is spread evenly over it, from one to the next.
        earlier = np.diff(ends, prepend=-1) * (intervals * GOLDEN_RATIO % 1)
        calls = ends - earlier.astype(int) - schedule.margin_period
        intervals, calls = intervals[calls > 0], calls[calls > 0]
        valued = schedule.margin_calls[schedule.buckets[intervals]]
        wanted = np.full((2, ends[-1] + 1), _NO_INTERVAL)
        wanted[(calls > valued).astype(int), calls] = intervals

        counts = np.zeros((len(days), 2), int)  # [valued day, (branch, bridge)]
        np.maximum.at(counts[:, 0], np.searchsorted(days, valued), calls - valued)
        counts[:-1, 1] = np.diff(days)
        row, bridge = np.nonzero(counts)
        runs = table(_RUN, row=row, day=days[row], calls=counts[row, bridge], branch=bridge == 0)
        paid = len(days) + np.searchsorted(schedule.paydays, np.arange(ends[-1] + 1), "right")
        balance = np.nan if csa.balance is None else csa.balance
        terms = np.array([*csa.unmargined, csa.minimum_transfer, balance])
        weights = np.sqrt(np.pi / 2 / np.diff(days))  # as E|Z| = sqrt(2 / pi)
        return cls(
            runs,
            weights,
            paid,
            wanted,
            terms,
            key_of(seed),
            len(ends),
            len(ends) - len(calls),
            schedule.has_options,
        )

    def uncalled(self, rows: Matrix, batch: Batch) -> OutMatrix:
        """Return [interval, path], from the rows of G and K. It is 0 for today's call."""
        out = buffers.empty(self.intervals + 1, rows.shape[1])
        out[: self.today] = 0.0
        tables = self.runs, self.paid, self.wanted, self.terms
        _call(rows, self.walk(batch), self.measured(rows), *tables, out)
        return out[:-1]

    def walk(self, batch: Batch) -> Matrix:
        """Return W[day of the cycle, padded path], which all netting sets share."""
        days = _CYCLE + int(self.runs["calls"].max())
        if len(batch.kept.get(Stream.MARGIN, ((), 0))[0]) < days:
            paths, steps = batch.paths, np.arange(max(days, _CYCLE + _USUAL_CALLS))
            first, skipped = paths.start // TILE * TILE, paths.start % TILE
            walk = buffers.empty(len(steps), -(-(skipped + len(paths)) // TILE) * TILE)
            draws = addresses(steps, Stream.MARGIN, steps, 0)
            fill_pseudo(walk, self.key, draws, first, walk.shape[1], False)
            own = np.cumsum(walk[:, skipped : skipped + len(paths)], axis=0)
            batch.kept[Stream.MARGIN] = padded(own), 0
        return np.asarray(batch.kept[Stream.MARGIN][0])

    def measured(self, rows: Matrix) -> OutCube:
        """Return [(sigma, k), move, path]."""
        moves = len(self.move_weights)
        local, sums = buffers.empty(2, moves, rows.shape[1]), buffers.empty(moves + 1, 4 * LANES)
        _measure(rows, self.move_weights, self.convex, sums, local)
        return local


@kernel
def _measure(rows: Matrix, weights: Vector, convex: bool, sums: OutMatrix, local: OutCube) -> None:
    """Fill `local`. k comes from a regression of absolute moves on G.

    y is a move's size, as a volatility, and x is its middle. `sums` holds the running sums of x, y,
    x^2 and x y side by side, from which their means over any moves follow.
    """
    for path in range(0, rows.shape[1], LANES):
        x = y = xx = xy = spread(0.0)
        today = load(rows, 0, path)
        for move in range(len(weights) + 1):
            for n, total in enumerate((x, y, xx, xy)):
                store(sums, move, n * LANES, total)
            before, after = load(rows, move, path), load(rows, move + 1, path)
            level = 0.5 * (before + after) - today
            size = distance(after, before) * weights[min(move, len(weights) - 1)]
            x, y, xx, xy = x + level, y + size, fma(level, level, xx), fma(level, size, xy)
        for move in range(len(weights)):
            sigma, k = _mean(sums, 1, move, NEIGHBOURS), spread(0.0)
            if convex:
                x, y = _mean(sums, 0, move, _WIDER), _mean(sums, 1, move, _WIDER)
                xx, xy = _mean(sums, 2, move, _WIDER), _mean(sums, 3, move, _WIDER)
                k = _clipped((xy - x * y) / ((xx - x * x) * y), spread(_MOST_SKEW) / sigma)
                k = where(k * k < np.inf, k, 0.0)  # NaN where nothing moves
                level = _mean(sums, 0, move, NEIGHBOURS) - _mean(sums, 0, move, 0)
                sigma -= sigma * _clipped(k * level, spread(0.8))  # from their G to its own
            store(local[0], move, path, sigma)
            store(local[1], move, path, k)


@inline
def _mean(sums: Matrix, column: int, move: int, sides: int) -> Lanes:
    low, high = max(move - sides, 0), min(move + sides + 1, len(sums) - 1)
    return (load(sums, high, column * LANES) - load(sums, low, column * LANES)) * (1 / (high - low))


@kernel
def _call(
    rows: Matrix,
    walk: Matrix,
    local: Cube,
    runs: Runs,
    paid: IntVector,
    wanted: IntMatrix,
    terms: Vector,
    out: OutMatrix,  # its last row holds the balance
) -> None:
    lowest, highest, minimum, balance = terms[0], terms[1], terms[2], terms[3]
    last = len(out) - 1
    for path in range(0, rows.shape[1], LANES):
        today = required(load(rows, 0, path), lowest, highest)
        store(out, last, path, today if np.isnan(balance) else spread(balance))
    for run in runs:
        step, branch = run.day % _CYCLE, np.int64(run.branch)
        move = min(run.row, local.shape[1] - 1)
        for path in range(0, rows.shape[1], LANES):
            sigma, half_k = load(local[0], move, path), 0.5 * load(local[1], move, path)
            middle, half_move = load(rows, run.row, path), spread(0.0)
            # u is trend + sigma x walk, and each of trend and middle moves by a constant a day.
            trend, slope = 0.0 - sigma * load(walk, step, path), spread(0.0)
            decay = half_k * sigma * sigma
            if not run.branch:
                half_move, decay = 0.5 * (load(rows, run.row + 1, path) - middle), spread(0.0)
                middle, trend = middle + half_move * (1 - half_k * half_move), trend - half_move
                end = half_move - sigma * load(walk, step + run.calls, path)
                slope = (end - trend) * (1 / run.calls)
            held = load(out, last, path)
            for n in range(1, run.calls + 1):
                trend, middle = trend + slope, middle - decay
                u = fma(sigma, load(walk, step + n, path), trend)
                gains = fma(fma(half_k, u, 1.0), u, middle)
                margin = required(gains - load(rows, paid[run.day + n], path), lowest, highest)
                held = where(distance(margin, held) < minimum, held, margin)
                interval = wanted[branch, run.day + n]
                if interval != _NO_INTERVAL:
                    store(out, interval, path, margin - held)
            if not run.branch:
                store(out, last, path, held)


@inline
def distance(a: Lanes, b: Lanes) -> Lanes:
    """Return |a - b|."""
    return reinterpret(reinterpret(a - b) & (2**63 - 1))


@inline
def _clipped(x: Lanes, most: Lanes) -> Lanes:
    return where(x > most, most, where(x < 0.0 - most, 0.0 - most, x))
