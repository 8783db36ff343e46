"""Questions about the motions in a result: whether engines turn, and which way."""

import re
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from jaxtyping import Array

from ..solve.averaging.regime import Regime

if TYPE_CHECKING:
    import xarray as xr

_Regimes = TypeVar("_Regimes", np.ndarray, Array)


def turns(regime: _Regimes) -> _Regimes:
    """Where all engines turn, locked or not."""
    return (regime == Regime.LOCKED.value) | (regime == Regime.DRIFTING.value)


def driven_backwards(result: "xr.Dataset") -> "xr.DataArray":
    """The members of a sweep in which some engine turns against its own drive.

    An engine drives itself in the direction of the sign of its ΔT. Where that is zero or unknown,
    forwards is the direction that a constant load resists. Such a member has the regime of any
    other whose engines all turn, but an engine in it takes work and gives none.
    """
    delta_t, load = (_of_each_engine(result, name) for name in ("delta_t", "load"))
    # Under any other law than a constant torque, a load resists both directions.
    resisted = 0 if "load_law" in result.attrs else load
    against = result["omega"] * delta_t.where(delta_t != 0, resisted) < 0
    return against.any("engine") if "engine" in against.dims else against


def _of_each_engine(result: "xr.Dataset", name: str) -> "xr.DataArray":
    """A parameter, from its coordinates for all engines and for single ones; else 0."""
    import xarray as xr

    engine = result["engine"].reset_coords(drop=True) if "engine" in result.coords else np.nan
    values = xr.DataArray(0.0)
    # "load" sorts before "load2", which overrides it.
    for key in sorted(map(str, result.coords)):
        if found := re.fullmatch(rf"{name}(\d*)", key):
            own = result[key].reset_coords(drop=True)
            values = xr.where(engine == int(found[1]), own, values) if found[1] else own
    return values
