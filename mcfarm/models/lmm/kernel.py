"""The LIBOR market model's path loop: step the forwards, and read observables off them.

`LiborMarketModel` states the SDE and its schemes. The drift is a running sum for each factor, so a
step costs periods x factors and not periods^2: Joshi (2003), "Rapid computation of drifts in a
reduced factor LIBOR market model".
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels.black import option_value
from mcfarm.kernels.elementary import quick_exp
from mcfarm.kernels.jit import (
    Cube,
    Matrix,
    OutCube,
    OutMatrix,
    Vector,
    inline,
    kernel,
    record,
    records,
)
from mcfarm.kernels.lanes import LANES, Lanes, fma, load, spread, store, where
from mcfarm.market.observables import NO_FIXING
from mcfarm.models.lmm import smile, volatility_step
from mcfarm.models.lmm.volatility_step import CURRENT, LOG_CURRENT, SCALED, VOLATILITY_SCALE

WIDTH = 4 * LANES  # paths stepped together, so that their forwards stay in the fastest cache
GROUP = 3  # factors whose running sums are held at a time

PERIOD = record(today=float, accrual=float, inverse_accrual=float, displacement=float, basis=float)
# A step goes from a grid time to the next, or to a time between, and then observes there.
STEP = record(
    node=int,  # the node of the Brownian bridge whose increments it uses
    length=float,
    live=int,  # the first period that is not fixed during the step
    end=int,  # the period after the last that it steps
    on_grid=bool,  # if not, later steps do not start from it
    fixes=bool,  # whether it ends at the fixing of period `live`
    rebalances=bool,  # whether it ends a piece of the `overnight` account
    holding=float,  # that account's kappa s / tau, in the piece
    excess=float,  # (kappa - 1) / tau
    holding_slope=float,  # the derivatives of those two, in the log of the ratio behind kappa
    excess_slope=float,
    last_bond=int,  # the last tenor date whose bond its rows need; 0 if they need none
    first_row=int,
    end_row=int,
    **volatility_step.STEP_FIELDS,
)
# An observable, which fills out[index]. Its first asset is its unit, and the others are its terms.
ROW = record(
    index=int,
    state=int,
    shift=float,
    first_asset=int,
    end_asset=int,
    first_option=int,  # it also holds these `europeans`
    end_option=int,
    first_deviation=int,
    last_bond=int,  # as for a step
)
OPTION = record(
    first_asset=int,  # of its underlying
    end_asset=int,
    first_annuity=int,
    end_annuity=int,
    period=int,  # in which it expires
    strike=float,  # with the displacement; NaN if its rate is normal
)
ASSET = record(period=int, fixing=int, level=float, slope=float, next_level=float, next_slope=float)
NUMERAIRE_PERIOD, OVERNIGHT_PERIOD = -1, -2

Periods = Annotated[NDArray[np.void], records(PERIOD)]
Steps = Annotated[NDArray[np.void], records(STEP)]
Rows = Annotated[NDArray[np.void], records(ROW)]
Assets = Annotated[NDArray[np.void], records(ASSET)]
Options = Annotated[NDArray[np.void], records(OPTION)]
State = tuple[OutMatrix, OutMatrix, OutMatrix]  # forwards, bonds and carried, each [row, WIDTH]

# Rows of `carried`. Prices are in units of the bond at the end of the running period.
BANK = 0  # the spot numeraire
NEXT_AT_FIXING = 1  # 1 + accrual x the next period's forward, when the running period fixed
NUMERAIRE = 2
NEXT_CHANGE = 3  # 1 - (that growth then) / (that growth now), a martingale that starts at zero
OVERNIGHT = 4  # the overnight account over the numeraire
EXCESS = 5  # what that has gained in the running period, from holding `excess`
BEFORE = 2  # so many rows on, each of those two as it was last rebalanced
NEXT_BEFORE = 8  # the next period's growth then
_OPTIONS = 9  # the value of a row's options
CARRIED = 10


@kernel
def run(
    increments: Matrix,  # [node x factors + factor, path]
    periods: Periods,
    loadings: Cube,  # [step, period, column], from `padded`
    factors: int,
    steps: Steps,
    rows: Rows,
    assets: Assets,
    options: Options,
    option_assets: Assets,
    deviations: Vector,
    smiles: smile.Smiles,  # in the place of those, under stochastic volatility
    terminal_bond: float,  # P(0, last date) under the terminal measure, 0 under the spot measure
    lognormal: bool,
    corrected: bool,
    highest: float,  # at which a forward is stopped
    scratch: OutCube,  # [7, max(period + 1, CARRIED), WIDTH]
    scales: OutMatrix,  # the rows of `volatility_step`; none without stochastic volatility
    out: OutMatrix,
    first: int,
    health: OutMatrix,  # [1, path]
) -> None:
    """Fill out[row, first + path], for WIDTH paths at a time.

    The scratch space holds, each as [period, path]: the forwards at the last grid time; those at a
    time between, or the predicted ones; the drift's weights and the changes so far, while factors
    remain to be added; the predictor's changes; and the bonds. Last come the rows of `carried`.
    """
    forwards, between, weights, changes = scratch[0], scratch[1], scratch[2], scratch[3]
    predicted, bonds, carried = scratch[4], scratch[5], scratch[6]
    spot = terminal_bond == 0
    for tile in range(0, health.shape[1], WIDTH):
        start(forwards, periods, carried)
        volatility_step.start(scales)
        for number in range(len(steps)):
            step, flags = steps[number], (spot, lognormal, corrected)
            stepped = forwards if step.on_grid else between
            rates = forwards, between, stepped, weights, changes, predicted
            own, moves = loadings[number], len(scales) > 0 and step.node > 0
            if moves:
                shocks = increments[step.node * (factors + 1) :][: factors + 1]
                _move_volatility(scales, forwards, periods, own, shocks, tile, step, lognormal)
            advance(rates, periods, own, increments, factors, tile, step, flags, scales, highest)
            if moves and step.on_grid:
                volatility_step.hold(scales)
            running, state = step.live - 1, (stepped, bonds, carried)
            if step.holding and (step.rebalances or step.last_bond):
                accrue(stepped, periods, step, carried)
            if step.fixes:
                running += 1
                fix(forwards, periods, running, carried)
            if step.last_bond:
                discount(state, periods, running, step, terminal_bond)
            for index in range(step.first_row, step.end_row):
                row = rows[index]
                if row.first_option < row.end_option:
                    tables = options, option_assets, deviations, smiles
                    _value_options(row, tables, running, state, scales)
                _observe(row, assets, state, scales, out, first + tile)
                for lane in range(0, WIDTH, LANES):
                    value = load(out, row.index, first + tile + lane)
                    store(health, 0, tile + lane, fma(value, 0.0, load(health, 0, tile + lane)))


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
def _move_volatility(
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
    for lane in range(0, WIDTH, LANES):
        store(new, step.live - 1, lane, load(old, step.live - 1, lane))
    for correcting in range(1 + corrected):
        # The corrector repeats the step with the drift of the predicted forwards.
        source = guess if correcting else old
        target = new if correcting == corrected else guess
        for first_factor in range(0, factors, GROUP):
            shocks = increments[step.node * (factors + (len(scales) > 0)) :][first_factor:factors]
            own = old, source, target, weights, changes, predicted
            stage = spot, lognormal, correcting < corrected, correcting > 0
            _step(own, periods, loadings, first_factor, shocks, tile, step, stage, scales)
        for i in range(step.live, step.end if highest < math.inf else 0):
            for lane in range(0, WIDTH, LANES):
                forward = load(target, i, lane)
                store(target, i, lane, where(forward < highest, forward, highest))


@inline
def _step(
    rates: tuple[OutMatrix, ...],
    periods: Periods,
    loadings: Matrix,  # [period, column], as `padded` lays them out
    first_factor: int,
    shocks: Matrix,  # [factor, path], from that factor on
    tile: int,
    step: np.record,
    flags: tuple[bool, bool, bool, bool],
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
    spot, lognormal, predicting, correcting = flags
    length, column = step.length if spot else -step.length, 1 + first_factor
    own, convexity = 1.0 if spot else 0.0, (-0.5 if spot else 0.5) if lognormal else 0.0
    last, count = column + GROUP >= loadings.shape[1], step.end - step.live
    begin, direction = (step.live, 1) if spot else (step.end - 1, -1)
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
            on0, on1, on2 = loadings[i, column], loadings[i, column + 1], loadings[i, column + 2]
            change = fma(sum0, on0, fma(sum1, on1, fma(sum2, on2, change)))
            sum0 = fma(weight, on0, sum0)
            sum1 = fma(weight, on1, sum1)
            sum2 = fma(weight, on2, sum2)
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


@inline
def discount(
    state: State, periods: Periods, running: int, step: np.record, terminal_bond: float
) -> None:
    """Set bonds[k] = P(t, T[k]) / P(t, T[running + 1]) up to k = last_bond, and the numeraire."""
    forwards, bonds, carried = state
    following, last, just_fixed = min(running + 1, len(periods) - 1), step.last_bond, step.fixes
    for lane in range(0, WIDTH, LANES):
        bond = spread(1.0)
        store(bonds, running + 1, lane, bond)
        for period in range(running + 1, last):
            bond *= periods[period].basis / growth_of(forwards, periods, period, lane)
            store(bonds, period + 1, lane, bond)
        numeraire = bond / terminal_bond if terminal_bond else load(carried, BANK, lane)
        store(carried, NUMERAIRE, lane, numeraire)
        ratio = spread(1.0)
        if not just_fixed:
            growth = growth_of(forwards, periods, following, lane)
            ratio = load(carried, NEXT_AT_FIXING, lane) / growth
        store(carried, NEXT_CHANGE, lane, 1.0 - ratio)


@inline
def _value_options(
    row: np.record,
    tables: tuple[Options, Assets, Vector, smile.Smiles],
    running: int,
    state: State,
    scales: Matrix,
) -> None:
    """Sum the values of a row's options into `_OPTIONS`, by the formula in `europeans`."""
    (options, assets, deviations, smiles), carried = tables, state[2]
    for lane in range(0, WIDTH, LANES):
        store(carried, _OPTIONS, lane, spread(0.0))
    for n in range(row.end_option - row.first_option):
        option, own = options[row.first_option + n], row.first_deviation + n
        expiring = option.period == running
        for lane in range(0, WIDTH, LANES):
            underlying, annuity = option_legs(option, assets, state, lane, expiring)
            if len(smiles):
                held, logs = volatility_step.held(scales, lane), load(scales, LOG_CURRENT, lane)
                value = smile.option_value(
                    underlying, annuity, option.strike, smiles[own], held, logs
                )
            else:
                value = option_value(underlying, annuity, option.strike, deviations[own])
            store(carried, _OPTIONS, lane, load(carried, _OPTIONS, lane) + value)


@inline
def option_legs(
    option: np.record, assets: Assets, state: State, lane: int, expiring: bool
) -> tuple[Lanes, Lanes]:
    """Return the values of an option's underlying and of its annuity."""
    underlying = annuity = spread(0.0)
    for term in range(option.first_asset, option.end_asset):
        underlying += bond_value(assets[term], state, lane, expiring)
    for term in range(option.first_annuity, option.end_annuity):
        annuity += bond_value(assets[term], state, lane, expiring)
    return underlying, annuity


@inline
def _observe(
    row: np.record, assets: Assets, state: State, scales: Matrix, out: OutMatrix, column: int
) -> None:
    """Fill a row's WIDTH paths. Each term is read once for all of them, and its sums are apart."""
    totals = (spread(0.0), spread(0.0), spread(0.0), spread(0.0))
    for term in range(row.first_asset + 1, row.end_asset):
        asset = assets[term]
        totals = (
            totals[0] + term_value(asset, state, out, column, 0),
            totals[1] + term_value(asset, state, out, column, LANES),
            totals[2] + term_value(asset, state, out, column, 2 * LANES),
            totals[3] + term_value(asset, state, out, column, 3 * LANES),
        )
    for n, total in enumerate(totals):
        value, lane = spread(row.shift), n * LANES
        if row.state >= 0:
            value += load(state[0], row.state, lane)
        elif row.state == VOLATILITY_SCALE:
            value += load(scales, CURRENT, lane)
        elif row.state == SCALED:
            total *= load(scales, CURRENT, lane)
        if row.first_option < row.end_option:
            total += load(state[2], _OPTIONS, lane)
        if row.end_asset > row.first_asset:
            value += total / price_of(assets[row.first_asset], state, lane)
        store(out, row.index, column + lane, value)


@inline
def term_value(asset: np.record, state: State, out: Matrix, column: int, lane: int) -> Lanes:
    """Return an asset's price times its fixing, if it has one."""
    price = price_of(asset, state, lane)
    return price if asset.fixing == NO_FIXING else price * load(out, asset.fixing, column + lane)


@inline
def price_of(asset: np.record, state: State, lane: int) -> Lanes:
    """Return the price of a bond, level x N, or (level x `OVERNIGHT` - slope x `EXCESS`) x N."""
    if asset.period >= 0:
        return bond_value(asset, state, lane, True)
    carried, units = state[2], spread(asset.level)
    if asset.period == OVERNIGHT_PERIOD:
        units = units * load(carried, OVERNIGHT, lane) - load(carried, EXCESS, lane) * asset.slope
    return units * load(carried, NUMERAIRE, lane)


@inline
def bond_value(asset: np.record, state: State, lane: int, running: bool) -> Lanes:
    """Return (level + slope L[period]) x the bond at the end of the period.

    If the period is running, so that its forward has fixed, the bracket also has the term
    (next_level + next_slope L[period]) x `NEXT_CHANGE`.
    """
    forwards, bonds, carried = state
    forward = load(forwards, asset.period, lane)
    part = fma(asset.slope, forward, asset.level)
    if running and (asset.next_level or asset.next_slope):
        on_next = fma(asset.next_slope, forward, asset.next_level)
        part = fma(on_next, load(carried, NEXT_CHANGE, lane), part)
    return part * load(bonds, asset.period + 1, lane)
