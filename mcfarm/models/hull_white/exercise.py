"""The probability of exercising into a portfolio of bonds that one normal variable drives."""

import numpy as np

from mcfarm.kernels.jit import Vector


def exercise_probabilities(values: Vector, deviations: Vector) -> Vector:
    """Return, under each bond's measure, the chance that sum(value exp(-s z - s^2 / 2)) > 0.

    z is standard normal, and has mean -s under the measure of a bond with deviation s. With one
    root this is Jamshidian's decomposition. Negative strikes and a basis can give none or several.
    """
    from scipy.optimize import brentq  # slow to import
    from scipy.special import ndtr

    def worth(z: Vector | float) -> Vector:
        """The portfolio's value, scaled by a positive factor so that nothing overflows."""
        exponents = -np.multiply.outer(z, deviations) - deviations**2 / 2
        return np.asarray((np.exp(exponents - exponents.max(-1, keepdims=True)) * values).sum(-1))

    scan = np.linspace(-12 - deviations.max(), 12, 2049)
    positive = worth(scan) > 0
    changes = np.flatnonzero(positive[1:] != positive[:-1])
    roots = [brentq(worth, scan[place], scan[place + 1], xtol=1e-14) for place in changes]
    bounds = np.array([-np.inf, *roots, np.inf])[:, None] + deviations  # [root + 2, bond]
    exercised = positive[np.append(0, changes + 1)]  # [interval between roots]
    return np.asarray(np.diff(ndtr(bounds), axis=0)[exercised].sum(axis=0))
