"""Choose the steps of a trajectory. Those of a noisy one are chosen in `noise.py`."""

import abc
from typing import Any, NamedTuple, TypeAlias, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ...model.arrays import NumPyOrJax
from ...model.dynamics import Batch
from ...model.scales import Scales
from .conditions import Instant, Motion, Packed

Duration: TypeAlias = Float[Array, ""]
Rate: TypeAlias = Float[Array, ""]

# The first step and the longest one, in radians of the fastest motion. A longer step could pass
# over a whole swing of the torque, which the error estimate would not notice.
_FIRST_ANGLE, _LARGEST_ANGLE = 0.1, 2
# An error in the heat does not feed back on the motion, so this share of it is always good enough.
# A tighter one could not step across a jump in a user's heat flux.
_HEAT_TOLERANCE = 1e-8
# Under a schedule the rates are worked out again after so many steps. That can cost far more than a
# step, and they need only be roughly right.
_RATES_LAST = 64
# What diffrax leaves in an implicit solver's root finder, for the step-size controller to fill in.
_UNSET = diffrax.Kvaerno5().root_finder.rtol


class Rates(NamedTuple):
    """What the steps must follow under some conditions."""

    free_speed: Rate
    swinging: Rate  # of the cranks about their rest, and against each other
    damping: Rate
    heat: Rate  # the typical heat flux
    teeth: Float[Array, ""] | float = 1.0  # how many times faster than the paper's a torque varies

    @classmethod
    def of(cls, batch: Batch) -> "Rates":
        batch = lax.stop_gradient(batch).prepared()
        scales, limit = Scales.of(batch), jnp.asarray(batch.engine.speed_limit())
        # An engine without damping has no free speed.
        free = jnp.minimum(jnp.nan_to_num(abs(batch.free_speed()), posinf=0), limit)
        return cls(
            free_speed=free.max(),
            swinging=(scales.libration + scales.torsion)[0],
            damping=jnp.max(abs(batch.damping())),
            heat=scales.heat[0],
        )

    def fastest(self, state: Motion) -> Rate:
        return self.teeth * jnp.maximum(abs(state.omega).max(), self.free_speed) + self.swinging


class Trial(NamedTuple):
    """A step that has been tried. It carries no derivative."""

    t0: Instant
    t1: Instant
    before: Packed
    after: Packed
    error: Packed | None


class StepControl(eqx.Module):
    """A diffrax solver, the equation that it is given, and the choice of its steps."""

    solver: diffrax.AbstractSolver = eqx.field(static=True)

    def rates(self, batch: Batch) -> Rates:
        return Rates.of(batch)

    def rates_last(self, batch: Batch) -> int:
        """For how many steps the rates may be reused while the conditions change."""
        return _RATES_LAST

    def prepared(self, rates: Rates, state: Motion) -> diffrax.AbstractSolver:
        """The solver, ready for a step from this state and for forward differentiation."""

        def has_stages(part: object) -> bool:
            return isinstance(part, diffrax.AbstractRungeKutta | diffrax.AbstractSRK)

        def in_plain_loop(part: diffrax.AbstractRungeKutta) -> diffrax.AbstractRungeKutta:
            return eqx.tree_at(lambda s: s.scan_kind, part, "lax", is_leaf=lambda x: x is None)

        return jax.tree.map(
            lambda x: in_plain_loop(x) if has_stages(x) else x, self.solver, is_leaf=has_stages
        )

    @abc.abstractmethod
    def step(self, proposed: Duration, rates: Rates, state: Motion, batch: Batch) -> Duration:
        """The step to take from a state. `proposed` is NaN for the first step."""

    @abc.abstractmethod
    def end(self, t: Instant, step: Duration) -> Instant:
        """Where a step from `t` ends, unless a jump comes first."""

    @abc.abstractmethod
    def terms(self, drift: diffrax.ODETerm, t: Instant, step: Duration) -> diffrax.AbstractTerm:
        """The equation during the step from `t`."""

    @abc.abstractmethod
    def review(
        self, trial: Trial, step: Duration, rates: Rates
    ) -> tuple[Bool[Array, ""], Duration]:
        """Whether to accept a step, and the one to propose next."""


class ErrorControl(StepControl):
    """Steps as long as diffrax's controller allows."""

    rtol: Float[NumPyOrJax, ""]
    longest: Float[NumPyOrJax, ""]

    def _controller(self, rates: Rates, state: Motion) -> diffrax.PIDController:
        rate, rtol = rates.fastest(state), lax.stop_gradient(self.rtol)
        heat_unit = rates.heat / rate * jnp.maximum(_HEAT_TOLERANCE / rtol, 1)

        def norm(packed: Packed) -> Float[Array, ""]:
            error = Motion(*packed)
            # The load's torque acts on the speed, so the speed's error covers that of the work.
            of_state = jnp.maximum(abs(error.theta), abs(error.omega) / rate)
            # A heat flux that is not finite spoils the heat, but need not end the motion.
            of_heat = jnp.nan_to_num(abs(error.heat) / heat_unit, posinf=0)
            return jnp.maximum(of_state, of_heat).max()

        return diffrax.PIDController(rtol=0.0, atol=rtol, norm=norm)

    def prepared(self, rates: Rates, state: Motion) -> diffrax.AbstractSolver:
        solver, controller = super().prepared(rates, state), self._controller(rates, state)
        if not isinstance(solver, diffrax.AbstractImplicitSolver):
            return solver

        def tolerances(part: Any) -> list[object]:
            return [part.rtol, part.atol, part.norm]

        pairs = zip(tolerances(solver.root_finder), tolerances(controller), strict=True)
        filled = [ours if given is _UNSET else given for given, ours in pairs]
        return eqx.tree_at(lambda s: tolerances(s.root_finder), solver, filled)

    def step(self, proposed: Duration, rates: Rates, state: Motion, batch: Batch) -> Duration:
        rate = rates.fastest(state)
        step = jnp.where(jnp.isnan(proposed), _FIRST_ANGLE / rate, proposed)
        return jnp.minimum(step, jnp.minimum(_LARGEST_ANGLE / rate, self.longest))

    def end(self, t: Instant, step: Duration) -> Instant:
        return t + step

    def terms(self, drift: diffrax.ODETerm, t: Instant, step: Duration) -> diffrax.AbstractTerm:
        return drift

    def review(
        self, trial: Trial, step: Duration, rates: Rates
    ) -> tuple[Bool[Array, ""], Duration]:
        t0, t1, before, after, error = trial
        controller, equation = (
            self._controller(rates, Motion(*before)),
            diffrax.ODETerm(lambda *_: before),
        )
        order = cast(float, self.solver.error_order(equation))
        # By default the controller looks at one step only, so it needs no memory of earlier ones.
        _, memory = controller.init(equation, t0, t1, before, step, None, self.solver.func, order)
        error = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), jnp.inf, x), error)
        accepted, begin, end, *_ = controller.adapt_step_size(
            t0, t1, before, after, None, error, order, memory
        )
        # A step that a jump has cut short is no reason for the next one to be short.
        return jnp.asarray(accepted), jnp.maximum(end - begin, jnp.where(accepted, step, 0))
