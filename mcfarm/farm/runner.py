"""The one runner: for each plan, a task for each block of paths and a fixed tree of merges."""

import functools
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Protocol, Self

from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import ThreadpoolController

from mcfarm.farm import blocks
from mcfarm.farm.cluster import current_client, scheduler
from mcfarm.farm.progress import path_bar

_FAN_IN = 4  # a power of two, so that the tasks together build the tree of `blocks.merged`
_thread_pools = functools.cache(ThreadpoolController)


class Summary(Protocol):
    """A result that pools with that of the following paths."""

    def merge(self, other: Self) -> Self:
        """Return the summary of both."""


def deferred(function: Callable[..., Any], needs: Sequence[Delayed] = ()) -> Delayed:
    """Make one task that calls a function on the results of others. dask never looks inside it."""
    key = f"mcfarm-plan-{uuid.uuid4().hex}"
    graph = _graph_of(needs)
    return Delayed(key, graph | {key: Task(key, function, *(TaskRef(need.key) for need in needs))})


def gather(tasks: Sequence[Delayed]) -> list[Any]:
    """Run `deferred` tasks, and return their results."""
    graph = _graph_of(tasks)
    return list(_compute(graph, [task.key for task in tasks], {}, None)) if tasks else []


def _graph_of(tasks: Sequence[Delayed]) -> dict[Any, Any]:
    return {key: node for task in tasks for key, node in task.__dask_graph__().items()}


@dataclass(frozen=True)
class Work:
    """A plan and how to run it.

    The plan is a function from a range of at most LEAF paths to their Summary, or a `deferred` task
    that returns one. It enters the graph once. `finish` reduces the last summary, on a worker.
    """

    plan: Callable[[range], Summary] | Delayed
    block_size: int
    finish: Callable[[Any], Any] | None = None


def run(works: Sequence[Work], paths: range, *, progress: str | None = None) -> list[Any]:
    """Return each work's result over the paths, wherever dask would run it.

    `progress` is the label of a bar to show.
    """
    token = uuid.uuid4().hex
    graph: dict[Any, Any] = {}
    shares: dict[Any, float] = {}  # how far each block moves the bar

    def add(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        key = (f"mcfarm-{name}-{token}", len(graph))
        graph[key] = Task(key, function, *arguments)
        return key

    mend = "Raise block_size, or leave it unset."
    blocks.check_count(len(paths) * len(works), min(work.block_size for work in works), mend)
    roots = []
    for work in works:
        if isinstance(work.plan, Delayed):
            graph |= work.plan.__dask_graph__()
            plan = work.plan.key
        else:
            plan = f"mcfarm-plan-{uuid.uuid4().hex}"
            graph[plan] = DataNode(plan, work.plan)
        level = []
        for block in blocks.split(paths, work.block_size):
            level.append(add("block", _run_block, TaskRef(plan), block.start, block.stop))
            shares[level[-1]] = len(block) / len(works)
        while len(level) > 1:
            groups = (level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN))
            level = [add("merge", _merge, *map(TaskRef, group)) for group in groups]
        roots.append(add("finish", work.finish, TaskRef(level[0])) if work.finish else level[0])
    with path_bar(progress, len(paths)) as advance:
        return list(_compute(graph, roots, shares, advance))


def _run_block(summarise: Callable[[range], Summary], start: int, stop: int) -> Summary:
    leaves = map(summarise, blocks.split(range(start, stop), blocks.LEAF))
    return blocks.merged(leaves, _pool)


def _merge(*summaries: Summary) -> Summary:
    return blocks.merged(summaries, _pool)


def _pool(first: Summary, second: Summary) -> Summary:
    return first.merge(second)


def _compute(
    graph: dict[Any, Any],
    roots: list[Any],
    shares: Mapping[Any, float],
    advance: Callable[[float], None] | None,
) -> Any:
    client = current_client()
    if client is None:
        progress = advance and Callback(posttask=lambda key, *_: advance(shares.get(key, 0)))
        # Each core has a task already. distributed limits BLAS on its workers by itself.
        with _thread_pools().limit(limits=1, user_api="blas"), progress or nullcontext():
            return scheduler()(graph, roots)
    if advance is None:
        return client.get(graph, roots)
    from distributed import as_completed

    keys = list(dict.fromkeys([*roots, *shares]))
    futures = client.get(graph, keys, sync=False)
    try:
        for future in as_completed(futures, loop=client.loop):
            if future.status != "finished":
                future.result()  # raises the block's error now, not when the others have finished
            advance(shares.get(future.key, 0))
            if future.key not in roots:
                future.release()  # or its summary would stay in memory to the end
        return client.gather(futures[: len(roots)])
    finally:
        for future in futures:
            future.release()  # which stops whatever is still to run
