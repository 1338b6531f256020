"""Roughly how much memory a job needs, and how much it writes."""

from collections.abc import Collection

import numpy as np
from dask.utils import format_bytes

from mcfarm.analytics.scenarios import stores
from mcfarm.analytics.xva.exposure import ExposureProfiles
from mcfarm.engine.request import Request, Scenario
from mcfarm.jobs.job import Job
from mcfarm.products import cash_flows
from mcfarm.valuation.batch import BATCH
from mcfarm.valuation.gaussian.portfolio import is_plain
from mcfarm.valuation.resolved_book import ResolvedBook, ResolvedSet

_PROCESS = 330e6  # Python, the libraries and the compiled kernels
_TERM = 140  # a bond at a time, while it is being planned
_SKETCH_ROW = 20_000  # a date's histograms, at each level of the merges
_SPLINE = 5_200  # an option at a time
_SPECTRUM, _FLOW = 50_000, 2_000  # a plain option's date, and a cash flow, under Hull-White
_PROFILE_ROW, _TRADE_ROW, _FLOW_ROW, _REPORT = 330, 110, 180, 250_000


def sizes(job: Job) -> dict[str, int]:
    """Return bytes: worker_memory and results for `run`, and scenarios for a store."""
    found = {"worker_memory": _PROCESS}
    if job.book:
        contracts, rule = job._contracts(), job._given.xva.integration
        book = ResolvedBook.of(job.simulation, job._book_of(contracts), job.market, rule)
        profiles, today = ExposureProfiles(), [Scenario(job.simulation._planner)]
        tasks = Request(book, {profiles: book.sets}, today).tasks
        groups = (task.path_sets[0].portions[profiles] for task in tasks)
        found["worker_memory"] += max(sum(_set_bytes(x.netting_set) for x in own) for own in groups)
        trades = len(contracts) * (2 if job._given.xva.allocation else 1)
        found["results"] = (
            _PROFILE_ROW * len(book.sets) * len(book.dates) + _TRADE_ROW * trades + _REPORT
        )
        if job._given.portfolio and job._given.portfolio.cash_flows:
            parts = (part for contract in contracts.values() for part in contract.parts)
            found["results"] += _FLOW_ROW * sum(len(part.flows) for part in parts)
    if job._grid is not None:
        simulation, options = job._cube()
        rows = stores.row_count(simulation, options["variables"], options["times"])
        size = stores.chunk_paths(simulation, rows)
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


def findings(job: Job) -> dict[str, Collection[str]]:
    """Return the warnings, all that was skipped, and how the rest was read."""
    found = job._findings
    parts = {"warnings": job.warnings, "skipped": found.skipped, "remarks": found.remarks}
    said: dict[str, Collection[str]] = {k: list(dict.fromkeys(x)) for k, x in parts.items()}
    return said | ({"skipped_trades": found.skipped_trades} if found.skipped_trades else {})


def _set_bytes(netting_set: ResolvedSet) -> float:
    plans = sum(_plan_bytes(each) for each in {netting_set, netting_set.for_xva})
    return plans + _SKETCH_ROW * len(netting_set.dates)


def _plan_bytes(netting_set: ResolvedSet) -> float:
    times, options = netting_set.times, len(netting_set.options)
    paid = cash_flows.joined(
        [x.flows for each in netting_set.contracts.values() for x in each.parts]
    )
    if netting_set.from_states:  # whose plain options share their splines, but for Bermudans
        plain = list(filter(is_plain, netting_set.options.values()))
        splines = len(times) * (bool(plain) + sum(x.bermudan for x in plain) / 2)
        shared = _SPLINE * splines + _SPECTRUM * sum(len(x.times) for x in plain)
        shared += _FLOW * len(paid) + 8 * BATCH * len(times)
        return float(shared + (options - len(plain)) * len(times) * (_SPLINE + 48 * BATCH))
    # A bond for each distinct date ahead, and a coupon for each distinct fixing that is running.
    dates = np.unique(paid["payment"])
    terms = (len(dates) - np.searchsorted(dates, times)).sum() * (1 + 0.5 * bool(options))
    rows = len(np.unique(paid["fixing"])) + len(times) * (9 + 6 * options)
    rows += len(netting_set.paydays)
    tables = _SPLINE * options * len(times)
    return float(_TERM * terms + 8 * BATCH * rows + tables + 3 * paid.nbytes)
