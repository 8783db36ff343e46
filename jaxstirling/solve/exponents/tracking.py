"""Follow a batch's perturbations round by round, until their growth rates are known."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ...model.arrays import Count, Mask, NumPyOrJax, PerEngine, PerMember, choose
from ...model.dynamics import Batch
from ...model.scales import Scales
from ...model.starts import Start, can_run, resolve_start
from ...model.state import State
from ...model.trig import TURN, wrap
from ..stepping import smoothness, step_size
from ..stepping.fixed import FixedStepper
from ..stepping.stepper import STEPS, StepPlan
from .growth import Amounts, GrowthRates, GrowthRecord
from .tangents import BLOCKS, Blocks, carry_along, first_perturbations

ROUND = BLOCKS * STEPS

# The error of chaotic motion falls only as the square root of the time, so it may be this many
# times `rtol`.
_CHAOTIC_ALLOWANCE = 5
# The shortest run, in decay times. Slow exponents part from zero only after very many.
_DECAY_TIMES = 200
# The largest exponent is positive if it exceeds its error this many times, ...
_SIGNIFICANT = 4
# ... and that is chaos once it has added this many e-folds. Neutral directions add a few.
_E_FOLDS = 10

# The steps' accuracy, as a share of `rtol`; and the exponents' error, over that accuracy and the
# decay rate, which is an upper bound from the tests' comparison with Floquet multipliers.
_STEP_SHARE, _STEP_ERROR = 1e-3, 100
# In a block, the perturbations may part by so many e-folds. That leaves the least of them 7 digits.
_MOST_SPREAD = 20
# A round is taken again if its step was this many times the right one, and so its error ten times.
_TOO_LONG = 1.3
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.95, 0.3, 3  # as in `stepping.fixed`
_BREAKDOWN = 1e-3  # of the first step


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Question:
    """Whose exponents are wanted, and how well. Every array has the full member axis."""

    batch: Batch
    start: Start
    rtol: Float[NumPyOrJax, " member"]
    max_steps: Int[NumPyOrJax, " member"]
    count: int = dataclasses.field(metadata={"static": True})


class Answer(NamedTuple):
    """The fields of `Spectrum`, with the member as last axis."""

    exponents: Float[Array, "exponent member"]
    error: Float[Array, "exponent member"]
    converged: Mask
    chaotic: Mask
    omega: PerEngine
    final_state: State
    time: PerMember
    steps: Count

    @classmethod
    def unknown(cls, question: Question) -> "Answer":
        members = question.batch.members
        exponents, speeds = (
            jnp.full((rows, members), jnp.nan, float)
            for rows in (question.count, question.batch.engines)
        )
        no, state = jnp.zeros(members, bool), State(speeds, speeds)
        return cls(exponents, exponents, no, no, speeds, state, speeds[0], jnp.zeros(members, int))


class Course(NamedTuple):
    """What is fixed for a member while it is followed."""

    start: State
    scales: Scales
    plan: StepPlan


class Tracking(NamedTuple):
    """What one round hands to the next."""

    state: State
    perturbations: State
    step: PerMember
    record: GrowthRecord
    answer: Answer


def course_of(question: Question) -> tuple[Course, Mask]:
    """Each member's course, and whether it can be followed at all."""
    batch = question.batch.prepared()
    start = resolve_start(batch, question.start)
    accuracy = jnp.minimum(_STEP_SHARE * question.rtol, step_size.USUAL_RTOL)
    scales = smoothness.assessed(batch, Scales.of(batch), start, accuracy)
    plan = FixedStepper().plan(batch, start, scales, accuracy)
    valid = can_run(batch, start) & (plan.first > 0)
    if scales.jumps is not None:
        valid &= ~scales.jumps  # a linearised equation does not see them, and would be wrong
    return Course(State(wrap(start.theta), start.omega), scales, plan), valid


def begin(members: tuple[Question, Course]) -> Tracking:
    question, (start, scales, plan) = members
    batch, count = question.batch, question.count
    return Tracking(
        state=start,
        perturbations=first_perturbations(batch.engines, count, batch.members, _swing_time(scales)),
        step=plan.first,
        record=jax.vmap(lambda _: GrowthRecord.empty(count, batch.engines), 0, -1)(plan.first),
        answer=Answer.unknown(question),
    )


def advance(
    members: tuple[Question, Course], tracking: Tracking, busy: Mask
) -> tuple[Tracking, Answer, Mask]:
    """One round. Gives the lanes, each member's answer so far, and whether that is final."""
    question, (_, scales, plan) = members
    batch, step = question.batch, tracking.step
    state, perturbations, blocks = carry_along(
        batch, tracking.state, tracking.perturbations, step, _swing_time(scales)
    )
    right = _right_step(blocks, step, plan, scales)
    accepted = step <= _TOO_LONG * right
    time = jnp.broadcast_to(STEPS * step, (BLOCKS, 1, batch.members))
    amounts = Amounts(blocks.growth, blocks.omega * time, time)
    record = jax.vmap(GrowthRecord.extended, -1, -1)(tracking.record, amounts)
    answer = _answer(question, record, state, scales, plan)
    further = tracking._replace(
        state=state, perturbations=perturbations, record=record, answer=answer
    )
    further = choose(accepted, further, tracking)

    step = jnp.clip(_SAFETY * right, _LEAST_FACTOR * step, _MOST_FACTOR * step)
    escaped = accepted & (blocks.top_speed.max(0) >= batch.engine.speed_limit()).any(0)
    failed = escaped | (step < _BREAKDOWN * plan.first)
    steps = tracking.answer.steps + ROUND
    answer = choose(failed, Answer.unknown(question), further.answer)._replace(steps=steps)
    settled = answer.converged & jax.vmap(GrowthRecord.is_due, -1)(further.record)
    finished = failed | settled | (steps + ROUND > question.max_steps)
    return further._replace(step=step, answer=answer), answer, finished


def _swing_time(scales: Scales) -> PerMember:
    """The time in which a change of speed turns into one of angle. Any would do in the long run."""
    return 1 / (scales.damping + scales.torsion)


def _right_step(blocks: Blocks, step: PerMember, plan: StepPlan, scales: Scales) -> PerMember:
    """The step that a round should have had; 0 if it broke down."""
    roughness, speed = jnp.sqrt((blocks.roughness**2).mean(0)), abs(blocks.omega.mean(0))
    error = step_size.step_error(roughness, speed, step, scales)
    spread = jnp.ptp(blocks.growth, axis=1).max(0)
    limits = [
        step_size.rescaled(step, error, plan.rtol),
        step_size.resolving_step(blocks.top_speed.max(0), scales, plan.rtol),
        step * _MOST_SPREAD / spread,
        plan.longest,
    ]
    finite = jnp.isfinite(blocks.growth).all((0, 1)) & jnp.isfinite(error)
    return jnp.where(finite, jnp.stack(limits).min(0), 0)


def _answer(
    question: Question, record: GrowthRecord, state: State, scales: Scales, plan: StepPlan
) -> Answer:
    rates: GrowthRates = jax.vmap(GrowthRecord.rates, -1, -1)(record)
    # Under heavy friction the slowest transient is the creep of a crank.
    decay_time = 1 / scales.damping + scales.damping / scales.libration**2
    long_enough = rates.time >= _DECAY_TIMES * decay_time
    least = _STEP_ERROR * plan.rtol / decay_time + jnp.where(long_enough, 0, 1 / rates.time)
    error, largest = jnp.maximum(rates.error, least[None]), rates.exponents[0]
    # A turning crank has a free phase, so the largest exponent cannot truly be negative.
    turning = abs(rates.omega).max(0) * rates.time > TURN
    error = error.at[0].max(jnp.where(turning, -largest, 0))

    # Equal cranks that start together never part, and one crank alone cannot be chaotic.
    as_one = ((state.theta == state.theta[:1]) & (state.omega == state.omega[:1])).all(0)
    grows = (largest > _SIGNIFICANT * error[0]) & ~as_one
    chaotic = grows & (largest * rates.time > _E_FOLDS)
    allowed = jnp.where(chaotic, _CHAOTIC_ALLOWANCE, 1.0) * question.rtol / decay_time
    return Answer(
        exponents=rates.exponents,
        error=error,
        converged=long_enough & (error.max(0) <= allowed) & (chaotic | ~grows),
        chaotic=chaotic,
        omega=rates.omega,
        final_state=state,
        time=rates.time,
        steps=record.blocks * STEPS,
    )
