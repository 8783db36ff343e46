"""White torque noise: dω = (...) dt + √(2D) dW, independently for each engine.

Steps end on a grid of times, and the noise in each cell of the grid follows from the key and the
cell's number. So it does not depend on the samples, on jumps, or on small changes of a parameter.
The step follows from the present state and conditions alone, so a run that is resumed from a state
takes the steps that one long run would have taken.
"""

from collections.abc import Callable
from typing import cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, UInt32

from ..._checks import InputError
from ...model.arrays import NumPyOrJax, PerEngine
from ...model.dynamics import Batch
from ...model.state import Crank
from ...model.trig import TURN
from .conditions import Instant, Motion, Packed
from .control import Duration, Rate, Rates, StepControl, Trial

# Radians of the fastest motion in a step, at most. Steps are powers of two, so half of this is the
# least. docs/dynamics.md has the error that results.
_LARGEST_ANGLE = 0.08
# The step suits the free speed until a crank is this much faster, so that the ripple and the noise
# in the speed do not keep changing it.
_SPEED_SLACK = 1.25
# A user's torque is probed at these angles. The golden ratio keeps them from aliasing any harmonic.
_ANGLES = TURN * (np.arange(1, 257) * (np.sqrt(5) - 1) / 2 % 1)
# The step also shrinks if the torque on the motion is this much steeper than the probe foresaw.
_SLOPE_SLACK = 2
# With a step of the user's choice, the motion is given up where a step passes over more than this.
# The torque's second harmonic then has hardly three steps to a period.
_UNRESOLVED_ANGLE = 1.0
_GRIDS = 64  # powers of two that have independent noise


def seeds_of(key: object) -> UInt32[Array, "grid 2"]:
    """A seed for each grid, from a user's key."""
    try:
        return jax.random.bits(cast(Array, key), (_GRIDS, 2), jnp.uint32)
    except (TypeError, ValueError):
        raise InputError(
            f"noise needs one random key, such as key=jax.random.key(0); got {key!r:.60}. "
            "For several runs, vmap over jax.random.split(key, runs)."
        ) from None


def checked_noise_solver(solver: object) -> diffrax.AbstractSolver:
    if solver is None:
        return diffrax.ShARK()
    stochastic = diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver
    if isinstance(solver, diffrax.AbstractSRK) or (
        isinstance(solver, stochastic) and solver.term_structure is diffrax.AbstractTerm
    ):
        return solver
    raise InputError(
        "with noise, solver must be a diffrax solver for additive noise, such as diffrax.ShARK(), "
        f"diffrax.SRA1() or diffrax.Heun(); got {type(solver).__name__}"
    )


class _NoiseInCell(diffrax.AbstractTerm):
    """The noise during one cell of the grid.

    A solver asks for the increment W and the space-time Lévy area H. Part of a cell gets those of
    the parabola that has the cell's own, which is the Brownian path's mean, given them (Foster,
    Lyons and Oberhauser, 2020).
    """

    amplitude: PerEngine
    begin: Instant
    length: Duration
    increment: PerEngine
    area: PerEngine

    def vf(self, t: Instant, y: Packed, args: object) -> PerEngine:  # type: ignore[override]
        return self.amplitude

    def contr(  # type: ignore[override]
        self, t0: Instant, t1: Instant, use_levy: bool = False
    ) -> PerEngine | diffrax.SpaceTimeLevyArea:
        a, b = ((t - self.begin) / self.length for t in (t0, t1))
        increment = (b - a) * (self.increment + 6 * (1 - a - b) * self.area)
        if not use_levy:
            return increment
        return diffrax.SpaceTimeLevyArea(dt=t1 - t0, W=increment, H=(b - a) ** 2 * self.area)

    def prod(self, vf: PerEngine, control: PerEngine) -> Packed:
        none = jnp.zeros_like(control)
        return Motion(theta=none, omega=vf * control, work=none, heat=none).packed()


class NoiseControl(StepControl):
    """Steps on a grid that suits the speed. None is ever rejected, which would bias the noise."""

    strength: Float[NumPyOrJax, "engine 1"]  # D
    seeds: UInt32[Array, "grid 2"]
    given_step: Float[NumPyOrJax, ""]  # infinite if the user has given none

    def rates(self, batch: Batch) -> Rates:
        """No error control stands behind these steps, so a user's torque is examined closely."""
        rates, batch = Rates.of(batch), lax.stop_gradient(batch)
        if batch.engine.built_in:
            return rates
        speeds = jnp.outer(jnp.array([0.0, 1, -1]), rates.free_speed)[:, :, None]
        theta, omega, _ = jnp.broadcast_arrays(
            _ANGLES[:, None, None, None], speeds[None], batch.loads[None, None]
        )

        def torque(theta: Array) -> Array:
            return batch.engine_torque(Crank.at(theta, omega))

        def slope(theta: Array) -> Array:
            return _derivative(torque, theta)

        slopes = slope(theta)
        # Each derivative multiplies the nth harmonic by n. The paper's torque has the second.
        sizes = jnp.stack([torque(theta), slopes, _derivative(slope, theta)]).std(1)
        harmonic = jnp.nan_to_num(sizes[1:] / sizes[:-1], posinf=0).max()
        libration = jnp.sqrt(jnp.nan_to_num(abs(slopes), posinf=0).max())
        return rates._replace(
            teeth=jnp.maximum(harmonic / 2, 1), swinging=jnp.maximum(rates.swinging, libration)
        )

    def rates_last(self, batch: Batch) -> int:
        # Older rates make the step, and so the noise, depend on when the run began. But probing a
        # user's torque before every step would take twenty times as long as the steps do.
        return 1 if batch.engine.built_in else super().rates_last(batch)

    def step(self, proposed: Duration, rates: Rates, state: Motion, batch: Batch) -> Duration:
        rate = rates.fastest(state._replace(omega=state.omega / _SPEED_SLACK)) + rates.damping
        if not batch.has_closed_forms:
            rate = jnp.maximum(rate, _local_rate(state, lax.stop_gradient(batch)) / _SLOPE_SLACK)
        _, exponent = jnp.frexp(_LARGEST_ANGLE / rate)
        automatic = jnp.ldexp(0.5, exponent)
        given = jnp.where(self.given_step * rate <= _UNRESOLVED_ANGLE, self.given_step, 0)
        return jnp.where(jnp.isinf(self.given_step), automatic, given)

    def end(self, t: Instant, step: Duration) -> Instant:
        return (jnp.floor(t / step) + 1) * step

    def terms(self, drift: diffrax.ODETerm, t: Instant, step: Duration) -> diffrax.AbstractTerm:
        cell, (_, grid) = jnp.floor(t / step), jnp.frexp(step)
        key = jax.random.wrap_key_data(self.seeds[grid % _GRIDS], impl="threefry2x32")
        key = jax.random.fold_in(key, cell.astype(int).astype(jnp.uint32))
        increment, area = jnp.sqrt(step) * jax.random.normal(key, (2, *self.strength.shape))
        # The root has an infinite slope at 0, which would spoil the other engines' derivatives.
        quiet = self.strength == 0
        amplitude = jnp.where(quiet, 0, jnp.sqrt(2 * jnp.where(quiet, 1, self.strength)))
        noise = _NoiseInCell(amplitude, cell * step, step, increment, area / np.sqrt(12).item())
        return diffrax.MultiTerm(drift, noise)

    def review(
        self, trial: Trial, step: Duration, rates: Rates
    ) -> tuple[Bool[Array, ""], Duration]:
        return jnp.asarray(True), step


def _local_rate(state: Motion, batch: Batch) -> Rate:
    """How fast a small disturbance of a single crank swings or decays, at this very state."""

    def torque(theta: Array, omega: Array) -> Array:
        return batch.engine_torque(Crank.at(theta, omega)) - batch.load_torque(omega)

    stiffness = _derivative(lambda theta: torque(theta, state.omega), state.theta)
    damping = _derivative(lambda omega: torque(state.theta, omega), state.omega)
    return jnp.nan_to_num(jnp.sqrt(abs(stiffness)) + abs(damping), posinf=0).max()


def _derivative(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivative of a function that works entry by entry."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
