"""Options' payoffs as cosine series, from which their values at any earlier times are tabulated.

Take a time A at or after a payoff's date. Under A's forward measure,

    xi(t) = E[x(A) | x(t)] = decay(t, A) x(t) - Cov(x, y)(t, A)

is a Brownian motion, and an option's value over P(t, A) is a martingale in it. So going back in
time only damps each wave of the payoff's cosine series in xi, as in Fang and Oosterlee 2008, A
novel pricing method for European options based on Fourier-cosine series expansions. Payoffs with
the same anchor A share their waves, so any number of them is summed at the cost of one. Anchors
depend on the date and the model alone, so the table of a sum is the sum of the tables.

A table is a cubic B-spline in x. Such a spline smooths its coefficients by the variance step^2 / 3,
so they are the values with that much less variance. No value of a positive payoff is then negative.
In the last 0.05% of an option's life there is not so much variance left, and its kink is rounded.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.core import timeline
from mcfarm.kernels import buffers
from mcfarm.kernels.elementary import exp, to_real
from mcfarm.kernels.jit import Matrix, OutMatrix, Vector, kernel, record, records, table
from mcfarm.kernels.lanes import LANES, MOST_LANES, fma, lane_numbers, load, spread, store
from mcfarm.kernels.splines import Splines
from mcfarm.market.curve import Curve
from mcfarm.models.hull_white.process import Process

WAVES = 4096
FINE = np.linspace(-9, 9, WAVES + 1)  # where payoffs are sampled, in standard deviations
_STEP, _COUNT = 0.04, 20 * MOST_LANES  # of a table's coefficients, in standard deviations of x
_DAMPED = 60.0  # a wave with a larger variance x frequency^2 keeps less than 1e-13 of itself
_LEAST_VARIANCE = 6 * (np.pi / WAVES) ** 2  # in radians, below which the series would ring
_WIDEST, _STEEPEST = 4.5, 0.6  # of an anchor's variance over its date's, and of log P(date, A)

# What the payoffs from `first` to `end` add to a row: exp(level + j slope) times their series at
# the angle + j turn, for coefficient j. A variance of xi times `scale` is one in radians.
_CELL = record(
    row=int,
    first=int,
    end=int,
    variance=float,
    scale=float,
    angle=float,
    turn=float,
    level=float,
    slope=float,
)
Cells = Annotated[NDArray[np.void], records(_CELL)]


def anchors_of(process: Process, dates: Vector) -> Vector:
    """Return the next time after each date on the coarsest ladder that resolves it well."""
    anchors, variances = dates, process.transition(0.0, dates).xx
    for rungs in (16, 4, 1):  # in each doubling of time
        rung = np.ceil(rungs * np.log2(np.maximum(dates, timeline.TOLERANCE)))
        tried = np.maximum(2 ** (rung / rungs), dates)
        step = process.transition(dates, tried)
        near = step.xx <= (_WIDEST - 1) * step.decay**2 * variances
        anchors = np.where(near & (step.duration**2 * variances <= _STEEPEST**2), tried, anchors)
    return anchors


def spectra_of(deflated: Matrix) -> Matrix:
    """Return [date, wave] from values [date, point] on the FINE grid."""
    return _cosine_sums(deflated) / WAVES


def values_of(spectrum: Vector) -> Vector:
    """Return the values on the FINE grid of a series' first waves."""
    return _cosine_sums(spectrum) / 2


def _cosine_sums(terms: Matrix) -> Matrix:
    """Take the type I cosine transform, which mirrors values so that they repeat with no jump."""
    from scipy.fft import dct  # slow to import, and only options need it

    return np.asarray(dct(terms, type=1, n=len(FINE)))


@dataclass(frozen=True, eq=False)
class Payoffs:
    """Amounts that depend on x at their dates. Each field is [payoff]."""

    dates: Vector
    since: Vector  # the time from which it counts: for a Bermudan's, its previous date
    anchors: Vector
    quantities: Vector
    spectra: list[Vector]

    @classmethod
    def joined(cls, parts: Sequence["Payoffs"]) -> Self:
        """Put payoffs together, so that their values add up."""
        names = "dates", "since", "anchors", "quantities"
        columns = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        return cls(*columns, [x for part in parts for x in part.spectra])  # type: ignore[call-arg,arg-type]

    def part(self, chosen: slice, quantity: float) -> Self:
        """Return a multiple of some of them."""
        some = type(self)(*(column[chosen] for column in vars(self).values()))
        return replace(some, quantities=quantity * some.quantities)

    def tabulated(
        self, process: Process, curve: Curve, times: Vector, refinement: int = 1
    ) -> Splines:
        """Return, for each time, the value of those that count then and are paid later."""
        spacing, count = _STEP / refinement, _COUNT * refinement
        edge = -spacing * (count - 1) / 2
        order = np.lexsort([self.dates, self.since, self.anchors])
        dates, since, anchors = self.dates[order], self.since[order], self.anchors[order]
        starts = np.flatnonzero(
            np.append(True, (np.diff(anchors) != 0) | (since[1:] != since[:-1]))
        )
        ends, now = np.append(starts[1:], len(order)), times[:, None] + timeline.TOLERANCE
        group, row = np.nonzero(((since[starts] <= now) & (now < dates[ends - 1])).T)
        past = np.append(np.zeros((len(times), 1), int), np.cumsum(dates <= now, axis=1), axis=1)
        first = starts[group] + past[row, ends[group]] - past[row, starts[group]]

        deviations, anchor = process.deviations(times), anchors[starts][group]
        ahead, seen = process.transition(times[row], anchor), process.transition(0.0, times)
        step, duration = spacing * deviations[row], ahead.duration
        smoothing, lowest = step**2 / 3, edge * deviations[row]
        scale = np.pi / (FINE[-1] - FINE[0]) / process.deviations(anchors[starts])[group]
        level = curve.log_discount(anchor) - curve.log_discount(times)[row]
        cells = table(
            _CELL,
            row=row,
            first=first,
            end=ends[group],
            variance=ahead.xx - ahead.decay**2 * smoothing,
            scale=scale**2,
            angle=np.pi / 2 + scale * (ahead.decay * (lowest + duration * smoothing) - ahead.xy),
            turn=scale * ahead.decay * step,
            level=level
            - duration * (seen.xy[row] + duration * (seen.xx[row] + smoothing) / 2 + lowest),
            slope=-duration * step,
        )
        spectra = buffers.empty(len(order), WAVES)
        for own, n in zip(spectra, order.tolist(), strict=True):
            np.multiply(self.spectra[n][:WAVES], self.quantities[n], out=own)
        values, left = np.zeros((len(times), count)), process.transition(dates, anchors).xx
        _tabulate(cells, spectra, left, buffers.empty(2, WAVES), values)
        return Splines(deviations * (edge + spacing), deviations * spacing, values[..., None])


@kernel
def _tabulate(
    cells: Cells,
    spectra: Matrix,
    left: Vector,  # [payoff]: the variance that xi has left on its date
    scratch: OutMatrix,  # the damped waves, and the cosines of the angles
    out: OutMatrix,
) -> None:
    lanes = to_real(lane_numbers())
    for cell in cells:
        count = 0
        for payoff in range(cell.first, cell.end):
            variance = max((cell.variance - left[payoff]) * cell.scale, _LEAST_VARIANCE)
            waves = (int(math.sqrt(_DAMPED / variance)) // MOST_LANES + 1) * MOST_LANES
            for wave in range(0, min(waves, WAVES), LANES):
                total = load(scratch, 0, wave) if wave < count else spread(0.0)
                damping = exp(fma(lanes + wave, lanes + wave, 0.0) * (-variance / 2))
                store(scratch, 0, wave, fma(load(spectra, payoff, wave), damping, total))
                count = max(count, wave + LANES)
        cos, sin = math.cos(cell.angle), math.sin(cell.angle)
        cos_turn, sin_turn = math.cos(cell.turn), math.sin(cell.turn)
        for j in range(out.shape[1]):
            scratch[1, j] = 2 * cos
            cos, sin = cos * cos_turn - sin * sin_turn, sin * cos_turn + cos * sin_turn
        # Clenshaw's recurrence, on four sets of lanes so that no step waits for the one before.
        for j in range(0, out.shape[1], 4 * LANES):
            a, b = load(scratch, 1, j), load(scratch, 1, j + LANES)
            c, d = load(scratch, 1, j + 2 * LANES), load(scratch, 1, j + 3 * LANES)
            a1 = a2 = b1 = b2 = c1 = c2 = d1 = d2 = spread(0.0)
            for wave in range(count - 1, 0, -1):
                size = scratch[0, wave]
                a1, a2, b1, b2 = fma(a, a1, size - a2), a1, fma(b, b1, size - b2), b1
                c1, c2, d1, d2 = fma(c, c1, size - c2), c1, fma(d, d1, size - d2), d1
            sums = a * a1 * 0.5 - a2, b * b1 * 0.5 - b2, c * c1 * 0.5 - c2, d * d1 * 0.5 - d2
            for n, total in enumerate(sums):
                column = j + n * LANES
                bond = exp(fma(lanes + column, cell.slope, cell.level))
                so_far = load(out, cell.row, column)
                store(out, cell.row, column, fma(total + scratch[0, 0] / 2, bond, so_far))
