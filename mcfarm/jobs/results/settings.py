"""Every setting that was in force in a run, defaults included, in a form that JSON can hold.

They are read from the objects that ran, and not from the job file. So they include what a
calibration found, what the command line overrode, and what a program changed in Python.
"""

import dataclasses
import datetime
import inspect
import math
from collections.abc import Mapping
from functools import partial
from typing import cast

import numpy as np

from mcfarm.analytics.calibration.fit import calibrate
from mcfarm.analytics.calibration.result import Calibration
from mcfarm.core import timeline
from mcfarm.core.files import Document
from mcfarm.core.values import Value
from mcfarm.market.curve import Curve
from mcfarm.market.market import Market
from mcfarm.market.origin import origin_of
from mcfarm.market.quoted_instruments import Terms
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation import fingerprint
from mcfarm.valuation.book import NettingSet

_OF_QUOTES = ("fixed_frequency", "fixed_day_count", "roll", "spot_lag", "payment_lag", "calendar")


def of(sections: Mapping[str, object], book: Mapping[str, NettingSet]) -> Document:
    """Describe some sections by their names, and then the netting sets and their trades."""
    found = {name: described(section) for name, section in sections.items()}
    if book:
        found["netting_sets"] = {
            name: {"credit": described(each.credit), "csa": described(each.csa)}
            for name, each in book.items()
        }
        found["trades"] = {
            trade: of_trade(name, terms)
            for name, each in book.items()
            for trade, terms in each.trades.items()
        }
    return found


def of_trade(netting_set: str, trade: object) -> Document:
    """Describe a trade. A book may be large, so terms at their defaults are left out."""
    return {"netting_set": netting_set, **cast(Document, described(trade, defaults=False))}


def of_paths(simulation: Simulation) -> dict[str, object]:
    """Return those of its arguments that a valuation reads, but for the model."""
    unread = "model", "tenor", "rate_tenors"
    return {name: x for name, x in simulation._arguments().items() if name not in unread}


def of_fit(fit: Calibration, given: Mapping[str, object], quotes: object) -> dict[str, object]:
    """Return the options of `calibrate` as the fit took them, with its paths and its quotes."""
    arguments = inspect.signature(calibrate).parameters.values()
    found = {x.name: x.default for x in arguments if x.kind is x.KEYWORD_ONLY}
    del found["market"], found["progress"]
    found |= {**given, "method": fit.method, "free": list(fit.parameters)}
    found["check_paths"] = 0 if fit.check is None else fit.check.paths
    return found | {"paths": dict(fit.quotes.attrs), "quotes": quotes}


def described(value: object, *, defaults: bool = True) -> object:
    """Return a value as dicts, lists, numbers and text. Its `defaults` may be left out."""
    inner = partial(described, defaults=defaults)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, datetime.date):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): inner(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [inner(each) for each in value]
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=str)
    if isinstance(value, Value):
        return inner(_facts(value, defaults))
    if isinstance(value, partial):
        return inner({"function": value.func, "arguments": value.args, **value.keywords})
    if dataclasses.is_dataclass(value):  # such as a trade that was resolved before it was booked
        return {"type": type(value).__name__}
    return getattr(value, "__qualname__", type(value).__name__)  # a function of the user's


def _facts(value: Value, defaults: bool) -> dict[str, object]:
    facts: dict[str, object] = {"type": type(value).__name__}
    if isinstance(value, Curve):
        times = value.times[value.times > timeline.TOLERANCE]
        facts |= {"times": times, "zero_rates": -value.log_discount(times) / times}
    else:
        facts |= value._arguments() if defaults else value._given()
    if isinstance(value, Market):
        facts["indices"] = {index.name: index for index in value.indices}
        facts["fixings"] = {name: _history(x) for name, x in value.fixings.items()}
    if origin := origin_of(value):
        facts["quotes"] = origin.quotes
        for terms in (x for x in getattr(origin.bootstrap, "args", ()) if isinstance(x, Terms)):
            facts["conventions"] = {x: getattr(terms, x) for x in (*_OF_QUOTES, "end_of_month")}
    return facts


def _history(fixings: Mapping[datetime.date, float]) -> dict[str, object]:
    """Years of daily fixings would swamp all else, so a hash stands for them."""
    digest = fingerprint.of(sorted(fixings.items()))[:16]
    return {"count": len(fixings), "last": max(fixings, default=None), "hash": digest}
