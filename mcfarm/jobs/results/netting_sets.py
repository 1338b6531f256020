"""What the report says of each netting set: its terms, its profile and its largest contributors."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcfarm import plot
from mcfarm.analytics.xva.weights import ADJUSTMENTS
from mcfarm.core import display
from mcfarm.core.files import Document
from mcfarm.jobs.results import pictures
from mcfarm.jobs.results.pictures import Outline, Picture
from mcfarm.jobs.results.summary import Section
from mcfarm.kernels.jit import Matrix, Vector

_OPEN = 8  # sets that are shown at once, each with a full picture
_CONTRIBUTORS = 5


class Described(NamedTuple):
    """One netting set."""

    name: str
    is_open: bool
    brief: str
    xvas: dict[str, str]
    terms: dict[str, str]
    picture: Picture | None
    outline: Outline | None
    span: tuple[str, str]  # the first and the last date of its profile
    contributors: list[Section]


def by_size(book: xr.Dataset) -> list[str]:
    """Return the sets' names, that of the largest CVA first."""
    return list(book.netting_set.values[np.argsort(-book.cva.values, kind="stable")].tolist())


def described(
    book: xr.Dataset, settings: Document, tables: Mapping[str, pd.DataFrame]
) -> list[Described]:
    """Take what `xva` returns, or what `sensitivities` does for one scenario and seed."""
    places = {name: n for n, name in enumerate(book.netting_set.values.tolist())}
    values, found = {str(name): book[name].values for name in book}, []
    style = display.style_for(max(np.abs(values[x]).max() for x in ADJUSTMENTS))
    held, amounts = defaultdict[str, list[str]](list), _amounts(book, tables)
    for trade, terms in settings.get("trades", {}).items():
        held[terms["netting_set"]].append(trade)
    span = (
        ("", "")
        if "date" not in book.coords
        else tuple(str(x)[:10] for x in book.date.values[[0, -1]])
    )
    for rank, name in enumerate(by_size(book)):
        n, own = places[name], settings.get("netting_sets", {}).get(name, {})
        terms, picture, outline = (
            {"Trades": f"{len(held[name]):,}", **dict(_terms(own))},
            None,
            None,
        )
        contributors = list(_contributors(held[name], settings, amounts))
        if "epe" in book:
            terms |= _peaks(book, values, n)
            if rank < _OPEN:
                picture = pictures.drawn(
                    f"The exposure of {name}", partial(plot.exposure, book, name)
                )
            else:
                lines = {"pfe": values["pfe"][n, :, -1], "epe": values["epe"][n]}
                outline = pictures.outlined(book.time.values, lines | {"ene": -values["ene"][n]})
        else:
            contributors += _risks(book, values["cva_risk"][n], values["cva_risk_stderr"][n])
        xvas = {
            x: display.estimate(values[x][n], values[f"{x}_stderr"][n], style) for x in ADJUSTMENTS
        }
        brief = f"{display.counted(len(held[name]), 'trade')}, {'no ' * (not own.get('csa'))}CSA"
        found.append(
            Described(
                name,
                rank < _OPEN,
                brief,
                xvas,
                terms,
                picture,
                outline,
                (span[0], span[1]),
                contributors,
            )
        )
    return found


def _terms(own: Document) -> Iterator[tuple[str, str]]:
    if credit := own.get("credit"):
        hazard = credit["hazard_rate"]
        rates = hazard["values"] if isinstance(hazard, dict) else [hazard]
        ends = dict.fromkeys(f"{100 * x:.3g}%" for x in (min(rates), max(rates)))
        yield "Hazard rate", " to ".join(ends) + " a year"
        yield "Recovery", f"{100 * credit['recovery']:.3g}%"
    if not (csa := own.get("csa")):
        yield "Collateral", "none"
        return
    sides = {"two_way": "both sides post", "receive_only": "only they post"}
    yield "Collateral", sides.get(csa["direction"], "only we post")

    def amount(key: str) -> str:
        x = float(csa["threshold"] if csa[key] is None else csa[key])
        return "unlimited" if np.isinf(x) else f"{x:,.12g} {csa['currency'] or ''}".strip()

    if csa["direction"] != "post_only":
        yield "Their threshold", amount("threshold")
    if csa["direction"] != "receive_only":
        yield "Our threshold", amount("own_threshold")
    yield "Minimum transfer", amount("minimum_transfer")
    if csa["independent_amount"]:
        yield "Independent amount", amount("independent_amount")
    if csa["balance"] is not None:
        yield "Held today", amount("balance")
    yield "Margin period", f"{csa['margin_period_days']} days, flows {csa['margin_period_flows']}"


def _peaks(book: xr.Dataset, values: Mapping[str, Matrix], n: int) -> dict[str, str]:
    epe, pfe = values["epe"][n], values["pfe"][n, :, -1]
    style, at = display.style_for(max(epe.max(), pfe.max())), epe.argmax()
    return {
        "Peak EPE": display.estimate(epe[at], values["epe_stderr"][n, at], style),
        f"Peak PFE {100 * book['quantile'].values[-1]:g}%": f"{pfe.max():{style}}",
        "Effective EPE": f"{values['effective_epe'][n]:{style}}",
    }


Amounts = dict[str, dict[str, tuple[float, float]]]  # by title and trade: a value and its error


def _amounts(book: xr.Dataset, tables: Mapping[str, pd.DataFrame]) -> Amounts:
    """The first title is what a trade's size is judged by."""
    found = {}
    for title, name, columns in (
        ("share of CVA", "allocation", ["cva", "cva_stderr"]),
        ("value", "prices", ["value", "stderr"]),
    ):
        if name in tables:
            pairs = map(tuple, tables[name][columns].to_numpy().tolist())
            found[title] = dict(zip(tables[name].trade, pairs, strict=True))
    if "price" in book:
        prices = zip(book.price.values.tolist(), book.price_stderr.values.tolist(), strict=True)
        found["value"] = dict(zip(book["product"].values.tolist(), prices, strict=True))
    return found


def _contributors(trades: list[str], settings: Document, amounts: Amounts) -> Iterator[Section]:
    if not trades or not amounts:
        return
    measure, sizes = next(iter(amounts.items()))
    shown = sorted(trades, key=lambda x: -abs(sizes[x][0]))[:_CONTRIBUTORS]
    columns = {"trade": shown, "type": [settings["trades"][x]["type"] for x in shown]}
    for title, own in amounts.items():
        style = display.style_for(max(abs(own[x][0]) for x in shown))
        columns[title] = [display.estimate(*own[x], style) for x in shown]
    title = f"Largest trades by {measure}" if len(trades) > len(shown) else "Trades"
    yield Section(title, "", columns, 2)


def _risks(book: xr.Dataset, changes: Vector, errors: Vector) -> Iterator[Section]:
    shown = [n for n in np.argsort(-np.abs(changes), kind="stable")[:_CONTRIBUTORS] if changes[n]]
    if shown:
        style, labels = display.style_for(abs(changes[shown[0]])), book.factor.values[shown]
        amounts = [display.estimate(changes[n], errors[n], style) for n in shown]
        columns = {"factor": labels.tolist(), "change for 1 bp": amounts}
        yield Section("Largest risks of its CVA", "", columns)
