"""Forward derivatives along several directions at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.dynamics import Batch

# One entry per leaf of a `Batch`: `None` if the leaf stays fixed, otherwise its change along
# each direction, of shape (direction, *leaf.shape), with a member axis of length 1.
Directions = tuple[Array | None, ...]


def unit_directions(batch: Batch, varied: list[bool]) -> Directions:
    """One direction for every parameter in the leaves that vary, in the leaves' order."""
    leaves = jax.tree.leaves(batch.map(lambda leaf: leaf[:, :1]))
    sizes = [leaf.size * varies for leaf, varies in zip(leaves, varied, strict=True)]
    starts = np.cumsum([0, *sizes])
    return tuple(
        jnp.eye(starts[-1], size, -start, dtype=leaf.dtype).reshape(-1, *leaf.shape)
        if varies
        else None
        for leaf, size, start, varies in zip(leaves, sizes, starts, varied, strict=False)
    )


def count(directions: Directions | None) -> int:
    return len(jax.tree.leaves(directions)[0]) if directions else 0


def push(
    function: Callable[[Batch, Any], tuple[Any, Any]],
    batch: Batch,
    directions: Directions | None,
    carried: Any = None,
    carried_slopes: Any = None,
) -> tuple[Any, Any, Any]:
    """Evaluate `function(batch, carried) -> (output, extra)`, and the output's derivatives.

    Returns the output, its derivatives with the direction as first axis, and the extra.
    """
    if directions is None:
        output, extra = function(batch, carried)
        return output, None, extra
    leaves, structure = jax.tree.flatten(batch)
    varied = [i for i, direction in enumerate(directions) if direction is not None]

    def of_varied(values: list[Array], carried: Any) -> tuple[Any, Any]:
        swapped = dict(zip(varied, values, strict=True))
        merged = [swapped.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged), carried)

    def along(changes: list[Array], slopes: Any) -> Any:
        values = [leaves[i] for i in varied]
        changes = [jnp.broadcast_to(c, v.shape) for c, v in zip(changes, values, strict=True)]
        return jax.jvp(of_varied, (values, carried), (changes, slopes), has_aux=True)

    return jax.vmap(along, out_axes=(None, 0, None))(jax.tree.leaves(directions), carried_slopes)


def stacked(values: Array, slopes: Array | None) -> Array:
    """Values and their derivatives in one array, the values first."""
    return values[None] if slopes is None else jnp.concatenate([values[None], slopes])
