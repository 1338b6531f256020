"""What the engine needs from a metric."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import xarray as xr

from mcfarm.engine.reductions import MEAN, Reduction
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.simulation.planner import PathPlanner
from mcfarm.valuation.batch import BATCH, Samples
from mcfarm.valuation.resolved_book import ResolvedBook, ResolvedSet
from mcfarm.valuation.valuation import Valuation

_ROWS = 2**15  # of a task's table, which then takes 64 MB for a batch
_TRADES = 1024  # that fill a task, so that workers share the planning
_SHARED = 3  # rows or plain options of a Gaussian set, which count as one of any other
_OPTIONS = 64  # that fill a task, each with its splines. One set's options are never split.


class Portion(NamedTuple):
    """As much of the work on one netting set as goes into one task."""

    netting_set: ResolvedSet
    size: float  # the share of a task's memory that it takes
    work: int  # about how many evaluations of exp it takes on a path
    trades: Sequence[str] = ()  # the trades that it is for, if the set was split by trade


def whole_set(netting_set: ResolvedSet, *, rows: float = 0, work: int = 0) -> Portion:
    """Return the portion that values a set, with so many rows and so much work on top."""
    own, options = (
        2 * len(netting_set.times) + len(netting_set.paydays),
        float(len(netting_set.options)),
    )
    if netting_set.from_states:  # such sets share the rows of their states, and sum plain options
        own, options = own // _SHARED, options - netting_set.plain_options * (1 - 1 / _SHARED)
        own, rows = own // 2, rows / 2  # each further task would draw all their days again
    own += sum(x.extra_rows(len(netting_set.times)) for x in netting_set.options.values())
    size = max((rows + own) / _ROWS, options / _OPTIONS, len(netting_set.contracts) / _TRADES)
    return Portion(netting_set, size, netting_set.work + work)


class Estimator(ABC):
    """Quantities on each path, such as deflated payoffs. Only `plan` has to be written.

    It is sent to the workers with each task, so it should hold little.
    """

    reduction: Reduction | None = MEAN  # None if its paths are wanted one by one

    @abstractmethod
    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> Samples:
        """Ask the valuation for what is needed, and return a function of a batch of paths.

        That function gives [quantity, path], with the quantities of each portion in turn. If they
        are many, it should yield them in pieces, one for each portion.
        """

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        """Cut the work on a netting set into portions. A set that gets none is left out."""
        return [whole_set(netting_set)]

    def paths(self, planner: PathPlanner) -> PathPlanner:
        """Return the paths that it needs, given the simulation's. Exposures are risk-neutral."""
        return planner.risk_neutral()

    def option_times(self, netting_set: ResolvedSet) -> Vector:
        """Return the times at which it needs the values of a set's options."""
        return netting_set.times

    def horizon(self, book: ResolvedBook) -> tuple[float, float]:
        """Return the last time at which it reads the paths, and the last payment that it values."""
        maturity = max(each.maturity for each in book.sets)
        return min(book.dates[-1], maturity), maturity

    def batch(self, rows: int) -> int:
        """Return how many paths it would like at a time, given the rows of the table."""
        return BATCH


class Metric(Estimator):
    """An estimator whose estimates become a Dataset. Write `plan` and `finalize`."""

    PREFIX: ClassVar[str] = ""  # of the titles of its prices or XVAs, such as "change in "

    @abstractmethod
    def finalize(self, book: ResolvedBook, estimates: Matrix) -> xr.Dataset:
        """Label estimates[quantity, statistic], which come in the order of the book's sets."""
