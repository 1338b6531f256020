"""Records how a portfolio's weighted values depend on each of its cash flows.

Hull-White's state ignores the curves. So a curve's move only scales each cash flow's deflated
value: its sum of money by one factor, and its rate's growth by another. `Moves` holds those
factors' logarithms, with two things for each cash flow. Scaling a trade's cash flows is such a move
too, and that derivative is the trade's Euler allocation.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mcfarm.kernels.jit import Cube, IntVector, Matrix, OutMatrix, Vector, table
from mcfarm.products.cash_flows import FIXED, CashFlows
from mcfarm.valuation.batch import Batch
from mcfarm.valuation.gaussian import hermite
from mcfarm.valuation.gaussian.decisions import Decisions
from mcfarm.valuation.gaussian.evaluation import NO_ROW
from mcfarm.valuation.gaussian.hermite import Frame
from mcfarm.valuation.gaussian.holdings import Growths
from mcfarm.valuation.gaussian.portfolio import NO_PAYDAY, Portfolio, Stage
from mcfarm.valuation.gaussian.replay import ACCOUNT, GROWTH, ONE, TERMS, TIME, ZERO
from mcfarm.valuation.gaussian.tape import Moves, Tape, observed
from mcfarm.valuation.gaussian.values import Layout
from mcfarm.valuation.gaussian.vegas import Vegas
from mcfarm.valuation.table import Table, distinct

# The error of a bond in its series, and the terms of an option's. A value has only a kink where its
# derivative jumps, so it needs fewer.
_FOR_DERIVATIVES, _FOR_SHARES = (1e-5, TERMS), (1e-14, TERMS // 2)
# A step is blurred where its last term keeps more than this share of itself.
_BLURRED = 0.03
_ROUNDED = 0.04**2 / 3  # the variance of z by which an option's spline rounds its kink
_SPAN = 1e6  # of the positions that one portfolio takes on a tape

# For some items, and how many times each has seen: their coefficients, and how many of each count.
Series = Callable[[IntVector, IntVector], tuple[Matrix, IntVector]]


class PortfolioAdjoint:
    """One portfolio's part of a tape, whose first seeds are the weights on its set's rows.

    Attributes:
        weights: The tape's rows that hold the weights on its own times, and then on its paydays.
        position: On the tape, from which those can be read.
        waiting: For each Bermudan by its first decision, the `waiting` of its Tangents.
    """

    def __init__(
        self,
        tape: Tape,
        number: int,
        portfolio: Portfolio,
        layout: Layout,
        own: Table,
        moves: Moves,
        vegas: Vegas | None,
        derivatives: bool,
    ) -> None:
        """It is the set's portfolio with that number, and the table is in its currency.

        The moves are either `derivatives`, or shares that must add up to rounding.
        """
        self._tape, self._portfolio, self._table, self._moves = tape, portfolio, own, moves
        self._vegas, self._frame = vegas, Frame(portfolio, portfolio.times)
        self._tolerance, self._terms = _FOR_DERIVATIVES if derivatives else _FOR_SHARES
        self.decisions = Decisions.of(portfolio, own, portfolio.horizon)
        self.waiting: dict[int, Matrix] = {}
        self._edges = np.zeros(0, np.int64), np.zeros((0, 5)), slice(0)
        self.position = (1 + number) * _SPAN
        self._held, self._held_rows = tape.factors(len(portfolio.dates))
        self._alive, self._alive_rows = tape.factors(len(portfolio.dates))
        self.weights = self._weights(layout)
        self._advance(layout)
        self._unfixed()
        self._fixed()
        self._options(layout.states[0] if derivatives else None)

    def fill(self, factors: OutMatrix, batch: Batch, held: Matrix) -> None:
        """Put a batch's decisions among its factors, and what its options need near their dates."""
        rows, terms, own = self._edges
        hermite.edge_means(batch.padded, rows, terms, factors[own])
        factors[self._held_rows] = held
        np.subtract(1.0, held, out=factors[self._alive_rows])

    def _weights(self, layout: Layout) -> IntVector:
        """Use the set's own seed for a row that goes to one of the set's, in the same currency."""
        tape, (row, source, fx) = self._tape, layout.targets.T
        shared = (np.bincount(source, minlength=layout.rows)[source] == 1) & (fx == NO_ROW)
        weights = np.full(layout.rows, ZERO)
        weights[source[shared]] = tape.seeds[row[shared]]
        weights[weights == ZERO] = tape.rows(layout.rows - int(shared.sum()))
        row, source, fx = layout.targets[~shared].T
        events = tape.events(self.position - 1, row=tape.seeds[row])
        tape.add(events, weights[source], 1.0, np.where(fx == NO_ROW, ONE, observed(fx)))
        return weights

    def _advance(self, layout: Layout) -> None:
        frame, (x, y) = self._frame, layout.states
        times = table(
            TIME,
            x=observed(x),
            y=np.where(y == NO_ROW, ONE, observed(y)),
            scale=1 / frame.deviations,
            shift=frame.shifts,
            level=frame.log_numeraire[0],
            slope=frame.log_numeraire[1],
            account=layout.log_accounts,
            correlation=np.exp(-np.diff(frame.log_spreads, prepend=np.nan)),
            terms=0,
        )
        positions = self.position + np.arange(len(times)) + 0.5
        self._tape.advance(positions, self.weights[: len(times)], times)

    def _over(
        self, first: IntVector, end: IntVector, series: Series, **fields: ArrayLike
    ) -> IntVector:
        """Record events that give the weighted sums of some items' values over spans of times."""
        tape, lowest = self._tape, {k: x for k, x in fields.items() if k == "lowest"}
        since, (late,) = np.zeros(len(first), np.int64), np.nonzero((first > 0) & (first < end))
        since[late] = tape.kept(len(late))
        tape.events(
            self.position + first[late], series(late, first[late]), keep=since[late], **lowest
        )
        (seen,) = np.nonzero(first < end)
        some, counts = series(seen, end[seen])
        sums = np.zeros((len(first), some.shape[1])), np.zeros(len(first), np.int64)
        sums[0][seen], sums[1][seen] = some, counts
        return tape.events(self.position + end, sums, since=since, **fields)

    def _bonds(self, stage: Stage, maturities: Vector, **fields: ArrayLike) -> IntVector:
        def series(items: IntVector, seen: IntVector) -> tuple[Matrix, IntVector]:
            return self._frame.bonds(seen - 1, maturities[items], self._tolerance)

        return self._over(
            stage.first, stage.end, series, held=self._held[stage.decisions], **fields
        )

    def _unfixed(self) -> None:
        stage, maturities, amounts, grows = self._portfolio.bonds
        things = 2 * stage.flows + grows
        bonds, outputs, sizes = self._moves.entries(things)
        keys, groups = distinct(np.array([*(column[bonds] for column in stage[1:]), outputs]))
        if keys.shape[1] >= len(things):
            self._tape.add_moves(self._bonds(stage, maturities), self._moves, things, amounts)
            return

        # Where bonds are many, those with the same span and output are netted into one series.
        def series(items: IntVector, seen: IntVector) -> tuple[Matrix, IntVector]:
            own = np.isin(groups, items)
            places, weights = np.searchsorted(items, groups[own]), (sizes * amounts[bonds])[own]
            terms, counts = self._frame.bonds(
                seen[places] - 1, maturities[bonds[own]], self._tolerance
            )
            longest = np.zeros(len(items), np.int64)
            np.maximum.at(longest, places, counts)
            sums = [np.bincount(places, column * weights, len(items)) for column in terms.T]
            return np.column_stack(sums), longest

        decisions, first, end, targets = keys.astype(np.int64)
        events = self._over(first, end, series, held=self._held[decisions])
        self._tape.add(events, self._tape.outputs[targets])

    def _fixed(self) -> None:
        portfolio, tape = self._portfolio, self._tape
        stage, paydays = portfolio.known
        flows = portfolio.flows[stage.flows]
        paid = np.where(paydays == NO_PAYDAY, ZERO, self.weights[len(portfolio.times) + paydays])
        growths = self._growths(flows, flows["rate_end"])
        events = self._bonds(stage, flows["payment"], row=paid, **growths)
        floating = flows["kind"] != FIXED
        certain = flows["amount"] * np.where(floating, -flows["strike"], 1.0)
        tape.add_moves(events, self._moves, 2 * stage.flows, certain)
        self._grown(events[floating], stage.flows[floating], flows["amount"][floating], True)

        def account(items: IntVector, seen: IntVector) -> tuple[Matrix, IntVector]:
            return np.ones((len(items), 1)), np.ones(len(items), np.int64)

        stage = portfolio.compounding
        flows, held = portfolio.flows[stage.flows], self._held[stage.decisions]
        growths = self._growths(flows, np.full(len(flows), np.nan))
        events = self._over(stage.first, stage.end, account, lowest=ACCOUNT, held=held, **growths)
        self._grown(events, stage.flows, flows["amount"] * flows["lag_discount"], False)

    def _growths(self, flows: CashFlows, ends: Vector) -> dict[str, ArrayLike]:
        dates = flows["fixing"], flows["rate_start"], ends
        growths = Growths.of(self._portfolio, self._table, flows["kind"], *dates)
        states = np.where(growths.rows == NO_ROW, ONE, observed(growths.rows))
        fields = {"state": states[0], "slope": growths.slopes[0], "level": growths.levels}
        return {**fields, "other_state": states[1], "other_slope": growths.slopes[1]}

    def _grown(self, events: IntVector, numbers: IntVector, amounts: Vector, ended: bool) -> None:
        """Pass on the adjoints of some growths, to the curves and to the states that fixed them."""
        self._tape.add_moves(events, self._moves, 2 * numbers + 1, amounts, GROWTH)
        if self._vegas:
            self._vegas.growths(events, self._portfolio.flows[numbers], amounts, ended, GROWTH)

    def _options(self, states: IntVector | None) -> None:
        """Record their series. Given the rows of x, also undo what those blur."""
        portfolio, tape, undecided = self._portfolio, self._tape, self._portfolio.undecided
        dates, variances = Frame(portfolio, portfolio.dates), np.zeros((len(undecided), 0))
        if self._vegas:
            variances = self._vegas.moves.variances(portfolio.dates)
        # For each series: its decision, its output or -1 for a kink, and whether it follows a date.
        labels, found = [np.zeros((3, 0), np.int64)], [np.zeros((0, TERMS))]
        lines = []
        for held in portfolio.options:
            first, own = held.decisions.start, variances[held.decisions]
            each = hermite.tangents(dates, held, self._moves, len(tape.outputs), own)
            follows = each.dates * held.option.bermudan
            labels.append(np.array([first + each.dates, each.outputs, follows]))
            found.append(each.coefficients)
            at = held.rollback.regions.dates
            lines.append(
                (first + at, at * held.option.bermudan, each.roots, each.edges, each.blurred)
            )
            if held.option.bermudan:
                self.waiting[first] = each.waiting
            elif self._vegas:
                labels.append(np.array(np.broadcast_arrays(held.decisions, -1, 0)))
                found.append(each.kinks)
        (decisions, targets, follows), coefficients = np.hstack(labels), np.vstack(found)

        first, alive = self._alive_from(decisions, follows)
        series = self._series(coefficients, dates.log_spreads[decisions])
        events = self._over(first, undecided[decisions], series, held=alive)
        tape.add(events[targets >= 0], tape.outputs[targets[targets >= 0]])
        tape.add_moves(events[targets < 0], Moves.of(variances), decisions[targets < 0])
        if states is not None and lines:
            self._sharpen(states, dates, *map(np.concatenate, zip(*lines, strict=True)))

    def _alive_from(self, decisions: IntVector, follows: IntVector) -> IntVector:
        """Return the first time at which some dates count, and the factor of the paths there."""
        before = self._portfolio.undecided[decisions - 1], self._alive[decisions - 1]
        return np.where(follows, before, 0)

    def _series(self, coefficients: Matrix, log_spreads: Vector) -> Series:
        """Take the coefficients of some functions of z, each on a later date."""

        def series(items: IntVector, seen: IntVector) -> tuple[Matrix, IntVector]:
            logs = np.minimum(self._frame.log_spreads[seen - 1] - log_spreads[items], 0.0)
            counts = np.log(self._tolerance) / np.minimum(logs, -1e-9) + 1
            scaled = coefficients[items] * np.exp(logs[:, None] * np.arange(TERMS))
            return scaled, np.minimum(counts, self._terms).astype(np.int64)

        return series

    def _sharpen(
        self,
        states: IntVector,
        dates: Frame,
        decisions: IntVector,
        follows: IntVector,
        roots: Vector,
        edges: Cube,
        blurred: Cube,
    ) -> None:
        """Replace the series of each boundary's step and spike by their means, where they blur."""
        tape, frame, spreads = self._tape, self._frame, dates.log_spreads[decisions]
        (first, alive), end = (
            self._alive_from(decisions, follows),
            self._portfolio.undecided[decisions],
        )
        first = np.maximum(
            first, np.searchsorted(frame.log_spreads, spreads + np.log(_BLURRED) / TERMS)
        )
        (near,) = np.nonzero(first < end)
        sums, counts = tape.rows(2 * len(near)).reshape(-1, 2), (end - first)[near]
        for n in range(2):
            series = self._series(blurred[near, n], spreads[near])
            tape.add(self._over(first[near], end[near], series), sums[:, n], -1.0)
        own = np.repeat(np.arange(len(near)), counts)
        times = np.arange(len(own)) + (end[near] - np.cumsum(counts))[own]
        correlations = np.exp(np.minimum(frame.log_spreads[times] - spreads[near[own]], 0.0))
        scales = np.maximum(1 - correlations**2, _ROUNDED) ** -0.5
        levels = scales * (correlations * frame.shifts[times] - roots[near[own]])
        slopes = scales * correlations / frame.deviations[times]
        terms = np.column_stack([*(x[times] for x in frame.log_numeraire), levels, slopes, scales])
        factors, rows = tape.factors(2 * len(own))
        self._edges = states[times], terms, rows
        events = tape.events(self.position + times, row=self.weights[times])
        tape.add(events[:, None], sums[own], 1.0, factors.reshape(-1, 2))
        events = tape.events(
            self.position + end[near].repeat(2), row=sums.ravel(), held=alive[near].repeat(2)
        )
        tape.add(events[:, None], tape.outputs, edges[near].reshape(len(events), len(tape.outputs)))
