"""The LIBOR market model's path loop: take each step, and read observables off the forwards."""

import numpy as np

from mcfarm.kernels.black import option_value
from mcfarm.kernels.jit import (
    Cube,
    Matrix,
    OutCube,
    OutMatrix,
    Vector,
    inline,
    kernel,
)
from mcfarm.kernels.lanes import LANES, SOON, Lanes, fma, load, prefetch, spread, store
from mcfarm.market.observables import NO_FIXING
from mcfarm.models.lmm import smile, volatility_step
from mcfarm.models.lmm.records import (
    BANK,
    EXCESS,
    NEXT_AT_FIXING,
    NEXT_CHANGE,
    NUMERAIRE,
    OPTIONS,
    OVERNIGHT,
    OVERNIGHT_PERIOD,
    WIDTH,
    Assets,
    Options,
    Periods,
    Rows,
    State,
    Steps,
)
from mcfarm.models.lmm.stepping import accrue, advance, fix, growth_of, move_volatility, start
from mcfarm.models.lmm.volatility_step import CURRENT, LOG_CURRENT, SCALED, VOLATILITY_SCALE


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
                move_volatility(scales, forwards, periods, own, shocks, tile, step, lognormal)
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
                later = rows[min(index + 4 * SOON, len(rows) - 1)].index
                for lane in range(0, WIDTH, LANES):
                    prefetch(out, later, first + tile + lane)
                    value = load(out, row.index, first + tile + lane)
                    store(health, 0, tile + lane, fma(value, 0.0, load(health, 0, tile + lane)))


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
    """Sum the values of a row's options into `OPTIONS`, by the formula in `europeans`."""
    (options, assets, deviations, smiles), carried = tables, state[2]
    for lane in range(0, WIDTH, LANES):
        store(carried, OPTIONS, lane, spread(0.0))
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
            store(carried, OPTIONS, lane, load(carried, OPTIONS, lane) + value)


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
            total += load(state[2], OPTIONS, lane)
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
