"""One volatility for each expiry, each found as a root."""

from typing import Any

import numpy as np

from mcfarm import clock
from mcfarm.analytics.calibration.basket import Basket
from mcfarm.analytics.calibration.search import Problem, Solution
from mcfarm.errors import InputError
from mcfarm.farm.progress import Bar
from mcfarm.kernels.jit import Vector

_LARGEST_VOLATILITY = 0.25


def expiries(basket: Basket) -> tuple[Vector, Any]:
    """Return the quotes' last expiries in order, and the quote of each, for a bootstrap."""
    names = list(basket.quotes)
    for name in basket.others:
        raise InputError(
            f"Quote {name!r}: A bootstrap takes only swaptions, caps and floors.", name
        )
    ends = basket.strips.times[np.flatnonzero(np.diff(basket.strips.owners, append=len(names)))]
    order = np.argsort(ends, kind="stable")
    for n in np.flatnonzero(np.diff(ends[order]) <= clock.TOLERANCE)[:1]:
        raise InputError(
            f"A bootstrap takes one quote for each expiry, but {names[order[n]]!r} and "
            f"{names[order[n + 1]]!r} expire together. Choose co-terminals, or fit all at once."
        )
    return ends[order], order


def solve(problem: Problem, order: Any, shown: Bar) -> Solution:
    """Solve for each parameter in turn, so that the quote at its place in `order` is repriced."""
    from scipy.optimize import brentq  # slow to import

    free, basket, failures = problem.parameters, problem.basket, []
    x, market = free.start, basket.market_prices
    for n, quote in enumerate(order):
        name = list(basket.quotes)[quote]

        def miss(value: float, n: int = n, quote: int = quote) -> float:
            x[n:] = np.clip(value, free.lows[n:], free.highs[n:])
            return float((problem.prices(x)[quote] - market[quote]) / basket.quantities[quote])

        shown.advance(note=name)
        low, high = free.lows[n], min(free.highs[n], _LARGEST_VOLATILITY)
        upper = min(max(2 * x[n], 0.01, low), high)
        while miss(upper) < 0 and upper < high:
            upper = min(2 * upper, high)
        end = low if miss(low) > 0 else upper if miss(upper) < 0 else None
        miss(brentq(miss, low, upper, xtol=1e-14) if end is None else end)
        if end is not None and abs(off := basket.residuals(problem.prices(x))[0][quote]) > 1e-6:
            failures.append(
                f"No volatility reaches the quote {name!r}: at {end:g}, the model is still "
                f"{abs(off):.3g} bp {'above' if off > 0 else 'below'} it."
            )
    mend = ["Check it against its neighbours, or change the mean reversion or the bounds."]
    return Solution(problem, x, len(order), " ".join(failures + mend * bool(failures)))
