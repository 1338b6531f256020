"""The options of [tables], for all tables and for each, and the lines that would set them."""

import json
import re
from collections.abc import Collection, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, fields
from typing import Any

from mcfarm.core import checks
from mcfarm.errors import InputError
from mcfarm.jobs.problems import located
from mcfarm.jobs.tables.units import UNITS
from mcfarm.market.curve import PER_YEAR

COMPOUNDINGS = ("continuous", *PER_YEAR)
ROLES = ("trades", "netting_sets", "curves", "credit_curves", "fixings", "quotes")
_CHOICES = {"decimal": (".", ","), "date_order": ("dmy", "mdy"), "compounding": COMPOUNDINGS}
_EXAMPLES = {"columns": '{ "Deal Ref" = "id" }', "units": '{ fixed_rate = "%" }'}

Answer = Mapping[str, object]  # some of the KEYS, with the values that a message suggests


@dataclass(frozen=True)
class Settings:
    """The options that apply to one table. docs/tables.md explains each."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    ignore_columns: Collection[str] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    index: str | None = None
    quote_type: str | None = None
    compounding: str | None = None


KEYS = tuple(each.name for each in fields(Settings))


@dataclass
class Options:
    """What the user says of the tables.

    Attributes:
        entries: The settings for all tables under "", and others under a role or a file's name.
        in_job: Whether they come from a job file, as opposed to a reader's arguments.
        _columns: For each entry, the columns of the tables to which it has been applied.
    """

    entries: dict[str, dict[str, Any]] = field(default_factory=dict)
    in_job: bool = False
    _columns: dict[str, set[str]] = field(default_factory=dict)

    def take(self, given: Mapping[str, object]) -> None:
        """Check the keys of [tables]. One that is not an option names a role or a file."""
        own = {key: x for key, x in given.items() if key not in KEYS and isinstance(x, Mapping)}
        self.entries[""] = _checked({key: x for key, x in given.items() if key not in own})
        for name, settings in own.items():
            with located(name):
                for suffix in settings.keys() & {"csv", "xlsx", "parquet"}:
                    raise InputError(f'Put the file\'s name in quotes: [tables."{name}.{suffix}"].')
                self.entries[name] = _checked(settings)

    def of(self, role: str, file: str, columns: Collection[str]) -> Settings:
        """Return a table's settings: its file's, over its role's, over those for all."""
        merged: dict[str, Any] = {}
        for name in dict.fromkeys(("", role, file.partition("#")[0], file)):
            self._columns.setdefault(name, set()).update(columns)
            merged = combined(merged, self.entries.get(name, {}))
        return Settings(**merged)

    def check_used(self) -> None:
        """Refuse settings that no table had a use for, since they may be misspelt."""
        for name, settings in self.entries.items():
            if name not in self._columns:
                checks.choice("table", name, dict.fromkeys(["", *ROLES, *self._columns]))
                continue
            with located(name) if name else nullcontext():
                known, mapped = self._columns[name], settings.get("columns", {}).values()
                for column in (x for x in (*settings.get("units", ()), *mapped) if x not in known):
                    hint = f" Their name comes first, as in columns = {_EXAMPLES['columns']}."
                    message = checks.unknown("column", column, sorted(known))
                    raise InputError(message + hint if column in mapped else message)

    def advice(self, file: str, settings: Answer) -> str:
        """Say exactly what to add, so that a table is read with these settings."""
        scope = file if self.in_job else ""
        present = self.entries.get(scope, {})
        wanted = {key: x for key, x in combined(present, settings).items() if key in settings}
        if not self.in_job:
            return "pass " + ", ".join(f"{key}={x!r}" for key, x in wanted.items()) + "."
        head = f"[tables.{_quoted(file)}]"
        lines = [f"{key} = {_toml(x)}" for key, x in wanted.items()]
        if scope not in self.entries:
            return "\n    ".join(["add this to the end of the job:", head, *lines])
        instead = ", in place of what it says now" * bool(wanted.keys() & present.keys())
        return "\n    ".join([f"put this under {head} in the job{instead}:", *lines])


def combined(first: Answer, second: Answer) -> dict[str, object]:
    """Join lists and tables, and let the second's other values replace the first's."""
    merged = dict(first)
    for key, new in second.items():
        old = merged.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            new = old | new
        elif isinstance(old, list) and isinstance(new, list):
            new = old + new
        merged[key] = new
    return merged


def _checked(given: Mapping[str, Any]) -> dict[str, object]:
    settings = {}
    for key, value in given.items():
        if checks.choice("key", key, KEYS) in _CHOICES:
            checks.choice(key, value, _CHOICES[key])
        elif key == "ignore_columns":
            names = checks.instance(key, value, list | tuple | set, "a list of names")
            value = [str(name) for name in names]
        elif key in _EXAMPLES:
            pairs = checks.instance(key, value, Mapping, f"like {_EXAMPLES[key]}").items()
            value = {str(k): checks.instance(f"{key}.{k}", x, str, "text") for k, x in pairs}
            if key == "units":
                for column, unit in value.items():
                    value[column] = UNITS[checks.choice("unit", unit.lower(), UNITS)]
        elif key == "encoding":
            try:
                "".encode(value)
            except (LookupError, TypeError):
                raise InputError(f'Unknown encoding {value!r}. Try "cp1252".') from None
        else:
            checks.instance(key, value, str, "text")
        settings[key] = value
    return settings


def _toml(value: object) -> str:
    if isinstance(value, dict):
        keys = {x: x if re.fullmatch(r"[\w-]+", x, re.A) else _quoted(x) for x in value}
        return "{ " + ", ".join(f"{keys[key]} = {_toml(x)}" for key, x in value.items()) + " }"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else _quoted(str(value))


def _quoted(text: str) -> str:
    plain = json.dumps(text, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in plain)
