"""Resolves named products to contracts, checks what holds across them, and binds them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from mcfarm.core import checks, notices
from mcfarm.errors import InputError
from mcfarm.market import conventions
from mcfarm.market.curve import Curve, Curves
from mcfarm.market.market import Market
from mcfarm.models.base import Model
from mcfarm.products.base import Product
from mcfarm.products.binding import CurveSet
from mcfarm.products.contract import BoundContract, Contract
from mcfarm.products.custom import scripted
from mcfarm.products.reference_data import Missing, MissingFixingsError
from mcfarm.products.trades.base import Trade
from mcfarm.valuation import extrapolation

Products = Mapping[str, Product | Contract]

_MOST_NAMED = 5
_LARGEST_BASIS, _SHORTEST_BASIS = 0.025, 0.05  # a rate, and the years before which it may spike
_SEVERAL = (
    "use a mcfarm.CrossCurrencyModel. A job does that with [market.currencies] and a [model] of "
    'the kind "hull-white".'
)


@contextmanager
def about(name: str, noun: str = "Product") -> Iterator[None]:
    """Name the product in any error about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{noun} {name!r}: {error}", product=name) from None


def checked_market(market: Market | None) -> Market:
    """Accept a market, or none, which stands for the built-in indices."""
    return checks.instance("market", market, Market | None, "a mcfarm.Market") or Market()


def resolve(
    product: Product | Contract, curves: Curves, market: Market, statements: bool = False
) -> Contract:
    """Resolve a product. The curves give the as-of date, and must be able to project its rates."""
    if isinstance(product, Contract):
        return product
    for name in product.index_names:
        market.curves_for(market.index(name), curves)
    if statements and isinstance(product, Trade):
        return product.resolve(curves.as_of, market, statements)
    return product.resolve(curves.as_of, market)


def contracts(
    products: Products, curves: Curves, market: Market, statements: bool = False
) -> dict[str, Contract]:
    """Resolve each product. Missing fixings are listed together, and currencies are checked."""
    resolved: dict[str, Contract] = {}
    missing: Missing = set()
    currency = _currency_of(market, curves)
    for name, product in products.items():
        checks.instance("A product's name", name, str, "text")
        checks.instance(f"Product {name!r}", product, Product | Contract, "a product or a trade")
        with about(name):
            try:
                contract = resolve(product, curves, market, statements)
            except MissingFixingsError as error:
                missing |= error.missing
                continue
            own = list(filter(None, (contract.currency, *contract.other_currencies)))
            if own and not currency:
                currency = own[0], repr(name)
            _check_currencies(own, currency, curves)
            resolved[name] = scripted.named(contract, name)
    if missing:
        raise MissingFixingsError(missing)
    return resolved


def _currency_of(market: Market, curves: Curves) -> tuple[str, str] | None:
    """Return the base currency if something states it, and what does. The market must suit it."""
    if curves.currency and market.currency not in (None, curves.currency):
        raise InputError(
            f"The market's currency is {market.currency}, but the model's base currency is "
            f"{curves.currency}. Correct one."
        )
    if not curves.foreign and market.curves:
        named = {market.currency, *(market.index(name).currency for name in market.curves)}
        if len(found := sorted(filter(None, named))) > 1:
            raise InputError(
                f"The market has curves in both {found[0]} and {found[1]}, but the model has one "
                f"currency. Keep the curves of one, or {_SEVERAL}"
            )
    return (market.currency, "the market") if market.currency else None


def _check_currencies(own: list[str], base: tuple[str, str] | None, curves: Curves) -> None:
    for currency in own:
        if curves.foreign and currency not in curves.currencies:
            raise InputError(
                f"currency: it is in {currency}, but the model has only "
                f"{', '.join(curves.currencies)}. Add {currency}, with its curve, its FX spot and "
                "its volatilities."
            )
        if base and not curves.foreign and currency != base[0]:
            mixed = (
                f"both {' and '.join(own)}"
                if own[1:]
                else f"{currency}, but {base[1]} is in {base[0]}"
            )
            raise InputError(
                f"currency: it is in {mixed}, and the model has one. Split the book, or {_SEVERAL}"
            )


def warn_of_basis(products: Products, curves: Curves, market: Market) -> None:
    """Warn where a foreign index has no curve, or one that is far from its discount curve."""
    for name, curve in market.curves.items() if curves.foreign else ():
        if (currency := market.index(name).currency) in curves.currencies[1:]:
            _warn_if_far(name, curve, curves.of_currency(currency).discount, currency)
    names = (
        name for x in products.values() if curves.foreign for name in getattr(x, "index_names", ())
    )
    for index in map(market.index, dict.fromkeys(names)):
        if index.currency in curves.currencies[1:] and index.name not in market.curves:
            notices.warn(
                f"{index.name} has no curve, so the discount curve of {index.currency} projects "
                "it. That curve includes the cross-currency basis, and the index's own does not. "
                f"Give {index.name} a curve, even if it is the same one."
            )


def _warn_if_far(index: str, curve: Curve, discount: Curve, currency: str) -> None:
    times = discount.times[discount.times > _SHORTEST_BASIS]
    gaps = (curve.log_discount(times) - discount.log_discount(times)) / times
    for n in np.flatnonzero(np.abs(gaps) > _LARGEST_BASIS)[:1]:
        notices.warn(
            f"At {times[n]:.2g} years, the discount curve of {currency} is {1e4 * gaps[n]:+,.0f} "
            f"bp from the curve of {index}, which is more than a usual cross-currency basis. Check "
            "both. FX forward points must be points, not outright rates, in their pair's order."
        )


def with_warnings(
    products: Products, curves: Curves, market: Market, statements: bool = False
) -> dict[str, Contract]:
    """Resolve a user's products, and warn of changed holidays, short curves and doubtful terms."""
    conventions.notice_changed_calendars()
    resolved = contracts(products, curves, market, statements)
    extrapolation.warn(extrapolation.uses(products, resolved), curves, market)
    warn_of_basis(products, curves, market)
    warn_of_doubts({k: x for k, x in resolved.items() if x is not products[k]})
    return resolved


def warn_of_doubts(resolved: Mapping[str, Contract]) -> None:
    """Warn once of each kind of doubt, with the first trade that has it."""
    kinds: dict[str, list[str]] = {}
    for name, contract in resolved.items():
        for kind in contract.doubts:
            kinds.setdefault(kind, []).append(name)
    for kind, (first, *others) in kinds.items():
        listed = checks.some(list(map(repr, others)), _MOST_NAMED)
        also = f" The same goes for {listed}." * bool(others)
        notices.warn(f"Trade {first!r}: {resolved[first].doubts[kind]}{also}")


def bound(products: Products, curves: Curves, market: Market | None) -> dict[str, BoundContract]:
    """Resolve a user's products, with those warnings, and bind them to today's curves."""
    market = checked_market(market)
    return CurveSet.of(curves, market).bind(with_warnings(products, curves, market))


def check_horizon(resolved: Mapping[str, Contract], model: Model) -> None:
    """Refuse contracts that depend on longer bonds than the model has."""
    for name, contract in resolved.items():
        with about(name):
            model.check_horizon("It", contract.horizon)
        for option in contract.options:
            model.check_expiry(f"Product {name!r}", option.times[-1])
