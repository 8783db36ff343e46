import numpy as np
import optax
import pytest

import jaxstirling as js

STRONG = js.System(coupling=6e-5)


@pytest.mark.parametrize(
    ("objective", "total"), [("efficiency", 8.416922e-5), ("power", 8.423411e-5)]
)
def test_the_reference_optima(objective, total):
    best = js.optimize_loads(STRONG, objective)
    assert (best.converged, best.stopped, best.regime) == (True, "optimum", js.Regime.LOCKED)
    np.testing.assert_allclose(best.loads.sum(), total, rtol=1e-5)
    again = js.average(best.best_system, "locked")
    np.testing.assert_allclose(best.value, getattr(again, objective), rtol=1e-6)
    assert best.system is STRONG
    np.testing.assert_allclose(best.history["loads"][0], STRONG.loads)
    np.testing.assert_allclose(
        best.formula_total_load, js.theory.optimal_total_load(objective=objective)
    )
    if objective == "efficiency":
        np.testing.assert_allclose(best.value, 2.632007e-4, rtol=1e-6)


def test_another_optax_optimiser():
    best = js.optimize_loads(STRONG, optimizer=optax.adam(0.02))
    assert best.converged
    np.testing.assert_allclose(
        [best.loads.sum(), best.value], [8.416922e-5, 2.632007e-4], rtol=1e-3
    )


def test_bounds_fixed_loads_and_a_fixed_difference():
    bounded = js.optimize_loads(STRONG, bounds=(0, [2e-5, 3e-5]))
    assert (bounded.stopped, bounded.converged) == ("bound", True)
    np.testing.assert_allclose(bounded.loads, [2e-5, 3e-5])
    fixed = js.optimize_loads(STRONG, start="locked", fixed={"load1": 3e-5})
    np.testing.assert_allclose(fixed.history["loads"][:, 0], 3e-5)
    apart = js.optimize_loads(STRONG, start="locked", difference=-2e-5)
    np.testing.assert_allclose(np.diff(apart.history["loads"]), -2e-5)
    np.testing.assert_allclose([fixed.loads.sum(), apart.loads.sum()], 8.416922e-5, rtol=1e-3)


def test_a_difference_of_zero_is_held_too():
    # The second load alone could rise further.
    held = js.optimize_loads(STRONG, start="locked", bounds=(0, [2e-5, 1e-4]), difference=0)
    np.testing.assert_allclose(held.loads, [2e-5, 2e-5])


def test_it_stops_at_the_edge_of_locking_and_stays_on_its_branch():
    edge = js.optimize_loads(js.System(coupling=1e-5), start="locked", fixed=["load1"], rtol=1e-5)
    assert (edge.stopped, edge.converged) == ("edge of locking", False)
    np.testing.assert_allclose(np.diff(edge.loads), 2e-5, rtol=2e-3)
    drifting = js.optimize_loads(js.System(coupling=4e-6), rtol=1e-4, max_iterations=12)
    assert (
        js.average(js.System(drifting.loads, 4e-6)).regime == drifting.regime == js.Regime.DRIFTING
    )
    assert 2.55e-4 < drifting.value < 2.63e-4


def test_a_batch_flags_the_start_that_stalls():
    found = js.optimize_loads(
        STRONG,
        start="locked",
        loads=[[0, 0], [1e-4, 9e-5], [6e-5, 5e-5]],
        coupling=[1e-5, 1e-5, 4e-5],
    )
    assert found.converged.tolist() == [True, False, True]
    np.testing.assert_allclose(found.value, [2.632007e-4, np.nan, 2.632007e-4], rtol=1e-6)
    assert found.run(2).best_system.coupling == 4e-5
    with pytest.raises(ValueError, match=r"run\(0\).best_system"):
        _ = found.best_system
    with pytest.raises(ValueError, match="could not start"):
        _ = found.run(1).best_system


def test_with_the_top_plate_hot_the_loads_are_negative():
    best = js.optimize_loads(js.System([0, 0], 6e-5, js.Engine(delta_t=-1 / 29.3)))
    np.testing.assert_allclose(
        [best.loads.sum(), best.value], [-8.416922e-5, 2.632007e-4], rtol=1e-5
    )


@pytest.mark.slow
def test_many_engines():
    best = js.optimize_loads(
        js.System(np.linspace(0, 1e-5, 20), 4e-5, network="ring"), start="locked"
    )
    assert best.converged
    np.testing.assert_allclose(
        [best.loads.mean(), best.value], [8.416922e-5 / 2, 2.632007e-4], rtol=1e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (2e-5, 1e-5)}, "impossible bounds"),
        ({"bounds": (0, 1e-5), "difference": 2e-5}, "impossible bounds"),
        ({"bounds": (2e-5, 3e-5), "fixed": ["load1"]}, "impossible bounds"),
        ({"fixed": ["load1", "load2"]}, "no load free"),
        ({"fixed": None}, "fixed must be a list of names"),
        ({"bounds": (9e-5, 1e-4)}, "cannot turn"),
        ({"system": js.System(engine=js.Engine(delta_t=1e-3))}, "cannot turn"),
        ({"system": js.System(engine=js.Engine(delta_t=0))}, "cannot turn"),
        ({"objective": "speed"}, "objective"),
        ({"loads": np.zeros((2, 2)), "coupling": [0, 0, 0]}, "paired"),
    ],
)
def test_hopeless_problems_get_a_clear_error(options, message):
    with pytest.raises(ValueError, match=message):
        js.optimize_loads(**{"system": STRONG} | options)


def test_the_gradient_check_and_its_picture():
    check = js.gradient_check(js.System(coupling=1.6e-5))
    assert check.passed
    np.testing.assert_allclose(check.gradient, [0.0208023, 6.109516, 4.297348], rtol=1e-5)
    np.testing.assert_allclose(check.offsets, [-0.0114, -0.00216, -0.00028], atol=1e-5)
    assert len(js.plot.result(check).axes) == 3


@pytest.mark.slow
def test_the_gradient_check_catches_a_wrong_formula(cli, monkeypatch):
    right = js.theory.optimal_total_load
    monkeypatch.setattr(
        js.theory, "optimal_total_load", lambda engine, n: right(engine, n, "power")
    )
    first, second = (
        line for line in cli("gradcheck", 1).stdout.splitlines() if line[:2] in ("a.", "b.")
    )
    assert first.endswith("FAIL")
    assert second.endswith("PASS")
