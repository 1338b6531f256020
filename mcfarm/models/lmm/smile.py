"""A European option's time value under stochastic volatility, as a mixture of five plain ones.

With its weights frozen, a swap rate has the variance I = sum of v[k] lambda[k]^2 over the steps k
that are left. Given I it is nearly normal, or lognormal, with a mean that moves with I because of
the correlation: Romano and Touzi (1997), "Contingent claims and market completeness in a stochastic
volatility model". So the option is a Gauss-Hermite sum over log(I) of Bachelier's or Black's
formula. A mixture admits no arbitrage, and keeps parity.

With x[k] the random part of log(lambda[k]), and <.> the mean over the steps with the weights v[k],
three numbers give the nodes to first order:

    C = Var <x>,    D = <Var x> - C,    c = Cov(<x>, the rate's noise, scaled to a variance of 1)

sqrt(I) has the log-variance C, and the mean exp(D / 2) times that at lambda's own mean. The
constants that carry this beyond first order are our own fit, by tools/fit_smile.py.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcfarm.core import timeline
from mcfarm.kernels.black import bachelier_time_value, black_time_value
from mcfarm.kernels.elementary import absolute, exp
from mcfarm.kernels.jit import Matrix, Record, Vector, inline, records
from mcfarm.kernels.lanes import Lanes, fma, spread, sqrt, where
from mcfarm.market import black
from mcfarm.models.lmm.stochastic_volatility import StochasticVolatility

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS /= _WEIGHTS.sum()
FITTED = (0.58, 0.36, 0.65, 0.25, 0.41)  # see `_mixture`
_MOST_DEVIATION = 5.0  # of a lognormal rate. A call is then worth nearly its forward.
_TINY = 1e-100

# One option at one time. With lambda as it is then, and as it was at the last grid time,
#     size^2 = rest + held x lambda(grid)^2 + current x lambda^power
# is 1 if they are 1 and lambda has no mean reversion. The rate's deviation is `deviation` x size,
# times about exp(tilt x size) for the drift of lambda under the annuity's measure.
SMILE = np.dtype(
    [
        *((x, "f8") for x in ("deviation", "rest", "held", "current", "power", "tilt")),
        ("convexity", "f8"),  # of a lognormal rate's means, in the square of each deviation
        ("means", "f8", _NODES.shape),  # in units of the rate's deviation, as are these:
        ("deviations", "f8", _NODES.shape),
    ],
    align=True,
)
Smiles = Annotated[NDArray[np.void], records(SMILE)]


class Steps(NamedTuple):
    """What each step adds to some rates. Those that do not lead to a rate's expiry add 0."""

    begins: Vector  # [step]
    ends: Vector
    variances: Matrix  # [step, option], while lambda is 1
    on_first: Matrix  # [step, option]: its length times the rate's loading on the first factor
    annuity_on_first: Matrix  # the same for the logarithm of the annuity over the numeraire


def smiles(
    process: StochasticVolatility, steps: Steps, times: Vector, fitted: Sequence[float] = FITTED
) -> Smiles:
    """Return [time, option]."""
    begins, ends, variances = steps[:3]
    kappa, now = process.mean_reversion, times[:, None]
    lengths = np.maximum(ends - begins, _TINY)
    later = begins > now + timeline.TOLERANCE  # [time, step]: it has a lambda that is yet to come
    ahead = np.where(later, 1.0, np.clip(ends - now, 0.0, lengths) / lengths)
    total = ahead @ variances + _TINY

    # E[lambda[k]] is lambda^decay x exp(decay (1 - decay) Var x / 2). The powers are gathered into
    # two, 0 and `power`, which keep their mean and their variance.
    waits = np.maximum(begins - now, 0.0)
    decays = np.exp(-kappa * waits)
    squares = later * np.exp(decays * (1 - decays) * process.variance(now))
    zeroth, first, second = ((squares * decays**n) @ variances + _TINY for n in range(3))

    # `responses` is d(sum of v[k] x[k]) / dW in each step, over the steps k that follow it.
    order = np.argsort(begins)
    discounted = (variances * np.exp(-kappa * begins)[:, None])[order]
    following = np.vstack([np.cumsum(discounted[::-1], axis=0)[::-1], 0 * variances[:1]])
    responses = following[np.searchsorted(begins[order], ends - timeline.TOLERANCE)]
    responses *= (np.exp(kappa * ends) * process.transition(begins, ends)[2])[:, None]
    responses *= variances > 0
    correlated = process.correlation * responses
    common = (ahead * lengths) @ responses**2 / total / total
    dispersion = (later * process.variance(waits)) @ variances / total - common
    skew = ahead @ (correlated * steps.on_first) / total**1.5

    found = np.zeros(total.shape, SMILE)
    found["deviation"], found["held"] = np.sqrt(total), (ahead * ~later) @ variances / total
    found["current"], found["power"] = first / second * first / total, 2 * second / first
    found["rest"] = np.maximum(zeroth / total - found["current"], 0.0)
    found["tilt"] = ahead @ (correlated * steps.annuity_on_first) / total
    found["means"], found["deviations"], found["convexity"] = _mixture(
        common, dispersion, skew, fitted
    )
    return found


def _mixture(
    common: Matrix, dispersion: Matrix, skew: Matrix, fitted: Sequence[float]
) -> tuple[Matrix, Matrix, Matrix]:
    """Return the `means`, `deviations` and `convexity`, given C, D and c."""
    common, dispersion, skew = (x[..., None] for x in (common, dispersion, skew))
    width = np.sqrt(common / (1 + fitted[0] * common)) + _TINY
    level = np.exp(dispersion / 2 / (1 + fitted[1] * common))
    rises = np.expm1(width * _NODES + fitted[3] * common / (1 + common) * (_NODES**2 - 1))
    mean = (rises @ _WEIGHTS)[..., None]
    rises = (rises - mean) / (1 + mean)
    correlation = np.clip(skew / (np.sqrt(common) + _TINY), -0.99, 0.99)
    means = correlation * rises / width * level / (1 + fitted[2] * common)
    deviations = (1 + rises) * level * np.sqrt(1 - correlation**2)
    return means, deviations, (fitted[4] / 2 * correlation**2 / (1 - correlation**2))[..., 0]


def time_values(found: Smiles, moneyness: Vector, levels: Vector) -> Vector:
    """Return [option] while lambda is 1. The other arguments are those of `black.time_value`."""
    size = np.sqrt(found["rest"] + found["held"] + found["current"])
    deviation = found["deviation"] * size * np.exp(np.arcsinh(found["tilt"] * size))
    normal = np.isnan(levels)
    deviation = np.where(normal, deviation, np.minimum(deviation, _MOST_DEVIATION))
    means, deviations = (deviation * found[x].T for x in ("means", "deviations"))  # [node, option]
    growths = np.exp(means - found["convexity"] * deviations**2)
    growths /= _WEIGHTS @ growths
    rates = moneyness + np.where(normal, means, levels * (growths - 1))
    extra, _ = black.time_value(rates, deviations, levels * growths)
    return np.asarray(_WEIGHTS @ (extra + np.maximum(np.where(moneyness > 0, -rates, rates), 0.0)))


@inline
def option_value(
    underlying: Lanes, annuity: Lanes, strike: float, smile: Record, held: Lanes, log_scale: Lanes
) -> Lanes:
    """Return `mcfarm.kernels.black.option_value` with that time value, at a path's two lambdas."""
    rate, extra, normal = underlying / annuity, spread(0.0), np.isnan(strike)
    if smile.deviation > 1e-14 and (normal or strike > 0):
        size = fma(smile.current, exp(log_scale * smile.power), smile.rest)
        size = sqrt(fma(held * held, smile.held, size))
        tilt = size * smile.tilt
        root = sqrt(fma(tilt, tilt, 1.0))
        deviation = size * smile.deviation * where(tilt < 0.0, 1.0 / (root - tilt), root + tilt)
        deviation, mean = deviation + _TINY, spread(0.0)
        if not normal:
            deviation = where(deviation > _MOST_DEVIATION, _MOST_DEVIATION, deviation)
            for node in range(len(_WEIGHTS)):
                mean = fma(_WEIGHTS[node], _growth(smile, node, deviation), mean)
        for node in range(len(_WEIGHTS)):
            own = deviation * smile.deviations[node]
            if normal:
                moved = fma(deviation, smile.means[node], rate)
                value = bachelier_time_value(moved, own)
            else:
                moved = fma(rate + strike, _growth(smile, node, deviation) / mean, -strike)
                value = black_time_value(moved, strike, own)
            crossed = where(rate > 0.0, 0.0 - moved, moved)
            extra = fma(_WEIGHTS[node], value + where(crossed > 0.0, crossed, 0.0), extra)
    return fma(absolute(annuity), extra, where(underlying < 0.0, 0.0, underlying))


@inline
def _growth(smile: Record, node: int, deviation: Lanes) -> Lanes:
    own = deviation * smile.deviations[node]
    return exp(fma(deviation, smile.means[node], own * own * -smile.convexity))
