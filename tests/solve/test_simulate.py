import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson

import jaxstirling as js
from tests import oracle

TS = np.linspace(0, 2000, 2001)


@pytest.mark.parametrize("seed", range(3))
def test_trajectories_and_fluxes_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    loads, engine = (
        rng.uniform(0, 4e-5, 2),
        {"sigma": rng.uniform(0.01, 0.05), "delta_t": rng.uniform(-0.1, 0.1)},
    )
    start = js.State(rng.uniform(0, 6, 2), np.sign(engine["delta_t"]) * rng.uniform(0.08, 0.1, 2))
    motion = js.simulate(js.System(loads, 3e-5, js.Engine(**engine)), TS, start)
    theta, omega, bottom, top = oracle.integrate(oracle.equations(loads, 3e-5, **engine), start, TS)
    assert motion.success
    np.testing.assert_allclose(motion.pressure * motion.volume, motion.temperature)
    np.testing.assert_allclose(motion.theta, theta, atol=1e-7)
    np.testing.assert_allclose(motion.omega, omega, atol=1e-9)
    np.testing.assert_allclose(simpson(motion.heat_bottom, x=TS, axis=0), bottom[-1], rtol=1e-5)
    np.testing.assert_allclose(simpson(motion.heat_top, x=TS, axis=0), top[-1], rtol=1e-5)
    np.testing.assert_allclose(motion.heat, bottom if engine["delta_t"] > 0 else top, atol=1e-7)
    np.testing.assert_allclose(motion.work, loads * (theta - start.theta), atol=1e-11)


@pytest.mark.parametrize(
    ("depth", "rate", "work", "heat"),  # by SciPy's DOP853
    [
        (0.3, 0.002, [1.2925583542e-3, 1.9389058725e-2], [133.73328283, 133.74187323]),
        (0.5, 0.15, [1.3749458035e-3, 1.7778476454e-2], [132.27223002, 132.69290025]),
    ],
)
def test_two_samples_give_the_work_and_heat_under_forcing(depth, rate, work, heat):
    pair = js.System([8.5324e-7, 1.2799e-5], 1.6e-5)
    start = js.State([np.pi, 2.759023634451253], [0.07519799750757078] * 2)

    def schedule(t):
        return pair.replace(delta_t=(1 + depth * jnp.sin(rate * t)) / 29.3)

    motion = js.simulate(pair, [0, 2e4], start, schedule=schedule)
    np.testing.assert_allclose(motion.work, [[0, 0], work], rtol=1e-7)
    np.testing.assert_allclose(motion.heat, [[0, 0], heat], rtol=1e-7)


class PulsedHeat(js.AbstractEngine):
    """It turns evenly, so only the heat can shorten the steps. That has 40 pulses to a turn."""

    def torque(self, crank):
        return 1e-4 - 1e-3 * crank.omega

    def heat_fluxes(self, crank):
        flux = 1e-2 * jnp.maximum(jnp.cos(40 * crank.theta), 0)
        return flux, -flux


def test_the_steps_follow_the_heat_too():
    system = js.System([5e-5], engine=PulsedHeat())
    turns = [0, 3 * 2 * np.pi / 0.05]
    motion = js.simulate(system, turns, js.State([0.0], [0.05]))
    np.testing.assert_allclose(motion.heat[-1], 1e-2 / np.pi * turns[1], rtol=1e-6)


def test_the_command_prints_the_mean_power_and_the_efficiency(cli):
    facts = json.loads(cli("simulate --coupling 1e-5 --json").stdout)
    system = js.System(coupling=1e-5)
    start = js.State([np.pi, 2 * np.pi], js.theory.mean_speeds(system))
    theta, _, heat, _ = oracle.integrate(oracle.equations(system.loads, 1e-5), start, TS)
    work = system.loads @ (theta[-1] - theta[0])
    np.testing.assert_allclose(facts["power"], work / 2000, rtol=1e-7)
    np.testing.assert_allclose(facts["efficiency"], work / heat[-1].sum(), rtol=1e-7)
    assert f"efficiency is {facts['efficiency']:.6g}" in cli("simulate --coupling 1e-5").stdout


def test_named_starts():
    system = js.System(coupling=1e-5)
    speeds = js.theory.mean_speeds(system)
    drifting, locked = (js.simulate(system, TS, start) for start in ("drifting", "locked"))
    np.testing.assert_allclose([drifting.theta[0], drifting.omega[0]], [[np.pi, 2 * np.pi], speeds])
    np.testing.assert_allclose(locked.theta[0], [np.pi, np.pi - np.arcsin(0.597288)])
    np.testing.assert_allclose(locked.omega[0], speeds.mean())


def test_leaving_the_model_is_flagged():
    motion = js.simulate(js.System((10, 0)), TS, js.State([0, 0], [0, 0]))
    assert not motion.success
    assert np.isfinite(motion.omega[:5]).all()
    assert np.isnan(motion.omega[100:]).all()


def test_forward_derivatives_agree_with_differences():
    def last(coupling):
        return js.simulate(js.System(coupling=coupling), TS).theta[-1, 0]

    expected = (last(1e-5 + 1e-9) - last(1e-5 - 1e-9)) / 2e-9
    np.testing.assert_allclose(jax.jacfwd(last)(1e-5), expected, rtol=1e-5)


def test_one_time_gives_the_start_and_falling_times_are_refused():
    np.testing.assert_allclose(js.simulate(js.System(), [5]).theta, [[np.pi, 2 * np.pi]])
    with pytest.raises(ValueError, match="ts"):
        js.simulate(js.System(), [0, 2, 1])


def test_a_final_state_goes_on_and_a_budget_ends(capsys):
    system = js.System(coupling=1e-5)
    whole = js.simulate(system, 10 * TS, progress=True)
    assert "100%" in capsys.readouterr().err
    second = js.simulate(system, 1e4 + 5 * TS, js.simulate(system, 5 * TS).final_state)
    np.testing.assert_allclose(second.theta[::2], whole.theta[1000:], rtol=0, atol=1e-7)
    short = js.simulate(system, 10 * TS, max_steps=3000, progress=False)
    reached = np.isfinite(short.omega).all(1)
    assert whole.converged
    assert not short.converged
    assert 0 < reached.sum() == reached.argmin()
    np.testing.assert_array_equal(short.omega[reached], whole.omega[reached])
