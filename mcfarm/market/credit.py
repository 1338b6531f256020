"""Default risk."""

import datetime
from dataclasses import dataclass

import numpy as np

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Vector
from mcfarm.market import piecewise
from mcfarm.market.piecewise import Piecewise
from mcfarm.values import Value


@dataclass(frozen=True, eq=False, kw_only=True)
class Credit(Value):
    """A hazard rate, flat or Piecewise, and the share of a claim that is recovered on default.

    Default is independent of interest rates. `bootstrap_credit` builds one from CDS spreads.

    >>> Credit(hazard_rate=0.02, recovery=0.4).survival(np.array([5.0])).round(4)
    array([0.9048])
    """

    hazard_rate: float | Piecewise
    recovery: float

    _PARAMETERS = ("hazard_rate", "recovery")

    def __post_init__(self) -> None:
        hazard = piecewise.checked("hazard_rate", self.hazard_rate)
        rates = checks.not_negative("hazard_rate", getattr(hazard, "values", hazard))
        checks.refuse(
            "hazard_rate", rates, rates > 1, "It is a decimal, up to 1: write 2% as 0.02."
        )
        recovery = checks.number("recovery", self.recovery)
        if not 0 <= recovery <= 1:
            raise InputError(f"recovery is {recovery:g}. Give a share from 0 to 1: 0.4 is 40%.")
        self._set(hazard_rate=hazard, recovery=recovery)

    def survival(self, times: Vector, as_of: datetime.date | None = None) -> Vector:
        """Return the probability of no default by each time. Dated pieces need the as-of date."""
        starts, rates = piecewise.pieces("hazard_rate", self.hazard_rate, as_of)
        spent = np.clip(np.subtract.outer(times, starts), 0, np.diff(starts, append=np.inf))
        return np.exp(-(spent * rates).sum(axis=-1))
