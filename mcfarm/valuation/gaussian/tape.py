"""A tape: the backward steps of a valuation, recorded once and then run on every path.

Its rows hold adjoints, one for each sum that is differentiated. An event reads some, and passes
them on to other rows, each times a weight and up to two factors that the path supplies.

Most events ask what a bond or a payoff was worth over all the times so far, weighted by those
times' adjoints w(t). In a one-factor Gaussian model, anything that is to be paid is worth

    P(t, T*) / P(0, T*) x the sum over n of c[n] r(t)^n H_n(z(t))

where T* is a late maturity, z is x standardised under its forward measure, H_n are the normalised
Hermite polynomials, and r(t) is the correlation of z(t) with a later z. This is Mehler's formula.
The c[n] do not depend on t. So a path keeps running sums of w(t) H_n(z(t)), and each cash flow
costs it one dot product with them, however many times see that cash flow.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcfarm.kernels import buffers
from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import (
    Cube,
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
from mcfarm.kernels.lanes import LANES, Lanes, fma, load, spread, store
from mcfarm.valuation.batch import Batch

TERMS = 64  # the most Hermite polynomials in a sum
ZERO = 0  # the row that stays empty
ONE, GROWTH = 0, 1  # factors: 1, and the exponential of the event that is running
ACCOUNT, HERMITE = 0, 1  # where the running sums of w x the bank account, and of w H_0, are
_NONE = -1
_ROOTS = np.sqrt(np.arange(TERMS + 1))
_INVERSE_ROOTS = 1 / _ROOTS[1:]

# It takes the adjoints in `row`, plus `length` coefficients times the sums from `lowest` on, less
# what was kept in `since`. It keeps the result in `keep`, or passes it times the factor `held` to
# its entries. Its GROWTH is exp(level + slope x state + other_slope x other_state).
# If it has a `time`, it adds the adjoints to the running sums instead.
_EVENT = record(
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
_ENTRY = np.dtype([("weight", "f8"), ("row", "u4"), ("factor", "u4"), ("other", "u4")], align=True)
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
_Events = Annotated[NDArray[np.void], records(_EVENT)]
_Entries = Annotated[NDArray[np.void], records(_ENTRY)]
Times = Annotated[NDArray[np.void], records(TIME)]


def observed(rows: IntVector) -> IntVector:
    """Return the factors that are some rows of the table."""
    return -1 - rows


class Moves(NamedTuple):
    """A sparse matrix [thing, output]: how far each thing's logarithm moves for each output."""

    offsets: IntVector  # [thing + 1]
    outputs: IntVector
    sizes: Vector

    @classmethod
    def of(cls, dense: Matrix) -> "Moves":
        """Keep what is more than rounding."""
        things, outputs = np.nonzero(np.abs(dense) > 1e-13)
        return cls(
            np.searchsorted(things, np.arange(len(dense) + 1)), outputs, dense[things, outputs]
        )

    def entries(self, things: IntVector) -> tuple[IntVector, IntVector, Vector]:
        """Return those of some things: where in `things` each is from, its output and its size."""
        counts = np.diff(self.offsets)[things]
        which = np.repeat(np.arange(len(things)), counts)
        own = np.arange(len(which)) + (self.offsets[things] - np.cumsum(counts) + counts)[which]
        return which, self.outputs[own], self.sizes[own]


class Tape:
    """Records events. They run in the order of their positions, and then in that of recording.

    Attributes:
        outputs: The rows that are returned.
        seeds: The rows that the caller fills for each batch.
    """

    def __init__(self, outputs: int, seeds: int) -> None:
        self._rows, self._factors, self._kept, self._count, self._numbers = 1, 2, 1, 0, 0
        self.outputs, self.seeds = self.rows(outputs), self.rows(seeds)
        self._events: list[NDArray[np.void]] = []
        self._positions: list[Vector] = []
        self._coefficients: list[Vector] = [np.zeros(0)]
        self._entries: list[list[NDArray[np.generic]]] = []
        self._times: list[Times] = [np.zeros(0, TIME)]

    def rows(self, count: int) -> IntVector:
        """Return new rows, which start empty."""
        self._rows += count
        return np.arange(self._rows - count, self._rows)

    def factors(self, count: int) -> tuple[IntVector, slice]:
        """Return new factors, and where the caller puts them in a batch's `empty_factors`."""
        self._factors += count
        own = np.arange(self._factors - count, self._factors)
        return own, slice(self._factors - count - 2, self._factors - 2)

    def kept(self, count: int) -> IntVector:
        """Return new places for an event to keep its result in."""
        self._kept += count
        return np.arange(self._kept - count, self._kept)

    def events(
        self,
        positions: ArrayLike,
        sums: tuple[Matrix, IntVector] | None = None,
        **fields: ArrayLike,
    ) -> IntVector:
        """Record events, and return their numbers. `sums` are coefficients and how many count."""
        columns = dict.fromkeys(_EVENT.names or (), 0) | {"time": _NONE, "lowest": HERMITE}
        if sums:
            coefficients, lengths = sums
            self._coefficients.append(
                coefficients[np.arange(coefficients.shape[1]) < lengths[:, None]]
            )
            fields |= {"length": lengths, "offset": self._numbers + np.cumsum(lengths) - lengths}
            self._numbers += len(self._coefficients[-1])
        events = table(_EVENT, **columns | fields)
        self._events.append(events)
        self._positions.append(np.broadcast_to(positions, events.shape).astype(float))
        self._count += len(events)
        return np.arange(self._count - len(events), self._count)

    def advance(self, positions: Vector, rows: IntVector, times: Times) -> None:
        """Add the adjoints in some rows to the running sums, each at one of some times."""
        first = sum(map(len, self._times))
        self._times.append(times)
        self.events(positions, row=rows, time=first + np.arange(len(times)))

    def add(
        self,
        events: IntVector,
        rows: ArrayLike,
        weights: ArrayLike = 1.0,
        factors: ArrayLike = ONE,
        others: ArrayLike = ONE,
    ) -> None:
        """Have each event add to a row its result times a weight and two factors."""
        columns = np.broadcast_arrays(events, rows, weights, factors, others)
        used = columns[2] != 0
        self._entries.append([column[used] for column in columns])

    def add_moves(
        self,
        events: IntVector,
        moves: Moves,
        things: IntVector,
        weights: ArrayLike = 1.0,
        factors: ArrayLike = ONE,
    ) -> None:
        """Have each event, times a weight and a factor, stand for the logarithm of one thing."""
        which, outputs, sizes = moves.entries(things)
        weights, factors = (np.broadcast_to(x, things.shape)[which] for x in (weights, factors))
        self.add(events[which], self.outputs[outputs], sizes * weights, factors)

    def finished(self) -> "Recording":
        """Put the events in order."""
        self.add(self.events(0.0, row=[ZERO]), ZERO, 0.0)  # so that no list is empty
        order = np.argsort(np.concatenate(self._positions), kind="stable")
        events, times = np.concatenate(self._events)[order], np.concatenate(self._times)
        owners, rows, weights, *factors = map(np.concatenate, zip(*self._entries, strict=True))
        owners = np.argsort(order)[owners]
        events["end"] = np.cumsum(np.bincount(owners, minlength=len(events)))
        columns = *factors, events["state"], events["other_state"], times["x"], times["y"]
        states = np.unique(np.concatenate([column[column < 0] for column in columns]))
        for column in columns:
            column[column < 0] = self._factors + np.searchsorted(states, column[column < 0])
        entries = table(_ENTRY, weight=weights, row=rows, factor=factors[0], other=factors[1])
        # The sums hold as many terms as any later event reads.
        needed = np.maximum.accumulate((events["lowest"] + events["length"])[::-1])[::-1] - HERMITE
        advancing = events["time"] != _NONE
        times["terms"][events["time"][advancing]] = needed[advancing]
        return Recording(
            events,
            entries[np.argsort(owners, kind="stable")],
            np.concatenate(self._coefficients),
            times,
            observed(states),
            (len(self.outputs), self._rows, self._kept, self._factors),
        )


@dataclass(frozen=True, eq=False)
class Recording:
    """A tape that is ready to run."""

    events: _Events
    entries: _Entries
    coefficients: Vector
    times: Times
    states: IntVector  # the rows of the table that are factors, after the caller's
    counts: tuple[int, int, int, int]  # of the outputs, rows, kept results and factors

    def empty_factors(self, batch: Batch) -> OutMatrix:
        """Return zeros [factor, padded path], for the caller to fill."""
        return buffers.zeros(self.counts[3] - 2, batch.padded.shape[1])

    def __call__(self, batch: Batch, factors: Matrix, seeds: Cube) -> Matrix:
        """Return [output x sum, path], from seeds[sum, seed, padded path] of 1 or 4 sums."""
        (outputs, rows, kept, count), width = self.counts, len(seeds) * LANES
        out = buffers.empty(outputs, len(seeds), seeds.shape[2])
        local = buffers.empty(count + len(self.states), LANES)
        scratch = buffers.empty(rows, width), buffers.empty(kept, width)
        program = self.events, self.entries, self.coefficients, self.times, self.states
        sums = np.zeros((HERMITE + TERMS, width))
        _run(*program, batch.padded, factors, seeds, local, *scratch, sums, out)
        return out.reshape(-1, seeds.shape[2])[:, : len(batch.paths)]


@kernel
def _run(
    events: _Events,
    entries: _Entries,
    coefficients: Vector,
    times: Times,
    states: IntVector,
    observations: Matrix,
    given: Matrix,
    seeds: Cube,
    factors: OutMatrix,  # [factor, lane]: this and the next three hold 16 paths at a time
    rows: OutMatrix,  # [row, sum x LANES + lane]
    kept: OutMatrix,
    sums: OutMatrix,
    out: OutCube,
) -> None:
    four, first_seed = len(seeds) > 1, 1 + len(out)
    for path in range(0, out.shape[2], LANES):
        store(factors, ONE, 0, spread(1.0))
        for n in range(len(given)):
            store(factors, 2 + n, 0, load(given, n, path))
        for n, state in enumerate(states):
            store(factors, 2 + len(given) + n, 0, load(observations, state, path))
        for k in range(len(seeds)):
            store(kept, 0, k * LANES, spread(0.0))
        for row in range(len(rows)):
            seeded = first_seed <= row < first_seed + seeds.shape[1]
            for k in range(len(seeds)):
                start = load(seeds[k], row - first_seed, path) if seeded else spread(0.0)
                store(rows, row, k * LANES, start)
        first = 0
        for event in events:
            a = b = c = d = load(rows, event.row, 0) - load(kept, event.since, 0)
            if four:
                b = load(rows, event.row, LANES) - load(kept, event.since, LANES)
                c = load(rows, event.row, 2 * LANES) - load(kept, event.since, 2 * LANES)
                d = load(rows, event.row, 3 * LANES) - load(kept, event.since, 3 * LANES)
            if event.time != _NONE:
                _advance(times[event.time], factors, four, a, b, c, d, sums)
                continue
            for n in range(event.length):
                size, term = coefficients[np.uint64(event.offset + n)], event.lowest + n
                a = fma(size, load(sums, term, 0), a)
                if four:
                    b = fma(size, load(sums, term, LANES), b)
                    c = fma(size, load(sums, term, 2 * LANES), c)
                    d = fma(size, load(sums, term, 3 * LANES), d)
            if event.keep:
                store(kept, event.keep, 0, a)
                if four:
                    store(kept, event.keep, LANES, b)
                    store(kept, event.keep, 2 * LANES, c)
                    store(kept, event.keep, 3 * LANES, d)
                continue
            if event.state != ONE:
                logs = fma(event.slope, load(factors, event.state, 0), event.level)
                logs = fma(event.other_slope, load(factors, event.other_state, 0), logs)
                store(factors, GROWTH, 0, exp(logs))
            held = load(factors, event.held, 0)
            for index in range(first, event.end):
                entry = entries[np.uint64(index)]
                weight = load(factors, entry.factor, 0) * load(factors, entry.other, 0)
                _add(rows, entry.row, four, weight * (held * entry.weight), a, b, c, d)
            first = event.end
        for output in range(len(out)):
            for k in range(len(seeds)):
                store(out[output], k, path, load(rows, 1 + output, k * LANES))


@inline
def _add(
    rows: OutMatrix, row: int, four: bool, weight: Lanes, a: Lanes, b: Lanes, c: Lanes, d: Lanes
) -> None:
    store(rows, row, 0, fma(weight, a, load(rows, row, 0)))
    if four:
        store(rows, row, LANES, fma(weight, b, load(rows, row, LANES)))
        store(rows, row, 2 * LANES, fma(weight, c, load(rows, row, 2 * LANES)))
        store(rows, row, 3 * LANES, fma(weight, d, load(rows, row, 3 * LANES)))


@inline
def _advance(
    time: Record,
    factors: Matrix,
    four: bool,
    a: Lanes,
    b: Lanes,
    c: Lanes,
    d: Lanes,
    sums: OutMatrix,
) -> None:
    """Scale the running sums to a new time, and add its adjoints."""
    correlation = time.correlation
    if np.isnan(correlation):
        sums[:] = correlation = 0.0
    if time.y != ONE:
        _add(sums, ACCOUNT, four, exp(load(factors, time.y, 0) + time.account), a, b, c, d)
    x = load(factors, time.x, 0)
    z, power = fma(time.scale, x, time.shift), 1.0
    hermite, before = exp(fma(time.slope, x, time.level)), spread(0.0)
    for n in range(time.terms):
        row = HERMITE + n
        store(sums, row, 0, fma(hermite, a, load(sums, row, 0) * power))
        if four:
            store(sums, row, LANES, fma(hermite, b, load(sums, row, LANES) * power))
            store(sums, row, 2 * LANES, fma(hermite, c, load(sums, row, 2 * LANES) * power))
            store(sums, row, 3 * LANES, fma(hermite, d, load(sums, row, 3 * LANES) * power))
        following = fma(z * _INVERSE_ROOTS[n], hermite, before * (-_ROOTS[n] * _INVERSE_ROOTS[n]))
        hermite, before = following, hermite
        power = power * correlation if power > 1e-100 else 0.0
