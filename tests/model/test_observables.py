"""A user's observables, and derivatives by name."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.ensemble.members.derivatives import derivatives_of
from jaxstirling.ensemble.members.family import family_of
from tests.oracle import EXAMPLES

FAN = js.System([0.01897, 0.006237], 2.54e-5, load_law="quadratic")
START = js.State([np.pi, 2 * np.pi], [0.044795932924173484, 0.06001370790911643])


def observe(state, system):
    pull = jnp.sin(state.theta[0] - state.theta[1])
    return {"spin": state.omega**2, "pull": pull, "work": system.loads @ abs(state.omega) ** 3}


@pytest.fixture(scope="module")
def fans():
    """A drifting pair and a locked one, at three values of sigma. All share one program."""
    axes = {"coupling": [2.54e-5, 2e-4], "sigma": 0.02 * (1 + 1e-3 * np.array([-1, 0, 1]))}
    return js.sweep(FAN, START, 1e-7, observe=observe, gradients=["sigma"], **axes)


def test_observed_means_agree_with_the_built_in_ones(fans):
    assert fans.converged.all()
    assert fans.regime.values[:, 1].tolist() == [js.Regime.DRIFTING, js.Regime.LOCKED]
    np.testing.assert_allclose(fans.power[0, 1], 3.064459806413048e-06, rtol=3e-7)
    np.testing.assert_allclose(fans.work, fans.power, rtol=1e-12)
    np.testing.assert_allclose(fans.pull, fans.sin_difference, rtol=1e-9)
    np.testing.assert_allclose(1e-3 * fans.spin.sum("engine"), fans.friction_power, rtol=1e-12)


@pytest.mark.parametrize("name", ["efficiency", "power", "spin"])
def test_derivatives_by_name_match_differences(fans, name):
    differences = fans[name].differentiate("sigma").isel(sigma=1)
    np.testing.assert_allclose(fans[f"d_{name}_d_sigma"].isel(sigma=1), differences, rtol=5e-4)


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
def test_such_a_result_can_be_saved(fans, suffix, tmp_path):
    js.save(fans, tmp_path / f"fans{suffix}")
    assert js.load(tmp_path / f"fans{suffix}").identical(fans)
    assert fans.attrs["load_law"] == "quadratic"


def test_each_name_costs_one_direction():
    family = family_of(js.System([0, 0, 0], network="chain"))
    found = derivatives_of(family, {}, 1, ("sigma", "friction2", "load", "edge_weight"))
    directions, places = found.gradients
    assert places == {"sigma": 0, "friction2": 1, "load": slice(2, 5), "edge_weight": slice(5, 7)}
    assert set(directions) == {"sigma", "p_air", "friction", "load", "edge_weight"}
    assert directions["friction"][1, :, 0].tolist() == pytest.approx([0, 1e-3, 0])
    slope = -(1 - np.sqrt(0.5)) * float(js.Engine().resolved().p_air) ** 2
    np.testing.assert_allclose(directions["p_air"][0] / directions["sigma"][0], slope)
    fixed = family_of(js.System().replace(p_air=0.5))
    assert set(derivatives_of(fixed, {}, 1, ("sigma",)).gradients.directions) == {"sigma"}


def test_a_rigs_parameter_moves_its_units_too():
    rig = js.load_rig(EXAMPLES / "rig.toml", delta_t=20)
    found = derivatives_of(family_of(rig), {}, 1, ("inertia",))
    np.testing.assert_allclose(found.steps, rig.inertia)
    np.testing.assert_allclose(found.unit_changes.speed, -rig.units().speed / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradients": ["sigm"]}, "Did you mean 'sigma'"),
        ({"gradients": [1.5]}, "gradients must be True or names"),
        ({"gradients": ["edge_weight2"]}, "edges are numbered 1 to 1"),
        ({"observe": "omega"}, "observe must be a function"),
        ({"observe": lambda state, system: state.omega}, "must return a dict"),
        ({"observe": lambda state, system: {"x": state.omega.astype(complex)}}, "a real number"),
        ({"observe": lambda state, system: {"x": state.theta[0]}}, "whole turn"),
        ({"observe": lambda state, system: {"power": state.omega}}, "cannot be a variable"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        js.sweep(js.System(), **options)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
def test_no_harmonic_aliases_onto_a_mean(rtol):
    # Each of these is a total derivative, so its mean is exactly zero.
    harmonics = np.arange(5.0, 41)

    def observe(state, system):
        return {"rates": state.omega[0] / 0.06 * jnp.cos(harmonics * state.theta[0])}

    axes = {"coupling": [2.486173606542594e-4, 1.5e-5], "load2": [1.8618309076752304e-05, 4.9e-5]}
    found = js.sweep(js.System(), rtol=rtol, load1=1.999476877601322e-05, observe=observe, **axes)
    assert found.converged.mean() >= 0.75
    assert abs(found.rates.where(found.converged)).max() < 3 * rtol
