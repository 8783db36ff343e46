"""Select, gather and scatter members in trees of per-member arrays."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .xla import once


def choose(condition: Array, yes: Any, no: Any) -> Any:
    """Select between two trees, member by member."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


class Table(eqx.Module):
    """A tree as one matrix, so that a gather or a scatter is one operation.

    There is one row per member. Flags and counts are stored as floats.
    """

    rows: Array
    structure: Any = eqx.field(static=True)
    columns: tuple[tuple[tuple[int, ...], Any], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Any, dtype: Any) -> "Table":
        """Pack a tree whose arrays all have the member as last axis."""
        leaves, structure = jax.tree.flatten(tree)
        flat = [
            leaf.reshape(math.prod(leaf.shape[:-1]), leaf.shape[-1]).astype(dtype)
            for leaf in leaves
        ]
        columns = tuple((leaf.shape[:-1], leaf.dtype) for leaf in leaves)
        return cls(jnp.concatenate(flat).T, structure, columns)

    def tree(self) -> Any:
        flat, leaves, start = once(self.rows.T), [], 0
        for shape, dtype in self.columns:
            end = start + math.prod(shape)
            leaves.append(flat[start:end].reshape(*shape, flat.shape[1]).astype(dtype))
            start = end
        return jax.tree.unflatten(self.structure, leaves)

    def take(self, index: Array) -> Any:
        """The tree of some members. An index past the end gives the last member."""
        return self.with_rows(jnp.take(self.rows, index, axis=0, mode="clip")).tree()

    def put(self, index: Array, tree: Any) -> "Table":
        """Overwrite some members. An index past the end is dropped."""
        new = Table.of(tree, self.rows.dtype).rows
        return self.with_rows(self.rows.at[index].set(new, mode="drop"))

    def with_rows(self, rows: Array) -> "Table":
        return Table(rows, self.structure, self.columns)
