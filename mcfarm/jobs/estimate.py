"""Roughly how much memory a job needs, and how much it writes."""

import numpy as np
from dask.utils import format_bytes

from mcfarm.analytics import exposure, scenarios
from mcfarm.analytics.closeout import BATCH, ResolvedBook, ResolvedSet
from mcfarm.jobs.job import Job
from mcfarm.products import flows

_PROCESS = 330e6  # Python, the libraries and the compiled kernels
_TERM = 140  # a bond at a time, while it is being planned
_SKETCH_ROW = 50_000  # a date's histograms, at each level of the merges
_SPLINE = 10_400  # an option at a time
_PROFILE_ROW, _TRADE_ROW, _REPORT = 330, 110, 250_000


def sizes(job: Job) -> dict[str, int]:
    """Return bytes: worker_memory and results for `run`, and scenarios for a store."""
    found = {"worker_memory": _PROCESS}
    if job.book:
        contracts = job._contracts()
        book = ResolvedBook.of(job.simulation, job._resolved_book(contracts), job.market)
        plans = [sum(_plan_bytes(book.sets[n]) for n in group) for group in exposure.grouped(book)]
        found["worker_memory"] += max(plans)
        trades = len(contracts) * (2 if job._given.xva.allocation else 1)
        found["results"] = (
            _PROFILE_ROW * len(book.sets) * len(book.dates) + _TRADE_ROW * trades + _REPORT
        )
    if job._grid is not None:
        simulation, options = job._cube()
        rows = scenarios.row_count(simulation, options["variables"], options["times"])
        size = scenarios.chunk_paths(simulation, rows)
        whole = -(-simulation.paths // size) * size
        found["scenarios"] = whole * (rows * np.dtype(options["dtype"]).itemsize + 8)
    return {name: int(size) for name, size in found.items()}


def describe(job: Job) -> list[str]:
    """Say what the job holds, and what it will take."""
    trades, found = sum(len(each.trades) for each in job.book.values()), sizes(job)
    count = len(job.warnings)
    warned = f", but {count:,} warning{'s' * (count > 1)}" * bool(count)
    lines = [f"{job._file} has no problems{warned}. The model is {type(job.model).__name__}."]
    if job.quotes:
        lines.append(f"Calibration: {len(job.quotes):,} quotes.")
    if job._grid is not None:
        lines.append(f"Simulation: {job.simulation.paths:,} paths on {len(job._grid):,} dates.")
    if job.book:
        lines.append(f"Portfolio: {trades:,} trades in {len(job.book):,} netting sets.")
    meanings = {
        "worker_memory": "Memory for each worker or thread",
        "results": "mcfarm run --out writes",
        "scenarios": "mcfarm scenarios writes",
    }
    lines += (f"{meanings[name]}: about {format_bytes(size)}." for name, size in found.items())
    said = findings(job)
    return [*lines, *(f"Skipped {x}" for x in said["skipped"]), *said["remarks"]]


def findings(job: Job) -> dict[str, list[str]]:
    """Return the warnings, the rows and columns that were skipped, and how others were read."""
    found = job._findings
    parts = {"warnings": job.warnings, "skipped": found.skipped, "remarks": found.remarks}
    return {name: list(dict.fromkeys(lines)) for name, lines in parts.items()}


def _plan_bytes(netting_set: ResolvedSet) -> float:
    times, contracts = netting_set.times, netting_set.contracts.values()
    parts = [x.flows for x in contracts] + [x.rights.flows for x in contracts if x.rights]
    paid = flows.joined(parts)
    # A bond for each distinct date ahead, and a coupon for each distinct fixing that is running.
    dates = np.unique(paid["pay"])
    terms = (len(dates) - np.searchsorted(dates, times)).sum() * (
        1 + 0.5 * bool(netting_set.options)
    )
    rows = len(np.unique(paid["fixing"])) + len(times) * (9 + 6 * netting_set.options)
    tables = _SKETCH_ROW * len(netting_set.dates) + _SPLINE * netting_set.options * len(times)
    return float(_TERM * terms + 8 * BATCH * rows + tables + 3 * paid.nbytes)
