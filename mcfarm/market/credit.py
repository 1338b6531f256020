"""Default risk."""

import datetime
from dataclasses import dataclass

import numpy as np

from mcfarm.core import checks, timeline
from mcfarm.core.timeline import Times
from mcfarm.core.values import Value
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Vector
from mcfarm.market import piecewise
from mcfarm.market.piecewise import Piecewise

LARGEST_HAZARD_RATE = 100.0  # default is then expected within four days


@dataclass(frozen=True, eq=False, kw_only=True)
class Credit(Value):
    """A party's hazard rate h(t), and the share of a claim that is recovered on its default.

    The party survives to t with probability exp(-integral of h from 0 to t), independently of
    interest rates. `bootstrap_credit` builds one from CDS spreads.

    Args:
        hazard_rate: Defaults a year, as a decimal from 0 to 1: a number or a Piecewise.
        recovery: The share that is recovered, from 0 to 1: 0.4 is 40%.
        distressed: Allows hazard rates above 1, up to 100. Without it they are refused, as they are
            nearly always percentages.

    >>> Credit(hazard_rate=0.02, recovery=0.4).survival(np.array([5.0])).round(4)
    array([0.9048])
    """

    hazard_rate: float | Piecewise
    recovery: float
    distressed: bool = False

    _PARAMETERS = ("hazard_rate", "recovery")

    def __post_init__(self) -> None:
        hazard = piecewise.checked("hazard_rate", self.hazard_rate)
        rates = checks.not_negative("hazard_rate", getattr(hazard, "values", hazard))
        distressed = checks.flag("distressed", self.distressed)
        mend = (
            "It is a decimal, up to 1: write 2% as 0.02. For a rate above 100% a year, give "
            "Credit distressed=True, or write it in a table with its unit, as in 150%."
        )
        checks.refuse("hazard_rate", rates, (rates > 1) & (not distressed), mend)
        mend = f"It is a decimal a year, up to {LARGEST_HAZARD_RATE:g}. Check its unit."
        checks.refuse("hazard_rate", rates, rates > LARGEST_HAZARD_RATE, mend)
        recovery = checks.number("recovery", self.recovery)
        if not 0 <= recovery <= 1:
            raise InputError(f"recovery is {recovery:g}. Give a share from 0 to 1: 0.4 is 40%.")
        self._set(hazard_rate=hazard, recovery=recovery, distressed=distressed)

    def survival(self, times: Times, as_of: datetime.date | None = None) -> Vector:
        """Return the probability of no default by each time.

        Args:
            times: Years from today, periods or dates, in an array of any shape.
            as_of: Today's date. It is needed if the times, or the hazard rate's starts, are dates.

        Returns:
            Probabilities, in the shape of `times`.
        """
        starts, rates = piecewise.pieces("hazard_rate", self.hazard_rate, as_of)
        if np.asarray(times).dtype.kind not in "iuf":
            if as_of is None and any(map(timeline.is_date, np.array(times, object).flat)):
                raise InputError("A Credit has no date of its own. Pass as_of= with these dates.")
            times = timeline.years("times", times, as_of and timeline.to_date("as_of", as_of))
        spent = np.clip(
            np.subtract.outer(np.asarray(times), starts), 0, np.diff(starts, append=np.inf)
        )
        return np.exp(-(spent * rates).sum(axis=-1))


def credit_of(hazard_rate: float | Piecewise, recovery: float) -> Credit:
    """Return the credit of hazard rates whose unit is not in doubt, such as computed ones."""
    rates = hazard_rate.values if isinstance(hazard_rate, Piecewise) else hazard_rate
    return Credit(hazard_rate=hazard_rate, recovery=recovery, distressed=bool(np.max(rates) > 1))
