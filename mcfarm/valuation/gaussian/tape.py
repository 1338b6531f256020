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
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from mcfarm.kernels import buffers
from mcfarm.kernels.jit import (
    Cube,
    IntVector,
    Matrix,
    OutMatrix,
    Vector,
    table,
)
from mcfarm.valuation.batch import WIDTH, Batch
from mcfarm.valuation.gaussian.replay import (
    ENTRY,
    EVENT,
    FIRST_FACTOR,
    GROWTH,
    HERMITE,
    NO_TIME,
    ONE,
    TERMS,
    TIME,
    TINY,
    ZERO,
    Entries,
    Events,
    Times,
    replay,
    replay_single,
)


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
        self._rows, self._factors, self._kept, self._count, self._numbers = 1, 0, 1, 0, 0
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
        first = self._factors - count
        return FIRST_FACTOR + np.arange(first, self._factors), slice(first, self._factors)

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
        columns = dict.fromkeys(EVENT.names or (), 0) | {"time": NO_TIME, "lowest": HERMITE}
        if sums:
            coefficients, lengths = sums
            self._coefficients.append(
                coefficients[np.arange(coefficients.shape[1]) < lengths[:, None]]
            )
            fields |= {"length": lengths, "offset": self._numbers + np.cumsum(lengths) - lengths}
            self._numbers += len(self._coefficients[-1])
        events = table(EVENT, **columns | fields)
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

    def finished(self, precision: DTypeLike = float) -> "Recording":
        """Put the events in order. In float32 they run twice as fast, to about six digits."""
        self.add(self.events(0.0, row=[ZERO]), ZERO, 0.0)  # so that no list is empty
        order = np.argsort(np.concatenate(self._positions), kind="stable")
        events, times = np.concatenate(self._events)[order], np.concatenate(self._times)
        owners, rows, weights, *factors = map(np.concatenate, zip(*self._entries, strict=True))
        owners = np.argsort(order)[owners]
        events["end"] = np.cumsum(np.bincount(owners, minlength=len(events)))
        columns = *factors, *(events[x] for x in ("held", "state", "other_state"))
        sources = _renumber([*columns, times["x"], times["y"]])
        entries = table(ENTRY, weight=weights, row=rows, factor=factors[0], other=factors[1])
        # The sums hold as many terms as any event reads before they start again.
        (advancing,) = np.nonzero(events["time"] != NO_TIME)
        restarts = advancing[np.isnan(times["correlation"][events["time"][advancing]])]
        read = np.split(events["lowest"] + events["length"] - HERMITE, restarts)
        needed = np.concatenate([np.maximum.accumulate(each[::-1])[::-1] for each in read])
        times["terms"][events["time"][advancing]] = needed[advancing]
        coefficients = np.concatenate(self._coefficients)
        return Recording(
            events,
            entries[np.argsort(owners, kind="stable")],
            np.where(np.abs(coefficients) < TINY, 0.0, coefficients).astype(precision),
            times,
            sources,
            (len(self.outputs), self._rows, self._kept, self._factors),
        )


def _renumber(columns: list[IntVector]) -> IntVector:
    """Number the factors that are used one after the other, and return `replay`'s sources."""
    used = np.setdiff1d(np.concatenate(columns), [ONE, GROWTH])
    for column in columns:
        own = (column != ONE) & (column != GROWTH)
        column[own] = FIRST_FACTOR + np.searchsorted(used, column[own])
    return np.where(used < 0, used, used - FIRST_FACTOR)


@dataclass(frozen=True, eq=False)
class Recording:
    """A tape that is ready to run."""

    events: Events
    entries: Entries
    coefficients: Vector
    times: Times
    sources: IntVector  # of the factors, as `replay` takes them
    counts: tuple[int, int, int, int]  # of the outputs, rows, kept results and given factors

    def empty_factors(self, batch: Batch) -> OutMatrix:
        """Return [factor, padded path], all of which the caller must fill."""
        return buffers.empty(self.counts[3], batch.padded.shape[1])

    def __call__(self, batch: Batch, factors: Matrix, seeds: Cube, start: int = 0) -> Matrix:
        """Return [output x sum, path], from seeds[sum, seed, padded path] of 1 or 4 sums.

        The seeds may be those of one tile, which begins at the batch's path `start`.
        """
        outputs, rows, kept, _ = self.counts
        out = buffers.empty(outputs, len(seeds), seeds.shape[2])
        precision = self.coefficients.dtype
        local = buffers.empty(
            FIRST_FACTOR + len(self.sources), WIDTH // len(seeds), dtype=precision
        )
        own, saved, sums = (
            buffers.empty(n, WIDTH, dtype=precision) for n in (rows, kept, HERMITE + TERMS)
        )
        program = self.events, self.entries, self.coefficients, self.times, self.sources
        run = replay_single if precision == np.float32 else replay
        run(*program, batch.padded, factors, start, seeds, local, own, saved, sums, out)
        return out.reshape(-1, seeds.shape[2])[:, : len(batch.paths) - start]
