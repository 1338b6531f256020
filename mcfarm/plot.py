"""One-line pictures. Each returns matplotlib's Axes, and draws on `ax` if one is given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcfarm import checks
from mcfarm.analytics.calibration.result import Calibration
from mcfarm.analytics.pricing import price
from mcfarm.analytics.simulation import Simulation
from mcfarm.errors import InputError, printable
from mcfarm.market.curve import Curve

__all__ = ["convergence", "curves", "exposure", "fan", "ladder", "residuals"]

SIZE = (7.0, 4.0)
_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d1620b", "#5b6670"
_FAN_PATHS = 4096
_MOST_BARS = 30
_MOST_LABELLED_CELLS = 260


def fan(values: xr.DataArray, *, paths: int = 12, ax: Any = None) -> Any:
    """Draw a few paths over the median and the central 50%, 90% and 98% of the first 4,096.

    `values` has the dimensions time and path, as `simulation.dataset().short_rate` has.
    """
    checks.instance("values", values, xr.DataArray, "a variable of the cube")
    if set(values.dims) != {"time", "path"}:
        raise InputError(
            f"values has the dimensions {values.dims}. Select all but time and path, as in "
            "cube.forward.sel(libor_period=10)."
        )
    sample, times = (
        values.isel(path=slice(_FAN_PATHS)).transpose("time", "path").values,
        values.time,
    )
    ax = _axes(ax, str(values.name or "").replace("_", " ").capitalize(), "years", "")
    for share, alpha in ((98, 0.12), (90, 0.2), (50, 0.3)):
        low, high = np.percentile(sample, [50 - share / 2, 50 + share / 2], axis=1)
        ax.fill_between(
            times, low, high, color=_BLUE, alpha=alpha, lw=0, label=f"{share}% of paths"
        )
    count = checks.whole("paths", paths, least=0, most=_FAN_PATHS)
    if count:
        ax.plot(times, sample[:, :count], color=_GREY, lw=0.5, alpha=0.8)
    ax.plot(times, np.median(sample, axis=1), color=_BLUE, label="median")
    if values.name in ("short_rate", "forward", "forward_rate"):
        ax.yaxis.set_major_formatter("{x:.1%}")
    return _legend(ax)


def curves(named: Curve | Mapping[str, Curve], *, ax: Any = None) -> Any:
    """Draw the zero rates and the instantaneous forwards of a curve, or of a dict of them."""
    ax = _axes(ax, "Continuously compounded rates", "years", "")
    for name, curve in (named if isinstance(named, Mapping) else {"": named}).items():
        checks.instance("A curve", curve, Curve, "a mcfarm.Curve")
        times = np.union1d(np.linspace(0, max(curve.times[-1], 1), 400), curve.times)
        times, label = times[times > 1e-6], f"{_plain(name)} ".lstrip()
        (line,) = ax.plot(times, -curve.log_discount(times) / times, label=f"{label}zero")
        forwards = curve.instantaneous_forward(times)
        ax.step(times, forwards, ":", where="post", color=line.get_color(), label=f"{label}forward")
    ax.yaxis.set_major_formatter("{x:.2%}")
    return _legend(ax)


def exposure(result: xr.Dataset, netting_set: str | None = None, *, ax: Any = None) -> Any:
    """Draw a netting set's EPE and ENE, and a band up to each PFE, from `exposure` or `xva`."""
    if not isinstance(result, xr.Dataset) or "pfe" not in result:
        raise InputError("result must be what mcfarm.exposure or mcfarm.xva returns.")
    name = _one_of("netting set", netting_set, result.netting_set.values.tolist())
    own = result.sel(netting_set=name)
    times = own.date.values if "date" in own.coords else own.time.values
    ax = _axes(ax, f"Exposure to {name}", "" if "date" in own.coords else "years", "")
    for n, level in enumerate(own["quantile"].values[::-1]):
        band = {"color": _BLUE, "alpha": min(0.12 + 0.1 * n, 0.4), "lw": 0}
        ax.fill_between(
            times, 0, own.pfe.sel(quantile=level), label=f"PFE {100 * level:g}%", **band
        )
    marker = "o" if len(times) < 8 else None
    ax.plot(times, own.epe, color=_BLUE, marker=marker, label="EPE, discounted")
    ax.plot(times, -own.ene, color=_ORANGE, marker=marker, label="\N{MINUS SIGN}ENE, discounted")
    ax.axhline(0, color=_GREY, lw=0.6)
    ax.yaxis.set_major_formatter(_amount)
    if "date" in own.coords:
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return _legend(ax)


def convergence(simulation: Simulation, product: Any, *, market: Any = None, ax: Any = None) -> Any:
    """Draw a product's price, with two standard errors, as the number of paths doubles."""
    checks.instance("simulation", simulation, Simulation, "a mcfarm.Simulation(model, times, ...)")
    if isinstance(product, Mapping) and len(product) != 1:
        raise InputError("Give one product.")
    counts = [
        n for shift in range(12, -1, -1) if (n := simulation.paths >> shift) >= 128 or not shift
    ]
    results = [price(simulation.replace(paths=n), product, market=market) for n in counts]
    values, errors = np.array([(each.value.item(), 2 * each.stderr.item()) for each in results]).T
    ax = _axes(
        ax, f"Price of {results[0]['product'].item()}, {simulation.sampler} paths", "paths", ""
    )
    ax.fill_between(
        counts,
        values - errors,
        values + errors,
        color=_BLUE,
        alpha=0.2,
        lw=0,
        label="± 2 standard errors",
    )
    ax.plot(counts, values, "o-", color=_BLUE, ms=4, label="estimate")
    ax.set_xscale("log")
    ax.yaxis.set_major_formatter(_amount)
    return _legend(ax)


def residuals(fit: Calibration | xr.Dataset, *, ax: Any = None) -> Any:
    """Draw model less market: as a heat map by expiry and tenor, or as bars if quotes share a cell.

    `fit` may also be a calibration's `check`, or one point of `mcfarm.residuals`.
    """
    quotes = fit.quotes if isinstance(fit, Calibration) else fit
    if not isinstance(quotes, xr.Dataset) or getattr(quotes.get("residual_bp"), "dims", ()) != (
        "quote",
    ):
        raise InputError("fit must be a calibration, or a Dataset with residual_bp(quote).")
    title = f"Model less market, bp: RMS {quotes.rms_bp.item():.2f}"
    table = quotes.residual_bp.to_dataframe()
    if table.expiry.isna().any() or table.duplicated(["expiry", "tenor"]).any():
        errors = quotes.residual_bp_stderr.values
        return _bars(_axes(ax, title, "", ""), table.index, table.residual_bp.values, errors)
    grid = table.pivot(index="expiry", columns="tenor", values="residual_bp")
    ax, limit = _axes(ax, title, "tenor", "expiry"), max(table.residual_bp.abs().max(), 0.1)
    image = ax.imshow(grid, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    ax.set_xticks(range(grid.shape[1]), map(_period, grid.columns), fontsize=8)
    ax.set_yticks(range(grid.shape[0]), map(_period, grid.index), fontsize=8)
    ax.grid(False)
    for (row, column), x in np.ndenumerate(grid) if grid.size <= _MOST_LABELLED_CELLS else ():
        if np.isfinite(x):
            ink = "white" if abs(x) > 0.6 * limit else "black"
            ax.text(column, row, f"{x:z.1f}", ha="center", va="center", fontsize=7, color=ink)
    ax.figure.colorbar(image, ax=ax)
    return ax


def ladder(
    risk: xr.Dataset,
    name: str | None = None,
    *,
    measure: str | None = None,
    kind: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw one kind of sensitivity of a netting set or a product, with two standard errors.

    By default, it is the first kind in `risk`, of a set's cva or a product's price.
    """
    if not isinstance(risk, xr.Dataset) or not risk.sizes.get("factor"):
        raise InputError(
            "risk must be what mcfarm.sensitivities returns, with at least one factor."
        )
    if cases := [dim for dim in ("scenario", "seed") if dim in risk.dims]:
        raise InputError(f"Select one {cases[0]} first, as in risk.isel({cases[0]}=0).")
    if measure is None:
        sets = risk.netting_set.values.tolist() if "cva" in risk else []
        measure = "cva" if sets and name in (None, *sets) else "price"
    checks.choice("measure", measure, [str(x) for x in risk if f"{x}_risk" in risk])
    dim = "product" if measure == "price" else "netting_set"
    name = _one_of(dim.replace("_", " "), name, risk[dim].values.tolist())
    kinds = dict.fromkeys(risk.kind.values.tolist())
    kind = checks.choice("kind", kind or next(iter(kinds)), kinds)
    own = risk.sel({dim: name}).isel(factor=risk.kind.values == kind)
    labels = np.array([label.partition(": ")[2] for label in own.factor.values])
    subject = measure if measure == "price" else measure.upper()
    title = f"{name}: {kind.replace('_', ' ')} of the {subject}"
    changes, errors = own[f"{measure}_risk"].values, own[f"{measure}_risk_stderr"].values
    shown = changes != 0
    return _bars(
        _axes(ax, title, "change for 1 bp", ""), labels[shown], changes[shown], errors[shown]
    )


def _bars(ax: Any, labels: Any, values: Any, errors: Any) -> Any:
    kept = np.sort(np.argsort(-np.abs(values), kind="stable")[:_MOST_BARS])
    if len(kept) < len(values):
        ax.set_title(
            f"{ax.get_title('left')}, the {len(kept)} largest of {len(values)}", loc="left"
        )
    bands = 2 * errors[kept] if errors.any() and np.isfinite(errors).all() else None
    colours = np.where(values[kept] < 0, _ORANGE, _BLUE)
    ax.barh(range(len(kept)), values[kept], xerr=bands, color=colours, error_kw={"lw": 0.8})
    ax.set_yticks(
        range(len(kept)), [_plain(labels[n]) for n in kept], fontsize=7 if kept[18:].size else 9
    )
    ax.set_ylim(max(len(kept), 4) - 0.4, -0.6)
    ax.axvline(0, color=_GREY, lw=0.6)
    ax.grid(False, axis="y")
    ax.xaxis.set_major_formatter(_amount)
    return ax


def _axes(ax: Any, title: str, across: str, up: str) -> Any:
    if ax is None:
        from matplotlib import pyplot  # slow to import

        _, ax = pyplot.subplots(figsize=SIZE, layout="constrained")
    ax.set_title(_plain(title, 90), loc="left")
    ax.set(xlabel=across, ylabel=up, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    return ax


def _legend(ax: Any) -> Any:
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 4}
    ax.legend(frameon=False, fontsize=9, borderaxespad=4 if ax.get_xlabel() else 2.2, **below)
    return ax


def _one_of(what: str, name: str | None, names: list[str]) -> str:
    if name is None and len(names) > 1:
        raise InputError(f"There are {len(names)} of them. Name the {what}, such as {names[0]!r}.")
    return checks.choice(what, names[0] if name is None else name, names)


def _plain(text: object, most: int = 40) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    line = printable(str(text))
    return (line if len(line) <= most else f"{line[: most - 3]}...").replace("$", r"\$")


def _amount(x: float, _: Any) -> str:
    return f"{x:z,.0f}" if abs(x) >= 1e5 else f"{round(x, 12):z,.8g}"


def _period(years: float) -> str:
    return f"{12 * years:.3g}M" if years < 1 else f"{years:.4g}Y"
