"""What a custom product can observe on its dates.

Each is the ratio of two sets of cash flows: a swap rate is its floating leg over its annuity. So it
is bound to the curves as any trade is, and the same ratio at an earlier time is its forward value.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from mcfarm.core import checks, timeline
from mcfarm.core.timeline import Time
from mcfarm.core.values import Value
from mcfarm.errors import InputError
from mcfarm.market import conventions, currencies, schedule
from mcfarm.market.currencies import Pair
from mcfarm.products import cash_flows
from mcfarm.products.base import Check
from mcfarm.products.cash_flows import MODEL_INDEX, CashFlows
from mcfarm.products.legs import FixedCoupons
from mcfarm.products.reference_data import ReferenceData
from mcfarm.products.trades import terms
from mcfarm.products.trades.linear import Swap

Ratio = tuple[CashFlows, CashFlows]


class Observation(Value, ABC):
    """A number that the market gives on each date."""

    index: str | None = None
    currency: str | None = None

    def __post_init__(self) -> None:
        for name, given in self._given().items():
            if given is not None and name != "maturity":
                self._set(**{name: _CHECKS[name](name, given)})

    @abstractmethod
    def ratio(self, time: float, data: ReferenceData | None) -> Ratio:
        """Return its two sets of cash flows, as it is seen at a time. Data needs an as-of date."""

    def fixing(self, day: int, data: ReferenceData) -> float | None:
        """Return its value on a past day, if it is a kind that the market keeps."""
        return None

    def _swap_rate(
        self, time: float, data: ReferenceData | None, tenor: str, fixed: dict[str, str] | None
    ) -> Ratio:
        """Return that of a spot swap on the index. Without `fixed` terms, it has one coupon."""
        if data is None:
            raise InputError(f"{self.index} has real dates, so the curve needs an as-of date.")
        index = data.market.index(str(self.index))
        if self.currency not in (None, index.currency or self.currency):
            raise InputError(
                f"{index.name} is in {index.currency}, not {self.currency}. Correct one."
            )
        day = conventions.moved(index.calendar, data.today + round(365 * time), 0)
        start = conventions.date_of(conventions.moved(index.calendar, day, index.spot_lag))
        own = {"fixed_frequency": tenor, "float_frequency": tenor} if fixed is None else fixed
        swap = Swap(
            side="payer",
            start=start,
            end=conventions.after(start, tenor),
            notional=1.0,
            fixed_rate=0.0,
            index=index.name,
            **{"fixed_day_count": index.fixed_day_count, **own},  # type: ignore[arg-type]
        )
        data = swap._own(replace(data, doubts={}))  # the swap is not the user's own
        floating, fixed_leg = swap._legs(data)
        annuity = FixedCoupons((floating if fixed is None else fixed_leg).periods, 1.0, rate=1.0)
        above, below = (
            cash_flows.joined([part.flows for part in leg.parts(data)[:1]])
            for leg in (floating, annuity)
        )
        return _in(index.currency or self.currency, above, below)


def _tenor(name: str, value: object) -> str | float:
    period = isinstance(value, str)
    return conventions.period_name(name, value) if period else checks.positive(name, value)


def _period(tenor: str | float) -> str:
    if not isinstance(tenor, str):
        raise InputError(f'With an index, give the tenor as a period such as "10Y", not {tenor}.')
    return tenor


def _in(currency: str | None, above: CashFlows, below: CashFlows) -> Ratio:
    for flows in (above, below):
        cash_flows.currencies(flows)[:] = currencies.number_of(currency or "")
    return above, below


_CHECKS: dict[str, Check] = {
    **terms.CHECKS,
    **dict.fromkeys(("tenor", "fixed_frequency", "float_frequency"), _tenor),
    "pair": lambda name, text: "/".join(Pair.of(name, text)[:2]),
}


@dataclass(frozen=True, eq=False)
class Rate(Observation):
    """The simple interest rate that fixes on each date, as a decimal a year.

    Args:
        tenor: The length of its period, such as "6M", or in years. A term index has its own. With
            an overnight index, the rate is the one that is expected over the period, as it starts.
        index: A name such as "EURIBOR-6M", which brings its curve, its spot lag, its day count and
            its past fixings. Without one, the period starts on the date itself, on the model's
            curve, and accrues by its length in years.
        currency: That of a rate with no index. By default, the product's.

    >>> import mcfarm as mc
    >>> mc.custom.Rate("6m"), mc.custom.Rate(index="EURIBOR-3M")
    (Rate(tenor='6M'), Rate(index='EURIBOR-3M'))
    """

    tenor: str | float | None = None
    _: KW_ONLY
    index: str | None = None
    currency: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.tenor, str) and self.tenor[:1].isalpha() and self.index is None:
            raise InputError(f"Give an index by its keyword, as in Rate(index={self.tenor!r}).")
        super().__post_init__()
        if self.tenor is None and self.index is None:
            raise InputError('A Rate needs a tenor, as in Rate("6M"), or an index.')

    def ratio(self, time: float, data: ReferenceData | None) -> Ratio:
        """Return one coupon, and its accrual."""
        if self.index is None:
            start, end = np.array(
                [[time], [time + (years := conventions.nominal_years(self.tenor or 0.0))]]
            )
            coupon = cash_flows.floating(MODEL_INDEX, start, end, 1.0)
            return _in(self.currency, coupon, cash_flows.fixed(start, end, years))
        tenor = self.tenor
        if data and not (index := data.market.index(self.index)).overnight:
            if tenor not in (None, index.tenor):
                raise InputError(
                    f"{index.name} runs for {index.tenor}, not {tenor}. Drop the tenor."
                )
            tenor = index.tenor
        if data and tenor is None:
            raise InputError(f'{self.index} is an overnight index. Give it a tenor, such as "3M".')
        return self._swap_rate(time, data, _period(tenor or ""), None)

    def fixing(self, day: int, data: ReferenceData) -> float | None:
        """Read a term index's fixing, which is that of the next business day on a holiday."""
        if self.index is None or (index := data.market.index(self.index)).overnight:
            return None
        return data.fixing(index, conventions.moved(index.calendar, day, 0))


@dataclass(frozen=True, eq=False)
class SwapRate(Observation):
    """The par rate of the swap that starts on each date, as a decimal a year.

    Args:
        tenor: The swap's length, such as "10Y", or in years.
        index: The name of its floating rate, such as "EURIBOR-6M", which gives it real dates from
            the spot date on. Without one, its periods are exact years on the model's curve.
        fixed_frequency: The length of its fixed periods.
        float_frequency: That of its floating ones. By default the index's, or else "6M".
        fixed_day_count: That of its fixed leg, if it has an index. By default, the usual one.
        currency: That of a swap with no index. By default, the product's.

    >>> import mcfarm as mc
    >>> mc.custom.SwapRate("10Y", index="EURIBOR-6M").tenor
    '10Y'
    """

    tenor: str | float
    _: KW_ONLY
    index: str | None = None
    fixed_frequency: str | float = "1Y"
    float_frequency: str | float | None = None
    fixed_day_count: str | None = None
    currency: str | None = None

    def ratio(self, time: float, data: ReferenceData | None) -> Ratio:
        """Return the floating leg, and the annuity."""
        if self.index is not None:
            names = "fixed_frequency", "float_frequency", "fixed_day_count"
            given = {x: _period(getattr(self, x)) for x in names if getattr(self, x)}
            return self._swap_rate(time, data, _period(self.tenor), given)
        if self.fixed_day_count:
            raise InputError("fixed_day_count needs real dates. Give the SwapRate an index too.")
        floating, fixed = (
            schedule.regular(
                time,
                time + conventions.nominal_years(self.tenor),
                conventions.nominal_years(period),
                None,
            )
            for period in (self.float_frequency or "6M", self.fixed_frequency)
        )
        leg = cash_flows.floating(MODEL_INDEX, floating[:-1], floating[1:], 1.0)
        return _in(self.currency, leg, cash_flows.fixed(fixed[:-1], fixed[1:], np.diff(fixed)))


@dataclass(frozen=True, eq=False)
class Bond(Observation):
    """The price on each date of a zero bond that pays 1, on the discount curve.

    Args:
        tenor: How long after each date it pays, such as "5Y", or in years.
        maturity: In the place of that, when it pays, in years from today or as a date. From then
            on it is 1.
        currency: By default, the product's.

    >>> import mcfarm as mc
    >>> mc.custom.Bond("5Y"), mc.custom.Bond(maturity=10)
    (Bond(tenor='5Y'), Bond(maturity=10))
    """

    tenor: str | float | None = None
    _: KW_ONLY
    maturity: Time | None = None
    currency: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.tenor is None) == (self.maturity is None):
            raise InputError('Give a Bond either a tenor, as in Bond("5Y"), or a maturity.')

    def ratio(self, time: float, data: ReferenceData | None) -> Ratio:
        """Return the bond, and cash on the date."""
        if self.maturity is None:
            end = time + conventions.nominal_years(self.tenor or 0.0)
        elif data and timeline.is_date(self.maturity):  # which may have passed
            day = conventions.day_of(timeline.to_date("maturity", self.maturity))
            end = max((day - data.today) / 365, time)
        else:
            end = max(float(timeline.years("maturity", self.maturity)), time)
        return _in(
            self.currency, cash_flows.fixed(time, end, 1.0), cash_flows.fixed(time, time, 1.0)
        )


@dataclass(frozen=True, eq=False)
class FxRate(Observation):
    """The FX rate on each date, for delivery on that date.

    Args:
        pair: Such as "EURUSD", for the USD that one EUR buys. Its past values are the market's
            fixings of that pair.

    >>> import mcfarm as mc
    >>> mc.custom.FxRate("eurusd").pair
    'EUR/USD'
    """

    pair: str

    def ratio(self, time: float, data: ReferenceData | None) -> Ratio:
        """Return a unit of each currency on the date."""
        first, second = (cash_flows.fixed(time, time, 1.0) for _ in range(2))
        for flows, name in zip((first, second), self.pair.split("/"), strict=True):
            cash_flows.currencies(flows)[:] = currencies.number_of(name)
        return first, second

    def fixing(self, day: int, data: ReferenceData) -> float | None:
        """Read the pair's fixing."""
        return data.fx_fixing(Pair.of("pair", self.pair), day)
