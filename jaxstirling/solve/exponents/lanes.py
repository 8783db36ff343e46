"""Answer a question about many members, in a pool of lanes."""

import numpy as np

from ...model.arrays import Mask
from ...runtime.devices import Processor
from ...runtime.primitive import MemberFunction
from .. import layout
from ..long_runs import LongRun
from ..pool import Pool, Work, per_member
from .tracking import Answer, Course, Question, advance, begin, course_of

# Members to a program, unless there is only one or the lanes are more. Fewer are padded to it.
_CAPACITY = 128


class _Following(LongRun):
    work = Work(begin, advance)

    def prepare(self, given: Question) -> tuple[tuple[Question, Course], Mask, Answer]:
        course, valid = course_of(given)
        return (given, course), valid, Answer.unknown(given)

    def lanes_per_member(self, given: Question) -> int:
        return given.count

    def share_done(self, given: Question, pool: Pool) -> float:
        """A member under way counts with the share of its budget that it has used."""
        busy, wanted = pool.busy(), pool.queue < len(pool.queue)
        used = pool.lanes.answer.steps[busy] / given.max_steps[pool.member[busy]]
        left = wanted[pool.taken :].sum() + (1 - np.where(pool.fresh[busy], 0, used)).sum()
        return 1 - float(left) / max(int(wanted.sum()), 1)


def answer_on(processor: Processor, question: Question, _: None = None) -> Answer:
    """Answer a question of NumPy arrays."""
    width = _Following().width(question, layout.for_processor(processor))
    size = 1 if question.batch.members == 1 else max(_CAPACITY, width)
    return _Following().on(processor, question, size, first_rounds=1)


answer = MemberFunction(_Following().traced, answer_on, Answer.unknown, per_member)
