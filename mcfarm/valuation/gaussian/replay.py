"""The kernel that runs a tape's events.

Its scratch rows are four sets of lanes wide. Those hold four sums on the same paths, or one sum on
four times as many.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import (
    Cube,
    IntVector,
    Matrix,
    OutCube,
    OutMatrix,
    Record,
    Vector,
    in_single_precision,
    inline,
    kernel,
    record,
    records,
)
from mcfarm.kernels.lanes import AHEAD, LANES, Lanes, fma, like, load, prefetch, spread, store

TERMS = 64  # the most Hermite polynomials in a sum
ZERO = 0  # the row that stays empty
ONE, GROWTH, FIRST_FACTOR = range(3)  # factors: 1, the running event's exponential, and the rest
ACCOUNT, HERMITE = 0, 1  # where the running sums of w x the bank account, and of w H_0, are
NO_TIME = -1
TINY = 2.0**-80  # is added and taken off, so that no sum decays into slow subnormal numbers
_ROOTS = np.sqrt(np.arange(TERMS + 1))
# H[n + 1] = _RISING[n] z H[n] + _FALLING[n] H[n - 1]
_RISING, _FALLING = 1 / _ROOTS[1:], -_ROOTS[:-1] / _ROOTS[1:]

# It takes the adjoints in `row`, plus `length` coefficients times the sums from `lowest` on, less
# what was kept in `since`. It keeps the result in `keep`, or passes it times the factor `held` to
# its entries. Its GROWTH is exp(level + slope x state + other_slope x other_state).
# If it has a `time`, it adds the adjoints to the running sums instead.
EVENT = record(
    time=int,
    row=int,
    lowest=int,
    length=int,
    offset=int,
    since=int,
    keep=int,
    held=int,
    end=int,  # of its entries
    level=float,
    state=int,
    slope=float,
    other_state=int,
    other_slope=float,
)
ENTRY = np.dtype([("weight", "f8"), ("row", "u4"), ("factor", "u4"), ("other", "u4")], align=True)
# z = scale x + shift, the bond is exp(level + slope x), and the account is exp(account + y).
TIME = record(
    x=int,
    y=int,
    scale=float,
    shift=float,
    level=float,
    slope=float,
    account=float,
    correlation=float,  # with the z of the time before; NaN if the sums start here
    terms=int,
)
Events = Annotated[NDArray[np.void], records(EVENT)]
Entries = Annotated[NDArray[np.void], records(ENTRY)]
Times = Annotated[NDArray[np.void], records(TIME)]
Four = tuple[Lanes, Lanes, Lanes, Lanes]


@kernel
def replay(
    events: Events,
    entries: Entries,
    coefficients: Vector,
    times: Times,
    sources: IntVector,  # [factor]: a row of the `given`, or -1 less a row of the observations
    observations: Matrix,
    given: Matrix,
    start: int,  # the path of those two that is the first of the seeds
    seeds: Cube,
    factors: OutMatrix,  # [factor, lane]: as wide as the paths that are taken at a time
    rows: OutMatrix,
    kept: OutMatrix,
    sums: OutMatrix,
    out: OutCube,
) -> None:
    """Fill out[output, sum, path] from seeds[sum, seed, path], and the `given` factors."""
    width, first_seed = factors.shape[1], 1 + len(out)
    wide, zero = width > LANES, spread(0.0)
    for path in range(0, out.shape[2], width):
        for n, row in enumerate(sources):
            later = sources[min(n + AHEAD, len(sources) - 1)]
            for lane in range(0, width, LANES):
                column = start + path + lane
                prefetch(observations if later < 0 else given, max(later, -1 - later), column)
                value = load(observations if row < 0 else given, max(row, -1 - row), column)
                store(factors, FIRST_FACTOR + n, lane, value)
        factors[ONE], kept[0], sums[:] = 1.0, 0.0, 0.0
        for row in range(len(rows)):
            seeded = first_seed <= row < first_seed + seeds.shape[1]
            for n in range(4):
                k, column = (0, path + n * LANES) if wide else (n, path)
                store(
                    rows,
                    row,
                    n * LANES,
                    load(seeds[k], row - first_seed, column) if seeded else zero,
                )
        first = 0
        for event in events:
            (a, b, c, d), (e, f, g, h) = _load(rows, event.row), _load(kept, event.since)
            a, b, c, d = a - e, b - f, c - g, d - h
            if event.time != NO_TIME:
                _advance(times[event.time], factors, wide, (a, b, c, d), sums)
                continue
            offset, lowest = event.offset, event.lowest
            for n in range(event.length):
                size, (e, f, g, h) = coefficients[np.uint64(offset + n)], _load(sums, lowest + n)
                a, b, c, d = fma(size, e, a), fma(size, f, b), fma(size, g, c), fma(size, h, d)
            if event.keep:
                _store(kept, event.keep, (a, b, c, d))
                continue
            for lane in range(0, width if event.state != ONE else 0, LANES):
                logs = fma(event.slope, load(factors, event.state, lane), event.level)
                logs = fma(event.other_slope, load(factors, event.other_state, lane), logs)
                store(factors, GROWTH, lane, _exponential(logs))
            held = _product((a, b, c, d), _factor(factors, event.held, wide))
            for index in range(first, event.end):
                entry = entries[np.uint64(index)]
                if wide:
                    both = _product(_load(factors, entry.factor), _load(factors, entry.other))
                    _add(rows, entry.row, _same(like(entry.weight, a)), _product(both, held))
                else:
                    weight = load(factors, entry.factor, 0) * load(factors, entry.other, 0)
                    _add(rows, entry.row, _same(weight * entry.weight), held)
            first = event.end
        for output in range(len(out)):
            for n in range(4):
                k, column = (0, path + n * LANES) if wide else (n, path)
                store(out[output], k, column, load(rows, 1 + output, n * LANES))


replay_single = in_single_precision(replay, "coefficients", "factors", "rows", "kept", "sums")


@inline
def _advance(time: Record, factors: Matrix, wide: bool, weights: Four, sums: OutMatrix) -> None:
    """Scale the running sums to a new time, and add its adjoints."""
    correlation = time.correlation
    if np.isnan(correlation):
        sums[:] = correlation = 0.0
    if time.y != ONE:
        _add(sums, ACCOUNT, _exp(factors, time.y, wide, 1.0, time.account), weights)
    (a, b, c, d), scale, shift = _factor(factors, time.x, wide), time.scale, time.shift
    z = fma(scale, a, shift), fma(scale, b, shift), fma(scale, c, shift), fma(scale, d, shift)
    hermite, before = _exp(factors, time.x, wide, time.slope, time.level), _same(like(0.0, a))
    series, power = sums[HERMITE:], 1.0
    for n in range(np.uint64(time.terms)):
        for k in range(4):
            total = fma(load(series, n, k * LANES), power, fma(hermite[k], weights[k], TINY))
            store(series, n, k * LANES, total - TINY)
        a = _following(z[0], hermite[0], before[0], n)
        if wide:
            b = _following(z[1], hermite[1], before[1], n)
            c, d = (
                _following(z[2], hermite[2], before[2], n),
                _following(z[3], hermite[3], before[3], n),
            )
        hermite, before = (a, b, c, d) if wide else _same(a), hermite
        power = power * correlation if power > TINY else 0.0


@inline
def _following(z: Lanes, hermite: Lanes, before: Lanes, n: int) -> Lanes:
    return fma(z * _RISING[n], hermite, before * _FALLING[n])


@inline
def _exp(factors: Matrix, row: int, wide: bool, slope: float, level: float) -> Four:
    first = _exponential(fma(slope, load(factors, row, 0), level))
    if not wide:
        return _same(first)
    _, b, c, d = _load(factors, row)
    b, c, d = fma(slope, b, level), fma(slope, c, level), fma(slope, d, level)
    return first, _exponential(b), _exponential(c), _exponential(d)


@inline
def _exponential(x: Lanes) -> Lanes:
    return like(exp(like(x, spread(0.0))), x)


@inline
def _factor(factors: Matrix, row: int, wide: bool) -> Four:
    return _load(factors, row) if wide else _same(load(factors, row, 0))


@inline
def _same(lanes: Lanes) -> Four:
    return lanes, lanes, lanes, lanes


@inline
def _load(rows: Matrix, row: int) -> Four:
    a, b = load(rows, row, 0), load(rows, row, LANES)
    return a, b, load(rows, row, 2 * LANES), load(rows, row, 3 * LANES)


@inline
def _store(rows: OutMatrix, row: int, four: Four) -> None:
    store(rows, row, 0, four[0])
    store(rows, row, LANES, four[1])
    store(rows, row, 2 * LANES, four[2])
    store(rows, row, 3 * LANES, four[3])


@inline
def _product(x: Four, y: Four) -> Four:
    return x[0] * y[0], x[1] * y[1], x[2] * y[2], x[3] * y[3]


@inline
def _add(rows: OutMatrix, row: int, x: Four, y: Four) -> None:
    a, b, c, d = _load(rows, row)
    _store(
        rows, row, (fma(x[0], y[0], a), fma(x[1], y[1], b), fma(x[2], y[2], c), fma(x[3], y[3], d))
    )
