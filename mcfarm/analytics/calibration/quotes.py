"""Market quotes, and the products that they stand for."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from datetime import date
from typing import Any

from mcfarm import trades
from mcfarm.core import checks, timeline
from mcfarm.core.values import Value
from mcfarm.errors import InputError
from mcfarm.market import conventions
from mcfarm.market.indices import Index
from mcfarm.market.market import Market
from mcfarm.products import plain
from mcfarm.products.base import Product
from mcfarm.valuation.user_payoff import Payoff, named_products

TYPES = ("normal_vol", "lognormal_vol", "price")
_LARGEST = {
    "normal_vol": (0.2, "55 bp as 0.0055. If it is Black's, give it as lognormal_vol"),
    "lognormal_vol": (5.0, "20% as 0.2. If it is in basis points, give it as a decimal normal_vol"),
}
_LARGEST_AT_FULL_SHIFT = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class Quote(Value, ABC):
    """Exactly one of a normal volatility, a (shifted) lognormal one and a price; and a weight."""

    normal_vol: float | None = None
    lognormal_vol: float | None = None
    price: float | None = None
    shift: float = 0.0
    weight: float = 1.0

    def __post_init__(self) -> None:
        given = [name for name in TYPES if getattr(self, name) is not None]
        if len(given) != 1:
            raise InputError(
                f"A quote needs exactly one of {', '.join(TYPES)}, but has "
                f"{' and '.join(given) or 'none'}."
            )
        value = (checks.number if given == ["price"] else checks.positive)(self.type, self.value)
        if self.type in _LARGEST and value >= _LARGEST[self.type][0]:
            raise InputError(
                f"{self.type} is {value:g}. It is a decimal: write {_LARGEST[self.type][1]}."
            )
        shift = checks.number("shift", self.shift)
        # A shift of 100% makes a volatility as small as a normal one. Beside a larger one, 1 is 1%.
        if not (shift == 1 and value < _LARGEST_AT_FULL_SHIFT):
            checks.rate("shift", shift)
        self._set(**{self.type: value}, shift=shift)
        self._set(weight=float(checks.not_negative("weight", self.weight, ndim=0)))
        if self.shift and self.lognormal_vol is None:
            raise InputError("shift applies to a lognormal_vol alone. Leave it out.")

    @property
    def type(self) -> str:
        """Which of the three it is."""
        return next(name for name in TYPES if getattr(self, name) is not None)

    @property
    def value(self) -> float:
        """The quoted number."""
        return float(checks.number(self.type, getattr(self, self.type)))

    @property
    @abstractmethod
    def name(self) -> str:
        """What it is called in a list of quotes."""


Quotes = Quote | Iterable[Quote] | Mapping[str, Quote]


@dataclass(frozen=True, eq=False)
class ProductQuote(Quote):
    """The price of any product or payoff, or the volatility of any swaption, cap or floor.

    Give exactly one of `normal_vol`, `lognormal_vol` and `price`.

    Args:
        product: A product, a dated trade, a Payoff, or a function as `mcfarm.price` takes it. One
            without a formula under the model can only be fitted on a Simulation.
        normal_vol: Bachelier's volatility, a decimal per square root of a year: 0.0055 is 55 bp.
        lognormal_vol: Black's volatility of the rate plus `shift`, likewise: 0.2 is 20%.
        price: Its value today, in its currency and for its own notional.
        shift: Added to the forward and the strike for a `lognormal_vol`, as a decimal a year.
        weight: Multiplies its residual in a fit. At 0 it is reported, but not fitted.

    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.03, volatility=0.01)
    >>> swaption = mc.Swaption(expiry=5, end=10, strike=0.03)
    >>> price = mc.closed_form(model.replace(volatility=0.008), swaption).value.item()
    >>> fit = mc.calibrate(model, [mc.ProductQuote(swaption, price=price)], free=["volatility"])
    >>> round(fit.parameters["volatility"], 6)
    0.008
    """

    product: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.product, Product):
            if not (callable(self.product) or isinstance(self.product, Payoff)):
                checks.instance("product", self.product, Product, "a product, a trade or a Payoff")
            self._set(product=named_products({"": self.product})[""])
        if self.price is None and not getattr(self.product, "STRIKE", None):
            raise InputError(f"A {self.name} has no implied volatility. Quote its price.")

    @property
    def name(self) -> str:
        """Its product's class."""
        return type(self.product).__name__


@dataclass(frozen=True, eq=False, kw_only=True)
class OptionQuote(Quote):
    """A standard option on a unit notional, whose dates count from today."""

    strike: float | None = None
    offset: float = 0.0
    payer: bool | None = None
    index: str | None = None
    float_frequency: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(offset=checks.rate("offset", self.offset))
        if self.strike is not None:
            self._set(strike=checks.rate("strike", self.strike))
            if self.offset:
                raise InputError("Give a strike, or an offset from the forward, but not both.")
        if self.payer is not None:
            self._set(payer=checks.flag("payer", self.payer))
        checks.instance("index", self.index, str | None, 'a name such as "EURIBOR-6M"')
        for name in ("expiry", "tenor", "float_frequency", "fixed_frequency"):
            if getattr(self, name, None) is not None:
                self._set(**{name: _period(name, getattr(self, name))})

    @property
    @abstractmethod
    def span(self) -> tuple[float, float]:
        """Its expiry and its tenor, in nominal years. A cap that starts today expires at 0."""

    @abstractmethod
    def option(self, strike: float, payer: bool, as_of: date | None, market: Market) -> Product:
        """Return the product at a strike: a payer swaption or a cap if `payer`."""

    def _with_strike(self, terms: str) -> str:
        if self.strike is not None:
            return f"{terms} at {100 * self.strike:g}%"
        return f"{terms} {1e4 * self.offset:+g}bp" if self.offset else terms

    def _dated(
        self, expiry: str | float | None, tenor: str | float, as_of: date | None, index: Index
    ) -> tuple[date, dict[str, Any]]:
        """Return the expiry, and the terms of a trade that starts a spot lag after it."""
        if as_of is None:
            raise InputError(f"{index.name} has real dates, so the curve needs an as-of date.")
        day = conventions.day_of(_after(as_of, expiry) if expiry else as_of)
        roll = "modified_following" if expiry else "following"
        day = conventions.moved(index.calendar, day, 0, roll)
        start = conventions.date_of(conventions.moved(index.calendar, day, index.spot_lag))
        terms = {"start": start, "end": _after(start, tenor), "notional": 1.0, "index": index.name}
        return conventions.date_of(day), terms | {"float_frequency": self.float_frequency}

    @property
    def _float_years(self) -> float:
        return conventions.nominal_years(self.float_frequency or "6M")


@dataclass(frozen=True, eq=False)
class SwaptionQuote(OptionQuote):
    """A European swaption's volatility, or its price for a unit notional.

    Give exactly one of `normal_vol`, `lognormal_vol` and `price`.

    Args:
        expiry: The time from today to the exercise: a period such as "5Y", or years.
        tenor: The swap's length, likewise.
        normal_vol: Bachelier's volatility, a decimal per square root of a year: 0.0055 is 55 bp.
        lognormal_vol: Black's volatility of the rate plus `shift`, likewise: 0.2 is 20%.
        price: The price today, for a notional of 1.
        shift: Added to the forward and the strike for a `lognormal_vol`, as a decimal a year.
        weight: Multiplies its residual in a fit. At 0 it is reported, but not fitted.
        strike: The fixed rate, as a decimal a year. By default, the forward swap rate plus
            `offset`.
        offset: The strike less the forward swap rate, as a decimal a year: 0.005 is 50 bp.
        payer: True for the right to pay fixed. By default a price is a payer's, and a volatility
            that of the side out of the money.
        index: A name such as "EURIBOR-6M", which gives the swaption real dates. Without one,
            periods are exact year fractions or, given an as-of date, unadjusted.
        float_frequency: The floating leg's period. By default the index's tenor, or else "6M".
        fixed_frequency: The fixed leg's period, such as "1Y".
        fixed_day_count: With an index; by default 30E/360, or an overnight index's own.

    >>> SwaptionQuote("5Y", "10Y", normal_vol=0.0065, offset=0.005).name
    '5Y x 10Y +50bp'
    """

    expiry: str | float
    tenor: str | float
    _: KW_ONLY
    fixed_frequency: str = "1Y"
    fixed_day_count: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fixed_day_count is not None and self.index is None:
            raise InputError("fixed_day_count needs real dates. Give an index too.")

    @property
    def name(self) -> str:
        """Such as "5Y x 10Y"."""
        return self._with_strike(f"{_label(self.expiry)} x {_label(self.tenor)}")

    @property
    def span(self) -> tuple[float, float]:
        """Its expiry and its tenor, in nominal years."""
        return conventions.nominal_years(self.expiry), conventions.nominal_years(self.tenor)

    def option(self, strike: float, payer: bool, as_of: date | None, market: Market) -> Product:
        """Return the swaption at a strike."""
        if self.index is None:
            expiry = _after(as_of, self.expiry)
            return plain.Swaption(
                expiry=expiry,
                end=_after(expiry, self.tenor),
                strike=strike,
                payer=payer,
                fixed_period=conventions.nominal_years(self.fixed_frequency),
                floating_period=self._float_years,
            )
        index = market.index(self.index)
        expiry, terms = self._dated(self.expiry, self.tenor, as_of, index)
        return trades.Swaption(
            expiry=expiry,
            side="payer" if payer else "receiver",
            fixed_rate=strike,
            fixed_frequency=self.fixed_frequency,
            fixed_day_count=self.fixed_day_count or index.fixed_day_count,
            **terms,
        )


@dataclass(frozen=True, eq=False)
class CapQuote(OptionQuote):
    """A cap's flat volatility, or its price. With payer=False it is a floor.

    It runs for the tenor from `expiry`. Without an expiry it runs from today, and leaves out its
    first period, as the market does. On an overnight index it keeps that period, whose rate is
    not yet known. Give exactly one of `normal_vol`, `lognormal_vol` and `price`.

    Args:
        tenor: The cap's length: a period such as "10Y", or years.
        normal_vol: Bachelier's volatility, the same for every caplet. It is a decimal per square
            root of a year: 0.0055 is 55 bp.
        lognormal_vol: Black's volatility of the rate plus `shift`, likewise: 0.2 is 20%.
        price: The price today, for a notional of 1.
        shift: Added to the forward and the strike for a `lognormal_vol`, as a decimal a year.
        weight: Multiplies its residual in a fit. At 0 it is reported, but not fitted.
        strike: As a decimal a year. By default, the forward swap rate over the cap's own periods,
            plus `offset`.
        offset: The strike less that forward rate, as a decimal a year: 0.005 is 50 bp.
        payer: True for a cap, and False for a floor. By default a price is a cap's, and a
            volatility that of the side out of the money.
        index: A name such as "EURIBOR-6M", which gives the cap real dates. Without one, periods
            are exact year fractions or, given an as-of date, unadjusted.
        float_frequency: Each caplet's period. By default the index's tenor, "3M" for an overnight
            index, or else "6M".
        expiry: The time from today to the first fixing: a period such as "2Y", or years.

    >>> CapQuote("10Y", lognormal_vol=0.22, shift=0.03, strike=0.01).name
    '10Y cap at 1%'
    """

    tenor: str | float
    _: KW_ONLY
    expiry: str | float | None = None

    @property
    def name(self) -> str:
        """Such as "10Y cap"."""
        start = f"{_label(self.expiry)} x " if self.expiry else ""
        kind = "floor" if self.payer is False else "cap"
        return self._with_strike(f"{start}{_label(self.tenor)} {kind}")

    @property
    def span(self) -> tuple[float, float]:
        """Its start and its tenor, in nominal years."""
        return conventions.nominal_years(self.expiry or 0.0), conventions.nominal_years(self.tenor)

    def option(self, strike: float, payer: bool, as_of: date | None, market: Market) -> Product:
        """Return the cap or the floor at a strike."""
        index = None if self.index is None else market.index(self.index)
        period = index.tenor if index else self.float_frequency or "6M"
        skips_first = not (self.expiry or (index and index.overnight))
        if skips_first and conventions.nominal_years(self.tenor) <= conventions.nominal_years(
            period
        ):
            raise InputError(
                f"Without its first {period} period, nothing is left of it. Give a longer tenor."
            )
        if index is None:
            start = _after(as_of, self.expiry or period)
            end = _after(start if self.expiry else as_of, self.tenor)
            kind = plain.Cap if payer else plain.Floor
            return kind(start=start, end=end, strike=strike, period=self._float_years)
        _, terms = self._dated(self.expiry, self.tenor, as_of, index)
        if skips_first:
            terms["start"] = _after(terms["start"], period)
        return (trades.Cap if payer else trades.Floor)(strike=strike, **terms)


def named_quotes(quotes: Quotes) -> dict[str, Quote]:
    """Accept a list of quotes, or a dict that names them."""
    kinds = "mcfarm.SwaptionQuote, CapQuote or ProductQuote"
    wanted = f"a list or a dict of {kinds}"
    if hasattr(quotes, "columns"):
        raise InputError(f"quotes must be {wanted}. Turn a table into one with mcfarm.read_quotes.")
    quotes = [quotes] if isinstance(quotes, Quote) else quotes
    checks.instance("quotes", quotes, Iterable, wanted)
    named: dict[str, Quote] = {}
    pairs = quotes.items() if isinstance(quotes, Mapping) else ((None, each) for each in quotes)
    for name, quote in pairs:
        checks.instance("Each of the quotes", quote, Quote, f"a {kinds}")
        name = quote.name if name is None else checks.instance("A quote's name", name, str, "text")
        if name in named:
            raise InputError(f"Two quotes are called {name!r}. Keep one, or name them in a dict.")
        named[name] = quote
    if not named:
        raise InputError("There are no quotes. Give at least one.")
    return named


def _period(name: str, value: object) -> str | float:
    if isinstance(value, str) or name.endswith("frequency"):
        return conventions.period_name(name, value)
    return float(timeline.years(name, checks.positive(name, value)))


def _label(period: str | float) -> str:
    return period if isinstance(period, str) else f"{period:g}Y"


def _after(start: date | float | None, period: str | float) -> Any:
    """Add a period to a date, to a time, or to a today that has no date."""
    if not isinstance(start, date):
        return (start or 0.0) + conventions.nominal_years(period)
    if not isinstance(period, str):
        months = round(12 * period)
        period = f"{months}M" if abs(12 * period - months) < 1e-3 else f"{round(365 * period)}D"
    return conventions.after(start, period)
