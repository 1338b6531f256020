"""Portfolios of bonds, as terms in the forwards of a LIBOR market model.

A bond off the tenor is a self-financing portfolio of the tenor's bonds, so it admits no arbitrage.
For a maturity T in period k, with s = T[k+1] - T and G(t) = 1 + tau[k+1] L[k+1](t),

    P(t, T) / P(t, T[k+1]) = c (1 + s L[k](t)) (1 + s / tau[k+1] (1 - G(T[k]) / G(t)))

where c reprices today's curve. The first bracket is the interpolation by day count fractions of
Schloegl (2002), "Arbitrage-free interpolation in models of market observable interest rates". The
second is our own. It applies after T[k], and keeps the bond moving with the next forward once its
own has fixed.
"""

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels.jit import IntVector, Vector, table
from mcfarm.market.observables import NO_FIXING, NUMERAIRE, Observables, overnight_account
from mcfarm.models.lmm import records
from mcfarm.models.lmm.specification import Specification


def tabulated(
    model: Specification, wanted: Observables, running: IntVector
) -> tuple[records.Rows, records.Assets, IntVector]:
    """Put each row's unit before its terms. Also return the last tenor date that it needs.

    `running` is the period in which each row is observed.
    """
    priced, owners = np.flatnonzero(wanted.counts), wanted.owners
    terms = assets_of(model, running[owners], wanted.assets)
    # A row's bonds in one period are linear in the same few numbers, so they merge into one term.
    slots = len(model.tenor) + 2
    alone = wanted.fixings != NO_FIXING
    keys = owners * slots + np.where(alone, slots - 1, terms["period"] + 2)
    order = np.argsort(keys, kind="stable")
    new = (np.diff(keys[order], prepend=-1) != 0) | alone[order]
    merged, owners = terms[order[new]], owners[order[new]]
    merged["fixing"] = wanted.fixings[order[new]]
    for name in ("level", "slope", "next_level", "next_slope"):
        merged[name] = np.bincount(np.cumsum(new) - 1, (terms[name] * wanted.amounts)[order])
    starts = np.searchsorted(owners, priced)
    assets = np.insert(merged, starts, assets_of(model, running[priced], wanted.units[priced]))
    owners = np.insert(owners, starts, priced)
    ends = np.searchsorted(owners, np.arange(len(wanted)), side="right")
    rows = table(
        records.ROW,
        index=np.arange(len(wanted)),
        state=wanted.states,
        shift=wanted.shifts,
        first_asset=np.append(0, ends[:-1]),
        end_asset=ends,
        first_option=0,
        end_option=0,
        first_deviation=0,
        last_bond=0,
    )
    last_bond = np.zeros(len(wanted), dtype=np.int64)
    np.maximum.at(last_bond, owners, assets["period"] + 1)
    return rows, assets, last_bond


def period_of(tenor: Vector, maturities: Vector, running: IntVector) -> tuple[IntVector, Vector]:
    """Return the period in which each bond matures, and the time from then to the period's end."""
    period = np.searchsorted(tenor, maturities - timeline.TOLERANCE) - 1
    period = np.clip(period, running, len(tenor) - 2)
    end = tenor[period + 1]
    return period, np.where(timeline.same_time(end, maturities), 0.0, end - maturities)


def assets_of(model: Specification, running: IntVector, assets: Vector) -> records.Assets:
    """Tabulate the two accounts, and bonds by the interpolation at the head of this module."""
    tenor, curve = model.tenor, model.curves.discount
    overnight = assets < NUMERAIRE
    maturities = np.where(overnight, overnight_account(assets), np.maximum(assets, 0.0))
    period, rest = period_of(tenor, maturities, running)
    end = tenor[period + 1]
    level = np.exp(curve.log_discount(end - rest) - curve.log_discount(end))
    level = np.where(assets < 0, 1.0, level / (1 + rest * model.initial_forwards[period]))
    rest[overnight & (period > running)] = 0.0
    on_next = np.where(period == running, rest / np.append(np.diff(tenor)[1:], np.inf)[period], 0.0)
    account = np.where(overnight, records.OVERNIGHT_PERIOD, records.NUMERAIRE_PERIOD)
    return table(
        records.ASSET,
        period=np.where(assets < 0, account, period),
        level=level,
        slope=level * rest,
        next_level=on_next * level,
        next_slope=on_next * level * rest,
        fixing=NO_FIXING,
    )
