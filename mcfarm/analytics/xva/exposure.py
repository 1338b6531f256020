"""Exposure profiles.

With V a netting set's value, C its collateral and N the bank account, at each close-out date

    EPE = E[max(V - C, 0) / N],    ENE = E[max(C - V, 0) / N],    EE = E[max(V - C, 0)].

Effective EE is the running maximum of EE, and effective EPE is its mean over the first year, as
the Basel Committee defines them for counterparty credit risk (Basel II, 2006, annex 4).
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from mcfarm.analytics.xva.pfe import ROWS_A_DATE, Pfe
from mcfarm.core import answers
from mcfarm.engine.metric import Metric, Portion, whole_set
from mcfarm.engine.run import run
from mcfarm.kernels import buffers
from mcfarm.kernels.jit import Matrix, OutMatrix, Vector, kernel
from mcfarm.market.market import Market
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation.batch import Batch, Samples
from mcfarm.valuation.book import NettingSet
from mcfarm.valuation.resolved_book import ResolvedBook, ResolvedSet
from mcfarm.valuation.valuation import Valuation

PROFILES = ("epe", "ene", "ee", "collateral")


def exposure(
    simulation: Simulation,
    book: Mapping[str, NettingSet],
    *,
    market: Market | None = None,
    quantiles: float | Sequence[float] = (0.95, 0.99),
    progress: bool | None = None,
) -> xr.Dataset:
    """Compute each netting set's exposure profiles.

    Args:
        simulation: The paths. Exposures are measured at its times after today.
        book: Netting sets by name. They need no credit.
        market: The indices, projection curves and past fixings of dated trades.
        quantiles: The levels of PFE, each between 0 and 1.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    Returns:
        Amounts in the book's currency, by `netting_set` and `time`: the discounted epe and ene,
        the undiscounted ee and collateral, each with its `_stderr`, and Basel's effective_ee. Also
        pfe by `quantile`, and each set's effective_epe.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, [5, 10], paths=65_536, sampler="sobol")
    >>> book = {"CPTY": mc.NettingSet({"S1": mc.Swap(start=0, end=15, strike=0.03)})}
    >>> mc.exposure(simulation, book).epe.sel(time=5).values.round(4)  # the 5 x 10 swaption
    array([0.0492])
    """
    resolved = ResolvedBook.of(simulation, book, market)
    metrics = ExposureProfiles(), Pfe.of(quantiles)
    return joined(*run(simulation, resolved, metrics, label="Exposure", progress=progress))


def joined(profiles: xr.Dataset, pfe: xr.Dataset, *others: xr.Dataset) -> xr.Dataset:
    """Put results into one Dataset. The `others` come first, as they are the answer."""
    effective = [name for name in profiles if str(name).startswith("effective")]
    parts = *others, profiles.drop_vars(effective), pfe, profiles[effective]
    variables = {name: part[name].variable for part in parts for name in part}
    return answers.shown(xr.Dataset(variables, pfe.coords, pfe.attrs))


class ExposureProfiles(Metric):
    """Each netting set's expected exposures and collateral."""

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Take the whole set."""
        return [whole_set(netting_set, rows=ROWS_A_DATE * len(netting_set.dates))]

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> Samples:
        """Return the function that yields each set's [profile x date, path]. Today is date 0."""
        closeouts = [valuation.closeout(portion.netting_set) for portion in portions]
        dates = portions[0].netting_set.dates
        deflators, rows = valuation.deflators(dates), len(PROFILES) * len(dates)

        def samples(batch: Batch) -> Iterator[Matrix]:
            out = buffers.empty(rows, len(batch.paths))
            for closeout in closeouts:
                value, collateral = closeout(batch)
                _fill_profiles(value, collateral, batch[deflators], out)
                yield out

        return samples

    def finalize(self, book: ResolvedBook, estimates: Matrix) -> xr.Dataset:
        """Return the profiles after today, and the effective measures."""
        profiles = estimates.reshape(len(book.sets), len(PROFILES), len(book.dates), 2)
        dims = ("netting_set", "time")
        variables = {
            name + suffix: xr.Variable(dims, profiles[:, n, 1:, statistic])
            for n, name in enumerate(PROFILES)
            for statistic, suffix in enumerate(("", "_stderr"))
        }
        effective = np.maximum.accumulate(profiles[:, PROFILES.index("ee"), :, 0], axis=1)[:, 1:]
        first_year = [_first_year(book.dates, each.maturity) for each in book.sets]
        variables["effective_ee"] = xr.Variable(dims, effective)
        variables["effective_epe"] = xr.Variable(dims[:1], (effective * first_year).sum(axis=1))
        return xr.Dataset(variables, book.set_labels | book.time_labels)


def _first_year(dates: Vector, maturity: float) -> Vector:
    """Weigh each date by its step's share of the first year, or of a shorter life or grid."""
    lengths = np.diff(np.minimum(dates, min(1.0, maturity)))
    return lengths / (lengths.sum() or 1.0)


@kernel
def _fill_profiles(values: Matrix, collateral: Matrix, deflators: Matrix, out: OutMatrix) -> None:
    """Fill out[profile x dates + date, path]."""
    dates, paths = values.shape
    for date in range(dates):
        for path in range(paths):
            net = values[date, path] - collateral[date, path]
            out[date, path] = max(net, 0.0) * deflators[date, path]
            out[dates + date, path] = max(-net, 0.0) * deflators[date, path]
        for path in range(paths):
            out[2 * dates + date, path] = max(values[date, path] - collateral[date, path], 0.0)
            out[3 * dates + date, path] = collateral[date, path]
