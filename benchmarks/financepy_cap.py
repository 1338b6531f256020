"""FinancePy's LMM, on the benchmark's cap. It runs in the peers' environment.

Its nearest work is predictor-corrector on antithetic paths, which it returns whole. Only that call
is timed. Standard input has the forwards and the loadings; the last line printed is JSON.
"""

import json
import sys
import time

import numpy as np
from financepy.models.lmm_mc import lmm_simulate_fwds_mf

PATHS = 2000
forwards, loadings = map(np.array, json.load(sys.stdin))
times = []
for _ in range(3):
    start = time.perf_counter()
    cube = lmm_simulate_fwds_mf(80, 3, PATHS, 0, forwards, loadings, np.full(80, 0.25), 0, 1)
    times.append(time.perf_counter() - start)
fixings = np.einsum("pii->pi", cube)
values = (np.maximum(fixings - 0.03, 0) / 4 / np.cumprod(1 + fixings / 4, axis=1))[:, 1:].sum(1)
pairs = values.reshape(2, -1).mean(axis=0)
print(json.dumps([PATHS / min(times), pairs.mean(), pairs.std(ddof=1) / np.sqrt(len(pairs))]))
