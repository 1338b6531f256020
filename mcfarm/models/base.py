"""What the rest of mcfarm needs from a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mcfarm.core import checks, timeline
from mcfarm.core.timeline import Times
from mcfarm.core.values import Value, belongs
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Cube, IntVector, Vector
from mcfarm.market.curve import Curve, Curves
from mcfarm.market.observables import Europeans, Observables, OptionSchedule
from mcfarm.models.cube import CubeLayout
from mcfarm.models.paths import GivenNormals, PathGenerator, PathPlan


class Model(Value, ABC):
    """An immutable term-structure model, fitted to today's curves. Only `plan` must be written."""

    curve: Curve
    curves: Curves
    volatility: Any  # the parameters that a stress's volatility_scale multiplies
    tenor: Any = None  # the periods on which the model itself is built, if any
    stochastic_volatility: Value | None = None  # with one, `states` has a "volatility_scale"

    # Whether a path's state, and so each deflated bond over its value today, ignores the curves.
    STATE_IGNORES_CURVES: ClassVar[bool] = False
    # Whether its plan values the options of a `WithEuropeans`. If not, they are regressed.
    VALUES_EUROPEANS: ClassVar[bool] = False

    @abstractmethod
    def plan(self, grid: Vector, observables: Observables) -> PathPlan:
        """Precompute all that evaluating the observables needs, on a grid from `self.grid`."""

    def exercise_probabilities(self, time: float, maturities: Vector, amounts: Vector) -> Vector:
        """Return the probability that a portfolio of bonds has a positive value at `time`.

        There is one for each bond, under its forward measure. Closed-form prices follow from them.
        """
        raise InputError(f"A {type(self).__name__} has no closed form for it. Use mcfarm.price.")

    def formula(self, options: Europeans) -> Callable[[Self], Vector]:
        """Return the options' values [right] as a quick function of the model.

        That model may differ from this one in any parameter but its curves'.
        """
        raise InputError(f"A {type(self).__name__} has no formula for options. Calibrate on paths.")

    def compounding(
        self, options: Europeans, numbers: IntVector, times: Vector
    ) -> tuple[Vector, Vector]:
        """Say how the compounded rates of some options move, from some times to their ends.

        Returns:
            For each number and its time, the deviation of log(rate - strike + shift), and the
            shift. Where the shift is NaN, the deviation is that of the rate itself.
        """
        raise InputError(f"A {type(self).__name__} cannot value options on compounded rates.")

    def strip_value(self, option: OptionSchedule) -> float:
        """Return today's value of an option's payoffs on all its dates, without paths."""
        raise InputError(f"A {type(self).__name__} has no closed form for it. Use mcfarm.price.")

    def with_volatility_pieces(self, starts: Vector) -> tuple[Self, list[str]]:
        """Give the volatility one parameter from each start on. Return their names too."""
        raise InputError(
            f"A {type(self).__name__} cannot be bootstrapped, as no one volatility holds between "
            "two expiries. Fit all the quotes at once."
        )

    def of_currency(self, number: int) -> "Model":
        """Return the model of one of its currencies by itself. The base currency's is this."""
        return self

    def exchange_variances(
        self, first: int, second: int, times: Vector, expiries: Vector, deliveries: Vector
    ) -> Vector:
        """Return the variance of a forward FX rate's logarithm, from each time to its expiry."""
        raise InputError(f"A {type(self).__name__} has no FX rates.")

    def values_today(self, rows: Observables) -> Vector:
        """Evaluate rows whose time is today, and whose terms may await an FX fixing."""
        raise InputError(f"A {type(self).__name__} has no FX rates.")

    def grid(self, times: Vector) -> Vector:
        """Add to the user's times those at which the model has to stop."""
        return times

    def bond_loadings(self, grid: Vector, maturities: Vector) -> Cube | None:
        """Return [step, bond, factor]: how log(P(t, T) / N(t)) loads on a grid's normals, if known.

        They need only be near. Importance sampling and the warning of heavy tails use them.
        """
        return None

    def tail_warning(self, time: float, sampled: float) -> str:
        """Return a warning if moments explode by a time. Paths can sample that log-variance."""
        return ""

    def times_volatility_scale(self, rows: Observables) -> Observables:
        """Return portfolios that are multiplied by the path's stochastic volatility, if any."""
        return rows

    def volatility_forecast(self, times: Vector, later: Vector) -> tuple[Vector, Vector] | None:
        """Return (a, b) if a stochastic volatility's mean at the later times is a x scale^b."""
        return None

    def step_error(self, grid: Vector) -> float:
        """Return a generous guess at the share of an option's price by which the steps bias it."""
        return 0.0

    def check_horizon(self, subject: str, maturity: float) -> None:
        """Refuse what depends on a longer bond than the model has."""

    def check_expiry(self, subject: str, time: float) -> None:
        """Warn if the model cannot give an option that expires then its full volatility."""

    def replace(self, **changes: object) -> Self:
        """Return a checked copy. An as-of date that came from the curve follows a new curve's."""
        inherited = self.curve.as_of is not None and getattr(changes.get("curve"), "as_of", None)
        return super().replace(**({"as_of": None} if inherited else {}) | changes)

    @property
    def free_parameters(self) -> dict[str, float]:
        """The parameters that a calibration moves unless told otherwise: never the curves'."""
        return {name: x for name, x in super().free_parameters.items() if not _is_curve(name)}

    def starting_points(self) -> list[Self]:
        """Return the models from which a calibration searches, this one's parameters first."""
        points = getattr(self.volatility, "starting_points", None)
        return [self.replace(volatility=each) for each in points()] if points else [self]

    def scaled(self, factor: float) -> Self:
        """Return the model with its volatility multiplied."""
        shape = [f"volatility.{name}" for name in getattr(self.volatility, "SHAPE", ())]
        return self.replace(
            **{
                name: factor * value
                for name, value in self.parameters.items()
                if belongs(name, "volatility") and not any(belongs(name, x) for x in shape)
            }
        )

    def risk_neutral(self) -> "Model":
        """Return the same model under the measure whose numeraire is the bank account."""
        return self

    def forwards(self, times: Vector, tenor: Vector) -> Observables:
        """Return the rows [time, period] of a tenor's forward rates."""
        return Observables.forward_rates(self.curves, times[:, None], tenor[:-1], tenor[1:])

    def states(self, times: Vector) -> dict[str, Observables]:
        """Return the model's own variables of the cube, each with rows [time]."""
        return {}

    def evolve(self, times: Times, increments: ArrayLike) -> xr.Dataset:
        """Step the model along your own Brownian increments, eagerly.

        Args:
            times: Increasing years from 0, or dates from today. A LIBOR market model needs
                the tenor's dates among them, and those of any given loadings, up to their end.
            increments: dW[step, factor, path], each with its step's length in years as variance.
                Hull-White has two factors: see its `step_coefficients`. A stochastic volatility
                adds one, last.

        Returns:
            A Dataset of numeraire(time, path). Hull-White adds short_rate(time, path), and a LIBOR
            market model adds forward(time, libor_period, path) and bond(time, maturity, path).
            A stochastic volatility adds volatility_scale(time, path). Rates are decimals a year.
        """
        times = timeline.periods("times", times, self.curves.as_of)
        for missing in np.setdiff1d(self.grid(times), times)[:1]:
            raise InputError(
                f"times must contain {missing:g}, where a forward fixes or the loadings change. "
                "Add it, with an increment for the new step."
            )
        increments = checks.array("increments", increments, ndim=3)
        layout = CubeLayout.of(self, times, self.tenor)
        plan = self.plan(times, layout.observables)
        steps, factors, paths = increments.shape
        if (steps, factors) != (len(times) - 1, plan.factors) or not paths:
            raise InputError(
                f"increments must have shape [step, factor, path] = ({len(times) - 1}, "
                f"{plan.factors}, any number of paths), not {increments.shape}."
            )
        normals = GivenNormals(increments / np.sqrt(np.diff(times))[:, None, None])
        return layout.filled(PathGenerator(plan, normals).observe(range(paths)), range(paths))


def own_parameters(model: Model) -> dict[str, float]:
    """Return the parameters that are not the curves'."""
    return {name: x for name, x in model.parameters.items() if not _is_curve(name)}


def _is_curve(parameter: str) -> bool:
    """FX spots count as curves do: they are the market's, and not the model's own."""
    return any(name in ("curve", "forward_curve", "fx_spot") for name in parameter.split("."))
