"""Prices without simulation.

A European option on a portfolio of bonds, with amounts c(i) and maturities T(i), is worth

    sum c(i) P(0, T(i)) Q_i(the portfolio's value at the expiry is positive),

where Q_i is the T(i)-forward measure (Geman, El Karoui and Rochet 1995, Changes of numeraire,
changes of probability measure and option pricing). The model gives those probabilities.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from mcfarm.core import answers, checks
from mcfarm.errors import InputError
from mcfarm.market import black
from mcfarm.market.market import Market
from mcfarm.models.base import Model
from mcfarm.products import cash_flows
from mcfarm.products.base import Product
from mcfarm.products.contract import (
    BoundContract,
    CompoundedOptionlets,
    ConvertedFlows,
    Digitals,
    FormulaCoupons,
    Option,
    Part,
)
from mcfarm.products.custom.scripted import Scripted
from mcfarm.valuation import resolution
from mcfarm.valuation.continuation import described, exchange_deviations
from mcfarm.valuation.resolved_book import ResolvedBook
from mcfarm.valuation.table import Table
from mcfarm.valuation.user_payoff import Payoff, Products, named_products


def closed_form(model: Model, products: Products, *, market: Market | None = None) -> xr.Dataset:
    """Price products without simulation.

    Hull-White has a closed form for everything but Bermudans and CMS coupons. The LMM has one for
    linear products with no convexity, and for caps, floors, digitals and bond options on term rates
    over the periods of its tenor.

    Args:
        model: A HullWhite or a LiborMarketModel.
        products: Names mapped to products or trades; or just one.
        market: The indices, projection curves and past fixings of dated trades.

    Returns:
        value by `product`, in the products' currency or, if the model has several, in its base one.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> mc.closed_form(model, mc.Swaption(expiry=5, end=15, strike=0.03)).value.values.round(4)
    array([0.0492])
    """
    checks.instance("model", model, Model, "a HullWhite or a LiborMarketModel")
    contracts = resolution.bound(built_in(named_products(products)), model.curves, market)
    result = xr.Dataset({"value": ("product", values(model, contracts))}, {"product": [*contracts]})
    return answers.labelled(result, ResolvedBook.of_products(contracts, model.curves).currency)


def built_in(products: Mapping[str, Product | Payoff]) -> dict[str, Product]:
    """Refuse users' own payoffs."""
    for name in (name for name, product in products.items() if isinstance(product, Payoff)):
        with resolution.about(name):
            raise InputError("A function has no closed form. Use mcfarm.price.")
    return {name: x for name, x in products.items() if not isinstance(x, Payoff)}


def values(model: Model, contracts: Mapping[str, BoundContract]) -> list[float]:
    """Return each contract's price."""
    found = []
    for name, contract in contracts.items():
        with resolution.about(name):
            model.check_horizon("It", contract.horizon)
            found.append(sum((_value(model, part) for part in contract.parts), 0.0))
    return found


def _value(model: Model, part: Part) -> float:
    if isinstance(part, ConvertedFlows):
        (table := Table()).values(part.flows, np.zeros(1), deflated=True)
        return float(model.values_today(table.observables())[-1])
    if isinstance(part, Scripted):
        raise InputError("A custom product has no closed form. Use mcfarm.price.")
    if not isinstance(part, Option):
        return cash_flows.present_value(part.flows, model.curves)
    if part.exchanges_currencies:
        _, values = cash_flows.present_values(part.flows, model.curves)
        deviation = exchange_deviations(model, part, np.zeros(1))
        extra, _ = black.time_value(values.sum(keepdims=True), deviation, values.max(keepdims=True))
        return part.quantity * float(max(values.sum(), 0.0) + extra[0])
    spot = np.exp(model.curves.log_prices(part.currency, np.zeros(1)))[0]
    return float(spot * _in_own_currency(model.of_currency(part.currency), part))


def _in_own_currency(model: Model, part: Option) -> float:
    by_quadrature = isinstance(part, FormulaCoupons) and part.BY_QUADRATURE
    nested = bool(part.embedded) and not part.bermudan
    if by_quadrature or nested or isinstance(part, CompoundedOptionlets):
        return part.quantity * model.strip_value(described(part, model))
    digital = isinstance(part, Digitals)
    if part.bermudan or (isinstance(part, FormulaCoupons) and not digital):
        raise InputError(
            f"{'A Bermudan' if part.bermudan else 'It'} has no closed form. Use mcfarm.price."
        )
    underlyings, total = described(part, model).underlyings, 0.0
    for k, time in enumerate(part.times):
        maturities, amounts = underlyings.portfolio(k)
        if len(amounts):
            probabilities = np.full(len(amounts), float(amounts.sum() > 0))
            if (amounts > 0).any() and (amounts < 0).any():
                probabilities = model.exercise_probabilities(time, maturities, amounts)
            if digital:  # it pays with the last of its bonds
                amounts = np.eye(len(amounts))[-1]
            total += np.sum(amounts * model.curves.discount.discount(maturities) * probabilities)
    return part.quantity * float(total)
