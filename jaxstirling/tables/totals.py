"""Rows that sum up the others, and so are no data."""

import re
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .cells import Row, is_number, readings
from .table import Table

Statistic: TypeAlias = Callable[[np.ndarray], float]

# Each statistic, after a pattern for the labels that stand for it.
_STATISTICS: dict[str, Statistic] = {
    "(grand |sub-?)?totals?|sum|summe|gesamt|somme|suma|σ|∑": np.sum,
    "mean|average|avg|mittel(wert)?|moyenne|promedio": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "count": len,
    "sd|std|stdev": lambda values: float(np.std(values, ddof=1)),
}
_LABEL = re.compile("|".join(_STATISTICS), re.IGNORECASE)
# The rows at the end that may be statistics: pandas' describe() gives eight.
_MOST_STATISTICS = 8
# A statistic is often shown to two or three digits only.
_ROUNDING = 0.02
# With no label to go by, a sum must be exact, and hold in enough cells not to be chance.
_EXACT, _LEAST_ROWS, _LEAST_COLUMNS = 1e-9, 3, 2


def drop_totals(table: Table, columns: list[int]) -> None:
    """Leave out the totals, means and the like of these columns, with a warning.

    A row may well be named "mean" or "max", so those words count only if the numbers agree.
    """
    labelled = [c for c in range(table.width) if c not in columns]
    kept: list[Row] = []
    dropped, suspect = [], []
    for index, row in enumerate(table.rows):
        if kept and (label := _label(row)):
            statistic = next(x for key, x in _STATISTICS.items() if re.fullmatch(key, label, re.I))
            at_end = index >= len(table.rows) - _MOST_STATISTICS
            is_total = statistic is np.sum and not any(label in row.cell(c) for c in columns)
            if is_total or (at_end and _agrees(row, kept, columns, statistic, _ROUNDING)):
                dropped.append(f"row {row.number} ({label!r})")
                continue
            if statistic is np.mean:
                suspect.append(f"row {row.number} is labelled {label!r}, but is read as data")
        kept.append(row)
    if dropped:
        table.doubts.append(f"left out as a summary of other rows: {', '.join(dropped)}")
    table.doubts += suspect[:1]
    table.rows = kept

    *above, last = kept
    if len(above) < _LEAST_ROWS or sum(bool(_value(last, c)) for c in columns) < _LEAST_COLUMNS:
        return
    nameless = any(_stands_out(last, above, column) for column in labelled)
    for word, statistic in (("sum", np.sum), ("mean", np.mean)):
        if _agrees(last, above, columns, statistic, _EXACT):
            fate = "is left out" if nameless else "is read as data; delete it if it is not"
            table.doubts.append(f"row {last.number} is the {word} of the rows above, and {fate}")
            table.rows = above if nameless else kept
            return


def _stands_out(last: Row, above: list[Row], column: int) -> bool:
    """Whether the last row alone has no label in a column, or no number."""
    return any(
        not has(last.cell(column)) and all(has(row.cell(column)) for row in above)
        for has in (bool, is_number)
    )


def _label(row: Row) -> str | None:
    """The name of a statistic, if the first, second or last cell is one."""
    words = (cell.rstrip(":. ") for cell in (row.cell(0), row.cell(1), row.cells[-1]))
    return next(filter(_LABEL.fullmatch, words), None)


def _value(row: Row, column: int) -> float | None:
    return next(iter(readings(row.cell(column)).values()), None)


def _agrees(
    row: Row, above: list[Row], columns: list[int], statistic: Statistic, tolerance: float
) -> bool:
    """Whether each number of the row is that statistic of the numbers above it."""
    stated = {c: value for c in columns if (value := _value(row, c)) is not None}
    for column, value in stated.items():
        values = np.array([x for each in above if (x := _value(each, column)) is not None])
        if len(values) < 2 or abs(statistic(values) - value) > tolerance * abs(value):
            return False
    return bool(stated)
