"""The one runner: for each plan, a task for each block of paths and a fixed tree of merges."""

import pickle
import uuid
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Protocol, Self, TypeVar

from dask.delayed import Delayed
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from mcfarm.farm import blocks, checkpoint, execution, versions
from mcfarm.farm.execution import Listener
from mcfarm.farm.progress import Bar, bar

T = TypeVar("T")

_FAN_IN = 4  # a power of two, so that the tasks together build the tree of `blocks.merged`
_MOST_SEGMENTS = 64  # branches of a work's tree, whose summaries a checkpoint saves
_HELD = 4  # blocks whose whole results come to the client together


class Summary(Protocol):
    """A result that pools with that of the following paths."""

    def merge(self, other: Self) -> Self:
        """Return the summary of both."""


@dataclass(frozen=True, eq=False)
class Summaries:
    """Several summaries of the same paths."""

    parts: list[Summary]

    def merge(self, other: Self) -> Self:
        """Merge each with its counterpart."""
        return type(self)(list(map(pool, self.parts, other.parts)))


def deferred(function: Callable[..., object], needs: Sequence[Delayed] = ()) -> Delayed:
    """Make one task that calls a function on the results of others. dask never looks inside it."""
    key, inputs = f"mcfarm-plan-{uuid.uuid4().hex}", [TaskRef(need.key) for need in needs]
    graph = _graph_of(needs)
    if client := execution.client_versions():
        from distributed.protocol.pickle import dumps  # which takes a notebook's functions too

        # As compressed bytes, a book is far smaller, and the scheduler does not unpack it.
        packed, size = zlib.compress(dumps(function), level=1), execution.PARCEL
        parcels = {
            (f"mcfarm-inputs-{key[-32:]}", n): packed[n : n + size]
            for n in range(0, len(packed), size)
        }
        graph |= {name: DataNode(name, parcel) for name, parcel in parcels.items()}
        function, inputs = partial(_unpacked, len(parcels)), [*map(TaskRef, parcels), *inputs]
    return Delayed(key, graph | {key: Task(key, _checked, client, function, *inputs)})


def call_all(functions: Sequence[Callable[[], T]]) -> list[T]:
    """Call each function in a task of its own, and return their results."""
    tasks = [deferred(function) for function in functions]
    return execution.compute(_graph_of(tasks), [task.key for task in tasks], {})


def _graph_of(tasks: Sequence[Delayed]) -> dict[Key, object]:
    return {key: node for task in tasks for key, node in task.__dask_graph__().items()}


@dataclass(frozen=True)
class Work:
    """A plan and how to run it.

    The plan is a function from a range of at most LEAF paths to their Summary, or a `deferred` task
    that returns one. It enters the graph once. `finish` reduces the last summary, on a worker.
    """

    plan: Callable[[range], Summary] | Delayed
    block_size: int
    finish: Callable[..., object] | None = None


def run(
    works: Sequence[Work], paths: range, label: str = "", progress: bool | None = False
) -> list[Any]:
    """Return each work's result over the paths, wherever dask would run it."""
    if not works:
        return []
    mend = "Raise block_size, or leave it unset."
    blocks.check_count(len(paths) * len(works), min(work.block_size for work in works), mend)
    with bar(label, len(paths), progress) as shown:
        graph = _Graph(shown, 1 / len(works))
        roots = [graph.work(work, paths, checkpoint.next_work()) for work in works]
        return execution.compute(graph.tasks, roots, graph.listeners)


def each(
    plan: Callable[[range], None], parts: Sequence[range], label: str, progress: bool | None
) -> None:
    """Call a plan on each range of paths, for what it writes."""
    if not parts:
        return
    with bar(label, sum(map(len, parts)), progress) as shown:
        graph = _Graph(shown, 1.0)
        source = graph.plan(plan)
        root = graph.tree([graph.block(_call, source, part) for part in parts], _nothing)
        execution.compute(graph.tasks, [root], graph.listeners)


def in_order(
    plan: Callable[[range], T],
    parts: Iterator[range],
    paths: int,
    label: str,
    progress: bool | None,
) -> Iterator[T]:
    """Yield a plan's result on each range of so many paths. Only a few are held at a time."""
    with bar(label, paths, progress) as shown:
        while some := list(islice(parts, _HELD)):
            graph = _Graph(shown, 1.0)
            source = graph.plan(plan)
            roots = [graph.block(_call, source, part) for part in some]
            yield from execution.compute(graph.tasks, roots, graph.listeners)


class _Graph:
    def __init__(self, shown: Bar, share: float) -> None:
        self.tasks: dict[Key, object] = {}
        self.listeners: dict[Key, list[Listener]] = defaultdict(list)
        self._shown, self._share = shown, share
        self._token, self._versions = uuid.uuid4().hex, execution.client_versions()

    def work(self, work: Work, paths: range, saved: checkpoint.SavedWork | None) -> Key:
        """Add what is left of a work, and return the key of its result."""
        if saved and (result := saved.load(None)) is not None:
            return self._restored(result, paths)
        size, plan, segments = work.block_size, self.plan(work.plan), []
        while size * _MOST_SEGMENTS < len(paths):
            size *= _FAN_IN
        for segment in blocks.split(paths, size):
            if saved and (summary := saved.load(segment)) is not None:
                segments.append(self._restored(summary, segment))
                continue
            parts = blocks.split(segment, work.block_size)
            segments.append(self.tree([self.block(_run_block, plan, x) for x in parts], _merge))
            if saved and len(segment) < len(paths):
                self.listeners[segments[-1]].append(partial(saved.save, segment))
        # Segments are few, so they can merge in pairs, which keeps the fewest summaries waiting.
        root = self.tree(segments, _merge, 2)
        root = self._add("finish", work.finish, TaskRef(root)) if work.finish else root
        if saved:
            self.listeners[root].append(partial(saved.save, None))
        return root

    def plan(self, plan: object) -> Key:
        if isinstance(plan, Delayed):
            self.tasks |= plan.__dask_graph__()
            return plan.key
        key = f"mcfarm-plan-{uuid.uuid4().hex}"
        self.tasks[key] = DataNode(key, plan)
        return key

    def block(self, function: Callable[..., object], plan: Key, paths: range) -> Key:
        arguments = self._versions, function, TaskRef(plan), paths.start, paths.stop
        key = self._add("block", _checked, *arguments)
        if self._shown.shown:
            self.listeners[key].append(lambda _: self._shown.advance(self._share * len(paths)))
        return key

    def tree(self, level: list[Key], merge: Callable[..., object], fan_in: int = _FAN_IN) -> Key:
        while len(level) > 1:
            groups = (level[first : first + fan_in] for first in range(0, len(level), fan_in))
            level = [self._add("merge", merge, *map(TaskRef, group)) for group in groups]
        return level[0]

    def _restored(self, result: object, paths: range) -> Key:
        self._shown.advance(self._share * len(paths))
        return self._add("restored", _merge, TaskRef(self.plan(result)))

    def _add(self, name: str, function: Callable[..., object], *arguments: object) -> Key:
        key = (f"mcfarm-{name}-{self._token}", len(self.tasks))
        self.tasks[key] = Task(key, function, *arguments)
        return key


def _checked(client: str | None, function: Callable[..., T], *arguments: object) -> T:
    versions.require(client)
    return function(*arguments)


def _unpacked(parcels: int, *arguments: bytes) -> object:
    return pickle.loads(zlib.decompress(b"".join(arguments[:parcels])))(*arguments[parcels:])


def _run_block(summarise: Callable[[range], Summary], start: int, stop: int) -> Summary:
    return blocks.merged(map(summarise, blocks.split(range(start, stop), blocks.LEAF)), pool)


def _call(plan: Callable[[range], T], start: int, stop: int) -> T:
    return plan(range(start, stop))


def _merge(*summaries: Summary) -> Summary:
    return blocks.merged(summaries, pool)


def pool(first: Summary, second: Summary) -> Summary:
    """Return the summary of two neighbouring ranges of paths."""
    return first.merge(second)


def _nothing(*_: None) -> None:
    return None
