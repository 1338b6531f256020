"""Checks that a cluster runs the client's code. dask's check covers neither mcfarm nor numba."""

import functools
import hashlib
import sys
from importlib import metadata
from pathlib import Path

import mcfarm
from mcfarm.errors import SimulationError

_PACKAGES = ("numba", "numpy", "dask", "distributed")
# Text for eval, because a pickled function would not load under another Python.
QUESTION = "__import__('mcfarm.farm.versions', fromlist=['own']).own()"
MEND = "Install the same versions everywhere, and restart the cluster."


@functools.cache
def own() -> str:
    """Describe this process's code. mcfarm's version ends in a hash of its source."""
    digest = hashlib.sha256()
    for file in sorted(Path(mcfarm.__file__).parent.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    parts = (
        f"mcfarm {mcfarm.__version__}+{digest.hexdigest()[:8]}",
        f"Python {sys.version_info[0]}.{sys.version_info[1]}",
        *(f"{name} {version_of(name)}" for name in _PACKAGES),
    )
    return ", ".join(parts)


@functools.cache
def version_of(package: str) -> str:
    """Return an installed package's version."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def require(client: str | None, theirs: str | None = None, who: str = "A worker") -> None:
    """Refuse code that differs from the client's; by default, this process's."""
    if client is not None and client != (code := theirs or own()):
        pairs = zip(code.split(", "), client.split(", "), strict=False)
        found, wanted = zip(*(pair for pair in pairs if pair[0] != pair[1]), strict=True)
        raise SimulationError(
            f"{who} has {', '.join(found)}, but this client has {', '.join(wanted)}. {MEND}"
        )


def check_answer(who: str, answer: object) -> None:
    """Refuse a scheduler's or a worker's answer to QUESTION. One that has just died has none."""
    if isinstance(answer, ImportError):
        raise SimulationError(f"{who} cannot import this mcfarm: {answer}. {MEND}")
    if isinstance(answer, str):
        require(own(), answer, who)
