"""A job: everything that one file describes, checked and ready to run."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mcfarm import clock
from mcfarm.analytics import resolution
from mcfarm.analytics.allocation import allocate_cva
from mcfarm.analytics.book import NettingSet
from mcfarm.analytics.exposure import checked_levels
from mcfarm.analytics.pricing import price
from mcfarm.analytics.simulation import Simulation
from mcfarm.analytics.xva import incremental_xva, xva
from mcfarm.errors import InputError
from mcfarm.jobs import models, portfolio, schema
from mcfarm.jobs.market_data import MarketReader
from mcfarm.jobs.portfolio import Booked
from mcfarm.jobs.results import Results
from mcfarm.jobs.tables import Folder, located
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curves
from mcfarm.market.market import Market
from mcfarm.products.flows import Contract
from mcfarm.products.trades.legs import MissingFixingsError


@dataclass(frozen=True, eq=False)
class Job:
    """A job file's objects, for use with the rest of mcfarm, and the means to run them all.

    Attributes:
        simulation: The model, grid and paths.
        book: The netting sets, with their trades.
        market: The indices, projection curves and fixings.
        xva_options: `own_credit`, `borrowing_curve` and `lending_curve`, as `xva` takes them.
    """

    simulation: Simulation
    book: dict[str, NettingSet] = field(repr=False)
    market: Market = field(repr=False)
    xva_options: dict[str, Any] = field(repr=False)
    _quantiles: list[float] = field(repr=False)
    _allocation: bool = field(repr=False)
    _new: dict[str, Booked] = field(repr=False)
    _contracts: dict[str, Contract] = field(repr=False)
    _hashes: dict[str, str] = field(repr=False)

    def run(self, *, progress: bool = False) -> Results:
        """Compute prices, exposures and XVAs, and what else the job asks for."""
        simulation, contracts = self.simulation, self._contracts
        book = {
            name: each.replace(trades={trade: contracts[trade] for trade in each.trades})
            for name, each in self.book.items()
        }
        options: dict[str, Any] = {"progress": progress, **self.xva_options}
        exposures = xva(simulation, book, quantiles=self._quantiles, **options)
        # An option may expire after the last exposure date. Its price still needs paths to there.
        last = max(
            (each.rights.times[-1] for each in contracts.values() if each.rights), default=0.0
        )
        longer = simulation.replace(times=clock.extended(simulation.times, last))
        held = {name: each for name, each in contracts.items() if name not in self._new}
        prices = price(longer, held, progress=progress)
        allocation = allocate_cva(simulation, book, progress=progress) if self._allocation else None
        new: dict[str, dict[str, Contract]] = {}
        for name, booked in self._new.items():
            new.setdefault(booked.netting_set, {})[name] = contracts[name]
        incremental = incremental_xva(simulation, book, new, **options) if new else None
        about = {"as_of": str(simulation.model.curves.as_of), "inputs": self._hashes}
        return Results(prices, exposures, allocation, incremental, self._quantiles[0], about)


def read_job(
    path: str | os.PathLike[str],
    *,
    paths: int | None = None,
    seed: int | None = None,
    block_size: int | None = None,
) -> Job:
    """Read and check a job file and its tables. The options override its [simulation]."""
    file = Path(path)
    folder = Folder(file.parent)
    content = folder.text(file.name)
    with located(file):
        given = schema.parse(content)
        as_of = clock.to_date("as_of", given.as_of)
    reader = MarketReader(folder, str(file), as_of, given.market)
    funding = {key: getattr(given.xva, key) for key in ("borrowing_curve", "lending_curve")}
    options: dict[str, Any] = {
        key: None if source is None else reader.curve(f"xva.{key}", source)
        for key, source in funding.items()
    }
    market = reader.market()  # after all the curves, whose quotes may settle its currency
    sets = portfolio.read_netting_sets(reader, given.portfolio.netting_sets)
    held, new = portfolio.read_trades(folder, given.portfolio.trades, sets, {}), {}
    if given.portfolio.new_trades:
        new = portfolio.read_trades(folder, given.portfolio.new_trades, sets, held)
    booked = held | new
    fixings = (
        folder.path / given.market.fixings if given.market.fixings else f"{file}: market.fixings"
    )
    with _at_rows(booked, fixings):
        trades = {name: each.trade for name, each in booked.items()}
        contracts = resolution.contracts(trades, Curves.of(reader.discount, None, as_of), market)
    grouped: dict[str, dict[str, Any]] = {name: {} for name in sets}
    for name, each in held.items():
        grouped[each.netting_set][name] = each.trade

    with located(f"{file}: simulation"):
        last = max(contract.last_payment for contract in contracts.values())
        grid = models.dates("grid", given.simulation.grid, given.simulation.horizon, as_of, last)
        horizon = clock.periods("grid", [as_of, *grid], as_of)[-1]
    with located(f"{file}: model"):
        reach = max(horizon, *(contract.reach for contract in contracts.values()))
        model = models.model(given.model, reader.discount, reach)
    with _at_rows(booked, fixings):
        resolution.check_reach(contracts, model)
    with located(f"{file}: simulation"):
        simulation = Simulation(model, grid, **given.simulation.given("grid", "horizon"))
    overrides = {"paths": paths, "seed": seed, "block_size": block_size}
    with located(f"{file}: xva"):
        checked_levels("pfe_quantile", given.xva.pfe_quantile)
        if not np.size(given.xva.pfe_quantile):
            raise InputError("pfe_quantile is empty. Give at least one level, such as 0.95.")
        options["own_credit"] = _own_credit(reader, given.xva)
    return Job(
        simulation.replace(**{key: x for key, x in overrides.items() if x is not None}),
        {name: each.replace(trades=grouped[name]) for name, each in sets.items()},
        market,
        options,
        np.ravel(given.xva.pfe_quantile).astype(float).tolist(),
        given.xva.allocation,
        new,
        contracts,
        folder.hashes,
    )


@contextmanager
def _at_rows(booked: Mapping[str, Booked], fixings: object) -> Iterator[None]:
    """Point an error about a trade to its row, and one about fixings to their file."""
    try:
        yield
    except MissingFixingsError as error:
        raise InputError(f"{fixings}: {error}") from None
    except InputError as error:
        if error.product is None:
            raise
        raise InputError(f"{booked[error.product].place}: {error}") from None


def _own_credit(reader: MarketReader, given: schema.XvaSection) -> Credit | None:
    sources = [x for x in (given.own_hazard_rate, given.own_credit_curve) if x is not None]
    if not sources and given.own_recovery is None:
        return None
    if len(sources) != 1 or given.own_recovery is None:
        raise InputError(
            "Give own_recovery, with exactly one of own_hazard_rate and own_credit_curve."
        )
    if given.own_credit_curve is not None:
        return reader.credit(given.own_credit_curve, given.own_recovery)
    hazard_rate = models.parameter("own_hazard_rate", given.own_hazard_rate)
    with located("own credit"):
        credit = Credit(hazard_rate=hazard_rate, recovery=given.own_recovery)
        credit.survival(np.zeros(1), reader.as_of)  # dated pieces must start today
    return credit
