"""Answer a question about many members, in a pool of lanes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...runtime.devices import Processor
from ...runtime.primitive import MemberFunction
from ...runtime.programs import Program
from ...runtime.progress import in_instalments
from .. import layout
from ..layout.base import Layout, in_force
from ..pool import Pool, Work, map_members, padded, per_member
from .tracking import Answer, Course, Question, advance, begin, course_of

# Members to a program, unless there is only one or the lanes are more. Fewer are padded to it.
_CAPACITY = 128
_WORK = Work(begin, advance)


def _width(question: Question, chosen: Layout) -> int:
    """Members side by side. Each takes a lane for every exponent."""
    return max(chosen.lanes(question.batch.engines) // question.count, 1)


def started(inputs: tuple[Question, Array], chosen: Layout) -> tuple[Course, Pool]:
    question, wanted = inputs
    with in_force(chosen):
        course, valid = course_of(question)
        unknown, width = Answer.unknown(question), _width(question, chosen)
        return course, Pool.of(_WORK, (question, course), wanted & valid, unknown, width)


def resumed(inputs: tuple[Question, Course, Pool, Array | None], chosen: Layout) -> Pool:
    question, course, pool, rounds = inputs
    with in_force(chosen):
        return pool.run(_WORK, (question, course), rounds=rounds)


def _traced(platform: str, question: Question, _: None) -> Answer:
    chosen = layout.for_platform(platform)
    course, pool = started((question, jnp.ones(question.batch.members, bool)), chosen)
    return resumed((question, course, pool, None), chosen).results


def answer_on(processor: Processor, question: Question, _: None = None) -> Answer:
    """Answer a question of NumPy arrays, a few rounds at a time."""
    members, chosen = question.batch.members, layout.for_processor(processor)
    size = 1 if members == 1 else max(_CAPACITY, _width(question, chosen))
    lanes = min(_width(question, chosen), size) * question.count
    options = chosen.compiler_options(question.batch.engines * lanes)

    def call(function: Callable[..., Any], *inputs: object) -> Any:
        return Program.of(function, inputs, chosen, options, processor.device)(inputs)

    def piece(first: int) -> Answer:
        count = min(size, members - first)
        these = padded(map_members(lambda x: x[..., first : first + size], question), size)
        course, pool = call(started, these, np.arange(size) < count)

        def share_done(pool: Pool) -> float:
            """A member under way counts with the share of its budget that it has used."""
            busy, waiting = pool.busy(), (pool.queue[pool.taken :] < size).sum()
            used = pool.lanes.answer.steps[busy] / these.max_steps[pool.member[busy]]
            return 1 - float(waiting + (1 - np.where(pool.fresh[busy], 0, used)).sum()) / count

        def further(pool: Pool, rounds: int) -> Pool:
            return call(resumed, these, course, pool, np.int64(rounds))

        found = in_instalments(further, pool, share_done, least=1).results
        return jax.tree.map(lambda x: x[..., :count], found)

    pieces = [piece(first) for first in range(0, members, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1), *pieces)


answer = MemberFunction(_traced, answer_on, Answer.unknown, per_member)
