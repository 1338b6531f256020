"""The keys of a job file. Values are checked by the objects that they go into."""

import datetime
import tomllib
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)

from mcfarm import checks
from mcfarm.errors import InputError

FORMAT = 1


class Section(BaseModel):
    """A table of the job file, in which an unknown key is an error."""

    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in checks.instance("This", given, dict, "a table of keys"):
            checks.choice("key", key, cls.model_fields)
        return given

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

    paths: Any
    seed: int | None = None
    sampler: str | None = None
    block_size: int | None = None
    grid: Any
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


class JobFile(Section):
    """The whole file."""

    format: int = FORMAT
    as_of: datetime.date | str
    market: MarketSection
    model: Annotated[HullWhiteSection | LmmSection, _BY_KIND]
    simulation: SimulationSection
    portfolio: PortfolioSection
    xva: XvaSection = Field(default_factory=XvaSection)


def parse(content: str) -> JobFile:
    """Read a job file's text, and list every key that is wrong."""
    try:
        given = tomllib.loads(content)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"This is not valid TOML: {error}.") from None
    if given.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"format is {given['format']!r}, but this mcfarm reads {FORMAT}. Upgrade it."
        )
    try:
        return JobFile.model_validate(given)
    except ValidationError as error:
        raise InputError("\n".join(_describe(given, each) for each in error.errors())) from None


def _describe(given: Any, error: Any) -> str:
    keys = []
    for key in error["loc"]:  # pydantic adds the names of a union's branches; keep the file's keys
        if isinstance(given, list) or (isinstance(given, dict) and key in given):
            keys.append(str(key))
            given = given[key]
    if error["type"] == "missing":
        return f"{'.'.join([*keys, error['loc'][-1]])} is missing. Add it."
    if error["type"] == "value_error":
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
