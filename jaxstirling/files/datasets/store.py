"""Store results as netCDF or CSV, and read them back."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from ..._atomic import replacing
from ..._checks import InputError, checked_path
from ...runtime import progress
from ..paths import DATA_SUFFIXES, writable

if TYPE_CHECKING:
    import xarray as xr

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_NEWEST_FORMAT = 3  # that `load` knows how to read


def save(result: object, path: str | os.PathLike[str]) -> None:
    """Write a result. The file appears whole or not at all.

    Args:
        result: A dataset, a `Trajectory`, an `Average`, a `Spectrum` or an `Optimum`, for netCDF
            (.nc) or CSV (.csv). Or a `Fit` or a `Rig`, for a rig file (.toml).
        path: The file, whose extension chooses the format.
    """
    import xarray as xr

    if not isinstance(result, xr.Dataset):
        # These load most of the package, which saving a dataset does not need.
        from ...lab.fit import Fit
        from ...lab.rig import Rig
        from ..rigs import save_rig
        from .conversion import as_dataset

        if isinstance(result, Fit):
            report = [repr(result), *(f"Caution: {note}" for note in result.warnings)]
            return save_rig(result.rig, path, comment="\n".join(report))
        if isinstance(result, Rig):
            return save_rig(result, path)
        result = as_dataset(result)
    if "format_version" not in result.attrs:
        raise InputError(
            "result must be a dataset from sweep, hysteresis, transitions or basins, with its "
            "attributes; this one has no format_version. Put them back with "
            "result.assign_attrs(original.attrs)."
        )
    path = writable(path, DATA_SUFFIXES)
    with progress.waiting("save"):
        progress.report(doing=f"writing {path.name}")
        write_dataset(result, path)


def write_dataset(result: "xr.Dataset", path: Path) -> None:
    """Write to a path that has been checked already, perhaps before a long computation."""
    result = _storable(result)
    with replacing(path, keep=True) as scratch:
        if path.suffix.lower() == ".csv":
            from .csv_writer import write_csv

            write_csv(result, scratch)
        else:
            # HDF5 can crash on a full disk, so it writes to memory and Python to the file.
            scratch.write_bytes(result.to_netcdf(engine="h5netcdf"))


def _storable(result: "xr.Dataset") -> "xr.Dataset":
    """The result with types that can hold its holes, as `where` and outer joins make them."""
    # An encoding from an earlier file would cast NaN back to an integer or a truth value.
    result = result.drop_encoding()
    # No format holds a MultiIndex. Its levels become plain coordinates.
    stacked = [
        dim for dim in result.dims if dim in result.indexes and result.indexes[dim].nlevels > 1
    ]
    result = result.reset_index(stacked) if stacked else result
    for name, variable in list(result.variables.items()):
        if variable.dtype.kind != "O" or name in result.indexes:
            continue
        missing = variable.isnull().values
        if not any(isinstance(value, str) for value in variable.values[~missing].flat):
            result[name] = variable.astype(float)
        elif missing.any():
            result.variables[name].encoding["_FillValue"] = ""
    return result


def load(path: str | os.PathLike[str]) -> "xr.Dataset":
    """Read a result that `save` or the command line wrote.

    A CSV file may have been sorted, filtered and saved again since, also as .xlsx.
    """
    path = checked_path("path", path)
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    with progress.waiting("load"):
        progress.report(doing=f"reading {path.name}")
        return _read(path)


def _read(path: Path) -> "xr.Dataset":
    import xarray as xr

    try:
        if path.suffix.lower() in _TABLE_SUFFIXES:
            from .csv_reader import ResultFile

            file = ResultFile(path)
            for description in file.descriptions.values():
                _require_known_format(description["attrs"], path)
            return file.dataset()
        result = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is no jaxstirling result ({error})") from None
    _require_known_format(result.attrs, path)
    return result.drop_encoding()


def _require_known_format(attributes: dict[str, int], path: Path) -> None:
    if "format_version" not in attributes or "jaxstirling_version" not in attributes:
        raise InputError(f"{path} is no jaxstirling result: it has no format version")
    if attributes["format_version"] > _NEWEST_FORMAT:
        raise InputError(
            f"{path} has format {attributes['format_version']}, and this version reads up to "
            f"{_NEWEST_FORMAT}; upgrade jaxstirling"
        )
