"""Integrate members block by block, each until its own means have converged."""

import enum
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.dynamics import EXTRA_ROWS, Batch, Scales
from ..model.system import State
from . import blocks, pace, tangents, window, xla
from .capture import Trap, caught
from .tangents import Directions
from .verdict import Estimate, judge, relative_size, rounding_error, slope_tolerance

# Blocks between decisions. A record must fill up at a decision, so this divides half its size.
_ROUND = 3
_SPACING = 0.45  # the least time between samples, in decay times
_TIGHTEN = 1 / 30  # of an adaptive solver's tolerance, from one record to the next


class Status(enum.IntEnum):
    WAITING = 0
    INTEGRATED = 1
    CAUGHT = 2  # ends on its directly solved orbit
    HANDED_OVER = 3  # to the adaptive solver
    FAILED = 4


class Job(NamedTuple):
    """What is fixed for a member. The last axis of every array is the member."""

    start: State
    rtol: Array
    step_rtol: Array  # what time stepping aims at
    max_steps: Array
    scales: Scales
    first_step: Array
    stable_step: Array
    trap: Trap | None


class Lane(NamedTuple):
    """What changes as a member is integrated. The last axis of every array is the member."""

    motion: blocks.Motion
    slopes: blocks.Motion | None
    step: Array
    tolerance: Array  # of an adaptive solver
    spacing: Array  # the least time between samples
    blocks: Array  # in the present record
    steps: Array
    step_error: Array  # the largest in the present record
    may_grow: Array
    stale: Array  # whether the history belongs to another step
    earlier: Estimate | None  # from the record before, with an adaptive solver


def begin(
    batch: Batch, job: Job, directions: Directions | None, solver: diffrax.AbstractSolver | None
) -> Lane:
    theta, step, scales = job.start.theta, job.first_step, job.scales
    count = tangents.count(directions)
    motion = blocks.Motion(job.start, ())
    slopes = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), motion)
    means = jnp.zeros((1 + count, len(theta) + EXTRA_ROWS, len(step)), step.dtype)
    unknown, none = jnp.full_like(step, jnp.inf), jnp.zeros(step.shape, int)
    # Under heavy friction the slowest transient is the creep toward rest.
    decay_time = 1 / scales.damping + scales.damping / scales.rocking**2 * bool(solver)
    high_order = solver is not None and (solver.order(blocks.TERM) or 1) >= 4
    lane = Lane(
        motion=motion,
        slopes=slopes if count else None,
        step=step,
        tolerance=jnp.minimum(job.rtol, 1e-3) * (3e-3 if high_order else 0.3),
        spacing=_SPACING * decay_time,
        blocks=none,
        steps=none,
        step_error=jnp.zeros_like(step),
        may_grow=none == 0,
        stale=none != 0,
        earlier=Estimate(means, unknown, means[1:, 0], jnp.zeros_like(step)) if solver else None,
    )
    if solver is not None:
        return lane
    motion, slopes = _primed(lane, batch, directions)
    return lane._replace(motion=motion, slopes=slopes)


def choose(condition: Array, yes: Any, no: Any) -> Any:
    """Select between two trees, member by member."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def advance(
    lane: Lane,
    record: window.Record,
    batch: Batch,
    job: Job,
    directions: Directions | None,
    solver: diffrax.AbstractSolver | None,
) -> tuple[Lane, window.Record, Estimate, Array]:
    """Run one round of blocks. Returns the estimate so far, and each member's `Status`."""
    stride = jnp.clip(jnp.ceil(lane.spacing / (blocks.STEPS * lane.step)), 1, 2**30).astype(int)
    stride, spacing = xla.once((stride, stride * blocks.STEPS * lane.step))
    moved, record, plain, report = _move(lane, record, stride, batch, job, directions, solver)
    finite = jnp.isfinite(plain[0]).all(0)
    samples = window.whole_samples(moved.blocks, stride)
    now = judge(
        record, samples, spacing, batch, job.scales, job.rtol, _slope_floor(job, directions)
    )
    now = xla.once(now._replace(means=jnp.where(jnp.isfinite(now.error), now.means, plain)))

    full = samples >= window.CAPACITY
    record = lax.cond(full.any(), lambda r: choose(full, r.thinned(), r), lambda r: r, record)
    # A little under twice the spacing, so that rounding cannot add a block to the stride.
    moved = moved._replace(
        spacing=jnp.where(full, 2 * spacing - blocks.STEPS * lane.step / 2, lane.spacing)
    )

    rounding = rounding_error(now.means[0], batch, job.scales)
    goal = jnp.maximum(job.rtol, 2 * rounding)
    steady = (now.slope_error <= slope_tolerance(goal)).all(0)
    if solver is None:
        speed = abs(plain[0, : batch.engines])
        moved, stepping, trusted = _control_step(lane, moved, report, speed, finite, job)
        broken, if_broken = moved.step < 1e-3 * job.first_step, Status.HANDED_OVER
    else:
        moved, now, stepping = _control_tolerance(moved, now, steady & (now.error <= goal / 3), job)
        trusted, broken, if_broken = finite, ~finite, Status.FAILED

    error = now.error + stepping + rounding
    finished = (trusted & (error <= goal) & steady) | (moved.steps >= job.max_steps)
    status = jnp.where(finished, Status.INTEGRATED.value, Status.WAITING.value)
    if job.trap is not None:
        status = jnp.where(caught(job.trap, moved.motion.state), Status.CAUGHT.value, status)
    escaped = trusted & ~(report.top_speed < batch.engine.speed_limit()).all(0)
    status = jnp.where(escaped, Status.FAILED.value, jnp.where(broken, if_broken.value, status))
    return moved, record, now._replace(error=error), xla.once(status)


def _move(
    lane: Lane,
    record: window.Record,
    stride: Array,
    batch: Batch,
    job: Job,
    directions: Directions | None,
    solver: diffrax.AbstractSolver | None,
) -> tuple[Lane, window.Record, Array, blocks.Report]:
    """Integrate and record a round, along with any derivatives. Also gives its plain means."""
    motions = lane[:2]
    if solver is None:
        motions = lax.cond(
            lane.stale.any(),
            lambda: choose(lane.stale, _primed(lane, batch, directions), lane[:2]),
            lambda: lane[:2],
        )

    def block(batch: Batch, motion: blocks.Motion) -> Any:
        if solver is None:
            return blocks.fixed_block(batch, motion, lane.step, directions is not None)
        return blocks.adaptive_block(batch, motion, lane.step, lane.tolerance, solver)

    def record_block(carry: Any, number: Array) -> Any:
        motions, record = carry
        (motion, sums), pushed, report = tangents.push(block, batch, directions, *motions)
        slopes, slope_sums = pushed or (None, None)
        sums = tangents.stacked(sums, slope_sums)
        # A record is never cleared, only outgrown, so nothing infinite may enter it.
        bounded = jnp.where(abs(sums) < 1e30, sums, 1e30)
        return ((motion, slopes), record.add(bounded, lane.blocks + number, stride)), (sums, report)

    ((motion, slopes), record), (sums, reports) = lax.scan(
        record_block, (motions, record), jnp.arange(_ROUND)
    )
    if slopes is not None:
        # A chaotic transient inflates the tangents for good. Any start gives the same long-run
        # derivative, so they begin again from zero.
        tame = (abs(slopes.state.omega) < 1e5 / job.scales.damping).all((0, 1))
        slopes = jax.tree.map(lambda slope: jnp.where(tame, slope, 0), slopes)
    report = blocks.Report(reports.roughness.max(0), reports.top_speed.max(0), reports.steps.sum(0))
    moved = lane._replace(
        motion=motion, slopes=slopes, blocks=lane.blocks + _ROUND, steps=lane.steps + report.steps
    )
    return moved, record, sums.sum((0, 2)) / _ROUND, report


def _primed(lane: Lane, batch: Batch, directions: Directions | None) -> tuple[Any, ...]:
    """The motion and its derivatives, with the histories that fit the present step."""

    def prime(batch: Batch, state: State) -> Any:
        return blocks.Motion(state, blocks.prime(batch, state, lane.step)), None

    slopes = lane.slopes and lane.slopes.state
    return tangents.push(prime, batch, directions, lane.motion.state, slopes)[:2]


def _control_step(
    before: Lane, after: Lane, report: blocks.Report, speed: Array, finite: Array, job: Job
) -> tuple[Lane, Array, Array]:
    """Change the step where needed, which restarts the record.

    Also returns the record's error from time stepping, and whose block can be trusted.
    """
    step, rtol = before.step, job.step_rtol
    error = pace.step_error(report.roughness, speed, step, job.scales)
    error = xla.once(jnp.where(finite & (error < 1e30), error, 1e30))
    resolving = pace.resolving_step(report.top_speed, job.scales, rtol)
    wanted = jnp.minimum(pace.rescaled(step, error, rtol), jnp.fmin(resolving, job.stable_step))
    shrink = (error > 0.6 * rtol) | (step > 1.2 * resolving)
    change = shrink | (before.may_grow & (wanted > 1.6 * step))
    # A badly resolved block might lead to another attractor, so it is taken again.
    redo = (error > 10 * rtol) | (step > 2 * resolving)
    wanted, shrink, change, redo = xla.once((wanted, shrink, change, redo))
    motion, slopes = choose(redo, before[:2], after[:2])
    largest = jnp.maximum(before.step_error, error)
    after = after._replace(
        motion=motion,
        slopes=slopes,
        step=jnp.where(change, jnp.clip(0.95 * wanted, 0.3 * step, 3 * step), step),
        blocks=jnp.where(change, 0, after.blocks),
        step_error=jnp.where(change, 0, largest),
        stale=change,
        may_grow=before.may_grow & ~shrink,
    )
    # Members that were given finer steps got them for being sensitive to their errors.
    return after, largest * jnp.minimum(job.rtol / rtol, 10), ~redo


def _control_tolerance(
    lane: Lane, now: Estimate, settled: Array, job: Job
) -> tuple[Lane, Estimate, Array]:
    """Follow a settled record with one at a tighter tolerance, until two of them agree.

    A general solver has no error model, so their difference is the error of time stepping.
    Until the new record has a window, the earlier one stands in for it.
    """
    earlier = lane.earlier
    assert earlier is not None
    difference = relative_size(
        now.means[0] - earlier.means[0], now.means[0], now.resolution, job.scales
    )
    comparable = jnp.isfinite(now.error) & jnp.isfinite(earlier.error)
    stepping = jnp.where(comparable, difference, jnp.inf)
    tighter = jnp.maximum(_TIGHTEN * lane.tolerance, 10 * jnp.finfo(lane.step.dtype).eps)
    lane = lane._replace(
        tolerance=jnp.where(settled, tighter, lane.tolerance),
        blocks=jnp.where(settled, 0, lane.blocks),
        earlier=choose(settled, now, earlier),
    )
    stand_in = jnp.isfinite(earlier.error) & ~comparable
    return lane, choose(stand_in, earlier, now), stepping


def _slope_floor(job: Job, directions: Directions | None) -> Array | None:
    """The change of speed that a direction's torque would cause in a lone engine.

    Loads and coupling share a unit, so their derivatives are judged on this one scale.
    """
    if directions is None:
        return None
    torque = jnp.zeros((tangents.count(directions), 1), job.rtol.dtype)
    for change in directions[:2]:
        if change is not None:
            torque += abs(change).max(1)
    return torque / job.scales.damping
