"""What a path holds at some times, and the kernels that add it to a netting set's rows."""

from typing import NamedTuple

from mcfarm.kernels.jit import IntVector, Matrix, OutMatrix, kernel


class Holdings(NamedTuple):
    """At times[n], a path holds quantity x units[unit_rows[n], path] of values[n, path].

    `add_holdings(out, *holdings)` adds their value to out[time, path].
    """

    times: IntVector
    units: Matrix
    unit_rows: IntVector
    values: Matrix
    quantity: float


@kernel
def add_holdings(
    out: OutMatrix,
    times: IntVector,
    units: Matrix,
    unit_rows: IntVector,
    values: Matrix,
    size: float,
) -> None:
    """Add the value of some `Holdings` to out[time, path]."""
    for row in range(len(times)):
        time, held = times[row], unit_rows[row]
        for path in range(values.shape[1]):
            out[time, path] += size * units[held, path] * values[row, path]


@kernel
def add_rows(out: OutMatrix, times: IntVector, values: Matrix) -> None:
    """Add values[n, path] to out[times[n], path]."""
    for row, time in enumerate(times):
        for path in range(values.shape[1]):
            out[time, path] += values[row, path]
