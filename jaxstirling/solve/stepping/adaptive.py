"""Any diffrax solver, under diffrax's step-size controller.

There is no error model for it. Instead a settled record is followed by one at a tighter
tolerance, and their difference is the error of time stepping.
"""

import dataclasses
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ...model.arrays import EPSILON, Mask, PerMember, choose
from ...model.dynamics import Batch, batch_field
from ...model.observables import Observables, observe, row_count
from ...model.scales import Scales
from ...model.state import Crank, State
from ...model.trig import wrap
from .. import sensitivities
from ..accuracy import Estimate, relative_size
from ..layout.base import Motion
from ..sensitivities import Directions
from . import step_size
from .stepper import (
    NODES,
    STEPS,
    BlockReport,
    BlockSums,
    Review,
    RoundReport,
    Stepper,
    Stepping,
    StepPlan,
    Task,
    block_weights,
)

# The first tolerance per step, as a share of rtol. From the fourth order on, a method takes steps
# so long that their errors add up to far more than the tolerance.
_HIGH_ORDER, _HIGH_ORDER_SHARE, _LOW_ORDER_SHARE = 4, 3e-3, 0.3
# Of rtol, for a torque that is not smooth. An error estimate misses most of what a kink or a jump
# costs, and that acts as noise, which no window averages away soon.
_ROUGH_SHARE = 1e-3
_LOOSEST_RTOL = 1e-3  # beyond which the steps would not resolve a turn
# From one record to the next. The gap between the two is then nearly all the first one's error.
_TIGHTEN = 1 / 30
# A record is settled once its window takes this share of the goal: two windows, and their gap.
_SETTLED = 1 / 3
# The block's own step turns a crank by about a quarter of a radian. The solver's may be one radian.
_STEPS_PER_RADIAN = 4
_STEP_ERRORS = 10  # tolerances, to which the errors of some hundred steps add up
_HEAT_FLOOR = 1e-6  # the scale of the heat where the plates are equally warm
_MOST_STEPS = 2**20  # in a block: 4,000 times its nominal number


class _Tolerances(NamedTuple):
    tolerance: PerMember
    earlier: Estimate  # from the record before


class _Integrals(NamedTuple):
    state: State
    sums: BlockSums


def with_error_estimate(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """Give a solver what it lacks for step-size control."""
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        return solver
    return diffrax.HalfSolver(solver)


@dataclasses.dataclass(frozen=True)
class AdaptiveStepper(Stepper):
    """Its `step` only sets the length of a block."""

    solver: diffrax.AbstractSolver

    def plan(self, batch: Batch, start: State, scales: Scales, rtol: PerMember) -> StepPlan:
        usual = jnp.full_like(rtol, step_size.USUAL_RTOL)
        step = step_size.first_step(step_size.highest_speed(batch, start.omega), scales, usual)
        rtol = jnp.minimum(rtol, _LOOSEST_RTOL)
        if scales.harmonics is not None:
            finest = step_size.ROUNDING_UNITS * EPSILON / _HIGH_ORDER_SHARE
            rtol = jnp.where(scales.is_smooth(), rtol, jnp.maximum(_ROUGH_SHARE * rtol, finest))
        return StepPlan(rtol, step, step, jnp.ones(batch.members, bool), jnp.zeros_like(step))

    def decay_time(self, scales: Scales) -> PerMember:
        # Under heavy friction the slowest transient is the creep toward rest.
        return super().decay_time(scales) + scales.damping / scales.libration**2

    def noise(self, stepping: Stepping) -> PerMember:
        # The two may choose different steps.
        return super().noise(stepping) + _STEP_ERRORS * stepping.control.tolerance

    def begin(self, batch: Batch, task: Task, directions: Directions) -> Stepping:
        order = with_error_estimate(self.solver).order(diffrax.ODETerm(batch_field)) or 1
        share = _HIGH_ORDER_SHARE if order >= _HIGH_ORDER else _LOW_ORDER_SHARE
        tolerance = share * task.plan.rtol
        control = _Tolerances(tolerance, Estimate.unknown(batch, sensitivities.count(directions)))
        motion = Motion(task.start, ())
        return Stepping(motion, sensitivities.zeros(motion, directions), task.plan.first, control)

    def resume(
        self, batch: Batch, stepping: Stepping, busy: Mask, directions: Directions
    ) -> Stepping:
        # NaN stops the solver at once, so that an idle lane holds up nobody.
        motion = jax.tree.map(lambda x: jnp.where(busy[None], x, jnp.nan), stepping.motion)
        return stepping._replace(motion=motion)

    def block(
        self, batch: Batch, motion: Motion, stepping: Stepping, with_tangents: bool
    ) -> tuple[tuple[Motion, BlockSums], BlockReport]:
        def member(
            parameters: dict[str, Array], state: State, *others: Array
        ) -> tuple[_Integrals, Array]:
            return self._member_block(batch.with_parameters(parameters), state, *others)

        parameters, state = jax.tree.map(lambda x: x[:, None], (batch.parameters(), motion.state))
        step, tolerance = stepping.step, stepping.control.tolerance
        (state, sums), steps = jax.vmap(member, -1, -1)(parameters, state, step, tolerance)
        speed = abs(lax.stop_gradient(state.omega))
        report = BlockReport(jnp.zeros_like(speed), speed, steps.astype(int))
        return (motion._replace(state=State(wrap(state.theta), state.omega)), sums), report

    def _member_block(
        self, member: Batch, state: State, step: Array, tolerance: Array
    ) -> tuple[_Integrals, Array]:
        """One member's block, and the steps that it took. NaN if it breaks down."""
        heat_scale = lax.stop_gradient(member.standing_heat().sum() + _HEAT_FLOOR)
        limit = lax.stop_gradient(member.engine.speed_limit())

        # Time runs from 0 to 1. With constant limits, diffrax needs no host callback to check them.
        def field(t: ArrayLike, y: _Integrals, member: Batch) -> _Integrals:
            observed = observe(member, Crank.at(*y.state)).as_rows()
            weights = jnp.stack(block_weights(t)).astype(step.dtype)
            rates = State(*(STEPS * step * rate for rate in batch_field(t, y.state, member)))
            return _Integrals(rates, weights[:, None, None] * observed[None])

        def norm(error: _Integrals) -> Array:
            theta, omega = error.state
            heat = abs(Observables.from_rows(error.sums[0], member).heat[0]) / heat_scale
            angle = jnp.maximum(abs(theta), _STEPS_PER_RADIAN * step * abs(omega))
            return jnp.maximum(angle.max(), heat)

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            with_error_estimate(self.solver),
            t0=0.0,
            t1=1.0,
            dt0=1 / STEPS,
            y0=_Integrals(state, jnp.zeros((len(NODES), row_count(member), 1), step.dtype)),
            args=member,
            stepsize_controller=diffrax.PIDController(
                rtol=0.0, atol=tolerance, norm=norm, dtmax=_STEPS_PER_RADIAN / STEPS
            ),
            event=diffrax.Event(lambda t, y, args, **_: ~(abs(y.state.omega) < limit).all()),
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        good = solution.result == diffrax.RESULTS.successful
        end = jax.tree.map(lambda y: jnp.where(good, y[0, ..., 0], jnp.nan), solution.ys)
        return end, solution.stats["num_steps"]

    def review(
        self, batch: Batch, task: Task, before: Stepping, after: Stepping, report: RoundReport
    ) -> Review:
        now, (tolerance, earlier) = report.estimate, after.control
        settled = report.derivatives_settled & (now.error <= _SETTLED * report.goal)
        means, change = (
            Observables.from_rows(x, batch) for x in (now.means, now.means - earlier.means)
        )
        comparable = jnp.isfinite(now.error) & jnp.isfinite(earlier.error)
        difference = relative_size(change, means, now.resolution, task.scales)
        finest = step_size.ROUNDING_UNITS * EPSILON
        control = _Tolerances(
            tolerance=jnp.where(settled, jnp.maximum(_TIGHTEN * tolerance, finest), tolerance),
            earlier=choose(settled, now, earlier),
        )
        return Review(
            stepping=after._replace(control=control),
            # Until the new record has a window, the earlier one stands in for it.
            estimate=choose(jnp.isfinite(earlier.error) & ~comparable, earlier, now),
            error=jnp.where(comparable, difference, jnp.inf),
            accepted=report.finite,
            new_record=settled,
            gave_up=~report.finite,
        )
