"""Run a member again, with finer steps, if their errors may have chosen its motion.

A chaotic transient magnifies the steps' errors by a factor that the shadow measures; see
`stability`. If that makes them large enough to have changed the attractor, the member is
*sensitive*. It then begins again in the same lane, with steps that should have sufficed.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...model.arrays import Count, Mask, PerMember, choose
from ...model.dynamics import Batch
from ..accuracy import typical_speed
from ..outcome import Outcome, Status
from ..stepping.step_size import POWER, highest_speed
from ..stepping.stepper import Task
from .budget import budget
from .stability import deciding_rtol

_RUNS = 3  # of a member, after which it is reported as sensitive
# A rerun has a tolerance 30 times tighter than the estimate asks for, because the new run follows
# another path and may amplify errors more.
_REFINEMENT = 1 / 30
_FINEST = 1e-12  # accuracy of the steps, below which the rounding of a round adds up to more
# Single precision's rounding errs in both directions, and its estimate is an upper bound. Counting
# more than this share of it flagged more pairs, but left no fewer on the wrong attractor.
_SHARE_OF_ROUNDING = 0.1


class Attempt(NamedTuple):
    """Which of a member's runs is under way."""

    number: Count  # from 1
    shortening: PerMember  # of its steps, against those of the first run
    spent: Count  # steps of the earlier runs
    allowed: Count  # steps of all runs together; 0 gives each a budget of its own
    pending: Mask  # whether it has yet to begin

    @classmethod
    def first(cls, task: Task) -> "Attempt":
        # A few pairs of any sweep may meet chaos. With one budget, their reruns do not hold it up.
        none = jnp.zeros_like(task.max_steps)
        allowed = jnp.where(task.may_meet_chaos, budget(task, none > 0), task.max_steps)
        return cls(none + 1, jnp.ones_like(task.rtol), none, allowed, none > 0)

    def applied_to(self, task: Task) -> Task:
        plan = task.plan
        rtol, first = plan.rtol * self.shortening**POWER, plan.first * self.shortening
        left = jnp.where(self.allowed > 0, self.allowed - self.spent, 0)
        return task._replace(max_steps=left, plan=plan._replace(rtol=rtol, first=first))


def judged(batch: Batch, task: Task, attempt: Attempt, outcome: Outcome) -> tuple[Attempt, Outcome]:
    """The outcome of a run of `task`, and the next attempt if that outcome will not do."""
    plan, steps = task.plan, attempt.spent + outcome.steps
    speed = typical_speed(highest_speed(batch, task.start.omega), task.scales)
    needed = deciding_rtol(outcome.amplification, speed, task.scales)
    # Lasting chaos amplifies without end, but has the same means on every path.
    arrived = (outcome.status == Status.INTEGRATED.value) & (outcome.estimate.error <= task.rtol)
    arrived |= outcome.status == Status.ON_ORBIT.value
    rounding = _SHARE_OF_ROUNDING * plan.rounding
    sensitive = arrived & (needed < jnp.maximum(plan.rtol, rounding))

    # The comparison leaves room for the rounding of the shortening's power.
    possible = (plan.rtol > 2 * _FINEST) & (needed >= rounding) & (attempt.number < _RUNS)
    affordable = (attempt.allowed == 0) | (2 * steps < attempt.allowed)
    again = sensitive & possible & affordable
    finer = jnp.maximum(_REFINEMENT * needed, _FINEST)
    shortening = attempt.shortening * (finer / plan.rtol) ** (1 / POWER)
    following = Attempt(attempt.number + 1, shortening, steps, attempt.allowed, again)
    status = jnp.where(again, Status.RUNNING.value, outcome.status)
    outcome = outcome._replace(steps=steps, status=status, sensitive=sensitive)
    return choose(again, following, attempt._replace(pending=again)), outcome
