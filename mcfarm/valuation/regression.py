"""Continuation values by regression, for options that a model has no other way to value.

Each fit C(t) is the weighted least-squares fit of Y N(t) by f(u) + g(u) w, with weights 1 / N(t).
Here Y is a deflated value, f and g are splines, u is the value of all the underlyings still on
offer, and w that of the next one. The paths are ones that nothing is priced on. Under
stochastic volatility, a fit is one of `mcfarm.kernels.surfaces` in u, w and the path's volatility.

A Bermudan's exercise rule is that of Longstaff and Schwartz 2001, Valuing American options by
simulation: Y is what a path goes on to receive. So a price is biased low.

Such fits carry the noise of years of the path, and differ from one day to the next by enough for a
CSA to read as a move. So the option's value is fitted to its own value at the next of some stops,
as in Tsitsiklis and Van Roy 2001, Regression methods for pricing complex American-style options.
The change in the deflated u until then is a control variate: it leaves only what a hedge would. The
stops depend on the option alone, so asking for one time changes no other's fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels.jit import Cube, Matrix, Vector
from mcfarm.kernels.splines import Splines
from mcfarm.kernels.surfaces import Surfaces
from mcfarm.market.observables import Observables
from mcfarm.models.base import Model
from mcfarm.products import cash_flows
from mcfarm.products.cash_flows import CashFlows
from mcfarm.products.contract import Option
from mcfarm.simulation.planner import PathPlanner
from mcfarm.valuation.batch import Batch, OnPaths
from mcfarm.valuation.table import EVER, Table
from mcfarm.valuation.underlyings import schedule

TRAINING_PATHS = 2**15
_FEWER_PATHS = 2**12  # for a fit that no other builds on
OTHER_SEED = 0x7472_6169_6E69_6E67  # flips the seed's bits, so that no run prices on these paths
# The chain stops at these times and then each year, as well as on the option's dates. Its steps are
# shortest early on, where two weeks are much of the time that has passed.
_EARLY_STOPS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 3 / 2])

Fit = Splines | Surfaces
Fits = dict[float, Fit]  # by time


def chosen(fits: Fits, times: Vector) -> Fit:
    """Return one row for the fit at each of some times."""
    known = np.sort(list(fits))
    rows: list[Any] = [fits[time] for time in known[timeline.interval_of(known, times)]]
    return type(rows[0]).joined(rows)


def regressors(table: Table, model: Model, option: Option, times: Vector) -> list[slice]:
    """Observe u and w, and then any stochastic volatility."""
    first = timeline.interval_of(option.times, times) + 1
    rows = [
        table.values(_telling(option), times, underlyings=(first, end), projected=True)
        for end in (len(option.times), first + 1)
    ]
    if model.stochastic_volatility:
        rows.append(table.add(model.states(times)["volatility_scale"]))
    return rows


def evaluated(fit: Fit, observed: Sequence[Matrix], lowest: float) -> Matrix:
    """Return [row, path], never below `lowest`, given each of the `regressors` as [row, path]."""
    if isinstance(fit, Splines):
        return fit(observed[0], observed[1], lowest)
    return np.maximum(fit(_with_logarithm(observed)), lowest)


def _with_logarithm(observed: Sequence[Matrix]) -> Cube:
    """A time value is nearly in proportion to the volatility, whose logarithm spreads evenly."""
    return np.stack([*observed, np.log(observed[-1])], axis=1)


def _telling(option: Option) -> CashFlows:
    """Return the cash flows whose value tells the option's.

    If none of its own floats, as in an option on a cap, they are those under its embedded options.
    """
    if not option.embedded or (option.own_flows["kind"] != cash_flows.FIXED).any():
        return option.flows
    parts = []
    for underlying, inner in dict(option.inner_options).items():  # one, as two might cancel
        parts.append(inner.flows[inner.flows["underlying"] < len(inner.times)])
        parts[-1]["underlying"] = underlying
    return cash_flows.joined(parts)


class _States(NamedTuple):
    """What a fit is made on. Each is [time, path]."""

    regressors: list[Matrix]
    deflators: Matrix

    def fit(self, row: int, deflated: Vector, later_u: Vector | None = None) -> Fit:
        """With the deflator as weight, the fit keeps the mean of the deflated value."""
        deflators, u, w, *scale = (
            x[row, : len(deflated)] for x in (self.deflators, *self.regressors)
        )
        target, control = deflated / deflators, None if later_u is None else later_u / deflators - u
        if not scale:
            return Splines.fitted(u, w, target, deflators, control)
        (x,) = _with_logarithm([each[None] for each in (u, w, *scale)])
        controls = [] if control is None else [control[None]]
        return Surfaces.fitted(x, (0, 1, 3), (2,), 0, target, deflators, controls)

    def value(self, row: int, fit: Fit, lowest: float = -np.inf) -> Vector:
        return evaluated(fit, [x[row : row + 1] for x in self.regressors], lowest)[0]


def regress(
    planner: PathPlanner,
    option: Option,
    times: Vector,
    embedded: Callable[[Table], OnPaths] | None = None,
) -> tuple[Fits, Fits]:
    """Return the option's value at each of the times, and a Bermudan's exercise rule.

    `embedded` observes [date, path]: the options that exercising would bring.
    """
    grid = timeline.merged(timeline.extended(planner.grid, option.times[-1]), option.times)
    seed, dates = planner.seed ^ OTHER_SEED, len(option.times)
    trainer = replace(planner, grid=planner.model.grid(grid), sampler="sobol", seed=seed)
    stops = np.append(_EARLY_STOPS, np.arange(1, option.times[-1])) if len(times) else times
    stops = timeline.merged(np.union1d(0.0, option.times), stops)
    stops = stops[int(option.times[0] > 0) :]
    date_of = dict(zip(timeline.interval_of(stops, option.times), range(dates), strict=True))
    extra = schedule(option).underlyings, Observables.deflators(option.times, option.payoff_times)
    states, (underlyings, discounts, offered) = _observe(
        trainer, option, stops[:-1], TRAINING_PATHS, *extra, _offered(option, stops)
    )

    if embedded:
        inner, paths = embedded(table := Table()), range(TRAINING_PATHS)
        values = table.generator(trainer, TRAINING_PATHS, True).observe(paths)
        underlyings[:dates] += inner(Batch(paths, values))

    fits: Fits = {}
    rule: Fits = {}
    # Both are deflated, and count the dates from the current stop on.
    received, value = np.zeros((2, TRAINING_PATHS))
    targets = np.empty((len(stops), _FEWER_PATHS))
    for row in reversed(range(len(stops))):
        if len(times) and row + 1 < len(stops):
            fits[stops[row]] = states.fit(row, value, offered[row + 1])
            value = states.value(row, fits[stops[row]]) * states.deflators[row]
        if (k := date_of.get(row)) is not None:
            (payoff,) = option.payoff(slice(k, k + 1), *underlyings[k::dates, None])
            if option.SINGLE_EXERCISE and k + 1 < dates:
                rule[stops[row]] = states.fit(row, received)
                exercised = payoff > states.value(row, rule[stops[row]], 0.0)
                received, value = np.where(exercised, discounts[k] * payoff, [received, value])
            else:
                received, value = np.add(discounts[k] * payoff, [received, value])
        targets[row] = value[:_FEWER_PATHS]

    before = timeline.interval_of(stops, times)
    between = ~timeline.same_time(stops[before], times)
    if between.any():
        states, _ = _observe(trainer, option, times[between], _FEWER_PATHS)
        for row, (time, stop) in enumerate(zip(times[between], before[between] + 1, strict=True)):
            fits[time] = states.fit(row, targets[stop], offered[stop, :_FEWER_PATHS])
    return fits, rule


def _offered(option: Option, times: Vector) -> Observables:
    """Return the deflated u as it is just before each time."""
    table, first = Table(), np.searchsorted(option.times, times - timeline.TOLERANCE)
    own = first, len(option.times)
    table.values(
        _telling(option), times, paid_after=EVER, underlyings=own, deflated=True, projected=True
    )
    return table.observables()


def _observe(
    trainer: PathPlanner, option: Option, times: Vector, paths: int, *extra: Observables
) -> tuple[_States, list[Matrix]]:
    table = Table()
    own = regressors(table, trainer.model, option, times)
    rows = list(map(table.add, (Observables.deflators(times), *extra)))
    values = table.generator(trainer, paths, True).observe(range(paths))
    deflators, *others = (values[each] for each in rows)
    return _States([values[each] for each in own], deflators), others
