"""The keys of a job file.

Values are checked by the objects that they go into. A key of type `object` has several forms, such
as a period or a list of dates, and passes here as it was written.
"""

import datetime
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from mcfarm.core import checks
from mcfarm.errors import InputError
from mcfarm.market.currencies import Pair

# 2 adds several currencies, 3 smiles and custom products, and 4 rate tenors. None changes a key.
FORMAT = 4


class Section(BaseModel):
    """A table of the job file, in which an unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", protected_namespaces=(), strict=True, frozen=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _is_a_table(cls, given: object) -> object:
        return checks.instance("This", given, dict, "a table of keys")

    def given(self, *without: str) -> dict[str, Any]:
        """Return the keys that the file sets, so that the library's defaults apply to the rest."""
        return {key: getattr(self, key) for key in sorted(self.model_fields_set - set(without))}


V = TypeVar("V")
T = TypeVar("T")
# A key that takes a value or a table reports only the errors of the form that was written.
_BY_FORM = Discriminator(lambda value: "[table]" if isinstance(value, dict) else "[value]")
ValueOrTable = Annotated[Annotated[V, Tag("[value]")] | Annotated[T, Tag("[table]")], _BY_FORM]


class Quotes(Section):
    """A curve to bootstrap."""

    quotes: str
    index: str | None = None
    fixed_frequency: str | None = None
    fixed_day_count: str | None = None
    roll: str | None = None
    spot_lag: int | None = None
    payment_lag: int | None = None
    calendar: object = None
    end_of_month: bool | None = None
    other_index: str | None = None
    spread_on: str | None = None
    overnight_frequency: str | None = None


CurveSource = ValueOrTable[str, Quotes]
Files = Annotated[list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]


class IndexSection(Section):
    """[market.indices.NAME]."""

    curve: CurveSource | None = None
    tenor: str | None = None
    day_count: str | None = None
    fixing_lag: int | None = None
    calendar: object = None
    currency: str | None = None
    swap_spot_lag: int | None = None
    swap_day_count: str | None = None


class ForeignQuotes(Quotes):
    """A foreign discount curve to bootstrap. With a `pair`, it has FX points and spreads."""

    pair: str | None = None
    points_per_unit: float | None = None
    resets: str | None = None


class CurrencySection(Section):
    """[market.currencies.CODE]."""

    discount_curve: ValueOrTable[str, ForeignQuotes]
    fx_spot: ValueOrTable[float, dict[str, float]]

    @model_validator(mode="before")
    @classmethod
    def _takes_a_bare_quote(cls, given: object) -> object:
        """EURUSD = 1.087 is short for fx_spot = { EURUSD = 1.087 }."""
        if not isinstance(given, dict):
            return given
        if not (quotes := [x for x in given if Pair.named(x)]):
            if set(given) == {"discount_curve"}:
                raise InputError("fx_spot is missing. Add it, or a quote such as EURUSD = 1.087.")
            return given
        if "fx_spot" in given:
            raise InputError(f"It has both fx_spot and {quotes[0]}. Keep one.")
        rest = {key: x for key, x in given.items() if key not in quotes}
        return rest | {"fx_spot": {key: given[key] for key in quotes}}


class MarketSection(Section):
    """[market]."""

    discount_curve: CurveSource
    fixings: Files = Field(default_factory=list)
    currency: str | None = None
    indices: dict[str, IndexSection] = Field(default_factory=dict)
    currencies: dict[str, CurrencySection] = Field(default_factory=dict)


class Pieces(Section):
    """A piecewise constant parameter."""

    starts: list[object]
    values: list[float]


Parameter = ValueOrTable[float, Pieces]


class HullWhiteSection(Section):
    """A Hull-White model, or the volatility of its equivalent LMM."""

    kind: Literal["hull-white"]
    mean_reversion: Parameter
    volatility: Parameter


class ForeignSection(Section):
    """[model.currencies.CODE]."""

    mean_reversion: Parameter
    volatility: Parameter
    fx_volatility: Parameter


class _WithCurrencies(Section):
    currencies: dict[str, ForeignSection] = Field(default_factory=dict)
    correlations: dict[str, float] = Field(default_factory=dict)


class RatesSection(_WithCurrencies, HullWhiteSection):
    """[model] of the kind hull-white, with any other currencies."""

    nearest_correlations: bool = False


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
    values: object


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
VolatilitySection = Annotated[AbcdSection | PiecewiseSection | HullWhiteSection, _BY_KIND]


class StochasticVolatilitySection(Section):
    """An LMM's stochastic volatility."""

    vol_of_vol: float
    correlation: float | None = None
    mean_reversion: float | None = None
    measure: str | None = None


class LmmSection(_WithCurrencies):
    """[model]. It takes currencies only to refuse them with the way out."""

    kind: Literal["lmm"]
    tenor: object
    horizon: object = None
    volatility: ValueOrTable[float, VolatilitySection]
    correlation: Annotated[ExponentialSection | ThreeParameterSection, _BY_KIND] | None = None
    factors: int | None = None
    measure: str | None = None
    dynamics: str | None = None
    displacement: float | None = None
    scheme: str | None = None
    stochastic_volatility: StochasticVolatilitySection | None = None


class SimulationSection(Section):
    """[simulation]."""

    paths: object = None
    seed: int | None = None
    sampler: str | None = None
    block_size: int | None = None
    substeps: int | None = None
    importance_sampling: object = None
    grid: object = None
    horizon: object = None


class CustomSection(Section):
    """[portfolio.custom.ID]."""

    product: str
    netting_set: str
    arguments: dict[str, object] = Field(default_factory=dict)


class PortfolioSection(Section):
    """[portfolio]."""

    trades: str | None = None
    netting_sets: str
    new_trades: str | None = None
    skip_unsupported: bool = False
    cash_flows: bool = True
    custom: dict[str, CustomSection] = Field(default_factory=dict)


class XvaSection(Section):
    """[xva]."""

    own_hazard_rate: Parameter | None = None
    own_credit_curve: str | None = None
    own_recovery: float | None = None
    borrowing_curve: CurveSource | None = None
    lending_curve: CurveSource | None = None
    pfe_quantile: object = 0.95
    allocation: bool = False
    integration: Literal["auto", "grid", "daily"] = "auto"


class SavedModelSection(Section):
    """[model], from `mcfarm calibrate --save`."""

    kind: Literal["saved"]
    file: str


class QuotesSection(Section):
    """[calibration.currencies.CODE], and the same keys for the base currency."""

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


class CalibrationSection(QuotesSection):
    """[calibration]."""

    quotes: Files = Field(default_factory=list)
    currencies: dict[str, QuotesSection] = Field(default_factory=dict)
    fx_quotes: Files = Field(default_factory=list)
    method: str = "analytic"
    free: list[str] | None = None
    fixed: list[str] = Field(default_factory=list)
    bounds: dict[str, object] = Field(default_factory=dict)
    smoothing: object = 0.0
    tolerance_bp: float | None = None
    max_iterations: int | None = None
    check_paths: int | None = None


class StressSection(Section):
    """[risk.scenarios.NAME]."""

    rates: object = 0.0
    curves: list[str] | None = None
    hazard_rates: float = 0.0
    volatility_scale: float = 1.0
    fx_spots: dict[str, float] = Field(default_factory=dict)
    model_parameters: dict[str, object] = Field(default_factory=dict)


class RiskSection(Section):
    """[risk]."""

    kinds: list[str] | None = None
    seeds: list[int] | None = None
    prices: bool = True
    method: Literal["adjoint", "bump"] = "adjoint"
    scenarios: dict[str, StressSection] = Field(default_factory=dict)


class ScenariosSection(Section):
    """[scenarios]."""

    variables: list[str] | None = None
    rate_tenors: list[object] = Field(default_factory=list)
    dates: object = None
    tenor: object = None
    horizon: object = None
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
    options: dict[str, object] = Field(default_factory=dict)


ModelSection = RatesSection | LmmSection | SavedModelSection


class JobFile(Section):
    """The whole file."""

    format: int = FORMAT
    as_of: datetime.date | str | None = None
    market: MarketSection
    model: Annotated[ModelSection, _BY_KIND] | None = None
    simulation: SimulationSection | None = None
    portfolio: PortfolioSection | None = None
    xva: XvaSection = Field(default_factory=XvaSection)
    calibration: CalibrationSection | None = None
    risk: RiskSection = Field(default_factory=RiskSection)
    scenarios: ScenariosSection = Field(default_factory=ScenariosSection)
    cluster: ClusterSection | None = None
    tables: dict[str, object] = Field(default_factory=dict)  # whose keys may be the names of files
