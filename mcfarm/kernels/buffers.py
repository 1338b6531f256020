"""Arrays whose memory is used again from one batch of paths to the next.

dask's nanny sets MALLOC_TRIM_THRESHOLD_, under which glibc returns every large array to the system
as it is freed. The next one then costs a page fault for each 4 kB, which is more than the
arithmetic on it. So a task keeps its large buffers, and lends each again once no array views it.
"""

import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_SMALLEST = 2**12  # numbers. malloc keeps smaller arrays by itself.
_LINE = 8  # numbers in a cache line


@dataclass
class _Buffer:
    memory: memoryview
    borrower: weakref.ref[NDArray[np.float64]]  # the base of all the arrays that view it


class _Pool(threading.local):
    by_size: dict[int, list[_Buffer]] | None = None


_POOL = _Pool()


@contextmanager
def reused() -> Iterator[None]:
    """Keep this thread's buffers until the block ends."""
    outer = _POOL.by_size
    _POOL.by_size = {} if outer is None else outer
    try:
        yield
    finally:
        _POOL.by_size = outer


def empty(*shape: int) -> NDArray[np.float64]:
    """Return an array that starts on a cache line, so that no load straddles two."""
    size = math.prod(shape)
    if _POOL.by_size is None or size < _SMALLEST:
        return _aligned(size).reshape(shape)
    # Pages that are never written cost nothing, so sizes are rounded up to share more.
    kept = _POOL.by_size.setdefault(1 << (size - 1).bit_length(), [])
    free = next((buffer for buffer in kept if buffer.borrower() is None), None)
    memory = free.memory if free else _aligned(1 << (size - 1).bit_length()).data
    array = np.frombuffer(memory, count=size)
    if free:
        free.borrower = weakref.ref(array)
    else:
        kept.append(_Buffer(memory, weakref.ref(array)))
    return array.reshape(shape)


def zeros(*shape: int) -> NDArray[np.float64]:
    """Return the same, filled with zeros."""
    array = empty(*shape)
    array.fill(0.0)
    return array


def _aligned(size: int) -> NDArray[np.float64]:
    memory = np.empty(size + _LINE)
    skip = -memory.ctypes.data % (8 * _LINE) // 8
    return memory[skip : skip + size]
