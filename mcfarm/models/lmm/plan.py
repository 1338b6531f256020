"""Turns a LIBOR market model, a grid and observables into the tables of its kernel."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels import buffers
from mcfarm.kernels.jit import Cube, IntVector, OutMatrix, Vector, table
from mcfarm.market.observables import Observables, WithEuropeans
from mcfarm.models.lmm import kernel, overnight, records, stepping, volatility_step
from mcfarm.models.lmm.europeans import EuropeanTables
from mcfarm.models.lmm.portfolios import tabulated
from mcfarm.models.lmm.specification import Specification
from mcfarm.models.paths import PathPlan
from mcfarm.sampling.bridge import Bridge
from mcfarm.sampling.recurrence import Recurrence

# Under stochastic volatility, a lognormal forward overflows on a few paths of many runs. Their
# numeraire then makes them count for nothing. So the spot measure stops a forward at 1,000%.
HIGHEST_FORWARD = 10.0


@dataclass(frozen=True, eq=False)
class LmmPlan(PathPlan):
    """A time between grid times is a partial step, along the Brownian bridge."""

    brownian: Recurrence
    periods: records.Periods
    loadings: Cube
    steps: records.Steps
    rows: records.Rows
    assets: records.Assets
    europeans: EuropeanTables
    options: tuple[float, bool, bool]  # the kernel's terminal_bond, lognormal and corrected
    highest: float
    stochastic: bool  # if so, the last factor drives the volatility
    today: IntVector  # the rows at time 0, which need no path
    today_values: Vector

    @property
    def explosion(self) -> str:
        """Blame the stochastic volatility first, if there is one."""
        if self.stochastic:
            return (
                "a forward overflowed or fell to -1 / accrual, as the moments of a stochastic "
                "volatility explode over time. Give it a mean_reversion, such as 0.1, or lower its "
                "vol_of_vol or the model's volatility."
            )
        return (
            "a forward overflowed or fell to -1 / accrual. Lower the volatility (0.2 is 20% if "
            "lognormal, 0.01 is 100 bp if normal) or shorten the tenor. Lognormal forwards explode "
            "over long horizons, where displaced or normal ones do not."
        )

    @classmethod
    def of(
        cls, model: Specification, grid: Vector, wanted: Observables, *, shortcut: bool = True
    ) -> Self:
        """Plan the observables on a grid that holds the tenor's dates.

        Without the `shortcut`, the kernel evaluates today's rows too.
        """
        tenor, lognormal = model.tenor, model.dynamics == "lognormal"
        rebalanced = overnight.rebalancing_times(grid, wanted)
        bridge, nodes = Bridge.through(grid, np.append(wanted.times, rebalanced))
        nodes, rebalancing = np.split(nodes, [len(wanted)])
        # As in the kernel, a row's running period is that of the last grid time up to its node.
        last_grid_time = np.append(grid, grid[bridge.step_of[bridge.bridge_nodes]])
        running = timeline.interval_of(tenor[:-1], last_grid_time)[nodes]
        rows, assets, last_bond = tabulated(model, wanted, running)
        europeans = EuropeanTables.added(model, grid, wanted, rows, last_bond)
        # Today's rows need no path, but an option's formula is the kernel's.
        today = (nodes == 0) & (rows["end_option"] == 0) & shortcut
        last_bond[today] = 0
        today_values, spare = _today(model, wanted)[today], len(tenor) - 1
        if model.measure == "spot" and (rebalanced > tenor[-2] + timeline.TOLERANCE).any():
            model = overnight.with_spare_period(model)
            tenor = model.tenor

        # Under the spot measure no forward depends on a later one, so those past the last that is
        # observed are never stepped. One more is kept, for bonds inside that period.
        count = len(tenor) - 1
        if model.measure == "terminal":
            last_bond[last_bond > 0] = count
        elif model.volatility_measure == "spot":
            count = min(count, max(last_bond.max(), wanted.states.max() + 1) + 1)
        rows["last_bond"] = last_bond
        periods = table(
            records.PERIOD,
            today=model.initial_forwards,
            accrual=np.diff(tenor),
            inverse_accrual=1 / np.diff(tenor),
            displacement=model.displacement,
            basis=model.curves.basis(tenor[:-1], tenor[1:]),
        )[:count]
        observed = np.flatnonzero(~today)
        needs = nodes[observed], last_bond[observed], wanted.states[observed]
        steps, order = _steps(bridge, tenor[: count + 1], *needs, rebalancing)
        if model.measure == "terminal":
            steps["end"] = count
        steps["end"][steps["node"] == 0] = 0
        steps["fixes"] &= steps["live"] < spare
        ends, moving = bridge.times[steps["node"]], steps["node"] > 0
        overnight.hold(steps, ends, model, count, spare)
        loadings = model.loadings(grid[bridge.step_of[steps["node"][moving]]], ends[moving])
        loadings = np.pad(loadings[:, :count], ((len(steps) - len(loadings), 0), (0, 0), (0, 0)))
        factors, corrected = loadings.shape[2], model.scheme == "predictor_corrector"
        evolving = int((steps["end"] - steps["live"]).sum()) * (1 + corrected) * (2 + factors // 3)
        variances = np.einsum("s,spf->p", steps["length"] * steps["on_grid"], loadings**2)
        terminal = model.curves.discount.discount(tenor[-1]) if model.measure == "terminal" else 0.0
        formulas = 5 * len(europeans.deviations) + 35 * len(europeans.smiles)
        process, log_variance = model.stochastic_volatility, variances.max() if lognormal else 0.0
        if process:
            _add_volatility(steps, ends, model, spare)
            log_variance = max(log_variance, float(process.variance(ends.max(initial=0.0))))
        stopped = model.smile_process and lognormal and model.measure == "spot"
        return cls(
            bridge=bridge,
            factors=factors + bool(process),
            leading=factors,  # so the forwards get the Sobol dimensions that they would without it
            times=wanted.times,
            work=evolving + 2 * factors * len(steps) + len(assets) + len(wanted) + formulas,
            log_variance=log_variance,
            brownian=Recurrence.of(bridge.brownian_increments(factors + bool(process))),
            periods=periods,
            loadings=stepping.padded(loadings),
            steps=steps,
            rows=rows[observed[order]],
            assets=assets,
            europeans=europeans,
            options=(terminal, lognormal, corrected),
            highest=HIGHEST_FORWARD if stopped else np.inf,
            stochastic=bool(process),
            today=np.flatnonzero(today),
            today_values=today_values,
        )

    def observe(
        self, normals: OutMatrix, out: OutMatrix, first: int, health: OutMatrix, stage: int
    ) -> None:
        """Scale the normals to increments, then step and evaluate."""
        count, paths = len(self.periods), health.shape[1]
        rows = max(count + 1, records.CARRIED)
        scratch = buffers.empty(7 * rows, records.WIDTH).reshape(7, rows, records.WIDTH)
        out[self.today, first : first + paths] = self.today_values[:, None]
        self.brownian.apply(normals, paths)
        factors, scales = self.factors - self.stochastic, buffers.empty(4, records.WIDTH)
        tables = self.periods, self.loadings, factors, self.steps, self.rows, self.assets
        work = self.highest, scratch, scales[: len(scales) * self.stochastic]
        kernel.run(normals, *tables, *self.europeans, *self.options, *work, out, first, health)


class WithOwnPlan(WithEuropeans, ABC):
    """Observables that need more of a plan than their values."""

    @abstractmethod
    def plan(self, model: Specification, grid: Vector) -> LmmPlan:
        """Return that plan."""


def _today(model: Specification, wanted: Observables) -> Vector:
    """Evaluate every row as if its time were 0, when the numeraire is the bond that matures."""
    assets, units = (
        model.curves.discount.discount(np.maximum(x, 0.0)) for x in (wanted.assets, wanted.units)
    )
    forwards = model.initial_forwards[np.maximum(wanted.states, 0)]
    state = np.where(wanted.states < 0, wanted.states == volatility_step.VOLATILITY_SCALE, forwards)
    values, owners = np.ones(len(wanted)), wanted.owners
    for _ in range(2):  # the second time, with the rates that fix today
        terms = wanted.amounts * assets * np.append(values, 1.0)[wanted.fixings]  # NO_FIXING is -1
        values = wanted.shifts + state + np.bincount(owners, terms, len(wanted)) / units
    return values


def _add_volatility(steps: records.Steps, ends: Vector, model: Specification, periods: int) -> None:
    """Fill in the steps of lambda. The terminal numeraire depends on so many periods."""
    process = model.stochastic_volatility
    assert process
    steps["decay"], steps["shift"], sizes = process.transition(ends - steps["length"], ends)
    steps["on_first"] = sizes * process.correlation
    steps["on_own"] = sizes * np.sqrt(1 - process.correlation**2)
    if model.volatility_measure != model.measure:
        steps["drift"] = steps["length"] * (1 if model.measure == "spot" else -1)
        steps["drift_end"] = periods


def _steps(
    bridge: Bridge,
    tenor: Vector,
    nodes: IntVector,
    last_bond: IntVector,
    states: IntVector,
    rebalancing: IntVector,
) -> tuple[records.Steps, IntVector]:
    """Return the steps to grid times and to observed times, by time; and the rows' order.

    Today is reached by a step that moves no forward.
    """
    visited = np.unique(np.concatenate([np.arange(1, bridge.steps + 1), nodes, rebalancing]))
    visited = visited[np.argsort(bridge.times[visited])]
    begins, ends = bridge.grid[np.maximum(bridge.step_of[visited], 0)], bridge.times[visited]
    live = timeline.interval_of(tenor[:-1], begins) + 1
    on_grid = visited < len(bridge.grid)
    order = np.argsort(bridge.times[nodes], kind="stable")
    row_times = bridge.times[nodes[order]]
    node_bond, needed = np.zeros((2, len(bridge.times)), dtype=np.int64)
    np.maximum.at(needed, nodes, np.maximum(last_bond, states) + 1)
    np.maximum.at(node_bond, nodes, last_bond)
    rebalances = np.isin(visited, rebalancing)
    needed = np.minimum(np.maximum(needed[visited], live + rebalances), len(tenor) - 1)
    steps = table(
        records.STEP,
        node=visited,
        length=ends - begins,
        live=live,
        end=np.where(on_grid, len(tenor) - 1, needed),
        on_grid=on_grid,
        fixes=on_grid & (timeline.interval_of(tenor[:-1], ends) == live),
        rebalances=rebalances,
        holding=0.0,
        excess=0.0,
        holding_slope=0.0,
        excess_slope=0.0,
        last_bond=node_bond[visited],
        first_row=np.searchsorted(row_times, ends),
        end_row=np.searchsorted(row_times, ends, side="right"),
        **dict.fromkeys(volatility_step.STEP_FIELDS, 0),
    )
    return steps, order
