"""Margining run backward: how sums of weighted exposures respond to each of a set's values.

Thresholds and the exposure's positive part have kinks, across which a path's derivative is still
unbiased (Broadie and Glasserman 1996, Estimating security price derivatives using simulation).
Minimum transfers also jump, which `transfers_adjoint` allows for.

The sums are those of `mcfarm.valuation.margining.weighted`. Their derivatives are called seeds,
since the adjoint of the valuation starts from them.
"""

from dataclasses import dataclass

import numpy as np

from mcfarm.kernels import buffers
from mcfarm.kernels.jit import Cube, IntVector, Matrix, OutCube, OutMatrix, Vector, inline, kernel
from mcfarm.kernels.lanes import (
    LANES,
    MOST_LANES,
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
from mcfarm.valuation.daily.margining import (
    DailyMargining,
    Intervals,
    MarginCalls,
    closed_out,
    rows_of,
)
from mcfarm.valuation.daily.transfers import moves, required
from mcfarm.valuation.daily.transfers_adjoint import Calls

_CACHED = 2**15  # sums x intervals x paths, for which all the arrays take about 1 MB


@dataclass(frozen=True, eq=False)
class MarginingAdjoint:
    """A rule, and weights[sum, interval]. Every array that it returns has padded paths."""

    rule: DailyMargining
    weights: Matrix

    def tiles(self, batch: Batch) -> list[slice]:
        """Cut a batch's padded paths into runs whose derivatives stay in the cache."""
        width, paths = MOST_LANES, batch.padded.shape[1]
        while 2 * width * self.weights.size <= _CACHED and paths % (2 * width) == 0:
            width *= 2
        return [slice(first, first + width) for first in range(0, paths, width)]

    def derivatives(
        self,
        values: Matrix,
        deflators: Matrix,
        batch: Batch,
        seeds: OutCube,
        tile: slice = slice(0, None),
    ) -> Matrix:
        """Return the exposures [interval, path], and fill seeds[sum, row, path], on one tile.

        Its first rows take the derivatives to the values, and the next ones those to the
        logarithms of the deflators.
        """
        rule, calls = self.rule, None
        rows, deflators = rule.gains(values, tile), buffers.copy(padded(deflators)[:, tile])
        if minimum := rule.minimum_transfer:
            calls = Calls.of(minimum, rows, buffers.copy(minimum.walk(batch)[:, tile]))
        given = rows, deflators, calls.uncalled if calls else np.zeros((0, 0, 0))
        on_rows = buffers.zeros(len(self.weights), *rows.shape)
        closeouts = buffers.empty(3, self.weights.shape[1], rows.shape[1])
        closeouts[:, len(rule.intervals) :] = 0.0
        seeds[:, len(rows) - 1 : len(rows) - 1 + len(deflators)] = 0.0
        _close_out(*given, rule.intervals, rule.terms, self.weights, closeouts, on_rows, seeds)
        if calls:
            calls.add_adjoint(rows, closeouts, self.weights, on_rows)
        _add_payments(on_rows, rule.paid, seeds)
        return np.asarray(closeouts[0])

    def shares(
        self, calls: MarginCalls, deflators: Matrix, groups: IntVector, parts: Vector
    ) -> tuple[Matrix, Vector, Matrix]:
        """Split the first sum into weights on the values, and a rest.

        The margin that a call requires is in proportion to the value there. The rest comes from
        the independent amount, the minimum transfer and today's balance. Each interval adds one of
        the `parts` of its rest to one of the `groups`.

        Returns:
            The weights [row, path], their sum with the values [path], and the rest [group, path].
        """
        rule, (rows, uncalled) = self.rule, calls
        on_rows, sums = (
            buffers.zeros(1, *rows.shape),
            buffers.zeros(int(groups[-1]) + 2, rows.shape[1]),
        )
        tables = rule.intervals, rule.terms, self.weights[0], groups, parts
        _share(rows, padded(deflators), uncalled, *tables, on_rows[0], sums)
        weights = buffers.empty(1, len(rows) - 1, rows.shape[1])
        _add_payments(on_rows, rule.paid, weights)
        return weights[0], sums[-1], sums[:-1]


@inline
def _pass_on(
    on_value: Lanes,
    on_call: Lanes,
    own: tuple[int, int, int, int, float],
    out: OutMatrix,
    path: int,
) -> None:
    """Run `closed_out` backward, from the weights on the value and on minus that at the call."""
    call, closeout, paid_by_call, paid, scale = own
    add(out, call, path, fma(on_value, 1 - scale, 0.0 - on_call))
    add(out, closeout, path, on_value * spread(scale))
    add(out, paid, path, spread(0.0) - on_value)
    add(out, paid_by_call, path, on_call)


@kernel
def _close_out(
    rows: Matrix,
    deflators: Matrix,
    uncalled: Cube,  # that of `Calls`, or none
    intervals: Intervals,
    terms: Vector,
    weights: Matrix,
    out: OutCube,  # [(exposure, that under a second balance, deflator), interval, path]
    on_rows: OutCube,
    seeds: OutCube,
) -> None:
    lowest, highest, balance, independent_amount, sign = terms
    for n, interval in enumerate(intervals):
        own, keeps_balance, share = rows_of(interval), interval.keeps_balance, interval.earlier
        later, earlier = interval.bucket, max(interval.bucket - 1, 0)
        for path in range(0, rows.shape[1], LANES):
            value, at_call = closed_out(rows, own, path)
            counts = where(value * sign < 0.0, 0.0, spread(1.0))
            held = spread(balance) if keeps_balance else required(at_call, lowest, highest)
            net = other = value * counts - independent_amount - held
            if len(uncalled):
                net, other = net + load(uncalled[0], n, path), net + load(uncalled[1], n, path)
            from_earlier = load(deflators, earlier, path) * share
            from_later = load(deflators, later, path) * (1 - share)
            deflator, called = from_earlier + from_later, moves(at_call, lowest, highest)
            store(out[0], n, path, net * deflator)
            store(out[1], n, path, other * deflator)
            store(out[2], n, path, deflator)
            on_value, on_call = deflator * counts, deflator * called * (1.0 - keeps_balance)
            for k in range(len(weights)):
                side = 1.0 - 2 * (k % 2)
                if weights[k, n]:
                    weight = where(net * side > 0.0, side * weights[k, n], spread(0.0))
                    _pass_on(weight * on_value, weight * on_call, own, on_rows[k], path)
                    add(seeds[k], len(rows) - 1 + earlier, path, weight * net * from_earlier)
                    add(seeds[k], len(rows) - 1 + later, path, weight * net * from_later)


@kernel
def _share(
    rows: Matrix,
    deflators: Matrix,
    uncalled: Matrix,
    intervals: Intervals,
    terms: Vector,
    weights: Vector,
    groups: IntVector,
    parts: Vector,
    on_rows: OutMatrix,
    sums: OutMatrix,  # [each group's rest, and then the weighted values, path]
) -> None:
    lowest, highest, balance, independent_amount, sign = terms
    for n, interval in enumerate(intervals):
        own, keeps_balance, share = rows_of(interval), interval.keeps_balance, interval.earlier
        bucket, size, group, part = interval.bucket, weights[n], groups[n], parts[n]
        for path in range(0, rows.shape[1] if size else 0, LANES):
            value, at_call = closed_out(rows, own, path)
            counts, margin = (
                where(value * sign < 0.0, 0.0, spread(1.0)),
                required(at_call, lowest, highest),
            )
            rest = (margin - balance if keeps_balance else spread(0.0)) - independent_amount
            prefetch(rows, own[1] + SOON, path)
            prefetch(on_rows, own[1] + SOON, path)
            prefetch(deflators, bucket + SOON, path)
            if len(uncalled):
                prefetch(uncalled, n + SOON, path)
                rest += load(uncalled, n, path)
            later, net = load(deflators, bucket, path), value * counts - margin
            deflator = fma(share, load(deflators, max(bucket - 1, 0), path) - later, later)
            weight = where(net + rest > 0.0, deflator * size, 0.0)
            called = where(margin == 0.0, 0.0, margin / at_call)
            _pass_on(weight * counts, weight * called, own, on_rows, path)
            add(sums, group, path, weight * rest * part)
            add(sums, len(sums) - 1, path, weight * net)


@kernel
def _add_payments(on_rows: OutCube, paid: IntVector, seeds: OutCube) -> None:
    """Turn weights on G and K, which it overwrites, into weights on the values and payments."""
    days = len(paid)
    for k, own in enumerate(on_rows):
        for day in range(days):
            for path in range(0, own.shape[1], LANES):
                add(own, days + paid[day], path, load(own, day, path))
                store(seeds[k], day, path, load(own, day, path))
        for row in range(len(own) - 1, days, -1):
            for path in range(0, own.shape[1], LANES):
                add(own, row - 1, path, load(own, row, path))
                store(seeds[k], row - 1, path, load(own, row, path))
