"""Trajectories of one system."""

from collections.abc import Callable, Sequence

import diffrax
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._checks import (
    InputError,
    is_traced,
    real_array,
    real_axis,
    real_number,
    require,
    require_x64,
    whole_number,
)
from ..model.starts import checked_start
from ..model.state import State
from ..model.system import System, checked_system
from ..runtime.entry import entry_point
from ..runtime.jaxprs import on_each_device
from ..runtime.progress import in_slices
from ..runtime.threads import interruptible, is_transforming
from .autodiff.reverse import by_forward_mode
from .constant_steps import Adams
from .options import checked_rtol, checked_solver
from .simulation.conditions import Conditions
from .simulation.control import ErrorControl, StepControl
from .simulation.integration import Integration, Simulation, advance, begin
from .simulation.noise import NoiseControl, checked_noise_solver, seeds_of
from .simulation.trajectory import Quantities, Trajectory, quantities_along, trajectory_of
from .stepping.adaptive import with_error_estimate

_USUAL_RTOL = 1e-11
_FIRST_SLICE = 4096  # steps times engines: some milliseconds


@entry_point
def simulate(
    system: System,
    ts: Sequence[float] | ArrayLike,
    start: str | State = "drifting",
    rtol: float = _USUAL_RTOL,
    *,
    max_steps: int = 10_000_000,
    solver: diffrax.AbstractSolver | None = None,
    schedule: Callable[[Array], System] | None = None,
    noise: Sequence[float] | ArrayLike | None = None,
    key: Array | None = None,
    dt: float | None = None,
    progress: bool | None = None,
) -> Trajectory:
    """Integrate from `start`, taken at `ts[0]`, and sample the motion at `ts`.

    The function composes with `jit`, `vmap`, `grad`, `jacfwd` and `shard_map`.

    Args:
        system: The engines.
        ts: Times, in rising order.
        start: "drifting", "locked" or a `State`.
        rtol: The error allowed in one step, in radians and as a share of the speed. With noise,
            `dt` takes its place.
        max_steps: The budget of time steps.
        solver: A diffrax solver. The default is `Dopri8()`, or `ShARK()` with noise.
        schedule: A function of the time, written with `jax.numpy`, that gives the system at that
            time. Its jumps and kinks are found and stepped to. A named `start` is that of
            `schedule(ts[0])`.
        noise: The strength D of white torque noise, which adds √(2D) dW to each engine's dω. It is
            one number or one per engine. A free engine's speed then has the variance D/γ, where γ
            is the rate at which it recovers.
        key: A `jax.random.key`, which decides the noise.
        dt: With noise, the step; the default turns a crank by at most 0.1 rad. Without noise, the
            longest step, for a schedule with smooth pulses that a step might pass over.
        progress: Whether to show a bar on standard error. By default it appears after 2 s. There is
            none under a JAX transformation.

    >>> js.simulate(js.System(), np.linspace(0, 500, 101)).omega.shape
    (101, 2)
    """
    require_x64()
    system, ts = checked_system(system), real_axis("ts", ts)
    require("each step of ts", ts[1:] - ts[:-1], lambda step: step >= 0, "zero or positive")
    engines = len(system.loads)
    simulation = Simulation(
        Conditions.steady(system) if schedule is None else Conditions.scheduled(schedule, engines),
        _control(engines, rtol, solver, noise, key, dt),
        ts,
        checked_start(start, engines),
        np.asarray(whole_number("max_steps", max_steps)),
    )
    if is_transforming():
        return _in_one_go(simulation)

    def share_done(run: Integration) -> float:
        failed, sampled, t = jax.device_get((run.failed, run.sampled, run.here.t))
        return 1.0 if failed or sampled == len(ts) else float((t - ts[0]) / (ts[-1] - ts[0]))

    run = in_slices(
        lambda run, steps: advance(simulation, run, np.asarray(steps)),
        interruptible(begin)(simulation),
        share_done,
        least=max(_FIRST_SLICE // engines, 1),
    )
    return trajectory_of(
        ts, interruptible(quantities_along)(simulation.conditions, ts, run.samples)
    )


def _control(
    engines: int, rtol: object, solver: object, noise: object, key: object, dt: object
) -> StepControl:
    tolerance, step = checked_rtol(rtol), np.asarray(np.inf)
    if dt is not None:
        require("dt", step := real_number("dt", dt), lambda x: x > 0, "positive")
    if isinstance(solver, Adams):
        raise InputError(
            "solver cannot be Adams, which needs constant steps; give it to diffrax.diffeqsolve, "
            "or choose a solver such as diffrax.Tsit5()"
        )
    if noise is None and key is not None:
        raise InputError("key has no effect without noise; give its strength, such as noise=1e-12")
    strength = real_array("noise", 0 if noise is None else noise)
    require("noise", strength, lambda x: x >= 0, "zero or positive")
    if strength.shape not in ((), (engines,)):
        raise InputError(
            f"noise must be one number or one per engine, shape ({engines},), "
            f"got shape {strength.shape}"
        )
    silent = not is_traced(strength) and not strength.any()
    if silent and not (noise is not None and isinstance(solver, diffrax.AbstractSRK)):
        solver = with_error_estimate(checked_solver(solver) or diffrax.Dopri8())
        return ErrorControl(solver, tolerance, step)
    if not is_traced(tolerance) and tolerance != _USUAL_RTOL:
        raise InputError(
            "rtol has no effect with noise, whose steps are fixed; give their size, dt"
        )
    strengths = strength.reshape(-1, 1) * np.ones((engines, 1))
    return NoiseControl(checked_noise_solver(solver), strengths, seeds_of(key), step)


@on_each_device
def _quantities(simulation: Simulation) -> Quantities:
    run = advance(simulation, begin(simulation), simulation.max_steps)
    return quantities_along(simulation.conditions, simulation.ts, run.samples)


@jax.jit
def _in_one_go(simulation: Simulation) -> Trajectory:
    leaves, structure = jax.tree.flatten(simulation)
    solve = by_forward_mode(lambda *leaves: _quantities(jax.tree.unflatten(structure, leaves)))
    return trajectory_of(simulation.ts, solve(*leaves))
