"""Turns cash flows into rows of observables: their value at later times, on each path.

At a time t, a cash flow of `mcfarm.products.cash_flows` is worth, with A its amount, K its strike,
D its lag_discount, S and E its rate_start and rate_end, and B the overnight account:

    fixed                             A P(t, payment)
    floating, before it fixes         A D (P(t, S) - K P(t, E))
    overnight, while it compounds     A D (B(t) / B(S) - K P(t, E))
    floating, once it has fixed       A (growth - K) P(t, payment)

Each is a sum of terms: an amount, times a bond or that account, times at most one fixing that the
path remembers. Equal terms are netted, so a path's cost depends on dates and not on trades.
A term keeps its cash flow's currency, and any FX fixing by which it is converted.
"""

import copy
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcfarm.core import timeline
from mcfarm.kernels.jit import IntVector, Matrix, Vector
from mcfarm.market.currencies import BASE
from mcfarm.market.observables import (
    CONVERSION,
    NO_FIXING,
    NO_STATE,
    NUMERAIRE,
    Europeans,
    Observables,
    WithConversions,
    WithEuropeans,
    overnight_account,
)
from mcfarm.models.paths import PathGenerator
from mcfarm.products import cash_flows
from mcfarm.products.cash_flows import FIXED, OVERNIGHT, TERM, CashFlows
from mcfarm.simulation.planner import PathPlanner

EVER = -1.0  # as `paid_after`: count a cash flow even if it is paid at the very time of the row

# A fixing is (kind, time, start, end, currency).
# It is a term rate's growth P(start) / P(end), the deflator
# 1 / B(start) as compounding starts, or the growth B(end) / B(start) as it ends.
_DEFLATOR, _TERM_GROWTH, _COMPOUNDED = range(3)


class Origins(NamedTuple):
    """Which pieces of some cash flows were netted into some terms' amounts."""

    flows: CashFlows
    # [(cash flow, power of its basis b, power of its lag_discount, amount), piece]
    pieces: Matrix
    sums: IntVector  # [piece], the net amount that it is part of
    terms: IntVector  # [term], which of the net amounts it has


class Table:
    """Collects the rows that many contracts observe into one table, where they share fixings."""

    def __init__(self) -> None:
        self.currency = BASE  # in which its rows are counted, unless they are deflated
        # For derivatives, make this a dict. It then gets those of the terms from each number on,
        # and the table keeps amounts that net to 0, which other curves would not.
        self.origins: dict[int, Origins] | None = None
        self._added: list[Observables] = []
        self._fixings: list[Matrix] = [np.zeros((0, 5))]
        self._europeans: list[tuple[slice, Europeans]] = []
        self._converted: list[Matrix] = []  # each is [(term, currency, fixing, delivery), ...]
        self._counts = Counter[str]()
        self._shared: dict[Hashable, tuple[Vector, IntVector]] = {}  # times in order, and rows

    def __len__(self) -> int:
        return self._counts["rows"]

    def in_currency(self, number: int) -> Self:
        """Return a way to add to the same table in another currency."""
        view = copy.copy(self)
        view.currency = number
        return view

    def add(self, rows: Observables) -> slice:
        """Add rows, whose assets are in this currency. Return where a Batch will hold them."""
        return self._add(rows.in_currency(self.currency) if self.currency else rows)

    def fx_rates(self, times: Vector, number: int) -> slice:
        """Add a row for the price of another currency at each time."""
        return self._add(Observables.fx_rates(times, number, self.currency))

    def states(self, times: Vector, variable: int) -> IntVector:
        """Return the row of a state variable at each time. All who ask for one share its row."""
        return self._once(variable, times, lambda new: self.add(Observables.state(new, variable)))

    def shared_deflators(self, times: Vector) -> IntVector:
        """Return the same for 1 / N, or for X / N in a foreign currency."""
        return self._once("deflator", times, lambda new: self.add(Observables.deflators(new)))

    def shared_fx_rates(self, times: Vector, number: int) -> IntVector:
        """Return the same for the price of another currency."""
        return self._once(("fx", number), times, lambda new: self.fx_rates(new, number))

    def _once(self, kind: Hashable, times: Vector, add: Callable[[Vector], slice]) -> IntVector:
        known, rows = self._shared.get((self.currency, kind), (times[:0], np.zeros(0, np.int64)))
        places = np.searchsorted(known, times)
        if len(new := np.unique(times[np.append(known, np.nan)[places] != times])):
            added, places = add(new), np.searchsorted(known, new)
            rows = np.insert(rows, places, np.arange(added.start, added.stop))
            known = np.insert(known, places, new)
            self._shared[self.currency, kind], places = (known, rows), np.searchsorted(known, times)
        return rows[places]

    def _add(self, rows: Observables, fx: Matrix | None = None) -> slice:
        """fx[(currency, fixing day, delivery day, whether it has one), term] are any FX fixings."""
        if fx is not None and len(terms := np.flatnonzero(fx[3])):
            self._converted.append(np.vstack([self._counts["terms"] + terms, fx[:3, terms]]))
        self._added.append(rows)
        self._counts["rows"] += len(rows)
        self._counts["terms"] += len(rows.assets)
        return slice(len(self) - len(rows), len(self))

    def values(
        self,
        flows: CashFlows,
        times: Vector,
        *,
        paid_after: ArrayLike | None = None,
        underlyings: tuple[ArrayLike, ArrayLike] | None = None,
        deflated: bool = False,
        projected: bool = False,
    ) -> slice:
        """Add a row for the value of some cash flows at each time.

        Args:
            flows: Bound cash flows.
            times: When they are valued, in years.
            paid_after: A row holds the cash flows paid after this; by default, after its own time.
                Those that fell due in between count at their face value.
            underlyings: A row holds the underlyings from the first of these up to the second,
                which is left out. By default, all.
            deflated: Whether to divide by the numeraire.
            projected: Value each coupon as if it had yet to fix, so that no fixing is needed.
                No coupon's period may have started.
        """
        if not len(times):
            return slice(0, 0)
        paid_after = times if paid_after is None else np.broadcast_to(paid_after, times.shape)
        each, paid = np.unique(times), np.unique(paid_after)
        keys, pieces, sums = _terms(flows, each, paid, projected, underlyings is not None)
        amounts = np.bincount(sums, pieces[-1], keys.shape[1]).astype(float)
        if self.origins is None:
            keys, amounts = keys[:, amounts != 0], amounts[amounts != 0]
        asset, first, end, unpaid, underlying = keys[:5]
        now = np.searchsorted(each, times)[:, None]
        held = (first <= now) & (now < end) & (np.searchsorted(paid, paid_after)[:, None] < unpaid)
        if underlyings is not None:
            low, high = (np.broadcast_to(bound, times.shape)[:, None] for bound in underlyings)
            held &= (low <= underlying) & (underlying < high)  # [row, term]
        owners, terms = np.nonzero(held)
        self._trace(Origins(flows, pieces, sums, terms))
        asset, foreign = asset[terms], len(keys) > 9
        rows = Observables(
            times=times,
            units=np.full(len(times), NUMERAIRE) if deflated else times,
            shifts=np.zeros(len(times)),
            states=np.full(len(times), NO_STATE),
            counts=held.sum(axis=1),
            assets=np.where(asset < 0, asset, np.maximum(asset, times[owners])),
            amounts=amounts[terms],
            fixings=self._remember(keys[5:10], terms),
            currencies=keys[9].astype(np.int32)[terms] if foreign else _base(len(terms)),
            unit_currencies=_base(len(times)) + (BASE if deflated else self.currency),
        )
        return self._add(rows, keys[10:, terms] if foreign and keys[-1].any() else None)

    def europeans(self, options: Europeans, times: Vector) -> slice:
        """Add a row for the value at each time of the options that expire later."""
        rows = self.add(Observables.portfolios(times, times[:, None], [0.0], units=times))
        self._europeans.append((rows, options))
        return rows

    def payments(self, flows: CashFlows, days: IntVector) -> tuple[slice, IntVector, IntVector]:
        """Add a row for what each underlying pays on each of some days from today.

        Returns:
            The rows, and for each of them its position among the days, and its underlying.
        """
        due = timeline.days_up(flows["payment"])
        flows, due = flows[paid := np.isin(due, days)], due[paid]
        (day, underlying), rows = distinct(np.array([due, flows["underlying"]]))
        floating = flows["kind"] != FIXED
        certain = flows["amount"] * np.where(floating, -flows["strike"], 1.0)
        of, term = flows[floating], flows["kind"][floating] == TERM
        known = np.where(term, of["fixing"], of["rate_end"])
        kinds = np.where(term, _TERM_GROWTH, _COMPOUNDED)
        growths = [rows[floating], kinds, known, of["rate_start"], of["rate_end"], *_foreign(of)]
        converted = (cash_flows.currencies(flows) != self.currency) | flows["converted"]
        cash = np.broadcast_arrays(rows[converted], -1, 0, 0, 0, *_foreign(flows[converted]))
        keys, terms = distinct(np.concatenate([growths, cash], axis=1))
        amounts = np.append(of["amount"], certain[converted])
        # An amount is observed as its last rate fixes, where the path is known already. One that
        # is converted waits for the FX rate of its day.
        owners, times = keys[0].astype(np.int64), np.zeros(len(day))
        np.maximum.at(times, owners, keys[2])
        times[rows[converted]] = due[converted] / 365
        pieces = np.array(np.broadcast_arrays(np.arange(len(of)), 1, 0, of["amount"]))
        self._trace(Origins(of, pieces, terms[: len(of)], np.arange(len(owners))))
        added = Observables(
            times=times,
            units=times,
            shifts=np.bincount(rows, certain * ~converted, len(day)).astype(float),
            states=np.full(len(day), NO_STATE),
            counts=np.bincount(owners, minlength=len(day)),
            assets=times[owners],
            amounts=np.bincount(terms, amounts, len(owners)).astype(float),
            fixings=self._remember(keys[1:6], np.arange(len(owners))),
            currencies=keys[5].astype(np.int32),
            unit_currencies=_base(len(day)) + self.currency,
        )
        return self._add(added, keys[6:]), np.searchsorted(days, day), underlying.astype(np.int64)

    def _trace(self, origins: Origins) -> None:
        if self.origins is not None and len(origins.terms):
            self.origins[self._counts["terms"]] = origins

    def _remember(self, keys: Matrix, terms: IntVector) -> IntVector:
        """Number the fixings of some terms. keys[column, term] describes each term's, if any."""
        fixings, fixed = np.full(len(terms), NO_FIXING), keys[0, terms] >= 0
        used, numbers = np.unique(terms[fixed], return_inverse=True)
        fixings[fixed] = self._counts["fixings"] + numbers
        self._fixings.append(np.zeros((len(used), 5)))
        self._fixings[-1][:, : len(keys)] = keys[:, used].T
        self._counts["fixings"] += len(used)
        return fixings

    def observables(self) -> Observables:
        """Return the distinct fixings that paths must remember, then the rows that were added."""
        table = self._with_fixings()
        return (
            _with_conversions(table, np.hstack(self._converted), self._counts["terms"])
            if self._converted
            else table
        )

    def _with_fixings(self) -> Observables:
        wanted = np.concatenate(self._fixings)
        if not len(wanted):
            return Observables.joined(self._added)
        compounded = wanted[:, 0] == _COMPOUNDED
        starts = wanted[compounded][:, [0, 2, 2, 3, 4]] * [0, 1, 1, 1, 1]  # their deflators
        (kind, time, start, end, currency), rows = distinct(np.concatenate([wanted, starts]).T)
        fixings = Observables.portfolios(
            time,
            np.where(kind == _COMPOUNDED, overnight_account(end), start)[:, None],
            [1.0],
            units=np.where(kind == _DEFLATOR, overnight_account(end), end),
        )
        fixings.currencies[:] = fixings.unit_currencies[:] = currency
        own = fixings.fixings.copy()
        own[rows[: len(wanted)][compounded]] = rows[len(wanted) :]
        table = Observables.joined([fixings, *self._added])
        added = np.append(rows, NO_FIXING)[table.fixings[len(own) :]]  # -1 maps to itself
        return replace(table, fixings=np.concatenate([own, added]))

    def with_europeans(self, rows: Observables) -> WithEuropeans:
        """Add to its `observables` the options that they hold."""
        hidden = len(rows) - len(self)
        options = [(slice(x.start + hidden, x.stop + hidden), y) for x, y in self._europeans]
        return WithEuropeans(**vars(rows), europeans=options)

    def generator(self, planner: PathPlanner, batch: int, averaged: bool) -> PathGenerator:
        """Plan the paths that give the rows that were added, as `PathPlanner.generator` does."""
        rows = self.observables()
        rows = self.with_europeans(rows) if self._europeans else rows
        return planner.generator(rows, batch, averaged=averaged, hidden=len(rows) - len(self))


def _base(count: int) -> NDArray[np.int32]:
    return np.full(count, BASE, np.int32)


def _foreign(flows: CashFlows) -> list[NDArray[np.int32]]:
    """Return the columns of the currency, and of any FX fixing."""
    numbers = (cash_flows.currencies(flows, name) for name in ("currency", "fx_currency"))
    return [*numbers, flows["fx_fixing"], flows["fx_delivery"], flows["converted"]]


def _with_conversions(table: Observables, fx: Matrix, added: int) -> WithConversions:
    """Put first the FX fixings that some of the last `added` terms have seen."""
    terms = fx[0].astype(np.int64) + len(table.assets) - added
    conversions = np.zeros(len(terms), CONVERSION)
    conversions["currency"], conversions["time"], conversions["delivery"] = fx[1], *fx[2:] / 365
    seen = conversions["time"] <= table.times[table.owners[terms]] + timeline.TOLERANCE
    columns = np.vstack([fx[1:], table.currencies[terms]])[:, seen]
    (first, fixing, delivery, second), rows = distinct(columns)
    conversions["row"], conversions["row"][seen] = NO_FIXING, rows
    later = np.where(table.fixings == NO_FIXING, NO_FIXING, table.fixings + len(first))
    fixings = Observables.fx_rates(fixing / 365, first, second, delivery / 365)
    whole = Observables.joined([fixings, replace(table, fixings=later)])
    return WithConversions(**vars(whole), converted=terms + len(first), conversions=conversions)


def _terms(
    flows: CashFlows, times: Vector, paid: Vector, projected: bool, by_underlying: bool
) -> tuple[Matrix, Matrix, IntVector]:
    """Return the distinct terms [column, term] that cash flows ever need, and their `Origins`.

    The columns are: the asset, the first and the end of the `times` at which the term applies, the
    end of the `paid` times, the underlying, and a fixing, whose kind is -1 if there is none. If any
    cash flow is foreign or converted, those of `_foreign` follow.
    """
    parts, foreign = [], cash_flows.currencies(flows).any() or flows["converted"].any()

    def term(
        own: IntVector,
        asset: ArrayLike,
        piece: tuple[int, int, Vector],
        first: ArrayLike,
        end: ArrayLike,
        *fixing: ArrayLike,
    ) -> None:
        due = flows["payment"][own] - timeline.TOLERANCE
        # Most terms are over before their cash flow is paid. Forgetting when lets neighbours net.
        over = times[np.maximum(np.subtract(end, 1), 0)] < due
        unpaid = np.where(over, len(paid), np.searchsorted(paid, due))
        key = (
            asset,
            first,
            end,
            unpaid,
            flows["underlying"][own] * by_underlying,
            *(fixing or (-1, 0, 0, 0)),
            *(_foreign(flows[own]) if foreign else ()),
        )
        parts.append(np.empty((len(key) + 1 + len(piece), len(own))))
        for row, values in enumerate((*key, own, *piece)):
            parts[-1][row] = values

    never = len(times)
    (known,) = np.nonzero(flows["kind"] == FIXED)
    term(known, flows["payment"][known], (0, 0, flows["amount"][known]), 0, never)
    for kind in (TERM, OVERNIGHT):
        (own,) = np.nonzero(flows["kind"] == kind)
        if not len(of := flows[own]):
            continue
        start, end, fixing, amount = of["rate_start"], of["rate_end"], of["fixing"], of["amount"]
        early = amount * of["lag_discount"]
        # How many of the times come before the rate starts to fix, and before it is known.
        started = ended = never if projected else timeline.interval_of(times, fixing) + 1
        if kind == OVERNIGHT and not projected:
            ended = timeline.interval_of(times, end - 2 * timeline.TOLERANCE) + 1
            deflator = _DEFLATOR, start, start, end
            term(own, overnight_account(end), (1, 1, early), started, ended, *deflator)
        term(own, start, (1, 1, early), 0, started)
        term(own, end, (0, 1, -early * of["strike"]), 0, ended)
        growth = (_TERM_GROWTH, fixing) if kind == TERM else (_COMPOUNDED, end)
        term(own, of["payment"], (1, 0, amount), ended, never, *growth, start, end)
        term(own, of["payment"], (0, 0, -amount * of["strike"]), ended, never)
    columns = np.concatenate(parts, axis=1)
    columns = columns[:, (columns[1] < columns[2]) & (columns[3] > 0)]
    keys, sums = distinct(columns[:-4])
    return keys, columns[-4:], sums


def distinct(columns: Matrix) -> tuple[Matrix, IntVector]:
    """Return the distinct entries of [column, entry], in order, and where each entry went."""
    order = np.lexsort(columns[::-1])
    ordered = columns[:, order]
    new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0))[: len(order)]
    numbers = np.empty(len(order), dtype=np.int64)
    numbers[order] = np.cumsum(new) - 1
    return ordered[:, new], numbers
