"""Swaptions and caplets under the LIBOR market model, with the swap rate's weights frozen."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels.jit import Cube, IntVector, Matrix, Vector
from mcfarm.market import black
from mcfarm.market.observables import Europeans
from mcfarm.models.lmm import drift, overnight, smile
from mcfarm.models.lmm.portfolios import period_of
from mcfarm.models.lmm.specification import Specification

_DAY = 1 / 365


@dataclass(frozen=True, eq=False)
class FrozenWeights:
    """dS = sum of w[i] dL[i], where w[i] is the exact derivative of S at today's forwards.

    The swap rate's variance to the expiry is then the integral of |sum of w[i] phi[i] lambda[i]|^2,
    with phi and lambda as in `LiborMarketModel` and phi taken today: Hull and White (2000),
    "Forward rate volatilities, swap rate volatilities, and implementation of the LIBOR market
    model".

    S is normal if the forwards are. If not, it is taken as lognormal with the displacement that
    makes S + displacement = sum of w[i] (L[i] + displacement[i]). A caplet on a period of the tenor
    is exact. An overnight rate has more variance, from its period's start to its end.
    """

    begins: Vector  # [step]: the model's grid, then a part of a step for each expiry off it
    ends: Vector
    lengths: Matrix  # [step, right]: 0 for the steps that do not lead to its expiry
    weights: Matrix  # [period, right]
    next_weights: Matrix  # [step, right]: added to `following` after the expiry's period fixes
    following: IntVector  # [right], the period after the one in which it expires
    annuities: Vector  # [right], signed as in Europeans
    moneyness: Vector  # [right], S less the strike
    forwards: Matrix  # [period, right], at which the weights are frozen
    options: Europeans

    @classmethod
    def of(cls, model: Specification, options: Europeans, moves: Matrix | float = 0.0) -> Self:
        """Precompute all that depends on the curves and the tenor alone.

        Each right may see today's forwards with its own moves[period, right] added.
        """
        grid = model.grid(np.array([0.0, max(options.times.max(), _DAY)]))
        tenor, accruals, rights = model.tenor, np.diff(model.tenor), np.arange(len(options.times))
        forwards = np.tile(model.initial_forwards[:, None], len(rights)) + moves
        growths = 1 + accruals[:, None] * forwards
        discounts = model.curves.discount.discount(options.maturities)
        annuities = (options.annuities * discounts).sum(axis=1)
        moneyness = (options.amounts * discounts).sum(axis=1) / annuities
        # dS = sum of share x d log P, over the bonds.
        shares = (options.amounts - moneyness[:, None] * options.annuities) * discounts
        shares /= annuities[:, None]
        running = timeline.interval_of(tenor[:-1], options.times)
        period, rest = period_of(tenor, options.maturities, running[:, None])
        inside, stubs = np.zeros((2, len(accruals), len(annuities)))
        cell = period, rights[:, None]
        np.add.at(inside, cell, shares)
        np.add.at(stubs, cell, shares * rest / (1 + rest * forwards[cell]))
        later = np.cumsum(inside[::-1], axis=0)[::-1]
        weights = stubs - later * (accruals[:, None] / growths)
        following = np.minimum(running + 1, len(accruals) - 1)
        on_next = (shares * rest * (period == running[:, None])).sum(axis=1)
        on_next /= growths[following, rights]

        last = grid[timeline.interval_of(grid, options.times)]
        partial = np.unique(options.times[~timeline.same_time(last, options.times)])
        begins = np.append(grid[:-1], grid[timeline.interval_of(grid, partial)])
        ends = np.append(grid[1:], partial)
        leads = np.concatenate([grid[1:, None] <= last, partial[:, None] == options.times])
        next_weights = on_next * (begins[:, None] >= tenor[running] - timeline.TOLERANCE)
        lengths = leads * (ends - begins)[:, None]
        steps = begins, ends, lengths
        rates = annuities, moneyness, forwards
        return cls(*steps, weights, next_weights, following, *rates, options)

    def values(self, model: Specification) -> Vector:
        """Return the options' values [right], under a model with the same curves and tenor."""
        variances, levels = self._variances(model)
        if process := model.smile_process:
            (today,) = smile.smiles(process, self.steps(model), np.zeros(1))
            extra = smile.time_values(today, self.moneyness, levels)
        else:
            total = variances.sum(axis=0) + self._after_expiry(model, levels)
            extra, _ = black.time_value(self.moneyness, np.sqrt(total), levels)
        return np.maximum(self.annuities * self.moneyness, 0.0) + np.abs(self.annuities) * extra

    def remaining(self, model: Specification, times: Vector) -> tuple[Matrix, Vector]:
        """Return [time, right]: the deviation from each time to the expiry. Also the levels."""
        variances, levels = self._variances(model)
        ahead = np.clip((self.ends - times[:, None]) / (self.ends - self.begins), 0.0, 1.0)
        return np.sqrt(ahead @ variances + self._after_expiry(model, levels)), levels

    def steps(self, model: Specification) -> smile.Steps:
        """Describe the steps for a smile. An overnight rate has one more, as its period starts."""
        options, (loadings, levels) = self.options, self._loadings(model)
        loadings = loadings / np.nan_to_num(levels, nan=1.0)
        shares = options.annuities * model.curves.discount.discount(options.maturities)
        shares /= self.annuities[:, None]
        annuities = drift.on_first_factor(model, self.begins, self.ends, options.maturities, shares)
        own = np.flatnonzero(options.compounded)
        last = self._after_expiry(model, levels) * (own[:, None] == np.arange(len(levels)))
        return smile.Steps(
            np.append(self.begins, options.times[own]),
            np.append(self.ends, options.times[own] + 4 * timeline.TOLERANCE),
            np.vstack([self.lengths * np.square(loadings).sum(axis=0), last]),
            *(np.vstack([self.lengths * x, 0 * last]) for x in (loadings[0], annuities)),
        )

    def spreads(self, model: Specification) -> Vector:
        """Return [right]: about how far its underlying spreads by the expiry, near a value of 0."""
        (deviations,), levels = self.remaining(model, np.zeros(1))
        rates = np.nan_to_num(np.maximum(levels - self.moneyness, levels / 4), nan=1.0)
        annuities = self.annuities / model.curves.discount.discount(self.options.times)
        return np.asarray(np.abs(annuities) * rates * deviations)

    def compounding(
        self, model: Specification, numbers: IntVector, times: Vector
    ) -> tuple[Vector, Vector]:
        """Return the deviation that overnight rates have left at some times, and their shifts."""
        levels = self._variances(model)[1]
        deviations = np.sqrt(self._inside(model, levels, numbers, times))
        return deviations, (levels - self.moneyness)[numbers]

    def _after_expiry(self, model: Specification, levels: Vector) -> Vector:
        variances, numbers = np.zeros(len(levels)), np.flatnonzero(self.options.compounded)
        if len(numbers):
            variances[numbers] = self._inside(model, levels, numbers, self.options.times[numbers])
        return variances

    def _inside(
        self, model: Specification, levels: Vector, numbers: IntVector, times: Vector
    ) -> Vector:
        options = self.options
        starts, ends = options.times, options.maturities[:, -1]
        bonds = options.amounts[:, 0] * model.curves.discount.discount(starts)
        slopes = bonds / self.annuities / np.nan_to_num(levels, nan=1.0)  # in the log of the growth
        variances = np.zeros(len(numbers))
        for n in np.unique(numbers):
            own = numbers == n
            period = starts[n], ends[n], options.resets.get(n)
            variances[own] = overnight.variances(model, *period, times[own])
        return variances * slopes[numbers] ** 2

    def _variances(self, model: Specification) -> tuple[Matrix, Vector]:
        """Return [step, right], and each S + displacement. Where that is NaN, S is normal."""
        loadings, levels = self._loadings(model)
        variances = np.einsum("sr,fsr,fsr->sr", self.lengths, loadings, loadings)
        return variances / np.nan_to_num(levels, nan=1.0) ** 2, levels

    def _loadings(self, model: Specification) -> tuple[Cube, Vector]:
        """Return those of each S as [factor, step, right], and the same levels."""
        loadings = model.loadings(self.begins, self.ends).transpose(2, 0, 1)
        levels = np.full(len(self.annuities), np.nan)
        weights, next_weights = self.weights, self.next_weights
        if model.dynamics == "lognormal":
            displaced = self.forwards + np.reshape(model.displacement, (-1, 1))
            weights = weights * displaced
            next_weights = next_weights * displaced[self.following, np.arange(len(levels))]
            levels = weights.sum(axis=0)
            # A spread between forwards can change its sign, so it is not near lognormal.
            levels[~(levels > np.abs(weights).sum(axis=0) / 2)] = np.nan
        swap_loadings = loadings @ weights  # [factor, step, right]
        if next_weights.any():
            swap_loadings += loadings[:, :, self.following] * next_weights
        return swap_loadings, levels
