"""A portfolio's values and payments, as a function of a batch of paths."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcfarm.kernels import buffers
from mcfarm.kernels.jit import IntMatrix, IntVector, Matrix, OutMatrix, Vector
from mcfarm.valuation.batch import WIDTH, Batch
from mcfarm.valuation.gaussian import evaluation
from mcfarm.valuation.gaussian.decisions import Decisions
from mcfarm.valuation.gaussian.evaluation import NO_ROW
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
        return cls(count + len(paid), states, portfolio.log_accounts(portfolio.times), targets)


class PortfolioValues:
    """Adds a portfolio to a netting set's rows: its values at some times, and then its payments."""

    def __init__(
        self, portfolio: Portfolio, observed: Table, times: Vector, paydays: IntVector
    ) -> None:
        """The table is in the set's currency."""
        own = observed.in_currency(portfolio.currency)
        self.layout = Layout.of(portfolio, observed, times, paydays)
        self.polynomials = Polynomials.of(portfolio, own)
        self.decisions = Decisions.of(portfolio, own, portfolio.horizon)
        self._strips, splines = continuation_values(portfolio)
        self._splines = splines.coefficients[..., 0]
        self._knots = np.column_stack([splines.lows, 1 / splines.steps])

    def add_to(self, out: OutMatrix, batch: Batch, held: Matrix | None = None) -> None:
        """Add to out[row, padded path]."""
        held = self.decisions(batch) if held is None else held
        self.add(out, batch, held, self.polynomials, self.layout.targets, 0)

    def add(
        self,
        out: OutMatrix,
        batch: Batch,
        held: Matrix,
        polynomials: Polynomials,
        targets: IntMatrix,
        derivative: int | None,
    ) -> None:
        """Add some polynomials and, unless it is None, a derivative in x of the options' values."""
        rows, strips = batch.padded, self._strips[: 0 if derivative is None else None]
        options = buffers.zeros(int(strips["end"].max(initial=0)), rows.shape[1])
        if len(options):
            tables = strips, self._splines, self._knots
            evaluation.add_options(
                rows, held, self.layout.states, *tables, derivative or 0, options
            )
        paths, local = (
            (rows, held, self.layout.states, self.layout.log_accounts),
            buffers.empty(3, self.layout.rows, WIDTH),
        )
        holdings = polynomials.holdings, polynomials.coefficients
        evaluation.add_holdings(*paths, *holdings, options, targets, local, out)
