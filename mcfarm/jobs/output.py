"""Writes a folder of results, whole or not at all, and never over anything but earlier results."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mcfarm import files
from mcfarm.errors import InputError

FORMAT = 1
_MANIFEST = "manifest.json"


def check_destination(folder: Path) -> None:
    """Refuse a folder that cannot be written, or whose replacement would lose someone's work."""
    target = folder.resolve()
    files.check_writable(folder)
    try:
        if target.exists():
            _check_replaceable(folder, target)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder."
        ) from None


def _check_replaceable(folder: Path, target: Path) -> None:
    if os.path.ismount(target) or target == Path.cwd():
        raise InputError(f"{folder} cannot be swapped for a new folder. Name a folder inside it.")
    present = sorted(target.iterdir())
    try:
        manifest = json.loads((target / _MANIFEST).read_bytes())
        ours = dict(manifest["files"]) if manifest["written_by"] == "mcfarm" else None
    except (OSError, ValueError, KeyError, TypeError):
        ours = None
    for file in present:
        if ours is None or (
            file.name != _MANIFEST and not (file.is_file() and ours.get(file.name) == _hash(file))
        ):
            raise InputError(
                f"{folder} holds {file.name}, which mcfarm did not write or which has changed "
                "since. Choose a new or empty folder, or move that away."
            )


def write(
    folder: Path,
    tables: Mapping[str, pd.DataFrame],
    dataset: xr.Dataset,
    texts: Mapping[str, str],
    about: Mapping[str, Any],
) -> None:
    """Fill a hidden folder beside the destination, and then rename it."""
    check_destination(folder)
    target = folder.resolve()
    draft, old = (
        target.with_name(f".{target.name}.{x}-{uuid.uuid4().hex[:8]}") for x in ("draft", "old")
    )
    draft.mkdir(parents=True)
    try:
        for name, table in tables.items():
            named = [column for column in table if pd.api.types.is_string_dtype(table[column])]
            inert = {column: table[column].map(_inert) for column in named}
            table.assign(**inert).to_csv(draft / f"{name}.csv", index=False)
        for name, text in texts.items():
            (draft / name).write_text(text, encoding="utf-8")
        # As text, because netCDF 3 has neither 64-bit integers nor nested attributes.
        labelled = dataset.drop_attrs().assign_attrs(format=FORMAT, provenance=json.dumps(about))
        labelled.to_netcdf(draft / "results.nc", engine="scipy")
        hashes = {file.name: _hash(file) for file in sorted(draft.iterdir())}
        manifest = {"written_by": "mcfarm", "format": FORMAT, **about, "files": hashes}
        (draft / _MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")
        for file in draft.iterdir():
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())
        if target.exists():
            target.rename(old)
        draft.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for leftover in (draft, old):
            shutil.rmtree(leftover, ignore_errors=True)


def _inert(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def _hash(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()
