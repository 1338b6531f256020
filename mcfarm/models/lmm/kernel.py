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
GROUP = 3  # factors whose running sums are held at a time

PERIOD = np.dtype(
    [(name, "f8") for name in ("initial", "accrual", "inverse_accrual", "displacement", "basis")]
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
    loadings: Cube,  # [move, period, column], from `padded`
    factors: int,
    moves: Moves,
    rows: Rows,
    assets: Assets,
    terminal_bond: float,  # P(0, last date) under the terminal measure, 0 under the spot measure
    lognormal: bool,
    corrected: bool,
    forwards: OutMatrix,  # [period, WIDTH]; this and the next six are scratch space
    between: OutMatrix,  # [period, WIDTH]
    weights: OutMatrix,  # [period, WIDTH]
    changes: OutMatrix,  # [period, WIDTH]
    predicted: OutMatrix,  # [period, WIDTH]
    bonds: OutMatrix,  # [period + 1, WIDTH]
    carried: OutMatrix,  # [CARRIED, WIDTH]
    out: OutMatrix,
    first: int,
    health: OutMatrix,  # [1, path]
) -> None:
    """Fill out[row, first + path]."""
    spot = terminal_bond == 0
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
                source = between if correcting else forwards
                target = state if correcting == corrected else between
                for first_factor in range(0, factors, GROUP):
                    shocks = increments[move.node * factors :][first_factor:factors]
                    rates = forwards, source, target, weights, changes, predicted
                    flags = spot, lognormal, correcting < corrected, correcting > 0
                    _step(rates, periods, loading, first_factor, shocks, tile, move, flags)
            running = move.live - 1
            if move.fixes:
                running += 1
                _fix(forwards, periods, running, carried)
            if move.reach:
                _discount(state, periods, running, move, terminal_bond, bonds, carried)
            for index in range(move.first_row, move.end_row):
                row = rows[index]
                _observe(row, assets, state, bonds, carried, out, first + tile)
                for lane in range(0, WIDTH, LANES):
                    value = load(out, row.place, first + tile + lane)
                    store(health, 0, tile + lane, fma(value, 0.0, load(health, 0, tile + lane)))


@inline
def _step(
    rates: Any,
    periods: Periods,
    loadings: Matrix,  # [period, column], as `padded` lays them out
    first_factor: int,
    shocks: Matrix,  # [factor, path], from that factor on
    tile: int,
    move: Any,
    flags: Any,
) -> None:
    """Add a group of factors to each live forward's change. With the last group, move it.

    The change of the forward, or of its logarithm, is loading[i] . (dW + dt sum of weight[j]
    loading[j]), over the live j <= i under the spot measure, and with minus the sum over j > i
    under the terminal one. The bracket, over dt, is a running sum that stays in registers. Each
    turn divides for the next period, sums for this one, and moves the one before. Those do not
    wait for each other, so the processor overlaps them.
    """
    old, source, new, weights, changes, predicted = rates
    spot, lognormal, predicting, correcting = flags
    length, column = move.length if spot else -move.length, 1 + first_factor
    own, convexity = 1.0 if spot else 0.0, (-0.5 if spot else 0.5) if lognormal else 0.0
    last, count = column + GROUP >= loadings.shape[1], move.end - move.live
    start, direction = (move.live, 1) if spot else (move.end - 1, -1)
    for lane in range(0, WIDTH if count > 0 else 0, LANES):
        sum0 = load(shocks, 0, tile + lane) * (1 / length)
        sum1 = load(shocks, min(1, len(shocks) - 1), tile + lane) * (1 / length)
        sum2 = load(shocks, min(2, len(shocks) - 1), tile + lane) * (1 / length)
        ahead = _weight(source, periods, start, lane, lognormal)
        change, i = ahead, np.uint64(start)
        for n in range(count + 1):
            behind, finished, weight = i, change, ahead
            i = np.uint64(start + direction * min(n, count - 1))
            if first_factor:
                weight, change = load(weights, i, lane), load(changes, i, lane)
            else:
                if n + 1 < count:
                    ahead = _weight(source, periods, start + direction * (n + 1), lane, lognormal)
                change = fma(weight, own, convexity) * loadings[i, 0]
            on0, on1, on2 = loadings[i, column], loadings[i, column + 1], loadings[i, column + 2]
            change = fma(sum0, on0, fma(sum1, on1, fma(sum2, on2, change)))
            sum0, sum1, sum2 = (
                fma(weight, on0, sum0),
                fma(weight, on1, sum1),
                fma(weight, on2, sum2),
            )
            if not last:
                if n < count:
                    store(weights, i, lane, weight)
                    store(changes, i, lane, change)
                continue
            change *= length
            if n:
                if predicting:
                    store(predicted, behind, lane, finished)
                elif correcting:
                    finished = 0.5 * (finished + load(predicted, behind, lane))
                moved = _moved(load(old, behind, lane), finished, periods[behind], lognormal)
                store(new, behind, lane, moved)


@inline
def _weight(forwards: Matrix, periods: Periods, i: Any, lane: int, lognormal: bool) -> Lanes:
    """Return accrual (forward + displacement) / (1 + accrual forward), with 1 above if normal."""
    forward = load(forwards, i, lane)
    above = forward + periods[i].displacement if lognormal else spread(1.0)
    return above / (forward + periods[i].inverse_accrual)


@inline
def _moved(forward: Lanes, change: Lanes, period: Any, lognormal: bool) -> Lanes:
    if lognormal:
        return fma(forward + period.displacement, exp(change), -period.displacement)
    # A forward at or below -1 / accrual would give bonds that are finite but meaningless.
    return where(forward + change > -period.inverse_accrual, forward + change, math.nan)


def padded(loadings: Cube) -> Cube:
    """Return [move, period, column]: the sum of squares, then the factors in whole groups."""
    factors = loadings.shape[2]
    table = np.zeros((*loadings.shape[:2], 1 + -(-factors // GROUP) * GROUP))
    table[:, :, 1 : 1 + factors] = loadings
    for factor in range(factors):
        table[:, :, 0] += loadings[:, :, factor] ** 2
    return table


@inline
def _growth(forwards: Matrix, periods: Periods, period: int, lane: int) -> Lanes:
    return fma(load(forwards, period, lane), periods[period].accrual, 1.0)


@inline
def _fix(forwards: Matrix, periods: Periods, period: int, carried: OutMatrix) -> None:
    """Roll the bank account over a period that has just fixed."""
    following = min(period + 1, len(periods) - 1)
    for lane in range(0, WIDTH, LANES):
        growth = _growth(forwards, periods, period, lane) * (1 / periods[period].basis)
        store(carried, _BANK, lane, load(carried, _BANK, lane) * growth)
        store(carried, _NEXT_AT_FIXING, lane, _growth(forwards, periods, following, lane))


@inline
def _discount(
    forwards: Matrix,
    periods: Periods,
    running: int,
    move: Any,
    terminal_bond: float,
    bonds: OutMatrix,
    carried: OutMatrix,
) -> None:
    """Set bonds[k] = P(t, T[k]) / P(t, T[running + 1]) up to k = reach, and the numeraire."""
    following, reach, just_fixed = min(running + 1, len(periods) - 1), move.reach, move.fixes
    for lane in range(0, WIDTH, LANES):
        bond = spread(1.0)
        store(bonds, running + 1, lane, bond)
        for period in range(running + 1, reach):
            bond *= periods[period].basis / _growth(forwards, periods, period, lane)
            store(bonds, period + 1, lane, bond)
        numeraire = bond / terminal_bond if terminal_bond else load(carried, _BANK, lane)
        store(carried, _NUMERAIRE, lane, numeraire)
        ratio = spread(1.0)
        if not just_fixed:
            ratio = load(carried, _NEXT_AT_FIXING, lane) / _growth(
                forwards, periods, following, lane
            )
        store(carried, _TILT, lane, 1.0 - ratio)


@inline
def _observe(
    row: Any,
    assets: Assets,
    forwards: Matrix,
    bonds: Matrix,
    carried: Matrix,
    out: OutMatrix,
    column: int,
) -> None:
    """Fill a row's WIDTH paths. Each term is read once for all of them, and its sums are apart."""
    totals = (spread(0.0), spread(0.0), spread(0.0), spread(0.0))
    for term in range(row.first_asset + 1, row.end_asset):
        parts = assets[term], forwards, bonds, carried, out, column
        totals = (
            totals[0] + _term(parts, 0),
            totals[1] + _term(parts, LANES),
            totals[2] + _term(parts, 2 * LANES),
            totals[3] + _term(parts, 3 * LANES),
        )
    for n, total in enumerate(totals):
        value, lane = spread(row.shift), n * LANES
        if row.state != NO_STATE:
            value += load(forwards, row.state, lane)
        if row.end_asset > row.first_asset:
            value += total / _price(assets[row.first_asset], forwards, bonds, carried, lane)
        store(out, row.place, column + lane, value)


@inline
def _term(parts: Any, lane: int) -> Lanes:
    asset, forwards, bonds, carried, out, column = parts
    price = _price(asset, forwards, bonds, carried, lane)
    return price if asset.factor == NO_FACTOR else price * load(out, asset.factor, column + lane)


@inline
def _price(asset: Any, forwards: Matrix, bonds: Matrix, carried: Matrix, lane: int) -> Lanes:
    if asset.period == NUMERAIRE_PERIOD:
        return asset.level * load(carried, _NUMERAIRE, lane)
    forward = load(forwards, asset.period, lane)
    part = fma(asset.slope, forward, asset.level)
    if asset.tilt or asset.tilt_slope:
        part = fma(fma(asset.tilt_slope, forward, asset.tilt), load(carried, _TILT, lane), part)
    return part * load(bonds, asset.period + 1, lane)
