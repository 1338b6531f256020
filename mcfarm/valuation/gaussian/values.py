"""A portfolio's values and payments, as a function of a batch of paths."""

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


class PortfolioValues:
    """Adds a portfolio to a netting set's rows: its values at some times, and then its payments.

    Attributes:
        targets: [target, (the set's row, the portfolio's time or payday, the row of its FX rate)].
        states: [(x, y), time], their rows in the table.
    """

    def __init__(
        self, portfolio: Portfolio, observed: Table, times: Vector, paydays: IntVector
    ) -> None:
        """The table is in the set's currency."""
        own, self.rows = observed.in_currency(portfolio.currency), len(portfolio.times)
        self.polynomials = Polynomials.of(portfolio, own)
        self.decisions = Decisions.of(portfolio, own)
        self._strips, splines = continuation_values(portfolio)
        self._splines = splines.coefficients[..., 0]
        self._knots = np.column_stack([splines.lows, 1 / splines.steps])

        accruing = self.polynomials.holdings[self.polynomials.holdings["compounding"]]
        changes = [np.bincount(accruing[x], minlength=self.rows + 1) for x in ("first", "end")]
        needs_y = np.cumsum(changes[0] - changes[1])[:-1] > 0
        self.states: IntMatrix = np.full((2, self.rows), NO_ROW)
        self.states[0] = own.states(portfolio.times, 0)
        self.states[1, needs_y] = own.states(portfolio.times[needs_y], 1)
        self._log_accounts = portfolio.log_accounts(portfolio.times)

        live = np.flatnonzero(times <= portfolio.times.max(initial=-1.0))
        rows = np.append(live, len(times) + np.searchsorted(paydays, portfolio.paydays))
        paid = self.rows + np.arange(len(portfolio.paydays))
        sources, fx = np.append(np.searchsorted(portfolio.times, times[live]), paid), NO_ROW
        self.rows += len(paid)
        self.targets: IntMatrix = np.column_stack(np.broadcast_arrays(rows, sources, fx))
        if portfolio.currency != observed.currency and len(rows):
            when = np.append(times[live], portfolio.paydays / 365)
            self.targets[:, 2] = observed.shared_fx_rates(when, portfolio.currency)

    def add_to(self, out: OutMatrix, batch: Batch, held: Matrix | None = None) -> None:
        """Add to out[row, padded path]."""
        held = self.decisions(batch) if held is None else held
        self.add(out, batch, held, self.polynomials, self.targets, 0)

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
            evaluation.add_options(rows, held, self.states, *tables, derivative or 0, options)
        paths, local = (
            (rows, held, self.states, self._log_accounts),
            buffers.empty(3, self.rows, WIDTH),
        )
        holdings = polynomials.holdings, polynomials.coefficients
        evaluation.add_holdings(*paths, *holdings, options, targets, local, out)
