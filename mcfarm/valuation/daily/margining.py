"""Daily margin calls and close-outs, from a netting set's values on its schedule's days.

The rows that it works on are the gains G on each day that was valued, and then the sum K of all
payments before the first payday and after each.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels import buffers
from mcfarm.kernels.jit import (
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
from mcfarm.kernels.lanes import LANES, fma, load, spread, store, where
from mcfarm.valuation.batch import Batch, padded
from mcfarm.valuation.collateral import CSA, Closeout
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


@dataclass(frozen=True, eq=False)
class DailyMargining:
    """Turns values [day, then payday, path] into exposures [interval, path]."""

    intervals: Intervals
    paid: IntVector  # [day], how many paydays have passed
    paydays: int
    terms: (
        Vector  # the CSA's `unmargined` values, its balance, its independent amount, and the sign
    )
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
        return cls(intervals, np.searchsorted(paydays, days, "right"), len(paydays), terms, minimum)

    def exposures(self, values: Matrix, deflators: Matrix, batch: Batch) -> Matrix:
        """Return (value - collateral) / N, given deflators [bucket, path]."""
        return self._run(values, deflators, batch, 1)[0]

    def weighted(self, values: Matrix, deflators: Matrix, batch: Batch, weights: Matrix) -> Matrix:
        """Return sums of those, as `mcfarm.valuation.margining.weighted` does."""
        return self._run(values, deflators, batch, 1, weights)[0]

    def closeout(self, values: Matrix, deflators: Matrix, batch: Batch) -> tuple[Closeout, Matrix]:
        """Return the values and the collateral, and their deflators."""
        _, *parts, interpolated = self._run(values, deflators, batch, 5)
        return Closeout(*parts), interpolated

    def adjoint(self, on_value: Matrix, on_call: Matrix | None) -> Matrix:
        """Turn weights on a Closeout's value and value_at_call into weights on the values."""
        rows = np.zeros((len(self.paid) + self.paydays + 1, on_value.shape[1]))
        on_call = np.zeros_like(on_value) if on_call is None else on_call
        _transpose(on_value, on_call, self.intervals, self.paid, rows)
        return np.delete(rows, len(self.paid), axis=0)  # nothing is paid before the first payday

    def _run(
        self,
        values: Matrix,
        deflators: Matrix,
        batch: Batch,
        outputs: int,
        weights: Matrix = _NO_WEIGHTS,
    ) -> OutCube:
        values, deflators = padded(values), padded(deflators)
        rows = buffers.empty(len(values) + 1, values.shape[1])
        _gains(values, self.paid, rows)
        minimum = self.minimum_transfer
        uncalled = minimum.uncalled(rows, batch) if minimum else rows[:0]
        shape = outputs, len(weights) or len(self.intervals), values.shape[1]
        out = np.zeros(shape) if len(weights) else buffers.empty(*shape)
        _close_out(rows, deflators, uncalled, self.intervals, self.terms, weights, out)
        return np.ascontiguousarray(out[:, :, : len(batch.paths)])


@kernel
def _gains(values: Matrix, paid: IntVector, rows: OutMatrix) -> None:
    """Fill the rows of G and K."""
    days = len(paid)
    for path in range(0, rows.shape[1], LANES):
        store(rows, days, path, spread(0.0))
    for row in range(days, len(values)):
        for path in range(0, rows.shape[1], LANES):
            store(rows, row + 1, path, load(rows, row, path) + load(values, row, path))
    for day in range(days):
        for path in range(0, rows.shape[1], LANES):
            store(rows, day, path, load(values, day, path) + load(rows, days + paid[day], path))


@kernel
def _close_out(
    rows: Matrix,
    deflators: Matrix,
    uncalled: Matrix,  # [interval, path], or empty without a minimum transfer
    intervals: Intervals,
    terms: Vector,
    weights: Matrix,  # [sum, interval]. If there are any, `out` takes the sums [0, sum, path].
    out: OutCube,  # [(exposure, and if there is room a Closeout and its deflator), interval, path]
) -> None:
    lowest, highest, balance, independent_amount, sign = terms
    for n, interval in enumerate(intervals):
        for path in range(0, rows.shape[1], LANES):
            gains = load(rows, interval.call, path)
            at_call = gains - load(rows, interval.paid_by_call, path)
            gains = fma(interval.scale, load(rows, interval.closeout, path) - gains, gains)
            value = gains - load(rows, interval.paid, path)
            value = where(value * sign < 0.0, 0.0, value)
            held = spread(balance) if interval.keeps_balance else required(at_call, lowest, highest)
            if len(uncalled):
                held -= load(uncalled, n, path)
            held += independent_amount
            later = load(deflators, interval.bucket, path)
            earlier = load(deflators, interval.bucket - 1, path)
            deflator = fma(interval.earlier, earlier - later, later)
            exposure = (value - held) * deflator
            if len(weights):
                positive = where(exposure > 0.0, exposure, 0.0)
                for k in range(len(weights)):
                    if weights[k, n]:
                        part = positive - exposure if k % 2 else positive
                        store(out[0], k, path, fma(weights[k, n], part, load(out[0], k, path)))
                continue
            store(out[0], n, path, exposure)
            if len(out) > 1:
                store(out[1], n, path, value)
                store(out[2], n, path, held)
                store(out[3], n, path, at_call)
                store(out[4], n, path, deflator)


@kernel
def _transpose(
    on_value: Matrix, on_call: Matrix, intervals: Intervals, paid: IntVector, rows: OutMatrix
) -> None:
    """Run the linear parts of `_close_out`, and then `_gains`, backward."""
    for n, interval in enumerate(intervals):
        _add(rows[interval.call], on_value[n], 1 - interval.scale)
        _add(rows[interval.closeout], on_value[n], interval.scale)
        _add(rows[interval.paid], on_value[n], -1.0)
        _add(rows[interval.call], on_call[n], 1.0)
        _add(rows[interval.paid_by_call], on_call[n], -1.0)
    for day in range(len(paid)):
        _add(rows[len(paid) + paid[day]], rows[day], 1.0)
    for row in range(len(rows) - 2, len(paid), -1):
        _add(rows[row], rows[row + 1], 1.0)


@inline
def _add(total: Vector, values: Vector, weight: float) -> None:
    for path in range(len(total)):
        total[path] += weight * values[path]
