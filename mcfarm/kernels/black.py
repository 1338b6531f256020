"""The time values of `mcfarm.market.black`, on lanes.

The normal tail is the density n times Mills' ratio R. With z = |F - K| / s, Bachelier's time value
is s n(z) (1 - z R(z)). With l and h the lower and the higher of F and K, and
z = log(h / l) / s - s / 2, Black's is l n(z) (R(z) - R(z + s)).

R(z) is t p(t), where t = 4 / (4 + z) and the polynomial p is our own Chebyshev fit. Its relative
error is under 4e-11 for z from 0 to 40.
"""

import math

from mcfarm.kernels.elementary import absolute, exp, log, split_polynomial
from mcfarm.kernels.jit import inline
from mcfarm.kernels.lanes import Lanes, fma, spread, where

_MILLS_FIT = (
    0.2500000157714576,
    0.24999933755743625,
    0.23438658709691262,
    0.20301633807887115,
    0.15974846543896346,
    0.10706785401140637,
    0.0562656412525092,
    0.047735486535382836,
    -0.11859262036013608,
    0.2235405936459225,
    -0.33833646632090997,
    0.264381743431876,
    -0.10151497085254325,
    0.015616132049848288,
)
_NO_DEVIATION = 1e-14
_FAR = 9.0  # deviations out of the money, where a time value is under 1e-19 of a deviation


@inline
def option_value(underlying: Lanes, annuity: Lanes, strike: float, deviation: float) -> Lanes:
    """Return max(U, 0) + |A| x the time value of U / A, which is normal if `strike` is NaN."""
    extra = spread(0.0)
    if deviation > _NO_DEVIATION and math.isnan(strike):
        extra = bachelier_time_value(underlying / annuity, deviation)
    elif deviation > _NO_DEVIATION and strike > 0:
        extra = black_time_value(underlying / annuity, strike, deviation)
    return fma(absolute(annuity), extra, where(underlying < 0.0, 0.0, underlying))


@inline
def option_slopes(
    underlying: Lanes, annuity: Lanes, strike: float, deviation: float
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the derivatives of `option_value` in its four arguments."""
    rate, side = underlying / annuity, where(annuity < 0.0, -1.0, spread(1.0))
    in_the_money = where(rate > 0.0, 1.0, spread(0.0))
    delta, on_annuity = in_the_money, spread(0.0)  # of a call on the rate, with an annuity of 1
    on_strike = vega = on_annuity
    if deviation > _NO_DEVIATION and math.isnan(strike):
        delta, vega = normal(rate * (1 / deviation))
        on_annuity = vega * deviation
    elif deviation > _NO_DEVIATION and strike > 0:
        d = fma(log(fma(rate, 1 / strike, 1.0)), 1 / deviation, deviation / 2)
        delta, density = normal(d)
        on_strike, vega = delta - normal(d - deviation)[0], density * (rate + strike)
        on_annuity = on_strike * strike
    on_underlying = fma(side, delta - in_the_money, where(underlying > 0.0, 1.0, spread(0.0)))
    return on_underlying, side * on_annuity, side * annuity * on_strike, side * annuity * vega


@inline
def bachelier_time_value(moneyness: Lanes, deviation: float) -> Lanes:
    """Return the time value, given the forward less the strike."""
    z = absolute(moneyness) * (1 / deviation)
    z = where(z > _FAR, _FAR, z)
    return deviation * _density(z) * (1.0 - z * _mills(z))


@inline
def black_time_value(moneyness: Lanes, strike: float, deviation: float) -> Lanes:
    """Return the time value, for a shifted strike above 0. It is 0 if the forward is not."""
    forward = moneyness + strike
    low = where(moneyness < 0.0, forward, strike)
    z = absolute(log(fma(moneyness, 1 / strike, 1.0))) * (1 / deviation) - deviation / 2
    z = where(z < _FAR, z, _FAR)
    density, ratio = _density(z), _mills(absolute(z))
    tail = where(z < 0.0, 1.0 - density * ratio, density * ratio)
    return where(forward > 0.0, low * (tail - density * _mills(z + deviation)), 0.0)


@inline
def normal(z: Lanes) -> tuple[Lanes, Lanes]:
    """Return the normal distribution function and its density. NaN counts as far below 0."""
    size = absolute(z)
    near = size < _FAR
    size = where(near, size, 0.0)
    density = where(near, _density(size), 0.0)
    tail = density * _mills(size)
    return where(z > 0.0, 1.0 - tail, tail), density


@inline
def _density(z: Lanes) -> Lanes:
    return exp(fma(z * z, -0.5, -math.log(2 * math.pi) / 2))


@inline
def _mills(z: Lanes) -> Lanes:
    t = spread(4.0) / (z + 4.0)
    return t * split_polynomial(t, _MILLS_FIT)
