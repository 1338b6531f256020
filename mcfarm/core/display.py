"""Short text and HTML for values. Whatever a user wrote is escaped."""

import datetime
import html
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

_MOST_ITEMS = 6
_MOST_ROWS = 60
_CELL = 'style="text-align:left;vertical-align:top"'

Cells = Iterable[object]


class Columns(dict[str, Cells]):
    """A table to show, by column."""


def text(value: object) -> str:
    """Return a repr in which long arrays and dicts show their ends."""
    if isinstance(value, np.ndarray) and value.ndim > 1 and value.size > _MOST_ITEMS:
        return f"<{' x '.join(map(str, value.shape))} from {value.min():g} to {value.max():g}>"
    if isinstance(value, np.ndarray):
        return text(value.tolist())
    if isinstance(value, Mapping):
        pairs = _some(list(value), lambda key: f"{text(key)}: {text(value[key])}")
        return "{" + pairs + "}"
    if isinstance(value, list | tuple):
        return f"[{_some(value, text)}]"
    if isinstance(value, float):
        return f"{value:.8g}"
    return repr(str(value) if isinstance(value, datetime.date) else value)


def _some(items: Sequence[object], show: Callable[[object], str]) -> str:
    if len(items) <= _MOST_ITEMS:
        return ", ".join(map(show, items))
    return f"{show(items[0])}, {show(items[1])}, <{len(items) - 3:,} more>, {show(items[-1])}"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 trade" and "1,200 trades"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def style_for(size: float) -> str:
    """Return the format of a column of amounts, the largest of which has some size."""
    return ",.0f" if size >= 1000 else ".2f" if size >= 10 else ".6f"


def estimate(value: float, error: float, style: str) -> str:
    """Return an amount, with its standard error if it has one."""
    return f"{value:z{style}} ± {error:{style}}" if error else f"{value:z{style}}"


def card(title: str, facts: Mapping[str, object]) -> str:
    """Return a table of facts. Parts that have a card of their own unfold."""
    rows = "".join(
        f"<tr><th {_CELL}>{html.escape(name)}</th><td {_CELL}>{_html(value)}</td></tr>"
        for name, value in facts.items()
        if value is not None
    )
    return f"<div><strong>{html.escape(title)}</strong><table>{rows}</table></div>"


def table(columns: Mapping[str, Cells], most: int | None = _MOST_ROWS, labels: int = 0) -> str:
    """Return a table's first rows. All but the first `labels` columns are set to the right."""
    rows = list(zip(*columns.values(), strict=True))
    sides = ["left" if n < labels else "right" for n in range(len(columns))]

    def line(tag: str, cells: Cells) -> str:
        pairs = zip(sides, cells, strict=True)
        row = "".join(f'<{tag} style="text-align:{side}">{_html(x)}</{tag}>' for side, x in pairs)
        return f"<tr>{row}</tr>"

    body = "".join(line("td", row) for row in rows[:most])
    more = f"<p>And {len(rows) - most:,} more rows.</p>" if most and len(rows) > most else ""
    return f"<table><thead>{line('th', columns)}</thead><tbody>{body}</tbody></table>{more}"


def _html(value: object) -> str:
    if isinstance(value, Columns):
        return table(value)
    if hasattr(value, "_facts") and hasattr(value, "_repr_html_"):
        summary = html.escape(repr(value) if len(repr(value)) < 80 else type(value).__name__)
        return f"<details><summary>{summary}</summary>{value._repr_html_()}</details>"
    if isinstance(value, str | datetime.date):
        return html.escape(str(value)).replace("\n", "<br>")
    return html.escape(f"{value:,}" if type(value) is int else text(value))
