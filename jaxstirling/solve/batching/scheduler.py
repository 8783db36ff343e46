"""Work through many members with a few at a time, all inside one compiled call."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from ...model.arrays import Mask, PerMember, Tree, choose
from ..autodiff import sensitivities
from ..averaging import rounds
from ..averaging.budget import difficulty
from ..averaging.record import Record
from ..averaging.rounds import Assignment, Lane
from ..outcome import Outcome, Status
from ..stepping.stepper import Stepper
from . import backend
from .packing import Packed

Inputs = TypeVar("Inputs")

# Steps after which a member counts as slow, and may be deferred: five times the mean.
_SLOW = 30_000


class _Lanes(NamedTuple):
    member: Int[Array, " lane"]  # past the end if the lane is idle
    fresh: Bool[Array, " lane"]  # whether that member has yet to begin
    lane: Lane
    record: Record


class _Pool(NamedTuple):
    lanes: _Lanes
    taken: Int[Array, ""]  # from the queue
    outcome: Packed[Outcome]


def _queue(wanted: Mask, priority: PerMember | None = None) -> Int[Array, " member+1"]:
    """The indices of the wanted members, by falling priority, then indices past the end."""
    size = len(wanted)
    if priority is None or size == 1:
        (order,) = jnp.nonzero(wanted, size=size + 1, fill_value=size)
        return order
    order = jnp.argsort(jnp.where(wanted, -jnp.nan_to_num(priority), jnp.inf)).astype(int)
    return jnp.append(jnp.where(wanted[order], order, size), size)


def in_tiles(
    function: Callable[[Assignment, Inputs], Tree], work: Assignment, inputs: Inputs, wanted: Mask
) -> Tree:
    """Call `function` on the wanted members, a tile at a time. The others get zeros."""
    size, dtype = work.batch.members, work.batch.loads.dtype
    queue, width = _queue(wanted), backend.current().tile(size)
    members = Packed.of((work, inputs), dtype)

    @jax.jit  # so that it is traced once
    def solve(members: Packed[tuple[Assignment, Inputs]], index: Array) -> Tree:
        # Spare places repeat a wanted member, which costs no further iterations.
        return function(*members.take(jnp.where(index < size, index, index[0])))

    def tile(number: Array, results: Packed[Tree]) -> Packed[Tree]:
        index = jnp.take(queue, number * width + jnp.arange(width), mode="clip")
        return results.put(index, solve(members, index))

    empty = _zeros(jax.eval_shape(solve, members, queue[:width]), size)
    return lax.fori_loop(0, -(-wanted.sum() // width), tile, Packed.of(empty, dtype)).unpack()


def integrate(stepper: Stepper, work: Assignment, wanted: Mask, outcome: Outcome) -> Outcome:
    """Fill in the outcome of the wanted members. A finished one's lane goes to the next.

    A deferred member is left with the status `RUNNING`.
    """
    batch, size, dtype = work.batch, work.batch.members, work.batch.loads.dtype
    tangents = sensitivities.count(work.directions)
    workload = backend.Workload(batch.engines, size, tangents, stepper.vectorises)
    schedule = backend.current().schedule(workload)
    width = schedule.widths[0]
    # Slow members go first, so that the lanes tend to run dry together.
    # Those that need a shadow go before them, since it costs all lanes as much as one.
    priority = jnp.where(work.task.plain, difficulty(batch, work.task.scales), jnp.inf)
    queue = _queue(wanted, priority if size > width else None)
    outcome = outcome._replace(status=jnp.where(wanted, Status.RUNNING.value, outcome.status))

    def run_round(members: Packed[Assignment], pool: _Pool) -> _Pool:
        member, fresh, lane, record = pool.lanes
        assigned, busy = members.take(member), member < size
        lane = choose(fresh, rounds.begin(stepper, assigned), lane)
        lane, record, ended = rounds.advance(stepper, assigned, lane, record, busy)
        done = busy & (ended.status != Status.RUNNING.value)
        following = jnp.take(queue, pool.taken + jnp.cumsum(done, dtype=int) - 1, mode="clip")
        return _Pool(
            lanes=_Lanes(jnp.where(done, following, member), done, lane, record),
            taken=pool.taken + done.sum(),
            outcome=pool.outcome.put(jnp.where(done, member, size), ended),
        )

    def holds_more_than(count: int, pool: _Pool) -> Bool[Array, ""]:
        return (pool.lanes.member < size).sum() > count

    def must_go_on(pool: _Pool) -> Bool[Array, ""]:
        if not schedule.may_defer:
            return holds_more_than(0, pool)
        lanes = pool.lanes
        young = (lanes.member < size) & (lanes.fresh | (lanes.lane.steps < _SLOW))
        return young.any() | holds_more_than(schedule.may_defer, pool)

    def run_all() -> Outcome:
        first = jax.eval_shape(functools.partial(rounds.begin, stepper), work)
        run = functools.partial(run_round, Packed.of(work, dtype))
        record = rounds.empty_record(work, width)
        lanes = _Lanes(queue[:width], jnp.ones(width, bool), _zeros(first, width), record)
        pool = _Pool(lanes, jnp.asarray(width), Packed.of(outcome, dtype))
        # Lanes fall idle only once the queue is empty, so a narrower pool needs no refill.
        for narrower in schedule.widths[1:]:
            pool = lax.while_loop(functools.partial(holds_more_than, narrower), run, pool)
            pool = pool._replace(lanes=_busiest(pool.lanes, size, narrower))
        return lax.while_loop(must_go_on, run, pool).outcome.unpack()

    return lax.cond(wanted.any(), run_all, lambda: outcome)


def _busiest(lanes: _Lanes, size: int, width: int) -> _Lanes:
    """So many lanes, among them all the busy ones."""
    kept = jnp.argsort(lanes.member >= size)[:width]
    return jax.tree.map(lambda x: jnp.take(x, kept, axis=-1, mode="clip"), lanes)


def _zeros(tree: Tree, members: int) -> Tree:
    return jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], members), x.dtype), tree)
