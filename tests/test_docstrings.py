"""Everything that users call explains its arguments and its result, and has an example."""

import inspect
import re

import pytest
from support import ROOT

import mcfarm as mc
from mcfarm.analytics.calibration.result import Calibration
from mcfarm.jobs.job import Job
from mcfarm.jobs.results.comparison import Comparison
from mcfarm.jobs.results.results import Results

EXPORTED = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (mc, mc.trades, mc.custom, mc.plot)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# The members that the manual describes. The others serve the layers above them.
MANUAL = {
    mc.Curve: "flat from_zero_rates discount forward_rate instantaneous_forward resample replace",
    mc.Credit: "survival",
    mc.HullWhite: "short_rate_variance bond_variance bond theta step_coefficients evolve to_lmm",
    mc.CrossCurrencyModel: "fx_forward fx_implied_volatility",
    mc.LiborMarketModel: "from_loadings loadings",
    mc.Abcd: "matrix",
    mc.Simulation: "dataset numeraire short_rate bond forward_bond forward_rate fx_rate",
    Job: "cluster calibrate calibrated run risk write_scenarios write_scenario_table",
    Results: "tables dataset to_dict write",
    Comparison: "to_dict",
    Calibration: "",
}
METHODS = {
    f"{owner.__name__}.{name}": getattr(owner, name)
    for owner, names in MANUAL.items()
    for name in names.split()
}


def section(documented, title):
    found = re.search(rf"^{title}:\n((?: {{4}}.*\n?)+)", inspect.cleandoc(documented.__doc__), re.M)
    return found[1] if found else ""


@pytest.mark.parametrize("name", EXPORTED | METHODS)
def test_each_argument_and_the_result_are_explained(name):
    documented = (EXPORTED | METHODS)[name]
    function = documented.__init__ if inspect.isclass(documented) else documented
    arguments = set(inspect.signature(function).parameters) - {"self"}
    arguments -= {"args", "kwargs"} if function is RuntimeError.__init__ else set()
    explained = re.findall(r"^ {4}\**(\w+): \S", section(documented, "Args"), re.M)
    assert sorted(explained) == sorted(arguments)
    if not inspect.isclass(documented):
        assert section(documented, "Returns").strip()


@pytest.mark.parametrize("name", EXPORTED)
def test_each_export_has_an_example(name):
    """Pytest runs them as doctests, so none may be skipped."""
    text = EXPORTED[name].__doc__
    assert re.search(rf"^ *(>>>|\.\.\.) .*\b{name.rpartition('.')[2]}\b", text, re.M)
    assert "+SKIP" not in text


@pytest.mark.parametrize("returned", [Job, Results, Calibration])
def test_what_is_returned_explains_its_attributes(returned):
    public = {name for name in returned.__dataclass_fields__ if not name.startswith("_")}
    assert set(re.findall(r"^ {4}(\w+): \S", section(returned, "Attributes"), re.M)) >= public


def test_the_reference_lists_every_export_and_documented_method():
    listed, text = set(), (ROOT / "docs" / "api.md").read_text()
    for kind, argument in re.findall(r"^(?:\.\. |   :)(\w+)::? (.*)", text, re.M):
        if kind == "currentmodule":
            module = argument
        elif kind != "members":
            listed.add(f"{module}.{(owner := argument)}")
        else:
            listed |= {f"{owner}.{name}" for name in argument.split(", ")}
    assert not (EXPORTED | METHODS).keys() - listed
