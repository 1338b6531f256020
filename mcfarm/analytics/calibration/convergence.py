"""Whether a search that has ended gave a model that can be used."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from mcfarm.analytics.calibration.search import Solution
from mcfarm.core.values import belongs

_ERRORS = 3  # An RMS within this many standard errors may be sampling noise.
_SKEW = "The quotes {} with the strike more than it can follow. Use a {} displacement, or free it."
_CAUSES = {
    (
        "vol_of_vol",
        "lower",
    ): "The quotes curve no more than that allows. A smile needs several strikes.",
    (
        "vol_of_vol",
        "upper",
    ): "The quotes curve more than that allows. Check those far from the money.",
    ("correlation", "lower"): _SKEW.format("fall", "larger"),
    ("correlation", "upper"): _SKEW.format("rise", "smaller"),
    (
        "mean_reversion",
        "lower",
    ): "The quotes' smiles flatten no faster with their expiry than that.",
    ("mean_reversion", "upper"): "The quotes' smiles flatten faster with their expiry than that.",
}


def failure(found: Solution, table: xr.Dataset, tolerance_bp: float | None) -> str:
    """Return why a fit has failed; an empty string if it has not."""
    rms = table.rms_bp.item()
    if found.failure:
        return found.failure
    for name in found.without_time_value[:1]:
        return (
            f"The model gives the quote {name!r} no time value, so it could not be fitted. Start "
            "from a higher volatility, simulate more paths, or leave the quote out."
        )
    if 0 < _ERRORS * stderr(table) < rms and found.stalled:
        return f"It stalled at {rms:.3g} bp, as a payoff jumps on too few paths. Use more."
    if tolerance_bp and rms > tolerance_bp:
        return f"Its RMS of {rms:.3g} bp is above tolerance_bp, {tolerance_bp:g}."
    return ""


def check_warning(check: xr.Dataset | None, tolerance_bp: float | None) -> str:
    """Return a warning if fresh paths put a fit clearly beyond the tolerance; else no text."""
    if check is None or not tolerance_bp or check.rms_bp <= tolerance_bp + _ERRORS * stderr(check):
        return ""
    return (
        f"On fresh paths the fit's RMS is {check.rms_bp.item():.3g} bp, above tolerance_bp. Fit "
        "it on a Simulation, or on more paths."
    )


def smile_warning(bounds_hit: Mapping[str, str]) -> str:
    """Say which of a stochastic volatility's parameters ended at a bound, and what causes that."""
    return " ".join(
        f"{name} ended at its {side} bound. {_CAUSES[name.partition('.')[2], side]}"
        for name, side in bounds_hit.items()
        if belongs(name, "stochastic_volatility")
    )


def stderr(table: xr.Dataset) -> float:
    """Return the root mean square, in bp, of the fitted quotes' known standard errors."""
    errors = table.residual_bp_stderr.values[table.weight.values > 0]
    known = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(known**2))) if known.size else np.inf
