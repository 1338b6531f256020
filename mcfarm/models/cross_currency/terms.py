"""Observables in several currencies, as sums of exponentials of the state.

An asset over a unit is the ratio of two deflated assets, as `process` gives them. A row's terms are
grouped by currency. A group shares all of its exponent but the part in its own x, so its bonds
gather into power series in that x, as they do in one currency.

A term may be converted at an FX rate F that fixes at a later time f, for delivery at D. F is the
ratio of two deflated bonds K / C, so the term A F is worth

    A(t) K(t) / C(t) exp(Cov(log K / C, log A / C) from t to f).

That covariance is the convexity of a resetting notional.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels.jit import IntVector, Matrix, Vector, record, records, table
from mcfarm.market import currencies
from mcfarm.market.curve import Curves
from mcfarm.market.observables import CONVERSION, NO_FIXING, NO_STATE, Observables, WithConversions
from mcfarm.models.cross_currency.process import Assets, Covariances, JointProcess
from mcfarm.models.hull_white import series

# x and other are positions in the state. Its terms are first to end, and so are its loadings.
GROUP = record(x=int, other=int, first=int, end=int, first_loading=int, end_loading=int)
LOADING = record(state=int, weight=float)
# amount exp(level + the group's loadings + on_x x + on_other other), times two rows and a series
TERM = record(
    amount=float, level=float, on_x=float, on_other=float, fixing=int, conversion=int, series=int
)
Groups = Annotated[NDArray[np.void], records(GROUP)]
Loadings = Annotated[NDArray[np.void], records(LOADING)]
Terms = Annotated[NDArray[np.void], records(TERM)]


@dataclass(frozen=True, eq=False)
class Exponentials:
    """A table of observables, in the form that the kernel reads."""

    states: IntVector  # [row]: the position of its state variable, or NO_STATE
    shifts: Vector  # [row]
    owners: IntVector  # [group], its row
    reads: NDArray[np.bool_]  # [group, state]
    groups: Groups
    loadings: Loadings
    terms: Terms
    coefficients: Matrix  # [series, power of x]
    log_variance: float  # the largest of any deflated asset

    @classmethod
    def of(cls, process: JointProcess, curves: Curves, wanted: Observables) -> Self:
        """Work out each term's exponent, and gather the terms."""
        owners, (x, y, z) = wanted.owners, process.positions
        given = wanted if isinstance(wanted, WithConversions) else None
        converted = given.converted if given else owners[:0]
        conversions = given.conversions if given else np.zeros(0, CONVERSION)
        later = conversions["row"] == NO_FIXING
        covariances = Covariances(process, np.append(wanted.times, conversions["time"][later]))
        deflated = _Deflated(process, curves, covariances)

        assets = Assets(deflated.positions(wanted.currencies), wanted.assets)
        units = Assets(deflated.positions(wanted.unit_currencies), wanted.units)
        level, on_x, variances = deflated(wanted.times[owners], assets)
        unit_level, unit_on_x, unit_variances = deflated(wanted.times, units)
        level -= unit_level[owners]
        rows, on_other = np.full(len(level), NO_FIXING), np.zeros(len(level))
        rows[converted] = conversions["row"]
        # A term that awaits its FX rate moves with the other currency, and its own x is second.
        ahead, moving = converted[later], assets.currencies.copy()
        if len(ahead):
            own = Assets(assets.currencies[ahead], assets.maturities[ahead])
            change, on_theirs, on_own, moving[ahead] = deflated.converted(
                wanted.times[owners[ahead]], own, conversions[later]
            )
            level[ahead] += change
            on_other[ahead], on_x[ahead] = on_x[ahead] + on_own, on_theirs

        count = len(process.rates)
        keys = ((owners * count + moving) * count + assets.currencies) * 2 + (wanted.assets >= 0)
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        row, theirs, ours = owners[first], moving[first], assets.currencies[first]
        unit, every = units.currencies[row], np.arange(len(first))
        weights = np.zeros((len(first), process.factors + 1))
        for state, weight in (
            (z[theirs], 1.0),
            (y[theirs], -1.0),
            (y[ours], wanted.assets[first] < 0),  # an account has earned what a bond has not
            (z[unit], -1.0),
            (y[unit], wanted.units[row] >= 0),
            (x[unit], -unit_on_x[row]),
        ):
            weights[every, state] += weight
        weights = weights[:, :-1]

        plain = (wanted.fixings == NO_FIXING) & (rows == NO_FIXING) & (theirs == ours)[group]
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = wanted.amounts * np.exp(level)
        deviations = np.sqrt(covariances.of_states(wanted.times[row], x[theirs], x[theirs]))
        taken, gathered, centres, powers = series.gather(group, plain, sizes, on_x, deviations)
        exponents = {"level": level, "on_x": on_x, "on_other": on_other}
        factors = {"amount": wanted.amounts, "fixing": wanted.fixings, "conversion": rows}
        kept = {name: column[~taken] for name, column in (exponents | factors).items()}
        blank = {"amount": 1.0, "level": 0.0, "on_other": 0.0, "conversion": NO_FIXING}
        numbers = np.arange(len(gathered))
        sums = table(TERM, on_x=centres, series=numbers, fixing=NO_FIXING, **blank)
        terms = np.append(table(TERM, series=series.NO_SERIES, **kept), sums)
        group = np.append(group[~taken], gathered)

        reads = weights != 0
        ends, loaded = np.cumsum(np.bincount(group, minlength=len(row))), np.cumsum(reads.sum(1))
        spans = {"first": np.append(0, ends)[:-1], "end": ends}
        spans |= {"first_loading": np.append(0, loaded)[:-1], "end_loading": loaded}
        loadings = table(LOADING, state=np.nonzero(reads)[1], weight=weights[reads])
        reads[every, x[theirs]] = reads[every, x[ours]] = True
        # A currency's states have mean zero under its own measure, so their Cov with z comes off.
        states = np.choose(
            wanted.states + 1, [NO_STATE, *(each[units.currencies] for each in (x, y, z))]
        )
        drifts = covariances.of_states(wanted.times, states, z[units.currencies])
        return cls(
            states=states,
            shifts=wanted.shifts - drifts * (states != NO_STATE),
            owners=row,
            reads=reads,
            groups=table(GROUP, x=x[theirs], other=x[ours], **spans),
            loadings=loadings,
            terms=terms[np.argsort(group, kind="stable")],
            coefficients=powers,
            log_variance=max(variances.max(initial=0.0), unit_variances.max(initial=0.0)),
        )

    def at_zero(self) -> Vector:
        """Return each row where the state is zero, as it is today. It may name only such rows."""
        terms, counts = self.terms, self.groups["end"] - self.groups["first"]
        sizes = terms["amount"] * np.exp(terms["level"])
        sizes *= np.append(self.coefficients[:, 0], 1.0)[terms["series"]]
        rows = np.repeat(self.owners, counts)
        first = np.append(self.shifts + np.bincount(rows, sizes, len(self.shifts)), 1.0)
        sizes *= first[terms["fixing"]] * first[terms["conversion"]]  # NO_FIXING is the last
        return self.shifts + np.bincount(rows, sizes, len(self.shifts))


@dataclass(frozen=True, eq=False)
class _Deflated:
    process: JointProcess
    curves: Curves
    covariances: Covariances

    def positions(self, numbers: NDArray[np.int32]) -> IntVector:
        """Return where the currencies with some numbers are in the model."""
        known = np.array([currencies.BASE, *(x.number for x in self.curves.foreign)])
        order = np.argsort(known)
        return order[np.searchsorted(known[order], numbers)]

    def __call__(self, times: Vector, assets: Assets) -> tuple[Vector, Vector, Vector]:
        """Return each asset's logarithm at a state of zero, its slope in x, and its variance."""
        numbers = np.array([currencies.BASE, *(x.number for x in self.curves.foreign)])
        today = self.curves.log_prices(numbers[assets.currencies], np.maximum(assets.maturities, 0))
        variances = self.covariances(times, assets, assets)
        return today - variances / 2, -self.process.durations(times, assets), variances

    def converted(
        self, times: Vector, assets: Assets, conversions: NDArray[np.void]
    ) -> tuple[Vector, Vector, Vector, IntVector]:
        """Return what FX rates that are yet to fix add to some assets' logarithms.

        That is a level, a slope in the other currency's x and one in their own. Last comes where
        that currency is in the model.
        """
        theirs = Assets(self.positions(conversions["currency"]), conversions["delivery"])
        ours = Assets(assets.currencies, conversions["delivery"])
        (above, on_theirs, _), (below, on_ours, _) = self(times, theirs), self(times, ours)

        def until(ends: Vector) -> Vector:
            of = self.covariances
            own = of(ends, ours, assets) - of(ends, ours, ours)
            return of(ends, theirs, assets) - of(ends, theirs, ours) - own

        convexity = until(conversions["time"]) - until(times)
        return above - below + convexity, on_theirs, -on_ours, theirs.currencies
