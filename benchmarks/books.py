"""XVA: beside ORE, on harder books, with its deltas, and as a whole process."""

import datetime
import json
import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import (
    CASES,
    COMMAND,
    PEERS,
    ROOT,
    SHARED,
    agree,
    best,
    cores,
    output,
    peaks,
    report,
    timed,
)

import mcfarm as mc
from mcfarm.market.conventions import after

JOB = CASES / "book_100" / "job.toml"


def ore():
    harness = SHARED / "ore"
    if not harness.exists():
        return report("book_100 beside ORE", "skipped, as ORE's harness is absent")
    command, job = partial(output, COMMAND, "run", JOB, "--json"), mc.read_job(JOB)
    with cores(1), tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.json")
        theirs = partial(output, PEERS, harness / "ore_case.py", harness / "speed.json", result)
        their_whole, their_computing = np.inf, np.inf
        whole, computing, reading = np.inf, np.inf, np.inf
        for _ in range(2):
            their_whole = min(their_whole, timed(theirs)[0])
            peer = json.loads(result.read_text())
            their_computing = min(their_computing, peer["timing"]["total_wall_s"])
            (first, printed), (second, _), (third, _) = best(
                command, job.run, partial(mc.read_job, JOB)
            )
            whole, computing, reading = np.minimum(
                [whole, computing, reading], [first, second, third]
            )
    with cores(2):
        (whole_on_two, _), (on_two, _) = best(command, job.run)
    ours = json.loads(printed)["netting_sets"]["CPTY"]
    agree((ours["cva"], ours["cva_stderr"]), (peer["outputs"]["cva"], 0))
    figure = f"{whole:.2f} s, {whole_on_two:.2f} s on two cores; ORE {their_whole:.1f} s"
    report(
        "book_100, whole process",
        f"{figure}: {their_whole / whole:.1f}x",
        "8x",
        their_whole >= 8 * whole,
    )
    figure = f"{computing:.2f} s, {on_two:.2f} s on two cores; ORE {their_computing:.1f} s"
    figure += (
        f": {their_computing / computing:.0f}x, or {their_computing / (reading + computing):.0f}x"
    )
    report(
        "book_100, computation",
        f"{figure} with our reading",
        "50x",
        their_computing >= 50 * computing,
    )


def _cva(job, simulation, book):
    result = mc.xva(simulation, book, market=job.market, **job.xva_options)
    return result.cva.item(), result.cva_stderr.item()


def harder():
    job = mc.read_job(JOB)
    swaps = job.book["CPTY"]
    bermudans = {
        f"B{n}": _swaption(mc.trades.BermudanSwaption, swaps, n, 2027 + n % 5, 2037 + n % 10)
        for n in range(20)
    }
    larger = {"CPTY": swaps.replace(trades=swaps.trades | bermudans)}
    lmm = job.simulation.replace(model=job.model.to_lmm(np.arange(123) / 4))
    works = [
        partial(_cva, job, *pair)
        for pair in ((job.simulation, job.book), (lmm, job.book), (job.simulation, larger))
    ]
    with cores(1):
        (base, answer), *ones = best(*works)
    with cores(2):
        twos = best(*works[1:])
    agree(ones[0][1], answer)
    for name, (one, _), (two, _) in zip(
        ("under the LMM", "with 20 Bermudans"), ones, twos, strict=True
    ):
        report(
            f"book_100 {name}",
            f"{one:.2f} s, {two:.2f} s on two cores: {one / base:.1f}x the swaps'",
        )


_TERMS = (
    "notional",
    "fixed_rate",
    "fixed_frequency",
    "fixed_day_count",
    "index",
    "calendar",
    "roll",
)


def _swaption(kind, swaps, n, first_year, last_year):
    """Make up a set's nth option, on a swap like the set's first."""
    terms = {name: getattr(swaps.trades["T0000"], name) for name in _TERMS}
    start, end = (f"{year}-0{1 + n % 9}-15" for year in (first_year, last_year))
    return kind(start=start, end=end, side=["payer", "receiver"][n % 2], **terms)


def overnight():
    job = mc.read_job(JOB)
    swaps, today = job.book["CPTY"], job.model.curves.as_of
    history = {today - datetime.timedelta(back): 0.02 for back in range(1, 400)}
    market = job.market.replace(fixings={"ESTR": history})
    plain = {"index": "ESTR", "float_frequency": "3M"}
    conventions = {
        "plain": {},
        "with a lookback of 5 days and a lockout of 2": {"lookback": 5, "lockout": 2},
        "with a floor": {"floor": 0.0},
    }

    def cva(terms):
        held = {name: trade.replace(**plain | terms) for name, trade in swaps.trades.items()}
        book = {"CPTY": swaps.replace(trades=held)}
        return mc.xva(job.simulation, book, market=market).cva.item()

    with cores(1):
        times = best(*(partial(cva, terms) for terms in conventions.values()), repeats=2)
    for name, (seconds, _) in zip(conventions, times, strict=True):
        report(f"book_100 on ESTR, {name}", f"{seconds:.2f} s: {seconds / times[0][0]:.1f}x")


def collateral():
    job = mc.read_job(JOB)
    quarterly = job.simulation.replace(times=np.arange(1, 122) / 4)
    models = {"Hull-White": job.model, "the LMM": job.model.to_lmm(np.arange(123) / 4)}
    for minimum, most in ((0, 2), (500_000, 4)):
        book = {"CPTY": job.book["CPTY"].replace(csa=mc.CSA(minimum_transfer=minimum))}
        xva = partial(mc.xva, book=book, market=job.market, **job.xva_options)
        work = f"book_100 under a CSA with a minimum transfer of {minimum:,}"
        for name, model in models.items():
            runs = (
                partial(xva, quarterly.replace(model=model), integration=rule)
                for rule in ("grid", "daily")
            )
            with cores(1):
                (grid, _), (daily, result) = best(*runs)
            error = (result.cva_stderr / result.cva).item()
            figure = f"{daily:.2f} s, to {error:.2%}; on the grid {grid:.2f} s: {daily / grid:.1f}x"
            met = daily <= most * grid and error < 0.01
            report(f"{work}, {name}", figure, f"{most}x at most, to 1%", met)
    few, many = peaks(lambda paths: xva(quarterly.replace(paths=paths)), (10**4, 10**6))
    figure = f"{few:.0f} MB at 10,000 paths, {many:.0f} MB at 1,000,000"
    report(f"{work}, a worker's peak", figure, "flat to 10%", many <= 1.1 * few)


def deltas():
    job = mc.read_job(JOB)
    risk = partial(mc.sensitivities, job.simulation, job.book, market=job.market, **job.xva_options)
    with cores(1):
        (run, answer), (seconds, result) = best(
            partial(_cva, job, job.simulation, job.book), partial(risk, kinds=["delta"])
        )
    up, down = (
        risk(kinds=[], scenarios={"x": mc.Stress(rates=x)}).cva.sel(scenario="x")
        for x in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(
        [result.cva.item(), result.cva_risk.sum()], [answer[0], (up - down).item() / 2], rtol=1e-3
    )
    figure = f"{seconds:.2f} s; one run {run:.2f} s: {seconds / run:.1f}x"
    report(
        f"book_100, all {result.sizes['factor']} curve deltas",
        figure,
        "4x at most",
        seconds <= 4 * run,
    )


def lmm_book(pillars):
    """Return book_100 and 20 Europeans under the LMM, on two curves with so many pillars each."""
    job = mc.read_job(JOB)
    swaps, times = job.book["CPTY"], np.append(0, np.geomspace(0.25, 31, pillars))
    europeans = {
        f"E{n}": _swaption(mc.trades.Swaption, swaps, n, 2027 + n % 10, 2037 + n % 10 + n // 2)
        for n in range(20)
    }

    def resampled(curve):
        return mc.Curve.from_zero_rates(times, curve.zero_rate(times), as_of=job.model.as_of)

    market = job.market.replace(curves={k: resampled(x) for k, x in job.market.curves.items()})
    model = job.model.replace(curve=resampled(job.model.curve)).to_lmm(np.arange(123) / 4)
    book = {"CPTY": swaps.replace(trades=swaps.trades | europeans)}
    return job.simulation.replace(model=model), book, {"market": market, **job.xva_options}


def lmm_deltas():
    costs = []
    for pillars in (5, 50):
        simulation, book, options = lmm_book(pillars)
        risk = partial(mc.sensitivities, simulation, book, kinds=["delta"], **options)
        with cores(1):
            (run, xva), (seconds, result), (priced, _) = best(
                partial(mc.xva, simulation, book, **options),
                partial(risk, prices=False),
                risk,
                repeats=3,
            )
        np.testing.assert_allclose(result.cva, xva.cva, rtol=1e-9)
        costs.append(priced / run)
        report(
            f"book_100 and 20 Europeans under the LMM, {result.sizes['factor']} curve deltas",
            f"one run {run:.2f} s; of the XVAs {seconds / run:.1f}x, with prices {costs[-1]:.1f}x",
            "6x at most",
            costs[-1] <= 6,
        )
    ratio = costs[1] / costs[0]
    report("Ten times the pillars", f"{ratio:.2f}x the cost", "1.25x at most", ratio <= 1.25)


def demo():
    job = mc.read_job(ROOT / "examples" / "book" / "job.toml").calibrated()
    xva = partial(mc.xva, job.simulation, job.book, market=job.market, **job.xva_options)
    with cores(1):
        (whole, results), (alone, expected) = best(job.run, xva, repeats=3)
    np.testing.assert_allclose(results.xva.cva, expected.cva, rtol=1e-12)
    report("The demo job", f"{whole:.1f} s; its XVAs alone {alone:.1f} s: {whole / alone:.1f}x")


def start():
    command = COMMAND, "run", CASES / "swap" / "job.toml", "--paths", 4096, "--json"
    with cores(1), tempfile.TemporaryDirectory() as empty:
        fresh = partial(output, *command, env=os.environ | {"NUMBA_CACHE_DIR": empty})
        (cold, first), (warm, again) = timed(fresh), best(fresh)
        helping, _ = best(partial(output, COMMAND, "--help"))
    assert first == again
    report("cases/swap, nothing compiled", f"{cold:.1f} s", "20 s", cold < 20)
    report("cases/swap, warm", f"{warm:.2f} s", "3.5 s", warm < 3.5)
    report("mcfarm --help", f"{helping:.2f} s", "0.5 s", helping < 0.5)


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

        with cores(1):
            few, many = (min(run(paths) for _ in range(2)) for paths in (256, 256 + 2**16))
        costs.append((many - few) / 2**16)
        report(
            f"{trades:,} swaps", f"{1e6 * costs[-1]:.0f} µs a path, after {few:.1f} s of planning"
        )
    ratio = costs[1] / costs[0]
    report("A path with 10,000 swaps", f"{ratio:.1f}x one with 100", "5x at most", ratio <= 5)


def large():
    job = mc.read_job(JOB)
    book = book_of(job, 10_000, 500)

    def run(paths):
        simulation = job.simulation.replace(paths=paths)
        seconds, _ = timed(lambda: mc.xva(simulation, book, market=job.market))
        report(f"10,000 swaps in 500 sets, {paths:,} paths, one worker", f"{seconds:.0f} s")

    few, many = peaks(run, (10_000, 100_000))
    figure = f"{few:.0f} MB, then {many:.0f} MB"
    report("That worker's peak", figure, "2,000 MB, and flat to 10%", many <= min(2000, 1.1 * few))
