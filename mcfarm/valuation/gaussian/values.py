"""A portfolio's values and payments, as a function of a batch of paths."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcfarm.kernels.jit import IntMatrix, IntVector, Matrix, OutMatrix, Vector
from mcfarm.valuation.batch import Batch
from mcfarm.valuation.gaussian.decisions import Decisions
from mcfarm.valuation.gaussian.evaluation import NO_ROW, Program
from mcfarm.valuation.gaussian.holdings import Polynomials, continuation_values
from mcfarm.valuation.gaussian.portfolio import Portfolio
from mcfarm.valuation.table import Table


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a portfolio finds its states, and where its values go among its set's rows."""

    rows: int  # its times and its paydays
    states: IntMatrix  # [(x, y), time], their rows in the table, or NO_ROW for a y that is not read
    log_accounts: Vector  # [time], less y
    targets: IntMatrix  # [target, (the set's row, its own, the row of its FX rate or NO_ROW)]

    @classmethod
    def of(cls, portfolio: Portfolio, observed: Table, times: Vector, paydays: IntVector) -> Self:
        """The set has values at some times, and then payments. The table is in its currency."""
        own, count = observed.in_currency(portfolio.currency), len(portfolio.times)
        starts, ends = (np.bincount(x, minlength=count + 1) for x in portfolio.compounding[2:])
        needs_y, states = np.cumsum(starts - ends)[:-1] > 0, np.full((2, count), NO_ROW)
        states[0] = own.states(portfolio.times, 0)
        states[1, needs_y] = own.states(portfolio.times[needs_y], 1)

        live = np.flatnonzero(times <= portfolio.times.max(initial=-1.0))
        rows = np.append(live, len(times) + np.searchsorted(paydays, portfolio.paydays))
        paid = count + np.arange(len(portfolio.paydays))
        sources = np.append(np.searchsorted(portfolio.times, times[live]), paid)
        targets = np.column_stack(np.broadcast_arrays(rows, sources, NO_ROW))
        if portfolio.currency != observed.currency and len(rows):
            when = np.append(times[live], portfolio.paydays / 365)
            targets[:, 2] = observed.shared_fx_rates(when, portfolio.currency)
        targets = targets[np.argsort(sources, kind="stable")]
        return cls(count + len(paid), states, portfolio.log_accounts(portfolio.times), targets)


class PortfolioValues:
    """Adds a portfolio to a netting set's rows: its values at some times, and then its payments."""

    def __init__(
        self, portfolio: Portfolio, observed: Table, times: Vector, paydays: IntVector
    ) -> None:
        """The table is in the set's currency."""
        own = observed.in_currency(portfolio.currency)
        self.layout = Layout.of(portfolio, observed, times, paydays)
        self.decisions = Decisions.of(portfolio, own, portfolio.horizon)
        self._options, self._splines = continuation_values(portfolio)
        self._values = self.program(Polynomials.of(portfolio, own), options=True)

    def program(self, polynomials: Polynomials, *, options: bool) -> Program:
        """Plan the sum of some polynomials and, if asked, of the options' values."""
        holdings = np.append(polynomials.holdings, self._options[: None if options else 0])
        return Program.of(
            holdings, polynomials.coefficients, self._splines, self.layout.states.shape[1]
        )

    def add_to(self, out: OutMatrix, batch: Batch, held: Matrix | None = None) -> None:
        """Add to the set's out[row, padded path]. The decisions may be given."""
        held, layout = self.decisions(batch) if held is None else held, self.layout
        self._values.add_to(
            out, batch.padded, held, layout.states, layout.log_accounts, layout.targets
        )

    def fill_own(
        self, out: OutMatrix, batch: Batch, held: Matrix, program: Program | None, derivative: int
    ) -> None:
        """Put a program, or else the values, into its own rows and in its own currency.

        A program that pays nothing needs no rows for the paydays.
        """
        out.fill(0.0)
        layout, rows = self.layout, np.arange(len(out))
        same = np.column_stack([rows, rows, np.full(len(rows), NO_ROW)])
        paths = batch.padded, held, layout.states, layout.log_accounts
        (program or self._values).add_to(out, *paths, same, derivative)
