"""One compiled pass over a batch: from the members' starts to their results.

A member ends on its directly solved orbit if it can, and is otherwise integrated until its means
have converged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..model.arrays import Mask, PerMember, choose, like
from ..model.dynamics import Batch
from ..model.observables import Observables
from ..model.scales import Scales
from ..model.starts import resolve_start
from ..model.state import State
from ..model.trig import wrap
from .averaging import stability
from .averaging.budget import budget
from .averaging.clustering import with_rearranging
from .averaging.convergence import typical_speed
from .averaging.rounds import Assignment
from .batching import scheduler
from .batching.backend import materialised
from .options import Solver
from .outcome import Outcome, Problem, Status
from .periodic import shortcut
from .results import Solution, solution_of
from .stepping import smoothness
from .stepping.adaptive import AdaptiveStepper
from .stepping.fixed import FixedStepper
from .stepping.step_size import highest_speed
from .stepping.stepper import Stepper, Task

_scales_of = materialised(Scales.of)

# A member whose errors may have chosen its attractor is run again with finer steps, at most twice.
_RUNS = 3
# Of the accuracy that would just have sufficed, since the next run takes another path.
_REFINEMENT = 1 / 30
# The finest accuracy of the steps, in units of rounding: 1e-12 in double precision, below which
# the rounding of a round's steps adds up to more.
_FINEST = 4500


class _Runs(NamedTuple):
    outcome: Outcome
    wanted: Mask  # in the next run
    rtol: PerMember  # of its steps
    made: int


def one_pass(problem: Problem, solver: Solver) -> Solution:
    """Settle every wanted member that the solver can, and mark those that it leaves."""
    problem = problem._replace(batch=problem.batch.prepared())
    batch, request, directions = problem
    stepper = FixedStepper() if solver is None else AdaptiveStepper(solver)
    task, valid = _task(problem, stepper)
    work, wanted = Assignment(batch, directions, task, None), request.wanted & valid
    outcome = Outcome.before(batch, directions, task.start, wanted)
    moving = wanted & task.plan.suitable
    # A solver is given for checking, so it gets no shortcut.
    if has_shortcut := solver is None and batch.engines <= shortcut.MOST_ENGINES:
        region, on_orbit = shortcut.locked_orbits(work, wanted)
        at_once, work = region.contains(task.start), work._replace(region=region)
        moving &= ~at_once

    outcome = _until_decided(stepper, problem, work, moving, outcome)
    if has_shortcut:
        trapped = at_once | (outcome.status == Status.ON_ORBIT.value)
        on_orbit = on_orbit._replace(steps=outcome.steps, sensitive=outcome.sensitive)
        outcome = choose(trapped, on_orbit, outcome)
    if directions and not batch.built_in:
        outcome = _without_derivatives_of_jumps(batch, task, outcome)
    return solution_of(problem, with_rearranging(outcome, batch, task))


def _without_derivatives_of_jumps(batch: Batch, task: Task, outcome: Outcome) -> Outcome:
    """A tangent does not see a jump move, so it settles on a derivative that is wrong."""
    tested, estimate = (batch, task.scales, task.start, task.rtol), outcome.estimate
    error = jnp.where(smoothness.equations_jump(*tested)[None], jnp.inf, estimate.derivative_error)
    changes = Observables.from_rows(estimate.derivatives, batch)
    if changes.observed is not None:
        jumps = like(smoothness.observables_jump(*tested), changes.observed)
        changes = changes._replace(observed=jnp.where(jumps, jnp.nan, changes.observed))
    estimate = estimate._replace(derivatives=changes.as_rows(), derivative_error=error)
    return outcome._replace(estimate=estimate)


def _until_decided(
    stepper: Stepper, problem: Problem, work: Assignment, wanted: Mask, outcome: Outcome
) -> Outcome:
    """Integrate, and begin again with finer steps where their errors may have chosen the motion."""
    batch, task, request = work.batch, work.task, problem.request
    finest = _FINEST * float(jnp.finfo(task.rtol.dtype).eps)

    def run(runs: _Runs) -> _Runs:
        plan, spent = stepper.plan(batch, task.start, task.scales, runs.rtol), runs.outcome.steps
        steps = budget(request.max_steps, plan, task.scales, spent)
        finer = work._replace(task=task._replace(plan=plan, budget=steps))
        ended = scheduler.integrate(stepper, finer, runs.wanted, runs.outcome)

        speed = typical_speed(highest_speed(batch, task.start.omega), task.scales)
        needed = stability.deciding_rtol(ended.amplification, speed, task.scales)
        # Lasting chaos amplifies without end, but has the same means on every path.
        arrived = (ended.status == Status.INTEGRATED.value) & (ended.estimate.error <= task.rtol)
        arrived |= ended.status == Status.ON_ORBIT.value
        sensitive = arrived & (needed < plan.rtol)
        ended = ended._replace(steps=spent + ended.steps, sensitive=sensitive)
        affordable = (request.max_steps == 0) | (2 * ended.steps < request.max_steps)
        return _Runs(
            outcome=choose(runs.wanted, ended, runs.outcome),
            wanted=runs.wanted & sensitive & affordable & (plan.rtol > finest),
            rtol=jnp.where(sensitive, jnp.maximum(_REFINEMENT * needed, finest), runs.rtol),
            made=runs.made + 1,
        )

    first = _Runs(outcome, wanted, task.rtol, 0)
    return lax.while_loop(lambda runs: runs.wanted.any() & (runs.made < _RUNS), run, first).outcome


@materialised
def _task(problem: Problem, stepper: Stepper) -> tuple[Task, Mask]:
    """Each member's task, and whether it can run at all."""
    batch, request, _ = problem
    scales, start = _scales_of(batch), resolve_start(batch, request.start)
    scales = smoothness.assessed(batch, scales, start, request.rtol)
    plan = stepper.plan(batch, start, scales, request.rtol)
    in_range = jnp.isfinite(start.theta) & (abs(start.omega) < batch.engine.speed_limit())
    valid = batch.valid() & ~batch.runs_away() & in_range.all(0)
    valid &= jnp.isfinite(plan.first) & (request.rtol > 0)
    task = Task(
        start=State(wrap(start.theta), start.omega),
        rtol=request.rtol,
        budget=budget(request.max_steps, plan, scales),
        scales=scales,
        plan=plan,
        plain=stability.is_plain(batch, scales, start),
    )
    return task, valid
