"""Each part of a contract as a price simulates it: its payments over the numeraire, on each path.

Wherever the model knows a conditional mean, that stands in for the payments, which removes noise
and adds no bias. So a coupon is valued as its period starts, and an optionlet as it fixes.
"""

from collections.abc import Callable

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels.jit import Matrix, OutMatrix, Vector, kernel
from mcfarm.market.observables import Observables
from mcfarm.models.base import Model
from mcfarm.products import cash_flows
from mcfarm.products.contract import CompoundedOptionlets, ConvertedFlows, Option, SimulatedFlows
from mcfarm.products.custom.scripted import Scripted
from mcfarm.valuation import exercise
from mcfarm.valuation.batch import Batch
from mcfarm.valuation.compounding import Compounding
from mcfarm.valuation.continuation import ByInduction, Continuation, WithEmbedded, regimes_of
from mcfarm.valuation.scripted.values import deflated_amounts
from mcfarm.valuation.table import EVER, Table
from mcfarm.valuation.underlyings import europeans

DeflatedPayoff = Callable[[Batch], Vector]  # returns [path], whose mean is the price


def of_flows(table: Table, part: SimulatedFlows) -> DeflatedPayoff:
    """Value each period's cash flows as it starts."""
    starts = np.unique(part.flows["accrual_start"])
    starts = starts[np.diff(starts, prepend=-1) > timeline.TOLERANCE]
    flows, first = cash_flows.split_at(part.flows, starts), np.arange(len(starts))
    rows = table.values(
        flows, starts, paid_after=EVER, underlyings=(first, first + 1), deflated=True
    )
    return lambda batch: batch[rows].sum(axis=0)


def of_converted(table: Table, part: ConvertedFlows) -> DeflatedPayoff:
    """Value the cash flows today, which the model does exactly."""
    rows = table.values(part.flows, np.zeros(1), deflated=True)
    return lambda batch: batch[rows][0]


def of_option(
    table: Table, model: Model, option: Option, continuation: Continuation | None
) -> DeflatedPayoff:
    """Value each date's payoff on that date. A Bermudan needs its continuation value."""
    if isinstance(option, Scripted):
        amounts = deflated_amounts(table, model, option, regimes_of(continuation))
        return lambda batch: amounts(batch).sum(axis=0)
    times, quantity = option.times, option.quantity
    table, model = table.in_currency(option.currency), model.of_currency(option.currency)
    holding = continuation.own if isinstance(continuation, WithEmbedded) else continuation
    if option.bermudan and isinstance(holding, ByInduction):
        # The model knows the continuation value, so later decisions would add nothing but noise.
        value = exercise.underlying(table, option, continuation, 1)
        first = table.add(Observables.deflators(times[:1]))
        hold = holding.for_exercise().at(table, option, times[:1])
        return lambda batch: quantity * (np.maximum(value(batch), hold(batch)) * batch[first])[0]
    if option.european:
        (own,) = option.underlyings
        rows = table.values(option.flows, times, paid_after=EVER, underlyings=own, deflated=True)
        if isinstance(option, CompoundedOptionlets):
            starts = Compounding.at_starts(model, europeans(option), deflated=True)
            annuities, every = table.add(starts.annuities), slice(None)
            return lambda batch: (
                quantity * starts.values(every, batch[rows], batch[annuities]).sum(0)
            )
        return lambda batch: quantity * _positive_parts(batch[rows])
    deflators = table.add(Observables.deflators(times, option.payoff_times))
    outcomes, worth = exercise.outcomes(table, option, continuation, len(times))
    if option.SINGLE_EXERCISE:
        return lambda batch: quantity * (outcomes(batch) * worth(batch) * batch[deflators]).sum(0)
    return lambda batch: quantity * (outcomes(batch) * batch[deflators]).sum(axis=0)


def _positive_parts(rows: Matrix) -> Vector:
    total = np.zeros((1, rows.shape[1]))
    _add_positive(rows, total)
    return total[0]


@kernel
def _add_positive(rows: Matrix, total: OutMatrix) -> None:
    for row in range(rows.shape[0]):
        for path in range(rows.shape[1]):
            total[0, path] += max(rows[row, path], 0.0)
