"""Waits on a cluster, but never for ever and never in silence.

dask itself waits without limit for workers that are absent, paused or frozen, and for a scheduler
that has stopped answering. Every request here runs in the background while the cluster is watched.
"""

import asyncio
import itertools
import queue
import time
import warnings
import weakref
from collections.abc import Awaitable, Callable, Mapping
from concurrent import futures
from typing import Any, NamedTuple, TypeVar

import dask

from mcfarm.errors import SimulationError
from mcfarm.farm import processors, versions

T = TypeVar("T")

WAIT = "mcfarm.wait-seconds"  # in dask's configuration: how long a cluster may be of no use
_WAIT_SECONDS = 600
_QUIET_SECONDS = 15  # a shorter wait is not worth a word
_ANSWER_SECONDS = 15  # heartbeats come every few seconds
_LONGER = "allow more time with --wait or wait_seconds"

# For each client that has checked its cluster's code: the question to each worker's processor.
_asked: weakref.WeakKeyDictionary[Any, dict[str, futures.Future[Any]]] = weakref.WeakKeyDictionary()


class Worker(NamedTuple):
    """A worker as the scheduler sees it. A paused one is "running" until its current task ends."""

    state: str  # "running", "paused", "frozen", or one of dask's stages of closing
    tasks: int  # that it was given, whether they run or wait for their inputs
    executing: bool
    memory_limit: int
    dropped_in: float  # the seconds until dask gives a frozen worker up; 0 if it never does


class Watch:
    """One computation's view of its cluster."""

    def __init__(self, client: Any) -> None:
        self._client, self._patience = client, float(dask.config.get(WAIT, _WAIT_SECONDS))
        self._checked = self._surveyed = self._answered = self._useful = time.monotonic()
        self._survey: futures.Future[dict[str, Worker]] | None = None
        self._workers: dict[str, Worker] | None = None
        self._met: set[str] = set()  # workers whose processors are still to be compared
        self._compared: set[str] = set()
        self._said = self._warned_of_bits = False

    def result(self, request: Callable[[], Awaitable[T]]) -> T:
        """Make a request of the client, and wait for as long as the cluster is of use."""
        pending = self._start(request)
        try:
            while not futures.wait([pending], timeout=0.5).done:
                self._check()
            return pending.result()
        finally:
            pending.cancel()

    def next(self, ended: "queue.SimpleQueue[T]") -> T:
        """Wait likewise for a task to end."""
        while True:
            try:
                task = ended.get(timeout=0.5)
            except queue.Empty:
                self._check()
                continue
            self._answered = self._useful = time.monotonic()
            self._refresh()
            return task

    def check_code(self) -> None:
        """Ask the scheduler and the workers that are there. Later ones check in each task."""
        client = self._client
        if client in _asked:
            return
        try:
            answer = self.result(lambda: client.run_on_scheduler(eval, versions.QUESTION))
        except ImportError as error:
            answer = error
        versions.check_answer("The scheduler", answer)
        answers = {x: self._ask(x, eval, versions.QUESTION) for x in self._surveyed_now()}
        futures.wait(answers.values(), timeout=_ANSWER_SECONDS)
        for address, pending in answers.items():
            versions.check_answer(f"The worker at {address}", _answer(pending))
        _asked[client] = {}

    def check_processors(self) -> None:
        """Warn of the workers that were there, if their bits differ from the client's."""
        self._meet(self._surveyed_now())
        asked = _asked[self._client]
        working = [asked[address] for address in self._met if not self._is_frozen(address)]
        futures.wait(working, timeout=_ANSWER_SECONDS)
        self._compare()

    def _compare(self) -> None:
        answers = {address: _answer(_asked[self._client][address]) for address in self._met}
        new = {name: x for name, x in answers.items() if isinstance(x, processors.Processor)}
        self._warned_of_bits |= processors.compare(new)
        self._met -= new.keys()
        self._compared |= new.keys()

    def _is_frozen(self, address: str) -> bool:
        worker = (self._workers or {}).get(address)
        return worker is not None and worker.state == "frozen"

    def _start(self, request: Callable[[], Awaitable[T]]) -> futures.Future[T]:
        async def answer() -> T:
            return await request()  # inside its own loop, a client's methods are coroutines

        if self._client.status != "running":
            raise futures.CancelledError
        return asyncio.run_coroutine_threadsafe(answer(), self._client.loop.asyncio_loop)

    def _ask(self, address: str, *call: Any) -> futures.Future[Any]:
        async def answer() -> Any:
            answers = await self._client.run(*call, workers=[address], on_error="return")
            return answers[address]

        return self._start(answer)

    def _meet(self, workers: Mapping[str, Worker]) -> None:
        if (asked := _asked.get(self._client)) is not None:
            self._met |= workers.keys() - self._compared
            for address in workers.keys() - asked.keys():
                asked[address] = self._ask(address, _own_processor)

    def _surveyed_now(self) -> dict[str, Worker]:
        self._workers = self.result(lambda: self._client.run_on_scheduler(_survey))
        return self._workers

    def _refresh(self) -> None:
        """Take in the scheduler's last answer, and ask again: less often if all is well."""
        if self._survey is not None and self._survey.done():
            self._answered = time.monotonic()
            self._workers, self._survey = _answer(self._survey), None
            self._meet(self._workers or {})
            if not self._warned_of_bits:  # once early, to spare a long run; the rest at its end
                self._compare()
        well = self._workers and all(x.state == "running" for x in self._workers.values())
        if self._survey is None and time.monotonic() > self._surveyed + (5 if well else 1):
            self._surveyed = time.monotonic()
            self._survey = self._start(lambda: self._client.run_on_scheduler(_survey))

    def _check(self) -> None:
        if self._client.status != "running":
            raise futures.CancelledError
        self._refresh()
        now, patience = time.monotonic(), self._patience
        if now - self._checked > _ANSWER_SECONDS:  # it was this process that was busy or asleep
            self._answered = self._useful = now
        self._checked = now
        if now - self._answered > _ANSWER_SECONDS:
            trouble = "The scheduler has not answered", f"Look at its machine, or {_LONGER}."
            waited, self._useful = now - self._answered, now
            if hasattr(getattr(self._client.cluster, "scheduler", None), "tasks"):
                return  # it lives in this process, so it is only busy with a large graph
        elif self._workers is not None and (found := _trouble(self._workers)):
            trouble, waited = found, now - self._useful
            if any(x.state == "running" for x in self._workers.values()):
                # The others take over when dask drops a frozen worker, which is worth a wait.
                dropped_in = max(x.dropped_in for x in self._workers.values())
                patience = max(patience, round(waited + dropped_in + 5) if dropped_in else 0)
        else:
            self._useful = now
            return
        if waited > patience:
            raise SimulationError(f"{trouble[0]} for {patience:g} s. {trouble[1]}")
        if waited > _QUIET_SECONDS and not self._said:
            self._said = True
            warnings.warn(
                f"{trouble[0]} for {_QUIET_SECONDS} s. The job waits for up to {patience:g} s.",
                stacklevel=1,
            )


def _answer(pending: futures.Future[T]) -> T | None:
    """Return an answer; None if there is none yet, or if whoever was asked has gone."""
    answered = pending.done() and not pending.cancelled() and pending.exception() is None
    return pending.result() if answered else None


def _trouble(workers: Mapping[str, Worker]) -> tuple[str, str] | None:
    """Say why no work can be done, and the mend; None if it can."""
    running = [x for x in workers.values() if x.state == "running"]
    stuck = {name: x for name, x in workers.items() if x.state in ("paused", "frozen")}
    if running:
        holding = {name: x for name, x in stuck.items() if x.tasks or x.state == "frozen"}
        # A task may be waiting for its inputs, which only a frozen worker fails to send.
        frozen = any(x.state == "frozen" for x in holding.values())
        if not holding or any(x.executing if frozen else x.tasks for x in running):
            return None
        stuck = holding
    if not stuck:
        mend = f"Look at the workers' logs and at their queue, or {_LONGER}."
        return "The scheduler has had no worker", mend
    address, worker = next(iter(stuck.items()))
    who = f"The worker at {address} has"
    if len(stuck) > 1:
        who = f"The worker at {address} and {len(stuck) - 1:,} more have"
    if worker.state == "frozen":
        return f"{who} not answered", f"Look at its machine, or {_LONGER}."
    return f"{who} been paused", (
        "dask pauses a worker that nears its memory limit, which is "
        f"{worker.memory_limit / 1e6:,.0f} MB here, and a paused worker counts as no worker. Give "
        "each worker more memory."
    )


async def _own_processor() -> processors.Processor:
    """Runs on a worker, beside the loop that sends its heartbeats: it may have to compile."""
    return await asyncio.to_thread(processors.own)


def _survey(dask_scheduler: Any) -> dict[str, Worker]:
    """Runs on the scheduler, and moves tasks from paused workers to idle ones.

    dask's work stealing leaves a paused worker its last task, for which a job would wait for ever.
    """
    found, now, time_to_live = {}, time.time(), dask_scheduler.worker_ttl
    stealing = dask_scheduler.extensions.get("stealing")
    idle = itertools.cycle(list(dask_scheduler.idle.values()) or [None])
    for address, worker in dask_scheduler.workers.items():
        state, silent, dropped_in = worker.status.name, now - worker.last_seen, 0.0
        if silent > _ANSWER_SECONDS + len(dask_scheduler.workers) / 50:  # more send them less often
            # It looks for such workers once in each time to live.
            state, dropped_in = "frozen", max(2 * (time_to_live or 0) - silent, 0.0)
        elif state == "paused":
            for task, thief in zip(list(worker.processing), idle, strict=False):
                if stealing and thief and task not in worker.executing and _is_free(task):
                    stealing.move_task_request(task, worker, thief)
            state = "running" if worker.executing else state
        found[address] = Worker(
            state,
            len(worker.processing),
            bool(worker.executing),
            worker.memory_limit or 0,
            dropped_in,
        )
    return found


def _is_free(task: Any) -> bool:
    ties = task.worker_restrictions, task.host_restrictions, task.resource_restrictions, task.actor
    return not any(ties)
