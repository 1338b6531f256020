"""The adjoint of cash flows that depend on two currencies, term by term.

A cash flow in the currency c may be converted from k, at an FX rate that fixes at f for delivery at
D. Each of its bonds A is then worth, in c,

    before f:  A(t) X(t) P_k(t, D) / P_c(t, D) x exp(G(f) - G(t))
    from f on: A(t) x that fixing

where G(t) = Cov(log X P_k / P_c, log A / P_c)(t) is the convexity of `models.cross_currency.terms`.
These are not functions of one x, so they have no Hermite series. A kernel values each of them at
each time. It sums them by cash flow, for the curves and the fixings, and by time, for the states.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from mcfarm.core import timeline
from mcfarm.kernels import buffers
from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import (
    Cube,
    IntVector,
    Matrix,
    OutCube,
    OutMatrix,
    Vector,
    kernel,
    record,
    records,
    table,
)
from mcfarm.kernels.lanes import LANES, add, fma, load, spread, store
from mcfarm.market.observables import Observables
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.products.cash_flows import FIXED, CashFlows
from mcfarm.valuation.gaussian.evaluation import NO_ROW
from mcfarm.valuation.gaussian.holdings import Growths
from mcfarm.valuation.gaussian.portfolio import NO_PAYDAY, Portfolio
from mcfarm.valuation.gaussian.tape import Tape
from mcfarm.valuation.gaussian.vegas import Vegas, joint_process
from mcfarm.valuation.table import Table

# One bond of a cash flow, before or after its FX fixing. Its terms, up to `end`, are multiplied by
#     amount exp(level + slope x row + other_slope x other_row) x the row `conversion`
_BOND = record(
    end=int,
    amount=float,
    level=float,
    row=int,
    slope=float,
    other_row=int,
    other_slope=float,
    conversion=int,
)
# In the set's row `seed`, it is exp(level + on_x x + on_other other + y) x fx x its weight.
_TERM = record(
    seed=int,
    sums=int,  # the first of that row's sums by time
    unfixed=bool,
    level=float,
    x=int,
    on_x=float,
    other=int,
    on_other=float,
    y=int,
    fx=int,
    weight=int,
)
Bonds = Annotated[NDArray[np.void], records(_BOND)]
Terms = Annotated[NDArray[np.void], records(_TERM)]
# The sums by time. With a = on_x and b = on_other, they are of the terms that have fixed, of all
# times a and times a^2, of those with a y, and of the unfixed ones times 1, b, b^2, a and a b.
# A row has as many of them as it needs.
_FIXED, _A, _AA, _ACCOUNT, _UNFIXED, _B, _BB, _UNFIXED_A, _AB = range(_SUMS := 9)


@dataclass(frozen=True, eq=False)
class Pair:
    """Two currencies of a model, and how each output scales their volatilities."""

    model: HullWhite
    numbers: tuple[int, int]  # c and k
    shares: Cube  # [piece, driver, output]

    @cached_property
    def models(self) -> list[HullWhite]:
        """Each by itself."""
        return [self.model.of_currency(x) for x in self.numbers]  # type: ignore[misc]

    def durations(self, times: Vector, deliveries: Vector) -> list[Vector]:
        """Return B(t, D) in each."""
        return [x._process.duration(times, deliveries) for x in self.models]

    def loadings(self, times: Vector, deliveries: Vector) -> Matrix:
        """Return [time, state]: those of a forward FX rate's logarithm on each one's x, y and z."""
        own, other = self.durations(times, deliveries)
        return np.column_stack(np.broadcast_arrays(own, 1, -1, -other, -1, 1))

    def covariances(self, times: Vector) -> tuple[Cube, IntVector, NDArray[np.float64]]:
        """Return those states' [time, state, state], and some outputs with their changes to it.

        The changes are [time, output, state, state].
        """
        joint, known = (
            joint_process(self.model),
            [0, *(x.number for x in self.model.curves.foreign)],
        )
        states = np.array(joint.positions)[:, [known.index(x) for x in self.numbers]].T.ravel()
        outputs = np.flatnonzero(self.shares[:, joint.drivers[states]].any(axis=(0, 1)))
        totals = joint.totals(times)[:, states][:, :, states]
        return totals, outputs, joint.changes(times, self.shares[..., outputs], states)


class Conversions:
    """One pair's cash flows, which are paid in its first currency, as terms in a set's rows.

    Attributes:
        flows: [bond], the position of its cash flow.
        grows: [bond], whether it stands for a rate's growth.
    """

    def __init__(
        self, pair: Pair, flows: CashFlows, observed: Table, times: Vector, paydays: IntVector
    ) -> None:
        """The table is in the set's currency. Its rows are values at the times, then payments."""
        self._pair, self._when = pair, np.append(times, paydays / 365)
        self._currency, (ours, theirs) = observed.currency, pair.models
        own, other = map(observed.in_currency, pair.numbers)
        portfolio = Portfolio.of(ours, own.currency, flows, flows["underlying"], [], times, paydays)
        (numbers, grows, amounts, maturities, ends), owners, seeds = _terms(
            portfolio, times, paydays
        )
        when, fixings = self._when[seeds], np.where(flows["converted"], flows["fx_fixing"] / 365, 0)
        unfixed = when + timeline.TOLERANCE < fixings[numbers[owners]]
        keys, bond = np.unique(2 * owners + ~unfixed, return_inverse=True)
        self.flows, self.grows, self._unfixed = numbers[keys // 2], grows[keys // 2], keys % 2 == 0
        self._of, self._ends = of, ends = flows[self.flows], ends[keys // 2]
        self.owners = bond

        fixing, delivery, maturity = (
            fixings[self.flows],
            of["fx_delivery"] / 365,
            maturities[keys // 2],
        )
        terms = table(_TERM, **dict.fromkeys(_TERM.names or (), NO_ROW))
        self.terms = terms = np.repeat(terms, len(when))
        terms["seed"], terms["unfixed"], terms["on_other"] = seeds, unfixed, 0.0
        paid, account = seeds >= len(times), np.isnan(maturity)[bond]
        until = np.where(paid, when, np.fmax(maturity[bond], when))
        terms["level"], terms["on_x"] = ours._process.log_bonds(ours.curves.discount, when, until)
        terms["x"] = terms["other"] = own.states(np.where(paid, 0.0, when), 0)
        terms["level"][account] = portfolio.log_accounts(when[account])
        terms["y"][account] = own.states(when[account], 1)
        for number, chosen in zip(pair.numbers, (~unfixed, unfixed), strict=True):
            if number != observed.currency:
                terms["fx"][chosen] = observed.shared_fx_rates(when[chosen], number)

        ahead, now, then = terms[unfixed], when[unfixed], delivery[bond[unfixed]]
        below, above = (x._process.log_bonds(x.curves.discount, now, then) for x in (ours, theirs))
        ahead["on_x"], ahead["on_other"] = ahead["on_x"] - below[1], above[1]
        self._times, place = np.unique(np.append(now, fixing * self._unfixed), return_inverse=True)
        covariances, self._outputs, changes = pair.covariances(self._times)
        self._changes, at_fixing = changes[:, :, 0].copy(), place[len(now) :]  # those with x_c
        lag = pair.durations(fixing, delivery)[0] - pair.durations(fixing, np.fmax(maturity, 0))[0]
        loadings = pair.loadings(fixing, delivery) * (lag * self._unfixed)[:, None]
        self._convexities = np.einsum("bs,bos->bo", loadings, self._changes[at_fixing])
        whole = np.einsum("bs,bs->b", loadings, covariances[at_fixing, 0])
        so_far = np.einsum("ts,ts->t", pair.loadings(now, then), covariances[place[: len(now)], 0])
        ahead["level"] += above[0] - below[0] + whole[bond[unfixed]] - ahead["on_x"] * so_far
        ahead["other"] = other.states(now, 0)
        terms[unfixed] = ahead

        self._fixed, conversions = of["converted"] & ~self._unfixed, np.full(len(of), NO_ROW)
        rates = fixing[self._fixed], *pair.numbers[::-1], delivery[self._fixed]
        rows = observed.in_currency(0).add(Observables.fx_rates(*rates))
        conversions[self._fixed] = np.arange(rows.start, rows.stop)
        self._grown = ends != 0
        kinds = np.where(self._grown, of["kind"], FIXED)
        growths = Growths.of(portfolio, own, kinds, of["fixing"], of["rate_start"], ends)
        self._bonds = table(
            _BOND,
            end=np.cumsum(np.bincount(bond, minlength=len(of))),
            amount=amounts[keys // 2],
            conversion=conversions,
            **growths.columns,
        )

    def record(
        self, tape: Tape, events: IntVector, outputs: IntVector, vegas: Mapping[int, Vegas]
    ) -> None:
        """Record the vegas. The events give the bonds' weighted sums, and `outputs` their first."""
        self._slopes = None
        tape.add(events[:, None], outputs[:, None] + self._outputs, self._convexities)
        if not (vegas and len(events)):
            return
        (own, other), of = (vegas[x] for x in self._pair.numbers), self._of
        for ended in (False, True):
            chosen = self._grown & (np.isnan(self._ends) != ended)
            own.growths(events[chosen], of[chosen], np.ones(chosen.sum()), ended)
        fixings, deliveries = (of[x][self._fixed] / 365 for x in ("fx_fixing", "fx_delivery"))
        own.bonds(events[self._fixed], fixings, deliveries, -1.0)
        other.bonds(events[self._fixed], fixings, deliveries, 1.0)

        terms, counts = self.terms, np.zeros(len(self._when), np.int64)
        moving = terms["unfixed"], (terms["on_x"] != 0) | (terms["y"] != NO_ROW)
        np.maximum.at(counts, terms["seed"], np.select(moving, [_SUMS, _UNFIXED], _A))
        factors, self._slopes = tape.factors(int(counts.sum()))
        firsts = np.cumsum(counts) - counts
        terms["sums"] = firsts[terms["seed"]]

        def where(chosen: NDArray[np.bool_]) -> tuple[IntVector, Vector, IntVector]:
            rows = np.unique(terms["seed"][chosen])
            sums = factors[:1] + firsts[rows] + np.arange(_SUMS)[:, None]
            return tape.events(0.0, row=tape.seeds[rows]), self._when[rows], sums

        events, times, sums = where(terms["on_x"] != 0)
        own.observe(events, times, u=1.0, factors=sums[_A])
        own.observe(events, times, v=-0.5, factors=sums[_AA])
        events, times, sums = where(terms["y"] != NO_ROW)
        own.observe(events, times, y=1.0, factors=sums[_ACCOUNT])
        for paid_in, chosen, n in (
            (own, ~terms["unfixed"], _FIXED),
            (other, terms["unfixed"], _UNFIXED),
        ):
            events, times, sums = where(chosen)
            if paid_in is not vegas[self._currency]:
                paid_in.bonds(events, times, times, 1.0, sums[n])
                vegas[self._currency].bonds(events, times, times, -1.0, sums[n])
        other.observe(events, times, u=1.0, factors=sums[_B])
        other.observe(events, times, v=-0.5, factors=sums[_BB])
        # G(t) has a part in Var x, which is in the weight on v.
        changes, rows = (
            self._changes[np.searchsorted(self._times, times)],
            tape.outputs[self._outputs],
        )
        for n, weights in ((_UNFIXED_A, [0, -1, 1, 0, 1, -1]), (_AB, [0, 0, 0, -1, 0, 0])):
            tape.add(events[:, None], rows, changes @ weights, sums[n, :, None])

    def fill(self, rows: Matrix, factors: OutMatrix, seeds: OutCube, first: int) -> None:
        """Put the bonds' sums into the seeds from the `first` on, and the others among factors."""
        slopes, scratch = factors[self._slopes or slice(0)], buffers.empty(1, rows.shape[1])
        _add_terms(self._bonds, self.terms, rows, factors, first, scratch, seeds, slopes)


def _terms(
    portfolio: Portfolio, times: Vector, paydays: IntVector
) -> tuple[list[NDArray[np.generic]], IntVector, IntVector]:
    """List the bonds of which the cash flows consist, and the rows of the set that hold each.

    Returns:
        For each bond: its cash flow, whether it stands for a growth, its amount, its maturity (NaN
        for the bank account), and the end of the growth that multiplies it (0 for none, and NaN
        while it compounds). Then each term's bond, and its row.
    """
    flows, (unfixed, maturities, amounts, grows) = portfolio.flows, portfolio.bonds
    running, (known, paid) = portfolio.compounding, portfolio.known
    one, two = flows[running.flows], flows[known.flows]
    floating = two["kind"] != FIXED
    certain = two["amount"] * np.where(floating, -two["strike"], 1.0)
    parts = (
        (*unfixed, NO_PAYDAY, grows, amounts, maturities, 0.0),
        (*running, NO_PAYDAY, True, one["amount"] * one["lag_discount"], np.nan, np.nan),
        (*known, paid, False, certain, two["payment"], 0.0),
        (*known, paid, True, two["amount"] * floating, two["payment"], two["rate_end"]),
    )
    columns = [*map(np.concatenate, zip(*(np.broadcast_arrays(*x) for x in parts), strict=True))]
    numbers, _, first, end, paid, *rest = (x[columns[6] != 0] for x in columns)
    order = np.argsort(times, kind="stable")
    bounds = np.append(0, np.searchsorted(times[order], portfolio.times, "right"))
    counts, (paying,) = bounds[end] - bounds[first], np.nonzero(paid != NO_PAYDAY)
    owners = np.repeat(np.arange(len(counts)), counts)
    rows = order[np.arange(len(owners)) + (bounds[end] - np.cumsum(counts))[owners]]
    rows = np.append(rows, len(times) + np.searchsorted(paydays, portfolio.paydays[paid[paying]]))
    order = np.argsort(owners := np.append(owners, paying), kind="stable")
    return [numbers, *rest], owners[order], rows[order]


@kernel
def _add_terms(
    bonds: Bonds,
    terms: Terms,
    rows: Matrix,
    weights: Matrix,
    first_seed: int,
    scratch: OutMatrix,
    seeds: OutCube,
    slopes: OutMatrix,  # [sum by time, path], or none
) -> None:
    first, paths = 0, rows.shape[1]
    for n, bond in enumerate(bonds):
        for path in range(0, paths, LANES):
            size = spread(bond.amount)
            if bond.row != NO_ROW:
                logs = fma(bond.slope, load(rows, bond.row, path), bond.level)
                size *= exp(fma(bond.other_slope, load(rows, bond.other_row, path), logs))
            if bond.conversion != NO_ROW:
                size *= load(rows, bond.conversion, path)
            store(scratch, 0, path, size)
            for own in seeds:
                store(own, first_seed + n, path, spread(0.0))
        for term in terms[first : bond.end]:
            a, b, seed, sums = term.on_x, term.on_other, term.seed, term.sums
            for path in range(0, paths, LANES):
                logs = fma(a, load(rows, term.x, path), term.level)
                logs = fma(b, load(rows, term.other, path), logs)
                if term.y != NO_ROW:
                    logs += load(rows, term.y, path)
                value = exp(logs) * load(scratch, 0, path)
                if term.fx != NO_ROW:
                    value *= load(rows, term.fx, path)
                if term.weight != NO_ROW:
                    value *= load(weights, term.weight, path)
                for own in seeds:
                    add(own, first_seed + n, path, value * load(own, seed, path))
                if not len(slopes):
                    continue
                if a:
                    add(slopes, sums + _A, path, value * a)
                    add(slopes, sums + _AA, path, value * (a * a))
                add(slopes, sums + (_UNFIXED if term.unfixed else _FIXED), path, value)
                if term.y != NO_ROW:
                    add(slopes, sums + _ACCOUNT, path, value)
                if term.unfixed:
                    for sum_, power in ((_B, b), (_BB, b * b), (_UNFIXED_A, a), (_AB, a * b)):
                        add(slopes, sums + sum_, path, value * power)
        first = bond.end
