"""What the rest of mcfarm needs from a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from mcfarm import checks, clock
from mcfarm.clock import Times
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Cube, OutMatrix, Vector
from mcfarm.kernels.splines import Splines
from mcfarm.market.curve import Curve, Curves
from mcfarm.market.observables import Choices, Europeans, Observables
from mcfarm.models.cube import CubeLayout
from mcfarm.models.paths import PathPlan, Paths
from mcfarm.values import Value, belongs


class Model(Value, ABC):
    """An immutable term-structure model, fitted to today's curves."""

    curve: Curve
    curves: Curves
    volatility: Any
    tenor: Any = None  # the periods on which the model itself is built, if any

    # Whether a path's state, and so each deflated bond over its value today, ignores the curves.
    STATE_IGNORES_CURVES: ClassVar[bool] = False

    @abstractmethod
    def plan(self, grid: Vector, observables: Observables) -> PathPlan:
        """Precompute all that evaluating the observables needs, on a grid from `self.grid`."""

    @abstractmethod
    def exercise_probabilities(self, time: float, maturities: Vector, amounts: Vector) -> Vector:
        """Return the probability that a portfolio of bonds has a positive value at `time`.

        There is one for each bond, under its forward measure. Closed-form prices follow from them.
        """

    @abstractmethod
    def formula(self, options: Europeans) -> Callable[[Any], Vector]:
        """Return the options' values [right] as a quick function of the model.

        That model may differ from this one in any parameter but its curves'.
        """

    def with_volatility_pieces(self, starts: Vector) -> tuple[Self, list[str]]:
        """Give the volatility one parameter from each start on. Return their names too."""
        raise InputError(
            f"A {type(self).__name__} cannot be bootstrapped, as no one volatility holds between "
            "two expiries. Fit all the quotes at once."
        )

    def grid(self, times: Vector) -> Vector:
        """Add to the user's times those at which the model has to stop."""
        return times

    def check_reach(self, subject: str, maturity: float) -> None:
        """Refuse what depends on a longer bond than the model has."""

    def check_expiry(self, subject: str, time: float) -> None:
        """Warn if the model cannot give an option that expires then its full volatility."""

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy. An as-of date that came from the curve follows a new curve's."""
        inherited = self.curve.as_of is not None and getattr(changes.get("curve"), "as_of", None)
        return super().replace(**({"as_of": None} if inherited else {}) | changes)

    @property
    def free_parameters(self) -> dict[str, float]:
        """The parameters that a calibration moves unless told otherwise: never the curves'."""
        return {name: x for name, x in super().free_parameters.items() if not is_curve(name)}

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

    def continuation(self, choices: Choices, times: Vector) -> Splines | None:
        """Return the value of the choices after each time, as a function of state variable 0.

        A model with more state than that returns None, and the values are found by regression.
        """
        return None

    def forwards(self, times: Vector, tenor: Vector) -> Observables:
        """Return the rows [time, period] of a tenor's forward rates."""
        return Observables.forward_rates(self.curves, times[:, None], tenor[:-1], tenor[1:])

    def states(self, times: Vector) -> dict[str, Observables]:
        """Return the model's own variables of the cube, each with rows [time]."""
        return {}

    def evolve(self, times: Times, increments: Any) -> xr.Dataset:
        """Step the model along your own Brownian increments dW[step, factor, path], eagerly.

        The times start at 0, and an increment has the variance of its step's length.
        """
        times = clock.periods("times", times, self.curves.as_of)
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
        normals = _GivenNormals(increments / np.sqrt(np.diff(times))[:, None, None])
        return layout.filled(Paths(plan, normals).observe(range(paths)), range(paths))


def is_curve(parameter: str) -> bool:
    """Tell the name of a model's discount factor from those of its own parameters."""
    return parameter.startswith(("curve.", "forward_curve."))


@dataclass(frozen=True, eq=False)
class _GivenNormals:
    normals: Cube  # [step, factor, path]

    @property
    def fingerprint(self) -> int:
        return id(self)

    def fill(self, out: OutMatrix, first_path: int, paths: int, stage: int) -> None:
        given = self.normals[:, :, first_path : first_path + paths]
        out[:] = 0.0
        out[given.shape[1] :, : given.shape[2]] = given.reshape(-1, given.shape[2])
