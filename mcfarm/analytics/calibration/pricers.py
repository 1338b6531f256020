"""A basket's prices under many models at once: by formulas, or on common random numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcfarm.analytics.calibration.basket import Basket
from mcfarm.analytics.pricing import closed_form
from mcfarm.analytics.pricing.prices import Prices, book_of, with_discounted
from mcfarm.core import timeline
from mcfarm.engine.metric import Estimator, Portion
from mcfarm.engine.reductions import GROUP_MEANS
from mcfarm.engine.request import Request, Scenario
from mcfarm.engine.run import estimate
from mcfarm.errors import InputError
from mcfarm.farm.blocks import groups
from mcfarm.farm.statistics import GroupMeans
from mcfarm.kernels.jit import IntVector, Matrix, Vector
from mcfarm.market.observables import Europeans, Observables
from mcfarm.models.base import Model
from mcfarm.products.binding import CurveSet
from mcfarm.products.contract import Contract
from mcfarm.simulation.planner import PathPlanner
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation import resolution
from mcfarm.valuation.batch import BATCH, Batch, OnPaths
from mcfarm.valuation.compounding import Compounding
from mcfarm.valuation.resolved_book import ResolvedBook, ResolvedSet
from mcfarm.valuation.user_payoff import Payoff
from mcfarm.valuation.valuation import Valuation

_MODELS_A_TASK = 8  # they share its draws; more would leave a cluster short of tasks


class AnalyticPricer:
    """Prices without paths."""

    def __init__(self, basket: Basket, model: Model) -> None:
        self._basket = basket
        self._formula = model.formula(basket.europeans) if len(basket.options) else None
        contracts = _others(basket, model)
        self._contracts = CurveSet.of(model.curves, basket.market).bind(contracts)
        try:
            closed_form.built_in(basket.others)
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
            others = closed_form.values(model, self._contracts)
            prices.append(basket.prices(options, np.asarray(others)))
        return np.array(prices), np.zeros(np.shape(prices))


class MonteCarloPricer:
    """Prices on a simulation's paths. All the models of a call go out in one graph."""

    def __init__(self, basket: Basket, simulation: Simulation, progress: bool | None) -> None:
        self._basket, self._paths, self._progress = basket, simulation.paths, progress
        self._planner = planner = simulation._planner
        table, names = basket.europeans, list(basket.quotes)
        for last in np.flatnonzero(table.times > planner.grid[-1])[-1:]:
            with resolution.about(names[basket.options[basket.strips.owners[last]]], "Quote"):
                planner.check_horizon("It", table.times[last], 0.0)
        book = ResolvedBook.of_products({}, planner.model.curves)
        if basket.others:
            book = book_of(planner, basket.others, basket.market)
        self._options, self._prices = _Options.of(basket), Prices.of(simulation, book)
        if len(table.times):  # planning here also refuses a hopeless model before any task starts
            generator = planner.generator(self._options.rows, BATCH, averaged=True)
            book = replace(book, stepping_work=generator.plan.work)
        self._book, self._groups = book, GroupMeans.sizes(simulation.paths, simulation.sampler)

    def __call__(self, models: Sequence[Model]) -> tuple[Matrix, Matrix]:
        """Return [model, quote] of the prices, and of their standard errors."""
        book, basket = self._book, self._basket
        estimators = dict.fromkeys([self._options, self._prices], book.sets)
        scenarios = [Scenario(replace(self._planner, model=model)) for model in models]
        requests = [
            Request(book, estimators, group, GROUP_MEANS)
            for group in groups(scenarios, lambda _: 1, _MODELS_A_TASK)
        ]
        prices, shifted = [], []
        for request in estimate(requests, self._paths, "Objective", self._progress):
            for means in request:
                options, simulated = (self._estimate(means[x]) for x in estimators)
                others = with_discounted(book, simulated)
                prices.append(basket.prices(options[:, 0], others[:, 0]))
                shifted.append(basket.prices(options.sum(axis=1), others.sum(axis=1)))
        return np.array(prices), np.abs(np.subtract(shifted, prices))

    def _estimate(self, means: Matrix) -> Matrix:
        """Return [quantity, (mean, standard error)]."""
        return np.column_stack(GroupMeans(self._groups, means).estimate()) if len(means) else means


def needed_times(basket: Basket, model: Model) -> Vector:
    """Return a grid that holds the expiries, and reaches whatever else the quotes observe."""
    contracts = _others(basket, model).values()
    expiries = basket.europeans.times
    times = np.union1d(expiries, [1 / 365, *(each.last_observation for each in contracts)])
    times = times[times > (1 / 365 if times[-1] > 1 / 365 else 0)]
    return times[np.diff(times, append=np.inf) > timeline.TOLERANCE]


def _others(basket: Basket, model: Model) -> dict[str, Contract]:
    """Resolve the built-in products that have no implied volatility."""
    built_in = {k: x for k, x in basket.others.items() if not isinstance(x, Payoff)}
    return resolution.contracts(built_in, model.curves, basket.market)


@dataclass(frozen=True, eq=False)
class _Options(Estimator):
    """The deflated payoffs of a basket's swaptions and caps, from its table of Europeans."""

    rows: Observables  # [optionlet]: the deflated value of its underlying
    firsts: IntVector  # [option], its first optionlet
    europeans: Europeans

    @classmethod
    def of(cls, basket: Basket) -> "_Options":
        table = basket.europeans
        padded = Observables.portfolios(table.times, table.maturities, table.amounts)
        firsts = np.flatnonzero(np.diff(basket.strips.owners, prepend=-1))
        return cls(padded.without_zeros(), firsts, table)

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        return [Portion(netting_set.only([]), 0.0, 0)] if len(self.rows) else []

    def paths(self, planner: PathPlanner) -> PathPlanner:
        return planner

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> OnPaths:
        rows, firsts = valuation.table.add(self.rows), self.firsts
        table, overnight = self.europeans, np.flatnonzero(self.europeans.compounded)
        if len(overnight):
            model, times = valuation.planner.model, table.times[overnight]
            starts = Compounding.of(model, table, overnight, times, deflated=True)
            annuities = valuation.table.add(starts.annuities)

        def payoffs(batch: Batch) -> Matrix:
            values = np.maximum(batch[rows], 0.0)
            if len(overnight):
                underlyings = batch[rows][overnight]
                values[overnight] = starts.values(slice(None), underlyings, batch[annuities])
            return values if len(firsts) == len(values) else np.add.reduceat(values, firsts)

        return payoffs
