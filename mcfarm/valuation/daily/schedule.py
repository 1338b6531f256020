"""The days on which a netting set is valued, and the days that each of them stands for.

Days count from today, which is day 0.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mcfarm.core import timeline
from mcfarm.kernels.jit import IntVector, Matrix, Vector
from mcfarm.products.contract import Contract, ConvertedFlows, PaysCash, sign_of
from mcfarm.valuation.collateral import CSA

_LONGEST = 128  # days in a bucket
_LONGEST_WITH_TAILS = 32  # an independent amount leaves only rare moves, which need more samples
_LONGEST_WITH_RESETS = 20  # an FX reset returns a value to 0, so its size cycles within a quarter
# A minimum transfer's calls are bridged, at a volatility that changes quickly if there are options.
# They matter the more, the shorter the margin period is.
_LONGEST_WITH_OPTIONS, _MARGIN_PERIODS, _SHORT_ENOUGH = 20, 4, 8
# Of an XVA, for the error that there would be without the scale, which removes nine tenths of it.
_TOLERANCE, _TOLERANCE_WITH_MINIMUM = 0.015, 0.006


@dataclass(frozen=True, eq=False)
class DailySchedule:
    """Buckets of days, cut further into intervals whose days all have the same exposure."""

    margin_period: int
    closeouts: IntVector  # [bucket], the day on which it is valued. Today is a bucket of its own.
    paydays: IntVector
    ends: IntVector  # [interval], its last day
    buckets: IntVector  # [interval]
    scales: Vector  # [interval]: the size of its days' moves, over that of its bucket's close-out
    has_options: bool
    sign: int  # 1 or -1 if the set's value never has the other sign, and otherwise 0

    @classmethod
    def of(cls, contracts: Collection[Contract], csa: CSA | None, variances: Vector) -> Self:
        """Cover the days from 1 on for which the contracts' moves have some variances."""
        last, variances = len(variances), np.append(0.0, variances)
        period, days = csa.margin_period_days if csa else 0, np.arange(last + 1)
        totals = np.cumsum(variances)
        moves = np.sqrt(totals - totals[np.maximum(days - period, 0)])  # [day]
        levels = np.sqrt(variances * days)  # how far the value itself has spread
        has_options = any(contract.options for contract in contracts)
        tolerance = _TOLERANCE_WITH_MINIMUM if csa and csa.minimum_transfer else _TOLERANCE
        resets = any(isinstance(x, ConvertedFlows) for each in contracts for x in each.parts)
        bounds = _first_bounds(csa, has_options, resets, last)
        bounds = _refined(bounds, np.array([moves, levels]), tolerance)
        lengths = np.diff(bounds)
        # Short buckets round their middles up and down in turn, so that no half day adds up.
        up = (lengths < max(period, 8)) & (np.arange(len(lengths)) % 2 == 1)
        closeouts = np.append(0, bounds[:-1] + (lengths + 1 + up) // 2)

        due = paydays(contracts)
        due = due[due <= last]
        ends = np.unique(np.concatenate([bounds, closeouts, due - 1, due + period - 1]))
        ends = ends[ends <= last]
        buckets = np.searchsorted(bounds, ends)
        means = np.diff(np.cumsum(moves)[ends], prepend=0.0) / np.diff(ends, prepend=-1)
        # Where the set hardly moves, a ratio would magnify what its terms do not show.
        floor = 1e-3 * moves.max() or 1.0
        scales = np.minimum((means + floor) / (moves[closeouts][buckets] + floor), 2.0)
        return cls(period, closeouts, due, ends, buckets, scales, has_options, sign_of(contracts))

    @property
    def margin_calls(self) -> IntVector:
        """[bucket]: the last margin call before its close-out."""
        return np.maximum(self.closeouts - self.margin_period, 0)

    @cached_property
    def days(self) -> IntVector:
        """The distinct days on which the set is valued."""
        return np.union1d(self.closeouts, self.margin_calls)


def paydays(contracts: Collection[Contract]) -> IntVector:
    """Return the days after today on which something can be paid, in order."""
    parts = (part for contract in contracts for part in contract.parts)
    due = [x.payments if isinstance(x, PaysCash) else x.flows["payment"] for x in parts]
    days = np.unique(timeline.days_up(np.concatenate([np.zeros(0), *due])))
    return days[days > 0]


def _first_bounds(csa: CSA | None, has_options: bool, has_resets: bool, last: int) -> IntVector:
    """Return the longest buckets that the terms allow, as the days on which they end.

    Lengths are the margin period times a power of two. So sets share their days, and a bucket of
    one margin period has its margin call on its neighbour's close-out.
    """
    period, longest = csa.margin_period_days if csa else 0, _LONGEST
    if csa and csa.independent_amount:
        longest = _LONGEST_WITH_TAILS
    if has_resets and (csa is None or any(csa.unmargined)):
        longest = _LONGEST_WITH_RESETS
    if csa and csa.minimum_transfer:
        longest = min(longest, max(_MARGIN_PERIODS * period, _SHORT_ENOUGH))
        longest = min(longest, _LONGEST_WITH_OPTIONS) if has_options else longest
    unit = period or 1
    length = max(int(unit * 2.0 ** np.floor(np.log2(longest / unit))), 1)
    growing = [int(x) for x in unit * 2 ** np.arange(7) if x < length and period]
    return np.unique(np.minimum([*growing, period, *range(0, last + length, length)], last))


def _refined(bounds: IntVector, profiles: Matrix, tolerance: float) -> IntVector:
    """Halve buckets until one day of each gives the sum of any of profiles[profile, day] well.

    A bucket's error is taken as its length times the spread of the profile in it. Errors of
    different buckets have either sign, so they add in squares.
    """
    shares = profiles / np.maximum(profiles.sum(axis=1, keepdims=True), 1e-300)
    sums, squares = np.cumsum(shares, axis=1), np.cumsum(shares**2, axis=1)
    while True:
        lengths = np.diff(bounds)
        errors = (lengths * np.diff(squares[:, bounds]) - np.diff(sums[:, bounds]) ** 2).max(axis=0)
        halved = (errors > tolerance**2 / len(lengths)) & (lengths > 1)
        if errors.sum() <= tolerance**2 or not halved.any():
            return bounds
        bounds = np.union1d(bounds, (bounds[:-1] + lengths // 2)[halved])
