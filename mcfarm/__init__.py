"""A distributed Monte Carlo farm for interest rates."""

from mcfarm.analytics.payoff import Payoff
from mcfarm.analytics.pricing import closed_form, price
from mcfarm.analytics.simulation import Simulation
from mcfarm.errors import InputError, SimulationError
from mcfarm.farm.cluster import local_cluster
from mcfarm.market.curve import Curve
from mcfarm.models.correlation import ExponentialCorrelation, ThreeParameterCorrelation
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.models.lmm.model import LiborMarketModel
from mcfarm.models.piecewise import Piecewise
from mcfarm.models.volatility import Abcd, PiecewiseVolatility, VolatilityMatrix
from mcfarm.products.linear import FRA, Swap, ZeroBond
from mcfarm.products.options import BondOption, Cap, Digital, Floor, Swaption

__version__ = "0.1.0"

__all__ = [
    "FRA",
    "Abcd",
    "BondOption",
    "Cap",
    "Curve",
    "Digital",
    "ExponentialCorrelation",
    "Floor",
    "HullWhite",
    "InputError",
    "LiborMarketModel",
    "Payoff",
    "Piecewise",
    "PiecewiseVolatility",
    "Simulation",
    "SimulationError",
    "Swap",
    "Swaption",
    "ThreeParameterCorrelation",
    "VolatilityMatrix",
    "ZeroBond",
    "closed_form",
    "local_cluster",
    "price",
]
