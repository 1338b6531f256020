"""What a calibration returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mcfarm import checks, display, notices
from mcfarm.analytics.calibration.search import Problem, Solution, pinned_directions
from mcfarm.analytics.calibration.verdict import noise
from mcfarm.kernels.jit import Matrix
from mcfarm.models.base import Model

_SLOPE_STEP, _CURVATURE_STEP = 1e-3, 1e-4  # relative. The slopes are central differences.
_MOST_NAMED = 4


@dataclass(frozen=True, eq=False)
class Calibration:
    """A fitted model, and how well it fits.

    Attributes:
        model: The model at the end of the search.
        method: "analytic", "bootstrap" or "monte-carlo".
        converged: Whether the fit can be used. If not, `message` says why.
        message: The outcome, in a sentence.
        iterations: How many Jacobians, or bootstrap steps, it took.
        quotes: For each quote, its market and model values and `residual_bp`.
        check: The same on paths that the fit has not seen; None if there was no check.
        parameters: The fitted value of each free parameter.
        bounds_hit: "lower" or "upper", for each parameter that ended at a bound.
        undetermined: Free parameters that no quote depends on. They keep their start.
        products: Each quote's product, for `mcfarm.price`.
    """

    model: Model
    method: str
    converged: bool
    message: str
    iterations: int
    quotes: xr.Dataset
    check: xr.Dataset | None
    parameters: dict[str, float]
    bounds_hit: dict[str, str]
    undetermined: tuple[str, ...]
    products: dict[str, Any]
    _solution: Solution = field(repr=False)

    @property
    def rms_bp(self) -> float:
        """The weighted root mean square of the residuals."""
        return float(self.quotes.rms_bp)

    def __repr__(self) -> str:
        worst = np.abs(self.quotes.residual_bp).idxmax().item()
        miss = self.quotes.residual_bp.sel(quote=worst).item()
        lines = [
            f"{type(self.model).__name__} fitted to {self.quotes.sizes['quote']} quotes "
            f"({self.method}). {self.message}",
            f"RMS {self.rms_bp:.3f} bp. The largest residual is {miss:+z.3f} bp, of {worst}.",
        ]
        if self.check is not None:
            lines.append(
                f"On {self.check.paths:,} fresh paths: RMS {self.check.rms_bp.item():.3f} bp, "
                f"with a standard error of {noise(self.check):.3f} bp a quote."
            )
            if missed := self.check.quote[self.check.residual_bp.isnull()].values.tolist():
                lines.append(
                    f"No fresh path reached the strike of: {checks.some(missed, _MOST_NAMED)}."
                )
        if self._solution.unpinned:
            lines.append(self._not_unique)
        if self.bounds_hit:
            hit = [f"{name} ({side})" for name, side in self.bounds_hit.items()]
            lines.append(f"At a bound: {checks.some(hit, _MOST_NAMED)}.")
        if self.undetermined:
            lines.append(f"No quote depends on: {checks.some(self.undetermined, _MOST_NAMED)}.")
        negative = [k for k, x in self.parameters.items() if x < 0 and "volatility.values" in k]
        if negative:
            named = checks.some(negative, _MOST_NAMED)
            lines.append(f"Negative, which a lower bound of 0 would prevent: {named}.")
        return "\n".join(lines)

    @property
    def _not_unique(self) -> str:
        return (
            f"Other parameters fit as well: the quotes leave {self._solution.unpinned} of their "
            "combinations open. Fix some, or add smoothing."
        )

    def _repr_html_(self) -> str:
        fitted = {"name": list(self.parameters), "value": list(self.parameters.values())}
        facts = {
            "outcome": repr(self),
            "parameters": display.Columns(fitted),
            "model": self.model,
        }
        return display.card("Calibration", facts)

    @cached_property
    def response(self) -> xr.DataArray:
        """[parameter, quote]: how far a new fit would move each parameter if a quote rose 1 bp.

        It follows from the fit's optimality, with the parameters at bounds held there. A Monte
        Carlo fit leaves out the residuals' curvature, which matters little if it fits well.
        """
        found = self._solution
        if found.unpinned:
            notices.warn(f"{self._not_unique} Vegas by quote take the smallest move.")
        problem, x = replace(found.problem, step=_SLOPE_STEP), found.x
        loose = found.sides == ""
        scales = problem.parameters.scales(x)
        simulated = self.method == "monte-carlo" and found.jacobian is not None
        jacobian = found.jacobian if simulated else _central(problem, x)
        assert jacobian is not None
        hessian = jacobian.T @ jacobian
        if self.method == "analytic":
            residuals, curvature = problem.residuals(x), np.zeros_like(hessian)
            _, steps = problem.parameters.neighbours(x, _CURVATURE_STEP * scales)
            for n in np.flatnonzero(loose):
                moved = _central(problem, x + steps * (np.arange(len(x)) == n))
                curvature[n] = residuals @ (moved - jacobian) / steps[n]
            hessian += (curvature + curvature.T) / 2
        pull = jacobian[: len(problem.weights)].T * problem.weights * problem.basket.quote_slopes
        scaled = (hessian * np.outer(scales, scales))[np.ix_(loose, loose)]
        response = np.zeros_like(pull)
        basis = pinned_directions((jacobian * scales)[:, loose])
        inverse = basis @ np.linalg.solve(basis.T @ scaled @ basis, basis.T)
        response[loose] = scales[loose, None] * (inverse @ (scales[:, None] * pull)[loose])
        labels = {"parameter": problem.parameters.moved, "quote": list(problem.basket.quotes)}
        response = problem.parameters.to_model @ response
        return xr.DataArray(response, labels, ("parameter", "quote"), "response")


def _central(problem: Problem, x: Matrix) -> Matrix:
    return (problem.jacobian(x) + problem.jacobian(x, -1.0)) / 2
