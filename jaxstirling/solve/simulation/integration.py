"""Step a diffrax solver through time, and sample the motion on the way.

`diffrax.diffeqsolve` would do this, but it has to be told where the jumps are, and it cannot pause.

Under `vmap`, every loop and `cond` here asks whether any member needs it. With a flag for each
member, a loop would copy all samples in every step, and a `cond` would always take both branches.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ...model.arrays import NumPyOrJax, Tree
from ...model.starts import Start, resolve_start
from .conditions import Conditions, Instant, Motion, Packed, motion_field
from .control import Duration, Rates, StepControl, Trial

Flag = Bool[Array, ""]

# Two times are told apart if they differ by this many units of rounding. A schedule's own
# arithmetic can move a jump by a few.
_MARGIN = 16 * float(np.finfo(float).eps)


class Simulation(NamedTuple):
    """What is to be integrated."""

    conditions: Conditions
    control: StepControl
    ts: Float[NumPyOrJax, " time"]
    start: Start
    max_steps: Int[NumPyOrJax, ""]

    @property
    def margin(self) -> Duration:
        ts = lax.stop_gradient(self.ts)
        return _MARGIN * jnp.maximum(jnp.maximum(abs(ts[0]), abs(ts[-1])), 1)


class StepStart(NamedTuple):
    """What one accepted step hands to the next."""

    t: Instant
    state: Packed
    solver_state: Any
    after_jump: Flag


class Integration(NamedTuple):
    """A simulation under way."""

    here: StepStart
    rates: Rates
    proposed: Duration  # the next step
    steps: Int[Array, ""]
    samples: Float[Array, "time 4 engine 1"]  # NaN until they are reached
    sampled: Int[Array, ""]
    failed: Flag

    def is_running(self) -> Flag:
        return ~self.failed & (self.sampled < len(self.samples))


@jax.jit
def begin(simulation: Simulation) -> Integration:
    conditions, control, ts, start, _ = simulation
    t, none = ts[0], jnp.asarray(np.nan, float)
    batch = conditions.at(t)
    theta, omega = resolve_start(batch, start)
    state = Motion(theta, omega, work=jnp.zeros_like(omega), heat=jnp.zeros_like(omega))
    rates = control.rates(conditions.at(t + simulation.margin))
    step = lax.stop_gradient(control.step(none, rates, state, batch))
    terms = control.terms(diffrax.ODETerm(motion_field), lax.stop_gradient(t), step)
    packed = state.packed()
    solver_state = control.prepared(rates, state).init(terms, t, t + step, packed, batch)
    return Integration(
        here=jax.tree.map(_strong, StepStart(t, packed, solver_state, jnp.asarray(False))),
        rates=rates,
        proposed=none,
        steps=jnp.zeros((), int),
        samples=jnp.full((len(ts), *packed.shape), np.nan, float),
        sampled=jnp.zeros((), int),
        # Traced times escape the checks on the way in.
        failed=~(jnp.isfinite(ts).all() & (ts[1:] >= ts[:-1]).all()),
    )


@jax.jit
def advance(simulation: Simulation, run: Integration, steps: Int[NumPyOrJax, ""]) -> Integration:
    """Try up to so many further steps."""
    pause = run.steps + steps

    def goes_on(run: Integration) -> Flag:
        return run.is_running() & (run.steps < pause)

    def step(run: Integration) -> Integration:
        wanted = goes_on(run)
        return _step(simulation, run._replace(rates=_rates(simulation, run, wanted)), wanted)

    return lax.while_loop(lambda run: unvmap_any(goes_on(run)), step, run)


def _rates(simulation: Simulation, run: Integration, wanted: Flag) -> Rates:
    if not simulation.conditions.can_change():
        return run.rates
    batch = simulation.conditions.at(run.here.t + simulation.margin)
    due = wanted & (run.here.after_jump | (run.steps % simulation.control.rates_last(batch) == 0))

    def renewed() -> Rates:
        return _where(due, simulation.control.rates(batch), run.rates)

    return lax.cond(unvmap_any(due), renewed, lambda: run.rates)


def _step(simulation: Simulation, run: Integration, wanted: Flag) -> Integration:
    conditions, control, ts, _, max_steps = simulation
    here, rates, margin = run.here, run.rates, simulation.margin
    t0, before, last = lax.stop_gradient((here.t, Motion(*here.state), ts[-1]))
    step = lax.stop_gradient(control.step(run.proposed, rates, before, conditions.at(t0 + margin)))
    able = wanted & conditions.allow(t0 + margin, before)
    able &= (step > margin) & (run.steps < max_steps)
    end = conditions.end_of_step(t0, jnp.minimum(control.end(t0 + margin, step), last), margin)
    t1 = jnp.where(end.time < last, end.time, last)

    def field(t: NumPyOrJax, state: Packed, _: None) -> Packed:
        if end.at_jump is not False:
            # Keep clear of the step's ends, at which the conditions on either side may apply.
            t = t + lax.stop_gradient(jnp.clip(t, t0 + margin, t1 - margin) - t)
        return motion_field(t, state, conditions.at(t))

    solver = control.prepared(rates, before)
    terms = control.terms(diffrax.ODETerm(field), t0 + margin, step)
    after_jump = end.at_jump is not False and here.after_jump
    state, error, dense, solver_state, result = solver.step(
        terms, here.t, t1, here.state, None, here.solver_state, after_jump
    )
    trial = lax.stop_gradient(Trial(t0, t1, here.state, state, error))
    accepted, proposed = control.review(trial, step, rates)
    broken = accepted & (result != diffrax.RESULTS.successful)
    accepted &= able & ~broken
    there = StepStart(t1, state, solver_state, jnp.asarray(end.at_jump))
    run = run._replace(
        here=_where(accepted, there, here),
        proposed=jnp.where(able, proposed, run.proposed),
        steps=run.steps + able.astype(int),
        failed=run.failed | (wanted & (~able | broken)),
    )
    return _sampled(run, ts, solver.interpolation_cls(t0=here.t, t1=t1, **dense), accepted)


def _sampled(
    run: Integration, ts: Array, step: diffrax.AbstractLocalInterpolation, accepted: Flag
) -> Integration:
    """Add the samples that fall within the last step."""

    def is_due(index: Array) -> Flag:
        return accepted & (index < len(ts)) & (ts.at[index].get(mode="clip") <= run.here.t)

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        samples, index = carry
        due, state = is_due(index), step.evaluate(ts.at[index].get(mode="clip"))
        place = jnp.where(due, index, len(ts))
        return samples.at[place].set(state, mode="drop"), index + due.astype(int)

    carry = run.samples, run.sampled
    samples, sampled = lax.while_loop(lambda carry: unvmap_any(is_due(carry[1])), add, carry)
    return run._replace(samples=samples, sampled=sampled)


def _where(condition: Flag, yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _strong(value: NumPyOrJax) -> Array:
    """An array whose type a loop will not change, which would compile the loop a second time."""
    return jnp.asarray(value, jnp.result_type(value))
