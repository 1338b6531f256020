"""Optionlets that move roughly as a custom product does, for choosing the days of a daily sum.

The script is run on a few flat curves, and each amount's slope in that rate becomes a forward rate
of one year. No market enters, so a bump never changes the days.
"""

from collections.abc import Mapping

import numpy as np

from mcfarm.errors import InputError
from mcfarm.products import cash_flows
from mcfarm.products.contract import Optionlets
from mcfarm.products.custom.scripted import Scripted

_RATES = np.linspace(0.005, 0.055, 11)
_FX_OVER_RATES = 10.0


def optionlets(part: Scripted, fx_levels: Mapping[int, float]) -> Optionlets:
    """`fx_levels` are the foreign currencies' prices by their numbers."""
    flows, count = part.flows[1:], len(part.times)
    owners, maturities, _ = cash_flows.bonds(flows)
    # Binding keeps amount x strike, but for its last digits.
    fixed = flows["kind"] == cash_flows.FIXED
    sizes = np.where(fixed, flows["amount"], flows["amount"] * flows["strike"]).astype(np.float32)
    numbers = np.tile(cash_flows.currencies(flows), 2)
    amounts = np.append(sizes, sizes * (fixed - 1)) * [
        fx_levels.get(x, 1.0) for x in numbers.tolist()
    ]
    durations = (
        maturities - part.times[owners % count] + _FX_OVER_RATES * (numbers != part.currency)
    )
    amounts *= np.exp(_FX_OVER_RATES * _RATES.mean() * (numbers != part.currency))
    rows = 2 * len(part.script.observations) * count
    values = np.transpose(
        [np.bincount(owners, amounts * np.exp(-x * durations), rows) for x in _RATES]
    )
    both = values.reshape(-1, 2, count, len(_RATES))
    try:
        with np.errstate(all="ignore"):
            run = part.script.run(both[:, 0] / both[:, 1])
        steps = np.diff(run.amounts + run.call_amounts) / np.diff(_RATES)
        slopes = np.copysign(np.sqrt(np.mean(steps**2, axis=1)), steps.sum(axis=1))
    except InputError:  # It may hold only for the market that it was written for.
        slopes = np.diff(part.times, prepend=0.0)
    rates = cash_flows.floating(
        cash_flows.NO_BASIS, part.times, part.times + 1, slopes, currency=part.flows["currency"][0]
    )
    return Optionlets(rates, part.times, 2 * part.quantity)  # as their delta is taken to be a half
