"""A callable range accrual note, with illustrative terms.

Its coupon accrues for each week in which the three-month rate is inside a range, and is paid at the
end of the year. On each of those dates but the last, the issuer may repay the note.
"""

import numpy as np

import mcfarm as mc


def note(years=5, coupon=0.05, low=0.01, high=0.04, notional=1e6):
    weeks = np.arange(1, 52 * years + 1)

    def pays(now):
        inside = (low <= now.rate) & (now.rate <= high)
        principal = now.number == len(weeks) - 1
        return coupon / 52 * inside + principal

    return mc.custom.Product(
        dates=weeks / 52,
        payments=np.ceil(weeks / 52),
        observes={"rate": mc.custom.Rate("3M")},
        pays=pays,
        call=mc.custom.Call(range(1, years), by="issuer", pays=1.0),
        notional=notional,
    )
