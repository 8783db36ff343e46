"""How many steps a member may take, and how many it is likely to need."""

import jax.numpy as jnp

from ...model.arrays import TINY, Count, Mask, PerMember
from ...model.dynamics import Batch
from ...model.scales import Scales
from ..stepping.step_size import USUAL_RTOL
from ..stepping.stepper import Task

# About 80 times what a typical member needs. All but 0.1% of the standard ranges converge within
# it.
_USUAL_BUDGET = 300_000
# The steps shorten as the ninth root of rtol, and the window grows more slowly still.
_GROWTH = 1 / 6
_DECAY_TIMES = 100  # that the budget covers at least; a typical member needs fifteen
_LARGEST_BUDGET = 10_000_000  # some seconds of a CPU core
# A locked motion that has not converged is slowly leaving one orbit, or nearing another. Unlike a
# chaotic one it will arrive, so it may take this many times the steps.
_LOCKED_FACTOR = 5
# A pair locks once its torsional frequency is π/4 of its free beat's; see `pendulum_estimates`.
# This is a little more, since members at that edge are the slowest of all.
_LOCKS = 0.85
# From this depth on, the beat is too slow and too uneven for its resonances to be foreseen.
_NEARLY_LOCKS = 0.73
# The free speeds give the ratio of a turn's frequency to the beat's to about this share.
_RESONANT_WITHIN = 0.006
_RESONANT_WEIGHT = 100  # enough to put nearly all such members before the rest


def budget(task: Task, slowly_locking: Mask) -> Count:
    """`max_steps` or, where that is 0, a budget that suits the member."""
    plan, scales = task.plan, task.scales
    usual = _USUAL_BUDGET * jnp.maximum(1, (USUAL_RTOL / plan.rtol) ** _GROWTH)
    steps = jnp.maximum(usual, _DECAY_TIMES / (scales.damping * plan.first))
    steps = jnp.minimum(jnp.where(slowly_locking, _LOCKED_FACTOR * steps, steps), _LARGEST_BUDGET)
    return jnp.where(task.max_steps > 0, task.max_steps, steps.astype(int))


def difficulty(batch: Batch, scales: Scales) -> PerMember:
    """A rough rank of how long members take. Results do not depend on it.

    The slowest have a deep beat in resonance with the turns, where ω1 + ω2 is a multiple of it.
    """
    free = batch.free_speed()
    spread, speed = jnp.ptp(free, axis=0) + TINY, abs(free.mean(0)) + TINY
    depth = jnp.minimum(scales.torsion / spread, 1)
    beat = spread * (1 - depth**4 / 2)  # of a pendulum that goes over the top
    ratio = 2 * speed / beat
    resonant = (abs(ratio - jnp.round(ratio)) < _RESONANT_WITHIN * ratio) | (depth > _NEARLY_LOCKS)
    rank = depth * (scales.torsion / speed) ** 2
    return jnp.where(depth > _LOCKS, 0, jnp.where(resonant, _RESONANT_WEIGHT * rank, rank))
