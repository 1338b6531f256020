"""The one protocol between products and models: a table of what to observe on each path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from mcfarm import clock
from mcfarm.kernels.jit import IntVector, Matrix, Vector
from mcfarm.market.curve import Curves, accrual

NUMERAIRE = -1.0  # an asset is this, or the maturity of a zero bond on the discount curve
NO_STATE = -1
NO_FACTOR = -1


@dataclass(frozen=True, eq=False)
class Observables:
    """Rows of shift + state variable + sum of amount x factor x asset / unit, each at one time.

    The numeraire, bonds, forward rates and deflated values are all such rows, so a model
    evaluates this one form and knows no product. Cash is the bond that matures at the row's time.
    A factor is the value of an earlier row, of a time no later. That is how a path remembers.
    """

    times: Vector  # [row]
    units: Vector  # [row], the asset in which the row is counted
    shifts: Vector  # [row]
    states: IntVector  # [row], the number of one of the model's state variables, or NO_STATE
    counts: IntVector  # [row], how many of the terms belong to it
    assets: Vector  # [term]
    amounts: Vector  # [term]
    factors: IntVector  # [term], a row, or NO_FACTOR for 1

    def __len__(self) -> int:
        return len(self.times)

    @property
    def offsets(self) -> IntVector:
        """[row + 1]: where each row's terms start."""
        return np.append(0, np.cumsum(self.counts))

    @property
    def reach(self) -> float:
        """The longest bond in the table."""
        return float(max(self.units.max(initial=0.0), self.assets.max(initial=0.0)))

    @property
    def owners(self) -> IntVector:
        """[term]: the row of each term."""
        return np.repeat(np.arange(len(self)), self.counts)

    def portfolio(self, row: int) -> tuple[Vector, Vector]:
        """Return one row's assets and amounts, with one amount for each asset."""
        terms = slice(*self.offsets[row : row + 2])
        seconds = np.rint(self.assets[terms] * clock.SECONDS_A_YEAR)
        _, first, asset = np.unique(seconds, return_index=True, return_inverse=True)
        return self.assets[terms][first], np.bincount(asset, self.amounts[terms]).astype(float)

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
            return np.broadcast_to(values, shape + last).astype(float).ravel()

        return cls(
            times=flat(times),
            units=flat(units),
            shifts=flat(shifts),
            states=np.asarray(flat(states), dtype=np.int64),
            counts=np.full(math.prod(shape), terms[-1]),
            assets=flat(assets, terms[-1]),
            amounts=flat(amounts, terms[-1]),
            factors=np.full(math.prod(shape) * terms[-1], NO_FACTOR),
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
    def bonds(cls, times: Vector, maturities: Vector) -> Self:
        """P(t, T): 1 at its maturity, and 0 once it has been paid."""
        alive = np.asarray(times <= maturities + clock.TOLERANCE)
        assets = np.where(times < maturities - clock.TOLERANCE, maturities, times)
        return cls.portfolios(times, assets[..., None], alive[..., None], units=times)

    @classmethod
    def forward_bonds(cls, times: Vector, starts: Vector, ends: Vector) -> Self:
        """P(t, end) / P(t, start), which stays at its fixing once the period has started."""
        clock.in_order(start=starts, end=ends)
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
        """Put tables one below the other. Factors keep their numbers."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


class Formula(Protocol):
    """Payments that are any function of what some portfolios are worth when they fix."""

    @property
    def portfolios(self) -> int:
        """How many each payment reads."""

    def __call__(self, payments: slice, *values: Matrix) -> Matrix:
        """Return the amounts [payment, path], from each portfolio's values [payment, path]."""


@dataclass(frozen=True, eq=False)
class Choices:
    """An option as a model sees it: rights to portfolios of bonds, in the order of their times."""

    times: Vector
    values: Observables  # what each right would take; then a formula's further portfolios
    exclusive: bool  # whether taking one ends the others
    paid: Vector | None  # if given, a right pays at this time: one unit if its value is positive,
    formula: Formula | None = None  # or what this makes of its portfolios


@dataclass(frozen=True, eq=False)
class Europeans:
    """Rights to portfolios of bonds that are each worth annuity x (a swap rate - its strike).

    A receiver's annuity is negative. Short portfolios are padded with amounts of zero.
    """

    times: Vector  # [right]
    maturities: Matrix  # [right, bond], not decreasing
    amounts: Matrix  # [right, bond]
    annuities: Matrix  # [right, bond]
