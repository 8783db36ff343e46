import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstirling as js
from tests import oracle

TS = np.linspace(0, 2000, 2001)
KEY = jax.random.key(0)


def test_the_speed_has_the_variance_of_linear_theory():
    """With a tiny stroke there is no ripple, and a speed is an Ornstein–Uhlenbeck process."""
    system, strengths = js.System([-1e-4, 1e-4], 0, js.Engine(1e-6, friction=1e-2)), [1e-12, 4e-12]
    omega = js.simulate(system, 200 * TS, noise=strengths, key=KEY, dt=10).omega
    # 2,000 samples that are two decay times apart know their variance to 3%.
    np.testing.assert_allclose(omega.var(0), np.divide(strengths, 1e-2), rtol=0.1)
    assert abs(np.corrcoef(omega.T)[0, 1]) < 0.1


def test_faint_noise_gives_the_motion_without_noise():
    system, start = js.System(coupling=1e-5), js.State([0, 1], [0.08, 0.07])
    motion = js.simulate(system, TS, start, noise=1e-40, key=KEY)
    theta, omega, heat, _ = oracle.integrate(oracle.equations(system.loads, 1e-5), start, TS)
    np.testing.assert_allclose(motion.theta, theta, rtol=0, atol=2e-4)
    np.testing.assert_allclose(motion.omega, omega, rtol=0, atol=2e-6)
    np.testing.assert_allclose(motion.heat[-1], heat[-1], rtol=1e-5)
    np.testing.assert_allclose(motion.work[-1], system.loads * (theta[-1] - theta[0]), rtol=1e-5)
    assert not js.simulate(system, TS, noise=1e-40, key=KEY, dt=50).success


def test_the_key_alone_decides_the_noise():
    def run(ts, key=KEY, start="drifting"):
        return js.simulate(js.System(), ts, start, noise=1e-12, key=key)

    whole, half = run(TS), run(TS / 2)
    np.testing.assert_allclose(half.omega[::2], whole.omega[:1001], rtol=1e-12)
    rest = run(1000 + TS / 2, start=half.final_state)
    np.testing.assert_allclose(rest.omega[::2], whole.omega[1000:], rtol=1e-12)
    assert abs(run(TS, jax.random.key(1)).omega - whole.omega).max() > 1e-5


def resumed_gap(system, **how):
    def run(ts, start):
        return js.simulate(system, ts, start, noise=1e-12, key=KEY, **how)

    whole, rest = run(2 * TS, "locked"), run(TS + 2000, run(TS, "locked").final_state)
    return abs(rest.omega[-1] - whole.omega[-1]).max()


@pytest.mark.parametrize("load", np.linspace(2.4e-5, 3.2e-5, 9))
def test_a_run_resumes_exactly_where_the_step_changes(load):
    assert resumed_gap(js.System([load, load + 1e-6], 1.6e-5)) < 1e-12


@pytest.mark.slow
def test_a_run_resumes_exactly_under_a_schedule():
    pair = js.System([1e-5, 1.1e-5], 1.6e-5)
    for rate in (0.01, 0.15):

        def schedule(t, rate=rate):
            return pair.replace(delta_t=(1 + 0.5 * jnp.sin(rate * t)) / 29.3)

        assert resumed_gap(pair, schedule=schedule) < 1e-12


@pytest.mark.slow
def test_a_quiet_engine_leaves_the_derivative_by_the_noise_finite():
    def speed(strength):
        noise = strength * jnp.array([1.0, 0.0])
        return js.simulate(js.System(coupling=1.6e-5), TS / 20, noise=noise, key=KEY).omega[-1, 0]

    expected = (speed(1.001e-10) - speed(0.999e-10)) / 2e-13
    np.testing.assert_allclose(jax.grad(speed)(1e-10), expected, rtol=1e-4)


class Rotor(js.AbstractEngine):
    """Cogging wells, and a brake that acts only well above the free speed of zero."""

    teeth: float = 48.0
    brake: float = 0.0

    def torque(self, crank):
        braking = self.brake * jnp.maximum(crank.omega - 0.05, 0) ** 2
        return -1e-3 * crank.omega - 1e-3 * jnp.sin(self.teeth * crank.theta) - braking


@pytest.mark.slow
def test_the_step_suits_a_torque_of_ones_own():
    ts, rest = np.linspace(0, 2e4, 201), np.zeros(64)
    for teeth in (2.0, 48.0):
        # In any periodic potential, the mean square speed is D/γ.
        system, squared = js.System(rest, 0.0, Rotor(teeth)), 1e-3 / teeth / 4
        motion = js.simulate(system, ts, js.State(rest, rest), noise=1e-3 * squared, key=KEY)
        np.testing.assert_allclose((motion.omega[50:] ** 2).mean(), squared, rtol=0.15)

    system, fast = js.System(rest, 0.0, Rotor(2.0, 100.0)), js.State(rest, rest + 0.2)
    faint = js.simulate(system, ts / 1000, fast, noise=1e-40, key=KEY)
    np.testing.assert_allclose(
        faint.omega[-1], js.simulate(system, ts / 1000, fast).omega[-1], 1e-3
    )


ON_TWO_DEVICES = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxstirling as js

def last(values, key):
    coupling, jump, noise = values
    schedule = lambda t: js.System(coupling=jnp.where(t < jump, 0, coupling))
    return js.simulate(js.System(), [0, 500], schedule=schedule, noise=noise, key=key).theta[-1, 0]

values, split = np.array([1e-5, 200.2, 1e-12]), jax.P("runs")
steps = np.diag(values / 1e5)
runs = np.array([values, values, *(values + steps), *(values - steps)])
keys = jax.vmap(jax.random.key)(np.array([1, 0, 0, 0, 0, 0, 0, 0]))
with jax.set_mesh(jax.make_mesh((2,), ("runs",))):
    spread = jax.shard_map(jax.vmap(jax.value_and_grad(last)), in_specs=split, out_specs=split)
    found, gradients = jax.device_get(jax.jit(spread)(*jax.device_put((runs, keys), split)))
    plain = lambda runs: js.simulate(js.System(coupling=runs[0, 0]), [0, 500]).theta
    spread = jax.shard_map(plain, in_specs=split, out_specs=split)
    assert jax.eval_shape(spread, jax.device_put(runs, split)).shape == (4, 2)
assert abs(found[0] - found[1]) > 1e-4
np.testing.assert_allclose(gradients[1], (found[2:5] - found[5:]) / (2 * steps.sum(0)), rtol=1e-4)
"""


@pytest.mark.slow
def test_noise_and_a_schedule_under_grad_vmap_shard_map_and_jit():
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], cwd=oracle.ROOT, check=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 1e-12}, "needs one random key"),
        ({"noise": 1e-12, "key": jax.random.split(KEY)}, "vmap"),
        ({"key": KEY}, "no effect without noise"),
        ({"noise": -1e-12, "key": KEY}, "zero or positive"),
        ({"noise": [1e-12] * 3, "key": KEY}, "one per engine"),
        ({"noise": 1e-12, "key": KEY, "rtol": 1e-6}, "dt"),
        ({"noise": 1e-12, "key": KEY, "solver": diffrax.Tsit5()}, "additive noise"),
        ({"dt": 0}, "dt must be positive"),
    ],
)
def test_bad_noise(options, message):
    with pytest.raises(ValueError, match=message):
        js.simulate(js.System(), TS, **options)
