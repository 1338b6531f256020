"""Named stress scenarios."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mcfarm.analytics.risk.factors import shifted_credit, shifted_curve
from mcfarm.analytics.risk.market_state import MarketState
from mcfarm.core import checks, notices, timeline
from mcfarm.core.values import Value
from mcfarm.errors import InputError
from mcfarm.models.base import own_parameters
from mcfarm.valuation import resolution


@dataclass(frozen=True, eq=False, kw_only=True)
class Stress(Value):
    """A move of today's market. The model is not calibrated again.

    Args:
        rates: Added to every continuous zero rate, as a decimal: 0.01 is 100 bp. Or {years: shift},
            read linearly at each curve's pillars.
        curves: The names of the curves to shift: "discount", "forward", "borrowing", "lending",
            an index's, or one such as "discount USD". By default, all.
        hazard_rates: Added to every hazard rate, our own included, as a decimal a year.
        volatility_scale: Multiplies the model's volatility, and those of any other currencies and
            FX rates.
        fx_spots: For foreign currencies, the share by which each one's price rises: -0.1 is a fall
            of 10% against the base currency.
        model_parameters: New values, by their names in `model.parameters` and in their units.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.0)
    >>> simulation, bond = mc.Simulation(model, [10], paths=64), mc.ZeroBond(10, notional=100)
    >>> risk = mc.sensitivities(simulation, bond, kinds=[], scenarios={"up": mc.Stress(rates=0.01)})
    >>> risk.price.squeeze().values.round(2)  # as it is, and under the stress
    array([74.08, 67.03])
    """

    rates: float | Mapping[float, float] = 0.0
    curves: Collection[str] | None = None
    hazard_rates: float = 0.0
    volatility_scale: float = 1.0
    model_parameters: Mapping[str, float] = field(default_factory=dict)
    fx_spots: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.rates, Mapping):
            times = timeline.increasing("The times of rates", list(self.rates))
            shifts = (checks.rate("rates", shift) for shift in self.rates.values())
            self._set(rates=dict(zip(times.tolist(), shifts, strict=True)))
        else:
            self._set(rates=checks.rate("rates", self.rates))
        names = [self.curves] if isinstance(self.curves, str) else self.curves
        checks.instance("curves", names, Collection | None, 'a list such as ["discount"]')
        checks.instance(
            "model_parameters", self.model_parameters, Mapping, "a dict of names and values"
        )
        moves = checks.instance("fx_spots", self.fx_spots, Mapping, 'a dict such as {"USD": -0.1}')
        scale = checks.not_negative("volatility_scale", self.volatility_scale, ndim=0)
        self._set(
            curves=None if names is None else tuple(names),
            hazard_rates=checks.rate("hazard_rates", self.hazard_rates),
            volatility_scale=float(scale),
            model_parameters=dict(self.model_parameters),
            fx_spots={str(k).upper(): checks.rate(f"fx_spots: {k}", x) for k, x in moves.items()},
        )

    def applied(self, state: MarketState) -> MarketState:
        """Return the stressed state."""
        twist = self.rates if isinstance(self.rates, Mapping) else {0.0: self.rates}
        moved, credits = {}, {}
        for name in state.curves if self.curves is None else self.curves:
            curve = state.curves[checks.choice("curve", name, state.curves)]
            shifts = np.interp(curve.times, list(twist), list(twist.values()))
            moved[name] = shifted_curve(curve, shifts)
            times, wanted = np.array([x for x in twist.items() if x[0] > 0]).reshape(-1, 2).T
            reached = (curve.log_discount(times) - moved[name].log_discount(times)) / times
            missed = np.abs(reached - wanted) > np.abs(wanted).max(initial=0) / 4
            for n in np.flatnonzero(missed)[:1]:
                notices.warn(
                    f"The pillars of the curve {name!r} cannot follow the stress: at {times[n]:g} "
                    f"years it moves by {reached[n]:.2%}, not {wanted[n]:.2%}. Resample it first."
                )
        for name, credit in state.credits.items():
            try:
                credits[name] = shifted_credit(credit, self.hazard_rates)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        for name in self.model_parameters:
            checks.choice("parameter", name, own_parameters(state.model))
        foreign = state.model.curves.currencies[1:]
        for name in self.fx_spots.keys() - set(foreign):
            raise InputError(
                f"fx_spots: {name} is not one of the model's foreign currencies, which are "
                f"{', '.join(foreign) or 'none'}. Name one, with the share by which it rises."
            )
        model = state.model.scaled(self.volatility_scale).replace(**self.model_parameters)
        return (
            replace(state, model=model, credits=credits)
            .with_curves(moved)
            .with_fx_moves(self.fx_spots)
        )


def stressed(base: MarketState, scenarios: Mapping[str, Stress] | None) -> dict[str, MarketState]:
    """Return the market as it is, and then under each stress, which must suit it."""
    wanted, states = 'a dict such as {"up": mcfarm.Stress(rates=0.01)}', {"base": base}
    checks.instance("scenarios", scenarios, Mapping | None, wanted)
    for name, stress in (scenarios or {}).items():
        if checks.instance("A scenario's name", name, str, "text") in states:
            raise InputError('The scenario "base" is the market as it is. Rename yours.')
        with resolution.about(name, "Scenario"):
            states[name] = checks.instance("It", stress, Stress, "a mcfarm.Stress").applied(base)
    return states
