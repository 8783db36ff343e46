"""Which numbers of a sweep a picture shows."""

import re

import numpy as np
import xarray as xr

from .._checks import InputError, one_of
from ..ensemble.output.columns import ERROR
from ..ensemble.output.dataset import OVER_SPECTRUM, SPECTRUM
from . import marks

GAIN = "gain"

_FLAGS = ("regime", "converged", "chaotic")  # drawn on top of whichever variable is shown
# A stalled engine's heat depends on the angle at which it stopped, and one that is driven backwards
# pumps heat. Neither has an efficiency that compares with a working engine's.
_EFFICIENCY = re.compile(r"efficiency|d_efficiency_d_.+")
_BOUND = 3  # a derivative's true error seldom exceeds this multiple of the estimated one
_MOST_ENGINES = 3  # up to so many engines each get a panel for the derivative by their own load


def default(result: xr.Dataset) -> str:
    """The efficiency or, where that would show nothing, the next best variable."""
    names = [name for name in ("efficiency", "power") if name in result]
    usable = [name for name in names if (abs(_comparable(result, name)) > 0).any()]
    others = [str(name) for name in result.data_vars if name not in _FLAGS]
    return [*usable, *(["omega"] if "omega" in result else []), *others, "regime"][0]


def chosen(result: xr.Dataset, variable: str | None) -> xr.DataArray:
    """A variable by name, one engine's part of it, such as "omega2", or the gain.

    An efficiency is NaN where an engine stalls or is driven backwards.
    """
    variable = variable or default(result)
    if (
        variable == "efficiency"
        and {"heat", "power"} <= set(result)
        and result["heat"].isnull().all()
        and result["power"].notnull().any()
    ):
        raise InputError("this result has no heat flux, and so no efficiency; plot the power")
    stem = variable.rstrip("0123456789")
    if stem in result and stem in OVER_SPECTRUM and SPECTRUM in result.coords:
        return _exponent(result[stem], variable[len(stem) :])
    if variable in result.data_vars:
        return _comparable(result, variable)
    if stem in result and "engine" in result[stem].dims:
        number = one_of("engine", variable[len(stem) :], map(str, result["engine"].values))
        part = _comparable(result, stem).sel(engine=int(number), drop=True)
        return part.assign_attrs(long_name=f"{part.attrs.get('long_name', stem)}, engine {number}")
    one_of("variable", variable, [*map(str, result.data_vars), GAIN])
    return _gain(result)


def _exponent(spectrum: xr.DataArray, number: str) -> xr.DataArray:
    """One of the Lyapunov exponents, or its error; without a number, the first."""
    spectrum = spectrum if SPECTRUM in spectrum.dims else spectrum.expand_dims(SPECTRUM)
    numbers = list(map(str, spectrum[SPECTRUM].values))
    number = one_of("Lyapunov exponent", number or numbers[0], numbers)
    part = spectrum.sel({SPECTRUM: int(number)}, drop=True)
    return part.assign_attrs(long_name=f"{part.attrs.get('long_name', part.name)} {number}")


def _comparable(result: xr.Dataset, name: str) -> xr.DataArray:
    """A variable without the values that would mislead."""
    values = result[name]
    if _EFFICIENCY.fullmatch(name):
        values = values.where(marks.working(result))
    if not is_derivative(values) or name + ERROR not in result:
        return values
    # A derivative within its error may be noise, whose sign would be read as a slope.
    error = result[name + ERROR]
    return values.where(~(abs(values) < _BOUND * error), 0).where(error != np.inf)


def _gain(result: xr.Dataset) -> xr.DataArray:
    """The efficiency, or else the power, over that of the same engines with no coupling."""
    name = default(result)
    if name not in ("efficiency", "power"):
        raise InputError("the gain needs an efficiency or a power, and this result has neither")
    if "coupling" not in result.dims or not (result["coupling"] == 0).any():
        raise InputError("the gain is over uncoupled engines, so it needs a coupling axis with 0")
    values = result[name].where(marks.working(result))
    uncoupled = values.isel(coupling=int(abs(result["coupling"].values).argmin()), drop=True)
    gain = 100 * (values / uncoupled.where(uncoupled > 0) - 1)
    gain.attrs = {"long_name": f"gain in {name} over uncoupled", "units": "%"}
    return gain.rename(GAIN)


def field(result: xr.Dataset, variable: str | None) -> xr.DataArray:
    """The chosen variable as one number for each member."""
    values = chosen(result, variable)
    if "engine" in values.dims:
        name = values.attrs.get("long_name", values.name) + (
            ", mean of the engines" if values.sizes["engine"] > 1 else ""
        )
        values = values.mean("engine", keep_attrs=True).assign_attrs(long_name=name)
    return values.astype(float)


def derivatives(result: xr.Dataset, variable: str) -> list[str]:
    """The derivatives of a variable that the result holds, by the names that `chosen` takes."""
    names = []
    for name in map(str, result.data_vars):
        is_error = name.endswith(ERROR) and name.removesuffix(ERROR) in result
        if is_error or not name.startswith(f"d_{variable}_d_"):
            continue
        each = "engine" in result[name].dims and 1 < result.sizes["engine"] <= _MOST_ENGINES
        names += [f"{name}{number}" for number in result["engine"].values] if each else [name]
    return names


def is_derivative(values: xr.DataArray) -> bool:
    return bool(re.match(r"d_.+_d_", str(values.name))) and not str(values.name).endswith(ERROR)
