"""Timing on one core or two, and the lines of the report."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import dask
from threadpoolctl import threadpool_limits

import mcfarm as mc

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "reference" / "cases"
SHARED = ROOT.parent / "shared"
PEERS = ROOT / ".venv" / "peers" / "bin" / "python"
RELEASED = ROOT / ".venv" / "released" / "bin" / "python"
COMMAND = Path(sys.executable).with_name("mcfarm")
MISSED = []


def report(work, figure, target="", met=True):
    verdict = f" Target: {target}: {'met' if met else 'MISSED'}." if target else ""
    print(f"{work}: {figure}.{verdict}", flush=True)
    if not met:
        MISSED.append(work)


def agree(ours, theirs):
    """Insist that two (value, stderr) pairs are the same answer."""
    gap = abs(ours[0] - theirs[0]) / (ours[1] ** 2 + theirs[1] ** 2) ** 0.5
    assert gap < 4, f"{ours} and {theirs} are {gap:.1f} standard errors apart"


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def best(*works, repeats=5):
    """Return each work's shortest time and its result. They run in turn, so noise hits all."""
    runs = [[timed(work) for work in works] for _ in range(repeats)]
    found = [min(each, key=lambda run: run[0]) for each in zip(*runs, strict=True)]
    return found if len(works) > 1 else found[0]


@contextmanager
def cores(count):
    """Pin this thread, and the processes that it starts, and give dask as many threads."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    options = {"scheduler": "synchronous" if count == 1 else "threads", "num_workers": count}
    try:
        with dask.config.set(options), threadpool_limits(1):
            yield
    finally:
        os.sched_setaffinity(0, allowed)


def output(*command, **options):
    return subprocess.run(
        list(map(str, command)), capture_output=True, check=True, **options
    ).stdout


def _peak_megabytes():
    """Read Linux's high-water mark. getrusage's would include the parent's, from before exec."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def peak(client):
    return max(client.run(_peak_megabytes).values())


def peaks(work, counts):
    """Run the work for each count in turn on a new worker, and return its peak after each."""
    with mc.cluster(workers=1) as client:
        return [(work(count), peak(client))[1] for count in counts]
