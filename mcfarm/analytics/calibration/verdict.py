"""Whether a search that has ended gave a model that can be used."""

import numpy as np
import xarray as xr

from mcfarm.analytics.calibration.search import Solution

_ERRORS = 3  # standard errors


def failure(found: Solution, table: xr.Dataset, tolerance_bp: float | None) -> str:
    """Say why a fit has failed, or nothing."""
    rms = table.rms_bp.item()
    if found.failure:
        return found.failure
    for name in found.unreached[:1]:
        return (
            f"The model gives the quote {name!r} no time value, so it could not be fitted. Start "
            "from a higher volatility, simulate more paths, or leave the quote out."
        )
    if 0 < _ERRORS * noise(table) < rms and found.stalled:
        return f"It stalled at {rms:.3g} bp, as a payoff jumps on too few paths. Use more."
    if tolerance_bp and rms > tolerance_bp:
        return f"Its RMS of {rms:.3g} bp is above tolerance_bp, {tolerance_bp:g}."
    return ""


def doubt(check: xr.Dataset | None, tolerance_bp: float | None) -> str:
    """Say if the fresh paths put a fit clearly beyond the tolerance, or nothing."""
    if check is None or not tolerance_bp or check.rms_bp <= tolerance_bp + _ERRORS * noise(check):
        return ""
    return (
        f"On fresh paths the fit's RMS is {check.rms_bp.item():.3g} bp, above tolerance_bp. Fit "
        "it on a Simulation, or on more paths."
    )


def noise(table: xr.Dataset) -> float:
    """Return the root mean square of the residuals' standard errors, where they are known."""
    errors = table.residual_bp_stderr.values
    return (
        float(np.sqrt(np.mean(errors[np.isfinite(errors)] ** 2)))
        if np.isfinite(errors).any()
        else np.inf
    )
