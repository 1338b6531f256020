"""Vegas to all the pieces of all the volatilities, by running the Gaussian step backward.

In each currency a path is described by u = x + Cov(x, y), v = Var x, the logarithm Y of its bank
account, and the driver Z of its FX rate, for which log X = Z + Y(base) - Y. Scaling the short
rate's volatility up to a time t changes them there, for each unit of that scaling, by

    du = x + 2 Cov(x, y),    dv = 2 v,    dY = y + Var y

and scaling the FX rate's volatility changes them by

    du = -Cov(x, z),    dY = -Cov(y, z),    dZ = z - Var z.

At a later time, with the decay e and the duration B between the two, those changes have become

    e (du + B dv),    e^2 dv,    dY + B du + B^2 dv / 2,    dZ.

A piece's vega is the effect of scaling up to its end, less that of scaling up to its start. So each
piece keeps the adjoints of what is observed in it, carried back to its start, and they are then
passed back from piece to piece. No normal is drawn again.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mcfarm.core import timeline
from mcfarm.kernels.jit import Cube, IntVector, Matrix, Vector
from mcfarm.market.currencies import BASE
from mcfarm.models.cross_currency.model import CrossCurrencyModel
from mcfarm.models.cross_currency.process import Covariances, JointProcess
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.models.hull_white.process import Process
from mcfarm.products.cash_flows import OVERNIGHT, TERM, CashFlows
from mcfarm.valuation.gaussian.replay import ONE
from mcfarm.valuation.gaussian.tape import Tape, observed
from mcfarm.valuation.table import Table

LAST = 1e12  # the position on a tape from which the pieces' events run
_U, _V, _Y, _Z, _RATE, _FX = range(6)  # a piece's rows: four adjoints, and its two vegas
_SPACING = 0.02  # years, between which covariances with z are interpolated


def joint_process(model: HullWhite) -> JointProcess:
    """Return the process of all of a model's currencies, even if it has only one."""
    if isinstance(model, CrossCurrencyModel):
        return model._joint
    process = model._process
    columns = process.reversions[:, None], process.sigmas[:, None]
    return JointProcess([process], process.starts, *columns, np.ones((1, 1)))


def scalings(model: HullWhite, up: HullWhite, down: HullWhite) -> Matrix | None:
    """Return [piece, driver]: by what share a bump scales each volatility, if it does no more."""
    own, ups, downs = map(joint_process, (model, up, down))
    if not np.array_equal(ups.reversions, downs.reversions):
        return None
    change = ups.sigmas - downs.sigmas
    if (change[own.sigmas == 0] != 0).any():
        return None
    return np.divide(change, own.sigmas, out=np.zeros_like(change), where=change != 0)


@dataclass(frozen=True, eq=False)
class VolatilityMoves:
    """How each output scales the volatilities of one currency."""

    process: Process
    starts: Vector  # [piece]
    shares: Cube  # [(short rate, FX rate), piece, output]
    times: Vector
    covariances: Matrix  # [(x, y), time], with z

    @classmethod
    def by_currency(cls, model: HullWhite, shares: Cube, horizon: float) -> dict[int, Self]:
        """Take [piece, driver, output], whose pieces are those of the `joint_process`."""
        joint, found = joint_process(model), {}
        numbers, (x, y, z) = (
            [BASE, *(each.number for each in model.curves.foreign)],
            joint.positions,
        )
        times = np.arange(0, horizon + _SPACING, _SPACING) if numbers[1:] else np.zeros(1)
        with_z = Covariances(joint, times).of_states
        for n, number in enumerate(numbers):
            own = np.array([shares[:, n], shares[:, len(numbers) + n - 1] * bool(n)])
            new = np.append(True, np.diff(own, axis=1).any(axis=(0, 2)))
            covariances = np.array([with_z(times, state[n], z[n]) for state in (x, y)])
            found[number] = cls(joint.rates[n], joint.starts[new], own[:, new], times, covariances)
        return found

    def variances(self, dates: Vector) -> Matrix:
        """Return [date, output]: the change in Var x."""
        bounds = np.minimum(np.append(self.starts, np.inf), dates[:, None])
        added = self.process.transition(bounds[:, :-1], bounds[:, 1:]).xx
        logs = self.process.log_decay(dates)[:, None] - self.process.log_decay(bounds[:, 1:])
        return np.asarray(2 * added * np.exp(2 * logs) @ self.shares[0])


class Vegas:
    """Gathers one currency's adjoints on a tape, for each of some owners of its outputs."""

    def __init__(self, tape: Tape, table: Table, moves: VolatilityMoves, owners: int = 1) -> None:
        """The table is in that currency. Each owner has an equal run of the outputs."""
        self.moves, self._tape, self.table, self._last = moves, tape, table, 0
        self._rows = tape.rows(owners * len(moves.starts) * 6).reshape(owners, -1, 6)

    def observe(
        self,
        events: IntVector,
        times: Vector,
        *,
        u: ArrayLike = 0.0,
        v: ArrayLike = 0.0,
        y: ArrayLike = 0.0,
        z: ArrayLike = 0.0,
        factors: ArrayLike = ONE,
        owners: IntVector | int = 0,
    ) -> None:
        """Have each event, times a factor and some weights, be the adjoint of u, v, Y and Z."""
        u, v, y, z = (np.broadcast_to(np.asarray(x, float), times.shape) for x in (u, v, y, z))
        starts = self.moves.starts
        pieces = np.maximum(np.searchsorted(starts, times - timeline.TOLERANCE) - 1, 0)
        rows, self._last = self._rows[owners, pieces], max(self._last, pieces.max(initial=0))
        step = self.moves.process.transition(starts[pieces], times)
        decay, duration = step.decay, step.duration
        carried = decay * u + duration * y, decay * (decay * v + duration * u) + duration**2 / 2 * y
        for row, weights in zip((_U, _V, _Y, _Z), (*carried, y, z), strict=True):
            self._tape.add(events, rows[:, row], weights * (pieces > 0), factors)
        self._scale(events, times, rows, np.array([u, v, y, z]), factors)

    def bonds(
        self,
        events: IntVector,
        times: Vector,
        maturities: Vector,
        sign: float,
        factors: ArrayLike = ONE,
    ) -> None:
        """Have each, times a sign, be the adjoint of the logarithm of a deflated zero bond."""
        durations = self.moves.process.duration(times, maturities)
        on_u, on_z = -sign * durations, sign * (self.table.currency != BASE)
        self.observe(
            events, times, u=on_u, v=on_u * durations / 2, y=-sign, z=on_z, factors=factors
        )

    def growths(
        self,
        events: IntVector,
        flows: CashFlows,
        amounts: Vector,
        ended: bool,
        factors: ArrayLike = ONE,
    ) -> None:
        """Have each, times an amount, be the adjoint of the logarithm of a coupon's `Growths`."""
        own = flows["kind"] == TERM
        fixings, periods = flows["fixing"][own], np.array([flows["rate_start"], flows["rate_end"]])
        start, end = self.moves.process.duration(fixings, periods[:, own])
        on_u, on_v = amounts[own] * [end - start, (end**2 - start**2) / 2]
        self.observe(events[own], fixings, u=on_u, v=on_v, factors=factors)
        own = flows["kind"] == OVERNIGHT
        for times, sign in zip(periods[: 1 + ended], (-1, 1), strict=False):
            self.observe(events[own], times[own], y=sign * amounts[own], factors=factors)

    def _scale(
        self, events: IntVector, times: Vector, rows: IntVector, on: Matrix, factors: ArrayLike
    ) -> None:
        """Add to the vegas in some rows the effect of scaling the volatilities up to the times."""
        moves, tape = self.moves, self._tape
        seen = moves.process.transition(0.0, times)
        certain = 2 * seen.xy * on[_U] + 2 * seen.xx * on[_V] + seen.yy * on[_Y]
        tape.add(events, rows[:, _RATE], certain, factors)
        for state, (weights, row) in enumerate([(on[_U], _RATE), (on[_Y], _RATE), (on[_Z], _FX)]):
            states = np.zeros(len(times), np.int64)
            states[weights != 0] = observed(self.table.states(times[weights != 0], state))
            tape.add(events, rows[:, row], weights, factors, states)
        if self.table.currency != BASE:
            with_x, with_y = (np.interp(times, moves.times, x) for x in moves.covariances)
            tape.add(events, rows[:, _FX], -with_x * on[_U] - with_y * on[_Y], factors)

    def close(self) -> None:
        """Pass the adjoints back from the last piece to the first, and then fill the outputs."""
        tape, shares, count = self._tape, self.moves.shares, len(self._rows)
        kinds = 3 + (self.table.currency != BASE)
        owner, piece, kind = np.indices((count, self._last, kinds)).reshape(3, -1)
        piece, on = piece + 1, np.eye(4)[:, kind]
        events, starts = (
            tape.events(2 * LAST - piece, row=self._rows[owner, piece, kind]),
            self.moves.starts[piece],
        )
        self.observe(events, starts, u=on[_U], v=on[_V], y=on[_Y], z=on[_Z], owners=owner)
        self._scale(events, starts, self._rows[owner, piece], -on, ONE)
        driver, piece, output = np.nonzero(shares)
        for n, rows in enumerate(self._rows):
            events = tape.events(2 * LAST, row=rows[piece, _RATE + driver])
            outputs = tape.outputs.reshape(count, -1)[n]
            tape.add(events, outputs[output], shares[driver, piece, output])
