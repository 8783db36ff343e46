"""The error of a member's means.

While a member runs, its relative error is the sum of three parts:

    error = max(window, bottleneck) + steps + rounding.

The *window's* part is four times its largest gap to the shorter windows inside it. A modulation
that is much slower than the window hides from that test, but its frequency ν is a small combination
of the mean speeds, and so is known. The gap is therefore multiplied by up to 3/(νT) for a window of
length T. The *bottleneck's* part covers a turn or a beat of which the window holds less than two
periods. The stepper supplies the part of the *steps*, and `accuracy` that of the *rounding*.

A member has converged once this error is within `rtol` and its motion is known to be stable. If its
budget runs out first, it reports a standard error instead. That comes from the *scatter* of its
samples, and in a chaotic population it is at least what a *rearrangement* of the clusters would do.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...model.arrays import TINY, Count, Mask, PerEngine, PerMember, choose, like
from ...model.coupling import largest
from ...model.dynamics import Batch
from ...model.observables import Observables
from ...model.scales import Scales
from ...model.trig import TURN
from ..accuracy import (
    Estimate,
    Scatter,
    derivative_noise,
    derivative_sizes,
    relative_size,
    typical_speed,
)
from ..outcome import Outcome
from . import window
from .record import Record
from .regime import gaps

Frequencies = Float[Array, "frequency member"]

# The error of a window, over its gap to the shorter ones. A modulation about as slow as the window
# is long moves them all together, so the gap shows only a part of it.
_SAFETY = 4
# Speeds count as equal within a tenth of rtol. A loose rtol must not make a slow drift look locked,
# so this is never more than at the default.
_EQUAL_SHARE, _EQUAL_RTOL = 0.1, 1e-6
# Before any window fits, plain means tell speeds apart only to this share.
_COARSE_RESOLUTION = 1e-3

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

# A tapered window averages away as much noise as this share of its samples would, weighted evenly.
_EFFECTIVE_SHARE = 0.5
# A series that only drifts has this correlation over some twenty samples. Any more cannot be seen.
_MOST_CORRELATION = 0.9
STANDARD_ERRORS = 3  # that make a bound
# Fewer engines than this soon try out all their arrangements.
POPULATION = 12
# The steps' error is that of the worst engine. In a population's totals, less than this share of it
# is left, since it grows as the ninth power of the speed.
_SHARE_IN_TOTALS = 1 / 3
# On a network, neighbours may be in step while the order parameter is small.
_LOCAL_COHERENCE = 0.4
# The size of a rearrangement: the locking ranges that an engine moves by, over the coherence, and
# the engines that move, over its square. Among incoherent cranks such events average out. Both
# were fitted so that three standard errors cover the populations of the audit's seeds 1 and 2.
_RANGES, _ENGINES = 2.2, 14
_UNMET = 2  # times rtol: an error that has not met it is lowered no further
_POWER_OF_SPEED = 3  # with which a load's power may grow, as a quadratic one's does


def estimate(
    record: Record,
    samples: Count,
    spacing: PerMember,
    batch: Batch,
    scales: Scales,
    rtol: PerMember,
    rounding: PerMember,
    forcing: Float[Array, "direction member"],
) -> Estimate:
    """Estimate from a record of so many whole samples, `spacing` apart in time.

    The error covers the finite window alone, and is infinite while no window fits. `forcing` is
    the torque that each direction adds, which sets the least scale of its derivatives.
    """
    found = window.window_means(
        record,
        samples,
        jnp.exp(-scales.damping * spacing),
        lambda rows: Observables.from_rows(rows, batch).omega,
    )
    fits, duration = found.length > 0, found.length.astype(spacing.dtype) * spacing
    values, derivatives = found.means[0], found.means[1:]
    means, spread = (Observables.from_rows(x, batch) for x in (values, found.spread))
    typical = typical_speed(means.omega, scales)
    equal = typical * jnp.maximum(_EQUAL_SHARE * jnp.minimum(rtol, _EQUAL_RTOL), 2 * rounding)
    uncertain = jnp.minimum(_SAFETY * largest(spread.omega[0]), 1 / duration)
    resolution = jnp.where(fits, jnp.maximum(equal, uncertain), _COARSE_RESOLUTION * typical)

    errors = jnp.where(
        fits[None], _SAFETY * relative_size(spread, means, resolution, scales), np.inf
    )
    # No resonance can change a speed by more than the coupling's whole torque does.
    per_torque = 2 / (scales.damping * typical)
    swing = per_torque * batch.largest_coupling_torque().max(0)
    factor = _extrapolation(means.omega, equal, duration, scales, rtol)
    factor = jnp.clip(swing / (errors[0] + TINY), 1, factor)
    # The part of a gap that single precision's rounding explains is no sign of a slow modulation.
    sizes = derivative_sizes(derivatives, means, resolution, batch, scales, forcing)
    noise = jnp.concatenate(
        [rounding[None], derivative_noise(rounding, duration, scales)[None] * sizes]
    )
    factor = 1 + (factor[None] - 1) * jnp.maximum(1 - noise / (errors + TINY), 0)
    errors *= factor
    beats, torques = _beats(means.omega, batch)
    hidden = _bottleneck_error(
        jnp.concatenate([abs(means.omega), beats]),
        jnp.concatenate([jnp.ones_like(means.omega), jnp.minimum(per_torque[None] * torques, 1)]),
        typical,
        equal,
        duration,
        rtol,
    )
    return Estimate(
        means=values,
        derivatives=derivatives,
        error=jnp.maximum(errors[0], hidden),
        derivative_error=errors[1:] / sizes,
        row_errors=_SAFETY * factor[1:, None] * found.spread[1:],
        resolution=resolution,
        hidden=hidden,
    )


def _bottleneck_error(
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


def _beats(omega: PerEngine, batch: Batch) -> tuple[Frequencies, Frequencies]:
    """The frequencies of the beats between coupled engines, and the torque that each exerts."""
    if (network := batch.network) is None:
        frequencies = gaps(omega)
        torque = batch.largest_coupling_torque()
    else:
        frequencies = abs(omega[network.first] - omega[network.second])
        largest_law = jnp.reshape(batch.law_sizes().torque, (1, -1))
        torque = abs(batch.coupling * largest_law * network.weight[:, None])
    return frequencies, jnp.broadcast_to(torque, frequencies.shape)


def _extrapolation(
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


def scatter(
    record: Record,
    samples: Count,
    estimate: Estimate,
    stepping_error: PerMember,
    batch: Batch,
    scales: Scales,
) -> Scatter:
    """The standard errors of an estimate from a record of so many whole samples."""
    means = Observables.from_rows(estimate.means, batch)
    deviations = record.closed()[0] - estimate.means[None]
    change = Observables.from_rows(deviations, batch)
    power = change.power(batch.loads[None]) / (means.power(batch.loads)[None] + TINY)
    efficiency = power - change.heat / (means.heat[None] + TINY)
    rows = standard_error(deviations, count := window.length(samples))
    of_power, of_efficiency = standard_error(jnp.stack([power, efficiency], 1), count)
    of_means = relative_size(Observables.from_rows(rows, batch), means, estimate.resolution, scales)
    of_steps = stepping_error / STANDARD_ERRORS
    in_totals = of_steps * (_SHARE_IN_TOTALS if batch.engines >= POPULATION else 1)
    return Scatter(of_means + of_steps, of_power + in_totals, of_efficiency + in_totals)


def standard_error(
    deviations: Float[Array, "sample row member"], count: Count
) -> Float[Array, "row member"]:
    """Of a tapered mean of the first `count` samples, given their deviations from it.

    Neighbouring samples overlap, and the motion may remember its past for longer still. So they are
    taken as a first-order autoregressive series. With a correlation ρ between neighbours, one in
    every (1 + ρ) / (1 − ρ) of them is then independent.
    """
    used = jnp.arange(len(deviations))[:, None, None] < like(count, deviations)
    deviations, size = jnp.where(used, deviations, 0), count.astype(deviations.dtype)[None]
    squares = (deviations**2).sum(0)
    correlation = (deviations[1:] * deviations[:-1]).sum(0) / (squares + TINY)
    # A short series understates it by this much (Kendall, 1954).
    correlation += (1 + 3 * correlation) / size
    correlation = jnp.clip(correlation, 0, _MOST_CORRELATION)
    independent = _EFFECTIVE_SHARE * size * (1 - correlation) / (1 + correlation)
    return jnp.where(size > 0, jnp.sqrt(squares / size / independent), np.inf)


def reported(
    outcome: Outcome, batch: Batch, scales: Scales, rtol: PerMember, strayed: Mask | None
) -> Scatter:
    """The errors to report: the running estimate or, where that was never met, the scatter's.

    `strayed` says where the steps' errors have grown so far that the path is just any nearby one.
    It is given for a population only.
    """
    estimate, scatter, error = outcome.estimate, outcome.scatter, outcome.estimate.error
    means = Observables.from_rows(estimate.means, batch)
    if strayed is None:
        # A few engines have a few attractors, which may be quite unlike each other.
        error = jnp.where(outcome.sensitive, jnp.inf, error)
    else:
        undecided = outcome.sensitive | ((outcome.unstable | strayed) & (error > rtol))
        least = _of_rearranging(means, batch, scales)
        raised = choose(outcome.sensitive, least, jax.tree.map(jnp.maximum, scatter, least))
        least_error = STANDARD_ERRORS * jnp.maximum(least.means, rtol)
        error, scatter = choose(
            undecided, (jnp.maximum(error, least_error), raised), (error, scatter)
        )

    statistical = jnp.maximum(scatter.means, estimate.hidden)
    unmet = (error > rtol) & jnp.isfinite(error) & jnp.isfinite(statistical)
    # A regular motion's samples may swing widely, and yet average out as well as the window showed.
    # In a population slow resonances cannot be looked for, so there the window gives no bound.
    bound = 1 if batch.engines >= POPULATION else STANDARD_ERRORS
    statistical = jnp.minimum(statistical, jnp.where(outcome.unstable, jnp.inf, error / bound))
    # However small that is, it must not make a member pass for converged.
    still_unmet = jnp.minimum(error, _UNMET * rtol)
    error = jnp.where(unmet, jnp.maximum(statistical, still_unmet), error)

    gain: PerMember | int = _POWER_OF_SPEED
    if means.load_power is None:
        gain = abs(batch.loads * means.omega).sum(0) / (abs(means.power(batch.loads)) + TINY)
    power = jnp.where(jnp.isfinite(error), gain * error, jnp.inf)
    return Scatter(
        means=error,
        power=jnp.where(unmet, jnp.minimum(scatter.power, power), power),
        efficiency=jnp.where(unmet, jnp.minimum(scatter.efficiency, power + error), power + error),
    )


def _of_rearranging(means: Observables, batch: Batch, scales: Scales) -> Scatter:
    """What a population's errors are at least, if its clusters are a matter of chance.

    Samples cannot show what has not happened yet. In a chaotic population an engine may join or
    leave a cluster after any length of time.
    """
    # A pendulum under this pull stops drifting within (4/π) √pull of the cluster's speed. Locking
    # over a gap δ gains a power of about γ δ².
    coherence = jnp.maximum(means.order_parameter, 0 if batch.network is None else _LOCAL_COHERENCE)
    gap = 4 / np.pi * jnp.sqrt(batch.largest_coupling_torque().max(0) * coherence)
    gain = _ENGINES * coherence**2 * scales.damping * gap**2
    power = gain / (abs(means.power(batch.loads)) + TINY)
    slowest = jnp.maximum(abs(means.omega).min(0), scales.libration)
    return Scatter(_RANGES * coherence * gap / slowest, power, power)
