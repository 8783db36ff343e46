"""The one way into the solver: run a pass on a processor, and see to the members that it leaves.

`settle` is for JAX code, and `settle_on` for the host. Neither imports diffrax or the numerical
code unless a program has to be traced, since that takes as long as loading a stored one.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from ..model.dynamics import Batch
from ..model.engines.conductance import Engine
from ..model.state import Crank
from ..runtime import devices
from ..runtime.devices import Processor
from ..runtime.primitive import MemberFunction
from ..runtime.programs import Program
from . import layout, sensitivities
from .layout.base import Layout, in_force
from .options import Method
from .outcome import Outcome, Problem, Status
from .pool import in_pieces, map_members, per_member
from .results import Solution, solution_of

# Values that a program holds for each member and for each lane, per engine and motion.
# `make gpu-check` shows the total.
_PER_MEMBER, _PER_LANE = 125, 1500
# Two of a card's batches are under way at once. Both have to fit, with half of the memory to spare.
_MEMORY_SHARE = 1 / 4
# The tuned path gives up once the damping is over 0.4 times the frequency at which a stopped crank
# swings; see `FixedStepper.plan`. This leaves a margin for the way in which both are found here.
_LIGHT_DAMPING = 0.3
_SLOW_TURN = 1e-3  # a speed at which the torque is still linear in it
# As it compiles, XLA works out all that follows from a constant engine, member by member. That
# shortens the program, but for more members than this it takes longer than it saves.
_MOST_TO_FOLD = 2**16

# Numbers of members that ran out of memory, by processor and kind of work.
_too_many: dict[object, int] = {}


def may_need_fallback(batch: Batch) -> bool:
    """Whether the tuned path might give up a member, so that a user's `jit` needs the fallback.

    It will not if the engine is the paper's, is not being traced, and has light friction.
    """
    engine = batch.engine
    if type(engine) is not Engine or not batch.has_closed_forms or is_traced(engine):
        return True
    angle = np.linspace(0, 2 * np.pi, 16, endpoint=False)[:, None, None]
    engine = jax.tree.map(np.asarray, engine)
    resting, turning = (
        engine.torque(Crank(angle, speed, np.sin(angle), np.cos(angle)))  # type: ignore[arg-type]
        for speed in (0.0, _SLOW_TURN)
    )
    damping = (resting - turning).mean(0) / _SLOW_TURN
    libration = np.sqrt(np.ptp(resting, axis=0))
    return not damping.max() < _LIGHT_DAMPING * libration.max()


def one_pass(problem: Problem, settings: tuple[Method, Layout]) -> Solution:
    from . import program

    method, chosen = settings
    with in_force(chosen):
        return program.one_pass(problem, method)


def program_for(processor: Processor, problem: Problem, method: Method, size: int) -> Program:
    """The program that takes so many members of such a problem at a time."""
    chosen, engines = layout.for_processor(processor), problem.batch.engines
    hands_over = processor.is_card and bool(devices.host())
    method = method.on(processor, problem.request.rtol.min(), bool(problem.directions))
    method = dataclasses.replace(method, with_fallback=False, hands_over=hands_over)
    tangents = sensitivities.count(problem.directions)
    lanes = min(chosen.lanes(engines, tangents, method.in_single, method.solver is None), size)
    options = chosen.compiler_options(engines * lanes * max(tangents, 1))
    outline = map_members(lambda x: jax.ShapeDtypeStruct((*x.shape[:-1], size), x.dtype), problem)
    return Program.of(one_pass, outline, (method, chosen), options, processor.device)


def capacity(processor: Processor, problem: Problem, in_single: bool = False) -> int:
    """The members that a sweep's program takes at a time, whatever the size of the sweep."""
    chosen, engines = layout.for_processor(processor), problem.batch.engines
    size, lanes = chosen.capacity(engines, in_single), chosen.lanes(engines)
    if processor.is_card:
        motions = 1 + sensitivities.count(problem.directions)
        room = _MEMORY_SHARE * processor.memory / (motions * engines * np.float64().nbytes)
        while size > 1 and size * _PER_MEMBER + min(size, lanes) * _PER_LANE > room:
            size //= 2
    return size


def settle_on(
    processor: Processor, problem: Problem, method: Method, size: int | None = None
) -> Solution:
    """Settle a problem of NumPy arrays, `size` members at a time; by default, all at once.

    The host runs a card's stragglers again from their start, and so too the members that single
    precision could not decide, if it was chosen automatically. It gives the members that the tuned
    path gave up to an adaptive solver. Each of those programs is compiled only if it is needed.
    """
    size = size or problem.batch.members
    solution = _within_memory(processor, problem, method, size)
    on_host = processor.is_card and bool(devices.host())
    if on_host:
        left = np.isin(solution.status, (Status.RUNNING, Status.GAVE_UP))
        if method.precision == "auto":
            left |= solution.needs_double
    else:
        left = np.equal(solution.status, Status.GAVE_UP) & (method.solver is None)
    if not left.any():
        return solution

    rest = map_members(lambda x: x[..., left], problem)
    if on_host:
        host = devices.host()[0]
        found = settle_on(host, rest, method, capacity(host, rest, method.in_single))
    else:
        import diffrax

        found = settle_on(
            processor, rest, dataclasses.replace(method, solver=diffrax.Tsit5()), size
        )

    def filled(everyone: np.ndarray, these: np.ndarray) -> np.ndarray:
        everyone = everyone.copy()
        everyone[..., left] = these
        return everyone

    return jax.tree.map(filled, solution, found)


def _within_memory(processor: Processor, problem: Problem, method: Method, size: int) -> Solution:
    """One pass, `size` members at a time, or fewer if the memory runs out."""
    kind = processor, problem.batch.engines, sensitivities.count(problem.directions), method
    while size >= _too_many.get(kind, np.inf):
        size = -(-size // 2)
    program = program_for(processor, problem, method, size)

    def piece(these: Problem, wanted: np.ndarray) -> Solution:
        request = these.request._replace(wanted=these.request.wanted & wanted)
        return program(these._replace(request=request))

    try:
        return in_pieces(piece, problem, size)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        # JAX gives the status code only as part of the message.
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        if size == 1:
            raise MemoryError(
                f"one member does not fit in the memory of {processor.name}"
            ) from error
        _too_many[kind] = size
        return _within_memory(processor, problem, method, size)


def _traced(platform: str, problem: Problem, method: Method) -> Solution:
    if problem.batch.members > _MOST_TO_FOLD:
        problem = jax.lax.optimization_barrier(problem)
    return one_pass(problem, (method, layout.for_platform(platform)))


def _outline(problem: Problem) -> Solution:
    batch, request, directions = problem
    blank = Outcome.before(batch, directions, request.start.state, jnp.asarray(request.wanted))
    return solution_of(problem, blank)


settle = MemberFunction(_traced, settle_on, _outline, per_member)
