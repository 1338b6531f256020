"""The LIBOR market model as users see it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from mcfarm.core import checks, memory, notices, timeline
from mcfarm.core.timeline import Times
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Cube, IntVector, Matrix, Vector
from mcfarm.market.curve import Curve, Curves
from mcfarm.market.observables import Europeans, Observables
from mcfarm.models.base import Model
from mcfarm.models.correlation import Correlation, CorrelationMatrix
from mcfarm.models.lmm import drift
from mcfarm.models.lmm.frozen_weights import FrozenWeights
from mcfarm.models.lmm.plan import LmmPlan, WithOwnPlan
from mcfarm.models.lmm.specification import Dynamics, Scheme, Specification
from mcfarm.models.lmm.stochastic_volatility import Measure, StochasticVolatility
from mcfarm.models.lmm.volatility_step import SCALED, VOLATILITY_SCALE
from mcfarm.models.volatility import Loadings, PiecewiseVolatility, Volatility


@dataclass(frozen=True, eq=False)
class LiborMarketModel(Model):
    """The forward rates of a tenor's periods, driven by correlated Brownian motions.

    Period i runs from T[i] to T[i+1], and has the accrual tau[i]. Until it fixes at T[i], its
    forward L[i] follows

        dL[i] = phi[i] lambda[i](t) . (mu[i] dt + dW)

    phi[i] is L[i] + displacement[i] under lognormal dynamics, and 1 under normal ones. The loading
    lambda[i] is the volatility times a unit vector that comes from the correlation. With
    w[j] = tau[j] phi[j] / (1 + tau[j] L[j]), the absence of arbitrage requires

        mu[i] =  sum of w[j] lambda[j] over the unfixed j <= i    under the spot measure
        mu[i] = -sum of w[j] lambda[j] over j > i                 under the terminal measure

    The spot numeraire is reinvested at each tenor date in the bond to the next. The terminal one is
    the bond to the last date. See Brace, Gatarek and Musiela (1997), "The market model of interest
    rate dynamics", and Jamshidian (1997), "LIBOR and swap market models and measures".

    An Euler step holds mu at its starting value, and moves log(phi[i]) if lognormal, or else L[i].
    The predictor-corrector repeats that step with the mean of the starting mu and the one at the
    predicted forwards: Hunter, Jaeckel and Joshi (2001), "Getting the drift".

    Args:
        curve: The discount curve.
        tenor: The bounds of the periods: increasing years from 0, or dates from today. They need
            not be even.
        volatility: A number, an Abcd, a PiecewiseVolatility or a VolatilityMatrix, over one year.
            It is relative under lognormal dynamics (0.2 is 20%) and absolute under normal ones
            (0.01 is 100 bp).
        correlation: An ExponentialCorrelation, a ThreeParameterCorrelation or a matrix
            [period, period]. Without one, a single factor drives all the forwards.
        factors: How many of the correlation's leading eigenvectors to keep. By default, all.
        measure: "spot" or "terminal".
        dynamics: "lognormal" or "normal".
        displacement: Makes forward + displacement lognormal. It is a decimal rate, up to 1 / tau:
            one number, or one for each period.
        scheme: "predictor_corrector" or "euler".
        stochastic_volatility: A StochasticVolatility, whose process then multiplies every loading.
            It gives options a smile.
        forward_curve: The curve of the forwards, at a deterministic basis to `curve`.
        as_of: Today, so that times may be dates. By default, the curves' as-of date.

    >>> model = LiborMarketModel(Curve.flat(0.03), tenor=[0, 1, 2], volatility=0.2)
    >>> model.evolve([0, 1], [[[0.5]]]).forward.sel(time=1, path=0).values.round(4)
    array([0.0305, 0.033 ])
    """

    curve: Curve
    _: KW_ONLY
    tenor: Any = field()
    volatility: Any
    correlation: Any = None
    factors: int | None = None
    measure: Measure = "spot"
    dynamics: Dynamics = "lognormal"
    displacement: Any = 0.0
    scheme: Scheme = "predictor_corrector"
    stochastic_volatility: StochasticVolatility | None = None
    forward_curve: Curve | None = None
    as_of: timeline.Date | None = None
    curves: Curves = field(init=False, repr=False)
    _directions: Matrix = field(init=False, repr=False)  # [period, factor], rows of length one

    VALUES_EUROPEANS = True
    _PARAMETERS = ("curve", "forward_curve", "volatility", "correlation", "stochastic_volatility")
    _RANGES = (("volatility", 0.0, np.inf),)

    def __post_init__(self) -> None:
        checks.choice("measure", self.measure, get_args(Measure))
        checks.choice("dynamics", self.dynamics, get_args(Dynamics))
        checks.choice("scheme", self.scheme, get_args(Scheme))
        wanted = "a mcfarm.StochasticVolatility(vol_of_vol=..., correlation=...)"
        checks.instance(
            "stochastic_volatility", self.stochastic_volatility, StochasticVolatility | None, wanted
        )
        curves = Curves.of(self.curve, self.forward_curve, self.as_of)
        tenor = timeline.periods("tenor", self.tenor, curves.as_of)
        self._set(curves=curves, as_of=curves.as_of, tenor=tenor)
        mend = "A period must last a day or more."
        checks.refuse("The accrual", np.diff(tenor), np.diff(tenor) < 0.999 / 365, mend)
        self._check_covariance()
        self._check_displacement()
        # Trying one short step makes a volatility that does not suit the tenor fail now.
        self._loadings_between(np.zeros(1), np.full(1, 1e-7))

    @classmethod
    def from_loadings(
        cls, curve: Curve, *, tenor: Times, times: Times, loadings: ArrayLike, **options: Any
    ) -> Self:
        """Build the model from factor loadings, which give volatility and correlation in one.

        Args:
            curve: The discount curve.
            tenor: The bounds of the periods: increasing years from 0, or dates from today.
            times: The bounds of the loadings' steps, likewise. Simulations add them to their grid.
            loadings: [step, period, factor], in the unit of the class's `volatility`.
            **options: The other arguments of the class, but for `correlation` and `factors`.

        Returns:
            The model in which lambda[i](t) is loadings[step, i], until period i fixes.
        """
        as_of = Curves.of(curve, options.get("forward_curve"), options.get("as_of")).as_of
        given = Loadings(timeline.periods("times", times, as_of), loadings)
        return cls(curve, tenor=tenor, volatility=given, **options)

    @property
    def parameters(self) -> dict[str, float]:
        """Every parameter, with a lognormal model's displacement if that is one number."""
        shifted = self.dynamics == "lognormal" and isinstance(self.displacement, float)
        return super().parameters | ({"displacement": self.displacement} if shifted else {})

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value to which a calibration may move each parameter."""
        ranges = super().ranges
        if "displacement" in ranges:
            ranges["displacement"] = -self.initial_forwards.min(), 1 / np.diff(self.tenor).max()
        return ranges

    @property
    def free_parameters(self) -> dict[str, float]:
        """The parameters that a calibration moves unless told otherwise: not the displacement."""
        return {name: x for name, x in super().free_parameters.items() if name != "displacement"}

    @cached_property
    def initial_forwards(self) -> Vector:
        """[period]: today's forward rates."""
        logs = self.curves.projection.log_discount(self.tenor)
        return checks.frozen(np.expm1(-np.diff(logs)) / np.diff(self.tenor))

    def loadings(self, times: Times) -> Cube:
        """Return the factor loadings lambda on each step.

        Args:
            times: The bounds of the steps, increasing, in years or as dates.

        Returns:
            [step, period, factor], in the unit of `volatility`. A period's loadings have the length
            of its root mean square volatility over the step, and are zero once it has fixed.
        """
        times = timeline.increasing("times", times, self.curves.as_of)
        return self._loadings_between(times[:-1], times[1:])

    def _loadings_between(self, begins: Vector, ends: Vector) -> Cube:
        """Return what `loadings` does, for checked steps that need not follow each other."""
        volatility = self.volatility
        if isinstance(volatility, Loadings):
            return volatility.between(begins, ends, self.tenor)
        memory.require(
            8 * len(begins) * (self._directions.size + 12 * len(self.tenor)),
            f"Planning {len(begins):,} steps of {len(self.tenor) - 1:,} periods",
            "Use fewer times, periods or factors.",
        )
        if not isinstance(volatility, Volatility):
            volatility = PiecewiseVolatility([0], [0], volatility)
        return volatility.between(begins, ends, self.tenor)[..., None] * self._directions

    def grid(self, times: Vector) -> Vector:
        """Add the tenor's dates, so that no step straddles a fixing."""
        self._check_within_tenor("The times run", times[-1])
        grid = timeline.merged(times, self.tenor)
        if isinstance(self.volatility, Loadings):
            self.volatility.check_covers(grid[-1], self.tenor)
            grid = timeline.merged(grid, self.volatility.times)
        return grid

    def bond_loadings(self, grid: Vector, maturities: Vector) -> Cube:
        """Freeze the forwards at levels where a deflated bond is large."""
        return drift.bond_loadings(self._specification(), grid, maturities)

    def step_error(self, grid: Vector) -> float:
        """Judge by how much the drift changes within a step."""
        return drift.step_error(self._specification(), grid)

    def check_horizon(self, subject: str, maturity: float) -> None:
        """Refuse bonds past the tenor."""
        self._check_within_tenor(f"{subject} runs", maturity)

    def check_expiry(self, subject: str, time: float) -> None:
        """Warn of an option that expires when no forward is left to move."""
        if time > self.tenor[-2] + timeline.TOLERANCE:
            notices.warn(
                f"{subject} is decided at {time:g}, inside the last period of the model's tenor, "
                "where rates no longer move. Its value is too low. Add a period to the tenor."
            )

    def risk_neutral(self) -> Self:
        """Return the model under the spot measure. A stochastic volatility keeps its own."""
        if self.measure == "spot":
            return self
        process = self.stochastic_volatility
        if process and process.correlation and not process.measure:
            process = process.replace(measure=self.measure)
        return self.replace(measure="spot", stochastic_volatility=process)

    def tail_warning(self, time: float, sampled: float) -> str:
        """Tell whether the stochastic volatility makes moments explode."""
        if not self.stochastic_volatility or time < timeline.TOLERANCE:
            return ""
        grid = self.grid(np.array([0.0, min(time, self.tenor[-1])]))
        variance = (np.diff(grid) @ np.square(self.loadings(grid)).sum(axis=2)).max()
        volatility, lognormal = float(np.sqrt(variance / time)), self.dynamics == "lognormal"
        return self.stochastic_volatility.tail_warning(time, volatility, lognormal, sampled)

    def states(self, times: Vector) -> dict[str, Observables]:
        """Return the stochastic volatility's lambda, if there is one."""
        if not self.stochastic_volatility:
            return {}
        return {"volatility_scale": Observables.state(times, VOLATILITY_SCALE)}

    def volatility_forecast(self, times: Vector, later: Vector) -> tuple[Vector, Vector] | None:
        """There is one under the stochastic volatility's own measure."""
        process = self.stochastic_volatility
        if not process or self._specification().volatility_measure != self.measure:
            return None
        decays, shifts, _ = process.transition(times, later)
        return np.exp(shifts + process.variance(later - times) / 2), decays

    def times_volatility_scale(self, rows: Observables) -> Observables:
        """Multiply the rows' terms by lambda."""
        if not self.stochastic_volatility:
            return rows
        return replace(rows, states=np.full(len(rows), SCALED))

    def plan(self, grid: Vector, observables: Observables) -> LmmPlan:
        """Precompute the loadings, and each observable in terms of the forwards."""
        if isinstance(observables, WithOwnPlan):
            return observables.plan(self._specification(), grid)
        return LmmPlan.of(self._specification(), grid, observables)

    def forwards(self, times: Vector, tenor: Vector) -> Observables:
        """On the model's own tenor, the forwards are its state."""
        if not np.array_equal(tenor, self.tenor):
            return super().forwards(times, tenor)
        return Observables.state(np.minimum(times[:, None], tenor[:-1]), np.arange(len(tenor) - 1))

    def exercise_probabilities(self, time: float, maturities: Vector, amounts: Vector) -> Vector:
        """Use Black's or Bachelier's formula, for an option on one of the tenor's forwards."""
        from scipy.special import ndtr  # slow to import

        if self.stochastic_volatility and self.stochastic_volatility.vol_of_vol:
            raise InputError("Stochastic volatility leaves it no closed form. Use mcfarm.price.")
        period = min(int(timeline.interval_of(self.tenor, maturities[0])), len(self.tenor) - 2)
        bounds = self.tenor[period : period + 2]
        if len(maturities) != 2 or not timeline.same_time(maturities, bounds).all():
            raise InputError(
                "The LIBOR market model has closed forms only for options on single periods of its "
                "tenor. Use mcfarm.price."
            )
        grid = self.grid(np.union1d(0.0, time))
        variance = np.diff(grid) @ (self.loadings(grid)[:, period] ** 2).sum(axis=1)
        deviation, accrual = np.sqrt(variance), bounds[1] - bounds[0]
        forward = self.initial_forwards[period]
        shift = np.broadcast_to(self.displacement, len(self.tenor) - 1)[period]
        # In units of the last bond, the portfolio is worth slope x (forward - strike).
        slope = amounts[0] * accrual / self.curves.basis(bounds[0], bounds[1])
        strike = -amounts[1] / slope - 1 / accrual
        if deviation == 0 or (self.dynamics == "lognormal" and strike + shift <= 0):
            return np.full(2, float(slope * (forward - strike) > 0))
        side = np.sign(slope)
        if self.dynamics == "normal":
            d = (forward - strike) / deviation
            chance = ndtr(side * d)
            moment = forward * chance + side * deviation * np.exp(-d * d / 2) / np.sqrt(2 * np.pi)
        else:
            d = np.log((forward + shift) / (strike + shift)) / deviation - deviation / 2
            chance = ndtr(side * d)
            moment = (forward + shift) * ndtr(side * (d + deviation)) - shift * chance
        # moment = E[forward; exercise] moves the probability to the first bond's measure.
        return np.array([(chance + accrual * moment) / (1 + accrual * forward), chance])

    def formula(self, options: Europeans) -> Callable[["LiborMarketModel"], Vector]:
        """Freeze the weights of the forwards in each swap rate, which is an approximation."""
        frozen = FrozenWeights.of(self._specification(), options)
        return lambda model: frozen.values(model._specification())

    def compounding(
        self, options: Europeans, numbers: IntVector, times: Vector
    ) -> tuple[Vector, Vector]:
        """Freeze the weights of the forwards that are left in each period."""
        model = self._specification()
        return FrozenWeights.of(model, options).compounding(model, numbers, times)

    def _specification(self) -> Specification:
        rates = self.tenor, self.initial_forwards, self.displacement, self.curves
        options = self.measure, self.dynamics, self.scheme
        return Specification(
            *rates, *options, self._loadings_between, self.grid, self.stochastic_volatility
        )

    def _check_within_tenor(self, subject: str, latest: float) -> None:
        if latest > self.tenor[-1] + timeline.TOLERANCE:
            raise InputError(
                f"{subject} to {latest:.10g}, past the end of the model's tenor at "
                f"{self.tenor[-1]:.10g}. Extend the tenor."
            )

    def _check_covariance(self) -> None:
        periods = len(self.tenor) - 1
        if self.factors is not None:
            self._set(factors=checks.whole("factors", self.factors, least=1, most=periods))
        if isinstance(self.volatility, Loadings):
            if self.correlation is not None or self.factors is not None:
                raise InputError("Loadings already fix correlation and factors. Leave those out.")
            return
        if not isinstance(self.volatility, Volatility):
            wanted = "a number, an Abcd, a PiecewiseVolatility or a VolatilityMatrix(times, values)"
            checks.instance("volatility", self.volatility, int | float | np.number, wanted)
            self._set(volatility=float(checks.not_negative("volatility", self.volatility)))
        if self.correlation is None:
            if (self.factors or 1) > 1:
                raise InputError(
                    f"factors={self.factors} needs a correlation, such as "
                    "correlation=mcfarm.ExponentialCorrelation(0.1)."
                )
            self._set(_directions=np.ones((periods, 1)))
            return
        if not isinstance(self.correlation, Correlation):
            self._set(correlation=CorrelationMatrix(self.correlation))
        memory.require(32 * periods**2, f"Correlating {periods:,} periods", "Use a coarser tenor.")
        self._set(_directions=self.correlation.reduced(self.tenor, self.factors or periods))

    def _check_displacement(self) -> None:
        given, forwards = checks.array("displacement", self.displacement), self.initial_forwards
        if given.shape not in ((), forwards.shape):
            raise InputError(
                f"displacement must be one number, or one for each of the {len(forwards)} periods, "
                f"but has shape {given.shape}."
            )
        self._set(displacement=given if given.ndim else float(given))
        if self.dynamics == "normal":
            mend = 'It applies to dynamics="lognormal" alone: leave it out, or change the dynamics.'
            checks.refuse("displacement", given, given != 0, mend)
            return
        shifts = np.broadcast_to(given, forwards.shape)
        mend = "Above 1 / accrual, bonds can turn negative. Displacements are decimals: 0.02 is 2%."
        checks.refuse("displacement", shifts, shifts * np.diff(self.tenor) > 1 + 1e-9, mend)
        for period in np.flatnonzero(forwards + shifts <= 0)[:1]:
            raise InputError(
                f"A lognormal model needs forward + displacement > 0, but period {period} "
                f"({self.tenor[period]:g} to {self.tenor[period + 1]:g}) has forward "
                f"{forwards[period]:.6g} and displacement {shifts[period]:g}. Use "
                f'dynamics="normal", or displaced dynamics with a displacement above '
                f"{-forwards.min() + 0.0:.6g}."
            )
