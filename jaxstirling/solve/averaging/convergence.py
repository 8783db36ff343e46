"""The convergence test: the best means that a record gives, and their error."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...model.arrays import Count, PerEngine, PerMember, like
from ...model.coupling import largest
from ...model.dynamics import Batch
from ...model.observables import Observables, Rows, row_count
from ...model.scales import TINY, Scales
from . import slow_motion
from .record import Record
from .window import window_means

# The error of a window, over its gap to the shorter ones. A modulation about as slow as the window
# is long moves them all together, so the gap shows only a part of it.
_SAFETY = 4
# Rounding in a long sum of steps, in units of the last place.
_ROUNDING_UNITS = 100
# Speeds count as equal within a tenth of rtol. A loose rtol must not make a slow drift look locked,
# so this is never more than at the default.
_EQUAL_SHARE, _EQUAL_RTOL = 0.1, 1e-6
# Before any window fits, plain means tell speeds apart only to this share.
_COARSE_RESOLUTION = 1e-3
# Heat, or a derivative, below this share of its natural scale is measured against that share.
_NEGLIGIBLE = 1e-3
# Derivatives converge more slowly than values, since their tangents grow with time. They are run
# to this many times rtol, and at least to the 5% that still gives a direction to climb in.
_GRADIENT_FACTOR, _LOOSEST_GRADIENT = 100, 0.05


class Estimate(NamedTuple):
    """Long-run means of the observables, and their derivatives."""

    means: Rows
    derivatives: Float[Array, "direction row member"]
    error: PerMember
    derivative_error: Float[Array, "direction member"]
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
            resolution=zeros(),
            hidden=zeros(),
        )


def estimate(
    record: Record,
    samples: Count,
    spacing: PerMember,
    batch: Batch,
    scales: Scales,
    rtol: PerMember,
    forcing: Float[Array, "direction member"],
) -> Estimate:
    """Estimate from a record of so many whole samples, `spacing` apart in time.

    The error covers the finite window alone, and is infinite while no window fits. `forcing` is
    the torque that each direction adds, which sets the least scale of its derivatives.
    """
    window = window_means(
        record,
        samples,
        jnp.exp(-scales.damping * spacing),
        lambda rows: Observables.from_rows(rows, batch).omega,
    )
    fits, duration = window.length > 0, window.length.astype(spacing.dtype) * spacing
    values, derivatives = window.means[0], window.means[1:]
    means, spread = (Observables.from_rows(x, batch) for x in (values, window.spread))
    typical = typical_speed(means.omega, scales)
    rounding = _ROUNDING_UNITS * float(np.finfo(spacing.dtype).eps)
    equal = typical * jnp.maximum(_EQUAL_SHARE * jnp.minimum(rtol, _EQUAL_RTOL), rounding)
    uncertain = jnp.minimum(_SAFETY * largest(spread.omega[0]), 1 / duration)
    resolution = jnp.where(fits, jnp.maximum(equal, uncertain), _COARSE_RESOLUTION * typical)

    errors = jnp.where(
        fits[None], _SAFETY * relative_size(spread, means, resolution, scales), np.inf
    )
    # No resonance can change a speed by more than the coupling's whole torque does.
    per_torque = 2 / (scales.damping * typical)
    swing = per_torque * batch.largest_coupling_torque().max(0)
    factor = slow_motion.extrapolation(means.omega, equal, duration, scales, rtol)
    errors *= jnp.clip(swing / (errors[0] + TINY), 1, factor)[None]
    beats, torques = slow_motion.beats(means.omega, batch)
    hidden = slow_motion.bottleneck_error(
        jnp.concatenate([abs(means.omega), beats]),
        jnp.concatenate([jnp.ones_like(means.omega), jnp.minimum(per_torque[None] * torques, 1)]),
        typical,
        equal,
        duration,
        rtol,
    )
    sizes = derivative_sizes(derivatives, means, resolution, batch, scales, forcing)
    return Estimate(
        values, derivatives, jnp.maximum(errors[0], hidden), errors[1:] / sizes, resolution, hidden
    )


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
    return jnp.minimum(_GRADIENT_FACTOR * rtol, _LOOSEST_GRADIENT)


def rounding_error(means: Observables, batch: Batch, scales: Scales) -> PerMember:
    """What rounding alone can do.

    The torque is a small difference of two pressures, and the heat one of temperatures near 1.
    """
    in_torque = 2 * jnp.max(batch.engine.gross_torque() / scales.ripple[None], axis=0)
    in_heat = scales.conductance / _heat_scale(means, scales)
    return float(np.finfo(means.heat.dtype).eps) * (_ROUNDING_UNITS + in_torque + in_heat)


def _heat_scale(means: Observables, scales: Scales) -> PerMember:
    return jnp.maximum(abs(means.heat), _NEGLIGIBLE * scales.heat)
