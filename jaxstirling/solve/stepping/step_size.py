"""The error model of the fixed steps, and the step sizes that follow from it.

`scripts/fit_error_model.py` measures the model's two constants.
"""

import jax.numpy as jnp

from ...model.arrays import EPSILON, TINY, Mask, PerEngine, PerMember
from ...model.dynamics import Batch
from ...model.scales import Scales
from ...model.trig import TURN
from .adams import DEPTH

# The share of rtol that time stepping aims to use. The rest is for the averaging window.
SHARE = 0.4
# The means' error grows with this power of the step: one more than the method's order, since the
# leading term is out of phase with the motion and does no work.
POWER = DEPTH + 1
ERROR_CONSTANT = 0.03  # the error of the means, over the model's expression for it
ROUGHNESS_CONSTANT = 0.3  # the roughness, over that of a second harmonic as large as the ripple

# The method is stable for damping × step up to 0.024. Half of that leaves a margin.
_DAMPING_PER_STEP = 0.012
# An oscillation about rest has overtones, so it is resolved as if it were this much faster.
_OVERTONES = 1.5
# Radians that a crank may turn in a step, at `USUAL_RTOL` and at most. Observations come every
# third step, so a turn then has seven, or six, and its first five harmonics do not alias onto the
# mean.
_USUAL_ANGLE, _LARGEST_ANGLE = 0.3, 0.36
USUAL_RTOL = 1e-6
# Stands in for the harmonics of a torque that is not smooth. An adaptive solver's stages then lie
# as close together as the samples that found it so.
_MOST_HARMONICS = 256
# The swing of the speed's error within a turn, over the error of the means. A user's equations may
# pick it up; see `Scales.speed_gain`. Engines with a gain of 1 were seen to need 11.
_SPEED_ERROR = 15
_GAIN_OF_OBSERVABLES = 4  # as of ω⁴ cos 2θ
_MOST_GAIN = 1e3  # which already triples the steps

# Below this many libration frequencies, the ripple can slow a crank almost to a stop.
NEAR_STALL = 2
_RTOL_NEAR_STALL = 1e-9  # at about twice the cost of the usual one
# No tolerance is set below this many units of rounding, which it could not be told from.
ROUNDING_UNITS = 10


def fastest_frequency(speed: PerEngine, scales: Scales) -> PerMember:
    """The fastest motion that the steps must follow."""
    turning = speed.max(0) + scales.libration / 2
    return jnp.maximum(turning, _OVERTONES * (scales.libration + scales.torsion))


def step_error(
    roughness: PerEngine, speed: PerEngine, step: PerMember, scales: Scales
) -> PerMember:
    """The relative error of the means, given each engine's roughness and mean speed.

    A torque error r misplaces a crank by r/ω², which shifts the heat. It also works
    against the ripple of the speed, and only the damping balances that work.
    """
    scale = jnp.maximum(speed, scales.libration[None])
    effect = roughness / scale**2 * (1 + scales.ripple[None] / (scale * scales.damping[None]))
    return ERROR_CONSTANT * effect.max(0) * (step * fastest_frequency(speed, scales)) ** 2


def rescaled(step: PerMember, error: PerMember, rtol: PerMember) -> PerMember:
    """The step that would bring `error` to its share of `rtol`."""
    return step * (SHARE * rtol / jnp.maximum(error, TINY)) ** (1 / POWER)


def resolving_step(speed: PerEngine, scales: Scales, rtol: PerMember) -> PerMember:
    """The longest step at which the observations still resolve a turn."""
    angle = jnp.minimum(_LARGEST_ANGLE, _USUAL_ANGLE * (rtol / USUAL_RTOL) ** (1 / POWER))
    if scales.harmonics is not None:
        # With fewer steps than that to a turn, a harmonic could pass for a smooth torque.
        angle = jnp.minimum(angle, TURN / jnp.minimum(scales.harmonics, _MOST_HARMONICS))
    return angle / fastest_frequency(speed, scales)


def stable_step(batch: Batch) -> PerMember:
    """The longest step that the friction allows."""
    return _DAMPING_PER_STEP / batch.damping().max(0)


def step_rtol(batch: Batch, start_speed: PerEngine, scales: Scales, rtol: PerMember) -> PerMember:
    """The accuracy to step at: `rtol`, or finer where an engine may come close to stopping.

    There a tiny error can grow until it decides whether, and where, the engine comes to rest.
    Among three or more engines any transient may be chaotic, so a loose `rtol` only shortens the
    window. Looser steps would be a sixth longer at most.
    """
    if batch.engines > 2:
        rtol = jnp.minimum(rtol, USUAL_RTOL)
    if scales.speed_gain is not None or batch.observer is not None:
        gain = 0.0 if scales.speed_gain is None else scales.speed_gain
        gain += 0.0 if batch.observer is None else _GAIN_OF_OBSERVABLES
        rtol = jnp.maximum(
            rtol / (1 + _SPEED_ERROR * jnp.minimum(gain, _MOST_GAIN)), ROUNDING_UNITS * EPSILON
        )
    careful = jnp.minimum(rtol, _RTOL_NEAR_STALL)
    return jnp.where(is_near_stall(batch, start_speed, scales), careful, rtol)


def is_near_stall(batch: Batch, start_speed: PerEngine, scales: Scales) -> Mask:
    """Which members have an engine that may come close to stopping."""
    speed = jnp.minimum(abs(start_speed), abs(batch.free_speed())).min(0)
    return speed < NEAR_STALL * scales.libration


def expected_roughness(speed: PerEngine, step: PerMember, scales: Scales) -> PerMember:
    """The roughness of a torque made mostly of a turn's second harmonic."""
    angle = 2 * step * fastest_frequency(speed, scales)
    return ROUGHNESS_CONSTANT * scales.ripple * angle ** (DEPTH - 1)


def first_step(speed: PerEngine, scales: Scales, rtol: PerMember) -> PerMember:
    """A step to begin with, for engines that will be no faster than `speed`."""
    step = resolving_step(speed, scales, rtol)
    roughness = expected_roughness(speed, step, scales)
    error = step_error(roughness[None], speed.max(0, keepdims=True), step, scales)
    return jnp.minimum(step, rescaled(step, error, rtol))


def highest_speed(batch: Batch, start_speed: PerEngine) -> PerEngine:
    """How fast each engine can be expected to turn, at most."""
    return jnp.maximum(abs(start_speed), abs(batch.free_speed()))
