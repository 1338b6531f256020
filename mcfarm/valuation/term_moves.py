"""What shifts of the curves do to the amounts of a table's terms.

By `mcfarm.products.binding`, each piece of a floating cash flow is a constant times powers of its
basis b and of its lag_discount. So an amount moves by the sum over its pieces of

    piece x (power of b x the move of log b + power of lag_discount x the move of its log).
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from mcfarm.kernels.jit import Vector
from mcfarm.market.observables import Europeans, WithEuropeans
from mcfarm.models.lmm.moves import CurveMoves
from mcfarm.products import cash_flows
from mcfarm.products.binding import CurveSet
from mcfarm.products.cash_flows import FIXED, MODEL_INDEX, CashFlows
from mcfarm.products.contract import Option
from mcfarm.products.formulas import Formula
from mcfarm.valuation.table import Origins, distinct


def curve_moves(
    rows: WithEuropeans,
    origins: Mapping[int, Origins],
    options: Sequence[Option],
    shifts: Sequence[CurveSet],
    formulas: Mapping[int, Formula],
    tenor: Vector,
) -> CurveMoves:
    """Return the moves of some rows, given their terms' origins and their Europeans' options."""
    europeans = [x for _, x in rows.europeans]
    every = [*origins.values(), *map(_of_legs, options, europeans)]
    flows = cash_flows.joined([x.flows for x in every])
    logs = _log_moves(flows, shifts, formulas)
    # The net amounts of all the origins are numbered in turn, and a last one never moves.
    firsts = np.cumsum([0, *(len(x.flows) for x in every)])
    bounds = np.cumsum([0, *(max(x.sums.max(initial=0), x.terms.max()) + 1 for x in every)])
    parts = [
        np.vstack([x.pieces[0] + first, x.pieces[1:], x.sums + bound])
        for x, first, bound in zip(every, firsts, bounds, strict=False)
    ]
    flow, on_basis, on_lag, amounts, sums = np.hstack([np.zeros((5, 0)), *parts])
    cells = np.tile(sums, 2).astype(int), np.append(flow, flow + len(flows)).astype(int)
    powers = np.append(amounts * on_basis, amounts * on_lag)
    net = sparse.csr_array((powers, cells), (bounds[-1] + 1, 2 * len(flows))) @ logs
    sources = np.full(len(rows.assets), bounds[-1])
    for (first, own), bound in zip(origins.items(), bounds, strict=False):
        sources[first : first + len(own.terms)] = bound + own.terms
    legs = [net[bounds[n] : bounds[n + 1]] for n in range(len(origins), len(every))]

    maturities = (x.maturities.ravel() for x in europeans)
    assets = np.unique(np.concatenate([rows.assets, rows.units, *maturities]))
    discount = np.transpose([x.log_discount(np.maximum(assets, 0.0)) for x in shifts])
    index = cash_flows.index_number(MODEL_INDEX)
    projection = np.transpose([x.projections[index](tenor) for x in shifts])
    return CurveMoves(assets, discount, projection, net[sources], legs)


def _log_moves(
    flows: CashFlows, shifts: Sequence[CurveSet], formulas: Mapping[int, Formula]
) -> sparse.csr_array:
    """Return [(log b, log lag_discount) x cash flow, shift]. Like coupons are moved once."""
    index = np.unique(flows["index"], return_inverse=True)[1]
    times = np.array([flows[name] for name in ("rate_start", "rate_end", "payment")])
    keys, numbers = distinct(np.vstack([times, index]) * (flows["kind"] != FIXED))
    examples = np.zeros(keys.shape[1], cash_flows.CASH_FLOW)
    examples[numbers] = flows
    logs, (dates, places) = (
        np.zeros((2, len(examples), len(shifts))),
        np.unique(keys[:3], return_inverse=True),
    )
    for n, shift in enumerate(shifts):
        start, end, payment = shift.log_discount(dates)[places.reshape(3, -1)]
        logs[:, :, n] = shift.log_growth(examples, formulas) - (start - end), payment - end
    return sparse.csr_array(np.concatenate(logs))[np.append(numbers, numbers + len(examples))]


def _of_legs(option: Option, europeans: Europeans) -> Origins:
    """Return the origins of [right, (underlying, annuity), bond], as `underlyings` nets those."""
    flows = option.flows[option.flows["kind"] != FIXED]
    owners, maturities, amounts = (x.reshape(2, -1) for x in cash_flows.bonds(flows))
    rights, (count, width) = owners[0], europeans.maturities.shape
    maturities = np.maximum(maturities, option.times[rights])
    starts, ends = (europeans.maturities[rights] < maturities[..., None]).sum(axis=2)
    annuities = amounts[0] * (flows["rate_end"] - flows["rate_start"])
    annuities *= annuities * europeans.annuities[rights, ends] > 0  # only one side counts
    on_basis, numbers = np.repeat([1, 0, 1], len(flows)), np.tile(np.arange(len(flows)), 3)
    pieces = np.array([numbers, on_basis, np.ones(len(numbers)), np.append(amounts, annuities)])
    sums = 2 * width * rights + np.array([starts, ends, width + ends])
    return Origins(flows, pieces, sums.ravel(), np.arange(2 * count * width))
