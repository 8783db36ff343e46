"""Write a dataset as CSV: one row per member, and one column per engine where there are engines."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..._checks import InputError
from ...model.arrays import Mask
from ...solve.results import Diagnostics
from . import metadata

_TRUTHS = {name for name, kind in Diagnostics.__annotations__.items() if kind is Mask}
_CELLS_AT_ONCE = 2**20  # bounds the memory that the text takes
# A spreadsheet takes text that begins with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n", "'", "＝", "＋", "－", "＠")


def as_text(text: str) -> str:
    """Text that a spreadsheet will not evaluate."""
    return f"'{text}" if text.startswith(_FORMULA) or text.lstrip().startswith(_FORMULA) else text


def headers_of(name: str, dims: tuple[str, ...] | list[str], engines: object) -> list[str]:
    """The columns that hold a variable."""
    if "engine" in dims:
        return [as_text(f"{name}{number}") for number in np.ravel(np.asarray(engines))]
    return [as_text(name)]


def write_csv(result: xr.Dataset, path: Path) -> None:
    described = _described(result)
    (key, pieces), sizes = metadata.encode(described), described["sizes"]
    headers = [
        header
        for name, about in described["variables"].items()
        for header in headers_of(name, about["dims"], described["engine"])
    ]
    headers += [metadata.ROW_COLUMN, metadata.COLUMN, *pieces]
    if clashes := list(pd.Index(headers)[pd.Index(headers).duplicated()]):
        raise InputError(f"two columns would be headed {clashes[0]!r}; rename one, or save as .nc")
    rows = math.prod(sizes.values())
    if not rows:
        raise InputError("the result is empty, so a CSV file would have no rows; save it as .nc")
    at_once = max(_CELLS_AT_ONCE // len(headers), 1)
    with open(path, "w", encoding="utf-8", newline="") as file:
        for first in range(0, rows, at_once):
            index = np.arange(first, min(first + at_once, rows))
            # Empty cells below the pieces would make `dropna` remove those columns, or every row.
            columns = [*_columns(result, sizes, index), index, key, *["0"] * len(pieces)]
            pd.DataFrame(dict(zip(headers, columns, strict=True))).to_csv(
                file, header=not first, index=False, na_rep="nan", lineterminator="\r\n"
            )


def _described(result: xr.Dataset) -> metadata.Metadata:
    widest_first = sorted(result.data_vars.values(), key=lambda variable: -variable.ndim)
    dims = [*(dim for variable in widest_first for dim in variable.dims), *result.dims]
    variables = {}
    for name, variable in _variables(result):
        is_text = variable.dtype.kind in "OUT"
        variables[name] = metadata.Variable(
            dims=list(map(str, variable.dims)),
            dtype="str" if is_text else variable.dtype.name,
            attrs=variable.attrs,
            coordinate=name in result.coords,
        )
        if is_text and variable.isnull().any():
            variables[name]["missing"] = True
    has_engines = "engine" in result.coords or "engine" in result.dims
    return metadata.Metadata(
        attrs=result.attrs,
        sizes={str(dim): result.sizes[dim] for dim in dims if dim != "engine"},
        engine=result["engine"].values.tolist() if has_engines else None,
        variables=variables,
    )


def _variables(result: xr.Dataset) -> list[tuple[str, xr.Variable]]:
    names = [name for name in (*result.coords, *result.data_vars) if name != "engine"]
    return [(str(name), result.variables[name]) for name in names]


def _columns(result: xr.Dataset, sizes: dict[str, int], index: np.ndarray) -> Iterator[np.ndarray]:
    along = np.unravel_index(index, tuple(sizes.values())) if sizes else ()
    places = dict(zip(sizes, along, strict=True))
    for name, variable in _variables(result):
        variable = variable.transpose(..., "engine", missing_dims="ignore")
        width = variable.sizes.get("engine", 1)
        place = tuple(places[str(dim)] for dim in variable.dims if dim != "engine")
        values = np.reshape(variable.values[place], (-1, width))
        cells = _readable(name, variable, values)
        if not place and cells.dtype.kind == "f":
            cells = cells.astype(str).astype(object)  # formatted once, and not on every row
        yield from np.broadcast_to(cells, (len(index), width)).T


def _readable(name: str, variable: xr.Variable, values: np.ndarray) -> np.ndarray:
    """Write flags and truth values as words, also where holes have turned them into floats."""
    if values.dtype.kind in "OUT":
        texts = np.where(pd.isna(values), "", values.astype(object))
        return np.vectorize(lambda text: as_text(str(text)), otypes=[object])(texts)
    if "flag_meanings" in variable.attrs:
        words = zip(
            variable.attrs["flag_values"], variable.attrs["flag_meanings"].split(), strict=True
        )
    elif values.dtype.kind == "b" or (name in _TRUTHS and values.dtype.kind == "f"):
        words = zip((0, 1), ("false", "true"), strict=True)
    else:
        return values
    cells = values.astype(object)
    for value, word in words:
        cells[values == value] = word
    return cells
