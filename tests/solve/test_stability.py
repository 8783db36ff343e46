"""No motion counts as converged until it is known to be stable. The right values are heyoka's."""

import json

import numpy as np
import pytest

import jaxstirling as js
from tests.oracle import DATA

HARD = json.loads((DATA / "hard_cases.json").read_text())


def test_a_slowly_unstable_orbit_is_left():
    result = js.average(js.System([4.2e-5, 4.21e-5], 8.05e-4), "locked")
    assert result.converged and not result.unstable
    np.testing.assert_allclose(result.omega, 0.036834053, rtol=1e-6)
    np.testing.assert_allclose(result.efficiency, 2.390589e-4, rtol=2e-6)


@pytest.mark.slow
def test_fifty_engines_leave_theirs_too():
    result = js.average(js.System(np.linspace(2e-5, 2.1e-5, 50), 7.64e-5), "locked")
    assert result.converged
    np.testing.assert_allclose(result.omega, 0.060721661, rtol=1e-6)


def test_a_symmetric_start_on_an_unstable_orbit_says_so():
    result = js.average(js.System([4.2e-5, 4.2e-5], 8.05e-4), "locked")
    assert result.unstable and not result.converged
    assert "unstable=True" in repr(result)
    assert js.average(js.System([4.2e-5, 4.2e-5], 4e-4), "locked").converged


@pytest.mark.parametrize(
    ("load", "conductance", "friction", "theta", "omega"),
    [
        (3.7648e-5, 0.03057, 1e-3, 0.79216663, 0.018745493),
        (3.0920327e-5, 0.42945507, 3.7916703e-3, -2.9415739, 0.002684751),
    ],
)
def test_a_restart_where_the_speed_turns_converges(load, conductance, friction, theta, omega):
    # There, a change of the angle lies along the orbit, so nothing across it is seen to decay.
    system = js.System([load], engine=js.Engine(conductance=conductance, friction=friction))
    again = js.average(system, js.State(np.array([theta]), np.array([omega])))
    assert again.converged and again.steps < 10_000
    np.testing.assert_allclose(again.omega, js.average(system).omega, rtol=2e-6)


def test_hard_cases_are_right_or_flagged():
    converged = []
    for case in (case for case in HARD if len(case["loads"]) <= 3):
        engine = js.Engine(friction=case.get("friction", 1e-3))
        start = js.State(np.array(case["theta"]), np.array(case["omega"]))
        result = js.average(js.System(case["loads"], case["coupling"], engine), start)
        off = abs(np.append(result.omega, result.heat) / [*case["mean_omega"], case["heat"]] - 1)
        assert off.max() <= 3 * (1e-6 if result.converged else result.error), case
        converged.append(result.converged)
    assert np.mean(converged) >= 0.75


def test_steps_are_refined_until_a_chaotic_transient_is_decided():
    loads = [
        2.633849723898825e-5,
        4.350382618889604e-5,
        5.0323903311681984e-5,
        1.5178523878035085e-5,
        3.793775622302693e-6,
    ]
    result = js.average(js.System(loads, 8.554100240491717e-5, network="ring"))
    assert result.regime == js.Regime.DRIFTING and not result.sensitive
    fast, slow = 0.06701849, 0.036408235
    np.testing.assert_allclose(np.unique(result.omega.round(7)), [slow, fast], rtol=3e-6)


@pytest.mark.slow
def test_a_loose_tolerance_does_not_let_the_steps_choose_a_networks_motion():
    engine = js.Engine(
        sigma=[0.02121971628, 0.02029625573, 0.01524146796, 0.02388784965, 0.02014937174],
        conductance=[1.412035351, 1.671211269, 1.863648004, 1.620007141, 1.230675113],
        friction=[0.0007913325181, 0.001056351025, 0.00115232192, 0.001102112938, 0.001045833166],
        delta_t=[0.03714387889, 0.04269647348, 0.0398010769, 0.03269959795, 0.03106410808],
    )
    loads = [2.799510318e-05, 2.381214961e-05, 1.240638009e-06, 1.456135714e-05, 1.095238923e-06]
    result = js.average(js.System(loads, 1.818910191e-05, engine, "ring"), rtol=1e-3)
    assert result.converged
    np.testing.assert_allclose(result.omega, 0.07245023, rtol=1e-3)


def test_a_deep_beat_resonates_at_high_harmonics():
    # The speeds are near 27:35.
    result = js.average(js.System([4.007394721e-05, 2.443867475e-05], 5.36053153e-05))
    assert result.converged
    np.testing.assert_allclose(result.omega, [0.04401098, 0.05704946], rtol=3e-6)


def test_a_slow_engine_resonates_at_high_harmonics():
    # The speeds are near 12:5, and the seventh harmonic of a turn beats slowly.
    engine = js.Engine(0.05072964, 4.76944905, 0.00197763, -0.03984068)
    result = js.average(js.System([-5.41718076e-5, -1.6171341e-4], 4.7365703e-5, engine))
    finer = js.average(js.System([-5.41718076e-5, -1.6171341e-4], 4.7365703e-5, engine), rtol=1e-8)
    assert result.converged and finer.converged
    np.testing.assert_allclose(result.omega, finer.omega, rtol=3e-6)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_cranks_that_a_negative_coupling_holds_opposed_converge(rtol):
    result = js.sweep(js.System(coupling=-3e-5), "locked", rtol, load1=np.linspace(0, 4e-5, 9))
    assert result.converged.all()
    assert (result.regime == js.Regime.LOCKED).all()


@pytest.mark.parametrize(
    "system",
    [
        js.System(coupling=6.5e-5, network=[[0, 0.1], [0.1, 0]]),
        js.System([1e-5, 1e-5], 6.8e-6, js.Engine(delta_t=[0.034, 0.029])),
        js.System(coupling=5.98e-6),
        js.System([0, 1e-5, 4e-5], 2.45e-5, network="chain"),
    ],
)
@pytest.mark.slow
def test_the_locked_start_locks_wherever_that_is_possible(system):
    assert js.average(system, "locked").regime == js.Regime.LOCKED


@pytest.mark.slow
def test_the_errors_of_a_run_that_is_cut_short_cover_the_truth():
    system = js.System(np.random.default_rng(0).uniform(0, 4e-5, 50), 1.2e-6)
    short, long = (js.average(system, max_steps=steps) for steps in (15_000, 150_000))
    assert not short.converged
    assert abs(short.omega / long.omega - 1).max() < 3 * short.error
    assert abs(short.power / long.power - 1) < 3 * short.power_error < short.error
    assert abs(short.efficiency / long.efficiency - 1) < 3 * short.efficiency_error
    order = np.argsort(short.omega)
    apart = np.diff(short.omega[order]) > short.cluster_tolerance
    np.testing.assert_array_equal(np.diff(short.cluster[order]) != 0, apart)


def test_pairs_with_a_chaotic_transient_are_refined_or_flagged():
    # K and the loads, and the speeds in which a Taylor integrator finds them to end: resonances.
    cases = [
        (
            [5.0689655172413794e-05, 2.4137931034482758e-05, 3.751724137931034e-05],
            [0.05662803, 0.04719002],
        ),
        ([7e-05, 3.886206896551724e-05, 2.2068965517241377e-05], [0.04648482, 0.05810602]),
        (
            [1.6814282838201883e-05, 3.5752438425344985e-05, 4.333614186693064e-05],
            [0.0455295, 0.04139046],
        ),
        (
            [5.479087626169604e-05, 2.9362626788993925e-05, 4.385414916160761e-05],
            [0.05145658, 0.04116527],
        ),
        (
            [7.142927482887535e-05, 4.124321529853306e-05, 2.686296260578692e-05],
            [0.04328815, 0.05411019],
        ),
        (
            [5.877364054352035e-05, 3.3858512435659024e-05, 1.8588821446905535e-05],
            [0.05054951, 0.06221478],
        ),
    ]
    given, right = (np.array(column) for column in zip(*cases, strict=True))
    axes = dict(zip(("coupling", "load1", "load2"), given.T, strict=True))
    found = js.sweep(js.System(), grid=False, **axes)
    converged = found.converged.values
    assert converged.sum() >= 2
    np.testing.assert_allclose(found.omega[converged], right[converged], rtol=3e-6)
