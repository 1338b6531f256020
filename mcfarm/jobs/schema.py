"""The keys of a job file. Values are checked by the objects that they go into."""

import datetime
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from mcfarm import checks

FORMAT = 1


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
        return {
            key: getattr(self, key) for key in sorted(self.model_fields_set) if key not in without
        }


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
Files: Any = Annotated[list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]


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
    fixings: Files = Field(default_factory=list)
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
    tables: dict[str, Any] = Field(default_factory=dict)  # whose keys may be the names of files
