"""Computes a graph wherever dask would, and turns what can go wrong on a cluster into messages."""

import functools
import queue
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import dask.base
import dask.threaded
from dask.callbacks import Callback
from threadpoolctl import ThreadpoolController

from mcfarm import memory
from mcfarm.errors import SimulationError
from mcfarm.farm import versions
from mcfarm.farm.watch import Watch

Listener = Callable[[Callable[[], Any]], None]  # is told of a task's end, and may fetch its result

_thread_pools = functools.cache(ThreadpoolController)


class OutOfMemoryError(SimulationError):
    """A task did not fit. Its message ends with the mend, which a store may have to replace."""

    def __init__(self, cause: str, mend: str = "Allow more memory, or lower block_size.") -> None:
        super().__init__(f"{cause} {mend}")
        self.cause = cause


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
    if client is None:
        return []
    with _connected(client):
        about = Watch(client).result(lambda: client.scheduler.identity(n_workers=-1))
    return [x["memory_limit"] for x in about["workers"].values() if x["memory_limit"]]


def task_memory() -> int | None:
    """Return the smallest worker's memory; None if tasks run in this process, under its limits."""
    if current_client() is None:
        return None
    return min(worker_memory(), default=memory.machine_bytes())  # a guess, until workers come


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
    try:
        if client is not None:
            return _on_cluster(client, graph, roots, listeners)
        return _locally(graph, roots, listeners)
    except MemoryError:
        limit = None if client else memory.ulimit()
        allowed = f", of which ulimit {limit[1]} allows {limit[0] / 1e9:.1f} GB" if limit else ""
        raise OutOfMemoryError(f"A task ran out of memory{allowed}.") from None


def _locally(
    graph: dict[Any, Any], roots: Sequence[Any], listeners: Mapping[Any, Sequence[Listener]]
) -> list[Any]:
    def ended(key: Any, result: Any, *_: Any) -> None:
        for listener in listeners.get(key, ()):
            listener(lambda: result)

    # Each core has a task already. distributed limits BLAS on its workers by itself.
    callbacks = {"callbacks": [Callback(posttask=ended)._callback]} if listeners else {}
    with _thread_pools().limit(limits=1, user_api="blas"):
        return list(scheduler()(graph, list(roots), **callbacks))


def computed(collection: Any) -> Any:
    """Compute a dask Delayed with the same care."""
    (optimised,) = dask.base.optimize(collection)
    return compute(dict(optimised.__dask_graph__()), [optimised.key], {})[0]


def _on_cluster(
    client: Any, graph: dict[Any, Any], roots: Sequence[Any], listeners: Mapping[Any, Any]
) -> list[Any]:
    from distributed import KilledWorker

    futures, ended, watch = [], queue.SimpleQueue[Any](), Watch(client)

    def fetch(wanted: Any) -> Any:
        return watch.result(lambda: client.gather(wanted))

    try:
        with _connected(client):
            watch.check_code()
            futures = client.get(graph, list(dict.fromkeys([*roots, *listeners])), sync=False)
            for future in futures:
                future.add_done_callback(ended.put)
            kept = set(roots)
            for _ in futures:
                future = watch.next(ended)
                if future.status != "finished":
                    fetch(future)  # raises a task's error now, not when the others have finished
                for listener in listeners.get(future.key, ()):
                    listener(functools.partial(fetch, future))
                if future.key not in kept:
                    future.release()  # or its summary would stay in memory to the end
            results = list(fetch(futures[: len(roots)]))
    except KilledWorker as error:
        raise OutOfMemoryError(
            f"Several workers died on one task, most likely for want of memory ({error.task})."
        ) from None
    except ImportError as error:
        raise SimulationError(f"A worker cannot load the work: {error}. {versions.MEND}") from None
    finally:
        for future in futures:
            future.release()  # which stops whatever is still to run
    # The results are here, so a scheduler that goes away now must not cost them.
    with suppress(SimulationError), _connected(client):
        watch.check_processors()
    return results


@contextmanager
def _connected(client: Any) -> Iterator[None]:
    from distributed.comm.core import CommClosedError

    try:
        yield
    except (CancelledError, CommClosedError, OSError) as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise SimulationError(
            "The connection to the scheduler was lost. Start it again, and then the job."
        ) from None
