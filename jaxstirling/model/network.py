"""Who is coupled to whom, and how strongly."""

import math
import os
import re
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import InputError, is_traced, one_of, real_array

if TYPE_CHECKING:
    import pandas as pd

LAYOUTS = ("all-to-all", "chain", "ring", "star", "lattice")
_LATTICE = re.compile(r"lattice:(\d+)x(\d+)")
# The relative difference between A_ij and A_ji that rounding can explain: thousands of ulps.
_ASYMMETRY = 1e-12


class Network(eqx.Module):
    """Each edge once: engines `first[e] < second[e]`, counted from 0, and its weight."""

    first: Any
    second: Any
    weight: Any
    size: int = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"Network({self.size} engines, {self.first.shape[-1]} edges)"


def as_network(source: Any, size: int) -> Network | None:
    """Turn any accepted description into edges. `None` couples every pair."""
    if source is None:
        return None
    if isinstance(source, Network):
        _require_size(source.size, size)
        return source
    if is_path(source):
        return from_file(source, size)
    if isinstance(source, str):
        return _named(source, size)
    if hasattr(source, "tocoo"):
        return _from_sparse(source, size)
    if hasattr(source, "is_directed") and hasattr(source, "edges"):
        return _from_graph(source, size)
    if hasattr(source, "columns") and hasattr(source, "index"):
        return _from_frame(source, size)
    return _from_dense(source, size)


def require_known(source: object) -> None:
    """Refuse a name or a path that describes no network, whatever the number of engines."""
    if isinstance(source, (str, os.PathLike)) and is_path(source):
        if not os.path.exists(source):
            raise InputError(f"cannot read the network {source}: there is no such file")
    elif np.isscalar(source) and not _LATTICE.fullmatch(str(source)):
        one_of("network", source, LAYOUTS)


def with_edges(network: Network | None, size: int) -> Network:
    """The same network with its edges listed, even if it couples every pair."""
    return from_edges(*np.triu_indices(size, 1), 1, size) if network is None else network


def pair_weight(network: Network | None) -> Any:
    """A_12 of a pair."""
    return 1.0 if network is None else network.weight.sum()


def from_edges(first: Any, second: Any, weight: Any, size: int) -> Network:
    """Build a network from edges that are each listed once, in either direction."""
    first, second = np.asarray(first, np.int32), np.asarray(second, np.int32)
    weight = np.broadcast_to(real_array("network weight", weight), first.shape)
    low, high = np.minimum(first, second), np.maximum(first, second)
    order = np.lexsort((high, low))
    # A loop exerts no torque, since sin(θ − θ) = 0.
    order = order[(low != high)[order] & (weight != 0)[order]]
    return Network(low[order], high[order], weight[order], size)


def from_file(
    path: str | os.PathLike[str],
    size: int,
    encoding: str | None = None,
    decimal: str | None = None,
    names: tuple[str, ...] = (),
) -> Network:
    """Read an edge list or a matrix. `names` are the engines' names, if they have any."""
    # Imported here, since most programs never read one.
    from ..tables.document import Dialect
    from ..tables.graphs.graph_file import read_graph
    from ..tables.graphs.nodes import Nodes

    entries = read_graph(path, Nodes(size, "engine", names), Dialect(encoding, decimal))
    try:
        return _from_entries(entries.row, entries.column, entries.weight, size)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def is_path(source: object) -> bool:
    """Whether a description of a network is a file. A layout's name never is."""
    if isinstance(source, str):
        named = source in LAYOUTS or source.startswith("lattice:")
        return not named and ("." in source or os.sep in source or os.path.exists(source))
    return isinstance(source, os.PathLike)


def _named(name: str, size: int) -> Network | None:
    index = np.arange(size)
    if shape := _LATTICE.fullmatch(name):
        _require_size(int(shape[1]) * int(shape[2]), size)
        return _lattice(index.reshape(int(shape[1]), -1))
    match one_of("network", name, LAYOUTS):
        case "all-to-all":
            return None
        case "ring" if size > 2:
            return from_edges(index, np.roll(index, -1), 1, size)
        case "chain" | "ring":
            return from_edges(index[:-1], index[1:], 1, size)
        case "star":
            return from_edges(np.zeros(size - 1), index[1:], 1, size)
    rows = max(d for d in range(1, math.isqrt(size) + 1) if size % d == 0)
    if rows == 1 and size > 3:
        raise InputError(
            f"network 'lattice' needs rows × columns engines, and {size} is prime; "
            "use 'chain' or another number of engines"
        )
    return _lattice(index.reshape(rows, -1))


def _lattice(index: np.ndarray) -> Network:
    first = np.concatenate([index[:, :-1].ravel(), index[:-1].ravel()])
    second = np.concatenate([index[:, 1:].ravel(), index[1:].ravel()])
    return from_edges(first, second, 1, index.size)


def _from_dense(matrix: Any, size: int) -> Network:
    first_entries = jax.tree.leaves(matrix)[:1]
    if not is_traced(matrix) and np.asarray(first_entries).dtype == bool:
        matrix = np.multiply(matrix, 1)  # an adjacency matrix of True and False
    matrix = real_array("network", matrix)
    _require_square(matrix.shape, size)
    if is_traced(matrix):
        # Symmetry cannot be inspected here. NaN weights have the member flagged as failed.
        first, second = (index.astype(np.int32) for index in np.triu_indices(size, 1))
        upper, lower = matrix[first, second], matrix[second, first]
        symmetric = abs(upper - lower) <= _ASYMMETRY * abs(upper)
        return Network(first, second, jnp.where(symmetric, (upper + lower) / 2, jnp.nan), size)
    rows, columns = np.nonzero(matrix)
    return _from_entries(rows, columns, matrix[rows, columns], size)


def _from_frame(frame: "pd.DataFrame", size: int) -> Network:
    """Read a pandas adjacency table by its labels."""
    from ..tables.graphs.nodes import Nodes, matrix_positions

    _require_square(frame.shape, size)
    labels = list(frame.index), list(frame.columns)
    rows, columns = matrix_positions(*labels, Nodes(size, "engine"), "network")
    return _from_dense(frame.to_numpy()[np.ix_(np.argsort(rows), np.argsort(columns))], size)


def _from_sparse(matrix: Any, size: int) -> Network:
    _require_square(matrix.shape, size)
    entries = matrix.tocoo()
    return _from_entries(entries.row, entries.col, entries.data * 1, size)


def _from_graph(graph: Any, size: int) -> Network:
    """Read a NetworkX graph: nodes that are numbers say their place, others count in order."""
    from ..tables.graphs.nodes import Nodes, positions

    nodes = list(graph.nodes)
    if all(isinstance(node, (int, np.integer)) for node in nodes):
        for node in nodes:
            if not 0 <= node < size:
                raise InputError(
                    f"network names an unknown engine, {node}: the nodes of a graph of "
                    f"{size} engines are 0 to {size - 1}"
                )
        index = {node: node for node in nodes}
    else:
        index = dict(zip(nodes, positions(nodes, Nodes(size, "engine"), "network"), strict=True))
    _require_size(len(nodes), size)
    edges = [(index[a], index[b], w) for a, b, w in graph.edges(data="weight", default=1.0)]
    if not graph.is_directed():
        edges += [(b, a, w) for a, b, w in edges]
    rows, columns, weights = zip(*edges, strict=True) if edges else ((), (), ())
    return _from_entries(rows, columns, weights, size)


def _from_entries(rows: Any, columns: Any, weights: Any, size: int) -> Network:
    """Build a network from the entries of a matrix that has to be symmetric."""
    from scipy import sparse

    place = np.asarray(rows, int), np.asarray(columns, int)
    matrix = sparse.csr_array((real_array("network weight", weights), place), shape=(size, size))
    excess = (abs(matrix - matrix.T) - _ASYMMETRY * abs(matrix)).tocoo()
    if (excess.data > 0).any():
        worst = excess.data.argmax()
        i, j = excess.row[worst], excess.col[worst]
        raise InputError(
            f"network must be symmetric, but weight [{i}, {j}] is {matrix[i, j]:g} "
            f"and weight [{j}, {i}] is {matrix[j, i]:g}"
        )
    upper = sparse.triu(matrix).tocoo()
    return from_edges(upper.row, upper.col, upper.data, size)


def _require_square(shape: tuple[int, ...], size: int) -> None:
    if tuple(shape) != (size, size):
        raise InputError(
            f"network must have shape ({size}, {size}) for {size} loads, got shape {tuple(shape)}"
        )


def _require_size(found: int, size: int) -> None:
    if found != size:
        raise InputError(f"network has the wrong size: {found} engines for {size} loads")
