"""Files with one load per engine."""

import itertools
import os
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._checks import listed
from ...tables.cells import Row, counts_rows, is_number, whole
from ...tables.document import Dialect
from ...tables.graphs.nodes import are_numbers
from ...tables.reader import Schema, read_table
from ...tables.table import Table
from ...tables.totals import drop_totals

_NAMES = dict.fromkeys(("load", "loads", "torque", "loadtorque"), "load") | dict.fromkeys(
    ("engine", "engines", "enginenumber", "engineno", "engineid", "enginename", "node"), "engine"
)
_SCHEMA = Schema(lambda header: _NAMES.get(header.key), required=("load",))
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+([eE].*)?")
_MOST_LISTED = 6  # loads in a summary


class LoadTable(NamedTuple):
    loads: Float[np.ndarray, " engine"]
    names: tuple[str, ...] = ()  # of the engines, if the table gives any


def read_loads(path: str | os.PathLike[str], unit: str, dialect: Dialect) -> LoadTable:
    """A column headed "load", or a bare column or row of numbers. `unit` is "N m" or "1"."""
    table = read_table(path, dialect, _SCHEMA)
    columns = table.columns
    if "load" not in columns:
        columns = _unnamed_columns(table)
    _point_out_gaps(table)
    drop_totals(table, [columns["load"]])
    loads = table.numbers([columns["load"]])[0] * table.scale(columns["load"], unit)
    names: tuple[str, ...] = ()
    if "engine" in columns:
        order, names = _engines(table, columns["engine"])
        loads = loads[order]
    elif columns["load"] > 0:
        _point_out_shuffled_index(table)
    shown = listed([f"{load:g}" for load in loads], _MOST_LISTED)
    table.accept(f"{len(loads):,} loads ({shown})", columns)
    return LoadTable(loads, names)


def _unnamed_columns(table: Table) -> dict[str, int]:
    """Find the loads where no header says "load". A row of them is turned into a column."""
    if table.starts_like_pandas and table.width == 1:
        table.doubts.append(
            "the 0 in the first row may be a header, as pandas writes one, but is read as the "
            "load of engine 1. Put the header 'load' in its place or above it."
        )
    elif table.starts_like_pandas and len(table.rows) == 2 and table.width > 2:
        table.take_header(table.rows[0].cells, None)
    filled = table.filled
    if len(filled) == 1 and not table.wanted:
        return {"load": filled[0]}
    if not all(header.is_index or is_number(header.text) for header in table.headers):
        raise table.lacks("load", "Head the column 'load'.")

    # "1,5e-5" may be two loads, a numbered load, or one with a decimal comma.
    joined = table.delimiter == "," and not table.headers and table.sheet.decimal is None
    if not (joined and all(_DECIMAL_COMMA.fullmatch(",".join(row.cells)) for row in table.rows)):
        if len(table.rows) == 1:
            row = table.rows[0]
            table.rows = [Row(row.number, [cell], 1) for cell in row.cells[filled[0] :]]
            table.headers = []
            return {"load": 0}
        # If some rows have only one cell, as in "1,5" above "2", the commas are decimal marks.
        complete = all(len(row.cells) == table.width for row in table.rows)
        if len(filled) == 2 and complete and counts_rows(table.texts(filled[0])):
            return {"load": filled[1]}
    raise table.error(
        "it is ambiguous which numbers are the loads; put the header 'load' above them",
        table.rows[0].number,
        0,
    )


def _point_out_gaps(table: Table) -> None:
    """In a lone column an empty row may be a load that is missing."""
    above = [table.units_row or table.header_row] if table.headers else []
    numbers = above + [row.number for row in table.rows]
    gaps = [a + 1 for a, b in itertools.pairwise(numbers) if b > a + 1]
    if gaps and len(table.filled) == 1 and sum(map(bool, table.rows[0].cells)) == 1:
        table.doubts.append(f"row {gaps[0]}: no load here, so the next row is the next engine's")


def _point_out_shuffled_index(table: Table) -> None:
    labels = table.texts(0)
    if are_numbers(labels) and labels != sorted(labels, key=lambda label: whole(label) or 0):
        table.doubts.append(
            f"the loads are taken in the order of the rows, not of {table.label(0)}. If that "
            "numbers the engines, head it 'engine'."
        )


def _engines(table: Table, column: int) -> tuple[list[int], tuple[str, ...]]:
    """The row of each engine, and the engines' names if they have no numbers."""
    labels, rows = table.texts(column), list(range(len(table.rows)))
    if not any(map(is_number, labels)):
        distinct = all(labels) and len(set(labels)) == len(labels)
        return rows, tuple(labels) if distinct else ()
    row_of: dict[int, int] = {}
    for row, label in enumerate(labels):
        if (number := whole(label)) is None or number in row_of:
            problem = "is no engine's number" if number is None else "has a load already"
            raise table.error(f"engine {label!r} {problem}", table.rows[row].number, column)
        row_of[number] = row
    if are_numbers(labels):
        return [row_of[number] for number in sorted(row_of)], ()
    if min(row_of) <= len(rows):
        absent = min(set(range(1, len(rows) + 1)) - set(row_of))
        raise table.error(f"there is no load for engine {absent}", table.header_row, column)
    table.doubts.append(
        f"{table.label(column)} does not count from 0 or 1, so the engines are in the order of "
        "the rows"
    )
    return rows, ()
