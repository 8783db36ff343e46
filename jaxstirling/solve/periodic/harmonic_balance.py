"""Harmonic balance: locked orbits solved directly, in Fourier space.

On a locked orbit θ_i = ψ + u_i(ψ), with ψ = Ωt. The unknown is the Fourier series of
u: the mean, the cosines, then the sines. The orbit's phase is arbitrary, so the means are taken
to sum to zero, and Ω is added to each of them to fill the free place.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from ...model.arrays import TINY, Mask, PerEngine, PerMember, like
from ...model.coupling import plus_minus, total
from ...model.dynamics import Batch
from ...model.observables import Observables, observe
from ...model.state import Crank, State
from ...model.trig import wrap
from ..layout.base import crank_at, materialised

Series: TypeAlias = Float[Array, "coefficient engine member"]

# Enough to gain ten digits at a contraction of 2/3. Where it is slower, integrating is the safer
# way.
_MOST_ITERATIONS = 60
_DIVERGED = 1e3  # a correction, in radians, from which there is no way back


class _Basis(NamedTuple):
    phase: np.ndarray
    values: np.ndarray  # coefficients to u and du/dψ at the phases, stacked
    analysis: np.ndarray  # values to coefficients
    harmonic: np.ndarray


@functools.cache
def _basis(coefficients: int, dtype: DTypeLike, points: int | None = None) -> _Basis:
    """The basis at so many points; by default, at the fewest that resolve it."""
    points, harmonic = points or coefficients + 1, np.arange(1, coefficients // 2 + 1)
    phase = 2 * np.pi * np.arange(points)[:, None] / points
    cos, sin = np.cos(phase * harmonic), np.sin(phase * harmonic)
    values = np.hstack([np.ones_like(phase), cos, sin])
    slopes = np.hstack([np.zeros_like(phase), -harmonic * sin, harmonic * cos])
    analysis = values.T * (2 / points)
    analysis[0] /= 2
    parts = (
        phase[:, None],
        np.stack([values, slopes]),
        analysis,
        np.concatenate([[0], harmonic, harmonic])[:, None, None],
    )
    return _Basis(*(part.astype(dtype) for part in parts))


def speed_of(series: Series) -> Float[Array, "1 member"]:
    """Ω."""
    return total(series[0]) / series.shape[1]


def offsets_of(series: Series) -> PerEngine:
    """Each crank's mean lead over the average crank."""
    return series[0] - speed_of(series)


def uniform(speed: PerMember, offsets: PerEngine, points: int) -> Series:
    """The series of cranks that turn evenly, resolved by an even number of points."""
    means = offsets - offsets.mean(0, keepdims=True) + like(speed, offsets)
    return jnp.concatenate([means[None], jnp.zeros((points - 2, *means.shape), means.dtype)])


def through(state: State, speed: PerMember, points: int) -> Series:
    """A first guess at the locked orbit that passes through a state."""
    return uniform(speed, wrap(state.theta - state.theta[:1]), points)


def cranks(series: Series, points: int | None = None) -> Crank:
    """The orbit at equally spaced times, with axes (time, engine, member)."""
    basis, speed = _basis(len(series), series.dtype, points), speed_of(series)[None]
    u, slope = jnp.tensordot(basis.values, series, 1, precision="highest")
    return crank_at(basis.phase + (u - speed), speed * (1 + slope))


def residual(batch: Batch, series: Series, points: int | None = None) -> Series:
    """The Fourier coefficients of the torque that the orbit fails to account for."""
    basis = _basis(len(series), series.dtype, points)
    # Fused with the product's change of shape, the torque would not be vectorised.
    values = materialised(batch.acceleration)(cranks(series, points))
    torque = jnp.tensordot(basis.analysis, values, 1, precision="highest")
    return torque + (basis.harmonic * speed_of(series)[None]) ** 2 * series


def means(batch: Batch, series: Series, points: int | None = None) -> Observables:
    """The observables' means over the orbit."""
    found = jax.tree.map(lambda values: values.mean(0), observe(batch, cranks(series, points)))
    return found._replace(omega=jnp.broadcast_to(speed_of(series), found.omega.shape))


def truncation(series: Series) -> PerMember:
    """The size of the two highest harmonics, which bounds the effect of those left out."""
    half = len(series) // 2
    return jnp.maximum(abs(series[half - 1 : half + 1]), abs(series[-2:])).max((0, 1))


def corrector(
    batch: Batch, guess: Series, points: int | None = None
) -> Callable[[Batch, Array], Array]:
    """An approximate Newton step for series near `guess`.

    It treats the engines as damped masses joined by springs and dampers, and leaves out the gas's
    stiffness. That converges quickly unless the engines are close to stalling.
    """
    batch, guess = lax.stop_gradient((batch, guess))
    speed, half = speed_of(guess), len(guess) // 2
    damping = batch.own_damping(speed).mean(0)
    harmonic = _basis(len(guess), guess.dtype).harmonic[1 : half + 1]
    frequency = harmonic * speed[None]
    stiffness, drag, to_modes, from_modes = _modes(batch, offsets_of(guess))
    friction = like(damping if drag is None else damping[None] + drag, frequency)
    real, imaginary = stiffness[None] - frequency**2, friction * frequency
    size = real**2 + imaginary**2
    real, imaginary = real / size, imaginary / size
    # The first mode is the common rotation. Its mean torque changes Ω, against the damping.
    static = 1 / stiffness.at[0].set(damping)[None]

    def correct(batch: Batch, series: Series) -> Array:
        r = residual(batch, series, points)
        # Balance the work per turn, and not the mean torque. The large conservative torques
        # do no work, so an error in the harmonics then hardly disturbs the offsets.
        work = r[1 : half + 1] * series[half + 1 :] - r[half + 1 :] * series[1 : half + 1]
        r = to_modes(jnp.concatenate([r[:1] + (harmonic / 2 * work).sum(0, keepdims=True), r[1:]]))
        cos, sin = r[1 : half + 1], r[half + 1 :]
        parts = [r[:1] * static, real * cos - imaginary * sin, real * sin + imaginary * cos]
        return from_modes(jnp.concatenate(parts))

    return correct


class _Modes(NamedTuple):
    """The normal modes of the coupling's springs, of which the first is the common rotation."""

    stiffness: PerEngine
    drag: PerEngine | None  # of its dampers, if it has any; their mixing of modes is left out
    to_modes: Callable[[Array], Array]
    from_modes: Callable[[Array], Array]


def _modes(batch: Batch, offsets: PerEngine) -> _Modes:
    still, damped = jnp.zeros_like(offsets), batch.coupling_law.has_damper

    def torque(theta: Array, omega: Array) -> Array:
        return batch.coupling * batch.pull(Crank.at(theta, omega))

    def restoring(direction: Array) -> Array:
        return jax.jvp(lambda theta: torque(theta, still), (offsets,), (still + direction,))[1]

    def braking(direction: Array) -> Array:
        return jax.jvp(lambda omega: torque(offsets, omega), (still,), (still + direction,))[1]

    if batch.engines == 1:
        return _Modes(still, None, lambda x: x, lambda x: x)
    if batch.engines == 2:

        def of_torsion(slope: Callable[[Array], Array]) -> PerEngine:
            return jnp.stack([still[0], slope(plus_minus(offsets))[0]])

        def mix(x: Array) -> Array:
            return (jnp.flip(x, -2) + plus_minus(x) * x) * 0.5**0.5

        return _Modes(of_torsion(restoring), of_torsion(braking) if damped else None, mix, mix)

    # Larger networks come here one member at a time.
    def matrix(slope: Callable[[Array], Array]) -> Array:
        return jax.vmap(slope)(jnp.eye(batch.engines, dtype=offsets.dtype)[..., None]).squeeze(-1)

    stiffness, vectors = jnp.linalg.eigh(matrix(restoring))
    return _Modes(
        stiffness[:, None],
        (vectors * (matrix(braking) @ vectors)).sum(0)[:, None] if damped else None,
        lambda x: (x.squeeze(-1) @ vectors)[..., None],
        lambda x: (x.squeeze(-1) @ vectors.T)[..., None],
    )


def _iterate(
    change: Callable[[Array], Array],
    x: Array,
    size: Callable[[Array, Array], Array],
    tolerance: ArrayLike,
) -> tuple[Array, Array]:
    """Add `change(x)` until it is small. Each member stops on its own, or when it diverges."""

    def unfinished(last: PerMember) -> Mask:
        return (last > tolerance) & (last < _DIVERGED)

    def body(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        x, last, iteration = carry
        step, going = change(x), unfinished(last)
        new = x + step
        return (
            jnp.where(like(going, x), new, x),
            jnp.where(going, size(step, new), last),
            iteration + 1,
        )

    def going_on(carry: tuple[Array, Array, int]) -> Array:
        _, last, iteration = carry
        return unfinished(last).any() & (iteration < _MOST_ITERATIONS)

    x, last, _ = lax.while_loop(going_on, body, (x, jnp.ones(x.shape[-1], x.dtype), 0))
    return x, last


def size_of_step(step: Series, series: Series) -> PerMember:
    """How much a correction changes the angles, or the speed as a share of itself."""
    return jnp.maximum(abs(step).max((0, 1)), abs(speed_of(step) / speed_of(series))[0])


def solve(batch: Batch, guess: Series, tolerance: ArrayLike) -> tuple[Series, PerMember]:
    """The orbit near `guess`, and its error: large or NaN where none was found."""
    batch, guess = lax.stop_gradient((batch, guess))
    correct = corrector(batch, guess)
    series, last = _iterate(lambda series: correct(batch, series), guess, size_of_step, tolerance)
    # The corrections that would follow add up to twice the last, at a contraction of 2/3.
    return series, 2 * last + truncation(series)


def implicit(batch: Batch, series: Series, tolerance: ArrayLike) -> Series:
    """A solved series, with derivatives of any order from the implicit function theorem."""
    series = lax.stop_gradient(series)
    correct = corrector(batch, series)

    def invert(linear: Callable[[Array], Array], target: Array) -> Array:
        # The corrector's derivative is close to minus the identity.
        def size(step: Array, x: Array) -> Array:
            return abs(step).max((0, 1)) / jnp.maximum(abs(x).max((0, 1)), TINY)

        solved, _ = _iterate(lambda x: linear(x) - target, -target, size, tolerance)
        return solved

    return lax.custom_root(
        lambda x: correct(batch, x),
        series,
        solve=lambda _, x: x,
        tangent_solve=lambda linear, y: lax.custom_linear_solve(linear, y, invert, invert),
    )
