"""Advance members by a round of blocks, and decide which of them have finished."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...model.arrays import Count, Mask, PerMember, choose, like
from ...model.dynamics import Batch
from ...model.observables import Observables, row_count
from .. import sensitivities
from ..accuracy import Estimate, Scatter, derivative_noise, derivative_tolerance, rounding_error
from ..layout.base import Motion, current, materialised
from ..outcome import Outcome, Status
from ..periodic.trapping_region import TrappingRegion
from ..sensitivities import Directions
from ..stepping.stepper import STEPS, BlockReport, RoundReport, Stepper, Stepping, Task
from . import error, refinement, stability
from .budget import budget
from .record import CAPACITY, Record, Sums, whole_samples
from .refinement import Attempt
from .regime import Regime, classify
from .stability import Perturbation, Shadow

# Blocks between decisions. A decision costs about a fifth of a block, and a member stops on
# average half a round late. It has to divide 18; see `record.CAPACITY`.
BLOCKS = 3
# The least time between samples, in decay times. The shortest window then ends after seven of
# those, which is when the transient, once subtracted, has fallen to about the default rtol.
_SPACING = 0.45
_LONGEST_STRIDE = 2**30  # blocks; keeps the conversion to an integer defined
# A regular motion changes its speed by about 1/damping per unit of torque. A tangent this many
# times larger has been through a chaotic transient.
_INFLATED = 1e5
# The goal is never below this many times the rounding, so that the steps' error fits in beside it.
_ROUNDING_MARGIN = 2.5


class Assignment(NamedTuple):
    """All that a lane is told about the member in it."""

    batch: Batch
    directions: Directions
    task: Task
    region: TrappingRegion | None


class Lane(NamedTuple):
    """The place in which one member is integrated."""

    stepping: Stepping
    record: Record
    spacing: PerMember  # the least time between samples
    blocks: Count  # in the present record
    age: Count  # blocks since the start
    steps: Count
    perturbation: Perturbation
    attempt: Attempt


def begin(stepper: Stepper, work: Assignment) -> Lane:
    """Each member's lane before its first round."""
    stepping = stepper.begin(work.batch, work.task, work.directions)
    none = jnp.zeros(work.batch.members, int)
    perturbation = stability.begin(stepping.motion, work.task.may_meet_chaos)
    attempt = Attempt.first(work.task)
    spacing = _SPACING * stepper.decay_time(work.task.scales)
    derivatives, rows = sensitivities.count(work.directions), row_count(work.batch)
    record = Record.empty(derivatives, rows, len(spacing), spacing.dtype)
    return Lane(stepping, record, spacing, none, none, none, perturbation, attempt)


def advance(
    stepper: Stepper, work: Assignment, lane: Lane, busy: Mask
) -> tuple[Lane, Outcome, Mask]:
    """Run one round. Gives the lanes, each member's outcome so far, and whether that is final."""
    attempt = lane.attempt
    work = work._replace(task=attempt.applied_to(work.task))
    lane = choose(attempt.pending, begin(stepper, work)._replace(attempt=attempt), lane)
    batch, task = work.batch, work.task
    stride, spacing = _sampling(lane)
    before = stepper.resume(batch, lane.stepping, busy, work.directions)
    after, sums, blocks, perturbation = _integrate(stepper, work, before, lane.perturbation, busy)
    # A tangent begins to grow once the speeds have answered to the parameter.
    age = lane.age.astype(spacing.dtype) - 1 / (task.scales.damping * STEPS * before.step)
    record = lane.record.add(sums, lane.blocks, stride, age)
    plain = sums.sum((0, 2)) / BLOCKS  # the round's own means: a sum over blocks and nodes
    samples = whole_samples(lane.blocks + BLOCKS, stride)
    estimate = _estimate(work, record, samples, spacing, plain)

    means = Observables.from_rows(estimate.means, batch)
    rounding = rounding_error(means, batch, task.scales) + task.plan.rounding
    goal = jnp.maximum(task.rtol, _ROUNDING_MARGIN * rounding)
    noise = derivative_noise(
        task.plan.rounding, lane.steps.astype(float) * before.step, task.scales
    )
    tolerance = jnp.maximum(derivative_tolerance(goal), noise)
    derivatives_settled = (estimate.derivative_error <= tolerance[None]).all(0)
    if task.scales.jumps is not None:
        derivatives_settled |= task.scales.jumps  # they will not be reported
    report = RoundReport(
        blocks=blocks,
        speed=abs(Observables.from_rows(plain[0], batch).omega),
        finite=jnp.isfinite(plain[0]).all(0),
        estimate=estimate,
        goal=goal,
        derivatives_settled=derivatives_settled,
    )
    review = stepper.review(batch, task, before, after, report)
    state, steps = review.stepping.motion.state, lane.steps + blocks.steps
    recorded = jnp.where(review.new_record, 0, lane.blocks + BLOCKS)
    estimate = review.estimate._replace(error=review.estimate.error + review.error + rounding)
    outcome = Outcome.before(batch, work.directions, state, busy)._replace(estimate=estimate)

    regime, _ = classify(Observables.from_rows(estimate.means, batch).omega, estimate.resolution)
    perturbation, outcome, stable = _with_stability(perturbation, outcome, regime, goal, recorded)
    finished = review.accepted & (estimate.error <= goal) & report.derivatives_settled & stable
    slowly_locking = perturbation.active & (regime == Regime.LOCKED.value)
    exhausted = steps >= budget(task, slowly_locking)

    def statistical() -> Scatter:
        of_steps = review.error + rounding
        found = error.scatter(record, samples, estimate, of_steps, batch, task.scales)
        return choose(exhausted, found, outcome.scatter)

    errors = lax.cond((exhausted & busy).any(), statistical, lambda: outcome.scatter)
    status = _status(
        gave_up=review.gave_up,
        escaped=review.accepted & ~(blocks.top_speed < batch.engine.speed_limit()).all(0),
        trapped=work.region.contains(state) if work.region else jnp.zeros_like(busy),
        finished=finished | exhausted | perturbation.never_leaves(),
    )

    full = samples >= CAPACITY
    record = current().if_any(full, lambda: choose(full, record.thinned(), record), record)
    # A little under twice the spacing, so that rounding cannot add a block to the stride.
    spacing = jnp.where(full, 2 * spacing - STEPS * before.step / 2, lane.spacing)
    outcome = outcome._replace(scatter=errors, steps=steps, status=status)
    attempt, outcome = refinement.judged(batch, task, attempt, outcome)
    age = lane.age + BLOCKS
    lane = Lane(review.stepping, record, spacing, recorded, age, steps, perturbation, attempt)
    return lane, outcome, outcome.status != Status.RUNNING.value


def _with_stability(
    perturbation: Perturbation, outcome: Outcome, regime: Count, goal: PerMember, blocks: Count
) -> tuple[Perturbation, Outcome, Mask]:
    """Keep a motion from counting as converged until it is known to be stable, and say if it is."""
    estimate = outcome.estimate
    drifting, converged = regime == Regime.DRIFTING.value, estimate.error <= goal
    stable = perturbation.is_stable(regime == Regime.LOCKED.value, blocks)
    # The orbit that it would leave for is unknown. Weak chaos, in contrast, has about these means.
    doubt = jnp.where(drifting, 2 * goal, jnp.inf)
    outcome = outcome._replace(
        estimate=estimate._replace(error=jnp.where(converged & ~stable, doubt, estimate.error)),
        unstable=~stable & perturbation.has_grown(),
        amplification=perturbation.amplification,
    )
    since = jnp.where(converged, perturbation.when_converged, perturbation.size)
    return perturbation._replace(when_converged=since), outcome, stable


@materialised
def _sampling(lane: Lane) -> tuple[Count, PerMember]:
    """The blocks from one sample to the next, and the time."""
    block = STEPS * lane.stepping.step
    stride = jnp.clip(jnp.ceil(lane.spacing / block), 1, _LONGEST_STRIDE)
    return stride.astype(int), stride * STEPS * lane.stepping.step


class _Blocks(NamedTuple):
    """Where a round's blocks end, and what they have shown."""

    motion: Motion
    tangent: Motion | None
    report: BlockReport


def _integrate(
    stepper: Stepper, work: Assignment, stepping: Stepping, perturbation: Perturbation, busy: Mask
) -> tuple[Stepping, Sums, BlockReport, Perturbation]:
    """Take a round's blocks, along with any derivatives, and with a shadow if one is needed."""
    batch, task, motion = work.batch, work.task, stepping.motion
    active = perturbation.active | stability.needs_watching(batch, task, motion.state)
    perturbation, watched = perturbation._replace(active=active), active & busy
    shadow = Shadow.of(motion, perturbation, stepper.noise(stepping))
    blocks_from = jax.jit(functools.partial(_blocks, stepper, work, stepping))  # traced once

    # A loop takes the two in turn, so that the steps are compiled once. The shadow goes first.
    def turn(number: Array, ends: tuple[Motion, _Blocks, Sums]) -> tuple[Motion, _Blocks, Sums]:
        _, latest, _ = ends
        start = jax.tree.map(functools.partial(jnp.where, number == 0), shadow.motion, motion)
        blocks, sums = blocks_from(start)
        return latest.motion, blocks, sums

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(blocks_from, motion))
    shadow_end, (motion, tangent, report), sums = lax.fori_loop(
        jnp.where(watched.any(), 0, 1), 2, turn, (shadow.motion, *blank)
    )
    shadow = shadow._replace(motion=shadow_end)
    perturbation = current().if_any(
        watched,
        lambda: stability.after_round(perturbation, batch, task, motion, shadow, report, BLOCKS),
        perturbation,
    )
    if tangent is not None:
        # A chaotic transient inflates the tangents for good. Any start gives the same long-run
        # derivative, so they begin again from zero.
        regular = abs(tangent.state.omega).max((0, 1)) < _INFLATED / task.scales.damping
        tangent = jax.tree.map(lambda x: jnp.where(like(regular, x), x, 0), tangent)
    return stepping._replace(motion=motion, tangent=tangent), sums, report, perturbation


def _blocks(
    stepper: Stepper, work: Assignment, stepping: Stepping, start: Motion
) -> tuple[_Blocks, Sums]:
    block = functools.partial(stepper.block, stepping=stepping, with_tangents=bool(work.directions))

    def one(before: _Blocks, _: None) -> tuple[_Blocks, Array]:
        moved, changes, report = sensitivities.with_derivatives(
            block, work.batch, work.directions, before.motion, before.tangent
        )
        motion, sums = moved
        tangent, sum_changes = changes or (None, jnp.zeros((0, *sums.shape), sums.dtype))
        series = jnp.concatenate([sums[None], sum_changes])
        return _Blocks(motion, tangent, before.report.followed_by(report)), series

    still = jnp.zeros_like(start.state.omega)
    nothing = BlockReport(still, still, jnp.zeros(work.batch.members, int))
    return lax.scan(one, _Blocks(start, stepping.tangent, nothing), length=BLOCKS)


@materialised
def _estimate(
    work: Assignment, record: Record, samples: Count, spacing: PerMember, plain: Array
) -> Estimate:
    """The window's estimate or, while none fits, the round's plain means."""
    forcing = sensitivities.forcing(work.batch, work.directions)
    task = work.task
    found = error.estimate(
        record, samples, spacing, work.batch, task.scales, task.rtol, task.plan.rounding, forcing
    )
    means, derivatives = choose(
        jnp.isfinite(found.error), (found.means, found.derivatives), (plain[0], plain[1:])
    )
    return found._replace(means=means, derivatives=derivatives)


@materialised
def _status(*, gave_up: Mask, escaped: Mask, trapped: Mask, finished: Mask) -> Count:
    status = jnp.where(finished, Status.INTEGRATED.value, Status.RUNNING.value)
    status = jnp.where(trapped, Status.ON_ORBIT.value, status)
    status = jnp.where(gave_up, Status.GAVE_UP.value, status)
    return jnp.where(escaped, Status.FAILED.value, status).astype(int)
