"""The risk of one market state on one seed: what to run, and how the results add up.

A factor's risk is (value bumped up - value bumped down) / width, on common random numbers
(Glasserman 2004, Monte Carlo Methods in Financial Engineering, section 7.1). A bump runs again only
what it touches and `adjoint` does not cover. Known cash flows are differentiated exactly, credit
and funding only weigh the base run's exposures, and `pathwise` gives the curve deltas of those
other sets that it applies to.

Arrays of means are [1 + factor, product or set, ..., group of paths]: the value, then its risks.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from mcfarm.analytics.pricing.prices import Prices
from mcfarm.analytics.risk import dependencies, pathwise
from mcfarm.analytics.risk.coverage import Adjoints
from mcfarm.analytics.risk.factors import Bump, RiskFactor
from mcfarm.analytics.risk.market_state import FUNDING, OWN, MarketState, credit_name
from mcfarm.analytics.risk.pathwise import PathwiseDeltas
from mcfarm.analytics.xva.adjustments import Xva
from mcfarm.analytics.xva.pfe import ROWS_A_DATE
from mcfarm.analytics.xva.weights import ADJUSTMENTS, Weights
from mcfarm.engine.metric import Estimator, Portion, whole_set
from mcfarm.engine.reductions import GROUP_MEANS
from mcfarm.engine.request import Estimates, Request, Scenario
from mcfarm.farm.statistics import GroupMeans
from mcfarm.kernels.jit import Cube, Matrix, Vector
from mcfarm.products import cash_flows
from mcfarm.products.cash_flows import CashFlows
from mcfarm.products.contract import formulas_of
from mcfarm.simulation.planner import PathPlanner
from mcfarm.valuation.batch import Batch, OnPaths
from mcfarm.valuation.resolved_book import ResolvedBook, ResolvedSet
from mcfarm.valuation.valuation import Valuation

Method = Literal["adjoint", "bump"]


class _DiscountedExposures(Estimator):
    """EPE and ENE on the dates of each set's integration, which credit and funding only weigh."""

    def split(self, netting_set: ResolvedSet) -> list[Portion]:
        return [whole_set(netting_set, rows=ROWS_A_DATE * len(netting_set.dates))]

    def plan(self, valuation: Valuation, portions: Sequence[Portion]) -> OnPaths:
        sets = [valuation.exposures(portion.netting_set) for portion in portions]

        def samples(batch: Batch) -> Matrix:
            nets = (exposures(batch) for exposures in sets)
            signed = np.concatenate([x for net in nets for x in (net, -net)])
            return np.maximum(signed, 0.0, out=signed)

        return samples


class Revaluation:
    """The base run, and a pair of runs for each factor that needs them."""

    def __init__(
        self,
        book: ResolvedBook,
        state: MarketState,
        bumps: Mapping[RiskFactor, Bump],
        prices: Prices | None,
        method: Method,
    ) -> None:
        """The book is bound to the state's curves. It has XVAs if the state has credits."""
        self._book, self._state, self._bumps, self._prices = book, state, bumps, prices
        self._exposed = [each.for_xva for each in book.sets] if state.credits else []
        self._xva, self._profiles = Xva(self._weights(state)), _DiscountedExposures()
        shifts = {
            n: bump.up.shift_from(state)
            for n, (factor, bump) in enumerate(bumps.items(), start=1)
            if bump.shift and not dependencies.moves_paths(factor, bump)
        }
        self._shifted = list(shifts)
        self._deltas = PathwiseDeltas(self._xva.weights, list(shifts.values()))
        contracts = book.contracts
        self._simulated = [name for name, x in contracts.items() if prices and x.simulated]
        self._adjoints = Adjoints()
        if method == "adjoint":
            trades = {name: contracts[name] for name in self._simulated}
            asked = self._exposed, self._xva.weights, trades, prices
            self._adjoints = Adjoints.of(state, bumps, *asked, book.dates[-1])
        # A mean reversion has no adjoint. Its XVAs are differenced against the base run's.
        reversions = (
            x for k, x in bumps.items() if "mean_reversion" in k.bucket and k.kind == "vega"
        )
        self._forward = set(reversions if self._adjoints.sets else ())

        self._other_sets = [x for x in self._exposed if x not in self._adjoints.sets]
        self._linear = [x for x in self._other_sets if shifts and pathwise.applies_to(x)]
        self._other_trades = set(self._simulated).difference(self._adjoints.trades)
        bumped = [
            name for x in self._other_sets if not pathwise.applies_to(x) for name in x.contracts
        ]
        self._bumped = {name: contracts[name] for name in (*self._other_trades, *bumped)}
        self._flows = cash_flows.numbered(
            [dependencies.curve_reads(x) for x in self._bumped.values()]
        )
        self._formulas = formulas_of(self._book.contracts.values())
        self._touched = [self._touched_by(n, *x) for n, x in enumerate(bumps.items(), start=1)]

    def requests(self, planner: PathPlanner) -> list[Request]:
        """Return the base run's request, and then each factor's. Many have nothing to run."""
        base: dict[Estimator, Sequence[ResolvedSet]]
        base = {self._profiles: self._other_sets, self._deltas: self._linear}
        if self._adjoints.of_xvas:
            base[self._adjoints.of_xvas] = self._adjoints.sets
        if self._prices:
            base[self._prices] = self._book.sets
        if self._adjoints.of_prices:
            base[self._adjoints.of_prices] = self._with_only(self._adjoints.trades)
        today = [Scenario(replace(planner, model=self._state.model))]
        requests = [Request(self._book, base, today, GROUP_MEANS)]
        for bump, touched in zip(self._bumps.values(), self._touched, strict=True):
            ends = (bump.up, bump.down)
            pair = [
                Scenario(replace(planner, model=x.model), x.shift_from(self._state)) for x in ends
            ]
            if bump in self._forward:
                pair[1] = pair[1]._replace(left_out=self._xva)
            requests.append(Request(self._book, touched, pair, GROUP_MEANS))
        return requests

    def risk(self, results: Sequence[Estimates], chain: Matrix, groups: Vector) -> dict[str, Cube]:
        """Return [(mean, standard error), 1 + shown factor, product or set] for each measure.

        Args:
            results: Those of the `requests`.
            chain: The matrix that turns the value and its risks into those that are shown.
            groups: The number of paths in each group.
        """

        def estimate(means: Cube) -> Cube:
            return np.array(GroupMeans(groups, np.tensordot(chain, means, 1)).estimate())

        found = {}
        if self._prices:
            simulated = [bool(each.simulated) for each in self._book.contracts.values()]
            exact = chain @ self._discounted()
            found["price"] = np.stack([exact, np.zeros_like(exact)])
            found["price"][:, :, simulated] += estimate(self._price_means(results, len(groups)))
        if self._exposed:
            adjustments = estimate(self._xva_means(results, len(groups)))
            found |= zip(ADJUSTMENTS, np.moveaxis(adjustments, -1, 0), strict=True)
        return found

    def _discounted(self) -> Matrix:
        """Return [1 + factor, product]: the part of each price that needs no paths."""
        contracts, curves = self._book.contracts.values(), self._state.model.curves
        flows = cash_flows.numbered([each.discounted_flows for each in contracts])
        values = np.zeros((1 + len(self._bumps), len(contracts)))

        def by_product(given: CashFlows) -> Matrix:
            owners, present = cash_flows.present_values(given, curves)
            return np.bincount(owners, present, len(contracts)).astype(float)

        values[0] = by_product(flows)
        for row, bump in zip(values[1:], self._bumps.values(), strict=True):
            if bump.shift:
                row[:] = (
                    by_product(pathwise.changes(flows, bump.shift, self._formulas)) / bump.width
                )
        return values

    def _price_means(self, results: Sequence[Estimates], groups: int) -> Cube:
        """Return the means of the simulated part of each price that has one."""
        assert self._prices
        means = np.zeros((len(results), len(self._simulated), groups))
        means[0] = results[0][0][self._prices].reshape(means[0].shape)
        rows = {name: n for n, name in enumerate(self._simulated)}
        if self._adjoints.of_prices and (trades := [rows[name] for name in self._adjoints.trades]):
            risks = results[0][0][self._adjoints.of_prices].reshape(len(trades), -1, groups)
            means[np.ix_(self._adjoints.factors, trades)] = risks.swapaxes(0, 1)
        self._add_differences(
            means, results, self._prices, lambda x: (rows[n] for n in x.contracts)
        )
        return means

    def _xva_means(self, results: Sequence[Estimates], groups: int) -> Cube:
        """Return the means of each netting set's adjustments."""
        sets, (base,) = self._exposed, results[0]
        rows = {each.name: n for n, each in enumerate(sets)}
        means = np.zeros((len(results), len(sets), len(ADJUSTMENTS), groups))
        deltas = base[self._deltas].reshape(len(self._linear), len(self._shifted), *means.shape[2:])
        linear = np.array([rows[each.name] for each in self._linear], int)
        means[np.ix_(np.array(self._shifted, int), linear)] = deltas.swapaxes(0, 1)

        profiles, count = {}, len(self._adjoints.factors) * len(ADJUSTMENTS)
        for estimator, own, extra in (
            (self._profiles, self._other_sets, 0),
            (self._adjoints.of_xvas, self._adjoints.sets, count),
        ):
            ends = np.cumsum([2 * len(each.dates) + extra for each in own], dtype=int)
            for each, found in zip(
                own, np.split(base[estimator], ends) if estimator else (), strict=False
            ):
                profiles[each.name], risks = np.split(found, [2 * len(each.dates)])
                if extra:
                    means[self._adjoints.factors, rows[each.name]] = risks.reshape(
                        -1, *means.shape[2:]
                    )
        # For each set, [adjustment, date, group]: the exposure that each adjustment weighs.
        exposures = [np.tile(profiles[x.name].reshape(2, -1, groups), (2, 1, 1)) for x in sets]
        for n, weights in enumerate(self._by_set(self._state, sets)):
            means[0, n] = np.einsum("ad,adg->ag", weights, exposures[n])
        self._add_differences(means, results, self._xva, lambda each: [rows[each.name]])
        by_credit = {credit_name(each.name): [each] for each in sets}
        for own, (factor, bump) in zip(means[1:], self._bumps.items(), strict=True):
            if factor.kind == "credit_delta" or factor.source in ("discount", *FUNDING):
                moved = by_credit.get(factor.source, sets) if factor.kind != "delta" else sets
                ups, downs = (self._by_set(state, moved) for state in (bump.up, bump.down))
                for n, up, down in zip((rows[x.name] for x in moved), ups, downs, strict=True):
                    own[n] += np.einsum("ad,adg->ag", (up - down) / bump.width, exposures[n])
        return means

    def _add_differences(
        self,
        means: Cube,
        results: Sequence[Estimates],
        estimator: Estimator,
        rows_of: Callable[[ResolvedSet], Iterable[int]],
    ) -> None:
        for own, bump, touched, (up, down) in zip(
            means[1:], self._bumps.values(), self._touched, results[1:], strict=True
        ):
            if rows := [row for each in touched.get(estimator, ()) for row in rows_of(each)]:
                above = up[estimator].reshape(len(rows), *own.shape[1:])
                if estimator is self._xva and bump in self._forward:
                    own[rows] = (above - means[0, rows]) / (bump.width / 2)
                else:
                    own[rows] = (above - down[estimator].reshape(above.shape)) / bump.width

    def _weights(self, state: MarketState) -> Weights:
        book = replace(self._book, curves=state.model.curves)
        return Weights.of(book, state.credits.get(OWN), *map(state.curves.get, FUNDING))

    def _by_set(self, state: MarketState, sets: Sequence[ResolvedSet]) -> list[Matrix]:
        weights, credits = self._weights(state), state.credits
        return [weights(replace(x, credit=credits[credit_name(x.name)])) for x in sets]

    def _touched_by(
        self, number: int, factor: RiskFactor, bump: Bump
    ) -> dict[Estimator, list[ResolvedSet]]:
        """Return the netting sets whose XVAs, and the trades whose prices, have to run again."""
        shift, everything = bump.shift, dependencies.moves_paths(factor, bump)
        if not (everything or shift or bump.moves_model):
            return {}
        sets, trades = self._other_sets, self._other_trades
        if everything and number not in self._adjoints.factors:
            sets, trades = self._exposed, set(self._simulated)
        if everything and (currency := dependencies.only_currency(factor, self._state)):
            sets = [
                x
                for x in sets
                if x.currency == currency or dependencies.pays_in(x.contracts.values(), currency)
            ]
            contracts = self._book.contracts
            trades = {x for x in trades if dependencies.pays_in([contracts[x]], currency)}
        if not everything:
            flows = self._flows
            moved = (shift.log_payment(flows) != 0) | (shift.log_growth(flows, self._formulas) != 0)
            numbers = set(flows["underlying"][moved].tolist())
            names = {
                name
                for n, (name, each) in enumerate(self._bumped.items())
                if n in numbers or (bump.moves_model and dependencies.is_function(each))
            }
            sets, trades = [x for x in sets if not pathwise.applies_to(x)], trades & names
            sets = [
                x for x in sets if names & x.contracts.keys() or dependencies.moves_margin(shift, x)
            ]
        return {self._xva: sets} | ({self._prices: self._with_only(trades)} if self._prices else {})

    def _with_only(self, trades: Collection[str]) -> list[ResolvedSet]:
        wanted = set(trades)
        return [
            x.only(own) for x in self._book.sets if (own := [n for n in x.contracts if n in wanted])
        ]
