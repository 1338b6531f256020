"""The volatility under which a displaced LIBOR market model is the Hull-White model."""

from dataclasses import dataclass

import numpy as np

from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.market.piecewise import Piecewise
from mcfarm.models.hull_white.process import Process
from mcfarm.models.volatility import Volatility


@dataclass(frozen=True, eq=False)
class HullWhiteVolatility(Volatility):
    """The volatility of log(1 + accrual x forward): sigma(t) exp(-A(t, start)) B(start, end)."""

    mean_reversion: float | Piecewise
    sigma: float | Piecewise

    _PARAMETERS = ("mean_reversion", "sigma")
    _RANGES = (("sigma", 0.0, np.inf),)
    SHAPE = ("mean_reversion",)

    def _variances(self, begin: Matrix, end: Matrix, tenor: Vector) -> Matrix:
        process = Process.of(self.mean_reversion, self.sigma, None)
        duration = process.transition(tenor[:-1], tenor[1:]).duration
        decay = process.transition(end, tenor[:-1]).decay
        return np.asarray((duration * decay) ** 2 * process.transition(begin, end).xx)
