"""How programs are laid out for a CPU core. The figures here were found with the benchmarks."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from ...model.arrays import PerMember, Tree
from ...model.coupling import FEW_ENGINES
from ...model.dynamics import Batch
from ...model.state import Crank
from ...model.trig import sincos
from ...runtime import xla
from ...runtime.tracing import is_elementwise
from .base import Block, Layout, Loop, Motion, scan_block

# Lanes in double precision: four AVX-512 vectors for a pair, which hide the latency of a step's
# chain of operations, and one vector for a network, whose engines do that. With tangents, only half
# as many pairs fit the first-level cache.
_PAIR_LANES, _NETWORK_LANES = 32, 8
# From so many engines on, one member fills the vectors by itself.
_MANY_ENGINES = 64
_TILE = 64  # orbits, whose arrays are twenty times a state's, in a core's second-level cache
# Pairs in a sweep's program, which is under a second's work; for a network, engines. The slowest
# pair takes as long as 1,800 others do side by side, so with fewer the lanes would stand idle.
_CAPACITY = 4096

_sincos = jax.jit(sincos)


@dataclasses.dataclass(frozen=True)
class Cpu(Layout):
    """Few lanes, in arrays that XLA vectorises and that stay in the cache.

    Attributes:
        own_program: Whether `compiler_options` will be used. Within a user's `jit` they cannot be.
    """

    own_program: bool = False

    def lanes(
        self,
        engines: int,
        tangents: int = 0,
        in_single: bool = False,
        vectorises: bool = True,
    ) -> int:
        # Idle lanes cost as much as busy ones, so they pay only where they fill a vector.
        if not vectorises or engines >= _MANY_ENGINES:
            return 1
        lanes = _NETWORK_LANES if engines > 2 else _PAIR_LANES // 2 if tangents else _PAIR_LANES
        return lanes * (2 if in_single else 1)

    def capacity(self, engines: int, in_single: bool = False) -> int:
        members = _CAPACITY * (2 if in_single else 1)  # as the lanes are
        return members if engines <= 2 else max(1, members // engines)

    def tile(self, members: int) -> int:
        return min(members, _TILE)

    def compiler_options(self, state_size: int) -> dict[str, Any]:
        return xla.cpu_options(state_size)

    def materialise(self, tree: Tree) -> Tree:
        return xla.unfused(xla.copied, tree) if xla.OLDER else super().materialise(tree)

    def sincos(self, angle: Array) -> tuple[Array, Array]:
        return xla.unfused(_sincos, angle) if xla.OLDER else super().sincos(angle)

    def run(self, loop: Loop, batch: Batch, motion: Motion, step: PerMember) -> Block:
        if xla.OLDER and self._fits_one_kernel(batch, motion):
            return xla.as_one_kernel(functools.partial(_kernel, loop), batch, motion, step)
        return scan_block(loop, batch, motion, step)

    def _fits_one_kernel(self, batch: Batch, motion: Motion) -> bool:
        """Elementwise work always does. The coupling's scatters and sums need our own options."""
        if batch.network is not None and not len(batch.network.weight):
            return False  # its empty arrays would be arguments that are never read
        has_sums = batch.network is not None or batch.engines > FEW_ENGINES
        if has_sums and not (self.own_program and xla.has_cpu_options()):
            return False
        return batch.built_in or _own_functions_are_elementwise(batch, Crank.at(*motion.state))


def _kernel(loop: Loop, batch: Batch, motion: Motion, step: PerMember) -> Block:
    if not (batch.has_closed_forms and batch.built_in):
        # XLA aborts on a kernel that has an argument which it never reads, such as a parameter that
        # cancels. It does not simplify a product with zero.
        parameters = jax.tree.leaves(batch.parameters())
        omega = sum((0 * x.astype(step.dtype) for x in parameters), motion.state.omega)
        motion = motion._replace(state=motion.state._replace(omega=omega))
    return scan_block(loop, batch, motion, step)


def _own_functions_are_elementwise(batch: Batch, crank: Crank) -> bool:
    def in_loop(crank: Crank) -> object:
        own = batch.observer and batch.observer.rows(batch, crank)
        engine = batch.engine
        losses = engine.friction_power(crank), engine.entropy_production(crank)
        pull = batch.edge_law().between(crank, crank)
        return batch.acceleration_under(crank, pull), batch.heat_intake(crank), losses, own

    return is_elementwise(jax.make_jaxpr(in_loop)(crank).jaxpr)
