"""The process that scales all of a LIBOR market model's loadings."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from mcfarm.core import checks
from mcfarm.core.values import Value
from mcfarm.kernels.jit import Vector

Measure = Literal["spot", "terminal"]

_MOST_VOL_OF_VOL, _MOST_REVERSION = 5.0, 5.0
_FADED = 4.5  # a variance of log(lambda) at which the median lambda is a tenth of its mean
_UNSEEN = 4.0  # standard deviations, beyond which an explosion changes no price
_SHARES = (np.arange(32) + 0.5) / 32  # of a span, at which it is sampled


@dataclass(frozen=True, eq=False, kw_only=True)
class StochasticVolatility(Value):
    """A lognormal scale lambda on all the loadings of a LIBOR market model, which gives a smile.

    lambda starts at 1, and its mean stays 1. With nu the `vol_of_vol`, rho the `correlation` and
    kappa the `mean_reversion`,

        lambda = exp(x - Var(x) / 2),   dx = -kappa x dt + nu (rho dW[0] + sqrt(1 - rho^2) dZ)

    where W[0] is the forwards' first factor and Z is one more Brownian motion. Each step holds
    lambda at its starting value. Without mean reversion, a step then multiplies it by
    exp(-nu^2 dt / 2 + nu (rho dW[0] + sqrt(1 - rho^2) dZ)), as finmath-lib does. Each forward is
    then a SABR process: Hagan, Kumar, Lesniewski and Woodward (2002), "Managing smile risk".

    Args:
        vol_of_vol: The volatility of lambda over one year, from 0 to 5: 0.4 is 40%. It bends the
            smile.
        correlation: With the first factor, from -1 to 1. It tilts the smile.
        mean_reversion: The rate a year, from 0 to 5, at which lambda forgets its past. Without it,
            lambda fades on most paths over decades. A calibration moves it only if `free` names it.
        measure: "spot" or "terminal": the measure under which those equations hold. By default,
            the model's. Under the other one, x gains the drift that keeps every price the same.

    >>> import mcfarm as mc
    >>> smile = mc.StochasticVolatility(vol_of_vol=0.4, correlation=-0.3)
    >>> model = mc.LiborMarketModel(
    ...     mc.Curve.flat(0.03), tenor=[0, 1, 2], volatility=0.2, stochastic_volatility=smile)
    >>> model.evolve([0, 1], [[[0.5], [1.0]]]).volatility_scale.sel(path=0).values.round(4)
    array([1.    , 1.2733])
    """

    vol_of_vol: float
    correlation: float = 0.0
    mean_reversion: float = 0.0
    measure: Measure | None = None

    _PARAMETERS = ("vol_of_vol", "correlation", "mean_reversion")
    _RANGES = (
        ("vol_of_vol", 0.0, 2.0),
        ("correlation", -0.999, 0.999),
        ("mean_reversion", 0.0, _MOST_REVERSION),
    )

    def __post_init__(self) -> None:
        limits = {
            "vol_of_vol": (0.0, _MOST_VOL_OF_VOL, " It is a decimal: 0.4 is 40%."),
            "correlation": (-1.0, 1.0, ""),
            "mean_reversion": (0.0, _MOST_REVERSION, " It is a decimal a year: 0.1 is 10%."),
        }
        for name, (low, high, unit) in limits.items():
            value = np.array(checks.number(name, getattr(self, name)))
            mend = f"It must be from {low:g} to {high:g}.{unit}"
            checks.refuse(name, value, (value < low) | (value > high), mend)
            self._set(**{name: float(value)})
        if self.measure is not None:
            checks.choice("measure", self.measure, get_args(Measure))

    @property
    def free_parameters(self) -> dict[str, float]:
        """Not the mean reversion, which one smile cannot tell from a lower `vol_of_vol`."""
        return {"vol_of_vol": self.vol_of_vol, "correlation": self.correlation}

    def variance(self, spans: ArrayLike) -> Vector:
        """Return the variance that log(lambda) gains over some spans of time, in years."""
        spans, twice = np.asarray(spans, float), 2 * self.mean_reversion
        years = -np.expm1(-twice * spans) / twice if twice > 1e-100 else spans
        return np.asarray(self.vol_of_vol**2 * years)

    def transition(self, begins: Vector, ends: Vector) -> tuple[Vector, Vector, Vector]:
        """Return (a, b, c) of some steps: log(lambda) becomes a log(lambda) + b + c dW.

        dW is the increment of lambda's own Brownian motion, and c makes the variance exact.
        """
        lengths = ends - begins
        decays = np.exp(-self.mean_reversion * lengths)
        shifts = (decays * self.variance(begins) - self.variance(ends)) / 2
        return decays, shifts, np.sqrt(self.variance(lengths) / np.maximum(lengths, 1e-100))

    def tail_warning(self, time: float, volatility: float, lognormal: bool, sampled: float) -> str:
        """Say why means of what is observed until `time` cannot be trusted, if they cannot.

        Args:
            time: In years.
            volatility: The forwards' largest over that time.
            lognormal: Whether that is relative.
            sampled: The largest log-variance whose mean the paths can estimate.
        """
        # How high lambda's mean over the time gets on rare paths. Each shock lasts for a while.
        lasting = np.cumsum(np.exp(-self.mean_reversion * time * _SHARES)) / len(_SHARES)
        high = math.exp(_UNSEEN * self.vol_of_vol * math.sqrt(time * np.mean(lasting**2)))
        # Under a lognormal forward's own measure, lambda has the drift rho nu sigma lambda^2: Sin
        # (1998), "Complications with stochastic volatility models".
        if lognormal and self.correlation * self.vol_of_vol * volatility * time * high > 1:
            return (
                f"The forwards' moments explode within {time:.3g} years, as they are lognormal and "
                f"the stochastic volatility has a positive correlation, {self.correlation:.3g}. "
                "Prices then depend on rare paths and on the time step, and standard errors are "
                'too small. Use a correlation of 0 or less, or dynamics="normal".'
            )
        if (variance := float(self.variance(time))) > _FADED:
            return (
                f"By {time:.3g} years, the stochastic volatility has a log-variance of "
                f"{variance:.3g}. Half of the paths keep under {math.exp(-variance / 2):.0%} of "
                "their volatility, while it explodes on a few, on which the moments then depend. "
                "Give it a mean_reversion, such as 0.1, or a lower vol_of_vol."
            )
        # The bank account of a normal rate has the log-variance sigma^2 lambda^2 time^3 / 3.
        if not lognormal and (high * high - 1) * volatility**2 * time**3 / 3 > sampled:
            return (
                f"The moments of discounted values explode within {time:.3g} years, as the "
                "stochastic volatility takes normal forwards far below 0 on a few paths. Means can "
                "be far off, with standard errors that are too small. Give it a higher "
                "mean_reversion or a lower vol_of_vol, or use displaced lognormal dynamics."
            )
        return ""
