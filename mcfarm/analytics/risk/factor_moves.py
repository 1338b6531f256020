"""What each risk factor does to cash flows and volatilities, as Hull-White's tapes take it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self, cast

import numpy as np

from mcfarm.analytics.risk.factors import Bump, RiskFactor
from mcfarm.kernels.jit import Cube, IntVector, Vector
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.products.binding import CurveSet
from mcfarm.products.cash_flows import CashFlows
from mcfarm.products.contract import formulas_of
from mcfarm.products.formulas import Formula
from mcfarm.valuation.gaussian.fx import FxAdjoint, is_fx
from mcfarm.valuation.gaussian.tape import Moves
from mcfarm.valuation.gaussian.vegas import VolatilityMoves, joint_process, scalings
from mcfarm.valuation.resolved_book import ResolvedSet
from mcfarm.valuation.valuation import Valuation


@dataclass(frozen=True, eq=False)
class FactorMoves:
    """What a rise of one basis point in each of some factors does."""

    shifts: Sequence[CurveSet | None]  # None for a volatility
    volatilities: Mapping[int, VolatilityMoves]  # by currency. It is empty if none moves.
    shares: Cube | None = None  # [piece, driver, factor]: how far each scales each volatility

    @classmethod
    def of(
        cls,
        model: HullWhite,
        bumps: Mapping[RiskFactor, Bump],
        shifts: Mapping[int, CurveSet],
        horizon: float,
    ) -> tuple[list[int], Self]:
        """Return the numbers of the factors that adjoints serve, and what those factors do."""
        scaled = {}
        for n, (factor, bump) in enumerate(bumps.items(), start=1):
            up, down = (cast(HullWhite, x.model) for x in (bump.up, bump.down))
            if factor.kind == "vega" and (shares := scalings(model, up, down)) is not None:
                scaled[n] = shares / bump.width
        none = np.zeros(joint_process(model).sigmas.shape)
        shares = np.stack([*[none] * len(shifts), *scaled.values(), none], axis=-1)[..., :-1]
        volatilities = VolatilityMoves.by_currency(model, shares, horizon) if scaled else {}
        return [*shifts, *scaled], cls(
            [*shifts.values(), *[None] * len(scaled)], volatilities, shares
        )

    def of_flows(
        self,
        flows: CashFlows,
        formulas: Mapping[int, Formula],
        things: IntVector | slice = slice(None),
    ) -> Moves:
        """Return the moves of each cash flow's sum of money and of its growth, or of some."""
        logs = np.zeros((len(self.shifts), len(flows), 2))
        for own, shift in zip(logs, self.shifts, strict=True):
            if shift:
                own += shift.log_payment(flows)[:, None]
                own[:, 1] += shift.log_growth(flows, formulas)
        return Moves.of(logs.reshape(len(logs), -1).T[things])

    def of_bonds(self, currency: int, maturities: Vector) -> Moves:
        """Return the moves of what some zero bonds cost today, in the base currency."""
        logs = [x.log_prices(currency, maturities) if x else 0 * maturities for x in self.shifts]
        return Moves.of(np.transpose(logs))

    def of_fx(self, valuation: Valuation, trades: ResolvedSet, prices: bool) -> FxAdjoint | None:
        """Return the adjoint of a set's FX parts, if it has any, for its XVAs or its prices."""
        contracts = trades.contracts.values()
        parts = [
            (n * prices, x) for n, each in enumerate(contracts) for x in each.parts if is_fx(x)
        ]
        if not parts or self.shares is None:
            return None
        moves = partial(self.of_flows, formulas=formulas_of(contracts))
        model, table = cast(HullWhite, valuation.planner.model), valuation.table
        if prices:  # which depend on no state
            return FxAdjoint(
                model, parts, moves, self.shares, {}, table, np.zeros(1), np.zeros(0, int)
            )
        own = table.in_currency(trades.currency), trades.times, trades.paydays
        return FxAdjoint(model, parts, moves, self.shares, self.volatilities, *own)
