"""Means over a stated time of many noisy runs, in a pool of lanes.

    dθ = ω dt,    dω = acceleration(θ, ω) dt + √(2D) dW

During a step the noise acts as the constant torque √(2D) ΔW / h, and the motion under it is
integrated by Nyström's method with three stages. That is of fourth order in the angle's part of the
torque and of third order in the speed's, which is far the weaker. The noise's effect on the means
is right to second order in the step.

A run has two *stretches* of time: the transient, and the duration over which means are taken. Each
is cut into 2^level rounds of equally many steps. A round whose steps prove too long is taken again
at the next level. That does not bias the noise, since the path of W stays the same.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..model.arrays import TINY, Count, Mask, NumPyOrJax, PerEngine, PerMember, choose
from ..model.dynamics import Batch
from ..model.network import Network
from ..model.observables import Observables, Rows, observe, row_count
from ..model.scales import Scales
from ..model.starts import Start, can_run, resolve_start
from ..model.state import State
from ..model.trig import TURN, wrap
from ..runtime.devices import Processor
from . import layout
from .layout.base import Field, Loop, Motion, crank_at, current
from .long_runs import LongRun
from .pool import Work
from .results import Performance, performance_of
from .stepping import brownian, smoothness
from .stepping.step_size import USUAL_RTOL, resolving_step

# Steps between two looks for a slip. They make one or two turns, and a slip takes more.
_BLOCK = 24
# The steps may be this much longer than those of long-run averages. They then turn a crank by up to
# 0.45 rad, and docs/dynamics.md has the bias that results.
_LONGER = 1.5
_DAMPING_PER_STEP = 0.1  # at which the variance of a free engine's speed is right to 1e-3
_DEVIATIONS = 2  # of the speed under the noise, that the first steps allow for
_SPEED_SLACK = 1.3  # by which a crank may be faster than the steps were meant for
# The second difference of the torque within a step may be these shares of the ripple and of the
# noise's torque. The paper's engine has about half of the first at its longest step, and the
# longest step that the damping allows gives half of the second.
_BEND_OF_RIPPLE, _BEND_OF_NOISE = 0.25, 0.02
_AT_EASE = 0.4  # of the longest step allowed. Below it the step is doubled, with a margin.
_MOST_REFINEMENTS = 10  # a run that needs a thousand times the steps foreseen is running away
_CAPACITY = 512  # runs to a program, unless the lanes are more. Fewer are padded to it.
_FIRST_ROUNDS = 16  # in the first slice, from whose time the length of the next one follows
_TRANSIENT, _DURATION, _ENDED = range(3)


class Runs(NamedTuple):
    """Runs to be made. Each is a member of the pool."""

    batch: Batch
    start: Start
    strength: Float[NumPyOrJax, "engine member"]  # D
    stretches: Float[NumPyOrJax, "2 member"]  # the transient and the duration
    longest_step: Float[NumPyOrJax, " member"]  # infinite if the user has given none
    seed: Int[NumPyOrJax, " member"]
    sample: Int[NumPyOrJax, " member"]


class Sample(NamedTuple):
    """What a run gives. If it failed, its means are NaN."""

    means: Performance
    locked: Mask  # whether no edge slipped by a turn
    failed: Mask
    steps: Count


class _Course(NamedTuple):
    """What is worked out before a run begins."""

    runs: Runs
    start: State
    scales: Scales
    levels: Int[Array, "2 member"]  # the coarsest, of each stretch


class _Lane(NamedTuple):
    state: State
    stretch: Count
    level: Count
    rounds: Count  # that lie behind it in this stretch, counted at this level
    integrals: Rows  # of the observables over the duration
    slipped: Mask
    steps: Count


def _resolving_step(speed: PerEngine, scales: Scales) -> PerMember:
    return _LONGER * resolving_step(speed, scales, jnp.full_like(scales.ripple, USUAL_RTOL))


def _course_of(runs: Runs) -> tuple[_Course, Mask]:
    """Each run's course, and whether it can be run."""
    batch = runs.batch.prepared()
    start = resolve_start(batch, runs.start)
    rtol = jnp.full(batch.members, USUAL_RTOL)
    scales = smoothness.assessed(batch, Scales.of(batch), start, rtol)
    # The speed's variance grows as 2Dt, until the damping holds it at D/γ.
    memory = jnp.minimum(2 * runs.stretches.sum(0)[None], 1 / abs(batch.own_damping()))
    variance, damping = runs.strength * memory, abs(batch.damping())
    speed = jnp.nan_to_num(abs(batch.free_speed()), posinf=0) + _DEVIATIONS * jnp.sqrt(variance)
    step = jnp.minimum(_resolving_step(speed, scales), _DAMPING_PER_STEP / damping.max(0))
    rounds = runs.stretches / (brownian.PIECE * jnp.minimum(step, runs.longest_step)[None])
    levels = jnp.ceil(jnp.log2(jnp.maximum(rounds, 1)))
    able = can_run(batch, start) & (levels <= brownian.DEEPEST).all(0)
    start = State(wrap(start.theta), start.omega)
    return _Course(runs._replace(batch=batch), start, scales, levels.astype(int)), able


def _begin(course: _Course) -> _Lane:
    batch, zero = course.runs.batch, jnp.zeros_like(course.runs.sample)
    stretch = jnp.where(course.runs.stretches[_TRANSIENT] > 0, zero + _TRANSIENT, _DURATION)
    integrals = jnp.zeros((row_count(batch), batch.members))
    return _Lane(
        course.start, stretch, _during(stretch, course.levels), zero, integrals, zero > 0, zero
    )


def _during(stretch: Count, of_each: Array) -> Array:
    return jnp.where(stretch == _TRANSIENT, of_each[_TRANSIENT], of_each[_DURATION])


def _step(
    torques: Float[Array, "step engine member"],
    field: Field,
    batch: Batch,
    motion: Motion,
    squares: PerEngine,
    h: Array,
) -> tuple[Motion, PerEngine]:
    """One step. The history counts the steps, and `squares` adds up the torque's bend, squared."""
    each, (theta, omega), (count,) = jax.tree.map, motion.state, motion.history
    now = jax.tree.leaves(count)[0].ravel()[0].astype(jnp.int32)
    noise = lax.dynamic_index_in_dim(torques, now, keepdims=False, allow_negative_indices=False)
    noise = tuple(noise) if isinstance(omega, tuple) else noise  # a card holds the engines apart

    def acceleration(theta: PerEngine, omega: PerEngine) -> PerEngine:
        return each(jnp.add, field(0.0, State(theta, omega), batch).omega, noise)

    first = acceleration(theta, omega)
    middle = acceleration(
        each(lambda x, v, a: x + h / 2 * (v + h / 4 * a), theta, omega, first),
        each(lambda v, a: v + h / 2 * a, omega, first),
    )
    last = acceleration(
        each(lambda x, v, b: x + h * (v + h / 2 * b), theta, omega, middle),
        each(lambda v, a, b: v + h * (2 * b - a), omega, first, middle),
    )
    state = State(
        each(lambda x, v, a, b: x + h * (v + h / 6 * (a + 2 * b)), theta, omega, first, middle),
        each(lambda v, a, b, c: v + h / 6 * (a + 4 * b + c), omega, first, middle, last),
    )
    squares = each(lambda s, a, b, c: s + (a - 2 * b + c) ** 2, squares, first, middle, last)
    return Motion(state, (each(lambda n: n + 1, count),)), squares


def _has_slipped(turned: PerEngine, network: Network | None) -> Mask:
    """Whether the two ends of some edge have turned by amounts that are a whole turn apart."""
    if network is None:
        return jnp.ptp(turned, axis=0) >= TURN
    return (abs(turned[network.first] - turned[network.second]) >= TURN).any(0)


class _Round(NamedTuple):
    """What the steps of a round give."""

    state: State
    sums: Rows  # of the observables, by the trapezoidal rule
    squares: PerEngine
    top_speed: PerEngine
    slipped: Mask


def _round(course: _Course, state: State, torques: Array, step: PerMember) -> _Round:
    batch, zero = course.runs.batch, jnp.zeros_like(state.omega)

    def block(so_far: _Round, torques: Array) -> tuple[_Round, None]:
        loop = Loop(functools.partial(_step, torques), ((1.0,),) * _BLOCK, with_tangents=False)
        ended = current().run(loop, batch, Motion(so_far.state, zero[None]), step)
        state = ended.motion.state
        return _Round(
            state,
            so_far.sums + ended.sums[0],
            so_far.squares + ended.squares,
            jnp.maximum(so_far.top_speed, ended.top_speed),
            so_far.slipped | _has_slipped(state.theta - course.start.theta, batch.network),
        ), None

    def half_observed(state: State) -> Rows:
        return observe(batch, crank_at(*state)).as_rows() / 2

    first = _Round(state, half_observed(state), zero, zero, jnp.zeros(batch.members, bool))
    last, _ = lax.scan(block, first, torques.reshape(-1, _BLOCK, *zero.shape))
    return last._replace(sums=last.sums - half_observed(last.state))


def _excess(taken: _Round, scales: Scales, noise: PerEngine, step: PerMember) -> PerMember:
    """The step over the longest that the round's motion allows. It is NaN if that blew up."""
    bend = jnp.sqrt(taken.squares / brownian.PIECE)
    allowed = _BEND_OF_RIPPLE * scales.ripple[None] + _BEND_OF_NOISE * noise + TINY
    resolving = _resolving_step(taken.top_speed, scales)
    return jnp.maximum(jnp.sqrt(bend / allowed).max(0), step / (_SPEED_SLACK * resolving))


def _advance(course: _Course, lane: _Lane, busy: Mask) -> tuple[_Lane, Sample, Mask]:
    runs, batch = course.runs, course.runs.batch
    whole, coarsest = 1 << lane.level, _during(lane.stretch, course.levels)
    step = _during(lane.stretch, runs.stretches) / (brownian.PIECE * whole.astype(float))
    key = brownian.key_of(runs.seed, runs.sample, lane.stretch)
    noise = jnp.sqrt(2 * runs.strength / step[None])
    torques = noise[None] * brownian.increments(key, batch.engines, lane.level, lane.rounds)
    taken = _round(course, lane.state, torques, step)

    excess, rounds = _excess(taken, course.scales, noise, step), lane.rounds + 1
    accepted = excess <= 1
    counted = (lane.stretch == _DURATION)[None]
    further = lane._replace(
        state=taken.state,
        rounds=rounds,
        integrals=lane.integrals + jnp.where(counted, step[None] * taken.sums, 0),
        slipped=lane.slipped | taken.slipped,
    )
    at_ease = (excess < _AT_EASE) & (lane.level > coarsest) & (rounds & 1 == 0)
    coarser = further._replace(level=lane.level - 1, rounds=rounds >> 1)
    finer = lane._replace(level=lane.level + 1, rounds=2 * lane.rounds)
    following = further._replace(
        stretch=lane.stretch + 1, level=course.levels[_DURATION], rounds=0 * rounds
    )
    further = choose(rounds == whole, following, choose(at_ease, coarser, further))
    lane = choose(accepted, further, finer)._replace(steps=lane.steps + brownian.PIECE)

    too_fine = lane.level > jnp.minimum(coarsest + _MOST_REFINEMENTS, brownian.DEEPEST)
    too_fast = (taken.top_speed >= batch.engine.speed_limit()).any(0)
    failed = jnp.where(accepted, too_fast, too_fine)
    return lane, _sample_of(runs, lane, failed), failed | (lane.stretch == _ENDED)


def _sample_of(runs: Runs, lane: _Lane, failed: Mask) -> Sample:
    means = Observables.from_rows(lane.integrals / runs.stretches[_DURATION:], runs.batch)
    resting = jnp.zeros(means.omega.shape, bool)
    return Sample(
        performance_of(runs.batch, means, ~failed, resting), ~lane.slipped, failed, lane.steps
    )


class _Sampling(LongRun):
    work = Work(_begin, _advance)

    def prepare(self, given: Runs) -> tuple[_Course, Mask, Sample]:
        course, able = _course_of(given)
        return course, able, _sample_of(course.runs, _begin(course), jnp.ones_like(able))


def capacity(processor: Processor, engines: int) -> int:
    """The most runs that `samples_on` takes at a time."""
    chosen = layout.for_processor(processor)
    return max(min(_CAPACITY, chosen.capacity(engines)), chosen.lanes(engines))


def samples_on(processor: Processor, runs: Runs) -> Sample:
    """Make runs that are given as NumPy arrays, a few rounds at a time."""
    size = capacity(processor, runs.batch.engines)
    return _Sampling().on(processor, runs, size, _FIRST_ROUNDS)
