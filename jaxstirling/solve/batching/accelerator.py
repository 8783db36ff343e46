"""How programs are laid out for a GPU: many lanes, and many steps to a kernel launch.

XLA fuses operations into one kernel if they all have the same index. So a small system is taken
apart into one array over the lanes for each engine and quantity. A thread then takes a member
through several steps, with its state in registers. `make gpu-check` shows the result.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...model.arrays import Count, Mask, PerEngine, PerMember, Tree
from ...model.coupling import FEW_ENGINES, pulls, upper_triangle
from ...model.dynamics import Batch
from ...model.observables import row_count
from ...model.state import Crank, State
from . import backend
from .backend import Backend, Block, Carried, Extra, Loop, Schedule, Workload
from .stored_states import MOST_SUMS, engine_of, sums_of_few, sums_of_states
from .subexpressions import without_repeats

if TYPE_CHECKING:
    from ..stepping.stepper import Motion

# Engines, or their tangents, times observations in one kernel. XLA's time to fuse them grows as the
# cube of this, and is some ten seconds here. Beyond it the kernel also passes XLA's limit of 96
# operands and results, and is split.
_KERNEL_SIZE = 9
# After this many observations the whole history is new. With fewer, XLA would move what is left of
# it with one launch for each array.
_RENEWS_HISTORY = 3


@dataclasses.dataclass(frozen=True)
class Accelerator(Backend):
    """A wide pool, then a narrow one for the slow members, of which the host may take the last.

    Attributes:
        cranks: Engines integrated side by side. The default gives each of an A100's 108 cores as
            many pairs as their registers hold.
        narrowing: How many times narrower the second pool is. An eighth of the lanes end up with
            slow members, and a third pool would take as long again to compile.
        may_defer: How many members may be left to the host.
        observations: The most to a kernel. With twelve steps, launches no longer matter.
    """

    cranks: int = 2**16
    narrowing: int = 8
    may_defer: int = 0
    observations: int = 4

    def lanes(self, engines: int) -> int:
        return max(self.cranks // engines, 1)

    def schedule(self, work: Workload) -> Schedule:
        widest = self.lanes(work.engines)
        width, narrow = min(work.members, widest), widest // self.narrowing
        # Each width is compiled on its own, which pays only if it frees most of the lanes.
        narrows = work.vectorises and 0 < 4 * narrow <= width
        widths = (width, narrow) if narrows else (width,)
        small = work.vectorises and work.engines <= FEW_ENGINES
        return Schedule(widths, min(self.may_defer, widths[-1] - 1) if small else 0)

    def tile(self, members: int) -> int:
        return min(members, self.cranks // 2)

    def compiler_options(self, state_size: int) -> dict[str, Any]:
        # Tuning compiles each kernel in several ways. That nearly doubles the wait, and is meant
        # for matrix products and long sums, of which a small system's steps have none.
        return {"xla_gpu_autotune_level": 0}

    def if_any(self, needed: Mask, update: Callable[[], Tree], unchanged: Tree) -> Tree:
        # Among so many lanes some nearly always do, and asking would wait for the host.
        return update()

    def weighted_sums(self, table: np.ndarray, entry: Count, samples: Array) -> Array:
        # Written out, the terms would be more than one kernel can take.
        weights = jnp.take(np.moveaxis(table, 0, -1), entry, axis=-1, mode="clip")
        return (weights[None, :, :, None] * samples[:, None]).sum(2)

    def run(self, loop: Loop, batch: Batch, motion: "Motion", step: PerMember) -> Block:
        if batch.engines > FEW_ENGINES:
            return _unrolled(loop, batch, motion, step)
        size = batch.engines * (2 if loop.with_tangents else 1)
        observations = min(max(_KERNEL_SIZE // size, 1), self.observations)
        return _fused(loop, observations, batch, motion, step)

    def over_directions(
        self,
        along: Callable[[Carried, dict[str, Array], Carried], tuple[Tree, Tree, Extra]],
        carried: Carried,
        directions: dict[str, Array],
        tangent: Carried,
    ) -> tuple[Tree, Tree, Extra]:
        # Each direction computes the motion for itself. That is more arithmetic, but the motion and
        # its tangents then have one index, and so share a kernel.
        count = max(map(len, directions.values()))
        copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), carried)
        output, change, extra = jax.vmap(along)(copies, directions, tangent)
        output, extra = jax.tree.map(lambda x: x[0], (output, extra))
        return output, change, extra


def _unrolled(loop: Loop, batch: Batch, motion: "Motion", step: PerMember) -> Block:
    """The loop on whole (engine, member) arrays. Its states are all observed at once."""

    def iteration(carry: tuple["Motion", PerEngine], _: None) -> tuple[tuple, Array]:
        motion, squares = loop.advance(backend.field, batch, *carry, step[None])
        return (motion, squares), jnp.stack(motion.state)

    carry = motion, jnp.zeros_like(motion.state.omega)
    carry, states = lax.scan(iteration, carry, length=len(loop.weights), unroll=_RENEWS_HISTORY)
    return Block(*carry, *sums_of_states(loop, batch, states))


def _fused(loop: Loop, observations: int, batch: Batch, motion: "Motion", step: PerMember) -> Block:
    """The loop with so many observations' steps in each kernel."""
    weights = None if batch.network is None else upper_triangle(batch.network)
    state, squares = jax.tree.map(tuple, (motion.state, 0 * motion.state.omega))
    apart = motion._replace(state=state, history=tuple(map(tuple, motion.history))), squares
    structure = jax.tree.structure(apart)

    def field(t: ArrayLike, state: State, batch: Batch) -> State:
        cranks = list(map(Crank.at, *state))
        accelerations = (
            engine_of(batch, index).acceleration_under(crank, pull)
            for index, (crank, pull) in enumerate(zip(cranks, pulls(cranks, weights), strict=True))
        )
        return State(state.omega, tuple(accelerations))

    def in_one_kernel(rows: Tree) -> Tree:
        """XLA takes rows apart in one kernel, and not in one each, if they all read one array."""
        return jax.tree.map(lambda row: row * (1 + 0 * step), rows)

    def carried(tree: object) -> list[Array] | Array:
        rows = jax.tree.leaves(tree)
        return rows if observations >= _RENEWS_HISTORY else jnp.stack(rows)

    def kernel(carry: list[Array] | Array, _: None) -> tuple[list[Array] | Array, Array]:
        (motion, squares), states = jax.tree.unflatten(structure, list(carry)), []
        for _observation in range(observations):
            motion, squares = loop.advance(field, batch, motion, squares, step)
            states.append(motion.state)
        if observations < _RENEWS_HISTORY:
            history, squares = in_one_kernel((motion.history, squares))
            motion = motion._replace(history=history)
        # Without this, XLA would repeat the steps for each row that is stacked.
        ended, states = lax.optimization_barrier(((motion, squares), states))
        return carried(ended), jnp.stack(jax.tree.leaves(states))

    carry, states = lax.scan(
        without_repeats(kernel),
        carried(in_one_kernel(apart)),
        length=len(loop.weights) // observations,
    )
    motion, squares = jax.tree.unflatten(structure, list(carry))
    history = tuple(map(jnp.stack, motion.history))
    motion = motion._replace(state=State(*map(jnp.stack, motion.state)), history=history)
    squares = jnp.stack(squares)
    states = states.reshape(len(loop.weights), len(State._fields), *squares.shape)
    few = not loop.with_tangents and len(loop.weights[0]) * row_count(batch) <= MOST_SUMS
    return Block(motion, squares, *(sums_of_few if few else sums_of_states)(loop, batch, states))
