"""Each part of the LIBOR market model's step, run backward.

With x the forwards, or the logarithms of the displaced ones, a step adds dt C w(x) to x, where C
is a triangle of the covariance. So it adds dt w'(x) C^T a to the weights a on x, and C^T a is a
running sum as the drift is: Giles and Glasserman (2006), "Smoking adjoints: fast Monte Carlo
Greeks".
"""

import numpy as np

from mcfarm.kernels.jit import (
    Matrix,
    OutCube,
    OutMatrix,
    Record,
    inline,
)
from mcfarm.kernels.lanes import LANES, Lanes, add, fma, load, spread, store
from mcfarm.models.lmm import stepping
from mcfarm.models.lmm.records import (
    BANK,
    BEFORE,
    EXCESS,
    GROUP,
    NEXT_AT_FIXING,
    NEXT_BEFORE,
    NEXT_CHANGE,
    NUMERAIRE,
    OVERNIGHT,
    WIDTH,
    Periods,
    State,
)


@inline
def take(array: OutMatrix, row: int, lane: int) -> Lanes:
    """Read some lanes, and leave zeros."""
    value = load(array, row, lane)
    store(array, row, lane, spread(0.0))
    return value


@inline
def _scale(forwards: Matrix, periods: Periods, period: int, lane: int, lognormal: bool) -> Lanes:
    """Return dL / dx."""
    return load(forwards, period, lane) + periods[period].displacement if lognormal else spread(1.0)


@inline
def undiscount(
    state: State,
    periods: Periods,
    running: int,
    last_bond: int,
    step: Record,
    model: tuple[bool, bool, bool],
    gradient: State,
) -> None:
    """Pass on the gradient in all that `discount` sets, and turn that in L into one in x."""
    (forwards, _, carried), (on_forwards, on_bonds, on_carried) = state, gradient
    following = min(running + 1, len(periods) - 1)
    for lane in range(0, WIDTH, LANES):
        later = take(on_carried, NUMERAIRE, lane)
        if model[0]:
            store(on_carried, BANK, lane, later)
            later = spread(0.0)
        on_change = take(on_carried, NEXT_CHANGE, lane)
        if not step.fixes:
            on_change /= stepping.growth_of(forwards, periods, following, lane)
            store(on_carried, NEXT_AT_FIXING, lane, 0.0 - on_change)
            on_change *= (1.0 - load(carried, NEXT_CHANGE, lane)) * periods[following].accrual
            add(on_forwards, following, lane, on_change)
        for period in range(min(last_bond, len(periods) - 1), running - 1, -1):
            later += take(on_bonds, period + 1, lane)
            total = load(on_forwards, period, lane)
            if period > running:
                total -= later / (load(forwards, period, lane) + periods[period].inverse_accrual)
            total *= _scale(forwards, periods, period, lane, model[1])
            store(on_forwards, period, lane, total)


@inline
def unfix(forwards: Matrix, periods: Periods, period: int, lognormal: bool, on: State) -> None:
    """Run `stepping.fix` backward. `on` are the weights on x, on the ratios and on `carried`."""
    (on_forwards, _, on_carried), following = on, min(period + 1, len(periods) - 1)
    for lane in range(0, WIDTH, LANES):
        weight = load(on_carried, BANK, lane) / stepping.growth_of(forwards, periods, period, lane)
        on_next = take(on_carried, NEXT_AT_FIXING, lane) + take(on_carried, NEXT_BEFORE, lane)
        for i, on_growth in ((period, weight), (following, on_next)):
            scale = _scale(forwards, periods, i, lane, lognormal) * periods[i].accrual
            add(on_forwards, i, lane, on_growth * scale)
        store(on_carried, EXCESS, lane, spread(0.0))
        store(on_carried, EXCESS + BEFORE, lane, spread(0.0))


@inline
def unaccrue(
    forwards: Matrix, periods: Periods, step: Record, before: Matrix, lognormal: bool, on: State
) -> None:
    """Run `stepping.accrue` backward, given the rows of `carried` as they were `before` it."""
    (on_forwards, on_ratios, on_carried), live = on, step.live
    for lane in range(0, WIDTH, LANES):
        on_account, on_excess = take(on_carried, OVERNIGHT, lane), take(on_carried, EXCESS, lane)
        add(on_carried, OVERNIGHT + BEFORE, lane, on_account)
        add(on_carried, EXCESS + BEFORE, lane, on_excess)
        on_growth = spread(0.0)
        if step.rebalances:
            on_account = load(on_carried, OVERNIGHT + BEFORE, lane)
            on_excess = load(on_carried, EXCESS + BEFORE, lane)
            on_growth = take(on_carried, NEXT_BEFORE, lane)
        inverse = 1.0 / stepping.growth_of(forwards, periods, live, lane)
        ratio = load(before, NEXT_BEFORE, lane) * inverse
        account = load(before, OVERNIGHT + BEFORE, lane)
        on_gain = on_account * step.holding + on_excess * step.excess
        on_kappa = on_account * step.holding_slope + on_excess * step.excess_slope
        add(on_ratios, live, lane, on_kappa * account * (1.0 - ratio))
        add(on_carried, OVERNIGHT + BEFORE, lane, on_gain * (1.0 - ratio))
        on_gain *= account * inverse
        add(on_carried, NEXT_BEFORE, lane, 0.0 - on_gain)
        scale = _scale(forwards, periods, live, lane, lognormal) * periods[live].accrual
        add(on_forwards, live, lane, fma(on_gain, ratio, on_growth) * scale)


@inline
def drift_slopes(
    forwards: Matrix,
    periods: Periods,
    step: Record,
    model: tuple[bool, bool, bool],
    share: float,
    out: OutMatrix,
) -> None:
    """Set out[period] = share x dt w'(x), with the sign that the measure gives the drift."""
    length, top = share * (step.length if model[0] else -step.length), 1.0 if model[1] else 0.0
    for period in range(step.live, step.end):
        for lane in range(0, WIDTH, LANES):
            weight = stepping.drift_weight(forwards, periods, period, lane, model[1])
            store(out, period, lane, weight * (top - weight) * length)


@inline
def unstep(
    weights: OutMatrix,
    loadings: Matrix,
    live: int,
    end: int,
    model: tuple[bool, bool, bool],
    scratch: OutCube,  # the `drift_slopes` at the start and at the predicted forwards, and room
) -> None:
    """Take the weights on x back through a step. The first drift also moves the predicted x."""
    (spot, _, corrected), on_drift = model, scratch[2]
    if corrected:  # on_drift = a / 2 + p and then a + p, where p are the weights on that guess
        _add_drift(weights, scratch[1], loadings, live, end, spot, (0.5, 0.0), on_drift)
    else:
        for period in range(live, end):
            for lane in range(0, WIDTH, LANES):
                store(on_drift, period, lane, load(weights, period, lane))
    shares = 1.0, 0.5 if corrected else 0.0
    _add_drift(on_drift, scratch[0], loadings, live, end, spot, shares, weights)


@inline
def _add_drift(
    weights: Matrix,
    slopes: Matrix,
    loadings: Matrix,
    live: int,
    end: int,
    spot: bool,
    shares: tuple[float, float],
    out: OutMatrix,
) -> None:
    """Set out = shares . (weights, out) + slopes x C^T weights.

    For period j, that sums over i >= j under the spot measure, and over i < j under the other.
    """
    for column in range(1, loadings.shape[1], GROUP):
        own, (given, kept) = 1.0 * (spot and column == 1), shares if column == 1 else (0.0, 1.0)
        for lane in range(0, WIDTH, LANES):
            sum0 = sum1 = sum2 = spread(0.0)
            for n in range(end - live):
                j = np.uint64(end - 1 - n if spot else live + n)
                weight, row = load(weights, j, lane), loadings[j]
                on0, on1, on2 = row[column], row[column + 1], row[column + 2]
                total = fma(sum0, on0, fma(sum1, on1, fma(sum2, on2, weight * (own * row[0]))))
                total = fma(total, load(slopes, j, lane), weight * given)
                store(out, j, lane, fma(load(out, j, lane), kept, total) if kept else total)
                sum0 = fma(weight, on0, sum0)
                sum1 = fma(weight, on1, sum1)
                sum2 = fma(weight, on2, sum2)
