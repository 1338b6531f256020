"""One self-contained page of results, with no script and nothing to fetch."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mcfarm import plot
from mcfarm.analytics.calibration import smiles
from mcfarm.analytics.calibration.result import Calibration
from mcfarm.core import display
from mcfarm.jobs.results import summary

ROWS = 40
_MOST_SETS = 8
_MOST_SMILES = 4
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>mcfarm results</title>
<style>
body {{ font: 15px/1.45 system-ui, sans-serif; color: #1c2630; background: #fff;
        max-width: 72em; margin: 2em auto; padding: 0 1em; }}
h2 {{ border-bottom: 1px solid #c8d0d8; margin-top: 1.6em; }}
p {{ margin: .3em 0; overflow-wrap: anywhere; }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums;
         display: block; overflow-x: auto; }}
th, td {{ padding: .2em .8em; white-space: nowrap; }}
tbody tr:nth-child(odd) {{ background: #f2f5f8; }}
.pictures {{ display: grid; grid-template-columns: repeat(auto-fill, minmax(min(30em, 100%), 1fr));
             gap: 1em; align-items: start; }}
img {{ width: 100%; }}
</style></head><body>
<h1>mcfarm results</h1>
{heading}
<h2>Pictures</h2><div class="pictures">{pictures}</div>
<h2>Tables</h2><p>The CSV files beside this page hold every row.</p>{tables}
<h2>Inputs and versions</h2>{inputs}<br>{versions}
</body></html>
"""

Picture = tuple[str, Callable[..., object]]  # its description, and a function that draws on `ax`


def page(
    sections: list[summary.Section], drawn: Iterable[Picture], about: Mapping[str, Any]
) -> bytes:
    """Return the content of report.html. `about` is the results' provenance."""
    inputs, versions = about.get("inputs", {}), about["versions"]
    first = "", summary.WARNINGS
    return _PAGE.format(
        heading=summary.as_html([each for each in sections if each.title in first]),
        pictures="".join(_image(*each) for each in drawn),
        tables=summary.as_html([each for each in sections if each.title not in first]),
        inputs=display.table({"file": inputs.keys(), "SHA-256": inputs.values()}, None, 2),
        versions=display.table({"package": versions.keys(), "version": versions.values()}, None, 2),
    ).encode(errors="backslashreplace")


def pictures(
    xva: xr.Dataset | None, fit: Calibration | None, risk: xr.Dataset | None
) -> Iterator[Picture]:
    """Choose the pictures: the fit, and the exposures and risks of the sets of largest CVA."""
    if fit:
        yield "The calibration's residuals", partial(plot.residuals, fit)
        for span in smiles.spans(smiles.table(fit))[:_MOST_SMILES]:
            yield "The smile of {:g} x {:g} years".format(*span), partial(plot.smile, fit, *span)
    if xva is not None:
        for name in _largest(xva.cva, _MOST_SETS):
            yield f"The exposure of {name}", partial(plot.exposure, xva, name)
    if risk is not None:
        risk = risk.isel({dim: 0 for dim in ("scenario", "seed") if dim in risk.dims})
        for name in _largest(risk.cva, 2):
            for kind in dict.fromkeys(risk.kind.values.tolist()):
                if risk.cva_risk.sel(netting_set=name).values[risk.kind.values == kind].any():
                    yield f"The {kind} of {name}'s CVA", partial(plot.ladder, risk, name, kind=kind)


def _largest(values: xr.DataArray, count: int) -> list[str]:
    return values.netting_set.values[np.argsort(-values.values, kind="stable")[:count]].tolist()


def _image(description: str, draw: Callable[..., object]) -> str:
    from matplotlib.figure import Figure

    figure, file = Figure(plot.SIZE, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables spell every name
        draw(ax=figure.subplots())
        figure.savefig(file, format="png", dpi=120, metadata={"Software": None})
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{data}">'
