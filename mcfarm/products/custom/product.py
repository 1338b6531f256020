"""A path-dependent product as its user describes it."""

import datetime
import keyword
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcfarm.core import checks, timeline
from mcfarm.core.timeline import TOLERANCE
from mcfarm.errors import InputError
from mcfarm.kernels.jit import Vector
from mcfarm.market import conventions
from mcfarm.market.market import Market
from mcfarm.products import base, cash_flows
from mcfarm.products.contract import Contract, LinearFlows, Part
from mcfarm.products.custom.call import CALLERS, Call, doubts_of
from mcfarm.products.custom.dates import checked_payments, increasing, signed_years, timed
from mcfarm.products.custom.observations import Observation
from mcfarm.products.custom.script import NO_NUMBER, RESERVED, Event, Function, Script
from mcfarm.products.custom.scripted import Scripted
from mcfarm.products.reference_data import MissingFixingsError, ReferenceData
from mcfarm.products.trades import terms
from mcfarm.products.trades.base import mark_currency

_MOST_NAMED = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Product(base.Product):
    """A path-dependent product of your own. It has a price, exposures, XVAs and risk.

    On each of its dates in turn, `pays` gets an object `now`, and returns the amount that this date
    fixes. `now` has each observation and each state as an attribute, which is an array with one
    number for each path. It also has the `date`, its `time` in years and its `number` from 0.
    Setting a state carries it to the next date, and `now.end(where)` ends the product on some paths
    after this date's amount.

    The product's later values come from a regression on separate paths, which
    `mcfarm.regression_report` checks.

    Args:
        dates: When it observes and fixes an amount, increasing, in years from today or as dates.
        pays: A function of `now`, written in NumPy, that returns the amount for a notional of 1: a
            number, or one for each path. Positive amounts are received.
        observes: By name, each Rate, SwapRate, Bond or FxRate that the function reads.
        state: By name, the number that each state has before the first date.
        payments: When each date's amount is paid, and so one for each of the dates, none earlier.
            By default, on the date itself.
        call: A Call, if one side may cancel or start the product.
        notional: Multiplies every amount. A negative one takes the other side.
        currency: That of the amounts. By default that of its indices, or the model's base.
        fixings: For dates up to today, {name: {date: value}} of the observations. Those of a term
            index and of an FX rate are otherwise taken from the market.

    This cap pays until its payments add up to 2%:

    >>> import numpy as np
    >>> import mcfarm as mc
    >>> def coupon(now):
    ...     amount = np.clip(now.rate - 0.02, 0.0, 0.02 - now.paid)
    ...     now.paid += amount
    ...     return amount
    >>> cap = mc.custom.Product(
    ...     dates=[1, 2, 3], payments=[2, 3, 4], observes={"rate": mc.custom.Rate("1Y")},
    ...     state={"paid": 0.0}, pays=coupon, notional=1e6)
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.0)
    >>> round(mc.price(mc.Simulation(model, [3], paths=100), cap).value.item())
    18570
    """

    dates: Any = field()
    pays: Function = field()
    observes: Mapping[str, Observation] = field(default_factory=dict)
    state: Mapping[str, float] = field(default_factory=dict)
    payments: Any = None
    call: Call | None = None
    notional: float = 1.0
    currency: str | None = None
    fixings: Mapping[str, Mapping[Any, float]] | None = None

    def __post_init__(self) -> None:
        checks.instance("pays", self.pays, Callable, "a function of `now` that returns an amount")
        checks.instance("call", self.call, Call | None, "a mcfarm.custom.Call")
        observes = _by_name("observes", self.observes, '{"rate": mcfarm.custom.Rate("6M")}')
        for name, each in observes.items():
            wanted = "a Rate, a SwapRate, a Bond or an FxRate of mcfarm.custom"
            checks.instance(f"observes[{name!r}]", each, Observation, wanted)
        state = _by_name("state", self.state, '{"paid": 0.0}')
        for name in observes.keys() & state.keys():
            raise InputError(f"{name!r} is both observed and a state. Rename one.")
        self._set(
            dates=increasing("dates", self.dates),
            observes=observes,
            state={name: _start(name, x) for name, x in state.items()},
            notional=checks.number("notional", self.notional),
            currency=self.currency and terms.CHECKS["currency"]("currency", self.currency),
            fixings=self.fixings and _histories(self.fixings, observes),
        )
        self._set(payments=checked_payments(self.payments, self.dates))

    def __hash__(self) -> int:
        return hash((self.dates, self.pays, self.notional))

    @property
    def index_names(self) -> tuple[str, ...]:
        """The indices that it observes."""
        return tuple(dict.fromkeys(x.index for x in self.observes.values() if x.index))

    def resolve(self, as_of: datetime.date | None, market: Market) -> Contract:
        """Run the dates that have passed, and describe those that are left."""
        data = None if as_of is None else ReferenceData(conventions.day_of(as_of), market)
        events, payments = self._events(as_of)
        call = self.call or Call(self.dates, by="holder")
        script = Script(self.pays, call.pays, tuple(self.observes), self.state, events)
        fixed_today = any(as_of in history for history in (self.fixings or {}).values())
        passed = sum(x.time < 0 or (fixed_today and x.time == 0) for x in events)
        parts: list[Part] = []
        running = True
        if passed and data:
            past = script.run(self._past(events[:passed], data))
            state = dict(zip(self.state, past.states[-1, :, 0].tolist(), strict=True))
            script = replace(script, state=state, events=events[passed:])
            amounts, running = self.notional * past.amounts[:, 0], past.running[-1, 0]
            due = (payments[:passed] > TOLERANCE) & (amounts != 0) & (not call.starts)
            parts.append(LinearFlows(cash_flows.fixed(0.0, payments[:passed][due], amounts[due])))
        lapsed = call.starts and all(x.call_number == NO_NUMBER for x in script.events)
        if running and script.events and not lapsed:
            parts.append(self._scripted(script, payments[passed:], call, as_of, data))
        currency = self._currency(market)
        others = tuple(sorted(mark_currency(parts, [], currency) - {currency or ""}))
        if others and not currency:
            raise InputError(f"It observes {' and '.join(others)}. Give the currency that it pays.")
        doubts = doubts_of(parts[-1]) if parts and isinstance(parts[-1], Scripted) else {}
        formulas = data.formulas if data else {}
        return Contract(tuple(parts), currency, formulas, doubts, other_currencies=others)

    def _currency(self, market: Market) -> str | None:
        own = {market.index(x).currency for x in self.index_names} - {None}
        return self.currency or (own.pop() if len(own) == 1 else None)

    def _events(self, as_of: datetime.date | None) -> tuple[tuple[Event, ...], Vector]:
        """Return its dates and its call's together, in order, and when each amount is paid."""
        times, due = timed("dates", self.dates, self.payments, as_of)
        events = [Event(x, float(times[n]), n, NO_NUMBER) for n, x in enumerate(self.dates)]
        payments, calls = due.tolist(), self.call.dates if self.call else ()
        for n, time in enumerate(signed_years("The call's dates", calls, as_of).tolist()):
            if time > due.max() + TOLERANCE:
                raise InputError(f"A call on {calls[n]} is after the last payment. Leave it out.")
            if time > TOLERANCE and len(same := np.flatnonzero(timeline.same_time(times, time))):
                events[same[0]] = events[same[0]]._replace(call_number=n)
            elif time > TOLERANCE:
                events.append(Event(calls[n], time, NO_NUMBER, n))
                payments.append(time)
        order = np.argsort([event.time for event in events])
        return tuple(events[n] for n in order), np.array(payments)[order]

    def _past(self, events: tuple[Event, ...], data: ReferenceData) -> Any:
        """Return [observation, event, 1], or list all the fixings that are missing."""
        values, missing = np.zeros((len(self.observes), len(events), 1)), list[str]()
        for row, (name, each) in zip(values, self.observes.items(), strict=True):
            for k, event in enumerate(events):
                day = data.today + round(365 * event.time)
                value = (self.fixings or {}).get(name, {}).get(conventions.date_of(day))
                if value is None and (value := each.fixing(day, data)) is None:
                    missing.append(f"{name} on {event.date}")
                row[k] = value or 0.0
        if missing:
            raise InputError(
                f"Past values are missing: {checks.some(missing, _MOST_NAMED)}. Give them as "
                "fixings={name: {date: value}}, or start its dates and its state from today."
            )
        if data.missing:
            raise MissingFixingsError(data.missing)
        return values

    def _scripted(
        self,
        script: Script,
        payments: Vector,
        call: Call,
        as_of: datetime.date | None,
        data: ReferenceData | None,
    ) -> Scripted:
        times = np.array([event.time for event in script.events])
        _, settled = timed("The call's dates", call.dates, call.payments, as_of)
        numbers = [x.call_number for x in script.events if x.call_number != NO_NUMBER]
        payments = np.append(payments, settled[numbers])
        ratios = [[x.ratio(time, data) for time in times.tolist()] for x in self.observes.values()]
        underlyings = [ratio[side] for own in ratios for side in (0, 1) for ratio in own]
        flows = cash_flows.numbered([cash_flows.fixed(0.0, payments.max(), 1.0), *underlyings])
        flows["underlying"] -= 1
        return Scripted(
            flows, times, self.notional, payments, script, CALLERS[call.by], call.starts
        )


def _by_name(argument: str, given: Mapping[str, Any], example: str) -> dict[str, Any]:
    checks.instance(argument, given, Mapping, f"a dict such as {example}")
    for name in given:
        usable = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not usable or name.startswith("_") or name in RESERVED:
            raise InputError(
                f"{argument} has the name {name!r}, which cannot follow `now.`. Use letters, "
                f"digits and _, from a letter on, and none of {', '.join(RESERVED)}."
            )
    return dict(given)


def _start(name: str, value: object) -> float:
    return float(value) if isinstance(value, bool) else checks.number(f"state[{name!r}]", value)


def _histories(given: Any, names: Mapping[str, object]) -> dict[str, dict[datetime.date, float]]:
    checks.instance("fixings", given, Mapping, 'a dict such as {"rate": {"2025-06-16": 0.021}}')
    found = {}
    for name, history in given.items():
        label = f"fixings[{checks.choice('observation in fixings:', name, names)!r}]"
        pairs = (
            history.items()
            if hasattr(history, "items")
            else checks.instance(label, history, Mapping, "a dict of values by date")
        )
        found[name] = {timeline.to_date(label, x): checks.number(label, y) for x, y in pairs}
    return found
