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
from mcfarm.market.currencies import BASE
from mcfarm.market.observables import Observables
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.products.cash_flows import FIXED, CashFlows
from mcfarm.valuation.gaussian.evaluation import GROWTH_FIELDS, NO_ROW, growth, growth_terms
from mcfarm.valuation.gaussian.holdings import Growths
from mcfarm.valuation.gaussian.portfolio import NO_PAYDAY, Portfolio
from mcfarm.valuation.gaussian.tape import Tape
from mcfarm.valuation.gaussian.vegas import Vegas, joint_process
from mcfarm.valuation.table import Table

_CONVERSION = "fx_fixing", "fx_delivery"
# One bond of a cash flow. Its maturity is NaN for the bank account. It is multiplied by a coupon's
# growth up to the time `growth`, which is 0 for none, and NaN while the coupon compounds.
_BOND = record(flow=int, grows=bool, amount=float, maturity=float, growth=float)
# A bond's terms, up to `end`, are multiplied by
#     amount exp(level + slope x row + other_slope x other_row) x the row `conversion`
_MULTIPLIER = record(end=int, amount=float, **GROWTH_FIELDS, conversion=int)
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
Bonds = NDArray[np.void]
Multipliers = Annotated[NDArray[np.void], records(_MULTIPLIER)]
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
            [BASE, *(x.number for x in self.model.curves.foreign)],
        )
        states = np.array(joint.positions)[:, [known.index(x) for x in self.numbers]].T.ravel()
        outputs = np.flatnonzero(self.shares[:, joint.drivers[states]].any(axis=(0, 1)))
        totals = joint.totals(times)[:, states][:, :, states]
        return totals, outputs, joint.changes(times, self.shares[..., outputs], states)


class Conversions:
    """One pair's cash flows, which are paid in its first currency, as terms in a set's rows.

    Attributes:
        bonds: Each is listed once before its FX fixing, and once from then on.
        terms: By their bonds. The caller may give each a `weight`, among the tape's factors.
        owners: [term], its bond.
    """

    def __init__(
        self, pair: Pair, flows: CashFlows, observed: Table, times: Vector, paydays: IntVector
    ) -> None:
        """The table is in the set's currency. Its rows are values at the times, then payments."""
        self._pair, self._table, self._when = pair, observed, np.append(times, paydays / 365)
        ours, own = pair.models[0], observed.in_currency(pair.numbers[0])
        portfolio = Portfolio.of(ours, own.currency, flows, flows["underlying"], [], times, paydays)
        bonds, owners, seeds = _bonds(portfolio, times, paydays)
        when, fixings = self._when[seeds], flows["converted"] * flows["fx_fixing"] / 365
        unfixed = when + timeline.TOLERANCE < fixings[bonds["flow"][owners]]
        keys, self.owners = np.unique(2 * owners + ~unfixed, return_inverse=True)
        self.bonds, self._unfixed = bonds[keys // 2], keys % 2 == 0
        self._flows = flows[self.bonds["flow"]]

        # Each term as it would be without a conversion. A payment reads no state.
        terms = table(_TERM, **dict.fromkeys(_TERM.names or (), NO_ROW) | {"seed": seeds})
        paid, maturities = seeds >= len(times), self.bonds["maturity"][self.owners]
        until, account = np.where(paid, when, np.fmax(maturities, when)), np.isnan(maturities)
        terms["level"], terms["on_x"] = ours._process.log_bonds(ours.curves.discount, when, until)
        terms["x"] = terms["other"] = own.states(np.where(paid, 0.0, when), 0)
        terms["level"][account] = portfolio.log_accounts(when[account])
        terms["y"][account] = own.states(when[account], 1)
        terms["unfixed"], terms["on_other"] = unfixed, 0.0
        for number, chosen in zip(pair.numbers, (~unfixed, unfixed), strict=True):
            if number != observed.currency:
                terms["fx"][chosen] = observed.shared_fx_rates(when[chosen], number)
        terms[unfixed] = self._at_forwards(terms[unfixed], self.owners[unfixed])
        self.terms, self._multipliers = terms, self._remembered(portfolio)

    def _at_forwards(self, terms: Terms, bonds: IntVector) -> Terms:
        """Convert some terms at the forward FX rate, with its convexity."""
        pair, now = self._pair, self._when[terms["seed"]]
        fixings, deliveries = (self._flows[x] * self._unfixed / 365 for x in _CONVERSION)
        below, above = (
            x._process.log_bonds(x.curves.discount, now, deliveries[bonds]) for x in pair.models
        )
        terms["on_x"], terms["on_other"] = terms["on_x"] - below[1], above[1]
        terms["other"] = self._table.in_currency(pair.numbers[1]).states(now, 0)

        # log A / P_c loads on x_c alone, so G needs only the covariances with that.
        self._times, places = np.unique(np.append(now, fixings), return_inverse=True)
        covariances, self._outputs, changes = pair.covariances(self._times)
        at_now, at_fixing = np.split(places, [len(now)])
        self._changes, maturities = changes[:, :, 0].copy(), np.fmax(self.bonds["maturity"], 0)
        on_x = pair.durations(fixings, deliveries)[0] - pair.durations(fixings, maturities)[0]
        loadings = pair.loadings(fixings, deliveries) * (on_x * self._unfixed)[:, None]
        self._convexities = np.einsum("bs,bos->bo", loadings, self._changes[at_fixing])  # dG(f)
        whole = np.einsum("bs,bs->b", loadings, covariances[at_fixing, 0])
        so_far = np.einsum(
            "ts,ts->t", pair.loadings(now, deliveries[bonds]), covariances[at_now, 0]
        )
        terms["level"] += above[0] - below[0] + whole[bonds] - terms["on_x"] * so_far
        return terms

    def _remembered(self, portfolio: Portfolio) -> Multipliers:
        """Observe the rates and the FX rates that have fixed."""
        flows, (own, other), ends = self._flows, self._pair.numbers, self.bonds["growth"]
        fixed, conversions = flows["converted"] & ~self._unfixed, np.full(len(flows), NO_ROW)
        fixings, deliveries = (flows[x][fixed] / 365 for x in _CONVERSION)
        rows = self._table.in_currency(BASE).add(
            Observables.fx_rates(fixings, other, own, deliveries)
        )
        conversions[fixed] = np.arange(rows.start, rows.stop)
        dates = (
            np.where(ends != 0, flows["kind"], FIXED),
            flows["fixing"],
            flows["rate_start"],
            ends,
        )
        return table(
            _MULTIPLIER,
            end=np.cumsum(np.bincount(self.owners, minlength=len(flows))),
            amount=self.bonds["amount"],
            conversion=conversions,
            **Growths.of(portfolio, self._table.in_currency(own), *dates).columns,
        )

    def record(
        self, tape: Tape, events: IntVector, outputs: IntVector, vegas: Mapping[int, Vegas]
    ) -> None:
        """Record the vegas. The events give the bonds' weighted sums, and `outputs` their first."""
        self._slopes = None
        tape.add(events[:, None], outputs[:, None] + self._outputs, self._convexities)
        if not (vegas and len(events)):
            return
        (own, other), of = (vegas[x] for x in self._pair.numbers), self._flows
        ends, fixed = self.bonds["growth"], of["converted"] & ~self._unfixed
        for ended, chosen in ((False, np.isnan(ends)), (True, ends > 0)):
            own.growths(events[chosen], of[chosen], np.ones(chosen.sum()), ended)
        fixings, deliveries = (of[x][fixed] / 365 for x in _CONVERSION)
        own.bonds(events[fixed], fixings, deliveries, -1.0)
        other.bonds(events[fixed], fixings, deliveries, 1.0)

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
            if paid_in is not vegas[self._table.currency]:
                paid_in.bonds(events, times, times, 1.0, sums[n])
                vegas[self._table.currency].bonds(events, times, times, -1.0, sums[n])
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
        slopes.fill(0.0)
        _add_terms(self._multipliers, self.terms, rows, factors, first, scratch, seeds, slopes)


def _bonds(
    portfolio: Portfolio, times: Vector, paydays: IntVector
) -> tuple[Bonds, IntVector, IntVector]:
    """Return the bonds of the cash flows, and pairs of a bond and a set's row that holds it."""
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
    bonds = table(_BOND, **dict(zip(_BOND.names or (), [numbers, *rest], strict=True)))
    order = np.argsort(times, kind="stable")
    bounds = np.append(0, np.searchsorted(times[order], portfolio.times, "right"))
    counts, (paying,) = bounds[end] - bounds[first], np.nonzero(paid != NO_PAYDAY)
    owners = np.repeat(np.arange(len(counts)), counts)
    rows = order[np.arange(len(owners)) + (bounds[end] - np.cumsum(counts))[owners]]
    rows = np.append(rows, len(times) + np.searchsorted(paydays, portfolio.paydays[paid[paying]]))
    order = np.argsort(owners := np.append(owners, paying), kind="stable")
    return bonds, owners[order], rows[order]


@kernel
def _add_terms(
    bonds: Multipliers,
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
                size *= growth(growth_terms(bond), rows, path)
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
