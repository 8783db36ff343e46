"""The settings of a sweep whose result is given back as a table of cases."""

import json
from typing import NamedTuple

import numpy as np

from ...model.coupling_laws import SINE
from ...model.loads import CONSTANT
from ...model.network import Network, from_edges
from ...model.starts import STARTS
from ...model.state import State
from ...tables.table import Table
from ..datasets.metadata import COLUMN, ROW_COLUMN, Metadata, conflict, decode


class EarlierRun(NamedTuple):
    """The settings that decided a result, and that none of its columns holds."""

    start: str | State | list[str] | None  # a list has one for each row; `None` if a column has it
    network: Network | None
    engines: int
    model: str
    si: bool
    load_law: str
    coupling_law: str


def is_result(table: Table) -> bool:
    """Whether `save` wrote the table. A user's own may have a column of the same name."""
    headers = [header.text for header in table.headers]
    return COLUMN in headers and (ROW_COLUMN in headers or "converged" in headers)


def computed_columns(table: Table) -> set[str]:
    """The headers under which the table holds a sweep's results, if it is one."""
    computed = {
        name
        for description in _descriptions(table)[1].values()
        for name, about in description["variables"].items()
        if not about["coordinate"]
    }
    headers = (header.text for header in table.headers)
    return {text for text in headers if {text, text.rstrip("0123456789")} & computed}


def _descriptions(table: Table) -> tuple[list[str], dict[str, Metadata]]:
    """Each row's key, and the description that each key stands for."""
    if not is_result(table):
        return [], {}
    headers = [header.text for header in table.headers]
    keys = table.texts(headers.index(COLUMN))
    try:
        return keys, decode(keys, headers)
    except ValueError as error:
        problem = f"the result's settings are damaged ({error})"
        raise table.error(problem, None, headers.index(COLUMN)) from None


def earlier_run(table: Table) -> EarlierRun | None:
    """The settings, if the table is a sweep's result."""
    cells, descriptions = _descriptions(table)
    settings = {cell: each["attrs"] for cell, each in descriptions.items()}
    if cells and not settings:
        table.doubts.append(f"the column {COLUMN} is empty, so the result's start is not known")
    if not settings or any(each.get("kind") != "sweep" for each in settings.values()):
        return None
    if key := conflict(descriptions.values()):
        raise table.error(f"it joins results that differ in their {key}; run each on its own")

    first, starts = next(iter(settings.values())), {each["start"] for each in settings.values()}
    start: str | State | list[str] | None
    if "start" in table.columns or starts == {"varied"}:
        start = None
    elif len(starts) == 1:
        start = first["start"] if first["start"] in STARTS else State(**json.loads(first["start"]))
    elif starts <= set(STARTS) and all(cells):
        start = [settings[cell]["start"] for cell in cells]
    else:
        raise table.error("it joins results that differ in their start; add a column 'start'")
    network = None
    if first["network"] != "all-to-all":
        one, other, weight = np.reshape(json.loads(first["network"]), (-1, 3)).T
        network = from_edges(one - 1, other - 1, weight, first["engines"])
    return EarlierRun(
        start,
        network,
        first["engines"],
        first["model"],
        first["unit_system"] == "SI",
        first.get("load_law", CONSTANT.name),
        first.get("coupling_law", SINE.name),
    )
