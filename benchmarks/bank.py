"""A bank's book: beside the first release, with all its risk, and on two cores."""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial, wraps
from itertools import count, product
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


def _finer(job):
    """Return its simulation and market with four times the pillars, and 40 volatilities."""

    def finer(curve):
        times = np.interp(
            np.arange(0, len(curve.times) - 0.9, 0.25), *zip(*enumerate(curve.times), strict=True)
        )
        return mc.Curve(times, curve.discount(times), as_of=curve.as_of)

    volatility = mc.Piecewise(np.arange(40) * 0.75, np.full(40, 0.0075))
    model = job.model.replace(curve=finer(job.model.curves.discount), volatility=volatility)
    curves = {name: finer(curve) for name, curve in job.market.curves.items()}
    return job.simulation.replace(model=model), job.book, job.market.replace(curves=curves)


def _in_three_currencies(job):
    """Move two thirds of its trades to USD and GBP, and make one in twelve an FX trade."""
    model, market, spots = job.model, job.market, {"USD": 0.92, "GBP": 1.16}
    rates = {"mean_reversion": model.mean_reversion, "volatility": model.volatility}

    def higher(curve):
        factors = curve.discount_factors * np.exp(-0.002 * curve.times)
        return mc.Curve(curve.times, factors, as_of=curve.as_of)

    own, indices, curves, fixings = model.curves.discount, [], {}, {}
    for code, name in product(spots, ("ESTR", "EURIBOR-3M", "EURIBOR-6M")):
        indices.append(market.index(name).replace(name=f"{code} {name}", currency=code))
        curves[f"{code} {name}"] = higher(market.curves.get(name, own))
        fixings[f"{code} {name}"] = market.fixings[name]
    foreign = {
        code: mc.ForeignCurrency(higher(own), fx_spot=spot, fx_volatility=0.09, **rates)
        for code, spot in spots.items()
    }
    correlations = {"EUR:USD": 0.6, "EUR:GBP": 0.6, "USD:GBP": 0.6, "USDEUR:GBPEUR": 0.4}
    model = mc.CrossCurrencyModel(
        own, **rates, currency="EUR", currencies=foreign, correlations=correlations
    )

    def moved(n, trade):
        code, end = ("USD", "GBP")[n // 48 % 2], f"{2027 + n % 7}-{1 + n // 12 % 12:02}-15"
        amounts = {"notional": 1e7, "other_notional": 1e7 * spots[code]}
        exchange = {"side": ("buy", "sell")[n // 96 % 2], "currency": code, "other_currency": "EUR"}
        if n % 24 == 0:
            legs = {"index": f"{code} EURIBOR-3M", "other_index": "EURIBOR-3M", "side": "payer"}
            resets = code if n % 48 else None
            return mc.trades.CrossCurrencySwap(
                start="2026-03-16", end=end, resets=resets, **legs, **amounts
            )
        if n % 12 == 0:
            kind = partial(mc.trades.FxOption, expiry=end) if n % 48 == 12 else mc.trades.FxForward
            return kind(end=end, **exchange, **amounts)
        code, terms = ("", "USD", "GBP")[n % 3], ("index", "other_index")
        named = {x: f"{code} {getattr(trade, x)}" for x in terms if getattr(trade, x, None)}
        return trade.replace(currency=code, **named) if code else trade

    numbers = count()
    book = {
        name: each.replace(trades={k: moved(next(numbers), x) for k, x in each.trades.items()})
        for name, each in job.book.items()
    }
    changes = {"curves": market.curves | curves, "fixings": market.fixings | fixings}
    return job.simulation.replace(model=model), book, market.replace(indices=indices, **changes)


@with_books
def bank_factors():
    with written(600) as file:
        job = mc.read_job(file())
    cases = {"with more factors": (_finer, 6), "in three currencies": (_in_three_currencies, 8)}
    for name, (changed, most) in cases.items():
        simulation, book, market = changed(job)
        works = (
            partial(function, simulation, book, market=market, **job.xva_options)
            for function in (mc.xva, mc.sensitivities)
        )
        with cores(1):
            (run, plain), (seconds, risk) = best(*works, repeats=2)
        np.testing.assert_allclose(risk.cva, plain.cva, rtol=1e-9)
        figure = f"{seconds:.1f} s; its XVAs {run:.1f} s: {seconds / run:.1f} runs"
        work = f"600 trades {name}, all {risk.sizes['factor']} risks"
        report(work, figure, f"{most} at most", seconds <= most * run)


@with_books
def bank_incremental():
    with written(3000) as file, cores(1):
        job = mc.read_job(file())
        book, options = {"C0": job.book["C0"]}, {"market": job.market, **job.xva_options}
        mc.xva(job.simulation, {"C1": job.book["C1"]}, **options)  # to warm the process
        alone, before = timed(partial(mc.xva, job.simulation, book, **options))
        added = partial(mc.incremental_xva, job.simulation, book, **options)
        trades = list(job.book["C1"].trades.values())[:8]
        (first, _), *later = (timed(partial(added, {"C0": {"NEW": x}})) for x in trades)
        larger = {"C0": book["C0"].replace(trades=book["C0"].trades | {"NEW": trades[-1]})}
        after = mc.xva(job.simulation, larger, **options)
    np.testing.assert_allclose(later[-1][1].cva, after.cva - before.cva, rtol=1e-8)
    seconds = np.median([seconds for seconds, _ in later])
    work = f"One more trade in a set of {len(book['C0'].trades)}"
    figure = f"{seconds:.2f} s; the first {first:.2f} s: {seconds / first:.2f}x"
    figure += f". The set's own XVAs take {alone:.2f} s: {seconds / alone:.2f}x"
    report(work, figure, "0.2x at most", seconds <= min(first, alone) / 5)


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
