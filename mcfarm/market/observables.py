"""The one protocol between products and models: a table of what to observe on each path."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcfarm.core import timeline
from mcfarm.kernels.jit import IntVector, Matrix, Vector
from mcfarm.market.curve import Curves, accrual

NUMERAIRE = -1.0  # an asset is this, an `overnight_account`, or the maturity of a zero bond
NO_STATE = -1
NO_FIXING = -1


def overnight_account(ends: Vector) -> Vector:
    """Return the assets that earn the overnight rate, for coupons that compound until `ends`.

    They are below NUMERAIRE, and are the same as it unless a model's numeraire earns a term rate.
    The function is its own inverse.
    """
    return 2 * NUMERAIRE - ends


@dataclass(frozen=True, eq=False)
class Observables:
    """Rows of shift + state variable + sum of amount x fixing x asset / unit, each at one time.

    The numeraire, bonds, forward rates and deflated values are all such rows, so a model
    evaluates this one form and knows no product. Cash is the bond that matures at the row's time.
    A fixing is the value of an earlier row, of a time no later. That is how a path remembers.

    Each asset and each unit has a currency's number, which a model with one currency can ignore.
    NUMERAIRE is that currency's bank account, and a state variable is that of the unit's currency.
    """

    times: Vector  # [row]
    units: Vector  # [row], the asset in which the row is counted
    shifts: Vector  # [row]
    states: IntVector  # [row], the number of one of the model's state variables, or NO_STATE
    counts: IntVector  # [row], how many of the terms belong to it
    assets: Vector  # [term]
    amounts: Vector  # [term]
    fixings: IntVector  # [term], a row, or NO_FIXING for 1
    currencies: NDArray[np.int32]  # [term]
    unit_currencies: NDArray[np.int32]  # [row]

    def __len__(self) -> int:
        return len(self.times)

    @property
    def offsets(self) -> IntVector:
        """[row + 1]: where each row's terms start."""
        return np.append(0, np.cumsum(self.counts))

    @property
    def horizon(self) -> float:
        """The longest bond in the table."""
        return float(max(self.units.max(initial=0.0), self.assets.max(initial=0.0)))

    @property
    def owners(self) -> IntVector:
        """[term]: the row of each term."""
        return np.repeat(np.arange(len(self)), self.counts)

    def portfolio(self, row: int) -> tuple[Vector, Vector]:
        """Return one row's assets and amounts, with one amount for each asset."""
        terms = slice(*self.offsets[row : row + 2])
        seconds = np.rint(self.assets[terms] * timeline.SECONDS_A_YEAR)
        _, first, asset = np.unique(seconds, return_index=True, return_inverse=True)
        return self.assets[terms][first], np.bincount(asset, self.amounts[terms]).astype(float)

    def without_zeros(self) -> Self:
        """Leave out the terms whose amount is 0."""
        kept = self.amounts != 0
        names = "assets", "amounts", "fixings", "currencies"
        terms = {name: getattr(self, name)[kept] for name in names}
        return replace(self, counts=np.bincount(self.owners[kept], minlength=len(self)), **terms)

    def in_currency(self, number: int) -> Self:
        """Return the same rows for another currency. Deflated ones stay in the base currency."""
        own = (self.units != NUMERAIRE) | (self.states != NO_STATE)
        units = (number * own).astype(np.int32)
        return replace(
            self, currencies=np.full_like(self.currencies, number), unit_currencies=units
        )

    @classmethod
    def portfolios(
        cls,
        times: ArrayLike,
        assets: ArrayLike,
        amounts: ArrayLike,
        *,
        units: ArrayLike = NUMERAIRE,
        shifts: ArrayLike = 0.0,
        states: ArrayLike = NO_STATE,
    ) -> Self:
        """Make a row for each element of `times`. Assets and amounts have a last axis of terms.

        By default a row is its portfolio's deflated value.
        """
        terms = np.broadcast_shapes(np.shape(assets), np.shape(amounts))
        shape = np.broadcast_shapes(terms[:-1], *map(np.shape, (times, units, shifts, states)))

        def flat(values: ArrayLike, *last: int) -> Vector:
            return np.full(shape + last, values, float).ravel()

        return cls(
            times=flat(times),
            units=flat(units),
            shifts=flat(shifts),
            states=np.asarray(flat(states), dtype=np.int64),
            counts=np.full(math.prod(shape), terms[-1]),
            assets=flat(assets, terms[-1]),
            amounts=flat(amounts, terms[-1]),
            fixings=np.full(math.prod(shape) * terms[-1], NO_FIXING),
            currencies=np.zeros(math.prod(shape) * terms[-1], np.int32),
            unit_currencies=np.zeros(math.prod(shape), np.int32),
        )

    @classmethod
    def numeraire(cls, times: Vector) -> Self:
        """N(t)."""
        return cls.portfolios(times, [NUMERAIRE], [1.0], units=times)

    @classmethod
    def deflators(cls, times: Vector, maturities: Vector | None = None) -> Self:
        """1 / N(t) or, given maturities, P(t, T) / N(t)."""
        return cls.portfolios(times, (times if maturities is None else maturities)[:, None], [1.0])

    @classmethod
    def fx_rates(
        cls, times: Vector, first: ArrayLike, second: ArrayLike, deliveries: Vector | None = None
    ) -> Self:
        """The second currency for one of the first, at each time: the spot, or the forward."""
        ends = times if deliveries is None else deliveries
        rows = cls.portfolios(times, ends[:, None], [1.0], units=ends)
        rows.currencies[:], rows.unit_currencies[:] = first, second
        return rows

    @classmethod
    def bonds(cls, times: Vector, maturities: Vector) -> Self:
        """P(t, T): 1 at its maturity, and 0 once it has been paid."""
        alive = np.asarray(times <= maturities + timeline.TOLERANCE)
        assets = np.where(times < maturities - timeline.TOLERANCE, maturities, times)
        return cls.portfolios(times, assets[..., None], alive[..., None], units=times)

    @classmethod
    def forward_bonds(cls, times: Vector, starts: Vector, ends: Vector) -> Self:
        """P(t, end) / P(t, start), which stays at its fixing once the period has started."""
        timeline.in_order(start=starts, end=ends)
        return cls.portfolios(np.minimum(times, starts), ends[..., None], [1.0], units=starts)

    @classmethod
    def forward_rates(cls, curves: Curves, times: Vector, starts: Vector, ends: Vector) -> Self:
        """The projected rate (b P(t, start) / P(t, end) - 1) / accrual, or its fixing."""
        length = accrual(starts, ends)
        amounts = np.asarray(curves.basis(starts, ends) / length)[..., None]
        seen = np.minimum(times, starts)
        return cls.portfolios(seen, starts[..., None], amounts, units=ends, shifts=-1 / length)

    @classmethod
    def state(cls, times: Vector, variables: ArrayLike, *, shifts: ArrayLike = 0.0) -> Self:
        """The model's own state variables, plus a shift."""
        return cls.portfolios(times, [], [], shifts=shifts, states=variables)

    @classmethod
    def joined(cls, parts: Sequence["Observables"]) -> Self:
        """Put tables one below the other. Fixings keep their numbers."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


# The price of `currency` in a term's own, as it fixes at `time` for `delivery`. `row` holds it if
# that is no later than the term's row, and is NO_FIXING if the model must take its expectation.
CONVERSION = np.dtype([("currency", "i4"), ("time", "f8"), ("delivery", "f8"), ("row", "i8")])


@dataclass(frozen=True, eq=False)
class WithConversions(Observables):
    """Observables some of whose terms are also multiplied by an FX fixing."""

    converted: IntVector  # those terms
    conversions: NDArray[np.void]  # a CONVERSION for each


@dataclass(frozen=True, eq=False)
class OptionSchedule:
    """An option as a model sees it: on each date, a payoff of some portfolios of bonds."""

    times: Vector  # [date], increasing
    underlyings: Observables  # rows [argument of the payoff, date]
    payoff: Callable[..., Matrix]  # (a slice of the dates, each argument [date, state]) -> the same
    payments: Vector  # [date], when the payoff is paid
    single_exercise: bool  # whether taking one date's payoff gives up the later ones
    # In a model with one state variable: (a date, its values) -> what the first argument has on top
    embedded: Callable[[int, Vector], Vector] | None = None


@dataclass(frozen=True, eq=False)
class Europeans:
    """European options on portfolios of bonds, each worth annuity x (a swap rate - its strike).

    A receiver's annuity is negative. Short portfolios are padded with amounts of zero.
    """

    times: Vector  # [option]
    maturities: Matrix  # [option, bond], not decreasing
    amounts: Matrix  # [option, bond]
    annuities: Matrix  # [option, bond]
    # [option]: whether it is on an overnight rate, which moves on until its last bond matures
    compounded: NDArray[np.bool_]
    # Where term rates are compounded instead, by option: [(fixing, start), rate] of those to come.
    resets: Mapping[int, Matrix] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class WithEuropeans(Observables):
    """Observables some of whose rows also hold options: those that expire after the row's time."""

    europeans: list[tuple[slice, Europeans]]  # the rows, and their options in order of expiry
