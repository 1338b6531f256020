"""An illustrative market, and a dated trade of every type."""

import datetime

import numpy as np

import mcfarm as mc
from mcfarm import trades

TODAY = datetime.date(2026, 1, 15)
PILLARS = [TODAY + datetime.timedelta(days) for days in (0, 200, 800, 2000, 4000, 12_000)]


def curve(spread):
    rates = np.array([0.02, 0.02, 0.022, 0.026, 0.029, 0.03]) + spread
    return mc.Curve.from_zero_rates(PILLARS, rates, as_of=TODAY)


DISCOUNT = curve(0)
CURVES = {"EURIBOR-3M": curve(0.001), "EURIBOR-6M": curve(0.0025)}
HISTORY = {TODAY - datetime.timedelta(back): 0.02 + 1e-5 * (back % 37) for back in range(1, 420)}
MARKET = mc.Market(
    curves=CURVES,
    fixings=dict.fromkeys(("EURIBOR-3M", "EURIBOR-6M", "ESTR", "SOFR", "SONIA"), HISTORY),
)
HULL_WHITE = mc.HullWhite(DISCOUNT, mean_reversion=0.04, volatility=0.01)
LMM = mc.LiborMarketModel(
    DISCOUNT,
    tenor=np.arange(17) / 2,
    volatility=mc.Abcd(0.002, 0.003, 0.6, 0.007),
    correlation=mc.ExponentialCorrelation(0.1),
    factors=3,
    dynamics="normal",
)

FIXED = {"fixed_rate": 0.028, "fixed_frequency": "1Y", "fixed_day_count": "30E/360"}
SEASONED = {"start": "2024-11-06", "end": "2031-11-06", "notional": 1e6}
AHEAD = {"start": "2027-05-20", "end": "2032-05-20", "notional": 1e6}
PAYER = {"side": "payer", "index": "EURIBOR-6M", **FIXED}

TRADES = {
    "swap": trades.Swap(**SEASONED, **PAYER, spread=0.001, amortisation={"2028-11-06": 4e5}),
    "lagged swap": trades.Swap(**AHEAD, **PAYER, payment_lag=5),
    "ois": trades.OvernightSwap(**SEASONED, **PAYER | {"index": "ESTR"}, payment_lag=2),
    "basis": trades.BasisSwap(**SEASONED, side="payer", index="EURIBOR-3M", other_index="ESTR"),
    "fra": trades.FRA(
        **AHEAD | {"end": "2027-11-20"}, side="receiver", fixed_rate=0.02, index="EURIBOR-6M"
    ),
    "bond": trades.FixedBond(**SEASONED, **FIXED, calendar="TARGET"),
    "cap": trades.Cap(**SEASONED, strike=0.02, index="EURIBOR-3M"),
    "floor": trades.Floor(**AHEAD, strike=0.025, index="EURIBOR-6M", position="short"),
    "swaption": trades.Swaption(**AHEAD, **PAYER),
    "cash swaption": trades.Swaption(**AHEAD, **PAYER, settlement="cash", expiry="2027-02-01"),
    "ois swaption": trades.Swaption(**AHEAD, **PAYER | {"index": "ESTR", "side": "receiver"}),
    "bermudan": trades.BermudanSwaption(**AHEAD, **PAYER),
    "cash bermudan": trades.BermudanSwaption(
        **AHEAD, **PAYER, settlement="cash", exercise_dates=["2027-04-20", "2029-04-20"]
    ),
}


def years(date):
    return (datetime.date.fromisoformat(str(date)) - TODAY).days / 365


def one_set(contents, **options):
    credit = mc.Credit(hazard_rate=0.02, recovery=0.4)
    return {"CPTY": mc.NettingSet(contents, **{"credit": credit} | options)}


def apart(contents):
    """Return a book with a netting set for each trade."""
    return {name: mc.NettingSet({name: trade}) for name, trade in contents.items()}
