"""Answer a question about many members, with as many at a time as suit the device."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int

from ...model.arrays import Mask, NumPyOrJax, choose
from ..batching import backend, executables, platforms
from ..batching.packing import map_members
from ..batching.staging import Staged
from ..instalments import in_instalments
from .tracking import Answer, Question, Tracking, advance, begin

# A batch is padded to a power of two, and to no less than this, so that few programs are compiled.
_FEWEST = 64


def _width(question: Question, chosen: backend.Backend, members: int) -> int:
    """Members side by side. Each takes a lane for every exponent."""
    lanes = chosen.schedule(backend.Workload(question.batch.engines, members * question.count))
    return max(lanes.widths[0] // question.count, 1)


def _of_members(question: Question, index: Int[NumPyOrJax, " lane"]) -> Question:
    return map_members(lambda x: x[..., index], question)


def _answer_traced(question: Question, _: object) -> Answer:
    members = question.batch.members
    width = _width(question, backend.current(), members)

    def tile(index: Int[jax.Array, " lane"]) -> Answer:
        these = _of_members(question, index)
        step = functools.partial(advance, these)
        return lax.while_loop(lambda tracking: ~tracking.finished.all(), step, begin(these)).answer

    def joined(tiles: jax.Array) -> jax.Array:
        return jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], -1)[..., :members]

    # Spare places repeat the last member, which costs no further rounds.
    places = np.minimum(np.arange(-(-members // width) * width), members - 1)
    return jax.tree.map(joined, lax.map(tile, places.reshape(-1, width)))


class _HostPool(NamedTuple):
    """The members under way, on the host."""

    member: Int[np.ndarray, " lane"]  # past the end if the lane is idle
    fresh: Bool[NumPyOrJax, " lane"]  # whether that member has yet to begin
    tracking: Tracking
    taken: int


def one_round(inputs: tuple[Question, Tracking, Mask], _: None) -> Tracking:
    question, tracking, fresh = inputs
    tracking = lax.cond(
        fresh.any(), lambda: choose(fresh, begin(question), tracking), lambda: tracking
    )
    return advance(question, tracking)


@functools.lru_cache(maxsize=32)
def _outline(structure: jax.tree_util.PyTreeDef, *types: jax.ShapeDtypeStruct) -> Tracking:
    return jax.eval_shape(begin, jax.tree.unflatten(structure, types))


def _blank(question: Question) -> Tracking:
    leaves, structure = jax.tree.flatten(question)
    outline = _outline(structure, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), outline)


def answer_on(device: jax.Device, question: Question, progress: bool | None) -> Answer:
    """Answer a question of NumPy arrays. A finished member's lane goes to the next."""
    members, chosen = question.batch.members, platforms.for_device(device)
    width = _width(question, chosen, 1 if members == 1 else max(_FEWEST, 1 << members.bit_length()))
    size = question.batch.engines * question.count * width

    def in_lanes(member: np.ndarray) -> Question:
        return _of_members(question, np.minimum(member, members - 1))

    blank = _blank(in_lanes(np.arange(width)))
    answers = jax.tree.map(lambda x: np.zeros((*x.shape[:-1], members), x.dtype), blank.answer)

    def run(pool: _HostPool, rounds: int) -> _HostPool:
        for _ in range(rounds):
            inputs = in_lanes(pool.member), pool.tracking, pool.fresh
            tracking = executables.call(one_round, inputs, None, device, chosen, size)
            done = tracking.finished & (pool.member < members)
            for kept, found in zip(*map(jax.tree.leaves, (answers, tracking.answer)), strict=True):
                kept[..., pool.member[done]] = found[..., done]
            member = np.where(done, pool.taken + np.cumsum(done) - 1, pool.member)
            pool = _HostPool(member, done, tracking, pool.taken + int(done.sum()))
            if (member >= members).all():
                break
        return pool

    def share_done(pool: _HostPool) -> float:
        """A member under way counts with the share of its budget that it has used."""
        busy = pool.member < members
        used = pool.tracking.answer.steps / in_lanes(pool.member).max_steps
        return float(pool.taken - width + used[busy & ~pool.fresh].sum()) / members

    first = _HostPool(np.arange(width), np.ones(width, bool), blank, width)
    in_instalments(run, first, share_done, least=1, progress=progress, name="lyapunov")
    return answers


answer = Staged(_answer_traced, answer_on, Answer.unknown)
