"""Named stress scenarios."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcfarm import checks, clock, notices
from mcfarm.analytics.calibration.parameters import own
from mcfarm.analytics.risk.factors import shifted_credit, shifted_curve
from mcfarm.analytics.risk.world import World
from mcfarm.errors import InputError
from mcfarm.values import Value


@dataclass(frozen=True, eq=False, kw_only=True)
class Stress(Value):
    """A move of today's market. The model is not calibrated again.

    Args:
        rates: Added to every zero rate. Or {years: shift}, read linearly at each curve's pillars.
        curves: The names of the curves to shift. By default, all.
        hazard_rates: Added to every hazard rate, our own included.
        volatility_scale: Multiplies the model's volatility.
        model_parameters: New values, by their names in `model.parameters`.

    >>> steepener = Stress(rates={2: -0.005, 30: 0.005}, volatility_scale=1.2)
    """

    rates: Any = 0.0
    curves: Collection[str] | None = None
    hazard_rates: float = 0.0
    volatility_scale: float = 1.0
    model_parameters: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.rates, Mapping):
            times = clock.increasing("The times of rates", list(self.rates))
            shifts = (checks.rate("rates", shift) for shift in self.rates.values())
            self._set(rates=dict(zip(times.tolist(), shifts, strict=True)))
        else:
            self._set(rates=checks.rate("rates", self.rates))
        names = [self.curves] if isinstance(self.curves, str) else self.curves
        checks.instance("curves", names, Collection | None, 'a list such as ["discount"]')
        checks.instance(
            "model_parameters", self.model_parameters, Mapping, "a dict of names and values"
        )
        self._set(
            curves=None if names is None else tuple(names),
            hazard_rates=checks.rate("hazard_rates", self.hazard_rates),
            volatility_scale=float(
                checks.not_negative("volatility_scale", self.volatility_scale, ndim=0)
            ),
            model_parameters=dict(self.model_parameters),
        )

    def applied(self, world: World) -> World:
        """Return the stressed world."""
        twist = self.rates if isinstance(self.rates, dict) else {0.0: self.rates}
        moved: dict[str, Any] = {}
        for name in world.curves if self.curves is None else self.curves:
            curve = world.curves[checks.choice("curve", name, world.curves)]
            moved[name] = shifted_curve(
                curve, np.interp(curve.times, list(twist), list(twist.values()))
            )
            times, wanted = np.array([x for x in twist.items() if x[0] > 0]).reshape(-1, 2).T
            reached = (curve.log_discount(times) - moved[name].log_discount(times)) / times
            for n in np.flatnonzero(np.abs(reached - wanted) > np.abs(wanted).max(initial=0) / 4)[
                :1
            ]:
                notices.warn(
                    f"The pillars of the curve {name!r} cannot follow the stress: at {times[n]:g} "
                    f"years it moves by {reached[n]:.2%}, not {wanted[n]:.2%}. Resample it first."
                )
        for name, credit in world.credits.items():
            try:
                moved[name] = shifted_credit(credit, self.hazard_rates)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        for name in self.model_parameters:
            checks.choice("parameter", name, own(world.model))
        model = world.model.scaled(self.volatility_scale).replace(**self.model_parameters)
        return replace(world, model=model).with_sources(moved)
