"""Credit and funding valuation adjustments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcfarm import checks, clock, notices
from mcfarm.analytics import exposure, profiles
from mcfarm.analytics.book import NettingSet, all_trades
from mcfarm.analytics.closeout import ResolvedBook
from mcfarm.analytics.simulation import Simulation
from mcfarm.errors import InputError
from mcfarm.farm import runner
from mcfarm.kernels.jit import Cube, Vector
from mcfarm.market.credit import Credit
from mcfarm.market.curve import Curve, Curves
from mcfarm.market.market import Market


def xva(
    simulation: Simulation,
    book: Mapping[str, NettingSet],
    *,
    market: Market | None = None,
    own_credit: Credit | None = None,
    borrowing_curve: Curve | None = None,
    lending_curve: Curve | None = None,
    quantiles: float | Sequence[float] = (0.95, 0.99),
    progress: bool | None = None,
) -> xr.Dataset:
    """Return all that `exposure` does, and each set's cva, dva, fca and fba with standard errors.

    Without `own_credit` we cannot default, and without a funding curve we fund at the discount
    curve. The adjustment that depends on it is then zero.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation = mc.Simulation(model, range(11), paths=65_536, sampler="sobol")
    >>> swap = mc.Swap(start=0, end=10, strike=0.03, notional=1e6)
    >>> credit = mc.Credit(hazard_rate=0.02, recovery=0.4)
    >>> book = {"CPTY": mc.NettingSet({"S1": swap}, credit=credit)}
    >>> mc.xva(simulation, book).cva.values.round(-1)
    array([2450.])
    """
    resolved = ResolvedBook.of(simulation, book, market)
    weights = checked_weights(resolved, own_credit, borrowing_curve, lending_curve)
    result, adjustments = exposure.measure(resolved, weights, quantiles, simulation.paths, progress)
    return result.assign(_labelled(adjustments))


def incremental_xva(
    simulation: Simulation,
    book: Mapping[str, NettingSet],
    new_trades: Mapping[str, Mapping[str, Any]],
    *,
    market: Market | None = None,
    own_credit: Credit | None = None,
    borrowing_curve: Curve | None = None,
    lending_curve: Curve | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Return the change in cva, dva, fca and fba from adding {netting set: {id: trade}}.

    Both books are valued on the same paths, and the standard errors are those of the changes.
    """
    held, wanted = all_trades(book), 'a dict such as {"CPTY": {"NEW": trade}}'
    if not checks.instance("new_trades", new_trades, Mapping, wanted):
        raise InputError(f"new_trades is empty. Give {wanted}.")
    larger = {}
    for name, trades in new_trades.items():
        checks.instance("new_trades", trades, Mapping, wanted)
        netting_set = book[checks.choice("netting set", name, book)]
        for repeated in sorted(held.keys() & trades.keys())[:1]:
            raise InputError(
                f"The book already has a trade {repeated!r}. Give the new one another id."
            )
        larger[name] = netting_set.replace(trades={**netting_set.trades, **trades})
    resolved = ResolvedBook.of(simulation, larger, market)
    weights = checked_weights(resolved, own_credit, borrowing_curve, lending_curve)
    works = []
    for after, own in zip(resolved.sets, weights, strict=True):
        pair = after.only(list(book[after.name].trades)), after
        works.append(
            profiles.work(resolved, pair, np.array([own, own]), np.zeros(0), simulation.paths)
        )
    results = runner.run(works, range(simulation.paths), "Incremental XVA", progress)
    changes = np.stack([each.changes for each in results], axis=1)
    attributes = resolved.planner.attributes | {"paths": simulation.paths}
    return xr.Dataset(_labelled(changes), {"netting_set": list(larger)}, attributes)


def _labelled(adjustments: Cube) -> dict[str, Any]:
    return {
        name + suffix: ("netting_set", adjustments[row, :, place])
        for place, name in enumerate(profiles.ADJUSTMENTS)
        for row, suffix in enumerate(("", "_stderr"))
    }


def _default_losses(book: ResolvedBook) -> tuple[Vector, Vector]:
    """Return [set, date]: the survival probability, and the CVA of a unit of EPE there."""
    as_of, survivals, recoveries = book.planner.model.curves.as_of, [], []
    for each in book.sets:
        if each.credit is None:
            raise InputError(
                f"Netting set {each.name!r} has no credit. Give it "
                "credit=mcfarm.Credit(hazard_rate=..., recovery=...), or use mcfarm.exposure."
            )
        survivals.append(each.credit.survival(book.dates, as_of))
        recoveries.append([each.credit.recovery])
    return np.array(survivals), (1 - np.array(recoveries)) * -np.diff(survivals, prepend=1.0)


def checked_weights(
    book: ResolvedBook, own: Credit | None, borrowing: Curve | None, lending: Curve | None
) -> Cube:
    """Return the `weights_of` a book, and warn if its grid is short."""
    weights = weights_of(book, own, borrowing, lending)
    late = [x for x in book.sets if x.maturity > book.dates[-1] + clock.TOLERANCE]
    if late:
        notices.warn(
            f"{len(late)} of the netting sets, such as {late[0].name!r}, pay until after the grid "
            f"ends ({late[0].maturity:.2f} against {book.dates[-1]:.2f} years). Their XVAs leave "
            "that time out. Extend the grid to include it."
        )
    return weights


def weights_of(
    book: ResolvedBook, own: Credit | None, borrowing: Curve | None, lending: Curve | None
) -> Cube:
    """Return [set, adjustment, date], the weights of EPE or ENE. Today's weight is zero."""
    curves, dates = book.planner.model.curves, book.dates
    own = Credit(hazard_rate=0.0, recovery=0.0) if own is None else own
    alive = checks.instance("own_credit", own, Credit, "a mcfarm.Credit").survival(
        dates, curves.as_of
    )
    survivals, losses = _default_losses(book)
    both = (survivals * alive)[:, :-1]

    def growth(curve: Curve) -> Vector:
        return np.exp(-np.diff(curve.log_discount(dates)))

    def funding(name: str, curve: Curve | None) -> Vector:
        checks.instance(name, curve, Curve | None, "a mcfarm.Curve")
        funded = Curves.of(curves.discount, curve, curves.as_of).projection
        return np.pad(both * (growth(funded) - growth(curves.discount)), [(0, 0), (1, 0)])

    own_losses = np.broadcast_to((1 - own.recovery) * -np.diff(alive, prepend=1.0), losses.shape)
    spreads = funding("borrowing_curve", borrowing), funding("lending_curve", lending)
    return np.stack([losses, own_losses, *spreads], axis=1)
