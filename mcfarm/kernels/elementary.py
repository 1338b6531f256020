"""exp and log on lanes, within 2 units in the last place. libm's would not vectorise.

Both take out a power of two, and use a polynomial on what is left:

    exp(x) = 2^k (1 + r + r^2 p(r)),  r = x - k log 2,  |r| <= log(2) / 2
    log(x) = k log 2 + 2 (s + s^3 / 3 + ... + s^21 / 21),  x = 2^k (1 + f),  s = f / (2 + f)

log 2 is held in two parts so that the reduction loses no digits, as in Cody and Waite (1980),
"Software Manual for the Elementary Functions". The polynomial p is our own Chebyshev fit.
"""

import math

from mcfarm.kernels.jit import inline
from mcfarm.kernels.lanes import Lanes, every, fma, polynomial, reinterpret, where

# log 2 as a 29-bit head, whose multiples by an exponent are exact, and the rest.
_LOG2_HEAD = float.fromhex("0x1.62e42fep-1")
_LOG2_REST = 1.8206359985041462e-09
ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, and leaves that in the low bits
# mpmath.chebyfit of (exp(x) - 1 - x) / x^2 on [-0.3466, 0.3466]. It leaves exp within 2e-17.
_EXP_FIT = (
    0.5000000000000001,
    0.16666666666666669,
    0.041666666666624136,
    0.008333333333330063,
    0.001388888891720967,
    0.00019841269863050506,
    2.4801521302241082e-05,
    2.7557268464831627e-06,
    2.7620085455018414e-07,
    2.510038319586702e-08,
)
# The same with one term less, which leaves exp within 2e-15.
_QUICK_EXP_FIT = (
    0.5,
    0.16666666666648292,
    0.04166666666665136,
    0.008333333353726484,
    0.0013888888905879116,
    0.0001984120873835699,
    2.4801536393539694e-05,
    2.7625112348132093e-06,
    2.761380417063004e-07,
)
_LOG_SERIES = tuple(2 / n for n in range(3, 23, 2))
_TWO_52_BITS = (1023 + 52) << 52


@inline
def to_real(integers: Lanes) -> Lanes:
    """Convert integers from 0 to 2^52 - 1."""
    return reinterpret(integers | _TWO_52_BITS) - 2.0**52


@inline
def absolute(x: Lanes) -> Lanes:
    """Return |x|."""
    return reinterpret(reinterpret(x) & (2**63 - 1))


@inline
def clipped(x: Lanes, lowest: Lanes | float, highest: Lanes | float) -> Lanes:
    """Return the nearest number between two bounds. NaN stays NaN."""
    capped = where(x > highest, highest, x)
    return where(capped < lowest, lowest, capped)


@inline
def split_polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """Sum a polynomial's even and odd powers apart, as two short chains that run side by side."""
    return fma(x, polynomial(x * x, coefficients[1::2]), polynomial(x * x, coefficients[::2]))


@inline
def _exp_reduced(x: Lanes, fit: tuple[float, ...]) -> Lanes:
    return fma(x * x, split_polynomial(x, fit), x) + 1.0


@inline
def exp(x: Lanes) -> Lanes:
    """Return exp(x)."""
    return _exp(x, _EXP_FIT)


@inline
def quick_exp(x: Lanes) -> Lanes:
    """Return exp(x) within 2e-15 of itself, for a loop whose time goes mostly on that."""
    return _exp(x, _QUICK_EXP_FIT)


@inline
def _exp(x: Lanes, fit: tuple[float, ...]) -> Lanes:
    """Return exp(x) = 2^k exp(x - k log 2), for the integer k nearest to x / log 2."""
    if every(x * x < 0.12):  # k = 0, so the general case would give the same bits
        return _exp_reduced(x, fit)
    ordinary = every(x * x < 700.0**2)
    if not ordinary:
        x = clipped(x, -746.0, 710.0)
    rounded = fma(x, 1 / math.log(2.0), ROUNDER)
    k = rounded - ROUNDER
    series = _exp_reduced(fma(k, -_LOG2_REST, fma(k, -_LOG2_HEAD, x)), fit)
    if ordinary:
        return reinterpret(reinterpret(series) + (reinterpret(rounded) << 52))
    # 2^k comes as two factors, so that overflow and subnormal results round as they should.
    exponents = reinterpret(rounded) + 2 * 1023
    half = exponents >> 1
    return series * reinterpret(half << 52) * reinterpret((exponents - half) << 52)


@inline
def log(x: Lanes) -> Lanes:
    """Return log(x) = k log 2 + 2 atanh(f / (2 + f)), for x = 2^k (1 + f) and 1 + f near 1."""
    subnormal = x < 2.0**-1022
    bits = reinterpret(where(subnormal, x * 2.0**54, x))
    mantissa = reinterpret(bits & (2**52 - 1) | 1023 << 52)
    high = mantissa > math.sqrt(2.0)
    k = to_real(bits >> 52) - where(subnormal, 1077.0, 1023.0) + where(high, 1.0, 0.0)
    f = where(high, 0.5 * mantissa, mantissa) - 1.0
    s = f / (2.0 + f)
    small = fma(s, fma(s * s, polynomial(s * s, _LOG_SERIES), 0.0 - f), k * _LOG2_REST)
    result = where(x < math.inf, fma(k, _LOG2_HEAD, f + small), x)
    return where(x > 0.0, result, where(x == 0.0, -math.inf, math.nan))
