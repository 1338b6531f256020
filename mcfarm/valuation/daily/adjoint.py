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
from mcfarm.kernels.jit import IntVector, Matrix, OutCube, OutMatrix, Vector, kernel
from mcfarm.kernels.lanes import LANES, add, fma, load, spread, store, where
from mcfarm.valuation.batch import Batch, padded
from mcfarm.valuation.daily import transfers_adjoint
from mcfarm.valuation.daily.margining import (
    DailyMargining,
    Intervals,
    MarginCalls,
    closed_out,
    rows_of,
)
from mcfarm.valuation.daily.transfers import moves, required

_CACHED = 2**15  # sums x intervals x paths, for which all the arrays take about 1 MB


@dataclass(frozen=True, eq=False)
class MarginingAdjoint:
    """A rule, and weights[sum, interval]. Every array that it returns has padded paths."""

    rule: DailyMargining
    weights: Matrix

    def tiles(self, batch: Batch) -> list[slice]:
        """Cut a batch's padded paths into runs whose derivatives stay in the cache."""
        width, paths = LANES, batch.padded.shape[1]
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
        rows, minimum, calls = self.rule.gains(values, tile), self.rule.minimum_transfer, None
        if minimum:
            calls = transfers_adjoint.Calls.of(
                minimum, rows, buffers.copy(minimum.walk(batch)[:, tile])
            )
        uncalled = calls.uncalled if calls else np.zeros((0, 0, 0))
        deflators = buffers.copy(padded(deflators)[:, tile])
        closeouts, on_rows = self._backward(rows, deflators, uncalled, False, seeds)
        if calls:
            calls.add_adjoint(rows, closeouts, self.weights, on_rows)
        _add_payments(on_rows, self.rule.paid, seeds)
        return np.asarray(closeouts[0])

    def shares(self, calls: MarginCalls, deflators: Matrix) -> tuple[Matrix, Matrix]:
        """Split the first sum into weights [row, path] on the values, and a rest [interval, path].

        The margin that a call requires is in proportion to the value there. The rest comes from
        the independent amount, the minimum transfer and today's balance.
        """
        rows, uncalled = calls.rows, calls.uncalled[None][: len(calls.uncalled)]
        none = buffers.empty(0, 0, 0)
        closeouts, on_rows = self._backward(rows, padded(deflators), uncalled, True, none)
        weights = buffers.empty(1, len(rows) - 1, rows.shape[1])
        _add_payments(on_rows, self.rule.paid, weights)
        return weights[0], closeouts[1]

    def _backward(
        self, rows: Matrix, deflators: Matrix, uncalled: OutCube, euler: bool, seeds: OutCube
    ) -> tuple[OutCube, OutCube]:
        rule, on_rows = self.rule, buffers.zeros(len(self.weights), *rows.shape)
        closeouts = buffers.empty(3, self.weights.shape[1], rows.shape[1])
        closeouts[:, len(rule.intervals) :] = 0.0
        seeds[:, len(rows) - 1 : len(rows) - 1 + len(deflators)] = 0.0
        tables, scratch = (
            (rule.intervals, rule.terms, self.weights),
            buffers.empty(5, rows.shape[1]),
        )
        _close_out(rows, deflators, uncalled, *tables, euler, scratch, closeouts, on_rows, seeds)
        return closeouts, on_rows


@kernel
def _close_out(
    rows: Matrix,
    deflators: Matrix,
    uncalled: OutCube,  # that of `Calls`, or only its first part, or none
    intervals: Intervals,
    terms: Vector,
    weights: Matrix,
    euler: bool,  # whether to give the shares of an allocation, and not derivatives
    scratch: OutMatrix,
    out: OutCube,  # [(exposure, that under a second balance or the rest, deflator), interval, path]
    on_rows: OutCube,
    seeds: OutCube,
) -> None:
    lowest, highest, balance, independent_amount, sign = terms
    paths, first_deflator = rows.shape[1], len(rows) - 1
    for n, interval in enumerate(intervals):
        call, closeout, paid_by_call, paid, scale = own = rows_of(interval)
        keeps_balance, later, share = interval.keeps_balance, interval.bucket, interval.earlier
        earlier, first_weight = max(later - 1, 0), weights[0, n]
        for path in range(0, paths, LANES):
            value, at_call = closed_out(rows, own, path)
            counts = where(value * sign < 0.0, 0.0, spread(1.0))
            margin = required(at_call, lowest, highest)
            net = (
                value * counts - independent_amount - (spread(balance) if keeps_balance else margin)
            )
            other = net
            if len(uncalled):
                other, net = (
                    net + load(uncalled[1 - euler], n, path),
                    net + load(uncalled[0], n, path),
                )
            from_earlier = load(deflators, earlier, path) * share
            deflator = fma(load(deflators, later, path), 1 - share, from_earlier)
            if euler:
                called = where(margin == 0.0, 0.0, margin / at_call)
                other = where(net > 0.0, (net - value * counts + margin) * first_weight, 0.0)
            else:
                called = moves(at_call, lowest, highest) * (1.0 - keeps_balance)
                store(out[0], n, path, net * deflator)
                store(out[2], n, path, deflator)
            store(out[1], n, path, other * deflator)
            for row, part in enumerate(
                (net, deflator * counts, deflator * called, deflator, from_earlier)
            ):
                store(scratch, row, path, part)
        for k in range(len(weights)):
            side, theirs = 1.0 - 2 * (k % 2), on_rows[k]
            signed = side * weights[k, n]
            for path in range(0, paths if signed else 0, LANES):
                net = load(scratch, 0, path)
                weight = where(net * side > 0.0, signed, spread(0.0))
                on_value, on_call = weight * load(scratch, 1, path), weight * load(scratch, 2, path)
                add(theirs, call, path, on_value * (1 - scale) - on_call)
                add(theirs, closeout, path, on_value * scale)
                add(theirs, paid, path, 0.0 - on_value)
                add(theirs, paid_by_call, path, on_call)
                if not euler:
                    on_earlier = weight * net * load(scratch, 4, path)
                    add(seeds[k], first_deflator + earlier, path, on_earlier)
                    add(
                        seeds[k],
                        first_deflator + later,
                        path,
                        weight * net * load(scratch, 3, path) - on_earlier,
                    )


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
