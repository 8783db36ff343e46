"""White torque noise: dω = (...) dt + √(2D) dW, independently for each engine.

Steps end on a grid of times, and the noise in each cell of the grid follows from the key and the
cell's number. So it does not depend on the samples, on jumps, or on small changes of a parameter.
"""

from typing import cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, UInt32

from ..._checks import InputError
from ...model.arrays import NumPyOrJax, PerEngine
from ...model.state import State
from .conditions import Instant
from .control import Duration, Rates, StepControl, Trial

# Radians of the fastest motion in a step, at most. Steps are powers of two, so half of this is the
# least. docs/dynamics.md has the error that results.
_LARGEST_ANGLE = 0.08
# A step is kept down to this share of that angle, so that the speed's ripple does not change it.
_LEAST_SHARE = 0.4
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

    def vf(self, t: Instant, y: State, args: object) -> PerEngine:  # type: ignore[override]
        return self.amplitude

    def contr(  # type: ignore[override]
        self, t0: Instant, t1: Instant, use_levy: bool = False
    ) -> PerEngine | diffrax.SpaceTimeLevyArea:
        a, b = ((t - self.begin) / self.length for t in (t0, t1))
        increment = (b - a) * (self.increment + 6 * (1 - a - b) * self.area)
        if not use_levy:
            return increment
        return diffrax.SpaceTimeLevyArea(dt=t1 - t0, W=increment, H=(b - a) ** 2 * self.area)

    def prod(self, vf: PerEngine, control: PerEngine) -> State:
        return State(jnp.zeros_like(control), vf * control)


class NoiseControl(StepControl):
    """Steps on a grid that suits the speed. None is ever rejected, which would bias the noise."""

    strength: Float[NumPyOrJax, "engine 1"]  # D
    seeds: UInt32[Array, "grid 2"]
    given_step: Float[NumPyOrJax, ""]  # infinite if the user has given none

    def step(self, proposed: Duration, rates: Rates, state: State) -> Duration:
        rate = rates.fastest(state) + rates.damping
        longest = _LARGEST_ANGLE / rate
        _, exponent = jnp.frexp(longest)
        suits = (proposed <= longest) & (proposed >= _LEAST_SHARE * longest)
        automatic = jnp.where(suits, proposed, jnp.ldexp(0.5, exponent))
        given = jnp.where(self.given_step * rate <= _UNRESOLVED_ANGLE, self.given_step, 0)
        return jnp.where(jnp.isinf(self.given_step), automatic, given)

    def end(self, t: Instant, step: Duration) -> Instant:
        return (jnp.floor(t / step) + 1) * step

    def terms(self, drift: diffrax.ODETerm, t: Instant, step: Duration) -> diffrax.AbstractTerm:
        cell, (_, grid) = jnp.floor(t / step), jnp.frexp(step)
        key = jax.random.wrap_key_data(self.seeds[grid % _GRIDS], impl="threefry2x32")
        key = jax.random.fold_in(key, cell.astype(int).astype(jnp.uint32))
        increment, area = jnp.sqrt(step) * jax.random.normal(key, (2, *self.strength.shape))
        amplitude = jnp.sqrt(2 * self.strength)
        noise = _NoiseInCell(amplitude, cell * step, step, increment, area / np.sqrt(12).item())
        return diffrax.MultiTerm(drift, noise)

    def review(
        self, trial: Trial, step: Duration, rates: Rates
    ) -> tuple[Bool[Array, ""], Duration]:
        return jnp.asarray(True), step
