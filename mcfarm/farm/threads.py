"""Keeps BLAS to one thread while blocks run, since dask already gives each core a task."""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)
_lock = threading.Lock()
_limit = ExitStack()
_running = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold the limit, which is the whole process's, from the first task in to the last one out."""
    global _running
    with _lock:
        if not _running:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _limit.close()
