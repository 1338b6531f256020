"""The quotes behind a bootstrapped curve, which risk by quote needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from mcfarm.market.curve import Curve
from mcfarm.values import Value

V = TypeVar("V", bound=Value)


@dataclass(frozen=True, eq=False)
class Origin:
    """`bootstrap(quotes, discount_curve=discount_curve)` gives the curve again."""

    quotes: dict[str, float]
    discount_curve: Curve | None
    bootstrap: Callable[..., Any]

    def of(self, built: V) -> V:
        """Mark a new curve or credit. A copy with other values has no origin."""
        built._set(_origin=self)
        return built


def origin_of(value: Value) -> Origin | None:
    """Return how a curve or a credit was bootstrapped, if it was."""
    return getattr(value, "_origin", None)
