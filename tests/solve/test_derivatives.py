import json

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstirling as js
from tests.oracle import DATA

REFERENCE = json.loads((DATA / "gradients.json").read_text())


def efficiency(torques, start="locked", rtol=1e-6):
    return js.average(js.System(torques[1:], torques[0]), start, rtol).efficiency


@pytest.mark.parametrize("case", REFERENCE)
def test_gradients_match_the_reference(case):
    torques, expected = (
        jnp.array([case["coupling"], *case["loads"]]),
        [case["d_coupling"], *case["d_loads"]],
    )
    swept = js.sweep(js.System(case["loads"], case["coupling"]), case["start"], gradients=True)
    for found in (
        jax.grad(efficiency)(torques, case["start"]),
        jax.jacfwd(efficiency)(torques, case["start"]),
        np.append(swept.d_efficiency_d_coupling, swept.d_efficiency_d_load),
    ):
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("loads", "start"),
    [((1e-5, 3e-5), "locked"), ((1e-5, 3e-5), "drifting"), ((1e-5, 9e-5), "drifting")],
)
def test_every_parameter_against_differences(loads, start):
    def outputs(system, rtol=1e-7):
        result = js.average(system, start, rtol)
        return jnp.array([result.efficiency, result.power, result.heat])

    system = js.System(loads, 1.2e-5, js.Engine(p_air=0.4985))
    values, unravel = jax.flatten_util.ravel_pytree(system)
    found = jax.jacrev(lambda x: outputs(unravel(x)))(values) * values[None]
    for index, step in enumerate(1e-5 * np.diag(values)):
        expected = (
            outputs(unravel(values + step), 1e-10) - outputs(unravel(values - step), 1e-10)
        ) / 2e-5
        np.testing.assert_allclose(
            found[:, index] / outputs(system), expected / outputs(system), rtol=2e-4, atol=2e-5
        )


@pytest.mark.slow
def test_awkward_members_are_finite_and_a_failed_one_spoils_no_other():
    loads = np.array([[1e-5, 1e-5], [1e-5, 2e-5], [1e-4, 9e-5], [10, 0]])

    def total(coupling, loads):
        return jnp.nansum(jax.vmap(lambda own: efficiency(jnp.append(coupling, own)))(loads))

    gradient = jax.jit(jax.grad(total, (0, 1)))
    for coupling in (0.0, 1e-5):
        by_coupling, by_loads = gradient(coupling, loads)
        alone = np.array([jax.grad(efficiency)(jnp.append(coupling, own)) for own in loads[:3]])
        assert np.isfinite(alone).all()
        np.testing.assert_allclose(by_loads[:3], alone[:, 1:], rtol=1e-6)
        np.testing.assert_allclose(by_coupling, alone[:, 0].sum(), atol=1e-6)


@pytest.mark.slow
def test_a_gradient_says_how_far_off_it_may_be():
    weights = [[0, 1, 0.3], [1, 0, 2], [0.3, 2, 0]]
    system = js.System([1e-6, 1e-5, 3e-5], 1e-5, network=weights)

    def with_result(load):
        result = js.average(system.replace(load3=load))
        return result.efficiency, result.gradient_error

    slope, error = jax.grad(with_result, has_aux=True)(3e-5)
    swept = js.sweep(system, gradients=["load"])
    assert abs(slope / 1.196149 - 1) < 3 * error + 1e-6 or (np.isnan(slope) and error > 1e-2)
    np.testing.assert_allclose(slope, swept.d_efficiency_d_load[2], rtol=1e-6)


@pytest.mark.slow
def test_the_hessian_on_a_locked_state_and_its_refusal_elsewhere():
    torques = jnp.array([2e-5, 3e-5, 5e-5])
    gradient = jax.grad(efficiency)
    expected = [
        (gradient(torques + s, rtol=1e-10) - gradient(torques - s, rtol=1e-10)) / 2e-8
        for s in 1e-8 * np.eye(3)
    ]
    np.testing.assert_allclose(jax.hessian(efficiency)(torques), expected, rtol=1e-3, atol=1e-2)
    with pytest.raises(NotImplementedError, match="locked orbits only"):
        jax.hessian(efficiency)(torques, "drifting")


@pytest.mark.slow
def test_gradients_of_a_network_locked_and_drifting():
    loads = np.linspace(0, 2e-5, 20) + np.tile([0, 3e-7], 10)
    direction = np.random.default_rng(0).normal(size=20)

    def power(loads, coupling, rtol=1e-6):
        return js.average(js.System(loads, coupling, network="ring"), "locked", rtol).power

    for coupling in (1e-4, 0.0):
        ends = [power(loads + step * direction, coupling, 1e-10) for step in (1e-8, -1e-8)]
        np.testing.assert_allclose(
            jax.grad(power)(loads, coupling) @ direction, (ends[0] - ends[1]) / 2e-8, rtol=1e-4
        )


def test_each_derivative_of_a_sweep_has_an_error_of_its_own():
    # Central differences of a Taylor integrator's means. Both are far below the other derivatives.
    right = np.array([8.11978e-06, 1.014574e-04])
    axes = {
        "coupling": [8.441320117351953e-05, 2.8466886931924065e-05],
        "load1": [3.868890139807522e-05, 6.114218265657943e-05],
        "load2": [5.198040463965748e-05, 5.4907032941537974e-05],
    }
    start = js.State(np.array([np.pi, 2 * np.pi]), np.array([0.07, 0.05]))
    for rtol in (1e-6, 1e-9):
        found = js.sweep(js.System(), start, rtol, grid=False, gradients=True, **axes)
        error = found.d_efficiency_d_coupling_error.values
        assert (abs(found.d_efficiency_d_coupling - right) < 3 * error + 2e-5 * right).all()
    assert (error < 0.1 * right).all()

    line = {"coupling": np.linspace(1e-6, 6e-5, 64), "gradients": True}
    usual, fine = (js.sweep(js.System(), rtol=rtol, **line) for rtol in (1e-6, 1e-10))
    for name in ("d_efficiency_d_coupling", "d_efficiency_d_load", "d_power_d_load"):
        ratio = usual[f"{name}_error"] / abs(usual[name] - fine[name])
        assert (ratio > 1 / 3).mean() > 0.95
        assert ratio.median() < 100
