"""One-line pictures. Each returns matplotlib's Axes, and draws on `ax` if one is given."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from mcfarm.analytics.calibration import smiles
from mcfarm.analytics.calibration.result import Calibration
from mcfarm.analytics.pricing.monte_carlo import price
from mcfarm.core import checks
from mcfarm.errors import InputError, printable
from mcfarm.kernels.jit import Vector
from mcfarm.market.curve import Curve
from mcfarm.market.market import Market
from mcfarm.simulation.simulation import Simulation
from mcfarm.valuation.user_payoff import Priceable

if TYPE_CHECKING:  # matplotlib is slow to import, so it loads only when something is drawn.
    from matplotlib.axes import Axes

__all__ = ["convergence", "curves", "exposure", "fan", "ladder", "residuals", "smile"]

SIZE = (7.0, 4.0)
_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d1620b", "#5b6670"
_FAN_PATHS = 4096
_MOST_BARS = 30
_MOST_LABELLED_CELLS = 260


def fan(values: xr.DataArray, *, paths: int = 12, ax: Axes | None = None) -> Axes:
    """Draw a few paths over the median and the central 50%, 90% and 98% of the first 4,096.

    Args:
        values: A variable with the dimensions time (in years) and path, such as
            ``simulation.dataset().short_rate``. Short rates and forwards are shown in percent.
        paths: How many single paths to draw, from 0 to 4,096.
        ax: The Axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The Axes.

    >>> import mcfarm as mc
    >>> from matplotlib.figure import Figure
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> rates = mc.Simulation(model, [1, 2, 3], paths=256).dataset().short_rate
    >>> mc.plot.fan(rates, ax=Figure().subplots()).get_legend_handles_labels()[1]
    ['98% of paths', '90% of paths', '50% of paths', 'median']
    """
    checks.instance("values", values, xr.DataArray, "a variable of the cube")
    if set(values.dims) != {"time", "path"}:
        raise InputError(
            f"values has the dimensions {values.dims}. Select all but time and path, as in "
            "cube.forward.sel(libor_period=10)."
        )
    times = values.time.values
    sample = values.isel(path=slice(_FAN_PATHS)).transpose("time", "path").values
    title = str(values.name or "").replace("_", " ").capitalize().replace("Fx ", "FX ")
    currency = f", {values.currency.item()}" if "currency" in values.coords else ""
    ax = _axes(ax, title + currency, "years", "")
    for share, alpha in ((98, 0.12), (90, 0.2), (50, 0.3)):
        low, high = np.percentile(sample, [50 - share / 2, 50 + share / 2], axis=1)
        _band(ax, times, low, high, f"{share}% of paths", alpha)
    count = checks.whole("paths", paths, least=0, most=_FAN_PATHS)
    if count:
        ax.plot(times, sample[:, :count], color=_GREY, lw=0.5, alpha=0.8)
    ax.plot(times, np.median(sample, axis=1), color=_BLUE, label="median")
    if values.name in ("short_rate", "forward", "forward_rate"):
        ax.yaxis.set_major_formatter("{x:.1%}")
    return _legend(ax)


def curves(named: Curve | Mapping[str, Curve], *, ax: Axes | None = None) -> Axes:
    """Draw the zero rates and the instantaneous forwards of one or more curves.

    Both are continuously compounded. They run to the last pillar, and for at least a year.

    Args:
        named: A curve, or several in a dict whose keys label them.
        ax: The Axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The Axes. Their lines hold times in years and rates as decimals, shown in percent.

    >>> import mcfarm as mc
    >>> from matplotlib.figure import Figure
    >>> curve = mc.Curve.from_zero_rates([1, 2], [0.02, 0.03])
    >>> ax = mc.plot.curves({"ESTR": curve}, ax=Figure().subplots())
    >>> {line.get_label(): f"{line.get_ydata()[-1]:.2%}" for line in ax.lines}  # at two years
    {'ESTR zero': '3.00%', 'ESTR forward': '4.00%'}
    """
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


def exposure(result: xr.Dataset, netting_set: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a netting set's discounted EPE and ENE, and a band from zero up to each PFE.

    The ENE is drawn below zero. The axis shows dates if the result has them, and otherwise years.

    Args:
        result: What `mcfarm.exposure` or `mcfarm.xva` returns.
        netting_set: The set's name, which may be left out if there is only one.
        ax: The Axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The Axes, with amounts in the book's currency.

    >>> import mcfarm as mc
    >>> from matplotlib.figure import Figure
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> book = {"ACME": mc.NettingSet({"S1": mc.Swap(start=0, end=4, strike=0.03)})}
    >>> result = mc.exposure(mc.Simulation(model, [1, 2, 3], paths=256), book)
    >>> ax = mc.plot.exposure(result, ax=Figure().subplots())
    >>> ax.get_title("left"), ax.get_legend_handles_labels()[1][:3]
    ('Exposure to ACME', ['PFE 99%', 'PFE 95%', 'EPE, discounted'])
    """
    if not isinstance(result, xr.Dataset) or "pfe" not in result:
        raise InputError("result must be what mcfarm.exposure or mcfarm.xva returns.")
    name = _one_of("netting set", netting_set, result.netting_set.values.tolist())
    own = result.sel(netting_set=name)
    times = own.date.values if "date" in own.coords else own.time.values
    ax = _axes(
        ax,
        f"Exposure to {name}",
        "" if "date" in own.coords else "years",
        result.attrs.get("base_currency", ""),
    )
    for n, level in enumerate(own["quantile"].values[::-1]):
        alpha = min(0.12 + 0.1 * n, 0.4)
        _band(ax, times, 0, own.pfe.sel(quantile=level), f"PFE {100 * level:g}%", alpha)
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


def convergence(
    simulation: Simulation,
    product: Priceable,
    *,
    market: Market | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a product's price, with two standard errors, as the number of paths doubles.

    Args:
        simulation: Its number of paths is the last point. The others halve that up to 12 times,
            and have at least 128 paths.
        product: One product, as `price` takes it. In a dict, its key names it in the title.
        market: The indices, curves and fixings that a dated trade needs.
        ax: The Axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The Axes, with the number of paths on a logarithmic scale.

    >>> import mcfarm as mc
    >>> from matplotlib.figure import Figure
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> simulation, bond = mc.Simulation(model, [1], paths=512), mc.ZeroBond(1)
    >>> ax = mc.plot.convergence(simulation, bond, ax=Figure().subplots())
    >>> ax.lines[0].get_xydata().round(2).tolist()
    [[128.0, 0.97], [256.0, 0.97], [512.0, 0.97]]
    """
    checks.instance("simulation", simulation, Simulation, "a mcfarm.Simulation(model, times, ...)")
    if isinstance(product, Mapping) and len(product) != 1:
        raise InputError("Give one product.")
    halved = (simulation.paths >> shift for shift in range(12, 0, -1))
    counts = [*(n for n in halved if n >= 128), simulation.paths]
    results = [price(simulation.replace(paths=n), product, market=market) for n in counts]
    values, errors = np.array([(each.value.item(), 2 * each.stderr.item()) for each in results]).T
    title = f"Price of {results[0]['product'].item()}, {simulation.sampler} paths"
    ax = _axes(ax, title, "paths", "")
    _band(ax, counts, values - errors, values + errors, "± 2 standard errors", 0.2)
    ax.plot(counts, values, "o-", color=_BLUE, ms=4, label="estimate")
    ax.set_xscale("log")
    ax.yaxis.set_major_formatter(_amount)
    return _legend(ax)


def residuals(fit: Calibration | xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw each quote's residual, model less market, in basis points.

    It is a heat map by expiry and tenor. If two quotes share a cell, or one has no expiry, the 30
    largest residuals are drawn as bars.

    Args:
        fit: A calibration, its `check`, or what `mcfarm.residuals` returns for one model.
        ax: The Axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The Axes. A heat map adds a colour bar to their figure.

    >>> import mcfarm as mc
    >>> from matplotlib.figure import Figure
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> quotes = [mc.SwaptionQuote("1Y", tenor, normal_vol=0.009) for tenor in ("2Y", "10Y")]
    >>> ax = mc.plot.residuals(mc.residuals(model, quotes), ax=Figure().subplots())
    >>> [cell.get_text() for cell in ax.texts]
    ['5.7', '-9.9']
    """
    quotes = fit.quotes if isinstance(fit, Calibration) else fit
    found = quotes.get("residual_bp") if isinstance(quotes, xr.Dataset) else None
    if found is None or found.dims != ("quote",):
        raise InputError("fit must be a calibration, or a Dataset with residual_bp(quote).")
    title = f"Model less market, bp: RMS {quotes.rms_bp.item():.2f}"
    table = found.to_dataframe()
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


def smile(
    fit: Calibration,
    expiry: str | float | None = None,
    tenor: str | float | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fitted and the quoted volatilities of one expiry and tenor, against the strike.

    All are shown as normal volatilities, however they were quoted. If the fit was checked, the
    model's are those on the fresh paths, with bars of two standard errors.

    Args:
        fit: A calibration, in one currency.
        expiry: A period such as "5Y", or years. By default, that of the smile with most strikes.
        tenor: The swap's or the cap's length, likewise.
        ax: The Axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The Axes.

    >>> import mcfarm as mc
    >>> from matplotlib.figure import Figure
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> quotes = [mc.SwaptionQuote("5Y", "10Y", offset=x, normal_vol=0.008) for x in (-0.01, 0.01)]
    >>> fit = mc.calibrate(model, quotes, free=["volatility"], check_paths=0)
    >>> mc.plot.smile(fit, ax=Figure().subplots()).get_title("left")
    'The smile of 5Y x 10Y'
    """
    table = smiles.table(checks.instance("fit", fit, Calibration, "what mcfarm.calibrate returns"))
    table = smiles.chosen(table, expiry, tenor)
    name = " x ".join(_period(x) for x in table[["expiry", "tenor"]].iloc[0] if x)
    ax = _axes(ax, f"The smile of {name}", "strike less forward, bp", "normal volatility, bp")
    label = "model" if fit.check is None else "model, on fresh paths"
    ax.errorbar(table.offset, table.model, 2 * table.stderr, color=_BLUE, label=label)
    ax.plot(table.offset, table.market, "o", color=_ORANGE, label="market")
    return _legend(ax)


def ladder(
    risk: xr.Dataset,
    name: str | None = None,
    *,
    measure: str | None = None,
    kind: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one kind of sensitivity of a netting set or a product, with two standard errors.

    Each bar is the change in value, in the book's currency, when one factor rises by 1 bp. Factors
    that change nothing are left out, and at most the 30 largest are drawn.

    Args:
        risk: What `mcfarm.sensitivities` returns, for one scenario and one seed.
        name: The netting set or the product, which may be left out if there is only one.
        measure: "price", "cva", "dva", "fca" or "fba". By default, it is a netting set's CVA or a
            product's price.
        kind: Such as "delta" or "vega". By default, the first in `risk`.
        ax: The Axes to draw on. By default, those of a new pyplot figure.

    Returns:
        The Axes.

    >>> import mcfarm as mc
    >>> from matplotlib.figure import Figure
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> bond = {"Z": mc.ZeroBond(1, notional=1e6)}
    >>> risk = mc.sensitivities(mc.Simulation(model, [1], paths=256), bond, kinds=["delta"])
    >>> ax = mc.plot.ladder(risk, ax=Figure().subplots())
    >>> ax.get_title("left"), [round(bar.get_width()) for bar in ax.patches]
    ('Z: delta of the price', [-97])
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
    ax, shown = _axes(ax, title, "change for 1 bp", ""), changes != 0
    return _bars(ax, labels[shown], changes[shown], errors[shown])


def _band(
    ax: Axes, x: ArrayLike, low: ArrayLike, high: ArrayLike, label: str, alpha: float
) -> None:
    ax.fill_between(x, low, high, color=_BLUE, alpha=alpha, lw=0, label=label)


def _bars(ax: Axes, labels: NDArray[np.str_], values: Vector, errors: Vector) -> Axes:
    kept = np.sort(np.argsort(-np.abs(values), kind="stable")[:_MOST_BARS])
    if len(kept) < len(values):
        title = f"{ax.get_title('left')}, the {len(kept)} largest of {len(values)}"
        ax.set_title(title, loc="left")
    bands = 2 * errors[kept] if errors.any() and np.isfinite(errors).all() else None
    colours = np.where(values[kept] < 0, _ORANGE, _BLUE)
    ax.barh(range(len(kept)), values[kept], xerr=bands, color=colours, error_kw={"lw": 0.8})
    size = 7 if len(kept) > 18 else 9
    ax.set_yticks(range(len(kept)), [_plain(labels[n]) for n in kept], fontsize=size)
    ax.set_ylim(max(len(kept), 4) - 0.4, -0.6)
    ax.axvline(0, color=_GREY, lw=0.6)
    ax.grid(False, axis="y")
    ax.xaxis.set_major_formatter(_amount)
    return ax


def _axes(ax: Axes | None, title: str, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # slow to import

        _, ax = pyplot.subplots(figsize=SIZE, layout="constrained")
    ax.set_title(_plain(title, 90), loc="left")
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    return ax


def _legend(ax: Axes) -> Axes:
    below = {"bbox_to_anchor": (0.5, 0), "borderaxespad": 4 if ax.get_xlabel() else 2.2}
    ax.legend(loc="upper center", ncols=4, frameon=False, fontsize=9, **below)
    return ax


def _one_of(what: str, name: str | None, names: list[str]) -> str:
    if name is None and len(names) > 1:
        raise InputError(f"There are {len(names)} of them. Name the {what}, such as {names[0]!r}.")
    return checks.choice(what, names[0] if name is None else name, names)


def _plain(text: object, most: int = 40) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    line = printable(str(text))
    return (line if len(line) <= most else f"{line[: most - 3]}...").replace("$", r"\$")


def _amount(x: float, _position: float) -> str:
    return f"{x:z,.0f}" if abs(x) >= 1e5 else f"{round(x, 12):z,.8g}"


def _period(years: float) -> str:
    return f"{12 * years:.3g}M" if years < 1 else f"{years:.4g}Y"
