"""Places input errors, and gathers them so that one reading lists them all."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from mcfarm.errors import InputError

T = TypeVar("T")

_MOST_SHOWN = 200


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a place before the message of any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


class Problems(list[str]):
    """The errors found so far."""

    @contextmanager
    def noted(self, place: object = None) -> Iterator[None]:
        """Note an input error, and go on after the block."""
        try:
            yield
        except InputError as error:
            self.append(str(error) if place is None else f"{place}: {error}")

    def attempt(self, read: Callable[[], T], otherwise: T) -> T:
        """Return a stand-in for what cannot be read, so that the rest can still be checked."""
        with self.noted():
            return read()
        return otherwise

    def refuse(self) -> None:
        """Raise them all, if there are any."""
        found = list(dict.fromkeys(self))
        if len(found) > _MOST_SHOWN:
            found[_MOST_SHOWN:] = [f"... and {len(found) - _MOST_SHOWN:,} more."]
        if len(found) > 1:
            raise InputError("\n".join([f"There are {len(set(self)):,} problems.", *found]))
        if found:
            raise InputError(found[0])


@dataclass
class Findings:
    """All that a reading finds besides its values and its warnings."""

    problems: Problems = field(default_factory=Problems)
    skipped: list[str] = field(default_factory=list)  # rows and columns that gave nothing
    remarks: list[str] = field(default_factory=list)  # how something was read
    currencies: dict[str, str] = field(default_factory=dict)  # and where each is first stated
