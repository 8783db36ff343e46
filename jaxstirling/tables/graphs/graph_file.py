"""Read a graph from a file: a Matrix Market file, a square table, or else a list of edges."""

import dataclasses
import io
import os
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._checks import InputError
from ..cells import Row, counts_rows, is_number
from ..document import Dialect, Sheet, open_sheets
from ..reader import find_table
from ..table import Table, log
from .edges import read_edges, with_plain_weights
from .nodes import MatrixEntries, Nodes, are_numbers, key_to, matrix_positions

_WIDEST_LIST = 3  # an edge list has two ends and a weight
_TRUTH = {"true": "1", "false": "0"}
# NetworkX also writes formats that are no tables. This is how each begins, and its reader's name.
_OTHER_FORMATS = {
    r"#.*\n# GMT .*\n": "read_adjlist",
    r"<\?xml[^>]*>\s*<graphml": "read_graphml",
    r"<\?xml[^>]*>\s*<gexf": "read_gexf",
    r"graph\s*\[": "read_gml",
    r"\*(?i:vertices|network)": "read_pajek",
}


def read_graph(path: str | os.PathLike[str], nodes: Nodes, dialect: Dialect) -> MatrixEntries:
    """Read an edge list or an adjacency matrix. The caller checks that it is symmetric."""
    sheets = open_sheets(path, dialect)
    first = sheets[0]
    if re.match("%%MatrixMarket", first.content, re.IGNORECASE):
        return _read_matrix_market(first, nodes)
    for start, reader in _OTHER_FORMATS.items():
        if re.match(start, first.content):
            raise InputError(
                f"{path} is neither an edge list nor a matrix. Read it with networkx.{reader}, "
                "and pass the graph or save it with networkx.write_edgelist."
            )
    sheets = [with_plain_weights(sheet) for sheet in sheets]
    bare = find_table(sheets, None)
    if not bare.rows:
        raise bare.error("there are no rows of numbers")
    return _read_matrix(bare, nodes) or read_edges(sheets, bare, nodes)


class _Square(NamedTuple):
    values: Float[np.ndarray, "node node"]
    rows: list[str] | None  # the labels
    columns: list[str] | None


def _read_matrix_market(sheet: Sheet, nodes: Nodes) -> MatrixEntries:
    from scipy import io as scipy_io
    from scipy import sparse

    try:
        text = io.BytesIO(sheet.content.encode() + b"\n")
        matrix = sparse.coo_array(scipy_io.mmread(text, spmatrix=False))
    except (ValueError, OverflowError, MemoryError) as error:
        raise InputError(f"{sheet.place} is a damaged Matrix Market file: {error}") from None
    _require_size(matrix.shape, nodes, sheet)
    log.info("Read %s: a %d × %d matrix", sheet.place, *matrix.shape)
    return MatrixEntries(matrix.row, matrix.col, matrix.data)


def _read_matrix(bare: Table, nodes: Nodes) -> MatrixEntries | None:
    """The matrix that a table holds, or `None` if it is more like a list of edges."""
    for labelled in (False, True):
        square = _square(bare, labelled)
        if square is None or not _is_matrix(square, bare, nodes):
            continue
        _require_size(square.values.shape, nodes, bare.sheet)
        rows, columns = matrix_positions(square.rows, square.columns, nodes, bare.sheet.place)
        labels = square.rows or square.columns
        note = key_to(labels, rows, nodes) if labels and not are_numbers(labels) else ""
        bare.accept(f"a {nodes.size} × {nodes.size} matrix", {}, note)
        i, j = np.nonzero(square.values)
        return MatrixEntries(np.array(rows)[i], np.array(columns)[j], square.values[i, j])
    return None


def _square(bare: Table, labelled: bool) -> _Square | None:
    """The square of numbers in the bottom right corner, if only labels and titles are left."""
    width = len(bare.rows[-1].cells)
    size = width - labelled
    body, above = bare.rows[-size:], bare.rows[:-size]
    if size < 2 or len(body) < size or any(len(row.cells) != width for row in body):
        return None
    header = above.pop() if above and len(above[-1].cells) in (size, width) else None
    if any(row.has_number for row in above):
        return None
    numbers = [
        Row(row.number, [_TRUTH.get(cell.lower(), cell) for cell in row.cells], width)
        for row in body
    ]
    distinct = {cell for row in numbers for cell in row.cells[labelled:]}
    if not all(map(is_number, distinct)):
        return None
    values = dataclasses.replace(bare, rows=numbers).numbers(list(range(labelled, width))).T
    row_labels = [row.cell(0) for row in body] if labelled and body[0].cell(0) else None
    column_labels = header.cells[-size:] if header else None
    if row_labels and column_labels and sorted(set(row_labels)) == sorted(column_labels):
        # Sorting a table moves its rows only.
        place = {label: column for column, label in enumerate(column_labels)}
        return _Square(values[:, [place[label] for label in row_labels]], row_labels, row_labels)
    return _Square(values, row_labels, column_labels)


def _is_matrix(square: _Square, bare: Table, nodes: Nodes) -> bool:
    values, size = square.values, len(square.values)
    symmetric = np.allclose(values, values.T, atol=0)
    hollow = not values.diagonal().any()
    if size > _WIDEST_LIST:
        is_numbered_list = counts_rows([row.cell(0) for row in bare.rows])
        return symmetric or hollow or not (square.columns or is_numbered_list)
    if size < _WIDEST_LIST:
        return symmetric and hollow and size == nodes.size
    # Three rows of three may be a matrix or a list. A list has no loop, and no pair twice.
    ends = np.sort(values[:, :2])
    like_list = (
        (ends % 1 == 0).all() and np.ptp(ends, 1).all() and len(np.unique(ends, axis=0)) == 3
    )
    could_be_matrix = size == nodes.size and (symmetric or hollow)
    return (symmetric and hollow) or (could_be_matrix and not like_list)


def _require_size(shape: tuple[int, ...], nodes: Nodes, sheet: Sheet) -> None:
    if shape != (nodes.size, nodes.size):
        raise InputError(
            f"{sheet.place} has the wrong size: it is a {shape[0]} × {shape[1]} matrix, and there "
            f"are {nodes.size} {nodes.noun}s"
        )
