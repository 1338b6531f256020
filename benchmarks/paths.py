"""Caps and cubes beside NumPy, FinancePy and QuantLib, and what Sobol points save."""

import json
from functools import partial
from pathlib import Path

import baselines
import jobs
import numpy as np
from harness import CASES, PEERS, agree, best, cores, output, report

import mcfarm as mc


def priced(simulation, product):
    result = mc.price(simulation, product)
    return result.value.item(), result.stderr.item()


def beside_numpy(name, simulation, cap, baseline, target):
    """NumPy gets the best of eight batch sizes. Return our paths a second on one core."""
    ours = partial(priced, simulation, cap)
    with cores(1):
        sizes = 2 ** np.arange(8, 16)
        batch = min(sizes, key=lambda n: best(partial(baseline, 2**15, n), repeats=2)[0])
        (one, answer), (theirs, peer) = best(ours, partial(baseline, simulation.paths, batch))
    with cores(2):
        two, same = best(ours)
    agree(answer, peer)
    assert same == answer
    rate = simulation.paths / np.array([one, two, theirs])
    figure = f"{rate[0]:,.0f} paths/s, {rate[1]:,.0f} on two cores"
    figure += f"; NumPy {rate[2]:,.0f}: {theirs / one:.1f}x"
    report(name, figure, f"{target}x", theirs / one >= target)
    return rate[0], answer


def lmm():
    model, times, cap = jobs.LMM, jobs.LMM_TIMES, jobs.LMM_CAP
    baseline = partial(baselines.lmm_cap, model.initial_forwards, model.loadings(times), 0.25, 0.03)
    simulation = mc.Simulation(model, times, paths=2**17)
    rate, answer = beside_numpy("LMM cap", simulation, cap, baseline, 8)
    given = json.dumps([model.initial_forwards.tolist(), model.loadings(times)[0].T.tolist()])
    with cores(1):
        said = output(PEERS, Path(__file__).with_name("financepy_cap.py"), input=given.encode())
    theirs, *peer = json.loads(said.splitlines()[-1])
    agree(answer, peer)
    report(
        "LMM cap, FinancePy", f"{theirs:,.0f} paths/s: {rate / theirs:.0f}x", "ahead", rate > theirs
    )
    variants = {
        "Euler": model,
        "predictor-corrector": model.replace(scheme="predictor_corrector"),
        "normal dynamics": model.replace(dynamics="normal", volatility=0.006),
        "1 factor": model.replace(factors=1),
        "10 factors": model.replace(factors=10),
    }
    with cores(1):
        runs = best(*(partial(priced, simulation.replace(model=x), cap) for x in variants.values()))
    for (name, each), (seconds, answer) in list(zip(variants.items(), runs, strict=True))[1:]:
        agree(answer, (mc.closed_form(each, cap).value.item(), 0))
        limit = 10 / 3 if name == "10 factors" else 2.2 if "corrector" in name else 1.1
        ratio = seconds / runs[0][0]
        report(
            f"LMM cap, {name}",
            f"{ratio:.2f}x Euler's time",
            f"{limit:.1f}x at most",
            ratio <= limit,
        )


def hull_white():
    model, times = jobs.HULL_WHITE, jobs.HULL_WHITE_TIMES
    terms = model.mean_reversion, model.volatility
    baseline = partial(baselines.hull_white_cap, jobs.CURVE.discount(times), *terms, 0.25, 0.03)
    simulation = mc.Simulation(model, times, paths=2**19)
    rate, _ = beside_numpy("Hull-White cap", simulation, jobs.HULL_WHITE_CAP, baseline, 5)
    with cores(1):
        seconds, peer = best(partial(baselines.quantlib_paths, 0.03, *terms, 120, 5000), repeats=3)
    agree(priced(simulation, mc.Payoff(lambda x: x.short_rate, times=[30])), peer)
    report(
        "Hull-White, QuantLib's paths alone",
        f"{5000 / seconds:,.0f} paths/s: {rate * seconds / 5000:.0f}x",
    )


def cubes():
    """Compute the forwards into one array in memory, beside np.full of that shape."""
    for name, model in (("Hull-White", jobs.HULL_WHITE), ("LMM", jobs.LMM)):
        cube = mc.Simulation(model, jobs.LMM_TIMES, paths=2**14, tenor=jobs.LMM_TIMES).dataset()
        forward = cube.forward
        np.testing.assert_allclose(forward[0, :, 0], jobs.CURVE.forward_rate(0, 0.25), rtol=1e-11)
        works = (lambda x=forward: x.values.size), (lambda x=forward: np.full(x.shape, 1.0).size)
        with cores(1):
            (one, _), (filling, _) = best(*works)
        with cores(2):
            two, _ = best(works[0])
        figure = (
            f"{one:.2f} s, {two:.2f} s on two cores; filling {filling:.2f} s: {one / filling:.1f}x"
        )
        report(
            f"{name} cube of {forward.nbytes / 1e9:.2f} GB",
            figure,
            "3x at most",
            one <= 3 * filling,
        )


def sobol():
    """Double the paths until the standard error is 0.1%, and time that last run."""
    job, swaption = (
        mc.read_job(CASES / "swap" / "job.toml"),
        mc.Swaption(expiry=5, end=15, strike=0.03),
    )

    def cva(simulation):
        result = mc.xva(simulation, job.book, market=job.market, quantiles=[])
        return result.cva.item(), result.cva_stderr.item()

    for name, simulation, work in (
        ("swaption", mc.Simulation(jobs.LMM, [5], paths=1), partial(priced, product=swaption)),
        ("CVA", job.simulation, cva),
    ):
        runs = []
        for sampler in ("pseudo", "sobol"):
            run = simulation.replace(sampler=sampler, paths=1024)
            with cores(1):
                while (answer := work(run))[1] > 1e-3 * answer[0]:
                    # Pseudo-random paths need not be a power of two, so they get just enough.
                    needed = run.paths * 1.02 * (1e3 * answer[1] / answer[0]) ** 2
                    run = run.replace(paths=2 * run.paths if sampler == "sobol" else int(needed))
                runs.append((*best(partial(work, run), repeats=2), run.paths))
        (slow, peer, many), (fast, answer, few) = runs
        agree(answer, peer)
        figure = (
            f"{fast:.3f} s on {few:,} Sobol paths; {slow:.2f} s on {many:,}: {slow / fast:.0f}x"
        )
        report(f"A standard error of 0.1% on a {name}", figure, "10x", slow >= 10 * fast)
