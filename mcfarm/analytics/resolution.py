"""Resolves named products to contracts, and checks what holds across them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mcfarm import checks
from mcfarm.analytics import extrapolation
from mcfarm.errors import InputError
from mcfarm.market import conventions
from mcfarm.market.curve import Curves
from mcfarm.market.market import Market
from mcfarm.models.base import Model
from mcfarm.products.base import Product
from mcfarm.products.flows import Contract
from mcfarm.products.trades.legs import MissingFixingsError


@contextmanager
def about(name: str, noun: str = "Product") -> Iterator[None]:
    """Name the product in any error about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{noun} {name!r}: {error}", product=name) from None


def contracts(
    products: Mapping[str, Any], curves: Curves, market: Market | None
) -> dict[str, Contract]:
    """Resolve each product. Missing fixings are listed together, and one currency is allowed."""
    market = Market() if market is None else market
    checks.instance("market", market, Market, "a mcfarm.Market")
    resolved, missing = {}, set()
    currency = (market.currency, "the market") if market.currency else None
    for name, product in products.items():
        checks.instance("A product's name", name, str, "text")
        checks.instance(f"Product {name!r}", product, Product | Contract, "a product or a trade")
        with about(name):
            try:
                contract = (
                    product.contract(curves, market) if isinstance(product, Product) else product
                )
            except MissingFixingsError as error:
                missing |= error.missing
                continue
            if contract.currency and not currency:
                currency = contract.currency, repr(name)
            if currency and contract.currency not in (None, currency[0]):
                raise InputError(
                    f"currency: it is in {contract.currency}, but {currency[1]} is in "
                    f"{currency[0]}. mcfarm values one currency: split the book by currency."
                )
            resolved[name] = contract
    if missing:
        raise MissingFixingsError(missing)
    return resolved


def of_the_user(
    products: Mapping[str, Any], curves: Curves, market: Market | None
) -> dict[str, Contract]:
    """Resolve an analytic's products, and warn of changed holidays or short curves."""
    conventions.notice_changed_calendars()
    resolved = contracts(products, curves, market)
    extrapolation.warn(extrapolation.uses(products, resolved), curves, market)
    return resolved


def check_reach(resolved: Mapping[str, Contract], model: Model) -> None:
    """Refuse contracts that depend on longer bonds than the model has."""
    for name, contract in resolved.items():
        with about(name):
            model.check_reach("It", contract.reach)
        if contract.rights is not None:
            model.check_expiry(f"Product {name!r}", contract.rights.times[-1])
