"""Files in a folder or at an fsspec URL."""

import json
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Self

import xarray as xr

from mcfarm.core import files
from mcfarm.errors import InputError, SimulationError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem


@dataclass(frozen=True)
class Location:
    """A folder or a file, by its name or its fsspec URL."""

    url: str
    options: Mapping[str, object]

    @classmethod
    def of(cls, store: str | os.PathLike[str], options: Mapping[str, object] | None) -> Self:
        """Make a folder's name absolute, since workers have working folders of their own."""
        if not isinstance(store, str | os.PathLike) or not os.fspath(store):
            raise InputError(f"store must be a folder or a URL, not {store!r}.")
        url = re.sub(r"^file://(localhost(?=/))?", "", os.fspath(store))
        if "::" in url and "://" not in url:
            raise InputError(f"xarray cannot open a folder with :: in its name. Rename {url}.")
        if re.match(r"\w\w+:/(?!/)", url):
            raise InputError(f"{url} looks like a URL, which needs two slashes after its colon.")
        url = url.rstrip("/") if "://" in url else str(Path(url).expanduser().resolve())
        return cls(url, options or {})

    def sizes(self) -> dict[str, int]:
        """Return the bytes in every file but our drafts, by its name inside the store."""
        system, root = self._system()
        if not system.exists(root):
            return {}
        found = system.find(root, detail=True).items()
        return {
            name.removeprefix(root).lstrip("/"): about["size"]
            for name, about in found
            if files.DRAFT not in name and not name.endswith("/")
        }

    def content(self, name: str) -> bytes:
        """Return a file's bytes."""
        system, root = self._system()
        return system.cat_file(f"{root}/{name}")

    def read(self, name: str) -> Any:
        """Return a JSON file's content, or None if there is none."""
        try:
            return json.loads(self.content(name))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return None

    def put(self, name: str, data: bytes | memoryview, *, new: bool = False) -> bool:
        """Write a file whole or not at all. If it must be `new` and exists, return False."""
        try:
            if "://" not in self.url:
                files.put(Path(self.url, name), data, new=new)
                return True
            system, root = self._system()
            if not system.async_impl:  # object stores have no folders, and would make a bucket
                system.makedirs(f"{root}/{name}".rpartition("/")[0], exist_ok=True)
            system.pipe_file(f"{root}/{name}", bytes(data), mode="create" if new else "overwrite")
        except FileExistsError:
            if not new:
                raise
            return False
        return True

    @contextmanager
    def present(self) -> Iterator[IO[bytes] | None]:
        """For the name of a file that is to be written, yield any file that has it now."""
        if "://" not in self.url:
            files.check_writable(Path(self.url))
        system, name = self._system()
        with ExitStack() as stack:
            try:
                if system.isdir(name):
                    raise InputError(f"{self.url} is a folder. Choose another name.")
                found = stack.enter_context(system.open(name)) if system.exists(name) else None
            except InputError:
                raise
            except Exception as error:  # each file system raises its own kinds
                reason = getattr(error, "strerror", None) or error
                raise InputError(f"Cannot use {self.url}: {reason}. Check its name.") from None
            yield found

    @contextmanager
    def drafted(self) -> Iterator[IO[bytes]]:
        """Yield a draft, which becomes the file of this name if the block ends well."""
        if "://" not in self.url:
            with files.drafted(Path(self.url)) as handle:
                yield handle
            return
        with tempfile.TemporaryDirectory() as folder:
            with (draft := Path(folder, "draft")).open("wb") as handle:
                yield handle
            system, name = self._system()
            try:
                if system.async_impl:  # An object store shows an upload only once it is whole.
                    system.put_file(str(draft), name)
                else:
                    system.put_file(str(draft), f"{name}{files.DRAFT}")
                    system.mv(f"{name}{files.DRAFT}", name)
            except Exception as error:  # each file system raises its own kinds
                raise OSError(str(error)) from None

    def names(self) -> list[str]:
        """List the files and folders at the top."""
        system, root = self._system()
        found = system.ls(root, detail=False) if system.exists(root) else []
        return [name.rstrip("/").rpartition("/")[2] for name in found]

    def remove(self, name: str) -> None:
        """Delete a file, if it is there."""
        system, root = self._system()
        with suppress(FileNotFoundError):
            system.rm_file(f"{root}/{name}")

    def open(self) -> xr.Dataset:
        """Open the arrays lazily, in the store's own chunks."""
        return xr.open_zarr(self.url, chunks={}, storage_options=dict(self.options) or None)

    def _system(self) -> tuple["AbstractFileSystem", str]:
        import fsspec

        try:
            system, root = fsspec.url_to_fs(self.url, **self.options)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot use {self.url}: {error}") from None
        system.invalidate_cache()
        return system, root


@contextmanager
def store_errors(
    location: Location, mend: str, kind: type[Exception] = InputError
) -> Iterator[None]:
    """Name the store in any error. Each file system raises its own kinds, so all are caught."""
    try:
        yield
    except (InputError, SimulationError):
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or error
        raise kind(f"Cannot use the store {location.url}: {reason}. {mend}") from None
