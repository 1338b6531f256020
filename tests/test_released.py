"""Paths, prices, XVAs and risk are those that commit 84b104e gave, to 1e-12.

Hull-White's option values between their dates are the exception. Both that release and this one
interpolate them, each to about 1e-5, but on other grids.
"""

import numpy as np
import pytest
from released import CASES
from support import reference

STORED = reference("released")


def test_every_stored_case_is_still_run():
    assert list(CASES) == list(STORED)


@pytest.mark.parametrize("case", CASES)
def test_values_are_as_released(case):
    found, stored = CASES[case](), STORED[case]
    assert found.keys() >= stored.keys()
    calculation, model, _ = case.split(", ")
    interpolated = model == "hull-white" and calculation not in ("paths", "prices")
    for name, expected in stored.items():
        # A risk or a standard error is a difference of values, and so carries their rounding.
        measure = name.removesuffix("_stderr").removesuffix("_risk").replace("stderr", "value")
        size = np.abs(stored[measure]).max()
        allowed = (1e-5 if interpolated and measure != "price" else 1e-12) * size
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=allowed, err_msg=name)
