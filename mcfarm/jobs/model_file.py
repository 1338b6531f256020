"""A model as a small TOML file: each value's kind, and the arguments that build it."""

import dataclasses
import os
import re
import textwrap
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from mcfarm import checks, files
from mcfarm.errors import InputError
from mcfarm.jobs.problems import located
from mcfarm.jobs.tables.folder import Folder
from mcfarm.market import piecewise
from mcfarm.market.curve import Curve
from mcfarm.market.piecewise import Piecewise
from mcfarm.models import correlation, volatility
from mcfarm.models.base import Model
from mcfarm.models.hull_white.equivalent import HullWhiteVolatility
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.models.lmm.model import LiborMarketModel
from mcfarm.values import Value

FORMAT = 1
_MARK = "mcfarm_model_format"
KINDS: dict[str, Any] = {
    "hull-white": HullWhite,
    "lmm": LiborMarketModel,
    "curve": Curve,
    "pieces": Piecewise,
    "abcd": volatility.Abcd,
    "piecewise": volatility.PiecewiseVolatility,
    "volatility-matrix": volatility.VolatilityMatrix,
    "loadings": volatility.Loadings,
    "hull-white-equivalent": HullWhiteVolatility,
    "exponential": correlation.ExponentialCorrelation,
    "three-parameter": correlation.ThreeParameterCorrelation,
    "correlation-matrix": correlation.CorrelationMatrix,
}


def text_of(model: Model) -> str:
    """Return the file's text. Every number keeps all its digits."""
    import tomli_w

    checks.instance("model", model, Model, "a model, such as calibration.model")
    text = tomli_w.dumps({_MARK: FORMAT, **_plain(model, model.curves.as_of)})
    return re.sub(r"( +)[-\d][^\n]*,(\n +[-\d][^\n]*,)+", _filled, text)


def _filled(numbers: re.Match[str]) -> str:
    """Fill lines with an array's numbers, of which the writer puts one on each."""
    indents = dict.fromkeys(("initial_indent", "subsequent_indent"), numbers[1])
    return textwrap.fill(" ".join(numbers[0].split()), 100, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model, with its curves, to a TOML file. It replaces nothing but a saved model."""
    check_destination(Path(path))
    files.put(Path(path), text_of(model).encode())


def check_destination(file: Path) -> None:
    """Refuse a file that is not a saved model, or a place that cannot be written."""
    files.check_writable(file)
    try:
        ours = not file.exists() or _MARK in tomllib.loads(file.read_text("utf-8-sig"))
    except (OSError, ValueError):
        ours = False
    if not ours:
        raise InputError(f"{file} exists, and is not a saved model. Choose another name.")


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read what `save_model` wrote. `model.replace(curve=...)` puts it on another curve."""
    return read(Folder(Path(path).parent), Path(path).name)


def read(folder: Folder, name: str) -> Model:
    """Read a saved model in a job's folder."""
    content = folder.text(name)
    with located(folder.name(name)):
        try:
            given = tomllib.loads(content)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"This is not valid TOML: {error}.") from None
        if _MARK not in given:
            raise InputError("This is not a saved model. Write one with mcfarm calibrate --save.")
        if (found := given.pop(_MARK)) != FORMAT:
            raise InputError(
                f"Its format is {found!r}, but this mcfarm reads {FORMAT}. Upgrade it."
            )
        return checks.instance("It", _built(given), Model, "a model")


def _plain(value: Any, as_of: Any) -> Any:
    if isinstance(value, Piecewise):  # in years, so that the pieces suit any as-of date
        value = Piecewise(*piecewise.pieces("", value, as_of))
    if isinstance(value, Value):
        kind = next((name for name, kind in KINDS.items() if type(value) is kind), None)
        if kind is None:
            raise InputError(f"A {type(value).__name__} is not part of mcfarm, so cannot be saved.")
        arguments = value._arguments().items()
        return {"kind": kind} | {key: _plain(x, as_of) for key, x in arguments if x is not None}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _built(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    kind = KINDS[checks.choice("kind", given.pop("kind", None), KINDS)]
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init}
    arguments = {}
    for key, value in given.items():
        with located(checks.choice("key", key, fields)):
            arguments[key] = _built(value)
    for key, field in fields.items():
        if key not in given and field.default is dataclasses.MISSING:
            raise InputError(f"{key} is missing. Add it.")
    return kind(**arguments)
