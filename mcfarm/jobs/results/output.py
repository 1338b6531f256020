"""Writes a folder of results all at once, and never over anything but earlier results."""

import csv
import errno
import hashlib
import io
import json
import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mcfarm.core import files
from mcfarm.core.files import Document
from mcfarm.errors import InputError, SimulationError

MANIFEST, _DATASET = "manifest.json", "results.nc"
_FORMATS = 1, 2


def format_of(about: Mapping[str, object]) -> int:
    """Return the version of some results. Those in several currencies have the second."""
    return 2 if "base_currency" in about else 1


def check_destination(folder: Path) -> None:
    """Refuse a folder that cannot be written, or whose replacement would lose someone's work."""
    target = folder.resolve()
    files.check_writable(folder)
    try:
        if target.exists():
            _check_replaceable(folder, target)
    except OSError as error:
        message = f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        raise InputError(message) from None


def _check_replaceable(folder: Path, target: Path) -> None:
    if os.path.ismount(target) or target == Path.cwd():
        raise InputError(f"{folder} cannot be swapped for a new folder. Name a folder inside it.")
    present = sorted(target.iterdir())
    try:
        manifest = json.loads((target / MANIFEST).read_bytes())
        ours = dict(manifest["files"]) if manifest["written_by"] == "mcfarm" else None
    except (OSError, ValueError, KeyError, TypeError):
        ours = None
    for file in present:
        if ours is None or (
            file.name != MANIFEST and not (file.is_file() and ours.get(file.name) == _hash(file))
        ):
            raise InputError(
                f"{folder} holds {file.name}, which mcfarm did not write or which has changed "
                "since. Choose a new or empty folder, or move that away."
            )


def write(
    folder: Path, makers: Mapping[str, Callable[[], bytes]], about: Mapping[str, object]
) -> None:
    """Fill a hidden folder beside the destination, and then rename it.

    A file that cannot be made costs no other. The manifest lists it under "failed".
    """
    target = folder.resolve()
    files.check_writable(folder)
    draft = target.with_name(f".{target.name}.draft-{uuid.uuid4().hex[:8]}")
    draft.mkdir(parents=True)
    try:
        hashes, failed = {}, {}
        for name, make in makers.items():
            try:
                files.put(draft / name, data := make())
                hashes[name] = hashlib.sha256(data).hexdigest()
            except Exception as error:  # pandas, SciPy and matplotlib each fail in their own ways
                full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
                if full and (target / MANIFEST).exists():
                    raise  # The disk is full, so the earlier results stay, since they are complete.
                reason = getattr(error, "strerror", None)
                failed[name] = reason or f"{type(error).__name__}: {error}"
        reasons = "; ".join(f"{name} ({reason})" for name, reason in failed.items())
        if not hashes:
            raise SimulationError(f"Nothing was written to {folder}: {reasons}.")
        manifest = {"written_by": "mcfarm", "format": format_of(about), **about}
        manifest |= {"files": dict(sorted(hashes.items()))} | ({"failed": failed} if failed else {})
        files.put(draft / MANIFEST, f"{json.dumps(manifest, indent=2)}\n".encode())
        _publish(draft, folder, target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    if failed:
        raise SimulationError(f"The results are in {folder}, but without {reasons}.")


def _publish(draft: Path, folder: Path, target: Path) -> None:
    """Swap the draft for the destination or, if that has become impossible, leave it beside it."""
    old = draft.with_name(draft.name.replace(".draft-", ".old-"))
    try:
        check_destination(folder)  # again, since a run may take hours
        if target.exists():
            target.rename(old)
        draft.rename(target)
    except (InputError, OSError) as error:
        spare = target.with_name(f"{target.name}-{draft.name[-8:]}")
        draft.rename(spare)
        moved = f"The results are in {spare} instead."
        if isinstance(error, InputError):
            raise InputError(f"{error} {moved}") from None
        raise SimulationError(f"Cannot replace {folder}: {error.strerror}. {moved}") from None
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(old, ignore_errors=True)


def read(folder: Path) -> tuple[Document, xr.Dataset]:
    """Return the manifest and the Dataset of a folder of results, which may be named by a file."""
    folder = folder.parent if folder.name in (MANIFEST, _DATASET) else folder
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        ours, version = manifest["written_by"] == "mcfarm", manifest["format"]
        expected = manifest["files"].get(_DATASET)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        ours = False
    if not ours:
        raise InputError(
            f"{folder} is not a folder of results, as it has no {MANIFEST} of mcfarm's. Name a "
            "folder that --out wrote."
        )
    if version not in _FORMATS:
        raise InputError(
            f"{folder} has format {version!r}, but this mcfarm reads up to {_FORMATS[-1]}. "
            "Upgrade it."
        )
    with suppress(OSError):
        if _hash(folder / _DATASET) == expected:
            return manifest, xr.load_dataset(folder / _DATASET, engine="scipy")
    raise InputError(f"{folder / _DATASET} is missing, or has changed. Run its job again.")


def csv_of(table: pd.DataFrame) -> bytes:
    """Return a table as CSV, in which names stay text."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator=os.linesep)
    writer.writerow(table.columns)
    writer.writerows(zip(*(_cells(table[name]) for name in table), strict=True))
    return text.getvalue().encode(errors="backslashreplace")


def _cells(column: pd.Series) -> list[str]:
    """Spell each distinct value once. That is most of the cost, and most columns repeat."""
    codes, distinct = pd.factorize(column)  # a missing value has the code -1
    if pd.api.types.is_string_dtype(distinct):
        texts = map(_escape_formula, distinct)
    else:
        texts = map(repr, distinct.tolist()) if distinct.dtype == float else distinct.astype(str)
    return np.array([*texts, ""], object)[codes].tolist()


def netcdf_of(dataset: xr.Dataset, about: Mapping[str, object]) -> bytes:
    """Return a Dataset as netCDF 3, which has neither 64-bit integers nor nested attributes."""
    labelled = dataset.drop_attrs(deep=False).assign_attrs(
        format=format_of(about), provenance=json.dumps(about)
    )
    labelled.attrs |= {key: about[key] for key in about.keys() & {"base_currency"}}
    if "seed" in labelled.coords and max(labelled.seed.values.tolist()) > np.iinfo(np.int32).max:
        labelled["seed"] = [str(seed) for seed in labelled.seed.values.tolist()]
    return bytes(labelled.to_netcdf(engine="scipy"))


def _escape_formula(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def _hash(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()
