"""After each round, revise the tuned path's step, or a general solver's tolerance."""

import jax.numpy as jnp
from jax import Array

from . import blocks, pace, xla
from .lane import Job, Lane
from .table import choose
from .verdict import Estimate, relative_size

_TIGHTEN = 1 / 30  # of an adaptive solver's tolerance, from one record to the next


def revise_step(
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


def revise_tolerance(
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
