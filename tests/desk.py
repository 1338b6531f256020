"""Illustrative rows for the tests of tables."""

import pandas as pd

SETS = pd.DataFrame({"id": ["BANK"], "hazard_rate": [0.01], "recovery": [0.4]})


def swap(name, **changes):
    return {
        "id": name,
        "netting_set": "BANK",
        "type": "swap",
        "side": "payer",
        "start": "2027-03-15",
        "end": "2034-03-15",
        "notional": 10_000_000,
        "fixed_rate": 0.026,
        "fixed_frequency": "1Y",
        "fixed_day_count": "30E/360",
        "index": "EURIBOR-6M",
    } | changes


HEAD = list(swap(""))
