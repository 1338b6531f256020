"""Swaptions and caplets under the LIBOR market model, with the swap rate's weights frozen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from mcfarm import clock
from mcfarm.kernels.jit import Cube, IntVector, Matrix, Vector
from mcfarm.market import black
from mcfarm.market.observables import Europeans
from mcfarm.models.lmm.plan import period_of

if TYPE_CHECKING:
    from mcfarm.models.lmm.model import LiborMarketModel


@dataclass(frozen=True, eq=False)
class FrozenWeights:
    """dS = sum of w[i] dL[i], where w[i] is the exact derivative of S at today's forwards.

    S is then normal if the forwards are. If not, it is taken as lognormal with the displacement
    that makes S + displacement = sum of w[i] (L[i] + displacement[i]). A caplet on a period of the
    tenor is exact.
    """

    begins: Vector  # [step]: the model's grid, then a part of a step for each expiry off it
    ends: Vector
    lengths: Matrix  # [step, right]: 0 for the steps that do not lead to its expiry
    weights: Matrix  # [period, right]
    tilts: Matrix  # [step, right]: what `following` gains once the period of the expiry has fixed
    following: IntVector  # [right]
    annuities: Vector  # [right], signed as in Europeans
    moneyness: Vector  # [right], S less the strike

    @classmethod
    def of(cls, model: "LiborMarketModel", options: Europeans) -> Self:
        """Precompute all that depends on the curves and the tenor alone."""
        tenor, forwards, accruals = model.tenor, model.initial_forwards, np.diff(model.tenor)
        discounts = model.curves.discount.discount(options.maturities)
        annuities = (options.annuities * discounts).sum(axis=1)
        moneyness = (options.amounts * discounts).sum(axis=1) / annuities
        # dS = sum of share x d log P, over the bonds.
        shares = (options.amounts - moneyness[:, None] * options.annuities) * discounts
        shares /= annuities[:, None]
        running = clock.interval_of(tenor[:-1], options.times)
        period, rest = period_of(tenor, options.maturities, running[:, None])
        inside, stubs = np.zeros((2, len(accruals), len(annuities)))
        place = period, np.arange(len(annuities))[:, None]
        np.add.at(inside, place, shares)
        np.add.at(stubs, place, shares * rest / (1 + rest * forwards[period]))
        later = np.cumsum(inside[::-1], axis=0)[::-1]
        weights = stubs - later * (accruals / (1 + accruals * forwards))[:, None]
        following = np.minimum(running + 1, len(accruals) - 1)
        tilt = (shares * rest * (period == running[:, None])).sum(axis=1)
        tilt /= 1 + (accruals * forwards)[following]

        grid = model.grid(clock.extended(np.zeros(1), options.times.max()))
        last = grid[clock.interval_of(grid, options.times)]
        partial = np.unique(options.times[~clock.same_time(last, options.times)])
        begins = np.append(grid[:-1], grid[clock.interval_of(grid, partial)])
        ends = np.append(grid[1:], partial)
        leads = np.concatenate([grid[1:, None] <= last, partial[:, None] == options.times])
        tilts = tilt * (begins[:, None] >= tenor[running] - clock.TOLERANCE)
        lengths = leads * (ends - begins)[:, None]
        return cls(begins, ends, lengths, weights, tilts, following, annuities, moneyness)

    def values(
        self, model: "LiborMarketModel", loadings_between: Callable[[Vector, Vector], Cube]
    ) -> Vector:
        """Return [right], under a model with the same curves and tenor."""
        loadings = loadings_between(self.begins, self.ends).transpose(2, 0, 1)
        level = np.full(len(self.annuities), np.nan)
        if model.dynamics == "lognormal":
            shifted = model.initial_forwards + model.displacement
            loadings, level = loadings * shifted, shifted @ self.weights
        moves = loadings @ self.weights  # [factor, step, right]
        if self.tilts.any():
            moves += loadings[:, :, self.following] * self.tilts
        deviations = np.sqrt(np.einsum("sr,fsr,fsr->r", self.lengths, moves, moves))
        deviations /= np.where(level > 0, level, 1.0)
        extra, _ = black.time_value(self.moneyness, deviations, level)
        return np.maximum(self.annuities * self.moneyness, 0.0) + np.abs(self.annuities) * extra
