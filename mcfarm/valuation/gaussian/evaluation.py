"""The kernels that value holdings, on paths that are given by their states."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import (
    IntMatrix,
    Matrix,
    OutCube,
    OutMatrix,
    Record,
    Vector,
    inline,
    kernel,
    record,
    records,
)
from mcfarm.kernels.lanes import LANES, Lanes, fma, load, spread, store
from mcfarm.kernels.splines import on_lanes
from mcfarm.valuation.batch import WIDTH
from mcfarm.valuation.gaussian.portfolio import ALWAYS

NO_ROW = -1
_VALUES, _X, _ACCOUNTS = range(3)

# From the time number `first` up to `end`, a path holds a polynomial times its decision times
#     constant + amount exp(level + slope x row + other_slope x other_row)
# The polynomial is in the bank account if it is `compounding`, and otherwise in x. A holding with a
# payday pays that multiplier then.
HOLDING = record(
    decision=int,
    first=int,
    end=int,
    payday=int,
    compounding=bool,
    degree=int,
    offset=int,  # of its coefficients
    constant=float,
    amount=float,
    level=float,
    row=int,
    slope=float,
    other_row=int,
    other_slope=float,
)
# The splines from `offset` on, at some times, on the paths where a decision has not been taken.
STRIP = record(decision=int, first=int, end=int, offset=int)
Holdings = Annotated[NDArray[np.void], records(HOLDING)]
Strips = Annotated[NDArray[np.void], records(STRIP)]


@kernel
def add_options(
    table: Matrix,
    held: Matrix,
    states: IntMatrix,
    strips: Strips,
    splines: Matrix,
    knots: Matrix,  # [spline, (first knot, 1 / step)]
    derivative: int,
    out: OutMatrix,
) -> None:
    """Add the continuation values, or one of their derivatives in x, to out[time, path]."""
    for strip in strips:
        for time in range(strip.first, strip.end):
            row = strip.offset + time - strip.first
            low, scale = knots[row, 0], knots[row, 1]
            size = scale**derivative
            for path in range(0, out.shape[1], LANES):
                alive = spread(size)
                if strip.decision != ALWAYS:
                    alive -= size * load(held, strip.decision, path)
                position = (load(table, states[0, time], path) - low) * scale
                value = on_lanes(splines, row, position, derivative)
                store(out, time, path, fma(alive, value, load(out, time, path)))


@kernel
def add_holdings(
    table: Matrix,
    held: Matrix,
    states: IntMatrix,  # [(x, y), time]: their rows, or NO_ROW for a y that nothing needs
    log_accounts: Vector,  # [time], less y
    holdings: Holdings,
    coefficients: Vector,
    options: Matrix,  # [time, path], up to the last time that has any
    targets: IntMatrix,  # [target, (row of `out`, time or payday, row of its FX rate or NO_ROW)]
    local: OutCube,  # [(values, x, accounts), time and then payday, WIDTH]
    out: OutMatrix,
) -> None:
    """Add a portfolio's values and payments to out[row, path]."""
    values, times = local[_VALUES], states.shape[1]
    for path in range(0, out.shape[1], WIDTH):
        for row in range(len(values)):
            for lane in range(0, WIDTH, LANES):
                start = load(options, row, path + lane) if row < len(options) else spread(0.0)
                store(values, row, lane, start)
        for time in range(times):
            for lane in range(0, WIDTH, LANES):
                store(local[_X], time, lane, load(table, states[0, time], path + lane))
                if states[1, time] != NO_ROW:
                    account = exp(load(table, states[1, time], path + lane) + log_accounts[time])
                    store(local[_ACCOUNTS], time, lane, account)
        for holding in holdings:
            lower = _multiplier(table, held, holding, path)
            upper = _multiplier(table, held, holding, path + LANES)
            variables, position = local[_X + holding.compounding], holding.offset
            for time in range(holding.first, holding.end):
                x, z = load(variables, time, 0), load(variables, time, LANES)
                a = b = spread(coefficients[np.uint64(position)])
                for n in range(position + 1, position + holding.degree + 1):
                    coefficient = coefficients[np.uint64(n)]
                    a, b = fma(a, x, coefficient), fma(b, z, coefficient)
                position += holding.degree + 1
                store(values, time, 0, fma(a, lower, load(values, time, 0)))
                store(values, time, LANES, fma(b, upper, load(values, time, LANES)))
            if holding.payday >= 0:
                row = times + holding.payday
                store(values, row, 0, lower + load(values, row, 0))
                store(values, row, LANES, upper + load(values, row, LANES))
        for target in range(len(targets)):
            row, source, fx = targets[target, 0], targets[target, 1], targets[target, 2]
            for lane in range(0, WIDTH, LANES):
                rate = spread(1.0) if fx == NO_ROW else load(table, fx, path + lane)
                total = fma(rate, load(values, source, lane), load(out, row, path + lane))
                store(out, row, path + lane, total)


@inline
def _multiplier(table: Matrix, held: Matrix, holding: Record, path: int) -> Lanes:
    amount = spread(holding.constant)
    if holding.row != NO_ROW:
        logs = fma(holding.slope, load(table, holding.row, path), holding.level)
        logs = fma(holding.other_slope, load(table, holding.other_row, path), logs)
        amount = fma(holding.amount, exp(logs), amount)
    return amount * load(held, holding.decision, path)
