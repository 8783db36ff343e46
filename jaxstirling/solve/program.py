"""One compiled pass over a batch: from the members' starts to their results.

A member ends on its directly solved orbit if it can, and is otherwise integrated until its means
have converged. The program holds one loop that does so, and runs it again for the members that
need finer steps or the other stepper.
"""

from functools import partial
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jax import Array, lax

from ..model.arrays import Mask, PerMember, choose, like
from ..model.dynamics import Batch
from ..model.observables import Observables
from ..model.scales import Scales
from ..model.starts import can_run, resolve_start
from ..model.state import State
from ..model.trig import wrap
from . import sensitivities
from .accuracy import typical_speed
from .averaging import rounds, stability
from .averaging.budget import budget, difficulty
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
from .stepping.step_size import highest_speed, is_near_stall
from .stepping.stepper import Stepper, Task

# A member whose errors may have chosen its attractor is run again with finer steps, at most twice.
_RUNS = 3
# It is rerun with a tolerance 30 times tighter than the estimate asks for, because the new run
# follows another path and may amplify errors more.
_REFINEMENT = 1 / 30
_FINEST = 1e-12  # accuracy of the steps, below which the rounding of a round adds up to more
# A card leaves at most one member in so many to the host, so that a small batch stays on the card.
_ONE_STRAGGLER_IN = 16


class _Runs(NamedTuple):
    """What one run of the averaging loop hands to the next."""

    outcome: Outcome
    wanted: Mask  # in the next run
    rtol: PerMember  # of its steps
    made: Array  # by the present stepper
    falls_back: Array  # whether that is the adaptive one


def one_pass(problem: Problem, method: Method) -> Solution:
    """Settle every wanted member that the method can, and mark those that it leaves."""
    problem = problem._replace(batch=problem.batch.prepared())
    batch, request, directions = problem
    task, wanted = _task(batch, request)
    work, moving = Assignment(batch, directions, task, None), wanted
    # A solver is given for checking, so it gets no shortcut.
    if has_shortcut := method.solver is None and batch.engines <= shortcut.MOST_ENGINES:
        orbit = shortcut.locked_orbits(problem, task.scales, task.start, wanted)
        work, moving = (
            work._replace(region=orbit.region),
            wanted & ~orbit.region.contains(task.start),
        )

    outcome = Outcome.before(batch, directions, task.start, wanted)
    outcome = _until_decided(method, request, work, moving, outcome)
    if has_shortcut:
        trapped = (wanted & ~moving) | (outcome.status == Status.ON_ORBIT.value)
        on_orbit = Outcome.before(batch, directions, orbit.state, wanted)._replace(
            estimate=orbit.estimate,
            steps=outcome.steps,
            status=jnp.full_like(outcome.status, Status.ON_ORBIT.value),
            sensitive=outcome.sensitive,
        )
        outcome = choose(trapped, on_orbit, outcome)
    if directions and not batch.built_in:
        outcome = _without_derivatives_of_jumps(batch, task, outcome)
    errors = reported(outcome, batch, task.scales, task.rtol, _strayed(work, outcome))
    return solution_of(problem, outcome._replace(scatter=errors), method.in_single)


@materialised
def _task(batch: Batch, request: Request) -> tuple[Task, Mask]:
    """Each member's task, still without a plan and a budget, and whether it is to run at all."""
    scales, start = materialised(Scales.of)(batch), resolve_start(batch, request.start)
    scales = smoothness.assessed(batch, scales, start, request.rtol)
    valid = can_run(batch, start) & (request.rtol > 0)
    plain = stability.is_plain(batch, scales, start)
    task = Task(State(wrap(start.theta), start.omega), request.rtol, scales, plain)
    return task, request.wanted & valid


def _stepper(method: Method, falls_back: Array) -> Stepper:
    if method.solver is not None:
        return AdaptiveStepper(method.solver)
    if method.with_fallback:
        return Either(FixedStepper(method.in_single), AdaptiveStepper(diffrax.Tsit5()), falls_back)
    return FixedStepper(method.in_single)


def _until_decided(
    method: Method, request: Request, work: Assignment, wanted: Mask, outcome: Outcome
) -> Outcome:
    """Integrate, and begin again with finer steps where their errors may have chosen the motion."""
    batch, task = work.batch, work.task
    lanes = current().lanes(
        batch.engines, sensitivities.count(work.directions), method.in_single, method.solver is None
    )
    most_left = current().stragglers(batch.engines) if method.hands_over else 0
    leave = most_left and jnp.minimum(request.wanted.sum() // _ONE_STRAGGLER_IN, most_left)

    def run(runs: _Runs) -> _Runs:
        stepper = _stepper(method, runs.falls_back)
        plan = materialised(stepper.plan)(batch, task.start, task.scales, runs.rtol)
        spent = jnp.where(runs.made > 0, runs.outcome.steps, 0)
        steps = budget(request.max_steps, plan, task.scales, spent)
        planned = work._replace(task=task._replace(plan=plan, budget=steps))
        tried = runs.wanted & plan.suitable & jnp.isfinite(plan.first)
        ended = _integrate(stepper, planned, tried, runs.outcome, lanes, leave)

        speed = typical_speed(highest_speed(batch, task.start.omega), task.scales)
        needed = stability.deciding_rtol(ended.amplification, speed, task.scales)
        # Lasting chaos amplifies without end, but has the same means on every path.
        arrived = (ended.status == Status.INTEGRATED.value) & (ended.estimate.error <= task.rtol)
        arrived |= ended.status == Status.ON_ORBIT.value
        sensitive = arrived & (needed < jnp.maximum(plan.rtol, plan.rounding))
        finest = jnp.maximum(_FINEST, plan.rounding)
        if method.in_single:
            # Near stall the steps have to be more accurate than single precision lets them be.
            too_coarse = is_near_stall(batch, task.start.omega, task.scales) & (plan.rounding > 0)
            sensitive |= too_coarse & (ended.status != Status.FAILED.value)
        steps_so_far = spent + ended.steps
        affordable = (request.max_steps == 0) | (2 * steps_so_far < request.max_steps)
        again = tried & sensitive & affordable & (plan.rtol > finest) & (runs.made + 1 < _RUNS)
        again &= needed >= plan.rounding
        ended = ended._replace(
            steps=jnp.where(tried, steps_so_far, ended.steps),
            sensitive=jnp.where(tried, sensitive, ended.sensitive),
        )
        finer = jnp.maximum(_REFINEMENT * needed, finest)
        if not method.with_fallback:
            return _Runs(ended, again, finer, runs.made + 1, runs.falls_back)
        # Once the tuned stepper has done all that it can, the adaptive one takes what it gave up.
        switch = ~again.any() & ~runs.falls_back
        return _Runs(
            outcome=ended,
            wanted=jnp.where(switch, wanted & (ended.status == Status.GAVE_UP.value), again),
            rtol=jnp.where(switch, task.rtol, finer),
            made=jnp.where(switch, 0, runs.made + 1),
            falls_back=runs.falls_back | switch,
        )

    first = _Runs(outcome, wanted, task.rtol, jnp.int64(0), jnp.bool(False))
    return lax.while_loop(lambda runs: runs.wanted.any(), run, first).outcome


def _integrate(
    stepper: Stepper,
    work: Assignment,
    wanted: Mask,
    outcome: Outcome,
    lanes: int,
    leave: Array | int,
) -> Outcome:
    """Fill in the outcome of the wanted members. The last `leave` may stay `RUNNING`."""
    batch, task = work.batch, work.task
    averaging = Work(partial(rounds.begin, stepper), partial(rounds.advance, stepper))
    # Slow members go first, so that the lanes tend to run dry together. Those that need a shadow go
    # before them, since it costs all lanes as much as one.
    priority = jnp.where(task.plain, difficulty(batch, task.scales), jnp.inf)
    outcome = outcome._replace(status=jnp.where(wanted, Status.RUNNING.value, outcome.status))
    pool = Pool.of(averaging, work, wanted, outcome, lanes, priority)
    return pool.run(averaging, work, leave).results


def _strayed(work: Assignment, outcome: Outcome) -> Mask | None:
    """Where a population's path has become just any nearby one. A few engines need not know."""
    batch, task = work.batch, work.task
    if batch.engines < POPULATION:
        return None
    plan = FixedStepper().plan(batch, task.start, task.scales, task.rtol)
    speed = typical_speed(Observables.from_rows(outcome.estimate.means, batch).omega, task.scales)
    return stability.has_strayed(outcome.amplification, speed, task.scales, plan.rtol)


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
