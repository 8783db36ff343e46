"""The choices that depend on the kind of device.

A program is traced with one `Layout` in force: that of the device which it is compiled for. The
numerical code reaches it through `current`, and never asks JAX for its default device.
"""

import dataclasses
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from ...model.arrays import Count, Mask, PerEngine, PerMember, Tree
from ...model.dynamics import Batch
from ...model.observables import observe, row_count
from ...model.state import Crank, State
from ...model.trig import sincos, with_exact_derivative

Field: TypeAlias = Callable[[ArrayLike, State, Batch], State]
Arguments = ParamSpec("Arguments")
Carried = TypeVar("Carried")
Extra = TypeVar("Extra")

# Past accelerations, the newest first. They are stacked, so that one operation serves them all.
# Only within a block's loop are they apart, each in the form that the layout prefers.
History: TypeAlias = tuple[PyTree[Array], ...] | Float[Array, "depth engine member"]


class Motion(NamedTuple):
    """What one step of a multistep method hands to the next."""

    state: State
    history: History

    def apart(self) -> "Motion":
        return self._replace(history=tuple(self.history))

    def stacked(self) -> "Motion":
        return self._replace(history=jnp.stack(self.history))


class Loop(NamedTuple):
    """The loop of a block, to be laid out.

    `advance(field, batch, motion, squares, step)` takes the steps up to the next observation, and
    returns the new `motion` and `squares`. It works on any trees of arrays of one shape. `weights`
    are those of each observation in each of the block's sums.
    """

    advance: Callable[[Field, Batch, Motion, PerEngine, Array], tuple[Motion, PerEngine]]
    weights: tuple[tuple[float, ...], ...]
    with_tangents: bool


class Block(NamedTuple):
    """What a `Loop` gives."""

    motion: Motion
    squares: PerEngine
    sums: Float[Array, "node row member"]
    top_speed: PerEngine


@dataclasses.dataclass(frozen=True)
class Layout:
    """The plain way to do everything. It is right on any device, and serves outside a program."""

    compiling: ClassVar[float] = 10  # about the seconds of one core that a program takes to compile

    def lanes(
        self,
        engines: int,
        tangents: int = 0,
        in_single: bool = False,
        vectorises: bool = True,
    ) -> int:
        """The most members that take their steps side by side."""
        return 1

    def capacity(self, engines: int, in_single: bool = False) -> int:
        """The members of a sweep's program. A smaller sweep is padded, so it never recompiles."""
        return self.lanes(engines)

    def stragglers(self, engines: int) -> int:
        """How many last members the host would finish sooner than the lanes do."""
        return 0

    def tile(self, members: int) -> int:
        """How many members' orbits are solved side by side."""
        return members

    def compiler_options(self, state_size: int) -> dict[str, Any]:
        """Options for a whole program, whose steps update arrays of `state_size` values."""
        return {}

    def materialise(self, tree: Tree) -> Tree:
        """Keep a result that XLA would otherwise compute again in everything that reads it."""
        return lax.optimization_barrier(tree)

    def sincos(self, angle: Array) -> tuple[Array, Array]:
        """Sine and cosine, materialised."""
        return self.materialise(sincos(angle))

    def if_any(self, needed: Mask, update: Callable[[], Tree], unchanged: Tree) -> Tree:
        """The result of an update that leaves alone all the members which do not need it."""
        return lax.cond(needed.any(), update, lambda: unchanged)

    def weighted_sums(
        self,
        table: Float[np.ndarray, "entry window sample"],
        entry: Count,
        samples: Float[Array, "series sample row member"],
    ) -> Float[Array, "series window row member"]:
        """Sums over the samples, with each member's entry of a table as their weights."""
        # A member's weights are copied in one piece. The sums are written out, so that they fuse.
        weights = self.materialise(jnp.take(table, entry, axis=0, mode="clip"))
        weights, samples = self.materialise((jnp.moveaxis(weights, 0, -1), samples))
        terms = [weights[None, :, i, None] * samples[:, i : i + 1] for i in range(weights.shape[1])]
        return sum(terms[1:], terms[0])

    def run(self, loop: Loop, batch: Batch, motion: Motion, step: PerMember) -> Block:
        """Run the loop of a block."""
        return scan_block(loop, batch, motion, step)

    def over_directions(
        self,
        along: Callable[[Carried, dict[str, Array], Carried], tuple[Tree, Tree, Extra]],
        carried: Carried,
        directions: dict[str, Array],
        tangent: Carried,
    ) -> tuple[Tree, Tree, Extra]:
        """Map `along`, which gives an output, its change and an extra, over the directions."""
        return jax.vmap(along, (None, 0, 0), (None, 0, None))(carried, directions, tangent)


# JAX keys its caches of traced functions on this, so no layout meets another's.
_in_force = jax.make_user_context(Layout())


def current() -> Layout:
    return _in_force.value


def in_force(layout: Layout) -> AbstractContextManager[None]:
    """Trace for this layout."""
    return _in_force(layout)


def materialised(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Mark a function whose result many operations read, so that it is computed only once."""

    @functools.wraps(function)
    def marked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Tree:
        return current().materialise(function(*arguments, **keywords))

    return marked


def crank_at(theta: PerEngine, omega: PerEngine) -> Crank:
    """`Crank.at`, with the sine and cosine computed only once."""
    return Crank(theta, omega, *with_exact_derivative(current().sincos)(theta))


def field(t: ArrayLike, state: State, batch: Batch) -> State:
    """`batch_field`, with each sine and cosine computed only once."""
    return State(state.omega, batch.acceleration(crank_at(*state)))


def scan_block(loop: Loop, batch: Batch, motion: Motion, step: PerMember) -> Block:
    """The loop on whole (engine, member) arrays. It adds up the observations as it goes."""

    # The sums and the top speed are flat. XLA unrolls a short, simple loop over one row, and then
    # fails to vectorise it.
    def iteration(block: Block, weights: Array) -> tuple[Block, None]:
        motion, squares = loop.advance(field, batch, block.motion, block.squares, step[None])
        observed = observe(batch, crank_at(*motion.state)).blocks_of_rows()
        pieces = current().materialise([rows.ravel() for rows in observed])
        flat = current().materialise(jnp.concatenate(pieces))
        speeds = abs(lax.stop_gradient(pieces[0]))
        sums = block.sums + weights[:, None] * flat[None]
        return Block(motion, squares, sums, jnp.maximum(block.top_speed, speeds)), None

    weights, still = np.array(loop.weights, step.dtype), jnp.zeros_like(motion.state.omega)
    shape = weights.shape[1], row_count(batch), len(step)
    sums = jnp.zeros(shape, step.dtype).reshape(shape[0], -1)
    first = Block(motion.apart(), still, sums, still.ravel())
    (motion, squares, sums, top_speed), _ = lax.scan(iteration, first, jnp.asarray(weights))
    return Block(motion.stacked(), squares, sums.reshape(shape), top_speed.reshape(still.shape))
