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
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels import buffers
from mcfarm.kernels.elementary import absolute, clipped
from mcfarm.kernels.jit import (
    Cube,
    IntMatrix,
    IntVector,
    Matrix,
    OutCube,
    OutMatrix,
    Record,
    Vector,
    inline,
    kernel,
    record,
    records,
    table,
)
from mcfarm.kernels.lanes import (
    LANES,
    SOON,
    Lanes,
    fma,
    load,
    prefetch,
    spread,
    store,
    where,
)
from mcfarm.sampling.importance import GOLDEN_RATIO
from mcfarm.sampling.philox import TILE, Stream, addresses, fill_pseudo, key_of
from mcfarm.valuation.batch import Batch, padded
from mcfarm.valuation.collateral import CSA
from mcfarm.valuation.daily.schedule import DailySchedule

CYCLE = 97  # days after which W's steps are used again. It is prime, so no schedule keeps in step.
NEIGHBOURS = 2  # moves on each side that measure sigma
_WIDER = 8  # those that measure k, which takes more
_RING = 2 * _WIDER + 2
_MOST_SKEW = 0.3  # of k sigma, the share by which a day's move changes the volatility
_USUAL_CALLS = 32  # between two valued days
NO_INTERVAL = -1

# The calls on so many days after a valued one, whose row of G is `row`.
_RUN = record(row=int, day=int, calls=int, branch=bool)
Runs = Annotated[NDArray[np.void], records(_RUN)]


@inline
def required(value: Lanes, lowest: float, highest: float) -> Lanes:
    """Return the margin that a value calls for, given the CSA's `unmargined` values."""
    return value - clipped(value, lowest, highest)


@inline
def moves(value: Lanes, lowest: float, highest: float) -> Lanes:
    """Return the derivative of that margin."""
    return where(value > lowest, where(value < highest, 0.0, spread(1.0)), 1.0)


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
        wanted = np.full((2, ends[-1] + 1), NO_INTERVAL)
        wanted[(calls > valued).astype(int), calls] = intervals

        counts = np.zeros((len(days), 2), int)  # [valued day, (branch, bridge)]
        np.maximum.at(counts[:, 0], np.searchsorted(days, valued), calls - valued)
        counts[:-1, 1] = np.diff(days)
        row, bridge = np.nonzero(counts)
        runs = table(_RUN, row=row, day=days[row], calls=counts[row, bridge], branch=bridge == 0)
        paid = len(days) + np.searchsorted(schedule.paydays, np.arange(ends[-1] + 1), "right")
        weights = np.sqrt(np.pi / 2 / np.diff(days))  # as E|Z| = sqrt(2 / pi)
        return cls(
            runs,
            weights,
            paid,
            wanted,
            _terms(csa),
            key_of(seed),
            len(ends),
            len(ends) - len(calls),
            schedule.has_options,
        )

    @classmethod
    def on_grid(cls, csa: CSA, dates: int, running: int, today: int) -> Self:
        """Plan one call for each date, as `DailyMargining.on_grid` numbers the rows."""
        today = max(min(today, running), 1)
        calls = np.arange(today, running)
        runs = table(_RUN, row=dates + calls - 1, day=calls - 1, calls=1, branch=False)
        wanted, paid = (
            np.array([np.arange(dates), np.full(dates, NO_INTERVAL)]),
            np.full(dates, 2 * dates),
        )
        still = np.zeros(2 * dates - 1)  # nothing is bridged
        return cls(runs, still, paid, wanted, _terms(csa), key_of(0), max(running, 1), today, False)

    @property
    def tables(self) -> tuple[Runs, IntVector, IntMatrix, Vector]:
        """What the kernels that make the calls take."""
        return self.runs, self.paid, self.wanted, self.terms

    @cached_property
    def calls(self) -> int:
        """How many there are on a path."""
        return int(self.runs["calls"].sum())

    def uncalled(self, rows: Matrix, batch: Batch) -> OutMatrix:
        """Return [interval, path], from the rows of G and K. It is 0 for today's call."""
        out, balances = (buffers.empty(n, rows.shape[1]) for n in (self.intervals, 1))
        out[: self.today] = 0.0
        _call(rows, self.walk(batch), self.measured(rows), *self.tables, out, balances)
        return out

    def walk(self, batch: Batch) -> Matrix:
        """Return W[day of the cycle, padded path], which all netting sets share."""
        days = CYCLE + int(self.runs["calls"].max(initial=0))
        if len(batch.kept.get(Stream.MARGIN, ((), 0))[0]) < days:
            paths, steps = batch.paths, np.arange(max(days, CYCLE + _USUAL_CALLS))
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
        local, sums = buffers.empty(2, moves, rows.shape[1]), buffers.empty(4, _RING, rows.shape[1])
        _measure(rows, self.move_weights, self.convex, sums, local)
        return local


def _terms(csa: CSA) -> Vector:
    balance = np.nan if csa.balance is None else csa.balance
    return np.array([*csa.unmargined, csa.minimum_transfer, balance])


@kernel
def _measure(rows: Matrix, weights: Vector, convex: bool, sums: OutCube, local: OutCube) -> None:
    """Fill `local`. k comes from a regression of absolute moves on G.

    y is a move's size, as a volatility, and x is its middle. `sums` holds the latest running sums
    of y, x, x^2 and x y, from which their means over the moves near one follow.
    """
    count, paths = len(weights), rows.shape[1]
    sums[:, 0] = 0.0
    for reached in range(count + _WIDER):
        weight, now, ahead = (
            weights[min(reached, count - 1)],
            reached % _RING,
            (reached + 1) % _RING,
        )
        for path in range(0, paths if reached < count else 0, LANES):
            prefetch(rows, reached + 1 + SOON, path)
            prefetch(local[0], reached - _WIDER + SOON, path)
            prefetch(local[1], reached - _WIDER + SOON, path)
            before, after = load(rows, reached, path), load(rows, reached + 1, path)
            x, y = 0.5 * (before + after) - load(rows, 0, path), absolute(after - before) * weight
            for n, term in enumerate((y, x, x * x, x * y)):
                if convex or not n:
                    store(sums[n], ahead, path, load(sums[n], now, path) + term)
        move = reached - _WIDER
        near, wide, own = (
            _window(move, NEIGHBOURS, count),
            _window(move, _WIDER, count),
            _window(move, 0, count),
        )
        for path in range(0, paths if move >= 0 else 0, LANES):
            sigma, k = _mean(sums[0], near, path), spread(0.0)
            if convex:
                y, x = _mean(sums[0], wide, path), _mean(sums[1], wide, path)
                xx, xy = _mean(sums[2], wide, path), _mean(sums[3], wide, path)
                most = spread(_MOST_SKEW) / sigma
                k = clipped((xy - x * y) / ((xx - x * x) * y), 0.0 - most, most)
                k = where(k * k < np.inf, k, 0.0)  # NaN where nothing moves
                level = _mean(sums[1], near, path) - _mean(sums[1], own, path)
                sigma -= sigma * clipped(k * level, -0.8, 0.8)  # from their G to its own
            store(local[0], move, path, sigma)
            store(local[1], move, path, k)


@inline
def _window(move: int, sides: int, count: int) -> tuple[int, int, float]:
    low, high = max(move - sides, 0), min(move + sides + 1, count)
    return low % _RING, high % _RING, 1 / (high - low)


@inline
def _mean(sums: Matrix, window: tuple[int, int, float], path: int) -> Lanes:
    return (load(sums, window[1], path) - load(sums, window[0], path)) * window[2]


@kernel
def _call(
    rows: Matrix,
    walk: Matrix,
    local: Cube,
    runs: Runs,
    paid: IntVector,
    wanted: IntMatrix,
    terms: Vector,
    out: OutMatrix,
    balances: OutMatrix,
) -> None:
    lowest, highest, minimum, balance = terms[0], terms[1], terms[2], terms[3]
    for path in range(0, rows.shape[1], LANES):
        start = required(load(rows, 0, path), lowest, highest)
        store(balances, 0, path, start if np.isnan(balance) else spread(balance))
    for run in runs:
        step, today, calls, wanted_now = (
            run.day % CYCLE,
            run.day,
            run.calls,
            wanted[np.int64(run.branch)],
        )
        # Two sets of lanes go together, since each call has to wait for the one before.
        for path in range(0, rows.shape[1], 2 * LANES):
            upper = path + LANES
            for lane in (path, upper):
                prefetch(rows, run.row + 1 + SOON, lane)
                prefetch(local[0], run.row + SOON, lane)
                prefetch(local[1], run.row + SOON, lane)
            one, two = course(rows, walk, local, run, path), course(rows, walk, local, run, upper)
            a, b = load(balances, 0, path), load(balances, 0, upper)
            for n in range(1, calls + 1):
                payments, interval = paid[np.uint64(today + n)], wanted_now[np.uint64(today + n)]
                one, gains = next_day(one, load(walk, step + n, path))
                first = required(gains - load(rows, payments, path), lowest, highest)
                two, gains = next_day(two, load(walk, step + n, upper))
                second = required(gains - load(rows, payments, upper), lowest, highest)
                a = where(absolute(first - a) < minimum, a, first)
                b = where(absolute(second - b) < minimum, b, second)
                if interval != NO_INTERVAL:
                    prefetch(out, interval + 4 * SOON, path)
                    prefetch(out, interval + 4 * SOON, upper)
                    store(out, interval, path, first - a)
                    store(out, interval, upper, second - b)
            if not run.branch:
                store(balances, 0, path, a)
                store(balances, 0, upper, b)


@inline
def next_day(course: tuple[Lanes, ...], walk: Lanes) -> tuple[tuple[Lanes, ...], Lanes]:
    """Return a `course` one day on, and G there."""
    middle, decay, trend, slope, sigma, half_k = course
    middle, trend = middle - decay, trend + slope
    u = fma(sigma, walk, trend)
    return (middle, decay, trend, slope, sigma, half_k), fma(fma(half_k, u, 1.0), u, middle)


@inline
def course(rows: Matrix, walk: Matrix, local: Cube, run: Record, path: int) -> tuple[Lanes, ...]:
    """Return (middle, decay, trend, slope, sigma, k / 2) as a run starts.

    G is middle + u + k u^2 / 2, where u is trend + sigma x walk. Each day adds the slope to the
    trend, and takes the decay off the middle.
    """
    step, move = run.day % CYCLE, min(run.row, local.shape[1] - 1)
    sigma, half_k = load(local[0], move, path), 0.5 * load(local[1], move, path)
    middle, trend = load(rows, run.row, path), 0.0 - sigma * load(walk, step, path)
    if run.branch:
        return middle, half_k * sigma * sigma, trend, spread(0.0), sigma, half_k
    half_move = 0.5 * (load(rows, run.row + 1, path) - middle)
    middle, trend = middle + half_move * (1 - half_k * half_move), trend - half_move
    end = half_move - sigma * load(walk, step + run.calls, path)
    return middle, spread(0.0), trend, (end - trend) * (1 / run.calls), sigma, half_k
