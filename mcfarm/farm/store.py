"""A zarr store of arrays by path, which workers fill and an interrupted run can finish.

Chunks are uncompressed, and each holds all its paths even where the array ends inside it. So a
chunk of the right size is done for good, and more paths only add chunks. zarr's metadata is
written last: until then, no reader can open the store or see paths that are being added.

Object stores have no locks, so two runs may publish at once. Each first leaves a mark with its
count of paths, and publishes until what it wrote is the largest mark. So a store never ends short.

The claim is the file mcfarm.json, which is written first. It reserves the folder for one set of
`inputs`, and holds the `format`, the paths in a chunk (`chunk_paths`) and whatever else the caller
says about the run.
"""

import json
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mcfarm.core.files import Document
from mcfarm.errors import InputError, SimulationError
from mcfarm.farm import runner
from mcfarm.farm.location import Location, store_errors

if TYPE_CHECKING:
    from zarr.abc.buffer import Buffer

FORMAT, FORMAT_WITH_CURRENCIES = 1, 2
_CLAIM, _METADATA, _MARK = "mcfarm.json", "zarr.json", "mcfarm-paths-"
_READ = "Check your right to read it."
_SHARED = "Use a folder that the client and all workers share, or a URL."
_WITHDRAWN = "The run that began {} failed, and took its claim back. Run the job again."
_AGAIN = "The finished blocks are kept: mend that, and run the job again."

Fill = Callable[[range], Mapping[str, NDArray[np.floating]]]  # each variable's [..., path]


class UnusableError(SimulationError):
    """The inputs give numbers that cannot be stored, so no later run could finish the store."""


def peek(location: Location) -> Document:
    """Return a location's claim; nothing if it has none."""
    with store_errors(location, "Check its name and your right to read it."):
        found = location.read(_CLAIM)
    return found if isinstance(found, dict) else {}


@contextmanager
def claimed(location: Location, about: Document) -> Iterator[Document]:
    """Claim an empty location, or yield the claim on one that has the same `about["inputs"]`.

    A run that began a store and fails with nothing worth keeping takes its claim back. Otherwise
    the run with the mended inputs would be refused.
    """
    ours, text = False, json.dumps({"format": FORMAT, **about}, indent=2)
    with store_errors(location, "Check its name, the free space and your right to write there."):
        if location.read(_CLAIM) is None:
            if location.sizes() == {_CLAIM: 0}:  # a run was killed as it reserved the name
                location.remove(_CLAIM)
            for name in list(location.sizes())[:1]:
                raise InputError(
                    f"{location.url} holds {name or 'a file'}, and is not a store of mcfarm's. "
                    "Choose a new or empty folder."
                )
            ours = location.put(_CLAIM, text.encode(), new=True)
        found = claim_on(location)
    differing = [key for key, x in about["inputs"].items() if found["inputs"].get(key) != x]
    if differing:
        raise InputError(
            f"{location.url} holds scenarios of another {' and '.join(differing)}, and is never "
            f"overwritten. Give the inputs that began it, or {remedy(location)}."
        )
    try:
        yield found
    except Exception as error:  # Not on Ctrl-C: another run may be filling the same store.
        if not ours and not peek(location):
            raise SimulationError(_WITHDRAWN.format(location.url)) from None
        with suppress(Exception):  # the first error is the one to report
            worthless = isinstance(error, UnusableError) or not has_paths(location)
            if ours and worthless and not finished_paths(location):
                _withdraw(location)
        raise


def has_paths(location: Location) -> bool:
    """Tell whether any chunk has been written."""
    with store_errors(location, _READ):
        return any(map(_is_chunk, location.sizes()))


def remedy(location: Location) -> str:
    """Return the end of a message that says what to do when a store refuses the inputs."""
    if has_paths(location):
        return "choose another store"
    return f"delete its {_CLAIM}, since it has no paths yet"


def _withdraw(location: Location) -> None:
    location.remove(_CLAIM)  # first, so that a block that is still running takes its chunks back
    for name in filter(_is_chunk, location.sizes()):
        location.remove(name)


def _is_chunk(name: str) -> bool:
    return bool(re.fullmatch(r"\w+/c(/\d+)+", name))


def claim_on(location: Location) -> Document:
    """Return what a store says of itself from its start."""
    found = peek(location)
    if not {"format", "inputs", "chunk_paths"} <= found.keys():
        raise InputError(f"{location.url} is not a store of mcfarm's. Check its name.")
    if found["format"] not in (FORMAT, FORMAT_WITH_CURRENCIES):
        raise InputError(
            f"{location.url} has format {found['format']!r}, but this mcfarm reads up to "
            f"{FORMAT_WITH_CURRENCIES}. Upgrade it."
        )
    return found


def finished_paths(location: Location) -> int:
    """Return the most paths that any run has finished; 0 if none has."""
    with store_errors(location, _READ):
        marks = (re.fullmatch(rf"{_MARK}(\d+)", name) for name in location.names())
        return max([published_paths(location), *(int(mark[1]) for mark in marks if mark)])


def published_paths(location: Location) -> int:
    """Return how many paths a reader sees; 0 if it cannot open the store."""
    with store_errors(location, _READ):
        return int((location.read(_METADATA) or {}).get("attributes", {}).get("paths", 0))


def missing(location: Location, template: xr.Dataset, paths: int, size: int) -> list[range]:
    """Return the blocks of which a chunk is absent or cut short."""
    with store_errors(location, _READ):
        sizes = location.sizes()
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


def lacks_labels(location: Location, cube: xr.Dataset) -> bool:
    """Tell whether any array's description, or the one chunk of a coordinate, is absent."""
    names = [f"{name}/{_METADATA}" for name in cube.variables]
    names += [_key(name, x.ndim, 0) for name, x in cube.variables.items() if "path" not in x.dims]
    with store_errors(location, _READ):
        return not all(map(location.sizes().get, names))


def samples(
    location: Location, shapes: Mapping[str, Mapping[str, int]], dtype: str, size: int
) -> Iterator[tuple[str, int, NDArray[np.floating]]]:
    """Yield the name, the first path and the values of one whole chunk of each variable."""
    kind = np.dtype(dtype).newbyteorder("<")
    wanted = {name: (*shape.values(), size) for name, shape in shapes.items()}
    with store_errors(location, _READ):
        for key, length in location.sizes().items():
            name = key.partition("/c/")[0]
            if name in wanted and length == math.prod(wanted[name]) * kind.itemsize:
                values = np.frombuffer(location.content(key), kind).reshape(wanted.pop(name))
                yield name, size * int(key.rpartition("/")[2]), values


def write(writer: "Writer", template: xr.Dataset, paths: int, progress: bool | None) -> int:
    """Compute the missing blocks, and then publish so many paths. Return how many were computed.

    The template has the labels, the attributes and each variable with no paths.
    """
    location, size = writer.location, writer.claim["chunk_paths"]
    parts = missing(location, template, paths, size)
    runner.each(writer, parts, "Scenarios", progress)
    if parts and missing(location, template, paths, size):
        raise SimulationError(f"The workers' blocks are not in {location.url}. {_SHARED}")
    if parts or published_paths(location) < paths or lacks_labels(location, template):
        with store_errors(location, _AGAIN, SimulationError):
            _publish(location, template, paths, size)
    return len(parts)


def _publish(location: Location, template: xr.Dataset, paths: int, size: int) -> None:
    location.put(f"{_MARK}{paths}", b"")
    written = 0
    while written < (longest := finished_paths(location)):
        described = _metadata(template, longest, size)
        if longest == finished_paths(location):
            for name in sorted(described, key=lambda name: name == _METADATA):
                location.put(name, described[name].to_bytes())
            written = longest


@dataclass(frozen=True, eq=False)
class Writer:
    """Computes a block of paths on a worker, and writes its chunks while the claim stands."""

    location: Location
    fill: Fill
    claim: Document

    def __call__(self, paths: range) -> None:
        """Write one block, and remove it again if the claim was withdrawn meanwhile."""
        if not self._is_claimed():
            raise SimulationError(f"A worker does not see the store {self.location.url}. {_SHARED}")
        try:
            arrays = {**self.fill(paths), "path": np.arange(paths.start, paths.stop)}
        except SimulationError as error:
            raise UnusableError(str(error)) from None
        chunks = {_key(name, x.ndim, paths.start // len(paths)): x for name, x in arrays.items()}
        # Another block may have failed meanwhile, and its run have taken the claim back.
        if self._is_claimed():
            with store_errors(self.location, _AGAIN, SimulationError):
                for key, array in chunks.items():
                    data = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
                    self.location.put(key, data.data.cast("B"))
                if self._is_claimed():
                    return
                for key in chunks:
                    self.location.remove(key)
        raise SimulationError(_WITHDRAWN.format(self.location.url))

    def _is_claimed(self) -> bool:
        with store_errors(self.location, _AGAIN, SimulationError):
            return bool(self.location.read(_CLAIM) == self.claim)


def _key(name: object, ndim: int, block: int) -> str:
    return f"{name}/c/{'0/' * (ndim - 1)}{block}"


def _metadata(template: xr.Dataset, paths: int, size: int) -> dict[str, "Buffer"]:
    """Have xarray and zarr write, to memory, all of the store but the chunks by path."""
    import zarr

    written: dict[str, Buffer] = {}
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
    labelled = template.assign_attrs({"format": FORMAT} | template.attrs, paths=paths)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # is not yet in zarr's standard
        labelled.to_zarr(
            memory, encoding=encoding, zarr_format=3, consolidated=False, write_empty_chunks=True
        )
        for name, each in by_path.items():
            zarr.open_array(memory, path=str(name)).resize((*each.shape[:-1], paths))
        zarr.consolidate_metadata(memory)
    return written
