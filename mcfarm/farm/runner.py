"""The one runner: a task for each block of paths, and a fixed tree of merges."""

import functools
import uuid
from collections.abc import Callable, Hashable, Mapping
from contextlib import nullcontext
from typing import Any, Protocol, Self, TypeVar

import dask.base
import dask.threaded
from dask.callbacks import Callback
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import ThreadpoolController

from mcfarm.farm import blocks
from mcfarm.farm.cluster import current_client

_FAN_IN = 16  # a power of two, so that the tasks together build the tree of `blocks.merged`
_thread_pools = functools.cache(ThreadpoolController)


class Summary(Protocol):
    """A small result that pools with that of the following paths."""

    def merge(self, other: Self) -> Self:
        """Return the summary of both."""


S = TypeVar("S", bound=Summary)


def run(
    summarise: Callable[[range], S],
    paths: range,
    block_size: int,
    advance: Callable[[int], None] | None = None,
) -> S:
    """Merge `summarise` over the paths, wherever dask would run it.

    `summarise` enters the graph once, and is called on at most LEAF paths at a time. `advance` is
    told the size of each block that finishes.
    """
    blocks.check_count(len(paths), block_size, "Raise block_size, or leave it unset.")
    token = uuid.uuid4().hex
    plan = f"mcfarm-plan-{token}"
    graph: dict[Any, Any] = {plan: DataNode(plan, summarise)}
    sizes: dict[Hashable, int] = {}
    for index, block in enumerate(blocks.split(paths, block_size)):
        key: Any = (f"mcfarm-block-{token}", index)
        graph[key] = Task(key, _run_block, TaskRef(plan), block.start, block.stop)
        sizes[key] = len(block)
    level: list[Any] = list(sizes)
    while len(level) > 1:
        groups = [level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN)]
        level = [(f"mcfarm-merge-{token}", len(graph) + index) for index in range(len(groups))]
        for key, group in zip(level, groups, strict=True):
            graph[key] = Task(key, _merge, *map(TaskRef, group))
    result: S = _compute(graph, level[0], sizes, advance)
    return result


def _run_block(summarise: Callable[[range], S], start: int, stop: int) -> S:
    leaves = map(summarise, blocks.split(range(start, stop), blocks.LEAF))
    return blocks.merged(leaves, _pool)


def _merge(*summaries: S) -> S:
    return blocks.merged(summaries, _pool)


def _pool(first: S, second: S) -> S:
    return first.merge(second)


def _compute(
    graph: dict[Any, Any],
    root: Any,
    sizes: Mapping[Hashable, int],
    advance: Callable[[int], None] | None,
) -> Any:
    client = current_client()
    if client is None:
        get = dask.base.get_scheduler() or dask.threaded.get
        progress = advance and Callback(posttask=lambda key, *_: advance(sizes.get(key, 0)))
        # Each core has a task already. distributed limits BLAS on its workers by itself.
        with _thread_pools().limit(limits=1, user_api="blas"), progress or nullcontext():
            return get(graph, root)
    if advance is None:
        return client.get(graph, root)
    from distributed import as_completed

    futures = client.get(graph, [root, *sizes], sync=False)
    try:
        for future in as_completed(futures[1:], loop=client.loop):
            if future.status != "finished":
                future.result()  # raises the block's error now, not when the others have finished
            advance(sizes[future.key])
        return futures[0].result()
    finally:
        for future in futures:
            future.release()  # which stops whatever is still to run
