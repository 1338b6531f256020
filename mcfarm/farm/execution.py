"""Computes a graph wherever dask would, and turns what can go wrong on a cluster into messages."""

import functools
import queue
import sys
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask.base
import dask.threaded
from dask.callbacks import Callback
from threadpoolctl import ThreadpoolController

from mcfarm.errors import SimulationError
from mcfarm.farm import versions

Listener = Callable[[Callable[[], Any]], None]  # is told of a task's end, and may fetch its result

WAIT = "mcfarm.wait-seconds"  # in dask's configuration: how long a cluster may have no worker
_WAIT_SECONDS = 600
_thread_pools = functools.cache(ThreadpoolController)
_checked: weakref.WeakSet[Any] = weakref.WeakSet()


def scheduler() -> Any:
    """Return the function with which dask would compute a graph now."""
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        return dask.threaded.get  # there can be no client, and asking would import all of that
    return dask.base.get_scheduler() or dask.threaded.get


def current_client() -> Any:
    """Return the distributed client on which dask would run work now, if any."""
    owner = getattr(scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def worker_memory() -> list[int]:
    """Return the memory limits of the current cluster's workers; none if work runs locally."""
    client = current_client()
    workers = client.scheduler_info(n_workers=-1).get("workers", {}).values() if client else []
    return [worker["memory_limit"] for worker in workers if worker["memory_limit"]]


def client_versions() -> str | None:
    """Return what tasks must find on their worker; None if they run in this process."""
    return versions.own() if current_client() else None


def compute(
    graph: dict[Any, Any], roots: Sequence[Any], listeners: Mapping[Any, Sequence[Listener]]
) -> list[Any]:
    """Return the roots' results, and call each task's listeners here as it ends."""
    client = current_client()
    if not roots:
        return []
    if client is not None:
        return _on_cluster(client, graph, roots, listeners)

    def ended(key: Any, result: Any, *_: Any) -> None:
        for listener in listeners.get(key, ()):
            listener(lambda: result)

    # Each core has a task already. distributed limits BLAS on its workers by itself.
    callbacks = {"callbacks": [Callback(posttask=ended)._callback]} if listeners else {}
    with _thread_pools().limit(limits=1, user_api="blas"):
        return list(scheduler()(graph, list(roots), **callbacks))


def _on_cluster(
    client: Any, graph: dict[Any, Any], roots: Sequence[Any], listeners: Mapping[Any, Any]
) -> list[Any]:
    from distributed import KilledWorker
    from distributed.comm.core import CommClosedError

    futures, ended = [], queue.SimpleQueue[Any]()
    try:
        if client not in _checked:
            versions.check_cluster(client)
            _checked.add(client)
        futures = client.get(graph, list(dict.fromkeys([*roots, *listeners])), sync=False)
        for future in futures:
            future.add_done_callback(ended.put)
        kept = set(roots)
        for _ in futures:
            future = _next(client, ended)
            if future.status != "finished":
                future.result()  # raises a task's error now, not when the others have finished
            for listener in listeners.get(future.key, ()):
                listener(future.result)
            if future.key not in kept:
                future.release()  # or its summary would stay in memory to the end
        return list(client.gather(futures[: len(roots)]))
    except KilledWorker as error:
        raise SimulationError(
            f"Several workers died on one task, most likely for want of memory ({error.task}). "
            "Give each worker more, or lower block_size."
        ) from None
    except (CancelledError, CommClosedError, OSError) as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise SimulationError(
            "The connection to the scheduler was lost. Start it again, and then the job."
        ) from None
    except ImportError as error:
        raise SimulationError(f"A worker cannot load the work: {error}. {versions.MEND}") from None
    finally:
        for future in futures:
            future.release()  # which stops whatever is still to run


def _next(client: Any, ended: Any) -> Any:
    """Wait for a task to end, for as long as there are workers."""
    patience, manned = dask.config.get(WAIT, _WAIT_SECONDS), time.monotonic()
    while True:
        try:
            return ended.get(timeout=1)
        except queue.Empty:
            if client.status != "running":
                raise CancelledError from None
            if client.nthreads():
                manned = time.monotonic()
            elif time.monotonic() - manned > patience:
                raise SimulationError(
                    f"The scheduler has had no worker for {patience:g} s. Look at the workers' "
                    "logs and at their queue, or allow more time with --wait or wait_seconds."
                ) from None
