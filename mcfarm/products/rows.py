"""Turns flows into rows of observables: their value at later times, on each path."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcfarm import clock
from mcfarm.kernels.jit import IntVector, Matrix, Vector
from mcfarm.market.observables import NO_FACTOR, NO_STATE, NUMERAIRE, Choices, Observables
from mcfarm.products.flows import FIXED, OVERNIGHT, TERM, Flows, Rights

EVER = -1.0  # as `since`: count a flow even if it is paid at the very time of the row

# What a path must remember, as (kind, time, near, far): a term rate's growth P(near) / P(far), the
# deflator 1 / N(near) as compounding starts, or the growth N(far) / N(near) as it ends.
_DEFLATOR, _TERM_GROWTH, _COMPOUNDED = range(3)


class Rows:
    """Collects the rows of many products into one table, in which they share their fixings."""

    def __init__(self) -> None:
        self._tables: list[Observables] = []
        self._remembered: list[Matrix] = [np.zeros((0, 4))]
        self._count = self._factors = 0

    def add(self, table: Observables) -> slice:
        """Add rows. Return where they stand among the last `len(self)` rows of the table."""
        self._tables.append(table)
        self._count += len(table)
        return slice(self._count - len(table), self._count)

    def __len__(self) -> int:
        return self._count

    def values(self, flows: Flows, times: Vector, **options: Any) -> slice:
        """Add the rows that `values` describes."""
        table, remembered = values(flows, times, **options)
        factors = np.where(table.factors == NO_FACTOR, NO_FACTOR, table.factors + self._factors)
        self._remembered.append(remembered)
        self._factors += len(remembered)
        return self.add(replace(table, factors=factors))

    def table(self) -> Observables:
        """Return the fixings that paths must remember, followed by the rows that were added."""
        wanted = np.concatenate(self._remembered)
        compounded = wanted[wanted[:, 0] == _COMPOUNDED]
        starts = compounded[:, [0, 2, 2, 2]] * [0, 1, 1, 1]  # their deflators
        keys, places = _distinct(np.concatenate([wanted, starts]).T)
        kind, time, near, far = keys
        fixings = Observables.portfolios(
            time,
            np.where(kind == _COMPOUNDED, NUMERAIRE, near)[:, None],
            [1.0],
            units=np.where(kind == _DEFLATOR, NUMERAIRE, far),
        )
        own = fixings.factors.copy()
        own[places[: len(wanted)][wanted[:, 0] == _COMPOUNDED]] = places[len(wanted) :]
        table = Observables.joined([fixings, *self._tables])
        added = table.factors[len(own) :]
        added = np.append(places, NO_FACTOR)[added]  # NO_FACTOR is -1, so it maps to itself
        return replace(table, factors=np.concatenate([own, added]))


def values(
    flows: Flows,
    times: Vector,
    *,
    since: ArrayLike | None = None,
    segments: tuple[ArrayLike, ArrayLike] | None = None,
    deflated: bool = False,
    projected: bool = False,
) -> tuple[Observables, Matrix]:
    """Return a row for each time, and the fixings [factor, 4] that its terms' factors number.

    Args:
        flows: They are netted by date, so a path's cost depends on dates and not on trades.
        times: When they are valued.
        since: A row holds the flows paid after this; by default, after its time. Those that fell
            due in between count at their face value.
        segments: A row holds the segments from the first of these up to, but not, the second.
        deflated: Whether to divide by the numeraire.
        projected: Value each coupon as if it had yet to fix, so that no path history is needed.
            No coupon's period may have started.
    """
    since = times if since is None else np.broadcast_to(since, times.shape)
    clocks, paid = np.unique(times), np.unique(since)
    keys, amounts = _terms(flows, clocks, paid, projected)
    asset, first, end, unpaid, segment, factor = keys[:6]
    now = np.searchsorted(clocks, times)[:, None]
    held = (first <= now) & (now < end) & (np.searchsorted(paid, since)[:, None] < unpaid)
    if segments is not None:
        low, high = (np.broadcast_to(bound, times.shape)[:, None] for bound in segments)
        held &= (low <= segment) & (segment < high)
    owners, terms = np.nonzero(held)
    asset = asset[terms]
    table = Observables(
        times=times,
        units=np.full(len(times), NUMERAIRE) if deflated else times,
        shifts=np.zeros(len(times)),
        states=np.full(len(times), NO_STATE),
        counts=held.sum(axis=1),
        assets=np.where(asset == NUMERAIRE, NUMERAIRE, np.maximum(asset, times[owners])),
        amounts=amounts[terms],
        factors=np.full(len(terms), NO_FACTOR),
    )
    remembers = factor[terms] >= 0
    used, table.factors[remembers] = np.unique(terms[remembers], return_inverse=True)
    return table, keys[5:, used].T


def choices(rights: Rights) -> Choices:
    """Describe the rights to a model, with the value that each would take."""
    first, end = np.concatenate(rights.portfolios, axis=1)
    times = np.resize(rights.times, len(first))
    table, _ = values(rights.flows, times, since=EVER, segments=(first, end), projected=True)
    return Choices(rights.times, table, rights.exclusive, rights.paid, rights.formula)


def _terms(flows: Flows, clocks: Vector, paid: Vector, projected: bool) -> tuple[Matrix, Vector]:
    """Return the distinct terms [column, term] that the flows ever need, and their net amounts.

    The columns are: asset, first and end (into `clocks`), end (into `paid`), segment, and the four
    of a fixing to multiply by, whose kind is -1 if there is none.
    """
    parts = []

    def term(of: Flows, asset: Any, amount: Any, first: Any, end: Any, *fixing: Any) -> None:
        unpaid = np.searchsorted(paid, of["pay"] - clock.TOLERANCE)
        # Most terms are over before their flow is paid. Forgetting when lets neighbours net.
        over = clocks[np.maximum(end - 1, 0)] < of["pay"] - clock.TOLERANCE
        unpaid = np.where(over, len(paid), unpaid)
        columns = asset, first, end, unpaid, of["segment"], *(fixing or (-1, 0, 0, 0)), amount
        parts.append(np.array(np.broadcast_arrays(*columns), dtype=float))

    def until(times: Vector) -> IntVector:
        """Count the clocks up to each time, that time included."""
        return clock.interval_of(clocks, times) + 1

    never = len(clocks)
    known, rest = flows[flows["kind"] == FIXED], flows[flows["kind"] != FIXED]
    term(known, known["pay"], known["amount"], 0, never)
    for kind in (TERM, OVERNIGHT):
        of = rest[rest["kind"] == kind]
        near, far, fixing, amount = of["near"], of["far"], of["fixing"], of["amount"]
        early = amount * of["delay"]
        started = never if projected else until(fixing)
        ended = started if projected or kind == TERM else until(far - 2 * clock.TOLERANCE)
        term(of, near, early, 0, started)
        term(of, far, -early * of["offset"], 0, ended)
        growth = (_TERM_GROWTH, fixing) if kind == TERM else (_COMPOUNDED, far)
        term(of, of["pay"], amount, ended, never, *growth, near, far)
        term(of, of["pay"], -amount * of["offset"], ended, never)
        term(of, NUMERAIRE, early, started, ended, _DEFLATOR, near, near, near)
    columns = np.concatenate(parts, axis=1)
    columns = columns[:, (columns[1] < columns[2]) & (columns[3] > 0)]
    keys, places = _distinct(columns[:-1])
    amounts = np.bincount(places, columns[-1], keys.shape[1])
    return keys[:, amounts != 0], amounts[amounts != 0]


def _distinct(columns: Matrix) -> tuple[Matrix, IntVector]:
    """Return the distinct entries of [column, entry], in order, and where each entry went."""
    order = np.lexsort(columns[::-1])
    ordered = columns[:, order]
    new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0))[: len(order)]
    places = np.empty(len(order), dtype=np.int64)
    places[order] = np.cumsum(new) - 1
    return ordered[:, new], places
