"""The same job done with other tools: heyoka, and plain adaptive diffrax.

heyoka needs the equations as its own expressions, so they are written out here. That also
makes its long runs a reference that shares no code with jaxstirling.
"""

import copy
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

SIGMA, CONDUCTANCE, FRICTION, DELTA_T = 0.02, 1.5, 1e-3, 1 / 29.3
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Members(NamedTuple):
    """Pairs of the paper's engine. `parameters` has the rows K, load1 and load2."""

    parameters: np.ndarray
    start: str

    def initial_state(self) -> np.ndarray:
        """The rows θ1, θ2, ω1 and ω2."""
        coupling, loads = self.parameters[0], self.parameters[1:]
        angle = np.linspace(0, 2 * np.pi, 64, endpoint=False)
        square, volume = np.sin(angle) ** 2, 2 + SIGMA * (1 - np.cos(angle))
        drive = SIGMA / 2 * np.mean(square / volume) * DELTA_T
        speed = (drive - loads) / (FRICTION + SIGMA**2 / CONDUCTANCE * np.mean(square / volume**2))
        first = np.full_like(coupling, np.pi)
        if self.start == "drifting":
            return np.array([first, 2 * first, *speed])
        lag = np.arcsin(np.clip((loads[1] - loads[0]) / (2 * coupling), -1, 1))
        return np.array([first, first - lag, speed.mean(0), speed.mean(0)])


def rates(state: Any, parameters: Any, weight: Any, sin: Any, cos: Any) -> list[Any]:
    """The derivatives of θ1, θ2, ω1, ω2, and of the weighted sums of ω1, ω2 and the heat."""
    p_air = 1 / (2 + SIGMA * (1 - float(np.cos(np.pi / 4))))
    torques, heats = [], []
    for theta, omega, load in zip(state[:2], state[2:4], parameters[1:3], strict=True):
        s, volume = sin(theta), 2 + SIGMA * (1 - cos(theta))
        pressure = (1 + DELTA_T / 2 * s) / (volume + SIGMA / CONDUCTANCE * omega * s)
        torques.append(SIGMA * (pressure - p_air) * s - FRICTION * omega - load)
        heats.append(CONDUCTANCE / 2 * (1 + s) * (1 + DELTA_T / 2 - pressure * volume))
    pull = parameters[0] * sin(state[0] - state[1])
    averaged = (state[2], state[3], heats[0] + heats[1])
    return [
        state[2],
        state[3],
        torques[0] - pull,
        torques[1] + pull,
        *(weight * x for x in averaged),
    ]


def heyoka_runner(
    tolerance: float = 1e-8, lanes: int = 8, sharpness: int = 1
) -> Callable[..., np.ndarray]:
    """Compile heyoka's SIMD integrator, with a sin^(6 · sharpness) window.

    The result takes members and the two durations, and returns the rows ω1, ω2 and heat.
    """
    import heyoka as hy

    state = hy.make_vars("theta1", "theta2", "omega1", "omega2", "sum1", "sum2", "sum3")
    sine = hy.sin(hy.par[3] * hy.time)
    square = sine * sine
    weight = square * square * square
    weight = weight if sharpness == 1 else weight * weight
    mean_weight = 5 / 16 if sharpness == 1 else 231 / 1024
    field = rates(state, [hy.par[i] for i in range(3)], weight, hy.sin, hy.cos)
    template = hy.taylor_adaptive_batch(
        list(zip(state, field, strict=True)), np.zeros((7, lanes)), tol=tolerance, fast_math=True
    )
    integrators = [copy.deepcopy(template) for _ in range(CORES)]

    def run(members: Members, settle: float = 12_000.0, window: float = 24_000.0) -> np.ndarray:
        start, size = members.initial_state(), members.parameters.shape[1]
        means = np.empty((3, size))

        def work(core: int) -> None:
            ode = integrators[core]
            for first in range(core * lanes, size, CORES * lanes):
                batch = np.minimum(np.arange(first, first + lanes), size - 1)
                ode.state[:4], ode.state[4:] = start[:, batch], 0
                ode.pars[:3] = members.parameters[:, batch]
                for frequency, duration in ((0, settle), (np.pi / window, window)):
                    # Its tolerance is relative to the largest entry, so keep the angles small.
                    ode.state[:2] %= 2 * np.pi
                    ode.pars[3] = frequency
                    ode.set_time(0.0)
                    ode.propagate_until(duration)
                means[:, batch] = ode.state[4:] / (mean_weight * window)

        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(work, range(CORES)))
        return means

    return run


def diffrax_means(
    parameters: Any, start: Any, settle: float = 12_000.0, window: float = 24_000.0
) -> Any:
    """One member's ω1, ω2 and heat, as a first diffrax program would compute them."""
    import diffrax
    import jax.numpy as jnp

    def field(t: Any, y: Any, parameters: Any) -> Any:
        weight = jnp.where(t > settle, jnp.sin(jnp.pi * (t - settle) / window) ** 6, 0)
        return jnp.stack(rates(y, parameters, weight, jnp.sin, jnp.cos))

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Dopri8(),
        t0=0.0,
        t1=settle + window,
        dt0=1.0,
        y0=jnp.concatenate([start, jnp.zeros(3)]),
        args=parameters,
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        max_steps=2**14,
    )
    return solution.ys[0, 4:] / (5 / 16 * window)


def diffrax_runner() -> Callable[[Members], np.ndarray]:
    """`vmap` of `diffrax_means`, with the members shared among one thread per core."""
    import jax

    jax.config.update("jax_enable_x64", True)
    solve = jax.jit(jax.vmap(diffrax_means, in_axes=1, out_axes=1))

    def run(members: Members) -> np.ndarray:
        parts = [
            np.array_split(x, CORES, axis=1) for x in (members.parameters, members.initial_state())
        ]
        with ThreadPoolExecutor(CORES) as pool:
            return np.hstack(list(pool.map(lambda *part: np.asarray(solve(*part)), *parts)))

    return run
