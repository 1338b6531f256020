"""A bank's book: beside the first release, with all its risk, and on two cores."""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial, wraps
from pathlib import Path

import numpy as np
from harness import COMMAND, RELEASED, SHARED, best, cores, output, report, timed

import mcfarm as mc

WRITER = SHARED / "books" / "bank_book.py"
# Prints the seconds before the run and in it, the peak in MB, and each netting set's CVA.
RUN = """
import json, resource, sys, time
start = time.perf_counter()
import mcfarm as mc
job = mc.read_job(sys.argv[1])
read = time.perf_counter()
cva = job.run().xva.cva.values.tolist()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
print(json.dumps([read - start, time.perf_counter() - read, peak, cva]))
"""


def with_books(part):
    @wraps(part)
    def skipping():
        if not WRITER.exists():
            return report(part.__name__, "skipped, as the writer of the bank's book is absent")
        return part()

    return skipping


@contextmanager
def written(trades, paths=8192):
    """Yield a function that saves the job with more keys under [xva], and returns its file."""
    with tempfile.TemporaryDirectory() as folder:
        output(sys.executable, WRITER, folder, trades, paths)

        def job(name="job", keys=""):
            file = Path(folder, f"{name}.toml")
            file.write_text(Path(folder, "job.toml").read_text() + keys)
            return file

        yield job


def _run(python, file):
    return json.loads(output(python, "-c", RUN, file, cwd=file.parent))


@with_books
def bank():
    with written(3000) as job, cores(1):
        files = job(), job("grid", 'integration = "grid"\n'), job()
        pythons = RELEASED, sys.executable, sys.executable
        (whole, theirs), *ours = best(
            *(partial(_run, *pair) for pair in zip(pythons, files, strict=True)), repeats=3
        )
    gap = np.abs(np.divide(ours[0][1][3], theirs[3]) - 1).max()
    report(
        "3,000 trades on the grid", f"CVAs within {gap:.3%} of the release's", "0.2%", gap < 2e-3
    )
    for name, least, (seconds, own) in zip(
        ("on the grid", "by default"), (4, 2), ours, strict=True
    ):
        figure = f"{own[1]:.1f} s; the release {theirs[1]:.1f} s: {theirs[1] / own[1]:.1f}x"
        figure += f". As processes, {seconds:.1f} and {whole:.1f} s: {whole / seconds:.1f}x"
        report(f"3,000 trades {name}", figure, f"{least}x", theirs[1] >= least * own[1])


@with_books
def bank_risk():
    with written(600) as file, cores(1):
        job, allocated = mc.read_job(file()), mc.read_job(file("all", "allocation = true\n"))
        few = partial(
            mc.sensitivities, job.simulation, job.book, market=job.market, **job.xva_options
        )
        (run, plain), (shared, shares), (seconds, results), (deltas, _) = best(
            job.run, allocated.run, job.risk, partial(few, kinds=["delta"]), repeats=3
        )
    np.testing.assert_allclose(results.risk.cva, plain.xva.cva, rtol=1e-9)
    np.testing.assert_allclose(shares.allocation.cva.sum(), plain.xva.cva.sum(), rtol=1e-9)
    work = f"600 trades, all {results.risk.sizes['factor']} risks"
    figure = f"{seconds:.1f} s; one run {run:.1f} s: {seconds / run:.1f} runs"
    report(work, f"{figure}, or {deltas / run:.1f} for deltas", "6 at most", seconds <= 6 * run)
    figure = f"{shared / run - 1:.2f} runs more"
    report("600 trades, allocation", figure, "0.5 at most", shared <= 1.5 * run)


@with_books
def bank_incremental():
    with written(3000) as file, cores(1):
        job = mc.read_job(file())
        book, options = {"C0": job.book["C0"]}, {"market": job.market, **job.xva_options}
        swap = next(x for x in job.book["C1"].trades.values() if isinstance(x, mc.trades.Swap))
        mc.xva(job.simulation, {"C1": job.book["C1"]}, **options)  # to warm the process
        first, _ = timed(partial(mc.xva, job.simulation, book, **options))
        added = partial(mc.incremental_xva, job.simulation, book, {"C0": {"NEW": swap}}, **options)
        seconds, _ = best(added, repeats=3)
    work = f"One more trade in a set of {len(book['C0'].trades)}"
    figure = f"{seconds:.2f} s; its first run {first:.2f} s: {seconds / first:.2f}x"
    report(work, figure, "0.2x at most", seconds <= first / 5)


@with_books
def bank_farm():
    with written(3000, 2**15) as job:
        command = COMMAND, "run", job(), "--json"

        def pinned(core):
            pin = partial(os.sched_setaffinity, 0, [sorted(os.sched_getaffinity(0))[core]])
            return output(*command, preexec_fn=pin)

        def side_by_side():
            with ThreadPoolExecutor() as pool:
                return list(pool.map(pinned, range(2)))

        threads, workers = partial(output, *command), partial(output, *command, "--workers", 2)
        (one, expected), (both, _), *others = best(
            partial(pinned, 0), side_by_side, threads, workers, repeats=2
        )
        serial, _ = timed(partial(_until_the_graph, job()))
    gain = 2 * one / both
    for name, (seconds, printed) in zip(("threads", "workers"), others, strict=True):
        assert json.loads(printed)["netting_sets"] == json.loads(expected)["netting_sets"]
        figure = f"{seconds:.0f} s; one core {one:.0f} s: {one / seconds:.2f}x"
        figure += f", where two processes gain {gain:.2f}x"
        met = one / seconds >= max(1.5, 0.9 * gain)
        report(f"3,000 trades on two {name}", figure, "1.5x, and within 10% of those", met)
    figure = f"{serial:.1f} s: {serial / one:.0%} of one core's time"
    report("The client, before any task", figure, "15% at most", serial <= 0.15 * one)


def _until_the_graph(file):
    stop = "import os, dask; dask.config.set(scheduler=lambda *_, **__: os._exit(0))"
    output(sys.executable, "-c", stop + RUN, file)


@with_books
def bank_large():
    with written(3000) as small, written(30_000) as large:
        with cores(1):
            few, (many, (*_, peak, _)) = (
                timed(partial(_run, sys.executable, job())) for job in (small, large)
            )
        command = COMMAND, "run", large(), "--json", "--paths", "256", "--workers", "2"
        said = subprocess.run(command, capture_output=True, text=True, check=True)
    figure = f"{many:.0f} s; 3,000 take {few[0]:.1f} s: {many / few[0]:.1f}x"
    report("30,000 trades", figure, "11x at most", many <= 11 * few[0])
    report("Their peak", f"{peak:,.0f} MB", "3,000 MB", peak < 3000)
    warned = "large graph" in said.stdout + said.stderr
    report(
        "Their graph", "dask warns" if warned else "dask does not warn", "no warning", not warned
    )
