"""Tell when one engine or a pair can no longer escape its locked orbit.

Averaged over a turn, the phase difference d of a pair is a damped pendulum,

    d'' = −γ d' − 2K (sin d − sin d*),

whose energy only falls. Below the energy of the saddle it has to end at d*. The region is
offered only where that averaging holds, and allows for what it leaves out. All this rests on the
sine, so a pair under another coupling law has no region, and is integrated.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...model.arrays import Mask, PerEngine, PerMember
from ...model.coupling_laws import SINE
from ...model.dynamics import Batch
from ...model.network import pair_weight
from ...model.scales import Scales
from ...model.starts import common_motion
from ...model.state import Crank, State
from ...model.trig import sincos, wrap
from . import harmonic_balance
from .harmonic_balance import Series

# The ripple of the speed, as a share of its mean, is the small parameter of the averaging. So the
# terms left out are at most this share of those kept, and speeds must be this close to the orbit's.
_MOST_RIPPLE = 0.15
# The torsional frequency over the speed. Parametric resonance, which could make the orbit
# unstable, lies at one half.
_MOST_TORSION = 0.3
# The pendulum needs one damping for both engines. This is the most that they may differ by.
_DAMPING_RATIO = 1.2
# Closer to the fold than this sin d*, the first guess may lead to the saddle.
_NEAR_FOLD = 0.999
# Drifting lasts while 2K < (π/4)² slip² = 0.62 slip². Below this factor it is sure to.
_LASTING_DRIFT = 0.45
# An error e in the speed's ripple misplaces a crank by e/Ω. There are two cranks, and twice that
# allows for the ripple that the orbit's own phase difference has.
_ANGLE_ALLOWANCE = 4
# The share of the saddle's energy that counts as safely below it.
_ENERGY_MARGIN = 0.9


class Guess(NamedTuple):
    """A locked orbit according to quasilinear theory."""

    speed: PerMember
    offsets: PerEngine
    promising: Mask  # whether it may have a trapping region that the member will enter


class TrappingRegion(NamedTuple):
    """The surroundings of a stable locked orbit, which no motion leaves."""

    exists: Mask
    speed: PerMember
    difference: PerMember  # d*
    sin: PerMember  # sin |d*|
    cos: PerMember
    stiffness: PerMember  # 2K
    barrier: PerMember  # the saddle's energy
    ripple: Float[Array, "4 engine member"]  # the speed's first two harmonics in θ
    slack: PerMember  # how far the speed's ripple may differ from those

    @classmethod
    def nowhere(cls, state: State) -> "TrappingRegion":
        zero = jnp.zeros_like(state.omega[0])
        ripple = jnp.zeros((4, *state.omega.shape), zero.dtype)
        return cls(jnp.zeros_like(zero, bool), zero, zero, zero, zero, zero, zero, ripple, zero)

    def contains(self, state: State) -> Mask:
        """Which members are bound to end on their locked orbit."""
        harmonics = _harmonics(Crank.at(*state))
        smooth = state.omega - sum(a * b for a, b in zip(self.ripple, harmonics, strict=True))
        common = (smooth[0] + smooth[-1]) / 2
        near = self.exists & (abs(common - self.speed) < _MOST_RIPPLE * abs(self.speed))
        if len(smooth) == 1:
            return near
        # Measure the phase difference toward the nearer saddle, and add the ripple's allowance.
        rest = abs(self.difference)
        away = wrap(state.theta[0] - state.theta[1] - self.difference)
        away = jnp.where(self.difference < 0, -away, away)
        away += jnp.where(away < 0, -1, 1) * _ANGLE_ALLOWANCE * self.slack / abs(self.speed)
        _, cos = sincos(rest + away)
        potential = self.stiffness * (self.cos - cos - self.sin * away)
        kinetic = (abs(smooth[0] - smooth[1]) + 2 * self.slack) ** 2 / 2
        below_saddle = kinetic + potential < _ENERGY_MARGIN * self.barrier
        return near & (away < np.pi - 2 * rest) & below_saddle


def clear_of_resonance(scales: Scales, speed: PerMember) -> Mask:
    """Whether the torsion is too slow, and too well damped, for the ripple to excite it."""
    ripple = scales.ripple / (2 * speed**2)
    slow = scales.torsion < _MOST_TORSION * abs(speed)
    return slow & (ripple * scales.torsion < 2 * scales.damping)


def _harmonics(crank: Crank) -> list[PerEngine]:
    return [crank.cos, crank.sin, 2 * crank.cos**2 - 1, 2 * crank.sin * crank.cos]


def _stiffness(batch: Batch) -> PerMember:
    if batch.engines == 1:
        return jnp.zeros_like(batch.coupling[0])
    return 2 * batch.coupling[0] * pair_weight(batch.network)


def first_guess(batch: Batch, scales: Scales, start: State) -> Guess:
    """Where to look for the orbit, and whether that will pay."""
    stiffness = _stiffness(batch)
    speed, surplus, damping = common_motion(batch)
    sine = (surplus[0] - surplus[-1]) / jnp.where(stiffness > 0, stiffness, 1)
    locks = (abs(sine) < _NEAR_FOLD) & ((stiffness > 0) | (batch.engines == 1))
    if batch.coupling_law != SINE and batch.engines > 1:
        locks = jnp.zeros_like(locks)
    smooth = scales.ripple < 2 * _MOST_RIPPLE * speed**2
    slow_torsion = stiffness < (_MOST_TORSION * speed) ** 2
    alike = damping.max(0) < _DAMPING_RATIO * damping.min(0)
    # A pair that sets out well above the separatrix, and can keep that up, will not come back.
    slip = abs(start.omega[0] - start.omega[-1])
    lasting = jnp.minimum(slip, abs(surplus / damping).sum(0))
    _, alignment = sincos(start.theta[0] - start.theta[-1])
    underdamped = slip > 2 * scales.damping
    drifts = (alignment < 0) & (stiffness < _LASTING_DRIFT * lasting**2) & underdamped
    half = jnp.arcsin(jnp.clip(sine, -1, 1)) / 2
    offsets = jnp.stack([half, -half])[: batch.engines]
    averages = smooth & slow_torsion & alike & scales.is_smooth() & scales.is_self_damping()
    return Guess(speed, offsets, locks & ~drifts & averages)


def around(batch: Batch, scales: Scales, orbit: Series, solved: Mask) -> TrappingRegion:
    """The trapping region of a solved orbit."""
    speed, offsets = harmonic_balance.speed_of(orbit)[0], harmonic_balance.offsets_of(orbit)
    crank = harmonic_balance.cranks(orbit)
    variation, harmonics = crank.omega - speed[None, None], jnp.stack(_harmonics(crank))
    ripple = 2 * (harmonics * variation[None]).mean(1)
    size = abs(variation).max((0, 1))
    missed = abs(variation - (ripple[:, None] * harmonics).sum(0)).max((0, 1))
    difference, stiffness = offsets[0] - offsets[-1], _stiffness(batch)
    sin, cos = sincos(abs(difference))
    barrier = stiffness * (2 * cos - (np.pi - 2 * abs(difference)) * sin)
    relative = size / abs(speed)
    # Friction must also outweigh the higher resonances between the ripple and the torsion.
    damped = relative * jnp.sqrt(abs(stiffness)) < 2 * scales.damping
    exists = solved & (relative < _MOST_RIPPLE) & damped & (abs(difference) < np.pi / 2)
    slack = missed + _MOST_RIPPLE * size
    return TrappingRegion(exists, speed, difference, sin, cos, stiffness, barrier, ripple, slack)
