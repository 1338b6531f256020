"""Reads a job file and its tables, and lists all that is wrong with them."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mcfarm import clock, notices
from mcfarm.analytics import extrapolation, resolution
from mcfarm.analytics.calibration.basket import Basket
from mcfarm.analytics.exposure import checked_levels
from mcfarm.analytics.risk.stress import Stress
from mcfarm.analytics.simulation import Simulation
from mcfarm.errors import InputError
from mcfarm.jobs import curve_tables, models, netting_sets, parsing, portfolio, quotes, schema
from mcfarm.jobs.job import Job
from mcfarm.jobs.market_data import MarketReader
from mcfarm.jobs.portfolio import Booked
from mcfarm.jobs.problems import located
from mcfarm.jobs.resolved import Resolved
from mcfarm.jobs.tables import quantities
from mcfarm.jobs.tables.folder import Folder
from mcfarm.jobs.tables.options import Options
from mcfarm.market import conventions
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curves
from mcfarm.market.market import Market
from mcfarm.models.base import Model
from mcfarm.products.flows import Contract
from mcfarm.products.trades.legs import MissingFixingsError

_LIMITS = ("min_expiry", "max_expiry", "max_end", "coterminal")


def read_job(
    path: str | os.PathLike[str],
    *,
    paths: int | None = None,
    seed: int | None = None,
    block_size: int | None = None,
) -> Job:
    """Read and check a job file and its tables. The options override its [simulation].

    The error for a bad job lists every problem that can be found without running it.
    """
    file = Path(path)
    folder = Folder(file.parent, Options(in_job=True))
    overrides = {"paths": paths, "seed": seed, "block_size": block_size}
    with notices.recorded() as warned:
        given = parsing.parse(folder.text(file.name), str(file), folder.problems)
        with folder.problems.noted():
            reader = _Reader(folder, str(file), given)
            job = reader.job({key: x for key, x in overrides.items() if x is not None})
    folder.finish()
    return replace(job, warnings=tuple(warned))


class _Reader:
    """Each step notes its problems, and leaves the next something harmless to go on with."""

    def __init__(self, folder: Folder, file: str, given: schema.JobFile) -> None:
        self.folder, self.file, self.given, self.problems = folder, file, given, folder.problems
        with self.problems.noted(f"{file}: tables"):
            folder.options.take(given.tables)
        with located(file):
            self.as_of = None if given.as_of is None else clock.to_date("as_of", given.as_of)
            if given.portfolio and self.as_of is None:
                raise InputError("as_of is missing. Trades need it: add as_of = 2026-01-15.")
        self.curves = MarketReader(folder, file, self.as_of, given.market)

    def job(self, overrides: dict[str, int]) -> Job:
        given, problems = self.given, self.problems
        conventions.notice_changed_calendars()
        options = self._xva_options()
        market = self.curves.market()  # after all the curves, whose quotes may settle its currency
        sets, held, new = self._portfolio()
        booked = held | new
        places = {name: each.place for name, each in booked.items()}
        contracts = self._contracts(booked, market) if self.curves.indices_sound else {}
        quoted: dict[str, Any] = problems.attempt(self._quotes, {})
        stresses = self._stresses()
        last = max((x.last_payment for x in contracts.values()), default=0.0)
        grid: Any = None
        if given.simulation and given.simulation.grid is not None:
            with problems.noted(f"{self.file}: simulation"):
                terms = given.simulation.grid, given.simulation.horizon, self.as_of
                if not (contracts or problems or terms[1] or isinstance(terms[0], list)):
                    raise InputError(
                        'horizon is missing, and no trade sets it. Add horizon = "30Y".'
                    )
                grid = np.array(models.dates("grid", *terms, last))
        elif given.portfolio and not problems:
            problems.append(
                f'{self.file}: simulation.grid is missing. Trades need it: grid = "3M".'
            )
        reaches = [x.reach for x in contracts.values()] + [
            sum(x.span) + 0.1 for x, _ in quoted.values()
        ]
        reach = max([*reaches, 0.0 if grid is None else grid[-1]])
        if given.model is None:
            problems.refuse()
        with located(f"{self.file}: model"):
            model = models.model(given.model, self.folder, self.curves.discount, reach)
        for name, contract in contracts.items():
            with problems.noted(places[name]):
                resolution.check_reach({name: contract}, model)
        self._check_quotes(model, quoted, market)
        trades = {name: each.trade for name, each in booked.items()}
        portfolio.warn_of_currencies(self.folder, booked.values(), market)
        if self.curves.sound and not problems:
            extrapolation.warn(extrapolation.uses(trades, contracts), model.curves, market, places)
            uses = {
                name: extrapolation.Use(sum(x.span), (x.index,) * bool(x.index))
                for name, (x, _) in quoted.items()
            }
            where = {name: place for name, (_, place) in quoted.items()}
            extrapolation.warn(uses, model.curves, market, where, "quote")
        self._doubt_decimals()
        settings = given.simulation.given("grid", "horizon") if given.simulation else {}
        job = Job(
            model=model,
            book=portfolio.book(sets, held),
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

    def _doubt_decimals(self) -> None:
        """Warn of the job file's own numbers that look like percentages. They take no unit."""
        given = self.given
        sizes = {
            "xva.own_hazard_rate": (given.xva.own_hazard_rate, quantities.HAZARD_RATE),
            "calibration.shift": (given.calibration and given.calibration.shift, quantities.RATE),
        }
        if isinstance(given.model, schema.HullWhiteSection):
            sizes["model.volatility"] = given.model.volatility, quantities.SPREAD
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

    def _xva_options(self) -> dict[str, Any]:
        given, options = self.given.xva, {}
        for key in ("borrowing_curve", "lending_curve"):
            source = getattr(given, key)
            options[key] = None if source is None else self.curves.curve(f"xva.{key}", source)
        with self.problems.noted(f"{self.file}: xva"):
            checked_levels("pfe_quantile", given.pfe_quantile)
            if not np.size(given.pfe_quantile):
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
            hazard_rate = models.parameter("own_hazard_rate", given.own_hazard_rate)
            credit = Credit(hazard_rate=hazard_rate, recovery=given.own_recovery)
            credit.survival(np.zeros(1), self.as_of)  # dated pieces must start today
        return credit

    def _portfolio(self) -> tuple[Any, dict[str, Booked], dict[str, Booked]]:
        given, folder, attempt = self.given.portfolio, self.folder, self.problems.attempt
        if given is None:
            return {}, {}, {}
        discount = self.curves.discount
        sets: dict[str, Any] = attempt(
            lambda: netting_sets.read(folder, given.netting_sets, discount), {}
        )
        held: dict[str, Booked] = attempt(
            lambda: portfolio.read_trades(folder, given.trades, sets, {}), {}
        )
        if not given.new_trades:
            return sets, held, {}
        return (
            sets,
            held,
            attempt(lambda: portfolio.read_trades(folder, given.new_trades, sets, held), {}),
        )

    def _contracts(self, booked: Mapping[str, Booked], market: Market) -> dict[str, Contract]:
        curves, source = (
            Curves.of(self.curves.discount, None, self.as_of),
            self.given.market.fixings,
        )
        contracts: dict[str, Contract] = {}
        missing: set[Any] = set()
        for name, each in booked.items():
            with self.problems.noted(each.place):
                try:
                    contracts |= resolution.contracts({name: each.trade}, curves, market)
                except MissingFixingsError as error:
                    missing |= error.missing
        with self._at({name: each.place for name, each in booked.items()}):
            resolution.contracts(contracts, curves, market)  # one currency
        if missing and self.curves.fixings_sound:
            place = (
                ", ".join(map(self.folder.name, source))
                if source
                else f"{self.file}: market.fixings"
            )
            self.problems.append(f"{place}: {MissingFixingsError(missing)}")
        return contracts

    def _quotes(self) -> dict[str, Any]:
        given = self.given.calibration
        if given is None:
            return {}
        defaults = {key: x for key, x in given.given().items() if key in quotes.DEFAULTS}
        indices = list(self.given.market.indices)
        if "index" not in defaults and len(indices) == 1 and self.as_of:
            defaults["index"] = indices[0]
        read: dict[str, Any] = {}
        for source in given.quotes:
            for name, entry in quotes.read(self.folder, source, given.quote_type, defaults).items():
                if read.setdefault(name, entry) is not entry:
                    self.problems.append(f"{entry[1]}: {name!r} is already in {read[name][1]}.")
        with located(f"{self.file}: calibration"):
            if len(indices) > 1 and any(quote.index is None for quote, _ in read.values()):
                raise InputError(f"index is missing. Name the quotes' own: {', '.join(indices)}.")
            limits = {key: x for key, x in given.given().items() if key in _LIMITS}
            kept = {name: x for name, x in read.items() if quotes.selected(x[0], limits)}
            if left := [name for name in read if name not in kept]:
                self.folder.findings.skipped.append(
                    f"the quotes outside {' and '.join(limits)}: {', '.join(left)}"
                )
            if not kept and not self.problems:
                raise InputError(f"No quote is left within {', '.join(limits)}. Widen the limits.")
        return kept

    def _check_quotes(self, model: Model, quoted: dict[str, Any], market: Market) -> None:
        """Resolve the quotes together and, only if that fails, one by one."""
        if not quoted or not self.curves.sound:
            return
        try:
            Basket.of(model, {name: quote for name, (quote, _) in quoted.items()}, market)
        except InputError:
            for name, (quote, place) in quoted.items():
                with self.problems.noted(place):
                    Basket.of(model, {name: quote}, market)

    def _stresses(self) -> dict[str, Stress]:
        stresses = {}
        for name, section in self.given.risk.scenarios.items():
            with self.problems.noted(f"{self.file}: risk.scenarios.{name}"):
                terms = section.given()
                if isinstance(section.rates, dict):
                    terms["rates"] = {models.years("rates", k): x for k, x in section.rates.items()}
                terms["model_parameters"] = parsing.flat(section.model_parameters)
                stresses[name] = Stress(**terms)
        return stresses

    @contextmanager
    def _at(self, places: Mapping[str, str]) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems.append(f"{places.get(error.product or '', self.file)}: {error}")
