"""Answers that share no code with the package: the equations again, for SciPy."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
EXAMPLES = ROOT / "jaxstirling" / "examples"
LOCAL_CLUSTER = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


def equations(
    loads, coupling=0.0, weights=None, sigma=0.02, conductance=1.5, friction=1e-3, delta_t=1 / 29.3
):
    """The derivatives of θ, ω, and the heat taken from the bottom and from the top."""
    n = len(loads)
    weights = np.ones((n, n)) if weights is None else weights
    p_air = 1 / (2 + sigma * (1 - np.cos(np.pi / 4)))

    def field(t, y):
        theta, omega = y[:n], y[n : 2 * n]
        s, volume = np.sin(theta), 2 + sigma * (1 - np.cos(theta))
        gas = (1 + delta_t * s / 2) / (1 + sigma * omega * s / (conductance * volume))
        pull = (weights * np.sin(theta[:, None] - theta)).sum(1)
        torque = sigma * (gas / volume - p_air) * s - friction * omega - loads - coupling * pull
        bottom = conductance * (1 + s) / 2 * (1 + delta_t / 2 - gas)
        top = conductance * (1 - s) / 2 * (1 - delta_t / 2 - gas)
        return np.concatenate([omega, torque, bottom, top])

    return field


def integrate(field, state, ts, rtol=1e-12):
    """θ, ω and the two heats, stacked, each of shape (time, engine)."""
    start = np.concatenate([*state, np.zeros(2 * len(state[0]))])
    solution = solve_ivp(field, (ts[0], ts[-1]), start, "DOP853", ts, rtol=rtol, atol=rtol / 100)
    return solution.y.reshape(4, -1, len(ts)).swapaxes(1, 2)


def means(field, state, duration):
    """Mean speeds, and each engine's heat from the bottom and the top, from a settled state."""
    ts = np.linspace(0, duration, 8001)
    theta, _, bottom, top = integrate(field, state, ts, 1e-11)
    u = (ts[1:] + ts[:-1]) / (2 * duration)
    weight = np.exp(-1 / (u * (1 - u)))
    return [weight @ np.diff(x, axis=0) / (weight.sum() * ts[1]) for x in (theta, bottom, top)]


def multiplier_sizes(field, state, period):
    """The moduli of a periodic orbit's Floquet multipliers, rising, by central differences."""

    def after_a_turn(x):
        return integrate(field, x.reshape(2, -1), [0, period], 1e-13)[:2, -1].ravel()

    x = np.ravel(state)
    monodromy = [(after_a_turn(x + s) - after_a_turn(x - s)) / 2e-6 for s in 1e-6 * np.eye(len(x))]
    return np.sort(abs(np.linalg.eigvals(monodromy)))


def assert_agree(one, other, share=0.99, rtol=3e-6):
    """Two sweeps flag and compute this share of their members alike. Chaos parts the rest."""
    gaps = abs(one.omega - other.omega) / abs(other.omega).max("engine").clip(1e-9)
    close = (gaps.max("engine") <= rtol) & (abs(one.heat / other.heat - 1) <= rtol)
    alike = (one.converged == other.converged) & (close | ~other.converged)
    assert other.converged.mean() > 0.5
    assert alike.mean() >= share, float(alike.mean())
