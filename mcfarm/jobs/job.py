"""A job: everything that one file describes, checked and ready to run."""

import os
from collections import defaultdict
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mcfarm.analytics.calibration import fit, pricers
from mcfarm.analytics.calibration.basket import Basket
from mcfarm.analytics.calibration.currencies import Stages
from mcfarm.analytics.calibration.quotes import Quote
from mcfarm.analytics.calibration.result import Calibration
from mcfarm.analytics.pricing import reconciliation
from mcfarm.analytics.risk.factors import KINDS
from mcfarm.analytics.risk.market_state import FUNDING, MarketState
from mcfarm.analytics.risk.stress import Stress, stressed
from mcfarm.analytics.scenarios import stores, tables
from mcfarm.analytics.scenarios.cube_blocks import checked_dtype
from mcfarm.analytics.xva import incremental
from mcfarm.analytics.xva.weights import Weights
from mcfarm.core import answers, checks, files, notices, timeline
from mcfarm.errors import InputError, SimulationError
from mcfarm.farm import versions
from mcfarm.farm.checkpoint import Checkpoint
from mcfarm.farm.clusters import launch
from mcfarm.farm.clusters.settings import Settings
from mcfarm.jobs import one_pass
from mcfarm.jobs.config import grids, parsing, schema
from mcfarm.jobs.inputs.portfolio import Booked
from mcfarm.jobs.problems import Findings, Problems, located
from mcfarm.jobs.results import settings
from mcfarm.jobs.results.results import Results
from mcfarm.kernels.jit import Vector
from mcfarm.market.market import Market
from mcfarm.models.base import Model
from mcfarm.products.contract import Contract
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation import fingerprint
from mcfarm.valuation.book import NettingSet, all_trades
from mcfarm.valuation.resolved_trades import Resolved

Folder = str | os.PathLike[str]

_CALIBRATION_PATHS, _SMILE_PATHS = 4096, 32_768  # a smile's wings are sampled thinly
_ASKED = {"pfe_quantile", "allocation"}  # of [xva], beside its credit and funding
_FIT_OPTIONS = (
    *("method", "free", "fixed", "bounds", "smoothing"),
    *("tolerance_bp", "max_iterations", "check_paths"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Job:
    """A job file's objects, for use with the rest of mcfarm, and the means to run them all.

    Attributes:
        model: As the file gives it or, in the job that `calibrated` returns, as fitted.
        book: The netting sets, with their trades.
        market: The indices, projection curves and fixings.
        xva_options: `own_credit`, `borrowing_curve`, `lending_curve` and, if the job gives it,
            `integration`, as `xva` takes them.
        quotes: Those of [calibration].
        calibration: The fit, in the job that `calibrated` returns.
        warnings: Those of reading the job and, in that job, of fitting it.
    """

    model: Model
    book: dict[str, NettingSet]
    market: Market
    xva_options: dict[str, Any]
    quotes: dict[str, Quote]
    _file: str
    _given: schema.JobFile
    _grid: Vector | None
    _paths: dict[str, Any]  # the arguments of Simulation
    _stresses: dict[str, Stress]
    _new: dict[str, Booked]
    _resolved: Resolved
    _findings: Findings
    _hashes: dict[str, str]
    calibration: Calibration | None = field(default=None)
    warnings: tuple[str, ...] = ()
    _fitted: tuple[Calibration, str] | None = None  # our own fit, and the fingerprint of its inputs

    def __repr__(self) -> str:
        trades = sum(len(each.trades) for each in self.book.values())
        return (
            f"<Job {self._file!r}: {type(self.model).__name__}, {trades:,} trades in "
            f"{len(self.book):,} netting sets, {len(self.quotes):,} quotes>"
        )

    @property
    def simulation(self) -> Simulation:
        """The model, grid and paths."""
        if self._grid is None:
            raise InputError(f"{self._file}: This needs paths and a grid under [simulation].")
        return Simulation(self.model, self._grid, **self._paths)

    def cluster(self) -> AbstractContextManager[object]:
        """Start or connect to the job's [cluster].

        Returns:
            A `with` block, in which work runs there, or on local threads if the job has none.
        """
        return launch.cluster(**self._cluster()) if self._given.cluster else nullcontext()

    def calibrate(self, *, progress: bool | None = None) -> Calibration:
        """Fit the model to the quotes of [calibration].

        Args:
            progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

        Returns:
            The fit, as `mcfarm.calibrate` gives it. The job keeps its own model.
        """
        if not self.quotes:
            raise InputError(f"{self._file}: There is nothing to fit. Add a [calibration].")
        options, start = self._fit_options(), self.model
        options["progress"] = progress
        with located(f"{self._file}: calibration"):
            if options.get("method") != "monte-carlo" or Stages.of(start, self.quotes, self.market):
                return fit.calibrate(start, self.quotes, market=self.market, **options)
            times = pricers.needed_times(Basket.of(start, self.quotes, self.market), start)
            if self._grid is not None:
                times = timeline.merged(np.append(0.0, times), self._grid)
            count = _SMILE_PATHS if start.stochastic_volatility else _CALIBRATION_PATHS
            paths: dict[str, Any] = {"paths": count, "sampler": "sobol"} | self._paths
            simulation = Simulation(start, times, **paths)
            return fit.calibrate(simulation, self.quotes, market=self.market, **options)

    def calibrated(self, *, progress: bool | None = None) -> "Job":
        """Fit the model, if the job has quotes. A failed fit raises.

        Args:
            progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

        Returns:
            The job with its fitted `model` and its `calibration`.
        """
        if self.calibration or not self.quotes:
            return self
        with notices.recorded() as warned:
            found = self.calibrate(progress=progress)
        if not found.converged:
            raise SimulationError(f"{found.message} So the job was not run.")
        inputs = fingerprint.of(self.model, self.quotes, self.market)
        job = replace(self, model=found.model, calibration=found, _fitted=(found, inputs))
        return replace(job, warnings=self._with(warned))

    def run(self, *, checkpoint: Folder | None = None, progress: bool | None = None) -> Results:
        """Calibrate if the job says so, and then value the book in one pass over the paths.

        Args:
            checkpoint: A folder in which finished parts are saved, so that the same job resumes
                from them. They are removed when the results are written.
            progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

        Returns:
            Results with prices, xva and total, and with allocation and incremental if the job asks.
        """
        with notices.recorded() as warned:
            job, contracts, saved = self._begun("run", checkpoint, progress)
            with saved.kept() if saved else nullcontext():
                found = job._valued(contracts, progress)
        first = checks.array("pfe_quantile", self._given.xva.pfe_quantile).item(0)
        listing = None
        if self._given.portfolio and self._given.portfolio.cash_flows:
            held, names = all_trades(job.book), found["prices"]["product"].values.tolist()
            trades = {x: contracts[x] if contracts[x].statements else held[x] for x in names}
            listing = partial(reconciliation.listed, trades, job.model.curves, job.market)
        own: dict[str, object]
        own = {"xva": job._xva_settings() | job._given.xva.model_dump(include=_ASKED)}
        if job._new:
            new = job._new.items()
            own["new_trades"] = {k: settings.of_trade(x.netting_set, x.trade) for k, x in new}
        return job._results(
            warned, own, _checkpoint=saved, _quantile=first, _listing=listing, **found
        )

    def _valued(
        self, contracts: dict[str, Contract], progress: bool | None
    ) -> dict[str, xr.Dataset]:
        simulation, added = self.simulation, defaultdict[str, dict[str, Contract]](dict)
        for name, booked in self._new.items():
            added[booked.netting_set][name] = contracts[name]
        held_book, options = self._book_of(contracts), dict(self.xva_options)
        integration = options.pop("integration", "auto")
        book, new = incremental.resolve(simulation, held_book, added, self.market, integration)
        weights = Weights.of(book, **options)
        found = one_pass.valued(simulation, book, new, weights, self._given.xva, progress)
        held = book.contracts  # which are listed as in the table, and then those added in Python
        listed = [name for name in self._resolved.trades | held if name in held]
        return found | {"prices": answers.shown(found["prices"].sel(product=listed))}

    def risk(self, *, checkpoint: Folder | None = None, progress: bool | None = None) -> Results:
        """Calibrate if the job says so, and compute the sensitivities of [risk].

        Args:
            checkpoint: A folder in which finished parts are saved, so that the same job resumes
                from them. They are removed when the results are written.
            progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

        Returns:
            Results whose `risk` is what `mcfarm.sensitivities` gives.
        """
        from mcfarm.analytics.risk.sensitivities import sensitivities  # which no other run needs

        with notices.recorded() as warned:
            job, contracts, saved = self._begun("risk", checkpoint, progress)
            options = job._given.risk.given("scenarios") | job.xva_options
            with saved.kept() if saved else nullcontext(), located(f"{self._file}: risk"):
                found = sensitivities(
                    *(job.simulation, job._book_of(contracts)),
                    market=job.market,
                    calibration=job.calibration,
                    scenarios=job._stresses or None,
                    progress=progress,
                    **options,
                )
        asked = job._given.risk.model_dump() | {"scenarios": job._stresses}
        asked["kinds"] = list(dict.fromkeys(found.kind.values.tolist()))
        own = {"xva": job._xva_settings(), "risk": asked}
        return job._results(warned, own, risk=found, _checkpoint=saved)

    def write_scenarios(self, store: Folder, **options: Any) -> xr.Dataset:
        """Calibrate if the job says so, and write the cube of [scenarios].

        Args:
            store: A folder that the workers share, or an fsspec URL.
            **options: Those of `mcfarm.write_scenarios`, which override the job's.

        Returns:
            The store, opened lazily.
        """
        self._cube()
        simulation, chosen = self.calibrated(progress=options.get("progress"))._cube()
        return stores.write_scenarios(simulation, store, **chosen | options)

    def write_scenario_table(self, file: Folder, **options: Any) -> tables.ScenarioTable:
        """Calibrate if the job says so, and write the variables of [scenarios] as one table.

        Args:
            file: A name or an fsspec URL that ends in .csv or .parquet.
            **options: Those of `mcfarm.write_scenario_table`, which override the job's.

        Returns:
            The file's name, its columns and its number of rows.
        """
        self._cube()
        tables.checked_destination(file, options.get("storage_options"))
        simulation, chosen = self.calibrated(progress=options.get("progress"))._cube()
        return tables.write_scenario_table(simulation, file, **chosen | options)

    def _with(self, warned: list[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.warnings, *warned]))

    def _results(
        self, warned: list[str], valued: Mapping[str, object] | None = None, **parts: Any
    ) -> Results:
        """A command that has `valued` the book gives the settings that it alone reads."""
        as_of = self.model.curves.as_of
        about: dict[str, object] = {"as_of": as_of and str(as_of), "inputs": self._hashes}
        if skipped := self._findings.skipped_trades:
            about["skipped_trades"] = skipped
        parts = {"calibration": self.calibration} | parts
        sections: dict[str, object]
        sections = {"as_of": as_of, "market": self.market, "model": self.model}
        if fitted := parts["calibration"]:
            sections["model"] = self.model if valued else fitted.model
            sections["calibration"] = settings.of_fit(
                fitted, self._fit_options(), dict(self.quotes)
            )
        if valued:
            sections["simulation"] = settings.of_paths(self.simulation)
        sections |= valued or {}
        sections["tables"] = self._given.tables
        book = {name: each.replace() for name, each in self.book.items() if valued}  # as it is now
        described = partial(settings.of, sections, book)
        about |= {"currency": x} if (x := self._currency(parts)) else {}
        return Results(warnings=self._with(warned), _about=about, _settings=described, **parts)

    def _currency(self, parts: Mapping[str, xr.Dataset]) -> str | None:
        """Return the currency of the results, if anything in the job names it."""
        amounts = parts.get("xva", parts.get("risk"))
        named = None if amounts is None else amounts.cva.attrs["units"]
        return self.market.currency if named in (None, answers.UNKNOWN_CURRENCY) else named

    def _xva_settings(self) -> dict[str, object]:
        return {"integration": "auto", **self.xva_options}

    def _need_trades(self) -> None:
        if not self.book:
            other = "mcfarm calibrate" if self.quotes else "mcfarm scenarios"
            raise InputError(f"{self._file}: portfolio is missing. Add it, or use {other}.")

    def _contracts(self) -> dict[str, Contract]:
        """Return the contracts of the book's trades as they are now, and then of the new ones."""
        trades = all_trades(self.book) | {name: x.trade for name, x in self._new.items()}
        return self._resolved.current(trades, self.model, self.market).contracts

    def _book_of(self, contracts: Mapping[str, Contract]) -> dict[str, NettingSet]:
        return {
            name: each.replace(trades={trade: contracts[trade] for trade in each.trades})
            for name, each in self.book.items()
        }

    def _begun(
        self, what: str, folder: Folder | None, progress: bool | None
    ) -> tuple["Job", dict[str, Contract], Checkpoint | None]:
        """Return the calibrated job, its contracts and its checkpoint."""
        self._need_trades()
        if folder is not None:
            files.check_writable(Path(folder, "job"))
        job = self.calibrated(progress=progress)
        contracts, fit = job._contracts(), job.calibration
        if folder is None:
            return job, contracts, None
        # Our own fit counts by its inputs, as another processor's would differ in its last digits.
        ours = job._fitted and job._fitted[0] is fit and job._fitted[0].model is job.model
        given = fit and [fit.model, fit.products, fit.quotes.residual_bp.values, fit.parameters]
        key = fingerprint.of(
            what,
            job._fitted[1] if ours and job._fitted else [job.model, given],
            job._given.model_dump(mode="json", exclude={"cluster"}, warnings=False),
            [job._paths, job._grid, job._stresses, job.market, job.xva_options],
            job._book_of(contracts),
            {name: (x.netting_set, contracts[name]) for name, x in job._new.items()},
            [versions.version_of(name) for name in ("scipy", "QuantLib")],
        )
        saved = Checkpoint.of(Path(folder), key)
        if ours and fit:
            model = job.model.replace(**saved.settled(fit.parameters))
            job = replace(job, model=model, calibration=replace(fit, model=model))
        return job, contracts, saved

    def _fit_options(self) -> dict[str, Any]:
        given = self._given.calibration.given() if self._given.calibration else {}
        options = {key: x for key, x in given.items() if key in _FIT_OPTIONS}
        return {key: parsing.flat(x) if isinstance(x, Mapping) else x for key, x in options.items()}

    def _cluster(self) -> dict[str, Any]:
        given = self._given.cluster.given() if self._given.cluster else {}
        for key in given.keys() & {"tls", "address"}:
            if key == "tls" or ":" not in given[key]:  # a folder, or a scheduler file
                given[key] = str(Path(self._file).parent / given[key])
        return given

    def _cube(self) -> tuple[Simulation, dict[str, Any]]:
        """Return the simulation with a tenor, and the options of [scenarios]."""
        given, simulation, as_of = self._given.scenarios, self.simulation, self.model.curves.as_of
        with located(f"{self._file}: scenarios"):
            simulation = simulation.replace(rate_tenors=given.rate_tenors)
            end, times = simulation.grid[-1], None
            if given.tenor is not None or self.model.tenor is None:
                tenor = grids.dates("tenor", given.tenor or "6M", given.horizon, as_of, end)
                simulation = simulation.replace(tenor=[0, *tenor])
            elif given.horizon is not None:
                raise InputError("horizon is that of a tenor. Give tenor too, or remove it.")
            if given.dates is not None:
                times = np.array([0, *grids.dates("dates", given.dates, None, as_of, end)])
                listed = isinstance(given.dates, list)
                times = times if listed else times[times <= end + timeline.TOLERANCE]
            checked_dtype(given.dtype)
        return simulation, {"variables": given.variables, "times": times, "dtype": given.dtype}

    def _check(self, problems: Problems) -> None:
        """Note what is wrong with the sections that only some commands read."""
        given, options = self._given, self._fit_options()
        with problems.noted(f"{self._file}: cluster"):
            if given.cluster:
                Settings(**self._cluster())
        with problems.noted(f"{self._file}: calibration"):
            if self.quotes:
                fit.check_options(self.model, **options)
        with problems.noted(f"{self._file}: risk"):
            if given.risk.given():
                # A bootstrap gives the volatility other parameters, which stresses may name.
                stresses = {} if options.get("method") == "bootstrap" else self._stresses
                funding = [self.xva_options[f"{name}_curve"] for name in FUNDING]
                stressed(MarketState.of(self.model, self.market, funding, {}), stresses)
                for kind in given.risk.kinds or ():
                    checks.choice("kind", kind, KINDS)
        with problems.noted():
            if given.scenarios.given() and not problems:
                simulation, chosen = self._cube()
                with located(f"{self._file}: scenarios"):
                    simulation._planner.layout(chosen["variables"], chosen["times"])
