"""Lazy arrays whose last axis is the path, with one task for each block."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from mcfarm import memory
from mcfarm.farm import blocks
from mcfarm.farm.cluster import worker_memory
from mcfarm.kernels.jit import Matrix

_CHUNK_BYTES = 2**27  # dask's own default
_NARROWER = (
    "Select or reduce before computing, as in cube.isel(path=slice(1000)) or cube.mean('path'), "
    "or use mcfarm.price, which never holds the paths."
)


def chunk_paths(rows: int) -> int:
    """Return the largest power of two of paths, from 128 to 2^20, that suits a chunk."""
    return 2 ** min(max(int(math.log2(_CHUNK_BYTES / (8 * rows))), 7), 20)


def by_block(
    name: str, observe: Callable[[range], Matrix], shape: tuple[int, ...], block_size: int
) -> da.Array:
    """Wrap `observe`, which returns [row, path] for a range of paths, as an array of a shape."""
    blocks.check_count(shape[-1], block_size, "Ask for fewer paths, or use mcfarm.price.")
    array = da.from_array(
        _Source(observe, shape),
        chunks=(*shape[:-1], block_size),
        name=f"{name}-{uuid.uuid4().hex}",
        meta=np.empty((0,) * len(shape)),
        fancy=False,
        inline_array=False,  # the plan enters the graph once
    )
    return _Guarded(array.dask, array.name, array.chunks, meta=array._meta)


@dataclass(frozen=True)
class _Source:
    observe: Callable[[range], Matrix]
    shape: tuple[int, ...]
    dtype = np.dtype(np.float64)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        *rows, paths = key
        block = range(self.shape[-1])[paths]
        if not isinstance(block, range) or block.step != 1 or not block:
            raise IndexError("A path array is read in runs of consecutive paths.")
        return self.observe(block).reshape(*self.shape[:-1], len(block))[(*rows, slice(None))]


class _Guarded(da.Array):
    """Refuses to be loaded whole where it cannot fit. What is derived from it is a plain array."""

    def __dask_postcompute__(self) -> Any:
        # persist passes through here too, and may use the whole cluster's memory.
        if self.nbytes > sum(worker_memory()):
            self._require_memory()
        return da.Array.__dask_postcompute__(self)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        self._require_memory()
        return da.Array.__array__(self, *args, **kwargs)

    def _require_memory(self) -> None:
        memory.require(self.nbytes, f"Loading an array of shape {self.shape}", _NARROWER)
