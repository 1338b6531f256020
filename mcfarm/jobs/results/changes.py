"""How the numbers of two results differ, and which changes are beyond the paths' noise.

A change has the standard error sqrt(before's^2 + after's^2), as if the two runs were independent.
Runs with one seed share their paths, so their true noise is smaller, and the test is cautious.

Many numbers are compared at once, and some would pass three standard errors by chance. So each
table's threshold is the quantile of Student's t at 1 - 0.003 / (2 m), for its m numbers that have
errors. By Bonferroni's inequality, noise alone then marks anything in a table about 3 times in
1,000 (Dunn 1961, Multiple comparisons among means). Errors may come from as few as 16 groups of
paths, so the difference of two has at least 30 degrees of freedom.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mcfarm.analytics.xva.weights import ADJUSTMENTS

_FALSE_ALARMS, _FREEDOM = 0.003, 30
_ROUNDING = 1e-9  # of a number
_OF_LARGEST = {"risk": 1e-6}  # of a name's largest of that measure: single precision's rounding
_LEAST = {"calibration": 1e-4}  # bp. An exact fit leaves residuals that are only its tolerance.
_KEYS = ["table", "measure", "name", "factor", "case"]
_CASES = ("scenario", "seed")
_OWNERS = ("netting_set", "trade", "quote")

BEYOND, WITHIN, UNKNOWN = "beyond noise", "within noise", "no error estimate"
SAME, ADDED, REMOVED = "unchanged", "added", "removed"


def between(before: xr.Dataset, after: xr.Dataset) -> pd.DataFrame:
    """Return a row for each number of the tables that both have, given the `dataset` of each."""
    from scipy.special import stdtrit  # slow to import

    first, second = (pd.concat(_numbers(x)).set_index(_KEYS) for x in (before, after))
    shared = {*first.index.unique(0)} & {*second.index.unique(0)}
    first, second = (x[x.index.isin(shared, level=0)] for x in (first, second))
    if not shared:
        return pd.DataFrame(columns=[*_KEYS, "before", "after", "change", "stderr", "status"])
    index = first.index.append(second.index).unique()
    first, second = first.reindex(index), second.reindex(index)
    found = pd.DataFrame({"before": first.value, "after": second.value})
    found["change"], found["stderr"] = (
        second.value - first.value,
        np.hypot(first.error, second.error),
    )
    found = found.reset_index()

    sizes = found[["before", "after"]].abs().max(axis=1)
    largest = sizes.groupby([found[x] for x in ("table", "measure", "name")]).transform("max")
    rounding = _ROUNDING * sizes + found.table.map(_OF_LARGEST).fillna(0.0) * largest
    rounding += found.table.map(_LEAST).fillna(0.0)
    tests = (found.stderr > 0).groupby(found.table).transform("sum").clip(lower=1)
    threshold = stdtrit(_FREEDOM, 1 - _FALSE_ALARMS / (2 * tests))
    statuses = {
        ADDED: found.before.isna(),
        REMOVED: found.after.isna(),
        SAME: found.change.abs() <= rounding,
        UNKNOWN: ~np.isfinite(found.stderr),
        BEYOND: found.change.abs() > threshold * found.stderr,
    }
    found["status"] = np.select(list(statuses.values()), list(statuses), WITHIN)
    no_risk = (found.table == "risk") & (sizes == 0)  # which has no row in a result's table either
    return found[sizes.notna() & ~no_risk].reset_index(drop=True)


def _numbers(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """Yield the rows of each table. The error of a number that has no estimate of it is NaN."""
    yield pd.DataFrame({x: pd.Series(dtype=str) for x in _KEYS}).assign(value=0.0, error=0.0)
    if "factor" in result.coords:
        # A hazard rate's first piece starts today, whichever day that is.
        credit = result.kind.values == "credit_delta"
        first = ~pd.Series(result.source.values).duplicated() & credit
        today = [f"credit_delta: {source} from today" for source in result.source.values]
        result = result.assign_coords(factor=np.where(first, today, result.factor.values))
    tables = {
        "total": {f"total_{x}": x for x in ADJUSTMENTS},
        "xva": {x: x for x in ADJUSTMENTS},
        "prices": {"price": "price"},
        "allocation": {"allocated_cva": "cva"},
        "incremental": {f"incremental_{x}": x for x in ADJUSTMENTS},
        "risk": {f"{x}_risk": x for x in (*ADJUSTMENTS, "price")},
        "calibration": {"residual_bp": "residual_bp"},
    }
    for table, measures in tables.items():
        for name, measure in measures.items():
            if name in result:
                yield _rows(table, measure, result[name], result.get(f"{name}_stderr"))
    if "epe" in result:
        for name in ("epe", "ene"):
            at = {"time": result[name].argmax("time")}
            peak, error = (result[x].isel(at) for x in (name, f"{name}_stderr"))
            yield _rows("exposure", f"peak {name}", peak, error)
        for level in result["quantile"].values:
            peak = result.pfe.sel(quantile=level).max("time")
            yield _rows("exposure", f"peak pfe {level:g}", peak, None)
        yield _rows("exposure", "effective epe", result.effective_epe, None)


def _rows(
    table: str, measure: str, value: xr.DataArray, error: xr.DataArray | None
) -> pd.DataFrame:
    def spelled(dims: tuple[str, ...]) -> list[str]:
        used = [x for x in dims if x in value.dims]
        labels = (value[x].variable.set_dims(dict(value.sizes)).values.ravel() for x in used)
        return [", ".join(map(str, x)) for x in zip(*labels, strict=True)] or [""] * value.size

    labels = {"name": spelled(_OWNERS), "factor": spelled(("factor",)), "case": spelled(_CASES)}
    errors = np.nan if error is None else error.transpose(*value.dims).values.ravel()
    numbers = {"value": value.values.ravel(), "error": errors}
    return pd.DataFrame({"table": table, "measure": measure, **labels, **numbers})
