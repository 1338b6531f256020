"""Zero rates and swap rates of constant tenors, as functions of a path's bonds.

At a time t, and for a tenor of s years,

    zero rate = -log P(t, t + s) / s
    swap rate = sum of (b P(t, start) - P(t, end)) / sum of accrual x P(t, end)

The swap is a `Swap` that starts at t. Its numerator runs over half-yearly floating periods, with
the basis b of `Curves.basis`, and its denominator over yearly fixed ones. A stub is short and
first. On one curve the numerator is 1 - P(t, t + s).
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from mcfarm.core import checks, periods
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market import schedule
from mcfarm.market.curve import Curves
from mcfarm.market.observables import Observables

Tenor = str | float
_FIXED_PERIOD, _FLOATING_PERIOD = 1.0, 0.5
_SHORTEST, _LONGEST = 1 / 365, 100.0


def checked(given: object) -> tuple[Tenor, ...]:
    """Accept a list of periods or of years. A period such as 1Y3M keeps its spelling."""
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, Iterable):
        raise InputError(
            f'rate_tenors must be a list such as ["1Y", "5Y"], not {checks.brief(given)}.'
        )
    found: dict[float, Tenor] = {}
    for each in given:
        tenor: Tenor
        if isinstance(each, str):
            tenor = periods.canonical("Each of rate_tenors", each)
            tenor = each.upper() if re.fullmatch(r"(\d+[DWMY])+", each.upper()) else tenor
        elif not _SHORTEST <= (tenor := checks.number("Each of rate_tenors", each)) <= _LONGEST:
            raise InputError(f"rate_tenors has {tenor:g} years. Give from one day to 100 years.")
        if (key := round(length_of(tenor), 4)) in found:
            names = " and ".join(map(name_of, (found[key], tenor)))
            raise InputError(f"rate_tenors has {names}, which are one tenor. Keep one.")
        found[key] = tenor
    return tuple(found.values())


def length_of(tenor: Tenor) -> float:
    """Return its years."""
    return periods.length("A tenor", tenor)


def name_of(tenor: Tenor) -> str:
    """Return its label."""
    return tenor if isinstance(tenor, str) else f"{tenor:.7g}Y"


def bonds(times: Vector, lengths: Vector) -> Observables:
    """Return the rows [time, tenor] from which `zero_rates` follow."""
    return Observables.bonds(times[:, None], times[:, None] + lengths)


def zero_rates(lengths: Vector, rows: Matrix) -> Matrix:
    """Turn the values [row, path] of those, in any number of currencies, into rates."""
    logs = np.log(rows).reshape(-1, len(lengths), rows.shape[1])
    return np.asarray(logs / -lengths[:, None]).reshape(rows.shape)


def swap_legs(curves: Curves, times: Vector, lengths: Sequence[float]) -> Observables:
    """Return the rows [tenor, (floating leg, annuity), time] from which `swap_rates` follow."""
    legs = []
    for length in lengths:
        floating, fixed = (
            times[:, None] + schedule.regular(0.0, length, period, None)
            for period in (_FLOATING_PERIOD, _FIXED_PERIOD)
        )
        amounts = np.zeros_like(floating)
        amounts[:, :-1] = curves.basis(floating[:, :-1], floating[:, 1:])
        amounts[:, 1:] -= 1
        legs.append(Observables.portfolios(times, floating, amounts, units=times).without_zeros())
        legs.append(Observables.portfolios(times, fixed[:, 1:], np.diff(fixed), units=times))
    return Observables.joined(legs)


def swap_rates(times: int, tenors: int, rows: Matrix) -> Matrix:
    """Turn the values of those, in any number of currencies, into [time x tenor, path]."""
    legs = rows.reshape(-1, tenors, 2, times, rows.shape[1])
    return np.asarray(legs[:, :, 0] / legs[:, :, 1]).swapaxes(1, 2).reshape(-1, rows.shape[1])
