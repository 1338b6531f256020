"""What an option's remaining rights are worth, as a function of the state of a path."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mcfarm import clock
from mcfarm.analytics.planner import Planner
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.kernels.splines import Splines
from mcfarm.market.observables import Observables
from mcfarm.products import rows as flow_rows
from mcfarm.products.flows import Rights
from mcfarm.products.rows import Rows

TRAINING_PATHS = 2**15
_OTHER_SEED = 0x7472_6169_6E69_6E67  # flips the seed's bits, so that no run prices on these paths


@dataclass(frozen=True, eq=False)
class Continuation:
    """The value at each of some times of the rights after that time."""

    rights: Rights
    times: Vector
    splines: Splines
    regressed: bool  # if not, the splines are functions of the model's one state variable

    def on(self, rows: Rows, times: Vector) -> Callable[[Matrix], Matrix]:
        """Add the regressors at some of our times; return the function that gives [time, path]."""
        chosen = clock.interval_of(self.times, times)
        splines = Splines(*(column[chosen] for column in vars(self.splines).values()))
        lowest = -np.inf if self.rights.formula else 0.0  # a right is never a liability
        if self.regressed:
            return _Lookup(splines, lowest, *_regressors(rows, self.rights, times))
        state = rows.add(Observables.state(times, 0))
        return _Lookup(splines, lowest, state, state)


@dataclass(frozen=True, eq=False)
class _Lookup:
    splines: Splines
    lowest: float
    u: slice
    w: slice

    def __call__(self, table: Matrix) -> Matrix:
        return self.splines(table[self.u], table[self.w], self.lowest)


def needed_times(rights: Rights, times: Vector) -> Vector:
    """Return those of the times with a right ahead, and the times at which to weigh waiting."""
    times = np.union1d(times, rights.times) if rights.exclusive else np.unique(times)
    times = times[times < rights.times[-1] - clock.TOLERANCE]
    return times[np.diff(times, append=np.inf) > clock.TOLERANCE]


def train(planner: Planner, rights: Rights, times: Vector) -> Continuation | None:
    """Value the rights at `needed_times`: by the model's own induction, or else by regression."""
    times = needed_times(rights, times)
    if not len(times):
        return None
    splines = planner.model.continuation(flow_rows.choices(rights), times)
    return Continuation(rights, times, splines or _regress(planner, rights, times), splines is None)


def _regressors(rows: Rows, rights: Rights, times: Vector) -> tuple[slice, slice]:
    """Observe the value of all the flows still on offer, and of the next segment alone."""
    first = clock.interval_of(rights.times, times) + 1
    whole, nearest = (
        rows.values(rights.flows, times, segments=(first, end), projected=True)
        for end in (len(rights.times), first + 1)
    )
    return whole, nearest


def _regress(planner: Planner, rights: Rights, times: Vector) -> Splines:
    """Apply Longstaff and Schwartz's method, on Sobol paths that nothing is priced on."""
    rows = Rows()
    regressors = _regressors(rows, rights, times)
    parts = (
        *regressors,
        rows.add(Observables.deflators(times)),
        rows.add(flow_rows.choices(rights).values),
        rows.add(Observables.deflators(rights.times, rights.paid)),
    )
    grid = planner.model.grid(
        clock.merged(clock.extended(planner.grid, rights.times[-1]), rights.times)
    )
    trainer = replace(planner, grid=grid, sampler="sobol", seed=planner.seed ^ _OTHER_SEED)
    table = trainer.paths(rows, TRAINING_PATHS, averaged=True).observe(range(TRAINING_PATHS))
    u, w, deflators, gains, paid = (table[part] for part in parts)

    following = clock.interval_of(rights.times, times) + 1
    fits: dict[int, Splines] = {}
    payoff = np.zeros(TRAINING_PATHS)  # deflated, from the rights already visited
    for k in reversed(range(following.min(), len(rights.times))):
        taken, gain = gains[k] > 0, paid[k] * (1.0 if rights.binary else gains[k])
        if rights.formula:
            amounts = rights.formula(slice(k, k + 1), *gains[k :: len(rights.times), None])
            taken, gain = True, paid[k] * amounts[0]
        if rights.exclusive and k + 1 < len(rights.times):
            row = int(clock.interval_of(times, rights.times[k]))
            taken &= gains[k] > fits[row](u[row : row + 1], w[row : row + 1])[0]
        payoff = np.where(taken, gain + (0.0 if rights.exclusive else payoff), payoff)
        for row in map(int, np.flatnonzero(following == k)):
            # With the deflator as weight, the fit keeps the mean of the deflated payoff.
            fits[row] = Splines.fitted(u[row], w[row], payoff / deflators[row], deflators[row])
    return Splines.joined([fits[row] for row in range(len(times))])
