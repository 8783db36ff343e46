"""Coupling laws, against independent integrations, closed forms and the balance of energy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.model.coupling_laws import coupling_law_of
from jaxstirling.model.dynamics import Batch
from tests import oracle

LOADS = [1.8e-5, 2.7e-5]


def mixed(angle, speed):
    return jnp.sin(angle - 0.61) + 0.4 * jnp.sin(2 * angle) + 11 * speed


def in_numpy(law):
    if law == "viscous":
        return lambda angle, speed: speed
    return lambda angle, speed: np.sin(angle - 0.61) + 0.4 * np.sin(2 * angle) + 11 * speed


def field_of(loads, coupling, law, weights=None):
    n, uncoupled, law = len(loads), oracle.equations(np.array(loads)), in_numpy(law)
    upper = np.triu(np.ones((n, n)) if weights is None else weights, 1)

    def field(t, y):
        theta, omega, rates = y[:n], y[n : 2 * n], uncoupled(t, y)
        flow = coupling * upper * law(theta[:, None] - theta, omega[:, None] - omega)
        rates[n : 2 * n] += flow.sum(0) - flow.sum(1)
        return rates

    return field


def rig_of(**changes):
    rig = js.load_rig(oracle.EXAMPLES / "rig.toml", delta_t=20.0, loads=[5e-5, 6e-5])
    return rig.replace(**changes)


@pytest.mark.parametrize("law", ["viscous", mixed])
@pytest.mark.parametrize(
    ("n", "weighted"), [(1, False), (2, False), (3, False), (6, False), (4, True)]
)
def test_the_field_and_the_dissipation_on_any_network(law, n, weighted):
    random = np.random.default_rng(n)
    loads, state = random.uniform(0, 3e-5, n), js.State(*random.normal(size=(2, n)) * [[9], [0.1]])
    weights = np.triu(random.normal(size=(n, n)), 1) if weighted else None
    network = weights + weights.T if weighted else None
    system = js.System(loads, 2e-4, network=network, coupling_law=law)
    expected = field_of(loads, 2e-4, law, weights)(0, np.ravel(state))[n : 2 * n]
    np.testing.assert_allclose(js.vector_field(0, state, system).omega, expected, atol=1e-14)
    torque = oracle.equations(loads)(0, np.ravel(state))[n : 2 * n] - expected
    lost = js.energy_flows(state, system).friction_power - 1e-3 * state.omega**2
    np.testing.assert_allclose(lost.sum(), torque @ state.omega, atol=1e-15)


def test_a_damper_matches_a_taylor_integrator():
    system = js.System([9.35e-6, 1.27e-5], 2.856e-3, coupling_law="viscous")
    found = js.average(system, js.State([np.pi, 0], [0.072754, 0.06951]))
    assert found.converged
    np.testing.assert_allclose(found.omega, [0.0713370078, 0.0708401928], rtol=3e-6)
    np.testing.assert_allclose([found.heat, found.power], [1.31897315e-2, 1.56667147e-6], rtol=3e-6)


@pytest.mark.parametrize(
    ("law", "coupling", "start", "regime"),
    [
        ("viscous", 3e-4, "drifting", 1),
        pytest.param(mixed, 2e-6, "drifting", 1, marks=pytest.mark.slow),
        pytest.param(mixed, 8e-6, "locked", 0, marks=pytest.mark.slow),
    ],
)
def test_means_and_the_two_laws_of_thermodynamics(law, coupling, start, regime):
    found = js.average(js.System(LOADS, coupling, coupling_law=law), start, 1e-8)
    assert found.converged and found.regime == regime
    omega, bottom, top = oracle.means(field_of(LOADS, coupling, law), found.final_state, 6e4)
    np.testing.assert_allclose(found.omega, omega, rtol=3e-6)
    np.testing.assert_allclose(found.power + found.friction_power, sum(bottom + top), rtol=2e-5)
    hot, cold = 1 + np.array([1, -1]) / 2 / 29.3
    entropy = (bottom.sum() - found.power) / cold - bottom.sum() / hot
    np.testing.assert_allclose(found.entropy_production, entropy, rtol=1e-6)


def test_a_strong_damper_shortens_the_stable_step():
    batch = Batch.of(js.System(np.zeros(3), 0.1, coupling_law=lambda a, s: 2 * s))
    np.testing.assert_allclose(batch.damping() - batch.own_damping(), 0.8)


@pytest.mark.parametrize(
    ("law", "plain"),
    [
        (mixed, True),
        ("viscous", True),
        (lambda a, s: 0 * jnp.sin(a) + s, True),
        (lambda a, s: -jnp.sin(a), False),
        (lambda a, s: jnp.sin(a) - s, False),
    ],
)
def test_stability_is_watched_under_a_law_that_drives_cranks_apart(law, plain):
    assert Batch.of(js.System(LOADS, 1e-5, coupling_law=law)).attracts().item() == plain


def test_stability_is_watched_where_a_damper_joins_equal_engines():
    assert not Batch.of(js.System([2e-5, 2e-5], 3e-4, coupling_law="viscous")).attracts().item()


def test_the_angle_that_holds_a_torque():
    law = coupling_law_of(lambda a, s: 2 * jnp.sin(3 * (a - 0.2)))
    torques = np.array([-1.5, 0, 1, 2.5])
    angle, holds, most = law.holding(torques)
    assert holds.tolist() == [True, True, True, False]
    np.testing.assert_allclose(angle[:3], 0.2 + np.arcsin(torques[:3] / 2) / 3, atol=1e-3)
    np.testing.assert_allclose(most, 2, rtol=1e-2)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda a, s: a, "not periodic"),
        (lambda a, s: jnp.sin(a / 2), "not periodic"),
        (lambda a, s: jnp.sin(a) + a * s, "not periodic"),
        (lambda a, s: jnp.sqrt(jnp.cos(a) + 0.99), "not finite"),
        (lambda a, s: jnp.sin(a) / s, "not finite"),
        (lambda a, s: s - s.mean(), "mixes"),
        (lambda a, s: np.sin(a), "cannot be traced"),
        (lambda a: a, "failed with TypeError"),
        ("damper", "sine"),
        (3, "a function of"),
    ],
)
def test_a_faulty_law_is_refused_by_name_even_under_jit(law, message):
    def efficiency(coupling):
        return js.average(js.System(coupling=coupling, coupling_law=law)).efficiency

    for function in (efficiency, jax.jit(efficiency)):
        with pytest.raises(ValueError, match=f"coupling_law.*{message}"):
            function(1e-5)


def test_theory_says_where_it_does_not_apply():
    spring, damper = (js.System(LOADS, 1e-5, coupling_law=law) for law in (mixed, "viscous"))
    assert js.theory.power(spring) == js.theory.power(js.System(LOADS))
    for function, system in [
        (js.theory.pendulum_transitions, spring),
        (js.theory.fluxes, spring),
        (js.theory.locking_gain, damper),
        (js.transitions, damper),
        (js.locked_branch, damper.replace(coupling_law=lambda a, s: jnp.cos(a) ** 2 * s)),
    ]:
        with pytest.raises(ValueError, match="does not apply to the coupling law"):
            function(system)


@pytest.mark.parametrize("law", ["viscous", mixed])
def test_a_rigs_law_works_in_si_units(law):
    rig, coupling = rig_of(coupling_law=law), 2e-6
    units, state = rig.units(), js.State(np.array([0.4, 2.0]), np.array([0.05, 0.06]))
    coupled, free = (
        js.vector_field(0, state, rig.replace(coupling=k).system()).omega for k in (coupling, 0)
    )
    expected = coupling * in_numpy(law)(-1.6, -0.01 * units.speed)
    np.testing.assert_allclose((coupled - free) * units.torque, [-expected, expected], rtol=1e-8)


@pytest.mark.slow
def test_a_rig_file_and_a_command_keep_the_law(cli, tmp_path):
    js.save_rig(rig_of(coupling=1e-6, coupling_law="viscous"), "damped.toml")
    rig = js.load_rig("damped.toml")
    assert rig.coupling_law == "viscous" and rig.unit_of("coupling") == "N m s"
    cli("sweep --rig damped.toml --coupling 0,1e-6 -o damped.csv")
    result = js.load("damped.csv")
    assert result.attrs["coupling_law"] == "viscous" and result.coupling.units == "N m s"
    expected = js.average(rig.system()).omega * rig.units().speed
    np.testing.assert_allclose(result.omega[1], expected, rtol=3e-6)
    cli("sweep --rig damped.toml --coupling-law sine", status=2)
    with pytest.raises(ValueError, match="coupling_law="):
        js.save_rig(rig.replace(coupling_law=mixed), "other.toml")


@pytest.mark.slow
def test_a_checkpoint_of_another_law_is_refused(tmp_path):
    system, options = js.System(LOADS, coupling_law=mixed), {"checkpoint": tmp_path / "run"}
    js.sweep(system, coupling=[0, 1e-5], **options)

    def changed(angle, speed):
        return 2 * mixed(angle, speed)

    changed.__name__ = mixed.__name__
    with pytest.raises(ValueError, match="equations"):
        js.sweep(system.replace(coupling_law=changed), coupling=[0, 1e-5], **options)


@pytest.mark.slow
@pytest.mark.parametrize("loads", [LOADS, LOADS[::-1], [1e-5, 2e-5, 3.5e-5], [2e-5, 2e-5]])
def test_locked_orbits_and_their_multipliers(loads):
    system = js.System(loads, 5e-5, coupling_law=mixed)
    orbits, field = js.locked_orbits(system), field_of(loads, 5e-5, mixed)
    for orbit in orbits:
        sizes = oracle.multiplier_sizes(field, orbit.state, orbit.period)
        np.testing.assert_allclose(np.sort([1, *abs(orbit.multipliers)]), sizes, rtol=1e-5)
    assert abs(orbits.stable.multipliers[0]) < 1 < abs(orbits.saddle.multipliers[0])


@pytest.mark.slow
@pytest.mark.parametrize("loads", [LOADS, LOADS[::-1]])
def test_locking_ends_at_the_fold_and_drifting_where_transitions_says(loads):
    system = js.System(loads, coupling_law=mixed)
    found = js.transitions(system)
    assert found.status == "bistable" and np.isnan(found.forward_estimate)
    couplings = np.outer([found.backward, found.forward], [0.98, 1.02])
    for start, near in zip(("locked", "drifting"), couplings, strict=True):
        assert js.sweep(system, start, coupling=near).regime.values.tolist() == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "coupling", "start"), [("viscous", 3e-4, "drifting"), (mixed, 3e-5, "locked")]
)
def test_gradients_match_finite_differences(law, coupling, start):
    def power(values):
        system = js.System(values[:2], values[2], coupling_law=law)
        return js.average(system, start, 1e-10).power

    values = np.array([*LOADS, coupling])
    steps = 1e-3 * np.diag(values)
    expected = np.array([power(values + step) - power(values - step) for step in steps]) / 2e-3
    found = jax.grad(power)(values) * values
    np.testing.assert_allclose(found, expected, atol=2e-5 * abs(expected).max())
