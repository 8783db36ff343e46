"""Try a user's function on sample states, so that a slip is reported and not integrated.

The solver relies on three rules. A function must be finite near the free speed. It must treat each
entry of its arrays on its own. And it must repeat with every turn of an angle.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import InputError
from ..runtime.tracing import reads_first_argument
from .arrays import TINY, Mask, PerEngine, scattered
from .state import Crank
from .trig import TURN

# These avoid simple fractions of a turn, where a jump might lie and rounding would decide the side.
_ANGLES = TURN * np.arange(8) / 8 + 0.3
_NEAR = 0.05  # of the free speed; about the ripple of a turning engine
# At so many scattered states, a function is compared with its value a turn away. They lie about
# 0.01 radians apart.
_STATES = 512
# Two values differ if they do by this share of the largest. Rounding stays far below it, even in a
# torque that is a small difference of large terms.
_DIFFERENT = 1e-7


class Function(NamedTuple):
    """A user's function of cranks. Its values have the axes (result, *time, row, member)."""

    values: Callable[[Crank], Array]
    at_rest: bool = False  # whether it must be finite at rest too, as an engine's equations must
    differentiated: bool = True  # whether the solver needs its slope even without gradients


class Findings(NamedTuple):
    """For each member, whether a function keeps each rule."""

    finite: Mask
    entrywise: Mask
    periodic: Mask

    def require(self, name: str) -> None:
        """Refuse the function. If it is NaN for only some members, the solver flags those."""
        if not self.finite.any():
            raise InputError(
                f"{name} returned NaN or infinity, for a crank at rest or near its free speed. "
                "Check its parameters, and look for a division by zero or a negative number "
                "under a root or a logarithm."
            )
        if not self.entrywise.all():
            raise InputError(
                f"{name} mixes the entries of its arrays, as a sum or a mean does. It must work "
                "entry by entry, since many engines, systems and moments are passed at once."
            )
        if not self.periodic.all():
            raise InputError(
                f"{name} changes when a crank's angle grows by a whole turn, and angles are only "
                "defined up to those. Use their sines and cosines, or theta % (2 * np.pi); for a "
                "phase difference d, use jnp.arctan2(jnp.sin(d), jnp.cos(d))."
            )


def tried(function: Function, free_speed: PerEngine) -> Findings:
    engine = np.arange(len(free_speed), dtype=float)[:, None]  # gives each engine another angle
    near = free_speed[None] * np.linspace(1 - _NEAR, 1 + _NEAR, len(_ANGLES))[:, None, None]
    turning = Crank.at(jnp.broadcast_to(_ANGLES[:, None, None] + engine[None], near.shape), near)
    values = function.values(turning)
    finite = jnp.isfinite(values)
    if function.at_rest:
        finite &= jnp.isfinite(function.values(turning._replace(omega=jnp.zeros_like(near))))
    one_by_one = jax.vmap(function.values, out_axes=1)(turning)
    allowed = _DIFFERENT * abs(values).max((1, 2), keepdims=True) + TINY
    mixes = abs(one_by_one - values) > allowed
    return Findings(finite.all((0, 1, 2)), ~mixes.any((0, 1, 2)), _repeats(function, free_speed))


def _repeats(function: Function, free_speed: PerEngine) -> Mask:
    """Turn each crank once forward or backward, at speeds up to twice the free one."""
    example = Crank(*[free_speed] * len(Crank._fields))
    if not reads_first_argument(lambda *parts: function.values(Crank(*parts)), *example):
        return jnp.ones(free_speed.shape[-1], bool)  # it uses only the angle's sine and cosine

    def compare(largest: Array, number: Array) -> tuple[Array, None]:
        angle, speed, sense = scattered(number, (3, len(free_speed), 1))
        theta = jnp.broadcast_to(np.pi * angle, free_speed.shape)
        crank = Crank.at(theta, (1 + speed) * free_speed)
        here = function.values(crank)
        there = function.values(crank._replace(theta=theta + TURN * jnp.sign(sense)))
        sizes = abs(jnp.stack([here, there - here]))
        return jnp.maximum(largest, jnp.where(jnp.isfinite(sizes), sizes, 0)), None

    shape = jax.eval_shape(function.values, example).shape
    (size, change), _ = lax.scan(compare, jnp.zeros((2, *shape)), jnp.arange(_STATES))
    return (change <= _DIFFERENT * size.max(1, keepdims=True) + TINY).all((0, 1))
