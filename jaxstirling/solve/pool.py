"""Work through many members with a few at a time, all inside one compiled call.

A pool has a fixed number of *lanes*, and a queue of members. In each *round* all lanes advance
together, and a lane whose member has finished takes the next from the queue. If there are lanes for
all, each member simply keeps its own. What a round does is up to a `Work`: it averages, solves
orbits, or follows perturbations.

Every array of the members, the lanes and the results has the member as its last axis. The
exceptions are the arrays of the network, which all members share.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import DictKey, GetAttrKey, PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from ..model.arrays import Mask, NumPyOrJax, PerMember, Tree, choose
from ..model.names import EDGE_WEIGHT
from .layout.base import materialised

_SHARED = GetAttrKey("network"), DictKey(EDGE_WEIGHT)


def per_member(tree: object) -> list[bool]:
    """For each leaf, whether it has a member axis."""
    return [not any(key in _SHARED for key in path) for path, _ in jax.tree.leaves_with_path(tree)]


def map_members(function: Callable[[NumPyOrJax], NumPyOrJax], tree: Tree) -> Tree:
    """Apply a function to every array that has a member axis."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, per_member(tree), strict=True)
    return jax.tree.unflatten(structure, [function(leaf) if own else leaf for leaf, own in pairs])


def in_pieces(function: Callable[[Tree, np.ndarray], Any], tree: Tree, size: int) -> Any:
    """Apply `function(piece, wanted)` to a tree of NumPy arrays, `size` members at a time.

    The last piece is filled up with copies of its last member, which are not `wanted`.
    """
    leaves = itertools.compress(jax.tree.leaves(tree), per_member(tree))
    members = max(leaf.shape[-1] for leaf in leaves)

    def piece(first: int) -> Any:
        places, count = first + np.arange(size), min(size, members - first)
        these = map_members(lambda x: np.take(x, places, axis=-1, mode="clip"), tree)
        return jax.tree.map(lambda x: x[..., :count], function(these, places < members))

    pieces = map(piece, range(0, members, size))
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1), *pieces)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Packed(Generic[Tree]):
    """A tree as one matrix, so that a gather or a scatter is one operation.

    Flags and counts are stored as floats.
    """

    rows: Float[Array, "member column"]
    shared: list[Array]
    structure: PyTreeDef = dataclasses.field(metadata={"static": True})
    # Each leaf's leading axes and type, or `None` if it is shared.
    layout: tuple[tuple[tuple[int, ...], np.dtype] | None, ...] = dataclasses.field(
        metadata={"static": True}
    )

    @classmethod
    def of(cls, tree: Tree) -> "Packed[Tree]":
        leaves, structure = jax.tree.flatten(tree)
        dtype = np.result_type(*(leaf.dtype for leaf in leaves if leaf.dtype.kind == "f"))
        pairs = list(zip(leaves, per_member(tree), strict=True))
        columns = [
            leaf.reshape(math.prod(leaf.shape[:-1]), leaf.shape[-1]).astype(dtype)
            for leaf, own in pairs
            if own
        ]
        layout = tuple((leaf.shape[:-1], leaf.dtype) if own else None for leaf, own in pairs)
        shared = [leaf for leaf, own in pairs if not own]
        return cls(jnp.concatenate(columns).T, shared, structure, layout)

    def unpack(self) -> Tree:
        columns, shared, leaves, start = _transposed(self.rows), iter(self.shared), [], 0
        for entry in self.layout:
            if entry is None:
                leaves.append(next(shared))
                continue
            axes, dtype = entry
            part = columns[start : (start := start + math.prod(axes))]
            leaves.append(part.reshape(*axes, columns.shape[1]).astype(dtype))
        return jax.tree.unflatten(self.structure, leaves)

    def take(self, index: Int[Array, " lane"]) -> Tree:
        """The tree of some members. An index past the end gives the last member."""
        rows = jnp.take(self.rows, index, axis=0, mode="clip")
        return dataclasses.replace(self, rows=rows).unpack()

    def put(self, index: Int[Array, " lane"], tree: Tree) -> "Packed[Tree]":
        """Overwrite some members. An index past the end is dropped."""
        new = Packed.of(tree).rows
        return dataclasses.replace(self, rows=self.rows.at[index].set(new, mode="drop"))


@materialised
def _transposed(rows: Array) -> Array:
    return rows.T


class Work(NamedTuple):
    """What a pool does with its members.

    Attributes:
        begin: `begin(members)` gives their lanes before the first round. It should be cheap.
        advance: `advance(members, lanes, busy)` takes one round. It gives the new lanes, the
            members' results so far, and which of those are final. What becomes of a lane that is
            not `busy` does not matter.
    """

    begin: Callable[[Any], Any]
    advance: Callable[[Any, Any, Mask], tuple[Any, Any, Mask]]


class Pool(NamedTuple):
    """How far the members have come."""

    queue: Int[Array, " member"]  # of indices; past the end for a member that is not wanted
    taken: Int[Array, ""]  # from the queue
    member: Int[Array, " lane"]  # past the end if the lane is idle
    fresh: Bool[Array, " lane"]  # whether that member has yet to begin
    lanes: Any
    results: Any

    @classmethod
    def of(
        cls,
        work: Work,
        members: object,
        wanted: Mask,
        results: object,
        width: int,
        priority: PerMember | float = 0.0,
    ) -> "Pool":
        """A pool of at most `width` lanes, before its first round.

        Members of a higher `priority` go first. One that does not finish keeps its `results`.
        """
        size = len(wanted)
        width = min(width, size)
        queue = jnp.where(wanted, jnp.arange(size), size)
        if width < size:
            rank = jnp.where(wanted, -jnp.nan_to_num(priority), jnp.inf)
            _, queue = lax.sort_key_val(rank, queue)
        outline = jax.eval_shape(work.begin, members)
        lanes = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], width), x.dtype), outline)
        return cls(queue, jnp.int64(width), queue[:width], jnp.ones(width, bool), lanes, results)

    def busy(self) -> Bool[Array, " lane"]:
        return self.member < len(self.queue)

    def run(
        self, work: Work, members: object, leave: ArrayLike = 0, rounds: ArrayLike | None = None
    ) -> "Pool":
        """Go on until no more than `leave` members are unfinished, or for so many rounds."""
        packed, queue, nobody = Packed.of(members), self.queue, len(self.queue)

        def going_on(state: tuple[Pool, Array]) -> Array:
            pool, count = state
            return (pool.busy().sum() > leave) & (True if rounds is None else count < rounds)

        def one_round(state: tuple[Pool, Array]) -> tuple[Pool, Array]:
            pool, count = state
            busy = pool.busy()
            assigned = members
            if len(busy) < len(queue):
                # An idle lane repeats a wanted member, which cannot hold up the others for long.
                assigned = packed.take(jnp.where(busy, pool.member, queue[0]))
            lanes = choose(pool.fresh, work.begin(assigned), pool.lanes)
            lanes, results, final = work.advance(assigned, lanes, busy)
            done = busy & final
            taken = pool.taken + jnp.cumsum(done, dtype=int)
            following = jnp.take(queue, taken - 1, mode="fill", fill_value=nobody)
            pool = pool._replace(
                taken=taken[-1],
                member=jnp.where(done, following, pool.member),
                fresh=done,
                lanes=lanes,
                results=pool.results.put(jnp.where(done, pool.member, nobody), results),
            )
            return pool, count + 1

        first = self._replace(results=Packed.of(self.results))
        last, _ = lax.while_loop(going_on, one_round, (first, jnp.int64(0)))
        return last._replace(results=last.results.unpack())
