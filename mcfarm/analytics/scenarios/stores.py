"""Scenario stores: the cube, written by the workers for other programs to read."""

import json
import math
import os
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from mcfarm.analytics.scenarios.cube_blocks import CubeBlocks, checked_dtype
from mcfarm.core import checks, memory, values
from mcfarm.core.files import Document
from mcfarm.core.timeline import Times
from mcfarm.errors import InputError
from mcfarm.farm import blocks, versions
from mcfarm.farm import store as zarr_store
from mcfarm.farm.execution import OutOfMemoryError
from mcfarm.farm.location import Location, store_errors
from mcfarm.kernels.jit import Vector
from mcfarm.market.curve import Curves
from mcfarm.models.base import own_parameters
from mcfarm.sampling.philox import TILE
from mcfarm.simulation.planner import PathPlanner
from mcfarm.simulation.simulation import Simulation

_ROUNDING = 1e-9  # Parameters this close, relatively, count as the same.


def write_scenarios(
    simulation: Simulation,
    store: str | os.PathLike[str],
    *,
    variables: Sequence[str] | None = None,
    times: Times | None = None,
    dtype: str = "float64",
    storage_options: Mapping[str, object] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Write the cube to zarr, straight from the workers, and return it opened lazily.

    Only missing blocks are computed, so the same call resumes an interrupted run, and one with more
    paths appends them. A store of other scenarios, or any other folder with files, is refused.

    Args:
        simulation: The paths. Its block_size, if any, is that of a new store's chunks.
        store: A folder that the workers share, or an fsspec URL such as "s3://bucket/name".
        variables: Some of the names that `Simulation.dataset` offers. By default, all.
        times: When to observe the paths, in years or as dates, up to the grid's last time. By
            default, the grid.
        dtype: "float64" or "float32".
        storage_options: For fsspec. They are sent to the workers, and are not recorded.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    Returns:
        The whole store, as `open_scenarios` describes it, which may have more paths than were
        asked for. The attribute `blocks_computed` counts the blocks that this call wrote.

    The second call appends 1,024 paths, and computes only those:

    >>> import tempfile
    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, [1, 2], paths=2048, block_size=1024)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for paths in (2048, 3072):
    ...         cube = mc.write_scenarios(simulation.replace(paths=paths), folder)
    ...         print(cube.sizes["path"], cube.blocks_computed)
    2048 2
    3072 1
    """
    checks.instance("simulation", simulation, Simulation, "a mcfarm.Simulation(model, times, ...)")
    dtype = checked_dtype(dtype)
    location = Location.of(store, storage_options)
    simulation = _with_stored_parameters(simulation, location)
    planner = simulation._planner
    layout = planner.layout(variables, times)
    rows = layout.observables
    size, fill = (
        chunk_paths(simulation, layout.numbers),
        CubeBlocks(planner.generator(rows, 1), layout, dtype),
    )
    about = {"inputs": _inputs(planner, fill), "chunk_paths": size, "versions": versions.own()}
    if "currency" in layout.labels.dims:
        about["format"] = zarr_store.FORMAT_WITH_CURRENCIES
    is_new = not zarr_store.peek(location)
    if is_new:  # Check before the claim, so that a refusal leaves nothing behind.
        _check_blocks(planner, simulation.paths, fill, size, None)
    with zarr_store.claimed(location, about | {"parameters": planner.model.parameters}) as claim:
        _check_blocks(planner, simulation.paths, fill, claim["chunk_paths"], location)
        if claim["versions"] != about["versions"]:
            _check_same_numbers(location, fill, claim["chunk_paths"], claim["versions"])
        writer, template = zarr_store.Writer(location, fill, claim), _template(planner, fill, claim)
        paths = max(simulation.paths, zarr_store.finished_paths(location))
        try:
            computed = zarr_store.write(writer, template, paths, progress)
        except OutOfMemoryError as error:
            if is_new and not zarr_store.has_paths(location):
                raise
            mend = f"Allow more memory. {_resizing(location, 'lower')}"
            raise OutOfMemoryError(error.cause, mend) from None
    return location.open().assign_attrs(blocks_computed=computed)


def open_scenarios(
    store: str | os.PathLike[str], *, storage_options: Mapping[str, object] | None = None
) -> xr.Dataset:
    """Open a store lazily, as `xarray.open_zarr` does, after checking that no chunk is missing.

    Args:
        store: The folder or the fsspec URL that `write_scenarios` wrote to.
        storage_options: For fsspec, such as an object store's credentials.

    Returns:
        A lazy Dataset, chunked along `path`, with those of these variables that were written:
        numeraire(time, path); bond(time, maturity, path), for a unit notional; and
        forward(time, libor_period, path) and short_rate(time, path), as decimals a year; and
        `Simulation.dataset`'s deflator, zero_rate and swap_rate. Times and maturities are in years.
        The coordinates `today_discount`, `today_bond` and `today_forward`
        hold today's values, and the attributes record the model, the seed and the versions. With
        several currencies there are also fx_rate and `today_fx_rate`, and the dimension `currency`.

    >>> import tempfile
    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = mc.write_scenarios(mc.Simulation(model, [1, 2], paths=1024), folder)
    ...     cube = mc.open_scenarios(folder)
    ...     print((1 / cube.numeraire).mean("path").values.round(2))  # the discount factors
    [1.   0.97 0.94]
    """
    location = Location.of(store, storage_options)
    size, mend = zarr_store.claim_on(location)["chunk_paths"], "Run its job again to finish it."
    if not zarr_store.published_paths(location):
        raise InputError(f"The store {location.url} is incomplete. {mend}")
    with store_errors(location, mend):
        cube = location.open()
    if zarr_store.lacks_labels(location, cube):
        raise InputError(f"The store {location.url} is incomplete: it lacks coordinates. {mend}")
    if absent := zarr_store.missing(location, cube, cube.sizes["path"], size):
        raise InputError(
            f"The store {location.url} is incomplete: it lacks {len(absent):,} of its blocks. "
            f"{mend}"
        )
    return cube


def row_count(simulation: Simulation, variables: Sequence[str] | None, times: Vector | None) -> int:
    """Count the numbers on one path of a cube, without laying all of it out."""
    count = len(simulation.grid if times is None else times)
    return count * simulation._planner.layout(variables, [0]).numbers


def chunk_paths(simulation: Simulation, rows: int) -> int:
    """Return the paths in a new store's chunks. A block of all variables takes up to 64 MB."""
    fitting = max(1 << (simulation.paths - 1).bit_length(), 1024)
    return simulation.block_size or min(blocks.chunk_paths(2 * rows), fitting, 2**16)


def with_curves(cube: xr.Dataset, curves: Curves) -> xr.Dataset:
    """Label a cube with today's prices, which its deflated assets must average to."""

    def today(own: Curves) -> dict[str, tuple[str, Vector]]:
        found = {"today_discount": ("time", own.discount.discount(cube.time.values))}
        if "maturity" in cube.dims:
            found["today_bond"] = "maturity", own.discount.discount(cube.maturity.values)
        if "libor_period" in cube.dims:
            bounds = cube.period_start.values, cube.period_end.values
            found["today_forward"] = "libor_period", own.projection.forward_rate(*bounds)
        return found

    if "currency" not in cube.dims:
        return cube.assign_coords(today(curves))
    every = [today(curves.of_currency(name)) for name in curves.currencies]
    labels = {k: (("currency", dim), [x[k][1] for x in every]) for k, (dim, _) in every[0].items()}
    spots = [1.0, *(x.fx_spot for x in curves.foreign)]
    return cube.assign_coords(labels | {"today_fx_rate": ("currency", spots)})


def _with_stored_parameters(simulation: Simulation, location: Location) -> Simulation:
    """Take a store's own parameters if ours differ by rounding, as another processor's fit may."""
    stored, ours = zarr_store.peek(location).get("parameters", {}), simulation.model.parameters
    close = stored.keys() == ours.keys() and all(
        math.isclose(stored[name], value, rel_tol=_ROUNDING) for name, value in ours.items()
    )
    if not close:
        return simulation
    changed = {name: value for name, value in stored.items() if value != ours[name]}
    return simulation.replace(model=simulation.model.replace(**changed)) if changed else simulation


def _inputs(planner: PathPlanner, fill: CubeBlocks) -> dict[str, object]:
    """Return what decides a store's numbers. A refusal names the keys that differ."""
    labels = fill.layout.labels.coords
    periods = {*labels.dims} & {"libor_period", "maturity"}
    rates: dict[str, object]
    rates = {"rate_tenors": labels["rate_tenor"].values.tolist()} if "rate_tenor" in labels else {}
    return rates | {
        "model": values.digest(planner.model),
        "grid": values.digest(planner.grid),
        "seed": planner.seed,
        "sampler": planner.sampler,
        "set of variables": sorted(fill.layout.tables),
        "set of times": values.digest(labels["time"].values),
        "tenor": values.digest(planner.tenor if periods else None),
        "dtype": fill.dtype,
    }


def _check_blocks(
    planner: PathPlanner, paths: int, fill: CubeBlocks, size: int, existing: Location | None
) -> None:
    """Refuse blocks that are too large for a worker, or too many for a scheduler."""
    needed, what = 2 * fill.paths.bytes_for(size), f"A block of {size:,} paths"
    try:
        memory.require(needed, what, "Allow more memory.", worker_bytes=planner.worker_bytes)
    except InputError as error:
        raise InputError(f"{error} {_resizing(existing, 'lower')}") from None
    try:
        blocks.check_count(paths, size, "Ask for fewer paths.")
    except InputError as error:
        raise InputError(f"{error} {_resizing(existing, 'raise')}") from None


def _resizing(existing: Location | None, way: str) -> str:
    if existing is None:
        return f"Or {way} block_size."
    return f"A store keeps its first block_size. To {way} that, {zarr_store.remedy(existing)}."


def _template(planner: PathPlanner, fill: CubeBlocks, claim: Document) -> xr.Dataset:
    """Return the store's labels and attributes, and each variable with no paths."""
    model, layout, dtype = planner.model, fill.layout, fill.dtype
    empty = {name: np.zeros((*x.values(), 0), dtype) for name, x in layout.sizes.items()}
    attributes = planner.attributes | {
        "parameters": json.dumps(own_parameters(model)),
        "model_description": repr(model),
        "model_sha256": claim["inputs"]["model"],
        "versions": claim["versions"],
        "format": claim["format"],
    }
    return with_curves(layout.dataset(empty, range(0)), model.curves).assign_attrs(attributes)


def _check_same_numbers(
    location: Location, fill: CubeBlocks, size: int, their_versions: str
) -> None:
    """Other versions may add to a store only if they give the paths that it has."""
    count, close = min(size, TILE), 1e-9 if fill.dtype == "float64" else 1e-6
    for name, first, stored in zarr_store.samples(location, fill.layout.sizes, fill.dtype, size):
        fresh = fill(range(first, first + count))[name]
        if not np.allclose(fresh, stored[..., :count], rtol=close, atol=close * 1e-3):
            raise InputError(
                f"{location.url} was begun with {their_versions}, whose {name} differs from "
                "ours. Finish it with those versions, or choose another store."
            )
