"""Checks of users' arguments. Each returns the clean value or names the cause and the mend."""

import difflib
import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mcfarm.errors import InputError

T = TypeVar("T")


def frozen(values: Any) -> NDArray[np.float64]:
    """Return a private, read-only copy, so that nothing the caller does later can change it."""
    copy = np.array(values, dtype=np.float64, order="C")
    copy.flags.writeable = False
    return copy


def array(name: str, values: Any, *, ndim: int | None = None) -> NDArray[np.float64]:
    """Accept finite real numbers."""
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "iufO" or values is None:
            raise TypeError
        result = frozen(unmasked(values) if np.ma.is_masked(values) else given)
    except (TypeError, ValueError):
        wanted = "a number" if ndim == 0 else "numbers, in rows of equal length"
        raise InputError(f"{name} must be {wanted}, not {brief(values)}.") from None
    if ndim is not None and result.ndim != ndim:
        wanted = f"a {ndim}-dimensional array" if ndim else "a single number"
        raise InputError(f"{name} must be {wanted}, but has shape {result.shape}.")
    refuse(name, result, ~np.isfinite(result), "Give a finite number, not NaN or infinity.")
    return result


def unmasked(values: Any) -> NDArray[np.float64]:
    """Convert to reals, with NaN for whatever a masked array hides."""
    return np.ma.filled(np.asanyarray(values, dtype=float), np.nan)


def refuse(name: str, values: NDArray[np.float64], bad: Any, mend: str) -> None:
    """Raise for the first of the values marked bad, naming its position."""
    if np.count_nonzero(bad):
        place = np.unravel_index(np.argmax(bad), values.shape)
        raise InputError(f"{indexed(name, place)} is {values[place]:g}. {mend}")


def not_negative(name: str, values: Any, *, ndim: int | None = None) -> NDArray[np.float64]:
    """Accept finite numbers from zero up."""
    result = array(name, values, ndim=ndim)
    refuse(name, result, result < 0, "It cannot be negative: give zero or more.")
    return result


def number(name: str, value: Any) -> float:
    """Accept one finite number."""
    if type(value) is float and math.isfinite(value):
        return value
    return float(array(name, value, ndim=0))


def positive(name: str, value: Any) -> float:
    """Accept one finite number above zero."""
    if type(value) is float and 0 < value < math.inf:
        return value
    result = array(name, value, ndim=0)
    refuse(name, result, result <= 0, "It must be positive.")
    return float(result)


def rate(name: str, value: Any) -> float:
    """Accept an interest rate or a spread, as a decimal."""
    result = number(name, value)
    if abs(result) >= 1:
        raise InputError(f"{name} is {result:g}. Rates are decimals: write 2.5% as 0.025.")
    return result


def whole(name: str, value: Any, *, least: int, most: int) -> int:
    """Accept a whole number in a range. 1e6 is one; True is not."""
    if isinstance(value, float | np.floating) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {brief(value)}.")
    if not least <= int(value) <= most:
        raise InputError(f"{name} is {value:,}. Give a whole number from {least:,} to {most:,}.")
    return int(value)


def broadcast(**named: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
    """Accept arrays whose shapes fit together."""
    try:
        return np.broadcast_arrays(*named.values())
    except ValueError:
        shapes = ", ".join(f"{name} {np.shape(values)}" for name, values in named.items())
        raise InputError(f"These shapes do not match: {shapes}. Give equal lengths.") from None


def flag(name: str, value: Any) -> bool:
    """Accept True or False. Text such as "receiver" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {brief(value)}.")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Accept one of a few names, and suggest the nearest for a misspelling."""
    if isinstance(value, str) and value in options:
        return value
    raise InputError(unknown(name, value, options))


def unknown(name: str, value: Any, options: Collection[str]) -> str:
    """Say that a name is none of the options."""
    lowered = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(str(value).lower(), lowered, n=1)
    hint = f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(map(repr, list(options)[:12])) + (", ..." if len(options) > 12 else "")
    return f"Unknown {name} {brief(value)}.{hint} Choose from {listed}."


def instance(name: str, value: T, kind: Any, wanted: str) -> T:
    """Accept a value of the given class or protocol."""
    if not isinstance(value, kind) or isinstance(value, type):
        raise InputError(f"{name} must be {wanted}, not {brief(value)}.")
    return value


def indexed(name: str, place: tuple[Any, ...]) -> str:
    """Name an element of an array, as in volatility[2,0]."""
    return f"{name}[{','.join(map(str, place))}]" if place else name


def some(names: Sequence[str], most: int) -> str:
    """List the first few names in a message, and count the rest."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def brief(value: object) -> str:
    """Show a value in a message, cut to one short line."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."
