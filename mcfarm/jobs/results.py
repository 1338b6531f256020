"""A job's results, as Datasets, tables and JSON."""

import math
import os
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mcfarm.jobs import output

_VERSIONED = ("mcfarm", "numpy", "scipy", "numba", "dask", "xarray", "QuantLib")


@dataclass(frozen=True, eq=False)
class Results:
    """What `price`, `xva` and, if the job asks, `allocate_cva` and `incremental_xva` return."""

    prices: xr.Dataset
    xva: xr.Dataset
    allocation: xr.Dataset | None
    incremental: xr.Dataset | None
    _quantile: float = field(repr=False)  # the one that "pfe" means where there is room for one
    _about: dict[str, Any] = field(repr=False)

    @property
    def provenance(self) -> dict[str, Any]:
        """The as-of date, the inputs' SHA-256 hashes, the paths' settings, and versions."""
        versions = {name: _version(name) for name in _VERSIONED}
        return self._about | self.xva.attrs | {"versions": versions}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the results as flat tables, by name."""
        xva = self.xva.drop_vars(["pfe", "quantile"])
        profiles = xva[[name for name in xva if "time" in xva[name].dims]]
        for level in self.xva["quantile"].values:
            profiles[f"pfe_{level:.10g}"] = self.xva.pfe.sel(quantile=level, drop=True)
        parts = {
            "prices": self.prices.rename(product="trade"),
            "exposures": profiles.swap_dims(time="date"),
            "xva": xva.drop_dims("time"),
            "allocation": self.allocation,
            "incremental": self.incremental,
        }
        tables = {}
        for name, part in parts.items():
            if part is not None:
                order = [dim for dim in ("trade", "netting_set", "date") if dim in part.dims]
                labels = [*order, *(label for label in part.coords if label not in order)]
                tables[name] = part.to_dataframe(order).reset_index()[[*labels, *part.data_vars]]
        return tables

    def dataset(self) -> xr.Dataset:
        """Return everything in one Dataset."""
        prices = self.prices.rename(product="trade", value="price", stderr="price_stderr")
        parts = [self.xva, prices]
        if self.allocation is not None:
            parts.append(_prefixed("allocated", self.allocation.drop_vars("netting_set")))
        if self.incremental is not None:
            parts.append(_prefixed("incremental", self.incremental))
        labels = {"trade": prices.trade, "netting_set": self.xva.netting_set}
        aligned = (
            part.reindex({k: x for k, x in labels.items() if k in part.dims}) for part in parts
        )
        return xr.merge(aligned, join="exact", compat="identical", combine_attrs="override")

    def to_dict(self) -> dict[str, Any]:
        """Return what `mcfarm run --json` prints. A standard error that is unknown is None."""
        tables, sets = self.tables(), {}
        profiles = tables["exposures"].groupby("netting_set", sort=False)
        for name, totals in _by_label(tables["xva"]).items():
            profile = profiles.get_group(name).drop(columns="netting_set")
            sets[name] = {
                "dates": [str(date)[:10] for date in profile.pop("date")],
                "pfe": profile[f"pfe_{self._quantile:.10g}"].tolist(),
                **profile.to_dict("list"),
                **totals,
            }
        extras: dict[str, Any] = {
            name: _by_label(tables[name])
            for name in ("allocation", "incremental")
            if name in tables
        }
        whole: dict[str, Any] = {
            "prices": _by_label(tables["prices"]),
            "netting_sets": sets,
            **extras,
        }
        whole["format"] = output.FORMAT
        return _finite(whole | self.provenance)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write CSV tables, results.nc and manifest.json to a folder, whole or not at all."""
        output.write(Path(folder), self.tables(), self.dataset(), self.provenance)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def _prefixed(prefix: str, part: xr.Dataset) -> xr.Dataset:
    return part.rename({name: f"{prefix}_{name}" for name in part.data_vars})


def _by_label(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    return table.set_index(table.columns[0]).to_dict("index")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
