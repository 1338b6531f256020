"""Refuses arrays that cannot fit, before anything tries to allocate them."""

from mcfarm.errors import InputError


def machine_bytes() -> int:
    """Return this machine's memory, or the limit of the container or job that we run in."""
    from distributed.system import MEMORY_LIMIT  # slow to import, so only when a size is in doubt

    return int(MEMORY_LIMIT)


def require(needed: float, what: str, mend: str, *, worker_bytes: int | None = None) -> None:
    """Raise unless that many bytes fit in a worker, if one is given, or else in this machine."""
    if worker_bytes is None and needed < 2**28:
        return
    limit, holder = (
        (worker_bytes, "a worker") if worker_bytes else (machine_bytes(), "this machine")
    )
    if needed > limit:
        raise InputError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, but {holder} has "
            f"{limit / 1e9:,.1f} GB. {mend}"
        )
