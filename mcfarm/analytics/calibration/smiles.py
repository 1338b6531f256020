"""A calibration's options by expiry, tenor and strike, in basis points of normal volatility."""

import numpy as np
import pandas as pd

from mcfarm.analytics.calibration.basket import BASIS_POINT
from mcfarm.analytics.calibration.result import Calibration
from mcfarm.core import checks
from mcfarm.errors import InputError
from mcfarm.market import conventions

_SPAN = ["expiry", "tenor"]
_MOST_NAMED = 8


def table(fit: Calibration) -> pd.DataFrame:
    """Return a row for each option that was fitted. `offset` is its strike less its forward."""
    if fit._solution is None or not len(fit._found.problem.basket.options):
        return pd.DataFrame(columns=[*_SPAN, "offset"])
    basket = fit._found.problem.basket
    quotes = (fit.quotes if fit.check is None else fit.check).isel(quote=basket.options)
    strips, market = basket.strips, basket.normal_vols / BASIS_POINT
    sizes = np.abs(strips.annuities)
    offsets = strips.total(sizes * (strips.strikes - strips.forwards)) / strips.total(sizes)
    columns = {
        **{name: quotes[name].values for name in _SPAN},
        "offset": np.round(offsets / BASIS_POINT, 6),
        "market": market,
        "model": market + quotes.residual_bp.values,
        "stderr": np.nan_to_num(quotes.residual_bp_stderr.values, posinf=0.0),
    }
    found = pd.DataFrame(columns)[~basket.aside[basket.options]]
    return found.dropna(subset=_SPAN).sort_values([*_SPAN, "offset"])


def spans(options: pd.DataFrame) -> list[tuple[float, float]]:
    """Return each expiry and tenor with several strikes, those with the most first."""
    counts = options.groupby(_SPAN).offset.nunique().sort_values(ascending=False, kind="stable")
    return list(counts.index[counts > 1])


def chosen(
    options: pd.DataFrame, expiry: str | float | None, tenor: str | float | None
) -> pd.DataFrame:
    """Return the rows of the smile with most strikes, of those with a given expiry or tenor."""
    wanted = [_years(name, x) for name, x in zip(_SPAN, (expiry, tenor), strict=True)]
    if not (every := spans(options)):
        raise InputError(
            "The fit has no smile to draw. That needs a fit in one currency, with several strikes "
            "for one expiry and tenor."
        )
    for span in every:
        if all(x is None or abs(x - y) < 1e-6 for x, y in zip(wanted, span, strict=True)):
            return options[(options[_SPAN].to_numpy() == span).all(axis=1)]
    names = checks.some([f"{x:g} x {y:g}" for x, y in every], _MOST_NAMED)
    raise InputError(f"No smile has that expiry and tenor. In years, the fit has {names}.")


def _years(name: str, given: str | float | None) -> float | None:
    if isinstance(given, str):
        return conventions.nominal_years(conventions.period_name(name, given))
    return None if given is None else checks.number(name, given)
