"""The right to cancel a custom product, or to start it."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from mcfarm.core import checks
from mcfarm.core.values import Value
from mcfarm.products.custom.dates import checked_payments, increasing
from mcfarm.products.custom.script import NO_NUMBER, Function
from mcfarm.products.custom.scripted import Scripted

CALLERS = {"holder": 1, "issuer": -1}
_FIXING_LAG = 10 / 365  # at most


@dataclass(frozen=True, eq=False)
class Call(Value):
    """The right to call a custom product, once, on one of some dates.

    Its owner calls when that is worth more than waiting, as a regression judges it. A call affects
    the amounts of all later dates, and that of its own date if that is paid later. So if a coupon
    fixes before its period starts, date the call on that fixing or earlier, as its notice is.

    Args:
        dates: When it may be called, increasing, in years from today or as dates. A date that is
            today or earlier has lapsed.
        by: "holder" or "issuer". The holder is the side that receives the product's amounts, which
            we are unless its notional is negative.
        starts: If true, nothing is paid until the call, which starts the amounts as a swaption
            starts its swap. By default a call cancels them.
        pays: What the holder receives for the call, such as a note's principal: an amount for a
            notional of 1, or a function of `now`, whose `number` then counts the call's dates.
        payments: When that is paid, for each of the dates. By default, on the date itself.

    >>> import mcfarm as mc
    >>> mc.custom.Call([1, 2, 3], by="issuer", pays=1.0).dates
    (1.0, 2.0, 3.0)
    """

    dates: Any
    _: KW_ONLY
    by: str = field()
    starts: bool = False
    pays: Function | float = 0.0
    payments: Any = None

    def __post_init__(self) -> None:
        checks.choice("by", self.by, CALLERS)
        pays = self.pays if callable(self.pays) else checks.number("pays", self.pays)
        starts = checks.flag("starts", self.starts)
        self._set(dates=increasing("The call's dates", self.dates), starts=starts, pays=pays)
        self._set(payments=checked_payments(self.payments, self.dates))


def doubts_of(part: Scripted) -> dict[str, str]:
    """Find a call that misses the amounts that it was probably meant for."""
    events, due, doubts = part.script.events, part.payments[: len(part.times)], {}
    for k, decides in zip(part.calls.tolist(), part.call_decides, strict=True):
        lags, waits = part.times[k] - part.times[:k], due[:k] - part.times[k]
        missed = np.flatnonzero((lags <= _FIXING_LAG) & (waits > 2 * _FIXING_LAG))
        if len(missed) and events[k].number == NO_NUMBER:
            doubts["call after a fixing"] = (
                f"Its call on {events[k].date} does not affect the amount that is fixed just "
                f"before it, on {events[missed[-1]].date}, and paid later. If it should, date the "
                "call on that fixing, and give the Call its own payments."
            )
        last = not decides and all(x.number == NO_NUMBER for x in events[k + 1 :])
        if last and not callable(part.script.call_pays) and part.script.call_pays:
            doubts["call at the end"] = (
                f"Its call on {events[k].date} has no amount left to affect, so it only adds its "
                "own. If the product repays on that date anyway, leave that call out."
            )
    return doubts
