"""Whether a set of scenarios reprices today's curve."""

import os
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import delayed

from mcfarm import checks, clock
from mcfarm.analytics import scenarios
from mcfarm.analytics.simulation import Simulation
from mcfarm.errors import InputError
from mcfarm.farm import blocks, execution
from mcfarm.farm.statistics import GroupMeans, Moments
from mcfarm.market.curve import Curve, Curves

_FALSE_ALARMS = 0.001  # the chance that sound scenarios fail, over all the tests together
_DIMENSIONS = {"bond": ("time", "maturity"), "forward": ("time", "libor_period")}
_ROUNDING = 8  # units in the last place


def martingale_report(cube: Any, *, curve: Curve | None = None) -> xr.Dataset:
    """Compare the mean of each deflated asset with its price today.

    The assets are cash at each time, each bond, and each forward paid at the end of its period.
    The Dataset holds, for each test, `expected`, `mean`, `stderr`, `error_bp` and `score`, the
    error in standard errors. Its attribute `passed` is 1 if no score is beyond `threshold`.

    Args:
        cube: A Simulation, a store's name, or a Dataset with numeraire(time, path) and optionally
            bond(time, maturity, path).
        curve: Today's discount curve. A Simulation or a store brings its own.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> mc.martingale_report(mc.Simulation(model, [1, 5], paths=4096, tenor=[0, 5, 10])).passed
    1
    """
    from scipy.special import stdtrit  # slow to import

    cube = _labelled(cube, checks.instance("curve", curve, Curve | None, "a mcfarm.Curve"))
    sampler = cube.attrs.get("sampler", "pseudo")
    groups = GroupMeans.count(sampler)
    if cube.sizes["path"] < 8 * groups:
        raise InputError(
            f"{cube.sizes['path']} paths are too few to test. Give {8 * groups} or more."
        )
    names = [name for name in ("numeraire", "bond", "forward") if name in cube]
    if not ("bond" in cube and "today_forward" in cube.coords):
        names = names[: 1 + ("bond" in cube)]
    tests = _tests(cube, names)
    size = max(cube.numeraire.chunksizes.get("path", [blocks.LEAF]))
    lazy = cube[names].chunk(dict.fromkeys(cube[names].dims, -1) | {"path": size})
    columns = [
        lazy[name].transpose("time", ..., "path").data.to_delayed().ravel() for name in names
    ]
    places = tests.kind.values, tests.place.values
    numbers, shared = (
        cube.indexes.get("path", range(cube.sizes["path"])),
        delayed(places, traverse=False),
    )
    if sampler != "pseudo" and (np.diff(numbers[:2]) != 1).any():
        raise InputError(f"Paths of the {sampler} sampler must be consecutive. Select a slice.")
    first = int(numbers[0]) if sampler != "pseudo" else 0
    chunks = (
        delayed(_summary)(shared, first + n * size, *arrays)
        for n, arrays in enumerate(zip(*columns, strict=True))
    )
    merged = execution.computed(blocks.merged(chunks, delayed(Moments.merge)))
    mean, stderr = GroupMeans.of(merged, sampler).estimate()

    error = mean - tests.expected.values
    rounding = _ROUNDING * max(np.finfo(cube.numeraire.dtype).eps, 1e-13)
    score = error / np.hypot(stderr, rounding * np.maximum(np.abs(tests.expected.values), 0.01))
    threshold = float(-stdtrit(groups - 1, _FALSE_ALARMS / 2 / len(score)))
    results = {"mean": mean, "stderr": stderr, "error_bp": 1e4 * error, "score": score}
    report = tests.drop_vars("place").assign({name: ("test", x) for name, x in results.items()})
    passed = int((np.abs(score) <= threshold).all())  # not so for NaN
    return report.assign_attrs(passed=passed, threshold=threshold, paths=cube.sizes["path"])


def _labelled(cube: Any, curve: Curve | None) -> xr.Dataset:
    if isinstance(cube, Simulation):
        cube = scenarios.with_curves(cube.dataset(), cube.model.curves)
    elif isinstance(cube, str | os.PathLike):
        cube = scenarios.open_scenarios(cube)
    checks.instance("cube", cube, xr.Dataset, "a Simulation, a store's name or a Dataset")
    if "numeraire" not in cube or set(cube.numeraire.dims) != {"time", "path"}:
        raise InputError("The scenarios need numeraire(time, path). Add it to their variables.")
    for name, dims in _DIMENSIONS.items():
        if name in cube and set(cube[name].dims) != {*dims, "path"}:
            raise InputError(f"{name} must have the dimensions {(*dims, 'path')}. Select slices.")
    for name in ("time", "maturity")[: 1 + ("bond" in cube)]:
        if name not in cube.coords:
            raise InputError(f"The scenarios have no coordinate {name}. Give it, in years.")
        clock.increasing(name, cube[name].values)
    if curve is not None:  # it says nothing of the forwards' own curve
        return scenarios.with_curves(cube, Curves.of(curve, None, None)).drop_vars(
            "today_forward", errors="ignore"
        )
    if "today_discount" not in cube.coords:
        raise InputError("These scenarios do not hold today's curve. Give curve=.")
    return cube


def _tests(cube: xr.Dataset, names: list[str]) -> xr.Dataset:
    """List the assets that have not been paid. `place` is (time, bond, period) in the cube."""
    times, parts = cube.time.values, []

    def add(kind: str, ends: Any, expected: Any, alive: Any, bonds: Any) -> None:
        when, which = np.nonzero(alive)
        ends, expected = (np.broadcast_to(x, alive.shape)[alive] for x in (ends, expected))
        place = np.column_stack([when, bonds[which], which])
        variables = {"expected": ("test", expected), "place": (("test", "axis"), place)}
        labels = {"kind": np.full(len(when), kind), "time": times[when], "maturity": ends}
        parts.append(xr.Dataset(variables, {name: ("test", x) for name, x in labels.items()}))

    always = np.ones((len(times), 1), bool)
    add("cash", times[:, None], cube.today_discount.values[:, None], always, np.zeros(1, int))
    if "bond" in names:
        ends, today = cube.maturity.values, cube.today_bond.values
        add("bond", ends, today, times[:, None] < ends - clock.TOLERANCE, np.arange(len(ends)))
    if "forward" in names:
        paid = cube.period_end.values
        bonds = np.minimum(np.searchsorted(ends, paid - clock.TOLERANCE), len(ends) - 1)
        alive = (times[:, None] <= paid + clock.TOLERANCE) & clock.same_time(ends[bonds], paid)
        add("forward", paid, cube.today_forward.values * today[bonds], alive, bonds)
    return xr.concat(parts, "test")


def _summary(places: Any, first: int, numeraire: Any, bond: Any = None, forward: Any = None) -> Any:
    kinds, (when, bonds, periods) = places[0], places[1].T
    values = 1 / numeraire.astype(float)[when]
    if bond is not None:
        values[kinds != "cash"] *= bond[when[kinds != "cash"], bonds[kinds != "cash"]]
    if forward is not None:
        values[kinds == "forward"] *= forward[when[kinds == "forward"], periods[kinds == "forward"]]
    return GroupMeans.chunk(values, first)
