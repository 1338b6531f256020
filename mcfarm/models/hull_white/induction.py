"""Option values as functions of x, by backward induction on a fine grid."""

import numpy as np

from mcfarm import clock
from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import Matrix, OutMatrix, Vector, kernel
from mcfarm.kernels.lanes import LANES, fma, load, spread, store
from mcfarm.kernels.splines import Splines
from mcfarm.market.curve import Curve
from mcfarm.market.observables import Choices
from mcfarm.models.hull_white.process import Process

_FINE = np.linspace(-9, 9, 4097)  # in standard deviations of x
_KNOTS = np.linspace(-6.5, 6.5, 649)  # three of them lie past each end of the spline
_SMALLEST_DEVIATION = 1e-12
_DAMPED = 90.0  # a wave with a larger variance x frequency^2 keeps less than 1e-19 of itself


def continuation(process: Process, curve: Curve, choices: Choices, times: Vector) -> Splines:
    """Return, for each time before the last choice, the value of the choices after it."""
    dates = choices.times
    following = clock.interval_of(dates, times) + 1
    deviations = _deviation(process, times)
    values = np.empty((len(times), len(_KNOTS)))
    later: _Expectation | None = None
    for k in reversed(range(following.min(), len(dates))):
        x = _FINE * _deviation(process, dates[k])
        gain = _gain(process, curve, choices, k, x)
        waiting = later.at(dates[k : k + 1], x[None])[0] if later else 0.0
        worth = np.maximum(gain, waiting) if choices.exclusive else gain + waiting
        later = _Expectation(process, curve, dates[k], x, worth)
        rows = following == k
        values[rows] = later.at(times[rows], deviations[rows, None] * _KNOTS)
    return Splines.through(deviations * _KNOTS[3], deviations * (_KNOTS[1] - _KNOTS[0]), values)


def _gain(process: Process, curve: Curve, choices: Choices, k: int, x: Vector) -> Vector:
    """Return what choice k is worth at its time, if it is taken where it should be."""
    date, worth = choices.times[k], []
    for row in range(k, len(choices.values), len(choices.times)):
        maturities, amounts = choices.values.portfolio(row)
        at_zero, sums = (
            amounts * process.bonds(curve, date, maturities, np.zeros(1)),
            np.empty((1, len(x) + LANES)),
        )
        _portfolio(at_zero, process.duration(date, maturities), np.pad(x, (0, LANES))[None], sums)
        worth.append(sums[:, : len(x)])
    if choices.paid is None:
        return np.maximum(worth[0][0], 0.0)
    if choices.formula:
        units = choices.formula(slice(k, k + 1), *worth)[0]
    else:  # the share of each cell in which it pays, so that the jump costs no order of accuracy
        units = np.clip(0.5 + worth[0][0] / (np.abs(np.gradient(worth[0][0])) + 1e-300), 0, 1)
    return units * process.bonds(curve, date, choices.paid[k], x)


@kernel
def _portfolio(values: Vector, durations: Vector, x: Matrix, out: OutMatrix) -> None:
    """Sum value exp(-duration x) over the bonds, on all the whole lanes of x[0]."""
    for column in range(0, x.shape[1] - LANES + 1, LANES):
        total = spread(0.0)
        for bond in range(len(values)):
            total = fma(values[bond], exp(load(x, 0, column) * -durations[bond]), total)
        store(out, 0, column, total)


def _deviation(process: Process, times: Vector) -> Vector:
    return np.maximum(np.sqrt(process.transition(0.0, times).xx), _SMALLEST_DEVIATION)


class _Expectation:
    """The earlier value of what is worth `worth` at `date`, where the state is `x`."""

    def __init__(self, process: Process, curve: Curve, date: float, x: Vector, worth: Vector):
        self.process, self.curve, self.date, self.x = process, curve, date, x
        mirrored = np.concatenate([worth, worth[-2:0:-1]])  # so that it has no jump as it repeats
        self.spectrum = np.fft.rfft(mirrored)
        self.waves = 2 * np.pi * np.fft.rfftfreq(len(mirrored), x[1] - x[0])

    def at(self, times: Vector, x: Vector) -> Vector:
        """Return [time, point]. Under the date's measure, x moves to N(decay x - xy, xx)."""
        if not len(times):
            return x
        step = self.process.transition(times[:, None], self.date)
        kept = step.xx.min() * self.waves**2 < _DAMPED
        damped = self.spectrum[kept] * np.exp(-step.xx * self.waves[kept] ** 2 / 2)
        smoothed = np.fft.irfft(damped, 2 * (len(self.x) - 1))
        means = [
            np.interp(centre, self.x, row[: len(self.x)])
            for centre, row in zip(step.decay * x - step.xy, smoothed, strict=True)
        ]
        bonds = self.process.bonds(self.curve, times[:, None], self.date, x)
        return bonds * np.reshape(means, x.shape)
