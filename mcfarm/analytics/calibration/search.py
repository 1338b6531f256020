"""A calibration as a problem in least squares, and the search for its minimum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from mcfarm.analytics.calibration.basket import Basket
from mcfarm.analytics.calibration.parameters import Parameters
from mcfarm.errors import InputError, SimulationError
from mcfarm.farm.progress import Bar
from mcfarm.kernels.jit import Matrix, Vector
from mcfarm.models.base import Model

Pricer = Callable[[Sequence[Model]], tuple[Matrix, Matrix]]

_AT_BOUND = 1e-3  # of a parameter's scale
_FLAT = 1e-5  # of the steepest slope: finite differences cannot tell less from none
_STEEP = 0.3  # the cosine between the residuals and a parameter's slopes, which is 0 at a minimum
_UNSEEN_BP = 1e-6  # no quote moves this much when the parameter doubles
_FEW, _POLISHED, _POLISHING = 24, 1e-14, 30  # parameters; a share of the cost; iterations


@dataclass
class Problem:
    """The weighted residuals of the quotes, then of the smoothing, as functions of a vector."""

    basket: Basket
    parameters: Parameters
    pricer: Pricer
    step: float  # of finite differences, relative
    refusal: str = ""  # why the model could not be valued at the last such point
    last: dict[bytes, Vector] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.weights = self.basket.column("weight")
        self.rough, self.offsets = self.parameters.roughness()

    def prices(self, x: Vector) -> Vector:
        """Return [quote]. The last result is kept, as its Jacobian comes next."""
        if x.tobytes() not in self.last:
            self.last = {x.tobytes(): self.pricer([self.parameters.at(x)])[0][0]}
        return self.last[x.tobytes()]

    def residuals(self, x: Vector) -> Vector:
        """Return NaN where the model is not valid, which makes the search step back."""
        try:
            misses, _ = self.basket.residuals(self.prices(x))
        except (InputError, SimulationError) as error:
            self.refusal, misses = str(error), np.full(len(self.weights), np.nan)
        return np.append(self.weights * misses, self.rough @ x + self.offsets)

    def jacobian(self, x: Vector, side: float = 1.0) -> Matrix:
        """Return [residual, parameter], from differences of prices."""
        prices = self.prices(x)
        models, steps = self.parameters.neighbours(x, side * self.step * self.parameters.scales(x))
        changes = (self.pricer(models)[0] - prices).T / steps
        slopes = self.weights * self.basket.residuals(prices)[1]
        return np.concatenate([slopes[:, None] * changes, self.rough])

    def rms(self, residuals: Vector) -> float:
        """Return the quotes' weighted root mean square."""
        return float(np.linalg.norm(residuals[: len(self.weights)]) / np.linalg.norm(self.weights))


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a search ended."""

    problem: Problem  # without the parameters that nothing depends on
    x: Vector
    iterations: int
    failure: str  # empty if it converged
    jacobian: Matrix | None = None

    @property
    def cost(self) -> float:
        """The sum of squares, with a floor at rounding."""
        return max(float(np.square(self.problem.residuals(self.x)).sum()), 1e-12)

    @property
    def sides(self) -> Any:
        """[parameter]: "lower" or "upper" where it is at a bound, and "" elsewhere."""
        free = self.problem.parameters
        near = _AT_BOUND * free.scales(self.x)
        return np.select(
            [self.x - free.lows < near, free.highs - self.x < near], ["lower", "upper"], ""
        )

    @property
    def unreached(self) -> list[str]:
        """The quotes with a weight to which the model gives no time value."""
        basket = self.problem.basket
        lost = basket.unreached(self.problem.prices(self.x)) & (self.problem.weights > 0)
        return list(compress(basket.quotes, lost))

    @property
    def stalled(self) -> bool:
        """Whether some parameter's slopes are all 0, or still point along the residuals."""
        if self.jacobian is None or self.cost < _UNSEEN_BP:
            return False
        slopes, residuals = self.jacobian[:, self.sides == ""], self.problem.residuals(self.x)
        lengths = np.linalg.norm(slopes, axis=0) * np.linalg.norm(residuals)
        return bool((np.abs(residuals @ slopes) >= _STEEP * lengths).any())

    @property
    def unpinned(self) -> int:
        """How many combinations of the parameters off their bounds change no residual."""
        if self.jacobian is None:
            return 0
        slopes = (self.jacobian * self.problem.parameters.scales(self.x))[:, self.sides == ""]
        return slopes.shape[1] - pinned_directions(slopes).shape[1]


def pinned_directions(slopes: Matrix) -> Matrix:
    """Return [parameter, direction]: a basis of the moves that the residuals notice."""
    _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    return directions[sizes > _FLAT * sizes.max(initial=0.0)].T


def least_squares(
    problem: Problem, tolerance: float, most: int, shown: Bar, *, polish: bool
) -> Solution:
    """Search by SciPy's trust region, until less than that share of the cost is left to gain.

    With `polish`, a fit of few parameters goes on, so that fits to nearby quotes can be compared.
    """
    from scipy import optimize  # slow to import

    start = _inside(problem.parameters)
    first = problem.jacobian(start)
    seen = np.abs(first).max(axis=0) * problem.parameters.scales(start) > _UNSEEN_BP
    if not seen.any():
        failure = "No quote responds to any free parameter here. Start nearer, or free others."
        return Solution(problem, start, 0, failure)
    prices = problem.prices(start)
    problem = Problem(problem.basket, problem.parameters.only(seen), problem.pricer, problem.step)
    problem.last[start[seen].tobytes()] = prices
    free, point, slopes, count = problem.parameters, start[seen], first[:, seen], 0

    def jacobian(x: Vector) -> Matrix:
        nonlocal point, slopes, count
        point, residuals = x.copy(), problem.residuals(x)
        shown.advance(note=f"iteration {count}: {problem.rms(residuals):.3f} bp")
        # On paths a Jacobian is dear, so the last one judges whether another is worth it.
        if count and polish:
            slopes = problem.jacobian(x)
        if count:
            scaled = slopes * free.scales(x)
            gain = np.square(scaled @ np.linalg.lstsq(scaled, residuals, rcond=_FLAT)[0]).sum()
            polishing = polish and len(x) <= _FEW and count < min(most, _POLISHING)
            if gain < (_POLISHED if polishing else tolerance) * residuals @ residuals:
                raise _Done(Solution(problem, point, count, "", slopes))
            if count == most:
                raise _Done(Solution(problem, point, count, unfinished))
        if count and not polish:
            slopes = problem.jacobian(x)
        count += 1
        return slopes

    unfinished = f"It was still improving at step {most}. Raise max_iterations."
    options = {
        "ftol": _POLISHED if polish else tolerance / 10,
        "xtol": 1e-12,
        "gtol": 1e-10,
        "max_nfev": 20 * most,
    }
    try:
        found = optimize.least_squares(
            *(problem.residuals, point, jacobian, (free.lows, free.highs)),
            x_scale=free.scales(point),
            **options,
        )
    except _Done as done:
        return done.args[0]
    failure = _stuck(problem, found) if found.success else unfinished
    return Solution(problem, found.x, count, failure, found.jac)


class _Done(Exception):
    """Carries a Solution out of SciPy's loop."""


def _inside(parameters: Parameters) -> Vector:
    """Start off the bounds, where the search would crawl and a volatility has no slope."""
    start, room = parameters.start, parameters.highs - parameters.lows
    margin = np.minimum(0.01 * parameters.scales(start), 0.01 * room)
    inside = np.clip(start, parameters.lows + margin, parameters.highs - margin)
    try:
        parameters.at(inside)
    except InputError:
        return start
    return inside


def _stuck(problem: Problem, found: Any) -> str:
    """Tell a minimum from the edge of the valid models, where steps shrink just the same."""
    if not problem.refusal:
        return ""
    free, scales = problem.parameters, problem.parameters.scales(found.x)
    downhill = -found.grad * scales
    step = 1e-3 * scales * downhill / (np.linalg.norm(downhill) or 1.0)
    beyond = problem.residuals(np.clip(found.x + step, free.lows, free.highs))
    if np.isfinite(beyond).all() or -found.grad @ step < 1e-5 * found.cost + 1e-12:
        return ""
    mend = "Start elsewhere, or add bounds."
    return f"It stopped at the edge of the valid models. {mend} Beyond it: {problem.refusal}"
