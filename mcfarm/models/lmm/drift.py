"""What the weights of a LIBOR market model's drift tell about its errors, without any path.

The weight of forward j is w[j] = tau phi / (1 + tau L), as in `LiborMarketModel`. It is also minus
the loading of a longer bond's logarithm on that forward's noise.
"""

import numpy as np

from mcfarm.kernels.jit import Cube, Matrix, Vector
from mcfarm.models.lmm.specification import Specification

# Deflated bonds are large where rates are low under the spot measure, and where they are high under
# the terminal one. Lognormal forwards are taken so many deviations out. The second figure is where
# caps' standard errors stopped covering in our trials, at volatilities from 10% to 60%.
_DEVIATIONS = {"spot": -1.0, "terminal": 3.5}


def bond_loadings(model: Specification, grid: Vector, maturities: Vector) -> Cube:
    """Return [step, bond, factor]: how log(P(t, T) / N(t)) loads on each step's normals."""
    tenor, loadings = model.tenor, model.loadings(grid[:-1], grid[1:])
    loadings = loadings * np.sqrt(np.diff(grid))[:, None, None]
    variances = np.square(loadings).sum(axis=2)
    spread = np.sqrt(np.cumsum(variances, axis=0) - variances / 2)  # [step, period], at its middle
    distance = _DEVIATIONS[model.measure]
    spread = np.minimum(spread, 3.5)  # past that, the convexity would bring a high forward back
    weights = _weights(model, np.exp(distance * spread - spread**2 / 2))
    before = np.clip((maturities[:, None] - tenor[:-1]) / np.diff(tenor), 0, 1)  # [bond, period]
    shares = -before if model.measure == "spot" else 1 - before
    unpaid = grid[:-1, None] < maturities
    found = np.einsum("bp,spf->sbf", shares, loadings * weights[..., None]) * unpaid[..., None]
    return np.pad(found, ((0, 0), (0, 0), (0, int(bool(model.stochastic_volatility)))))


def on_first_factor(
    model: Specification, begins: Vector, ends: Vector, maturities: Matrix, shares: Matrix
) -> Matrix:
    """Return [step, portfolio]: the first loading of its logarithm, over the numeraire.

    A portfolio has shares[portfolio, bond] of its value in each bond. The numeraire is that of the
    stochastic volatility's measure, and the forwards are today's.
    """
    tenor, loadings = model.tenor, model.loadings(begins, ends)[..., 0]
    before = np.clip((maturities[..., None] - tenor[:-1]) / np.diff(tenor), 0, 1)
    exposed = (model.volatility_measure == "terminal") - np.einsum("ob,obp->po", shares, before)
    return np.asarray(loadings * _weights(model, np.ones_like(loadings)) @ exposed)


def step_error(model: Specification, grid: Vector) -> float:
    """Return the largest share by which an Euler step misstates a forward's variance.

    It holds the weights, each of which should move by its `slopes` times lambda . dW. The
    predictor-corrector leaves a part of that, in proportion to the step's variance.
    """
    variances = np.square(model.loadings(grid[:-1], grid[1:])).sum(axis=2) * np.diff(grid)[:, None]
    weights = _weights(model, np.ones_like(variances))
    slopes = weights * (np.abs(1 - weights) if model.dynamics == "lognormal" else weights)
    errors = (slopes * variances).sum(axis=1)
    if model.scheme == "predictor_corrector":
        errors *= np.minimum(variances.max(axis=1) / 3, 1)
    return float(errors.max())


def _weights(model: Specification, growths: Matrix) -> Matrix:
    """Return w[step, period], with each lognormal forward + displacement grown by a factor."""
    inverse, forwards = 1 / np.diff(model.tenor), model.initial_forwards
    if model.dynamics == "normal":
        return np.broadcast_to(1 / (inverse + forwards), growths.shape)
    displaced = (forwards + model.displacement) * growths
    return np.asarray(displaced / (displaced + (inverse - model.displacement)))
