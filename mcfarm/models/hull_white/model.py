"""The Hull-White model as users see it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mcfarm.core import checks, timeline
from mcfarm.core.timeline import Times
from mcfarm.core.values import plain
from mcfarm.kernels.jit import Cube, IntVector, Vector
from mcfarm.market import piecewise
from mcfarm.market.curve import Curve, Curves
from mcfarm.market.observables import Europeans, Observables, OptionSchedule
from mcfarm.market.piecewise import Piecewise
from mcfarm.models.base import Model
from mcfarm.models.hull_white import induction
from mcfarm.models.hull_white.equivalent import HullWhiteVolatility
from mcfarm.models.hull_white.exercise import exercise_probabilities, option_values
from mcfarm.models.hull_white.plan import HullWhitePlan
from mcfarm.models.hull_white.process import Process
from mcfarm.models.lmm.model import LiborMarketModel
from mcfarm.models.lmm.stochastic_volatility import Measure


@dataclass(frozen=True, eq=False)
class HullWhite(Model):
    """The one-factor Gaussian short rate, fitted to the curve and stepped exactly.

    Under the measure whose numeraire N(t) is the bank account,

        dr = (theta(t) - a(t) r) dt + sigma(t) dW

    as in Hull and White (1990), "Pricing interest-rate-derivative securities". A path carries
    x = r - E r and its integral y. With A(s, t) the integral of a from s to t,

        B(t, T) = integral from t to T of exp(-A(t, u)) du
        r(t)    = x + f(0, t) + Cov(x, y)
        N(t)    = exp(y + Var(y) / 2) / P(0, t)
        P(t, T) = P(0, T) / P(0, t) exp(-B x - B Cov(x, y) - B^2 Var(x) / 2),  B = B(t, T)

    The pair (x, y) is Gaussian, so two normals make a step of any length without bias. The module
    `process` states that step.

    Args:
        curve: The discount curve, P(0, t).
        mean_reversion: a(t), a rate a year: a number or a Piecewise. It may be zero or negative.
        volatility: sigma(t), absolute, over one year: a number or a Piecewise. 0.01 is 100 bp.
        forward_curve: The curve that projects rates, at a deterministic basis to `curve`.
        read_curves_at: Years or dates (a tenor, say) at which alone both curves are read. They are
            interpolated log-linearly between.
        as_of: Today, so that times may be dates. By default, the curves' as-of date.

    >>> model = HullWhite(Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> round(model.short_rate_variance(0, 1), 10)
    9.51626e-05
    >>> model.replace(volatility=0.012).parameters["volatility"]
    0.012
    """

    curve: Curve
    _: KW_ONLY
    mean_reversion: float | Piecewise
    volatility: float | Piecewise
    forward_curve: Curve | None = None
    read_curves_at: Times | None = None
    as_of: timeline.Date | None = None
    curves: Curves = field(init=False, repr=False)
    _process: Process = field(init=False, repr=False)

    _PARAMETERS: ClassVar[tuple[str, ...]] = (
        "curve",
        "forward_curve",
        "mean_reversion",
        "volatility",
    )
    _RANGES: ClassVar[tuple[tuple[str, float, float], ...]] = (("volatility", 0.0, np.inf),)
    STATE_IGNORES_CURVES = True

    def __post_init__(self) -> None:
        curves = Curves.of(self.curve, self.forward_curve, self.as_of)
        as_of = curves.as_of
        if self.read_curves_at is not None:
            times = timeline.increasing("read_curves_at", self.read_curves_at, as_of)
            discount, projection = (x.resample(times) for x in (curves.discount, curves.projection))
            curves = Curves(discount, projection, as_of, curves.projected_on)
            self._set(read_curves_at=times)
        a = piecewise.checked("mean_reversion", self.mean_reversion)
        sigma = piecewise.checked("volatility", self.volatility)
        self._set(mean_reversion=a, volatility=sigma, as_of=as_of, curves=curves)
        self._set(_process=Process.of(a, sigma, as_of))

    def short_rate_variance(self, time: Times, maturity: Times) -> Any:
        """Return the variance of r(maturity) given r(time).

        Args:
            time: Years from today, or a date; or an array of either.
            maturity: Likewise, at or after `time`. The two broadcast together.

        Returns:
            The variance of the rate as a decimal: a float, or an array in the broadcast shape.
        """
        return plain(self._process.transition(*self._span(time, maturity)).xx)

    def bond_variance(self, time: Times, maturity: Times) -> Any:
        """Return the variance of log P(time, maturity), seen from today.

        Args:
            time: Years from today, or a date; or an array of either.
            maturity: Likewise, at or after `time`. The two broadcast together.

        Returns:
            B(time, maturity)^2 Var r(time): a float, or an array in the broadcast shape.
        """
        time, maturity = self._span(time, maturity)
        duration = self._process.duration(time, maturity)
        return plain(duration**2 * self._process.transition(0.0, time).xx)

    def bond(self, time: Times, maturity: Times, *, short_rate: ArrayLike) -> Any:
        """Return the zero bond P(time, maturity) on the discount curve, given r(time).

        Args:
            time: Years from today, or a date; or an array of either.
            maturity: Likewise, at or after `time`.
            short_rate: r(time), a decimal a year. All three broadcast together.

        Returns:
            The value then of 1 paid at `maturity`: a float, or an array in the broadcast shape.
        """
        time, maturity = self._span(time, maturity)
        short_rate = checks.array("short_rate", short_rate)
        checks.broadcast(time=time, maturity=maturity, short_rate=short_rate)
        x = short_rate - self._mean_short_rate(time)
        return plain(self._process.bonds(self.curves.discount, time, maturity, x))

    def theta(self, time: Times) -> Any:
        """Return theta(t) = a(t) f(0, t) + Var r(t), between the curve's pillars.

        At a pillar f(0, t) jumps, and r jumps with it: theta has a point mass there, which
        `step_coefficients` includes.

        Args:
            time: Years from today, or a date; or an array of either.

        Returns:
            The drift of the decimal rate in a year: a float, or an array in the shape of `time`.
        """
        time = timeline.years("time", time, self.curves.as_of)
        a = self._process.reversions[timeline.interval_of(self._process.starts, time)]
        forward = self.curves.discount.instantaneous_forward(time)
        return plain(a * forward + self._process.transition(0.0, time).xx)

    def step_coefficients(self, times: Times) -> xr.Dataset:
        """Return the exact step of the state (short_rate, log_numeraire) as an Euler step.

        The state changes by (drift + drift_slope x r) dt + factor_loadings . dW, where r is the
        short rate at the start of the step and dW is what `evolve` takes.

        Args:
            times: The bounds of the steps: increasing years from 0, or dates from today.

        Returns:
            A Dataset of drift(step, state), drift_slope(step, state) and factor_loadings(step,
            state, factor), for dt in years. The coordinates start and end bound each step.
        """
        times = timeline.periods("times", times, self.curves.as_of)
        length = np.diff(times)[:, None]
        step = self._process.transition(times[:-1], times[1:])
        log_numeraire = self._process.transition(0.0, times).yy / 2
        log_numeraire -= self.curves.discount.log_discount(times)
        means = np.column_stack([self._mean_short_rate(times), log_numeraire])  # [time, state]
        slope = np.column_stack([step.decay - 1, step.duration]) / length
        dims = ("step", "state")
        return xr.Dataset(
            {
                "drift": (dims, np.diff(means, axis=0) / length - slope * means[:-1, :1]),
                "drift_slope": (dims, slope),
                "factor_loadings": ((*dims, "factor"), step.root / np.sqrt(length[..., None])),
            },
            coords={
                "state": ["short_rate", "log_numeraire"],
                "start": ("step", times[:-1]),
                "end": ("step", times[1:]),
            },
        )

    def to_lmm(self, tenor: Times, *, measure: Measure = "spot") -> LiborMarketModel:
        """Return the one-factor LIBOR market model in which the tenor's forwards move as here.

        It is lognormal with displacement 1 / accrual. Its drift is then deterministic, so Euler
        steps are exact.

        Args:
            tenor: The bounds of the periods: increasing years from 0, or dates from today.
            measure: "spot" or "terminal".

        Returns:
            A LiborMarketModel on the same curves, in which the forward from S to E has the
            volatility sigma(t) exp(-A(t, S)) B(S, E).
        """
        as_of = self.curves.as_of
        tenor = timeline.periods("tenor", tenor, as_of)
        a, sigma = (
            Piecewise(*piecewise.pieces("", x, as_of)) if isinstance(x, Piecewise) else x
            for x in (self.mean_reversion, self.volatility)
        )
        return LiborMarketModel(
            self.curves.discount,
            forward_curve=self.forward_curve and self.curves.projection,
            tenor=tenor,
            volatility=HullWhiteVolatility(a, sigma),
            displacement=1 / np.diff(tenor),
            measure=measure,
            scheme="euler",
            as_of=as_of,
        )

    def plan(self, grid: Vector, observables: Observables) -> HullWhitePlan:
        """Precompute the steps, the bridges and each observable's exponentials."""
        return HullWhitePlan.of(self._process, self.curves.discount, grid, observables)

    def bond_loadings(self, grid: Vector, maturities: Vector) -> Cube:
        """Over a step, the log moves by -(B e1 + e2), whose variance grows as the time cubed."""
        begins, ends = grid[:-1, None], grid[1:, None]
        root = self._process.transition(begins, ends).root  # [step, 1, noise, factor]
        durations = self._process.duration(ends, np.maximum(maturities, ends))[..., None]
        shares = np.clip((maturities - begins) / (ends - begins), 0, 1)[..., None] ** 1.5
        return np.asarray(-shares * (durations * root[:, :, 0] + root[:, :, 1]))

    def rolled_back(self, option: OptionSchedule) -> induction.Rollback:
        """Roll the option back on a grid of x."""
        return induction.rolled_back(self._process, self.curves.discount, option)

    def states(self, times: Vector) -> dict[str, Observables]:
        """Offer the short rate: x plus its mean."""
        return {"short_rate": Observables.state(times, 0, shifts=self._mean_short_rate(times))}

    def exercise_probabilities(self, time: float, maturities: Vector, amounts: Vector) -> Vector:
        """Integrate over x(time), of which every bond is an exponential."""
        values = amounts * self.curves.discount.discount(maturities)
        return exercise_probabilities(values, np.sqrt(self.bond_variance(time, maturities)))

    def formula(self, options: Europeans) -> Callable[["HullWhite"], Vector]:
        """Use Jamshidian's decomposition, which is exact."""
        values = options.amounts * self.curves.discount.discount(options.maturities)
        times = options.times[:, None]

        def value(model: HullWhite) -> Vector:
            deviations = np.sqrt(model._process.transition(0.0, times).xx)
            durations = model._process.duration(times, options.maturities)
            spreads = durations * deviations
            if options.compounded.any():
                inside = model._process.transition(times, options.maturities).yy
                spreads = np.sqrt(spreads**2 + inside * options.compounded[:, None])
            return option_values(values, spreads)

        return value

    def compounding(
        self, options: Europeans, numbers: IntVector, times: Vector
    ) -> tuple[Vector, Vector]:
        """The growth is lognormal. If it is overnight, its logarithm is the integral of r.

        Between two fixings of term rates, it moves as P(t, the next rate's start) / P(t, end).
        """
        process, ends = self._process, options.maturities[:, -1]
        variances = process.transition(times, ends[numbers]).yy.copy()
        for n, (fixings, starts) in options.resets.items():
            since = np.clip(times[numbers == n, None], np.append(0.0, fixings[:-1]), fixings)
            durations = process.duration(fixings, ends[n]) - process.duration(fixings, starts)
            variances[numbers == n] = process.transition(since, fixings).xx @ durations**2
        strikes = -options.amounts[:, 1:].sum(axis=1) / options.annuities.sum(axis=1)
        return np.sqrt(variances), strikes[numbers]

    def strip_value(self, option: OptionSchedule) -> float:
        """Integrate each payoff over x."""
        return induction.strip_value(self._process, self.curves.discount, option)

    def with_volatility_pieces(self, starts: Vector) -> tuple[Self, list[str]]:
        """Read sigma at each start."""
        sigmas = self._process.sigmas[timeline.interval_of(self._process.starts, starts)]
        names = [f"volatility.values[{n}]" for n in range(len(starts))]
        return self.replace(volatility=Piecewise(starts, sigmas)), names

    def _mean_short_rate(self, times: Vector) -> Vector:
        forward = self.curves.discount.instantaneous_forward(times)
        return np.asarray(forward + self._process.transition(0.0, times).xy)

    def _span(self, time: Times, maturity: Times) -> tuple[Vector, Vector]:
        time = timeline.years("time", time, self.curves.as_of)
        maturity = timeline.years("maturity", maturity, self.curves.as_of)
        timeline.in_order(time=time, maturity=maturity)
        return time, maturity
