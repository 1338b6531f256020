"""Which of a model's parameters a fit moves, within what bounds, and how smoothly."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.analytics.calibration.basket import BASIS_POINT
from mcfarm.core import checks
from mcfarm.core.values import belongs
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.models.base import Model, own_parameters

Names = Collection[str]
Bounds = Mapping[str, tuple[float | None, float | None]]
Smoothing = float | Mapping[str, float]

_MOST = 2000
_PLUS = " + "
_SMALLEST_SCALE, _SMALLEST_SMILE_SCALE = 1e-3, 0.2
_ONLY_BY_NAME = {"stochastic_volatility.mean_reversion"}  # no group's name frees it


def under(option: str, group: object, names: Names) -> list[str]:
    """Return the parameter with a name, or all those under it."""
    found = [name for name in names if isinstance(group, str) and belongs(name, group)]
    if not found:
        groups = [re.split(r"[.\[]", name)[0] for name in names]
        checks.choice(f"parameter in {option}:", group, dict.fromkeys([*groups, *names]))
    return found


@dataclass(frozen=True, eq=False)
class Parameters:
    """The free parameters of a model, as a vector.

    Where a sum cannot be negative, it replaces its first term in the vector, as in "a + d". The
    search can then slide along that edge, as along any bound.
    """

    model: Model
    names: list[str]
    lows: Vector  # [element]
    highs: Vector  # [element]
    penalties: list[tuple[str, str, float]]  # neighbours, and the weight of their difference

    @classmethod
    def of(
        cls,
        model: Model,
        free: Names | None,
        fixed: Names,
        bounds: Bounds | None,
        smoothing: Smoothing,
    ) -> Self:
        """Check the options of `calibrate`."""
        values, ranges = own_parameters(model), model.ranges
        chosen = set(model.free_parameters) if free is None else _expanded("free", free, values)
        held = _expanded("fixed", fixed, values)
        held |= _ONLY_BY_NAME.difference([free] if isinstance(free, str) else free or ())
        names = [name for name in values if name in chosen - held]
        wanted = 'a dict such as {"mean_reversion": (0, 0.1)}'
        for group, pair in checks.instance("bounds", bounds or {}, Mapping, wanted).items():
            low, high = _pair(group, pair)
            for name in under("bounds", group, values):
                ranges[name] = max(low, ranges[name][0]), min(high, ranges[name][1])
                if not ranges[name][0] < ranges[name][1]:
                    raise InputError(
                        f"The bounds of {name} leave it no room. Widen them, or make it fixed."
                    )
        if not 1 <= len(names) <= _MOST:
            raise InputError(
                f"{len(names):,} parameters are free. Use free= and fixed= to leave 1 to {_MOST:,}."
            )
        penalties = list(_penalties(smoothing, values, names))
        terms = [f"volatility.{name}" for name in getattr(model.volatility, "SUM", ())]
        for name in [x for x in terms if x in names and np.isinf(ranges[x]).all()][:1]:
            total = _PLUS.join([name, *(term for term in terms if term != name)])
            names[names.index(name)], ranges[total] = total, (0.0, np.inf)
        lows, highs = np.array([ranges[name] for name in names]).T
        return cls(model, names, lows, highs, penalties)

    @property
    def moved(self) -> list[str]:
        """The model's name for what each element moves."""
        return [name.partition(_PLUS)[0] for name in self.names]

    @property
    def to_model(self) -> Matrix:
        """[parameter, element]: the derivative of each `moved` parameter by each element."""
        matrix, moved = np.eye(len(self.names)), self.moved
        for row, name in enumerate(self.names):
            matrix[row] -= np.isin(moved, name.split(_PLUS)[1:])
        return matrix

    @property
    def start(self) -> Vector:
        """The model's values, moved inside the bounds."""
        values = self.model.parameters
        sums = [sum(values[term] for term in name.split(_PLUS)) for name in self.names]
        return np.clip(sums, self.lows, self.highs)

    def at(self, x: Vector) -> Model:
        """Return the model with these values."""
        return self.model.replace(**self._values(x))

    def _values(self, x: Vector) -> dict[str, float]:
        values = dict(zip(self.names, x.tolist(), strict=True))
        for name in (name for name in self.names if _PLUS in name):
            first, *rest = name.split(_PLUS)
            others = sum(values.get(term, self.model.parameters[term]) for term in rest)
            values[first] = values.pop(name) - others
        return values

    def starting_points(self) -> list[Self]:
        """Return the same choice from each start that the fixed parameters allow."""
        first, *others = self.model.starting_points()
        here = replace(self, model=first)
        return [here, *here._moved_to(others)]

    def higher_volatility_starts(self) -> Iterator[Self]:
        """Yield starts with more and more volatility."""
        here = self.starting_points()[0]
        return here._moved_to(here.model.scaled(factor) for factor in (4, 16))

    def _moved_to(self, models: Iterable[Model]) -> Iterator[Self]:
        for other in models:
            with suppress(InputError):
                moved = self.model.replace(**{name: other.parameters[name] for name in self.moved})
                (point := replace(self, model=moved)).at(point.start)
                yield point

    def only(self, kept: NDArray[np.bool_]) -> Self:
        """Keep free the elements that are marked, and hold the others at their start."""
        names = [name for name, keep in zip(self.names, kept, strict=True) if keep]
        model = self.at(self.start)
        return replace(self, model=model, names=names, lows=self.lows[kept], highs=self.highs[kept])

    def scales(self, x: Vector) -> Vector:
        """Return the size against which a change of each counts as large."""
        of_smile = [belongs(name, "stochastic_volatility") for name in self.names]
        return np.maximum(np.abs(x), np.where(of_smile, _SMALLEST_SMILE_SCALE, _SMALLEST_SCALE))

    def bumped(self, x: Vector, steps: Vector) -> tuple[list[Model], Vector]:
        """Move each parameter in turn by its step or, where that is not valid, against it.

        Return a model for each, and [element] of the steps that were taken.
        """
        models, taken, base, before = [], steps.copy(), self.at(x), self._values(x)

        def moved(n: int) -> Model:
            after = self._values(x + taken * (np.arange(len(x)) == n))
            return base.replace(**{name: y for name, y in after.items() if y != before[name]})

        for n in range(len(x)):
            room = self.highs[n] - x[n], x[n] - self.lows[n]
            if abs(steps[n]) > room[int(steps[n] < 0)]:
                size = min(abs(steps[n]), max(room))
                taken[n] = size if room[0] > room[1] else -size
            try:
                models.append(moved(n))
            except InputError:
                taken[n] = -taken[n]
                models.append(moved(n))
        return models, taken

    def smoothing_terms(self) -> tuple[Matrix, Vector]:
        """Return A[penalty, element] and b[penalty]: A x + b are the smoothing's residuals."""
        columns, values = {name: n for n, name in enumerate(self.names)}, self.model.parameters
        rows = len(self.penalties)
        matrix, offsets = np.zeros((rows, len(columns))), np.zeros(rows)
        for row, (first, second, weight) in enumerate(self.penalties):
            for name, slope in ((first, -weight / BASIS_POINT), (second, weight / BASIS_POINT)):
                if name in columns:
                    matrix[row, columns[name]] = slope
                else:
                    offsets[row] += slope * values[name]
        return matrix, offsets


def _expanded(option: str, given: Names, names: Names) -> set[str]:
    given = [given] if isinstance(given, str) else given
    checks.instance(option, given, Collection, 'a list of names, such as ["mean_reversion"]')
    return {name for group in given for name in under(option, group, names)}


def _pair(group: str, pair: object) -> tuple[float, float]:
    if not isinstance(pair, Sequence) or isinstance(pair, str) or len(pair) != 2:
        raise InputError(f"The bounds of {group} must be (low, high), not {checks.brief(pair)}.")
    low, high = (
        infinity if x is None or x == infinity else checks.number(f"A bound of {group}", x)
        for x, infinity in zip(pair, (-np.inf, np.inf), strict=True)
    )
    return low, high


def _penalties(smoothing: Smoothing, names: Names, free: Names) -> Iterator[tuple[str, str, float]]:
    """Yield each pair of neighbours in an array of parameters, if one is free, and its weight."""
    given = smoothing.items() if isinstance(smoothing, Mapping) else [(None, smoothing)]
    weights = {
        name: float(checks.not_negative("smoothing", weight, ndim=0))
        for group, weight in given
        for name in (names if group is None else under("smoothing", group, names))
    }
    for name, weight in weights.items():
        array, _, subscript = name.removesuffix("]").partition("[")
        index = tuple(map(int, subscript.split(","))) if subscript and weight else ()
        for axis in range(len(index)):
            following = checks.indexed(array, tuple(n + (k == axis) for k, n in enumerate(index)))
            if following in names and (name in free or following in free):
                yield name, following, weight
