"""The adjoint of a netting set's FX options, and of its cash flows that await an FX fixing.

An FX option exchanges a bond R, which it receives, for a bond P, whose value is negative. With
m = log(-R / P), which has the variance s^2 left, it is worth (Margrabe 1978)

    R N(m / s + s / 2) + P N(m / s - s / 2).

Its derivatives to R and to P are those two weights, and that to s^2 is R n(m / s + s / 2) / (2 s).
From its expiry on, both weights are 1 where it was exercised. So it is two weighted cash flows, and
`conversions` takes them as it takes any other. Settling in cash converts one of them at the expiry.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels import buffers
from mcfarm.kernels.black import normal
from mcfarm.kernels.elementary import log
from mcfarm.kernels.jit import Cube, IntMatrix, IntVector, Matrix, OutMatrix, Vector, kernel
from mcfarm.kernels.lanes import LANES, load, store
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.products import cash_flows
from mcfarm.products.cash_flows import FIXED, OVERNIGHT, CashFlows
from mcfarm.products.contract import (
    CashSettledRight,
    ConvertedFlows,
    ExerciseRight,
    Option,
    Part,
    PaysCash,
)
from mcfarm.valuation.batch import Batch
from mcfarm.valuation.gaussian import boundaries
from mcfarm.valuation.gaussian.conversions import Conversions, Pair
from mcfarm.valuation.gaussian.evaluation import NO_ROW
from mcfarm.valuation.gaussian.tape import Moves, Tape
from mcfarm.valuation.gaussian.vegas import Vegas, VolatilityMoves
from mcfarm.valuation.table import EVER, Table

_LATEST_FIXING = 10  # days by which an FX fixing may follow the start of an overnight rate
_CERTAIN = 1e-12  # a deviation that stands in for none


def is_fx(part: Part) -> bool:
    """Tell whether a part is one of those."""
    flows = part.flows
    if isinstance(part, ConvertedFlows):
        late = flows["fx_fixing"] > 365 * flows["fixing"] + _LATEST_FIXING
        return not (late & (flows["kind"] == OVERNIGHT)).any()
    if not isinstance(part, Option) or type(part) not in (ExerciseRight, CashSettledRight):
        return False
    simple = len(flows) == 2 and (flows["kind"] == FIXED).all() and not flows["converted"].any()
    return bool(simple and part.exchanges_currencies and np.prod(flows["amount"]) < 0)


class FxAdjoint:
    """A tape of its own, whose seeds are the weights on a set's rows and then that on a boundary.

    Attributes:
        numbers: Those of the options whose exercise makes the exposure jump.
    """

    def __init__(
        self,
        model: HullWhite,
        parts: Sequence[tuple[int, Part]],
        moves: Callable[[CashFlows], Moves],
        shares: Cube,
        volatilities: Mapping[int, VolatilityMoves],
        observed: Table,
        times: Vector,
        paydays: IntVector,
    ) -> None:
        """Each part follows the number of the run of outputs that it adds to.

        `shares` are [piece, driver, output of a run], and the table is in the set's currency.
        """
        self._table, self._times, self._paydays = observed, times, paydays
        flows = cash_flows.numbered([_delivered(part) for _, part in parts])
        paid_in, other = (cash_flows.currencies(flows, x) for x in ("currency", "fx_currency"))
        pairs = np.array([paid_in, np.where(flows["converted"], other, paid_in)])
        self._conversions, owners = [], []
        for numbers in np.unique(pairs, axis=1).T.tolist():
            (own,) = np.nonzero((numbers == pairs.T).all(axis=1))
            pair = Pair(model, (numbers[0], numbers[1]), shares)
            self._conversions.append(Conversions(pair, flows[own], observed, times, paydays))
            owners.append(own[self._conversions[-1].bonds["flow"]])
        count, self._first = shares.shape[2], len(times) + len(paydays) + 1
        runs = np.array([run for run, _ in parts]) * count
        tape = Tape(int(runs.max()) + count, self._first + sum(map(len, owners)))
        vegas = {k: Vegas(tape, observed.in_currency(k), x) for k, x in volatilities.items()}
        # For each cash flow of an option, its weight's factor in each of the set's rows
        weights, logs = np.full((len(flows), self._first - 1), NO_ROW, np.int32), moves(flows)
        self._black: list[tuple[IntMatrix, Vector, slice]] = []
        self._jumps: list[_Jump] = []
        for n, (_, part) in enumerate(parts):
            if isinstance(part, Option):
                own = np.flatnonzero(flows["underlying"] == n)[np.argsort(-part.flows["amount"])]
                pair = Pair(model, tuple(cash_flows.currencies(part.flows).tolist()), shares)
                weights[own] = self._option(
                    tape, tape.outputs[runs[n] :], pair, part, vegas, logs, own
                )
        events = tape.events(0.0, row=tape.seeds[self._first :])
        for each, own in zip(self._conversions, owners, strict=True):
            theirs, events = np.split(events, [len(own)])
            each.terms["weight"] = weights[own[each.owners], each.terms["seed"]]
            first = tape.outputs[runs[flows["underlying"][own]]]
            which, outputs, sizes = logs.entries(2 * own + each.bonds["grows"])
            tape.add(theirs[which], first[which] + outputs, sizes)
            each.record(tape, theirs, first, vegas)
        for each_currency in vegas.values():
            each_currency.close()
        self.numbers, self._recording = np.arange(len(self._jumps)), tape.finished()
        self._seeds = len(tape.seeds)

    def _option(
        self,
        tape: Tape,
        outputs: IntVector,
        pair: Pair,
        option: Option,
        vegas: Mapping[int, Vegas],
        logs: Moves,
        own: IntVector,
    ) -> IntMatrix:
        """Record its vega and its boundary. Return the factors [(R, P), row] of its weights."""
        (expiry,), delivery, table = option.times, option.flows["payment"][0], self._table
        when = np.append(self._times, self._paydays / 365)
        (ahead,) = np.nonzero(self._times < expiry - timeline.TOLERANCE)
        reached = bool(expiry <= when.max() + timeline.TOLERANCE)
        times = np.append(self._times[ahead], [expiry] * reached)
        bonds = option.flows[np.argsort(-option.flows["amount"])]
        rows = [table.values(x, times, paid_after=EVER) for x in (bonds[:1], bonds[1:])]
        every = np.append(times, [0.0, expiry])
        loadings, (totals, moved, changes) = pair.loadings(every, delivery), pair.covariances(every)
        variances = np.einsum("ts,tsr,tr->t", loadings, totals, loadings)
        left = np.sqrt(np.maximum(variances[-1] - variances[:-1], _CERTAIN**2))
        factors, places = tape.factors(3 * len(times))
        self._black.append((np.array([np.arange(x.start, x.stop) for x in rows]), left, places))
        changes = np.einsum("ts,tosr,tr->to", loadings, changes, loadings)
        sizes = option.quantity * (changes[-1] - changes[: len(ahead)])
        events = tape.events(0.0, row=tape.seeds[ahead], held=factors[2::3][: len(ahead)])
        tape.add(events[:, None], outputs[moved], sizes)
        numbers = np.full(len(when), len(ahead))
        numbers[ahead] = np.arange(len(ahead))
        if reached and not isinstance(option, PaysCash) and left[-1] > 1e3 * _CERTAIN:
            chosen, place = tape.factors(1)
            event = tape.events(0.0, row=tape.seeds[self._first - 1], held=chosen)
            tape.add_moves(np.repeat(event, 2), logs, 2 * own, [1.0, -1.0])
            for number, sign in zip(
                cash_flows.currencies(bonds).tolist(), (1.0, -1.0), strict=True
            ):
                if vegas:
                    vegas[number].bonds(event, option.times, np.array([delivery]), sign)
            self._jumps.append(
                _Jump(option, table, self._times, self._paydays, rows, left[-1], place.start)
            )
        return places.start + 3 * numbers + np.arange(2)[:, None]

    def distances(self, batch: Batch, held: Matrix) -> tuple[Matrix, Matrix]:
        """Return each m at its expiry, and its weight as `ExerciseBoundaries.distances` does."""
        rows = np.array([x.bonds for x in self._jumps], np.int64).reshape(-1, 2).T
        above = np.log(-batch.padded[rows[0]] / batch.padded[rows[1]])
        return above, boundaries.densities(above, np.array([x.deviation for x in self._jumps]))

    def reverse(self, batch: Batch, reversals: Vector, values: OutMatrix) -> None:
        """Change a set's values to those with one option's decision reversed on each path."""
        for n, jump in enumerate(self._jumps):
            (paths,) = np.nonzero(reversals[: len(batch.paths)] == n)
            exercised = batch.padded[np.ix_(jump.bonds, paths)].sum(axis=0) > 0
            delivered = batch.padded[np.ix_(jump.rows, paths)]
            values[np.ix_(jump.targets, paths)] += np.where(exercised, -1, 1) * delivered

    def __call__(self, batch: Batch, given: Cube, reversals: Vector | None = None) -> Matrix:
        """Return [output x sum, path], from the seeds [sum, seed, padded path]."""
        factors = self._recording.empty_factors(batch)
        for rows, deviations, places in self._black:
            _weigh(batch.padded, rows, deviations, factors[places])
        for n, jump in enumerate(self._jumps):
            factors[jump.factor] = reversals == n
        seeds, first = buffers.empty(len(given), self._seeds, given.shape[2]), self._first
        seeds[:, :first] = given
        for each in self._conversions:
            each.fill(batch.padded, factors, seeds, first)
            first += len(each.bonds)
        return self._recording(batch, factors, seeds)


class _Jump:
    """What a physical option delivers, in the `rows` of the table, to the set's `targets`."""

    def __init__(
        self,
        option: Option,
        table: Table,
        times: Vector,
        paydays: IntVector,
        bonds: list[slice],
        deviation: float,
        factor: int,
    ) -> None:
        self.bonds, self.deviation, self.factor = [x.stop - 1 for x in bonds], deviation, factor
        flows, first = cash_flows.scaled(option.flows, option.quantity), len(table)
        since, until = np.array([option.times[0], option.last_payment]) - timeline.TOLERANCE
        (self.targets,) = np.nonzero((since <= times) & (times < until))
        table.values(flows, times[self.targets])
        if np.isin(timeline.days_up(flows["payment"]), paydays).any():
            self.targets = np.append(self.targets, len(times) + table.payments(flows, paydays)[1])
        self.rows = np.arange(first, len(table))


def _delivered(part: Part) -> CashFlows:
    """Return the cash flows that it pays if it is exercised."""
    flows = cash_flows.scaled(part.flows, part.quantity if isinstance(part, Option) else 1.0)
    if isinstance(part, PaysCash):
        second = flows[1:]
        second["fx_currency"], second["currency"] = second["currency"].copy(), flows["currency"][0]
        second["fx_fixing"], second["converted"] = timeline.days_up(part.times), True
        second["fx_delivery"] = timeline.days_up(second["payment"])
    return flows


@kernel
def _weigh(table: Matrix, rows: IntMatrix, deviations: Vector, out: OutMatrix) -> None:
    """Fill three rows for each time: the weights on R and on P, and the derivative to s^2."""
    for time in range(rows.shape[1]):
        s = deviations[time]
        for path in range(0, out.shape[1], LANES):
            received = load(table, rows[0, time], path)
            z = log(0.0 - received / load(table, rows[1, time], path)) * (1 / s)
            weight, density = normal(z + s / 2)
            store(out, 3 * time, path, weight)
            store(out, 3 * time + 1, path, normal(z - s / 2)[0])
            store(out, 3 * time + 2, path, received * density * (0.5 / s))
