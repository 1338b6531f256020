"""A hash of everything that some numbers depend on, which names a checkpoint or kept values.

It reads the objects and not a job's files, since a job can be changed in Python after it is read.
"""

import dataclasses
import datetime
import functools
import hashlib
import numbers
import uuid
from collections.abc import Iterator, Mapping

import numpy as np

from mcfarm.core.values import Value
from mcfarm.market.origin import origin_of

_SCALARS = type(None), str, float, datetime.date, np.generic, numbers.Number


def of(*parts: object) -> str:
    """Return the same hash for the same content in any process, and another for any other."""
    digest = hashlib.sha256()
    for piece in _pieces(parts):
        digest.update(len(piece).to_bytes(8) + piece)
    return digest.hexdigest()


def _pieces(value: object) -> Iterator[bytes]:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (f"{value.dtype.str}{value.shape}".encode(), value.tobytes())
    elif isinstance(value, _SCALARS):
        yield repr(value).encode()
    elif isinstance(value, list | tuple | Mapping):
        yield f"{len(value)} items".encode()
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _pieces(item)
    elif isinstance(value, Value):  # risk by quote also depends on the quotes behind a curve
        yield from _pieces([type(value).__qualname__, value._arguments(), origin_of(value)])
    elif dataclasses.is_dataclass(value):
        fields = [getattr(value, x.name) for x in dataclasses.fields(value) if x.compare]
        yield from _pieces([type(value).__qualname__, fields])
    elif isinstance(value, functools.partial) and value.func.__module__.startswith("mcfarm."):
        yield from _pieces([value.func.__name__, value.args, value.keywords])
    else:  # nothing tells whether a user's function still does what it did, so it never matches
        yield uuid.uuid4().bytes
