"""Option values as functions of Hull-White's state x, by backward induction on a fine grid.

Going back from the last date T, a Bermudan's value just before a date is max(payoff, continuation
value). At an earlier time t it is worth

    V(t, x) = P(t, T; x) E[V(T, x(T))],    x(T) ~ N(decay x - Cov(x, y), Var x),

under the T-forward measure (Andersen and Piterbarg 2010, Interest Rate Modeling, chapter 10). That
mean is a convolution with a Gaussian, which a Fourier transform turns into a product, as in Lord,
Fang, Bervoets and Oosterlee 2008. The dates of any other option simply add up. `payoffs` turns the
transforms into values at any times.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcfarm.kernels import buffers
from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import IntVector, Matrix, OutMatrix, Vector, kernel
from mcfarm.kernels.lanes import LANES, fma, load, spread, store
from mcfarm.kernels.splines import Splines
from mcfarm.market.curve import Curve
from mcfarm.market.observables import OptionSchedule
from mcfarm.models.hull_white.payoffs import FINE, WAVES, Payoffs, anchors_of, spectra_of, values_of
from mcfarm.models.hull_white.process import Process

_PADDED = np.append(FINE, np.zeros(LANES - 1))  # to whole lanes
_KNOTS = np.linspace(-6.5, 6.5, 649)  # of an exercise rule; three lie past each end of its spline
_DAMPED = 90.0  # a wave with a larger variance x frequency^2 keeps less than 1e-19 of itself
_DATES = 8  # that are sampled at a time, so that they stay in the cache


class ExerciseRegions(NamedTuple):
    """Where x makes the first underlying worth more than nothing, and than waiting."""

    at_lowest: Vector  # [date]: 1 if it does for the lowest x, and otherwise 0
    dates: IntVector  # [boundary]
    states: Vector  # [boundary], the x at which that changes
    slopes: Vector  # [boundary], in x, of the gain from exercising


@dataclass(frozen=True, eq=False)
class Rollback:
    """An option that has been rolled back over its dates."""

    process: Process
    curve: Curve
    payoffs: Payoffs  # a Bermudan's are its values just before its dates
    regions: ExerciseRegions
    exercise_rule: Splines | None  # a Bermudan's continuation values on its dates but the last

    def at(self, times: Vector, *, finely: bool = False) -> Splines:
        """Return, for each time, the value of the option's later dates."""
        return self.payoffs.tabulated(self.process, self.curve, times, 8 if finely else 1)


def rolled_back(process: Process, curve: Curve, option: OptionSchedule) -> Rollback:
    """Transform an option's payoffs, and find where it is exercised."""
    dates, count = option.times, len(option.times)
    sampled, since, rule = _Sampler(process, curve, option), np.full(count, -np.inf), None
    if option.single_exercise and count > 1:
        anchors, since[1:] = dates, dates[:-1]
        x = np.outer(process.deviations(dates), _PADDED)
        payoffs, gains = sampled(slice(0, count), x, sampled.log_bonds(dates))
        spectra, rule = _bermudan(process, curve, dates, x, payoffs, gains)
        found = [_regions(x, gains, 0)]
    else:
        anchors, spectra, found = anchors_of(process, dates), [], []
        step, limits = process.transition(dates, anchors), FINE[-1] * process.deviations(dates)
        scales, centres = process.deviations(anchors) / step.decay, step.xy / step.decay
        units = sampled.log_bonds(anchors)
        for own in (slice(first, first + _DATES) for first in range(0, count, _DATES)):
            x = buffers.empty(len(scales[own]), len(_PADDED))
            _grids(scales[own], centres[own], limits[own], _PADDED, x)
            payoffs, gains = sampled(own, x, units)
            spectra.extend(spectra_of(payoffs))
            found.append(_regions(x, gains, own.start))
    regions = ExerciseRegions(*map(np.concatenate, zip(*found, strict=True)))
    transformed = Payoffs(dates, since, anchors, np.ones(count), spectra)
    return Rollback(process, curve, transformed, regions, rule)


def strip_value(process: Process, curve: Curve, option: OptionSchedule) -> float:
    """Return today's value of the payoffs of all the dates, each under its own forward measure."""
    dates, sampled = option.times, _Sampler(process, curve, option)
    x = np.outer(process.deviations(dates), _PADDED) - process.transition(0.0, dates).xy[:, None]
    payoffs, _ = sampled(slice(0, len(dates)), x, sampled.log_bonds(dates))
    weights = np.exp(-(FINE**2) / 2)
    return float(curve.discount(dates) @ payoffs @ weights / weights.sum())


class _Sampler:
    """Evaluates an option's payoffs at given states."""

    def __init__(self, process: Process, curve: Curve, option: OptionSchedule) -> None:
        self._process, self._curve, self._option = process, curve, option
        rows = option.underlyings
        levels, self._slopes = process.log_bonds(curve, rows.times[rows.owners], rows.assets)
        self._amounts, self._offsets = rows.amounts * np.exp(levels), rows.offsets
        self._paid = self.log_bonds(option.payments)

    def log_bonds(self, maturities: Vector) -> Matrix:
        """Return [(level, slope in x), date] of the logarithms of a bond on each date."""
        return np.array(self._process.log_bonds(self._curve, self._option.times, maturities))

    def __call__(self, dates: slice, x: Matrix, units: Matrix) -> tuple[Matrix, OutMatrix]:
        """Return some dates' payoffs, counted in some `log_bonds`, and their first underlyings."""
        option, underlyings = self._option, []
        for first in range(dates.start, len(option.underlyings), len(option.times)):
            sums = buffers.empty(*x.shape)
            _portfolios(self._offsets[first:], self._amounts, self._slopes, x, sums)
            underlyings.append(sums[:, : len(FINE)])
        for n, states in enumerate(x if option.embedded else ()):
            underlyings[0][n] += option.embedded(dates.start + n, states[: len(FINE)])  # type: ignore[misc]
        payoffs, (levels, slopes) = option.payoff(dates, *underlyings), self._paid - units
        if slopes[dates].any():
            bonds = buffers.empty(*x.shape)
            _portfolios(np.arange(len(x) + 1), np.exp(levels[dates]), slopes[dates], x, bonds)
            payoffs *= bonds[:, : len(FINE)]
        return payoffs, underlyings[0]


def _bermudan(
    process: Process, curve: Curve, dates: Vector, x: Matrix, payoffs: Matrix, gains: OutMatrix
) -> tuple[list[Vector], Splines]:
    """Return the spectra of the values, and the exercise rule. Waiting is taken off the gains."""
    steps, deviations = process.transition(dates[:-1], dates[1:]), process.deviations(dates)
    levels, slopes = process.log_bonds(curve, dates[:-1], dates[1:])
    spectra, rule = [*spectra_of(payoffs[-1:])], np.empty((len(dates) - 1, len(_KNOTS)))
    for k in reversed(range(len(dates) - 1)):
        later = x[k + 1, : len(FINE)]
        frequency = np.pi / WAVES / (later[1] - later[0])
        kept = np.sqrt(_DAMPED / max(steps.xx[k], 1e-300)) / frequency + 1
        waves = frequency * np.arange(int(min(kept, len(FINE))))
        damped = spectra[-1][: len(waves)] * np.exp(-steps.xx[k] * waves**2 / 2)
        smoothed = values_of(damped)
        holding, rule[k] = (
            np.exp(levels[k] + slopes[k] * own)
            * np.interp(steps.decay[k] * own - steps.xy[k], later, smoothed)
            for own in (x[k, : len(FINE)], deviations[k] * _KNOTS)
        )
        gains[k] -= np.maximum(holding, 0.0)
        spectra.extend(spectra_of(np.maximum(payoffs[k], holding)[None]))
    lows, widths = deviations[:-1] * _KNOTS[3], deviations[:-1] * (_KNOTS[1] - _KNOTS[0])
    return spectra[::-1], Splines.through(lows, widths, rule)


def _regions(x: Matrix, gains: Matrix, first_date: int) -> ExerciseRegions:
    """Find the roots of gains[date, point], on straight lines between the points."""
    exercised = gains > 0
    date, point = np.divmod(np.flatnonzero(exercised[:, 1:] != exercised[:, :-1]), WAVES)
    rise, run = (each[date, point + 1] - each[date, point] for each in (gains, x))
    roots = x[date, point] - gains[date, point] * run / rise
    return ExerciseRegions(exercised[:, 0].astype(float), first_date + date, roots, rise / run)


@kernel
def _grids(scales: Vector, centres: Vector, limits: Vector, points: Vector, out: OutMatrix) -> None:
    """Fill out[date, point] with x. It is limited, since a payoff far out would swamp the rest."""
    for date in range(len(out)):
        scale, centre, limit = scales[date], centres[date], limits[date]
        for point in range(len(points)):
            out[date, point] = min(max(centre + scale * points[point], -limit), limit)


@kernel
def _portfolios(
    offsets: IntVector, amounts: Vector, slopes: Vector, x: Matrix, out: OutMatrix
) -> None:
    """Sum amount exp(slope x) over each row's bonds."""
    for row in range(len(out)):
        for column in range(0, x.shape[1], LANES):
            total, states = spread(0.0), load(x, row, column)
            for bond in range(offsets[row], offsets[row + 1]):
                total = fma(amounts[bond], exp(states * slopes[bond]), total)
            store(out, row, column, total)
