"""Edge lists: two nodes, by number or by name, and perhaps a weight on each row."""

import ast
import itertools
import re
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ..._checks import InputError, listed, shortened
from ..cells import Row, counts_rows, is_number, whole
from ..document import Sheet
from ..reader import Schema, find_table
from ..table import Table
from .nodes import MatrixEntries, Nodes, key_to, positions

_NAMES = {
    "source": ("source", "src", "from", "i", "u", "a", "first", "node1"),
    "target": ("target", "dst", "dest", "destination", "to", "j", "v", "b", "second", "node2"),
    "weight": ("weight", "weights", "w", "strength"),
}
_ENDS = ("source", "target")
_MISSING = ("", "NA", "NaN", "nan", "#N/A")
# NetworkX ends each line of an edge list with a dictionary of the edge's attributes.
_DICTIONARY = re.compile(r"(?<=[\s,;|])\{(?:['\"].*)?\}(?=[ \t]*$)", re.MULTILINE)


def read_edges(sheets: list[Sheet], bare: Table, nodes: Nodes) -> MatrixEntries:
    """Read an edge list. `bare` is its rows with none taken for a header.

    Numbered nodes count from 1, or from 0 if the file names a node 0. An edge may be listed in
    one direction or in both.
    """
    meanings = {key: name for name, keys in _NAMES.items() for key in keys}
    meanings |= {f"{nodes.noun}1": "source", f"{nodes.noun}2": "target"}
    schema = Schema(lambda header: meanings.get(header.key), required=_ENDS)
    table = find_table(sheets, schema)
    if not _has_sure_header(table) and _names_start(bare) is not None:
        table = _table_of_names(bare, schema, nodes)
    columns = _columns(table.checked(), nodes)
    ends = [columns[name] for name in _ENDS]

    if any(is_number(row.cell(column)) for row in table.rows for column in ends):
        _weigh_first_row(table, nodes)
        _weigh_first_column(table, ends, nodes)
        pairs, note = _numbered(table, ends, nodes)
    else:
        pairs, note = _named(table, ends, nodes)
    if len(pairs) == nodes.size and (pairs[:, 0] == pairs[:, 1]).any() and not table.wanted:
        table.doubts.append(
            "it is read as a list of edges, one of which joins a node to itself. As a "
            "matrix it would have to be complete and symmetric."
        )
    weights = np.ones(len(table.rows))
    if "weight" in columns:
        weights = table.numbers([columns["weight"]])[0]

    edges: dict[tuple[int, int], float] = {}
    for row, (a, b), weight in zip(table.rows, pairs.tolist(), weights.tolist(), strict=True):
        known = edges.setdefault((min(a, b), max(a, b)), weight)
        if known != weight:
            edge = "-".join(map(row.cell, ends))
            problem = f"the edge {edge} has the weights {known:g} and {weight:g}"
            raise table.error(
                f"the network must be symmetric, but {problem}", row.number, columns["weight"]
            )
    table.accept("1 edge" if len(edges) == 1 else f"{len(edges):,} edges", columns, note)
    low, high = np.array(list(edges)).T
    return MatrixEntries(np.r_[low, high], np.r_[high, low], np.tile(list(edges.values()), 2))


def _has_sure_header(table: Table) -> bool:
    """Whether the header names both ends, and cannot be an edge between nodes such as A and B."""
    if not set(_ENDS) <= set(table.names):
        return False
    ends = [table.names.index(name) for name in _ENDS]
    cells = {row.cell(column) for row in table.rows for column in ends}
    headers = [table.headers[column] for column in ends]
    return any(map(is_number, cells)) or all(
        len(header.key) > 1 and header.text not in cells for header in headers
    )


def _names_start(bare: Table) -> int | None:
    """The first of two columns of names, which may follow the rows' numbers."""
    for first in (0, 1):
        cells = [bare.rows[-1].cell(first), bare.rows[-1].cell(first + 1)]
        if all(cells) and not any(map(is_number, cells)):
            return first
    return None


def _table_of_names(bare: Table, schema: Schema, nodes: Nodes) -> Table:
    """Among names, only the content shows whether the first row is a header."""
    start = _names_start(bare) or 0
    bare.rows = list(itertools.dropwhile(lambda row: len(row.cells) < 2, bare.rows))
    first, *rest = bare.rows
    if not rest:
        return bare
    if len(first.cells) == len(rest[-1].cells) - 1 and start:  # R's row names have no header
        bare.take_header(["", *first.cells], schema.recognise)
        return bare
    own = set(first.cells[start : start + 2])
    others = {cell for row in rest for cell in row.cells[start : start + 2]}
    if _kinds(first) != _kinds(rest[-1]) or (not own & others and len(own | others) > nodes.size):
        bare.take_header(first.cells, schema.recognise)
    elif not own & others:
        bare.doubts.append(f"row {first.number} is read as an edge, but may be a header")
    return bare


def _kinds(row: Row) -> list[bool]:
    return [is_number(cell) for cell in row.cells]


def _columns(table: Table, nodes: Nodes) -> dict[str, int]:
    """Find the ends and the weight by their headers or, unless both ends have one, by order."""
    columns = table.columns
    spare = [column for column in table.filled if column not in columns.values()]
    if set(_ENDS) <= set(columns):
        if spare and "weight" not in columns:
            table.doubts.append("there is no column named weight, so all weights are 1")
        return columns
    missing = [name for name in _NAMES if name not in columns]
    beside_names = len(spare) > 2 and not any(map(is_number, table.texts(spare[1])))
    if (len(spare) > len(missing) or beside_names) and counts_rows(table.texts(spare[0])):
        spare.pop(0)
    if not len(set(_ENDS) - set(columns)) <= len(spare) <= len(missing):
        if columns:
            lacking = next(name for name in _ENDS if name not in columns)
            raise table.lacks(lacking, "Name the columns source, target and weight.")
        raise table.error(
            f"an edge list has 2 or 3 columns, and a matrix of {nodes.size} {nodes.noun}s has "
            f"{nodes.size} rows and columns; this has {len(table.rows)} rows of {len(spare)}",
            table.rows[0].number,
        )
    return columns | dict(zip(missing, spare, strict=False))


def _weigh_first_row(table: Table, nodes: Nodes) -> None:
    """A first row of 0, 1 is an edge, or the header that pandas gives to unnamed columns."""
    # Spaces are the delimiter of NetworkX and NumPy, whose lists often begin with this edge.
    if not table.starts_like_pandas or table.delimiter == " ":
        return
    first, *rest = table.rows
    pairs = [{whole(row.cell(0)), whole(row.cell(1))} for row in rest]
    named = set().union(*pairs)
    has_weights = table.width > 2
    repeats = [row for row, pair in zip(rest, pairs, strict=True) if pair == {0, 1}]
    contradicted = has_weights and any(whole(row.cell(2)) != 2 for row in repeats)
    if named == set(range(1, nodes.size + 1)) or contradicted:
        table.take_header(first.cells, None)
        table.doubts.append(
            "the first row does not fit as an edge, so it is taken for a header as pandas "
            "writes one"
        )
    elif not repeats and ({0, 1} <= named or has_weights):
        table.doubts.append(
            f"the first row may be a header, as pandas writes one, but is read as the edge 0-1. "
            f"Put source{table.delimiter}target in its place or above it."
        )


def _weigh_first_column(table: Table, ends: list[int], nodes: Nodes) -> None:
    """A first column that counts holds the rows' numbers, or one end of each edge of a chain."""
    if table.width != 3 or not counts_rows(table.texts(0)):
        return
    if table.counted_rows and _is_simple_graph(table, (0, 1), nodes):
        raise table.error(
            "it is ambiguous whether the first column numbers the rows or the last holds "
            "weights; give each column a header",
            table.header_row,
        )
    if ends == [0, 1] and not table.wanted and _is_simple_graph(table, (1, 2), nodes):
        table.doubts.append(
            "the first column may number the rows, but is read as one end of each edge. Name "
            "the columns source, target and weight."
        )


def _is_simple_graph(table: Table, ends: Sequence[int], nodes: Nodes) -> bool:
    """Whether two columns of integers name every node, and have no loop and no edge twice."""
    cells = [[row.cell(column) for column in ends] for row in table.rows]
    if not all(cell.isdecimal() for pair in cells for cell in pair):
        return False
    edges = {frozenset(map(int, pair)) for pair in cells}
    named = set().union(*edges)
    complete = any(named == set(range(first, first + nodes.size)) for first in (0, 1))
    return complete and len(edges) == len(cells) and all(len(edge) == 2 for edge in edges)


def _numbered(table: Table, ends: list[int], nodes: Nodes) -> tuple[Int[np.ndarray, "row 2"], str]:
    """The rows' nodes counted from 0, and a note on the counting."""
    numbers: Float[np.ndarray, "2 row"] = table.numbers(ends)
    size, noun = nodes.size, nodes.noun
    lowest = 0 if (numbers == 0).any() else 1
    unknown = (numbers != np.round(numbers)) | (numbers < lowest) | (numbers >= lowest + size)
    if unknown.any():
        row, side = np.argwhere(unknown.T)[0]
        raise table.error(
            f"unknown {noun} {numbers[side, row]:g}; the {size} {noun}s are numbered {lowest} to "
            f"{lowest + size - 1}",
            table.rows[row].number,
            ends[side],
        )
    if lowest and numbers.max() < size:
        table.doubts.append(
            f"it names neither {noun} 0 nor {noun} {size}; it is read as counting from 1, which "
            f"leaves {noun} {size} uncoupled"
        )
    return numbers.T.astype(int) - lowest, f"{noun}s count from {lowest}"


def _named(table: Table, ends: list[int], nodes: Nodes) -> tuple[Int[np.ndarray, "row 2"], str]:
    """As `_numbered`, for nodes that have names."""
    for row, column in itertools.product(table.rows, ends):
        if row.cell(column) in _MISSING:
            raise table.error("the value is missing", row.number, column)
    cells = [[row.cell(column) for column in ends] for row in table.rows]
    names = list(dict.fromkeys(itertools.chain(*cells)))
    if len(names) > nodes.size:
        raise table.error(
            f"it names {len(names)} {nodes.noun}s ({listed(names)}), but there are {nodes.size}"
        )
    places = positions(names, nodes, table.sheet.place)
    if len(names) < nodes.size and not nodes.names:
        table.doubts.append(
            f"it names only {len(names)} of the {nodes.size} {nodes.noun}s, which leaves the "
            "last uncoupled"
        )
    place = dict(zip(names, places, strict=True))
    pairs = np.array([[place[name] for name in pair] for pair in cells])
    return pairs, key_to(names, places, nodes)


def with_plain_weights(sheet: Sheet) -> Sheet:
    """The text with each dictionary replaced by its weight, which is 1 if it has none."""
    keys: set[object] = set()

    def weight(found: re.Match[str]) -> str:
        try:
            attributes = _attributes(found[0])
            keys.update(attributes)
            value = _number(attributes["weight"]) if "weight" in attributes else 1.0
        except (SyntaxError, ValueError, TypeError):
            row = sheet.content.count("\n", 0, found.start()) + 1
            raise InputError(
                f"{sheet.place}, row {row}: cannot read a weight from {shortened(found[0])}"
            ) from None
        return repr(value).replace(".", sheet.decimal or ".")

    content = _DICTIONARY.sub(weight, sheet.content)
    if keys and "weight" not in keys:
        warnings.warn(
            f"{sheet.place}: no attribute is named weight, so all weights are 1", stacklevel=2
        )
    return sheet._replace(content=content)


def _attributes(text: str) -> dict[object, ast.expr]:
    # NetworkX's own reader fails on the "np.float64(0.5)" that its writer produces.
    tree = ast.parse(text, mode="eval").body
    if not isinstance(tree, ast.Dict):
        raise ValueError(text)
    return {ast.literal_eval(k): v for k, v in zip(tree.keys, tree.values, strict=True) if k}


def _number(node: ast.expr) -> float:
    match node:
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np")), args=[inner]):
            return float(ast.literal_eval(inner))
    return float(ast.literal_eval(node))
