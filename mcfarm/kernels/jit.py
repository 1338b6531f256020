"""The one place that sets numba's options and chooses its cache.

The annotations of a kernel are its one compiled signature. Inputs are declared read-only, which
also accepts writable arrays, so an array that came over the network never causes a recompile.

There is no fastmath: the compiler may not reorder arithmetic, so results do not depend on its
choices. There is no runtime (`_nrt`) either, so a kernel that tries to allocate fails to compile.
"""

import functools
import hashlib
import inspect
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any, ParamSpec, TypeAlias, TypeVar, cast, get_type_hints

import llvmlite.binding
import numba
import numpy as np
from numba import config, types
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.extending import register_jitable
from numpy.typing import ArrayLike, NDArray

from mcfarm.kernels.pipeline import Compiler

P = ParamSpec("P")
R = TypeVar("R")

Vector = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C", readonly=True)]
Matrix = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C", readonly=True)]
Cube = Annotated[NDArray[np.float64], types.Array(types.float64, 3, "C", readonly=True)]
IntVector = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C", readonly=True)]
IntMatrix = Annotated[NDArray[np.int64], types.Array(types.int64, 2, "C", readonly=True)]
OutMatrix = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C")]
OutCube = Annotated[NDArray[np.float64], types.Array(types.float64, 3, "C")]
Record: TypeAlias = Any  # one row of a table of records, whose fields kernels read as attributes
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parents[1]
_COMPILING = threading.Lock()


def record(**fields: type) -> np.dtype[np.void]:
    """Return the dtype of a record whose fields are each an int, a float or a bool."""
    return np.dtype(list(fields.items()), align=True)


def records(dtype: np.dtype[np.void]) -> types.Array:
    """Return the type with which to annotate a kernel's table of records."""
    return types.Array(numba.from_dtype(dtype), 1, "C", readonly=True)


def table(dtype: np.dtype[np.void], **columns: ArrayLike) -> NDArray[np.void]:
    """Build a table of records from all of its columns."""
    result = np.zeros(np.broadcast(*columns.values()).shape, dtype)
    for name in dtype.names or ():
        result[name] = columns[name]
    return result


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function callable from kernels, where it is always inlined."""
    options = {"forceinline": True, "pipeline_class": Compiler, **_OPTIONS}
    return cast(Callable[P, R], register_jitable(**options)(function))


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function on its first call. It releases the GIL and cannot allocate."""
    dispatcher: Dispatcher | None = None

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        nonlocal dispatcher
        if dispatcher is None:
            with _COMPILING:
                dispatcher = compiled(function)
        return dispatcher(*args, **kwargs)

    return call


def in_single_precision(original: Callable[P, R], *names: str) -> Callable[P, R]:
    """Return a kernel's twin, in which the named arrays hold float32."""
    function = inspect.unwrap(original)
    twin = FunctionType(function.__code__, function.__globals__)
    twin.__qualname__ += "_single"  # which gives it files of its own in the cache
    twin.__annotations__ = hints = get_type_hints(function, include_extras=True)
    for name in names:
        hints[name] = Annotated[object, hints[name].__metadata__[0].copy(dtype=types.float32)]
    return kernel(twin)


@functools.cache
def compiled(function: Callable[..., object]) -> Dispatcher:
    """Return numba's dispatcher for the plain Python function behind a kernel."""
    hints = get_type_hints(function, include_extras=True)
    del hints["return"]
    signature = tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values())
    folder = _cache_folder() if function.__module__.startswith("mcfarm.") else None
    if folder is not None:
        for _ in range(2):
            with suppress(Exception):  # a damaged file can raise anything
                return _compile(function, signature, folder)
            # Otherwise every later process would stumble on it too, and compile for itself.
            module = function.__module__.rpartition(".")[2]
            for file in folder.glob(f"*/{module}.{function.__qualname__}-*"):
                with suppress(OSError):
                    file.unlink()
    # A full disk costs time, not the run. Any fault of the function itself recurs here.
    return _compile(function, signature, None)


class _Cache(FunctionCache):
    """numba's cache, without its first step: importing all of the compiler, for 0.3 s."""

    def load_overload(self, sig: object, target_context: object) -> object:
        """Return the saved machine code, if there is any. It needs only numba's runtime."""
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


def _compile(function: Callable[P, R], signature: object, folder: Path | None) -> Dispatcher:
    """Compile with our cache folder, and even if the user has set NUMBA_DISABLE_JIT.

    numba reads both from its global settings, so they are changed and then put back. That switch
    is for debugging the user's own code: a kernel's lanes exist only in compiled form.
    """
    config.reload_config()
    users = config.CACHE_DIR, config.DISABLE_JIT
    config.CACHE_DIR, config.DISABLE_JIT = str(folder or users[0]), False
    try:
        dispatcher = numba.njit(pipeline_class=Compiler, **_OPTIONS)(function)
        if folder is not None:
            dispatcher._cache = _Cache(function)
        dispatcher.compile(signature)
    finally:
        config.CACHE_DIR, config.DISABLE_JIT = users
    dispatcher.disable_compile()
    return dispatcher


def processor_name() -> str:
    """Return the processor that kernels are compiled for."""
    return str(config.CPU_NAME or llvmlite.binding.get_host_cpu_name())


def has_avx512() -> bool:
    """Tell whether that processor has 32 registers of eight numbers each."""
    return "+avx512f" in _features()


def _features() -> str:
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES)
    return str(llvmlite.binding.get_host_cpu_features().flatten())


@functools.cache
def _cache_folder() -> Path | None:
    """Find a writable folder that is particular to this code and this processor.

    numba's own cache does not notice a change in an inlined function of another file, and two
    processes that write different machine code for one function can swap their entries. In a
    folder of this name, every writer writes the same thing.
    """
    processor = processor_name(), config.ENABLE_AVX, _features()
    digest = hashlib.sha256(repr((sys.version, numba.__version__, processor)).encode())
    for file in sorted(_PACKAGE.rglob("*.py")):
        source = file.read_bytes()
        if b"mcfarm.kernels" in source or file.parent.name == "kernels":
            digest.update(source)
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in filter(None, (config.CACHE_DIR, _PACKAGE / "__pycache__", user_cache)):
        folder = Path(root).absolute() / "mcfarm" / digest.hexdigest()[:16]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None
