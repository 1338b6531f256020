"""Philox4x32-10, and the normals drawn from it.

The generator is from Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as
1, 2, 3". It has no state: it encrypts a counter under a key, so any draw can be made on its own.
Each of ten rounds replaces the counter (c0, c1, c2, c3) by

    (high(M1 c2) xor c1 xor k0, low(M1 c2), high(M0 c0) xor c3 xor k1, low(M0 c0))

and then adds constants to the key (k0, k1). M0 and M1 are fixed, and high and low are the halves
of a 64-bit product.

The layout of the counter is part of the seed promise, which docs/randomness.md states.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from mcfarm.kernels.jit import IntMatrix, IntVector, OutMatrix, inline, kernel
from mcfarm.kernels.lanes import LANES, Lanes, interleave, lane_numbers, spread, store
from mcfarm.sampling.normal import invert, uniform

WORD = 0xFFFFFFFF
TILE = 128  # paths are made in aligned runs of this many: 16 counters x 4 words x 2 signs


class Stream(IntEnum):
    """What a draw is for. Draws of different streams are independent."""

    STEP = 0  # addressed by the number of the step
    BRIDGE = 1  # addressed by the time, in whole seconds
    SCRAMBLE = 2  # addressed by the Sobol dimension
    MARGIN = 3  # addressed by the day of a cycle
    MEASURE = 4  # one draw for each path, under importance sampling


def addresses(rows: ArrayLike, stream: Stream, index: ArrayLike, factor: ArrayLike) -> IntMatrix:
    """Tabulate, for each draw, the row that receives it and words 1 to 3 of its counter."""
    rows, index, factor = np.broadcast_arrays(rows, index, factor)
    columns = rows, int(stream) << 28 | factor << 8, index & WORD, index >> 32
    return np.stack(columns, axis=-1).reshape(-1, 4).astype(np.int64)


def key_of(seed: int) -> IntVector:
    """Split a 64-bit seed into the two words of the key."""
    return np.array([seed & WORD, seed >> 32], dtype=np.int64)


@inline
def philox(c0: Lanes, c1: Lanes, c2: Lanes, c3: Lanes, k0: int, k1: int) -> tuple[Lanes, ...]:
    """Encrypt a counter of four 32-bit words under a key of two."""
    low = spread(WORD)  # a lane has 64 bits, and holds a word in its low half
    for _ in range(10):
        first, second = (c0 & low) * 0xD2511F53, (c2 & low) * 0xCD9E8D57
        c0, c1, c2, c3 = second >> 32 ^ c1 ^ k0, second, first >> 32 ^ c3 ^ k1, first
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return c0 & low, c1 & low, c2 & low, c3 & low


@inline
def words(key: IntVector, table: IntMatrix, draw: int, first: int) -> tuple[Lanes, ...]:
    """Return the four words of one draw for counters first, ..., first + LANES - 1."""
    counter = lane_numbers() + first
    c1, c2, c3 = counter >> 32 | table[draw, 1], spread(table[draw, 2]), spread(table[draw, 3])
    return philox(counter, c1, c2, c3, key[0], key[1])


def fill_pseudo(
    out: OutMatrix, key: IntVector, table: IntMatrix, first_path: int, paths: int, mirror: bool
) -> None:
    """Fill the table's rows of out[row, path]. Sequence n uses word n % 4 of counter n // 4.

    Path n is sequence n. With `mirror`, paths 2n and 2n + 1 are sequence n and its negative.
    """
    _fill_uniforms(out, key, table, first_path, paths, mirror)
    invert(out, table, paths)


@kernel
def _fill_uniforms(
    out: OutMatrix, key: IntVector, table: IntMatrix, first_path: int, paths: int, mirror: bool
) -> None:
    copies = 2 if mirror else 1
    for draw in range(table.shape[0]):
        row = table[draw, 0]
        for column in range(0, paths, 4 * LANES * copies):
            w0, w1, w2, w3 = words(key, table, draw, (first_path + column) // (4 * copies))
            even, odd = interleave(w0, w2), interleave(w1, w3)
            position = column
            for word in interleave(even[0], odd[0]) + interleave(even[1], odd[1]):
                u = uniform(word)
                if mirror:
                    u, upper = interleave(u, 1.0 - u)
                    store(out, row, position + LANES, upper)
                store(out, row, position, u)
                position += LANES * copies
