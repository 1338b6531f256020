from . import custom, plot, trades
from .analytics.calibration.fit import calibrate
from .analytics.calibration.fx_volatility import FxOptionQuote
from .analytics.calibration.objective import residuals
from .analytics.calibration.quotes import CapQuote, ProductQuote, SwaptionQuote
from .analytics.pricing.closed_form import closed_form
from .analytics.pricing.monte_carlo import price
from .analytics.pricing.reconciliation import cash_flows, par_rate
from .analytics.risk.sensitivities import sensitivities
from .analytics.risk.stress import Stress
from .analytics.scenarios.martingales import martingale_report
from .analytics.scenarios.stores import open_scenarios, write_scenarios
from .analytics.scenarios.tables import write_scenario_table
from .analytics.xva.adjustments import xva
from .analytics.xva.allocation import allocate_cva
from .analytics.xva.exposure import exposure
from .analytics.xva.incremental import incremental_xva
from .analytics.xva.regression_report import regression_report
from .analytics.xva.value_cube import value_cube
from .errors import InputError, SimulationError
from .farm.clusters.launch import cluster
from .jobs.config.model_file import load_model, save_model
from .jobs.inputs.frames import read_book, read_curve, read_fixings, read_quotes
from .jobs.reader import read_job
from .jobs.results.comparison import compare
from .market.bootstrap import bootstrap
from .market.cds import bootstrap_credit
from .market.credit import Credit
from .market.curve import Curve
from .market.fx_bootstrap import bootstrap_fx
from .market.indices import Index
from .market.market import Market
from .market.piecewise import Piecewise
from .models.correlation import ExponentialCorrelation, ThreeParameterCorrelation
from .models.cross_currency.model import CrossCurrencyModel, ForeignCurrency
from .models.hull_white.model import HullWhite
from .models.lmm.model import LiborMarketModel
from .models.lmm.stochastic_volatility import StochasticVolatility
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
from .simulation.simulation import Simulation
from .valuation.book import NettingSet
from .valuation.collateral import CSA
from .valuation.user_payoff import Payoff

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
    "CrossCurrencyModel",
    "Curve",
    "Digital",
    "ExponentialCorrelation",
    "Floor",
    "ForeignCurrency",
    "FxOptionQuote",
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
    "StochasticVolatility",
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
    "bootstrap_fx",
    "calibrate",
    "cash_flows",
    "closed_form",
    "cluster",
    "compare",
    "custom",
    "exposure",
    "incremental_xva",
    "load_model",
    "martingale_report",
    "open_scenarios",
    "par_rate",
    "plot",
    "price",
    "read_book",
    "read_curve",
    "read_fixings",
    "read_job",
    "read_quotes",
    "regression_report",
    "residuals",
    "save_model",
    "sensitivities",
    "trades",
    "value_cube",
    "write_scenario_table",
    "write_scenarios",
    "xva",
]
