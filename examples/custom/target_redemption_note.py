"""A target redemption note, with illustrative terms.

It pays an inverse floating coupon until the coupons add up to a target, and then repays early.
"""

import numpy as np

import mcfarm as mc


def note(years=10, strike=0.085, gearing=2.0, target=0.12, notional=1e6):
    fixings = np.arange(0, years, 0.5)

    def pays(now):
        last = now.number == len(fixings) - 1
        coupon = 0.5 * np.maximum(strike - gearing * now.rate, 0.0)
        repaid = (now.paid + coupon >= target) | last
        coupon = np.where(repaid, target - now.paid, coupon)  # the last one makes up the target
        now.paid += coupon
        now.end(repaid)
        return coupon + repaid

    return mc.custom.Product(
        dates=fixings,
        payments=fixings + 0.5,
        observes={"rate": mc.custom.Rate("6M")},
        state={"paid": 0.0},
        pays=pays,
        notional=notional,
    )
