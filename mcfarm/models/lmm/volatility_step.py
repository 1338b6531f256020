"""The step of a stochastic volatility's lambda, inside the LIBOR market model's path loop."""

from mcfarm.kernels.elementary import exp
from mcfarm.kernels.jit import Matrix, OutMatrix, Record, inline
from mcfarm.kernels.lanes import LANES, Lanes, fma, load, spread, store, where

# As a row's state: lambda itself, and the rest of the row times lambda.
VOLATILITY_SCALE, SCALED = -2, -3
# Rows of its scratch space. The first two are as of the last grid time, and scale the step from it.
HELD, LOG_HELD, CURRENT, LOG_CURRENT = range(4)
# Those of a step, which makes log(lambda)
#     decay x log(lambda) + shift + on_first x (dW[0] + drift x lambda x a sum) + on_own x dZ.
# The sum is of the drift's weight x the first loading, over the periods before `drift_end`.
STEP_FIELDS = {
    **dict.fromkeys(("decay", "shift", "on_first", "on_own", "drift"), float),
    "drift_end": int,
}
_LOWEST_LOG = -200.0  # so that the square of lambda stays above 0


@inline
def start(scales: OutMatrix) -> None:
    """Set lambda to 1."""
    for row in range(len(scales)):
        for lane in range(0, scales.shape[1], LANES):
            store(scales, row, lane, spread(1.0 if row in (HELD, CURRENT) else 0.0))


@inline
def move(scales: OutMatrix, lane: int, step: Record, first: Lanes, own: Lanes) -> None:
    """Set the current lambda, given dW[0] with its drift, and dZ."""
    logs = fma(step.decay, load(scales, LOG_HELD, lane), step.shift)
    logs = fma(step.on_first, first, fma(step.on_own, own, logs))
    logs = where(logs < _LOWEST_LOG, _LOWEST_LOG, logs)
    store(scales, LOG_CURRENT, lane, logs)
    store(scales, CURRENT, lane, exp(logs))


@inline
def hold(scales: OutMatrix) -> None:
    """Make the current lambda that of the next step."""
    for lane in range(0, scales.shape[1], LANES):
        store(scales, HELD, lane, load(scales, CURRENT, lane))
        store(scales, LOG_HELD, lane, load(scales, LOG_CURRENT, lane))


@inline
def held(scales: Matrix, lane: int) -> Lanes:
    """Return the lambda of the running step. A model without one has no rows."""
    return load(scales, HELD, lane) if len(scales) else spread(1.0)
