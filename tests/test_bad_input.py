"""Each mistake raises InputError, naming its cause, before any task runs."""

import numpy as np
import pytest
from support import KINKED, NEGATIVE, TENOR, hull_white, lmm, no_tasks

import mcfarm as mc

NAN = float("nan")
CAP = mc.Cap(start=1, end=5, strike=0.03, period=0.5)


def simulate(model=None, times=(5,), **options):
    return mc.Simulation(model or hull_white(), times, **{"paths": 100} | options)


def correlated(matrix, **options):
    return lmm(tenor=[0, 1, 2, 3], correlation=matrix, **options)


def from_loadings(shape, **options):
    return mc.LiborMarketModel.from_loadings(
        KINKED, tenor=[0, 1, 2, 3], times=[0, 0.5, 1], loadings=np.full(shape, 0.1), **options
    )


MISTAKES = {
    # Times
    r"1 \(position 2\) comes after 2. Sort": lambda: simulate(times=[0, 2, 1]),
    r"1 \(position 2\) is repeated": lambda: simulate(times=[0, 1, 1]),
    r"0.3 \(position 1\) is repeated": lambda: simulate(times=[0.3, 0.1 + 0.2]),
    r"times\[1\] is nan": lambda: simulate(times=[0, NAN]),
    r"times\[0\] is nan": lambda: simulate(times=[None, 1]),
    "time -1 is in the past": lambda: simulate(times=[-1, 1]),
    "non-empty": lambda: simulate(times=[]),
    "flat, non-empty sequence": lambda: simulate(times=5),
    "rows of equal length": lambda: simulate(times=[[0, 1], [2]]),
    "at least one time after 0": lambda: simulate(times=[0]),
    "2030 is more than 1000 years": lambda: simulate(times=[2030]),
    "no as-of date": lambda: simulate(times=["2030-01-01"]),
    "cannot read 'next year' as a date": lambda: simulate(times=["next year"]),
    "cannot read '2026-02-30'": lambda: hull_white(as_of="2026-02-30"),
    "cannot read .*NaT": lambda: hull_white(as_of=np.datetime64("NaT")),
    "before the as-of date": lambda: simulate(hull_white(as_of="2026-01-15"), ["2025-01-01"]),
    "different as-of": lambda: hull_white(
        curve=mc.Curve.flat(0.03, as_of="2026-01-15"), as_of="2026-01-16"
    ),
    # Curves
    "curve's times must be strictly increasing": lambda: mc.Curve([2, 1], [0.9, 0.95]),
    r"discount_factors\[1\] is nan": lambda: mc.Curve([1, 2], [0.9, NAN]),
    r"discount_factors\[1\] is -0.1.*positive": lambda: mc.Curve([1, 2], [0.9, -0.1]),
    "At time 0 it must be 1": lambda: mc.Curve([0, 1], [0.02, 0.03]),
    "2 times but 1 discount": lambda: mc.Curve([1, 2], [0.9]),
    "pillar after time 0": lambda: mc.Curve([0], [1]),
    "curve must be a mcfarm.Curve": lambda: hull_white(curve=0.03),
    "End the period after": lambda: KINKED.forward_rate(1, 1),
    "beyond 200% a year": lambda: mc.Curve([1, 2], [0.02, 0.025]),
    r"discount_factors\[0\] is nan": lambda: mc.Curve([1, 2], np.ma.array([0.9, 0.8], mask=[1, 0])),
    # Hull-White
    r"short_rate \(3,\)": lambda: hull_white().bond(1, [2, 3], short_rate=[0.1, 0.2, 0.3]),
    "volatility is -0.01.*negative": lambda: hull_white(volatility=-0.01),
    r"volatility\[1\] is -1": lambda: hull_white(volatility=mc.Piecewise([0, 1], [0.01, -1])),
    "mean_reversion is nan": lambda: hull_white(mean_reversion=NAN),
    "number or a mcfarm.Piecewise": lambda: hull_white(volatility=[0.01, 0.02]),
    "must be a number, not '1%'": lambda: hull_white(volatility="1%"),
    "starts must start at 0": lambda: mc.Piecewise([1, 2], [0.01, 0.02]),
    "2 starts but 3 values": lambda: mc.Piecewise([0, 2], [1, 2, 3]),
    "variance overflows": lambda: hull_white(mean_reversion=-300).bond_variance(1, 5),
    r"maturity \(1\) is before time \(2\)": lambda: hull_white().short_rate_variance(2, 1),
    "Did you mean 'volatility'": lambda: hull_white(volatilty=0.01),
    r"'values\[7\]'": lambda: hull_white(**{"volatility.values[7]": 0.01}),
    # The LIBOR market model
    r"period 0 \(0 to 0.5\).*normal.*displaced": lambda: lmm(curve=NEGATIVE),
    "volatility is -0.2": lambda: lmm(volatility=-0.2),
    "volatility -0.1 at 0 years": lambda: mc.Abcd(-0.2, 0.1, 0.5, 0.1),
    r"volatility -0.\d+ at 1.2 years": lambda: lmm(volatility=mc.Abcd(0.1, -0.5, 1, 0.1)),
    "c is nan": lambda: mc.Abcd(0.1, 0.1, NAN, 0.1),
    "Unknown parameter in fixed 'e'": lambda: mc.Abcd(0.1, 0.1, 0.1, 0.1, fixed=["e"]),
    r"volatility\[0,1\] is -1": lambda: mc.PiecewiseVolatility([0], [0, 1], [[0.1, -1]]),
    r"\(1, 2\), not \(3,\)": lambda: mc.PiecewiseVolatility([0], [0, 1], [1, 2, 3]),
    r"VolatilityMatrix\(times, values\)": lambda: lmm(volatility=np.ones((10, 10))),
    "given for 2 periods": lambda: lmm(volatility=mc.VolatilityMatrix([0, 5], [[0.1, 0.1]])),
    "given up to time 1, but is needed up to 2": lambda: simulate(from_loadings((2, 3, 1)), [3]),
    "up to time 1, but is needed up to 4.5": lambda: simulate(
        lmm(volatility=mc.VolatilityMatrix([0, 1], np.ones((1, 10))))
    ).dataset(),
    "times make 2 steps": lambda: from_loadings((3, 3, 1)),
    "Loadings already fix": lambda: from_loadings((2, 3, 1), factors=2),
    "must be square": lambda: correlated(np.ones((3, 2))),
    "has 2 rows, but the tenor has 3": lambda: correlated(np.eye(2)),
    "diagonal must be 1": lambda: correlated(np.eye(3) * 0.5),
    "between -1 and 1": lambda: correlated(2 - np.eye(3)),
    "symmetric": lambda: correlated(np.tril(np.ones((3, 3)))),
    "not positive semi-definite": lambda: correlated(1.9 * np.eye(3) - 0.9),
    r"correlation\[0,0\] is nan": lambda: correlated(np.full((3, 3), NAN)),
    "no factor drives period": lambda: correlated(np.eye(3), factors=2),
    "decay is -0.1": lambda: mc.ExponentialCorrelation(-0.1),
    "b is 1.5": lambda: mc.ThreeParameterCorrelation(0.1, 1.5, 0.1),
    "factors is 11.*1 to 10": lambda: lmm(factors=11),
    "factors is 0": lambda: lmm(factors=0),
    "needs a correlation": lambda: lmm(correlation=None),
    "Did you mean 'predictor_corrector'": lambda: lmm(scheme="predictor-corrector"),
    "Unknown measure 'forward'": lambda: lmm(measure="forward"),
    "Unknown dynamics": lambda: lmm(dynamics="cev"),
    "applies to dynamics": lambda: lmm(dynamics="normal", displacement=0.02),
    "Above 1 / accrual": lambda: lmm(displacement=3),
    "one for each of the 10 periods": lambda: lmm(displacement=[0.01, 0.02]),
    "tenor must start at 0": lambda: lmm(tenor=TENOR[1:]),
    "times must contain 0.5": lambda: lmm().evolve([0, 1], np.zeros((1, 2, 3))),
    r"\(1, 2, any number of paths\)": lambda: lmm().evolve([0, 0.5], np.zeros((1, 3, 2))),
    "no short rate": lambda: simulate(lmm()).short_rate(1),
    "loadings change at 0.5": lambda: from_loadings((2, 3, 1)).loadings([0, 1]),
    "cannot be dates": lambda: mc.VolatilityMatrix(["2026-01-15", "2027-01-15"], [[0.2]]),
    "a day or more": lambda: lmm(tenor=[0, 1, 1.00001]),
    # Simulations
    "paths is 0": lambda: simulate(paths=0),
    "paths must be a whole number, not 10.5": lambda: simulate(paths=10.5),
    "paths must be a whole number, not True": lambda: simulate(paths=True),
    "paths is 1,000,000,000,000,000": lambda: simulate(paths=1e15),
    "seed is -1": lambda: simulate(seed=-1),
    "block_size is 0": lambda: simulate(block_size=0),
    "Did you mean 'sobol'": lambda: simulate(sampler="Sobol"),
    "model must be": lambda: simulate(KINKED),
    "times run to 6, past the end of the model's tenor at 5": lambda: simulate(lmm(), [6]),
    "tenor runs to 7": lambda: simulate(lmm(), tenor=[0, 7]),
    "Give Simulation a tenor": lambda: simulate().dataset(variables=["forward"]),
    "Did you mean 'numeraire'": lambda: simulate().dataset(variables=["numerair"]),
    "bond needs the paths at time 6": lambda: simulate().bond(6, 7),
    "shapes do not match": lambda: simulate().forward_rate(1, [1, 2], [3, 4, 5]),
    # Sizes
    "block of 1,000,000,000 paths.*GB.*Lower block_size": lambda: simulate(
        lmm(), paths=10**9, block_size=10**9
    ).dataset(),
    "Planning 'forward'.*GB": lambda: simulate(
        times=np.arange(10**6) / 1e4, tenor=np.arange(10**5) / 1e3
    ).dataset(),
    "more than 2,097,152 tasks": lambda: mc.price(simulate(paths=10**9, block_size=10), CAP),
    # Products
    "Product 'Cap': It runs to 5.5, past the end of the model's tenor": lambda: mc.price(
        simulate(lmm()), CAP.replace(end=5.5)
    ),
    "'x': It runs to 12": lambda: mc.closed_form(lmm(), {"x": mc.ZeroBond(12)}),
    "at time 4.5, but the simulation's times end at 3": lambda: mc.price(simulate(times=[3]), CAP),
    r"end \(1.0\) must be after expiry": lambda: mc.Swaption(expiry=2, end=1, strike=0),
    "strike is nan": lambda: CAP.replace(strike=NAN),
    "period is 0.*positive": lambda: CAP.replace(period=0),
    "5,000 periods": lambda: mc.price(simulate(), CAP.replace(period=1e-9)),
    "start: time -1": lambda: CAP.replace(start=-1),
    "payer must be True or False": lambda: mc.Swap(start=0, end=1, strike=0, payer="receiver"),
    "products is empty": lambda: mc.price(simulate(), {}),
    "products must be a dict": lambda: mc.price(simulate(), [CAP]),
    "Product 'cap' must be a product": lambda: mc.price(simulate(), {"cap": mc.Cap}),
    "simulation must be": lambda: mc.price(hull_white(), CAP),
    "target_stderr is 0": lambda: mc.price(simulate(), CAP, target_stderr=0),
    "max_paths is 10": lambda: mc.price(simulate(), CAP, target_stderr=1, max_paths=10),
    "variables must be a list": lambda: mc.Payoff(len, variables=5),
    "closed forms only": lambda: mc.closed_form(lmm(), mc.Swaption(expiry=1, end=3, strike=0.03)),
    "function has no closed form": lambda: mc.closed_form(lmm(), lambda cube: 1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with no_tasks(), pytest.raises(mc.InputError, match=message):
        MISTAKES[message]()
