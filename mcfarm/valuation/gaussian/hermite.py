"""Bonds and options' payoffs as the Hermite series that a tape's running sums take.

Over the numeraire P(t, T*) / P(0, T*), a bond is P(0, T) exp(s z - s^2 / 2), with the deviation s,
and its coefficients are P(0, T) s^n / sqrt(n!). They are soon negligible.

An option's derivative is that of its underlying where it is exercised, since its holder is
indifferent on the boundary. More variance before a date also adds half the kink of the payoff
there. These are projected on 64 polynomials by quadrature, and a Bermudan's are first rolled back
on the same grid.

Just before a date, the series would blur the step and the spike that these have on a boundary. So
those two are taken out there, and are put back as their exact means: a normal distribution function
and its density.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcfarm.kernels.black import normal
from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import Cube, IntVector, Matrix, OutMatrix, Vector, kernel
from mcfarm.kernels.lanes import LANES, fma, load, store
from mcfarm.products import cash_flows
from mcfarm.products.cash_flows import FIXED
from mcfarm.valuation.gaussian.portfolio import HeldOption, Portfolio
from mcfarm.valuation.gaussian.replay import TERMS
from mcfarm.valuation.gaussian.tape import Moves

_GRID = np.linspace(-7.5, 7.5, 256)
_STEP = _GRID[1] - _GRID[0]
_LOG_ROOTS = np.append(0.0, np.cumsum(np.log(np.arange(1, TERMS)))) / 2  # of n!


def _projection() -> Matrix:
    """Return [n, point]: H_n times the normal density's weight."""
    rows = [0 * _GRID, np.exp(-(_GRID**2) / 2) * _STEP / np.sqrt(2 * np.pi)]
    for n in range(TERMS - 1):
        rows.append((_GRID * rows[-1] - np.sqrt(n) * rows[-2]) / np.sqrt(n + 1))
    return np.array(rows[1:])


_PROJECTION = _projection()


@dataclass(frozen=True, eq=False)
class Frame:
    """A portfolio's standardised state z = scale x + shift, and its numeraire, at some times."""

    portfolio: Portfolio
    times: Vector

    @cached_property
    def maturity(self) -> float:
        """T*."""
        return max(self.portfolio.flows[x].max() for x in ("payment", "rate_start", "rate_end"))

    @cached_property
    def deviations(self) -> Vector:
        """Those of x."""
        return self.portfolio.process.deviations(self.times)

    @cached_property
    def log_numeraire(self) -> tuple[Vector, Vector]:
        """The level, and the slope in x."""
        process, curve = self.portfolio.process, self.portfolio.curve
        level, slope = process.log_bonds(curve, self.times, self.maturity)
        return level - curve.log_discount(self.maturity), slope

    @cached_property
    def shifts(self) -> Vector:
        """The z at which x is 0."""
        seen = self.portfolio.process.transition(0.0, self.times)
        return np.asarray((seen.xy - self.log_numeraire[1] * seen.xx) / self.deviations)

    @cached_property
    def log_spreads(self) -> Vector:
        """The correlation of an earlier z with a later one is exp of the difference of these."""
        return np.log(self.deviations) - self.portfolio.process.log_decay(self.times)

    def bond_deviations(self, numbers: IntVector, maturities: Vector) -> Vector:
        """Return s, for bonds at the times with some numbers."""
        durations = self.portfolio.process.duration(self.times[numbers], maturities)
        return np.asarray((-self.log_numeraire[1][numbers] - durations) * self.deviations[numbers])

    def bonds(
        self, numbers: IntVector, maturities: Vector, tolerance: float
    ) -> tuple[Matrix, IntVector]:
        """Return the coefficients [bond, n] of some bonds, and how many of each matter."""
        deviations, n = self.bond_deviations(numbers, maturities), np.arange(1, TERMS)
        enough = np.exp((np.log(tolerance) + _LOG_ROOTS[1:]) / n)  # the largest s for n terms
        lengths = 1 + np.searchsorted(enough, deviations)
        ratios = deviations[:, None] / np.sqrt(np.maximum(np.arange(lengths.max(initial=1)), 1))
        ratios[:, 0] = self.portfolio.curve.discount(maturities)
        return np.asarray(np.cumprod(ratios, axis=1)), np.asarray(lengths)


@dataclass(frozen=True, eq=False)
class Underlying:
    """An option's bonds, as they stand on its dates."""

    dates: IntVector  # [bond], the number of the last date that delivers it
    maturities: Vector
    amounts: Vector
    things: IntVector  # [bond]: 2 x its cash flow's place in the portfolio, plus 1 for a growth

    @classmethod
    def of(cls, portfolio: Portfolio, held: HeldOption) -> "Underlying":
        """Take its cash flows as if none had fixed."""
        flows = portfolio.flows[held.flows]
        decisions, maturities, amounts = cash_flows.bonds(flows)
        money = 2 * np.arange(held.flows.start, held.flows.stop)
        things, used = np.append(money + (flows["kind"] != FIXED), money), amounts != 0
        return cls(
            decisions[used] - held.decisions.start, maturities[used], amounts[used], things[used]
        )

    def delivered(self, dates: IntVector, single_exercise: bool) -> tuple[IntVector, IntVector]:
        """Return pairs of a position among some dates, and a bond that exercising then brings."""
        later = (self.dates > dates[:, None]) & single_exercise
        position, bond = np.nonzero(later | (self.dates == dates[:, None]))
        return position, bond


@dataclass(frozen=True, eq=False)
class Tangents:
    """How the value of an option's dates moves with some outputs. Each date is at its own scale."""

    dates: IntVector  # [series]. A Bermudan's series holds its later dates too.
    outputs: IntVector  # [series]
    coefficients: Matrix  # [series, n]
    kinks: Matrix  # [date, n]: for each unit of Var x on that date. A Bermudan has none apart.
    waiting: Matrix  # [boundary, output]: a Bermudan's continuation value's, undeflated
    roots: Vector  # [boundary], its z
    edges: Cube  # [boundary, (step, spike), output]: the sizes of those two
    blurred: Cube  # [boundary, (step, spike), n]: the series of each, at a size of 1


def tangents(
    frame: Frame, held: HeldOption, moves: Moves, count: int, variances: Matrix
) -> Tangents:
    """Differentiate an option to so many outputs. The frame is at the portfolio's decisions.

    variances[date, output] are the changes of Var x on the option's dates, if there are vegas.
    """
    portfolio, own, regions = frame.portfolio, np.array(held.decisions), held.rollback.regions
    bonds, at = Underlying.of(portfolio, held), own[regions.dates]
    roots = regions.states / frame.deviations[at] + frame.shifts[at]
    above = np.clip((_GRID - roots[:, None]) / _STEP + 0.5, 0, 1)  # [boundary, point]
    hats = np.maximum(1 - np.abs(_GRID - roots[:, None]) / _STEP, 0.0)
    numeraires = np.exp(frame.log_numeraire[0][at] + frame.log_numeraire[1][at] * regions.states)
    sizes = held.option.quantity * np.abs(regions.slopes) / (2 * numeraires * frame.deviations[at])
    of_date = regions.dates == np.arange(len(own))[:, None]
    exercised = regions.at_lowest[:, None] + (of_date * np.sign(regions.slopes)) @ above
    kinks = (of_date * sizes / _STEP) @ hats  # [date, point]
    which, outputs, shares = moves.entries(bonds.things)
    shares = shares * (bonds.amounts * portfolio.curve.discount(bonds.maturities))[which]

    edges, signs = np.zeros((len(roots), 2, count)), np.sign(regions.slopes)
    if variances.size:
        edges[:, 1] = sizes[:, None] * variances[regions.dates]
    singular = roots, edges, np.stack([above, hats / _STEP], axis=1) @ _PROJECTION.T

    def deflated(dates: IntVector, maturities: Vector) -> Matrix:
        s = frame.bond_deviations(own[dates], maturities)[:, None]
        return np.asarray(np.exp(s * (_GRID - s / 2)))

    if not held.option.bermudan:
        values = deflated(bonds.dates, bonds.maturities)
        series = (values * exercised[bonds.dates]) @ _PROJECTION.T
        entry, line = np.nonzero(of_date[bonds.dates[which]])
        steps = np.einsum("ep,ep->e", values[which[entry]], hats[line]) * signs[line]
        np.add.at(edges[:, 0], (line, outputs[entry]), steps * shares[entry])
        keys, pair = np.unique(bonds.dates[which] * count + outputs, return_inverse=True)
        coefficients = np.zeros((len(keys), TERMS))
        np.add.at(coefficients, pair, shares[:, None] * series[which])
        dates, outputs = np.divmod(keys, count)
        kinks = kinks @ _PROJECTION.T
        return Tangents(dates, outputs, coefficients, kinks, np.zeros((0, 0)), *singular)

    used = np.union1d(outputs, np.flatnonzero(variances.any(axis=0)))
    changes = variances[:, used] if variances.size else np.zeros((len(own), len(used)))
    weights = np.zeros((len(bonds.dates), len(used)))
    weights[which, np.searchsorted(used, outputs)] = shares
    found: Cube = np.empty((len(own), len(used), TERMS))
    value, waiting = np.zeros((len(_GRID), len(used))), np.zeros((len(roots), count))
    for k in reversed(range(len(own))):
        if k < len(own) - 1:
            correlation = np.exp(frame.log_spreads[own[k]] - frame.log_spreads[own[k + 1]])
            value = _transition(correlation) @ value
        waiting[np.ix_(of_date[k], used)] = (hats * numeraires[:, None])[of_date[k]] @ value
        later = bonds.dates >= k
        delivered = deflated(np.full(later.sum(), k), bonds.maturities[later]).T @ weights[later]
        edges[:, 0][np.ix_(of_date[k], used)] = (hats.T * signs).T[of_date[k]] @ (delivered - value)
        value += exercised[k, :, None] * (delivered - value) + np.outer(kinks[k], changes[k])
        found[k] = (_PROJECTION @ value).T
    dates, column = np.nonzero(found.any(axis=2))
    return Tangents(
        dates, used[column], found[dates, column], np.zeros((0, TERMS)), waiting, *singular
    )


@kernel
def edge_means(table: Matrix, rows: IntVector, terms: Matrix, out: OutMatrix) -> None:
    """Fill two rows for each of some times: the values of a step and of a spike on a boundary.

    terms[time] are the numeraire's level and slope, those of the standardised distance above the
    boundary, and 1 over the deviation that z has left. `rows` are those of x.
    """
    for n, row in enumerate(rows):
        for path in range(0, out.shape[1], LANES):
            x = load(table, row, path)
            numeraire = exp(fma(terms[n, 1], x, terms[n, 0]))
            step, spike = normal(fma(terms[n, 3], x, terms[n, 2]))
            store(out, 2 * n, path, numeraire * step)
            store(out, 2 * n + 1, path, numeraire * spike * terms[n, 4])


def _transition(correlation: float) -> Matrix:
    """Return [point now, point later]: the probabilities of z's move."""
    variance = max(1 - correlation**2, _STEP**2 / 10)
    weights = np.square(_GRID - min(correlation, 1.0) * _GRID[:, None]) / (-2 * variance)
    np.exp(np.maximum(weights, -60.0, out=weights), out=weights)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
