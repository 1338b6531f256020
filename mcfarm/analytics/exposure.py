"""Exposure profiles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcfarm import checks
from mcfarm.analytics import profiles
from mcfarm.analytics.book import NettingSet
from mcfarm.analytics.closeout import ResolvedBook
from mcfarm.analytics.simulation import Simulation
from mcfarm.farm import runner
from mcfarm.farm.blocks import groups
from mcfarm.kernels.jit import Cube, Vector
from mcfarm.market.market import Market

_PROFILE_POINTS = 2048  # sets x dates in a group: its summary then takes under 15 MB
_OPTIONS = 64  # in a group, each with its tables


def exposure(
    simulation: Simulation,
    book: Mapping[str, NettingSet],
    *,
    market: Market | None = None,
    quantiles: float | Sequence[float] = (0.95, 0.99),
    progress: bool | None = None,
) -> xr.Dataset:
    """Return each netting set's exposure profiles, at the simulation's times after today.

    With V the set's value, C its collateral and N the bank account, the Dataset holds
    epe = E[max(V - C, 0) / N], ene = E[max(C - V, 0) / N], the undiscounted ee and collateral,
    each with its standard error; pfe at the quantiles; and Basel's effective_ee and effective_epe.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, [5, 10], paths=65_536, sampler="sobol")
    >>> book = {"CPTY": mc.NettingSet({"S1": mc.Swap(start=0, end=15, strike=0.03)})}
    >>> mc.exposure(simulation, book).epe.sel(time=5).values.round(4)  # the 5 x 10 swaption
    array([0.0492])
    """
    resolved = ResolvedBook.of(simulation, book, market)
    weights = np.zeros((len(resolved.sets), len(profiles.ADJUSTMENTS), len(resolved.dates)))
    return measure(resolved, weights, quantiles, simulation.paths, progress)[0]


def measure(
    book: ResolvedBook, weights: Cube, quantiles: Any, paths: int, progress: bool | None
) -> tuple[xr.Dataset, Cube]:
    """Run a book. Return its profiles, and [(mean, stderr), set, adjustment] under the weights."""
    levels = checked_levels("quantiles", quantiles)
    works = [
        profiles.work(book, [book.sets[n] for n in group], weights[group], levels, paths)
        for group in grouped(book)
    ]
    results = runner.run(works, range(paths), "Exposure", progress)
    means, errors = np.concatenate([each.profiles for each in results], axis=1)
    dims = ("netting_set", "time")
    variables: dict[str, Any] = {}
    for place, name in enumerate(profiles.PROFILES):
        variables[name] = (dims, means[:, place, 1:])
        variables[f"{name}_stderr"] = (dims, errors[:, place, 1:])
    pfe = np.concatenate([each.quantiles for each in results])
    variables["pfe"] = ((*dims, "quantile"), pfe[:, 1:])
    effective = np.maximum.accumulate(means[:, profiles.PROFILES.index("ee")], axis=1)[:, 1:]
    variables["effective_ee"] = (dims, effective)
    first_year = [_first_year(book.dates, each.maturity) for each in book.sets]
    variables["effective_epe"] = ("netting_set", (effective * first_year).sum(axis=1))
    labels = {"netting_set": [each.name for each in book.sets], "quantile": levels}
    result = xr.Dataset(variables, labels, book.planner.attributes | {"paths": paths})
    return result.assign_coords(book.labels), np.concatenate(
        [x.adjustments for x in results], axis=1
    )


def grouped(book: ResolvedBook) -> list[list[int]]:
    """Return the places of the sets that share a task."""

    def size(place: int) -> float:
        return max(len(book.dates) / _PROFILE_POINTS, book.sets[place].options / _OPTIONS)

    return list(groups(range(len(book.sets)), size, 1.0))


def checked_levels(name: str, given: Any) -> Vector:
    """Accept the levels of quantiles, and sort them."""
    levels = checks.array(name, given)
    checks.refuse(name, levels, (levels <= 0) | (levels >= 1), "Give levels such as 0.95.")
    return np.unique(levels)


def _first_year(dates: Vector, maturity: float) -> Vector:
    """Weigh each date by its step's share of the first year, or of a shorter life or grid."""
    lengths = np.diff(np.minimum(dates, min(1.0, maturity)))
    return lengths / (lengths.sum() or 1.0)
