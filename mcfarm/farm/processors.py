"""Detects workers whose processors round differently from the client's.

Names and feature flags would raise false alarms, since most processors agree. So each process
does the same small sums, and the bits are compared. A processor without fused multiply-add differs
in the kernels. NumPy and BLAS choose their own code for each instruction set.
"""

import functools
import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mcfarm.core import checks, notices
from mcfarm.kernels import jit
from mcfarm.kernels.jit import OutMatrix, kernel
from mcfarm.kernels.lanes import LANES, MOST_LANES, fma, load, store

_MOST_NAMED = 8


class Processor(NamedTuple):
    """A processor's name, and a hash of its results for each kind of arithmetic."""

    name: str
    bits: dict[str, str]


@kernel
def _multiply_add(numbers: OutMatrix) -> None:
    for row in range(numbers.shape[0]):
        for column in range(0, numbers.shape[1], LANES):
            x = load(numbers, row, column)
            store(numbers, row, column, fma(x, x, -1.0))


@functools.cache
def own() -> Processor:
    """Describe the processor of this process."""
    numbers = (np.arange(1, 256 * MOST_LANES + 1) / 1234.5).reshape(-1, MOST_LANES)
    fused, block = numbers.copy(), 1 / numbers[:48]
    _multiply_add(fused)
    results = {
        "mcfarm's kernels": fused,
        "NumPy's exp and log": np.array([f(numbers) for f in (np.exp, np.expm1, np.log)]),
        "BLAS": np.vstack([block.T @ numbers[:48], block.T @ block[:, 0]]),
    }
    bits = {name: hashlib.sha256(x.tobytes()).hexdigest() for name, x in results.items()}
    return Processor(jit.processor_name(), bits)


def compare(workers: Mapping[str, Processor]) -> bool:
    """Warn of each kind of worker that differs from this process, and tell whether any does."""
    unlike: dict[tuple[str, str], list[str]] = {}
    for address, processor in sorted(workers.items()):
        if parts := [name for name, x in own().bits.items() if processor.bits[name] != x]:
            unlike.setdefault((processor.name, " and ".join(parts)), []).append(address)
    for (name, where), addresses in unlike.items():
        named = checks.some(addresses, _MOST_NAMED)
        notices.warn(
            f"The processor of the worker{'s' * (len(addresses) > 1)} at {named} ({name}) gives "
            f"other bits than this client's ({own().name}), in {where}. Results agree to "
            "rounding, but their last digits depend on where each block ran. For the same bits, "
            "use one kind of processor."
        )
    return bool(unlike)
