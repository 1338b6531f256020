"""A whole book's XVAs.

Netting sets share their paths, so their errors neither add nor add in squares. The error of a total
comes from its means over independent groups of paths, which do add, even across tasks.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mcfarm.analytics.xva.adjustments import Xva
from mcfarm.analytics.xva.weights import ADJUSTMENTS
from mcfarm.engine.reductions import GROUP_MEANS
from mcfarm.farm.statistics import GroupMeans
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.valuation.resolved_book import ResolvedBook


@dataclass(frozen=True, eq=False)
class TotalXva(Xva):
    """The sum of each adjustment over the netting sets."""

    groups: Vector  # the number of paths in each

    reduction = GROUP_MEANS
    PREFIX = "total "

    def finalize(self, book: ResolvedBook, estimates: Matrix) -> xr.Dataset:
        """Return each total and its standard error, with no dimension."""
        sums = estimates.reshape(len(book.sets), len(ADJUSTMENTS), -1).sum(axis=0)
        found = np.transpose(GroupMeans(self.groups, sums).estimate())
        return xr.Dataset(
            {
                name + suffix: number
                for name, both in zip(ADJUSTMENTS, found, strict=True)
                for suffix, number in zip(("", "_stderr"), both, strict=True)
            }
        )
