"""The part of a contract that a custom product resolves to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mcfarm.core import timeline
from mcfarm.kernels.jit import IntVector
from mcfarm.products.contract import Contract, PaysCash
from mcfarm.products.custom.script import NO_NUMBER, Script


@dataclass(frozen=True, eq=False)
class Scripted(PaysCash):
    """Amounts that a script fixes at its n `times`.

    Observation j at time k is the value of underlying 2 j n + k over that of (2 j + 1) n + k. The
    first cash flow is in none of those, and gives the currency of the payments. `payments` has one
    time for each event's amount, and then one for each call's.
    """

    script: Script
    caller: int  # 1 if the holder may call it, and -1 if the other side may
    call_starts: bool  # whether a call starts the payments. If not, it cancels them.

    LOWEST_VALUE = -np.inf

    @cached_property
    def calls(self) -> IntVector:
        """The events at which it may be called."""
        return np.flatnonzero([x.call_number != NO_NUMBER for x in self.script.events])

    @property
    def fixed_by(self) -> IntVector:
        """[payment]: the event that fixes it."""
        return np.append(np.arange(len(self.times)), self.calls)

    @property
    def call_decides(self) -> NDArray[np.bool_]:
        """[call]: whether it affects its own event's amount, as it does if that is paid later."""
        return self.payments[self.calls] > self.times[self.calls] + timeline.TOLERANCE

    def extra_rows(self, times: int) -> int:
        """Each of its observations is read on its dates, and as it stands at each time."""
        return 2 * len(self.script.observations) * (len(self.times) + 3 * times) + 8 * times

    @property
    def bermudan(self) -> bool:
        """Whether it can be called, so that even its price needs a regression."""
        return bool(len(self.calls))

    @property
    def european(self) -> bool:
        """No formula values it."""
        return False

    @property
    def exchanges_currencies(self) -> bool:
        """It may observe several currencies, but pays in one."""
        return False


def named(contract: Contract, name: str) -> Contract:
    """Return a contract whose scripts name it in their errors."""
    if not any(isinstance(x, Scripted) and x.script.name != name for x in contract.parts):
        return contract
    parts = (
        replace(x, script=replace(x.script, name=name)) if isinstance(x, Scripted) else x
        for x in contract.parts
    )
    return replace(contract, parts=tuple(parts))
