"""The SIMD arithmetic, and compiling and caching."""

import os
import platform
import shutil
import subprocess
import sys

import mpmath
import numpy as np
import pytest
from support import ROOT

from mcfarm.kernels.elementary import exp, log, quick_exp
from mcfarm.kernels.jit import Matrix, OutMatrix, compiled, kernel
from mcfarm.kernels.lanes import LANES, load, store
from mcfarm.models.hull_white import plan
from mcfarm.models.lmm import kernel as lmm_kernel
from mcfarm.sampling import normal, philox, recurrence, sobol

KERNELS = [
    plan._observe,
    lmm_kernel.run,
    philox._fill_uniforms,
    normal.invert,
    recurrence._apply,
    sobol._fill_sobol,
]


@kernel
def _both(x: Matrix, out: OutMatrix) -> None:
    for column in range(0, x.shape[1], LANES):
        store(out, 0, column, exp(load(x, 0, column)))
        store(out, 1, column, log(load(x, 0, column)))


def exp_and_log(values):
    padded = np.resize(np.asarray(values, dtype=float), (1, -(-len(values) // LANES) * LANES))
    out = np.empty((2, padded.shape[1]))
    _both(padded, out)
    return out[:, : len(values)]


def worst_ulps(function, xs, results):
    with mpmath.workdps(40):
        return max(
            abs(function(x) - y) / np.spacing(abs(y)) for x, y in zip(xs, results, strict=True)
        )


def test_exp_is_within_two_ulps_from_subnormal_results_to_overflow():
    rng = np.random.default_rng(0)
    xs = np.concatenate([rng.uniform(-745, 709.78, 4000), rng.uniform(-0.34, 0.34, 4000)])
    assert worst_ulps(mpmath.exp, xs, exp_and_log(xs)[0]) < 2


@kernel
def _quick(x: Matrix, out: OutMatrix) -> None:
    for column in range(0, x.shape[1], LANES):
        store(out, 0, column, quick_exp(load(x, 0, column)))


def test_the_quick_exp_is_within_its_bound():
    xs = np.append(np.linspace(-0.3464, 0.3464, 4000), np.linspace(-30, 30, 4000))[None]
    _quick(xs, found := np.empty_like(xs))
    np.testing.assert_allclose(found, np.exp(xs), rtol=2e-15)


def test_log_is_within_two_ulps_from_subnormals_to_the_largest_number():
    rng = np.random.default_rng(0)
    xs = np.concatenate([np.exp(rng.uniform(-744, 709, 4000)), rng.uniform(0.5, 2, 4000)])
    assert worst_ulps(mpmath.log, xs, exp_and_log(xs)[1]) < 2


def test_special_values():
    xs = [np.nan, np.inf, -np.inf, 0.0, -0.0, 709.79, 1e300, -746.0, -1e300]
    np.testing.assert_array_equal(
        exp_and_log(xs)[0], [np.nan, np.inf, 0, 1, 1, np.inf, np.inf, 0, 0]
    )
    xs = [np.nan, np.inf, -np.inf, 0.0, -0.0, -1.0, 1.0]
    np.testing.assert_array_equal(
        exp_and_log(xs)[1], [np.nan, np.inf, np.nan, -np.inf, -np.inf, np.nan, 0]
    )


def test_exp_of_one_lane_does_not_depend_on_the_others():
    small = np.random.default_rng(1).uniform(-0.3464, 0.3464, 16_000)
    mixed = small.copy()
    mixed[::LANES] = 50.0
    same = small == mixed
    np.testing.assert_array_equal(exp_and_log(small)[0, same], exp_and_log(mixed)[0, same])


@pytest.mark.parametrize("function", KERNELS)
def test_kernels_release_the_gil_and_start_no_threads(function):
    options = compiled(function.__wrapped__).targetoptions
    assert options["nogil"]
    assert not options.get("parallel")


JOB = """
import mcfarm as mc
model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
simulation = mc.Simulation(model, [1, 2], paths=1000, seed=3)
print(repr(mc.price(simulation, mc.Swaption(expiry=1.5, end=4.5, strike=0.03)).value.item()))
"""

# This compiles only the generator's two kernels, for the tests that compile again and again.
DRAWS = """
import numpy as np
from mcfarm.sampling import philox
out, table = np.zeros((1, 64)), philox.addresses(0, philox.Stream(0), 0, 0)
philox.fill_pseudo(out, philox.key_of(3), table, 0, 64, False)
print(repr(out.sum().item()))
"""


def start(folder=None, job=JOB, **variables):
    command = [sys.executable, "-c", job]
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    return subprocess.Popen(command, env=environment, cwd=folder, stdout=subprocess.PIPE, text=True)


def answer(process):
    output, _ = process.communicate(timeout=200)
    assert process.returncode == 0
    return float(output)


@pytest.fixture(scope="module")
def expected():
    return answer(start())


@pytest.fixture(scope="module")
def drawn():
    return answer(start(job=DRAWS))


@pytest.mark.slow
def test_processes_fill_one_cache_at_once_and_survive_its_damage(tmp_path, drawn):
    processes = [start(job=DRAWS, NUMBA_CACHE_DIR=tmp_path) for _ in range(3)]
    assert [answer(process) for process in processes] == [drawn] * 3
    files = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.nbc")}
    assert len(files) == 2
    assert answer(start(job=DRAWS, NUMBA_CACHE_DIR=tmp_path)) == drawn
    assert files == {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.nbc")}
    sizes = {file: file.stat().st_size for file in tmp_path.rglob("*.nb?")}
    for pattern, share in (("*.nbc", 0.5), ("*.nbi", 0)):
        for file in tmp_path.rglob(pattern):
            os.truncate(file, int(share * sizes[file]))
        assert answer(start(job=DRAWS, NUMBA_CACHE_DIR=tmp_path)) == drawn
        assert all(file.stat().st_size > 0.9 * size for file, size in sizes.items())  # healed


def test_kernels_are_compiled_even_where_the_user_has_disabled_numba(tmp_path, drawn):
    job = DRAWS + "import numba; assert numba.config.DISABLE_JIT"
    assert answer(start(job=job, NUMBA_DISABLE_JIT=1, NUMBA_CACHE_DIR=tmp_path)) == drawn


@pytest.fixture
def install(tmp_path):
    shutil.copytree(ROOT / "mcfarm", tmp_path / "mcfarm", ignore=lambda *_: ["__pycache__"])
    return tmp_path


@pytest.mark.slow
def test_an_install_with_nowhere_to_write(install, expected):
    # Files stand where the folders would go, because permissions do not bind root.
    for package in install.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    blocked = install / "mcfarm" / "__pycache__"
    job = f"{JOB}\nassert mc.__file__.startswith({str(install)!r})"
    process = start(install, job, NUMBA_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked)
    assert answer(process) == expected
    assert not list(install.rglob("*.nbc"))


@pytest.mark.slow
def test_a_change_to_an_inlined_function_is_not_hidden_by_the_cache(install, drawn):
    assert answer(start(install, DRAWS)) == drawn
    file = install / "mcfarm" / "sampling" / "normal.py"
    file.write_text(file.read_text().replace("(u - 0.5)", "(0.5 - u)"))
    assert answer(start(install, DRAWS)) != drawn


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 processor")
@pytest.mark.slow
def test_a_processor_without_avx_or_fma_agrees_to_rounding(tmp_path, expected):
    process = start(NUMBA_CACHE_DIR=tmp_path, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES="")
    assert answer(process) == pytest.approx(expected, rel=1e-12)
