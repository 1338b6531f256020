"""Discount curves."""

import datetime
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np

from mcfarm import checks, clock, display
from mcfarm.clock import Times
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Vector
from mcfarm.values import Value, plain


@dataclass(frozen=True, eq=False)
class Curve(Value):
    """Discount factors: log-linear between pillars, with a flat forward past the last.

    The pillar (0, 1) is implied. Given `as_of`, pillars and queries may be dates.

    >>> curve = Curve([1, 2], [0.98, 0.95])
    >>> round(curve.discount(1.5), 6), round(curve.forward_rate(1, 2), 6)
    (0.964883, 0.031579)
    """

    times: Times
    discount_factors: Any
    _: KW_ONLY
    as_of: Any = None
    _starts: Vector = field(init=False, repr=False)  # [piece]
    _logs: Vector = field(init=False, repr=False)  # [piece], log P at its start
    _forwards: Vector = field(init=False, repr=False)  # [piece]

    _PARAMETERS = ("discount_factors",)

    def __post_init__(self) -> None:
        as_of = None if self.as_of is None else clock.to_date("as_of", self.as_of)
        times = clock.increasing("The curve's times", self.times, as_of)
        factors = checks.array("discount_factors", self.discount_factors, ndim=1)
        if len(factors) != len(times):
            raise InputError(
                f"The curve has {len(times)} times but {len(factors)} discount factors. "
                "Give one discount factor for each time."
            )
        checks.refuse("discount_factors", factors, factors <= 0, "They must be positive.")
        later = times > clock.TOLERANCE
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
    def flat(cls, rate: float, *, as_of: clock.Date | None = None) -> Self:
        """Build the curve of one continuously compounded rate."""
        return cls([1.0], [np.exp(-checks.rate("rate", rate))], as_of=as_of)

    @classmethod
    def from_zero_rates(cls, times: Times, rates: Any, *, as_of: clock.Date | None = None) -> Self:
        """Build the curve from continuously compounded ACT/365F zero rates at its pillars."""
        ones = cls(times, np.ones(np.size(rates)), as_of=as_of)
        rates = checks.array("rates", rates, ndim=1)
        checks.refuse(
            "rates", rates, np.abs(rates) >= 1, "Rates are decimals: write 2.5% as 0.025."
        )
        return ones.replace(discount_factors=np.exp(-rates * ones.times))

    @property
    def parameters(self) -> dict[str, float]:
        """The discount factor of each pillar after today."""
        return dict(list(super().parameters.items())[int(self.times[0] <= clock.TOLERANCE) :])

    def _facts(self) -> dict[str, Any]:
        times = self.times[self.times > clock.TOLERANCE]
        rates = -100 * self.log_discount(times) / times
        columns = {"time": times, "discount factor": self.discount(times), "zero rate, %": rates}
        return {"as_of": self.as_of, "pillars": display.Columns(columns)}

    def discount(self, time: Times) -> Any:
        """Return P(0, time)."""
        return plain(np.exp(self.log_discount(time)))

    def log_discount(self, time: Times) -> Any:
        """Return log P(0, time)."""
        time = clock.years("time", time, self.as_of)
        piece = np.searchsorted(self._starts, time, side="right") - 1
        return plain(self._logs[piece] - self._forwards[piece] * (time - self._starts[piece]))

    def forward_rate(self, start: Times, end: Times) -> Any:
        """Return the simple rate (P(0, start) / P(0, end) - 1) / (end - start)."""
        start, end = clock.years("start", start, self.as_of), clock.years("end", end, self.as_of)
        length = accrual(start, end)
        return plain(np.expm1(self.log_discount(start) - self.log_discount(end)) / length)

    def instantaneous_forward(self, time: Times) -> Any:
        """Return f(0, time). At a pillar, it is the rate of the piece that starts there."""
        time = clock.years("time", time, self.as_of)
        return plain(self._forwards[clock.interval_of(self._starts, time)])

    def resample(self, times: Times) -> Self:
        """Return the curve that reads this one at the given times alone."""
        times = clock.increasing("times", times, self.as_of)
        return type(self)(times, self.discount(times), as_of=self.as_of)


def accrual(start: Vector, end: Vector) -> Vector:
    """Return end - start, refusing periods with no length."""
    clock.in_order(start=start, end=end)
    length = np.asarray(end - start)
    checks.refuse(
        "end - start", length, length <= clock.TOLERANCE, "End the period after it starts."
    )
    return length


@dataclass(frozen=True)
class Curves:
    """Today's curves: all that a product needs to turn its terms into observables."""

    discount: Curve
    projection: Curve
    as_of: datetime.date | None
    projected_on: str = "discount"  # the projection curve's name: this, "forward" or an index's

    @classmethod
    def of(cls, curve: Curve, forward_curve: Curve | None, as_of: clock.Date | None) -> Self:
        """Check a model's arguments, and settle on their one as-of date."""
        projection = curve if forward_curve is None else forward_curve
        checks.instance("curve", curve, Curve, "a mcfarm.Curve")
        checks.instance("forward_curve", projection, Curve, "a mcfarm.Curve")
        given = (as_of, curve.as_of, projection.as_of)
        dates = sorted({clock.to_date("as_of", date) for date in given if date is not None})
        if len(dates) > 1:
            raise InputError(
                f"The model and its curves have different as-of dates: {dates[0]} and {dates[1]}. "
                "Give them all the same as_of."
            )
        name = "discount" if forward_curve is None else "forward"
        return cls(curve, projection, dates[0] if dates else None, name)

    def basis(self, start: Vector, end: Vector) -> Vector:
        """Return b in 1 + accrual x forward = b P(t, start) / P(t, end). It is constant in t."""
        if self.projection is self.discount:
            return np.ones(np.broadcast(start, end).shape)
        projected = self.projection.log_discount(start) - self.projection.log_discount(end)
        discounted = self.discount.log_discount(start) - self.discount.log_discount(end)
        return np.asarray(np.exp(projected - discounted))
