"""The overnight account B, whose rate keeps moving inside a period of the tenor.

The spot numeraire N holds the bond to the period's end T[k+1], so its return is known as the period
starts. B holds the shortest bond instead. By the interpolation in `portfolios`, with
s = T[k+1] - t and G(t) = 1 + tau[k+1] L[k+1](t), the ratio M = B / N then follows

    dM / M = -s / tau[k+1] x G d(1 / G).

So the rate that is compounded over the period has a volatility that decays linearly to its end, as
in Lyashenko and Mercurio (2019), "Looking forward to backward-looking rates". It is driven by the
next forward, and needs no random numbers of its own.

The rates that are left in the period are nearer than the next forward, so they get kappa times its
volatility, where kappa extrapolates from the two next forwards. With that, the model that is
equivalent to Hull-White has Hull-White's volatility here too. A coupon that ends at E, inside the
period, is exposed to kappa (E - t), of which its bond P(t, E) brings -(T[k+1] - E). So the account
that it reads has kappa s - (kappa - 1) (T[k+1] - E) in the place of s.

s is held at its mean over short pieces. As 1 / G is a ratio of two bonds, B is a portfolio that is
rebalanced between the pieces, and admits no arbitrage whatever their number.

The tenor's last period has no next forward, so a spare one is stepped for B alone. It has the last
forward's loadings, and keeps them when that one has fixed.
"""

from dataclasses import replace

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels.jit import Cube, Matrix, Vector
from mcfarm.market.observables import NUMERAIRE, Observables
from mcfarm.models.lmm import records
from mcfarm.models.lmm.specification import Specification
from mcfarm.sampling.bridge import middle_days

# A piece lasts this share of the time since today at most, so it is short for any coupon's life.
_LONGEST, _NEVER_HALVED = 1 / 24, 3.5 / 365
_PIECES = 4  # into which `variances` cuts each step
_STEEPEST = 1.25  # the largest ratio of two neighbours' volatilities that is extrapolated


def rebalancing_times(grid: Vector, wanted: Observables) -> Vector:
    """Return the ends of the pieces that the observables need; none if they do not read B.

    The grid's steps are halved as the Brownian bridge halves them, so no observable moves a piece.
    """
    rows = np.append(
        wanted.owners[wanted.assets < NUMERAIRE], np.flatnonzero(wanted.units < NUMERAIRE)
    )
    last, times = wanted.times[rows].max(initial=0.0) - timeline.TOLERANCE, grid
    while last > 0:
        begins, ends = times[:-1], times[1:]
        halved = (ends - begins > np.maximum(begins * _LONGEST, _NEVER_HALVED)) & (begins < last)
        if not halved.any():
            return times[1 : np.searchsorted(times, last) + 1]
        times = np.union1d(times, middle_days(begins[halved], ends[halved]))
    return np.zeros(0)


def with_spare_period(model: Specification) -> Specification:
    """Add the forward that drives B in the last period. It moves no other in the spot measure."""
    fixing, end = model.tenor[-2:]
    before = np.array([max(fixing - 2 * timeline.TOLERANCE, 0.0)])
    kept = model.loadings(before, before + timeline.TOLERANCE / 2)[:, -1:]

    def loadings(begins: Vector, ends: Vector) -> Cube:
        own, fixed = model.loadings(begins, ends), begins > fixing - timeline.TOLERANCE
        return np.concatenate([own, np.where(fixed[:, None, None], kept, own[:, -1:])], axis=1)

    forwards, shifts = np.broadcast_arrays(model.initial_forwards, model.displacement)
    return replace(
        model,
        tenor=np.append(model.tenor, 2 * end - fixing),
        initial_forwards=np.append(forwards, forwards[-1]),
        displacement=np.append(shifts, shifts[-1]),
        loadings=loadings,
    )


def hold(
    steps: records.Steps, ends: Vector, model: Specification, periods: int, spare: int
) -> None:
    """Give each step the holdings of the piece in which it ends.

    So many periods are stepped, and `spare` is the number that a spare one has.
    """
    bounds, tenor = np.append(0.0, ends[steps["rebalances"]]), model.tenor
    piece = np.searchsorted(bounds, ends) - 1
    inside = (piece >= 0) & (piece + 1 < len(bounds)) & (steps["live"] < periods)
    if not inside.any():
        return
    live, piece, accruals = steps["live"][inside], piece[inside], np.diff(tenor)
    forwards, after = model.initial_forwards, np.minimum(live + 1, len(accruals) - 1)
    levels = forwards + model.displacement if model.dynamics == "lognormal" else 1.0
    loadings = model.loadings(bounds[:-1], bounds[1:])
    volatilities = np.linalg.norm(loadings, axis=2) * levels / (1 + accruals * forwards) + 1e-100
    ratios = np.clip(
        volatilities[piece, live] / volatilities[piece, after], 1 / _STEEPEST, _STEEPEST
    )
    rest = tenor[live] - (bounds[piece] + bounds[piece + 1]) / 2
    power = (rest + accruals[live]) / (accruals[live] + accruals[after])
    kappa = ratios**power
    slopes = kappa * power * (ratios > 1 / _STEEPEST) * (ratios < _STEEPEST) / accruals[live]
    steps["holding_slope"][inside], steps["excess_slope"][inside] = slopes * rest, slopes
    steps["holding"][inside] = kappa * rest / accruals[live]
    steps["excess"][inside] = (kappa - (live != spare)) / accruals[live]  # no bond follows a spare


def variances(
    model: Specification, start: float, end: float, resets: Matrix | None, times: Vector
) -> Vector:
    """Return the variance of log B(end) / B(start) from some times on, with today's forwards.

    Each forward counts for as long as it overlaps what is left of the period. What is left of the
    running one counts with the next forward. Given the `resets` of term rates that are compounded
    in the place of B, what is left begins with the first of them that has yet to fix.
    """
    model = with_spare_period(model)
    tenor, accruals, forwards = model.tenor, np.diff(model.tenor), model.initial_forwards
    grid = model.grid(np.union1d([0.0, start, end], [] if resets is None else resets[0]))
    cuts = timeline.subdivided(grid[timeline.interval_of(grid, start) :], _PIECES)
    levels = forwards + model.displacement if model.dynamics == "lognormal" else 1.0
    loadings = model.loadings(cuts[:-1], cuts[1:]) * (levels / (1 + accruals * forwards))[:, None]
    pieces, running = np.arange(len(cuts) - 1), timeline.interval_of(tenor, cuts[:-1])

    def speeds(now: Vector) -> Vector:
        """Return [piece]: the variance a year, at one time in each."""
        spans = np.maximum(np.minimum(tenor[1:], end) - np.maximum(tenor[:-1], now[:, None]), 0.0)
        spans[pieces, running + 1] += spans[pieces, running]
        spans[pieces, running] = 0.0
        return np.square(np.einsum("sp,spf->sf", spans, loadings)).sum(axis=1)

    if resets is not None:
        firsts = np.append(resets[1], end)[timeline.interval_of(resets[0], cuts[:-1]) + 1]
        return np.interp(times, cuts, _left(speeds(firsts) * np.diff(cuts)))
    # Simpson's rule is exact on a piece, and what is left is nearly a cube of the time to go.
    means = (speeds(cuts[:-1]) + 4 * speeds((cuts[:-1] + cuts[1:]) / 2) + speeds(cuts[1:])) / 6
    return np.interp(times, cuts, np.cbrt(_left(means * np.diff(cuts)))) ** 3


def _left(pieces: Vector) -> Vector:
    return np.append(np.cumsum(pieces[::-1])[::-1], 0.0)
