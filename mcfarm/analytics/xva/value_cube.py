"""The lazy values behind exposures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from mcfarm.core import checks
from mcfarm.engine.metric import Estimator, Portion
from mcfarm.engine.plan import BlockPlan
from mcfarm.engine.request import Request, Scenario
from mcfarm.errors import InputError
from mcfarm.farm import arrays, runner
from mcfarm.kernels.jit import Matrix
from mcfarm.market.market import Market
from mcfarm.market.observables import Observables
from mcfarm.models.cube import path_labels
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation.batch import OnPaths
from mcfarm.valuation.book import NettingSet
from mcfarm.valuation.resolved_book import ResolvedBook, ResolvedSet
from mcfarm.valuation.valuation import Valuation

_CUBE_ROWS = 8192
_CUBE_PATHS = 1024


def value_cube(
    simulation: Simulation,
    book: Mapping[str, NettingSet],
    *,
    market: Market | None = None,
    by: str = "netting_set",
) -> xr.Dataset:
    """Describe the value of each netting set or trade on the paths that `exposure` uses.

    Args:
        simulation: The paths. Exposures are measured at its times after today.
        book: Netting sets by name. Their credit and collateral play no part.
        market: The indices, projection curves and past fixings of dated trades.
        by: "netting_set" or "trade".

    Returns:
        A lazy Dataset with value(by, time, path) and numeraire(time, path). A value is in the
        book's currency, undiscounted, and holds the cash flows that are paid after its time.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.0)
    >>> book = {"CPTY": mc.NettingSet({"Z": mc.ZeroBond(3, notional=100)})}
    >>> cube = mc.value_cube(mc.Simulation(model, [1, 2, 3], paths=10), book, by="trade")
    >>> cube.value.sel(trade="Z", path=0).values.round(2)
    array([94.18, 97.04,  0.  ])
    """
    checks.choice("by", by, ("netting_set", "trade"))
    resolved, planner = ResolvedBook.of(simulation, book, market), simulation._planner
    sets = [replace(each, csa=None) for each in resolved.sets]
    if by == "trade":
        sets = [replace(each.only([name]), name=name) for each in sets for name in each.contracts]
    if not sets:
        raise InputError("The book has no trades to value. Add some.")
    dates, paths = len(resolved.dates) - 1, simulation.paths
    estimator = _Values(size := min(simulation.block_size or _CUBE_PATHS, paths))
    planner.check_memory(8 * 3 * min(len(sets) * dates, _CUBE_ROWS + dates) * size, size)
    request = Request(replace(resolved, sets=sets), {estimator: sets}, [Scenario(planner)])
    values = []
    for task, plan in zip(request.tasks, request.plans(), strict=True):
        shape = len(task.path_sets[0].portions[estimator]), dates, paths
        values.append(arrays.by_block("value", runner.deferred(_sampler, [plan]), shape, size))
    generator = planner.risk_neutral().generator(Observables.numeraire(resolved.dates[1:]), size)
    numeraire = arrays.by_block("numeraire", generator.observe, (dates, paths), size)
    variables = {
        "value": ((by, "time", "path"), arrays.guarded(da.concatenate(values))),
        "numeraire": (("time", "path"), numeraire),
    }
    labels = {by: [each.name for each in sets], **path_labels(range(paths))}
    return xr.Dataset(variables, labels | resolved.time_labels, planner.attributes)


def _sampler(plan: BlockPlan) -> Callable[[range], Matrix]:
    return lambda paths: next(plan.samples(paths))[-1]


@dataclass(frozen=True, eq=False)
class _Values(Estimator):
    block_size: int

    reduction = None

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        return [Portion(netting_set, (len(netting_set.dates) - 1) / _CUBE_ROWS, netting_set.work)]

    def batch(self, rows: int) -> int:
        return self.block_size

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> OnPaths:
        valuation.deflators(np.zeros(1))  # a table needs a row, and matured trades have none
        positions = [valuation.position(portion.netting_set) for portion in portions]
        return lambda batch: np.concatenate([position(batch)[1:] for position in positions])
