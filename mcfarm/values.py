"""Immutable values that compare by content and name their parameters."""

import dataclasses
import re
from typing import Any, ClassVar, Self

import numpy as np

from mcfarm import checks


class Value:
    """The base of curves, models and products: a frozen dataclass that may hold arrays."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _PARAMETERS: ClassVar[tuple[str, ...]] = ()  # the fields that hold parameters

    @property
    def parameters(self) -> dict[str, float]:
        """Every parameter, named by the path to it, as in ``"volatility.values[1]"``."""
        named: dict[str, float] = {}
        for field in self._PARAMETERS:
            value = getattr(self, field)
            if isinstance(value, Value):
                named |= {f"{field}.{name}": x for name, x in value.parameters.items()}
            elif value is not None:
                named |= {checks.indexed(field, at): float(x) for at, x in np.ndenumerate(value)}
        return named

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with other arguments, or other values of named parameters."""
        fields = self._arguments()
        names = dict.fromkeys([*fields, *self.parameters])
        inner: dict[str, dict[str, Any]] = {}
        for name, value in changes.items():
            field, *rest = re.split(r"[.\[]", name, maxsplit=1)
            if not (field in fields and isinstance(fields[field], Value)):
                checks.choice("argument or parameter", name, names)
            if rest:
                inner.setdefault(field, {})[rest[0]] = value
            else:
                fields[field] = value
        for field, parts in inner.items():
            if isinstance(fields[field], Value):
                fields[field] = fields[field].replace(**parts)
                continue
            fields[field] = np.array(fields[field])
            for place, value in parts.items():
                index = tuple(map(int, place.removesuffix("]").split(",")))
                fields[field][index] = checks.number(f"{field}[{place}", value)
        return type(self)(**fields)

    def _set(self, **clean: Any) -> None:
        """Store checked or derived fields. For use while the value is being built."""
        self.__dict__.update(clean)

    def _arguments(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}

    def _content(self) -> tuple[Any, ...]:
        arguments = self._arguments().values()
        return tuple((x.shape, x.tobytes()) if isinstance(x, np.ndarray) else x for x in arguments)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds the arguments alone, so it stays readable when the internals change.
        return _rebuild, (type(self), self._arguments())


def _rebuild(kind: type[Value], arguments: dict[str, Any]) -> Value:
    return kind(**arguments)


def plain(result: Any) -> Any:
    """Return a float for a result with no dimensions, and an array otherwise."""
    return float(result) if np.ndim(result) == 0 else result
