"""An engine's equation of motion, averaged over a turn at a steady speed.

    M(ω) = ⟨torque(θ, ω)⟩ − load torque(ω),      where ⟨·⟩ is the mean over θ

The *stall torque* is the engine's part of M(0). The *free speed* is the first zero of M that a
crank meets on its way from rest, and the *damping* is −dM/dω there. The built-in models have
closed forms for all three. For any other engine or load they are computed here.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..arrays import TINY, conformed
from ..state import Crank
from .base import ANGLES, AbstractEngine, around_a_turn

Torque: TypeAlias = Callable[[Array], Array]  # of the speed, entry by entry

# A mean torque below this share of the largest is rounding, and gives no sense of rotation.
_NO_DRIVE = 1e-12
# With this many entries or more, a loop over the angles takes less than half the time
# of XLA's reduction.
_MANY_ENTRIES = 1024
# The search for the free speed begins at the speed that a resting crank gains within one radian,
# or at this speed if that is lower.
_SLOWEST = 1e-6
# The search then looks at this many lower speeds, which are 2 to 3% of the free speed apart. The
# speed's ripple within a turn is about as large, and carries a crank across any narrower feature.
_LOWER_SPEEDS = 64
_SPEEDS_AT_ONCE = 8  # which bounds the memory
# Bisection gains a bit a step, so this finds even a jump in the torque to rounding.
_MOST_STEPS = 60
# A step below eps to this power ends the iteration. The error that Newton's method then leaves is
# about the step's square, and a tighter test would only chase the torque's rounding.
_LAST_STEP = 2 / 3


def torques(engine: AbstractEngine, speed: ArrayLike) -> Array:
    """The torque at each angle of `around_a_turn`."""
    engine, crank = around_a_turn(engine, speed)
    return conformed(engine.torque(crank), crank.omega)


def mean_torque(engine: AbstractEngine, speed: ArrayLike) -> Array:
    copies, cranks = around_a_turn(engine, speed)
    if cranks.omega[0].size < _MANY_ENTRIES:
        return torques(engine, speed).mean(0)
    engine, omega = jax.tree.map(lambda x: x[0], (copies, cranks.omega))

    def add(total: Array, angle: Array) -> tuple[Array, None]:
        theta, sin, cos = (jnp.broadcast_to(part, omega.shape) for part in angle)
        return total + conformed(engine.torque(Crank(theta, omega, sin, cos)), omega), None

    angles = jnp.asarray(np.transpose([ANGLES, np.sin(ANGLES), np.cos(ANGLES)]), omega.dtype)
    total, _ = lax.scan(add, jnp.zeros_like(omega), angles)
    return total / len(ANGLES)


def stall_torque(engine: AbstractEngine) -> Array:
    return torques(engine, 0.0).mean(0)


def sense_of_rotation(engine: AbstractEngine) -> Array:
    resting = torques(engine, 0.0)
    return jnp.where(resting.mean(0) < -_NO_DRIVE * abs(resting).max(0), -1, 1)


def free_speed(engine: AbstractEngine, load: ArrayLike) -> Array:
    load = conformed(load, stall := stall_torque(engine))
    at_rest = jnp.broadcast_to(stall, load.shape) - load
    return balanced_speed(lambda x: mean_torque(engine, x) - load, at_rest, engine.speed_limit())


def damping(engine: AbstractEngine, speed: ArrayLike) -> Array:
    _, slope = falling_slope(functools.partial(mean_torque, engine), jnp.asarray(speed, float))
    return slope


def heat_size(engine: AbstractEngine, speed: ArrayLike) -> Array:
    """The mean size of the larger of the two heat fluxes."""
    engine, crank = around_a_turn(engine, speed)
    bottom, top = (conformed(flux, crank.omega) for flux in engine.heat_fluxes(crank))
    return jnp.maximum(abs(bottom).mean(0), abs(top).mean(0))


class _Bracket(NamedTuple):
    low: Array
    high: Array
    driven: Array  # whether the torque drives the crank at `low`
    closed: Array  # whether it also brakes it at `high`


def balanced_speed(torque: Torque, at_rest: Array, limit: ArrayLike) -> Array:
    """The first stable zero of a torque, on the way from rest in the direction that it pushes.

    `at_rest` is its value there. The result is ±`limit` where the torque drives the crank all the
    way, and 0 where it never does. Derivatives follow from the implicit function theorem.
    """
    at_rest = lax.stop_gradient(at_rest)
    limit = lax.stop_gradient(jnp.broadcast_to(limit, at_rest.shape).astype(at_rest.dtype))

    def solve(torque: Torque, sense: Array) -> Array:
        def onward(speed: Array) -> Array:
            return sense * torque(sense * speed)

        found = _nearest_to_rest(onward, sense * at_rest, _bracket(onward, sense * at_rest, limit))
        unbalanced = jnp.where(found.driven, limit, 0)
        return sense * jnp.where(found.closed, _zero_within(onward, found), unbalanced)

    def divide(linear: Torque, change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(abs(slope) > TINY, slope, jnp.inf)

    # A torque that is singular at rest, as under a constant power, says nothing about the sense.
    backward = (at_rest < 0) & jnp.isfinite(at_rest)
    return lax.custom_root(torque, jnp.where(backward, -1, jnp.ones_like(at_rest)), solve, divide)


def _bracket(torque: Torque, at_rest: Array, limit: Array) -> _Bracket:
    """Double the speed until the torque has turned from driving to braking."""

    def searching(found: _Bracket) -> Array:
        return ~found.closed & (found.low < limit)

    def advance(found: _Bracket) -> _Bracket:
        drives = torque(found.high) > 0
        closed = found.closed | (searching(found) & found.driven & ~drives)
        moves = searching(found) & ~closed
        return _Bracket(
            low=jnp.where(moves, found.high, found.low),
            high=jnp.where(moves, jnp.minimum(2 * found.high, limit), found.high),
            driven=jnp.where(moves, drives, found.driven),
            closed=closed,
        )

    first = jnp.maximum(jnp.sqrt(jnp.where(jnp.isfinite(at_rest), at_rest, 0)), _SLOWEST)
    rest = jnp.zeros_like(first)
    start = _Bracket(rest, jnp.minimum(first, limit), at_rest > 0, rest > 0)
    return lax.while_loop(lambda found: searching(found).any(), advance, start)


def _nearest_to_rest(torque: Torque, at_rest: Array, found: _Bracket) -> _Bracket:
    """Doubling can step over a narrow range in which the torque brakes, so look again below."""
    step = found.high / _LOWER_SPEEDS
    multiples = jnp.arange(1, _LOWER_SPEEDS + 1, dtype=step.dtype)
    drives = lax.map(lambda n: torque(n * step) > 0, multiples, batch_size=_SPEEDS_AT_ONCE)
    turns = jnp.concatenate([at_rest[None] > 0, drives[:-1]]) & ~drives
    low, seen = turns.argmax(0).astype(step.dtype) * step, found.closed & turns.any(0)
    return found._replace(
        low=jnp.where(seen, low, found.low), high=jnp.where(seen, low + step, found.high)
    )


def _zero_within(torque: Torque, found: _Bracket) -> Array:
    """Newton's method, with bisection wherever it would leave the bracket."""
    tolerance = float(jnp.finfo(found.high.dtype).eps) ** _LAST_STEP * found.high

    def improve(carry: tuple[Array, Array, Array, Array, int]) -> tuple:
        low, high, speed, going, steps = carry
        value, slope = jax.jvp(torque, (speed,), (jnp.ones_like(speed),))
        low, high = jnp.where(value > 0, speed, low), jnp.where(value > 0, high, speed)
        newton = speed - value / slope
        better = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        still = going & (abs(better - speed) > tolerance)
        return low, high, jnp.where(going, better, speed), still, steps + 1

    def going_on(carry: tuple[Array, Array, Array, Array, int]) -> Array:
        *_, going, steps = carry
        return going.any() & (steps < _MOST_STEPS)

    start = found.low, found.high, (found.low + found.high) / 2, found.closed, 0
    _, _, speed, _, _ = lax.while_loop(going_on, improve, start)
    return speed


def falling_slope(torque: Torque, speed: Array) -> tuple[Array, Array]:
    """A torque, and how fast it falls with the speed. The latter is kept positive."""
    value, slope = jax.jvp(torque, (speed,), (jnp.ones_like(speed),))
    return value, jnp.maximum(-slope, TINY)
