"""The Gaussian state of several currencies, under the base currency's measure.

Currency c has Hull-White's pair (x_c, y_c), and each foreign one has z_c as well:

    dx_c = -a_c x_c dt + sigma_c dW_c,    dy_c = x_c dt,    dz_c = sigma_X,c dW_X,c

All have mean zero. A zero bond of currency c, in the base currency and over the base's bank
account, is a martingale, so it is

    X_c(0) P_c(0, T) exp(m - Var(m) / 2),    m = z_c - y_c - B_c(t, T) x_c,

which holds every drift, that of a foreign short rate included. Over a span, the state moves to
mean x state + noise. The noises' covariances are integrals of products of exponentials, which
Gauss-Legendre quadrature gives to rounding. See Lichters, Stamm and Gallagher (2015), "Modern
Derivatives Pricing and Credit Exposure Analysis", on the cross-currency linear Gauss-Markov model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.core import timeline
from mcfarm.kernels.jit import Cube, IntVector, Matrix, Vector
from mcfarm.models.hull_white.process import Process

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_LONGEST_DECAY = 6.0  # of |a| x length, over which those points are exact


class Assets(NamedTuple):
    """Zero bonds and bank accounts."""

    currencies: IntVector  # their positions in the model, where the base currency is first
    maturities: Vector  # negative for an account


@dataclass(frozen=True, eq=False)
class JointProcess:
    """The state is the base's x and y, and then each foreign x, each foreign y and each z.

    The drivers are the short rates, the base's first, and then the FX rates.
    """

    rates: list[Process]
    starts: Vector  # [piece], on which every parameter is constant
    reversions: Matrix  # [piece, currency]
    sigmas: Matrix  # [piece, driver]
    correlations: Matrix  # [driver, driver]

    @classmethod
    def of(
        cls, rates: list[Process], fx: Sequence[tuple[Vector, Vector]], correlations: Matrix
    ) -> Self:
        """Merge the pieces. Each FX volatility is given by its starts and its values."""
        volatilities = [*((x.starts, x.sigmas) for x in rates), *fx]
        fastest = max(np.abs(x.reversions).max() for x in rates) + 1e-9
        cuts = np.arange(0, timeline.LATEST, max(_LONGEST_DECAY / fastest, 0.1))
        starts = np.unique(np.concatenate([cuts, *(x for x, _ in volatilities)]))

        def on_pieces(parameters: Sequence[tuple[Vector, Vector]]) -> Matrix:
            return np.column_stack([x[timeline.interval_of(own, starts)] for own, x in parameters])

        reversions = on_pieces([(x.starts, x.reversions) for x in rates])
        return cls(rates, starts, reversions, on_pieces(volatilities), correlations)

    @property
    def factors(self) -> int:
        """How many numbers the state has."""
        return 3 * len(self.rates) - 1

    @cached_property
    def positions(self) -> tuple[IntVector, IntVector, IntVector]:
        """Where x, y and z are, each [currency]. The base has no z, so that is past the end."""
        foreign, count = np.arange(1, len(self.rates)), len(self.rates) - 1
        x, y = np.append(0, 1 + foreign), np.append(1, 1 + count + foreign)
        return x, y, np.append(self.factors, 1 + 2 * count + foreign)

    @cached_property
    def drivers(self) -> IntVector:
        """[state]: the Brownian motion that moves it. The base's z, which is last, has none."""
        (x, y, z), count = self.positions, len(self.rates)
        drivers = np.zeros(self.factors + 1, np.int64)
        drivers[x] = drivers[y] = np.arange(count)
        drivers[z[1:]] = count + np.arange(count - 1)
        return drivers

    def transition(
        self, starts: Vector, ends: Vector, *, given_base: bool = False
    ) -> tuple[Cube, Cube]:
        """Return the mean's matrix and the noise's covariance, each [span, state, state].

        With `given_base`, the covariance is what is left once the base rate's whole path is known.
        """
        means = np.tile(np.eye(self.factors), (len(starts), 1, 1))
        covariances, bounds = np.zeros_like(means), np.append(self.starts, np.inf)
        for piece in np.flatnonzero(self.starts < ends.max(initial=0.0)).tolist():
            lengths = np.minimum(ends, bounds[piece + 1]) - np.maximum(starts, bounds[piece])
            if len(spans := np.flatnonzero(lengths > 0)):
                mean, noise = self._within(piece, lengths[spans], given_base)
                later = starts[spans] < bounds[piece]  # than their first piece
                carried, move = spans[later], mean[later]
                noise[later] += move @ covariances[carried] @ move.mT
                mean[later] = move @ means[carried]
                means[spans], covariances[spans] = mean, noise
        return means, covariances

    def totals(self, times: Vector) -> Cube:
        """Return the state's covariance [time, state, state], with a row and a column of zeros."""
        half = np.full((*self.sigmas.shape, 1), 0.5)  # since it is quadratic in the volatilities
        return self.changes(times, half, np.arange(self.factors + 1))[:, 0]

    def changes(self, times: Vector, shares: Cube, states: IntVector) -> NDArray[np.float64]:
        """Return [time, move, state, state]: the derivatives of some states' covariance.

        A move scales each volatility by shares[piece, driver, move]. Each y needs its x.
        """
        pieces = np.searchsorted(self.starts, times, side="right") - 1
        found = np.zeros((len(times), shares.shape[2], len(states), len(states)))
        so_far, ends = np.zeros(found.shape[1:]), np.append(self.starts[1:], np.inf)
        for piece in range(pieces.max(initial=-1) + 1):
            own = pieces == piece
            lengths = np.append(times[own], min(ends[piece], times.max())) - self.starts[piece]
            both = np.zeros((2, len(lengths), 1, self.factors + 1, self.factors + 1))
            both[:, :, 0, :-1, :-1] = self._within(piece, lengths, False)
            mean, noise = both[..., states[:, None], states]
            scaled = shares[piece, self.drivers[states]].T  # [move, state]
            total = noise * (scaled[:, None] + scaled[..., None]) + mean @ so_far @ mean.mT
            found[own], so_far = total[:-1], total[-1]
        return found

    def durations(self, times: Vector, assets: Assets) -> Vector:
        """Return each asset's B(t, T) at its time. An account has none."""
        durations = np.zeros(len(times))
        for currency, process in enumerate(self.rates):
            if (own := assets.currencies == currency).any():
                durations[own] = process.duration(times[own], assets.maturities[own])
        return durations

    def _within(self, piece: int, lengths: Vector, given_base: bool) -> tuple[Cube, Cube]:
        (x, y, _), a, drivers = self.positions, self.reversions[piece], self.drivers[:-1]
        left = np.outer(lengths, np.append((1 + _POINTS) / 2, 1.0))[..., None]  # to the span's end
        change = np.expm1(-a * left)
        # [span, point, state]: how a state at the span's end loads on its driver at a point
        loadings = np.ones((*left.shape[:2], self.factors))
        loadings[..., x] = 1 + change
        loadings[..., y] = np.where(np.abs(a) < 1e-200, left, change / -np.where(a, a, 1.0))
        mean = np.tile(np.eye(self.factors), (len(lengths), 1, 1))
        mean[:, x, x], mean[:, y, x] = loadings[:, -1, x], loadings[:, -1, y]
        roots = np.sqrt(lengths[:, None] * _WEIGHTS / 2)[..., None]
        loadings = loadings[:, :-1] * roots * self.sigmas[piece, drivers]
        correlations = self.correlations
        if given_base and self.sigmas[piece, 0]:
            correlations = correlations - np.outer(correlations[0], correlations[0])
        return mean, (loadings.mT @ loadings) * correlations[np.ix_(drivers, drivers)]


class Covariances:
    """Those of the logarithms of deflated assets, each seen from today at one of some times."""

    def __init__(self, process: JointProcess, times: Vector) -> None:
        self._process, self._times = process, np.unique(times)
        self._totals = process.totals(self._times)

    def __call__(self, times: Vector, first: Assets, second: Assets) -> Vector:
        """Return the covariance of m for each time and its two assets."""
        rows, total = np.searchsorted(self._times, times), np.zeros(len(times))
        ours = self._loadings(times, first)
        theirs = ours if second is first else self._loadings(times, second)
        for position, loading in ours:
            for other, weight in theirs:
                total += loading * weight * self._totals[rows, position, other]
        return total

    def of_states(self, times: Vector, first: IntVector, second: IntVector) -> Vector:
        """Return the covariance of two of the state's numbers, given by their positions."""
        return self._totals[np.searchsorted(self._times, times), first, second]

    def _loadings(self, times: Vector, assets: Assets) -> list[tuple[IntVector, Vector]]:
        x, y, z = (each[assets.currencies] for each in self._process.positions)
        bonds = (assets.maturities >= 0).astype(float)
        return [(x, -self._process.durations(times, assets)), (y, -bonds), (z, np.ones(len(z)))]
