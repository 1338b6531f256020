"""Interest rate indices."""

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.market import conventions
from mcfarm.values import Value


def day_count_name(name: str, value: object) -> str:
    """Accept a day count that needs no schedule, as an index's must not."""
    return conventions.spelled(name, value, tuple(conventions.DAY_COUNTS)[:-1])


def business_days(name: str, value: object) -> int:
    """Accept a lag. Longer ones would need a convexity adjustment, which is not made."""
    return checks.whole(name, value, least=0, most=10)


def currency_name(name: str, value: object) -> str:
    """Accept a three-letter code."""
    if not (isinstance(value, str) and len(value) == 3 and value.isalpha()):
        raise InputError(f"{name} must be a three-letter code such as EUR, not {value!r}.")
    return value.upper()


@dataclass(frozen=True, eq=False)
class Index(Value):
    """The conventions of a rate. With the tenor "1D" it is overnight, and coupons compound it.

    >>> Index("STIBOR-3M", tenor="3m", day_count="act/360", fixing_lag=2, calendar="Sweden").tenor
    '3M'
    """

    name: str
    _: KW_ONLY
    tenor: str
    day_count: str
    fixing_lag: int
    calendar: str
    currency: str | None = None

    def __post_init__(self) -> None:
        checks.instance("An index's name", self.name, str, "text")
        self._set(
            tenor=conventions.period_name("tenor", self.tenor),
            day_count=day_count_name("day_count", self.day_count),
            fixing_lag=business_days("fixing_lag", self.fixing_lag),
            calendar=conventions.calendar_name("calendar", self.calendar),
            currency=self.currency and currency_name("currency", self.currency),
        )
        if self.overnight and self.fixing_lag:
            raise InputError(
                "fixing_lag must be 0 for an overnight index: lookbacks are not supported."
            )

    @property
    def overnight(self) -> bool:
        """Whether coupons compound this rate daily."""
        return self.tenor == "1D"

    @property
    def spot_lag(self) -> int:
        """The business days from a standard swap's trade date to its start."""
        return 2 if self.overnight and self.name != "SONIA" else self.fixing_lag

    @property
    def fixed_day_count(self) -> str:
        """The day count of a standard swap's fixed leg."""
        return self.day_count if self.overnight else "30E/360"


BUILT_IN = {
    name: Index(
        name, tenor=tenor, day_count=days, fixing_lag=lag, calendar=calendar, currency=money
    )
    for name, tenor, days, lag, calendar, money in [
        *((f"EURIBOR-{n}M", f"{n}M", "ACT/360", 2, "TARGET", "EUR") for n in (1, 3, 6, 12)),
        ("ESTR", "1D", "ACT/360", 0, "TARGET", "EUR"),
        ("SOFR", "1D", "ACT/360", 0, "US-SOFR", "USD"),
        ("SONIA", "1D", "ACT/365F", 0, "UK", "GBP"),
    ]
}

# ISDA's names and the terminals' tickers, in lower case, without punctuation or the currency.
_OTHER_NAMES = {
    "ESTR": r"(€str|estr|ester|eurostr|estron|euroshorttermrate)(ois)?(compound)?",
    "SOFR": r"(sofr|sofrrate)(ois)?(compound)?",
    "SONIA": r"(sonia|wmbasonia|sonion)(ois)?(compound)?",
    **{
        f"EURIBOR-{n}M": rf"euribor(reuters|telerate)?({term})d?|({term})euribor|eur{n:03}m"
        for n in (1, 3, 6, 12)
        for term in [f"{n}m(onths?)?" + "|1y(ear)?" * (n == 12)]
    },
}


def usual_name(name: str, known: Mapping[str, Index]) -> str | None:
    """Return which index ISDA's name or a ticker means, as EUR-EURIBOR-6M or EUR006M Index do."""
    written = re.sub(r"[\s_\-/=.]", "", name).lower()
    # "SOFR Index" is another series: the rate compounded since it began.
    if re.fullmatch(r"(eur\d{3}m|estron|sofrrate|sonion)index", written):
        written = written.removesuffix("index")
    for each, index in known.items():
        pattern = _OTHER_NAMES.get(each) or re.escape(re.sub(r"[\s_\-/=.]", "", each).lower())
        if re.fullmatch(f"({(index.currency or '').lower()})?({pattern})", written):
            return each
    return None
