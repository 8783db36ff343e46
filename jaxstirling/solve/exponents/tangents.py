"""Carry perturbations along a motion, and keep them apart (Benettin et al., 1980).

After each block the perturbations are made orthonormal again. The logarithms of the lengths that
this removes add up to the exponents times the time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...model.arrays import PerMember, Tree, like
from ...model.dynamics import Batch
from ...model.observables import Observables
from ...model.state import State
from ..layout.base import Motion
from ..stepping.fixed import FixedStepper, started
from ..stepping.stepper import BlockReport, BlockSums, Stepping

# Blocks to a round. A round begins its history afresh, so that its step may differ from the last.
BLOCKS = 64


class Blocks(NamedTuple):
    """What each block of a round has shown."""

    growth: Float[Array, "block exponent member"]  # the logarithm of each perturbation's
    omega: Float[Array, "block engine member"]  # the mean speed
    roughness: Float[Array, "block engine member"]
    top_speed: Float[Array, "block engine member"]


def first_perturbations(engines: int, count: int, members: int, time: PerMember) -> State:
    """Perturbations of shape (engine, exponent, member) that have no symmetry."""
    drawn = np.random.default_rng(0).normal(size=(count, 2, engines, 1))
    theta, omega = jnp.broadcast_to(np.moveaxis(drawn, 0, -2), (2, engines, count, members))
    return State(theta, omega / like(time, omega))


def carry_along(
    batch: Batch, state: State, perturbations: State, step: PerMember, time: PerMember
) -> tuple[State, State, Blocks]:
    """One round. A change of speed counts as the angle that it adds in the given `time`.

    Each perturbation has a lane, with its own copy of the motion. That is more arithmetic, but it
    fills the vectors, and the motion and its perturbation share a kernel.
    """
    count, members = perturbations.theta.shape[-2:]

    def copies(values: Array) -> Array:
        return jnp.tile(values, count)

    def first_copy(values: Array) -> Array:
        return values[..., :members]

    lanes, steps = batch.map(copies), copies(step)

    def block(motion: Motion) -> tuple[Motion, tuple[BlockSums, BlockReport]]:
        stepping = Stepping(motion, None, steps, None)
        (motion, sums), report = FixedStepper().block(lanes, motion, stepping, with_tangents=True)
        return motion, (sums, report)

    def linearised(both: tuple[Motion, Motion], _: None) -> tuple[tuple[Motion, Motion], Blocks]:
        motion, tangent = both
        motion, tangent, (sums, report) = jax.jvp(block, (motion,), (tangent,), has_aux=True)
        tangent, growth = _orthonormal(tangent, count, time)
        omega = Observables.from_rows(sums.sum(0), lanes).omega
        shown = Blocks(growth, *map(first_copy, (omega, report.roughness, report.top_speed)))
        # Lanes may round differently, and chaos would drive their copies apart.
        return (jax.tree.map(lambda x: copies(first_copy(x)), motion), tangent), shown

    changes = jax.tree.map(lambda x: x.reshape(len(x), -1), perturbations)
    both = jax.jvp(lambda x: started(lanes, x, steps), (jax.tree.map(copies, state),), (changes,))
    (motion, tangent), blocks = lax.scan(linearised, both, length=BLOCKS)
    perturbations = jax.tree.map(lambda x: x.reshape(len(x), count, members), tangent.state)
    return jax.tree.map(first_copy, motion.state), perturbations, blocks


def _orthonormal(
    tangent: Motion, count: int, time: PerMember
) -> tuple[Motion, Float[Array, "exponent member"]]:
    """The perturbations after modified Gram–Schmidt, and the logarithms of their lengths.

    Only angles and speeds are measured, but a perturbation's history must change with them.
    LAPACK's QR would take the members one by one, and keep the program out of the disk cache.
    """
    engines, members = len(tangent.state.theta), len(time)
    rows = jnp.concatenate([x.reshape(-1, count, members) for x in jax.tree.leaves(tangent)])

    def products(a: Array, b: Array) -> Array:
        theta, omega = (a[part] * b[part] for part in np.s_[:engines, engines : 2 * engines])
        return (theta + like(time, omega) ** 2 * omega).sum(0)

    def remove(rows: Array, index: Array) -> tuple[Array, PerMember]:
        own = lax.dynamic_index_in_dim(rows, index, 1)
        length = jnp.sqrt(products(own, own))
        unit, order = own / length[None], jnp.arange(count)[None, :, None]
        others = jnp.where(order > index, rows - unit * products(unit, rows)[None], rows)
        return jnp.where(order == index, unit, others), jnp.log(length[0])

    rows, growth = lax.scan(remove, rows, jnp.arange(count))
    return _shaped_like(tangent, rows), growth


def _shaped_like(tree: Tree, rows: Float[Array, "row exponent member"]) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    parts = jnp.split(rows, np.cumsum([leaf.size // rows[0].size for leaf in leaves[:-1]]))
    return jax.tree.unflatten(structure, map(jnp.reshape, parts, map(jnp.shape, leaves)))
