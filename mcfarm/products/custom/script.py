"""Runs a user's functions along paths, date by date, and checks what they do.

A function sees one date at a time, and the state that it left on the date before. So it has no way
to read a later date, but through memory of its own, which `Script.check` looks for.
"""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcfarm.core import checks
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Cube, Matrix, Vector

RESERVED = ("date", "time", "number", "end")
NO_NUMBER = -1
_CHECKED_PATHS = 64


class Now:
    """What a product's function gets on one date. Its arrays have one number for each path.

    Each observation and each state is an attribute, by its name. A state can be set.

    Attributes:
        date: As the product lists it, in years or as a date.
        time: The same in years from today.
        number: Its position among the product's dates, or among its call's, from 0.
    """

    date: float | datetime.date
    time: float
    number: int

    def __init__(
        self, known: Mapping[str, object], state: dict[str, Vector], running: NDArray[np.bool_]
    ):
        self.__dict__.update(known, _state=state, _running=running)

    def __getattr__(self, name: str) -> Vector:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self.__dict__["_state"]:
            names = [x for x in (*self.__dict__, *self.__dict__["_state"]) if not x.startswith("_")]
            raise InputError(
                f"now has no {name!r}, only {', '.join(names)}. Add it to observes, or to state."
            )
        return self.__dict__["_state"][name]

    def __getitem__(self, key: object) -> NoReturn:
        raise InputError(
            f"now[{checks.brief(key)}] cannot be read, as a product sees one date at a time and "
            "never the future. Read now.name, and keep what later dates need in its state."
        )

    def __setattr__(self, name: str, value: ArrayLike) -> None:
        if name not in self.__dict__["_state"]:
            raise InputError(
                f"now.{name} cannot be set. To carry it, give state={{{name!r}: 0.0}}."
            )
        self.__dict__["_state"][name] = _numbers(f"now.{name}", value, self.__dict__["_running"])

    def end(self, where: ArrayLike) -> None:
        """End the product on the paths where this is true. They still get this date's amount."""
        running = self.__dict__["_running"]
        self.__dict__["_ends"] = self.__dict__.get("_ends", False) | (
            _numbers("The argument of now.end", where, running) != 0
        )


Function = Callable[[Now], ArrayLike | None]


def _numbers(subject: str, given: object, running: NDArray[np.bool_]) -> Vector:
    """Return a new array with a number for each path. It is 0 on those that have ended."""
    values = np.asanyarray(
        given if isinstance(given, np.ndarray) or np.isscalar(given) else _listed(given)
    )
    if values.dtype.kind not in "biuf" or values.shape not in ((), running.shape):
        found = (
            f"has the shape {values.shape}"
            if values.dtype.kind in "biuf"
            else f"is {checks.brief(given)}"
        )
        raise InputError(
            f"{subject} must be one real number, or one for each of the {len(running)} paths, but "
            f"{found}."
        )
    values = np.where(running, checks.unmasked(values) if np.ma.isMA(values) else values, 0.0)
    if not np.abs(values).max() < 1e140:  # or is NaN
        bad = values[~(np.abs(values) < 1e140)]
        raise InputError(
            f"{subject} is {bad[0]:g} on {len(bad)} of {len(running)} paths. Rates can be 0 or "
            "negative on a path: guard each division, root and logarithm."
        )
    return values


def _listed(given: object) -> NDArray[np.generic]:
    try:
        return np.asarray(given)
    except ValueError:  # a ragged list
        return np.array(None)


class Event(NamedTuple):
    """A date on which a product fixes an amount, or may be called, or both."""

    date: float | datetime.date
    time: float
    number: int  # among its dates, or NO_NUMBER
    call_number: int  # likewise among its call's


class Run(NamedTuple):
    """What the functions gave, as if nobody had called the product."""

    amounts: Matrix  # [event, path]
    call_amounts: Matrix  # [event, path]
    states: Cube  # [events passed, state, path]
    running: NDArray[np.bool_]  # [events passed, path]: whether it has not ended itself


@dataclass(frozen=True, eq=False)
class Script:
    """A product's functions, with the dates that are left and the state before those."""

    pays: Function
    call_pays: Function | float
    observations: tuple[str, ...]
    state: Mapping[str, float]
    events: tuple[Event, ...]
    name: str = ""  # the product's, for errors

    def run(self, observed: Cube) -> Run:
        """Run the first events, given observed[observation, event, path]."""
        _, count, paths = observed.shape
        observed = observed.view()
        observed.flags.writeable = False
        amounts, call_amounts = np.zeros((2, count, paths))
        states, running = (
            np.empty((count + 1, len(self.state), paths)),
            np.ones((count + 1, paths), bool),
        )
        states[0] = np.reshape(list(self.state.values()), (-1, 1))
        for k, event in enumerate(self.events[:count]):
            seen = dict(zip(self.observations, observed[:, k], strict=True))
            states[k + 1], running[k + 1] = states[k], running[k]
            if event.number != NO_NUMBER:
                own = seen, states[k + 1], running[k]
                amounts[k], ends = self._called(self.pays, event, event.number, *own)
                running[k + 1] &= ~ends
            if event.call_number == NO_NUMBER:
                continue
            if callable(self.call_pays):  # on a copy, as a call that is not made changes nothing
                own = seen, states[k + 1].copy(), running[k]
                call_amounts[k], _ = self._called(self.call_pays, event, event.call_number, *own)
            else:
                call_amounts[k] = self.call_pays
        return Run(amounts, call_amounts, states, running)

    def check(self, observed: Cube, found: Run) -> None:
        """Refuse functions that give a few of the same paths other results on a second run."""
        some = np.arange(observed.shape[2])[::-2][:_CHECKED_PATHS]
        again = self.run(observed[..., some])
        pairs = zip(again[:2], found[:2], strict=True)
        same = [
            np.isclose(x, y[:, some], 1e-9, 1e-9 * np.abs(y).max(initial=0.0)) for x, y in pairs
        ]
        for k in np.flatnonzero(~np.all(same, axis=(0, 2)))[:1]:
            raise self._error(
                self.events[k],
                "A path's amount changed when it was run again among other paths, so it looks into "
                "other paths or into the future. Use no mean over paths, no random numbers, and no "
                "memory but its state.",
            )

    def _called(
        self,
        function: Function,
        event: Event,
        number: int,
        seen: Mapping[str, Vector],
        states: Matrix,
        running: NDArray[np.bool_],
    ) -> tuple[Vector, NDArray[np.bool_]]:
        """Return the amounts, and where the product ends. `states` is updated in place."""
        state = dict(zip(self.state, states.copy(), strict=True))
        now = Now(
            {**seen, "date": event.date, "time": event.time, "number": number}, state, running
        )
        try:
            result = function(now)
            if result is None:
                raise InputError("Its function returned nothing. Return the amount, or 0.")
            amounts = _numbers("The amount", result, running)
            for row, (name, values) in zip(states, state.items(), strict=True):
                np.copyto(row, _numbers(f"now.{name}", values, running), where=running)
        except InputError as error:
            raise self._error(event, str(error)) from None
        except Exception as error:
            cause = f"Its function raised {type(error).__name__}: {error}"
            if "truth value of an array" in cause:
                cause += " Each number is an array over paths: use np.where and np.maximum."
            if "read-only" in cause:
                cause += ". An observation cannot be changed: give the result a new name."
            raise self._error(event, cause) from error
        return amounts, np.asarray(now.__dict__.get("_ends", False))

    def _error(self, event: Event, cause: str) -> InputError:
        when = f"At {event.date:g} years" if isinstance(event.date, float) else f"On {event.date}"
        if not self.name:
            return InputError(f"{when}: {cause}")
        return InputError(f"Product {self.name!r}: {when}: {cause}", product=self.name)
