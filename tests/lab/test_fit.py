import re

import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.lab import least_squares, prediction
from jaxstirling.lab.rig import parameter_names
from jaxstirling.lab.uncertainty import outlier_cautions

MECHANICS = {
    "volume": 60e-6,
    "piston_area": 110e-6,
    "crank_radius": 4e-3,
    "inertia": 8e-5,
    "air_pressure": 101325,
    "moles": 0.00245,
    "top_temperature": 295,
}
LAG = js.Rig(model="lag", friction=4e-6, swing=0.18, lag=0.012, pressure_factor=0.98, **MECHANICS)
CONDUCTANCE = js.Rig(model="conductance", friction=1.5e-5, conductance=2, **MECHANICS)
DELTA_T = np.linspace(22, 36, 15)
# These shift the balance of the pressures, so a larger change would stall the engine.
IN_THE_BALANCE = ("volume", "air_pressure", "moles", "top_temperature", "pressure_factor")


def measured(rig, noise=0.0, delta_t=DELTA_T):
    running = js.State([np.pi], [100.0])
    omega = js.sweep(rig, running, delta_t=delta_t).omega.values[:, 0]
    return js.Measurements(delta_t, omega + np.random.default_rng(0).normal(0, noise, 15))


@pytest.mark.parametrize(
    ("rig", "name", "factor"),
    [
        *((LAG, name, 0.95 if name in IN_THE_BALANCE else 0.5) for name in parameter_names("lag")),
        (LAG, "top_temperature", 1.05),
        (CONDUCTANCE, "conductance", 0.5),
    ],
    ids=lambda value: value.model if isinstance(value, js.Rig) else None,
)
@pytest.mark.slow
def test_every_parameter_is_recovered(rig, name, factor):
    right = factor * rig.parameters()[name]
    found = js.fit(rig, measured(rig.replace(**{name: right})), name)
    assert found.converged and not found.warnings
    np.testing.assert_allclose(found.values[name], right, rtol=1e-3)
    assert abs(found.values[name] - right) < 3 * found.uncertainties[name]
    np.testing.assert_allclose(found.omega, found.measurements.omega, rtol=3e-6)


def test_a_second_minimum_that_fits_as_well_is_named():
    data = measured(LAG.replace(top_temperature=310), noise=0.05, delta_t=np.linspace(29, 29.1, 15))
    with pytest.warns(UserWarning, match="about as well with top_temperature") as warned:
        found = js.fit(LAG, data, "top_temperature")
    assert found.converged
    assert warned[0].filename == __file__


def test_a_search_that_stops_short_has_not_converged(monkeypatch):
    monkeypatch.setattr(least_squares, "_LEAST_CHANGE", 100)
    with pytest.warns(UserWarning, match="the search did not converge"):
        found = js.fit(LAG, measured(LAG.replace(inertia=2e-5)), "inertia")
    assert not found.converged
    assert "not converged" in repr(found)


def test_derivatives_that_did_not_settle_are_replaced_and_reported(monkeypatch):
    real = prediction.evaluate

    def unsettled(*arguments):
        columns = real(*arguments)
        columns["d_omega_d_lag"][..., :10] = np.nan
        return columns

    data = measured(LAG.replace(lag=0.01), noise=0.05)
    expected = js.fit(LAG, data, "lag")
    monkeypatch.setattr(prediction, "evaluate", unsettled)
    with pytest.warns(UserWarning, match="did not settle at 10 points"):
        found = js.fit(LAG, data, "lag")
    assert not found.converged
    np.testing.assert_allclose(found.values["lag"], expected.values["lag"], rtol=1e-4)
    np.testing.assert_allclose(found.uncertainties["lag"], expected.uncertainties["lag"], rtol=1e-2)


@pytest.mark.parametrize("factors", [{4: 2}, {14: 20}, {2: 0.5, 9: 3}])
def test_rows_that_are_far_out_are_named(factors):
    data = measured(LAG, noise=0.2)
    speed = data.speed * [factors.get(point, 1) for point in range(15)]
    with pytest.warns(UserWarning):
        found = js.fit(LAG, js.Measurements(DELTA_T, speed))
    named = re.findall(r"row (\d+)", " ".join(found.warnings))
    assert sorted(int(row) - 1 for row in named) == sorted(factors)


@pytest.mark.parametrize("points", [5, 12, 40])
def test_ordinary_scatter_is_rarely_called_far_out(points):
    rng, delta_t = np.random.default_rng(0), np.linspace(10, 30, points)
    slopes = np.column_stack([delta_t, np.ones(points)])
    noisy = (js.Measurements(delta_t, delta_t + rng.normal(0, 0.5, points)) for _ in range(100))
    assert sum(bool(outlier_cautions(data, delta_t, slopes)) for data in noisy) <= 4


@pytest.mark.parametrize(
    ("law", "load"),
    [
        ("constant", 1e-4),
        pytest.param("viscous", 2e-6, marks=pytest.mark.slow),
        pytest.param(lambda load, omega: load * omega, 2e-6, marks=pytest.mark.slow),
    ],
)
def test_the_jacobian_agrees_with_finite_differences(law, load):
    rig = LAG.replace(loads=[load, load], coupling=1e-3, load_law=law)
    data = js.Measurements(DELTA_T, np.ones(15))
    predictor = prediction.Predictor(rig, data, ["inertia", "load", "moles", "lag"], 1e-9)
    logs, step = np.array([0.1, -0.2, 0.0, 0.1]), 1e-4
    found = predictor.simulated(logs)
    assert found.omega.all() and not found.unsettled.any()
    for column, change in zip(found.jacobian.T, step * np.eye(4), strict=True):
        above, below = (predictor.simulated(logs + x).omega for x in (change, -change))
        np.testing.assert_allclose(column, (above - below) / (2 * step), rtol=1e-3, atol=1e-3)
