"""The options of [tables], for all tables and for each, and the lines that would set them."""

import json
import re
from collections.abc import Collection, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.jobs.problems import located
from mcfarm.jobs.tables.units import UNITS

ROLES = ("trades", "netting_sets", "curves", "credit_curves", "fixings", "quotes")
KEYS = (
    *("encoding", "decimal", "date_order", "ignore_columns"),
    *("columns", "units", "index", "quote_type"),
)
_CHOICES = {"decimal": (".", ","), "date_order": ("dmy", "mdy")}
_EXAMPLES = {"columns": '{ "Deal Ref" = "id" }', "units": '{ fixed_rate = "%" }'}

Settings = dict[str, Any]  # values of some of the KEYS


@dataclass
class Options:
    """What the user says of the tables.

    Attributes:
        entries: The settings for all tables under "", and others under a role or a file's name.
        in_job: Whether they come from a job file, or from a reader's arguments.
    """

    entries: dict[str, Settings] = field(default_factory=dict)
    in_job: bool = False
    _columns: dict[str, set[str]] = field(default_factory=dict)  # of the tables that each served

    def take(self, given: Mapping[str, Any]) -> None:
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
        merged: Settings = {}
        for name in dict.fromkeys(("", role, file.partition("#")[0], file)):
            self._columns.setdefault(name, set()).update(columns)
            merged = combined(merged, self.entries.get(name, {}))
        return merged

    def check_used(self) -> None:
        """Refuse settings that no table had a use for, since they may be misspelt."""
        for name, settings in self.entries.items():
            if name not in self._columns:
                checks.choice("table", name, dict.fromkeys(["", *ROLES, *self._columns]))
                continue
            with located(name) if name else nullcontext():
                for column in (*settings.get("units", ()), *settings.get("columns", {}).values()):
                    if column not in self._columns[name]:
                        raise InputError(
                            checks.unknown("column", column, sorted(self._columns[name]))
                            + f" Their name comes first, as in columns = {_EXAMPLES['columns']}."
                            * (column in settings.get("columns", {}).values())
                        )

    def advice(self, file: str, settings: Settings) -> str:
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


def combined(first: Settings, second: Settings) -> Settings:
    """Join lists and tables, and let the second's other values replace the first's."""
    merged = first | second
    for key in first.keys() & second.keys():
        if isinstance(first[key], dict):
            merged[key] = first[key] | second[key]
        elif isinstance(first[key], list):
            merged[key] = [*first[key], *second[key]]
    return merged


def _checked(given: Mapping[str, Any]) -> Settings:
    settings: Settings = {}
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
                value = {
                    k: UNITS[checks.choice("unit", x.lower(), UNITS)] for k, x in value.items()
                }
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
        keys = (x if re.fullmatch(r"[\w-]+", x, re.A) else _quoted(x) for x in value)
        pairs = zip(keys, value.values(), strict=True)
        return "{ " + ", ".join(f"{key} = {_toml(x)}" for key, x in pairs) + " }"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else _quoted(str(value))


def _quoted(text: str) -> str:
    plain = json.dumps(text, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in plain)
