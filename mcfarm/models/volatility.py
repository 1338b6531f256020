"""Volatilities of the LIBOR market model's forwards.

Over a step from s to t, a forward with instantaneous volatility v takes the constant volatility
sqrt(integral of v(u)^2 du / (t - s)), so its variance is right at any step size. v is zero after
the fixing. It is relative under lognormal dynamics (0.2 is 20%) and absolute under normal ones
(0.01 is 100 bp), in both cases over one year.

For the piecewise constant forms, see Brigo and Mercurio (2006), "Interest Rate Models: Theory and
Practice", chapter 6.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from mcfarm.core import checks, timeline
from mcfarm.core.timeline import Times
from mcfarm.core.values import Value
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Cube, Matrix, OutMatrix, Vector, kernel


class Volatility(Value, ABC):
    """The instantaneous volatility of each period's forward, up to its fixing."""

    SUM: ClassVar[tuple[str, ...]] = ()  # parameters whose sum cannot be negative
    SHAPE: ClassVar[tuple[str, ...]] = ()  # the parameters that it is not proportional to

    def matrix(self, times: Times, tenor: Times) -> Matrix:
        """Return each forward's volatility over each step.

        Args:
            times: The bounds of the steps, increasing, in years.
            tenor: The bounds of the periods, increasing, in years.

        Returns:
            [step, period]: the root mean square of the instantaneous volatility, which is zero
            after the period's fixing.
        """
        times, tenor = timeline.increasing("times", times), timeline.increasing("tenor", tenor)
        return self.between(times[:-1], times[1:], tenor)

    def between(self, begins: Vector, ends: Vector, tenor: Vector) -> Matrix:
        """Return what `matrix` does, for checked steps that need not follow each other."""
        begins, ends, fixings = begins[:, None], ends[:, None], tenor[:-1]
        variances = self._variances(np.minimum(begins, fixings), np.minimum(ends, fixings), tenor)
        alive = begins < fixings - timeline.TOLERANCE
        roots = np.sqrt(np.abs(variances) * (alive / (ends - begins)))
        return np.copysign(roots, variances, out=roots)

    def starting_points(self) -> list["Volatility"]:
        """Return where a calibration starts: here, and wherever else is worth a search."""
        return [self]

    @abstractmethod
    def _variances(self, begin: Matrix, end: Matrix, tenor: Vector) -> Matrix:
        """Integrate v abs(v) from begin[step, period] to end, both at or before the fixing."""


def _no_dates(name: str, times: Times) -> Times:
    if isinstance(times, Iterable) and any(map(timeline.is_date, times)):
        raise InputError(f"A volatility's {name} cannot be dates. Give year fractions: days / 365.")
    return times


@dataclass(frozen=True, eq=False)
class Abcd(Volatility):
    """(a + b s) exp(-c s) + d, where s is the time left to the fixing.

    The form is from Rebonato (2002), "Modern Pricing of Interest-Rate Derivatives". Its square is
    integrated in closed form. It must never be negative. Volatilities are decimals over one year:
    relative under lognormal dynamics, and absolute under normal ones.

    Args:
        a: A volatility: a + d is that at the fixing.
        b: The slope that makes the hump, in volatility for each year of s.
        c: The rate at which the hump decays, for each year of s.
        d: The volatility long before the fixing, if c is positive.
        fixed: The names of the parameters that a calibration must leave alone.

    >>> volatility = Abcd(0.1, 0.2, 0.7, 0.15, fixed=["c", "d"])
    >>> volatility.free_parameters
    {'a': 0.1, 'b': 0.2}
    >>> volatility.matrix(times=[0, 1, 2], tenor=[0, 1, 2, 3]).round(4)
    array([[0.    , 0.2859, 0.2888],
           [0.    , 0.    , 0.2859]])
    """

    a: float
    b: float
    c: float
    d: float
    _: KW_ONLY
    fixed: Collection[str] = ()

    _PARAMETERS = ("a", "b", "c", "d")
    _RANGES = (("c", 0.0, np.inf), ("d", 0.0, np.inf))  # so that it levels off
    SUM = ("a", "d")
    SHAPE = ("c",)

    def __post_init__(self) -> None:
        self._set(**{name: checks.number(name, getattr(self, name)) for name in self._PARAMETERS})
        checks.instance("fixed", self.fixed, Collection, 'a list of names, such as ["c", "d"]')
        fixed = {checks.choice("parameter in fixed", name, self._PARAMETERS) for name in self.fixed}
        self._set(fixed=tuple(sorted(fixed)))
        self._check_up_to(0.0)

    @property
    def free_parameters(self) -> dict[str, float]:
        """The parameters that are not fixed."""
        return {name: x for name, x in self.parameters.items() if name not in self.fixed}

    def starting_points(self) -> list[Volatility]:
        """Add a typical hump, because a search from a small c can end at a straight line."""
        level = max(self.a + self.d, self.d)
        return [self, self.replace(a=0.0, b=level / 2, c=1.0, d=level)]

    def _check_up_to(self, longest: float) -> None:
        turn = 1 / self.c - self.a / self.b if self.b and self.c else 0.0
        for left in (0.0, min(max(turn, 0.0), longest), longest):
            with np.errstate(over="ignore", invalid="ignore"):
                value = (self.a + self.b * left) * np.exp(-self.c * left) + self.d
            if not -1e-15 <= value < 1e100:
                raise InputError(
                    f"{self!r} gives the volatility {value:g} at {left:g} years before a fixing. "
                    "Choose a, b, c and d so that it is finite and never negative."
                )

    def _variances(self, begin: Matrix, end: Matrix, tenor: Vector) -> Matrix:
        from scipy.special import hyp1f1  # slow to import

        length, left = end - begin, tenor[:-1] - end
        self._check_up_to(float((left + length).max(initial=0.0)))
        lengths, which = np.unique(length, return_inverse=True)  # few differ, and hyp1f1 is slow

        def moment(power: int, rate: float) -> Matrix:
            """Integrate u^power exp(-rate u) from 0 to length, stably as the rate tends to 0."""
            n = power + 1
            return (lengths**n / n * hyp1f1(n, n + 1, -rate * lengths))[which]

        # At u before the end of the step, the volatility is (level + slope u) exp(-c u) + d.
        c, d, damping = self.c, self.d, np.exp(-self.c * left)
        level, slope = (self.a + self.b * left) * damping, self.b * damping
        hump = level * moment(0, c) + slope * moment(1, c)
        square = level**2 * moment(0, 2 * c) + slope**2 * moment(2, 2 * c)
        square += 2 * level * slope * moment(1, 2 * c)
        return np.maximum(square + 2 * d * hump + d**2 * length, 0.0)


@dataclass(frozen=True, eq=False)
class PiecewiseVolatility(Volatility):
    """A volatility that is constant on each cell of a table, by time and by time to the fixing.

    Args:
        starts: Increasing years from 0. Row k holds from the time starts[k] on.
        maturities: Increasing years from 0. Column m holds for a time to the fixing from
            maturities[m] up.
        values: [start, maturity], or one number for all cells. They are decimals over one year:
            relative under lognormal dynamics, and absolute under normal ones.
        signed: Whether a cell may be negative, and so move its forwards against the others. A step
            then integrates v abs(v), and takes the sign of the result.

    >>> PiecewiseVolatility([0], [0, 1], [[0.3, 0.2]]).matrix([0, 1, 2], [0, 2, 3])[:, 1]
    array([0.2, 0.3])
    """

    starts: Any
    maturities: Any
    values: Any
    _: KW_ONLY
    signed: bool = False

    _PARAMETERS = ("values",)
    _RANGES = (("values", -np.inf, np.inf),)

    def __post_init__(self) -> None:
        starts = timeline.from_zero("starts", _no_dates("starts", self.starts))
        maturities = timeline.from_zero("maturities", self.maturities)
        values, shape = checks.array("volatility", self.values), (len(starts), len(maturities))
        if not checks.flag("signed", self.signed):
            checks.not_negative("volatility", values)
        if values.shape not in ((), shape):
            raise InputError(
                f"values must be one number or have shape [starts, maturities] = {shape}, "
                f"not {values.shape}."
            )
        values = checks.frozen(np.broadcast_to(values, shape))
        self._set(starts=starts, maturities=maturities, values=values)

    def starting_points(self) -> list[Volatility]:
        """Let a fit make a cell negative, as finmath-lib's does."""
        return [self.replace(signed=True)]

    def _variances(self, begin: Matrix, end: Matrix, tenor: Vector) -> Matrix:
        total = np.zeros(begin.shape)
        starts, maturities = np.append(self.starts, np.inf), np.append(self.maturities, np.inf)
        _integrate_squares(self.values, starts, maturities, begin, end, tenor, total)
        return total


@kernel
def _integrate_squares(
    values: Matrix,
    starts: Vector,  # with infinity last, as the maturities have
    maturities: Vector,
    begin: Matrix,
    end: Matrix,
    fixings: Vector,
    total: OutMatrix,
) -> None:
    for step in range(total.shape[0]):
        k = m = 0  # neighbouring periods start in nearly the same cell
        for period in range(total.shape[1]):
            now, last, fixing = begin[step, period], end[step, period], fixings[period]
            while now < last:
                while starts[k + 1] <= now:
                    k += 1
                while starts[k] > now:
                    k -= 1
                while fixing - maturities[m + 1] > now:
                    m += 1
                while fixing - maturities[m] <= now:
                    m -= 1
                following = min(last, starts[k + 1], fixing - maturities[m])
                total[step, period] += values[k, m] * abs(values[k, m]) * (following - now)
                now = following


@dataclass(frozen=True, eq=False)
class StepTable(Value):
    """Numbers [step, period, ...] given on the steps between `times`."""

    times: Any
    values: Any

    _PARAMETERS = ("values",)

    def _keep(self, name: str, values: Matrix) -> None:
        times = timeline.periods("times", _no_dates("times", self.times))
        if len(values) != len(times) - 1 or not values.size:
            raise InputError(
                f"{name} has shape {values.shape}, but the times make {len(times) - 1} steps. "
                "Give one row for each step, from times[j] to times[j + 1]."
            )
        self._set(times=times, values=values)

    def check_covers(self, latest: float, tenor: Vector) -> None:
        """Refuse a tenor with other periods, or a time after the last step with a live forward."""
        if self.values.shape[1] != len(tenor) - 1:
            raise InputError(
                f"The volatility is given for {self.values.shape[1]} periods, but the tenor has "
                f"{len(tenor) - 1}. Give one column for each period."
            )
        if min(latest, tenor[-2]) > self.times[-1] + timeline.TOLERANCE:
            raise InputError(
                f"The volatility is given up to time {self.times[-1]:g}, but is needed up to "
                f"{min(latest, tenor[-2]):g}. Add steps to it, or stop earlier."
            )


@dataclass(frozen=True, eq=False)
class VolatilityMatrix(StepTable, Volatility):
    """A volatility for each step of time and each period of the tenor.

    Args:
        times: The bounds of the steps: increasing years from 0.
        values: [step, period], which holds from times[step] to times[step + 1]. They are decimals
            over one year: relative under lognormal dynamics, and absolute under normal ones.

    A year at 10% and a year at 20% have the root mean square 15.81%:

    >>> volatility = VolatilityMatrix([0, 1, 2], [[0.0, 0.1], [0.0, 0.2]])
    >>> volatility.matrix(times=[0, 2], tenor=[0, 2, 3]).round(4)
    array([[0.    , 0.1581]])
    """

    def __post_init__(self) -> None:
        self._keep("volatility", checks.not_negative("volatility", self.values, ndim=2))

    def _variances(self, begin: Matrix, end: Matrix, tenor: Vector) -> Matrix:
        self.check_covers(end.max(initial=0.0), tenor)
        total = np.zeros(begin.shape)
        for row, (start, stop) in zip(self.values, pairwise(self.times), strict=True):
            total += row**2 * np.maximum(np.minimum(end, stop) - np.maximum(begin, start), 0.0)
        return total


@dataclass(frozen=True, eq=False)
class Loadings(StepTable):
    """values[step, period, factor]: volatility and correlation in one."""

    _RANGES = (("values", -np.inf, np.inf),)

    def __post_init__(self) -> None:
        self._keep("loadings", checks.array("loadings", self.values, ndim=3))

    def between(self, begins: Vector, ends: Vector, tenor: Vector) -> Cube:
        """Return the loadings on steps that each lie within one of ours."""
        self.check_covers(ends.max(initial=0.0), tenor)
        step = np.minimum(timeline.interval_of(self.times, begins), len(self.values) - 1)
        inner = np.append(self.times[1:-1], np.inf)[step]
        for knot in inner[ends > inner + timeline.TOLERANCE][:1]:
            raise InputError(
                f"The loadings change at {knot:g}, inside a step. Add it to the times."
            )
        return self.values[step] * (begins[:, None] < tenor[:-1] - timeline.TOLERANCE)[..., None]
