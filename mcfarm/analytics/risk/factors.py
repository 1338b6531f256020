"""What sensitivities are taken to, and how quotes move those factors."""

import datetime
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mcfarm import clock
from mcfarm.analytics.calibration.basket import BASIS_POINT
from mcfarm.analytics.calibration.parameters import own
from mcfarm.analytics.calibration.result import Calibration
from mcfarm.analytics.risk.world import World
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Vector
from mcfarm.market import piecewise
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve
from mcfarm.market.origin import origin_of

KINDS = ("delta", "quote_delta", "vega", "quote_vega", "credit_delta", "cds_delta")
_PARAMETER_STEP = 0.01  # relative
_SMALLEST_STEP = 1e-5


@dataclass(frozen=True)
class Label:
    """A factor's place in the result."""

    kind: str
    source: str  # a curve, a credit, or "model"
    bucket: str

    def __str__(self) -> str:
        source = "" if self.kind.endswith("vega") else f"{self.source} "
        return f"{self.kind}: {source}{self.bucket}"


@dataclass(frozen=True, eq=False)
class Bump:
    """Two worlds that differ in one factor by `width` basis points."""

    up: World
    down: World
    width: float


Mover = Callable[[World], Bump]


def shifted_curve(curve: Curve, shifts: Vector) -> Curve:
    """Add to the zero rates at the pillars."""
    return curve.replace(discount_factors=curve.discount_factors * np.exp(-shifts * curve.times))


def shifted_credit(credit: Credit, shifts: Any) -> Credit:
    """Add to the hazard rates."""
    hazard = credit.hazard_rate
    if isinstance(hazard, piecewise.Piecewise):
        return credit.replace(hazard_rate=hazard.replace(values=hazard.values + shifts))
    return credit.replace(hazard_rate=hazard + float(np.sum(shifts)))


def direct(world: World) -> dict[Label, Mover]:
    """Return the factors that the calculations read: zero rates, parameters and hazard rates."""
    movers: dict[Label, Mover] = {
        label: partial(_bump, partial(_move_source, label.source, place), BASIS_POINT)
        for label, place, _ in _pillars(world)
    }
    for name in own(world.model):
        movers[Label("vega", "model", name)] = partial(_bump_parameter, name)
    return movers


def by_quote(world: World, kinds: Any) -> Iterator[tuple[Label, dict[Label, float]]]:
    """Yield each quote of a bootstrap, and how far the pillars move as it does.

    Curves that were built on the quote's curve are bootstrapped again too. A curve with several
    roles moves in all of them, and is listed under the first.
    """
    sources: dict[str, Any] = world.curves | world.credits
    origins = {name: origin for name, x in sources.items() if (origin := origin_of(x))}
    for name, origin in origins.items():
        kind = "quote_delta" if name in world.curves else "cds_delta"
        roles = [other for other in origins if sources[other] == sources[name]]
        roles = roles if name in world.curves else [name]
        if kind not in kinds or roles[0] != name:
            continue
        for bucket, quote in origin.quotes.items():
            step = BASIS_POINT if kind == "quote_delta" else min(BASIS_POINT, quote / 2)
            ends = []
            for shift in (step, -step):
                quotes = origin.quotes | {bucket: quote + shift}
                built = origin.bootstrap(quotes, discount_curve=origin.discount_curve)
                moved = dict.fromkeys(roles, built)
                for other, its in origins.items():
                    if its.discount_curve == sources[name]:
                        moved[other] = its.bootstrap(its.quotes, discount_curve=moved[name])
                ends.append({label: x for label, _, x in _pillars(world, moved)})
            moves = {label: (x - ends[1][label]) / (2 * step) for label, x in ends[0].items()}
            yield Label(kind, name, bucket), moves


def by_calibration(world: World, fit: Calibration) -> Iterator[tuple[Label, dict[Label, float]]]:
    """Yield each quote of a calibration, and how far the parameters move as it does."""
    if not fit.converged:
        raise InputError(f"The calibration cannot carry vegas to its quotes. {fit.message}")
    if own(fit.model) != own(world.model):
        raise InputError("The simulation's model is not the calibrated one. Use calibration.model.")
    names = [Label("vega", "model", name) for name in fit.response.parameter.values.tolist()]
    for quote, moves in zip(fit.products, fit.response.values.T, strict=True):
        yield (
            Label("quote_vega", "model", quote),
            dict(zip(names, moves / BASIS_POINT, strict=True)),
        )


def _pillars(world: World, only: Any = None) -> Iterator[tuple[Label, int, float]]:
    """Yield the label, the place and the value of each zero rate and hazard rate."""
    as_of = world.model.curves.as_of
    for name, source in (only or world.curves | world.credits).items():
        if isinstance(source, Curve):
            for place in np.flatnonzero(source.times > clock.TOLERANCE).tolist():
                time = source.times[place]
                rate = -np.log(source.discount_factors[place]) / time
                yield Label("delta", name, _bucket(time, as_of)), place, rate
        else:
            starts, rates = piecewise.pieces("hazard_rate", source.hazard_rate, as_of)
            for place, start in enumerate(starts):
                bucket = f"from {_bucket(start, as_of)}"
                yield Label("credit_delta", name, bucket), place, rates[place]


def _bucket(time: float, as_of: datetime.date | None) -> str:
    if as_of and clock.same_time(time, round(365 * time) / 365):
        return str(as_of + datetime.timedelta(round(365 * time)))
    return f"{round(time, 8):.10g}Y"


def _move_source(name: str, place: int, world: World, step: float) -> World:
    if name in world.curves:
        shifts = step * (np.arange(len(world.curves[name].times)) == place)
        return world.with_sources({name: shifted_curve(world.curves[name], shifts)})
    count = np.size(getattr(world.credits[name].hazard_rate, "values", 0.0))
    moved = shifted_credit(world.credits[name], step * (np.arange(count) == place))
    return world.with_sources({name: moved})


def _bump_parameter(name: str, world: World) -> Bump:
    value = world.model.parameters[name]

    def move(world: World, step: float) -> World:
        return replace(world, model=world.model.replace(**{name: value + step}))

    return _bump(move, max(_PARAMETER_STEP * abs(value), _SMALLEST_STEP), world)


def _bump(move: Callable[[World, float], World], step: float, world: World) -> Bump:
    """Move both ways or, at the edge of what is valid, one way."""
    with suppress(InputError):
        up = move(world, step)
        try:
            return Bump(up, move(world, -step), 2 * step / BASIS_POINT)
        except InputError:
            return Bump(up, world, step / BASIS_POINT)
    return Bump(world, move(world, -step), step / BASIS_POINT)
