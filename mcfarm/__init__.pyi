from . import trades
from .analytics.allocation import allocate_cva
from .analytics.book import CSA, NettingSet
from .analytics.closed_form import closed_form
from .analytics.exposure import exposure
from .analytics.payoff import Payoff
from .analytics.pricing import price
from .analytics.simulation import Simulation
from .analytics.value_cube import value_cube
from .analytics.xva import incremental_xva, xva
from .errors import InputError, SimulationError
from .farm.cluster import local_cluster
from .jobs.job import read_job
from .market.bootstrap import bootstrap, bootstrap_credit
from .market.credit import Credit
from .market.curve import Curve
from .market.indices import Index
from .market.market import Market
from .market.piecewise import Piecewise
from .models.correlation import ExponentialCorrelation, ThreeParameterCorrelation
from .models.hull_white.model import HullWhite
from .models.lmm.model import LiborMarketModel
from .models.volatility import Abcd, PiecewiseVolatility, VolatilityMatrix
from .products.plain import (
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

__version__: str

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
