"""Quotes resolved against today's curves: what the market says, and how far prices are from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mcfarm import checks, clock
from mcfarm.analytics import resolution
from mcfarm.analytics.calibration.implied import Strips
from mcfarm.analytics.calibration.quotes import OptionQuote, ProductQuote, Quote, named_quotes
from mcfarm.errors import InputError
from mcfarm.kernels.jit import IntVector, Matrix, Vector
from mcfarm.market import conventions
from mcfarm.market.curve import Curves
from mcfarm.market.market import Market
from mcfarm.market.observables import Europeans
from mcfarm.models.base import Model
from mcfarm.products import flows

BASIS_POINT = 1e-4
_PROBE = 0.01  # a change of strike, which shows the annuity
_NEGLIGIBLE = 1e-14  # of the annuity: a smaller time value is rounding, and implies no volatility


class _Option(NamedTuple):
    product: Any
    quantity: float
    known: float  # the value of coupons that have fixed
    times: Vector  # [right]
    rights: list[tuple[Vector, Vector, Vector]]  # each one's maturities, amounts and annuities


@dataclass(frozen=True, eq=False)
class Basket:
    """The quotes' products and market values. Swaptions, caps and floors are its `options`.

    An option's residual is in basis points of normal volatility, however it was quoted. That of
    another product is in basis points of its notional.
    """

    quotes: dict[str, Quote]
    products: dict[str, Any]
    market: Market
    options: IntVector  # their places among the quotes
    europeans: Europeans
    strips: Strips
    quantities: Vector  # [option]
    known: Vector  # [option]
    normal_vols: Vector  # [option], the market's

    @classmethod
    def of(cls, model: Model, quotes: Any, market: Market | None) -> Self:
        """Resolve the quotes, and name any that no volatility can reach."""
        named, curves = named_quotes(quotes), model.curves
        market = Market() if market is None else market
        checks.instance("market", market, Market, "a mcfarm.Market")
        conventions.notice_changed_calendars()
        products, options = {}, {}
        for place, (name, quote) in enumerate(named.items()):
            with resolution.about(name, "Quote"):
                if isinstance(quote, ProductQuote) and not getattr(quote.product, "STRIKE", None):
                    products[name] = quote.product
                    continue
                option = options[place] = _option(quote, curves, market)
                products[name] = option.product
                model.check_reach("It", max(right[0][-1] for right in option.rights))
            model.check_expiry(f"Quote {name!r}", option.times[-1])
        europeans, strips = _tables(list(options.values()), curves)
        quantities, known = (
            np.array([getattr(each, key) for each in options.values()])
            for key in ("quantity", "known")
        )
        places = np.array(list(options), dtype=np.int64)
        parts = named, products, market, places, europeans, strips, quantities, known
        return cls(*parts, normal_vols=cls(*parts, quantities)._market_vols(curves))

    @property
    def others(self) -> dict[str, Any]:
        """The products that have no implied volatility."""
        skipped = set(self.options.tolist())
        return {k: x for n, (k, x) in enumerate(self.products.items()) if n not in skipped}

    def column(self, name: str) -> Any:
        """Return [quote] of one of their attributes."""
        return np.array([getattr(quote, name) for quote in self.quotes.values()])

    def prices(self, option_values: Matrix, other_prices: Matrix) -> Matrix:
        """Put the options' values for a unit quantity and the others' prices in order."""
        prices = np.empty(len(self.quotes))
        others = np.ones(len(self.quotes), bool)
        others[self.options] = False
        prices[self.options] = self.known + self.quantities * option_values
        prices[others] = other_prices
        return prices

    def residuals(self, prices: Vector) -> tuple[Vector, Vector]:
        """Return model less market in basis points, and its slope in the price."""
        notionals = np.abs([getattr(x, "notional", 1.0) or 1.0 for x in self.products.values()])
        residuals, slopes = (prices - self.column("value")) / notionals, 1 / notionals
        if len(self.options):
            extra, normal = self._time_values(prices), np.full(len(self.options), np.nan)
            clear = ~self.unreached(prices)[self.options]
            implied = self.strips.implied(extra * clear, normal, self.normal_vols)
            # Noise can put a simulated price below its intrinsic value. The residual goes on.
            _, vegas = self.strips.time_values(np.where(clear, implied, self.normal_vols), normal)
            residuals[self.options] = np.where(clear, implied, extra / vegas) - self.normal_vols
            slopes[self.options] = 1 / (vegas * self.quantities)
        return residuals / BASIS_POINT, slopes / BASIS_POINT

    def unreached(self, prices: Vector) -> Any:
        """[quote]: the options whose prices have no time value, and so no volatility."""
        found = np.zeros(len(prices), bool)
        if len(self.options):
            least = _NEGLIGIBLE * self.strips.total(np.abs(self.strips.annuities))
            found[self.options] = self._time_values(prices) <= least
        return found

    def as_quoted(self, prices: Vector) -> Vector:
        """Convert prices to each quote's own type."""
        quoted = prices.copy()
        if len(self.options):
            given = self.column("value")[self.options]
            priced = self.column("type")[self.options] == "price"
            guesses = np.where(priced, self.normal_vols, given)
            implied = self.strips.implied(self._time_values(prices), self._shifts, guesses)
            quoted[self.options] = np.where(priced, prices[self.options], implied)
        return quoted

    @property
    def market_prices(self) -> Vector:
        """[quote]."""
        prices = self.column("value")
        if len(self.options):
            given = prices[self.options]
            extra, _ = self.strips.time_values(np.abs(given), self._shifts)
            converted = self.known + self.quantities * (self.strips.intrinsic + extra)
            priced = self.column("type")[self.options] == "price"
            prices[self.options] = np.where(priced, given, converted)
        return prices

    @property
    def quote_slopes(self) -> Vector:
        """[quote]: how far the market moves, in the residual's unit, for 1 bp as it is quoted."""
        slopes = np.ones(len(self.quotes))
        if len(self.options):
            given = np.abs(self.column("value")[self.options])
            vegas = self.quantities * self.strips.time_values(given, self._shifts)[1]
            notionals = np.array([getattr(x, "notional", 1.0) for x in self.products.values()])
            priced = self.column("type")[self.options] == "price"
            moves = BASIS_POINT * np.where(priced, np.abs(notionals[self.options]), vegas)
            slopes[self.options] = moves * self.residuals(self.market_prices)[1][self.options]
        return slopes

    @property
    def _shifts(self) -> Vector:
        lognormal = self.column("type") == "lognormal_vol"
        return np.where(lognormal, self.column("shift"), np.nan)[self.options]

    def _time_values(self, prices: Vector) -> Vector:
        return (prices[self.options] - self.known) / self.quantities - self.strips.intrinsic

    def _market_vols(self, curves: Curves) -> Vector:
        if not len(self.options):
            return np.zeros(0)
        strips, table = self.strips, self.europeans
        lowest = np.minimum(strips.forwards, strips.strikes)
        for right in np.flatnonzero(lowest + self._shifts[strips.owners] <= 0)[:1]:
            self._refuse(
                strips.owners[right],
                f"A lognormal volatility needs forward and strike above -shift, but one is "
                f"{lowest[right]:.6g}. Give the quote its shift, or quote a normal volatility.",
            )
        prices = self.market_prices
        extra, discounts = self._time_values(prices), curves.discount.discount(table.maturities)
        most = strips.total((np.maximum(table.amounts, 0.0) * discounts).sum(axis=1))
        least = _NEGLIGIBLE * 1e3 * strips.total(np.abs(strips.annuities))
        for option in np.flatnonzero((extra <= least) | (extra + strips.intrinsic >= most))[:1]:
            low, high = sorted(
                self.known[option] + self.quantities[option] * x[option]
                for x in (strips.intrinsic, most)
            )
            self._refuse(
                option,
                f"No volatility can reach it: its price is {prices[self.options[option]]:.6g}, "
                f"but must lie clearly between {low:.6g} and {high:.6g}. Check its number, its "
                "strike and its side, or leave it out.",
            )
        return strips.implied(extra, np.full(len(extra), np.nan), np.full(len(extra), 0.01))

    def _refuse(self, option: Any, message: str) -> None:
        with resolution.about(list(self.quotes)[self.options[option]], "Quote"):
            raise InputError(message)


def _option(quote: Quote, curves: Curves, market: Market) -> _Option:
    """Resolve an option at two strikes. Its flows are linear in the strike, so they give all."""

    def at(strike: float, payer: bool = True) -> Any:
        if isinstance(quote, OptionQuote):
            return quote.option(strike, payer, curves.as_of, market)
        return given.replace(**{given.STRIKE: strike})

    given: Any = getattr(quote, "product", None)
    first = getattr(given, given.STRIKE) if given else 0.0
    contract, probe = (at(strike).contract(curves, market) for strike in (first, first + _PROBE))
    rights = contract.rights
    if rights is None or probe.rights is None or rights.times[-1] <= clock.TOLERANCE:
        raise InputError("It has expired, so it says nothing about volatility. Leave it out.")
    if not contract.quantity:
        raise InputError("Its notional is 0. Give it one.")
    segments, maturities, amounts = map(
        np.concatenate, zip(flows.bonds(rights.flows), flows.bonds(probe.rights.flows), strict=True)
    )
    own = np.arange(len(amounts)) < 2 * len(rights.flows)
    seconds = np.rint(maturities * clock.SECONDS_A_YEAR).astype(np.int64)
    keys, example, which = np.unique(
        segments.astype(np.int64) << 40 | seconds, return_index=True, return_inverse=True
    )
    maturities, net = maturities[example], np.bincount(which, amounts * own).astype(float)
    annuities = (net - np.bincount(which, amounts * ~own)) / _PROBE
    product = given
    if isinstance(quote, OptionQuote):
        discounts = curves.discount.discount(maturities)
        forward = float(net @ discounts / (annuities @ discounts))
        strike = forward + quote.offset if quote.strike is None else quote.strike
        payer = quote.price is not None or strike >= forward if quote.payer is None else quote.payer
        side, product = 1.0 if payer else -1.0, at(strike, payer)
        net, annuities = side * (net - strike * annuities), side * annuities
    cuts = np.flatnonzero(np.diff(keys >> 40)) + 1
    parts = list(zip(*(np.split(x, cuts) for x in (maturities, net, annuities)), strict=True))
    known = flows.value_today(contract.flows, curves) if len(contract.flows) else 0.0
    return _Option(product, contract.quantity, known, rights.times, parts)


def _tables(options: list[_Option], curves: Curves) -> tuple[Europeans, Strips]:
    rights = [right for option in options for right in option.rights]
    longest = max((len(right[0]) for right in rights), default=1)
    maturities, amounts, annuities = np.zeros((3, len(rights), longest))
    for row, (dates, net, annuity) in enumerate(rights):
        maturities[row] = dates[-1]
        maturities[row, : len(dates)], amounts[row, : len(dates)] = dates, net
        annuities[row, : len(dates)] = annuity
    times = np.concatenate([np.zeros(0), *(option.times for option in options)])
    owners = np.repeat(np.arange(len(options)), [len(option.rights) for option in options])
    strikes = np.array([getattr(x.product, x.product.STRIKE) for x in options])[owners]
    discounts = curves.discount.discount(maturities)
    sizes = (annuities * discounts).sum(axis=1)
    forwards = strikes + (amounts * discounts).sum(axis=1) / sizes
    table = Europeans(times, maturities, amounts, annuities)
    return table, Strips(owners, times, sizes, forwards, strikes)


def labels(quotes: Mapping[str, Quote]) -> dict[str, Any]:
    """Return the coordinates of the dimension `quote`."""
    spans = [x.span if isinstance(x, OptionQuote) else (np.nan, np.nan) for x in quotes.values()]
    expiries, tenors = np.array(spans).T
    return {
        "quote": list(quotes),
        "expiry": ("quote", expiries),
        "tenor": ("quote", tenors),
        "type": ("quote", [quote.type for quote in quotes.values()]),
        "weight": ("quote", [quote.weight for quote in quotes.values()]),
    }
