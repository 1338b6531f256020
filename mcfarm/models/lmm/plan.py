"""Turns a LIBOR market model, a grid and observables into the tables of its kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mcfarm import clock
from mcfarm.kernels.jit import Cube, IntVector, OutMatrix, Vector, table
from mcfarm.kernels.lanes import aligned_empty
from mcfarm.market.observables import NO_FACTOR, NO_STATE, NUMERAIRE, Observables
from mcfarm.models.lmm import kernel
from mcfarm.models.paths import PathPlan
from mcfarm.sampling.lattice import Lattice
from mcfarm.sampling.recurrence import Recurrence

if TYPE_CHECKING:
    from mcfarm.models.lmm.model import LiborMarketModel


@dataclass(frozen=True, eq=False)
class LmmPlan(PathPlan):
    """A time between grid times is a partial step, along the Brownian bridge."""

    brownian: Recurrence
    periods: kernel.Periods
    loadings: Cube
    moves: kernel.Moves
    rows: kernel.Rows
    assets: kernel.Assets
    options: tuple[float, bool, bool]  # the kernel's terminal_bond, lognormal and corrected
    today: IntVector  # the rows at time 0, which need no path
    today_values: Vector

    EXPLOSION = (
        "a forward overflowed or fell to -1 / accrual. Lower the volatility (0.2 is 20% if "
        "lognormal, 0.01 is 100 bp if normal) or shorten the tenor. Lognormal forwards explode "
        "over long horizons, where displaced or normal ones do not."
    )

    @classmethod
    def of(
        cls,
        model: "LiborMarketModel",
        grid: Vector,
        wanted: Observables,
        loadings_between: Callable[[Vector, Vector], Cube],
    ) -> Self:
        """Plan the observables on a grid that holds the tenor's dates."""
        tenor, lognormal = model.tenor, model.dynamics == "lognormal"
        lattice, nodes = Lattice.through(grid, wanted.times)
        # The running period comes from the node, as it does in the kernel, not from the row's time.
        last_grid_time = np.append(grid, grid[lattice.step_of[lattice.bridge_nodes]])
        running = clock.interval_of(tenor[:-1], last_grid_time)[nodes]
        rows, assets, reach = _rows(model, wanted, running)
        reach[nodes == 0] = 0

        # Under the spot measure no forward depends on a later one, so those past the last that is
        # observed are never stepped. One more is kept, for bonds inside that period.
        count = len(tenor) - 1
        if model.measure == "spot":
            count = min(count, max(reach.max(), wanted.states.max() + 1) + 1)
        else:
            reach[reach > 0] = count
        periods = table(
            kernel.PERIOD,
            initial=model.initial_forwards,
            accrual=np.diff(tenor),
            inverse_accrual=1 / np.diff(tenor),
            displacement=model.displacement,
            basis=model.curves.basis(tenor[:-1], tenor[1:]),
        )[:count]
        moves, order = _moves(lattice, tenor[: count + 1], nodes, reach, wanted.states)
        if model.measure == "terminal":
            moves["end"] = count
        ends = lattice.times[moves["node"]]
        loadings = loadings_between(grid[lattice.step_of[moves["node"]]], ends)[:, :count]
        factors, corrected = loadings.shape[2], model.scheme == "predictor_corrector"
        stepping = int((moves["end"] - moves["live"]).sum()) * (1 + corrected) * (2 + factors // 3)
        variances = np.einsum("s,spf->p", moves["length"] * moves["on_grid"], loadings**2)
        terminal = model.curves.discount.discount(tenor[-1]) if model.measure == "terminal" else 0.0
        return cls(
            lattice=lattice,
            factors=factors,
            leading=factors,
            bridged=True,
            times=wanted.times,
            work=stepping + 2 * factors * len(moves) + len(assets) + len(wanted),
            log_variance=variances.max() if lognormal else 0.0,
            brownian=Recurrence.of(lattice.brownian_increments(factors)),
            periods=periods,
            loadings=kernel.padded(loadings),
            moves=moves,
            rows=rows[order],
            assets=assets,
            options=(terminal, lognormal, corrected),
            today=np.flatnonzero(nodes == 0),
            today_values=_today(model, wanted)[nodes == 0],
        )

    def observe(
        self, normals: OutMatrix, out: OutMatrix, first: int, health: OutMatrix, stage: int
    ) -> None:
        """Scale the normals to increments, then step and evaluate."""
        count, paths = len(self.periods), health.shape[1]
        rows = max(count + 1, kernel.CARRIED)
        scratch = aligned_empty(7 * rows, kernel.WIDTH).reshape(7, rows, kernel.WIDTH)
        out[self.today, first : first + paths] = self.today_values[:, None]
        self.brownian.apply(normals, paths)
        tables = self.periods, self.loadings, self.factors, self.moves, self.rows, self.assets
        arguments: Any = normals, *tables, *self.options, *scratch, out, first, health
        kernel.run(*arguments)


def _today(model: "LiborMarketModel", wanted: Observables) -> Vector:
    """Evaluate every row as if its time were 0, when the numeraire is the bond that matures."""
    assets, units = (
        model.curves.discount.discount(np.maximum(x, 0.0)) for x in (wanted.assets, wanted.units)
    )
    values = np.bincount(wanted.owners, wanted.amounts * assets, len(wanted)) / units
    state = np.where(wanted.states == NO_STATE, 0.0, model.initial_forwards[wanted.states])
    return np.asarray(wanted.shifts + state + values)


def _rows(
    model: "LiborMarketModel", wanted: Observables, running: IntVector
) -> tuple[kernel.Rows, kernel.Assets, IntVector]:
    """Put each row's unit before its terms. Also return the last tenor date that it needs."""
    priced, owners = np.flatnonzero(wanted.counts), wanted.owners
    terms = _assets(model, running[owners], wanted.assets)
    # A row's bonds in one period are linear in the same few numbers, so they merge into one term.
    slots = len(model.tenor) + 1
    alone = wanted.factors != NO_FACTOR
    keys = owners * slots + np.where(alone, slots - 1, terms["period"] + 1)
    order = np.argsort(keys, kind="stable")
    new = (np.diff(keys[order], prepend=-1) != 0) | alone[order]
    merged, owners = terms[order[new]], owners[order[new]]
    merged["factor"] = wanted.factors[order[new]]
    for name in ("level", "slope", "tilt", "tilt_slope"):
        merged[name] = np.bincount(np.cumsum(new) - 1, (terms[name] * wanted.amounts)[order])
    starts = np.searchsorted(owners, priced)
    assets = np.insert(merged, starts, _assets(model, running[priced], wanted.units[priced]))
    owners = np.insert(owners, starts, priced)
    ends = np.searchsorted(owners, np.arange(len(wanted)), side="right")
    rows = table(
        kernel.ROW,
        place=np.arange(len(wanted)),
        state=wanted.states,
        shift=wanted.shifts,
        first_asset=np.append(0, ends[:-1]),
        end_asset=ends,
    )
    reach = np.zeros(len(wanted), dtype=np.int64)
    np.maximum.at(reach, owners, assets["period"] + 1)
    return rows, assets, reach


def period_of(tenor: Vector, maturities: Vector, running: IntVector) -> tuple[IntVector, Vector]:
    """Return the period in which each bond matures, and the time from then to the period's end."""
    period = np.searchsorted(tenor, maturities - clock.TOLERANCE) - 1
    period = np.clip(period, running, len(tenor) - 2)
    end = tenor[period + 1]
    return period, np.where(clock.same_time(end, maturities), 0.0, end - maturities)


def _assets(model: "LiborMarketModel", running: IntVector, assets: Vector) -> kernel.Assets:
    """Interpolate bonds off the tenor as portfolios of the tenor's bonds, so without arbitrage.

    For T in period k, P(t, T) / P(t, T[k+1]) = c (1 + (T[k+1] - T) L[k](t)), where c reprices
    today's curve. Once L[k] has fixed, the tilt keeps this bond moving with the next forward.
    """
    tenor, curve = model.tenor, model.curves.discount
    period, rest = period_of(tenor, np.maximum(assets, 0.0), running)
    end = tenor[period + 1]
    level = np.exp(curve.log_discount(end - rest) - curve.log_discount(end))
    level /= 1 + rest * model.initial_forwards[period]
    tilt = np.where(period == running, rest / np.append(np.diff(tenor)[1:], np.inf)[period], 0.0)
    numeraire = assets == NUMERAIRE
    return table(
        kernel.ASSET,
        period=np.where(numeraire, kernel.NUMERAIRE_PERIOD, period),
        level=np.where(numeraire, 1.0, level),
        slope=level * rest,
        tilt=tilt * level,
        tilt_slope=tilt * level * rest,
        factor=NO_FACTOR,
    )


def _moves(
    lattice: Lattice, tenor: Vector, nodes: IntVector, reach: IntVector, states: IntVector
) -> tuple[kernel.Moves, IntVector]:
    """List the steps and the observed times between, in order; and the rows in that order."""
    visited = np.union1d(np.arange(1, lattice.steps + 1), nodes[nodes > 0])
    visited = visited[np.argsort(lattice.times[visited])]
    steps, ends = lattice.step_of[visited], lattice.times[visited]
    live = clock.interval_of(tenor[:-1], lattice.grid[steps]) + 1
    on_grid = visited < len(lattice.grid)
    order = np.argsort(lattice.times[nodes], kind="stable")
    row_times = lattice.times[nodes[order]]
    node_reach, needed = np.zeros((2, len(lattice.times)), dtype=np.int64)
    np.maximum.at(needed, nodes, np.maximum(reach, states) + 1)
    np.maximum.at(node_reach, nodes, reach)
    moves = table(
        kernel.MOVE,
        node=visited,
        length=ends - lattice.grid[steps],
        live=live,
        end=np.where(on_grid, len(tenor) - 1, np.clip(needed[visited], live, len(tenor) - 1)),
        on_grid=on_grid,
        fixes=on_grid & (clock.interval_of(tenor[:-1], ends) == live),
        reach=node_reach[visited],
        first_row=np.searchsorted(row_times, ends),
        end_row=np.searchsorted(row_times, ends, side="right"),
    )
    return moves, order
