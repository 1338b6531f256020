"""One step of the LIBOR market model's forwards and accounts, on WIDTH paths.

`LiborMarketModel` states the SDE and its schemes. The drift is a running sum for each factor, so a
step costs periods x factors and not periods^2: Joshi (2003), "Rapid computation of drifts in a
reduced factor LIBOR market model".
"""

import math

import numpy as np

from mcfarm.kernels.elementary import quick_exp
from mcfarm.kernels.jit import (
    Cube,
    Matrix,
    OutMatrix,
    inline,
)
from mcfarm.kernels.lanes import LANES, Lanes, fma, load, spread, store, where
from mcfarm.models.lmm import volatility_step
from mcfarm.models.lmm.records import (
    BANK,
    BEFORE,
    EXCESS,
    GROUP,
    NEXT_AT_FIXING,
    NEXT_BEFORE,
    OVERNIGHT,
    WIDTH,
    Periods,
)


@inline
def start(forwards: OutMatrix, periods: Periods, carried: OutMatrix) -> None:
    """Set today's state."""
    for lane in range(0, WIDTH, LANES):
        for account in (BANK, OVERNIGHT, OVERNIGHT + BEFORE):
            store(carried, account, lane, spread(1.0))
        for period in range(len(periods)):
            store(forwards, period, lane, spread(periods[period].today))
    fix(forwards, periods, 0, carried)


@inline
def move_volatility(
    scales: OutMatrix,
    forwards: Matrix,
    periods: Periods,
    loadings: Matrix,
    shocks: Matrix,
    tile: int,
    step: np.record,
    lognormal: bool,
) -> None:
    """Step lambda, before the forwards move. Between the two measures, dW[0] has a drift."""
    for lane in range(0, WIDTH, LANES):
        total = spread(0.0)
        for i in range(step.live, step.drift_end):
            total = fma(drift_weight(forwards, periods, i, lane, lognormal), loadings[i, 1], total)
        total *= volatility_step.held(scales, lane)
        first = fma(step.drift, total, load(shocks, 0, tile + lane))
        volatility_step.move(scales, lane, step, first, load(shocks, len(shocks) - 1, tile + lane))


@inline
def advance(
    rates: tuple[OutMatrix, ...],
    periods: Periods,
    loadings: Matrix,
    increments: Matrix,
    factors: int,
    tile: int,
    step: np.record,
    flags: tuple[bool, bool, bool],
    scales: Matrix,
    highest: float,
) -> None:
    """Take one step from the `old` forwards to the `new`, by way of a predictor's `guess`."""
    old, guess, new, weights, changes, predicted = rates
    spot, lognormal, corrected = flags
    shocks = increments[step.node * (factors + (len(scales) > 0)) :][:factors], tile
    for lane in range(0, WIDTH, LANES):
        store(new, step.live - 1, lane, load(old, step.live - 1, lane))
    for correcting in range(1 + corrected):
        # The corrector repeats the step with the drift of the predicted forwards.
        source = guess if correcting else old
        target = new if correcting == corrected else guess
        own = old, source, target, weights, changes, predicted
        stage = spot, correcting < corrected, correcting > 0
        # Each call is inlined, so the usual models' constants take branches out of the inner loop.
        if lognormal and factors <= GROUP:
            _step(own, periods, loadings, (0, GROUP, True), shocks, step, stage, True, scales)
        elif factors == 1:
            _step(own, periods, loadings, (0, 1, True), shocks, step, stage, False, scales)
        else:
            for first in range(0, factors, GROUP):
                group = first, GROUP, first + GROUP >= factors
                _step(own, periods, loadings, group, shocks, step, stage, lognormal, scales)
        for i in range(step.live, step.end if highest < math.inf else 0):
            for lane in range(0, WIDTH, LANES):
                forward = load(target, i, lane)
                store(target, i, lane, where(forward < highest, forward, highest))


@inline
def _step(
    rates: tuple[OutMatrix, ...],
    periods: Periods,
    loadings: Matrix,  # [period, column], as `padded` lays them out
    group: tuple[int, int, bool],  # its first factor, 1 or GROUP of them, and whether it is last
    increments: tuple[Matrix, int],  # [factor, path], and the first of these paths
    step: np.record,
    stage: tuple[bool, bool, bool],
    lognormal: bool,
    scales: Matrix,
) -> None:
    """Add a group of factors to each live forward's change. With the last group, apply it.

    The change of the forward, or of its logarithm, is loading[i] . (dW + dt sum of weight[j]
    loading[j]), over the live j <= i under the spot measure, and with minus the sum over j > i
    under the terminal one. The bracket, over dt, is a running sum that stays in registers. Each
    turn divides for the next period, sums for this one, and updates the one before. Those do not
    wait for each other, so the processor overlaps them.

    A stochastic volatility's lambda costs the loop nothing: it divides dW, and its square
    multiplies the whole change.
    """
    old, source, new, weights, changes, predicted = rates
    (spot, predicting, correcting), (first_factor, width, last) = stage, group
    shocks, tile = increments[0][first_factor:], increments[1]
    length, column = step.length if spot else -step.length, 1 + first_factor
    own, convexity = 1.0 if spot else 0.0, (-0.5 if spot else 0.5) if lognormal else 0.0
    begin, direction = (step.live, 1) if spot else (step.end - 1, -1)
    count = step.end - step.live
    for lane in range(0, WIDTH if count > 0 else 0, LANES):
        scale = volatility_step.held(scales, lane)
        inverse, size = 1.0 / (scale * length), scale * scale * length
        sum0 = load(shocks, 0, tile + lane) * inverse
        sum1 = load(shocks, min(1, len(shocks) - 1), tile + lane) * inverse
        sum2 = load(shocks, min(2, len(shocks) - 1), tile + lane) * inverse
        ahead = drift_weight(source, periods, begin, lane, lognormal)
        change, i = ahead, np.uint64(begin)
        for n in range(count + 1):
            behind, finished, weight = i, change, ahead
            i = np.uint64(begin + direction * min(n, count - 1))
            if first_factor:
                weight, change = load(weights, i, lane), load(changes, i, lane)
            else:
                if n + 1 < count:
                    ahead = drift_weight(
                        source, periods, begin + direction * (n + 1), lane, lognormal
                    )
                change = fma(weight, own, convexity) * loadings[i, 0]
            on0 = loadings[i, column]
            if width > 1:
                on1, on2 = loadings[i, column + 1], loadings[i, column + 2]
                change = fma(sum1, on1, fma(sum2, on2, change))
                sum1, sum2 = fma(weight, on1, sum1), fma(weight, on2, sum2)
            change, sum0 = fma(sum0, on0, change), fma(weight, on0, sum0)
            if not last:
                if n < count:
                    store(weights, i, lane, weight)
                    store(changes, i, lane, change)
                continue
            change *= size
            if n:
                if predicting:
                    store(predicted, behind, lane, finished)
                elif correcting:
                    finished = 0.5 * (finished + load(predicted, behind, lane))
                forward = _stepped(load(old, behind, lane), finished, periods[behind], lognormal)
                store(new, behind, lane, forward)


@inline
def drift_weight(forwards: Matrix, periods: Periods, i: int, lane: int, lognormal: bool) -> Lanes:
    """Return accrual (forward + displacement) / (1 + accrual forward), with 1 above if normal."""
    forward = load(forwards, i, lane)
    above = forward + periods[i].displacement if lognormal else spread(1.0)
    return above / (forward + periods[i].inverse_accrual)


@inline
def _stepped(forward: Lanes, change: Lanes, period: np.record, lognormal: bool) -> Lanes:
    if lognormal:
        return fma(forward + period.displacement, quick_exp(change), -period.displacement)
    # A forward at or below -1 / accrual would give bonds that are finite but meaningless.
    return where(forward + change > -period.inverse_accrual, forward + change, math.nan)


def padded(loadings: Cube) -> Cube:
    """Return [step, period, column]: the sum of squares, then the factors in whole groups."""
    factors = loadings.shape[2]
    table = np.zeros((*loadings.shape[:2], 1 + -(-factors // GROUP) * GROUP))
    table[:, :, 1 : 1 + factors] = loadings
    for factor in range(factors):
        table[:, :, 0] += loadings[:, :, factor] ** 2
    return table


@inline
def growth_of(forwards: Matrix, periods: Periods, period: int, lane: int) -> Lanes:
    """Return 1 + accrual x forward."""
    return fma(load(forwards, period, lane), periods[period].accrual, 1.0)


@inline
def fix(forwards: Matrix, periods: Periods, period: int, carried: OutMatrix) -> None:
    """Roll the bank account over a period that has just fixed."""
    following = min(period + 1, len(periods) - 1)
    for lane in range(0, WIDTH, LANES):
        growth = growth_of(forwards, periods, period, lane) * (1 / periods[period].basis)
        store(carried, BANK, lane, load(carried, BANK, lane) * growth)
        growth = growth_of(forwards, periods, following, lane)
        store(carried, NEXT_AT_FIXING, lane, growth)
        store(carried, NEXT_BEFORE, lane, growth)
        store(carried, EXCESS, lane, spread(0.0))
        store(carried, EXCESS + BEFORE, lane, spread(0.0))


@inline
def accrue(forwards: Matrix, periods: Periods, step: np.record, carried: OutMatrix) -> None:
    """Move the overnight account from its last rebalancing to the end of a step."""
    for lane in range(0, WIDTH, LANES):
        growth = growth_of(forwards, periods, step.live, lane)
        change = 1.0 - load(carried, NEXT_BEFORE, lane) / growth
        gain = load(carried, OVERNIGHT + BEFORE, lane) * change
        for row, holding in ((OVERNIGHT, step.holding), (EXCESS, step.excess)):
            value = fma(gain, holding, load(carried, row + BEFORE, lane))
            store(carried, row, lane, value)
            if step.rebalances:
                store(carried, row + BEFORE, lane, value)
        if step.rebalances:
            store(carried, NEXT_BEFORE, lane, growth)
