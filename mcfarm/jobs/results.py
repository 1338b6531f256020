"""A job's results, as Datasets, tables and JSON."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mcfarm.analytics.calibration.result import Calibration
from mcfarm.analytics.profiles import ADJUSTMENTS
from mcfarm.farm.checkpoint import Checkpoint
from mcfarm.farm.versions import version_of
from mcfarm.jobs import model_file, output, report, summary

_VERSIONED = ("mcfarm", "numpy", "scipy", "numba", "dask", "xarray", "QuantLib")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results:
    """What the analytics returned. Those that the job did not run are None.

    `warnings` are those of reading, fitting and running the job.
    """

    prices: xr.Dataset | None = None
    xva: xr.Dataset | None = None
    allocation: xr.Dataset | None = None
    incremental: xr.Dataset | None = None
    risk: xr.Dataset | None = None
    calibration: Calibration | None = None
    warnings: tuple[str, ...] = ()
    _quantile: float = 0.95  # the one that "pfe" means where there is room for one
    _about: dict[str, Any] = field(default_factory=dict)
    _checkpoint: Checkpoint | None = None

    def __repr__(self) -> str:
        return summary.as_text(self._sections())

    def _repr_html_(self) -> str:
        return summary.as_html(self._sections())

    def _sections(self, most: int = 12) -> list[summary.Section]:
        return summary.sections(self.provenance, self.calibration, self.tables(), most)

    @property
    def provenance(self) -> dict[str, Any]:
        """The as-of date, the inputs' hashes, the paths' settings, warnings and versions."""
        paths = next((each.attrs for each in (self.xva, self.risk) if each is not None), {})
        versions = {name: version_of(name) for name in _VERSIONED}
        return self._about | paths | {"warnings": list(self.warnings), "versions": versions}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the results as flat tables, by name."""
        parts = {"allocation": self.allocation, "incremental": self.incremental}
        if self.xva is not None and self.prices is not None:
            xva = self.xva.drop_vars(["pfe", "quantile"])
            profiles = xva[[name for name in xva if "time" in xva[name].dims]]
            for level in self.xva["quantile"].values:
                profiles[f"pfe_{level:.10g}"] = self.xva.pfe.sel(quantile=level, drop=True)
            parts = {
                "prices": self.prices.rename(product="trade"),
                "exposures": profiles.swap_dims(time="date"),
                "xva": xva.drop_dims("time"),
                **parts,
            }
        if self.calibration:
            parts["calibration"] = _quotes(self.calibration)
        tables = {name: _table(part) for name, part in parts.items() if part is not None}
        return tables | ({} if self.risk is None else _risk_tables(self.risk))

    def dataset(self) -> xr.Dataset:
        """Return everything in one Dataset."""
        parts = [] if self.calibration is None else [_quotes(self.calibration)]
        if self.risk is not None:
            risk = self.risk.drop_indexes(["kind", "source"])
            parts.insert(0, risk.rename(product="trade") if "product" in risk.dims else risk)
        if self.xva is not None and self.prices is not None:
            prices = self.prices.rename(product="trade", value="price", stderr="price_stderr")
            parts[:0] = self.xva, prices
            if self.allocation is not None:
                allocated = _prefixed("allocated", self.allocation.drop_vars("netting_set"))
                parts.append(allocated.reindex(trade=prices.trade))
            if self.incremental is not None:
                changes = _prefixed("incremental", self.incremental)
                parts.append(changes.reindex(netting_set=self.xva.netting_set))
        return xr.merge(parts, join="exact", compat="identical", combine_attrs="override")

    def to_dict(self) -> dict[str, Any]:
        """Return what --json prints. A number that is unknown is None."""
        tables, whole = self.tables(), {}
        if self.xva is not None:
            whole = {"prices": _by_label(tables["prices"]), "netting_sets": self._sets(tables)}
        whole |= {x: _by_label(tables[x]) for x in ("allocation", "incremental") if x in tables}
        whole |= {x: tables[x].to_dict("records") for x in ("values", "risk") if x in tables}
        if fit := self.calibration:
            fitted = {
                "quotes": fit.quotes.sizes["quote"],
                "rms_bp": fit.rms_bp,
                **{
                    key: getattr(fit, key)
                    for key in ("converged", "message", "method", "iterations")
                },
                **{key: getattr(fit, key) for key in ("parameters", "bounds_hit", "undetermined")},
                "check": fit.check
                and {"paths": fit.check.paths, "rms_bp": fit.check.rms_bp.item()},
                "residuals": _by_label(tables["calibration"]),
            }
            whole |= {"calibration": fitted} if whole else fitted
        return _finite(whole | {"format": output.FORMAT} | self.provenance)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write CSV tables, results.nc, report.html and manifest.json to a folder.

        The folder appears at once. If one of the files cannot be made, the others are still
        written, the checkpoint is kept, and a SimulationError names it.
        """
        about, parts = self.provenance, (self.xva, self.calibration, self.risk)
        makers: dict[str, Callable[[], bytes]] = {
            f"{name}.csv": partial(output.csv_of, table) for name, table in self.tables().items()
        }
        if (fit := self.calibration) and fit.converged:
            makers["model.toml"] = lambda: model_file.text_of(fit.model).encode()
        makers["results.nc"] = lambda: output.netcdf_of(self.dataset(), about)
        makers["report.html"] = lambda: report.page(
            self._sections(report.ROWS), *parts, about
        ).encode(errors="backslashreplace")
        output.write(Path(folder), makers, about)
        if self._checkpoint:
            self._checkpoint.discard()

    def _sets(self, tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
        sets, profiles = {}, tables["exposures"].groupby("netting_set", sort=False)
        for name, totals in _by_label(tables["xva"]).items():
            profile = profiles.get_group(name).drop(columns="netting_set")
            sets[name] = {
                "dates": [str(date)[:10] for date in profile.pop("date")],
                "pfe": profile[f"pfe_{self._quantile:.10g}"].tolist(),
                **profile.to_dict("list"),
                **totals,
            }
        return sets


def _quotes(fit: Calibration) -> xr.Dataset:
    quotes = fit.quotes.drop_vars("rms_bp")
    if fit.check is not None:
        quotes = quotes.merge(
            _prefixed("check", fit.check[["residual_bp", "residual_bp_stderr"]]), compat="equals"
        )
    return quotes


def _table(part: xr.Dataset) -> pd.DataFrame:
    dims = "scenario", "seed", "quote", "name", "trade", "netting_set", "date", "factor"
    order = [dim for dim in dims if dim in part.dims]
    labels = [*order, *(label for label in part.coords if label not in order)]
    return part.to_dataframe(order).reset_index()[[*labels, *part.data_vars]]


def _risk_tables(risk: xr.Dataset) -> dict[str, pd.DataFrame]:
    """One row for each measure of each trade or netting set. Risks that are exactly 0 have none."""
    risk, tables = risk.drop_indexes(["kind", "source"]), {}
    for title, suffix, column in (("values", "", "value"), ("risk", "_risk", "change")):
        parts = []
        for measure in (name for name in (*ADJUSTMENTS, "price") if name in risk):
            names = {measure + suffix: column, f"{measure}{suffix}_stderr": f"{column}_stderr"}
            owner = "product" if measure == "price" else "netting_set"
            parts.append(_table(risk[list(names)].rename({**names, owner: "name"})))
            parts[-1].insert(0, "measure", measure)
        tables[title] = pd.concat(parts, ignore_index=True)
    changes = tables["risk"].drop(columns="factor")
    return tables | {"risk": changes[(changes["change"] != 0) | (changes["change_stderr"] > 0)]}


def _prefixed(prefix: str, part: xr.Dataset) -> xr.Dataset:
    return part.rename({name: f"{prefix}_{name}" for name in part.data_vars})


def _by_label(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    return table.set_index(table.columns[0]).to_dict("index")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
