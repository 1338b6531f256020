"""A zarr store of arrays by path, which workers fill and an interrupted run can finish.

Chunks are uncompressed, and each holds all its paths even where the array ends inside it. So a
chunk of the right size is done for good, and more paths only add chunks. zarr's metadata is
written last: until then, no reader can open the store or see paths that are being added.

Object stores have no locks, so two runs may publish at once. Each first leaves a mark with its
count of paths, and publishes until what it wrote is the largest mark. So a store never ends short.
"""

import json
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcfarm.errors import InputError, SimulationError
from mcfarm.farm import runner
from mcfarm.farm.place import Place, reaching

FORMAT = 1
_CLAIM, _METADATA, _MARK = "mcfarm.json", "zarr.json", "mcfarm-paths-"

Fill = Callable[[range], Mapping[str, Any]]  # paths -> each variable's array, with the path last


class UnusableError(SimulationError):
    """The inputs give numbers that cannot be stored, so no later run could finish the store."""


def peek(place: Place) -> dict[str, Any]:
    """Return a place's claim; nothing if it has none."""
    with reaching(place, "Check its name and your right to read it."):
        found = place.read(_CLAIM)
    return found if isinstance(found, dict) else {}


@contextmanager
def claimed(place: Place, about: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Take an empty place, or yield the claim on one that has the same `about["inputs"]`.

    A run that began a store and fails with nothing worth keeping takes its claim back. Otherwise
    the run with the mended inputs would be refused.
    """
    ours, text = False, json.dumps({"format": FORMAT, **about}, indent=2)
    with reaching(place, "Check its name, the free space and your right to write there."):
        if place.read(_CLAIM) is None:
            if place.sizes() == {_CLAIM: 0}:  # a run was killed as it reserved the name
                place.remove(_CLAIM)
            for name in list(place.sizes())[:1]:
                raise InputError(
                    f"{place.url} holds {name or 'a file'}, and is not a store of mcfarm's. Choose "
                    "a new or empty folder."
                )
            ours = place.put(_CLAIM, text.encode(), new=True)
        found = claim_on(place)
    differing = [key for key, x in about["inputs"].items() if found["inputs"].get(key) != x]
    if differing:
        raise InputError(
            f"{place.url} holds scenarios of another {' and '.join(differing)}, and is never "
            f"overwritten. Give the inputs that began it, or {elsewhere(place)}."
        )
    try:
        yield found
    except Exception as error:  # not on Ctrl-C, which may only stop one of two equal runs
        if not ours and not peek(place):
            raise SimulationError(_WITHDRAWN.format(place.url)) from None
        with suppress(Exception):  # the first error is the one to report
            worthless = isinstance(error, UnusableError) or not has_paths(place)
            if ours and worthless and not finished_paths(place):
                _withdraw(place)
        raise


def has_paths(place: Place) -> bool:
    """Tell whether any chunk has been written."""
    with reaching(place, "Check your right to read it."):
        return any(map(_is_chunk, place.sizes()))


def elsewhere(place: Place) -> str:
    """Advise on inputs that a store cannot take."""
    if has_paths(place):
        return "choose another store"
    return f"delete its {_CLAIM}, since it has no paths yet"


def _withdraw(place: Place) -> None:
    place.remove(_CLAIM)  # first, so that a block that is still running takes its chunks back
    for name in filter(_is_chunk, place.sizes()):
        place.remove(name)


def _is_chunk(name: str) -> bool:
    return bool(re.fullmatch(r"\w+/c(/\d+)+", name))


def claim_on(place: Place) -> dict[str, Any]:
    """Return what a store says of itself from its start."""
    found = peek(place)
    if not {"format", "inputs", "chunk_paths"} <= found.keys():
        raise InputError(f"{place.url} is not a store of mcfarm's. Check its name.")
    if found["format"] != FORMAT:
        raise InputError(
            f"{place.url} has format {found['format']!r}, but this mcfarm reads {FORMAT}. "
            "Upgrade it."
        )
    return found


def finished_paths(place: Place) -> int:
    """Return the most paths that any run has finished; 0 if none has."""
    with reaching(place, "Check your right to read it."):
        marks = (re.fullmatch(rf"{_MARK}(\d+)", name) for name in place.names())
        return max([published_paths(place), *(int(mark[1]) for mark in marks if mark)])


def published_paths(place: Place) -> int:
    """Return how many paths a reader sees; 0 if it cannot open the store."""
    with reaching(place, "Check your right to read it."):
        return int((place.read(_METADATA) or {}).get("attributes", {}).get("paths", 0))


def missing(place: Place, template: xr.Dataset, paths: int, size: int) -> list[range]:
    """Return the blocks of which a chunk is absent or cut short."""
    with reaching(place, "Check your right to read it."):
        sizes = place.sizes()
    chunks = [
        (name, each.ndim, math.prod(each.shape[:-1]) * size * each.dtype.itemsize)
        for name, each in template.variables.items()
        if "path" in each.dims
    ]
    return [
        range(first, first + size)
        for first in range(0, paths, size)
        if any(sizes.get(_key(name, ndim, first // size)) != n for name, ndim, n in chunks)
    ]


def lacks_labels(place: Place, cube: xr.Dataset) -> bool:
    """Tell whether any array's description, or the one chunk of a coordinate, is absent."""
    names = [f"{name}/{_METADATA}" for name in cube.variables]
    names += [_key(name, 1, 0) for name, each in cube.variables.items() if "path" not in each.dims]
    with reaching(place, "Check your right to read it."):
        return not all(map(place.sizes().get, names))


def samples(
    place: Place, shapes: Mapping[str, Mapping[str, int]], dtype: str, size: int
) -> dict[str, tuple[int, Any]]:
    """Return the first path and the values of one chunk of each variable that has any."""
    found: dict[str, tuple[int, Any]] = {}
    kind = np.dtype(dtype).newbyteorder("<")
    with reaching(place, "Check your right to read it."):
        for key, length in place.sizes().items():
            name, shape = key.split("/")[0], (*shapes.get(key.split("/")[0], {}).values(), size)
            if (
                name in shapes.keys() - found
                and length == math.prod(shape) * kind.itemsize
                and "/c/" in key
            ):
                values = np.frombuffer(place.content(key), kind).reshape(shape)
                found[name] = size * int(key.rpartition("/")[2]), values
    return found


def write(
    place: Place, template: xr.Dataset, fill: Fill, paths: int, found: Any, progress: bool | None
) -> int:
    """Compute the missing blocks, and then publish so many paths. Return how many were computed.

    The template has the labels, the attributes and each variable with no paths.
    """
    size = found["chunk_paths"]
    parts = missing(place, template, paths, size)
    runner.each(_Writer(place, fill, found), parts, "Scenarios", progress)
    if parts and missing(place, template, paths, size):
        raise SimulationError(f"The workers' blocks are not in {place.url}. {_SHARED}")
    if parts or published_paths(place) < paths or lacks_labels(place, template):
        with reaching(place, _AGAIN, SimulationError):
            _publish(place, template, paths, size)
    return len(parts)


def _publish(place: Place, template: xr.Dataset, paths: int, size: int) -> None:
    place.put(f"{_MARK}{paths}", b"")
    written = 0
    while written < (longest := finished_paths(place)):
        described = _metadata(template, longest, size)
        if longest == finished_paths(place):
            for name in sorted(described, key=lambda name: name == _METADATA):
                place.put(name, described[name].to_bytes())
            written = longest


_SHARED = "Use a folder that the client and all workers share, or a URL."
_WITHDRAWN = "The run that began {} failed, and took its claim back. Run the job again."
_AGAIN = "The finished blocks are kept: mend that, and run the job again."


@dataclass(frozen=True, eq=False)
class _Writer:
    place: Place
    fill: Fill
    claim: dict[str, Any]

    def __call__(self, paths: range) -> None:
        if not self._is_claimed():
            raise SimulationError(f"A worker does not see the store {self.place.url}. {_SHARED}")
        try:
            arrays = {**self.fill(paths), "path": np.arange(paths.start, paths.stop)}
        except SimulationError as error:
            raise UnusableError(str(error)) from None
        chunks = {_key(name, x.ndim, paths.start // len(paths)): x for name, x in arrays.items()}
        # Another block may have failed meanwhile, and its run have taken the claim back.
        if self._is_claimed():
            with reaching(self.place, _AGAIN, SimulationError):
                for key, array in chunks.items():
                    data = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
                    self.place.put(key, data.data.cast("B"))
                if self._is_claimed():
                    return
                for key in chunks:
                    self.place.remove(key)
        raise SimulationError(_WITHDRAWN.format(self.place.url))

    def _is_claimed(self) -> bool:
        with reaching(self.place, _AGAIN, SimulationError):
            return bool(self.place.read(_CLAIM) == self.claim)


def _key(name: Any, ndim: int, block: int) -> str:
    return f"{name}/c/{'0/' * (ndim - 1)}{block}"


def _metadata(template: xr.Dataset, paths: int, size: int) -> dict[str, Any]:
    """Have xarray and zarr write, to memory, all of the store but the chunks by path."""
    import zarr

    written: dict[str, Any] = {}
    memory = zarr.storage.MemoryStore(written)
    by_path = {name: each for name, each in template.variables.items() if "path" in each.dims}
    encoding = {
        name: {
            "chunks": (*each.shape[:-1], size),
            "compressors": None,
            "fill_value": math.nan if each.dtype.kind == "f" else -1,
        }
        for name, each in by_path.items()
    }
    labelled = template.assign_attrs(format=FORMAT, paths=paths)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # is not yet in zarr's standard
        labelled.to_zarr(
            memory, encoding=encoding, zarr_format=3, consolidated=False, write_empty_chunks=True
        )
        for name, each in by_path.items():
            zarr.open_array(memory, path=str(name)).resize((*each.shape[:-1], paths))
        zarr.consolidate_metadata(memory)
    return written
