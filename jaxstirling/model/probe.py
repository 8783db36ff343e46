"""Try a user's function on sample states, so that a slip is reported and not integrated.

The solver relies on three rules. A function must be finite near the free speed. It must treat each
entry of its arrays on its own. And it must repeat with every turn of an angle.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import InputError
from .arrays import TINY, Mask, PerEngine, like
from .state import Crank
from .trig import TURN

# These avoid simple fractions of a turn, where a jump might lie and rounding would decide the side.
_ANGLES = TURN * np.arange(8) / 8 + 0.3
_NEAR = 0.05  # of the free speed; about the ripple of a turning engine
# Two values differ if they do by this share of the largest. Rounding stays far below it, even in a
# torque that is a small difference of large terms.
_DIFFERENT = 1e-7


class Function(NamedTuple):
    """A user's function of cranks. Its values have the axes (result, *time, row, member)."""

    values: Callable[[Crank], Array]
    at_rest: bool = False  # whether it must be finite at rest too, as an engine's equations must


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
    # Each engine has another angle, and gains another number of turns.
    engine = np.arange(len(free_speed), dtype=float)[:, None]
    near = free_speed[None] * np.linspace(1 - _NEAR, 1 + _NEAR, len(_ANGLES))[:, None, None]
    theta = jnp.broadcast_to(_ANGLES[:, None, None] + engine[None], near.shape)
    turns = like(TURN * (2 * (engine % 2) - 1), theta)
    turning = Crank.at(theta, near)
    values = function.values(turning)

    def equal(others: Array) -> Mask:
        allowed = _DIFFERENT * abs(values).max((1, 2), keepdims=True) + TINY
        return ~(abs(others - values) > allowed).any((0, 1, 2))

    finite = jnp.isfinite(values)
    if function.at_rest:
        finite &= jnp.isfinite(function.values(turning._replace(omega=jnp.zeros_like(near))))
    one_by_one = jax.vmap(function.values, out_axes=1)(turning)
    later = function.values(turning._replace(theta=theta + turns))
    return Findings(finite.all((0, 1, 2)), equal(one_by_one), equal(later))
