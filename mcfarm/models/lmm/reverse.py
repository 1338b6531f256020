"""The path loop of `kernel`, run backward: from weights on rows to weights on today's forwards.

A seed is the weight on a sum of rows, such as a netting set's value on one date. That sum's
gradient is found once, and then serves each of the set's adjustments. A target is what gets
derivatives of its own: a set, or a trade.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels.black import option_slopes
from mcfarm.kernels.jit import (
    Cube,
    IntMatrix,
    IntVector,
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
from mcfarm.kernels.lanes import LANES, Lanes, add, fma, load, spread, store
from mcfarm.market.observables import NO_FIXING
from mcfarm.models.lmm import kernel as forward
from mcfarm.models.lmm import stepping
from mcfarm.models.lmm.moves import Moves, OptionMoves
from mcfarm.models.lmm.records import (
    BANK,
    CARRIED,
    EXCESS,
    NEXT_AT_FIXING,
    NEXT_CHANGE,
    NUMERAIRE,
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
from mcfarm.models.lmm.reverse_steps import drift_slopes, take, unaccrue, undiscount, unfix, unstep

# A seed weighs size x held[held, path] x the row. The last of its links at a step `closes` it.
LINK = record(step=int, target=int, seed=int, row=int, held=int, size=float, closes=bool)
Links = Annotated[NDArray[np.void], records(LINK)]
# Rows of `shares`: the weights on a row's terms, on its unit, and on parts of one term or option.
_TERMS, _UNIT, _PART = range(3)
# The state, the rows' values, the first path, and each risk factor's direct effect and its mark.
Reading = tuple[State, Matrix, int, OutMatrix, Vector]


@kernel
def record_tape(
    tile: int,
    increments: Matrix,
    periods: Periods,
    loadings: Cube,
    factors: int,
    steps: Steps,
    flags: IntVector,  # spot, lognormal and corrected
    tape: OutCube,  # [2 x grid time + (stepped, predicted), period, WIDTH], and a spare pair
    accounts: OutCube,  # `carried` today, and after each step that later ones go on from
    scratch: OutCube,
) -> None:
    """Step WIDTH paths again, and keep what `run` goes back through."""
    stepping.start(tape[0], periods, accounts[0])
    old, kept, model = 0, 0, (flags[0] > 0, flags[1] > 0, flags[2] > 0)
    plain = tape[0][:0], np.inf  # no stochastic volatility, and no highest forward
    for number, step in enumerate(steps):
        if step.on_grid or step.rebalances:
            new = 2 * step.node if step.on_grid else len(tape) - 2
            rates = tape[old], tape[new + 1], tape[new], scratch[0], scratch[1], scratch[2]
            stepping.advance(
                rates, periods, loadings[number], increments, factors, tile, step, model, *plain
            )
            _carry(tape[new], periods, step, accounts[kept], accounts[kept + 1])
            old, kept = new if step.on_grid else old, kept + 1


@kernel
def run(
    tile: int,
    marks: OutMatrix,  # zeros, for which risk factors have moved and each target's periods so far
    totals: OutCube,  # zeros [target x sum, row, WIDTH]
    increments: Matrix,
    periods: Periods,
    loadings: Cube,
    factors: int,
    steps: Steps,
    flags: IntVector,
    tape: OutCube,
    accounts: OutCube,
    scratch: OutCube,  # zeros [10 + sum, max(period + 1, CARRIED, risk factor), WIDTH]
    rows: Rows,
    assets: Assets,
    options: Options,
    option_assets: Assets,
    deviations: Vector,
    terminal_bond: float,
    moves: Moves,
    offsets: IntVector,
    option_moves: OptionMoves,
    option_offsets: IntVector,
    links: Links,  # the last step first, and then by target and seed
    fixing_seeds: IntMatrix,  # [target, row of a fixing]
    sums: IntVector,  # those of the seeds that are wanted
    values: Matrix,  # [row, path], as the forward kernel left them
    held: Matrix,
    seeds: OutCube,  # [sum, seed, path], with zeros for those of the fixings
) -> None:
    """Fill the totals' rows: x today, the ratios behind kappa, the risk factors, and `carried`."""
    bonds, carried, shares, direct = scratch[3], scratch[4], scratch[5], scratch[6]
    gradient, moved, reach = (scratch[7], scratch[8], scratch[9]), marks[0], marks[1]
    option_tables = options, option_assets, deviations, moves, offsets, option_moves, option_offsets
    weighing = shares, gradient
    count, model = len(periods), (flags[0] > 0, flags[1] > 0, flags[2] > 0)
    risks, last = 2 * count, totals.shape[1] - CARRIED
    old, kept, n = len(tape) - 4, len(accounts) - 1, 0
    for number in range(len(steps) - 1, -1, -1):
        step, loading = steps[number], loadings[number]
        new = 2 * step.node if step.on_grid else len(tape) - 2
        old = max(new - 2, 0) if step.on_grid else old
        kept -= step.on_grid or step.rebalances
        stepped, running = tape[new], step.live - 1 + step.fixes
        if not step.on_grid:
            rates = tape[old], tape[new + 1], stepped, scratch[0], scratch[1], scratch[2]
            plain = bonds[:0], np.inf
            stepping.advance(
                rates, periods, loading, increments, factors, tile, step, model, *plain
            )
        _carry(stepped, periods, step, accounts[kept], carried)
        state = stepped, bonds, carried
        if step.last_bond:
            forward.discount(state, periods, running, step, terminal_bond)
        for stage in range(1 + model[2]):
            source = tape[new + 1] if stage else tape[old]
            drift_slopes(source, periods, step, model, 1 / (1 + stage), scratch[stage])
        reading = state, values, tile, direct, moved
        aside = not (step.on_grid or step.holding)  # so only its own rows depend on it
        for target in range(len(fixing_seeds)):
            own, end, last_bond = totals[target * len(sums) :], 0, 0
            on_stepped = own if step.on_grid or aside else scratch[10:]
            while n < len(links) and links[n].step == number and links[n].target == target:
                link, row, n = links[n], rows[links[n].row], n + 1
                _unobserve(link, row, assets, held, (seeds, sums, fixing_seeds), reading, weighing)
                for part in (_TERMS, _UNIT):
                    at = 2 * row.index + part
                    _move(moves[offsets[at] : offsets[at + 1]], True, shares[part:], reading)
                _unvalue_options(row, len(rows), option_tables, running, reading, weighing)
                last_bond = max(last_bond, row.last_bond)
                if not link.closes:
                    continue
                undiscount(state, periods, running, last_bond, step, model, gradient)
                weighed, needed = (seeds, sums, link.seed, tile), min(last_bond + 1, count)
                if aside:
                    unstep(gradient[0], loading, step.live, needed, model, scratch)
                for period in range(running, needed):
                    _hand_over(gradient[0], period, weighed, on_stepped, period)
                for account in (BANK, NEXT_AT_FIXING, OVERNIGHT, EXCESS):
                    _hand_over(gradient[2], account, weighed, own, last + account)
                for factor, marked in enumerate(moved[: last - risks]):
                    if marked:
                        moved[factor] = 0.0
                        _hand_over(direct, factor, weighed, own, risks + factor)
                end, last_bond = max(end, needed), 0
                reach[target] = max(reach[target], end)
            if aside or not (end or (reach[target] and (step.on_grid or step.rebalances))):
                continue
            end = min(max(end, step.live + 1), count)
            end = max(int(reach[target]), end) if step.on_grid else end
            for k in range(len(sums)):
                weights_on = on_stepped[k], own[k][count:], own[k][last:]
                if step.fixes:
                    unfix(stepped, periods, running, model[1], weights_on)
                if step.holding and (step.rebalances or step.last_bond):
                    unaccrue(stepped, periods, step, accounts[kept], model[1], weights_on)
                unstep(on_stepped[k], loading, step.live, min(end, step.end), model, scratch)
                for period in range(step.live - 1, 0 if step.on_grid else end):
                    for lane in range(0, WIDTH, LANES):
                        add(own[k], period, lane, take(on_stepped[k], period, lane))
    for total in totals:
        unfix(tape[0], periods, 0, model[1], (total, total[count:], total[last:]))


@inline
def _unobserve(
    link: Record,
    row: Record,
    assets: Assets,
    held: Matrix,
    seeding: tuple[OutCube, IntVector, IntMatrix],
    reading: Reading,
    weighing: tuple[OutMatrix, State],
) -> None:
    """Add the gradient of a link's terms over its unit, and seed the fixings that they read."""
    (seeds, sums, fixing_seeds), (state, values, tile, _, _) = seeding, reading
    shares, gradient = weighing
    for lane in range(0, WIDTH, LANES):
        share = load(held, link.held, tile + lane) * link.size
        share /= forward.price_of(assets[row.first_asset], state, lane)
        store(shares, _TERMS, lane, share)
        ratio = row.shift - load(values, row.index, tile + lane)
        store(shares, _UNIT, lane, share * ratio)
    for term in range(row.first_asset, row.end_asset):
        asset, weights = assets[term], _UNIT if term == row.first_asset else _TERMS
        if asset.fixing != NO_FIXING:
            weights, seed = _PART, fixing_seeds[link.target, asset.fixing]
            for lane in range(0, WIDTH, LANES):
                share, path = load(shares, _TERMS, lane), tile + lane
                store(shares, _PART, lane, share * load(values, asset.fixing, path))
                share *= forward.price_of(asset, state, lane)
                for k in sums:
                    add(seeds[k], seed, path, share * load(seeds[k], link.seed, path))
        _unprice(asset, state, True, shares[weights:], gradient)


@inline
def _unvalue_options(
    row: Record,
    rows: int,
    tables: tuple[Options, Assets, Vector, Moves, IntVector, OptionMoves, IntVector],
    running: int,
    reading: Reading,
    weighing: tuple[OutMatrix, State],
) -> None:
    """Add the gradient of a row's options, and what each risk factor does to them directly."""
    options, option_assets, deviations, moves, offsets, option_moves, option_offsets = tables
    (state, _, _, direct, moved), (shares, gradient) = reading, weighing
    for index in range(row.first_option, row.end_option):
        option, at = options[index], row.first_deviation + index - row.first_option
        expiring, parts = option.period == running, shares[_PART:]
        _weigh_option(option, option_assets, deviations[at], expiring, state, shares)
        for move in option_moves[option_offsets[at] : option_offsets[at + 1]]:
            moved[move.factor] = 1.0
            for lane in range(0, WIDTH, LANES):
                change = load(parts, 2, lane) * move.strike
                change = fma(load(parts, 3, lane), move.deviation, change)
                add(direct, move.factor, lane, change)
        for part in range(2):  # its underlying, and its annuity
            first = option.first_annuity if part else option.first_asset
            for term in range(first, option.end_annuity if part else option.end_asset):
                _unprice(option_assets[term], state, expiring, parts[part:], gradient)
            at = 2 * (rows + index) + part
            _move(moves[offsets[at] : offsets[at + 1]], expiring, parts[part:], reading)


@inline
def _carry(forwards: Matrix, periods: Periods, step: Record, old: Matrix, new: OutMatrix) -> None:
    for row in range(CARRIED):
        for lane in range(0, WIDTH, LANES):
            store(new, row, lane, load(old, row, lane))
    if step.holding and (step.rebalances or step.last_bond):
        stepping.accrue(forwards, periods, step, new)
    if step.fixes:
        stepping.fix(forwards, periods, step.live, new)


@inline
def _unprice(asset: Record, state: State, running: bool, weights: Matrix, gradient: State) -> None:
    """Add weights[0] x an asset's gradient: in the logs of bonds and of N, and in all else."""
    (forwards, bonds, carried), (on_forwards, on_bonds, on_carried) = state, gradient
    period, level, slope = asset.period, asset.level, asset.slope
    if period < 0:
        for lane in range(0, WIDTH, LANES):
            weight = load(weights, 0, lane)
            add(on_carried, NUMERAIRE, lane, weight * forward.price_of(asset, state, lane))
            if period == OVERNIGHT_PERIOD:
                weight *= load(carried, NUMERAIRE, lane)
                add(on_carried, OVERNIGHT, lane, weight * level)
                add(on_carried, EXCESS, lane, weight * -slope)
        return
    for lane in range(0, WIDTH, LANES):
        weight = load(weights, 0, lane) * load(bonds, period + 1, lane)
        add(on_bonds, period + 1, lane, weight * fma(slope, load(forwards, period, lane), level))
        add(on_forwards, period, lane, weight * slope)
    if running and (asset.next_level or asset.next_slope):  # when its period's bond is 1
        for lane in range(0, WIDTH, LANES):
            weight, change = load(weights, 0, lane), load(carried, NEXT_CHANGE, lane)
            on_next = fma(asset.next_slope, load(forwards, period, lane), asset.next_level)
            add(on_carried, NEXT_CHANGE, lane, weight * on_next)
            add(on_forwards, period, lane, weight * change * asset.next_slope)


@inline
def _move(
    moves: Moves,
    running: bool,
    weights: Matrix,
    reading: Reading,
) -> None:
    """Add weights[0] x what each risk factor does to a portfolio, on the same state."""
    state, values, tile, direct, moved = reading
    forwards, bonds, _ = state
    sum0 = sum1 = sum2 = sum3 = spread(0.0)
    for move in moves:
        period, level, slope, factor = move.period, move.level, move.slope, move.factor
        if period >= 0 and move.fixing == NO_FIXING and not (move.next_level or move.next_slope):
            sum0 = _add_bond(sum0, level, slope, forwards, bonds, period, 0)
            sum1 = _add_bond(sum1, level, slope, forwards, bonds, period, LANES)
            sum2 = _add_bond(sum2, level, slope, forwards, bonds, period, 2 * LANES)
            sum3 = _add_bond(sum3, level, slope, forwards, bonds, period, 3 * LANES)
        else:
            for lane in range(0, WIDTH, LANES):
                if running:
                    value = forward.term_value(move, state, values, tile, lane)
                else:
                    value = forward.bond_value(move, state, lane, False)
                add(direct, factor, lane, load(weights, 0, lane) * value)
        if move.closes:
            add(direct, factor, 0, load(weights, 0, 0) * sum0)
            add(direct, factor, LANES, load(weights, 0, LANES) * sum1)
            add(direct, factor, 2 * LANES, load(weights, 0, 2 * LANES) * sum2)
            add(direct, factor, 3 * LANES, load(weights, 0, 3 * LANES) * sum3)
            moved[factor] = 1.0
            sum0 = sum1 = sum2 = sum3 = spread(0.0)


@inline
def _add_bond(
    total: Lanes,
    level: float,
    slope: float,
    forwards: Matrix,
    bonds: Matrix,
    period: int,
    lane: int,
) -> Lanes:
    return fma(
        fma(slope, load(forwards, period, lane), level), load(bonds, period + 1, lane), total
    )


@inline
def _weigh_option(
    option: Record,
    assets: Assets,
    deviation: float,
    expiring: bool,
    state: State,
    shares: OutMatrix,
) -> None:
    """Set the weights on its underlying, annuity, strike and deviation, from `_PART` on."""
    for lane in range(0, WIDTH, LANES):
        underlying, annuity = forward.option_legs(option, assets, state, lane, expiring)
        for n, slope in enumerate(option_slopes(underlying, annuity, option.strike, deviation)):
            store(shares, _PART + n, lane, load(shares, _TERMS, lane) * slope)


@inline
def _hand_over(
    gradient: OutMatrix,
    row: int,
    weighed: tuple[Cube, IntVector, int, int],
    totals: OutCube,
    to: int,
) -> None:
    """Add a row of a gradient to each sum's totals, times that sum's seed."""
    seeds, sums, seed, tile = weighed
    for n, k in enumerate(sums):
        weights, total = seeds[k], totals[n]
        for lane in range(0, WIDTH, LANES):
            add(total, to, lane, load(weights, seed, tile + lane) * load(gradient, row, lane))
    for lane in range(0, WIDTH, LANES):
        store(gradient, row, lane, spread(0.0))
