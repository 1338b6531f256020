"""Correlations between the LIBOR market model's forwards, and their reduction to factors.

To keep F factors, take the F largest eigenvalues e[f] and their eigenvectors v[:, f]. Period i then
loads on factor f in proportion to v[i, f] sqrt(e[f]), and each period's loadings are rescaled to
length one, which keeps its variance. See Brigo and Mercurio (2006), "Interest Rate Models: Theory
and Practice", chapter 6, for this reduction and for the exponential form.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcfarm.core import checks, timeline
from mcfarm.core.timeline import Times
from mcfarm.core.values import Value
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Matrix, Vector

_ROUNDING = 1e-10


class Correlation(Value, ABC):
    """The instantaneous correlation of the forwards, constant in time."""

    def matrix(self, tenor: Times) -> Matrix:
        """Return [period, period], before any reduction to factors."""
        return self._between(timeline.periods("tenor", tenor)[:-1])

    def reduced(self, tenor: Times, factors: int) -> Matrix:
        """Return [period, factor]: the leading eigenvectors, with rows rescaled to length one."""
        matrix = self.matrix(tenor)
        factors = checks.whole("factors", factors, least=1, most=len(matrix))
        sizes, vectors = np.linalg.eigh(matrix)
        sizes, vectors = sizes[::-1][:factors], vectors[:, ::-1][:, :factors]
        # LAPACK may return either sign. Paths must not depend on which.
        first_clear = np.argmax(np.abs(vectors) > 1e-6, axis=0)
        vectors = vectors * np.sign(vectors[first_clear, np.arange(factors)])
        rows = vectors * np.sqrt(np.where(sizes > 1e-14 * sizes[0], sizes, 0.0))
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        for period in np.flatnonzero(lengths < 1e-8)[:1]:
            raise InputError(
                f"With factors={factors}, no factor drives period {period}: the correlation is "
                "too weak for so few. Use more factors."
            )
        return np.asarray(rows / lengths)

    @abstractmethod
    def _between(self, fixings: Vector) -> Matrix:
        """Return the matrix for the periods that start at these times."""


@dataclass(frozen=True, eq=False)
class ExponentialCorrelation(Correlation):
    """exp(-decay abs(Ti - Tj)), for the periods that start at Ti and Tj.

    Args:
        decay: How fast the correlation falls, for each year between the fixings. Zero or more.

    >>> ExponentialCorrelation(0.1).matrix(tenor=[0, 1, 2, 3])[0].round(4)
    array([1.    , 0.9048, 0.8187])
    """

    decay: float

    _PARAMETERS = ("decay",)
    _RANGES = (("decay", 0.0, np.inf),)

    def __post_init__(self) -> None:
        self._set(decay=float(checks.not_negative("The correlation's decay", self.decay, ndim=0)))

    def _between(self, fixings: Vector) -> Matrix:
        return np.asarray(np.exp(-self.decay * np.abs(fixings[:, None] - fixings)))


@dataclass(frozen=True, eq=False)
class ThreeParameterCorrelation(Correlation):
    """b + (1 - b) exp(-a abs(Ti - Tj) - c max(Ti, Tj)), for two periods that start at Ti and Tj.

    This is the form of finmath-lib's LIBORCorrelationModelThreeParameterExponentialDecay.

    Args:
        a: The decay for each year between the fixings. Zero or more.
        b: The floor to which the correlation falls, from 0 to 1.
        c: The decay for each year from today to the later fixing. Zero or more.

    >>> ThreeParameterCorrelation(a=0.1, b=0.5, c=0.02).matrix(tenor=[0, 1, 2, 3])[0].round(4)
    array([1.    , 0.9435, 0.8933])
    """

    a: float
    b: float
    c: float

    _PARAMETERS = ("a", "b", "c")
    _RANGES = (("a", 0.0, np.inf), ("b", 0.0, 1.0), ("c", 0.0, np.inf))

    def __post_init__(self) -> None:
        for name in self._PARAMETERS:
            value = checks.not_negative(f"The correlation's {name}", getattr(self, name), ndim=0)
            self._set(**{name: float(value)})
        if self.b > 1:
            raise InputError(f"The correlation's b is {self.b:g}. It is a floor: give 0 to 1.")

    def _between(self, fixings: Vector) -> Matrix:
        apart, later = np.abs(fixings[:, None] - fixings), np.maximum.outer(fixings, fixings)
        matrix = self.b + (1 - self.b) * np.exp(-self.a * apart - self.c * later)
        return np.where(apart == 0, 1.0, matrix)


@dataclass(frozen=True, eq=False)
class CorrelationMatrix(Correlation):
    """A given matrix [period, period]."""

    values: Any

    def __post_init__(self) -> None:
        values = checks.array("correlation", self.values, ndim=2)
        if values.shape[0] != values.shape[1] or not values.size:
            raise InputError(f"A correlation matrix must be square, not of shape {values.shape}.")
        for bad, mend in (
            (np.diagflat(np.abs(np.diag(values) - 1)) > _ROUNDING, "The diagonal must be 1."),
            (np.abs(values) > 1 + _ROUNDING, "A correlation lies between -1 and 1."),
            (np.abs(values - values.T) > _ROUNDING, "Its mirror differs: make it symmetric."),
        ):
            checks.refuse("correlation", values, bad, mend)
        smallest = np.linalg.eigvalsh(values)[0]
        if smallest < -_ROUNDING * len(values):
            raise InputError(
                f"The correlation matrix is not positive semi-definite: it has the eigenvalue "
                f"{smallest:.3g}. Set negative eigenvalues to zero and rescale the diagonal to 1."
            )
        self._set(values=values)

    def _between(self, fixings: Vector) -> Matrix:
        if len(self.values) != len(fixings):
            raise InputError(
                f"The correlation matrix has {len(self.values)} rows, but the tenor has "
                f"{len(fixings)} periods. Give one row for each period, the first included."
            )
        return np.asarray(self.values)
