"""Writes files whole or not at all."""

import errno
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from mcfarm.errors import InputError

DRAFT = ".mcfarm-draft-"
Document = dict[str, Any]  # a JSON object, such as a manifest, whose format fixes its keys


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
    """Write a file whole or not at all. A `new` file replaces none."""
    with drafted(file, new=new) as handle:
        handle.write(data)


@contextmanager
def drafted(file: Path, *, new: bool = False) -> Iterator[IO[bytes]]:
    """Yield a draft beside the file. If the block ends well, flush it and rename it."""
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(DRAFT + uuid.uuid4().hex)
    try:
        with draft.open("xb") as handle:
            yield handle
            handle.flush()
            _synchronise(handle.fileno())
        if new:
            try:
                return os.link(draft, file)
            except (OSError, NotImplementedError):
                # File systems without links give all sorts of errors. If the cause was that the
                # file exists, this raises that again. Otherwise it reserves the name.
                file.touch(exist_ok=False)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _synchronise(descriptor: int) -> None:
    """Wait until a file is on the disk, if its file system can tell."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP):
            raise
