"""Whether a motion is stable, and how much it has amplified the errors of its steps.

Means can look converged on an unstable orbit that the motion has not left yet. And a chaotic
transient can let the step error choose the attractor. Both show in a *shadow*: a copy of the
motion, slightly displaced, and pulled back to the same distance after each round (Benettin et al.,
1976). It takes the same compiled steps as the motion. That doubles a round's cost, so it is done
only where stability is not plain.

Sizes here are natural logarithms, relative to the perturbation's first size.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.arrays import EPSILON, TINY, Count, Mask, PerEngine, PerMember, choose, like
from ...model.coupling import is_cohesive
from ...model.dynamics import Batch
from ...model.scales import Scales
from ...model.state import Crank, State
from ...model.trig import wrap
from ..layout.base import Motion
from ..periodic.trapping_region import clear_of_resonance
from ..stepping.step_size import NEAR_STALL
from ..stepping.stepper import BlockReport, Task

# A locked orbit is stable once the perturbation across it has shrunk a thousandfold. A random one
# hardly ever holds so little of an unstable mode, and that takes as long as the means do.
_DECAYED = math.log(1e3)
# The perturbation may sink into the steps' noise within its first round, before it has been
# measured. So it counts as having been at least this large across the orbit, which is far below any
# noise, and far above what stands for nothing.
_LEAST_ACROSS = math.log(TINY) / 2
# Other motions have neutral directions, one for each free phase. They count as stable if the
# perturbation has not doubled its record during the last third of the record of means.
_DOUBLED, _QUIET_SHARE = math.log(2), 1 / 3
# By now even a seed the size of rounding would have grown to radians, at e^37. If the means have
# stayed converged meanwhile, the start had an exact symmetry, and the motion will never leave.
_NEVER_LEAVES = 45
# Radians. Rounding parts equal cranks by about 3e-13, and they still count as equal once that has
# grown the thousandfold which shows their orbit to be unstable.
_EVEN = EPSILON**0.5
# Radians. A shadow further off than this no longer follows the linearised equations.
_FURTHEST = 0.03
# Regular transients amplify a perturbation by some tens, as speeds turn into phases.
_HARMLESS = math.log(100)
# Radians. An amplified error below this leaves the motion on the same side of any basin boundary
# that it does not graze. At ten times as much, a resonance was still seen to capture pairs wrongly.
_SAFE_ERROR = 0.003
# Where drifting ends, a pair passes through a layer of chaos around the pendulum's separatrix. The
# layer begins at a torsion of about an eighth of the speed. The torsion is there between 0.78 and
# 0.8 of the free beat's frequency, and the layer widens on both sides as the torsion grows. These
# bounds hold all but two of 117 misled pairs among 700,000 random ones of the paper's engine.
_LAYER_FROM, _LAYER, _LAYER_WIDENING = 0.125, (0.78, 0.8), (-1.6, 0.6)
# Such a pair needs no more watching once its perturbation has not doubled for so many blocks, or
# has grown so much that not even the finest steps could decide where it ends.
_CALM, _HOPELESS = 15, math.log(1e9)
# From this torsion on, the layer holds resonances, at which a pair can linger for far longer.
_THICK_LAYER, _LONG_CALM = 0.2, 120


class Perturbation(NamedTuple):
    """A small disturbance of a motion, and its history."""

    active: Mask  # whether it is needed
    tangent: Motion  # of unit size
    size: PerMember
    record: PerMember  # the size when it last doubled
    quiet: Count  # blocks since then
    across: PerMember  # the size across a locked orbit
    most_across: PerMember
    when_converged: PerMember  # the size when the means last were not converged
    error: PerMember  # of the motion, in units of one round's error
    amplification: PerMember  # the largest `error` so far
    even: Mask  # whether all cranks are at one angle, but for rounding

    def is_stable(self, locked: Mask, blocks: Count) -> Mask:
        """Whether the present motion, recorded for so many blocks, is known to be stable."""
        decayed = self.across < self.most_across - _DECAYED
        bounded = self.quiet.astype(float) >= _QUIET_SHARE * blocks.astype(float)
        return ~self.active | (bounded & (decayed | ~locked))

    def has_grown(self) -> Mask:
        return self.size > _HARMLESS

    def never_leaves(self) -> Mask:
        """Whether the motion stays on an unstable orbit, unless rounding throws it off."""
        return self.size - self.when_converged > jnp.where(self.even, _DECAYED, _NEVER_LEAVES)


def is_plain(batch: Batch, scales: Scales, start: State) -> Mask:
    """Which members turn so fast that averaging over a turn holds.

    One engine or a pair then has no unstable attractor, nor any chaos but in a thin layer at the
    end of drifting; see `may_meet_chaos`. More engines must also keep in step.
    """
    free = batch.free_speed()
    speed = jnp.minimum(abs(start.omega), abs(free)).min(0)
    one_way = (start.omega * free[:1] > 0).all(0) & (free * free[:1] > 0).all(0)
    fast = one_way & (speed > NEAR_STALL * scales.libration)
    return fast & clear_of_resonance(scales, speed) & batch.attracts() & scales.is_self_damping()


def may_meet_chaos(batch: Batch, scales: Scales) -> Mask:
    """Which pairs may have a chaotic transient, although their final motion is plainly stable."""
    if batch.engines != 2:
        return jnp.zeros(batch.members, bool)
    first, second = batch.free_speed()
    depth = scales.torsion / (abs(first - second) + TINY)
    excess = _torsion_over_speed(batch, scales) - _LAYER_FROM
    low, high = (end + slope * excess for end, slope in zip(_LAYER, _LAYER_WIDENING, strict=True))
    return (excess > 0) & (depth > low) & (depth < high)


def _torsion_over_speed(batch: Batch, scales: Scales) -> PerMember:
    return scales.torsion / (abs(batch.free_speed().mean(0)) + TINY)


def needs_watching(batch: Batch, task: Task, state: State) -> Mask:
    """Which members' stability is not plain, as of this state."""
    if batch.engines <= 2:
        return ~task.plain
    # While coupled cranks are within a quarter turn, every spring restores, so the averaged motion
    # contracts. That is phase cohesiveness (Dörfler and Bullo, 2014).
    return ~(task.plain & is_cohesive(Crank.at(*state), batch.network))


def begin(motion: Motion, active: Mask) -> Perturbation:
    """A perturbation of the angles that is the same for all members, and has no symmetry."""
    theta = motion.state.theta
    drawn = np.random.default_rng(0).normal(size=(len(theta), 1))
    angles = jnp.broadcast_to((drawn / np.linalg.norm(drawn)).astype(theta.dtype), theta.shape)
    tangent = jax.tree.map(jnp.zeros_like, motion)
    zero, count = jnp.zeros_like(theta[0]), jnp.zeros(theta.shape[-1], int)
    return Perturbation(
        active=active,
        tangent=tangent._replace(state=tangent.state._replace(theta=angles)),
        size=zero,
        record=zero,
        quiet=count,
        across=zero,
        most_across=zero + _LEAST_ACROSS,
        when_converged=zero,
        error=zero + math.log(TINY),
        amplification=zero,
        even=count > 0,
    )


class Shadow(NamedTuple):
    """A displaced motion."""

    motion: Motion
    distance: PerMember  # at the beginning of the round
    noise: PerMember  # of its steps, as a share of that distance

    @classmethod
    def of(cls, motion: Motion, perturbation: Perturbation, noise: PerMember) -> "Shadow":
        """At the distance where the steps' noise matters as little as the equations' curvature."""
        distance = jnp.minimum(jnp.sqrt(noise), _FURTHEST)
        moved = jax.tree.map(
            lambda x, dx: x + like(distance, dx) * dx, motion, perturbation.tangent
        )
        return cls(moved, distance, noise / distance)


def after_round(
    before: Perturbation,
    batch: Batch,
    task: Task,
    motion: Motion,
    shadow: Shadow,
    report: BlockReport,
    blocks: int,
) -> Perturbation:
    """The perturbation, once a motion and its shadow have both taken so many blocks."""
    gap = jax.tree.map(jnp.subtract, shadow.motion, motion)
    gap = gap._replace(state=gap.state._replace(theta=wrap(gap.state.theta)))
    state, tangent = motion.state, jax.tree.map(lambda x: x / like(shadow.distance, x), gap)
    change, scales = tangent.state, task.scales
    # Speeds are measured by the angle that they add before a spring or the friction stops them.
    time = 1 / jnp.maximum(scales.damping, scales.torsion)
    growth = jnp.hypot(_length(change.theta), time * _length(change.omega))
    growth = jnp.maximum(growth, shadow.noise)
    size = before.size + jnp.log(growth)
    doubled = size > before.record + _DOUBLED
    # The change of speed at a given angle, which a shift along a locked orbit leaves at zero.
    slope = batch.acceleration(Crank.at(*state)) / state.omega
    # The steps' own orbit has a slope that differs from that by up to their roughness.
    residual = abs(change.omega - slope * change.theta)
    residual = jnp.maximum(residual - abs(report.roughness / state.omega * change.theta), 0)
    across = before.size + jnp.log(jnp.maximum(time * _length(residual) - shadow.noise, TINY))
    # Steps treat equal cranks alike, so only their differences suffer errors that can grow.
    unevenness = jnp.minimum(abs(wrap(state.theta - state.theta[:1])).max(0), 1)
    slow = abs(state.omega).min(0) < NEAR_STALL * scales.libration
    fresh_error = jnp.log(jnp.where(slow, 1, unevenness) + TINY)
    # The round's own errors may have been made at its very beginning.
    error = jnp.maximum(jnp.maximum(before.error, fresh_error) + jnp.log(growth), fresh_error)
    quiet = jnp.where(doubled, 0, before.quiet + blocks)
    calm = jnp.where(_torsion_over_speed(batch, scales) < _THICK_LAYER, _CALM, _LONG_CALM)
    known = task.may_meet_chaos & ((quiet >= calm) | (error > _HOPELESS))
    measured = before._replace(
        active=before.active & ~known,
        tangent=jax.tree.map(lambda x: x / like(growth, x), tangent),
        size=size,
        record=jnp.where(doubled, size, before.record),
        quiet=quiet,
        across=across,
        most_across=jnp.fmax(before.most_across, jnp.minimum(across, size)),
        error=error,
        amplification=jnp.maximum(before.amplification, error),
        even=~slow & (unevenness < _EVEN),
    )
    # A round that broke down is taken again, with a shorter step.
    return choose(before.active & jnp.isfinite(size), measured, before)


def _length(values: PerEngine) -> Array:
    return jnp.sqrt((values**2).sum(0))


def deciding_rtol(amplification: PerMember, speed: PerMember, scales: Scales) -> PerMember:
    """The loosest accuracy of the steps at which their errors cannot have chosen the attractor.

    A relative error of the speed misplaces a crank by that share of its turning in a decay time.
    """
    radians = speed / scales.damping
    needed = _SAFE_ERROR * jnp.exp(-amplification) / radians
    return jnp.where(amplification > _HARMLESS, needed, jnp.inf)


def has_strayed(
    amplification: PerMember, speed: PerMember, scales: Scales, step_rtol: PerMember
) -> Mask:
    """Whether the steps' errors have grown to a radian, so that the path is any nearby one."""
    return deciding_rtol(amplification, speed, scales) < _SAFE_ERROR * step_rtol
