"""How programs are laid out for a CPU core. The figures here were found with the benchmarks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from ...model.arrays import PerMember, Tree
from ...model.coupling import FEW_ENGINES
from ...model.dynamics import Batch
from ...model.state import Crank
from ...model.tracing import is_elementwise
from ...model.trig import sincos
from .backend import Backend, Block, Loop, Schedule, Workload, scan_block

if TYPE_CHECKING:
    from ..stepping.stepper import Motion

# Before JAX 0.11, XLA's CPU backend dispatches each fused operation of a loop on its own, which
# costs as much as the arithmetic of a small batch. It also drops barriers before it fuses.
_OLDER_XLA = jax.__version_info__ < (0, 11)

# Lanes: four AVX-512 vectors for a pair, which hide the latency of a step's chain of operations,
# and one vector for a network, whose engines do that. With tangents, only half as many pairs fit
# the first-level cache.
_PAIR_LANES, _NETWORK_LANES = 32, 8
# From so many engines on, one member fills the vectors by itself.
_MANY_ENGINES = 64
_TILE = 64  # orbits, whose arrays are twenty times a state's, in a core's second-level cache
# Below this many values in a state, sharing one operation among cores costs more than it saves.
_LEAST_TO_SPLIT = 20_000

_sincos = jax.jit(sincos)
_copy = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


@dataclasses.dataclass(frozen=True)
class Cpu(Backend):
    """Few lanes, in arrays that XLA vectorises and that stay in the cache.

    Attributes:
        own_program: Whether `compiler_options` will be used. Within a user's `jit` they cannot be.
    """

    own_program: bool = False

    def schedule(self, work: Workload) -> Schedule:
        # Idle lanes cost as much as busy ones, so they pay only where they fill a vector.
        if not work.vectorises or work.engines >= _MANY_ENGINES:
            return Schedule((1,))
        lanes = _PAIR_LANES // 2 if work.tangents else _PAIR_LANES
        return Schedule((min(work.members, lanes if work.engines <= 2 else _NETWORK_LANES),))

    def tile(self, members: int) -> int:
        return min(members, _TILE)

    def compiler_options(self, state_size: int) -> dict[str, Any]:
        options: dict[str, Any] = {
            "xla_cpu_prefer_vector_width": 512,
            "xla_cpu_copy_insertion_use_region_analysis": True,  # halves the history's copies
        }
        if _OLDER_XLA:
            # Compiling is then a third quicker, and a kernel can hold sums and scatters.
            options["xla_cpu_use_fusion_emitters"] = False
            options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        if state_size < _LEAST_TO_SPLIT:
            options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        return options

    def materialise(self, tree: Tree) -> Tree:
        return _apart(_copy, tree) if _OLDER_XLA else super().materialise(tree)

    def sincos(self, angle: Array) -> tuple[Array, Array]:
        return _apart(_sincos, angle) if _OLDER_XLA else super().sincos(angle)

    def run(self, loop: Loop, batch: Batch, motion: "Motion", step: PerMember) -> Block:
        if not (_OLDER_XLA and self._fits_one_kernel(batch, motion)):
            return scan_block(loop, batch, motion, step)
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return _one_kernel(loop, batch, motion, step)

    def _fits_one_kernel(self, batch: Batch, motion: "Motion") -> bool:
        """Elementwise work always does. The coupling's scatters and sums need our own options."""
        if batch.network is not None and not len(batch.network.weight):
            return False  # its empty arrays would be arguments that are never read
        if not self.own_program and (batch.network is not None or batch.engines > FEW_ENGINES):
            return False
        return batch.built_in or _own_functions_are_elementwise(batch, Crank.at(*motion.state))


@functools.partial(jax.jit, static_argnums=0)
def _one_kernel(loop: Loop, batch: Batch, motion: "Motion", step: PerMember) -> Block:
    # Within the kernel, calls are inlined again. Otherwise no constant could leave the loop.
    with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
        if not batch.has_closed_forms:
            # XLA aborts on a kernel that has an argument which it never reads, such as a
            # parameter that cancels. It does not simplify a product with zero.
            parameters = jax.tree.leaves(batch.parameters())
            omega = sum((0 * x.astype(step.dtype) for x in parameters), motion.state.omega)
            motion = motion._replace(state=motion.state._replace(omega=omega))
        return scan_block(loop, batch, motion, step)


def _own_functions_are_elementwise(batch: Batch, crank: Crank) -> bool:
    def in_loop(crank: Crank) -> object:
        own = batch.observer and batch.observer.rows(batch, crank)
        engine = batch.engine
        losses = engine.friction_power(crank), engine.entropy_production(crank)
        return batch.acceleration_under(crank, crank.sin), batch.heat_intake(crank), losses, own

    return is_elementwise(jax.make_jaxpr(in_loop)(crank).jaxpr)


def _apart(function: Callable[..., Tree], argument: object) -> Tree:
    """Call a jitted function so that nothing is fused across the call."""
    with set_xla_metadata(inlineable="false"):
        return function(argument)
