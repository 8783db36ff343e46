"""Results of many members, as arrays by name."""

import warnings
from typing import TypeAlias

import numpy as np

from ...model.arrays import NumPyOrJax, Tree
from ...solve.pool import map_members
from ...solve.results import DerivativeErrors, Performance, Solution

Columns: TypeAlias = dict[str, NumPyOrJax]  # with the member as last axis

OBSERVED = "observed "  # begins the column of a user's observable
ERROR = "_error"  # ends the column of a derivative's absolute error
SINGLE = "single_precision"  # a column that is left out where it is false throughout
_DIFFERENTIATED = ("efficiency", "power", "omega")


def columns_of(solution: Solution, places: dict[str, int | slice]) -> Columns:
    """Name a solution's arrays. `places` says which directions belong to which parameter."""
    columns = _named(solution.performance) | solution.diagnostics._asdict()
    columns["final_theta"], columns["final_omega"] = columns.pop("final_state")
    if not columns[SINGLE].any():
        del columns[SINGLE]
    if solution.derivatives is None or solution.derivative_errors is None:
        del columns["gradient_error"]
        return columns
    errors = _named(solution.derivative_errors)
    for result, derivatives in _named(solution.derivatives).items():
        if result in _DIFFERENTIATED or result.startswith(OBSERVED):
            derivatives = np.where(np.isnan(columns[result]), np.nan, derivatives)
            columns |= {derivative_name(result, x): derivatives[at] for x, at in places.items()}
        if result in errors:
            error = np.where(np.isnan(derivatives), np.nan, errors[result])
            columns |= {derivative_name(result, x) + ERROR: error[at] for x, at in places.items()}
    return columns


def derivative_name(result: str, parameter: str) -> str:
    return f"d_{result}_d_{parameter}"


def _named(performance: Performance | DerivativeErrors) -> Columns:
    columns = performance._asdict()
    observed = {OBSERVED + name: mean for name, mean in columns.pop("observed").items()}
    return columns | observed


def for_each_member(tree: Tree, members: int) -> Tree:
    """Repeat the values that all members share, so that each has its own."""
    return map_members(lambda x: np.broadcast_to(x, (*x.shape[:-1], members)), tree)


def place(results: Columns, columns: Columns, chunk: range) -> None:
    """Copy a chunk's results to their places among all members."""
    for name, column in columns.items():
        if name not in results:
            dtype = np.float64 if column.dtype.kind == "f" else column.dtype
            results[name] = np.zeros((*column.shape[:-1], chunk.stop), dtype)
        results[name][..., chunk.start :: chunk.step] = column


def mark_missing(results: Columns, names: dict[range, set[str]]) -> None:
    """Put NaN where a stored chunk lacked a result. `names` are the results that each chunk had."""
    everywhere = set.intersection(*names.values()) | {SINGLE}
    incomplete = [name for name in results if name not in everywhere]
    for name in incomplete:
        results[name] = results[name].astype(np.float64)
        for chunk in (chunk for chunk, own in names.items() if name not in own):
            results[name][..., chunk.start :: chunk.step] = np.nan
    if incomplete:
        warnings.warn(
            f"some of the checkpoint's chunks are from another version, which did not compute "
            f"{', '.join(incomplete)}; these are NaN there. A new folder computes all afresh.",
            stacklevel=5,
        )
