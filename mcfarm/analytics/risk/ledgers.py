"""The work for one world and one seed, and the sums that its results go into.

A ledger holds [1 + factor, quantity, group]: the value and then its changes, by group of paths.
Each work comes with the function that enters its result.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mcfarm.analytics import price_plan, variants
from mcfarm.analytics.closeout import ResolvedBook, ResolvedSet
from mcfarm.analytics.planner import Planner
from mcfarm.analytics.price_plan import PricePlan, Simulated
from mcfarm.analytics.profiles import ADJUSTMENTS
from mcfarm.analytics.risk import adjustments
from mcfarm.analytics.risk.adjustments import Adjustments
from mcfarm.analytics.risk.factors import Bump, Label
from mcfarm.analytics.risk.world import FUNDING, OWN, Shift, World, credit_name
from mcfarm.analytics.xva import weights_of
from mcfarm.farm import runner
from mcfarm.farm.blocks import groups
from mcfarm.kernels.jit import Cube, Matrix
from mcfarm.products import flows
from mcfarm.products.flows import Contract

Entry = tuple[runner.Work, Callable[[Matrix], None]]  # the function takes [quantity, group]

_ROWS = 2**14  # observed in a task
_OPTIONS = 64  # in a task, each with its tables


class PriceLedger:
    """Certain flows are differentiated on the client. The rest is bumped and simulated again."""

    def __init__(
        self, products: Simulated, world: World, bumps: Mapping[Label, Bump], group_count: int
    ) -> None:
        self.world, self.bumps, self.names = world, bumps, list(products)
        self.simulated = {k: x for k, x in products.items() if price_plan.needs_paths(x)}
        self.sums = np.zeros((1 + len(bumps), len(self.simulated), group_count))
        self.exact = np.zeros((1 + len(bumps), len(products)))
        certain = [
            x.flows if isinstance(x, Contract) and not x.simulated else flows.NO_FLOWS
            for x in products.values()
        ]
        whole = flows.joined(certain)
        whole["segment"] = np.repeat(np.arange(len(certain)), [len(each) for each in certain])
        self.exact[0] = self._discounted(whole)
        for n, bump in enumerate(bumps.values(), start=1):
            if shift := Shift(bump.down, bump.up):
                self.exact[n] = self._discounted(shift.tangent(whole)) / bump.width

    def _discounted(self, given: flows.Flows) -> Matrix:
        owners, maturities, amounts = flows.bonds(given)
        values = amounts * self.world.model.curves.discount.discount(maturities)
        return np.bincount(owners, values, len(self.names)).astype(float)

    def entries(self, planner: Planner, paths: int) -> Iterator[Entry]:
        """Yield the base run, and a pair of runs for each factor that moves any product."""
        if not self.simulated:
            return
        cost, names = 2000 + 200 * len(self.simulated), list(self.simulated)
        build = partial(_price_plan, planner, self.world, self.simulated, self.world)
        yield variants.work(planner, [build], paths, cost), partial(np.copyto, self.sums[0])
        for n, (label, bump) in enumerate(self.bumps.items(), start=1):
            shift, everything = Shift(bump.down, bump.up), _moves_state(label, bump)
            touched = {
                name: each
                for name, each in self.simulated.items()
                if everything
                or (shift.touches(each) if isinstance(each, Contract) else _moves_model(bump))
            }
            if touched:
                pair = [
                    partial(_price_plan, planner, self.world, touched, x)
                    for x in (bump.up, bump.down)
                ]
                places = [names.index(name) for name in touched]
                enter = partial(_enter_difference, self.sums[n], places, bump.width)
                yield variants.work(planner, pair, paths, cost), enter


class XvaLedger:
    """A factor moves the exposures, and the weights that turn them into adjustments."""

    def __init__(
        self, book: ResolvedBook, world: World, bumps: Mapping[Label, Bump], group_count: int
    ) -> None:
        self.book, self.world, self.bumps = book, world, bumps
        self.weights = self._weights(world)
        self.sums = np.zeros((1 + len(bumps), len(book.sets), len(ADJUSTMENTS), group_count))
        self.profiles = np.zeros((len(book.sets), 2, len(book.dates), group_count))

    def _weights(self, world: World) -> Cube:
        sets = [replace(x, credit=world.credits.get(credit_name(x.name))) for x in self.book.sets]
        book = replace(self.book, planner=replace(self.book.planner, model=world.model), sets=sets)
        return weights_of(book, world.credits.get(OWN), *map(world.curves.get, FUNDING))

    def entries(self, planner: Planner, paths: int) -> Iterator[Entry]:
        """Yield the base run, with the changes that it can carry, and pairs for the others."""
        sets, shifts, pathwise = self.book.sets, {}, {}
        for n, (label, bump) in enumerate(self.bumps.items(), start=1):
            shifts[n] = Shift(bump.down, bump.up)
            if shifts[n] and not _moves_state(label, bump):
                pathwise[n] = Shift(self.world, bump.up)
        linear = [adjustments.has_tangents(each) for each in sets]

        def batches(places: Sequence[int], copies: int) -> Iterator[tuple[Any, ...]]:
            def size(place: int) -> float:
                return max(copies * len(sets[place].times) / _ROWS, sets[place].options / _OPTIONS)

            for group in groups(places, size, 1.0):
                cost = self.book.stepping_work + copies * sum(sets[place].work for place in group)
                yield group, [sets[place] for place in group], self.weights[group], cost

        for carried in (pathwise, {}):
            places = [place for place, x in enumerate(linear) if x == (carried is pathwise)]
            for group, own, weights, cost in batches(places, 4 + len(carried)):
                build = partial(Adjustments.of, planner, own, weights, list(carried.values()))
                enter = partial(self._enter_base, group, list(carried))
                yield variants.work(planner, [build], paths, cost), enter
        for n, (label, bump) in enumerate(self.bumps.items(), start=1):
            places = [
                place
                for place, each in enumerate(sets)
                if _moves_state(label, bump) or (not linear[place] and _touches(shifts[n], each))
            ]
            for group, own, weights, cost in batches(places, 1):
                build = partial(_xva_plan, planner, self.world, own, weights)
                pair = [partial(build, bump.up), partial(build, bump.down)]
                enter = partial(_enter_difference, self.sums[n], group, bump.width)
                yield variants.work(planner, pair, paths, cost), enter

    def _enter_base(self, group: list[int], factors: list[int], means: Matrix) -> None:
        means = means.reshape(len(group), -1, means.shape[-1])
        profiles, changes = np.split(means, [2 * len(self.book.dates)], axis=1)
        self.profiles[group] = profiles.reshape(len(group), *self.profiles.shape[1:])
        shape = len(group), len(factors), *self.sums.shape[2:]
        self.sums[np.ix_(factors, group)] = changes.reshape(shape).swapaxes(0, 1)

    def close(self) -> None:
        """Once all is entered, add what comes from the weights."""
        exposures = np.tile(self.profiles, (1, 2, 1, 1))  # for each adjustment
        self.sums[0] = np.einsum("sad,sadg->sag", self.weights, exposures)
        for n, (label, bump) in enumerate(self.bumps.items(), start=1):
            if label.kind == "credit_delta" or label.source in ("discount", *FUNDING):
                change = (self._weights(bump.up) - self._weights(bump.down)) / bump.width
                self.sums[n] += np.einsum("sad,sadg->sag", change, exposures)


def _moves_model(bump: Bump) -> bool:
    return bump.up.model is not bump.down.model


def _moves_state(label: Label, bump: Bump) -> bool:
    curves_only = label.kind != "vega" and bump.up.model.STATE_IGNORES_CURVES
    return _moves_model(bump) and not curves_only


def _touches(shift: Shift, netting_set: ResolvedSet) -> bool:
    if not shift:
        return False
    margined = netting_set.times[netting_set.times <= netting_set.maturity + 1]
    if netting_set.csa and shift.at(margined).any():
        return True
    return any(map(shift.touches, netting_set.contracts.values()))


def _price_plan(planner: Planner, base: World, products: Simulated, world: World) -> PricePlan:
    shift = Shift(base, world)
    moved = {name: shift.contract(each) for name, each in products.items()}
    return PricePlan.of(replace(planner, model=world.model), moved)


def _xva_plan(
    planner: Planner, base: World, sets: Sequence[ResolvedSet], weights: Cube, world: World
) -> Adjustments:
    moved = [adjustments.moved(each, Shift(base, world)) for each in sets]
    return Adjustments.of(replace(planner, model=world.model.risk_neutral()), moved, weights, None)


def _enter_difference(sums: Cube, places: list[int], width: float, means: Matrix) -> None:
    up, down = means.reshape(2, len(places), *sums.shape[1:])
    sums[places] = (up - down) / width
