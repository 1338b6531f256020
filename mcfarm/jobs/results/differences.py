"""What differs between the inputs of two results, as rows of text."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcfarm.core import display
from mcfarm.core.files import Document
from mcfarm.kernels.jit import Vector

ABSENT = "absent"
GIVEN, DERIVED, FILE = KINDS = "given", "derived", "file or version"
_OF_SOME_COMMANDS = ("simulation", "xva", "risk", "netting_sets", "trades")
_ROUNDING = 1e-9  # Another processor's bootstrap or calibration differs in its last digits.
_SHORT = 4  # numbers in a list that is shown whole
# What the manifests of all releases record. Later ones have these among their `settings` too.
_ALWAYS = ("as_of", "model", "paths", "sampler", "seed")


class Difference(NamedTuple):
    """One input, as each of two results had it."""

    setting: str
    before: str
    after: str
    kind: str = GIVEN


def between(before: Document, after: Document) -> list[Difference]:
    """Compare two manifests: their settings, their files' hashes and their versions."""
    both = all("settings" in each for each in (before, after))
    first, second = (_recorded(each, both) for each in (before, after))
    if both and command_of(before) != command_of(after):  # The one says nothing of what it skips.
        for section in _OF_SOME_COMMANDS:
            shared = first.get(section, {}).keys() & second.get(section, {}).keys()
            if section == "xva" or not shared:
                for each in (first, second):
                    each[section] = {
                        key: x for key, x in each.get(section, {}).items() if key in shared
                    }
    derived = tuple({*_derived("", first)} & {*_derived("", second)})

    def kind(name: str) -> str:
        if name.startswith(("files.", "versions.")):
            return FILE
        return DERIVED if name.startswith(derived) else GIVEN

    found = (x._replace(kind=kind(x.setting)) for x in _differences((), first, second))
    return sorted(found, key=lambda x: KINDS.index(x.kind))


def command_of(manifest: Document) -> str:
    """Return the command that wrote a result, as far as its settings tell."""
    sections = manifest.get("settings", {})
    return "risk" if "risk" in sections else "run" if "xva" in sections else "calibrate"


def _derived(prefix: str, settings: Document) -> Iterator[str]:
    """Yield how the names begin of all that a bootstrap or a calibration has set."""
    if "quotes" in settings and "type" in settings:
        yield from (prefix + x for x in ("times", "zero_rates", "hazard_rate"))
    if not prefix:
        fitted = settings.get("calibration", {}).get("free", ())
        yield from (f"model.{name.partition('[')[0]}" for name in fitted)
    for key, each in settings.items():
        if isinstance(each, dict) and key not in ("trades", "files"):
            yield from _derived(f"{prefix}{key}.", each)


def _recorded(manifest: Document, with_settings: bool) -> Document:
    own = manifest["settings"] if with_settings else {x: manifest.get(x) for x in _ALWAYS}
    hashes = {name: f"SHA-256 {x[:12]}" for name, x in manifest.get("inputs", {}).items()}
    rest = {x: manifest.get(x, {}) for x in ("skipped_trades", "versions")}
    return {**own, "files": hashes, **rest}


def _differences(path: tuple[str, ...], before: object, after: object) -> Iterator[Difference]:
    name = ".".join(path)
    if isinstance(before, dict) and isinstance(after, dict) and _alike(before, after):
        for key in before | after:
            missing = "default" if path[1:] and path[0] in ("trades", "new_trades") else ABSENT
            yield from _differences((*path, key), before.get(key, missing), after.get(key, missing))
    elif (first := _numbers(before)) is not None and (second := _numbers(after)) is not None:
        yield from _of_numbers(name, first, second)
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        for n, pair in enumerate(zip(before, after, strict=True)):
            yield from _differences((*path[:-1], f"{path[-1]}[{n}]"), *pair)
    elif not _same(before, after):
        yield Difference(name, _text(before), _text(after))


def _alike(before: dict[str, object], after: dict[str, object]) -> bool:
    """A trade of another type has no terms to compare one by one. A model's curves still count."""
    return before.get("type") == after.get("type") or "netting_set" not in before


def _same(before: object, after: object) -> bool:
    if isinstance(before, float) and isinstance(after, float):
        return math.isclose(before, after, rel_tol=_ROUNDING, abs_tol=1e-14)
    return before == after


def _numbers(value: object) -> Vector | None:
    """Return a long list of numbers as an array, and None for anything else."""
    if isinstance(value, list) and len(value) > _SHORT and all(type(x) is float for x in value):
        return np.array(value)
    return None


def _of_numbers(name: str, before: Vector, after: Vector) -> Iterator[Difference]:
    """One row stands for a whole curve or grid. It shows the number that moved most."""
    if len(before) != len(after):
        texts = (f"{len(x):,} numbers from {x[0]:.6g} to {x[-1]:.6g}" for x in (before, after))
        yield Difference(name, *texts)
    elif count := np.count_nonzero(~np.isclose(before, after, _ROUNDING, 1e-14)):
        n = int(np.abs(after - before).argmax())
        among = f", the largest of {count:,} changes" * bool(count > 1)
        yield Difference(f"{name}[{n}]{among}", _text(before[n].item()), _text(after[n].item()))


def _text(value: object) -> str:
    if isinstance(value, dict):
        return str(value.get("type", "present")) if value else "none"
    if isinstance(value, float):
        return f"{value:,.10g}" if abs(value) < 1e10 else f"{value:,.0f}"
    return "none" if value is None else value if isinstance(value, str) else display.text(value)
