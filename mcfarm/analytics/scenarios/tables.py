"""Scenario tables: the cube as one CSV or Parquet file, with a row for each path and time.

Workers compute a few blocks of paths at a time, and the client appends them to a draft in order.
So memory does not grow with the paths, and the workers need no way to the file.
"""

import csv
import io
import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import IO, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mcfarm.analytics.scenarios.cube_blocks import CubeBlocks, checked_dtype
from mcfarm.core import checks, notices
from mcfarm.core.timeline import Times
from mcfarm.errors import InputError, SimulationError
from mcfarm.farm import blocks, runner, versions
from mcfarm.farm import store as zarr_store
from mcfarm.farm.location import Location
from mcfarm.kernels.jit import Vector
from mcfarm.models.base import own_parameters
from mcfarm.models.cube import FX_RATE, RATES, CubeLayout
from mcfarm.sampling.philox import TILE
from mcfarm.simulation.planner import PathPlanner
from mcfarm.simulation.simulation import Simulation, checked_simulation

FORMAT = 1
_CSV, _PARQUET = ".csv", ".parquet"
_KEY = b"mcfarm"  # of a Parquet file's metadata
_NUMBERS = 2**19  # in a block, which is one row group of a Parquet file
_ROWS = 2**12  # that are spelled at a time
_WIDE = ("forward", "bond")  # They take a column for each period, and so are written only if named.

_RATES, _EXTREME = {"short_rate", "forward", *RATES}, 1.0

T = TypeVar("T")
Columns = dict[str, NDArray[np.number]]


class ScenarioTable(NamedTuple):
    """What was written."""

    file: str
    columns: list[str]
    rows: int


def write_scenario_table(
    simulation: Simulation,
    file: str | os.PathLike[str],
    *,
    variables: Sequence[str] | None = None,
    times: Times | None = None,
    dtype: str = "float64",
    storage_options: Mapping[str, object] | None = None,
    progress: bool | None = None,
) -> ScenarioTable:
    """Write scenarios as one CSV or Parquet file, with a row for each path and time.

    The file appears whole or not at all. It replaces an earlier table of scenarios, but no other
    file. Its first columns are `path`, from 0, and `time`, in years. A variable has a column for
    each of its tenors, such as `zero_rate_5Y`. A foreign currency's columns end with its code.

    Args:
        simulation: The paths. Its `rate_tenors` are those of the zero rates and the swap rates.
        file: A name or an fsspec URL that ends in .csv or .parquet.
        variables: Some of the names that `Simulation.dataset` offers. By default, the deflator and
            all others but "numeraire", "forward" and "bond".
        times: When to observe the paths, as years, dates or periods, up to the grid's last time.
            By default, the grid.
        dtype: "float64" or "float32", for all columns but the first two.
        storage_options: For fsspec, such as an object store's credentials.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    Returns:
        A named tuple of the `file`, the names of its `columns` and its number of `rows`.

    >>> import tempfile
    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, ["1Y", "2Y"], paths=1000, rate_tenors=["10Y"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = mc.write_scenario_table(simulation, f"{folder}/scenarios.csv")
    >>> table.rows, table.columns
    (3000, ['path', 'time', 'deflator', 'short_rate', 'zero_rate_10Y', 'swap_rate_10Y'])
    """
    planner, dtype = checked_simulation(simulation)._planner, checked_dtype(dtype)
    location = checked_destination(file, storage_options)
    layout = planner.layout(default_variables(planner) if variables is None else variables, times)
    rows, times = layout.observables, layout.labels.time.values
    size = min(
        simulation.block_size or max(_NUMBERS // len(rows) // TILE, 1) * TILE, simulation.paths
    )
    table = _Rows(CubeBlocks(planner.generator(rows, size), layout, dtype), times, _columns(layout))
    names, parts = ["path", "time", *table.columns], blocks.split(range(simulation.paths), size)
    extreme = 0

    def computed(spell: Callable[[Columns], T]) -> Iterator[T]:
        nonlocal extreme
        task = partial(table, spell), parts, simulation.paths, "Scenarios", progress
        for part, count in runner.in_order(*task):
            extreme += count
            yield part

    try:
        with location.drafted() as handle:
            if _suffix(location) == _CSV:
                handle.write(f"{','.join(names)}\n".encode())
                handle.writelines(computed(_as_csv))
            else:
                _write_parquet(handle, computed(dict), _about(planner))
            checked_destination(file, storage_options)  # again, since a run may take hours
    except OSError as error:
        reason = error.strerror or error
        raise SimulationError(f"Nothing was written to {location.url}: {reason}.") from None
    if extreme:
        notices.warn(
            f"On {extreme:,} of the {simulation.paths:,} paths, a rate goes beyond {_EXTREME:.0%}. "
            'Lower the volatility, shorten the horizon, or give an LMM dynamics = "normal".'
        )
    return ScenarioTable(location.url, names, simulation.paths * len(times))


def is_table(name: str) -> bool:
    """Tell whether a name is that of a table. A store may have such a name too, and keeps it."""
    location = Location.of(name, None)
    if not _suffix(location):
        return False
    return not (zarr_store.peek(location) if "://" in location.url else os.path.isdir(location.url))


def default_variables(planner: PathPlanner) -> list[str]:
    """Return those that a table has unless it is told otherwise."""
    offered = planner.layout(None, [0]).tables
    return ["deflator", *(x for x in offered if x not in ("deflator", "numeraire", *_WIDE))]


def checked_destination(
    file: str | os.PathLike[str], options: Mapping[str, object] | None = None
) -> Location:
    """Refuse a name that cannot be written, or whose replacement would lose someone's work."""
    checks.instance("file", file, str | os.PathLike, 'a name such as "scenarios.csv"')
    location = Location.of(file, options)
    if not (suffix := _suffix(location)):
        raise InputError(f"{file} must end in .csv or .parquet. Rename it, or write a store.")
    if suffix == _PARQUET and not find_spec("pyarrow"):
        raise InputError("Parquet needs pyarrow. Install mcfarm's parquet extra, or write CSV.")
    with location.present() as handle:
        if handle and not _is_ours(handle, suffix):
            raise InputError(
                f"{file} exists, and is no table of scenarios. Choose another name, or move it."
            )
    return location


def _suffix(location: Location) -> str:
    return next((x for x in (_CSV, _PARQUET) if location.url.lower().endswith(x)), "")


def _is_ours(handle: IO[bytes], suffix: str) -> bool:
    """An empty file counts, as it holds nothing to lose."""
    if not (start := handle.read(len("path,time,"))) or suffix == _CSV:
        return start in (b"", b"path,time,")
    from pyarrow import ArrowException, parquet

    try:
        return _KEY in (parquet.read_schema(handle).metadata or {})
    except (ArrowException, OSError):
        return False


def _columns(layout: CubeLayout) -> dict[str, tuple[str, tuple[int | slice, ...]]]:
    """Return each column's variable, and the index that picks its [time, path]."""
    labels, found = layout.labels, {}

    def suffixes(dim: str) -> list[str]:
        values = labels["period_start" if dim == "libor_period" else dim].values.tolist()
        texts = [f"_{x}" if isinstance(x, str) else f"_{round(x, 8):.10g}" for x in values]
        return ["", *texts[1:]] if dim == "currency" else texts

    for name, sizes in layout.sizes.items():
        others = {dim: list(enumerate(suffixes(dim))) for dim in sizes if dim != "time"}
        for picked in itertools.product(*others.values()):
            at = dict(zip(others, picked, strict=True))
            column = name + "".join(text for _, text in reversed(picked))
            if column != FX_RATE:  # which would be the base currency's, and 1
                found[column] = name, tuple(at[x][0] if x in at else slice(None) for x in sizes)
    return found


@dataclass(frozen=True, eq=False)
class _Rows:
    """Computes the rows of a range of paths: all the times of one path, and then of the next."""

    blocks: CubeBlocks
    times: Vector
    columns: dict[str, tuple[str, tuple[int | slice, ...]]]

    def __call__(self, spell: Callable[[Columns], T], paths: range) -> tuple[T, int]:
        """Return them as they are to be written, and on how many of the paths a rate is extreme."""
        arrays, extreme = self.blocks(paths), np.zeros(len(paths), bool)
        for name in arrays.keys() & _RATES:
            extreme |= (np.abs(arrays[name]) > _EXTREME).reshape(-1, len(paths)).any(axis=0)
        found: Columns = {
            "path": np.arange(paths.start, paths.stop).repeat(len(self.times)),
            "time": np.tile(self.times, len(paths)),
        }
        found |= {k: arrays[name][at].T.ravel() for k, (name, at) in self.columns.items()}
        return spell(found), int(extreme.sum())


def _as_csv(columns: Columns) -> bytes:
    """Spell each number with the fewest digits that read back as itself."""
    text = io.StringIO()
    for first in range(0, len(columns["path"]), _ROWS):
        some = (column[first : first + _ROWS] for column in columns.values())
        cells = ((x.astype(str) if x.dtype == np.float32 else x).tolist() for x in some)
        csv.writer(text, lineterminator="\n").writerows(zip(*cells, strict=True))
    return text.getvalue().encode()


def _about(planner: PathPlanner) -> dict[str, object]:
    as_of, parameters = planner.model.curves.as_of, own_parameters(planner.model)
    about = {"format": FORMAT, "as_of": as_of and str(as_of), **planner.attributes}
    return {**about, "parameters": parameters, "versions": versions.own()}


def _write_parquet(
    handle: IO[bytes], parts: Iterable[Columns], about: Mapping[str, object]
) -> None:
    import pyarrow
    from pyarrow import parquet

    tables: Iterator[pyarrow.Table] = map(pyarrow.table, parts)
    schema = (first := next(tables)).schema.with_metadata({_KEY: json.dumps(about)})
    # Random numbers never repeat, so a dictionary of them would only cost time.
    with parquet.ParquetWriter(handle, schema, use_dictionary=["path", "time"]) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)
