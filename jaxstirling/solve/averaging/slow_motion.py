"""Errors that hide in motion slower than the window.

Such motion looks steady, so the spread between windows misses it. But its frequency is a small
combination of the mean speeds, and so is known.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...model.arrays import PerEngine, PerMember, like
from ...model.dynamics import Batch
from ...model.scales import TINY, Scales
from ...model.trig import TURN
from .regime import gaps

Frequencies = Float[Array, "frequency member"]

# A window tells a motion from a constant only if it holds this many periods.
_PERIODS_SEEN = 2
# A beat that can change the speeds by less than this is too weak to have a bottleneck.
_WEAK_BEAT = 1e-4

# A modulation of frequency ν moves windows that lie T/8 apart by about νT/8 of its size. With the
# window's own safety factor, multiplying by this over νT covers it at all but a few of its phases.
_EXTRAPOLATION = 3
# The most that the spread is multiplied by. A resonance that matters moves faster than that needs,
# since it shifts the very speeds whose combination it is.
_MOST_EXTRAPOLATION = 300
# Harmonics of a turn that can resonate with a beat. The first four always count. Harmonic k of a
# speed whose ripple is r of its mean is about r^(k/2) of that, and a resonance with it was never
# seen to shift a speed by more than this share of it. Beyond the last, r would mean stalling.
_TURN_HARMONICS, _ALWAYS_COUNTED, _SHIFT_SHARE = np.arange(1, 11), 4, 1e-3
# A beat slower than the torsion over this passes close to a saddle, which magnifies all of them.
_DEEP_BEAT = 0.75
_BEAT_HARMONICS = np.arange(1, 4)  # that can resonate with another beat, as in ω1 − 2ω2 + ω3
# In order of speed, the strongest beats are with the next few engines.
_NEIGHBOURS = 3
# With more engines than this there is always some slow combination, and each is weak.
_MOST_ENGINES = 12


def bottleneck_error(
    frequencies: Frequencies,
    swing: Frequencies,
    typical: PerMember,
    equal: PerMember,
    duration: PerMember,
    rtol: PerMember,
) -> PerMember:
    """The error that a slow turn or beat could cause, if it changes the speeds by `swing`."""
    slow = (frequencies * duration[None] < _PERIODS_SEEN * TURN) & (frequencies > equal[None])
    # Past a bottleneck, the mean rate is the geometric mean of the least and the most. However
    # small that is, it must not pass for converged.
    likely = jnp.maximum(jnp.sqrt(frequencies / typical[None] * swing), 2 * rtol[None])
    capped = jnp.where(swing < _WEAK_BEAT, jnp.minimum(likely, swing), likely)
    return jnp.where(slow, capped, 0).max(0, initial=0)


def beats(omega: PerEngine, batch: Batch) -> tuple[Frequencies, Frequencies]:
    """The frequencies of the beats between coupled engines, and the torque that each exerts."""
    if (network := batch.network) is None:
        frequencies = gaps(omega)
        torque = batch.largest_coupling_torque()
    else:
        frequencies = abs(omega[network.first] - omega[network.second])
        torque = abs(batch.coupling * network.weight[:, None])
    return frequencies, jnp.broadcast_to(torque, frequencies.shape)


def extrapolation(
    omega: PerEngine, equal: PerMember, duration: PerMember, scales: Scales, rtol: PerMember
) -> PerMember:
    """By how much the spread between windows may understate a slow resonance."""
    if not 2 <= len(omega) <= _MOST_ENGINES:
        return jnp.ones_like(duration)
    ordered = omega if len(omega) == 2 else jnp.sort(omega, axis=0)
    steps = range(1, min(len(omega), _NEIGHBOURS + 1))
    speeds = jnp.concatenate([ordered[step:] for step in steps])
    beat = abs(speeds - jnp.concatenate([ordered[:-step] for step in steps]))

    def multiples(harmonics: np.ndarray, frequencies: Frequencies) -> Array:
        return harmonics.astype(omega.dtype)[:, None, None] * frequencies[None]

    def slowest(frequencies: Array) -> PerMember:
        # A frequency of zero is a resonance that has locked, or two beats that are one.
        frequencies = frequencies.reshape(-1, len(duration))
        return jnp.where(frequencies > equal[None], frequencies, jnp.inf).min(0)

    # A deeply modulated beat has harmonics of every order, so the nearest one counts.
    ratio = multiples(_TURN_HARMONICS, speeds / (beat + TINY))
    ripple = scales.ripple / (2 * abs(omega).min(0) ** 2 + scales.libration**2)
    highest = jnp.maximum(2 * jnp.log(rtol / _SHIFT_SHARE) / jnp.log(ripple), _ALWAYS_COUNTED)
    counted = multiples(_TURN_HARMONICS, jnp.ones_like(beat)) <= like(highest, ratio)
    counted |= (scales.torsion[None] > _DEEP_BEAT * beat)[None]
    frequency = slowest(jnp.where(counted, abs(ratio - jnp.round(ratio)) * beat[None], jnp.inf))
    if len(omega) > 2:
        harmonics = multiples(_BEAT_HARMONICS, beat).reshape(-1, len(duration))
        frequency = jnp.minimum(frequency, slowest(harmonics[:, None] - harmonics[None]))
    return jnp.clip(_EXTRAPOLATION / (frequency * duration + TINY), 1, _MOST_EXTRAPOLATION)
