"""A distributed Monte Carlo farm for interest rates."""

from mcfarm.analytics.allocation import allocate_cva
from mcfarm.analytics.book import CSA, NettingSet
from mcfarm.analytics.closed_form import closed_form
from mcfarm.analytics.exposure import exposure, value_cube
from mcfarm.analytics.payoff import Payoff
from mcfarm.analytics.pricing import price
from mcfarm.analytics.simulation import Simulation
from mcfarm.analytics.xva import incremental_xva, xva
from mcfarm.errors import InputError, SimulationError
from mcfarm.farm.cluster import local_cluster
from mcfarm.jobs.job import read_job
from mcfarm.market.bootstrap import bootstrap, bootstrap_credit
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve
from mcfarm.market.indices import Index
from mcfarm.market.market import Market
from mcfarm.market.piecewise import Piecewise
from mcfarm.models.correlation import ExponentialCorrelation, ThreeParameterCorrelation
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.models.lmm.model import LiborMarketModel
from mcfarm.models.volatility import Abcd, PiecewiseVolatility, VolatilityMatrix
from mcfarm.products import trades
from mcfarm.products.plain import (
    FRA,
    BermudanSwaption,
    BondOption,
    Cap,
    Digital,
    Floor,
    Swap,
    Swaption,
    ZeroBond,
)

__version__ = "0.1.0"

__all__ = [
    "CSA",
    "FRA",
    "Abcd",
    "BermudanSwaption",
    "BondOption",
    "Cap",
    "Credit",
    "Curve",
    "Digital",
    "ExponentialCorrelation",
    "Floor",
    "HullWhite",
    "Index",
    "InputError",
    "LiborMarketModel",
    "Market",
    "NettingSet",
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
    "allocate_cva",
    "bootstrap",
    "bootstrap_credit",
    "closed_form",
    "exposure",
    "incremental_xva",
    "local_cluster",
    "price",
    "read_job",
    "trades",
    "value_cube",
    "xva",
]
