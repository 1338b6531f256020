"""Workers: how they scale, what the scheduler costs, and how much memory they need."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import dask
import jobs
import psutil
from harness import best, peak, peaks, report, timed

import mcfarm as mc

SIMULATION = mc.Simulation(jobs.LMM, jobs.LMM_TIMES, paths=2**21)


def _price(paths):
    return mc.price(SIMULATION.replace(paths=paths), jobs.LMM_CAP).value.item()


def _alone(paths):
    with dask.config.set(scheduler="synchronous"):
        return _price(paths)


def scaling():
    paths, seconds, prices = SIMULATION.paths, [], set()
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for count in (1, 2):
            with mc.cluster(workers=count):
                _price(2**18)
                shares = [paths // count] * count
                ours, apart = best(
                    lambda: _price(paths), lambda x=shares: list(pool.map(_alone, x)), repeats=3
                )
            seconds.append((ours[0], apart[0]))
            prices.add(ours[1])
    assert len(prices) == 1
    workers, processes = (one / two for one, two in zip(*seconds, strict=True))
    figure = f"{workers:.2f}x one; two independent processes {processes:.2f}x"
    report(
        "Two workers", figure, "1.8x, or within 5% of those", workers >= min(1.8, 0.95 * processes)
    )


def graph():
    class BuiltError(Exception):
        pass

    def stop(tasks, *_, **__):
        raise BuiltError(len(tasks))

    def build():
        try:
            with dask.config.set(scheduler=stop):
                _price(10**9)
        except BuiltError as built:
            return built.args[0]

    seconds, tasks = best(build)
    report(
        "The graph for a billion paths", f"{tasks:,} tasks in {seconds:.2f} s", "2 s", seconds < 2
    )

    # The scheduler shares this process with the client, so this is an upper bound on its cost.
    tiny = mc.Simulation(jobs.HULL_WHITE, [1], paths=128 * 4096, block_size=128)
    with mc.cluster(workers=2):
        mc.price(tiny.replace(paths=1024), mc.ZeroBond(1))
        start = time.process_time()
        mc.price(tiny, mc.ZeroBond(1))
        cost = (time.process_time() - start) / 4096
    report(
        "The scheduler and the client", f"{1e3 * cost:.2f} ms of processor a block, merges included"
    )


def store():
    simulation = SIMULATION.replace(paths=98_304)
    with tempfile.TemporaryDirectory() as folder:
        if psutil.disk_usage(folder).free < 12e9:
            return report("A 10 GB store", "skipped, for want of disk space")
        with mc.cluster(workers=2, memory="1GB") as client:
            workers = set(client.nthreads())
            seconds, cube = timed(lambda: mc.write_scenarios(simulation, folder))
            used, survived = peak(client), set(client.nthreads()) == workers
        last = {"path": -1, "time": 40}
        assert (cube.forward.isel(last) == simulation.dataset().forward.isel(last)).all()
    figure = f"{seconds:.0f} s on two workers capped at 1 GB, which peaked at {used:.0f} MB"
    report(f"A store of {cube.nbytes / 1e9:.1f} GB", figure, "none is killed", survived)


def memory():
    for name, model, times, cap in (
        ("Hull-White cap", jobs.HULL_WHITE, jobs.HULL_WHITE_TIMES, jobs.HULL_WHITE_CAP),
        ("LMM cap", jobs.LMM, jobs.LMM_TIMES, jobs.LMM_CAP),
    ):

        def work(paths, model=model, times=times, cap=cap):
            mc.price(mc.Simulation(model, times, paths=paths), cap)

        small, large = peaks(work, (10**5, 10**7))
        figure = f"{small:.0f} MB at 1e5 paths, {large:.0f} MB at 1e7"
        report(f"{name}, a worker's peak", figure, "flat to 5%", large < 1.05 * small)
