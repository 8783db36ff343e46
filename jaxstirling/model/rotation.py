"""The speed at which locked engines turn together.

The coupling torques cancel in the sum over engines. So the common speed ω solves Σ_i M_i(ω) = 0,
where M_i is engine i's mean torque less its load's. The coupling has to carry each M_i(ω).
"""

import jax.numpy as jnp

from .arrays import PerEngine, PerMember
from .dynamics import Batch

# Newton's method starts from the linear estimate, which is within some percent.
_NEWTON_STEPS = 2


def common_motion(batch: Batch) -> tuple[PerMember, PerEngine, PerEngine]:
    """The locked speed, the torque that each engine has to spare at it, and each one's damping."""
    free = batch.free_speed()
    damping = jnp.broadcast_to(batch.own_damping(), free.shape)
    speed = (damping * free).sum(0) / damping.sum(0)
    surplus = damping * (free - speed[None])
    for _ in range(0 if batch.speed_is_linear else _NEWTON_STEPS):
        surplus, damping = batch.torque_and_damping(speed[None])
        # A torque that jumps could throw the speed out of the range in which it has to lie.
        step = jnp.clip(speed + surplus.sum(0) / damping.sum(0), free.min(0), free.max(0)) - speed
        speed, surplus = speed + step, surplus - damping * step[None]
    return speed, surplus, damping
