"""How a load's torque changes with its size."""

import jax
import jax.numpy as jnp

from .arrays import PerEngine
from .dynamics import Batch


def torque_per_load(batch: Batch, speed: PerEngine) -> PerEngine:
    """The derivative of the load's torque by its size."""
    loads = jnp.asarray(batch.loads)
    _, slope = jax.jvp(
        lambda x: batch.replace(loads=x).load_torque(speed), (loads,), (jnp.ones_like(loads),)
    )
    return slope
