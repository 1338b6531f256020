"""One currency's cash flows and plain options in a netting set, laid out on the set's times."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mcfarm.core import timeline
from mcfarm.kernels.jit import IntVector, Vector
from mcfarm.market.curve import Curve
from mcfarm.models.hull_white.induction import Rollback
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.models.hull_white.process import Process
from mcfarm.products import cash_flows
from mcfarm.products.cash_flows import FIXED, OVERNIGHT, TERM, CashFlows
from mcfarm.products.contract import CashSettledRight, ExerciseRight, Option, Optionlets

ALWAYS = 0  # the decision of a cash flow that is certain
NO_PAYDAY = -1
_MOST_NOTICE = 10 / 365  # by which a coupon may fix before the decision that delivers it


def is_plain(option: Option) -> bool:
    """Tell whether an option delivers cash flows in one currency, and `decisions` can take it."""
    if type(option) not in (Optionlets, ExerciseRight, CashSettledRight) or option.embedded:
        return False
    flows = option.flows
    if option.exchanges_currencies or flows["converted"].any():
        return False
    early = flows[_fixed_early(flows, option.times)]
    if isinstance(option, CashSettledRight):
        return not (len(early) or option.bermudan)
    dates, since = option.times[early["underlying"]], np.append(0.0, option.times)
    recent = early["fixing"] >= np.maximum(since[early["underlying"]], dates - _MOST_NOTICE)
    single = len(np.unique(dates)) == len(dates) and (early["kind"] == TERM).all()
    return not len(early) or bool(option.SINGLE_EXERCISE and single and recent.all())


def _fixed_early(flows: CashFlows, dates: Vector) -> NDArray[np.bool_]:
    before = flows["fixing"] < dates[flows["underlying"]] - timeline.TOLERANCE
    return np.asarray(before & (flows["kind"] != FIXED))


def _delivered(option: Option) -> tuple[CashFlows, IntVector]:
    """Return the cash flows that exercising brings, and the `things` of its own that they are.

    Settling in cash at S pays P(T, M) / P(T, S) for each of the underlying's bonds, which is the
    growth of a term rate from M to S.
    """
    things = np.arange(2 * len(option.flows))
    if not isinstance(option, CashSettledRight):
        return option.flows, things
    _, maturities, amounts = cash_flows.bonds(option.flows)
    things = np.append(things[::2] + (option.flows["kind"] != FIXED), things[::2])[amounts != 0]
    terms = {"fixing": option.times, "strike": 0.0, "currency": option.flows["currency"][0]}
    bonds = maturities[amounts != 0], option.payments, amounts[amounts != 0]
    return cash_flows.floating(cash_flows.NO_BASIS, *bonds, **terms), things.repeat(2)


class HeldOption(NamedTuple):
    """A plain option in a portfolio."""

    option: Option
    rollback: Rollback
    decisions: range  # one for each of its dates
    flows: slice


class Stage(NamedTuple):
    """Cash flows that have one form from the time number `first` up to `end`."""

    flows: IntVector  # their positions in the portfolio. One may come under several decisions.
    decisions: IntVector
    first: IntVector
    end: IntVector

    def where(self, kept: NDArray[np.bool_]) -> "Stage":
        """Return some of them."""
        return Stage(*(column[kept] for column in self))


class Bonds(NamedTuple):
    """What cash flows are worth before they are known."""

    stage: Stage
    maturities: Vector
    amounts: Vector
    grows: NDArray[np.bool_]  # whether it stands for a rate's growth, and not for a sum of money


@dataclass(frozen=True, eq=False)
class Portfolio:
    """Cash flows, each of which is held on the paths where one decision has been taken.

    A Bermudan's decision k is to have exercised on date k or before. Options' cash flows are
    multiplied by their quantities, and each one's `underlying` is its decision.
    """

    currency: int
    process: Process
    curve: Curve
    flows: CashFlows
    trades: IntVector  # [cash flow], the number of its trade in the set
    # The trades' own cash flows. A thing is 2 x a position for a sum of money, plus 1 for a growth.
    sources: CashFlows
    things: IntVector  # [thing of `flows`], that of the sources which it moves with
    options: list[HeldOption]
    dates: Vector  # [decision]
    times: Vector  # increasing, and each before the last payment
    paydays: IntVector  # those of the set on which it can pay

    @classmethod
    def of(
        cls,
        model: HullWhite,
        currency: int,
        linear: CashFlows,
        trades: IntVector,
        options: Sequence[tuple[Option, Rollback, int]],
        times: Vector,
        paydays: IntVector,
    ) -> Self:
        """Gather certain cash flows and options, each with the number of its trade.

        The model is that of their currency.
        """
        sources = cash_flows.joined([linear, *(option.flows for option, *_ in options)])
        parts, things = [linear.copy()], [np.arange(2 * len(linear))]
        parts[0]["underlying"] = ALWAYS
        held, owners, dates = [], [trades], [np.zeros(1)]
        decision, first, source = ALWAYS + 1, len(linear), len(linear)
        for option, rollback, trade in options:
            flows, own = _delivered(option)
            parts.append(cash_flows.scaled(flows, option.quantity))
            parts[-1]["underlying"] += decision
            things.append(own + 2 * source)
            owners.append(np.full(len(flows), trade))
            dates.append(option.times)
            decisions = range(decision, decision := decision + len(option.times))
            held.append(
                HeldOption(option, rollback, decisions, slice(first, first := first + len(flows)))
            )
            source += len(option.flows)
        flows = cash_flows.joined(parts)
        times = np.unique(times[times < flows["payment"].max() - timeline.TOLERANCE])
        paydays = paydays[np.isin(paydays, timeline.days_up(flows["payment"]))]
        curve, process = model.curves.discount, model._process
        columns = flows, np.concatenate(owners), sources, np.concatenate(things)
        return cls(currency, process, curve, *columns, held, np.concatenate(dates), times, paydays)

    @cached_property
    def horizon(self) -> float:
        """The last time at which anything is valued or paid."""
        return float(max(self.times.max(initial=0.0), self.paydays.max(initial=0) / 365))

    @cached_property
    def undecided(self) -> IntVector:
        """[decision]: how many of the times come before it."""
        return np.searchsorted(self.times + timeline.TOLERANCE, self.dates)

    @cached_property
    def early(self) -> NDArray[np.bool_]:
        """[cash flow]: whether it fixes before its decision."""
        return _fixed_early(self.flows, self.dates)

    @cached_property
    def _spans(self) -> tuple[IntVector, IntVector, IntVector]:
        """For each cash flow, how many times come before it starts to fix, is known and is paid."""
        flows, times = self.flows, self.times
        paid = np.searchsorted(times, flows["payment"] - timeline.TOLERANCE)
        fixing = np.minimum(timeline.interval_of(times, flows["fixing"]) + 1, paid)
        compounded = timeline.interval_of(times, flows["rate_end"] - 2 * timeline.TOLERANCE) + 1
        kinds = flows["kind"] == TERM, flows["kind"] == OVERNIGHT
        return fixing, np.select(kinds, [fixing, np.minimum(compounded, paid)], paid), paid

    @cached_property
    def _held(self) -> Stage:
        """Each cash flow under its own decision, and then under a Bermudan's earlier ones."""
        decisions, undecided = self.flows["underlying"].astype(np.int64), self.undecided
        parts = [(np.arange(len(decisions)), decisions, undecided[decisions], self._spans[2])]
        for held in (x for x in self.options if x.option.bermudan):
            date, flow = np.nonzero(np.array(held.decisions)[:, None] < decisions[held.flows])
            date += held.decisions.start
            parts.append((held.flows.start + flow, date, undecided[date], undecided[date + 1]))
        return Stage(*map(np.concatenate, zip(*parts, strict=True)))

    def _between(self, first: IntVector, end: IntVector) -> Stage:
        flows, decisions, since, until = self._held
        return Stage(
            flows, decisions, np.maximum(since, first[flows]), np.minimum(until, end[flows])
        )

    @property
    def bonds(self) -> Bonds:
        """The bonds of which cash flows consist, as `mcfarm.valuation.table` describes."""
        (fixing, known, _), flows = self._spans, self.flows
        floating, early = flows["kind"] != FIXED, flows["amount"] * flows["lag_discount"]
        stages = [self._between(0 * known, end) for end in (fixing * floating, known)]
        starts, ends = stages = [x.where(x.first < x.end) for x in stages]
        maturities = np.where(floating, flows["rate_end"], flows["payment"])
        amounts = np.where(floating, -early * flows["strike"], flows["amount"])
        return Bonds(
            Stage(*map(np.concatenate, zip(*stages, strict=True))),
            np.append(flows["rate_start"][starts.flows], maturities[ends.flows]),
            np.append(early[starts.flows], amounts[ends.flows]),
            np.arange(len(starts.flows) + len(ends.flows)) < len(starts.flows),
        )

    @property
    def compounding(self) -> Stage:
        """Overnight coupons while they hold the bank account."""
        stage = self._between(*self._spans[:2])
        return stage.where(
            (stage.first < stage.end) & (self.flows["kind"] == OVERNIGHT)[stage.flows]
        )

    @property
    def known(self) -> tuple[Stage, IntVector]:
        """Coupons that have fixed, and payments. Each has its payday's position, or NO_PAYDAY."""
        stage, days = self._between(*self._spans[1:]), timeline.days_up(self.flows["payment"])
        paydays = np.full(len(stage.flows), NO_PAYDAY)
        paydays[: len(days)] = np.where(
            np.isin(days, self.paydays), np.searchsorted(self.paydays, days), NO_PAYDAY
        )
        used = (stage.first < stage.end) | (paydays != NO_PAYDAY)
        return stage._replace(first=np.minimum(stage.first, stage.end)).where(used), paydays[used]

    def log_accounts(self, times: Vector) -> Vector:
        """Return log B(t) - y(t), for the bank account B."""
        return np.asarray(
            self.process.transition(0.0, times).yy / 2 - self.curve.log_discount(times)
        )
