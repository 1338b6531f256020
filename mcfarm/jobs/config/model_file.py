"""A model as a small TOML file: each value's kind, and the arguments that build it."""

import dataclasses
import datetime
import os
import re
import textwrap
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from mcfarm.core import checks, files
from mcfarm.core.values import Named, Value
from mcfarm.errors import InputError
from mcfarm.jobs.problems import located
from mcfarm.jobs.tables.folder import Folder
from mcfarm.market import piecewise
from mcfarm.market.curve import Curve
from mcfarm.market.piecewise import Piecewise
from mcfarm.models import correlation, volatility
from mcfarm.models.base import Model
from mcfarm.models.cross_currency.model import CrossCurrencyModel, ForeignCurrency
from mcfarm.models.hull_white.equivalent import HullWhiteVolatility
from mcfarm.models.hull_white.model import HullWhite
from mcfarm.models.lmm.model import LiborMarketModel
from mcfarm.models.lmm.stochastic_volatility import StochasticVolatility

FORMAT, FORMAT_WITH_CURRENCIES, FORMAT_WITH_SMILE = FORMATS = 1, 2, 3
_MARK = "mcfarm_model_format"
KINDS: dict[str, type[Value]] = {
    "hull-white": HullWhite,
    "cross-currency": CrossCurrencyModel,
    "foreign-currency": ForeignCurrency,
    "lmm": LiborMarketModel,
    "stochastic-volatility": StochasticVolatility,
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
    version = FORMAT_WITH_CURRENCIES if model.curves.foreign else FORMAT
    version = FORMAT_WITH_SMILE if model.stochastic_volatility else version
    text = tomli_w.dumps({_MARK: version, **_serialised(model, model.curves.as_of)})
    return re.sub(r"( +)[-\d][^\n]*,(\n +[-\d][^\n]*,)+", _wrapped, text)


def _wrapped(numbers: re.Match[str]) -> str:
    """Wrap an array's numbers at 100 columns, since tomli_w gives each a line of its own."""
    line, indent = " ".join(numbers[0].split()), numbers[1]
    return textwrap.indent(textwrap.fill(line, 100 - len(indent), break_on_hyphens=False), indent)


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model, with its curves, to a TOML file.

    Every number keeps all its digits. Parameters whose pieces start on dates are saved in years
    from the as-of date.

    Args:
        model: Any of the built-in models, such as a calibration's `model`.
        path: The file. If it exists, it must be a saved model, which is then replaced.

    Returns:
        None. It leaves the file, which `load_model` and a job's ``[model] file`` can read.

    >>> import pathlib, tempfile
    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mc.save_model(model, f"{folder}/model.toml")
    ...     pathlib.Path(folder, "model.toml").read_text().splitlines()[:3]
    ['mcfarm_model_format = 1', 'kind = "hull-white"', 'mean_reversion = 0.05']
    """
    check_destination(Path(path))
    files.put(Path(path), text_of(model).encode())


def check_destination(file: Path) -> None:
    """Refuse to replace a file that is not a saved model, or to write where that is not allowed."""
    files.check_writable(file)
    try:
        ours = not file.exists() or _MARK in tomllib.loads(file.read_text("utf-8-sig"))
    except (OSError, ValueError):
        ours = False
    if not ours:
        raise InputError(f"{file} exists, and is not a saved model. Choose another name.")


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that `save_model` or ``mcfarm calibrate --save`` wrote.

    Args:
        path: The TOML file.

    Returns:
        The model, on the curves that it was saved with. ``model.replace(curve=...)`` puts it on
        another.

    >>> import tempfile
    >>> import mcfarm as mc
    >>> model = mc.HullWhite(mc.Curve.flat(0.03), mean_reversion=0.05, volatility=0.01)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mc.save_model(model, f"{folder}/model.toml")
    ...     mc.load_model(f"{folder}/model.toml") == model
    True
    """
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
        if (found := given.pop(_MARK)) not in FORMATS:
            raise InputError(
                f"Its format is {found!r}, but this mcfarm reads up to {FORMATS[-1]}. Upgrade it."
            )
        return checks.instance("It", _built(given), Model, "a model")


def _serialised(value: object, as_of: datetime.date | None) -> Any:
    """Turn a Value into a table of its kind and its arguments, and an array into lists."""
    if isinstance(value, Piecewise):  # in years, so that the pieces suit any as-of date
        value = Piecewise(*piecewise.pieces("", value, as_of))
    if isinstance(value, Named):
        return {name: _serialised(x, as_of) for name, x in value.items()}
    if not isinstance(value, Value):
        return value.tolist() if isinstance(value, np.ndarray) else value
    kind = next((name for name, kind in KINDS.items() if type(value) is kind), None)
    if kind is None:
        raise InputError(f"A {type(value).__name__} is not part of mcfarm, so cannot be saved.")
    arguments = value._arguments().items()
    return {"kind": kind} | {key: _serialised(x, as_of) for key, x in arguments if x is not None}


def _built(given: object) -> Any:
    """Build the value that a table describes. Its class is whatever its kind names."""
    if not isinstance(given, dict):
        return given
    kind = KINDS[checks.choice("kind", given.pop("kind", None), KINDS)]
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init}
    arguments = {}
    for key, value in given.items():
        with located(checks.choice("key", key, fields)):
            by_name = key in ("currencies", "correlations") and isinstance(value, dict)
            arguments[key] = {k: _built(x) for k, x in value.items()} if by_name else _built(value)
    for key, field in fields.items():
        if key not in given and field.default is dataclasses.MISSING:
            raise InputError(f"{key} is missing. Add it.")
    return kind(**arguments)
