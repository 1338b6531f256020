"""Price caps and swaptions on a million paths of each model, on a cluster of worker processes.

Usage: prices.py [CURVE.csv], where the file has the columns time and discount_factor.
"""

import sys

import numpy as np
import pandas as pd
from rich.console import Console
from rich.table import Table

import mcfarm as mc

TENOR = np.arange(41) / 2
CAPS = {
    "20Y cap at 1%": mc.Cap(start=0.5, end=20, strike=0.01, period=0.5),
    "10Y floor at -0.25%": mc.Floor(start=0.5, end=10, strike=-0.0025, period=0.5),
}
SWAPTIONS = {
    "5x10 payer at 1%": mc.Swaption(expiry=5, end=15, strike=0.01),
    "2x5 receiver at 0%": mc.Swaption(expiry=2, end=7, strike=0.0, payer=False),
}


def read_curve(arguments):
    if not arguments:
        times = np.array([1, 2, 5, 10, 20, 30])
        rates = np.array([-0.002, -0.001, 0.001, 0.005, 0.009, 0.01])
        return "an illustrative curve", mc.Curve(times, np.exp(-rates * times))
    table = pd.read_csv(arguments[0])
    return arguments[0], mc.Curve(table["time"], table["discount_factor"])


def main():
    source, curve = read_curve(sys.argv[1:])
    hull_white = mc.HullWhite(
        curve, mean_reversion=0.02, volatility=mc.Piecewise(starts=[0, 3], values=[0.005, 0.007])
    )
    normal = mc.LiborMarketModel(
        curve,
        tenor=TENOR,
        volatility=mc.Abcd(-0.002, 0.002, 0.3, 0.005),
        correlation=mc.ExponentialCorrelation(0.1),
        factors=3,
        dynamics="normal",
    )
    jobs = {  # the model to simulate, the one with the closed forms, and the products
        "Hull-White": (hull_white, hull_white, CAPS | SWAPTIONS),
        "Equivalent LMM": (hull_white.to_lmm(TENOR), hull_white, CAPS | SWAPTIONS),
        "3-factor LMM": (normal, normal, CAPS),
    }

    console = Console(markup=False, highlight=False)
    table = Table(
        "model", "product", caption="Basis points of notional, illustrative volatilities", box=None
    )
    for header in ("Monte Carlo", "stderr", "closed form", "z"):
        table.add_column(header, justify="right")
    worst = 0.0
    with mc.cluster() as client:
        console.print(f"{len(client.nthreads())} workers, {source}")
        for name, (model, exact_model, products) in jobs.items():
            console.print(name)
            simulation = mc.Simulation(model, TENOR, paths=1_000_000, seed=7)
            result = mc.price(simulation, products, progress=True)
            result["exact"] = mc.closed_form(exact_model, products).value
            for product, value, stderr, exact in (1e4 * result).to_dataframe().itertuples():
                z = (value - exact) / stderr
                table.add_row(name, product, *(f"{x:.2f}" for x in (value, stderr, exact, z)))
                worst = max(worst, abs(z))
    console.print("", table, f"The largest gap is {worst:.1f} standard errors.")
    return 0 if worst < 4 else 1


if __name__ == "__main__":
    sys.exit(main())
