"""A custom product's payments on each path, and its value at later times.

That value is the sum of the amounts that are fixed and not yet paid, each times its zero bond, plus
the fitted value of those that are yet to be fixed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcfarm.core import timeline
from mcfarm.kernels.jit import Cube, IntVector, Matrix, Vector
from mcfarm.market.observables import Observables
from mcfarm.models.base import Model
from mcfarm.products.custom.script import Run
from mcfarm.products.custom.scripted import Scripted
from mcfarm.valuation.batch import Batch, OnPaths
from mcfarm.valuation.holdings import add_rows
from mcfarm.valuation.regression import Fits, chosen
from mcfarm.valuation.scripted.observing import Observer
from mcfarm.valuation.scripted.training import Calls, Regime, wanted
from mcfarm.valuation.table import Table


class Outcome(NamedTuple):
    """What happened on some paths."""

    amounts: Matrix  # [payment, path], for a notional of 1. Those of later events are 0.
    called: NDArray[np.bool_]  # [events passed, path]: whether it has been called by then
    run: Run


def _fitted(
    table: Table, observer: Observer, regimes: Sequence[Regime], fits: Sequence[Fits], times: Vector
) -> Callable[[Batch, Run], Cube]:
    """Return the function that gives [regime, time, path]. After the last date, all are 0."""
    (live,) = np.nonzero(observer.passed(times) < len(observer.part.times))
    passed, regressors = observer.passed(times[live]), observer.regressors(table, times[live])
    surfaces = [chosen(each, times[live]) for each in fits] if len(live) else []

    def values(batch: Batch, run: Run) -> Cube:
        found, x = (
            np.zeros((len(regimes), len(times), len(batch.paths))),
            regressors(batch, run.states[passed]),
        )
        for own, surface, regime in zip(found, surfaces, regimes, strict=False):
            own[live] = np.clip(surface(x), regime.lowest, regime.highest) * run.running[passed]  # type: ignore[call-arg]
        return found

    return values


class Outcomes:
    """Runs a product's first events on each path, and makes its calls."""

    def __init__(
        self, table: Table, observer: Observer, regimes: Sequence[Regime], count: int
    ) -> None:
        """The table is in the product's currency. Without calls, it needs no regimes."""
        part = self._part = observer.part
        self._observations, self._checked = observer.observations(table, count), False
        self._calls = calls = part.calls[part.calls < count]
        if len(calls):
            self._bonds = observer.call_bonds(table, len(calls))
            fits = [regime.at_calls for regime in regimes]
            self._values = _fitted(table, observer, regimes, fits, part.times[calls])

    def __call__(self, batch: Batch) -> Outcome:
        """Return the outcome. The script is checked on the first batch."""
        part, calls = self._part, self._calls
        run = part.script.run(observed := self._observations(batch))
        if not self._checked:
            part.script.check(observed, run)
            self._checked = True
        count, events = len(run.amounts), len(part.times)
        amounts, called = (
            np.zeros((len(part.payments), len(batch.paths))),
            np.zeros_like(run.running),
        )
        if len(calls):
            (gains, allowed), (waiting, *started) = (
                Calls.of(part, run, self._bonds(batch)),
                self._values(batch, run),
            )
            called[calls + 1] = allowed & wanted(part, gains + sum(started), waiting)
            called = np.logical_or.accumulate(called)
            amounts[events : events + len(calls)] = run.call_amounts[calls] * (
                called[calls + 1] > called[calls]
            )
        affected = called[:-1].copy()
        decided = calls[part.call_decides[: len(calls)]]
        affected[decided] = called[decided + 1]
        amounts[:count] = run.amounts * (affected == part.call_starts)
        return Outcome(amounts, called, run)


def deflated_amounts(
    table: Table, model: Model, part: Scripted, regimes: Sequence[Regime]
) -> OnPaths:
    """Return the function that gives [payment, path], each valued as it is fixed."""
    table = table.in_currency(part.currency)
    outcomes = Outcomes(table, Observer(model, part), regimes, len(part.times))
    rows = table.add(Observables.deflators(part.times[part.fixed_by], part.payments))
    sizes = part.quantity * (part.payments > timeline.TOLERANCE)[:, None]  # today's have been paid
    return lambda batch: sizes * outcomes(batch).amounts * batch[rows]


class ScriptedValue:
    """A product's values at some times, and then what it pays on some days from today.

    They are in its own currency, for a notional of 1, and count what falls due after `paid_after`.
    """

    def __init__(
        self,
        table: Table,
        model: Model,
        part: Scripted,
        regimes: Sequence[Regime],
        times: Vector,
        paid_after: Vector,
        paydays: IntVector,
    ) -> None:
        table, observer = table.in_currency(part.currency), Observer(model, part)
        self._passed, self._rows = observer.passed(times), len(times) + len(paydays)
        count = np.count_nonzero(timeline.days_up(part.times) <= paydays.max(initial=-1))
        self._outcomes = Outcomes(table, observer, regimes, int(max(self._passed.max(), count)))
        self._values = _fitted(table, observer, regimes, [x.fits for x in regimes], times)

        # Amounts are sorted by their payment and then by their event. What a time holds of one
        # payment is then a run of them, and so a difference of their running sum.
        due, groups = np.unique(part.payments, return_inverse=True)
        width = len(part.times) + 1
        self._order = np.argsort(keys := groups * width + part.fixed_by)
        keys, firsts = (
            keys[self._order],
            np.searchsorted(keys[self._order], np.arange(len(due) + 1) * width),
        )
        fixed = keys[firsts[:-1]] % width < self._passed[:, None]  # [time, payment]
        time, group = np.nonzero(fixed & (due > paid_after[:, None] + timeline.TOLERANCE))
        self._bonds = table.add(Observables.bonds(times[time], np.maximum(due[group], times[time])))
        (paid,) = np.nonzero(np.isin(days := timeline.days_up(due), paydays))
        self._targets = np.append(time, len(times) + np.searchsorted(paydays, days[paid]))
        ends = np.searchsorted(keys, group * width + self._passed[time])
        self._runs = firsts[np.append(group, paid)], np.append(ends, firsts[paid + 1])

    def __call__(self, batch: Batch) -> Matrix:
        """Return [time and then payday, path]."""
        outcome, values = self._outcomes(batch), np.zeros((self._rows, len(batch.paths)))
        values[: len(self._passed)] = self.unfixed(batch, outcome)
        sums = np.cumsum(np.vstack([0 * values[:1], outcome.amounts[self._order]]), axis=0)
        held, bonds = sums[self._runs[1]] - sums[self._runs[0]], batch[self._bonds]
        held[: len(bonds)] *= bonds
        add_rows(values, self._targets, held)
        return values

    def unfixed(self, batch: Batch, outcome: Outcome | None = None) -> Matrix:
        """Return [time, path]: the value of the amounts that are yet to be fixed."""
        _, called, run = outcome or self._outcomes(batch)
        values = self._values(batch, run)
        return np.where(called[self._passed], values[1:].sum(axis=0), values[:1].sum(axis=0))
