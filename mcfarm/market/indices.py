"""Interest rate indices."""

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
