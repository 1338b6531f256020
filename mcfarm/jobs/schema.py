"""The keys of a job file. Values are checked by the objects that they go into."""

import datetime
import re
import tomllib
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)

from mcfarm import checks
from mcfarm.errors import InputError
from mcfarm.jobs.problems import Problems, located

FORMAT = 1
_CHOICES = ("kind", "method", "sampler", "measure", "dynamics", "scheme", "dtype", "date_order")


class Section(BaseModel):
    """A table of the job file, in which an unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", protected_namespaces=(), strict=True, frozen=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _is_a_table(cls, given: Any) -> Any:
        return checks.instance("This", given, dict, "a table of keys")

    def given(self, *without: str) -> dict[str, Any]:
        """Return the keys that the file sets, so that the library's defaults apply to the rest."""
        return {key: getattr(self, key) for key in self.model_fields_set if key not in without}


def _or_table(plain: Any, table: Any) -> Any:
    """Allow a value or a table, and report only the errors of the one that was meant."""
    choose = Discriminator(lambda value: "[table]" if isinstance(value, dict) else "[value]")
    return Annotated[Annotated[plain, Tag("[value]")] | Annotated[table, Tag("[table]")], choose]


class Quotes(Section):
    """A curve to bootstrap."""

    quotes: str
    index: str | None = None
    fixed_frequency: str | None = None
    fixed_day_count: str | None = None
    roll: str | None = None
    spot_lag: int | None = None


CurveSource: Any = _or_table(str, Quotes)


class IndexSection(Section):
    """[market.indices.NAME]."""

    curve: CurveSource | None = None
    tenor: str | None = None
    day_count: str | None = None
    fixing_lag: int | None = None
    calendar: str | None = None
    currency: str | None = None


class MarketSection(Section):
    """[market]."""

    discount_curve: CurveSource
    fixings: str | None = None
    currency: str | None = None
    indices: dict[str, IndexSection] = Field(default_factory=dict)


class Pieces(Section):
    """A piecewise constant parameter."""

    starts: list[Any]
    values: list[float]


Parameter: Any = _or_table(float, Pieces)


class HullWhiteSection(Section):
    """[model], or the volatility of its equivalent LMM."""

    kind: Literal["hull-white"]
    mean_reversion: Parameter
    volatility: Parameter


class AbcdSection(Section):
    """An LMM's four-parameter volatility."""

    kind: Literal["abcd"]
    a: float
    b: float
    c: float
    d: float


class PiecewiseSection(Section):
    """An LMM's piecewise constant volatility."""

    kind: Literal["piecewise"]
    starts: list[float]
    maturities: list[float]
    values: Any


class ExponentialSection(Section):
    """An LMM's exponential correlation."""

    kind: Literal["exponential"]
    decay: float


class ThreeParameterSection(Section):
    """An LMM's three-parameter correlation."""

    kind: Literal["three-parameter"]
    a: float
    b: float
    c: float


_BY_KIND = Field(discriminator="kind")
LmmVolatility: Any = _or_table(
    float, Annotated[AbcdSection | PiecewiseSection | HullWhiteSection, _BY_KIND]
)


class LmmSection(Section):
    """[model]."""

    kind: Literal["lmm"]
    tenor: Any
    horizon: Any = None
    volatility: LmmVolatility
    correlation: Annotated[ExponentialSection | ThreeParameterSection, _BY_KIND] | None = None
    factors: int | None = None
    measure: str | None = None
    dynamics: str | None = None
    displacement: float | None = None
    scheme: str | None = None


class SimulationSection(Section):
    """[simulation]."""

    paths: Any = None
    seed: int | None = None
    sampler: str | None = None
    block_size: int | None = None
    grid: Any = None
    horizon: Any = None


class PortfolioSection(Section):
    """[portfolio]."""

    trades: str
    netting_sets: str
    new_trades: str | None = None


class XvaSection(Section):
    """[xva]."""

    own_hazard_rate: Parameter | None = None
    own_credit_curve: str | None = None
    own_recovery: float | None = None
    borrowing_curve: CurveSource | None = None
    lending_curve: CurveSource | None = None
    pfe_quantile: Any = 0.95
    allocation: bool = False


class SavedModelSection(Section):
    """[model], from `mcfarm calibrate --save`."""

    kind: Literal["saved"]
    file: str


Files: Any = Annotated[list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]


class CalibrationSection(Section):
    """[calibration]."""

    quotes: Files
    quote_type: str | None = None
    index: str | None = None
    fixed_frequency: str | None = None
    fixed_day_count: str | None = None
    float_frequency: str | None = None
    shift: float | None = None
    min_expiry: str | None = None
    max_expiry: str | None = None
    max_end: str | None = None
    coterminal: str | None = None
    method: str = "analytic"
    free: list[str] | None = None
    fixed: list[str] = Field(default_factory=list)
    bounds: dict[str, Any] = Field(default_factory=dict)
    smoothing: Any = 0.0
    tolerance_bp: float | None = None
    max_iterations: int | None = None
    check_paths: int | None = None


class StressSection(Section):
    """[risk.scenarios.NAME]."""

    rates: Any = 0.0
    curves: list[str] | None = None
    hazard_rates: float = 0.0
    volatility_scale: float = 1.0
    model_parameters: dict[str, Any] = Field(default_factory=dict)


class RiskSection(Section):
    """[risk]."""

    kinds: list[str] | None = None
    seeds: list[int] | None = None
    prices: bool = True
    scenarios: dict[str, StressSection] = Field(default_factory=dict)


class ScenariosSection(Section):
    """[scenarios]."""

    variables: list[str] | None = None
    dates: Any = None
    tenor: Any = None
    horizon: Any = None
    dtype: str = "float64"


class ClusterSection(Section):
    """[cluster]."""

    kind: str
    workers: int | None = None
    max_workers: int | None = None
    address: str | None = None
    memory: str | None = None
    tls: str | None = None
    wait_seconds: float | None = None
    options: dict[str, Any] = Field(default_factory=dict)


class TablesSection(Section):
    """[tables]."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    ignore_columns: list[str] = Field(default_factory=list)


class JobFile(Section):
    """The whole file."""

    format: int = FORMAT
    as_of: datetime.date | str | None = None
    market: MarketSection
    model: Annotated[HullWhiteSection | LmmSection | SavedModelSection, _BY_KIND] | None = None
    simulation: SimulationSection | None = None
    portfolio: PortfolioSection | None = None
    xva: XvaSection = Field(default_factory=XvaSection)
    calibration: CalibrationSection | None = None
    risk: RiskSection = Field(default_factory=RiskSection)
    scenarios: ScenariosSection = Field(default_factory=ScenariosSection)
    cluster: ClusterSection | None = None
    tables: TablesSection = Field(default_factory=TablesSection)


def parse(content: str, file: str, problems: Problems) -> JobFile:
    """Read a job file's text. Note every key that is wrong, and leave out its section."""
    with located(file):
        try:
            given = tomllib.loads(re.sub(r"\r\n?", "\n", content).replace("\xa0", " "))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"This is not valid TOML: {error}.{_hint(content)}") from None
        if given.get("format", FORMAT) != FORMAT:
            raise InputError(
                f"format is {given['format']!r}, but this mcfarm reads {FORMAT}. Upgrade it."
            )
    _lower_choices(given)
    if isinstance(model := given.get("model"), dict) and "file" in model:
        model.setdefault("kind", "saved")
    if model is None:
        problems.append(f"{file}: model is missing. Add it.")
    while True:
        try:
            return JobFile.model_validate(given)
        except ValidationError as error:
            errors = error.errors()
        problems += [f"{file}: {_describe(given, each)}" for each in errors]
        broken = {each["loc"][0] for each in errors}
        if broken & {"market", "as_of"}:
            problems.refuse()
        given = {key: x for key, x in given.items() if key not in broken}


def flat(given: Mapping[str, Any]) -> dict[str, Any]:
    """Join the nested tables that TOML makes of a key such as volatility.a."""
    named: dict[str, Any] = {}
    for key, value in given.items():
        inner = flat(value) if isinstance(value, dict) else {"": value}
        named |= {f"{key}.{name}".rstrip("."): x for name, x in inner.items()}
    return named


def _lower_choices(table: dict[str, Any]) -> None:
    for key, value in table.items():
        if isinstance(value, dict) and key != "options":
            _lower_choices(value)
        elif key in _CHOICES and isinstance(value, str):
            table[key] = value.lower()


def _hint(content: str) -> str:
    if re.search("[\u201c\u201d\u2018\u2019]", content):
        return ' Replace curly quotes with ".'
    return " Write file names with /." if "\\" in content else ""


def _sections(annotation: Any) -> list[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [each for part in get_args(annotation) for each in _sections(part)]


def _keys_at(given: Any, keys: list[str]) -> Collection[str]:
    """Return the keys that the table at a place in the file may have."""
    section: type[Section] = JobFile
    named = False  # whether the next key is a name of the user's, such as an index's
    for key in keys:
        given = given[key]
        if not named:
            annotation = section.model_fields[key].annotation
            kinds = {
                next(
                    iter(get_args(getattr(x.model_fields.get("kind"), "annotation", None))), None
                ): x
                for x in _sections(annotation)
            }
            section = kinds.get(None) or kinds[given["kind"]]
        named = not named and get_origin(annotation) is dict
    return section.model_fields


def _describe(given: Any, error: Any) -> str:
    keys, whole = [], given
    for key in error["loc"]:  # pydantic adds the names of a union's branches; keep the file's keys
        if isinstance(given, list) or (isinstance(given, dict) and key in given):
            keys.append(str(key))
            given = given[key]
    if error["type"] == "missing":
        return f"{'.'.join([*keys, error['loc'][-1]])} is missing. Add it."
    if error["type"] == "extra_forbidden":
        unknown = keys.pop()
        message = checks.unknown("key", unknown, _keys_at(whole, keys))
    elif error["type"] == "value_error":
        message = str(error["ctx"]["error"])
    elif error["type"].startswith("union_tag"):
        kinds = error["ctx"].get("expected_tags")
        message = (
            f"Unknown kind {error['ctx']['tag']!r}. Choose from {kinds}."
            if kinds
            else "kind is missing. Add it."
        )
    else:
        message = f"{error['msg']}, not {checks.brief(error['input'])}."
    return f"{'.'.join(keys)}: {message}" if keys else message
