"""Built-in trades, each beside the custom product that pays the same."""

import numpy as np

import mcfarm as mc

STRIKE, NOTIONAL = 0.03, 1e6


def twins(start=1, end=6):
    fixings = np.arange(start, end, 0.5)
    shared = {"dates": fixings, "payments": fixings + 0.5, "notional": NOTIONAL}
    shared["observes"] = {"rate": mc.custom.Rate("6M")}
    terms = {"end": end, "strike": STRIKE, "notional": NOTIONAL}
    swap = mc.custom.Product(pays=lambda now: 0.5 * now.rate - STRIKE * (now.number % 2), **shared)
    cap = mc.custom.Product(pays=lambda now: 0.5 * np.maximum(now.rate - STRIKE, 0), **shared)
    right = mc.custom.Call(range(start, end), by="holder", starts=True)
    return {
        "swap": (mc.Swap(start=start, **terms), swap),
        "cap": (mc.Cap(start=start, period=0.5, **terms), cap),
        "bermudan": (mc.BermudanSwaption(expiry=start, **terms), swap.replace(call=right)),
    }
