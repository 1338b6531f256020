"""A job's curves, indices, fixings and credit."""

import datetime
from dataclasses import dataclass
from typing import Any

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.jobs import schema, tables
from mcfarm.jobs.tables import Folder, Row, located
from mcfarm.market import conventions
from mcfarm.market.bootstrap import INSTRUMENTS, bootstrap, bootstrap_credit
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve
from mcfarm.market.indices import BUILT_IN, Index
from mcfarm.market.market import Market
from mcfarm.market.piecewise import Piecewise

_PILLARS = {"date": tables.date, "time": tables.number, "tenor": conventions.period_name}
_INDEX_TERMS = ("tenor", "day_count", "fixing_lag", "calendar")


def _rate(name: str, cell: str) -> float:
    return checks.rate(name, tables.number(name, cell))


def _positive(name: str, cell: str) -> float:
    return checks.positive(name, tables.number(name, cell))


def _hazard(name: str, cell: str) -> float:
    return float(checks.not_negative(name, tables.number(name, cell)))


def _instrument(name: str, cell: str) -> str:
    return conventions.spelled(name, cell, INSTRUMENTS)


@dataclass
class MarketReader:
    """Reads [market], and then whatever else needs its curves."""

    folder: Folder
    job: str  # the job file, for messages
    as_of: datetime.date
    section: schema.MarketSection

    def __post_init__(self) -> None:
        own = []
        for name, given in self.section.indices.items():
            with located(f"{self.job}: market.indices.{name}"):
                own += _index(name, given)
        with located(f"{self.job}: market"):
            self._known = Market(indices=own, currency=self.section.currency)
        self._discount: Curve | None = None
        self.discount = self._discount = self.curve(
            "market.discount_curve", self.section.discount_curve
        )

    def market(self) -> Market:
        """Return the indices with their curves and fixings."""
        curves = {
            name: self.curve(f"market.indices.{name}.curve", given.curve, name)
            for name, given in self.section.indices.items()
            if given.curve is not None
        }
        fixings = self._fixings()
        with located(f"{self.job}: market"):
            return self._known.replace(curves=curves, fixings=fixings)

    def curve(self, key: str, source: Any, index: str | None = None) -> Curve:
        """Read discount factors or zero rates, or bootstrap quotes."""
        if isinstance(source, schema.Quotes):
            return self._bootstrapped(key, source, index)
        values = {"discount_factor": _positive, "zero_rate": _rate}
        quoted = {"rate": tables.text, "instrument": tables.text}
        rows = self.folder.table(source, _PILLARS | values | quoted)
        if any(row.cells.keys() & quoted for row in rows):
            raise InputError(
                f"{self.folder.path / source}: a curve has discount_factor or zero_rate. "
                f'To bootstrap quotes, write {key.split(".")[-1]} = {{ quotes = "{source}" }}.'
            )
        column, numbers = self._column(source, rows, values)
        times = self._pillars(source, rows)
        with located(self.folder.path / source):
            build = Curve if column == "discount_factor" else Curve.from_zero_rates
            return build(times, numbers, as_of=self.as_of)

    def credit(self, name: str, recovery: float) -> Credit:
        """Read CDS spreads, or hazard rates that each hold up to their pillar."""
        values = {"hazard_rate": _hazard, "spread": _rate}
        rows = self.folder.table(name, _PILLARS | values)
        column, numbers = self._column(name, rows, values)
        ends = self._pillars(name, rows)
        tenors = [row.require("tenor")[0] for row in rows] if column == "spread" else []
        with located(self.folder.path / name):
            if tenors:
                spreads = dict(zip(tenors, numbers, strict=True))
                return bootstrap_credit(spreads, recovery=recovery, discount_curve=self.discount)
            if not ends[0]:
                raise InputError("Each hazard rate holds up to its pillar. Remove today's row.")
            return Credit(hazard_rate=Piecewise([0, *ends[:-1]], numbers), recovery=recovery)

    def _column(self, name: str, rows: list[Row], choices: Any) -> tuple[str, list[Any]]:
        """Return the one of some columns that a table uses, and its cells."""
        used = [column for column in choices if any(column in row.cells for row in rows)]
        if len(used) != 1:
            raise InputError(
                f"{self.folder.path / name} needs rows with exactly one of the columns "
                f"{', '.join(choices)}, but has {' and '.join(used) or 'none'}."
            )
        return used[0], [row.require(used[0])[0] for row in rows]

    def _pillars(self, name: str, rows: list[Row]) -> list[float]:
        column, cells = self._column(name, rows, _PILLARS)
        times: list[float] = []
        for row, cell in zip(rows, cells, strict=True):
            with located(row.place):
                day = conventions.after(self.as_of, cell) if column == "tenor" else cell
                time = cell if column == "time" else (day - self.as_of).days / 365
                if time < 0:
                    raise InputError(
                        f"{column} {cell} is before as_of, {self.as_of}. Remove the row."
                    )
                if times and time <= times[-1]:
                    raise InputError(
                        f"{column} {cell} is not after the row above. Sort the rows, once each."
                    )
            times.append(time)
        return times

    def _bootstrapped(self, key: str, source: schema.Quotes, owner: str | None) -> Curve:
        name = source.index or owner
        with located(f"{self.job}: {key}"):
            if name is None:
                raise InputError(
                    'index is missing. Name the index that is quoted, as in index = "ESTR".'
                )
            index, currency = self._known.index(name), self._known.currency
            if owner and index != self._known.index(owner):
                raise InputError(f"index is {name}, but this is the curve of {owner}. Remove it.")
            if currency and index.currency not in (None, currency):
                raise InputError(
                    f"{name} is in {index.currency}, but the job is in {currency}, and mcfarm "
                    "values one currency. Use quotes in that currency."
                )
            self._known = self._known.replace(currency=currency or index.currency)
        parsers = {"instrument": _instrument, "tenor": conventions.period_name, "rate": _rate}
        quotes = []
        for row in self.folder.table(source.quotes, parsers):
            tenor, rate = row.require("tenor", "rate")
            short = conventions.after(self.as_of, tenor) <= conventions.after(
                self.as_of, index.tenor
            )
            usual = "deposit" if short else "ois" if index.overnight else "swap"
            quotes.append((row.cells.get("instrument", usual), tenor, rate))
        with located(f"{self.job}: {key}, from {source.quotes}"):
            options = source.given("quotes", "index")
            return bootstrap(
                quotes, index=index, as_of=self.as_of, discount_curve=self._discount, **options
            )

    def _fixings(self) -> dict[str, dict[datetime.date, float]]:
        fixings: dict[str, dict[datetime.date, float]] = {}
        parsers = {
            "index": lambda _, cell: self._known.index(cell).name,
            "date": tables.date,
            "rate": _rate,
        }
        for row in self.folder.table(self.section.fixings, parsers) if self.section.fixings else []:
            index, date, rate = row.require(*parsers)
            if fixings.setdefault(index, {}).setdefault(date, rate) != rate:
                raise InputError(
                    f"{row.place}: {index} already has another rate on {date}. Keep one."
                )
        return fixings


def _index(name: str, given: schema.IndexSection) -> list[Index]:
    """Return the index that a section defines; none if it only gives a built-in one its curve."""
    terms = given.given("curve")
    if not terms:
        try:
            Market().index(name)
        except InputError as error:
            raise InputError(f"{error} Or define it, with {', '.join(_INDEX_TERMS)}.") from None
        return []
    if name in BUILT_IN:
        return [BUILT_IN[name].replace(**terms)]
    for missing in (term for term in _INDEX_TERMS if term not in terms):
        raise InputError(
            f"{missing} is missing. An index of your own needs {', '.join(_INDEX_TERMS)}."
        )
    return [Index(name, **terms)]
