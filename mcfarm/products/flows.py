"""Dated cash flows and exercise rights: what every product resolves to. Times are in years."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcfarm import clock
from mcfarm.kernels.jit import IntVector, Vector, table
from mcfarm.market.curve import Curves
from mcfarm.market.observables import Formula

FIXED, TERM, OVERNIGHT = range(3)

# A fixed flow pays `amount`. The others pay amount x (growth - offset), where the growth is
# P(fixing, near) / P(fixing, far) for a term rate, and N(far) / N(near) for an overnight one.
# Until it fixes, that is worth amount x delay x (P(t, near) - offset P(t, far)).
FLOW = np.dtype(
    [
        ("kind", "i8"),
        ("start", "f8"),  # of the period that it belongs to
        ("segment", "i8"),  # the exercise right that it belongs to
        ("pay", "f8"),
        ("amount", "f8"),
        ("fixing", "f8"),
        ("near", "f8"),
        ("far", "f8"),
        ("offset", "f8"),
        ("delay", "f8"),  # P(0, pay) / P(0, far): a payment lag is discounted at today's rates
        ("curve", "i8"),  # the `curve_number` of the curve that projects it
    ]
)
Flows: TypeAlias = NDArray[Any]
NO_FLOWS = np.zeros(0, FLOW)


def curve_number(name: str) -> int:
    """Stand for a curve's name in a flow."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:7])


def fixed(starts: ArrayLike, pays: ArrayLike, amounts: ArrayLike) -> Flows:
    """Return known payments."""
    unused = dict.fromkeys(("segment", "fixing", "near", "far", "offset", "delay", "curve"), 0)
    return table(FLOW, kind=FIXED, start=starts, pay=pays, amount=amounts, **unused).ravel()


def floating(
    curves: Curves, starts: Vector, ends: Vector, weights: ArrayLike, **terms: Any
) -> Flows:
    """Return weight x (the projected growth from start to end - 1).

    By default it is a term rate that fixes at the start and is paid at the end. `terms` overrides
    the columns kind, start, fixing and pay.
    """
    columns: dict[str, Any] = {"kind": TERM, "start": starts, "fixing": starts, "pay": ends} | terms
    basis, discount = curves.basis(starts, ends), curves.discount
    delay = 1.0
    if not np.array_equal(columns["pay"], ends):
        delay = np.exp(discount.log_discount(columns["pay"]) - discount.log_discount(ends))
    amounts = np.multiply(weights, basis)
    return table(
        FLOW,
        near=starts,
        far=ends,
        amount=amounts,
        offset=1 / basis,
        delay=delay,
        segment=0,
        curve=curve_number(curves.projected_on),
        **columns,
    )


def joined(parts: Sequence[Flows]) -> Flows:
    """Put flows together, without NumPy's slow comparison of their record types."""
    return np.concatenate([part.view(np.uint8) for part in (NO_FLOWS, *parts)]).view(FLOW)


def scaled(flows: Flows, factor: float) -> Flows:
    """Return the flows with their amounts multiplied."""
    copy = flows.copy()
    copy["amount"] *= factor
    return copy


def segmented(flows: Flows, starts: Vector) -> Flows:
    """Number each flow by the last of the starts at or before its own, and drop earlier flows."""
    copy = flows.copy()
    copy["segment"] = clock.interval_of(starts, flows["start"])
    return copy[copy["segment"] >= 0]


def bonds(flows: Flows) -> tuple[IntVector, Vector, Vector]:
    """Return the segment, maturity and amount of two bonds for each flow, before it fixes."""
    known, early = flows["kind"] == FIXED, flows["amount"] * flows["delay"]
    maturities = np.where(known, flows["pay"], [flows["near"], flows["far"]])
    amounts = [np.where(known, flows["amount"], early), -early * flows["offset"]]
    return np.tile(flows["segment"], 2), maturities.ravel(), np.ravel(amounts)


def value_today(flows: Flows, curves: Curves) -> float:
    """Discount the flows."""
    _, maturities, amounts = bonds(flows)
    return float(np.sum(amounts * curves.discount.discount(maturities)))


@dataclass(frozen=True, eq=False)
class Rights:
    """Rights to take segments of flows, each of which starts no earlier than its right's time.

    Right k takes segment k. If the rights are exclusive, it takes segments k and later, and ends
    the other rights. Where `settles` is given, the flows are not delivered: their value at the
    exercise is paid then or, if `binary`, one unit is.

    With a `formula`, nothing is chosen: each of the n times fixes a payment, which is made at
    `settles`. Payment k reads the portfolios that are segments k, n + k, 2n + k and so on.
    """

    times: Vector  # [right], increasing
    flows: Flows
    exclusive: bool = False
    settles: Vector | None = None  # [right]
    binary: bool = False
    formula: Formula | None = None

    @property
    def paid(self) -> Vector | None:
        """When each right pays, if it pays an amount of its own and not its flows' value."""
        return self.settles if self.binary or self.formula else None

    @property
    def portfolios(self) -> list[tuple[Any, Any]]:
        """The `segments`, and those of a formula's further portfolios."""
        (first, end), count = self.segments, self.formula.portfolios if self.formula else 1
        return [(first + n * len(first), end + n * len(first)) for n in range(count)]

    @property
    def bermudan(self) -> bool:
        """Whether taking a right can mean giving up a later one."""
        return self.exclusive and len(self.times) > 1

    @property
    def segments(self) -> tuple[Any, Any]:
        """[right]: the first segment that it takes, and the one after the last."""
        first = np.arange(len(self.times))
        return first, np.full_like(first, len(first)) if self.exclusive else first + 1


@dataclass(frozen=True, eq=False)
class Contract:
    """A resolved product: its certain flows, and `quantity` times its rights."""

    flows: Flows
    rights: Rights | None = None
    quantity: float = 1.0
    simulated: bool = False  # whether `price` simulates the certain flows, as a test of the model
    currency: str | None = None

    @property
    def last_payment(self) -> float:
        """When the last flow can be paid; 0 if none is left."""
        times = [self.flows["pay"]]
        if self.rights is not None:
            settles = self.rights.settles
            times.append(self.rights.flows["pay"] if settles is None else settles)
        return float(np.concatenate(times).max(initial=0.0))

    @property
    def last_observation(self) -> float:
        """The last time at which its simulated price reads the paths."""
        return float((self.rights.times if self.rights else self.flows["start"]).max(initial=0.0))

    @property
    def reach(self) -> float:
        """The longest bond that its value depends on."""
        flows = joined([self.flows, self.rights.flows]) if self.rights else self.flows
        read = (flows[name].max(initial=0.0) for name in ("pay", "near", "far"))
        return float(max(self.last_payment, *read))
