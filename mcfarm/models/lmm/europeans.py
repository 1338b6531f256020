"""Caplets and European swaptions on a path, by Black's or Bachelier's formula in its forwards.

An option's underlying U and its annuity A are portfolios of the path's bonds, and it is worth

    max(U, 0) + |A| x the time value of an option on the rate X = U / A, struck at 0.

So a call less its put is U on every path. `FrozenWeights` gives the variance that X has left, and
its displacement. That is exact for a caplet on a period of the tenor. Under stochastic volatility,
the time value is the mixture of `smile`, at the path's own volatility.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels.jit import IntVector, Vector, table
from mcfarm.market.observables import Europeans, Observables, WithEuropeans
from mcfarm.models.lmm import records, smile
from mcfarm.models.lmm.frozen_weights import FrozenWeights
from mcfarm.models.lmm.portfolios import tabulated
from mcfarm.models.lmm.specification import Specification

_MOST_STEPS = 256  # of a simulation's, at which a smile lets the volatility move


class EuropeanTables(NamedTuple):
    """The kernel's tables for the options that some rows hold."""

    options: records.Options
    assets: records.Assets
    deviations: Vector  # for each row in turn, those of the options that it holds
    smiles: smile.Smiles  # in their place, under stochastic volatility

    @classmethod
    def added(
        cls,
        model: Specification,
        grid: Vector,
        wanted: Observables,
        rows: records.Rows,
        last_bond: IntVector,
    ) -> "EuropeanTables":
        """Make the tables, and point the rows and their last bonds at them."""
        smiles = [np.zeros(0, smile.SMILE)]
        if process := model.smile_process:
            stops, own_grid = grid[:: -(-len(grid) // _MOST_STEPS)], model.grid
            model = replace(model, grid=lambda times: own_grid(timeline.merged(times, stops)))
        options, assets = [np.zeros(0, records.OPTION)], [np.zeros(0, records.ASSET)]
        deviations, (option_count, asset_count, count) = [np.zeros(0)], (0, 0, 0)
        for own, europeans in wanted.europeans if isinstance(wanted, WithEuropeans) else ():
            times, size = wanted.times[own], len(europeans.times)
            frozen = FrozenWeights.of(model, europeans)
            remaining, levels = frozen.remaining(model, times)
            expired = timeline.interval_of(europeans.times, times) + 1  # [row], how many have
            deviations.append(remaining[held := expired[:, None] <= np.arange(size)])
            if process:
                smiles.append(smile.smiles(process, frozen.steps(model), times)[held])
            rows["first_option"][own] = option_count + expired
            rows["end_option"][own] = option_count + size
            rows["first_deviation"][own] = count + np.cumsum(size - expired) - (size - expired)

            running = timeline.interval_of(model.tenor[:-1], europeans.times)
            portfolios, bonds, last = tabulated(
                model, legs_of(europeans).without_zeros(), running.repeat(2)
            )
            firsts, ends = (asset_count + portfolios[x] for x in ("first_asset", "end_asset"))
            underlying = {"first_asset": firsts[::2] + 1, "end_asset": ends[::2]}  # without a unit
            annuity = {"first_annuity": firsts[1::2] + 1, "end_annuity": ends[1::2]}
            strike = levels - frozen.moneyness
            options.append(
                table(records.OPTION, period=running, strike=strike, **underlying, **annuity)
            )
            assets.append(bonds)
            last_bond[own] = np.maximum(last_bond[own], last.max())
            option_count, asset_count = option_count + size, asset_count + len(bonds)
            count += len(deviations[-1])
        tables = np.concatenate(options), np.concatenate(assets), np.concatenate(deviations)
        return cls(*tables, np.concatenate(smiles))


def legs_of(europeans: Europeans) -> Observables:
    """Return a row for each option's underlying, and then one for its annuity."""
    amounts = np.stack([europeans.amounts, europeans.annuities], axis=1)
    times, maturities = europeans.times[:, None], europeans.maturities[:, None]
    return Observables.portfolios(times, maturities, amounts, units=times)
