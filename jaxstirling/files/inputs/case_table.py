"""Tables with one member of a sweep on each row."""

import functools
import os
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..._checks import InputError, misspelt, one_of
from ...ensemble.members.axes import storable_name
from ...ensemble.members.family import Family
from ...model.starts import STARTS
from ...tables.document import Dialect
from ...tables.headers import Header, name_key
from ...tables.reader import Schema, read_table
from ...tables.table import Table
from ...tables.totals import drop_totals
from ..datasets.metadata import is_own_column
from .earlier_run import computed_columns, is_result

_OTHER_NAMES = {"k": "coupling", "dt": "delta_t", "start": "start"}
# As the pictures label their axes: a name, and then its symbol.
_OTHER_NAMES |= dict.fromkeys(("couplingk", "couplingstrength", "couplingstrengthk"), "coupling")
_OTHER_NAMES |= dict.fromkeys(("temperaturedifference", "temperaturedifferencedeltat"), "delta_t")


class Cases(NamedTuple):
    values: dict[str, np.ndarray]  # parameters, and perhaps "start"
    labels: dict[str, list[str]]  # the other columns, as text


def open_cases(path: str | os.PathLike[str], parameters: Iterable[str], dialect: Dialect) -> Table:
    names = {name_key(name): name for name in parameters} | _OTHER_NAMES

    def recognise(header: Header) -> str | None:
        key, engine = _numbered(header)
        name = names.get(key)
        return None if name is None or (name == "start" and engine) else name + engine

    table = read_table(path, dialect, Schema(recognise))
    if not set(table.columns) - {"start"}:
        raise table.lacks(
            "a parameter", f"Head the columns with some of: load1, load2, {', '.join(parameters)}."
        )
    _refuse_misspellings(table, names)
    return table


def _numbered(header: Header) -> tuple[str, str]:
    """A header's key, and the engine's number that follows it, if any."""
    stem = header.key.rstrip("0123456789")
    return stem, header.key[len(stem) :]


def _refuse_misspellings(table: Table, names: dict[str, str]) -> None:
    """A misspelt parameter would be carried along as a label, and its default used in its place."""
    absent = [key for key, name in names.items() if name not in table.columns]
    computed = computed_columns(table)
    for column, header in enumerate(table.headers):
        stem, engine = _numbered(header)
        if table.names[column] or header.text in computed or not (near := misspelt(stem, absent)):
            continue
        if (meant := names[near] + engine) not in table.columns:
            problem = f"unknown parameter. Did you mean {meant!r}? If it is a label, rename it."
            raise table.error(problem, table.header_row, column)


def read_cases(table: Table, family: Family, note: str = "") -> Cases:
    """The table's values in the family's units, each checked against its range."""
    numeric = {name: column for name, column in table.columns.items() if name != "start"}
    drop_totals(table, list(numeric.values()))
    values: dict[str, np.ndarray] = {}
    for name, numbers in zip(numeric, table.numbers(list(numeric.values())), strict=True):
        column = numeric[name]
        try:
            base, _ = family.split(name)
        except InputError as error:
            raise table.error(str(error), table.header_row, column) from None
        unit = table.header(column).unit
        if base == "coupling" and unit in ("K", "k"):  # this K is no kelvin, but its symbol
            table.headers[column] = table.headers[column]._replace(unit=None)
        if base == "top_temperature" and unit and name_key(unit) not in ("k", "kelvin"):
            raise table.error("give this temperature in K", table.header_row, column)
        values[name] = numbers * table.scale(column, family.unit_of(base))
        _check(table, column, values[name], functools.partial(family.checked, name))
    if "start" in table.columns:
        column = table.columns["start"]
        values["start"] = starts = np.array([cell.lower() for cell in table.texts(column)])
        _check(table, column, starts, lambda part: [one_of("start", str(s), STARTS) for s in part])
    labels = _labels(table, family)
    table.accept(f"{len(table.rows):,} cases", table.columns, note)
    return Cases(values, labels)


def _check(
    table: Table, column: int, values: np.ndarray, check: Callable[[np.ndarray], object]
) -> None:
    """Check a column at once, and look for the row only if that fails."""
    try:
        check(values)
    except InputError:
        for number, row in enumerate(table.rows):
            try:
                check(values[number : number + 1])
            except InputError as error:
                raise table.error(str(error), row.number, column) from None


def _labels(table: Table, family: Family) -> dict[str, list[str]]:
    taken = {*family.defaults, "case", "engine", "metadata", "start"}
    from_result, computed = is_result(table), computed_columns(table)
    labels: dict[str, list[str]] = {}
    unexpected = []
    for column, header in enumerate(table.headers):
        texts = table.texts(column)
        if table.names[column] or (from_result and is_own_column(header.text)) or not any(texts):
            continue
        name = storable_name(header.text) or f"column{column + 1}"
        name = f"input_{name}" if header.text in computed else name
        while name.rstrip("0123456789") in taken or name in labels:
            name = f"input_{name}"
        labels[name] = texts
        # Warn of a column that may be meant as a parameter, but not of an index or an old result.
        if (header.key or column) and header.text not in computed:
            unexpected.append(name)
    plain = all(text.isascii() for texts in labels.values() for text in texts)
    if table.sheet.guessed_encoding and not plain:
        table.doubts.append(
            "it is not UTF-8, so its text was read as Windows-1252; if labels look wrong, give "
            "--encoding"
        )
    if unexpected:
        table.doubts.append(f"not parameters, so carried along as text: {', '.join(unexpected)}")
    return labels
