"""A job's results, as Datasets, tables and JSON."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

import pandas as pd
import xarray as xr

from mcfarm.analytics.calibration.result import Calibration
from mcfarm.analytics.xva.weights import ADJUSTMENTS
from mcfarm.core.files import Document
from mcfarm.farm.checkpoint import Checkpoint
from mcfarm.farm.versions import version_of
from mcfarm.jobs.config import model_file
from mcfarm.jobs.results import output, summary

_VERSIONED = ("mcfarm", "numpy", "scipy", "numba", "dask", "xarray", "QuantLib")
_WITH_ERRORS = [name + suffix for name in ADJUSTMENTS for suffix in ("", "_stderr")]
_FIT_OUTCOME = ("converged", "message", "method", "iterations")
_FIT_PARAMETERS = ("parameters", "bounds_hit", "undetermined")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results:
    """What a job's `run` or `risk` returns. A part that was not computed is None.

    Amounts are in the book's currency, and each estimate comes with its standard error.

    Attributes:
        prices: value and stderr of each trade today, as `price` returns them.
        xva: Each netting set's exposure profiles, CVA, DVA, FCA and FBA, as `xva` returns them.
        total: The whole book's CVA, DVA, FCA and FBA. Their errors allow for the shared paths.
        allocation: Each trade's share of its netting set's CVA, if [xva] asks for it.
        incremental: The change in each netting set's XVAs from [portfolio]'s new_trades.
        risk: Prices and XVAs, and their changes for 1 bp, as `sensitivities` returns them.
        calibration: The fit that gave the model, if the job has a [calibration].
        warnings: Those of reading, fitting and running the job.
    """

    prices: xr.Dataset | None = None
    xva: xr.Dataset | None = None
    total: xr.Dataset | None = None
    allocation: xr.Dataset | None = None
    incremental: xr.Dataset | None = None
    risk: xr.Dataset | None = None
    calibration: Calibration | None = None
    warnings: tuple[str, ...] = ()
    _quantile: float = 0.95  # The JSON gives the PFE at this level under the plain key "pfe".
    _about: Mapping[str, object] = field(default_factory=dict)
    _checkpoint: Checkpoint | None = None
    _listing: Callable[[], pd.DataFrame] | None = None
    _settings: Callable[[], Document] = dict

    @cached_property
    def settings(self) -> Document:
        """Every setting that was in force, as the manifest has it. It is made when first read."""
        return self._settings()

    @cached_property
    def cash_flows(self) -> pd.DataFrame | None:
        """After `run`, what `mcfarm.cash_flows` lists for the book. It is made when first read."""
        return self._listing() if self._listing else None

    def __repr__(self) -> str:
        return summary.as_text(self._sections())

    def _repr_html_(self) -> str:
        return summary.as_html(self._sections())

    def _sections(self, most: int = 12) -> list[summary.Section]:
        return summary.sections(self.provenance, self.calibration, self._all_tables(), most)

    def _all_tables(self) -> dict[str, pd.DataFrame]:
        """The total is shown, but is in no file of its own."""
        total = {} if self.total is None else {"total": pd.DataFrame([self._totals()])}
        return self.tables() | total

    def _totals(self) -> dict[str, float]:
        return {} if self.total is None else {str(k): x.item() for k, x in self.total.items()}

    @property
    def provenance(self) -> Document:
        """The as-of date, the inputs' hashes, the paths' settings, warnings and versions."""
        paths = next((each.attrs for each in (self.xva, self.risk) if each is not None), {})
        versions = {name: version_of(name) for name in _VERSIONED}
        return {**self._about, **paths, "warnings": list(self.warnings), "versions": versions}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the results as flat tables, which `write` saves as CSV files.

        Returns:
            A DataFrame for each part that was computed, by name. `run` gives "prices" (by trade),
            "exposures" (by netting set and date) and "xva" (by netting set), and "allocation" and
            "incremental" if the job asks. `risk` gives "values" and "risk", in which a change
            that is exactly 0 has no row. A fit gives "calibration" (by quote).
        """
        parts = {"allocation": self.allocation, "incremental": self.incremental}
        if self.xva is not None and self.prices is not None:
            xva = self.xva.drop_vars(["pfe", "quantile"])
            profiles = xva[[name for name in xva if "time" in xva[name].dims]]
            for level in self.xva["quantile"].values:
                profiles[f"pfe_{level:.10g}"] = self.xva.pfe.sel(quantile=level, drop=True)
            parts = {
                "prices": self.prices.rename(product="trade"),
                "exposures": profiles.swap_dims(time="date"),
                "xva": xva[["effective_epe", *_WITH_ERRORS]],
                **parts,
            }
        if self.calibration:
            parts["calibration"] = _quotes(self.calibration)
        tables = {name: _table(part) for name, part in parts.items() if part is not None}
        return tables | ({} if self.risk is None else _risk_tables(self.risk))

    def dataset(self) -> xr.Dataset:
        """Return all the results in one Dataset, which `write` saves as results.nc.

        Returns:
            The variables of every part that was computed. A trade's value is `price`, along the
            dimension `trade`. The whole book's names start with ``total_``, the allocation's with
            ``allocated_``, the incremental XVAs' with ``incremental_``, and those
            of a fit's check with ``check_``.
        """
        parts = [] if self.calibration is None else [_quotes(self.calibration)]
        if self.risk is not None:
            risk = self.risk.drop_indexes(["kind", "source"])
            parts.insert(0, risk.rename(product="trade") if "product" in risk.dims else risk)
        if self.xva is not None and self.prices is not None:
            prices = self.prices.rename(product="trade", value="price", stderr="price_stderr")
            parts[:0] = self.xva, prices
            if self.total is not None:
                parts.append(_prefixed("total", self.total))
            if self.allocation is not None:
                allocated = _prefixed("allocated", self.allocation.drop_vars("netting_set"))
                parts.append(allocated.reindex(trade=prices.trade))
            if self.incremental is not None:
                changes = _prefixed("incremental", self.incremental)
                parts.append(changes.reindex(netting_set=self.xva.netting_set))
        return xr.merge(parts, join="exact", compat="identical", combine_attrs="override")

    def to_dict(self) -> Document:
        """Return what the command line prints with ``--json``.

        Returns:
            Nested dicts and lists that `json.dumps` accepts: the keys that docs/results.md gives
            for the command, the format's version, and the `provenance`. A number that is unknown or
            infinite is None.
        """
        tables = self.tables()
        whole: dict[str, object] = {}
        if self.xva is not None:
            whole = {"prices": _by_label(tables["prices"]), "netting_sets": self._sets(tables)}
            whole["total"] = self._totals()
        whole |= {x: _by_label(tables[x]) for x in ("allocation", "incremental") if x in tables}
        whole |= {x: tables[x].to_dict("records") for x in ("values", "risk") if x in tables}
        if fit := self.calibration:
            check = fit.check and {"paths": fit.check.paths, "rms_bp": fit.check.rms_bp.item()}
            fitted: dict[str, object] = {"quotes": fit.quotes.sizes["quote"], "rms_bp": fit.rms_bp}
            fitted |= {key: getattr(fit, key) for key in (*_FIT_OUTCOME, *_FIT_PARAMETERS)}
            fitted |= {"check": check, "residuals": _by_label(tables["calibration"])}
            whole |= {"calibration": fitted} if whole else fitted
        whole |= {"format": output.format_of(self.provenance)} | self.provenance
        return {key: finite(value) for key, value in whole.items()}

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write CSV tables, results.nc, report.html and manifest.json to a folder.

        The folder appears at once. If one of the files cannot be made, the others are still
        written, the checkpoint is kept, and a SimulationError names it.

        Args:
            folder: A new or empty folder, or one that holds only earlier results, unedited. Those
                are replaced.

        Returns:
            None. It leaves the folder, which also has model.toml if a fit converged, and it removes
            the run's checkpoint.
        """
        about = self.provenance
        makers: dict[str, Callable[[], bytes]] = {
            f"{name}.csv": partial(output.csv_of, table) for name, table in self.tables().items()
        }
        if self._listing:
            makers["cash_flows.csv"] = lambda: output.csv_of(self.cash_flows)
        if (fit := self.calibration) and fit.converged:
            makers["model.toml"] = lambda: model_file.text_of(fit.model).encode()
        makers["results.nc"] = lambda: output.netcdf_of(self.dataset(), about)
        makers["report.html"] = self._report
        output.write(Path(folder), makers, about | {"settings": self.settings})
        if self._checkpoint:
            self._checkpoint.discard()

    def _report(self) -> bytes:
        from mcfarm.jobs.results import report  # which loads matplotlib and Jinja

        parts = self.xva, self.risk, self.calibration
        return report.page(self.provenance, self.settings, self._all_tables(), *parts)

    def _sets(self, tables: dict[str, pd.DataFrame]) -> dict[str, dict[str, object]]:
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
        check = _prefixed("check", fit.check[["residual_bp", "residual_bp_stderr"]])
        quotes = quotes.merge(check, compat="equals")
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


def _by_label(table: pd.DataFrame) -> dict[str, dict[str, object]]:
    return table.set_index(table.columns[0]).to_dict("index")


def finite(value: object) -> object:
    """Replace NaN and infinity, which JSON lacks, with None at any depth."""
    if isinstance(value, dict):
        return {key: finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
