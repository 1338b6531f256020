"""Fits the value of the amounts that a custom product has yet to fix, on paths of its own.

Going back from the last date, the value at each stop is fitted to the amounts until the next stop
plus the fitted value there, after any call: Tsitsiklis and Van Roy (2001), "Regression methods for
pricing complex American-style options". Any other time is fitted in the same way, against the stop
that follows it. Times between the same stops share their paths and most of their target, so their
errors are alike, and a CSA does not read the difference as a move.

A product has one value while it has not been called, and another once a call has started it. Paths
on which it has ended itself are left out. A first pass back, on all the others, decides the calls.
A second then fits each value on the paths that have not been called by then. Its errors average to
0 on just the paths that will use it, so exposures agree with the price.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcfarm.core import timeline
from mcfarm.farm import blocks
from mcfarm.kernels.jit import Cube, IntVector, Matrix, Vector
from mcfarm.kernels.surfaces import Surfaces
from mcfarm.market.observables import Observables
from mcfarm.products.custom.script import Run
from mcfarm.products.custom.scripted import Scripted
from mcfarm.simulation.planner import PathPlanner
from mcfarm.valuation.batch import Batch
from mcfarm.valuation.regression import OTHER_SEED, Fits
from mcfarm.valuation.scripted.observing import Observer
from mcfarm.valuation.table import Table

TRAINING_PATHS = 2**14
_FEWER_PATHS = 2**13  # for a fit that no other builds on
_TIMES_AT_ONCE = 64
_NUMBERS_AT_ONCE = 2**22


class Regime(NamedTuple):
    """The fits of a product before its call, or after one that starts it."""

    fits: Fits  # at the times that were asked for
    at_calls: Fits
    lowest: float  # 0 if no training path was worth less, and otherwise -inf
    highest: float


class Calls(NamedTuple):
    """What deciding on a call needs besides the fits. Each is [call, path]."""

    gains: Matrix  # its own amount, and the change in that of its date
    allowed: NDArray[np.bool_]

    @classmethod
    def of(cls, part: Scripted, run: Run, bonds: Cube) -> "Calls":
        """Take the calls that were run, with bonds[(to its date's payment, to its own), call]."""
        calls, decides = part.calls[: bonds.shape[1]], part.call_decides[: bonds.shape[1]]
        own = run.amounts[calls] * bonds[0] * (decides * (1 if part.call_starts else -1))[:, None]
        return cls(run.call_amounts[calls] * bonds[1] + own, run.running[calls + ~decides])


def wanted(part: Scripted, called: Matrix, waiting: Matrix) -> NDArray[np.bool_]:
    """Tell where a call is better for its owner, given the holder's values with and without it."""
    return part.caller * (called - waiting) > 0


class _Sample(NamedTuple):
    """The training paths at some times. Each is [time, ..., path]."""

    states: Cube
    running: NDArray[np.bool_]
    fixed: Matrix  # the deflated sum of all the amounts so far


@dataclass(frozen=True, eq=False)
class _Market:
    """What is seen at some times before the last date. Each is [time, ..., path]."""

    regressors: Cube
    deflators: Matrix
    controls: list[Cube]
    observer: Observer

    def fit(self, row: int, deflated: Vector, running: NDArray[np.bool_]) -> Surfaces:
        """With the deflator as weight, the fit keeps the mean of the deflated value."""
        regressors, deflators = self.regressors[row], self.deflators[row]
        target, weights = deflated / deflators, deflators * running
        return Surfaces.fitted(
            regressors,
            self.observer.bent,
            self.observer.wild,
            len(self.observer.part.script.state),
            target,
            weights,
            [x[row] for x in self.controls],
        )


def train(planner: PathPlanner, part: Scripted, times: Vector) -> list[Regime]:
    """Return the product's value before a call and, if a call starts it, after one."""
    grid = planner.model.grid(timeline.extended(planner.grid, part.times[-1]))
    trainer = replace(planner, grid=grid, sampler="sobol", seed=planner.seed ^ OTHER_SEED)
    observer = Observer(planner.model, part)
    passed, inverse = np.unique(observer.passed(times), return_inverse=True)
    at_stops, at_times, calls, limits = _run(trainer, observer, passed)
    market = _market(trainer, observer, observer.stops[:-1], at_stops.states[:-1])
    chain = _Chain(observer, at_stops, calls, limits)
    if part.bermudan:
        chain.go_back(market, deciding=True)
    if len(times):
        chain.go_back(market, deciding=False)
    for first in range(0, len(times), _TIMES_AT_ONCE):
        some, rows = times[first:][:_TIMES_AT_ONCE], inverse[first:][:_TIMES_AT_ONCE]
        market = _market(trainer, observer, some, at_times.states[rows])
        for row, time in enumerate(some.tolist()):
            fits = chain.fits(
                market, row, time, at_times.running[rows[row]], at_times.fixed[rows[row]]
            )
            for regime, fit in zip(chain.regimes, fits, strict=True):
                regime.fits[time] = fit
    return chain.regimes


class _Chain:
    """The fits at the stops, each of which builds on the next."""

    def __init__(
        self, observer: Observer, sample: _Sample, calls: Calls, limits: tuple[float, float]
    ) -> None:
        """The calls' gains are deflated. `limits` are those of the amounts' value."""
        self._observer, self._sample, self._calls = observer, sample, calls
        part, stops = observer.part, observer.stops
        call_times = part.times[part.calls]
        self._call_at = {int(x): n for n, x in enumerate(timeline.interval_of(stops, call_times))}
        # For each regime: 1 if it receives the amounts, and the times between which it is needed
        self._receives, self._spans = np.ones(1), [(0.0, np.inf)]
        self.regimes = [Regime({}, {}, *limits)]
        if part.call_starts:
            self._receives = np.array([0.0, 1.0])
            self._spans = [(0.0, call_times[-1]), (call_times[0], np.inf)]
            self.regimes.insert(0, Regime({}, {}, *sorted((0.0, part.caller * np.inf))))
        # [stop, regime, path]: the deflated value of all the amounts, past ones included
        self._targets = np.empty((len(stops), len(self.regimes), TRAINING_PATHS))
        self._wanted = np.zeros((len(stops), TRAINING_PATHS), bool)  # whether to call, if it can be
        self._called = self._wanted.copy()  # whether it has been, by then

    def fits(
        self, market: _Market, row: int, time: float, running: NDArray[np.bool_], fixed: Vector
    ) -> list[Surfaces]:
        """Fit each regime at the time of one row of the market, on as many paths as it has."""
        (stop,), paths = self._observer.next_stops(np.array([time])), slice(len(fixed))
        targets = self._targets[stop, :, paths] - np.outer(self._receives, fixed)
        used = running & ~self._called[stop - 1, paths], running
        needed = [first <= time + timeline.TOLERANCE < last for first, last in self._spans]
        return [market.fit(row, x, y & z) for x, y, z in zip(targets, used, needed, strict=False)]

    def go_back(self, market: _Market, *, deciding: bool) -> None:
        """Fill in the targets from the last stop back. Either decide the calls, or keep them."""
        sample, stops = self._sample, self._observer.stops
        values = np.zeros(self._targets.shape[1:])
        first = min(self._call_at) if deciding else 1  # no earlier target is read
        for row in reversed(range(first, len(stops))):
            if row + 1 < len(stops):
                fits = self.fits(market, row, stops[row], sample.running[row], sample.fixed[row])
                values = np.concatenate([x(market.regressors[row : row + 1]) for x in fits])
                values *= sample.running[row] * market.deflators[row]
                if deciding and row in self._call_at:
                    for regime, fit in zip(self.regimes, fits, strict=True):
                        regime.at_calls[stops[row]] = fit
            self._targets[row] = values + np.outer(self._receives, sample.fixed[row])
            if (k := self._call_at.get(row)) is None:
                continue
            gains, allowed = (x[k] for x in self._calls)
            if deciding:
                pairs = zip(values, self.regimes, strict=True)
                waiting, *started = (np.clip(x, y.lowest, y.highest) for x, y in pairs)
                self._wanted[row] = allowed & wanted(
                    self._observer.part, gains + sum(started), waiting
                )
            self._targets[row, 0] += self._wanted[row] * (
                gains + values[1:].sum(axis=0) - values[0]
            )
        self._called = np.logical_or.accumulate(self._wanted)


def _batches(table: Table, paths: int) -> list[range]:
    size = int(np.clip(2 ** np.floor(np.log2(_NUMBERS_AT_ONCE / len(table))), 256, paths))
    return list(blocks.split(range(paths), size))


def _run(
    trainer: PathPlanner, observer: Observer, passed: IntVector
) -> tuple[_Sample, _Sample, Calls, tuple[float, float]]:
    """Run the script on the training paths.

    Returns:
        A sample at the stops, and a smaller one after so many events; the calls, with deflated
        gains; and the lowest and the highest value that the amounts' signs allow.
    """
    part, table = observer.part, Table().in_currency(observer.part.currency)
    count, observations = len(part.times), observer.observations(table, len(part.times))
    paid = table.add(Observables.deflators(part.times, part.payments[:count]))
    bonds = observer.call_bonds(table, len(part.calls))
    called = table.add(Observables.deflators(part.times[part.calls]))
    batches, stops = _batches(table, TRAINING_PATHS), observer.passed(observer.stops)
    generator = table.generator(trainer, len(batches[0]), True)
    at_stops, at_times, calls, signs = [], [], [], np.zeros(2, bool)
    for paths in batches:
        batch = Batch(paths, generator.observe(paths))
        run = part.script.run(observed := observations(batch))
        if not paths.start:
            part.script.check(observed, run)
        fixed = np.cumsum(np.vstack([0 * batch[paid][:1], run.amounts * batch[paid]]), axis=0)
        sample, fewer = (run.states, run.running, fixed), max(_FEWER_PATHS - paths.start, 0)
        at_stops.append([x[stops] for x in sample])
        at_times.append([x[..., :fewer][passed] for x in sample])
        gains, allowed = Calls.of(part, run, bonds(batch))
        calls.append([gains * batch[called], allowed])
        for amounts in (run.amounts, run.call_amounts):
            signs |= (amounts < 0).any(), (amounts > 0).any()
    low, high = np.where(signs, [-np.inf, np.inf], 0.0).tolist()
    samples = (_Sample(*_joined(x)) for x in (at_stops, at_times))
    return next(samples), next(samples), Calls(*_joined(calls)), (low, high)


def _joined(batches: list[list[NDArray[Any]]]) -> list[NDArray[Any]]:
    return [np.concatenate(each, axis=-1) for each in zip(*batches, strict=True)]


def _market(trainer: PathPlanner, observer: Observer, times: Vector, states: Cube) -> _Market:
    """Observe the same paths at some times, at which the product has those states."""
    table = Table().in_currency(observer.part.currency)
    regressors, controls = observer.regressors(table, times), observer.controls(table, times)
    deflators, batches = table.add(Observables.deflators(times)), _batches(table, states.shape[2])
    generator, found = table.generator(trainer, len(batches[0]), True), list[Cube]()
    for paths in batches:
        batch, own = Batch(paths, generator.observe(paths)), slice(paths.start, paths.stop)
        parts = regressors(batch, states[..., own]), batch[deflators], *controls(batch)
        found = found or [np.empty((*x.shape[:-1], states.shape[2])) for x in parts]
        for whole, each in zip(found, parts, strict=True):
            whole[..., own] = each
    return _Market(found[0], found[1], found[2:], observer)
