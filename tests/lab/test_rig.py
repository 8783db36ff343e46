import os

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxstirling as js
from tests.oracle import EXAMPLES

# A laboratory engine, with the parameters that Amemiya and Izumida (2026) publish for it.
MECHANICS = {
    "volume": 44.9e-6,
    "piston_area": 71e-6,
    "crank_radius": 3.5e-3,
    "inertia": 5.7e-5,
    "friction": 2.85e-6,
    "air_pressure": 101300,
    "moles": 0.00185,
    "top_temperature": 297.15,
}
LAG = js.Rig(model="lag", swing=0.157, pressure_factor=0.954, lag=0.0137, **MECHANICS)
CONDUCTANCE = js.Rig(model="conductance", conductance=2.0, **MECHANICS | {"friction": 1e-5})
HERTZ = 2 * np.pi


def test_the_published_scaling_speeds_and_thresholds():
    engine = LAG.replace(delta_t=10).system().engine
    np.testing.assert_allclose(
        [engine.sigma, engine.p_air, engine.friction],
        [0.0110690423, 0.4975861775, 1.765747868e-4],
        rtol=1e-8,
    )
    result = js.sweep(LAG, delta_t=[10, 20, 36, -20, 4.861, -5.803, 4.862, -5.804])
    np.testing.assert_allclose(
        result.omega[:6, 0] / HERTZ, [1.73901, 3.39077, 5.63783, -3.38068, 0, 0], rtol=1e-5
    )
    assert (result.omega[6:] != 0).all()
    assert (result.omega.units, result.power.units, result.delta_t.units) == ("rad/s", "W", "K")
    assert np.isnan(result.efficiency).all()
    assert 4.861 < js.stall_point(LAG, "delta_t").value < 4.862
    assert -5.804 < js.stall_point(LAG.replace(delta_t=-1), "delta_t").value < -5.803


def test_the_published_stall_points():
    # Amemiya and Izumida give them to three digits, with Γ and ΔT dimensionless.
    friction = np.tile([1e-4, 2e-4, 3e-4, 4e-4, 5e-4], 2) / 1.765747868e-4 * LAG.friction
    published = np.array(
        [0.00963, 0.0183, 0.0261, 0.0332, 0.0395, -0.0106, -0.0224, -0.0353, -0.0494, -0.0649]
    )
    rounding = np.sign(published) * np.where(abs(published) < 0.01, 5e-6, 5e-5)
    for delta_t, regime in ((published - rounding, "STALLED"), (published + rounding, "LOCKED")):
        result = js.sweep(LAG, grid=False, friction=friction, delta_t=delta_t * LAG.top_temperature)
        assert (result.regime == js.Regime[regime]).all()


def test_the_stall_load_of_an_engine_whose_lag_limits_its_speed():
    # Unloaded, this engine spends only a small part of its torque on friction.
    rig = LAG.replace(delta_t=20, lag=0.05, friction=5e-7)
    load = js.stall_point(rig).value
    unloaded = js.sweep(rig).omega.item()
    assert load > 2 * rig.friction * unloaded
    around = js.sweep(rig, js.State([0], [unloaded]), load=[0.99 * load, 1.01 * load])
    assert (around.omega[:, 0] > 0).values.tolist() == [True, False]


def test_a_network_is_not_dropped_from_a_rig_file(tmp_path):
    with pytest.raises(ValueError, match="holds no network"):
        js.save_rig(LAG.replace(loads=[0, 0, 0], network="chain"), tmp_path / "rig.toml")


@pytest.mark.slow
def test_the_conductance_model_agrees_with_its_equations_in_si_units():
    rig, load, delta_t = CONDUCTANCE, 3e-5, 20.0
    stroke, gas = rig.piston_area * rig.crank_radius, rig.moles * 8.314

    def field(theta, y):
        _, omega, _ = y
        s, volume = np.sin(theta), rig.volume + stroke * (1 - np.cos(theta))
        plates = rig.top_temperature + delta_t * (1 + s) / 2
        temperature = plates / (1 + gas * stroke * s * omega / (rig.conductance * volume))
        torque = (
            stroke * (gas * temperature / volume - rig.air_pressure) * s
            - rig.friction * omega
            - load
        )
        heat = rig.conductance * (1 + s) / 2 * (rig.top_temperature + delta_t - temperature)
        return np.array([1, torque / rig.inertia, heat]) / omega

    y = solve_ivp(
        field, (0, 1000 * np.pi), [0, 30, 0], "DOP853", [998 * np.pi, 1000 * np.pi], rtol=1e-10
    ).y
    period, _, heat = y[:, 1] - y[:, 0]
    result = js.sweep(rig, delta_t=[10, delta_t], load1=load).isel(delta_t=1)
    expected = [2 * np.pi / period, heat / period, load * 2 * np.pi / period]
    np.testing.assert_allclose([result.omega[0], result.heat, result.power], expected, rtol=1e-5)


@pytest.mark.slow
def test_analyses_take_and_give_si_units():
    pair = CONDUCTANCE.replace(delta_t=10, loads=[0, 1e-5])
    units = pair.units()
    in_si, scaled = js.transitions(pair), js.transitions(pair.system())
    np.testing.assert_allclose(
        [in_si.backward, in_si.forward],
        units.torque * np.array([scaled.backward, scaled.forward]),
        rtol=1e-4,
    )
    np.testing.assert_allclose(in_si.backward, 5e-6, rtol=1e-2)
    lone = CONDUCTANCE.replace(loads=[1e-5])
    loop, swept = js.hysteresis(lone, delta_t=[10, 20, 40]), js.sweep(lone, delta_t=[10, 20, 40])
    np.testing.assert_allclose(loop.omega.sel(direction="backward"), swept.omega, rtol=2e-6)


@pytest.mark.slow
def test_the_lag_model_optimises_power_and_has_no_efficiency():
    rig = LAG.replace(delta_t=20)
    best = js.optimize_loads(rig, "power")
    around = js.sweep(rig, load1=best.loads[0] * np.array([0.99, 1, 1.01])).power.values
    assert around.argmax() == 1
    np.testing.assert_allclose(best.value, around[1], rtol=1e-6)
    for ask in (js.optimize_loads, js.gradient_check):
        with pytest.raises(ValueError, match="no efficiency"):
            ask(rig)


@pytest.fixture(scope="module")
def noisy():
    delta_t, load = np.tile(np.linspace(15, 40, 5), 3), np.repeat([0, 5e-6, 1e-5], 5)
    sd = np.where(np.arange(15) % 3, 0.02, 0.4)
    speed = js.sweep(LAG, grid=False, delta_t=delta_t, load1=load).omega.values[:, 0]
    return js.Measurements(delta_t, speed + np.random.default_rng(0).normal(0, sd), sd, load)


@pytest.mark.slow
def test_a_fit_recovers_known_parameters_and_weights_sharpen_it(noisy):
    guess, names = LAG.replace(swing=0.05, lag=0.004, friction=6e-6), ["swing", "lag", "friction"]
    plain, weighted = (js.fit(guess, noisy, names, weighted=w) for w in (False, True))
    for found in (plain, weighted):
        assert found.converged
        for name in names:
            assert abs(found.values[name] - getattr(LAG, name)) < 3 * found.uncertainties[name]
    assert weighted.uncertainties["lag"] < min(plain.uncertainties["lag"] / 3, 0.02 * LAG.lag)


def test_a_fit_warns_of_parameters_that_it_cannot_tell_apart(noisy):
    with pytest.warns(UserWarning) as caught:
        js.fit(LAG, noisy, ["piston_area", "crank_radius"])
    assert "cannot tell piston_area and crank_radius apart" in str(caught[0].message)


@pytest.mark.skipif(
    "JAXSTIRLING_MEASURED" not in os.environ,
    reason="set JAXSTIRLING_MEASURED to the measured speeds",
)
def test_the_fit_to_the_measured_speeds():
    data = js.load_measurements(os.environ["JAXSTIRLING_MEASURED"], speed_unit="Hz")
    with pytest.warns(UserWarning, match="the model is approximate"):
        found = js.fit(LAG, data)
    np.testing.assert_allclose(
        [*found.values.values(), found.rms / HERTZ], [0.1521, 0.00706, 0.177], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("friction", "frction", "unknown key 'frction'. Did you mean 'friction'"),
        ("moles = 0.00245", "", "moles is missing"),
        ("8e-5", "-1", "inertia must be positive"),
        ("8e-5", '"heavy"', "inertia must hold real numbers"),
        ("8e-5", "8,5e-5", "line 6"),
        ('"lag"', '"lag"\nconductance = 1', "conductance has no meaning in the lag model"),
        ('"lag"', '"lag"\nformat_version = 2', "upgrade"),
    ],
)
def test_bad_rig_files_are_refused(tmp_path, old, new, message):
    (tmp_path / "rig.toml").write_text((EXAMPLES / "rig.toml").read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"rig.toml: .*{message}"):
        js.load_rig(tmp_path / "rig.toml")


def test_a_rig_file_survives_saving_and_utf16(tmp_path):
    rig, path = LAG.replace(delta_t=-12, loads=[0, -1e-6]), tmp_path / "rig.toml"
    js.save_rig(rig, path, comment="two\nlines")
    path.write_text(path.read_text(), encoding="utf-16")
    np.testing.assert_equal(js.load_rig(path).parameters(), rig.parameters())


def test_an_observable_may_leave_most_of_a_rig_unread():
    # The older XLA aborts the process on a kernel with an argument that it never reads.
    found = js.sweep(LAG, delta_t=10, observe=lambda state, _: {"speed": state.omega})
    np.testing.assert_allclose(found["speed"].values.ravel(), found.omega.values.ravel(), rtol=1e-6)
