"""Starting a cluster on this machine, and asking about the one in use."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import dask.base
import dask.threaded
from dask.system import CPU_COUNT

from mcfarm import checks
from mcfarm.errors import InputError, SimulationError

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10


@contextmanager
def local_cluster(workers: int | None = None, *, memory_limit: Any = "auto") -> Iterator["Client"]:
    """Run the work inside a `with` block on worker processes, by default one for each core.

    Everything, the dashboard included, listens on loopback alone. `memory_limit` is each worker's,
    such as "2GB". A script must start the cluster under ``if __name__ == "__main__":``.
    """
    from distributed import Client, LocalCluster

    count = CPU_COUNT if workers is None else checks.whole("workers", workers, least=1, most=4096)
    with (
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def connect(address: str) -> "Client":
    """Connect to a running scheduler, or say why that failed."""
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS)
    except ValueError as error:
        raise InputError(f"{address!r} is not an address like tcp://HOST:8786: {error}") from None
    except OSError as error:
        raise SimulationError(
            f"No scheduler answered at {address} within {_CONNECT_SECONDS} s ({error}). Check the "
            "address, and that the scheduler is running."
        ) from None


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
    workers = client.scheduler_info(n_workers=-1)["workers"].values() if client else []
    return [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
