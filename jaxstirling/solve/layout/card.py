"""How programs are laid out for a GPU: many lanes, and many steps to a kernel launch.

XLA fuses operations into one kernel if they all have the same index. So a small system is taken
apart into one array over the lanes for each engine and quantity. A thread then takes a member
through several steps, with its state in registers. `make gpu-check` shows the result.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from ...model.arrays import Count, Mask, PerEngine, PerMember, Tree
from ...model.coupling import FEW_ENGINES, pulls, upper_triangle
from ...model.dynamics import Batch
from ...model.observables import observe, row_count
from ...model.state import Crank, State
from ...runtime import xla
from . import base
from .base import Block, Carried, Extra, Layout, Loop, Motion
from .cpu import Cpu

States: TypeAlias = Float[Array, "time angle_and_speed engine member"]

# After this many observations, which are nine steps, the whole history is new. With fewer to a
# kernel, XLA would move what is left of it with one launch for each array.
_RENEWS_HISTORY = 3
# Engines, or their tangents, times observations in one kernel. XLA's time to fuse them grows as the
# cube of this. Beyond it the kernel also passes XLA's limit of 96 operands and results.
_KERNEL_SIZE = 9
# That limit leaves the step kernel no room for a block's sums, and another kernel room for these.
_MOST_SUMS = 64
# XLA gives a thread to each sum of fewer than 32 terms. Longer ones would share memory, of which
# there is too little for so many. So a block's observations are added up in this many stretches.
_STRETCHES = 3
# Times that a program's members fill the lanes. A pair that uses its whole budget takes sixty times
# the mean, so with fewer the lanes would wait for it. More engines take longer, and get fewer.
_FILLINGS_OF_PAIRS, _FILLINGS_OF_FEW = 64, 8


@dataclasses.dataclass(frozen=True)
class Card(Layout):
    """Tens of thousands of lanes, whose last slow members are left to the host."""

    # Engines side by side. More would leave an A100 waiting for its slowest members, and a smaller
    # card is already bound by its memory's speed.
    cranks: ClassVar[int] = 2**15
    compiling: ClassVar[float] = 30
    # A card with all its lanes busy is about as quick as this many CPU cores, and a round takes it
    # hardly less with fewer. Once only this share is busy, one core finishes those members sooner.
    worth: ClassVar[int] = 64

    def lanes(
        self,
        engines: int,
        tangents: int = 0,
        in_single: bool = False,
        vectorises: bool = True,
    ) -> int:
        return max(self.cranks // engines, 1)

    def capacity(self, engines: int, in_single: bool = False) -> int:
        if engines > FEW_ENGINES:
            return self.lanes(engines)
        return self.lanes(engines) * (_FILLINGS_OF_PAIRS if engines <= 2 else _FILLINGS_OF_FEW)

    def stragglers(self, engines: int) -> int:
        return self.lanes(engines) // self.worth

    def tile(self, members: int) -> int:
        return min(members, self.cranks)

    def compiler_options(self, state_size: int) -> dict[str, Any]:
        return xla.CARD_OPTIONS

    def if_any(self, needed: Mask, update: Callable[[], Tree], unchanged: Tree) -> Tree:
        # Among so many lanes some nearly always do, and asking would wait for the host.
        return update()

    def weighted_sums(self, table: np.ndarray, entry: Count, samples: Array) -> Array:
        # Written out, the terms would be more than one kernel can take.
        weights = jnp.take(np.moveaxis(table, 0, -1), entry, axis=-1, mode="clip")
        return (weights[None, :, :, None] * samples[:, None]).sum(2)

    def run(self, loop: Loop, batch: Batch, motion: Motion, step: PerMember) -> Block:
        if batch.engines > FEW_ENGINES:
            return _unrolled(loop, batch, motion, step)
        size = batch.engines * (2 if loop.with_tangents else 1)
        observations = min(max(_KERNEL_SIZE // size, 1), _RENEWS_HISTORY)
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


@dataclasses.dataclass(frozen=True)
class Rehearsal(Card):
    """A card's layout at 1/64 of its size, around the step loop of the CPU that stands in."""

    cranks: ClassVar[int] = Card.cranks // 64
    compiling: ClassVar[float] = Cpu.compiling
    worth: ClassVar[int] = 8  # which spares a real CPU long rounds with idle lanes

    _cpu: ClassVar[Cpu] = Cpu(own_program=True)
    compiler_options = _cpu.compiler_options
    materialise = _cpu.materialise
    sincos = _cpu.sincos
    run = _cpu.run


def _unrolled(loop: Loop, batch: Batch, motion: Motion, step: PerMember) -> Block:
    """The loop on whole (engine, member) arrays. Its states are all observed at once."""

    def iteration(carry: tuple[Motion, PerEngine], _: None) -> tuple[tuple, Array]:
        motion, squares = loop.advance(base.field, batch, *carry, step[None])
        return (motion, squares), jnp.stack(motion.state)

    first, length = (motion.apart(), jnp.zeros_like(motion.state.omega)), len(loop.weights)
    (motion, squares), states = lax.scan(iteration, first, length=length, unroll=_RENEWS_HISTORY)
    return Block(motion.stacked(), squares, *_sums_of_states(loop, batch, states))


def _fused(loop: Loop, observations: int, batch: Batch, motion: Motion, step: PerMember) -> Block:
    """The loop with so many observations' steps in each kernel."""
    weights = None if batch.network is None else upper_triangle(batch.network)
    state, squares = jax.tree.map(tuple, (motion.state, 0 * motion.state.omega))
    apart = motion._replace(state=state, history=tuple(map(tuple, motion.history))), squares
    structure = jax.tree.structure(apart)

    def field(t: ArrayLike, state: State, batch: Batch) -> State:
        cranks = list(map(Crank.at, *state))
        pulled = pulls(cranks, weights, _engine_of(batch, 0).edge_law())
        accelerations = (
            _engine_of(batch, index).acceleration_under(crank, pull)
            for index, (crank, pull) in enumerate(zip(cranks, pulled, strict=True))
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
        kernel,
        carried(in_one_kernel(apart)),
        length=len(loop.weights) // observations,
    )
    motion, squares = jax.tree.unflatten(structure, list(carry))
    history = tuple(map(jnp.stack, motion.history))
    motion = Motion(State(*map(jnp.stack, motion.state)), history).stacked()
    squares = jnp.stack(squares)
    states = states.reshape(len(loop.weights), len(State._fields), *squares.shape)
    few = not loop.with_tangents and len(loop.weights[0]) * row_count(batch) <= _MOST_SUMS
    return Block(motion, squares, *(_sums_of_few if few else _sums_of_states)(loop, batch, states))


def _engine_of(batch: Batch, index: int) -> Batch:
    """One engine's parameters, as arrays over the members alone."""
    return batch.map(lambda rows: rows[min(index, len(rows) - 1)])


def _sums_of_states(loop: Loop, batch: Batch, states: States) -> tuple[Array, PerEngine]:
    """As a product of matrices, which suits any number of engines, and tangents."""
    crank = Crank.at(*jnp.moveaxis(states, 1, 0))
    weights, rows = np.array(loop.weights, states.dtype), observe(batch, crank).as_rows()
    sums = jnp.tensordot(weights, rows, (0, 0), precision="highest")
    return sums, abs(lax.stop_gradient(crank.omega)).max(0)


def _sums_of_few(loop: Loop, batch: Batch, states: States) -> tuple[Array, PerEngine]:
    """The same with the engines apart, so that one kernel observes and one adds up."""
    states = states.reshape(_STRETCHES, -1, 2 * batch.engines, states.shape[-1])
    columns = jnp.split(states, 2 * batch.engines, axis=2)
    cranks = list(map(Crank.at, columns[: batch.engines], columns[batch.engines :]))
    engines = [_engine_of(batch, index).map(jnp.atleast_2d) for index in range(batch.engines)]
    crank = jax.tree.map(lambda *rows: jnp.concatenate(rows, 2), *cranks)
    observed = observe(batch, crank, list(zip(engines, cranks, strict=True))).blocks_of_rows()
    rows = [row for some in observed for row in jnp.unstack(some, axis=2)]
    weights = np.array(loop.weights, states.dtype).T.reshape(-1, *states.shape[:2], 1)
    terms = _Totals(
        sums=[weight * row for weight in weights for row in rows],
        top_speed=list(map(abs, rows[: batch.engines])),
    )
    zeros = jax.tree.map(lambda _: np.zeros((), states.dtype), terms)
    stretches = lax.optimization_barrier(lax.reduce(terms, zeros, _Totals.joined, (1,)))
    each = (jax.tree.map(operator.itemgetter(number), stretches) for number in range(_STRETCHES))
    sums, top_speed = map(jnp.stack, functools.reduce(_Totals.joined, each))
    return sums.reshape(len(weights), len(rows), -1), top_speed


class _Totals(NamedTuple):
    sums: list[Array]
    top_speed: list[Array]

    def joined(self, other: "_Totals") -> "_Totals":
        return _Totals(
            list(map(jnp.add, self.sums, other.sums)),
            list(map(jnp.maximum, self.top_speed, other.top_speed)),
        )
