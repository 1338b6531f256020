"""XVA: speed beside ORE, the cost of a path as a netting set grows, and memory on a large book.

The first part needs `pip install open-source-risk-engine` (or ORE_PYTHON, an interpreter that has
it) and the harness in ../shared/ore. Name parts to run only those: ore, growth, memory.
"""

import datetime
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import dask
import numpy as np
from memory import peaks
from speed import timed

import mcfarm as mc
from mcfarm.market.conventions import after

ROOT = Path(__file__).parents[1]
JOB = ROOT / "tests" / "reference" / "cases" / "book_100" / "job.toml"
ORE = ROOT.parent / "shared" / "ore"


def one_core():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def process(*command):
    options = {"capture_output": True, "check": True, "preexec_fn": one_core}
    return timed(lambda: subprocess.run(command, **options).stdout)


def ore():
    python = os.environ.get("ORE_PYTHON", sys.executable)
    if (
        not ORE.exists()
        or subprocess.run([python, "-c", "import ORE"], capture_output=True).returncode
    ):
        print("ORE or its harness is absent, so book_100 was not compared with it.")
        return True
    command = Path(sys.executable).with_name("mcfarm"), "run", JOB, "--json"
    process(*command)
    whole, printed = min(process(*command) for _ in range(5))
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.json")
        their_whole, _ = process(python, ORE / "ore_case.py", ORE / "speed.json", result)
        peer = json.loads(result.read_text())
    cores = os.sched_getaffinity(0)
    one_core()
    with dask.config.set(scheduler="synchronous"):
        reading, job = min((timed(lambda: mc.read_job(JOB)) for _ in range(9)), key=lambda x: x[0])
        computing = min(timed(job.run)[0] for _ in range(9))
    os.sched_setaffinity(0, cores)
    their_computing = peer["timing"]["total_wall_s"]
    ours = json.loads(printed)["netting_sets"]["CPTY"]
    gap = abs(ours["cva"] - peer["outputs"]["cva"]) / ours["cva_stderr"]
    print(
        f"book_100, whole process: {whole:.2f} s, ORE {their_whole:.1f} s: "
        f"{their_whole / whole:.1f}x, target 6x.\n"
        f"book_100, computing: {computing:.2f} s, ORE {their_computing:.1f} s: "
        f"{their_computing / computing:.0f}x, target 30x. With reading, as ORE's figure is: "
        f"{their_computing / (reading + computing):.0f}x.\n"
        f"CVA {ours['cva']:,.0f}, ORE {peer['outputs']['cva']:,.0f}: {gap:.1f} standard errors."
    )
    return their_whole >= 6 * whole and their_computing >= 30 * computing and gap < 4


def book_of(job, trades, sets):
    """Make up seasoned swaps like book_100's, that start on any day and run up to 30 years."""
    rng, template = np.random.default_rng(0), job.book["CPTY"].trades["T0000"]
    book = {f"SET{n}": {} for n in range(sets)}
    for n in range(trades):
        start = job.simulation.model.as_of - datetime.timedelta(int(rng.integers(1, 366)))
        book[f"SET{n % sets}"][f"T{n}"] = template.replace(
            start=start,
            end=after(start, f"{rng.integers(2, 31)}Y"),
            side=str(rng.choice(["payer", "receiver"])),
            notional=1e6 * rng.integers(1, 50),
            fixed_rate=rng.uniform(0.02, 0.04),
        )
    return {name: job.book["CPTY"].replace(trades=each) for name, each in book.items()}


def growth():
    job, costs = mc.read_job(JOB), []
    for trades in (100, 10_000):
        book = book_of(job, trades, 1)

        def run(paths, book=book):
            simulation = job.simulation.replace(paths=paths)
            return timed(lambda: mc.xva(simulation, book, market=job.market))[0]

        with dask.config.set(scheduler="synchronous"):
            few, many = (min(run(paths) for _ in range(2)) for paths in (256, 256 + 2**16))
        costs.append((many - few) / 2**16)
        print(f"{trades:,} swaps: {1e6 * costs[-1]:.0f} µs a path, after {few:.1f} s of planning.")
    print(f"A path costs {costs[1] / costs[0]:.1f}x as much, target 5x at most.")
    return costs[1] <= 5 * costs[0]


def memory():
    job = mc.read_job(JOB)
    book = book_of(job, 10_000, 500)

    def run(paths):
        simulation = job.simulation.replace(paths=paths)
        seconds, _ = timed(lambda: mc.xva(simulation, book, market=job.market))
        print(f"10,000 swaps in 500 sets, 120 dates, {paths:,} paths, one worker: {seconds:.0f} s.")

    small, large = peaks(run, (10_000, 100_000))
    print(f"The worker's peak: {small:.0f} MB, then {large:.0f} MB. Target: 2,000 MB, and flat.")
    return small <= 2000 and large <= 1.1 * small


if __name__ == "__main__":
    parts = {"ore": ore, "growth": growth, "memory": memory}
    passed = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(0 if all(passed) else 1)
