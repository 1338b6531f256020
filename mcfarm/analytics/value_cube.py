"""The lazy values behind exposures."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import dask.array as da
import numpy as np
import xarray as xr

from mcfarm import checks
from mcfarm.analytics.book import NettingSet
from mcfarm.analytics.closeout import ResolvedBook, ResolvedSet, Trained
from mcfarm.analytics.planner import Planner
from mcfarm.analytics.simulation import Simulation
from mcfarm.analytics.valuation import Position
from mcfarm.errors import InputError
from mcfarm.farm import arrays
from mcfarm.farm.blocks import groups
from mcfarm.kernels.jit import Matrix
from mcfarm.market.market import Market
from mcfarm.market.observables import Observables
from mcfarm.models.cube import path_labels
from mcfarm.models.paths import Paths
from mcfarm.products.rows import Rows

_CUBE_ROWS = 8192
_CUBE_PATHS = 1024


def value_cube(
    simulation: Simulation,
    book: Mapping[str, NettingSet],
    *,
    market: Market | None = None,
    by: str = "netting_set",
) -> xr.Dataset:
    """Return, lazily, value(by, time, path) and numeraire(time, path) on the paths of `exposure`.

    `by` is "netting_set" or "trade". Values are undiscounted and before collateral, and hold the
    flows paid after their time.
    """
    checks.choice("by", by, ("netting_set", "trade"))
    resolved = ResolvedBook.of(simulation, book, market)
    parts = [replace(each, csa=None) for each in resolved.sets]
    if by == "trade":
        parts = [replace(each.only([name]), name=name) for each in parts for name in each.contracts]
    if not parts:
        raise InputError("The book has no trades to value. Add some.")
    dates, count = len(resolved.dates) - 1, simulation.paths
    size = min(simulation.block_size or _CUBE_PATHS, count)
    resolved.planner.check_memory(8 * 3 * min(len(parts) * dates, _CUBE_ROWS + dates) * size, size)
    values = [
        arrays.by_block(
            "value",
            resolved.planned(partial(_Values.of, resolved.planner, group, size), group),
            (len(group), dates, count),
            size,
        )
        for group in groups(parts, lambda _: dates, _CUBE_ROWS)
    ]
    observe = resolved.planner.paths(Observables.numeraire(resolved.dates[1:]), size).observe
    variables = {
        "value": ((by, "time", "path"), arrays.guarded(da.concatenate(values))),
        "numeraire": (
            ("time", "path"),
            arrays.by_block("numeraire", observe, (dates, count), size),
        ),
    }
    labels = {by: [part.name for part in parts]} | path_labels(range(count))
    return xr.Dataset(variables, labels, resolved.planner.attributes).assign_coords(resolved.labels)


@dataclass(frozen=True, eq=False)
class _Values:
    paths: Paths
    positions: list[Position]

    @classmethod
    def of(cls, planner: Planner, parts: list[ResolvedSet], size: int, trained: Trained) -> Self:
        rows = Rows()
        positions = [part.position(rows, trained) for part in parts]
        return cls(planner.paths(rows, size), positions)

    def __call__(self, paths: range) -> Matrix:
        table = self.paths.observe(paths)
        return np.concatenate([position(table)[1:] for position in self.positions])
