"""Potential future exposure: quantiles of a netting set's undiscounted max(V - C, 0)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mcfarm.core import checks
from mcfarm.engine import reductions
from mcfarm.engine.metric import Metric, Portion, whole_set
from mcfarm.engine.reductions import Reduction
from mcfarm.kernels import buffers
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.valuation.batch import Batch, Samples
from mcfarm.valuation.resolved_book import ResolvedBook, ResolvedSet
from mcfarm.valuation.valuation import Valuation

ROWS_A_DATE = 7  # a date's profiles and histograms take as much memory as so many rows of a table


@dataclass(frozen=True, eq=False)
class Pfe(Metric):
    """Each netting set's PFE at each close-out date."""

    levels: Vector
    reduction: Reduction

    @classmethod
    def of(cls, quantiles: object, name: str = "quantiles") -> "Pfe":
        """Accept the levels of the quantiles, and sort them."""
        levels = checks.array(name, quantiles)
        checks.refuse(name, levels, (levels <= 0) | (levels >= 1), "Give levels such as 0.95.")
        return cls(np.unique(levels), reductions.quantiles(np.unique(levels)))

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """With no levels, there is nothing to do."""
        portion = whole_set(netting_set, rows=ROWS_A_DATE * len(netting_set.dates))
        return [portion] if len(self.levels) else []

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> Samples:
        """Return the function that yields each set's exposures [close-out date, path]."""
        closeouts = [valuation.closeout(portion.netting_set) for portion in portions]
        dates = len(portions[0].netting_set.dates) - 1

        def samples(batch: Batch) -> Iterator[Matrix]:
            out = buffers.empty(dates, len(batch.paths))
            for closeout in closeouts:  # A sketch counts whatever is negative as 0.
                value, collateral = closeout(batch)
                yield np.subtract(value[1:], collateral[1:], out=out)

        return samples

    def finalize(self, book: ResolvedBook, estimates: Matrix) -> xr.Dataset:
        """Return pfe(netting_set, time, quantile)."""
        pfe = estimates.reshape(len(book.sets), len(book.dates) - 1, len(self.levels))
        variables = {"pfe": (("netting_set", "time", "quantile"), pfe)}
        return xr.Dataset(variables, book.set_labels | {"quantile": self.levels} | book.time_labels)
