"""Reads a job file and its tables, and lists all that is wrong with them."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from mcfarm.analytics.calibration.quotes import OptionQuote
from mcfarm.analytics.risk.stress import Stress
from mcfarm.analytics.xva.pfe import Pfe
from mcfarm.core import notices, timeline
from mcfarm.errors import InputError
from mcfarm.jobs.config import grids, model_section, parsing, schema
from mcfarm.jobs.inputs import (
    calibration_quotes,
    currency_marks,
    curve_tables,
    custom_products,
    netting_sets,
    portfolio,
)
from mcfarm.jobs.inputs.market_data import MarketReader
from mcfarm.jobs.inputs.portfolio import Booked
from mcfarm.jobs.job import Job
from mcfarm.jobs.problems import located
from mcfarm.jobs.tables import quantities
from mcfarm.jobs.tables.folder import Folder
from mcfarm.jobs.tables.options import Options
from mcfarm.kernels.jit import Vector
from mcfarm.market import conventions
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve
from mcfarm.market.market import Market
from mcfarm.models import rates
from mcfarm.products.contract import Contract
from mcfarm.products.reference_data import Missing, MissingFixingsError
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation import extrapolation, resolution
from mcfarm.valuation.book import NettingSet
from mcfarm.valuation.resolved_book import csa_currency
from mcfarm.valuation.resolved_trades import Resolved


def read_job(
    path: str | os.PathLike[str],
    *,
    paths: int | None = None,
    seed: int | None = None,
    block_size: int | None = None,
) -> Job:
    """Read and check a job file and its tables.

    The error for a bad job lists every problem that can be found without running it.

    Args:
        path: The TOML file. The names of its tables are relative to it.
        paths: The number of paths, in place of that under [simulation].
        seed: The seed, likewise.
        block_size: Paths in a task, likewise.

    Returns:
        A Job, with its model, book and market, and the methods that run it.

    >>> from importlib.resources import files
    >>> import mcfarm as mc
    >>> job = mc.read_job(files("mcfarm.jobs.starter") / "job.toml", paths=256)  # of `mcfarm init`
    >>> job.simulation.paths, list(job.book)
    (256, ['BANK', 'CORPORATE'])
    """
    return read(Path(path), {"paths": paths, "seed": seed, "block_size": block_size})


def read(file: Path, overrides: Mapping[str, int | None], statements: bool = False) -> Job:
    """Read a job. With `statements`, its cash flows can be listed without resolving it again."""
    folder = Folder(file.parent, Options(in_job=True))
    with notices.recorded() as warned:
        given = parsing.parse(folder.text(file.name), str(file), folder.problems)
        with folder.problems.noted():
            reader = _Reader(folder, str(file), given, statements)
            job = reader.job({key: x for key, x in overrides.items() if x is not None})
    folder.finish()
    return replace(job, warnings=tuple(warned))


class _Reader:
    """Each step notes its problems, and leaves the next something harmless to go on with."""

    def __init__(self, folder: Folder, file: str, given: schema.JobFile, statements: bool) -> None:
        self.folder, self.file, self.given, self.problems = folder, file, given, folder.problems
        self.statements = statements and bool(given.portfolio and given.portfolio.cash_flows)
        with self.problems.noted(f"{file}: tables"):
            folder.options.take(given.tables)
        with located(file):
            self.as_of = None if given.as_of is None else timeline.to_date("as_of", given.as_of)
            if given.portfolio and self.as_of is None:
                raise InputError("as_of is missing. Trades need it: add as_of = 2026-01-15.")
        self.curves = MarketReader(folder, file, self.as_of, given.market)

    def job(self, overrides: dict[str, int]) -> Job:
        given, problems = self.given, self.problems
        conventions.notice_changed_calendars()
        options = self._xva_options()
        market = self.curves.market()  # after all the curves, whose quotes may settle its currency
        sets, held, new = self._portfolio(market)
        booked = held | new
        locations = {name: each.location for name, each in booked.items()}
        contracts = self._contracts(booked, market) if self.curves.indices_sound else {}
        quoted: calibration_quotes.AllQuoted = problems.attempt(
            lambda: calibration_quotes.read(self.folder, self.file, given, market), {}
        )
        options_quoted = {name: x for name, (x, _) in quoted.items() if isinstance(x, OptionQuote)}
        stresses = self._stresses()
        last = max((x.last_payment for x in contracts.values()), default=0.0)
        grid = None
        if given.simulation and given.simulation.grid is not None:
            with problems.noted(f"{self.file}: simulation"):
                terms = given.simulation.grid, given.simulation.horizon, self.as_of
                if not (contracts or problems or terms[1] or isinstance(terms[0], list)):
                    raise InputError(
                        'horizon is missing, and no trade sets it. Add horizon = "30Y".'
                    )
                grid = np.array(grids.dates("grid", *terms, last))
        elif given.portfolio and not problems:
            problems.append(
                f'{self.file}: simulation.grid is missing. Trades need it: grid = "3M".'
            )
        horizons = [x.horizon for x in contracts.values()] + [
            sum(x.span) + 0.1 for x in options_quoted.values()
        ]
        longest_rate = self._longest_rate(grid)
        horizon = max([*horizons, longest_rate, 0.0 if grid is None else grid[-1]])
        if given.model is None:
            problems.refuse()
        assert given.model, "parsing notes a missing [model] as a problem"
        with located(f"{self.file}: model"):
            model = model_section.model(
                given.model, self.folder, self.curves.discount, horizon, self.curves.foreign()
            )
        for name, contract in contracts.items():
            with problems.noted(locations[name]):
                resolution.check_horizon({name: contract}, model)
        if quoted and self.curves.sound:
            calibration_quotes.check(problems, self.file, model, quoted, market)
        trades = {name: each.trade for name, each in booked.items()}
        currency_marks.check(self.folder, booked.values(), market, model.curves.currencies)
        if self.curves.sound and not problems:
            extrapolation.warn(
                extrapolation.uses(trades, contracts), model.curves, market, locations
            )
            uses = {
                name: extrapolation.Use(sum(x.span), (x.index,) if x.index else ())
                for name, x in options_quoted.items()
            }
            where = {name: location for name, (_, location) in quoted.items()}
            extrapolation.warn(uses, model.curves, market, where, "quote")
            uses = {"rate_tenors": extrapolation.Use(longest_rate, ())}
            extrapolation.warn(uses, model.curves, market, dict.fromkeys(uses, self.file), "key")
            resolution.warn_of_basis(trades, model.curves, market)
        resolution.warn_of_doubts(contracts)
        for name, each in sets.items():
            with problems.noted(f"{self.file}: netting set {name!r}"):
                csa_currency(each.csa, model.curves, market, contracts.values())
        self._doubt_decimals()
        book = portfolio.book(sets, held)
        if (
            grid is not None
            and given.simulation
            and given.simulation.horizon is None
            and isinstance(given.simulation.grid, str)
            and given.xva.integration != "grid"
        ):
            grids.warn_of_last_spikes(grid[-1], book, contracts)
        settings = given.simulation.given("grid", "horizon") if given.simulation else {}
        job = Job(
            model=model,
            book=book,
            market=market,
            xva_options=options,
            quotes={name: quote for name, (quote, _) in quoted.items()},
            _file=self.file,
            _given=given,
            _grid=grid,
            _paths=dict(sorted((settings | overrides).items())),
            _stresses=stresses,
            _new=new,
            _resolved=Resolved.of(trades, contracts, model, market),
            _findings=self.folder.findings,
            _hashes=self.folder.hashes,
        )
        with problems.noted(f"{self.file}: simulation"):
            if grid is not None and "paths" not in job._paths:
                raise InputError("paths is missing. Add it.")
            times = [1 / 365] if grid is None else grid
            Simulation(model, times, **{"paths": 1, **job._paths})
        job._check(problems)
        return job

    def _longest_rate(self, grid: Vector | None) -> float:
        """Return the last maturity that the scenarios' zero rates and swap rates read, or 0."""
        with self.problems.noted(f"{self.file}: scenarios"):
            if (tenors := rates.checked(self.given.scenarios.rate_tenors)) and grid is not None:
                return float(grid[-1] + max(map(rates.length_of, tenors)))
        return 0.0

    def _doubt_decimals(self) -> None:
        """Warn of the job file's own numbers that look like percentages. They take no unit."""
        given = self.given
        sizes: dict[str, tuple[object, quantities.Rate]] = {
            "xva.own_hazard_rate": (given.xva.own_hazard_rate, quantities.HAZARD_RATE),
        }
        if given.calibration and given.calibration.shift != 1:  # a shift of 100% is a convention
            sizes["calibration.shift"] = given.calibration.shift, quantities.RATE
        if isinstance(given.model, schema.RatesSection):
            sizes["model.volatility"] = given.model.volatility, quantities.SPREAD
            for name, own in given.model.currencies.items():
                sizes[f"model.currencies.{name}.volatility"] = own.volatility, quantities.SPREAD
        for name, stress in given.risk.scenarios.items():
            sizes[f"risk.scenarios.{name}.rates"] = stress.rates, quantities.RATE
            sizes[f"risk.scenarios.{name}.hazard_rates"] = (
                stress.hazard_rates,
                quantities.HAZARD_RATE,
            )
        for key, (value, kind) in sizes.items():
            numbers = (
                value.values() if isinstance(value, dict) else getattr(value, "values", [value])
            )
            doubted = (x for x in numbers if isinstance(x, int | float) and abs(x) >= kind.doubtful)
            if (x := next(doubted, None)) is not None:
                notices.warn(
                    f"{self.file}: {key} is {x:g}, and was read as a decimal: {100 * x:g}%. If it "
                    f"means {x:g}%, write {x / 100:g}."
                )

    def _xva_options(self) -> dict[str, Curve | Credit | str | None]:
        given = self.given.xva
        options = {key: x for key, x in given.given().items() if key == "integration"}
        for key in ("borrowing_curve", "lending_curve"):
            source = getattr(given, key)
            options[key] = None if source is None else self.curves.curve(f"xva.{key}", source)
        with self.problems.noted(f"{self.file}: xva"):
            if not Pfe.of(given.pfe_quantile, "pfe_quantile").levels.size:
                raise InputError("pfe_quantile is empty. Give at least one level, such as 0.95.")
        return options | {"own_credit": self.problems.attempt(self._own_credit, None)}

    def _own_credit(self) -> Credit | None:
        given = self.given.xva
        sources = [x for x in (given.own_hazard_rate, given.own_credit_curve) if x is not None]
        if not sources and given.own_recovery is None:
            return None
        if len(sources) != 1 or given.own_recovery is None:
            raise InputError(
                f"{self.file}: xva: Give own_recovery, with exactly one of own_hazard_rate and "
                "own_credit_curve."
            )
        if given.own_credit_curve is not None:
            terms = given.own_credit_curve, given.own_recovery, self.curves.discount
            return curve_tables.credit(self.folder, *terms)
        with located(f"{self.file}: xva: own credit"):
            hazard_rate = model_section.parameter("own_hazard_rate", given.own_hazard_rate or 0.0)
            credit = Credit(hazard_rate=hazard_rate, recovery=given.own_recovery)
            credit.survival(np.zeros(1), self.as_of)  # dated pieces must start today
        return credit

    def _portfolio(
        self, market: Market
    ) -> tuple[dict[str, NettingSet], dict[str, Booked], dict[str, Booked]]:
        given, folder, attempt = self.given.portfolio, self.folder, self.problems.attempt
        if given is None:
            return {}, {}, {}
        discount = self.curves.discount
        sets: dict[str, NettingSet] = attempt(
            lambda: netting_sets.read(folder, given.netting_sets, discount), {}
        )
        known = self.curves.curves().currencies or list(filter(None, [market.currency]))
        options = market, given.skip_unsupported, known
        held: dict[str, Booked] = {}
        if table := given.trades:
            held = attempt(lambda: portfolio.read_trades(folder, table, sets, {}, *options), {})
        elif not given.custom:
            self.problems.append(f"{self.file}: portfolio.trades is missing. Add it.")
        held |= custom_products.read(folder, self.file, given.custom, sets, held)
        if not given.new_trades:
            return sets, held, {}
        return (
            sets,
            held,
            attempt(
                lambda: portfolio.read_trades(folder, given.new_trades, sets, held, *options), {}
            ),
        )

    def _contracts(self, booked: Mapping[str, Booked], market: Market) -> dict[str, Contract]:
        curves, source = self.curves.curves(), self.given.market.fixings
        contracts: dict[str, Contract] = {}
        try:
            resolution.contracts({}, curves, market)
        except InputError as error:  # It would be said again of every trade.
            self.problems.append(f"{self.file}: market: {error}")
            return contracts
        missing: Missing = set()
        for name, each in booked.items():
            with self.problems.noted(each.location):
                try:
                    trade = {name: each.trade}
                    contracts |= resolution.contracts(trade, curves, market, self.statements)
                except MissingFixingsError as error:
                    missing |= error.missing
        with self._at({name: each.location for name, each in booked.items()}):
            resolution.contracts(contracts, curves, market)  # their currencies, together
        if missing and self.curves.fixings_sound:
            location = (
                ", ".join(map(self.folder.name, source))
                if source
                else f"{self.file}: market.fixings"
            )
            self.problems.append(f"{location}: {MissingFixingsError(missing)}")
        return contracts

    def _stresses(self) -> dict[str, Stress]:
        stresses = {}
        for name, section in self.given.risk.scenarios.items():
            with self.problems.noted(f"{self.file}: risk.scenarios.{name}"):
                terms = section.given()
                if isinstance(section.rates, dict):
                    terms["rates"] = {grids.years("rates", k): x for k, x in section.rates.items()}
                terms["model_parameters"] = parsing.flat(section.model_parameters)
                stresses[name] = Stress(**terms)
        return stresses

    @contextmanager
    def _at(self, locations: Mapping[str, str]) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems.append(f"{locations.get(error.product or '', self.file)}: {error}")
