"""Arrays whose memory is used again from one batch of paths to the next.

dask's nanny sets MALLOC_TRIM_THRESHOLD_, under which glibc returns every large array to the system
as it is freed. The next one then costs a page fault for each 4 kB, which is more than the
arithmetic on it. So a thread keeps its large buffers, and lends each again once no array views it.
"""

import ctypes
import math
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

_SMALLEST = 2**12  # numbers. malloc keeps smaller arrays by itself.
_LINE = 8  # numbers in a cache line


@dataclass
class _Buffer:
    memory: memoryview
    borrower: Callable[[], object]  # a weak reference to the base of all the arrays that view it


class _Pool(defaultdict[int, list[_Buffer]]):
    """One thread's buffers, by their size."""


class _Thread(threading.local):
    pool: _Pool | None = None  # while it is in use
    latest: weakref.ref[_Pool] | None = None


_THREAD = _Thread()
_OWNERS = weakref.WeakKeyDictionary[object, dict[int, _Pool]]()


@contextmanager
def reused(owner: object = None) -> Iterator[None]:
    """Lend buffers inside a block. They last as long as any `owner` that has used them does."""
    outer, latest = _THREAD.pool, _THREAD.latest() if _THREAD.latest else None
    _THREAD.pool = pool = _Pool(list) if latest is None else latest
    _THREAD.latest = weakref.ref(pool)
    if owner is not None:
        _OWNERS.setdefault(owner, {})[id(pool)] = pool
    try:
        yield
    finally:
        _THREAD.pool = outer


def empty(*shape: int, dtype: DTypeLike = float) -> NDArray[np.float64]:
    """Return an array that starts on a cache line, so that no load straddles two."""
    size, pool = math.prod(shape), _THREAD.pool
    if pool is None or size < _SMALLEST:
        return np.ndarray(shape, dtype, _aligned(size))
    # Pages that are never written cost nothing, so sizes are rounded up to share more.
    size = 1 << (size - 1).bit_length()
    for buffer in pool[size]:
        if buffer.borrower() is None:
            break
    else:
        pool[size].append(buffer := _Buffer(_aligned(size).data, lambda: None))
    base = np.frombuffer(buffer.memory)
    buffer.borrower = weakref.ref(base)
    return np.ndarray(shape, dtype, base)


def zeros(*shape: int) -> NDArray[np.float64]:
    """Return the same, filled with zeros."""
    array = empty(*shape)
    array.fill(0.0)
    return array


def copy(array: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the same, filled from an array that need not be contiguous."""
    out = empty(*array.shape)
    out[...] = array
    return out


def _aligned(size: int) -> NDArray[np.float64]:
    memory = np.empty(size + _LINE)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % (8 * _LINE) // 8
    return memory[skip : skip + size]
