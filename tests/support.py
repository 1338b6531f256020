"""Illustrative curves and models, and assertions in standard errors."""

import json
from pathlib import Path

import dask
import numpy as np
import pytest
from typer.testing import CliRunner

import mcfarm as mc
from mcfarm.cli import app

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "reference" / "cases"
EUR = ROOT.parent / "shared" / "market" / "eur-2016-09-30"
needs_eur = pytest.mark.skipif(not EUR.exists(), reason="the EUR quotes in ../shared are absent")

# Forwards jump at every pillar, and no pillar is a round time.
KINKED = mc.Curve([0.4, 1.3, 2.1, 4.7, 9.2], [0.995, 0.96, 0.95, 0.86, 0.76])
PROJECTION = mc.Curve([0.7, 3.3, 8.0], [0.982, 0.9, 0.75])
NEGATIVE = mc.Curve([1, 3, 10], [1.004, 1.01, 0.97])
TENOR = np.arange(11) * 0.5
UNEVEN = np.array([0, 0.3, 0.8, 1.0, 1.75, 2.5, 3.1, 4.0, 5.0])


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def printed(*arguments):
    done = command(*arguments, "--json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def edit(file, old, new):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new))


def contents(folder):
    return {str(file): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def hull_white(**changes):
    return mc.HullWhite(
        KINKED,
        mean_reversion=mc.Piecewise([0, 1.2, 3.3], [0.02, 0.3, -0.02]),
        volatility=mc.Piecewise([0, 0.6, 2.4], [0.012, 0.02, 0.009]),
    ).replace(**changes)


def lmm(**changes):
    return mc.LiborMarketModel(
        KINKED,
        tenor=TENOR,
        volatility=mc.Abcd(0.1, 0.2, 0.7, 0.15),
        correlation=mc.ExponentialCorrelation(0.2),
        factors=2,
    ).replace(**changes)


MODELS = {
    "hull-white": hull_white(),
    "hull-white, two curves": hull_white(forward_curve=PROJECTION),
    "lmm spot": lmm(),
    "lmm terminal, two curves": lmm(measure="terminal", forward_curve=PROJECTION),
    "lmm normal, uneven": lmm(
        curve=NEGATIVE, dynamics="normal", volatility=0.015, tenor=UNEVEN, factors=3
    ),
    "lmm displaced, terminal, uneven": lmm(
        curve=NEGATIVE, displacement=0.03, measure="terminal", tenor=UNEVEN
    ),
}
SAMPLERS = ["pseudo", "antithetic", "sobol"]


def assert_within(result, expected, errors=4):
    """Assert that prices lie within so many standard errors, and rounding, of their true values."""
    miss = np.abs(result.value.values - np.asarray(expected))
    assert np.isfinite(result.stderr).all()
    assert (miss <= errors * result.stderr.values + 1e-13).all(), miss / result.stderr.values


def assert_mean(samples, expected, errors=4):
    """The same for independent samples along the last axis."""
    samples = np.asarray(samples)
    stderr = samples.std(axis=-1, ddof=1) / np.sqrt(samples.shape[-1])
    miss = np.abs(samples.mean(axis=-1) - expected)
    assert (miss <= errors * stderr + 1e-13).all(), miss / stderr


def no_tasks():
    """Return a context in which running any dask task fails the test."""

    def scheduler(*args, **kwargs):
        raise AssertionError("A task was about to run.")

    return dask.config.set(scheduler=scheduler)
