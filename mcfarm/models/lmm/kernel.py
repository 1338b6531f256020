"""The LIBOR market model's path loop: step the forwards, and read observables off them."""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import Cube, Matrix, OutMatrix, inline, kernel, records
from mcfarm.kernels.lanes import LANES, Lanes, fma, load, spread, store, where
from mcfarm.market.observables import NO_FACTOR, NO_STATE

WIDTH = 4 * LANES  # paths stepped together, so that their forwards stay in the fastest cache

PERIOD = np.dtype(
    [("initial", "f8"), ("accrual", "f8"), ("displacement", "f8"), ("basis", "f8")], align=True
)
# A move goes from a grid time to the next, or to a time between, and then observes there.
MOVE = np.dtype(
    [
        ("node", "i8"),  # whose increments it uses
        ("length", "f8"),
        ("live", "i8"),  # the first period that is not fixed during the move
        ("end", "i8"),  # the period after the last that it steps
        ("on_grid", "?"),  # if not, later moves do not start from it
        ("fixes", "?"),  # it ends where period `live` starts
        ("reach", "i8"),  # the last tenor date whose bond its rows need; 0 if they need none
        ("first_row", "i8"),
        ("end_row", "i8"),
    ],
    align=True,
)
# A row's first asset is its unit. The others are its terms.
ROW = np.dtype(
    [("place", "i8"), ("state", "i8"), ("shift", "f8"), ("first_asset", "i8"), ("end_asset", "i8")],
    align=True,
)
# An asset is (level + slope L[period]) x the bond at the end of the period, or level x N. In the
# running period, (tilt + tilt_slope L[period]) x `_TILT` joins the bracket.
ASSET = np.dtype(
    [("period", "i8"), ("factor", "i8")]
    + [(name, "f8") for name in ("level", "slope", "tilt", "tilt_slope")]
)
NUMERAIRE_PERIOD = -1

Periods = Annotated[NDArray[Any], records(PERIOD)]
Moves = Annotated[NDArray[Any], records(MOVE)]
Rows = Annotated[NDArray[Any], records(ROW)]
Assets = Annotated[NDArray[Any], records(ASSET)]

# Rows of `carried`. Prices are in units of the bond at the end of the running period.
_BANK = 0  # the spot numeraire
_NEXT_AT_FIXING = 1  # 1 + accrual x the next period's forward, when the running period fixed
_NUMERAIRE = 2
_TILT = 3  # 1 - (that growth then) / (that growth now): a martingale that starts at zero
CARRIED = 4


@kernel
def run(
    increments: Matrix,  # [node x factors + factor, path]
    periods: Periods,
    loadings: Cube,  # [move, period, factor]
    moves: Moves,
    rows: Rows,
    assets: Assets,
    terminal_bond: float,  # P(0, last date) under the terminal measure, 0 under the spot measure
    lognormal: bool,
    corrected: bool,
    forwards: OutMatrix,  # [period, WIDTH]; this and the next five are scratch space
    between: OutMatrix,  # [period, WIDTH]
    changes: OutMatrix,  # [period, WIDTH]
    bonds: OutMatrix,  # [period + 1, WIDTH]
    sums: OutMatrix,  # [factor, WIDTH]
    carried: OutMatrix,  # [CARRIED, WIDTH]
    out: OutMatrix,
    first: int,
    health: OutMatrix,  # [1, path]
) -> None:
    """Fill out[row, first + path]."""
    spot, factors = terminal_bond == 0, loadings.shape[2]
    for tile in range(0, health.shape[1], WIDTH):
        for lane in range(0, WIDTH, LANES):
            store(carried, _BANK, lane, spread(1.0))
            for period in range(len(periods)):
                store(forwards, period, lane, spread(periods[period].initial))
        _fix(forwards, periods, 0, carried)
        for number in range(len(moves)):
            move, loading = moves[number], loadings[number]
            state = forwards if move.on_grid else between
            for lane in range(0, WIDTH, LANES):
                store(between, move.live - 1, lane, load(forwards, move.live - 1, lane))
            for correcting in range(1 + corrected):
                # The corrector repeats the step with the drift of the predicted forwards.
                for factor in range(factors):
                    for lane in range(0, WIDTH, LANES):
                        shock = load(increments, move.node * factors + factor, tile + lane)
                        store(sums, factor, lane, shock)
                source = between if correcting else forwards
                _changes(source, periods, loading, move, sums, changes, spot, lognormal, correcting)
                target = state if correcting == corrected else between
                _apply(forwards, changes, target, periods, move, lognormal)
            running = move.live - 1
            if move.fixes:
                running += 1
                _fix(forwards, periods, running, carried)
            if move.reach:
                _discount(state, periods, running, move.reach, terminal_bond, bonds, carried)
            for index in range(move.first_row, move.end_row):
                row = rows[index]
                for lane in range(0, WIDTH, LANES):
                    value = _observe(row, assets, state, bonds, carried, out, first + tile, lane)
                    store(out, row.place, first + tile + lane, value)
                    store(health, 0, tile + lane, fma(value, 0.0, load(health, 0, tile + lane)))


@inline
def _changes(
    forwards: Matrix,
    periods: Periods,
    loadings: Matrix,  # [period, factor]
    move: Any,
    sums: OutMatrix,
    changes: OutMatrix,
    spot: bool,
    lognormal: bool,
    correcting: int,
) -> None:
    """Find the change of each live forward, or of its logarithm, in O(periods x factors).

    It is loading[i] . (dW + dt sum_j weight[j] loading[j]), over the live j <= i under the spot
    measure, and with minus the sum over j > i under the terminal one. The bracket is a running
    sum, which starts as dW. The corrector takes the mean of this change and the predictor's.
    """
    for count in range(move.end - move.live):
        i = move.live + count if spot else move.end - 1 - count
        loading, accrual = loadings[i], periods[i].accrual
        scale = (move.length if spot else -move.length) * accrual
        # weight = scale (forward + displacement) / (1 + accrual forward), or with 1 above if normal
        slope, level = (scale, scale * periods[i].displacement) if lognormal else (0.0, scale)
        convexity = 0.0
        for factor in range(len(loading) if lognormal else 0):
            convexity -= loading[factor] ** 2 * move.length / 2
        for lane in range(0, WIDTH, LANES):
            forward = load(forwards, i, lane)
            weight = fma(forward, slope, level) / fma(forward, accrual, 1.0)
            change = spread(convexity)
            for factor in range(len(loading)):
                before = load(sums, factor, lane)
                after = fma(weight, loading[factor], before)
                store(sums, factor, lane, after)
                change = fma(loading[factor], after if spot else before, change)
            if correcting:
                change = 0.5 * (change + load(changes, i, lane))
            store(changes, i, lane, change)


@inline
def _apply(
    old: Matrix, changes: Matrix, new: OutMatrix, periods: Periods, move: Any, lognormal: bool
) -> None:
    """Move the live forwards. In a loop of its own, the processor overlaps several exps."""
    for i in range(move.live, move.end):
        shift, lowest = periods[i].displacement, -1 / periods[i].accrual
        for lane in range(0, WIDTH, LANES):
            forward, change = load(old, i, lane), load(changes, i, lane)
            forward = fma(forward + shift, exp(change), -shift) if lognormal else forward + change
            # A forward at or below -1 / accrual would give bonds that are finite but meaningless.
            store(new, i, lane, where(forward > lowest, forward, math.nan))


@inline
def _growth(forwards: Matrix, periods: Periods, period: int, lane: int) -> Lanes:
    return fma(load(forwards, period, lane), periods[period].accrual, 1.0)


@inline
def _fix(forwards: Matrix, periods: Periods, period: int, carried: OutMatrix) -> None:
    """Roll the bank account over a period that has just fixed."""
    following = min(period + 1, len(periods) - 1)
    for lane in range(0, WIDTH, LANES):
        growth = _growth(forwards, periods, period, lane) / periods[period].basis
        store(carried, _BANK, lane, load(carried, _BANK, lane) * growth)
        store(carried, _NEXT_AT_FIXING, lane, _growth(forwards, periods, following, lane))


@inline
def _discount(
    forwards: Matrix,
    periods: Periods,
    running: int,
    reach: int,
    terminal_bond: float,
    bonds: OutMatrix,
    carried: OutMatrix,
) -> None:
    """Set bonds[k] = P(t, T[k]) / P(t, T[running + 1]) up to k = reach, and the numeraire."""
    following = min(running + 1, len(periods) - 1)
    for lane in range(0, WIDTH, LANES):
        bond = spread(1.0)
        store(bonds, running + 1, lane, bond)
        for period in range(running + 1, reach):
            bond *= periods[period].basis / _growth(forwards, periods, period, lane)
            store(bonds, period + 1, lane, bond)
        numeraire = bond / terminal_bond if terminal_bond else load(carried, _BANK, lane)
        store(carried, _NUMERAIRE, lane, numeraire)
        ratio = load(carried, _NEXT_AT_FIXING, lane) / _growth(forwards, periods, following, lane)
        store(carried, _TILT, lane, 1.0 - ratio)


@inline
def _observe(
    row: Any,
    assets: Assets,
    forwards: Matrix,
    bonds: Matrix,
    carried: Matrix,
    out: Matrix,
    column: int,
    lane: int,
) -> Lanes:
    value = spread(row.shift)
    if row.state != NO_STATE:
        value += load(forwards, row.state, lane)
    if row.end_asset > row.first_asset:
        total = spread(0.0)
        for term in range(row.first_asset + 1, row.end_asset):
            part = _price(assets[term], forwards, bonds, carried, lane)
            if assets[term].factor != NO_FACTOR:
                part *= load(out, assets[term].factor, column + lane)
            total += part
        value += total / _price(assets[row.first_asset], forwards, bonds, carried, lane)
    return value


@inline
def _price(asset: Any, forwards: Matrix, bonds: Matrix, carried: Matrix, lane: int) -> Lanes:
    if asset.period == NUMERAIRE_PERIOD:
        return asset.level * load(carried, _NUMERAIRE, lane)
    forward = load(forwards, asset.period, lane)
    part = fma(asset.slope, forward, asset.level)
    if asset.tilt or asset.tilt_slope:
        part = fma(fma(asset.tilt_slope, forward, asset.tilt), load(carried, _TILT, lane), part)
    return part * load(bonds, asset.period + 1, lane)
