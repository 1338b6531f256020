"""Daily margin calls and close-outs, from a netting set's values on its schedule's days.

The rows that it works on are the gains G on each day that was valued, and then the sum K of all
payments before the first payday and after each.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels import buffers
from mcfarm.kernels.jit import (
    IntVector,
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
from mcfarm.kernels.lanes import (
    AHEAD,
    LANES,
    SOON,
    Lanes,
    add,
    fma,
    load,
    prefetch,
    spread,
    store,
    where,
)
from mcfarm.valuation.batch import Batch, padded
from mcfarm.valuation.collateral import CSA
from mcfarm.valuation.daily.schedule import DailySchedule
from mcfarm.valuation.daily.transfers import MinimumTransfer, required

# An interval of close-outs, which are alike.
_INTERVAL = record(
    call=int,  # the row of G at its bucket's margin call
    closeout=int,
    scale=float,
    paid_by_call=int,  # a row of K
    paid=int,
    keeps_balance=bool,  # whether its margin call is today's, and the CSA states what we hold
    bucket=int,  # its deflator is between that of this bucket and that of the one before,
    earlier=float,  # which has this weight
)
Intervals = Annotated[NDArray[np.void], records(_INTERVAL)]
_NO_WEIGHTS = np.zeros((0, 0))


class MarginCalls(NamedTuple):
    """What close-outs need of a batch, on padded paths."""

    rows: Matrix  # of G and K
    uncalled: Matrix  # [interval, path], or empty without a minimum transfer


@dataclass(frozen=True, eq=False)
class DailyMargining:
    """Turns values [day, then payday, path] into exposures [interval, path]."""

    intervals: Intervals
    paid: IntVector  # [day], how many paydays have passed
    terms: Vector  # the CSA's `unmargined` values, balance and independent amount, and the sign
    minimum_transfer: MinimumTransfer | None

    @classmethod
    def of(cls, schedule: DailySchedule, csa: CSA | None, seed: int) -> Self:
        """Without a CSA, no value needs margin."""
        csa = csa or CSA(threshold=np.inf)
        # The scale may carry an option's value past 0, which must make no exposure and no call.
        if schedule.sign:
            never = "own_threshold" if schedule.sign > 0 else "threshold"
            csa = csa.replace(**{"own_threshold": -csa.unmargined[0]} | {never: np.inf})
        days, ends, paydays = schedule.days, schedule.ends, schedule.paydays
        valued = np.searchsorted(days, [schedule.margin_calls, schedule.closeouts])
        calls = ends - schedule.margin_period
        paid_by_call, paid = len(days) + np.searchsorted(paydays, [calls, ends], side="right")
        middles = ends - (np.diff(ends, prepend=-1) - 1) / 2
        position = np.interp(middles, schedule.closeouts, np.arange(len(schedule.closeouts)))
        later = np.maximum(np.ceil(position), 1)
        intervals = table(
            _INTERVAL,
            call=valued[0, schedule.buckets],
            closeout=valued[1, schedule.buckets],
            scale=schedule.scales,
            paid_by_call=paid_by_call,
            paid=paid if csa.margin_period_flows == "paid" else paid_by_call,
            keeps_balance=(calls <= 0) & (csa.balance is not None),
            bucket=later,
            earlier=later - position,
        )
        terms = np.array(
            [*csa.unmargined, csa.balance or 0.0, csa.independent_amount, schedule.sign]
        )
        minimum = MinimumTransfer.of(schedule, csa, seed) if csa.minimum_transfer else None
        return cls(intervals, np.searchsorted(paydays, days, "right"), terms, minimum)

    @classmethod
    def on_grid(cls, csa: CSA | None, dates: int, running: int, today: int) -> Self:
        """Restate a `GridMargining`, whose arguments these are, for the sake of its adjoint."""
        numbers = np.arange(running if csa else dates)
        csa, rows = csa or CSA(threshold=np.inf), dates * (2 if csa else 1)
        intervals = table(
            _INTERVAL,
            call=rows - dates + numbers,
            closeout=numbers,
            scale=1.0,
            paid_by_call=rows,
            paid=rows,
            keeps_balance=(numbers < today) & (csa.balance is not None),
            bucket=numbers,
            earlier=0.0,
        )
        terms = np.array([*csa.unmargined, csa.balance or 0.0, csa.independent_amount, 0])
        minimum = (
            MinimumTransfer.on_grid(csa, dates, running, today) if csa.minimum_transfer else None
        )
        return cls(intervals, np.zeros(rows, np.int64), terms, minimum)

    def exposures(self, values: Matrix, deflators: Matrix, batch: Batch) -> Matrix:
        """Return (value - collateral) / N, given deflators [bucket, path]."""
        return self.weighted(values, deflators, batch, _NO_WEIGHTS)

    def weighted(self, values: Matrix, deflators: Matrix, batch: Batch, weights: Matrix) -> Matrix:
        """Return sums of those, as `mcfarm.valuation.margining.weighted` does."""
        return self.closed_out(self.calls(values, batch), deflators, batch, weights)

    def calls(self, values: Matrix, batch: Batch) -> MarginCalls:
        """Make the margin calls."""
        rows, minimum = self.gains(values), self.minimum_transfer
        return MarginCalls(rows, minimum.uncalled(rows, batch) if minimum else rows[:0])

    def closed_out(
        self, calls: MarginCalls, deflators: Matrix, batch: Batch, weights: Matrix
    ) -> Matrix:
        """Return the `weighted` sums after those calls."""
        rows, uncalled = calls
        count, paths = len(weights) or len(self.intervals), rows.shape[1]
        out = np.zeros((count + 1, paths)) if len(weights) else buffers.empty(count, paths)
        _close_out(rows, padded(deflators), uncalled, self.intervals, self.terms, weights, out)
        return np.ascontiguousarray(out[:count, : len(batch.paths)])

    def gains(self, values: Matrix, tile: slice = slice(0, None)) -> Matrix:
        """Return the rows of G and K, on some of the padded paths."""
        values = padded(values)
        rows = buffers.empty(len(values) + 1, values[:, tile].shape[1])
        _gains(values, tile.start, self.paid, rows)
        return rows


@kernel
def _gains(values: Matrix, first: int, paid: IntVector, rows: OutMatrix) -> None:
    """Fill the rows of G and K, for the paths from the `first` on."""
    days = len(paid)
    for path in range(0, rows.shape[1], LANES):
        store(rows, days, path, spread(0.0))
    for row in range(days, len(values)):
        for path in range(0, rows.shape[1], LANES):
            prefetch(values, row + AHEAD, first + path)
            store(rows, row + 1, path, load(rows, row, path) + load(values, row, first + path))
    for day in range(days):
        for path in range(0, rows.shape[1], LANES):
            prefetch(values, day + AHEAD, first + path)
            so_far = load(rows, days + paid[day], path)
            store(rows, day, path, load(values, day, first + path) + so_far)


@kernel
def _close_out(
    rows: Matrix,
    deflators: Matrix,
    uncalled: Matrix,  # [interval, path], or empty without a minimum transfer
    intervals: Intervals,
    terms: Vector,
    weights: Matrix,  # [sum, interval]. If there are any, `out` takes the sums and one more row.
    out: OutMatrix,
) -> None:
    lowest, highest, balance, independent_amount, sign = terms
    sums = len(weights)
    for n, interval in enumerate(intervals):
        own, keeps_balance, bucket, share = (
            rows_of(interval),
            interval.keeps_balance,
            interval.bucket,
            interval.earlier,
        )
        for path in range(0, rows.shape[1], LANES):
            value, at_call = closed_out(rows, own, path)
            value = where(value * sign < 0.0, 0.0, value)
            held = spread(balance) if keeps_balance else required(at_call, lowest, highest)
            prefetch(rows, own[1] + SOON, path)
            prefetch(deflators, bucket + SOON, path)
            if len(uncalled):
                prefetch(uncalled, n + SOON, path)
                held -= load(uncalled, n, path)
            later, earlier = (
                load(deflators, bucket, path),
                load(deflators, max(bucket - 1, 0), path),
            )
            exposure = (value - (held + independent_amount)) * fma(share, earlier - later, later)
            store(out, len(out) - 1 if sums else n, path, exposure)
        for k in range(sums):
            weight, side = weights[k, n], 1.0 - 2 * (k % 2)
            for path in range(0, rows.shape[1] if weight else 0, LANES):
                exposure = side * load(out, sums, path)
                add(out, k, path, where(exposure > 0.0, weight * exposure, 0.0))


@inline
def rows_of(interval: Record) -> tuple[int, int, int, int, float]:
    """Return what `closed_out` needs, as numbers that can stay in registers."""
    return interval.call, interval.closeout, interval.paid_by_call, interval.paid, interval.scale


@inline
def closed_out(
    rows: Matrix, own: tuple[int, int, int, int, float], path: int
) -> tuple[Lanes, Lanes]:
    """Return the values at an interval's close-out and at its margin call."""
    call, closeout, paid_by_call, paid, scale = own
    gains = load(rows, call, path)
    at_call = gains - load(rows, paid_by_call, path)
    gains = fma(scale, load(rows, closeout, path) - gains, gains)
    return gains - load(rows, paid, path), at_call
