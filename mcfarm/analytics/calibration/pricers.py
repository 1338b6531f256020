"""A basket's prices under many models at once: by formulas, or on common random numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from mcfarm import clock
from mcfarm.analytics import price_plan, resolution, variants
from mcfarm.analytics.calibration.basket import Basket
from mcfarm.analytics.closed_form import closed_form
from mcfarm.analytics.closeout import BATCH
from mcfarm.analytics.payoff import Payoff
from mcfarm.analytics.planner import Planner
from mcfarm.analytics.price_plan import PricePlan
from mcfarm.analytics.simulation import Simulation
from mcfarm.errors import InputError
from mcfarm.farm import runner
from mcfarm.farm.blocks import groups
from mcfarm.kernels.jit import IntVector, Matrix
from mcfarm.market.observables import Observables
from mcfarm.models.base import Model
from mcfarm.models.paths import Drawn, Paths

_MODELS_A_TASK = 8  # they share its draws; more would leave a cluster short of tasks


class Formulas:
    """Prices without paths."""

    def __init__(self, basket: Basket, model: Model) -> None:
        self._basket, self._others = basket, basket.others
        self._formula = model.formula(basket.europeans) if len(basket.options) else None
        built_in = {k: x for k, x in self._others.items() if not isinstance(x, Payoff)}
        self._contracts = self._others | resolution.contracts(built_in, model.curves, basket.market)
        try:
            self([model])
        except InputError as error:
            if error.product is None:
                raise
            raise InputError(
                f"Quote {error.product!r} has no formula under this model. Pass a Simulation in "
                "place of the model, to price it by Monte Carlo.",
                error.product,
            ) from None

    def __call__(self, models: Sequence[Model]) -> tuple[Matrix, Matrix]:
        """Return [model, quote] of the prices, and of their standard errors, which are 0."""
        basket, prices = self._basket, []
        for model in models:
            options = basket.strips.total(self._formula(model)) if self._formula else np.zeros(0)
            others = closed_form(model, self._contracts).value.values if self._others else ()
            prices.append(basket.prices(options, np.asarray(others)))
        return np.array(prices), np.zeros(np.shape(prices))


class Farm:
    """Prices on a simulation's paths. All the models of a call go out in one graph."""

    def __init__(self, basket: Basket, simulation: Simulation, progress: bool | None) -> None:
        self._basket, self._paths, self._progress = basket, simulation.paths, progress
        self._planner = planner = simulation._planner
        table, names = basket.europeans, list(basket.quotes)
        for right in np.flatnonzero(table.times > planner.grid[-1])[-1:]:
            with resolution.about(names[basket.options[basket.strips.owners[right]]], "Quote"):
                planner.check_reach("It", table.times[right], 0.0)
        self._others = price_plan.resolved(planner, basket.others, basket.market)
        self._simulated = {k: x for k, x in self._others.items() if price_plan.needs_paths(x)}
        self._rows = _rows(basket)
        options = (
            _Options.of(planner, self._rows, basket.strips.owners) if len(table.times) else None
        )
        self._cost = (options.paths.plan.work if options else 0) + 2000 * len(self._simulated)

    def __call__(self, models: Sequence[Model]) -> tuple[Matrix, Matrix]:
        """Return [model, quote] of the prices, and of their standard errors."""
        basket, works = self._basket, []
        for group in groups(models, lambda _: 1, _MODELS_A_TASK):
            builders = []
            for model in group:
                planner = replace(self._planner, model=model)
                if len(basket.options):
                    builders.append(partial(_Options.of, planner, self._rows, basket.strips.owners))
                if self._simulated:
                    builders.append(partial(PricePlan.of, planner, self._simulated))  # type: ignore[arg-type]
            if builders:
                works.append(variants.work(self._planner, builders, self._paths, self._cost))
        results = (
            runner.run(works, range(self._paths), "Objective", self._progress) if works else []
        )
        estimates = np.concatenate([np.zeros((2, 0)), *(x.estimate() for x in results)], axis=1)
        count = len(basket.options)
        estimates = estimates.reshape(2, len(models), count + len(self._simulated))
        others = np.zeros((2, len(models), len(self._others)))
        others[:, :, [name in self._simulated for name in self._others]] = estimates[:, :, count:]
        others[0] += [price_plan.discounted(x, self._planner) for x in self._others.values()]
        prices, shifted = (
            np.array([basket.prices(*pair) for pair in zip(own, rest, strict=True)])
            for own, rest in (
                (estimates[0, :, :count], others[0]),
                (estimates[:, :, :count].sum(axis=0), others.sum(axis=0)),
            )
        )
        return prices, np.abs(shifted - prices)


def needed_times(basket: Basket, model: Model) -> Matrix:
    """Return a grid that holds the expiries, and reaches whatever else the quotes observe."""
    built_in = {k: x for k, x in basket.others.items() if not isinstance(x, Payoff)}
    contracts = resolution.contracts(built_in, model.curves, basket.market).values()
    expiries = basket.europeans.times
    times = np.union1d(expiries, [1 / 365, *(each.last_observation for each in contracts)])
    times = times[times > (1 / 365 if times[-1] > 1 / 365 else 0)]
    return times[np.diff(times, append=np.inf) > clock.TOLERANCE]


def _rows(basket: Basket) -> Observables:
    table = basket.europeans
    full, used = (
        Observables.portfolios(table.times, table.maturities, table.amounts),
        table.amounts != 0,
    )
    kept = {name: getattr(full, name)[used.ravel()] for name in ("assets", "amounts", "factors")}
    return replace(full, counts=used.sum(axis=1), **kept)


@dataclass(frozen=True, eq=False)
class _Options:
    paths: Paths
    firsts: IntVector  # [option], its first right
    batch: int = BATCH

    @classmethod
    def of(cls, planner: Planner, rows: Observables, owners: IntVector) -> Self:
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        return cls(planner.paths(rows, BATCH, averaged=True), firsts)

    def values(self, paths: range, drawn: Drawn | None) -> Matrix:
        gains = np.maximum(self.paths.observe(paths, drawn), 0.0)
        return gains if len(self.firsts) == len(gains) else np.add.reduceat(gains, self.firsts)
