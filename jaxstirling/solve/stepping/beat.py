"""Run a drifting pair on to a fixed moment of its beat."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...model.arrays import PerMember, choose
from ...model.coupling_laws import SINE
from ...model.dynamics import Batch, batch_field
from ...model.scales import Scales
from ...model.state import State
from ...model.trig import sincos, wrap
from ...runtime.threads import interruptible
from ..layout.base import Motion
from . import step_size
from .fixed import started, take_step

# About 500 turns. A slower beat is so close to locking that the moment no longer matters.
_MOST_STEPS = 20_000
# Finer than usual, since nothing here checks the steps.
_RTOL = 1e-8


@interruptible
@jax.jit
def at_widest(batch: Batch, state: State, duration: PerMember) -> State:
    """The state within the next `duration` at which the two cranks are furthest from rest."""
    step = step_size.first_step(abs(state.omega), Scales.of(batch), jnp.full_like(duration, _RTOL))
    step = jnp.minimum(step, step_size.stable_step(batch))
    steps = jnp.minimum(jnp.nan_to_num(duration / step), _MOST_STEPS).astype(int)

    law = batch.coupling_law
    rest = 0.0 if law == SINE else law.holding(jnp.zeros_like(duration)).angle

    def alignment(state: State) -> PerMember:
        _, cos = sincos(state.theta[0] - state.theta[1] - rest)
        return cos

    def advance(number: Array, carry: tuple[Motion, State]) -> tuple[Motion, State]:
        motion, widest = carry
        motion = take_step(batch_field, batch, motion, step[None])
        wider = (number < steps) & (alignment(motion.state) < alignment(widest))
        return motion, choose(wider, motion.state, widest)

    _, widest = lax.fori_loop(0, steps.max(), advance, (started(batch, state, step).apart(), state))
    return State(wrap(widest.theta), widest.omega)
