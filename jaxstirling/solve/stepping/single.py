"""Steps in single precision, and the error that their rounding leaves in the means.

Only the steps are in single precision. They take nearly all of the arithmetic, while the orbits,
the record and the error estimates stay in double. Two things keep the steps accurate to about 1e-7.

The angle is wrapped every few steps, so that it keeps its digits. And a step changes a speed by far
less than the speed itself. So over those steps the speed is written as ω0 + ν, and only the small ν
is stepped. What rounding then drops from ω0 + ν is carried over as the next ν, which is Kahan's
compensated sum.

What remains is the rounding within the equations, which `rounding_error` measures.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...model.arrays import SINGLE_EPSILON, PerEngine, PerMember, with_floats
from ...model.dynamics import Batch
from ...model.scales import Scales
from ...model.state import Crank, State
from ...model.trig import TURN, wrap
from ..layout.base import Field, Motion

_SAMPLES = 32  # of a turn, at which the equations are evaluated in both precisions
_SPEED_RANGE = 0.02  # by which their speeds differ, so that each is rounded in another way
# Both constants were fitted so that the estimate covers 99% of random engines; see the audit. The
# first is the rounding in a block's sums and in the method's weights. The second is the share of
# the sampled error that is left in a run, which has a hundred times as many samples.
_OF_SUMS, _LEFT_IN_A_RUN = 0.8 * SINGLE_EPSILON, 0.5


def narrowed(motion: Motion) -> Motion:
    """In single precision. What that drops from the speed is added to the history's entries."""
    state, history = with_floats(np.float32, motion)
    dropped = (motion.state.omega - state.omega.astype(float)).astype(np.float32)
    return Motion(state, jnp.concatenate([jnp.asarray(history), dropped[None]]))


def widened(motion: Motion) -> Motion:
    """The inverse of `narrowed`."""
    (theta, omega), history = with_floats(np.float64, motion)
    return Motion(State(theta, omega + history[-1]), history[:-1])


def compensated_steps(
    take_step: Callable[[Field, Batch, Motion, Array], Motion],
    count: int,
    field: Field,
    batch: Batch,
    motion: Motion,
    step: Array,
) -> Motion:
    """A few steps of a `narrowed` motion."""
    (theta, omega), (*history, dropped) = motion

    def absolute(small: State) -> State:
        return State(small.theta, jax.tree.map(jnp.add, omega, small.omega))

    def small_field(t: ArrayLike, small: State, batch: Batch) -> State:
        return field(t, absolute(small), batch)

    small = Motion(State(jax.tree.map(wrap, theta), dropped), tuple(history))
    for _ in range(count):
        ahead = jax.tree.map(lambda theta, omega: theta + step * omega, small.state.theta, omega)
        small = small._replace(state=small.state._replace(theta=ahead))
        small = take_step(small_field, batch, small, step)
    state = absolute(small.state)
    dropped = jax.tree.map(
        lambda nu, new, old: nu - (new - old), small.state.omega, state.omega, omega
    )
    return Motion(state, (*small.history, dropped))


def rounding_error(batch: Batch, scales: Scales) -> PerMember:
    """The relative error that rounding leaves in the mean speeds and the heat.

    The torque and the heat are evaluated around a turn, in both precisions. The mean of their
    difference is a bias, and its scatter averages out. A torque's error moves the speed by that
    error over the damping.
    """
    speed = jnp.maximum(abs(batch.free_speed()), scales.libration[None])
    place = (np.arange(_SAMPLES)[:, None, None] + 1 / 3) / _SAMPLES - 1 / 2
    omega = jnp.copysign(speed, batch.free_speed())[None] * (1 + _SPEED_RANGE * place)
    state = with_floats(np.float32, State(jnp.broadcast_to(TURN * place, omega.shape), omega))

    def equations(dtype: type) -> tuple[PerEngine, PerEngine]:
        these, (theta, omega) = with_floats(dtype, (batch, state))
        crank = Crank.at(theta, omega)
        torque = these.engine_torque(crank) - these.load_torque(omega)
        return with_floats(np.float64, (torque, these.heat_intake(crank)))

    def effect(single: Array, double: Array) -> PerEngine:
        gap = jnp.nan_to_num(single - double)
        return abs(gap.mean(0)) + jnp.sqrt((gap**2).mean(0) / _SAMPLES)

    torque, heat = map(effect, equations(np.float32), equations(np.float64))
    of_speed = torque / (jnp.maximum(batch.own_damping(), scales.damping[None]) * speed)
    sampled = jnp.maximum(of_speed.max(0), heat.sum(0) / scales.heat)
    return _OF_SUMS + _LEFT_IN_A_RUN * sampled
