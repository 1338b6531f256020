"""Cubes of quotes, the formula for a smile, and fits to it."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from support import ROOT, command

import mcfarm as mc

CASE = ROOT.parent / "shared" / "cases" / "smile_calibration" / "job.toml"
TRUE = mc.LiborMarketModel(
    mc.Curve.flat(0.03),
    tenor=np.arange(21) / 2,
    volatility=0.17,
    displacement=0.01,
    stochastic_volatility=mc.StochasticVolatility(vol_of_vol=0.45, correlation=-0.35),
)
START = TRUE.replace(volatility=0.12, stochastic_volatility=mc.StochasticVolatility(vol_of_vol=0.2))
SPANS = [("2Y", "3Y"), ("5Y", "4Y")]
BLANK = [
    mc.SwaptionQuote(*span, offset=offset, normal_vol=0.007)
    for span in SPANS
    for offset in (-0.015, -0.005, 0, 0.005, 0.015)
]


def quoted_by(model):
    found = mc.residuals(model, BLANK).model_quote.values
    return [quote.replace(normal_vol=x) for quote, x in zip(BLANK, found, strict=True)]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"dynamics": "normal", "displacement": 0.0, "volatility": 0.007},
        {"stochastic_volatility.mean_reversion": 0.3, "stochastic_volatility.vol_of_vol": 0.7},
        {"measure": "terminal", "correlation": mc.ExponentialCorrelation(0.3), "factors": 3},
    ],
)
def test_the_formula_is_within_two_percent_of_the_paths(changes):
    model = TRUE.replace(**changes)
    formula = mc.residuals(model, BLANK)
    paths = mc.residuals(mc.Simulation(model, [5], paths=2**15, sampler="sobol"), BLANK)
    allowed = 0.02 * 1e4 * paths.model_quote + 4 * paths.residual_bp_stderr
    assert (abs(formula.residual_bp - paths.residual_bp) < allowed).all()
    plain = mc.residuals(model.replace(stochastic_volatility=None), BLANK)
    assert (abs(plain.residual_bp - paths.residual_bp) > allowed).sum() >= 3


def test_the_formula_tends_to_the_plain_one():
    faint, none = (TRUE.replace(**{"stochastic_volatility.vol_of_vol": x}) for x in (1e-7, 0))
    prices = [mc.residuals(x, BLANK).model_price for x in (faint, none)]
    np.testing.assert_allclose(*prices, rtol=1e-3)


def test_a_fit_finds_the_parameters_and_draws_its_smile():
    quotes = quoted_by(TRUE)
    fit = mc.calibrate(START, quotes, free=["volatility", "stochastic_volatility"], check_paths=0)
    expected = {"volatility": 0.17, "stochastic_volatility.vol_of_vol": 0.45}
    assert fit.parameters == pytest.approx(expected | {"stochastic_volatility.correlation": -0.35})
    ax = mc.plot.smile(fit, "5Y", 4, ax=Figure().subplots())
    vols = [1e4 * quote.normal_vol for quote in quotes[5:]]
    for line in ax.lines:
        np.testing.assert_allclose(
            line.get_xydata().T.astype(float), [[-150, -50, 0, 50, 150], vols], atol=1e-4
        )
    with pytest.raises(mc.InputError, match="2 x 3, 5 x 4"):
        mc.plot.smile(fit, "3Y")


def test_the_mean_reversion_is_fitted_when_it_is_named():
    name = "stochastic_volatility.mean_reversion"
    quotes, free = (
        quoted_by(TRUE.replace(**{name: 0.2})),
        ["volatility", "stochastic_volatility", name],
    )
    assert mc.calibrate(START, quotes, free=free, check_paths=0).parameters[name] == pytest.approx(
        0.2
    )
    assert name not in mc.calibrate(START, quotes, check_paths=0).parameters


def test_a_bound_and_exploding_moments_are_reported():
    falling = [x.replace(normal_vol=0.007 - 0.15 * x.offset) for x in BLANK]
    with pytest.warns(UserWarning, match="correlation ended at its lower bound.*displacement"):
        fit = mc.calibrate(START, falling, check_paths=0)
    assert fit.bounds_hit == {"stochastic_volatility.correlation": "lower"}
    rising = quoted_by(TRUE.replace(**{"stochastic_volatility.correlation": 0.6}))
    with pytest.warns(UserWarning, match="fitted model is doubtful.*positive correlation"):
        mc.calibrate(START, rising, check_paths=0)


@pytest.mark.slow
@pytest.mark.skipif(not CASE.exists(), reason="the EUR smile in ../shared is absent")
def test_the_eur_smile_is_fitted_within_half_a_basis_point_on_fresh_paths(tmp_path):
    fit = mc.read_job(CASE).calibrate()
    print(fit)
    assert fit.converged
    assert not fit.bounds_hit
    assert fit.check.rms_bp < 0.5
    assert command("calibrate", CASE, "--paths", 1024, "--out", tmp_path / "out").exit_code == 0
    assert "The smile of 5 x 10 years" in (tmp_path / "out" / "report.html").read_text()


def read(tmp_path, text, **options):
    (tmp_path / "cube.csv").write_text(text, "utf-8")
    return mc.read_quotes(tmp_path / "cube.csv", **options)


@pytest.mark.parametrize(
    "titles",
    [
        "-50bp,ATM,+100bp",
        "-50,0,100",
        "-50 bps,atm,100 bps",
        "ATM-50,ATM,ATM+100",
        "-0.5%,0%,+1%",
        "\N{MINUS SIGN}50bp,0bp,100bp",
    ],
)
def test_a_cube_has_a_column_for_each_offset(tmp_path, titles):
    quotes = read(tmp_path, f"Expiry,Tenor,{titles}\n1Y,5Y,61bp,60bp,64bp\n2Y,5Y,,62bp,66bp\n")
    found = [(x.expiry, x.tenor, x.strike, x.offset, x.normal_vol) for x in quotes.values()]
    assert found == [
        *(("1Y", "5Y", None, x, y) for x, y in ((-0.005, 0.0061), (0, 0.006), (0.01, 0.0064))),
        *(("2Y", "5Y", None, x, y) for x, y in ((0, 0.0062), (0.01, 0.0066))),
    ]


def test_a_cube_may_have_strikes_and_caps(tmp_path):
    text = "instrument,tenor,ATM,-0.5%,2%,3%\ncap,5Y,0.31,0.5,0.3,0.28\n"
    with pytest.warns(UserWarning, match="read as strikes, though some are 0 or less"):
        quotes = read(tmp_path, text, quote_type="lognormal_vol", shift=0.02).values()
    assert {type(x) for x in quotes} == {mc.CapQuote}
    assert [(x.strike, x.lognormal_vol) for x in quotes] == [
        (None, 0.31),
        (-0.005, 0.5),
        (0.02, 0.3),
        (0.03, 0.28),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("expiry,tenor,-1%,0%,1%\n1Y,5Y,60bp,61bp,62bp", "strikes or offsets"),
        ("expiry,tenor,-1,ATM,+1\n1Y,5Y,60bp,61bp,62bp", "strikes or offsets"),
        ("expiry,tenor,-50bp,+1%\n1Y,5Y,60bp,61bp", "strikes or offsets"),
        ("expiry,tenor,200bp,300bp\n1Y,5Y,60bp,61bp", "strikes or offsets"),
        ("expiry,tenor,ATM,5Y\n1Y,5Y,60bp,61bp", "does not fit the others"),
        ("expiry,-50bp,ATM\n1Y,60bp,61bp", "does not fit the others"),
        ("expiry,tenor,offset,ATM\n1Y,5Y,50bp,61bp", "Keep one"),
    ],
)
def test_a_cube_that_could_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(mc.InputError, match=message):
        read(tmp_path, text)


def test_a_cube_may_be_a_data_array_or_a_frame():
    labels = {"expiry": ["1Y", "2Y"], "tenor": ["5Y"], "offset": [-0.005, 0.0]}
    cube = xr.DataArray([[[0.0061, 0.006]], [[np.nan, 0.0062]]], labels, name="normal_vol")
    frame = pd.read_csv(io.StringIO("expiry,tenor,-50,0\n1Y,5Y,0.0061,0.006\n2Y,5Y,,0.0062"))
    assert list(mc.read_quotes(cube)) == ["1Y x 5Y -50bp", "1Y x 5Y", "2Y x 5Y"]
    assert mc.read_quotes(cube) == mc.read_quotes(frame, quote_type="normal_vol")
    with pytest.raises(mc.InputError, match="quote_type"):
        mc.read_quotes(cube.rename(None))
