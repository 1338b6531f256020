"""A checked LIBOR market model, as the numbers that its plans and formulas need."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from mcfarm.kernels.jit import Cube, Vector
from mcfarm.market.curve import Curves
from mcfarm.models.lmm.stochastic_volatility import Measure, StochasticVolatility

Dynamics = Literal["lognormal", "normal"]
Scheme = Literal["euler", "predictor_corrector"]


@dataclass(frozen=True, eq=False)
class Specification:
    """See `LiborMarketModel` for what each of these means."""

    tenor: Vector  # [period + 1]
    initial_forwards: Vector  # [period]
    displacement: float | Vector
    curves: Curves
    measure: Measure
    dynamics: Dynamics
    scheme: Scheme
    loadings: Callable[[Vector, Vector], Cube]  # steps' begins and ends to [step, period, factor]
    grid: Callable[[Vector], Vector]  # adds the times at which the model has to stop
    stochastic_volatility: StochasticVolatility | None

    @property
    def smile_process(self) -> StochasticVolatility | None:
        """The stochastic volatility, if it moves at all."""
        process = self.stochastic_volatility
        return process if process and process.vol_of_vol else None

    @property
    def volatility_measure(self) -> Measure:
        """The measure under which the stochastic volatility has no drift from the forwards."""
        return (self.stochastic_volatility and self.stochastic_volatility.measure) or self.measure
