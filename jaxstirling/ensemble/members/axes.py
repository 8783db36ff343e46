"""The dimensions along which a sweep's parameters vary, from lists, DataArrays and DataFrames."""

import dataclasses
import re
import sys
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Shaped

from ..._checks import InputError, misspelt, one_of, refuse_masked
from ...model.starts import STARTS
from .family import Family

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

CASE, ENGINE, START = "case", "engine", "start"
_UNNAMED = "dim_0"  # what xarray calls a dimension that was given no name
# A third value that is whole, and this many times the other two, is likelier a count than a value.
# Rising decades, such as 1, 10, 100, stay below it.
_LIKELY_COUNT = 30
# The stack level of the user's call: above a helper, `axes_of`, `Grid`, `sweep` and its decorator.
_CALLER = 6


class Along(NamedTuple):
    """Values along named dimensions. If "engine" is among them, it is the last."""

    dims: tuple[str, ...]
    values: Shaped[np.ndarray, "..."]


@dataclasses.dataclass
class Axes:
    """What varies over an ensemble.

    Attributes:
        varied: The parameters that are more than one number, and perhaps the start.
        fixed: The others that were named.
        labels: The user's own coordinates, which decide no result.
        levels: For a dimension that had a MultiIndex, the labels that form it.
    """

    varied: dict[str, Along] = dataclasses.field(default_factory=dict)
    fixed: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    labels: dict[str, Along] = dataclasses.field(default_factory=dict)
    levels: dict[str, list[str]] = dataclasses.field(default_factory=dict)

    def sizes(self) -> dict[str, int]:
        """Each dimension's length, in the order in which they first appear."""
        users: dict[str, dict[str, int]] = {}
        for name, (dims, values) in self.varied.items():
            for dim, length in zip(dims, values.shape, strict=True):
                users.setdefault(dim, {})[name] = length
        for dim, lengths in users.items():
            if len(set(lengths.values())) > 1:
                where = "with grid=False all axes" if dim == CASE else f"all axes along {dim!r}"
                raise InputError(f"{where} must have one length, got {lengths}")
        return {dim: max(lengths.values()) for dim, lengths in users.items() if dim != ENGINE}


def axes_of(
    family: Family, given: Mapping[str, object], zipped: bool, cases: object = None
) -> Axes:
    """Lay out some parameters, of which "start" may be one, and a table of cases."""
    axes = Axes()
    if cases is not None:
        _add_cases(axes, family, cases, zipped)
    given = _series_as_arrays(axes, given, zipped)
    arrays = {
        name: x for name, x in given.items() if is_instance(x, "xarray", "DataArray") and x.ndim
    }
    arrays = {} if zipped else _aligned(family, arrays)
    for name, value in given.items():
        if name in arrays:
            name, along = _from_array(axes, family, name, arrays[name])
        elif (values := _checked(family, name, value)).ndim:
            along = Along((CASE if zipped else name,), _flat(name, values))
            if not zipped and name != START:
                _warn_of_a_count(name, values, isinstance(value, tuple))
        else:
            along = Along((), values)
        if name in axes.varied or name in axes.fixed:
            raise InputError(f"{name} is given twice, as a column of cases or as an argument")
        if along.dims:
            axes.varied[name] = along
        else:
            axes.fixed[name] = along.values
    _require_distinct_names(axes, family)
    return axes


def is_instance(value: object, module: str, kind: str) -> TypeGuard[Any]:
    """`isinstance` without importing pandas or xarray, which takes longer than a small sweep."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], kind))


def _checked(family: Family, name: str, value: object) -> np.ndarray:
    if name != START:
        return family.checked(name, value)
    refuse_masked(name, value)
    names = np.asarray(value, object)
    return np.array([one_of(START, each, STARTS) for each in names.flat]).reshape(names.shape)


def _flat(name: str, values: np.ndarray) -> np.ndarray:
    if values.ndim > 1:
        raise InputError(
            f"{name} must be a flat list of numbers, got shape {values.shape}. For more "
            "dimensions, name them in an xarray.DataArray, with grid=True."
        )
    if not values.size:
        raise InputError(f"{name} is empty; give at least one value")
    return values


def _warn_of_a_count(name: str, values: np.ndarray, as_tuple: bool) -> None:
    """Three values may have been meant as the arguments of `linspace`."""
    if len(values) != 3:
        return
    first, last, count = values.tolist()
    far = count > _LIKELY_COUNT * max(abs(first), abs(last))
    out_of_order = as_tuple and count < last and first < last
    if count >= 2 and count.is_integer() and (far or out_of_order):
        ends = f"{first:g}, {last:g}"
        warnings.warn(
            f"{name} is run at the three values {ends} and {count:g}. For {count:g} values from "
            f"the first to the second, give np.linspace({ends}, {count:g}), or "
            f"{first:g}:{last:g}:{count:g} in a command.",
            stacklevel=_CALLER,
        )


def _is_parameter(family: Family, name: str) -> bool:
    return name == START or family.names.recognises(name)


def _add_cases(axes: Axes, family: Family, cases: object, zipped: bool) -> None:
    if not is_instance(cases, "pandas", "DataFrame"):
        raise InputError(
            "cases must be a pandas.DataFrame with a column for each parameter, got a "
            f"{type(cases).__name__}"
        )
    index = cases.index
    dim = CASE if zipped or index.name is None else str(index.name)
    columns = [(str(name), column) for name, column in cases.items()]
    columns += [
        (name, index.get_level_values(name))
        for name in index.names
        if isinstance(name, str) and _is_parameter(family, name) and name not in cases
    ]
    for name, column in columns:
        if name in axes.varied or name in axes.labels:
            raise InputError(f"cases has two columns called {name!r}")
        if _is_parameter(family, name):
            if (gaps := np.asarray(column.isna())).any():
                raise InputError(f"cases has no {name} in the row {index[gaps].tolist()[0]!r}")
            axes.varied[name] = Along((dim,), _flat(name, _checked(family, name, column.tolist())))
            continue
        absent = [each for each in (*family.defaults, START) if each not in cases]
        if meant := misspelt(name, absent):
            raise InputError(
                f"the column {name!r} of cases is no parameter. Did you mean {meant!r}? If it is "
                "a label, rename it."
            )
        axes.labels[storable_name(name)] = Along((dim,), _storable(column))
    if not axes.varied:
        raise InputError(
            f"no column of cases is a parameter, got {list(cases.columns)}. Head them with some "
            f"of: load1, load2, {', '.join(family.defaults)}."
        )
    if dim in axes.labels:
        axes.labels[f"input_{dim}"] = axes.labels.pop(dim)
    if numeric := [name for name, label in axes.labels.items() if label.values.dtype.kind == "f"]:
        note = f"not parameters, so carried along as labels: {', '.join(numeric)}"
        warnings.warn(note, stacklevel=_CALLER)
    _add_index(axes, dim, index)


def _add_index(axes: Axes, dim: str, index: "pd.Index") -> None:
    if index.nlevels == 1:
        axes.labels[dim] = Along((dim,), _storable(index))
        return
    names = [f"level_{i}" if name is None else str(name) for i, name in enumerate(index.names)]
    axes.levels[dim] = names
    for level, name in enumerate(names):
        axes.labels[name] = Along((dim,), _storable(index.get_level_values(level)))


def storable_name(text: str) -> str:
    """netCDF takes a slash for a folder, and lists coordinates with spaces between them."""
    return re.sub(r"[/\s]+", "_", text).strip(".")


def _storable(labels: object) -> np.ndarray:
    """Labels in a type that result files can hold: numbers, times or text."""
    import pandas as pd

    values = np.asarray(labels)
    if values.dtype.kind != "O":
        return values
    texts = np.vectorize(str, otypes=[object])(values)
    return np.where(pd.isna(values), np.nan, texts)


def _series_as_arrays(
    axes: Axes, given: Mapping[str, object], zipped: bool
) -> Mapping[str, object]:
    """Series that share a named index share a dimension. Other series count as lists."""
    series = {name: x for name, x in given.items() if is_instance(x, "pandas", "Series")}
    if not series:
        return given
    index, *others = (each.index for each in series.values())
    if not all(index.equals(other) and index.names == other.names for other in others):
        return given
    if zipped and CASE not in axes.labels and CASE not in axes.levels:
        _add_index(axes, CASE, index)
    elif others and not zipped and any(name is not None for name in index.names):
        import xarray as xr

        _add_index(axes, dim := CASE if index.name is None else str(index.name), index)
        return {
            **given,
            **{name: xr.DataArray(x.to_numpy(), dims=dim) for name, x in series.items()},
        }
    elif others and not zipped and all(x.name is not None for x in series.values()):
        warnings.warn(
            f"{' and '.join(series)} look like columns of one table, but every combination of "
            "them is run. For one member per row, give the table as cases=, or set grid=False.",
            stacklevel=_CALLER,
        )
    return given


def _aligned(family: Family, arrays: "dict[str, xr.DataArray]") -> "dict[str, xr.DataArray]":
    """Sort the arrays' labels into one order. Arrays that only stand for a list are left out."""
    if not arrays:
        return {}
    import xarray as xr

    dims = [str(dim) for array in arrays.values() for dim in array.dims]
    # In `load1=result.load2`, the array's dimension says nothing about the new sweep.
    borrowed = {
        d for d in dims if dims.count(d) == 1 and (d == _UNNAMED or _is_parameter(family, d))
    }
    arrays = {name: x for name, x in arrays.items() if x.ndim > 1 or not borrowed >= set(x.dims)}
    try:
        aligned = xr.align(*arrays.values(), join="inner")
    except ValueError as error:
        raise InputError(f"{' and '.join(arrays)} do not broadcast: {error}") from None
    for (name, array), kept in zip(arrays.items(), aligned, strict=True):
        for dim in array.dims:
            if kept.sizes[dim] != array.sizes[dim]:
                raise InputError(
                    f"{name} has labels along {dim!r} that another array lacks. To run every "
                    "combination, give their dimensions different names."
                )
    return dict(zip(arrays, aligned, strict=True))


def _from_array(axes: Axes, family: Family, name: str, array: "xr.DataArray") -> tuple[str, Along]:
    if not array.size:
        raise InputError(f"{name} is empty; give at least one value")
    if ENGINE in array.dims:
        name = "load" if name == "loads" else name
        array = _by_engine(family, name, array)
    for label, coordinate in array.coords.items():
        dims = tuple(map(str, coordinate.dims))
        # An array that was cut from a result brings that result's parameters along.
        if not dims or ENGINE in dims or _is_parameter(family, str(label)):
            continue
        if label in array.dims:
            _add_index(axes, str(label), array.get_index(label))
        else:
            axes.labels[str(label)] = Along(dims, _storable(coordinate.values))
    return name, Along(tuple(map(str, array.dims)), _checked(family, name, array.values))


def _by_engine(family: Family, name: str, array: "xr.DataArray") -> "xr.DataArray":
    if name not in family.per_engine:
        _checked(family, name, array.values)  # refuses an unknown name first
        raise InputError(f"{name} is one number for a system, so it has no dimension {ENGINE!r}")
    if array.sizes[ENGINE] != family.engines:
        raise InputError(
            f"{name} has {array.sizes[ENGINE]} values along {ENGINE!r}, but the system has "
            f"{family.engines} engines, one for each of its loads"
        )
    numbered = ENGINE in array.coords and array[ENGINE].dtype.kind in "iuf"
    return (array.sortby(ENGINE) if numbered else array).transpose(..., ENGINE)


def _require_distinct_names(axes: Axes, family: Family) -> None:
    """Refuse names under which a result's coordinates would be untrue."""
    for dim in axes.sizes():
        if _is_parameter(family, dim) and (
            dim not in axes.varied or axes.varied[dim].dims != (dim,)
        ):
            raise InputError(
                f"the dimension {dim!r} has the name of a parameter that does not run along it "
                f"alone; rename it, as with .rename({dim}='other')"
            )
    for name in (*axes.varied, *axes.fixed):
        base = name if name == START else family.split(name).base
        whole = axes.varied.get(base)
        if name != base and whole and ENGINE in whole.dims:
            raise InputError(f"{name} is given twice: on its own, and as a part of {base}")
