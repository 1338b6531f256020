"""Continuation values: what an option's later dates are worth, as a function of a path's state.

| model | option | method |
|---|---|---|
| Any | A custom product | The regression of `scripted` |
| With FX rates | An FX option | Black's formula |
| With one state variable | Any | Its own backward induction |
| With formulas on its paths | Caplets and Europeans | Those formulas |
| Any other | Any other | Regression |
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.observables import OptionSchedule
from mcfarm.models.base import Model
from mcfarm.models.hull_white.induction import Rollback
from mcfarm.products import cash_flows
from mcfarm.products.contract import Option
from mcfarm.products.custom.scripted import Scripted
from mcfarm.simulation.planner import PathPlanner
from mcfarm.valuation import compounding, regression, underlyings
from mcfarm.valuation.batch import Batch, OnPaths
from mcfarm.valuation.scripted import training
from mcfarm.valuation.scripted.values import ScriptedValue
from mcfarm.valuation.table import Table
from mcfarm.valuation.time_values import option_values


@runtime_checkable
class BackwardInduction(Protocol):
    """A model that values options itself, whatever the grid and the seed."""

    def rolled_back(self, option: OptionSchedule) -> Rollback:
        """Return what gives the value of the option's later dates, in its state variable 0."""


class Continuation(ABC):
    """The value, at the times for which it was trained, of an option's dates after that time."""

    @abstractmethod
    def at(self, table: Table, option: Option, times: Vector) -> OnPaths:
        """Observe the state at some of those times. Return the function that is [time, path]."""

    def for_exercise(self) -> "Continuation":
        """Return the one that a Bermudan's holder compares with what exercising would bring."""
        return self

    def for_embedding(self) -> "Continuation":
        """Return the one for the dates of an option that holds it, which may be days before."""
        return self


@dataclass(frozen=True, eq=False)
class ByInduction(Continuation):
    """Splines in the model's one state variable."""

    rollback: Rollback
    on_its_dates: bool = False  # whether it is asked only for a Bermudan's first dates
    finely: bool = False

    def at(self, table: Table, option: Option, times: Vector) -> OnPaths:
        """Observe that variable."""
        rule = self.rollback.exercise_rule if self.on_its_dates else None
        splines = (
            rule.rows(np.arange(len(times)))
            if rule
            else self.rollback.at(times, finely=self.finely)
        )
        rows, lowest = table.states(times, 0), option.LOWEST_VALUE
        return lambda batch: splines(x := batch.take(rows), x, lowest)

    def for_exercise(self) -> "ByInduction":
        """Return the values that the induction itself found on the option's dates."""
        return ByInduction(self.rollback, on_its_dates=True)

    def for_embedding(self) -> "ByInduction":
        """Return finer splines."""
        return ByInduction(self.rollback, finely=True)


class ByFormula(Continuation):
    """The model's formulas, which need no training."""

    def at(self, table: Table, option: Option, times: Vector) -> OnPaths:
        """Observe the value itself."""
        rows = table.europeans(underlyings.europeans(option), times)
        return lambda batch: batch[rows]


@dataclass(frozen=True, eq=False)
class ByExchange(Continuation):
    """The right to exchange two lognormal bonds (Margrabe 1978), which are in two currencies."""

    model: Model

    def at(self, table: Table, option: Option, times: Vector) -> OnPaths:
        """Observe the exchange, and the bond that is given up."""
        flows, deviations = option.flows, exchange_deviations(self.model, option, times)
        rows = [
            table.values(x, times)
            for x in (flows, cash_flows.scaled(flows[flows["amount"] < 0], -1))
        ]
        return lambda batch: option_values(
            batch[rows[0]], batch[rows[1]], deviations, np.ones(len(times))
        )


def exchange_deviations(model: Model, option: Option, times: Vector) -> Vector:
    """Return the deviation that the logarithm of an FX option's forward has left at each time."""
    first, second = cash_flows.currencies(option.flows).tolist()
    expiries, deliveries = (
        np.full(len(times), x) for x in (option.times[0], option.flows["payment"][0])
    )
    return np.sqrt(model.exchange_variances(first, second, times, expiries, deliveries))


@dataclass(frozen=True, eq=False)
class ByRegression(Continuation):
    """Splines in the values of the option's underlyings."""

    model: Model
    fits: regression.Fits
    exercise_rule: regression.Fits

    def at(self, table: Table, option: Option, times: Vector) -> OnPaths:
        """Observe the regressors."""
        fit, lowest = regression.chosen(self.fits, times), option.LOWEST_VALUE
        rows = regression.regressors(table, self.model, option, times)
        return lambda batch: regression.evaluated(fit, [batch[x] for x in rows], lowest)

    def for_exercise(self) -> "ByRegression":
        """Return the fits of Longstaff and Schwartz."""
        return ByRegression(self.model, self.exercise_rule, {})


@dataclass(frozen=True, eq=False)
class ByScript(Continuation):
    """A custom product's fits, which also read the state that its script has on each path."""

    model: Model
    regimes: list[training.Regime]

    def at(self, table: Table, option: Option, times: Vector) -> OnPaths:
        """Observe its dates so far, and its regressors."""
        assert isinstance(option, Scripted)
        when = times, times, np.zeros(0, np.int64)
        return ScriptedValue(table, self.model, option, self.regimes, *when).unfixed


def regimes_of(continuation: Continuation | None) -> list[training.Regime]:
    """Return a custom product's fits. One that needs none has not been trained."""
    return continuation.regimes if isinstance(continuation, ByScript) else []


@dataclass(frozen=True, eq=False)
class WithEmbedded(Continuation):
    """That of an option whose underlyings hold options, with one for each of those."""

    own: Continuation
    inner: list[Continuation]

    def at(self, table: Table, option: Option, times: Vector) -> OnPaths:
        """Observe what its own needs."""
        return self.own.at(table, option, times)

    def for_exercise(self) -> Continuation:
        """Return that of its own."""
        return self.own.for_exercise()


def embedded_values(inner: list[Continuation], table: Table, option: Option, count: int) -> OnPaths:
    """Return the function that gives [date, path]: the options that exercising would bring."""
    parts = [
        (
            each.quantity,
            value.for_embedding().at(table, each, option.times[: min(underlying + 1, count)]),
        )
        for (underlying, each), value in zip(option.inner_options, inner, strict=True)
        if count
    ]

    def values(batch: Batch) -> Matrix:
        total = np.zeros((count, len(batch.paths)))
        for quantity, part in parts:
            found = part(batch)
            total[: len(found)] += quantity * found
        return total

    return values


def described(option: Option, model: Model) -> OptionSchedule:
    """Describe any option to a model that values it without paths."""
    schedule = compounding.schedule(option, model)
    if not (option.embedded and isinstance(model, BackwardInduction)):
        return schedule
    inner = [
        (last, x, model.rolled_back(described(x, model)).at(option.times[: last + 1], finely=True))
        for last, x in option.inner_options
    ]

    def embedded(k: int, states: Vector) -> Vector:
        x, row = states[None], np.array([k])
        held = ((each, splines.rows(row)) for last, each, splines in inner if k <= last)
        return sum((y.quantity * f(x, x, y.LOWEST_VALUE)[0] for y, f in held), 0 * states)

    return replace(schedule, embedded=embedded)


def needed_times(option: Option, times: Vector) -> Vector:
    """Return those of the times with a date ahead, in order and each once."""
    times = np.unique(times[times < option.last_date - timeline.TOLERANCE])
    return times[np.diff(times, append=np.inf) > timeline.TOLERANCE]


def train(planner: PathPlanner, option: Option, times: Vector) -> Continuation:
    """Value an option at some `needed_times`, and decide when a Bermudan is exercised."""
    if isinstance(option, Scripted):
        return ByScript(planner.model, training.train(planner, option, times))
    if option.exchanges_currencies:
        return ByExchange(planner.model)
    planner = replace(planner, model=planner.model.of_currency(option.currency))
    if not option.embedded:
        return _trained(planner, option, times, [])
    both = np.append(times, option.times)
    inner = [train(planner, x, needed_times(x, both)) for _, x in option.inner_options]
    times = times[times < option.times[-1] - timeline.TOLERANCE]
    own = _trained(planner, option, times, inner) if len(times) or option.bermudan else ByFormula()
    return WithEmbedded(own, inner)


def _trained(
    planner: PathPlanner, option: Option, times: Vector, inner: list[Continuation]
) -> Continuation:
    model = planner.model
    if isinstance(model, BackwardInduction):
        return ByInduction(model.rolled_back(described(option, model)))
    if model.VALUES_EUROPEANS and option.european:
        return ByFormula()
    embedded = partial(embedded_values, inner, option=option, count=len(option.times))
    fits = regression.regress(planner, option, times, embedded if inner else None)
    return ByRegression(model, *fits)
