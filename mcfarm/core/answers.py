"""Gives a result its units, and has a notebook show its answer above xarray's own view of it.

A result stays a plain Dataset. IPython is asked to show the very object that a function returned,
so a Dataset that is derived from one, whose errors may no longer apply, gets xarray's view alone.
"""

import html
import sys
import weakref
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Protocol

import numpy as np
import xarray as xr

from mcfarm.core import display

UNKNOWN_CURRENCY = "currency units"
_MOST_ROWS = 10
_XVAS = {"cva": "CVA", "dva": "DVA", "fca": "FCA", "fba": "FBA"}
_TITLES = _XVAS | {
    "value": "price",
    "price": "price",
    "epe": "discounted EPE",
    "ene": "discounted ENE",
    "ee": "expected exposure",
    "collateral": "expected collateral",
    "pfe": "PFE",
    "effective_ee": "effective EE",
    "effective_epe": "effective EPE",
}
_View = Callable[[xr.Dataset], str | None]
_RESULTS = weakref.WeakValueDictionary[int, xr.Dataset]()


class _Formatter(Protocol):
    """IPython's, for HTML."""

    def for_type(self, kind: type, function: _View | None = None, /) -> _View | None: ...


def labelled(result: xr.Dataset, currency: str | None, *, prefix: str = "") -> xr.Dataset:
    """Give each variable its `long_name` and `units`, and have the result `shown`."""
    for name, variable in result.variables.items():
        measure = "value" if name == "stderr" else str(name).removesuffix("_stderr")
        if title := _TITLES.get(measure.removesuffix("_risk")):
            title = prefix + title
            title = f"change in {title} for 1 bp" if measure.endswith("_risk") else title
            title = title if measure == name else f"standard error of {title}"
            variable.attrs = {"long_name": title, "units": currency or UNKNOWN_CURRENCY}
    return shown(result)


def shown(result: xr.Dataset) -> xr.Dataset:
    """Have a notebook show this result's answer first."""
    ipython = sys.modules.get("IPython")
    if shell := ipython and ipython.get_ipython():
        _register(shell.display_formatter.formatters["text/html"])
        _RESULTS[id(result)] = result
    return result


@cache
def _register(formatter: _Formatter) -> None:
    others = formatter.for_type(xr.Dataset) or (lambda dataset: dataset._repr_html_())
    formatter.for_type(xr.Dataset, partial(_as_html, others))


def _as_html(others: _View, dataset: xr.Dataset) -> str | None:
    rest = others(dataset)
    return headline(dataset) + (rest or "") if _RESULTS.get(id(dataset)) is dataset else rest


def headline(result: xr.Dataset) -> str:
    """Return a result's main numbers as HTML, with their units and standard errors."""
    about, tables = result.attrs, "".join(_tables(result))
    units = next((x.attrs["units"] for x in result.values() if "units" in x.attrs), None)
    line = f"Amounts are in {units or UNKNOWN_CURRENCY}."
    if {"model", "paths", "sampler"} <= about.keys():
        paths = f"{about['model']} on {about['paths']:,} {about['sampler']} paths."
        line = f"{paths} {line} ± is one standard error."
    return f"<div><p>{html.escape(line)}</p>{tables}</div>"


def _tables(result: xr.Dataset) -> Iterator[str]:
    """XVAs come first, or else prices. A result with neither shows its peak exposures."""
    names = [x for x in _XVAS if x in result] or [x for x in ("value", "price") if x in result]
    if names:
        yield _table(result, names)
        if f"{names[0]}_risk" in result and result.sizes.get("factor"):
            yield _table(result, [f"{names[0]}_risk"])
    elif {"epe", "ene", "pfe"} <= result.keys():
        peaks: dict[str, xr.Variable] = {}
        for name in ("epe", "ene"):
            at = {"time": result[name].variable.argmax("time")}
            peaks |= {x: result[x].variable.isel(at) for x in (name, f"{name}_stderr")}
        for level in result["quantile"].values:
            peaks[f"PFE {100 * level:g}%"] = result.pfe.sel(quantile=level).variable.max("time")
        shown = [name for name in peaks if not name.endswith("stderr")]
        yield _table(xr.Dataset(peaks, {"netting_set": result.netting_set}), shown, "peak ")


def _table(result: xr.Dataset, names: list[str], prefix: str = "") -> str:
    """Return the rows that are largest in the first of some variables, which have one shape."""
    first = result[names[0]]
    sizes, rows = np.abs(first.values).ravel(), np.arange(first.size)
    if first.size > _MOST_ROWS:
        rows = np.argsort(-sizes, kind="stable")[:_MOST_ROWS]
    places = zip(first.dims, np.unravel_index(rows, first.shape), strict=True)
    columns = {
        str(dim).replace("_", " "): list(map(str, first[dim].values[n])) for dim, n in places
    }
    style = display.style_for(max(np.abs(result[x].values).max(initial=0.0) for x in names))
    for name in names:
        stderr = result.get("stderr" if name == "value" else f"{name}_stderr", 0 * result[name])
        pairs = zip(result[name].values.ravel()[rows], stderr.values.ravel()[rows], strict=True)
        title = prefix + result[name].attrs.get("long_name", name)
        columns[title] = [display.estimate(*pair, style) for pair in pairs]
    more = f"<p>These are the largest of {first.size:,}.</p>" * (first.size > _MOST_ROWS)
    return display.table(columns, None, first.ndim) + more
