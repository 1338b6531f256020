"""All that `mcfarm run` computes, as the metrics of one pass over the paths."""

import xarray as xr

from mcfarm.analytics.pricing.prices import Prices
from mcfarm.analytics.xva import adjustments, allocation, exposure, incremental, pfe, totals
from mcfarm.analytics.xva.weights import Weights
from mcfarm.engine.run import run
from mcfarm.farm.statistics import GroupMeans
from mcfarm.jobs.config.schema import XvaSection
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation.resolved_book import ResolvedBook


def valued(
    simulation: Simulation,
    book: ResolvedBook,
    new: incremental.NewContracts,
    weights: Weights,
    asked: XvaSection,
    progress: bool | None,
) -> dict[str, xr.Dataset]:
    """Return the results that a job asks for, by their names in Results."""
    metrics = {
        "prices": Prices.of(simulation, book),
        "profiles": exposure.ExposureProfiles(),
        "pfe": pfe.Pfe.of(asked.pfe_quantile),
        "xva": adjustments.Xva(weights.checked(book.sets)),
    }
    if book.sets[1:]:
        groups = GroupMeans.sizes(simulation.paths, simulation.sampler)
        metrics["total"] = totals.TotalXva(weights, groups)
    if asked.allocation:
        metrics["allocation"] = allocation.Allocation(weights)
    if new:
        metrics["incremental"] = incremental.IncrementalXva.of(book, weights, new)
    results = run(simulation, book, list(metrics.values()), progress=progress)
    found = dict(zip(metrics, results, strict=True))
    found.setdefault("total", found["xva"].isel(netting_set=0, drop=True))
    found["xva"] = exposure.joined(found.pop("profiles"), found.pop("pfe"), found["xva"])
    return found
