"""The calibration's objective, for plots and for users' own optimisers."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcfarm import checks
from mcfarm.analytics.calibration import parameters as free
from mcfarm.analytics.calibration.basket import Basket, labels
from mcfarm.analytics.calibration.pricers import Farm, Formulas
from mcfarm.analytics.calibration.search import Pricer
from mcfarm.analytics.simulation import Simulation
from mcfarm.errors import InputError
from mcfarm.market.market import Market
from mcfarm.models.base import Model

_MOST_POINTS = 100_000


def residuals(
    model: Model | Simulation,
    quotes: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    market: Market | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Return each quote's residual over a grid of parameters, and their weighted `rms_bp`.

    Args:
        model: A model, to price by its formulas. Or a Simulation, to price every point of the grid
            on the same random numbers, in one graph.
        quotes: As for `calibrate`.
        parameters: For each name in `model.parameters`, a number, or a sequence that becomes a
            dimension. DataArrays that share a dimension list points instead of a grid.
        market: The indices and curves of dated quotes.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.0, volatility=0.01)
    >>> quotes = [mc.SwaptionQuote("5Y", "10Y", normal_vol=0.009)]
    >>> mc.residuals(model, quotes, {"volatility": [0.008, 0.01]}).rms_bp.values.round(1)
    array([ 7.7, 12.8])
    """
    base = model_of(model)
    basket = Basket.of(base, quotes, market)
    wanted = 'a dict such as {"volatility": [0.008, 0.01]}'
    axes = {}
    for name, given in checks.instance("parameters", parameters or {}, Mapping, wanted).items():
        checks.choice("parameter", name, free.own(base))
        values = checks.array(name, given)
        if not values.size or (values.ndim > 1 and not isinstance(given, xr.DataArray)):
            raise InputError(f"{name} must be a number, or a flat sequence of one or more.")
        dims = given.dims if isinstance(given, xr.DataArray) else (name,) * values.ndim
        axes[name] = xr.Variable(dims, values)
    try:
        sizes = dict(xr.Dataset(coords=axes).sizes)
    except ValueError as error:
        raise InputError(f"The parameters' dimensions do not match: {error}") from None
    if (count := math.prod(sizes.values())) > _MOST_POINTS:
        raise InputError(f"The grid has {count:,} points. Ask for at most {_MOST_POINTS:,} a call.")
    columns = [axis.set_dims(sizes).values.ravel().tolist() for axis in axes.values()]
    points = zip(*columns, strict=True) if axes else itertools.repeat((), 1)
    models = [base.replace(**dict(zip(axes, point, strict=True))) for point in points]
    pricer = (
        Farm(basket, model, progress) if isinstance(model, Simulation) else Formulas(basket, base)
    )
    result = report(basket, pricer, models, sizes).assign_coords(axes)
    if isinstance(model, Simulation):
        result.attrs = model._planner.attributes | {"paths": model.paths}
    return result


def model_of(given: Any) -> Model:
    """Accept a model, or a simulation of one."""
    checks.instance("model", given, Model | Simulation, "a model, or a mcfarm.Simulation of one")
    return given.model if isinstance(given, Simulation) else given


def report(
    basket: Basket, pricer: Pricer, models: Sequence[Model], sizes: Mapping[Any, int]
) -> xr.Dataset:
    """Price the quotes under models that fill dimensions of these sizes, and label the results."""
    (prices, errors), simulated = pricer(models), isinstance(pricer, Farm)
    misses, slopes = np.array([basket.residuals(row) for row in prices]).swapaxes(0, 1)
    weights = basket.column("weight")
    if not weights.any():
        raise InputError("Every quote has weight 0. Give at least one a weight.")
    # Where no path reaches a strike, the paths say nothing of its volatility.
    unknown = np.array([basket.unreached(row) for row in prices]) & (errors == 0) & simulated
    columns = {
        "model_quote": np.array([basket.as_quoted(row) for row in prices]),
        "model_price": prices,
        "residual_bp": misses,
        "residual_bp_stderr": np.where(unknown, np.inf, errors * np.abs(slopes)),
    }
    shape = tuple(sizes.values())
    rms = np.linalg.norm(misses * weights, axis=1) / np.linalg.norm(weights)
    variables = {
        "market_quote": ("quote", basket.column("value")),
        "market_price": ("quote", basket.market_prices),
        **{name: ((*sizes, "quote"), x.reshape(*shape, -1)) for name, x in columns.items()},
        "rms_bp": (tuple(sizes), rms.reshape(shape)),
    }
    return xr.Dataset(variables, labels(basket.quotes))
