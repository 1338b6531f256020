"""The model that a job's [model] describes."""

from typing import Any, NamedTuple

from mcfarm.core import notices
from mcfarm.errors import InputError
from mcfarm.jobs.config import grids, model_file, schema
from mcfarm.jobs.problems import located
from mcfarm.jobs.tables.folder import Folder
from mcfarm.market.curve import Curve
from mcfarm.market.piecewise import Piecewise
from mcfarm.models.base import Model
from mcfarm.models.cross_currency.model import CrossCurrencyModel, ForeignCurrency
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.models.lmm.model import LiborMarketModel


def parameter(name: str, given: float | schema.Pieces) -> float | Piecewise:
    """Return a number as it is, and a table of pieces as a Piecewise."""
    with located(name):
        return Piecewise(given.starts, given.values) if isinstance(given, schema.Pieces) else given


class Foreign(NamedTuple):
    """What [market.currencies] says: the base currency, and each other's curve and spot."""

    base: str | None
    markets: dict[str, dict[str, Any]]  # the arguments of each ForeignCurrency


def model(
    section: schema.ModelSection, folder: Folder, curve: Curve, horizon: float, foreign: Foreign
) -> Model:
    """Build [model]. An LMM's tenor runs by default to one period past `horizon`, in years."""
    if isinstance(section, schema.SavedModelSection):
        return _saved(model_file.read(folder, section.file), curve, foreign)
    several = foreign.markets or section.currencies or section.correlations
    if isinstance(section, schema.RatesSection):
        return _cross_currency(section, curve, foreign) if several else _hull_white(section, curve)
    if several:
        raise InputError(
            'The LIBOR market model has one currency. Give kind = "hull-white" for several, or run '
            "each currency's trades in a job of its own."
        )
    tenor = [
        0,
        *grids.dates("tenor", section.tenor, section.horizon, curve.as_of, horizon, spare=1),
    ]
    options = section.given("kind", "tenor", "horizon")
    if isinstance(section.volatility, schema.HullWhiteSection):
        for key in sorted(options.keys() - {"volatility", "measure"}):
            raise InputError(f'{key} follows from a volatility of kind "hull-white". Remove it.')
        return _hull_white(options.pop("volatility"), curve).to_lmm(tenor, **options)
    for key, part in options.items():
        if isinstance(part, schema.Section):
            with located(key):
                kind = part.given().get("kind", "stochastic-volatility")
                options[key] = model_file.KINDS[kind](**part.given("kind"))
    return LiborMarketModel(curve, tenor=tenor, **options)


def _saved(saved: Model, curve: Curve, foreign: Foreign) -> Model:
    """Put a saved model on the job's curves and spots."""
    if getattr(saved, "forward_curve", None):
        raise InputError(
            "The saved model has a forward curve, but a job's come from [market.indices]. Save "
            "model.replace(forward_curve=None)."
        )
    if saved.curves.as_of and saved.curves.as_of != curve.as_of:
        notices.warn(
            f"The saved model is as of {saved.curves.as_of}. Its parameters are used on the job's "
            f"curve, with their times counted from {curve.as_of or 'today'}."
        )
    ours = [foreign.base, *sorted(foreign.markets)] if foreign.markets else []
    if saved.curves.currencies != ours:
        held, wanted = (
            ", ".join(map(str, x)) or "one currency" for x in (saved.curves.currencies, ours)
        )
        raise InputError(
            f"The saved model has {held}, but [market] has {wanted}, with the base first. Save a "
            "model of the same currencies."
        )
    if not isinstance(saved, CrossCurrencyModel):
        return saved.replace(curve=curve, as_of=None)
    moved = {name: x.replace(**foreign.markets[name]) for name, x in saved.currencies.items()}
    return saved.replace(curve=curve, as_of=None, currencies=moved)


def _cross_currency(section: schema.RatesSection, curve: Curve, foreign: Foreign) -> Model:
    given, currencies = {name.upper(): x for name, x in section.currencies.items()}, {}
    if len(given) < len(section.currencies) or foreign.base in given:
        raise InputError(
            "currencies has a currency twice, or the base, whose keys are [model]'s own."
        )
    for name in sorted(given.keys() - foreign.markets.keys()):
        raise InputError(
            f"{name} has a model, but no curve and no spot. Add [market.currencies.{name}], with "
            "discount_curve and fx_spot."
        )
    for name, market in foreign.markets.items():
        if name not in given:
            raise InputError(
                f"{name} has a curve, but no model. Add [model.currencies.{name}], with "
                "mean_reversion, volatility and fx_volatility."
            )
        with located(f"currencies.{name}"):
            terms: dict[str, Any] = {k: parameter(k, x) for k, x in given[name].given().items()}
            currencies[name] = ForeignCurrency(**terms | market)
    if not currencies:
        raise InputError("correlations are between currencies, and there is only one. Remove them.")
    return CrossCurrencyModel(
        curve,
        mean_reversion=parameter("mean_reversion", section.mean_reversion),
        volatility=parameter("volatility", section.volatility),
        currency=str(foreign.base),
        currencies=currencies,
        correlations=section.correlations,
        nearest_correlations=section.nearest_correlations,
    )


def _hull_white(section: schema.HullWhiteSection, curve: Curve) -> HullWhite:
    mean_reversion = parameter("mean_reversion", section.mean_reversion)
    volatility = parameter("volatility", section.volatility)
    return HullWhite(curve, mean_reversion=mean_reversion, volatility=volatility)
