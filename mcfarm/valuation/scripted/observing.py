"""The rows that a custom product needs: its observations, and the regressors of its value.

At a time t, the regressors are the product's own state and

- each observation's forward value for the next date, for the last, and for one halfway between;
- a few zero bonds from the next stop to the longest maturity, and two in each other currency;
- any stochastic volatility, and its logarithm.

Those bonds are martingales once deflated, so their changes until the stop are control variates.
So is the surprise in that volatility.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels.jit import Cube, IntVector, Vector
from mcfarm.market.currencies import BASE
from mcfarm.market.observables import NO_FIXING, NO_STATE, Observables
from mcfarm.models.base import Model
from mcfarm.products import cash_flows
from mcfarm.products.custom.scripted import Scripted
from mcfarm.valuation.batch import Batch
from mcfarm.valuation.table import Table, distinct

OnCubes = Callable[[Batch], Cube]

# A fit's target is the value at the next stop. Steps are shortest early on, when paths are close.
_EARLY_STOPS, _LONGEST_STEP = np.array([1 / 32, 1 / 16, 1 / 8, 1 / 4]), 0.5
_MATURITIES = (0.0, 0.1, 0.3, 0.6, 1.0)  # of the bonds, as shares of the time that is left


class Observer:
    """Adds one product's rows to a table. Amounts are in the currency that it pays."""

    def __init__(self, model: Model, part: Scripted) -> None:
        self.model, self.part, self._count = model, part, len(part.script.observations)
        owners, maturities, amounts = cash_flows.bonds(part.flows)
        numbers = np.tile(cash_flows.currencies(part.flows), 2)
        keys, bonds = distinct(np.array([owners, numbers, maturities]))
        net = np.bincount(bonds, amounts).astype(float)
        owners, numbers, self._maturities = keys[:, net != 0]
        self._amounts, self._currencies = net[net != 0], numbers.astype(np.int32)
        self._offsets = np.searchsorted(owners, np.arange(2 * self._count * len(part.times) + 1))

    @cached_property
    def stops(self) -> Vector:
        """The times of the fits that build on each other, from today to the last date."""
        times = self.part.times
        own = np.union1d([0.0, times[-1]], times[self.part.calls])
        return timeline.merged(own, np.append(_EARLY_STOPS, np.arange(0, times[-1], _LONGEST_STEP)))

    def next_stops(self, times: Vector) -> IntVector:
        """Return the number of the stop that follows each of some times before the last date."""
        return timeline.interval_of(self.stops, times) + 1

    def passed(self, times: Vector) -> IntVector:
        """Return how many events have happened by each time, those at it included."""
        return timeline.interval_of(self.part.times, times) + 1

    @property
    def bent(self) -> list[int]:
        """The regressors that a payoff can bend in. The product's states come first."""
        own = len(self.part.script.state) + 2 * self._count
        return [*range(own), *[-1] * bool(self.model.stochastic_volatility)]

    @property
    def wild(self) -> list[int]:
        """The regressors that can explode: all but the bonds, and the logarithm."""
        own = len(self.part.script.state) + 3 * self._count
        return [*range(own), *[-2] * bool(self.model.stochastic_volatility)]

    def observations(self, table: Table, count: int) -> OnCubes:
        """Return the function that gives [observation, event, path] of the first events."""
        return self._forwards(table, self.part.times[:count], np.arange(count))

    def call_bonds(self, table: Table, count: int) -> OnCubes:
        """Return the same for the first calls: bonds to [(its date's payment, its own), call]."""
        part, calls = self.part, self.part.calls[:count]
        payments = part.payments[[calls, len(part.times) + np.arange(count)]]
        rows = table.add(Observables.bonds(part.times[calls], payments))
        return lambda batch: batch[rows].reshape(2, count, len(batch.paths))

    def regressors(self, table: Table, times: Vector) -> Callable[[Batch, Cube], Cube]:
        """Return the function that gives [time, regressor, path], from the states [time, ...]."""
        first, last = self.passed(times), np.full(len(times), len(self.part.times) - 1)
        forwards = [self._forwards(table, times, x) for x in (first, (first + last) // 2, last)]
        bonds, scales = self._bonds(table, times, times), None
        if self.model.stochastic_volatility:
            scales = table.add(self.model.states(times)["volatility_scale"])

        def regressors(batch: Batch, states: Cube) -> Cube:
            found = [states, *(each(batch).swapaxes(0, 1) for each in forwards), bonds(batch)]
            if scales:
                found += [batch[scales][:, None], np.log(batch[scales])[:, None]]
            return np.concatenate(found, axis=1)

        return regressors

    def controls(self, table: Table, times: Vector) -> Callable[[Batch], list[Cube]]:
        """Return the function that gives groups [time, control, path], each with a mean of 0."""
        stops = self.stops[self.next_stops(times)]
        bonds = [self._bonds(table, times, seen) for seen in (times, stops)]
        now, then = (table.add(Observables.deflators(seen)) for seen in (times, stops))
        if forecast := self.model.volatility_forecast(times, stops):
            scales = [table.add(self.model.states(x)["volatility_scale"]) for x in (times, stops)]

        def controls(batch: Batch) -> list[Cube]:
            found = [bonds[1](batch) * (batch[then] / batch[now])[:, None] - bonds[0](batch)]
            if forecast:
                sizes, powers = (x[:, None] for x in forecast)
                found.append((batch[scales[1]] - sizes * batch[scales[0]] ** powers)[:, None])
            # What has a known return, as the bond to the stop can, leaves only rounding.
            return [np.where(np.abs(x) < 1e-13, 0.0, x) for x in found]

        return controls

    def _bonds(self, table: Table, times: Vector, seen: Vector) -> OnCubes:
        """Return the function that gives [time, bond, path]: each time's bonds, as seen then."""
        own, stops = self.part.currency, self.stops[self.next_stops(times)][:, None]
        others = np.setdiff1d(self._currencies, own)
        shares = np.append(_MATURITIES, np.tile([0.0, 1.0], len(others)))
        maturities = stops + (self.part.horizon - stops) * shares
        rows = Observables.portfolios(
            seen[:, None], maturities[..., None], [1.0], units=seen[:, None]
        )
        rows.currencies[:] = np.tile(
            np.append([own] * len(_MATURITIES), others.repeat(2)), len(times)
        )
        rows.unit_currencies[:] = own
        added = table.in_currency(BASE).add(rows)
        return lambda batch: batch[added].reshape(len(times), len(shares), len(batch.paths))

    def _forwards(self, table: Table, times: Vector, events: IntVector) -> OnCubes:
        """Return the function that gives [observation, time, path], each for one event."""
        underlyings = (np.arange(2 * self._count)[:, None] * len(self.part.times) + events).ravel()
        counts, seen = np.diff(self._offsets)[underlyings], np.tile(times, 2 * self._count)
        terms = np.repeat(self._offsets[underlyings] - np.cumsum(counts) + counts, counts)
        terms += np.arange(len(terms))
        rows = Observables(
            times=seen,
            units=seen,
            shifts=np.zeros(len(seen)),
            states=np.full(len(seen), NO_STATE),
            counts=counts,
            assets=np.maximum(self._maturities[terms], seen.repeat(counts)),
            amounts=self._amounts[terms],
            fixings=np.full(len(terms), NO_FIXING),
            currencies=self._currencies[terms],
            unit_currencies=np.full(len(seen), self.part.currency, np.int32),
        )
        added = table.in_currency(BASE).add(rows)

        def forwards(batch: Batch) -> Cube:
            both = batch[added].reshape(self._count, 2, len(times), len(batch.paths))
            return np.asarray(both[:, 0] / both[:, 1])

        return forwards
