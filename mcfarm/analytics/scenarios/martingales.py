"""Whether a set of scenarios reprices today's curve: the martingale test.

Without arbitrage, an asset's price over the numeraire N is a martingale (Glasserman, 2004, "Monte
Carlo Methods in Financial Engineering", section 1.2). So at each time t:

    cash:     E[1 / N(t)]              = P(0, t)
    bond:     E[P(t, T) / N(t)]        = P(0, T)
    forward:  E[L(t) P(t, T) / N(t)]   = L(0) P(0, T),    where L is paid at T

Each of the m tests has the score (mean - expected) / sqrt(stderr^2 + rounding^2). The standard
error comes from g = 32 independent groups of paths, or 16 if they are antithetic, so a score is
close to Student's t with g - 1 degrees of freedom. The rounding term is our own. It lets an asset
that is the same on every path pass, though its standard error is 0.

The scenarios pass if no |score| exceeds that distribution's quantile at 1 - 0.001 / (2 m). By
Bonferroni's inequality, sound scenarios then fail at most once in 1,000 runs, however the tests are
correlated (Dunn, 1961, "Multiple comparisons among means").

A long bond is so skewed that Student's t does not hold: much of its mean comes from a few paths,
and a sample without them has a low mean and a low standard error. So each test also has a tail
allowance, from the module `tails`, which is taken off a shortfall before it is judged.
"""

import os
from dataclasses import replace

import numpy as np
import xarray as xr
from dask.delayed import delayed
from numpy.typing import NDArray

from mcfarm.analytics.scenarios import stores, tails
from mcfarm.core import checks, notices, timeline
from mcfarm.errors import InputError
from mcfarm.farm import blocks, execution
from mcfarm.farm.statistics import GroupMeans, Moments
from mcfarm.kernels.jit import Cube, IntMatrix, IntVector, Matrix, Vector
from mcfarm.market.curve import Curve, Curves
from mcfarm.simulation.simulation import Simulation

_FALSE_ALARMS = 0.001  # the chance that sound scenarios fail, over all the tests together
_DIMENSIONS = {"bond": ("time", "maturity"), "forward": ("time", "libor_period")}
_ROUNDING = 8  # in multiples of the machine epsilon
_BLIND = 0.25  # a tail allowance of this share of a bond's price leaves little to test

Scenarios = Simulation | xr.Dataset | str | os.PathLike[str]


def martingale_report(cube: Scenarios, *, curve: Curve | None = None) -> xr.Dataset:
    """Compare the mean of each deflated asset with its price today.

    The assets are cash at each time, each bond, and each forward paid at the end of its period.
    Those of a foreign currency are converted at the path's FX rate, and are labelled by `currency`.

    Args:
        cube: A Simulation, a store's name, or a Dataset with numeraire(time, path) or its
            deflator, and optionally bond(time, maturity, path). Its times and maturities are in
            years.
        curve: Today's discount curve. A Simulation or a store brings its own. If it is given,
            the forwards are not tested.

    Returns:
        A Dataset along `test`, which is labelled by `kind` ("cash", "bond" or "forward") and by
        `time` and `maturity` in years. `expected`, `mean` and `stderr` are prices today for a unit
        notional. `error_bp` is mean less expected, in basis points of that notional, and `score`
        is the same in standard errors. `tail_bp` is how much of the mean may lie on paths too rare
        for the sample to hold. The attribute `passed` is 1 if, allowing for that, no score is
        beyond plus or minus `threshold`, and 0 otherwise. `failures` counts those that are, and
        `paths` counts the paths.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> mc.martingale_report(mc.Simulation(model, [1, 5], paths=4096, tenor=[0, 5, 10])).passed
    1
    """
    checks.instance("curve", curve, Curve | None, "a mcfarm.Curve")
    if isinstance(cube, Simulation):
        cube = stores.with_curves(cube.dataset(), cube.model.curves)
    elif isinstance(cube, str | os.PathLike):
        cube = stores.open_scenarios(cube)
    checks.instance("cube", cube, xr.Dataset, "a Simulation, a store's name or a Dataset")
    if "deflator" in cube and "numeraire" not in cube:
        cube = cube.assign(numeraire=1 / cube.deflator)
    if "currency" not in cube.dims:
        return _report(_labelled(cube, curve), _FALSE_ALARMS)
    if curve is not None or not {"numeraire", "fx_rate", "today_fx_rate"} <= cube.variables.keys():
        raise InputError(
            "Scenarios in several currencies need numeraire and fx_rate, and bring their own "
            "curves. Give a Simulation or a store that has both, and no curve."
        )
    reports = []
    for name, spot in zip(cube.currency.values.tolist(), cube.today_fx_rate.values, strict=True):
        own = cube.sel(currency=name, drop=True)
        # This deflates a currency's assets, and makes them worth their own prices today.
        own["numeraire"] = own.numeraire * spot / own.fx_rate
        report = _report(_labelled(own, None), _FALSE_ALARMS / cube.sizes["currency"])
        reports.append(report.assign_coords(currency=("test", [name] * report.sizes["test"])))
    failures = sum(report.failures for report in reports)
    return xr.concat(reports, "test").assign_attrs(failures=failures, passed=int(not failures))


def _report(cube: xr.Dataset, false_alarms: float) -> xr.Dataset:
    from scipy.special import stdtrit  # slow to import

    sampler = cube.attrs.get("sampler", "pseudo")
    groups, paths = GroupMeans.count(sampler), cube.sizes["path"]
    if paths < 8 * groups:
        raise InputError(f"{paths} paths are too few to test. Give {8 * groups} or more.")
    names = ["numeraire", "bond"] if "bond" in cube else ["numeraire"]
    if "bond" in cube and "forward" in cube and "today_forward" in cube.coords:
        names.append("forward")
    tests = _tests(cube, names)
    count, signed = tests.sizes["test"], tests.kind.values == "forward"
    size = max(cube.numeraire.chunksizes.get("path", [blocks.LEAF]))
    lazy = cube[names].chunk(dict.fromkeys(cube[names].dims, -1) | {"path": size})
    columns = [lazy[x].transpose("time", ..., "path").data.to_delayed().ravel() for x in names]
    numbers = cube.indexes.get("path", range(paths))
    if sampler != "pseudo" and (np.diff(numbers[:2]) != 1).any():
        raise InputError(f"Paths of the {sampler} sampler must be consecutive. Select a slice.")
    first = int(numbers[0]) if sampler != "pseudo" else 0
    shared = delayed(
        (tests.kind.values, tests.position.values, tests.discount.values), traverse=False
    )
    chunks = (
        delayed(_summary)(shared, first + n * size, *arrays)
        for n, arrays in enumerate(zip(*columns, strict=True))
    )
    merged = execution.computed(blocks.merged(chunks, delayed(Moments.merge)))
    means, stderrs = GroupMeans.of(merged, sampler).estimate()
    (mean, *others), stderr = means.reshape(-1, count), stderrs[:count]

    error = mean - tests.expected.values
    rounding = _ROUNDING * max(np.finfo(cube.numeraire.dtype).eps, 1e-13)
    noise = np.hypot(stderr, rounding * np.maximum(np.abs(tests.expected.values), 0.01))
    score = error / noise
    tail = tails.allowances(others, tests.discount.values, signed, paths, false_alarms / count)
    threshold = float(-stdtrit(groups - 1, false_alarms / 2 / count))
    results = {"mean": mean, "stderr": stderr, "error_bp": 1e4 * error, "score": score}
    results["tail_bp"] = 1e4 * tail
    report = tests[["expected"]].assign({name: ("test", x) for name, x in results.items()})
    _warn_if_blind(report.isel(test=~signed), paths)
    # A forward's rare paths may lie on either side. A NaN fails.
    passed = np.abs(error) - tail * (signed | (error < 0)) <= threshold * noise
    about = {"threshold": threshold, "paths": paths, "failures": int(np.count_nonzero(~passed))}
    return report.assign_attrs(passed=int(passed.all()), **about)


def _warn_if_blind(bonds: xr.Dataset, paths: int) -> None:
    blind = bonds.isel(test=(bonds.tail_bp > 1e4 * _BLIND * bonds.expected).values)
    if count := blind.sizes["test"]:
        notices.warn(
            f"{count:,} of the martingale tests, from time {blind.time.values.min():g} on, cannot "
            f"tell a price that is {_BLIND:.0%} too low: their tails are too heavy for {paths:,} "
            "paths. See tail_bp. Use more paths, or a lower volatility or a higher mean reversion."
        )


def _labelled(cube: xr.Dataset, curve: Curve | None) -> xr.Dataset:
    if "numeraire" not in cube or set(cube.numeraire.dims) != {"time", "path"}:
        raise InputError("The scenarios need numeraire(time, path). Add it to their variables.")
    for name, dims in _DIMENSIONS.items():
        if name in cube and set(cube[name].dims) != {*dims, "path"}:
            raise InputError(f"{name} must have the dimensions {(*dims, 'path')}. Select slices.")
    for name in ("time", "maturity")[: 1 + ("bond" in cube)]:
        if name not in cube.coords:
            raise InputError(f"The scenarios have no coordinate {name}. Give it, in years.")
        timeline.increasing(name, cube[name].values)
    if curve is not None:  # A discount curve does not give today's forwards, so they are left out.
        cube = stores.with_curves(cube, Curves.of(curve, None, None))
        return cube.drop_vars("today_forward", errors="ignore")
    if "today_discount" not in cube.coords:
        raise InputError("These scenarios do not hold today's curve. Give curve=.")
    return cube


def _tests(cube: xr.Dataset, names: list[str]) -> xr.Dataset:
    """List the assets that have not been paid. `position` is (time, bond, period) in the cube.

    For each kind, `alive` is [time, asset], and `bonds` is [asset]: the bond that discounts it.
    `discount` is that bond's price today.
    """
    times, parts = cube.time.values, []

    def add(
        kind: str,
        ends: Vector,
        discounts: Vector,
        alive: NDArray[np.bool_],
        bonds: IntVector,
        rates: Vector | float = 1.0,
    ) -> None:
        when, which = np.nonzero(alive)
        given = ends, discounts, rates * discounts
        ends, discounts, expected = (np.broadcast_to(x, alive.shape)[alive] for x in given)
        position = np.column_stack([when, bonds[which], which])
        variables = {"expected": ("test", expected), "position": (("test", "axis"), position)}
        variables["discount"] = "test", discounts
        labels = {"kind": np.full(len(when), kind), "time": times[when], "maturity": ends}
        parts.append(xr.Dataset(variables, {name: ("test", x) for name, x in labels.items()}))

    always = np.ones((len(times), 1), bool)
    add("cash", times[:, None], cube.today_discount.values[:, None], always, np.zeros(1, int))
    if "bond" in names:
        ends, today = cube.maturity.values, cube.today_bond.values
        add("bond", ends, today, times[:, None] < ends - timeline.TOLERANCE, np.arange(len(ends)))
    if "forward" in names:
        paid = cube.period_end.values
        bonds = np.minimum(np.searchsorted(ends, paid - timeline.TOLERANCE), len(ends) - 1)
        has_bond = timeline.same_time(ends[bonds], paid)
        alive = has_bond & (times[:, None] <= paid + timeline.TOLERANCE)
        add("forward", paid, today[bonds], alive, bonds, cube.today_forward.values)
    return xr.concat(parts, "test")


def _summary(
    tests: tuple[NDArray[np.str_], IntMatrix, Vector], first: int, numeraire: Matrix, *factors: Cube
) -> Moments:
    """Summarise a block's deflated assets [test, path], and then what `tails` needs of them.

    The block starts at path `first`. The numeraire is [time, path]. The factors are the bonds
    [time, maturity, path] and then the forwards [time, period, path], as far as they are tested.
    """
    kinds, (when, *columns), discounts = tests[0], tests[1].T, tests[2]
    values = bonds = 1 / numeraire.astype(float)[when]
    if factors:
        rows = kinds != "cash"
        bonds[rows] *= factors[0][when[rows], columns[0][rows]]
    if factors[1:]:
        rows, values = kinds == "forward", bonds.copy()
        values[rows] *= factors[1][when[rows], columns[1][rows]]
    summary = GroupMeans.chunk(values, first)
    others = (GroupMeans.chunk(x, first).means for x in tails.samples(values, bonds, discounts))
    means = np.concatenate([summary.means, *others])
    return replace(summary, means=means, squares=means[:, :0])
