"""The Floquet multipliers of a locked orbit: how much each small disturbance grows in one turn."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float
from scipy.integrate import solve_ivp
from scipy.linalg import null_space

from ...model.dynamics import Batch
from ...model.state import Crank, State
from ...model.trig import TURN
from ...runtime.threads import interruptible, single_threaded
from . import harmonic_balance
from .newton import POINTS, Unknowns

_RTOL = 1e-11  # a slow mode's multiplier lies within 1e-8 of 1
_COLUMNS = 16  # of the stiffness at a time, which bounds the memory on a network of many edges


class Linearised(NamedTuple):
    """The equations near an orbit, at equally spaced times: δω' = stiffness δθ + drag δω."""

    state: State  # at the first time
    acceleration: Float[Array, " engine"]  # there too
    stiffness: Float[Array, "time engine engine"]
    # Only its diagonal, unless the coupling has a damper.
    drag: Float[Array, "time engine"] | Float[Array, "time engine engine"]


@interruptible
@jax.jit
def linearised(batch: Batch, orbit: Unknowns) -> Linearised:
    member = batch.replace(coupling=jnp.exp(orbit.log_coupling).reshape(1, 1))
    crank = harmonic_balance.cranks(orbit.series())
    acceleration, slope = jax.linearize(
        lambda theta, omega: member.acceleration(Crank.at(theta, omega))[..., 0],
        crank.theta,
        crank.omega,
    )
    zero = jnp.zeros_like(crank.theta)

    def matrix(along: Callable[[Array], Array]) -> Array:
        columns = lax.map(
            lambda unit: along(zero + unit[None, :, None]),
            jnp.eye(batch.engines),
            batch_size=min(_COLUMNS, batch.engines),
        )
        return jnp.moveaxis(columns, 0, -1)

    damped = batch.coupling_law.has_damper
    drag = matrix(lambda x: slope(zero, x)) if damped else slope(zero, zero + 1)
    state = State(crank.theta[0, :, 0], crank.omega[0, :, 0])
    return Linearised(state, acceleration[0], matrix(lambda x: slope(x, zero)), drag)


@single_threaded
@interruptible
def multipliers(batch: Batch, orbit: Unknowns) -> Complex[np.ndarray, " multiplier"]:
    """The 2N − 1 multipliers across the orbit, the largest first.

    The remaining one, along the orbit, is 1. It is projected out, because at a fold it would be
    confused with the one that crosses 1.
    """
    near, engines = jax.device_get(linearised(batch, orbit)), batch.engines
    # Time is counted in radians of the turn, which gives angles and speeds one size.
    rate = abs(orbit.speed)
    stiffness, drag = near.stiffness / rate**2, near.drag / rate
    harmonics = np.arange(POINTS // 2 + 1)

    def field(phase: float, flat: np.ndarray) -> np.ndarray:
        angle, speed = flat.reshape(2, engines, -1)
        # The samples' weights in their trigonometric interpolation.
        weights = np.fft.irfft(np.exp(-1j * harmonics * phase * np.sign(orbit.speed)))
        pull = np.tensordot(weights, stiffness, 1) @ angle
        slopes = np.tensordot(weights, drag, 1)
        braking = slopes @ speed if slopes.ndim == 2 else slopes[:, None] * speed
        return np.append(speed, pull + braking)

    across = null_space([np.append(near.state.omega / rate, near.acceleration / rate**2)])
    turn = solve_ivp(field, (0, TURN), across.ravel(), "DOP853", [TURN], rtol=_RTOL, atol=_RTOL)
    values = np.linalg.eigvals(across.T @ turn.y.reshape(across.shape))
    return values[np.argsort(-abs(values))].astype(complex)
