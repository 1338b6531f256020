"""Computes a graph wherever dask would, and turns what can go wrong on a cluster into messages."""

import functools
import queue
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import dask.base
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.task_spec import DataNode
from dask.typing import Graph, Key, SchedulerGetCallable
from threadpoolctl import ThreadpoolController

from mcfarm.core import memory
from mcfarm.errors import SimulationError
from mcfarm.farm import blocks, versions
from mcfarm.farm.monitor import ClusterMonitor

if TYPE_CHECKING:
    from distributed import Client, Future

# A listener is called when its task ends, with a function that fetches the task's result.
Listener = Callable[[Callable[[], object]], None]
Listeners = Mapping[Key, Sequence[Listener]]

PARCEL = 2**22  # bytes of inputs in one message to a scheduler

_thread_pools = functools.cache(ThreadpoolController)


class OutOfMemoryError(SimulationError):
    """A task did not fit. The cause is kept apart, so that a store can give other advice."""

    def __init__(self, cause: str, mend: str = "Allow more memory, or lower block_size.") -> None:
        super().__init__(f"{cause} {mend}")
        self.cause = cause


def _scheduler() -> SchedulerGetCallable:
    """Return the function with which dask would compute a graph now."""
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        return dask.threaded.get  # No client exists, and asking dask would import distributed.
    return dask.base.get_scheduler() or dask.threaded.get


def current_client() -> Any:
    """Return the distributed client on which dask would run work now, if any."""
    owner = getattr(_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def worker_memory() -> list[int]:
    """Return the memory limit of each of the cluster's workers, in bytes; none if work is local."""
    client = current_client()
    if client is None:
        return []
    with _connected(client):
        about = ClusterMonitor(client).result(lambda: client.scheduler.identity(n_workers=-1))
    return [x["memory_limit"] for x in about["workers"].values() if x["memory_limit"]]


def task_memory() -> int | None:
    """Return the smallest worker's bytes; None if tasks run in this process, under its limits."""
    if current_client() is None:
        return None
    return min(worker_memory(), default=memory.machine_bytes())  # a guess, until workers come


def client_versions() -> str | None:
    """Return the versions that each worker must have; None if tasks run in this process."""
    return versions.own() if current_client() else None


def compute(graph: Graph, roots: Sequence[Key], listeners: Listeners) -> list[Any]:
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


def _locally(graph: Graph, roots: Sequence[Key], listeners: Listeners) -> list[object]:
    def ended(key: Key, result: object, *_: object) -> None:
        for listener in listeners.get(key, ()):
            listener(lambda: result)

    callbacks = {"callbacks": [Callback(posttask=ended)._callback]} if listeners else {}
    # Each core has a task already, so BLAS gets one thread, as it does on distributed's workers.
    with _thread_pools().limit(limits=1, user_api="blas"):
        return list(_scheduler()(graph, list(roots), **callbacks))


def computed(collection: Delayed) -> Any:
    """Compute a dask Delayed through `compute`, and so with its messages and time limits."""
    (optimised,) = dask.base.optimize(collection)
    return compute(dict(optimised.__dask_graph__()), [optimised.key], {})[0]


def _on_cluster(
    client: "Client", graph: Graph, roots: Sequence[Key], listeners: Listeners
) -> list[object]:
    from distributed import KilledWorker

    futures, sent, monitor = [], {}, ClusterMonitor(client)
    ended: queue.SimpleQueue[Future[object]] = queue.SimpleQueue()

    def fetch(wanted: object) -> Any:
        return monitor.result(lambda: client.gather(wanted))

    try:
        with _connected(client):
            monitor.check_code()
            sent = _sent_ahead(client, graph)
            rest = {key: task for key, task in graph.items() if key not in sent}
            futures = client.get(rest, list(dict.fromkeys([*roots, *listeners])), sync=False)
            for future in futures:
                future.add_done_callback(ended.put)
            kept = set(roots)
            for _ in futures:
                future = monitor.next(ended)
                if future.status != "finished":
                    fetch(future)  # raises a task's error now, not when the others have finished
                for listener in listeners.get(future.key, ()):
                    listener(functools.partial(fetch, future))
                if future.key not in kept:
                    future.release()  # Otherwise its result would stay in memory to the end.
            results = list(fetch(futures[: len(roots)]))
    except KilledWorker as error:
        raise OutOfMemoryError(
            f"Several workers died on one task, most likely for want of memory ({error.task})."
        ) from None
    except ImportError as error:
        raise SimulationError(f"A worker cannot load the work: {error}. {versions.MEND}") from None
    finally:
        for future in (*futures, *sent.values()):
            future.release()  # This cancels the tasks that have not run yet.
    # The results are here, so a scheduler that goes away now must not cost them.
    with suppress(SimulationError), _connected(client):
        monitor.check_processors()
    return results


def _sent_ahead(client: "Client", graph: Graph) -> dict[Key, "Future[object]"]:
    """Send a large graph's bytes in several messages, so that none holds up the scheduler.

    Unlike scattered data, they stay with the scheduler, and so outlive any worker.
    """
    nodes = [x for x in graph.values() if isinstance(x, DataNode) and isinstance(x.value, bytes)]
    groups = list(blocks.groups(nodes, lambda node: len(node.value), PARCEL))
    sent: dict[Key, Future[object]] = {}
    for group in groups[:-1]:
        keys = [node.key for node in group]
        sent |= zip(
            keys, client.get(dict(zip(keys, group, strict=True)), keys, sync=False), strict=True
        )
    return sent


@contextmanager
def _connected(client: "Client") -> Iterator[None]:
    """Report a lost connection as one error, in whichever way distributed shows it."""
    from distributed.comm.core import CommClosedError

    try:
        yield
    except (CancelledError, CommClosedError, OSError) as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise SimulationError(
            "The connection to the scheduler was lost. Start it again, and then the job."
        ) from None
