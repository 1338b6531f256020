"""Scenario stores: the cube, written by the workers for other programs to read."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcfarm import checks, memory, values
from mcfarm.analytics.calibration.parameters import own
from mcfarm.analytics.planner import Planner
from mcfarm.analytics.simulation import Simulation
from mcfarm.clock import Times
from mcfarm.errors import InputError, SimulationError
from mcfarm.farm import blocks, store, versions
from mcfarm.farm.execution import OutOfMemoryError
from mcfarm.farm.place import Place, reaching
from mcfarm.market.curve import Curves
from mcfarm.models.cube import CubeLayout
from mcfarm.models.paths import Paths
from mcfarm.sampling.philox import TILE

DTYPES = ("float64", "float32")
_ROUNDING = 1e-9


def write_scenarios(
    simulation: Simulation,
    store: str | os.PathLike[str],
    *,
    variables: Sequence[str] | None = None,
    times: Times = None,
    dtype: str = "float64",
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Write the cube to zarr, straight from the workers, and return it opened lazily.

    Only missing blocks are computed, so the same call resumes an interrupted run, and one with more
    paths appends them. A store of other scenarios, or any other folder with files, is refused.

    Args:
        simulation: The paths. Its block_size, if any, is that of a new store's chunks.
        store: A folder that the workers share, or an fsspec URL such as "s3://bucket/name".
        variables: As for `Simulation.dataset`.
        times: Likewise.
        dtype: "float64" or "float32".
        storage_options: For fsspec. They are sent to the workers, and are not recorded.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.
    """
    checks.instance("simulation", simulation, Simulation, "a mcfarm.Simulation(model, times, ...)")
    dtype = checks.choice("dtype", getattr(dtype, "__name__", None) or str(dtype), DTYPES)
    place = Place.of(store, storage_options)
    simulation = _as_begun(simulation, place)
    planner = simulation._planner
    computed = _write(simulation, planner, planner.layout(variables, times), dtype, place, progress)
    return place.open({}).assign_attrs(blocks_computed=computed)


def open_scenarios(
    store: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Open a store lazily, as `xarray.open_zarr` does, after checking that no chunk is missing."""
    return _open(Place.of(store, storage_options))


def row_count(simulation: Simulation, variables: Sequence[str] | None, times: Times) -> int:
    """Count the numbers on one path of a cube, without laying all of it out."""
    count = len(simulation.grid if times is None else times)
    return count * len(simulation._planner.layout(variables, [0]).observables)


def chunk_paths(simulation: Simulation, rows: int) -> int:
    """Return the paths in a new store's chunks. A block of all variables takes up to 64 MB."""
    fitting = max(1 << (simulation.paths - 1).bit_length(), 1024)
    return simulation.block_size or min(blocks.chunk_paths(2 * rows), fitting, 2**16)


def with_curves(cube: xr.Dataset, curves: Curves) -> xr.Dataset:
    """Label a cube with today's prices, which its deflated assets must average to."""
    today = {"today_discount": ("time", curves.discount.discount(cube.time.values))}
    if "maturity" in cube.dims:
        today["today_bond"] = "maturity", curves.discount.discount(cube.maturity.values)
    if "libor_period" in cube.dims:
        bounds = cube.period_start.values, cube.period_end.values
        today["today_forward"] = "libor_period", curves.projection.forward_rate(*bounds)
    return cube.assign_coords(today)


def _as_begun(simulation: Simulation, place: Place) -> Simulation:
    """Take a store's own parameters if ours differ by rounding, as another processor's fit may."""
    stored, ours = store.peek(place).get("parameters", {}), simulation.model.parameters
    near = stored.keys() == ours.keys() and all(
        math.isclose(stored[name], value, rel_tol=_ROUNDING) for name, value in ours.items()
    )
    if not near:
        return simulation
    changed = {name: value for name, value in stored.items() if value != ours[name]}
    return simulation.replace(model=simulation.model.replace(**changed)) if changed else simulation


def _open(place: Place) -> xr.Dataset:
    size, mend = store.claim_on(place)["chunk_paths"], "Run its job again to finish it."
    if not store.published_paths(place):
        raise InputError(f"The store {place.url} is incomplete. {mend}")
    with reaching(place, mend):
        cube = place.open({})
    if store.lacks_labels(place, cube):
        raise InputError(f"The store {place.url} is incomplete: it lacks coordinates. {mend}")
    if absent := store.missing(place, cube, cube.sizes["path"], size):
        raise InputError(
            f"The store {place.url} is incomplete: it lacks {len(absent):,} of its blocks. {mend}"
        )
    return cube


def _write(
    simulation: Simulation,
    planner: Planner,
    layout: CubeLayout,
    dtype: str,
    place: Place,
    progress: bool | None,
) -> int:
    model, rows = simulation.model, layout.observables
    size = chunk_paths(simulation, len(rows))
    fill = _Fill(planner.paths(rows, 1), layout, dtype)
    labels = layout.labels.coords
    inputs = {
        "model": values.digest(model),
        "grid": values.digest(simulation.grid),
        "seed": simulation.seed,
        "sampler": simulation.sampler,
        "set of variables": sorted(layout.tables),
        "set of times": values.digest(labels["time"].values),
        "tenor": values.digest(planner.tenor if len(labels.dims) > 1 else None),
        "dtype": dtype,
    }
    about: dict[str, Any] = {"inputs": inputs, "chunk_paths": size, "versions": versions.own()}
    about["parameters"] = model.parameters
    begun = bool(store.peek(place))
    if not begun:  # before the claim, so that a refusal leaves nothing behind
        _check_blocks(planner, simulation.paths, fill, size, None)
    with store.claimed(place, about) as found:
        _check_blocks(planner, simulation.paths, fill, found["chunk_paths"], place)
        if found["versions"] != about["versions"]:
            _check_same_numbers(place, fill, found)
        template = _template(planner, fill, found)
        paths = max(simulation.paths, store.finished_paths(place))
        try:
            return store.write(place, template, fill, paths, found, progress)
        except OutOfMemoryError as error:
            if begun or store.has_paths(place):
                mend = f"Allow more memory. {_resizing(place, 'lower')}"
                raise OutOfMemoryError(error.cause, mend) from None
            raise


def _check_blocks(
    planner: Planner, paths: int, fill: "_Fill", size: int, begun: Place | None
) -> None:
    """Refuse blocks that are too large for a worker, or too many for a scheduler."""
    needed, what = 2 * fill.paths.bytes_for(size), f"A block of {size:,} paths"
    try:
        memory.require(needed, what, "Allow more memory.", worker_bytes=planner.worker_bytes)
    except InputError as error:
        raise InputError(f"{error} {_resizing(begun, 'lower')}") from None
    try:
        blocks.check_count(paths, size, "Ask for fewer paths.")
    except InputError as error:
        raise InputError(f"{error} {_resizing(begun, 'raise')}") from None


def _resizing(begun: Place | None, way: str) -> str:
    if begun is None:
        return f"Or {way} block_size."
    return f"A store keeps its first block_size. To {way} that, {store.elsewhere(begun)}."


def _template(planner: Planner, fill: "_Fill", found: Mapping[str, Any]) -> xr.Dataset:
    """Return the store's labels and attributes, and each variable with no paths."""
    model, layout, dtype = planner.model, fill.layout, fill.dtype
    empty = {name: np.zeros((*x.values(), 0), dtype) for name, x in layout.sizes.items()}
    attributes = planner.attributes | {
        "parameters": json.dumps(own(model)),
        "model_description": repr(model),
        "model_sha256": found["inputs"]["model"],
        "versions": found["versions"],
    }
    return with_curves(layout.dataset(empty, range(0)), model.curves).assign_attrs(attributes)


def _check_same_numbers(place: Place, fill: "_Fill", found: Mapping[str, Any]) -> None:
    """Other versions may add to a store only if they give the paths that it has."""
    size = found["chunk_paths"]
    for name, (first, stored) in store.samples(place, fill.layout.sizes, fill.dtype, size).items():
        count = min(size, TILE)
        fresh = fill(range(first, first + count))[name]
        close = 1e-9 if fill.dtype == "float64" else 1e-6
        if not np.allclose(fresh, stored[..., :count], rtol=close, atol=close * 1e-3):
            raise InputError(
                f"{place.url} was begun with {found['versions']}, whose {name} differs from ours. "
                "Finish it with those versions, or choose another store."
            )


@dataclass(frozen=True, eq=False)
class _Fill:
    paths: Paths
    layout: CubeLayout
    dtype: str

    def __call__(self, paths: range) -> dict[str, Any]:
        with np.errstate(over="ignore"):
            rows = self.paths.observe(paths).astype(self.dtype, copy=False)
        if self.dtype == "float32" and not np.isfinite(rows).all():
            raise SimulationError("A value is too large for float32. Use float64.")
        return self.layout.arrays(rows)
