"""The benchmarks' illustrative models and products."""

import numpy as np

import mcfarm as mc

CURVE = mc.Curve.flat(0.03)

LMM_TIMES = np.arange(81) / 4
LMM = mc.LiborMarketModel(
    CURVE,
    tenor=LMM_TIMES,
    volatility=mc.Abcd(0.1, 0.1, 0.7, 0.1),
    correlation=mc.ExponentialCorrelation(0.1),
    factors=3,
    scheme="euler",
)
LMM_CAP = mc.Cap(start=0.25, end=20, strike=0.03, period=0.25)

HULL_WHITE_TIMES = np.arange(121) / 4
HULL_WHITE = mc.HullWhite(CURVE, mean_reversion=0.03, volatility=0.01)
HULL_WHITE_CAP = LMM_CAP.replace(end=30)
