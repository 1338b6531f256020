"""Paths a second on one core, warm, generator included, beside NumPy in the same run."""

import os
import sys
import time
from functools import partial

import baselines
import dask
import jobs
import numpy as np
from threadpoolctl import threadpool_limits

import mcfarm as mc

REPEATS = 5


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def compare(name, simulation, cap, baseline, target):
    def ours():
        result = mc.price(simulation, cap)
        return result.value.item(), result.stderr.item()

    ours()
    batch = min(
        2 ** np.arange(8, 16),
        key=lambda n: min(timed(partial(baseline, 2**15, n))[0] for _ in "ab"),
    )
    theirs = partial(baseline, simulation.paths, batch)
    runs = [(timed(ours), timed(theirs)) for _ in range(REPEATS)]  # in turn, so noise hits both
    (our_time, (value, error)), (their_time, (peer, peer_error)) = map(min, zip(*runs, strict=True))
    ratio, gap = their_time / our_time, abs(value - peer) / np.hypot(error, peer_error)
    print(
        f"{name}: mcfarm {simulation.paths / our_time:,.0f} paths/s, NumPy "
        f"{simulation.paths / their_time:,.0f} (batches of {batch}): {ratio:.1f}x, "
        f"target {target}x. Prices {value:.5f} and {peer:.5f}, {gap:.1f} standard errors apart."
    )
    return ratio >= target and gap < 4


def main():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    lmm, times = jobs.LMM, jobs.LMM_TIMES
    baseline = partial(baselines.lmm_cap, lmm.initial_forwards, lmm.loadings(times), 0.25, 0.03)
    simulation = mc.Simulation(lmm, times, paths=2**16)
    passed = compare("LMM cap, 80 forwards", simulation, jobs.LMM_CAP, baseline, target=4)

    model, times = jobs.HULL_WHITE, jobs.HULL_WHITE_TIMES
    terms = model.mean_reversion, model.volatility, 0.25, 0.03
    baseline = partial(baselines.hull_white_cap, jobs.CURVE.discount(times), *terms)
    simulation = mc.Simulation(model, times, paths=2**19)
    passed &= compare("Hull-White cap, 120 steps", simulation, jobs.HULL_WHITE_CAP, baseline, 3)
    return 0 if passed else 1


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        sys.exit(main())
