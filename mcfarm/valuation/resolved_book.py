"""A book that is ready to be valued: checked, resolved to dates, and bound to today's curves."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Literal, Self, get_args

import numpy as np

from mcfarm.core import checks, timeline
from mcfarm.errors import InputError
from mcfarm.kernels.jit import IntVector, Vector
from mcfarm.market.credit import Credit
from mcfarm.market.currencies import BASE
from mcfarm.market.curve import Curves
from mcfarm.market.market import Market
from mcfarm.market.observables import Observables
from mcfarm.models.cube import time_labels
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.products import cash_flows
from mcfarm.products.binding import CurveSet
from mcfarm.products.cash_flows import CashFlows
from mcfarm.products.contract import BoundContract, Contract, LinearFlows, Option
from mcfarm.simulation.simulation import Simulation, checked_simulation
from mcfarm.valuation import resolution
from mcfarm.valuation.batch import BATCH
from mcfarm.valuation.book import NettingSet, all_trades
from mcfarm.valuation.collateral import CSA
from mcfarm.valuation.daily.schedule import DailySchedule
from mcfarm.valuation.daily.sensitivity import daily_variances
from mcfarm.valuation.gaussian.portfolio import is_plain

OptionId = tuple[str, int]  # a trade's id, and the option's position among that trade's
Integration = Literal["auto", "grid", "daily"]
_FEWEST_DATES = 4  # that must see a set alive, for its XVAs to be sums over a longer grid


@dataclass(frozen=True, eq=False)
class ResolvedSet:
    """A netting set's contracts by trade id, and the times at which they are valued, in years."""

    name: str
    contracts: dict[str, BoundContract]
    dates: Vector  # today, then the close-out dates
    credit: Credit | None = None
    csa: CSA | None = None
    integration: Integration = "grid"
    csa_currency: int = BASE
    # Roughly what each foreign currency costs, by its number. No bump changes this.
    fx_levels: Mapping[int, float] = field(default_factory=dict)
    gaussian: bool = False  # whether its model is Hull-White, in one currency or several

    @property
    def currency(self) -> int:
        """The number of the currency in which it is valued and margined."""
        return self.csa_currency if self.csa else BASE

    @cached_property
    def maturity(self) -> float:
        """When its last cash flow can be paid; 0 if none is left."""
        return max((each.last_payment for each in self.contracts.values()), default=0.0)

    @property
    def linear_flows(self) -> CashFlows:
        """The cash flows that are certain to be paid."""
        parts = (part for each in self.contracts.values() for part in each.parts)
        flows = cash_flows.joined([part.flows for part in parts if isinstance(part, LinearFlows)])
        flows["underlying"] = 0
        return flows

    @property
    def linear_trades(self) -> IntVector:
        """[linear cash flow]: the number of its trade."""
        contracts = self.contracts.values()
        counts = [
            sum(len(x.flows) for x in c.parts if isinstance(x, LinearFlows)) for c in contracts
        ]
        return np.repeat(np.arange(len(counts)), np.array(counts, np.int64))

    @property
    def from_states(self) -> bool:
        """Whether `mcfarm.valuation.gaussian` values its plain trades. That holds no past flows."""
        return self.gaussian and np.array_equal(self.times, self.paid_after)

    @cached_property
    def plain_options(self) -> int:
        """How many of its options that can value."""
        return sum(map(is_plain, self.options.values()))

    def is_plain(self, trade: str) -> bool:
        """Tell whether that can value all of a trade."""
        parts = self.contracts[trade].parts
        return all(
            is_plain(x) if isinstance(x, Option) else not x.flows["converted"].any() for x in parts
        )

    @cached_property
    def options(self) -> dict[OptionId, Option]:
        """The options among its contracts' parts."""
        contracts = self.contracts.items()
        return {(name, n): x for name, each in contracts for n, x in enumerate(each.options)}

    @property
    def margin_calls(self) -> Vector:
        """The last margin call before each date; none without a CSA."""
        if self.csa is None:
            return np.zeros(0)
        return np.maximum(self.dates - self.csa.margin_period_days / 365, 0.0)

    @property
    def times(self) -> Vector:
        """The dates, then the calls."""
        return np.concatenate([self.dates, self.margin_calls])

    @property
    def paid_after(self) -> Vector:
        """[time]: the value there holds the cash flows that fall due after this."""
        unpaid = self.csa and self.csa.margin_period_flows == "unpaid"
        return np.tile(self.margin_calls, 2) if unpaid else self.times

    @property
    def paydays(self) -> IntVector:
        """The days from today on which its payments are observed too. A grid needs none."""
        return np.zeros(0, np.int64)

    @property
    def deflator_times(self) -> Vector:
        """The times at which its exposures need the numeraire."""
        return self.dates

    @cached_property
    def for_xva(self) -> "ResolvedSet":
        """The set on the dates over which its XVAs are summed: its own, or every day."""
        alive = np.count_nonzero(self.dates[1:] < self.maturity - timeline.TOLERANCE)
        short = alive < min(_FEWEST_DATES, len(self.dates[1:]) / 2)
        if self.integration == "grid" or (self.integration == "auto" and not (self.csa or short)):
            return self
        # Collateral is still held for one margin period after the last payment.
        period = self.csa.margin_period_days if self.csa else 0
        horizon = int((self.dates[-1] + timeline.TOLERANCE) * 365)
        last = min(int(timeline.days_up(self.maturity)) + period - 1, horizon)
        days = np.arange(last + 1) / 365
        if not self.maturity or last < 1 or timeline.same_times(self.dates[: last + 1], days):
            return self
        variances = daily_variances(self.contracts.values(), last, self.fx_levels, self.currency)
        schedule = DailySchedule.of(self.contracts.values(), self.csa, variances)
        terms = {x.name: getattr(self, x.name) for x in fields(ResolvedSet)}
        terms["dates"] = schedule.ends / 365
        return DailySet(**terms, schedule=schedule)

    @cached_property
    def work(self) -> int:
        """About how many evaluations of exp its values take on a path."""
        floating = int(np.count_nonzero(self.linear_flows["kind"] != cash_flows.FIXED))
        return len(self.times) * (30 + 20 * len(self.options)) + 20 * min(floating, 20_000)

    def only(self, trades: Collection[str]) -> Self:
        """Return the same set with some of its trades."""
        return replace(self, contracts={name: self.contracts[name] for name in trades})

    def shifted(self, shift: CurveSet) -> Self:
        """Return the same set on curves that have moved."""
        return replace(self, contracts=shift.bind(self.contracts)) if shift else self


@dataclass(frozen=True, eq=False)
class DailySet(ResolvedSet):
    """A netting set that closes out on every day. Each date ends an interval of like days."""

    schedule: DailySchedule = field(kw_only=True)

    @property
    def times(self) -> Vector:
        """The few days on which it is valued."""
        return self.schedule.days / 365

    @property
    def paid_after(self) -> Vector:
        """[time]: no value holds a past cash flow, as those are observed apart."""
        return self.times

    @property
    def paydays(self) -> IntVector:
        """The days from today on which something can be paid."""
        return self.schedule.paydays

    @property
    def deflator_times(self) -> Vector:
        """Today, and the close-out that is valued in each bucket."""
        return self.schedule.closeouts / 365


def csa_currency(
    csa: CSA | None, curves: Curves, market: Market | None, contracts: Iterable[Contract]
) -> int:
    """Return the number of a CSA's currency. A model with one allows only that of the book."""
    if csa is None or csa.currency is None:
        return BASE
    stated = next(filter(None, (x.currency for x in (market, *contracts) if x)), None)
    if not curves.foreign and stated in (None, csa.currency):
        return BASE
    if csa.currency not in curves.currencies:
        raise InputError(
            f"Its CSA is in {csa.currency}, but the model has only "
            f"{', '.join(curves.currencies) or stated}. Add that currency, or correct the CSA's."
        )
    return curves.number(csa.currency)


@dataclass(frozen=True, eq=False)
class ResolvedBook:
    """Resolved netting sets, with the curves that they are bound to. Nothing has run yet."""

    sets: list[ResolvedSet]
    curves: Curves
    stepping_work: int = 0  # what a path costs before anything is valued on it

    @classmethod
    def of(
        cls,
        simulation: Simulation,
        book: Mapping[str, NettingSet],
        market: Market | None = None,
        integration: Integration = "auto",
    ) -> Self:
        """Resolve a book for exposures, which are measured at the simulation's times."""
        planner = checked_simulation(simulation)._planner.risk_neutral()
        checks.choice("integration", integration, get_args(Integration))
        curves = planner.model.curves
        contracts = resolution.bound(all_trades(book), curves, market)
        resolution.check_horizon(contracts, planner.model)
        dates = np.append(0.0, simulation.times[simulation.times > timeline.TOLERANCE])
        levels = {x.number: 1.1 ** round(math.log(x.fx_spot, 1.1)) for x in curves.foreign}
        sets = []
        for name, each in book.items():
            own = {trade: contracts[trade] for trade in each.trades}
            with resolution.about(name, "Netting set"):
                currency = csa_currency(each.csa, curves, market, contracts.values())
            terms = each.credit, each.csa, integration, currency, levels
            sets.append(ResolvedSet(name, own, dates, *terms, isinstance(planner.model, HullWhite)))
        # Planning the bare paths here refuses a hopeless model before any task starts.
        stepping = planner.generator(Observables.deflators(dates), BATCH, averaged=True)
        return cls(sets, curves, stepping.plan.work)

    @classmethod
    def of_products(cls, contracts: dict[str, BoundContract], curves: Curves) -> Self:
        """Put products that are only priced into one set, which has no dates after today."""
        return cls([ResolvedSet("", contracts, np.zeros(1))], curves)

    @property
    def dates(self) -> Vector:
        """Today, then the close-out dates."""
        return self.sets[0].dates

    @property
    def contracts(self) -> dict[str, BoundContract]:
        """All the sets' contracts, by trade id."""
        return {name: x for each in self.sets for name, x in each.contracts.items()}

    @property
    def currency(self) -> str | None:
        """The currency of its results, if the model or any of its trades names it."""
        named = (x.currency for each in self.sets for x in each.contracts.values())
        return self.curves.currency or next(filter(None, named), None)

    @property
    def set_labels(self) -> dict[str, object]:
        """The coordinate `netting_set`."""
        return {"netting_set": [each.name for each in self.sets]}

    @property
    def time_labels(self) -> dict[str, object]:
        """The coordinates of the close-out dates, which start after today."""
        return time_labels(self.dates[1:], self.curves.as_of)
