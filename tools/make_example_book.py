"""Write the tables of examples/book. Every number in them is made up."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from mcfarm.market import conventions

FOLDER = Path(__file__).parents[1] / "examples" / "book"
TODAY = datetime.date(2026, 1, 15)
SETS = {"BANK-A": 100, "BANK-B": 70, "INSURER": 45, "PENSION": 35, "UTILITY": 30, "AGENCY": 20}
MIX = {"swap": 52, "ois": 14, "basis_swap": 6, "fra": 6, "bond": 4, "cap": 5, "floor": 3}
MIX |= {"swaption": 6, "bermudan_swaption": 4}
rng = np.random.default_rng(2026)


def par_rate(years):
    return 0.0195 + 0.0105 * (1 - np.exp(-years / 8))


def write(name, rows):
    pd.DataFrame(rows).to_csv(FOLDER / name, index=False)


def quotes(tenors, spread):
    years = [(conventions.after(TODAY, tenor) - TODAY).days / 365 for tenor in tenors]
    return {"tenor": tenors, "rate": [f"{100 * (par_rate(t) + spread):.3f}%" for t in years]}


def trade(kind):
    years = int(rng.choice([3, 5, 7, 10, 15, 20], p=[0.15, 0.25, 0.2, 0.25, 0.1, 0.05]))
    ahead = kind in ("swaption", "bermudan_swaption")
    offset = rng.integers(60, 1800) if ahead else rng.integers(-900, 300)
    start = TODAY + datetime.timedelta(int(rng.integers(5, 500) if kind == "fra" else offset))
    end = conventions.after(start, "6M" if kind == "fra" else f"{years}Y")
    rate = par_rate(1 if kind == "fra" else years) + 0.002 + rng.normal(0, 0.003)
    terms = {"type": kind, "side": rng.choice(["payer", "receiver"]), "start": start, "end": end}
    terms |= {"notional": 10**6 * int(rng.integers(2, 40)), "fixed_rate": f"{100 * rate:.2f}%"}
    terms |= {"fixed_frequency": "1Y", "fixed_day_count": "30E/360", "index": "EURIBOR-6M"}
    option = {"position": rng.choice(["long", "long", "short"])}
    no_leg = {"fixed_frequency": None, "fixed_day_count": None}
    strip = no_leg | option | {"side": None, "index": "EURIBOR-3M"}
    halved = f"{conventions.after(start, f'{years // 2}Y')}={terms['notional'] // 2}"
    extra = {
        "swap": {"amortisation": halved} if rng.random() < 0.15 else {},
        "ois": {"index": "ESTR", "fixed_day_count": "ACT/360", "payment_lag": "1"},
        "basis_swap": no_leg
        | {"fixed_rate": None, "index": "EURIBOR-3M", "spread": "8bp", "other_index": "EURIBOR-6M"},
        "fra": no_leg,
        "bond": {"side": None, "index": None, "calendar": "TARGET", "notional": 2 * 10**6},
        "cap": strip,
        "floor": strip,
        "swaption": option | {"settlement": rng.choice(["physical", "cash"])},
        "bermudan_swaption": option,
    }
    return terms | extra[kind]


if __name__ == "__main__":
    swaps = [f"{n}Y" for n in (1, 2, 3, 5, 7, 10, 15, 20, 30)]
    write("estr.csv", quotes(["1D", "3M", "6M", *swaps], 0.0))
    write("euribor_3m.csv", quotes(["3M", *swaps], 0.0012))
    write("euribor_6m.csv", quotes(["6M", *swaps], 0.002))
    for name, spread in (("borrowing.csv", 0.008), ("lending.csv", 0.003)):
        rates = quotes(swaps, spread)
        write(name, {"tenor": rates["tenor"], "zero_rate": rates["rate"]})
    days = [conventions.day_of(TODAY) - back for back in range(370, 0, -1)]
    days = [day for day in days if conventions.moved("TARGET", day, 0) == day]
    fixings = [
        {"index": index, "date": conventions.date_of(day), "rate": f"{rate:.5f}"}
        for index, count, spread in (
            ("ESTR", 370, 0),
            ("EURIBOR-3M", 70, 0.0013),
            ("EURIBOR-6M", 135, 0.0024),
        )
        for day in days[-count:]
        for rate in [0.0195 + spread + 1e-5 * (days[-1] - day)]
    ]
    write("fixings.csv", fixings)
    names = [name for name, count in SETS.items() for _ in range(count)]
    kinds = rng.choice(list(MIX), len(names), p=np.array(list(MIX.values())) / 100)
    pairs = enumerate(zip(names, kinds, strict=True), start=1)
    write("trades.csv", [{"id": f"T{n:03}", "netting_set": s, **trade(k)} for n, (s, k) in pairs])
