"""Roughly how much a netting set's value moves on each day, judged from its terms alone.

It tells where more valuations are needed, and how a move on one day compares with one nearby. No
curve or model enters, so a bump never changes the days on which a set is valued.

Cash flows are portfolios of bonds. On a nominal curve, and at a mean reversion a, a bond that pays
A at T has the sensitivity A exp(-r T) (1 - exp(-a (T - t))) / a, until it fixes or is paid. In a
foreign currency it also moves by its whole value with the FX rate. Currencies count as independent.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.currencies import BASE
from mcfarm.products import cash_flows
from mcfarm.products.cash_flows import FIXED, TERM, CashFlows
from mcfarm.products.contract import (
    Contract,
    ConvertedFlows,
    FormulaCoupons,
    LinearFlows,
    Option,
    Part,
    PaysCash,
)
from mcfarm.products.custom.scripted import Scripted
from mcfarm.products.floating.convexity import Convexity
from mcfarm.valuation.scripted import stand_in

_RATE = 0.03
_MEAN_REVERSIONS = np.array([[0.01], [0.05], [0.15]])  # so a hedge seldom cancels under them all
_OPTION_DELTA = 0.5
_FX_OVER_RATES = 10.0  # the ratio of their volatilities
_SPREAD = 0.02  # of the rates over which a formula's slope is averaged, so that it sees any strike


def daily_variances(
    contracts: Iterable[Contract], days: int, fx_levels: Mapping[int, float], unit: int
) -> Vector:
    """Return [day]: the variance of the move that ends on each day from 1 on, in no fixed unit.

    `fx_levels` are the foreign currencies' prices by their numbers. The set is counted in `unit`.
    """
    parts = [part for contract in contracts for part in contract.parts]
    parts = [stand_in.optionlets(x, fx_levels) if isinstance(x, Scripted) else x for x in parts]
    if not fx_levels:
        return _of_rates(parts, days)
    levels, total = {BASE: 1.0, **fx_levels}, np.zeros(days)
    parts = [_at_levels(part, levels) for part in parts]
    for number, level in levels.items():
        own = (replace(x, flows=x.flows[cash_flows.currencies(x.flows) == number]) for x in parts)
        held = [part for part in own if len(part.flows)]
        total += level**2 * _of_rates(held, days)
        if number != unit:
            total += (level * _FX_OVER_RATES) ** 2 * _of_fx(held, days)
    return total


def _at_levels(part: Part, levels: Mapping[int, float]) -> Part:
    """Convert the amounts that await an FX fixing."""
    if not isinstance(part, ConvertedFlows):
        return part
    numbers = (cash_flows.currencies(part.flows, x)[0] for x in ("fx_currency", "currency"))
    ratio = levels[next(numbers)] / levels[next(numbers)]
    return replace(part, flows=cash_flows.scaled(part.flows, ratio))


def _of_fx(parts: list[Part], days: int) -> Vector:
    """Return [day]: the square of one currency's value. An amount counts from its FX fixing on."""
    changes, optional = np.zeros((2, days + 1))
    for part in (x for x in parts if not isinstance(x, FormulaCoupons)):
        flows = part.own_flows if isinstance(part, Option) else part.flows
        maturities, amounts, _ = _bonds(flows)
        values = amounts * np.exp(-_RATE * maturities)
        ends = np.minimum(timeline.days_up(np.tile(flows["payment"], 2)), days)
        starts = np.minimum(np.tile(flows["fx_fixing"], 2), ends)
        change = np.bincount(starts, values, days + 1) - np.bincount(ends, values, days + 1)
        if isinstance(part, Option):
            optional += _OPTION_DELTA * part.quantity * change
        else:
            changes += change
    certain, options = np.cumsum([changes, optional], axis=1)[:, :-1]
    return (certain + options) ** 2 + options**2


def _of_rates(parts: list[Part], days: int) -> Vector:
    linear, optional, coupons = [], [np.zeros((3, 0))], []
    for part in parts:
        if isinstance(part, LinearFlows):
            linear.append(part.flows)
        elif isinstance(part, Convexity):
            continue  # it moves far less than the cash flows that it belongs to
        elif isinstance(part, FormulaCoupons) and not part.BY_QUADRATURE:
            coupons.append(_coupon_bonds(part))
        elif isinstance(part, Option):
            bonds = _bonds(part.own_flows)
            bonds[1] *= _OPTION_DELTA * part.quantity
            if isinstance(part, PaysCash):
                bonds[2] = np.minimum(bonds[2], part.times[-1])
            optional.append(bonds)
    # An option's delta is 0 on some paths and 1 on others, so it has a variance of its own too.
    options = _sensitivities(np.concatenate(optional, axis=1), days)
    certain = np.concatenate([_bonds(cash_flows.joined(linear)), *coupons], axis=1)
    return np.mean((_sensitivities(certain, days) + options) ** 2 + options**2, axis=0)


def _bonds(flows: CashFlows) -> Matrix:
    """Return [(maturity, amount, when it stops moving), bond], two for each cash flow."""
    fixed = flows["kind"] == FIXED
    # Binding keeps amount x strike, but for its last digits.
    amounts = np.where(fixed, flows["amount"], flows["amount"] * flows["strike"]).astype(np.float32)
    maturities = np.where(fixed, flows["payment"], [flows["rate_start"], flows["rate_end"]])
    ends = np.where(flows["kind"] == TERM, flows["fixing"], maturities)
    return np.array([maturities, [amounts, amounts * (fixed - 1)], ends]).reshape(3, -1)


def _coupon_bonds(coupons: FormulaCoupons) -> Matrix:
    """Stand in for each coupon by a bond of one year from its fixing, with the same sensitivity."""
    maturities, amounts, _ = _bonds(coupons.flows)
    underlyings, dates = np.tile(coupons.flows["underlying"], 2), len(coupons.times)
    years, count = maturities - coupons.times[underlyings % dates], coupons.ARGUMENTS * dates

    def payoffs(rate: float) -> Vector:
        values = np.bincount(underlyings, amounts * np.exp(-rate * years), count)
        return coupons.payoff(slice(None), *values.reshape(-1, dates, 1))[:, 0]

    z = np.linspace(-4, 4, 17)
    weights = z * np.exp(-z * z / 2)
    slopes = weights @ [payoffs(_RATE + _SPREAD * x) for x in z] / (weights @ z * _SPREAD)
    slopes *= coupons.quantity
    pair = [coupons.times, coupons.times + 1], [slopes, -slopes], [coupons.times] * 2
    return np.reshape(pair, (3, -1))


def _sensitivities(bonds: Matrix, days: int) -> Matrix:
    """Return [mean reversion, day]. The sum separates in t and T, so it costs days + bonds."""
    maturities, amounts, ends = bonds
    last_days = np.minimum(timeline.days_up(ends), days)

    def still_moving(values: Vector) -> Vector:
        return np.cumsum(np.bincount(last_days, values, days + 1)[:0:-1], dtype=float)[::-1]

    values, a = amounts * np.exp(-_RATE * maturities), _MEAN_REVERSIONS
    damped = np.array([still_moving(row) for row in values * np.exp(-a * maturities)])
    return (still_moving(values) - damped * np.exp(a * (np.arange(days) + 0.5) / 365)) / a
