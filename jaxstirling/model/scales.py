"""The typical rates and torques of a batch."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .arrays import TINY, Mask, PerMember
from .dynamics import Batch
from .engines import turn_means
from .engines.piston import PistonEngine
from .state import Crank
from .trig import TURN, sincos

# A turn is sampled at eight angles, which resolve the torque's first two harmonics. They are set
# off from the dead centres, where the gas exerts no torque.
_ANGLES = TURN * np.arange(8) / 8 + 0.3
# An engine whose torque hardly depends on the angle is given a ripple of this share of its mean
# torques, since the slowest speed that matters follows from the ripple.
_LEAST_RIPPLE = 1e-2


class Scales(NamedTuple):
    """The sizes that steps, windows and tolerances are measured against."""

    damping: PerMember  # the rate at which transients decay
    ripple: PerMember  # how far an engine's own torque swings over a turn
    libration: PerMember  # the frequency at which a stopped crank swings about its rest
    torsion: PerMember  # the highest frequency at which coupled cranks swing against each other
    heat: PerMember  # the heat that passes while the cranks turn
    conductance: PerMember  # the heat per unit of error in the gas temperature
    observed: Float[Array, "row member"] | None = None  # the size of a user's observables
    # What `smoothness.assessed` finds, for equations that are not known to be like the paper's.
    harmonics: PerMember | None = None  # how many the steps must resolve; inf for a rough torque
    jumps: Mask | None = None  # whether the torque or the heat has a jump
    self_damping: Mask | None = None  # whether the mean torque falls with the speed throughout
    speed_gain: PerMember | None = None  # how strongly the steps' error in ω biases the means

    @classmethod
    def of(cls, batch: Batch) -> "Scales":
        ripple, heat = (_of_built_in if batch.engine.built_in else _of_own)(batch)
        libration = _libration(ripple)
        conductance = jnp.ones_like(batch.loads) * batch.engine.heat_per_temperature()
        return cls(
            damping=batch.own_damping().mean(0),
            ripple=ripple,
            libration=libration,
            torsion=jnp.sqrt(2 * batch.coupling_stiffness().max(0)),
            heat=heat,
            conductance=conductance.sum(0),
            observed=_of_observed(batch, libration),
        )

    def is_smooth(self) -> Mask | bool:
        """Whether a turn has a finite number of harmonics that matter."""
        return True if self.harmonics is None else jnp.isfinite(self.harmonics)

    def is_self_damping(self) -> Mask | bool:
        return True if self.self_damping is None else self.self_damping


def _libration(ripple: PerMember) -> PerMember:
    # The torque is mostly the turn's second harmonic, whose slope is twice its amplitude.
    return jnp.sqrt(2 * ripple)


def _of_built_in(batch: Batch) -> tuple[PerMember, PerMember]:
    """The ripple and the heat."""
    angle = _ANGLES.astype(batch.loads.dtype)[:, None, None]
    theta = jnp.broadcast_to(angle, (len(angle), *batch.loads.shape))
    resting = Crank(theta, jnp.zeros_like(theta), *sincos(jnp.asarray(angle)))
    ripple = jnp.maximum(jnp.ptp(batch.engine_torque(resting), axis=0).max(0) / 2, TINY)
    from_bottom, _ = batch.heat_fluxes(resting)
    carried = cast(PistonEngine, batch.engine).heat_per_radian() * _libration(ripple)[None]
    return ripple, (abs(from_bottom).mean(0) + carried).sum(0)


def _of_own(batch: Batch) -> tuple[PerMember, PerMember]:
    """The same for a user's engine, whose ripple may be sharp or may grow with the speed."""
    free = batch.free_speed()
    resting, turning = (turn_means.torques(batch.engine, x) for x in (jnp.zeros_like(free), free))
    swing = jnp.maximum(jnp.ptp(resting, axis=0), jnp.ptp(turning, axis=0)) / 2
    least = _LEAST_RIPPLE * (abs(resting.mean(0)) + abs(turning.mean(0)))
    ripple = jnp.maximum(jnp.maximum(swing, least).max(0), TINY)
    speed = jnp.where(abs(free) > _libration(ripple)[None], free, _libration(ripple)[None])
    heat = jnp.nan_to_num(turn_means.heat_size(batch.engine, speed).sum(0))
    return ripple, jnp.maximum(heat, TINY)


def _of_observed(batch: Batch, libration: PerMember) -> Float[Array, "row member"] | None:
    """The mean size of each observable, over random angles and speeds near the free ones."""
    if batch.observer is None:
        return None
    drawn = np.random.default_rng(0).uniform(-1, 1, (2, len(_ANGLES), batch.engines, 1))
    angle, offset = drawn.astype(batch.loads.dtype)
    omega = batch.free_speed()[None] + offset * libration[None, None]
    crank = Crank.at(jnp.broadcast_to(np.pi * angle, omega.shape), omega)
    sizes = abs(batch.observer.rows(batch, crank))
    return jnp.where(jnp.isfinite(sizes), sizes, 0).mean(0)
