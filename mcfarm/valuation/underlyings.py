"""An option as a model sees it, with each underlying as a portfolio of bonds."""

from dataclasses import replace

import numpy as np

from mcfarm.kernels.jit import IntVector, Matrix, Vector
from mcfarm.market.observables import NO_FIXING, Europeans, Observables, OptionSchedule
from mcfarm.products import cash_flows
from mcfarm.products.contract import CompoundedOptionlets, Option


def schedule(option: Option) -> OptionSchedule:
    """Describe any option."""
    first, end = np.concatenate(option.underlyings, axis=1)
    times, (owners, maturities, amounts) = (
        np.resize(option.times, len(first)),
        cash_flows.bonds(option.flows),
    )
    maturities, bonds = np.unique(maturities, return_inverse=True)
    row, term = np.nonzero((first[:, None] <= owners) & (owners < end[:, None]))
    cells, numbers = np.unique(row * len(maturities) + bonds[term], return_inverse=True)
    net = np.bincount(numbers, amounts[term], len(cells)).astype(float)
    row, bond = np.divmod(cells[net != 0], len(maturities))
    rows = replace(
        Observables.portfolios(times, [], [], units=times),
        counts=np.bincount(row, minlength=len(times)),
        assets=np.maximum(maturities[bond], times[row]),
        amounts=net[net != 0],
        fixings=np.full(len(row), NO_FIXING),
        currencies=np.zeros(len(row), np.int32),
    )
    payoff = option.grid_payoff, option.payoff_times
    return OptionSchedule(option.times, rows, *payoff, option.SINGLE_EXERCISE)


def europeans(option: Option) -> Europeans:
    """Describe a `european` option. An annuity is that of its underlying's floating cash flows.

    Turning an underlying's sign turns its annuity's too, so a call and its put have the same rate.
    """
    flows = option.flows[option.flows["underlying"] < len(option.times)]
    owners, maturities, amounts = cash_flows.bonds(flows)
    accruals = (flows["rate_end"] - flows["rate_start"]) * (flows["kind"] != cash_flows.FIXED)
    annuities = np.append(np.zeros(len(flows)), amounts[: len(flows)] * accruals)
    # Floating legs that go opposite ways would cancel, so the side of the first is taken alone.
    sides = np.sign(annuities[len(flows) :])
    for number in np.intersect1d(*(flows["underlying"][sides == x] for x in (-1, 1))):
        own = flows["underlying"] == number
        annuities[len(flows) :][own & (sides != sides[own][sides[own] != 0][0])] = 0.0
    maturities = np.maximum(maturities, option.times[owners])
    maturities, amounts, annuities = _by_option(owners, maturities, [amounts, annuities], option)
    # An option on a bond has no floating cash flow. Its rate is a simple yield to the last payment.
    for row in np.flatnonzero(~annuities.any(axis=1)):
        last = np.argmax(maturities[row])
        years = maturities[row, last] - maturities[row, 0]
        annuities[row, last] = -(amounts[row, last] or 1.0) * (years or 1.0)
    compounded, resets = isinstance(option, CompoundedOptionlets), {}
    terms = flows[(flows["kind"] == cash_flows.TERM) & compounded]
    for row in np.unique(terms["underlying"]).tolist():  # Their growths multiply to one growth.
        of, last = terms[terms["underlying"] == row], np.argmax(maturities[row])
        resets[row], annuities[row] = np.array([of["fixing"], of["rate_start"]]), 0.0
        annuities[row, last] = amounts[row, 0] * (maturities[row, last] - maturities[row, 0])
    flags = np.full(len(option.times), compounded)
    return Europeans(option.times, maturities, amounts, annuities, flags, resets)


def _by_option(
    owners: IntVector, maturities: Vector, columns: list[Vector], option: Option
) -> list[Matrix]:
    """Return the maturities and each column as [option, bond], with one bond for each maturity."""
    (owners, maturities), bonds = np.unique([owners, maturities], axis=1, return_inverse=True)
    owners = owners.astype(np.int64)
    cells = owners, np.arange(len(owners)) - np.searchsorted(owners, owners)
    tables = np.zeros((1 + len(columns), len(option.times), cells[1].max(initial=0) + 1))
    tables[0] = option.times[:, None]
    for table, values in zip(
        tables, [maturities, *(np.bincount(bonds, x) for x in columns)], strict=True
    ):
        table[cells] = values
    return [np.maximum.accumulate(tables[0], axis=1), *tables[1:]]
