"""Credit and funding valuation adjustments. `weights` has their definitions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from mcfarm.analytics.xva.exposure import ExposureProfiles, joined
from mcfarm.analytics.xva.pfe import Pfe
from mcfarm.analytics.xva.weights import ADJUSTMENTS, Weights
from mcfarm.engine.metric import Metric, Portion, whole_set
from mcfarm.engine.run import run
from mcfarm.kernels.jit import Matrix
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve
from mcfarm.market.market import Market
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation.batch import OnPaths, Samples
from mcfarm.valuation.book import NettingSet
from mcfarm.valuation.resolved_book import Integration, ResolvedBook, ResolvedSet
from mcfarm.valuation.valuation import Valuation


def xva(
    simulation: Simulation,
    book: Mapping[str, NettingSet],
    *,
    market: Market | None = None,
    own_credit: Credit | None = None,
    borrowing_curve: Curve | None = None,
    lending_curve: Curve | None = None,
    quantiles: float | Sequence[float] = (0.95, 0.99),
    integration: Integration = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Compute each netting set's exposure profiles, and its credit and funding adjustments.

    Args:
        simulation: The paths. Exposures are measured at its times after today.
        book: Netting sets by name. Each needs its counterparty's credit.
        market: The indices, projection curves and past fixings of dated trades.
        own_credit: Our own credit. Without it we cannot default, so DVA is zero.
        borrowing_curve: The curve at which we borrow. Without it FCA is zero.
        lending_curve: The curve at which we lend. Without it FBA is zero.
        quantiles: The levels of PFE, each between 0 and 1.
        integration: How exposure is summed over time: "grid" on the simulation's times, "daily" on
            every calendar day, or "auto", which is daily for a set with a CSA or a very short life.
        progress: Whether to show a bar. By default, long calls do in a terminal or a notebook.

    Returns:
        All that `exposure` returns, and by `netting_set` the cva, dva, fca and fba, each with its
        `_stderr`. They are today's values in the book's currency. CVA and FCA are costs, and DVA
        and FBA are benefits; each is positive when it is so.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, range(11), paths=65_536, sampler="sobol")
    >>> swap = mc.Swap(start=0, end=10, strike=0.03, notional=1e6)
    >>> credit = mc.Credit(hazard_rate=0.02, recovery=0.4)
    >>> book = {"CPTY": mc.NettingSet({"S1": swap}, credit=credit)}
    >>> mc.xva(simulation, book).cva.values.round(-1)
    array([2450.])
    """
    resolved = ResolvedBook.of(simulation, book, market, integration)
    weights = Weights.of(resolved, own_credit, borrowing_curve, lending_curve)
    metrics = ExposureProfiles(), Pfe.of(quantiles), Xva(weights.checked(resolved.sets))
    return joined(*run(simulation, resolved, metrics, label="Exposure", progress=progress))


@dataclass(frozen=True, eq=False)
class Xva(Metric):
    """Each netting set's four adjustments."""

    weights: Weights

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Take the whole set, on the dates of its integration."""
        return [whole_set(netting_set.for_xva)]

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> Samples:
        """Return the function that yields each set's [adjustment, path]."""
        sets = [self.of_set(valuation, portion.netting_set) for portion in portions]
        return lambda batch: (adjustments(batch) for adjustments in sets)

    def of_set(self, valuation: Valuation, netting_set: ResolvedSet) -> OnPaths:
        """Return the function that gives one set's [adjustment, path]."""
        return valuation.weighted_exposures(netting_set, self.weights(netting_set))

    def finalize(self, book: ResolvedBook, estimates: Matrix) -> xr.Dataset:
        """Return each adjustment and its standard error by `netting_set`."""
        by_set = estimates.reshape(len(book.sets), len(ADJUSTMENTS), 2)
        variables = {
            name + suffix: ("netting_set", by_set[:, n, statistic])
            for n, name in enumerate(ADJUSTMENTS)
            for statistic, suffix in enumerate(("", "_stderr"))
        }
        return xr.Dataset(variables, book.set_labels)
