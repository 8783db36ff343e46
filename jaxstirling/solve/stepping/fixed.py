"""The tuned path: equal steps of the Adams method, revised between rounds."""

import dataclasses
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...model.arrays import SINGLE_EPSILON, Mask, PerEngine, PerMember, choose, with_floats
from ...model.dynamics import Batch
from ...model.observables import Observables
from ...model.scales import Scales
from ...model.state import State
from ...model.trig import wrap
from .. import sensitivities
from ..accuracy import Estimate, relative_size
from ..layout import base
from ..layout.base import Field, Loop, Motion, current, materialised
from ..sensitivities import Directions
from . import single, step_size
from .adams import DEPTH, Adams, roughness
from .stepper import (
    HUGE,
    STEPS,
    BlockReport,
    BlockSums,
    Review,
    RoundReport,
    Stepper,
    Stepping,
    StepPlan,
    Task,
    block_weights,
)

# Steps per observation. Observing costs about as much as a step, and nine a turn are enough.
_EVERY = 3
_OBSERVATIONS = STEPS // _EVERY
_MOMENTS = (np.arange(_OBSERVATIONS) + 0.5) / _OBSERVATIONS
_WEIGHTS = tuple(map(tuple, np.array(block_weights(_MOMENTS)).T / _OBSERVATIONS))

# Where friction would cut the step by more than this, an adaptive solver is quicker.
_STIFF = 8
# A step this much below the first one shows that the method has broken down.
_BREAKDOWN = 1e-3

# The controller. A change of step costs the record, so it tolerates a band about its aim.
_SHRINK_ERROR = 1.5 * step_size.SHARE  # of rtol
_SHRINK_ANGLE = 1.2  # times the resolving step
_GROW = 1.6  # the least gain for which a record is given up
# Beyond these a round might lead to another attractor, so it is taken again.
_REJECT_ERROR, _REJECT_ANGLE = 10, 2
# The usual safety factor and limits on one change; see Hairer, Nørsett and Wanner, section II.4.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.95, 0.3, 3
# Members that were given finer steps got them for being sensitive to their errors. Those errors
# count up to this many times.
_MOST_AMPLIFICATION = 10
# The step of a second record, over the first's. It is far from any ratio of small numbers.
_OTHER_STEP = (5 + 5**0.5) / 8
# In single precision finer steps than these gain nothing, and their roughness is mostly rounding.
_FINEST_SINGLE = SINGLE_EPSILON / 10
# Its rounding changes a speed by a few units of the last place, and a round turns 200 radians.
_SINGLE_NOISE = 400 * SINGLE_EPSILON


class _Control(NamedTuple):
    largest_error: PerMember  # in the present record
    may_grow: Mask  # until the step has had to shrink, so that it cannot swing to and fro
    needs_history: Mask  # because the step is new
    earlier: Estimate | None  # of the last settled record, if a user's observables are averaged


class _Decision(NamedTuple):
    proposal: PerMember
    shrink: Mask
    change: Mask
    reject: Mask


def started(batch: Batch, state: State, step: PerMember) -> Motion:
    """A state, with the history that the multistep method needs in order to go on from it."""
    history = Adams().init(diffrax.ODETerm(base.field), 0.0, step[None], state, batch)
    return Motion(state, history).stacked()


def take_step(field: Field, batch: Batch, motion: Motion, step: PerMember) -> Motion:
    """One step of the Adams method."""
    state, _, _, history, _ = Adams().step(
        diffrax.ODETerm(field), 0.0, step, motion.state, batch, motion.history, False
    )
    return Motion(state, history)


def _between_observations(
    field: Field, batch: Batch, motion: Motion, squares: PerEngine, step: PerMember
) -> tuple[Motion, PerEngine]:
    """The steps up to the next observation, and the sum of the squared roughness so far."""
    if step.dtype == np.float32:
        motion = single.compensated_steps(take_step, _EVERY, field, batch, motion, step)
    else:
        for _ in range(_EVERY):
            motion = take_step(field, batch, motion, step)
    latest = lax.stop_gradient(roughness(motion.history[:DEPTH]))
    return motion, jax.tree.map(lambda total, new: total + new**2, squares, latest)


@dataclasses.dataclass(frozen=True)
class FixedStepper(Stepper):
    """Each member has its own step, which changes only between records."""

    in_single: bool = False  # whether the steps are taken in single precision

    def plan(self, batch: Batch, start: State, scales: Scales, rtol: PerMember) -> StepPlan:
        rtol = step_size.step_rtol(batch, start.omega, scales, rtol)
        rounding = jnp.zeros_like(rtol)
        if self.in_single:
            rtol, rounding = jnp.maximum(rtol, _FINEST_SINGLE), single.rounding_error(batch, scales)
        step = step_size.first_step(step_size.highest_speed(batch, start.omega), scales, rtol)
        stable = step_size.stable_step(batch)
        suitable = (step <= _STIFF * stable) & scales.is_smooth()
        return StepPlan(rtol, jnp.minimum(step, stable), stable, suitable, rounding)

    def noise(self, stepping: Stepping) -> PerMember:
        return super().noise(stepping) + self.in_single * _SINGLE_NOISE

    def begin(self, batch: Batch, task: Task, directions: Directions) -> Stepping:
        step, yes = task.plan.first, jnp.ones(batch.members, bool)
        motion = Motion(task.start, jnp.zeros((DEPTH, *task.start.omega.shape), step.dtype))
        tangents = sensitivities.count(directions)
        earlier = Estimate.unknown(batch, tangents) if batch.observer else None
        control = _Control(jnp.zeros_like(step), yes, yes, earlier)
        return Stepping(motion, sensitivities.zeros(motion, directions), step, control)

    def resume(
        self, batch: Batch, stepping: Stepping, busy: Mask, directions: Directions
    ) -> Stepping:
        needed = stepping.control.needs_history & busy
        dtype = np.float32 if self.in_single else np.float64

        def renew() -> tuple[Motion, Motion | None]:
            renewed = choose(needed, _with_history(batch, stepping, directions, dtype), stepping)
            return renewed.motion, renewed.tangent

        motion, tangent = current().if_any(needed, renew, (stepping.motion, stepping.tangent))
        return stepping._replace(motion=motion, tangent=tangent)

    def block(
        self, batch: Batch, motion: Motion, stepping: Stepping, with_tangents: bool
    ) -> tuple[tuple[Motion, BlockSums], BlockReport]:
        step = stepping.step
        loop = Loop(_between_observations, _WEIGHTS, with_tangents)
        if self.in_single:
            narrow_batch, narrow_step = with_floats(np.float32, (batch, step))
            ended = current().run(loop, narrow_batch, single.narrowed(motion), narrow_step)
            ended = with_floats(np.float64, ended)._replace(motion=single.widened(ended.motion))
        else:
            ended = current().run(loop, batch, motion, step)
        (state, history), squares, sums, top_speed = ended
        report = BlockReport(
            roughness=jnp.sqrt(squares / _OBSERVATIONS),
            top_speed=top_speed,
            steps=jnp.full(step.shape, STEPS, int),
        )
        motion = Motion(State(wrap(state.theta), state.omega), history)
        return (motion, sums), report

    def review(
        self, batch: Batch, task: Task, before: Stepping, after: Stepping, report: RoundReport
    ) -> Review:
        step, control = before.step, before.control
        error = _error_of(report, step, task.scales)
        decision = _decide(task, step, control, error, report.blocks.top_speed)
        largest = jnp.maximum(control.largest_error, error)
        revised = jnp.clip(_SAFETY * decision.proposal, _LEAST_FACTOR * step, _MOST_FACTOR * step)
        stepping = choose(decision.reject, before, after)._replace(
            step=jnp.where(decision.change, revised, step),
            control=_Control(
                largest_error=jnp.where(decision.change, 0, largest),
                may_grow=control.may_grow & ~decision.shrink,
                needs_history=decision.change,
                earlier=control.earlier,
            ),
        )
        review = Review(
            stepping=stepping,
            estimate=report.estimate,
            error=largest * jnp.minimum(task.rtol / task.plan.rtol, _MOST_AMPLIFICATION),
            accepted=~decision.reject,
            new_record=decision.change,
            gave_up=stepping.step < _BREAKDOWN * task.plan.first,
        )
        return _against_aliasing(review, batch, task, report) if batch.observer else review


def _against_aliasing(review: Review, batch: Batch, task: Task, report: RoundReport) -> Review:
    """Accept the means of a user's observables only once two records with different steps agree.

    An observable may hold any harmonic, and one that happens to repeat with the observations looks
    like a constant. No test of a single record can tell, but with another step it averages out.
    """
    now, control = review.estimate, review.stepping.control
    earlier = control.earlier
    means, change = (
        Observables.from_rows(x, batch) for x in (now.means, now.means - earlier.means)
    )
    gap = relative_size(change, means, now.resolution, task.scales)
    agree = jnp.isfinite(earlier.error) & (gap <= 2 * report.goal)
    settled = (now.error + review.error <= report.goal) & report.derivatives_settled
    again = settled & ~agree & ~review.new_record
    afresh = _Control(0 * control.largest_error, ~again, again, now)
    stepping = review.stepping._replace(step=_OTHER_STEP * review.stepping.step, control=afresh)
    return review._replace(
        stepping=choose(again, stepping, review.stepping),
        # Until the new record has a window, the earlier one stands in for it.
        estimate=choose(jnp.isfinite(earlier.error) & ~jnp.isfinite(now.error), earlier, now),
        error=review.error + jnp.where(agree & jnp.isfinite(now.error), 0, 2 * report.goal),
        new_record=review.new_record | again,
    )


def _with_history(
    batch: Batch, stepping: Stepping, directions: Directions, dtype: type
) -> Stepping:
    """The motion and its tangent, with the histories that fit the present step."""

    def start(batch: Batch, state: State) -> tuple[Motion, None]:
        _, history = started(*with_floats(dtype, (batch, state, stepping.step)))
        return Motion(state, with_floats(np.float64, history)), None

    motion, tangent, _ = sensitivities.with_derivatives(
        start,
        batch,
        directions,
        stepping.motion.state,
        stepping.tangent and stepping.tangent.state,
    )
    return stepping._replace(motion=motion, tangent=tangent)


@materialised
def _error_of(report: RoundReport, step: PerMember, scales: Scales) -> PerMember:
    error = step_size.step_error(report.blocks.roughness, report.speed, step, scales)
    return jnp.where(report.finite & (error < HUGE), error, HUGE)


@materialised
def _decide(
    task: Task, step: PerMember, control: _Control, error: PerMember, top_speed: PerEngine
) -> _Decision:
    rtol = task.plan.rtol
    resolving = step_size.resolving_step(top_speed, task.scales, rtol)
    longest = jnp.fmin(resolving, task.plan.longest)
    proposal = jnp.minimum(step_size.rescaled(step, error, rtol), longest)
    shrink = (error > _SHRINK_ERROR * rtol) | (step > _SHRINK_ANGLE * resolving)
    grow = control.may_grow & (proposal > _GROW * step)
    reject = (error > _REJECT_ERROR * rtol) | (step > _REJECT_ANGLE * resolving)
    return _Decision(proposal, shrink, shrink | grow, reject)
