"""Trajectories of one system."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..model.checks import real_axis, require, require_x64, whole_number
from ..model.dynamics import Batch, Scales
from ..model.starts import Start, checked_start, resolve_start
from ..model.system import State, System, checked_system
from ..model.trig import Crank
from . import blocks
from .settings import checked_rtol, checked_solver


class Trajectory(eqx.Module):
    """A motion, sampled at `ts`. Arrays have the shape (time, engine).

    Attributes:
        ts: The times.
        theta: Crank angles, counted on without wrapping.
        omega: Crank speeds.
        volume: Gas volumes.
        temperature: Gas temperatures.
        heat_bottom: Heat fluxes into the gas from the bottom plate; NaN in the lag model.
        heat_top: The same from the top plate.
        power: load · ω.
        success: False if the motion left the model's range, or the steps ran out. Samples
            from that moment on are NaN.
    """

    ts: Array
    theta: Array
    omega: Array
    volume: Array
    temperature: Array
    heat_bottom: Array
    heat_top: Array
    power: Array
    success: Array

    def __repr__(self) -> str:
        times, engines = self.theta.shape[-2:]
        return f"Trajectory({times} times, {engines} engines, success={self.success})"


def simulate(
    system: System,
    ts: Any,
    start: str | State = "drifting",
    rtol: float = 1e-11,
    *,
    max_steps: int = 10_000_000,
    solver: diffrax.AbstractSolver | None = None,
) -> Trajectory:
    """Integrate from `start`, taken at `ts[0]`, and sample the motion at `ts`.

    The function composes with `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        system: The engines.
        ts: Times, in rising order.
        start: "drifting", "locked" or a `State`.
        rtol: The error allowed in one step, in radians and as a share of the speed.
        max_steps: The budget of time steps.
        solver: A diffrax solver. The default is `diffrax.Dopri8()`.

    >>> js.simulate(js.System(), np.linspace(0, 500, 101)).omega.shape
    (101, 2)
    """
    require_x64()
    system, ts = checked_system(system), real_axis("ts", ts)
    require("each step of ts", ts[1:] - ts[:-1], lambda step: step >= 0, "zero or positive")
    return _simulate(
        system,
        ts,
        checked_start(start, len(system.loads)),
        checked_rtol(rtol),
        whole_number("max_steps", max_steps),
        blocks.adaptive(checked_solver(solver) or diffrax.Dopri8()),
    )


@eqx.filter_jit
def _simulate(
    system: System,
    ts: Array,
    start: Start,
    rtol: Array,
    max_steps: int,
    solver: diffrax.AbstractSolver,
) -> Trajectory:
    batch = Batch.of(system)
    leaves, structure = jax.tree.flatten((batch, ts, resolve_start(batch, start), rtol))

    def of_leaves(*leaves: Array) -> Array:
        return _integrate(*jax.tree.unflatten(structure, leaves), max_steps, solver)  # type: ignore[call-arg]

    theta, omega = _by_forward_mode(of_leaves)(*leaves)
    # Samples that were not reached are NaN. They are masked so as not to spoil derivatives.
    reached = jnp.isfinite(omega)
    crank, engine = (
        Crank.at(jnp.where(reached, theta, 0), jnp.where(reached, omega, 0)),
        batch.engine,
    )
    fluxes = [flux if engine.has_heat else flux + jnp.nan for flux in engine.heat_fluxes(crank)]
    rows = [*crank[:2], engine.volume(crank.cos), engine.temperature(crank), *fluxes]
    rows = [jnp.where(reached, row, jnp.nan)[..., 0] for row in (*rows, batch.loads * crank.omega)]
    return Trajectory(ts, *rows, success=reached.all())  # type: ignore[misc]


def _integrate(
    batch: Batch,
    ts: Array,
    start: State,
    rtol: Array,
    max_steps: int,
    solver: diffrax.AbstractSolver,
) -> Array:
    """Angles and speeds, stacked, each of shape (time, engine, 1)."""
    fixed = lax.stop_gradient(batch)
    scales, limit = Scales.of(fixed), fixed.engine.speed_limit()
    speed = jnp.maximum(
        abs(fixed.engine.free_speed(fixed.loads)), abs(lax.stop_gradient(start.omega))
    )
    rate = jnp.nan_to_num(speed.max() + (scales.rocking + scales.twisting)[0], nan=1.0)
    usable = fixed.valid()[0]

    def escaped(t: Array, y: State, args: Batch, **_: Any) -> Array:
        return ~((abs(y.omega) < limit).all() & usable & jnp.isfinite(y.theta).all())

    solution = diffrax.diffeqsolve(
        blocks.TERM,
        solver,
        t0=ts[0],
        t1=ts[-1],
        dt0=0.1 / rate,
        y0=start,
        args=batch,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(
            rtol=0.0,
            atol=lax.stop_gradient(rtol),
            norm=lambda error: jnp.maximum(abs(error.theta), abs(error.omega) / rate).max(),
            dtmax=2 / jnp.minimum(rate, limit.min()),
        ),
        event=diffrax.Event(escaped),
        adjoint=diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    reached = (solution.ts == ts) & usable
    return jnp.where(reached[:, None, None], jnp.stack(solution.ys), jnp.nan)


def _by_forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give a function that has only forward derivatives a reverse mode, through its Jacobian."""
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: Any, changes: Any) -> Any:
        varied = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def with_jacobians(*arguments: Array) -> Any:
            twice = lambda *values: (function(*values),) * 2  # noqa: E731
            return jax.jacfwd(twice, varied, has_aux=True)(*arguments)

        def contract(parts: tuple[Array, ...]) -> Array:
            pairs = zip(parts, (changes[i] for i in varied), strict=True)
            return sum(jnp.tensordot(part, change, np.ndim(change)) for part, change in pairs)  # type: ignore[return-value]

        jacobians, value = _by_forward_mode(with_jacobians)(*primals)
        structure: Any = jax.tree.structure(value)
        return value, jax.tree.unflatten(
            structure, map(contract, structure.flatten_up_to(jacobians))
        )

    return wrapped
