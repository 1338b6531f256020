"""The cube's variables on a block of paths, as a store or a table holds them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mcfarm.core import checks
from mcfarm.errors import SimulationError
from mcfarm.models.cube import CubeLayout
from mcfarm.models.paths import PathGenerator


def checked_dtype(dtype: object) -> str:
    """Accept the argument `dtype`, as a name or as NumPy's type."""
    name = getattr(dtype, "__name__", None) or str(dtype)
    return checks.choice("dtype", name, ("float64", "float32"))


@dataclass(frozen=True, eq=False)
class CubeBlocks:
    """Computes each variable's [..., path] for a range of paths."""

    paths: PathGenerator
    layout: CubeLayout
    dtype: str

    def __call__(self, paths: range) -> Mapping[str, NDArray[np.floating]]:
        """Return them in the dtype."""
        with np.errstate(all="ignore"):
            exact = self.layout.arrays(self.paths.observe(paths))
            arrays = {name: x.astype(self.dtype, copy=False) for name, x in exact.items()}
        for name in exact.keys() & self.layout.formulas.keys():
            if not np.isfinite(exact[name]).all():
                raise SimulationError(
                    f"A path has exploded, so that its {name} is not finite. Lower the volatility, "
                    'shorten the horizon, or give an LMM dynamics = "normal".'
                )
        if self.dtype == "float32" and not all(np.isfinite(x).all() for x in arrays.values()):
            raise SimulationError("A value is too large for float32. Use float64.")
        return arrays
