"""Edge lists: two engines and perhaps a weight on each row."""

import os
import warnings

import numpy as np

from ..model.network import Network, from_edges
from .headers import Header
from .table import Dialect, read_table

_NAMES = {
    "source": ("source", "from", "i", "u", "a", "first", "engine1", "node1"),
    "target": ("target", "to", "j", "v", "b", "second", "engine2", "node2"),
    "weight": ("weight", "w", "strength"),
}


def _recognise(header: Header) -> str | None:
    return next((name for name, keys in _NAMES.items() if header.key in keys), None)


def read_edges(path: str | os.PathLike[str], size: int, dialect: Dialect | None = None) -> Network:
    """Read a network of `size` engines.

    Engines count from 1, or from 0 if the file names an engine 0. An edge may be listed in one
    direction or in both.
    """
    table = read_table(path, _recognise, dialect or Dialect())
    width = max(len(row.cells) for row in table.rows)
    if table.columns:
        hint = "Name the columns source, target and weight."
        columns = [table.require("source", hint), table.require("target", hint)]
        if "weight" in table.columns:
            columns.append(table.columns["weight"])
        elif width > 2:
            warnings.warn(f"{path} has no column named weight, so all weights are 1", stacklevel=2)
    elif width in (2, 3):
        columns = list(range(width))
    else:
        raise table.error(f"an edge list has 2 or 3 columns, not {width}", table.rows[0].number)
    values = table.numbers(columns)
    ends, weights = values[:2], values[2] if len(values) > 2 else np.ones(len(table.rows))
    lowest = 0 if (ends == 0).any() else 1
    unknown = (ends != np.round(ends)) | (ends < lowest) | (ends >= lowest + size)
    if unknown.any():
        row, side = np.argwhere(unknown.T)[0]
        raise table.error(
            f"unknown engine {ends[side, row]:g}; the {size} engines are numbered {lowest} to "
            f"{lowest + size - 1}",
            table.rows[row].number,
            columns[side],
        )
    edges: dict[tuple[int, int], float] = {}
    for row, (first, second), weight in zip(
        table.rows, ends.T.astype(int).tolist(), weights, strict=True
    ):
        known = edges.setdefault((min(first, second), max(first, second)), weight)
        if known != weight:
            raise table.error(
                f"the network must be symmetric, but the edge {first}-{second} has the weights "
                f"{known:g} and {weight:g}",
                row.number,
                columns[-1],
            )
    if lowest and ends.max() < size:
        warnings.warn(
            f"{path} names neither engine 0 nor engine {size}; it is read as counting from 1, "
            f"which leaves engine {size} uncoupled",
            stacklevel=2,
        )
    pairs = np.array(list(edges)) - lowest
    return from_edges(pairs[:, 0], pairs[:, 1], list(edges.values()), size)
