"""A CMS spread cap, with illustrative terms.

Each year it pays the ten-year swap rate less the two-year one, above a strike. The model produces
the convexity of both rates.
"""

import numpy as np

import mcfarm as mc


def cap(years=5, strike=0.002, notional=10e6):
    fixings = np.arange(1, years + 1)
    return mc.custom.Product(
        dates=fixings,
        payments=fixings + 1,
        observes={"long": mc.custom.SwapRate("10Y"), "short": mc.custom.SwapRate("2Y")},
        pays=lambda now: np.maximum(now.long - now.short - strike, 0.0),
        notional=notional,
    )
