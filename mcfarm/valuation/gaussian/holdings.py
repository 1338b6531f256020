"""A portfolio's value on each path, as polynomials and splines in x.

At a time t, any bonds with the durations B and the values p where x is 0 are worth

    sum of p exp(-B x) = sum over n of x^n (sum of p (-B)^n / n!)

The inner sums are taken once, for all paths. A holding is such a polynomial at each of a run of
times, multiplied by what the path remembers: a decision, and the amount of a coupon that has fixed.
Its degree keeps the first term that is left out below 1e-11 of the bonds' sizes, at six standard
deviations of x. That takes about 20 terms for a whole swap, and 6 for a coupon.

The options that have no date behind them share one spline at each time. A Bermudan has its own
after its first date, which counts on the paths where it is still alive.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcfarm.core import timeline
from mcfarm.kernels import buffers
from mcfarm.kernels.elementary import exp, to_real
from mcfarm.kernels.jit import IntVector, Matrix, OutMatrix, Vector, kernel, record, records, table
from mcfarm.kernels.lanes import LANES, fma, lane_numbers, load, spread, store, where
from mcfarm.kernels.splines import Splines
from mcfarm.models.hull_white.payoffs import Payoffs
from mcfarm.products.cash_flows import FIXED, OVERNIGHT, TERM
from mcfarm.valuation.gaussian.evaluation import HOLDING, IN_ACCOUNT, IN_X, NO_ROW, SPLINE, Holdings
from mcfarm.valuation.gaussian.portfolio import ALWAYS, NO_PAYDAY, Portfolio
from mcfarm.valuation.table import Table, distinct

_DEVIATIONS, _TOLERANCE = 6.0, 1e-11
# [degree]: the largest |B x| for which it is enough
_REACHES = np.array(
    [(_TOLERANCE ** (1 / n)) * math.exp(math.lgamma(n + 1) / n) for n in range(1, 256)]
)

# A bond counts up to the time number `end`. Its last three fields are those of `_columns`.
_BOND = record(end=int, amount=float, log_discount=float, log_decay=float, duration=float)
Bonds = Annotated[NDArray[np.void], records(_BOND)]


def degrees_for(deviations: Vector) -> IntVector:
    """Return the degrees that suit bonds whose logarithms have some standard deviations."""
    # Forward measures, and so importance sampling, move x by about a bond's deviation.
    reaches = deviations * (_DEVIATIONS + 2 * deviations)
    return np.minimum(np.searchsorted(_REACHES, reaches), len(_REACHES) - 1)


@dataclass(frozen=True, eq=False)
class Growths:
    """What paths remember of some coupons, each as exp(level + the sum of two slopes x rows)."""

    levels: Vector
    rows: NDArray[np.int64]  # [2, coupon], of the table
    slopes: Matrix  # [2, coupon]

    @classmethod
    def of(
        cls, portfolio: Portfolio, observed: Table, kinds: Vector, fixings: Vector, *period: Vector
    ) -> Self:
        """Observe term rates' growths P(start) / P(end), and overnight ones' B(end) / B(start).

        An overnight rate with no `end` (NaN) is still compounding, and leaves out B(end).
        """
        (starts, ends), process, curve = period, portfolio.process, portfolio.curve
        levels, slopes = np.zeros(len(kinds)), np.zeros((2, len(kinds)))
        rows = np.full((2, len(kinds)), NO_ROW)
        if (own := kinds == TERM).any():
            durations = process.duration(fixings[own], np.array([starts[own], ends[own]]))
            seen = process.transition(0.0, fixings[own])
            logs = curve.log_discount(np.array([starts[own], ends[own]]))
            logs -= durations * (seen.xy + durations * seen.xx / 2)
            levels[own], slopes[0, own] = logs[0] - logs[1], durations[1] - durations[0]
            rows[:, own] = observed.states(fixings[own], 0)
        for n, times, sign in ((0, starts, -1.0), (1, ends, 1.0)):
            if (own := (kinds == OVERNIGHT) & ~np.isnan(times)).any():
                levels[own] += sign * portfolio.log_accounts(times[own])
                rows[n:, own], slopes[n, own] = observed.states(times[own], 1), sign
        return cls(levels, rows, slopes)

    @property
    def columns(self) -> dict[str, ArrayLike]:
        """The fields of a kernel's records that describe them."""
        first = {"level": self.levels, "row": self.rows[0], "slope": self.slopes[0]}
        return {**first, "other_row": self.rows[1], "other_slope": self.slopes[1]}


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Holdings, and the coefficients of each at each of its times, with the highest power first."""

    holdings: Holdings
    coefficients: Vector

    @classmethod
    def of(cls, portfolio: Portfolio, observed: Table) -> Self:
        """Net the cash flows, and observe the states on which their fixings depend."""
        (decisions, ends, maturities), amounts = _bonds(portfolio)
        starts = np.flatnonzero(np.diff(decisions, prepend=-1))
        held = decisions[starts].astype(np.int64)
        last, longest = (
            np.maximum.reduceat(x, starts) if len(x) else x for x in (ends, maturities)
        )
        unfixed = _holdings(decision=held, first=portfolio.undecided[held], end=last)
        coupons, payments = _coupons(portfolio, observed)
        holdings, longest = np.append(unfixed, coupons), np.append(longest, payments)

        times, process = portfolio.times, portfolio.process
        deviations = np.maximum.accumulate(np.append(0.0, process.deviations(times)))
        durations = process.duration(np.append(times, timeline.LATEST)[holdings["first"]], longest)
        degrees = degrees_for(durations * deviations[holdings["end"]])
        holdings["degree"] = degrees * (holdings["form"] == IN_X)
        sizes = (holdings["end"] - holdings["first"]) * (holdings["degree"] + 1)
        holdings["offset"] = np.cumsum(sizes) - sizes

        horizon = longest.max(initial=0.0)
        at_maturity = _columns(portfolio, np.append(maturities, payments), horizon)
        bonds = table(
            _BOND,
            end=np.append(ends, coupons["end"]),
            amount=np.append(amounts, np.ones(len(coupons))),
            **dict(zip(("log_discount", "log_decay", "duration"), at_maturity, strict=True)),
        )
        padded = np.append(times, np.zeros(LANES))
        seen = process.transition(0.0, padded)
        columns = np.array([*_columns(portfolio, padded, horizon), seen.xx, seen.xy])
        offsets = np.append(starts, len(amounts) + np.arange(len(coupons) + 1))
        coefficients = np.empty((1, sizes.sum()))
        scratch = buffers.empty(holdings["degree"].max(initial=0) + 1, LANES)
        _expand(holdings, offsets, bonds, columns, scratch, coefficients)
        return cls(holdings, coefficients[0])

    def only(self, chosen: NDArray[np.bool_]) -> Self:
        """Return some of the holdings, without their payments."""
        holdings = self.holdings[chosen]
        holdings["payday"] = NO_PAYDAY
        return replace(self, holdings=holdings)

    def derivative(self) -> Self:
        """Return the derivative in x."""
        own = self.only(self.holdings["degree"] > 0).holdings
        lower = own.copy()
        lower["degree"] -= 1
        sizes = (own["end"] - own["first"]) * own["degree"]
        lower["offset"] = np.cumsum(sizes) - sizes
        coefficients = np.empty((1, sizes.sum()))
        _differentiate(own, self.coefficients, coefficients)
        return type(self)(lower, coefficients[0])


def continuation_values(portfolio: Portfolio) -> tuple[Holdings, Splines]:
    """Tabulate the value of the options' dates that are ahead, at each time that has any."""
    undecided, shared, runs = portfolio.undecided, [], []
    strips = []  # the decision that ends each, and its times
    for option, rollback, decisions, _ in portfolio.options:
        shared.append(rollback.payoffs.part(slice(1 if option.bermudan else None), option.quantity))
        if option.bermudan:
            later = rollback.payoffs.part(slice(1, None), option.quantity)
            runs.append((later, slice(undecided[decisions[0]], undecided[decisions[-1]])))
            strips += [(n, undecided[n], undecided[n + 1]) for n in decisions[:-1]]
    if shared:
        every = Payoffs.joined(shared)
        end = int(np.searchsorted(portfolio.times + timeline.TOLERANCE, every.dates.max()))
        runs.append((every, slice(end)))
        strips.append((ALWAYS, 0, end))
    rates = portfolio.process, portfolio.curve
    tables = [x.tabulated(*rates, portfolio.times[own]) for x, own in runs]
    decision, first, last = np.array(strips, np.int64).reshape(-1, 3).T
    offset = np.cumsum(last - first) - (last - first)
    none = Splines(np.zeros(0), np.zeros(0), np.zeros((0, 4, 1)))
    found = _holdings(decision=decision, first=first, end=last, offset=offset, form=SPLINE)
    return found, tables[0] if len(tables) == 1 else Splines.joined(tables or [none])


def _holdings(**columns: ArrayLike) -> Holdings:
    """Return holdings whose multipliers are their decisions."""
    blank = dict.fromkeys(HOLDING.names or (), 0) | {"row": NO_ROW, "payday": NO_PAYDAY}
    return table(HOLDING, **{**blank, "constant": 1.0, **columns})


def _bonds(portfolio: Portfolio) -> tuple[Matrix, Vector]:
    """Return [(decision, end, maturity), bond] and the net amounts of what has yet to fix."""
    stage, maturities, amounts, _ = portfolio.bonds
    keys, numbers = distinct(np.array([stage.decisions, stage.end, maturities]))
    amounts = np.bincount(numbers, amounts, keys.shape[1]).astype(float)
    return keys[:, amounts != 0], amounts[amounts != 0]


def _coupons(portfolio: Portfolio, observed: Table) -> tuple[Holdings, Vector]:
    """Return the holdings of coupons that have begun to fix and of payments, and when they pay."""
    flows, (known, paydays), running = portfolio.flows, portfolio.known, portfolio.compounding
    floating, amounts = flows["kind"] != FIXED, flows["amount"]
    dates = np.array([flows[x] for x in ("kind", "fixing", "rate_start", "rate_end")]) * floating
    unended = np.full(len(running.flows), -1)
    columns = (
        [*known[1:], paydays, *dates[:, known.flows], flows["payment"][known.flows]],
        [*running[1:], 0 * unended + NO_PAYDAY, *dates[:3, running.flows], unended, 0 * unended],
    )
    keys, numbers = distinct(np.concatenate(columns, axis=1))
    growing = (amounts * floating)[known.flows], (amounts * flows["lag_discount"])[running.flows]
    certain = (amounts * np.where(floating, -flows["strike"], 1.0))[known.flows]
    net = np.bincount(numbers, np.concatenate(growing), keys.shape[1])
    constants = np.bincount(numbers[: len(certain)], certain, keys.shape[1])
    kept = (net != 0) | (constants != 0)
    decisions, first, last, payday, kinds, fixing, start, end, payments = keys[:, kept]
    growths = Growths.of(portfolio, observed, kinds, fixing, start, np.where(end < 0, np.nan, end))
    holdings = table(
        HOLDING,
        decision=decisions,
        first=first,
        end=last,
        payday=payday,
        form=np.where(end < 0, IN_ACCOUNT, IN_X),
        degree=0,
        offset=0,
        constant=constants[kept],
        amount=net[kept],
        **growths.columns,
    )
    return holdings, payments


def _columns(portfolio: Portfolio, times: Vector, horizon: float) -> list[Vector]:
    """Return log P(0, t), log decay(0, t) and B(t, horizon).

    Then B(t, T) = B(t, horizon) - decay(t, T) B(T, horizon), which loses no digits to any decay.
    """
    process = portfolio.process
    logs = np.asarray(portfolio.curve.log_discount(times))
    return [logs, process.log_decay(times), process.duration(times, horizon)]


@kernel
def _expand(
    holdings: Holdings,
    offsets: IntVector,  # [holding + 1], into the bonds
    bonds: Bonds,
    columns: Matrix,  # [(the three of `_columns`, Var x, Cov(x, y)), time]
    sums: OutMatrix,  # [power, lane]. Each lane holds a time.
    out: OutMatrix,
) -> None:
    for n, holding in enumerate(holdings):
        width = holding.degree + 1
        for first in range(holding.first, holding.end, LANES):
            for power in range(width):
                store(sums, power, 0, spread(0.0))
            numbers = to_real(lane_numbers() + first)
            for index in range(offsets[n], offsets[n + 1]):
                bond = bonds[index]
                if bond.end <= first:
                    continue
                decay = exp(bond.log_decay - load(columns, 1, first))
                duration = load(columns, 2, first) - decay * bond.duration
                convexity = fma(0.5 * duration, load(columns, 3, first), load(columns, 4, first))
                logs = bond.log_discount - load(columns, 0, first) - duration * convexity
                # A bond that has matured counts at its face value.
                term = bond.amount * exp(where(duration > 0.0, logs, 0.0))
                counts = numbers < bond.end
                term = where(counts, term, 0.0)
                slope = where(counts, where(duration > 0.0, 0.0 - duration, 0.0), 0.0)
                for power in range(width):
                    store(sums, power, 0, load(sums, power, 0) + term)
                    term *= slope * _RECIPROCALS[power]
            for lane in range(min(LANES, holding.end - first)):
                last = holding.offset + (first + lane - holding.first + 1) * width - 1
                for power in range(width):
                    out[0, last - power] = sums[power, lane]


_RECIPROCALS = 1 / np.arange(1, len(_REACHES) + 1)


@kernel
def _differentiate(holdings: Holdings, coefficients: Vector, out: OutMatrix) -> None:
    position = 0
    for holding in holdings:
        for time in range(holding.end - holding.first):
            highest = holding.offset + time * (holding.degree + 1)
            for n in range(holding.degree):
                out[0, position] = (holding.degree - n) * coefficients[highest + n]
                position += 1
