"""The times at which a run knows the model's state: the grid, and bridge nodes between."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from mcfarm.clock import SECONDS_A_DAY, SECONDS_A_YEAR, TOLERANCE, interval_of, same_time
from mcfarm.kernels.jit import IntVector, Vector
from mcfarm.sampling.recurrence import Assignment


@dataclass(frozen=True, eq=False)
class Lattice:
    """Nodes 0 to len(grid) - 1 are the grid. Each later node lies between two earlier nodes.

    A time off the grid is reached by bisecting its step on day numbers and then, if it is not a
    whole day, by one more draw inside its day. That chain depends on the grid and the time alone,
    so asking for other times moves nothing. Two times inside one day are each exact, but are
    independent given the ends of that day.
    """

    grid: Vector
    steps: int  # how many of the grid's steps are needed
    times: Vector  # [node]
    left: IntVector  # [bridge node]
    right: IntVector  # [bridge node]

    @classmethod
    def through(cls, grid: Vector, wanted: Vector) -> tuple[Self, IntVector]:
        """Build the lattice that reaches the wanted times, and give the node of each."""
        distinct, inverse = np.unique(wanted, return_inverse=True)
        nodes = interval_of(grid, distinct)
        between = ~same_time(grid[nodes], distinct) & (nodes < len(grid) - 1)
        assert distinct[-1] < grid[-1] + 2 * TOLERANCE, "analytics refuse times past the grid"
        steps = int((nodes + between).max(initial=0))
        times, parents = list(grid), []
        by_second: dict[int, int] = {}
        for place in np.flatnonzero(between):
            target = round(distinct[place] * SECONDS_A_YEAR)
            left = int(nodes[place])
            right, second = left + 1, None
            while second != target:
                second = _split(times[left], times[right], target)
                if second not in by_second:
                    by_second[second] = len(times)
                    times.append(second / SECONDS_A_YEAR)
                    parents.append((left, right))
                node = by_second[second]
                left, right = (node, right) if second < target else (left, node)
            nodes[place] = node
        lefts, rights = np.array(parents, dtype=np.int64).reshape(-1, 2).T
        return cls(grid, steps, np.array(times), lefts, rights), nodes[inverse]

    @property
    def bridge_nodes(self) -> IntVector:
        """The numbers of the nodes off the grid, parents first."""
        return np.arange(len(self.grid), len(self.times))

    @property
    def step_of(self) -> IntVector:
        """For each node, the grid's step that leads to it: -1 for time zero."""
        inside = np.searchsorted(self.grid, self.times[self.bridge_nodes]) - 1
        return np.concatenate([np.arange(len(self.grid)) - 1, inside])

    def brownian_increments(self, factors: int) -> Iterator[Assignment]:
        """Turn the normals in row node x factors + factor into W(node) - W(start of its step)."""
        for node, length in enumerate(np.diff(self.grid[: self.steps + 1]), start=1):
            for row in range(node * factors, (node + 1) * factors):
                yield row, [(row, np.sqrt(length))]
        for node, left, right in zip(self.bridge_nodes, self.left, self.right, strict=True):
            origin = left if left < len(self.grid) else -1
            yield from brownian_bridge(self.times, left, node, right, factors, origin=origin)


def brownian_bridge(
    times: Vector, left: int, node: int, right: int, factors: int, *, origin: int
) -> Iterator[Assignment]:
    """Turn a node's normals into Brownian motion given its neighbours; W is zero at `origin`."""
    before, after = times[node] - times[left], times[right] - times[node]
    share = before / (before + after)
    weights = {left: 1 - share, right: share, node: np.sqrt(share * after)}
    weights.pop(origin, None)
    for factor in range(factors):
        terms = [(source * factors + factor, weight) for source, weight in weights.items()]
        yield node * factors + factor, terms


def _split(start: float, end: float, target: int) -> int:
    """Return, in seconds, the middle whole day strictly inside a span; failing one, the target."""
    first = round(start * SECONDS_A_YEAR) // SECONDS_A_DAY + 1
    last = (round(end * SECONDS_A_YEAR) - 1) // SECONDS_A_DAY
    return (first + last) // 2 * SECONDS_A_DAY if first <= last else target
