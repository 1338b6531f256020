"""Discount curves."""

import datetime
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from mcfarm.core import checks, display, timeline
from mcfarm.core.timeline import Times
from mcfarm.core.values import Value, plain
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Vector
from mcfarm.market import conventions, currencies
from mcfarm.market.indices import day_count_name

PER_YEAR = {"annual": 1, "semiannual": 2, "quarterly": 4, "monthly": 12}


@dataclass(frozen=True, eq=False)
class Curve(Value):
    """Discount factors P(0, t): log-linear between pillars, with a flat forward past the last.

    From pillar t[k] on, P(0, t) = P(0, t[k]) exp(-f[k] (t - t[k])), where the constant forward rate
    f[k] leads to the next pillar. This is the "raw" method of Hagan and West (2006), "Interpolation
    methods for curve construction".

    Args:
        times: The pillars, increasing, in ACT/365F years or as dates. The pillar (0, 1) is implied.
        discount_factors: Today's value of 1 paid at each pillar.
        as_of: Today's date. With it, pillars and queries may be dates.

    >>> curve = Curve([1, 2], [0.98, 0.95])
    >>> round(curve.discount(1.5), 6), round(curve.forward_rate(1, 2), 6)
    (0.964883, 0.031579)
    """

    times: Any
    discount_factors: Any
    _: KW_ONLY
    as_of: Any = None
    _starts: Vector = field(init=False, repr=False)  # [piece]
    _logs: Vector = field(init=False, repr=False)  # [piece], log P at its start
    _forwards: Vector = field(init=False, repr=False)  # [piece]

    _PARAMETERS = ("discount_factors",)

    def __post_init__(self) -> None:
        as_of = None if self.as_of is None else timeline.to_date("as_of", self.as_of)
        times = timeline.increasing("The curve's times", self.times, as_of)
        factors = checks.array("discount_factors", self.discount_factors, ndim=1)
        if len(factors) != len(times):
            raise InputError(
                f"The curve has {len(times)} times but {len(factors)} discount factors. "
                "Give one discount factor for each time."
            )
        checks.refuse("discount_factors", factors, factors <= 0, "They must be positive.")
        later = times > timeline.TOLERANCE
        today = ~later & (np.abs(factors - 1) > 1e-12)
        checks.refuse("discount_factors", factors, today, "At time 0 it must be 1.")
        wild = later & (np.abs(np.log(factors)) > 2 * times)
        mend = "That is a rate beyond 200% a year. Give discount factors, such as 0.97, not rates."
        checks.refuse("discount_factors", factors, wild, mend)
        if not later.any():
            raise InputError("The curve needs a pillar after time 0. Add one, or use Curve.flat.")
        knots, logs = np.append(0.0, times[later]), np.append(0.0, np.log(factors[later]))
        forwards = -np.diff(logs) / np.diff(knots)
        self._set(times=times, discount_factors=factors, as_of=as_of)
        self._set(_starts=knots, _logs=logs, _forwards=np.append(forwards, forwards[-1]))

    @classmethod
    def flat(cls, rate: float, *, as_of: timeline.Date | None = None) -> Self:
        """Build the curve of one continuously compounded rate.

        Args:
            rate: A decimal a year: 0.03 is 3%.
            as_of: Today's date, so that queries may be dates.

        Returns:
            The curve exp(-rate t), with one pillar, at a year.
        """
        return cls([1.0], [np.exp(-checks.rate("rate", rate))], as_of=as_of)

    @classmethod
    def from_zero_rates(
        cls, times: Times, rates: ArrayLike, *, as_of: timeline.Date | None = None
    ) -> Self:
        """Build the curve from zero rates at its pillars.

        Args:
            times: The pillars, increasing, in years or as dates.
            rates: One for each pillar: decimals a year, continuously compounded, ACT/365F.
            as_of: Today's date, so that pillars and queries may be dates.

        Returns:
            The curve through exp(-rate x time). Between pillars it is log-linear.
        """
        ones = cls(times, np.ones(np.size(rates)), as_of=as_of)
        rates = checks.array("rates", rates, ndim=1)
        mend = "Rates are decimals: write 2.5% as 0.025."
        checks.refuse("rates", rates, np.abs(rates) >= 1, mend)
        return ones.replace(discount_factors=np.exp(-rates * ones.times))

    @property
    def parameters(self) -> dict[str, float]:
        """The discount factor of each pillar after today."""
        return dict(list(super().parameters.items())[int(self.times[0] <= timeline.TOLERANCE) :])

    def _facts(self) -> dict[str, object]:
        times = self.times[self.times > timeline.TOLERANCE]
        rates = -100 * self.log_discount(times) / times
        columns = {"time": times, "discount factor": self.discount(times), "zero rate, %": rates}
        return {"as_of": self.as_of, "pillars": display.Columns(columns)}

    def discount(self, time: Times) -> Any:
        """Return the discount factor P(0, time).

        Args:
            time: Years from today, or a date; or an array of either.

        Returns:
            Today's value of 1 paid then: a float, or an array in the shape of `time`.
        """
        return plain(np.exp(self.log_discount(time)))

    def log_discount(self, time: Times) -> Any:
        """Return log P(0, time)."""
        time = timeline.years("time", time, self.as_of)
        piece = np.searchsorted(self._starts, time, side="right") - 1
        return plain(self._logs[piece] - self._forwards[piece] * (time - self._starts[piece]))

    def zero_rate(
        self, time: Times, *, compounding: str = "continuous", day_count: str = "ACT/365F"
    ) -> float | Vector:
        """Return the rate at which 1 grows to 1 / P(0, time).

        Args:
            time: Years from today, or a date; or an array of either. Today's rate is the limit of
                those just after it.
            compounding: "continuous", "simple", "annual", "semiannual", "quarterly" or "monthly".
            day_count: Measures the time from today, such as "ACT/360". Any but "ACT/365F" needs
                dates.

        Returns:
            A decimal a year: a float, or an array in the shape of `time`.

        >>> curve = Curve.flat(0.03, as_of="2026-01-15")
        >>> round(curve.zero_rate("2027-01-15", compounding="simple", day_count="ACT/360"), 6)
        0.030037
        """
        options = ("continuous", "simple", *PER_YEAR)
        compounding = conventions.spelled("compounding", compounding, options)
        day_count = day_count_name("day_count", day_count)
        years = timeline.years("time", time, self.as_of)
        now = years <= timeline.TOLERANCE
        years = np.where(now, 1 / 365, years)
        lengths = years if day_count == "ACT/365F" else self._lengths(time, years, day_count)
        rates = np.where(now, self._forwards[0] * years, -self.log_discount(years)) / lengths
        if compounding == "simple":
            rates = np.where(now, rates, np.expm1(rates * lengths) / lengths)
        elif compounding != "continuous":
            rates = PER_YEAR[compounding] * np.expm1(rates / PER_YEAR[compounding])
        return rates if rates.ndim else float(rates)

    def _lengths(self, given: Times, years: Vector, day_count: str) -> Vector:
        """Return the year fractions to some dates under another day count."""
        dated = np.asarray(given).dtype.kind == "M"
        dated = dated or all(
            isinstance(x, timeline.Date) for x in np.array(given, dtype=object).flat
        )
        if self.as_of is None or not dated:
            raise InputError(
                f"day_count is {day_count}, which needs dates. Give the times as dates, or leave "
                "day_count out."
            )
        today, days = conventions.day_of(self.as_of), np.rint(365 * years).astype(np.int64).ravel()
        lengths = conventions.accruals(day_count, np.full(len(days), today), today + days)
        for day in days[lengths <= 0]:
            raise InputError(
                f"Under {day_count} no time passes from {self.as_of} to "
                f"{conventions.date_of(today + day)}, so there is no rate. Give a later date."
            )
        return lengths.reshape(years.shape)

    def forward_rate(self, start: Times, end: Times) -> Any:
        """Return the simple rate (P(0, start) / P(0, end) - 1) / (end - start).

        Args:
            start: Years from today, or a date; or an array of either.
            end: Likewise, after `start`. The two broadcast together.

        Returns:
            A decimal a year, ACT/365F: a float, or an array in the broadcast shape.
        """
        start = timeline.years("start", start, self.as_of)
        end = timeline.years("end", end, self.as_of)
        length = accrual(start, end)
        return plain(np.expm1(self.log_discount(start) - self.log_discount(end)) / length)

    def instantaneous_forward(self, time: Times) -> Any:
        """Return f(0, time). At a pillar, it is the rate of the piece that starts there.

        Args:
            time: Years from today, or a date; or an array of either.

        Returns:
            A decimal a year, continuously compounded: a float, or an array in the shape of `time`.
        """
        time = timeline.years("time", time, self.as_of)
        return plain(self._forwards[timeline.interval_of(self._starts, time)])

    def resample(self, times: Times) -> Self:
        """Read this curve at the given times alone.

        Args:
            times: The new pillars, increasing, in years or as dates.

        Returns:
            A curve that agrees with this one at those times, and is log-linear between them.
        """
        times = timeline.increasing("times", times, self.as_of)
        return type(self)(times, self.discount(times), as_of=self.as_of)


def accrual(start: Vector, end: Vector) -> Vector:
    """Return end - start, refusing periods with no length."""
    timeline.in_order(start=start, end=end)
    length = np.asarray(end - start)
    mend = "End the period after it starts."
    checks.refuse("end - start", length, length <= timeline.TOLERANCE, mend)
    return length


class ForeignCurve(NamedTuple):
    """A currency other than the base, with its discount curve and its price today."""

    currency: str
    discount: Curve
    fx_spot: float

    @property
    def number(self) -> int:
        """What stands for its currency in cash flows and observables."""
        return currencies.number_of(self.currency)


@dataclass(frozen=True)
class Curves:
    """Today's curves: all that a product needs to turn its terms into observables."""

    discount: Curve
    projection: Curve
    as_of: datetime.date | None
    projected_on: str = "discount"  # the projection curve's name: this, "forward" or an index's
    currency: str | None = None  # the base currency, if there are others
    foreign: tuple[ForeignCurve, ...] = ()

    @classmethod
    def of(cls, curve: Curve, forward_curve: Curve | None, as_of: timeline.Date | None) -> Self:
        """Check a model's arguments, and settle on their one as-of date."""
        projection = curve if forward_curve is None else forward_curve
        checks.instance("curve", curve, Curve, "a mcfarm.Curve")
        checks.instance("forward_curve", projection, Curve, "a mcfarm.Curve")
        given = (as_of, curve.as_of, projection.as_of)
        dates = sorted({timeline.to_date("as_of", date) for date in given if date is not None})
        if len(dates) > 1:
            raise InputError(
                f"The model and its curves have different as-of dates: {dates[0]} and {dates[1]}. "
                "Give them all the same as_of."
            )
        name = "discount" if forward_curve is None else "forward"
        return cls(curve, projection, dates[0] if dates else None, name)

    @property
    def currencies(self) -> list[str]:
        """The base currency and then the others; none if there is only one."""
        return [self.currency, *(x.currency for x in self.foreign)] if self.currency else []

    def number(self, currency: str | None) -> int:
        """Return the number of one of the currencies. That of the base, or of none, is BASE."""
        if currency is None or currency == self.currency:
            return currencies.BASE
        if not self.foreign:
            raise InputError(
                f"The model has one currency, so it has no {currency}. Leave the currency out, or "
                "use a mcfarm.CrossCurrencyModel."
            )
        name = checks.choice("currency", str(currency).upper(), self.currencies)
        return currencies.BASE if name == self.currency else currencies.number_of(name)

    def of_currency(self, currency: str | None) -> "Curves":
        """Return a foreign currency's own curves. For any other, they are these."""
        for each in (x for x in self.foreign if x.currency == currency):
            return Curves(each.discount, each.discount, self.as_of, f"discount {currency}")
        return self

    def log_prices(self, numbers: ArrayLike, times: Vector) -> Vector:
        """Return the logarithm of what bonds in some currencies cost today, in the base one."""
        logs = np.array(self.discount.log_discount(times))
        for each in self.foreign:
            if (own := np.broadcast_to(np.equal(numbers, each.number), logs.shape)).any():
                logs[own] = each.discount.log_discount(times[own]) + np.log(each.fx_spot)
        return logs

    def basis(self, start: Vector, end: Vector) -> Vector:
        """Return b in 1 + accrual x forward = b P(t, start) / P(t, end). It is constant in t."""
        if self.projection is self.discount:
            return np.ones(np.broadcast(start, end).shape)
        projected = self.projection.log_discount(start) - self.projection.log_discount(end)
        discounted = self.discount.log_discount(start) - self.discount.log_discount(end)
        return np.asarray(np.exp(projected - discounted))
