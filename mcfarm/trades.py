"""Trades with real dates and conventions. Their terms are the columns of a job's trade table."""

from mcfarm.products.trades.linear import FRA, BasisSwap, FixedBond, OvernightSwap, Swap
from mcfarm.products.trades.options import BermudanSwaption, Cap, Floor, Swaption

__all__ = [
    "FRA",
    "BasisSwap",
    "BermudanSwaption",
    "Cap",
    "FixedBond",
    "Floor",
    "OvernightSwap",
    "Swap",
    "Swaption",
]
