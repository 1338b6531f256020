"""The report's pictures: matplotlib's for the few that matter most, and light ones for the rest."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mcfarm import plot
from mcfarm.core import display
from mcfarm.kernels.jit import Vector

_WIDTH, _HEIGHT, _POINTS = 1000, 300, 250  # of an outline, in its own units


class Picture(NamedTuple):
    """A PNG, as text for a page."""

    description: str
    data: str


class Outline(NamedTuple):
    """Profiles as SVG polylines. Hundreds of them cost less than one `Picture`."""

    lines: dict[str, str]  # each one's points
    zero: int  # the height of the axis
    highest: str
    lowest: str


def drawn(description: str, draw: Callable[..., object]) -> Picture:
    """Take a function that draws on `ax`."""
    from matplotlib.figure import Figure

    figure, file = Figure(plot.SIZE, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables spell every name
        draw(ax=figure.subplots())
        figure.savefig(file, format="png", dpi=120, metadata={"Software": None})
    return Picture(description, base64.b64encode(file.getvalue()).decode())


def outlined(times: Vector, profiles: Mapping[str, Vector]) -> Outline:
    """Scale profiles to one box. Where times are many, each run of them shows its extreme."""
    every = np.array(list(profiles.values()))
    highest, lowest = every.max(initial=0.0), every.min(initial=0.0)
    scale, lines = _HEIGHT / (highest - lowest or 1.0), {}
    runs = np.array_split(np.arange(len(times)), min(_POINTS, len(times)))
    across = np.rint(_WIDTH * (times - times[0]) / (times[-1] - times[0] or 1.0))
    for name, values in profiles.items():
        shown = np.arange(len(times))
        if len(times) > _POINTS:
            shown = np.array([run[np.abs(values[run]).argmax()] for run in runs])
        points = np.column_stack([across[shown], np.rint((highest - values[shown]) * scale)])
        points = points if len(times) > 1 else np.vstack([points, np.add(points, [_WIDTH, 0])])
        lines[name] = " ".join(f"{x},{y}" for x, y in points.astype(int).tolist())
    style = display.style_for(max(highest, -lowest))
    return Outline(lines, round(highest * scale), f"{highest:z{style}}", f"{lowest:z{style}}")
