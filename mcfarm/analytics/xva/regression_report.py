"""Checks a custom product's regression against what fresh paths go on to receive.

If V(t) is the right value of the amounts Y that are fixed after t, and both are deflated, then
E[g (V - Y)] = 0 for any g that is known at t. The report takes g = 1 and g = 1(V > 0), and the
slope of Y in V.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mcfarm.core import checks, timeline
from mcfarm.engine.metric import Metric, Portion
from mcfarm.engine.run import run
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Matrix
from mcfarm.market.market import Market
from mcfarm.products.custom.product import Product
from mcfarm.products.custom.scripted import Scripted
from mcfarm.simulation.planner import PathPlanner
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation.batch import Batch, OnPaths
from mcfarm.valuation.book import NettingSet
from mcfarm.valuation.continuation import regimes_of
from mcfarm.valuation.resolved_book import ResolvedBook
from mcfarm.valuation.scripted.values import deflated_amounts
from mcfarm.valuation.valuation import Valuation

_NAME = "Product"
_SHARE, _ERRORS = 0.01, 4  # of the peak, and standard errors, by which a mean may be off
_SLOPE = 0.1  # by which the slope may differ from 1, where the paths can tell


def regression_report(
    simulation: Simulation,
    product: Product,
    *,
    market: Market | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Check the regression behind a custom product's exposures, on paths that it has not seen.

    At each time it compares the fitted value of the amounts that are yet to be fixed with those
    that each path goes on to fix. All means are discounted to today, in the base currency.

    Args:
        simulation: The paths. The check is made at its times after today.
        product: A `mcfarm.custom.Product`.
        market: The indices, projection curves and past fixings that it observes.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    Returns:
        A Dataset by `time`. `value` is the mean of the fit, and `value_bias` is that less the mean
        of the amounts. `epe` and `epe_bias` are the same on the paths where the fit is positive.
        Each bias has a `_stderr`, and should be near 0. `slope` is that of the amounts in the fit,
        which should be near 1. `r_squared` is the share of the amounts' variance that the fit
        explains; the future is uncertain, so even a perfect fit has less than 1. The attribute
        `passed` is true if each bias is within 1% of the exposure's peak plus 4 standard errors,
        and each slope within 0.1 plus 4 standard errors of 1.

    >>> import mcfarm as mc
    >>> floater = mc.custom.Product(
    ...     dates=[1, 2, 3], observes={"rate": mc.custom.Rate("1Y")}, pays=lambda now: now.rate)
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, [0.5, 1.5, 2.5], paths=4096, sampler="sobol")
    >>> report = mc.regression_report(simulation, floater)
    >>> report.passed, report.slope.values.round(1)
    (True, array([1., 1., 1.]))
    """
    checks.instance("product", product, Product, "a mcfarm.custom.Product")
    book = ResolvedBook.of(simulation, {_NAME: NettingSet({_NAME: product})}, market, "grid")
    options = book.contracts[_NAME].options
    if not (
        options
        and book.dates[1:].size
        and book.dates[1] < options[0].last_date - timeline.TOLERANCE
    ):
        raise InputError(
            "The product fixes nothing after the simulation's first time, so no regression is "
            "needed there. Give the simulation times before the product's last date."
        )
    metric = _Comparison(options[0].last_date, simulation.paths)
    return run(simulation, book, [metric], label="Regression", progress=progress)[0]


@dataclass(frozen=True, eq=False)
class _Comparison(Metric):
    last_date: float
    count: int  # of the paths

    def paths(self, planner: PathPlanner) -> PathPlanner:
        grid = planner.model.grid(timeline.extended(planner.grid, self.last_date))
        return replace(planner.risk_neutral(), grid=grid)

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> OnPaths:
        (portion,), table = portions, valuation.table
        ((key, part),), times = portion.netting_set.options.items(), portion.netting_set.dates[1:]
        assert isinstance(part, Scripted)
        continuation, rows = valuation.continuations[key], valuation.deflators(times, part.currency)
        fitted = continuation.at(table, part, times)
        amounts = deflated_amounts(table, valuation.planner.model, part, regimes_of(continuation))
        order = np.argsort(part.fixed_by, kind="stable")
        later = np.searchsorted(
            part.times[part.fixed_by[order]], times + timeline.TOLERANCE, "right"
        )

        def samples(batch: Batch) -> Matrix:
            value, deflators = part.quantity * fitted(batch), batch[rows]
            left = np.cumsum(amounts(batch)[order[::-1]], axis=0)[::-1]
            x, y = value * deflators, np.vstack([left, 0 * left[:1]])[later]
            means = x, x - y, x * (x > 0), (x - y) * (x > 0)
            return np.concatenate([*means, deflators, x * value, y * value, y * y / deflators])

        return samples

    def finalize(self, book: ResolvedBook, estimates: Matrix) -> xr.Dataset:
        means, errors = estimates.T.reshape(2, -1, len(book.dates) - 1)
        x, bias, epe, epe_bias, weight, xx, xy, yy = means
        y = x - bias
        xx, xy, yy = xx - x * x / weight, xy - x * y / weight, yy - y * y / weight
        moves = (xx > 1e-10 * means[5]) & (yy > 0)
        slope, r_squared = (
            np.divide(a, b, out=np.full(len(x), np.nan), where=moves)
            for a, b in ((xy, xx), (xy * xy, xx * yy))
        )
        # That of independent paths, which is generous for Sobol points.
        slope_stderr = np.sqrt(
            np.maximum(yy / np.where(moves, xx, np.nan) - slope**2, 0) / self.count
        )
        allowed = _SHARE * np.maximum(epe, epe - x).max() + _ERRORS * errors
        biased = (np.abs(means) > allowed)[[1, 3]].any()
        tilted = (np.abs(slope - 1) > _SLOPE + _ERRORS * slope_stderr).any()
        columns = {
            **{"value": x, "value_bias": bias, "value_bias_stderr": errors[1]},
            **{"epe": epe, "epe_bias": epe_bias, "epe_bias_stderr": errors[3]},
            **{"slope": slope, "slope_stderr": slope_stderr, "r_squared": r_squared},
        }
        variables = {name: ("time", column) for name, column in columns.items()}
        return xr.Dataset(variables, book.time_labels, {"passed": not (biased or tilted)})
