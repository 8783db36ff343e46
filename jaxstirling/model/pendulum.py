"""Engines averaged over a turn: a common rotation, and a driven pendulum for a pair's phases."""

import jax.numpy as jnp
from jax import Array

from .dynamics import Batch
from .network import pair_weight


def common_motion(batch: Batch) -> tuple[Array, Array, Array]:
    """The locked speed, the torque that each engine has to spare at it, and each one's damping."""
    free = batch.engine.free_speed(batch.loads)
    damping = jnp.broadcast_to(batch.engine.damping(free), free.shape)
    speed = (damping * free).sum(0) / damping.sum(0)
    return speed, damping * (free - speed), damping


def pendulum_estimates(batch: Batch) -> tuple[Array, Array]:
    """K_bd and K_fd of a pair; see `theory.pendulum_transitions`."""
    _, surplus, damping = common_motion(batch)
    backward, slip = abs(surplus[0]), abs(surplus / damping).sum(0)
    weight = pair_weight(batch.network)
    return backward / weight, jnp.maximum((jnp.pi * slip) ** 2 / 32, backward) / weight
