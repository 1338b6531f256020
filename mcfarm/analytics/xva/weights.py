"""The weights that turn discounted exposures into credit and funding adjustments.

With S and S' the counterparty's survival and ours, R and R' the recoveries, and P_b and P_l the
borrowing and lending curves, each adjustment is a sum over the close-out dates t(i):

    CVA = (1 - R) sum [S(t(i-1)) - S(t(i))] EPE(t(i))
    DVA = (1 - R') sum [S'(t(i-1)) - S'(t(i))] ENE(t(i))
    FCA = sum S(t(i-1)) S'(t(i-1)) [P_b(t(i-1)) / P_b(t(i)) - P(t(i-1)) / P(t(i))] EPE(t(i))
    FBA = the same with P_l and ENE

These are ORE's definitions, after Lichters, Stamm and Gallagher 2015, Modern Derivatives Pricing
and Credit Exposure Analysis. Default is independent of interest rates.

In a daily sum, one date stands for an interval of days with the same exposure. Its weights are the
sums of those days' weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mcfarm.core import checks, notices, timeline
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve, Curves
from mcfarm.valuation.resolved_book import DailySet, ResolvedBook, ResolvedSet

ADJUSTMENTS = ("cva", "dva", "fca", "fba")  # on EPE, ENE, EPE and ENE


@dataclass(frozen=True, eq=False)
class Weights:
    """What the weights of all netting sets share: our own credit, and the cost of funding."""

    curves: Curves
    own: Credit
    funding: list[Curve]  # for borrowing and for lending
    grid: Vector

    @classmethod
    def of(
        cls,
        book: ResolvedBook,
        own_credit: Credit | None = None,
        borrowing_curve: Curve | None = None,
        lending_curve: Curve | None = None,
    ) -> Self:
        """Without own credit we cannot default, and without a funding curve there is no spread."""
        own = checks.instance("own_credit", own_credit, Credit | None, "a mcfarm.Credit")
        own, curves = own or Credit(hazard_rate=0.0, recovery=0.0), book.curves
        funding = []
        for name, given in (("borrowing_curve", borrowing_curve), ("lending_curve", lending_curve)):
            checks.instance(name, given, Curve | None, "a mcfarm.Curve")
            funding.append(Curves.of(curves.discount, given, curves.as_of).projection)
        return cls(curves, own, funding, book.dates)

    def __call__(self, netting_set: ResolvedSet) -> Matrix:
        """Return [adjustment, date]. Today's weight is zero."""
        if (credit := netting_set.credit) is None:
            raise InputError(
                f"Netting set {netting_set.name!r} has no credit. Give it "
                "credit=mcfarm.Credit(hazard_rate=..., recovery=...), or use mcfarm.exposure."
            )
        dates, daily = netting_set.dates, isinstance(netting_set, DailySet)
        shared = self._shared(dates) if daily else self._on_grid
        survival, own_survival = credit.survival(dates, self.curves.as_of), shared[0]
        both, growths = survival * own_survival, -np.diff(shared[1:])  # [(funded, ..., free), step]
        weights = np.zeros((len(ADJUSTMENTS), len(dates)))
        weights[:2] = _losses(credit, survival), _losses(self.own, own_survival)
        if daily:  # spreads accrue day by day, without compounding
            weights[2:, 1:] = (both[:-1] + both[1:]) / 2 * (growths[:2] - growths[2])
        else:
            weights[2:, 1:] = both[:-1] * (np.exp(growths[:2]) - np.exp(growths[2]))
        return weights

    @cached_property
    def _on_grid(self) -> Matrix:
        return self._shared(self.grid)

    def _shared(self, dates: Vector) -> Matrix:
        """Return [(our survival, the log discounts of the funding curves and of P), date]."""
        logs = (curve.log_discount(dates) for curve in (*self.funding, self.curves.discount))
        return np.array([self.own.survival(dates, self.curves.as_of), *logs])

    def checked(self, sets: Sequence[ResolvedSet]) -> Self:
        """Refuse sets with no weights before any task starts, and warn if the grid is short."""
        for each in sets:
            self(each)
        if late := [x for x in sets if x.maturity > x.dates[-1] + timeline.TOLERANCE]:
            notices.warn(
                f"{len(late)} of the netting sets, such as {late[0].name!r}, pay until after the "
                f"grid ends ({late[0].maturity:.2f} against {late[0].dates[-1]:.2f} years). Their "
                "XVAs leave that time out. Extend the grid to include it."
            )
        return self


def _losses(credit: Credit, survival: Vector) -> Vector:
    return (1 - credit.recovery) * -np.diff(survival, prepend=1.0)
