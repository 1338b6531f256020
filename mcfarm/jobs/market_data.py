"""A job's curves, indices and fixings."""

import datetime
from dataclasses import dataclass
from typing import Any

from mcfarm.errors import InputError
from mcfarm.jobs import curve_tables, fixings, schema
from mcfarm.jobs.problems import located
from mcfarm.jobs.tables.folder import Folder
from mcfarm.market.bootstrap import bootstrap
from mcfarm.market.curve import Curve
from mcfarm.market.indices import BUILT_IN, Index
from mcfarm.market.market import Market

_INDEX_TERMS = ("tenor", "day_count", "fixing_lag", "calendar")


@dataclass
class MarketReader:
    """Reads [market], and other curves. A flat curve stands in for one that cannot be read."""

    folder: Folder
    job: str  # the job file, for messages
    as_of: datetime.date | None
    section: schema.MarketSection

    def __post_init__(self) -> None:
        problems, own, self._known = self.folder.problems, [], Market()
        before = len(problems)
        for name, given in self.section.indices.items():
            with problems.noted(f"{self.job}: market.indices.{name}"):
                own += _index(name, given)
        with problems.noted(f"{self.job}: market"):
            self._known = Market(indices=own, currency=self.section.currency)
        self.sound = self.fixings_sound = self.indices_sound = len(problems) == before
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
        problems = self.folder.problems
        if self.indices_sound:
            before = len(problems)
            likely = list(filter(None, map(self._known.index_name, self.section.indices)))
            history = fixings.read(
                self.folder, [*filter(None, self.section.fixings)], self._known, likely
            )
            self.fixings_sound = len(problems) == before
            with problems.noted(f"{self.job}: market"):
                return self._known.replace(curves=curves, fixings=history)
        self.sound = self.indices_sound = False
        return self._known

    def curve(self, key: str, source: Any, index: str | None = None) -> Curve:
        """Read discount factors or zero rates, or bootstrap quotes."""
        with self.folder.problems.noted():
            if isinstance(source, schema.Quotes):
                return self._bootstrapped(key, source, index)
            return curve_tables.curve(self.folder, source, self.as_of)
        self.sound = False
        return Curve.flat(0.03, as_of=self.as_of)

    def _bootstrapped(self, key: str, source: schema.Quotes, owner: str | None) -> Curve:
        name = source.index or owner
        with located(f"{self.job}: {key}"):
            if self.as_of is None:
                raise InputError("Quotes have real dates. Add as_of to the top of the job.")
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
        quotes = curve_tables.quotes(self.folder, source.quotes, index, self.as_of)
        with located(f"{self.job}: {key}, from {source.quotes}"):
            options = source.given("quotes", "index")
            return bootstrap(
                quotes, index=index, as_of=self.as_of, discount_curve=self._discount, **options
            )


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
