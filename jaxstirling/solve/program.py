"""One compiled pass over a batch: from the members' starts to their results.

A member ends on its directly solved orbit if it can, and is otherwise integrated until its means
have converged. The program holds one loop that does so. If it has a fallback, it runs that loop a
second time, for the members that the tuned stepper has given up.
"""

from functools import partial

import diffrax
import jax.numpy as jnp
from jax import Array, lax

from ..model.arrays import Mask, choose, like
from ..model.dynamics import Batch
from ..model.observables import Observables
from ..model.scales import Scales
from ..model.starts import can_run, resolve_start
from ..model.state import State
from ..model.trig import wrap
from . import sensitivities
from .accuracy import typical_speed, with_errors_of_steps
from .averaging import rounds, stability
from .averaging.budget import difficulty
from .averaging.error import POPULATION, reported
from .averaging.rounds import Assignment
from .layout.base import current, materialised
from .options import Method
from .outcome import Outcome, Problem, Request, Status
from .periodic import shortcut
from .pool import Pool, Work
from .results import Solution, solution_of
from .stepping import smoothness
from .stepping.adaptive import AdaptiveStepper
from .stepping.either import Either
from .stepping.fixed import FixedStepper
from .stepping.step_size import is_near_stall
from .stepping.stepper import Stepper, StepPlan, Task

# A card leaves at most one member in so many to the host, so that a small batch stays on the card.
_ONE_STRAGGLER_IN = 16


def one_pass(problem: Problem, method: Method) -> Solution:
    """Settle every wanted member that the method can, and mark those that it leaves."""
    problem = problem._replace(batch=problem.batch.prepared())
    batch, request, directions = problem
    task, wanted = _task(batch, request, _stepper(method))
    work = Assignment(batch, directions, task, None)
    outcome = Outcome.before(batch, directions, task.start, wanted)
    # A solver is given for checking, so it gets no shortcut.
    if has_shortcut := method.solver is None and batch.engines <= shortcut.MOST_ENGINES:
        orbit = shortcut.locked_orbits(problem, task.scales, task.start, wanted)
        work = work._replace(region=orbit.region)
        at_once = materialised(orbit.region.contains)(task.start)
        outcome = outcome._replace(status=jnp.where(at_once, Status.ON_ORBIT.value, outcome.status))

    outcome = _integrate(method, work, outcome, request.wanted.sum())
    if has_shortcut:
        on_orbit = outcome._replace(
            estimate=orbit.estimate, state=orbit.state, unstable=jnp.zeros_like(wanted)
        )
        outcome = choose(outcome.status == Status.ON_ORBIT.value, on_orbit, outcome)
    if method.in_single:
        # Near stall the steps have to be more accurate than single precision lets them be.
        too_coarse = (outcome.steps > 0) & is_near_stall(batch, task.start.omega, task.scales)
        outcome = outcome._replace(sensitive=outcome.sensitive | too_coarse)
    if directions and not batch.built_in:
        outcome = _without_derivatives_of_jumps(batch, task, outcome)
    errors = reported(outcome, batch, task.scales, task.rtol, _strayed(work, outcome))
    if directions:
        solved = outcome.status == Status.ON_ORBIT.value
        forcing = sensitivities.forcing(batch, directions)
        estimate = with_errors_of_steps(
            outcome.estimate, errors.means, solved, batch, task.scales, forcing
        )
        outcome = outcome._replace(estimate=estimate)
    rounding = task.plan.rounding if method.in_single else None
    return solution_of(problem, outcome._replace(scatter=errors), rounding)


@materialised
def _task(batch: Batch, request: Request, stepper: Stepper) -> tuple[Task, Mask]:
    """Each member's task, and whether it is to run at all."""
    scales, start = materialised(Scales.of)(batch), resolve_start(batch, request.start)
    scales = smoothness.assessed(batch, scales, start, request.rtol)
    valid = can_run(batch, start) & (request.rtol > 0)
    plain = stability.is_plain(batch, scales, start)
    in_layer = plain & stability.may_meet_chaos(batch, scales)
    plan = stepper.plan(batch, start, scales, request.rtol)
    start = State(wrap(start.theta), start.omega)
    task = Task(start, request.rtol, request.max_steps, scales, plain, in_layer, plan)
    return task, request.wanted & valid & jnp.isfinite(plan.first)


def _stepper(method: Method) -> Stepper:
    return (
        FixedStepper(method.in_single) if method.solver is None else AdaptiveStepper(method.solver)
    )


def _integrate(method: Method, work: Assignment, outcome: Outcome, members: Array) -> Outcome:
    """Integrate the members that no stepper has settled. A card's stragglers stay `RUNNING`."""
    batch, task, usual = work.batch, work.task, _stepper(method)
    tangents = sensitivities.count(work.directions)
    lanes = current().lanes(batch.engines, tangents, method.in_single, method.solver is None)
    stragglers = current().stragglers(batch.engines) if method.hands_over else 0
    leave = stragglers and jnp.minimum(members // _ONE_STRAGGLER_IN, stragglers)
    # Slow members go first, so that the lanes tend to run dry together. Those that need a shadow go
    # before them, since it costs all lanes as much as one.
    shadowed = ~task.plain | task.may_meet_chaos
    priority = jnp.where(shadowed, jnp.inf, difficulty(batch, task.scales))

    def run(stepper: Stepper, plan: StepPlan, outcome: Outcome) -> Outcome:
        tried = plan.suitable & (outcome.status == Status.GAVE_UP.value)
        outcome = outcome._replace(status=jnp.where(tried, Status.RUNNING.value, outcome.status))
        planned = work._replace(task=task._replace(plan=plan))
        averaging = Work(partial(rounds.begin, stepper), partial(rounds.advance, stepper))
        pool = Pool.of(averaging, planned, tried, outcome, lanes, priority)
        return pool.run(averaging, planned, leave).results

    if method.solver is not None or not method.with_fallback:
        return run(usual, task.plan, outcome)

    def run_either(number: Array, outcome: Outcome) -> Outcome:
        either = Either(usual, AdaptiveStepper(diffrax.Tsit5()), falls_back=number == 1)
        return run(either, either.plan(batch, task.start, task.scales, task.rtol), outcome)

    return lax.fori_loop(0, 2, run_either, outcome)


def _strayed(work: Assignment, outcome: Outcome) -> Mask | None:
    """Where a population's path has become just any nearby one. A few engines need not know."""
    batch, task = work.batch, work.task
    if batch.engines < POPULATION:
        return None
    speed = typical_speed(Observables.from_rows(outcome.estimate.means, batch).omega, task.scales)
    return stability.has_strayed(outcome.amplification, speed, task.scales, task.plan.rtol)


def _without_derivatives_of_jumps(batch: Batch, task: Task, outcome: Outcome) -> Outcome:
    """A tangent does not see a jump move, so it settles on a derivative that is wrong."""
    estimate, error = outcome.estimate, outcome.estimate.derivative_error
    if task.scales.jumps is not None:
        error = jnp.where(task.scales.jumps[None], jnp.inf, error)
    changes = Observables.from_rows(estimate.derivatives, batch)
    if changes.observed is not None:
        jumps = like(smoothness.observables_jump(batch, task.scales, task.start), changes.observed)
        changes = changes._replace(observed=jnp.where(jumps, jnp.nan, changes.observed))
    estimate = estimate._replace(derivatives=changes.as_rows(), derivative_error=error)
    return outcome._replace(estimate=estimate)
