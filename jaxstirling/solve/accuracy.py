"""How errors are measured, and how small they can be.

The error of a set of means is the largest relative error among the speeds, the heat and a user's
observables. The error of a derivative is measured in the same way, and then divided by the largest
relative change that the parameter causes in any of those.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..model.arrays import EPSILON, TINY, Mask, PerEngine, PerMember, like
from ..model.coupling import largest
from ..model.dynamics import Batch
from ..model.observables import Observables, Rows, row_count
from ..model.scales import Scales

ROUNDING_UNITS = 100  # the rounding in a long sum of steps, in units of the last place
# Heat, or a derivative, below this share of its natural scale is measured against that share.
_NEGLIGIBLE = 1e-3
# Derivatives converge more slowly than values, since their tangents grow with time. They are run
# to this many times rtol, and at least to the 5% that still gives a direction to climb in.
_GRADIENT_FACTOR, _LOOSEST_GRADIENT = 100, 0.05
# Rounding disturbs a derivative up to this many times as much as a mean, over so many decay times.
# Beyond those the noise grows with the tangents, until it would leave no usable derivative.
_TANGENT_NOISE, _DECAY_TIMES, _MOST_NOISE = 2500, 50, 8e-3
# A parameter changes the error of the means at a multiple of the rate at which it changes the
# means, plus a share of the rate at which its torque could. Both were fitted so that three errors
# cover 99% of the derivatives of random pairs.
_INTEGRATED, _ON_ORBIT = (5.0, 0.05), (0.5, 1.5e-5)


class Estimate(NamedTuple):
    """Long-run means of the observables, and their derivatives."""

    means: Rows
    derivatives: Float[Array, "direction row member"]
    error: PerMember
    derivative_error: Float[Array, "direction member"]
    # The same for each row, and absolute. See `with_errors_of_steps`.
    row_errors: Float[Array, "direction row member"]
    resolution: PerMember  # speeds closer than this count as equal
    hidden: PerMember  # the part of `error` that a motion slower than the window could cause

    @classmethod
    def unknown(cls, batch: Batch, directions: int) -> "Estimate":
        """The estimate before there is one."""

        def zeros(*axes: int) -> Array:
            return jnp.zeros((*axes, batch.members), batch.loads.dtype)

        rows = row_count(batch)
        return cls(
            means=zeros(rows),
            derivatives=zeros(directions, rows),
            error=zeros() + jnp.inf,
            derivative_error=zeros(directions),
            row_errors=zeros(directions, rows),
            resolution=zeros(),
            hidden=zeros(),
        )


class Scatter(NamedTuple):
    """Relative standard errors. They are infinite where they have not been estimated."""

    means: PerMember  # the largest, as for `Estimate.error`
    power: PerMember
    efficiency: PerMember

    @classmethod
    def unknown(cls, model: PerMember) -> "Scatter":
        return cls(*[jnp.full_like(model, np.inf)] * len(cls._fields))


def derivative_sizes(
    derivatives: Rows,
    means: Observables,
    resolution: PerMember,
    batch: Batch,
    scales: Scales,
    forcing: Float[Array, "direction member"],
) -> Float[Array, "direction member"]:
    """The relative change along each direction, against which its error is measured."""
    return jnp.maximum(
        relative_size(Observables.from_rows(derivatives, batch), means, resolution, scales),
        forcing / (scales.damping * typical_speed(means.omega, scales))[None] + _NEGLIGIBLE,
    )


def with_errors_of_steps(
    estimate: Estimate,
    error: PerMember,
    on_orbit: Mask,
    batch: Batch,
    scales: Scales,
    forcing: Float[Array, "direction member"],
) -> Estimate:
    """Add to the `row_errors` how much the `error` of the means may change with each parameter."""
    means, changes = (Observables.from_rows(x, batch) for x in estimate[:2])
    speed = typical_speed(means.omega, scales)
    of_change, of_torque = (
        jnp.where(on_orbit, *each)[None] for each in zip(_ON_ORBIT, _INTEGRATED, strict=True)
    )
    rate = of_change * relative_size(changes, means, estimate.resolution, scales)
    rate += of_torque * forcing / (scales.damping * speed)[None]
    sizes = means._replace(omega=jnp.broadcast_to(speed, means.omega.shape))
    if means.observed_squared is not None:
        sizes = sizes._replace(observed=jnp.sqrt(abs(means.observed_squared)))
    added = (error[None] * rate)[:, None] * abs(sizes.as_rows())[None]
    return estimate._replace(row_errors=estimate.row_errors + added)


def typical_speed(omega: PerEngine, scales: Scales) -> PerMember:
    return jnp.maximum(largest(abs(omega)), scales.libration)


def relative_size(
    change: Observables, means: Observables, resolution: PerMember, scales: Scales
) -> PerMember:
    """The largest relative change of the mean speeds, the heat and a user's observables.

    An engine at rest has no speed of its own to compare with, and takes the fastest one's. An
    observable's mean may well be zero, so it is compared with its root mean square.
    """
    speed = abs(means.omega)
    speed = jnp.where(speed <= resolution[None], typical_speed(speed, scales)[None], speed)
    speeds = largest(abs(change.omega) / like(speed, change.omega))
    found = jnp.maximum(speeds, abs(change.heat) / like(_heat_scale(means, scales), change.heat))
    if change.observed is None or means.observed_squared is None or scales.observed is None:
        return found
    size = jnp.maximum(jnp.sqrt(abs(means.observed_squared)), _NEGLIGIBLE * scales.observed) + TINY
    return jnp.maximum(found, largest(abs(change.observed) / like(size, change.observed)))


def derivative_tolerance(rtol: PerMember) -> PerMember:
    """The relative error to which derivatives are run."""
    return (_GRADIENT_FACTOR * rtol).clip(max=_LOOSEST_GRADIENT)


def derivative_noise(rounding: PerMember, duration: PerMember, scales: Scales) -> PerMember:
    """The relative error that single precision's `rounding` leaves in the derivatives."""
    growth = jnp.maximum(duration * scales.damping / _DECAY_TIMES, 1)
    return jnp.minimum(_TANGENT_NOISE * rounding * growth, _MOST_NOISE)


def rounding_error(means: Observables, batch: Batch, scales: Scales) -> PerMember:
    """The most that rounding in double precision can do.

    The torque is a small difference of two pressures, and the heat one of temperatures near 1.
    """
    in_torque = 2 * jnp.max(batch.engine.gross_torque() / scales.ripple[None], axis=0)
    in_heat = scales.conductance / _heat_scale(means, scales)
    return EPSILON * (ROUNDING_UNITS + in_torque + in_heat)


def _heat_scale(means: Observables, scales: Scales) -> PerMember:
    return jnp.maximum(abs(means.heat), _NEGLIGIBLE * scales.heat)
