"""`Adams` as a user of diffrax meets it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstirling as js
from tests import oracle

START = js.State(np.array([0.0, 1.0]), np.array([0.08, 0.07]))
PAIR = js.System(coupling=1e-5)
ENGINES = diffrax.ODETerm(js.vector_field)
# θ = sin(a t) solves this, so all derivatives are known too.
FORCED = diffrax.ODETerm(lambda t, y, a: js.State(y.omega, (1 - a**2) * jnp.sin(a * t) - y.theta))


def forced(t0, t1, dt0, a=0.7, **how):
    start = js.State(jnp.sin(a * t0)[None], a * jnp.cos(a * t0)[None])
    return diffrax.diffeqsolve(FORCED, js.Adams(), t0, t1, dt0, start, a, **how).ys


@jax.jit
def sampled(system, ts, dt0):
    saveat = diffrax.SaveAt(ts=ts)
    return diffrax.diffeqsolve(ENGINES, js.Adams(), 0, ts[-1], dt0, START, system, saveat=saveat).ys


@pytest.mark.parametrize(("end", "dt0"), [(500, 2.0), (500.7, 2.0), (500.001, 1.9), (2.1, 2.0)])
def test_samples_between_steps_that_need_not_divide_the_span(end, dt0):
    ts = np.linspace(0, end, 38)
    theta, omega, *_ = oracle.integrate(oracle.equations(PAIR.loads, 1e-5), START, ts)
    found = sampled(PAIR, ts, dt0)
    np.testing.assert_allclose(found.theta, theta, rtol=0, atol=1e-5)
    np.testing.assert_allclose(found.omega, omega, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("dt0", "friction"), [(20.0, 1e-3), (80.0, 1e-3), (2.0, 0.1)])
def test_steps_that_are_far_too_long_give_nan(dt0, friction):
    found = sampled(PAIR.replace(friction=friction), np.linspace(0, 2000, 38), dt0)
    assert np.isnan(found.omega[-1]).all()


@pytest.mark.parametrize("direction", [1, -1])
def test_unequal_steps_in_either_direction(direction):
    steps = np.random.default_rng(0).choice([0.01, 0.05, 0.05, 0.05, 0.08], 100)
    ts = 1 + direction * np.append(0, steps.cumsum())
    end = forced(ts[0], ts[-1], None, stepsize_controller=diffrax.StepTo(ts))
    np.testing.assert_allclose(end.theta, np.sin(0.7 * ts[-1]), atol=1e-9)


@pytest.mark.slow
def test_derivatives_by_a_parameter_and_by_the_time_under_vmap():
    def angle(a, t1):
        return forced(0.0, t1, 0.0625, a).theta[0, 0]

    a, t1 = np.array([0.3, 0.7, 1.2]), np.array([5.0, 4.03, 6.5])
    values, slopes = jax.vmap(jax.value_and_grad(angle, (0, 1)))(a, t1)
    np.testing.assert_allclose(values, np.sin(a * t1), atol=1e-8)
    np.testing.assert_allclose(slopes, np.cos(a * t1) * [t1, a], atol=1e-7)


def test_other_equations_are_not_solved_wrongly():
    doubled = diffrax.ODETerm(lambda t, y, _: js.State(2 * y.omega, -y.theta))
    assert np.isnan(diffrax.diffeqsolve(doubled, js.Adams(), 0, 1, 0.05, START).ys.theta).all()
    with pytest.raises(ValueError, match="needs a State"):
        diffrax.diffeqsolve(diffrax.ODETerm(lambda t, y, _: -y), js.Adams(), 0, 1, 0.1, 1.0)
    with pytest.raises(ValueError, match="constant steps"):
        js.simulate(PAIR, [0, 1], solver=js.Adams())
