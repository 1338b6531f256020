"""What a metric plans with: the values of trades and netting sets, as functions of a batch."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels import buffers
from mcfarm.kernels.jit import IntVector, Matrix, OutMatrix, Vector
from mcfarm.market.currencies import BASE
from mcfarm.market.observables import Observables
from mcfarm.models.hull_white.induction import Rollback
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.products import cash_flows
from mcfarm.products.cash_flows import CashFlows
from mcfarm.products.contract import Option, sign_of
from mcfarm.simulation.planner import PathPlanner
from mcfarm.valuation.batch import Batch, OnPaths, Shared
from mcfarm.valuation.collateral import Closeout
from mcfarm.valuation.continuation import ByInduction, Continuation, train
from mcfarm.valuation.daily.margining import DailyMargining, MarginCalls
from mcfarm.valuation.gaussian.portfolio import Portfolio, is_plain
from mcfarm.valuation.gaussian.values import PortfolioValues
from mcfarm.valuation.holdings import Holdings, add_holdings, add_rows
from mcfarm.valuation.margining import GridMargining, as_daily, margining, weighted
from mcfarm.valuation.options import holdings_of
from mcfarm.valuation.resolved_book import DailySet, OptionId, ResolvedSet
from mcfarm.valuation.table import Table

T = TypeVar("T")
Parts = tuple[list[Portfolio], CashFlows, dict[OptionId, Option]]


@dataclass(frozen=True, eq=False)
class Position:
    """Some trades' undiscounted value at their set's `times`, then what they pay on `paydays`.

    Both are in the set's `currency`.
    """

    count: int  # of those
    portfolios: list[PortfolioValues]  # all that a Gaussian model values from its states
    live: IntVector  # the rows to which other cash flows without an option contribute
    linear: slice  # a row for each of these
    options: list[Callable[[Batch], list[Holdings]]]
    sign: int  # 1 or -1 if rounding must not give a value the other sign, and otherwise 0

    def __call__(self, batch: Batch, held: Sequence[Matrix] = ()) -> OutMatrix:
        """Return a new array [time, path]. Each portfolio's decisions may be given."""
        values = buffers.zeros(self.count, batch.padded.shape[1])
        for portfolio, own in zip_longest(self.portfolios, held):
            portfolio.add_to(values, batch, own)
        if self.sign:
            (np.maximum if self.sign > 0 else np.minimum)(values, 0.0, out=values)
        values = np.ascontiguousarray(values[:, : len(batch.paths)])
        if len(self.live):
            add_rows(values, self.live, batch[self.linear])
        for holdings in (each for option in self.options for each in option(batch)):
            add_holdings(values, *holdings)
        return values

    def weighted(self, batch: Batch, weights: Matrix) -> Vector:
        """Return [path]: the sum over time of the value times weights[time, path]."""
        if self.options or self.portfolios:
            return np.einsum("tp,tp->p", weights, self(batch))
        total = np.zeros((1, len(batch.paths)))
        add_holdings(total, np.zeros_like(self.live), weights, self.live, batch[self.linear], 1.0)
        return total[0]


class Valuation:
    """Plans the values that a task's metrics ask for. What several ask for is computed once.

    Attributes:
        planner: The model, the grid and the seed.
        table: The rows to observe on each path. A metric may add its own.
        continuations: The trained options.
    """

    def __init__(
        self, planner: PathPlanner, continuations: Mapping[OptionId, Continuation]
    ) -> None:
        self.planner, self.table, self.continuations = planner, Table(), continuations
        self._shared: dict[Hashable, Shared[Any]] = {}
        self._rows: dict[Hashable, slice] = {}
        self._rules: dict[Hashable, DailyMargining] = {}

    def deflators(self, times: Vector, currency: int = BASE) -> slice:
        """Observe 1 / N at some times, or X / N for a currency. `batch[rows]` is [time, path]."""
        if (key := (times.tobytes(), currency)) not in self._rows:
            self._rows[key] = self.table.in_currency(currency).add(Observables.deflators(times))
        return self._rows[key]

    def fx_rates(self, times: Vector, first: int, second: int) -> slice:
        """Observe the price of the first currency in the second."""
        if (key := (times.tobytes(), first, second)) not in self._rows:
            self._rows[key] = self.table.in_currency(second).fx_rates(times, first)
        return self._rows[key]

    def closeout(self, netting_set: ResolvedSet) -> Callable[[Batch], Closeout]:
        """Return the function that gives a set's value and collateral. Do not change its arrays."""

        def plan() -> Callable[[Batch], Closeout]:
            margined = self._margined(netting_set)
            if not netting_set.currency:
                return margined
            fx = self.fx_rates(netting_set.dates, netting_set.currency, BASE)
            return lambda batch: Closeout(*(x * batch[fx] for x in margined(batch)))

        return self._once(("closeout", *_key(netting_set)), plan)

    def _margined(self, netting_set: ResolvedSet) -> Callable[[Batch], Closeout]:
        def plan() -> Callable[[Batch], Closeout]:
            values, rule = self.values(netting_set), GridMargining.of(netting_set)
            return lambda batch: rule(values(batch))

        return self._once(("margined", *_key(netting_set)), plan)

    def exposures(self, netting_set: ResolvedSet) -> OnPaths:
        """Return the function that gives (value - collateral) / N on a set's dates."""

        def plan() -> OnPaths:
            values, rule = self.values(netting_set), margining(netting_set, self.planner.seed)
            deflators = self.deflators_of(netting_set)
            return lambda batch: rule.exposures(values(batch), deflators(batch), batch)

        return self._once(("exposures", *_key(netting_set)), plan)

    def weighted_exposures(self, netting_set: ResolvedSet, weights: Matrix) -> OnPaths:
        """Return the function that gives sums of those over the dates, as `weighted` takes them."""

        def plan() -> OnPaths:
            deflators = self.deflators_of(netting_set)
            if isinstance(netting_set, DailySet):
                calls, rule = self.margin_calls(netting_set), self.daily_rule(netting_set)
                return lambda batch: rule.closed_out(calls(batch), deflators(batch), batch, weights)
            margined = self._margined(netting_set)
            return lambda batch: weighted(margined(batch), deflators(batch), weights)

        return self._once(("weighted", weights.tobytes(), *_key(netting_set)), plan)

    def daily_rule(self, netting_set: ResolvedSet) -> DailyMargining:
        """Return a set's margining in the form that has an adjoint."""
        if (key := _key(netting_set)) not in self._rules:
            self._rules[key] = as_daily(netting_set, self.planner.seed)
        return self._rules[key]

    def margin_calls(self, netting_set: ResolvedSet) -> Callable[[Batch], MarginCalls]:
        """Return the function that makes that rule's calls."""

        def plan() -> Callable[[Batch], MarginCalls]:
            values, rule = self.values(netting_set), self.daily_rule(netting_set)
            return lambda batch: rule.calls(values(batch), batch)

        return self._once(("calls", *_key(netting_set)), plan)

    def deflators_of(self, netting_set: ResolvedSet) -> OnPaths:
        """Return the function that gives the deflators which a set's margining takes."""
        times, currency = netting_set.deflator_times, netting_set.currency
        if isinstance(netting_set, DailySet):  # whose days are partly those of other sets
            rows = self.table.in_currency(currency).shared_deflators(times)
            return lambda batch: batch.take(rows)
        own = self.deflators(times, currency)
        return lambda batch: batch[own]

    def values(self, netting_set: ResolvedSet) -> OnPaths:
        """Return a set's `position`, in a function that all who ask for it share."""
        return self._once(("values", *_key(netting_set)), partial(self.position, netting_set))

    def position(self, netting_set: ResolvedSet, parts: Parts | None = None) -> Position:
        """Return the function that gives the value of a set's trades, before collateral.

        A caller that has the set's `portfolios` already can give them as `parts`.
        """
        times, paid_after, paydays = netting_set.times, netting_set.paid_after, netting_set.paydays
        table = self.table.in_currency(netting_set.currency)
        gaussian, flows, others = parts or self.portfolios(netting_set)
        portfolios = [PortfolioValues(each, table, times, paydays) for each in gaussian]
        live, first = np.flatnonzero(paid_after < flows["payment"].max(initial=0.0)), len(table)
        table.values(flows, times[live], paid_after=paid_after[live])
        if len(paydays) and len(flows):
            live = np.append(live, len(times) + table.payments(flows, paydays)[1])
        linear, when = slice(first, len(self.table)), (times, paid_after, paydays)
        value = partial(holdings_of, self.table, self.planner.model)
        options: list[Callable[[Batch], list[Holdings]]] = []
        for name, option in others.items():
            key = name, *(x.tobytes() for x in when)
            options.append(
                self._once(key, partial(value, option, self.continuations.get(name), *when))
            )
            if option.currency != table.currency:
                fx = self.fx_rates(np.append(times, paydays / 365), option.currency, table.currency)
                options[-1] = partial(_converted, options[-1], fx)
        sign = sign_of(netting_set.contracts.values()) if any(x.options for x in gaussian) else 0
        return Position(len(times) + len(paydays), portfolios, live, linear, options, sign)

    def portfolios(self, netting_set: ResolvedSet) -> Parts:
        """Return what a Gaussian model values from its states, and the other flows and options."""
        flows, options = netting_set.linear_flows, netting_set.options
        if not netting_set.from_states:
            return [], flows, options
        plain, others = ~flows["converted"], {k: x for k, x in options.items() if not is_plain(x)}
        return self._portfolios(netting_set, plain, others), flows[~plain], others

    def option_portfolios(self, netting_set: ResolvedSet) -> list[Portfolio]:
        """Return a set's options by themselves, if they are plain."""
        others = [name for name, x in netting_set.options.items() if not is_plain(x)]
        return self._portfolios(netting_set, np.zeros(len(netting_set.linear_flows), bool), others)

    def _portfolios(
        self, netting_set: ResolvedSet, chosen: NDArray[np.bool_], left_out: Collection[OptionId]
    ) -> list[Portfolio]:
        held = defaultdict[int, list[tuple[Option, Rollback, int]]](list)
        numbers, found = {name: n for n, name in enumerate(netting_set.contracts)}, []
        for name, option in netting_set.options.items():
            if name not in left_out:
                trained = self.continuations.get(name) or train(self.planner, option, np.zeros(0))
                held[option.currency].append(
                    (option, cast(ByInduction, trained).rollback, numbers[name[0]])
                )
        flows, trades = netting_set.linear_flows, netting_set.linear_trades
        for currency in sorted({*np.unique(cash_flows.currencies(flows)[chosen]).tolist(), *held}):
            own = chosen & (cash_flows.currencies(flows) == currency)
            model = cast(HullWhite, self.planner.model.of_currency(currency))
            parts = flows[own], trades[own], held[currency], netting_set.times, netting_set.paydays
            found.append(Portfolio.of(model, currency, *parts))
        return found

    def _once(self, key: Hashable, plan: Callable[[], Callable[[Batch], T]]) -> Shared[T]:
        if key not in self._shared:
            self._shared[key] = Shared(plan())
        self._shared[key].users += 1
        return self._shared[key]


def _converted(
    option: Callable[[Batch], list[Holdings]], fx: slice, batch: Batch
) -> list[Holdings]:
    return [x._replace(values=x.values * batch[fx][x.times]) for x in option(batch)]


def _key(netting_set: ResolvedSet) -> tuple[Hashable, ...]:
    return type(netting_set).__name__, netting_set.name, netting_set.csa, *netting_set.contracts
