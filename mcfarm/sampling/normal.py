"""The inverse normal distribution function on 32-bit words.

With r = u (1 - u), the quantile of u is

    (u - 1/2) R(r)               in the centre, where r > 2^-10
    sign(u - 1/2) S(-log r)      in the tails

R and S are ratios of polynomials, of degrees 13 and 7. They are our own fits, which
tools/fit_inverse_normal.py prints. The centre covers 99.8% of the draws, so that a set of lanes
seldom needs a logarithm.
"""

from mcfarm.kernels.elementary import log, split_polynomial, to_real
from mcfarm.kernels.jit import IntMatrix, OutMatrix, inline, kernel
from mcfarm.kernels.lanes import LANES, Lanes, every, fma, load, polynomial, store, where

_EDGE = 2.0**-10  # of r, between the centre and the tails
_CENTRE_ABOVE = (
    8.436513694196865,
    155686.0754813684,
    580531400.1177742,
    728445587527.3568,
    375856205168244.2,
    8.799798022094144e16,
    9.82822915178532e18,
    5.3445242051049246e20,
    1.410989456207599e22,
    1.7596615440974645e23,
    9.749779210590843e23,
    2.125600864431623e24,
    1.404251703975797e24,
    1.2595756956795522e23,
)
_CENTRE_BELOW = (
    1.0,
    21168.202178209845,
    86980827.46276692,
    119032129758.37985,
    66913266922521.86,
    1.713929412806139e16,
    2.111872234177512e18,
    1.2834629791517773e20,
    3.858666782641742e21,
    5.633024108273275e22,
    3.811929160783376e23,
    1.0911040070588201e24,
    1.0984242360717578e24,
    2.467750720405553e23,
)
_TAIL_ABOVE = (
    3.3213865168742096,
    -0.33461757596084263,
    -1.9235133758433032,
    -0.20388854296884093,
    -0.028497374417538468,
    -0.005326024041091852,
    -0.00018986873822604867,
    -1.0334885352632373e-06,
)
_TAIL_BELOW = (
    1.0,
    -2.6398921603666254,
    -0.6014979108626809,
    -0.05291666339541671,
    -0.011915129247017042,
    -0.0009041535441385816,
    -1.3071201069217786e-05,
    -1.8135001088715392e-08,
)


@inline
def uniform(word: Lanes) -> Lanes:
    """Return (word + 1/2) / 2^32, which is never 0 or 1 and is exactly symmetric about 1/2."""
    return fma(to_real(word), 2.0**-32, 2.0**-33)


@kernel
def invert(out: OutMatrix, table: IntMatrix, paths: int) -> None:
    """Replace the uniforms in rows table[:, 0] by their quantiles, to a relative 1e-13."""
    for draw in range(table.shape[0]):
        row = table[draw, 0]
        for column in range(0, paths, LANES):
            u = load(out, row, column)
            r = u * (1.0 - u)
            above = (u - 0.5) * split_polynomial(r, _CENTRE_ABOVE)
            z = above / split_polynomial(r, _CENTRE_BELOW)
            if not every(r > _EDGE):
                w = 0.0 - log(r)
                tail = polynomial(w, _TAIL_ABOVE) / polynomial(w, _TAIL_BELOW)
                z = where(r > _EDGE, z, where(u > 0.5, tail, 0.0 - tail))
            store(out, row, column, z)
