"""An option's value at later times, on each path.

It is what the dates so far have delivered, plus the continuation value of those that are left:

    V(t) = sum over past dates k of held(k) x (value at t of what date k delivers)
           + (1 if it is still alive, else 0) x C(t)
"""

from collections.abc import Callable

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels.jit import IntVector, Vector
from mcfarm.market.observables import Observables
from mcfarm.models.base import Model
from mcfarm.products import cash_flows
from mcfarm.products.contract import CashSettledRight, CompoundedOptionlets, Option, PaysCash
from mcfarm.products.custom.scripted import Scripted
from mcfarm.valuation import exercise
from mcfarm.valuation.batch import Batch
from mcfarm.valuation.compounding import Compounding
from mcfarm.valuation.continuation import Continuation, WithEmbedded, regimes_of
from mcfarm.valuation.holdings import Holdings, add_holdings
from mcfarm.valuation.scripted.values import ScriptedValue
from mcfarm.valuation.table import Table
from mcfarm.valuation.underlyings import europeans


def holdings_of(
    table: Table,
    model: Model,
    option: Option,
    continuation: Continuation | None,
    times: Vector,
    paid_after: Vector,
    paydays: IntVector,
) -> Callable[[Batch], list[Holdings]]:
    """Return an `OptionValue`, or the same function for a custom product."""
    if not isinstance(option, Scripted):
        return OptionValue(table, model, option, continuation, times, paid_after, paydays)
    values = ScriptedValue(
        table, model, option, regimes_of(continuation), times, paid_after, paydays
    )
    rows = np.arange(len(times) + len(paydays))
    return lambda batch: [
        Holdings(rows, np.ones((1, len(batch.paths))), 0 * rows, values(batch), option.quantity)
    ]


class OptionValue:
    """An option's holdings at some times, and then what it pays on some days from today.

    Its values are in its own currency, and count the cash flows that fall due after `paid_after`.
    """

    def __init__(
        self,
        table: Table,
        model: Model,
        option: Option,
        continuation: Continuation | None,
        times: Vector,
        paid_after: Vector,
        paydays: IntVector,
    ) -> None:
        table, model = table.in_currency(option.currency), model.of_currency(option.currency)
        self._quantity, self._single_exercise = option.quantity, option.SINGLE_EXERCISE
        dates, passed = np.arange(len(option.times)), timeline.interval_of(option.times, times) + 1
        paid = np.count_nonzero(timeline.days_up(option.times) <= paydays.max(initial=-1))
        decided = int(max(passed.max(), paid))
        first = len(table)
        self._outcomes, self._underlying = exercise.outcomes(table, option, continuation, decided)
        self._decisive = slice(first, len(table))
        self._unexpired = np.flatnonzero(passed < len(dates))  # the times with a date ahead
        self._passed, self._continuation = passed[self._unexpired], None
        if continuation and len(self._unexpired):
            self._continuation = continuation.at(table, option, times[self._unexpired])
        self._waiting = slice(self._decisive.stop, len(table))

        delivered, self._settlement = option.own_flows, None
        if isinstance(option, PaysCash):
            delivered = cash_flows.fixed(option.times, option.payments, 1.0)
            delivered["underlying"], delivered["currency"] = dates, option.flows["currency"][0]
        if isinstance(option, CashSettledRight):
            bonds = Observables.bonds(option.times[:decided], option.payments[:decided])
            self._settlement = table.add(bonds)
        last_paid = np.full(len(dates), -np.inf)
        np.maximum.at(last_paid, delivered["underlying"], delivered["payment"])
        # There is a row for each time and each past date whose underlying is not yet all paid.
        # Entering a swap delivers all later underlyings too, so they join the latest date's row.
        self._physical = option.SINGLE_EXERCISE and not isinstance(option, PaysCash)
        latest = (dates == passed[:, None] - 1) & self._physical  # [time, date]
        unpaid = (dates < passed[:, None]) & (last_paid > paid_after[:, None])
        self._time, self._date = time, date = np.array(np.nonzero(unpaid | latest))
        underlyings = date, np.where(latest[time, date], len(dates), date + 1)
        self._delivered = table.values(
            delivered, times[time], paid_after=paid_after[time], underlyings=underlyings
        )
        self._compounding: tuple[Compounding, slice] | None = None
        if isinstance(option, CompoundedOptionlets):
            running = Compounding.of(model, europeans(option), date, times[time], deflated=False)
            self._compounding = running, table.add(running.annuities)
        self._paid: tuple[slice, IntVector, IntVector] | None = None
        if len(paydays):
            rows, days, dates_paid = table.payments(delivered, paydays)
            self._paid = rows, len(times) + days, dates_paid
        # Each embedded option, and for each time and payday how many dates can have entered it.
        self._embedded: list[tuple[OptionValue, IntVector]] = []
        if self._physical and isinstance(continuation, WithEmbedded):
            chances = np.append(passed, np.full(len(paydays), decided))
            for (k, inner), value in zip(option.inner_options, continuation.inner, strict=True):
                own = OptionValue(table, model, inner, value, times, paid_after, paydays)
                self._embedded.append((own, np.minimum(chances, k + 1)))

    def as_rows(self) -> tuple[slice, list[tuple[IntVector, slice, IntVector]]]:
        """Restate physical Europeans, which the model values by formula, as sums of table rows.

        Returns:
            The rows of the underlyings on their dates. And (times, rows, dates): a row counts
            towards its time if its date's underlying was positive, or if its date is -1.
        """
        waiting = self._unexpired, self._waiting, np.full_like(self._unexpired, -1)
        paid = [(self._paid[1], self._paid[0], self._paid[2])] if self._paid else []
        return self._decisive, [waiting, (self._time, self._delivered, self._date), *paid]

    def __call__(self, batch: Batch) -> list[Holdings]:
        """Return the dates that are left, and what the others delivered."""
        units, holdings = self._outcomes(batch), []  # [date, path]
        by_then = np.cumsum(units, axis=0) if self._single_exercise else units
        if self._continuation:
            alive = np.ones((len(units) + 1, units.shape[1]))  # [dates passed, path]
            if self._single_exercise:
                alive[1:] -= by_then
            values = self._continuation(batch)
            holdings.append(Holdings(self._unexpired, alive, self._passed, values, self._quantity))
        for value_of, chances in self._embedded:
            values = np.zeros((len(chances), units.shape[1]))
            for each in value_of(batch):
                add_holdings(values, *each)
            entered, every = np.pad(by_then, ((1, 0), (0, 0))), np.arange(len(chances))
            holdings.append(Holdings(every, entered, chances, values, self._quantity))
        if self._settlement:  # the value at exercise buys bonds that mature at the settlement
            units = units * self._underlying(batch) / batch[self._settlement]
        held, values = by_then if self._physical else units, batch[self._delivered]
        if self._compounding:  # nothing is decided as such a rate starts
            running, annuities = self._compounding
            held, values = np.ones_like(held), running.values(slice(None), values, batch[annuities])
        if self._paid:
            rows, days, dates = self._paid
            paid = np.maximum(batch[rows], 0.0) if self._compounding else batch[rows]
            holdings.append(Holdings(days, held, dates, paid, self._quantity))
        return [*holdings, Holdings(self._time, held, self._date, values, self._quantity)]
