"""A pair's phase difference as a driven pendulum, and its counterpart on a network."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.coupling import laplacian
from ..model.coupling_laws import SINE
from ..model.dynamics import Batch
from ..model.network import pair_weight
from ..model.starts import common_motion
from ..model.system import System
from .quasilinear import checked_pair

# The pendulum d'' + a d' + sin d = I has a homoclinic orbit at I = 4a/π − 0.315 a³ + O(a⁵). The
# first term is Melnikov's, and the second is found by shooting. The curve ends on I = 1, at the
# damping beyond which there is no hysteresis.
_CUBIC = 0.315
_CRITICAL_DAMPING = 1.19


class PendulumTransitions(NamedTuple):
    """Estimates of K_bd and K_fd."""

    backward: Float[Array, "*member"]
    forward: Float[Array, "*member"]


def pendulum_transitions(system: System) -> PendulumTransitions:
    """K_bd and K_fd of the driven pendulum d'' + d'/L11 + 2K sin d = Δload.

    Locking exists above K_bd = |Δload|/2. Drifting lasts up to the homoclinic orbit, at
    I = 4a/π − 0.315 a³ with I = |Δload|/(2K) and a = 1/(L11 √(2K)). Under light damping that is
    K_fd ≈ (π L11 Δload)²/32. If a exceeds 1.19 at K_bd, the two coincide.

    >>> print(f"{js.theory.pendulum_transitions(js.System()).forward:.3e}")
    4.153e-05
    """
    found = _of_pairs(Batch.of(checked_pair(system)))
    return PendulumTransitions(found.backward[0], found.forward[0])


def pendulum_estimates(batch: Batch) -> PendulumTransitions:
    """The same for each member of a batch. For more than two engines K_fd is NaN.

    K_bd is then the coupling at which linear theory gives some edge a sine of 1. For cranks that
    turn evenly that is exact on a network without loops. Under another law than the sine,
    both are NaN.
    """
    if batch.coupling_law != SINE:
        return PendulumTransitions(*jnp.full((2, batch.members), jnp.nan))
    if batch.engines == 2:
        return jax.jit(_of_pairs)(batch)
    _, surplus, _ = jax.device_get(jax.jit(common_motion)(batch))
    matrix = laplacian(batch.network, batch.engines)
    strain, (first, second) = np.linalg.pinv(matrix) @ surplus, np.nonzero(np.triu(matrix, 1))
    backward = abs(strain[first] - strain[second]).max(0)
    return PendulumTransitions(backward, np.nan * backward)


def _of_pairs(batch: Batch) -> PendulumTransitions:
    _, surplus, dampings = common_motion(batch)
    backward, damping = abs(surplus[0]), 1 / (1 / dampings).mean(0)
    slip = 2 * backward / damping
    # Divided by a, the homoclinic curve is a quadratic in √(2K).
    forward = (jnp.pi * (slip + jnp.sqrt(slip**2 + 16 / jnp.pi * _CUBIC * damping**2))) ** 2 / 128
    forward = jnp.where(damping < _CRITICAL_DAMPING**2 * slip, forward, backward)
    weight = pair_weight(batch.network)
    return PendulumTransitions(backward / weight, forward / weight)
