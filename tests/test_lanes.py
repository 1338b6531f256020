"""The number of lanes depends on the processor, and no result depends on it."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import currencies
import numpy as np
import pytest
import xarray as xr
from books import HULL_WHITE, LMM, MARKET, TRADES, one_set

import mcfarm as mc
from mcfarm.kernels.lanes import LANES

OTHER_WIDTH = """
import pickle, sys
from mcfarm.kernels import jit
jit.has_avx512 = lambda own=jit.has_avx512(): not own
import test_lanes
pickle.dump((test_lanes.LANES, test_lanes.results()), sys.stdout.buffer)
"""


def results():
    names = "swap", "ois", "cap", "swaption", "bermudan"
    cases = [
        (HULL_WHITE, MARKET, {name: TRADES[name] for name in names}),
        (LMM, MARKET, {name: TRADES[name] for name in names}),
        (LMM, MARKET, {name: TRADES[name] for name in names[:-1]}),
        (currencies.MODEL, currencies.MARKET, currencies.LINEAR | {"call": currencies.CALL}),
    ]
    found = []
    for sampler, (model, market, trades) in zip(("pseudo", "sobol") * 2, cases, strict=True):
        simulation = mc.Simulation(model, np.arange(1, 14) / 2, paths=336, sampler=sampler)
        book = one_set(trades, csa=mc.CSA(threshold=5e3, minimum_transfer=2e3))
        found.append(mc.xva(simulation, book, market=market))
        found.append(mc.allocate_cva(simulation, book, market=market))
        if "bermudan" not in trades or model is HULL_WHITE:
            found.append(mc.sensitivities(simulation, book, market=market))
    return found


@pytest.mark.slow
def test_both_widths_give_the_same_bits(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command, folder = [sys.executable, "-c", OTHER_WIDTH], Path(__file__).parent
    done = subprocess.run(command, env=variables, cwd=folder, stdout=subprocess.PIPE, check=True)
    lanes, theirs = pickle.loads(done.stdout)
    assert {lanes, LANES} == {8, 16}
    for one, other in zip(results(), theirs, strict=True):
        xr.testing.assert_equal(one, other)
