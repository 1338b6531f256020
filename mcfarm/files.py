"""Writes files whole or not at all."""

import os
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

from mcfarm.errors import InputError

DRAFT = ".mcfarm-draft-"


def check_writable(path: Path) -> None:
    """Refuse a new file or folder whose nearest existing parent cannot be written."""
    try:
        parent = next(each for each in path.resolve().parents if each.exists())
        tempfile.TemporaryFile(dir=parent).close()
    except (OSError, StopIteration) as error:
        raise InputError(
            f"Cannot write to {path}: {getattr(error, 'strerror', '')}. Choose another place."
        ) from None


def put(file: Path, data: bytes | memoryview, *, new: bool = False) -> None:
    """Write a draft beside the file, flush it, and rename it. A `new` file replaces none."""
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(DRAFT + uuid.uuid4().hex)
    try:
        with draft.open("xb") as handle:
            handle.write(data)
            handle.flush()
            os.fsync(handle.fileno())
        if new:
            with suppress(PermissionError, NotImplementedError):  # a file system without links
                return os.link(draft, file)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
