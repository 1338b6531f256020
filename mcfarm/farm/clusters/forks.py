"""Starts a command's local workers early, by importing the library while the job is being read.

One process imports it, and each worker is then a fork of that one, so they also share its memory.
This module imports nothing else, or it would come too late.
"""

import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing import forkserver

# What dask's nanny gives a worker that it starts itself
_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
    "PYTHONHASHSEED": "6640",
}


def prepare(modules: Sequence[str]) -> dict[str, str]:
    """Begin to import some modules. Return the settings under which dask forks its workers."""
    if sys.platform != "linux":  # Elsewhere, system libraries do not survive a fork.
        return {}
    before, handler = dict(os.environ), signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        os.environ.update(_ENVIRONMENT)
        with suppress(OSError):  # such as a temporary folder that cannot hold its socket
            forkserver.set_forkserver_preload(["distributed", *modules])
            forkserver.ensure_running()
            return {"distributed.worker.multiprocessing-method": "forkserver"}
        return {}
    finally:
        signal.signal(signal.SIGINT, handler)
        for name in _ENVIRONMENT.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
