"""Prices without simulation."""

from typing import Any

import numpy as np
import xarray as xr

from mcfarm import checks
from mcfarm.analytics import resolution
from mcfarm.analytics.payoff import Payoff, named_products
from mcfarm.errors import InputError
from mcfarm.market.market import Market
from mcfarm.models.base import Model
from mcfarm.products import flows, rows
from mcfarm.products.flows import Rights


def closed_form(model: Model, products: Any, *, market: Market | None = None) -> xr.Dataset:
    """Return value(product) without simulation, for products as `price` takes them.

    Hull-White has a closed form for everything but Bermudans and CMS coupons. The LMM has one for
    linear products, and for caps, floors, digitals and bond options on the periods of its
    tenor.
    """
    checks.instance("model", model, Model, "a HullWhite or a LiborMarketModel")
    named, values = named_products(products), []
    for name in (name for name, product in named.items() if isinstance(product, Payoff)):
        with resolution.about(name):
            raise InputError("A function has no closed form. Use mcfarm.price.")
    for name, contract in resolution.of_the_user(named, model.curves, market).items():
        with resolution.about(name):
            model.check_reach("It", contract.reach)
            option = 0.0 if contract.rights is None else _option(model, contract.rights)
        values.append(flows.value_today(contract.flows, model.curves) + contract.quantity * option)
    return xr.Dataset({"value": ("product", values)}, {"product": list(named)})


def _option(model: Model, rights: Rights) -> float:
    """Weigh each flow's value by the probability of exercise under its own measure."""
    if rights.bermudan or rights.formula:
        raise InputError(
            f"{'A Bermudan' if rights.bermudan else 'It'} has no closed form. Use mcfarm.price."
        )
    table, total = rows.choices(rights).values, 0.0
    for k, time in enumerate(rights.times):
        maturities, amounts = table.portfolio(k)
        if len(amounts):
            chances = np.full(len(amounts), float(amounts.sum() > 0))
            if (amounts > 0).any() and (amounts < 0).any():
                chances = model.exercise_probabilities(time, maturities, amounts)
            if rights.binary:  # it pays with the last of its bonds
                amounts = np.eye(len(amounts))[-1]
            total += np.sum(amounts * model.curves.discount.discount(maturities) * chances)
    return float(total)
