"""Print the coefficients in mcfarm/sampling/normal.py. Needs mpmath.

With r = u (1 - u), the normal quantile is (u - 1/2) R(r) in the centre and ±S(-log r) in the
tails. R and S are fitted by iteratively reweighted least squares on Chebyshev nodes.
"""

import mpmath as mp

mp.mp.dps = 80


def quantile(r):
    """Return (u - 1/2, z) for the u above 1/2 with u (1 - u) = r."""
    offset = mp.sqrt(mp.mpf(1) / 4 - r)
    return offset, mp.sqrt(2) * mp.erfinv(2 * offset)


def nodes(low, high, count=150):
    return [(low + high + (high - low) * mp.cospi((k + 0.5) / count)) / 2 for k in range(count)]


def fit(name, xs, ys, degree):
    below = [mp.mpf(1)]
    for _ in range(6):
        rows, targets = [], []
        for x, y in zip(xs, ys, strict=True):
            weight = 1 / (y * mp.polyval(below[::-1], x))
            powers = [weight * x**n for n in range(degree + 1)]
            rows.append(powers + [-y * power for power in powers[1:]])
            targets.append(weight * y)
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(targets))[0])
        above, below = solution[: degree + 1], [mp.mpf(1), *solution[degree + 1 :]]
    error = max(
        abs(mp.polyval(above[::-1], x) / mp.polyval(below[::-1], x) / y - 1)
        for x, y in zip(xs, ys, strict=True)
    )
    print(f"# relative error of the fit: {float(error):.1e}")
    print(f"_{name}_ABOVE = {tuple(map(float, above))}")
    print(f"_{name}_BELOW = {tuple(map(float, below))}")


if __name__ == "__main__":
    edge, log_two = mp.mpf(2) ** -10, mp.log(2)
    centre = [mp.exp(x) for x in nodes(mp.log(edge), -2 * log_two)]
    fit("CENTRE", centre, [z / offset for offset, z in map(quantile, centre)], degree=13)
    tail = nodes(10 * log_two, 33.001 * log_two)
    fit("TAIL", tail, [quantile(mp.exp(-w))[1] for w in tail], degree=7)
