"""What the solver returns, and how it follows from the means of the observables."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._checks import is_traced
from ..model.arrays import Count, Mask, NumPyOrJax, PerEngine, PerMember, like, show
from ..model.dynamics import Batch
from ..model.observables import Observables, Rows
from ..model.state import State
from . import sensitivities
from .accuracy import derivative_tolerance
from .averaging.regime import Regime, classify, clusters
from .outcome import Outcome, Problem, Status

# A derivative that has not settled to this share within the budget is not reported.
_USABLE_DERIVATIVE = 1e-2
# An error this many times the tolerance and the rounding would be no smaller in double precision.
_NEAR_ROUNDING = 5


class Average(eqx.Module):
    """Long-run averages. Where `regime` is `FAILED` they are NaN, and `cluster` is −1.

    Attributes:
        omega: Each engine's mean speed; exactly 0 for one that does not turn.
        power: Σ ⟨ω_i times the torque of load i⟩.
        heat: The heat flux from the hot plates: the bottom ones, or the top ones if ΔT < 0.
        efficiency: `power / heat`. NaN if ΔT = 0, or if the model defines no heat.
        regime: A `Regime`, as an integer.
        error: An estimate of the largest relative error of `omega`, `heat` and `observed`.
            That of an observable is relative to its root mean square. Where the budget ran out it
            is a standard error, so take three times it as a bound. Infinity means no estimate.
        converged: Whether `error <= rtol`, which needs the motion to be stable.
        final_state: Where the integration ended, as a `start` to go on from. It carries no
            derivative.
        sin_difference: ⟨sin(θ_1 − θ_2)⟩.
        friction_power: Σ Γ ⟨ω_i²⟩, and what a subclass of `Engine` takes from the torque.
        entropy_production: The rate at which the plates gain entropy.
        order_parameter: ⟨|Σ exp(iθ_j)|⟩ / N; 1 if all cranks are in step.
        cluster: One label per engine, shared by those at one mean speed; 0 is the fastest.
        steps: The time steps taken.
        rtol: The tolerance that was asked for.
        unstable: Whether small perturbations of the motion grow. It is then chaotic, or an
            unstable orbit that an exactly symmetric start never leaves. It is not `converged`.
        sensitive: Whether a chaotic transient magnifies errors so much that no step can decide
            which motion this start leads to. The numbers are those of one that a nearby start
            leads to. They are not `converged`.
        gradient_error: While the call is being differentiated, an estimate of the derivatives'
            error; read it through `has_aux=True`. Otherwise NaN. It is relative to the largest
            change that a parameter causes in the speeds or the heat or, for a load or the coupling,
            could cause if all its torque did work. So a much smaller derivative may be noise.
        power_error, efficiency_error: Estimates of the relative errors of those two. In a large
            population they are often far smaller than `error`.
        cluster_tolerance: The gap between mean speeds beyond which `cluster` and `regime` tell
            them apart. It is wide where the speeds are uncertain.
        single_precision: Whether its steps, if it took any, were in single precision.
        observed: The means of what `observe` returned, by name.
    """

    omega: Float[Array, " engine"]
    power: Float[Array, ""]
    heat: Float[Array, ""]
    efficiency: Float[Array, ""]
    regime: Int[Array, ""]
    error: Float[Array, ""]
    converged: Bool[Array, ""]
    final_state: State
    sin_difference: Float[Array, ""]
    friction_power: Float[Array, ""]
    entropy_production: Float[Array, ""]
    order_parameter: Float[Array, ""]
    cluster: Int[Array, " engine"]
    steps: Int[Array, ""]
    rtol: Float[Array, ""]
    unstable: Bool[Array, ""]
    sensitive: Bool[Array, ""]
    gradient_error: Float[Array, ""]
    power_error: Float[Array, ""]
    efficiency_error: Float[Array, ""]
    cluster_tolerance: Float[Array, ""]
    observed: dict[str, Float[Array, "..."]]
    single_precision: Bool[Array, ""]

    def __repr__(self) -> str:
        regime = show(self.regime)
        if not is_traced(self.regime) and np.ndim(self.regime) == 0:
            regime = Regime(int(self.regime)).name
        names = ("omega", "power", "heat", "efficiency", "error", "converged")
        fields = ", ".join(f"{name}={show(vars(self)[name])}" for name in names)
        fields += "".join(
            f", {name}=True" for name in ("unstable", "sensitive") if _is_set(vars(self)[name])
        )
        if self.observed:
            listed = ", ".join(f"{name!r}: {show(mean)}" for name, mean in self.observed.items())
            fields += f", observed={{{listed}}}"
        return f"Average(regime={regime}, {fields})"


def _is_set(flag: Array) -> bool:
    return not is_traced(flag) and bool(np.all(flag))


class Performance(NamedTuple):
    """The results that have derivatives; see `Average`."""

    omega: PerEngine
    power: PerMember
    heat: PerMember
    efficiency: PerMember
    sin_difference: PerMember
    friction_power: PerMember
    entropy_production: PerMember
    order_parameter: PerMember
    observed: dict[str, Float[Array, "... member"]]


class Diagnostics(NamedTuple):
    """The results that have none; see `Average`."""

    regime: Count
    error: PerMember
    converged: Mask
    final_state: State
    cluster: Int[Array, "engine member"]
    steps: Count
    unstable: Mask
    sensitive: Mask
    gradient_error: PerMember
    power_error: PerMember
    efficiency_error: PerMember
    cluster_tolerance: PerMember
    single_precision: Mask


class DerivativeErrors(NamedTuple):
    """The absolute errors of the derivatives that a sweep reports, with the direction first."""

    power: PerMember
    efficiency: PerMember
    observed: dict[str, Float[Array, "direction ... member"]]


class Solution(NamedTuple):
    """The output of the solver. The last axis of every array is the member."""

    performance: Performance
    diagnostics: Diagnostics
    # With the direction as first axis. They are NaN where they never settled, as on chaotic motion.
    # Where the value itself is NaN they are zero, so that a failed member spoils no sum over
    # members.
    derivatives: Performance | None
    derivative_errors: DerivativeErrors | None
    status: Count
    needs_double: Mask  # whether single precision may be why it has not met the tolerance


def solution_of(problem: Problem, outcome: Outcome, rounding: PerMember | None = None) -> Solution:
    """Read the results from the means. The outcome's `scatter` holds the errors to report.

    `rounding` is the error that single precision adds, if the steps were taken in it.
    """
    batch, request, directions = problem
    estimate = outcome.estimate
    good = (outcome.status == Status.INTEGRATED.value) | (outcome.status == Status.ON_ORBIT.value)

    def known(values: Array, otherwise: float = np.nan) -> Array:
        return jnp.where(like(good, values), values, otherwise)

    omega = Observables.from_rows(estimate.means, batch).omega
    regime, resting = classify(omega, estimate.resolution)
    error, power_error, efficiency_error = outcome.scatter
    gradient_error = estimate.derivative_error.max(0, initial=0 if directions else np.nan)
    diagnostics = Diagnostics(
        regime=known(regime, Regime.FAILED.value),
        error=known(error),
        converged=good & (error <= request.rtol),
        final_state=jax.tree.map(known, outcome.state),
        cluster=known(clusters(jnp.where(resting, 0, omega), estimate.resolution), -1),
        steps=outcome.steps,
        unstable=good & outcome.unstable,
        sensitive=good & outcome.sensitive,
        gradient_error=known(gradient_error),
        power_error=known(power_error),
        efficiency_error=known(efficiency_error) if batch.engine.has_heat else np.nan * error,
        cluster_tolerance=known(estimate.resolution),
        single_precision=good & (rounding is not None),
    )

    def of_means(batch: Batch, rows: Rows) -> tuple[Performance, None]:
        return performance_of(batch, Observables.from_rows(rows, batch), good, resting), None

    limit = jnp.maximum(_USABLE_DERIVATIVE, derivative_tolerance(request.rtol))
    settled = estimate.derivative_error <= limit[None]
    changes = known(jnp.where(settled[:, None], estimate.derivatives, jnp.nan), 0)
    performance, derivatives, _ = sensitivities.with_derivatives(
        of_means, batch, directions, known(estimate.means, 0), changes
    )
    errors = derivatives and _derivative_errors(batch, outcome, performance, derivatives)
    needs_double = jnp.zeros_like(good)
    if rounding is not None:
        unmet = (error > request.rtol) | (gradient_error > derivative_tolerance(request.rtol))
        within_reach = error < _NEAR_ROUNDING * jnp.maximum(request.rtol, rounding)
        needs_double = good & (outcome.sensitive | (unmet & (within_reach | ~jnp.isfinite(error))))
    return Solution(performance, diagnostics, derivatives, errors, outcome.status, needs_double)


def _derivative_errors(
    batch: Batch, outcome: Outcome, values: Performance, changes: Performance
) -> DerivativeErrors:
    """A derivative errs through those of the means, and through the means that multiply them."""
    rows, error = Observables.from_rows(outcome.estimate.row_errors, batch), outcome.scatter.means
    power = rows.power(abs(batch.loads)[None]) + error[None] * abs(changes.power)
    heat = rows.heat + error[None] * abs(changes.heat)
    efficiency = (power + abs(values.efficiency)[None] * heat) / abs(values.heat)[None]
    observed = {}
    if batch.observer and rows.observed is not None:
        observed = jax.vmap(batch.observer.named)(rows.observed)
    return DerivativeErrors(power, efficiency, observed)


def performance_of(
    batch: Batch, means: Observables, good: Mask, resting: Bool[Array, "engine member"]
) -> Performance:
    """The results of the members that are `good`.

    NaN is put in last and by selection, so that it cannot leak into a derivative.
    """
    engine = batch.engine
    thermal = good & engine.has_heat
    heated = (
        thermal & jnp.broadcast_to(engine.is_heated(), resting.shape).any(0) & (means.heat != 0)
    )
    omega = jnp.where(resting, 0, means.omega)
    power = means._replace(omega=omega).power(jnp.where(good[None], batch.loads, 0))
    efficiency = power / jnp.where(heated, means.heat, 1)

    def known(values: NumPyOrJax, where: Mask = good) -> Array:
        return jnp.where(like(where, values), values, jnp.nan)

    return Performance(
        omega=known(omega),
        power=known(power),
        heat=known(means.heat, thermal),
        efficiency=known(efficiency, heated),
        sin_difference=known(means.sin_difference),
        friction_power=known(means.friction_power, good & engine.defines("friction_power")),
        entropy_production=known(
            means.entropy_production, good & engine.defines("entropy_production")
        ),
        order_parameter=known(means.order_parameter),
        observed=batch.observer.named(known(means.observed)) if batch.observer else {},
    )
