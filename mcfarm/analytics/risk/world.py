"""Everything that a bump or a stress can move, and contracts seen from a moved market."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mcfarm.errors import InputError
from mcfarm.kernels.jit import Vector
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve
from mcfarm.market.market import Market
from mcfarm.models.base import Model
from mcfarm.products import flows
from mcfarm.products.flows import FIXED, Contract, Flows

OWN = "own credit"
FUNDING = ("borrowing", "lending")
_ARGUMENTS = {"discount": "curve", "forward": "forward_curve"}


def credit_name(netting_set: str) -> str:
    """Name a counterparty's credit among the curves."""
    return f"credit {netting_set}"


@dataclass(frozen=True, eq=False)
class World:
    """A model, with every curve and credit by name."""

    model: Model
    curves: dict[str, Curve]
    credits: dict[str, Credit]

    @classmethod
    def of(
        cls, model: Model, market: Market | None, funding: Any, credits: Mapping[str, Credit | None]
    ) -> Self:
        """Gather the curves of the model, of the indices, and for borrowing and lending."""
        curves = {name: getattr(model, argument, None) for name, argument in _ARGUMENTS.items()}
        curves |= dict(zip(FUNDING, funding, strict=True))
        for name, curve in (market.curves if market else {}).items():
            if name in curves:
                raise InputError(f"Risk calls another curve {name!r}. Rename that index.")
            curves[name] = curve
        given = ({k: x for k, x in each.items() if x is not None} for each in (curves, credits))
        return cls(model, *given)  # type: ignore[arg-type]

    def with_sources(self, moved: Mapping[str, Any]) -> Self:
        """Return the world with other curves or credits."""
        curves = {name: moved.get(name, x) for name, x in self.curves.items()}
        credits = {name: moved.get(name, x) for name, x in self.credits.items()}
        changes = {_ARGUMENTS[name]: x for name, x in moved.items() if name in _ARGUMENTS}
        return type(self)(self.model.replace(**changes) if changes else self.model, curves, credits)

    @property
    def projections(self) -> dict[str, Curve]:
        """The curves that flows depend on, as the model reads them."""
        read = {"discount": self.model.curves.discount, "forward": self.model.curves.projection}
        return {name: read.get(name, x) for name, x in self.curves.items() if name not in FUNDING}


class Shift:
    """How the logarithms of discount factors differ between two worlds."""

    def __init__(self, old: World, new: World) -> None:
        before, after = old.projections, new.projections
        self._moved = {
            k: (x, after[k]) for k, x in before.items() if x is not after[k] and x != after[k]
        }

    def __bool__(self) -> bool:
        return bool(self._moved)

    def at(self, times: Vector, curve: str = "discount") -> Vector:
        """Return the change of log P(0, time) on a curve."""
        if curve not in self._moved or not len(times):
            return np.zeros(len(times))
        old, new = self._moved[curve]
        return np.asarray(new.log_discount(times) - old.log_discount(times))

    def touches(self, contract: Contract) -> bool:
        """Tell whether any curve moves where a contract reads it."""
        parts, times = [contract.flows], [np.zeros(0)]
        if rights := contract.rights:
            parts.append(rights.flows)
            times += [] if rights.settles is None else [rights.settles]
        read = flows.joined(parts)
        paid = self.at(np.concatenate([read["pay"], *times]))
        return bool(paid.any() or self._growth(read).any())

    def contract(self, contract: Any) -> Any:
        """Return what resolving a contract's product in the new world would give."""
        if not isinstance(contract, Contract) or not self:
            return contract
        rights = contract.rights and replace(
            contract.rights, flows=self._rebased(contract.rights.flows)
        )
        return replace(contract, flows=self._rebased(contract.flows), rights=rights)

    def tangent(self, given: Flows) -> Flows:
        """Return flows whose deflated value in the old world is, to first order, the change.

        That holds on each path, if the model's state ignores the curves or they are not its own.
        A coupon's growth is worth Q(near) / Q(far) x P(pay) times a function of the state, and its
        offset P(pay) times another.
        """
        paid = self.at(given["pay"])
        grown = paid + self._growth(given)
        moved = (paid != 0) | (grown != 0)
        # A growth that does not move keeps a negligible weight, to which the offset is relative.
        changed, paid, grown = given[moved], paid[moved], grown[moved]
        grown[grown == 0] = 1e-100
        changed["amount"] *= grown
        changed["offset"] *= paid / grown
        return changed

    def _growth(self, given: Flows) -> Vector:
        change = np.zeros(len(given))
        for name in self._moved:
            on = (given["curve"] == flows.curve_number(name)) & (given["kind"] != FIXED)
            change[on] = self.at(given["near"][on], name) - self.at(given["far"][on], name)
        return change

    def _rebased(self, given: Flows) -> Flows:
        near, far, pay = (self.at(given[name]) for name in ("near", "far", "pay"))
        basis, moved = np.exp(self._growth(given) - near + far), given.copy()
        moved["amount"] *= basis
        moved["offset"] /= basis
        moved["delay"] *= np.exp(pay - far)
        return moved
