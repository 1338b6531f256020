"""What moves of today's curves do to the kernel's tables, while the paths' forwards stay put.

With P the discount curve and Q that of the forwards, the bases of the periods up to T multiply to
P(T) / Q(T). So by `portfolios`, the price of a bond that matures at T = T[k+1] - s, over the spot
numeraire, is a function of the path's forwards times

    P(0, T) / (Q(0, T[k+1]) (1 + s L[k](0))).

That reads the curves near T alone, so a term moves with a few pillars however many there are.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mcfarm.core import timeline
from mcfarm.kernels.jit import IntVector, Matrix, Vector, record, records, table
from mcfarm.market.observables import NO_FIXING, Europeans, WithEuropeans
from mcfarm.models.lmm.europeans import legs_of
from mcfarm.models.lmm.frozen_weights import FrozenWeights
from mcfarm.models.lmm.portfolios import assets_of, period_of
from mcfarm.models.lmm.specification import Specification

# The change in an ASSET for a risk factor. The last of a portfolio's for that factor `closes` it.
_COEFFICIENTS = dict.fromkeys(("level", "slope", "next_level", "next_slope"), float)
MOVE = record(period=int, fixing=int, **_COEFFICIENTS, factor=int, closes=bool)
OPTION_MOVE = record(factor=int, strike=float, deviation=float)
Moves = Annotated[NDArray[np.void], records(MOVE)]
OptionMoves = Annotated[NDArray[np.void], records(OPTION_MOVE)]
_STEP = 1e-3  # of a move, by which the frozen weights are differenced
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class CurveMoves:
    """What a rise in each of some risk factors does to a table of observables."""

    assets: Vector  # all of its assets and units, in order
    discount: Matrix  # [asset, factor], in log P(0, maturity)
    projection: Matrix  # [tenor date, factor], in log Q
    amounts: sparse.csr_array  # [term, factor]
    legs: list[sparse.csr_array]  # the same for the terms of each group of Europeans' `legs_of`


@dataclass(frozen=True, eq=False)
class MoveTables:
    """Those moves, as the reverse kernel reads them."""

    moves: Moves
    offsets: IntVector  # into those: for each row's terms and unit, then each option's two legs
    option_moves: OptionMoves
    option_offsets: IntVector  # for each of the plan's deviations
    forwards: Matrix  # [period, factor], in today's

    @classmethod
    def of(
        cls, model: Specification, wanted: WithEuropeans, running: IntVector, given: CurveMoves
    ) -> Self:
        """`running` is the period in which each row is observed."""
        tenor, today, logs = model.tenor, model.initial_forwards, given.projection
        forwards = -np.diff(logs, axis=0) * (1 / np.diff(tenor) + today)[:, None]
        period, rest = period_of(tenor, given.assets, np.zeros(1, np.int64))
        bonds = given.discount - logs[period + 1]
        bonds -= forwards[period] * (rest / (1 + rest * today[period]))[:, None]
        bonds[given.assets < 0] = -logs[-1] if model.measure == "terminal" else 0.0
        bonds[np.abs(bonds) < _ROUNDING] = 0.0

        # Each part is the portfolio, running period, asset, amount and fixing of some terms.
        rows, owners, count = np.arange(len(wanted)), wanted.owners, 2 * len(wanted)
        parts = [
            (2 * owners, running[owners], wanted.assets, wanted.amounts, wanted.fixings),
            (
                2 * rows + 1,
                running,
                wanted.units,
                np.ones(len(rows)),
                np.full(len(rows), NO_FIXING),
            ),
        ]
        option_moves, counts = [np.zeros(0, OPTION_MOVE)], [np.zeros(1, np.int64)]
        for (own, europeans), amounts in zip(wanted.europeans, given.legs, strict=True):
            legs = legs_of(europeans)
            expiring = timeline.interval_of(tenor[:-1], legs.times)[legs.owners]
            parts.append((count + legs.owners, expiring, legs.assets, legs.amounts, legs.fixings))
            count += len(legs)
            changes = given.discount[np.searchsorted(given.assets, legs.assets)]
            changes = changes * legs.amounts[:, None] + amounts.toarray()
            changes = changes.reshape(len(europeans.times), 2, -1, changes.shape[1])
            found = _option_moves(model, europeans, wanted.times[own], changes, forwards)
            option_moves.append(found[0])
            counts.append(found[1])
        owners, periods, assets, sizes, fixings = map(np.concatenate, zip(*parts, strict=True))
        changes = sparse.csr_array(bonds)[np.searchsorted(given.assets, assets)]
        changes.data *= np.repeat(sizes, np.diff(changes.indptr))
        units = sparse.csr_array((len(rows), bonds.shape[1]))
        changes += sparse.vstack([given.amounts, units, *given.legs], "csr")
        terms = assets_of(model, periods, assets)
        terms["fixing"] = fixings
        moves, portfolios = _merged(owners, terms, changes)
        offsets = np.searchsorted(portfolios, np.arange(count + 1))
        option_offsets = np.cumsum(np.concatenate(counts))
        return cls(moves, offsets, np.concatenate(option_moves), option_offsets, forwards)


def _merged(
    owners: IntVector, terms: NDArray[np.void], changes: sparse.csr_array
) -> tuple[Moves, IntVector]:
    """Net changes[term, factor] by portfolio, factor, period and fixing. Also return the first."""
    keys = owners * (terms["period"].max() + 3) + terms["period"] + 2
    keys = keys * (terms["fixing"].max() + 2) + terms["fixing"] + 1
    _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
    found, factors = [], changes.shape[1]
    for name in _COEFFICIENTS:
        (own,) = np.nonzero(terms[name])
        sums = sparse.csr_array((terms[name][own], (merged[own], own)), (len(first), len(terms)))
        found.append((sums @ changes).tocoo())
    asset, factor = np.concatenate([(x.row, x.col) for x in found], axis=1)
    keys = (owners[first[asset]] * factors + factor) * len(first) + asset
    keys, places = np.unique(keys, return_inverse=True)
    runs, asset = np.divmod(keys, len(first))
    moves, ends = np.zeros(len(keys), MOVE), np.cumsum([x.nnz for x in found])
    for name, own, each in zip(_COEFFICIENTS, np.split(places, ends), found, strict=False):
        moves[name][own] = each.data
    moves["period"], moves["fixing"] = (terms[x][first[asset]] for x in ("period", "fixing"))
    moves["factor"], moves["closes"] = runs % factors, np.diff(runs, append=-1) != 0
    return moves, runs // factors


def _option_moves(
    model: Specification, options: Europeans, times: Vector, changes: Matrix, forwards: Matrix
) -> tuple[OptionMoves, IntVector]:
    """Return the moves of strikes and deviations, and how many each of the deviations has.

    changes[right, leg, bond, factor] are those of the amounts, with their discount factors' folded
    in. Each right is frozen again for each factor that moves it, all in one call.
    """
    frozen = FrozenWeights.of(model, options)
    read = np.abs(frozen.weights.T) > _ROUNDING
    read[np.arange(len(read)), frozen.following] |= frozen.next_weights.any(axis=0)
    touched = changes.any(axis=(1, 2)) | (read @ np.abs(forwards) > 0)
    touched[:, 0] |= ~touched.any()  # as there must be a right to freeze
    right, factor = np.nonzero(touched)
    steps = _STEP * changes[right, :, :, factor]
    copies = replace(
        options,
        times=options.times[right],
        maturities=options.maturities[right],
        amounts=options.amounts[right] + steps[:, 0],
        annuities=options.annuities[right] + steps[:, 1],
        compounded=options.compounded[right],
    )
    moved = FrozenWeights.of(model, copies, _STEP * forwards[:, factor])
    (before, levels), (after, moved_levels) = (x.remaining(model, times) for x in (frozen, moved))
    strikes = moved_levels - moved.moneyness - (levels - frozen.moneyness)[right]
    # A rate that the step takes from lognormal to normal has deviations in other units.
    deviations = (after - before[:, right]) * (np.isnan(moved_levels) == np.isnan(levels[right]))
    columns = {"strike": np.nan_to_num(strikes) / _STEP, "deviation": deviations / _STEP}
    alive = timeline.interval_of(options.times, times)[:, None] < np.arange(len(read))
    counts = np.broadcast_to(touched.sum(axis=1), alive.shape)[alive]
    return table(OPTION_MOVE, factor=factor, **columns)[alive[:, right]], counts
