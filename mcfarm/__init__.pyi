from . import plot, trades
from .analytics.allocation import allocate_cva
from .analytics.book import CSA, NettingSet
from .analytics.calibration.fit import calibrate
from .analytics.calibration.objective import residuals
from .analytics.calibration.quotes import CapQuote, ProductQuote, SwaptionQuote
from .analytics.closed_form import closed_form
from .analytics.exposure import exposure
from .analytics.martingales import martingale_report
from .analytics.payoff import Payoff
from .analytics.pricing import price
from .analytics.risk.sensitivities import sensitivities
from .analytics.risk.stress import Stress
from .analytics.scenarios import open_scenarios, write_scenarios
from .analytics.simulation import Simulation
from .analytics.value_cube import value_cube
from .analytics.xva import incremental_xva, xva
from .errors import InputError, SimulationError
from .farm.clusters.launch import cluster
from .jobs.frames import read_book, read_curve, read_fixings, read_quotes
from .jobs.model_file import load_model, save_model
from .jobs.reader import read_job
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
    "CapQuote",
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
    "ProductQuote",
    "Simulation",
    "SimulationError",
    "Stress",
    "Swap",
    "Swaption",
    "SwaptionQuote",
    "ThreeParameterCorrelation",
    "VolatilityMatrix",
    "ZeroBond",
    "allocate_cva",
    "bootstrap",
    "bootstrap_credit",
    "calibrate",
    "closed_form",
    "cluster",
    "exposure",
    "incremental_xva",
    "load_model",
    "martingale_report",
    "open_scenarios",
    "plot",
    "price",
    "read_book",
    "read_curve",
    "read_fixings",
    "read_job",
    "read_quotes",
    "residuals",
    "save_model",
    "sensitivities",
    "trades",
    "value_cube",
    "write_scenarios",
    "xva",
]
