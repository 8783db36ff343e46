import json
import pickle

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstirling as js

STRONG = js.System(coupling=6e-5)
TORQUES = ["loads", "coupling"]  # one compiled program serves every objective over these
STALL_LOAD = 7.01257e-5  # of one engine, from an independent solver


@pytest.mark.slow
def test_the_best_load_and_conductance_together(tmp_path):
    best = js.optimize(
        js.System([1e-5]), "efficiency", ["load1", "conductance"], {"conductance": (0.01, 5)}
    )
    assert best.converged and best.reached
    np.testing.assert_allclose(best.value, 3.445013e-3, rtol=1e-6)
    found = [best.best_system.loads[0], best.best_system.engine.conductance]
    np.testing.assert_allclose(found, [3.76460e-5, 3.05642e-2], rtol=3e-5)
    assert found == [best.parameters["load1"], best.parameters["conductance"]]
    assert best.history["conductance"][0] == 1.5
    assert pickle.loads(pickle.dumps(best)).value == best.value

    js.save(best, tmp_path / "best.csv")
    stored = js.load(tmp_path / "best.csv")
    np.testing.assert_equal(stored.conductance.values[:, 0], best.history["conductance"])
    np.testing.assert_equal(stored.final_omega.values[0], best.state.omega)


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (1e12, 0), (1e-9, 0), (1e6, 1e3)])
@pytest.mark.slow
def test_the_size_of_an_objective_does_not_matter(factor, offset):
    def objective(average, system):
        return factor * (average.power - 1e-3 * system.coupling) + offset

    best = js.optimize(STRONG, objective, TORQUES, {"coupling": (3e-5, 1e-4)}, start="locked")
    assert (best.stopped, best.converged, best.coupling) == ("bound", True, pytest.approx(3e-5))
    np.testing.assert_allclose(best.loads.sum(), 8.423411e-5, rtol=1e-4)


@pytest.mark.slow
def test_an_objective_that_vanishes_at_its_maximum():
    def objective(average, system):
        return -((average.omega[0] - 0.06) ** 2) - 1e-4 * jnp.log(system.coupling / 4e-5) ** 2

    best = js.optimize(STRONG, objective, TORQUES, start="locked")
    assert best.converged
    np.testing.assert_allclose([*best.omega, best.coupling], [0.06, 0.06, 4e-5], rtol=1e-5)
    # A function has a landscape too, over the mean load and the coupling.
    at = best.landscape.sel(load=best.loads.mean(), coupling=best.coupling, method="nearest")
    cell = best.best_system.replace(coupling=float(at.coupling))
    cell = cell.replace(loads=best.loads - best.loads.mean() + float(at["load"]))
    right = objective(js.average(cell, "locked"), cell)
    np.testing.assert_allclose(at.objective, right, rtol=0.1)
    assert js.plot.result(best).axes[0].get_xlabel() == "mean load"


@pytest.mark.slow
def test_it_follows_engines_that_lock_unless_it_has_to_keep_their_branch():
    drifting = js.System(coupling=1.6e-5)
    best = js.optimize(drifting)
    assert (best.converged, best.regime) == (True, js.Regime.LOCKED)
    np.testing.assert_allclose(best.value, 2.632007e-4, rtol=1e-6)
    kept = js.optimize(drifting, keep_branch=True, rtol=1e-4, max_iterations=12)
    assert kept.regime == js.Regime.DRIFTING and kept.value < best.value


def test_an_optimum_that_the_start_does_not_reach(cli):
    with pytest.warns(
        UserWarning, match="drifting start does not reach.*stalls.*locked start"
    ) as warned:
        best = js.optimize(STRONG, "power", ["load2"], {"load2": (0, 7e-5)})
    assert warned[0].filename == __file__
    assert best.converged and not best.reached
    np.testing.assert_allclose([best.value, best.value_from_start], [3.36e-6, 6.9e-8], rtol=2e-3)
    np.testing.assert_allclose(
        js.average(best.best_system, best.state).power, best.value, rtol=1e-6
    )

    # The fold lies within 1e-3 of half the difference of the loads.
    np.testing.assert_allclose(1 - best.unlocking_margin, np.ptp(best.loads) / 2 / 6e-5, rtol=2e-3)
    for share, turns in ((0.99, True), (1.01, False)):
        heavier = best.best_system.replace(loads=best.loads * (1 + share * best.stall_margin))
        assert (js.average(heavier, best.state, 1e-3).omega > 0).all() == turns

    run = cli("optimize --coupling 6e-5 --objective power --fixed load1 --bounds 0:7e-5 --json")
    printed = json.loads(run.stdout)
    assert "does not reach" in run.stderr and not printed["reached"]
    assert printed["stall_margin"] == pytest.approx(best.stall_margin, rel=1e-3)
    assert printed["unlocking_margin"] == pytest.approx(best.unlocking_margin)
    again = js.average(best.best_system, js.State(**printed["state"]))
    np.testing.assert_allclose(again.power, best.value, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*does not reach")
@pytest.mark.parametrize("coupling", [0, 1e-7])
def test_it_leaves_the_minimum_at_no_coupling(coupling):
    # By SciPy's DOP853, the efficiency rises from 1.7500535e-4 at K = 0 to 1.7502644e-4 at 1e-5.
    pair = js.System([1e-5, 3e-5], coupling)
    best = js.optimize(pair, "efficiency", ["coupling"], {"coupling": (0, 1e-5)})
    assert (best.stopped, best.best_system.coupling) == ("bound", pytest.approx(1e-5))
    np.testing.assert_allclose(best.value, 1.7502644e-4, rtol=2e-6)
    assert not js.optimize(pair, "efficiency", ["coupling"], max_iterations=1).converged


def test_a_rise_that_begins_within_the_noise_is_found():
    pair = js.System([0, 6e-5])
    best = js.optimize(pair, "efficiency", ["coupling"])
    assert best.coupling > 3e-6 and best.value > (1 + 1e-5) * best.history["value"][0]


def test_equal_engines_stall_at_the_load_that_stalls_one():
    best = js.optimize(js.System([1e-5, 1e-5]), "power")
    np.testing.assert_allclose(best.loads * (1 + best.stall_margin), STALL_LOAD, rtol=1e-3)
    assert np.isnan(best.unlocking_margin)


@pytest.mark.filterwarnings("ignore:.*does not reach")
@pytest.mark.parametrize("loads", [[1e-5, 1e-5], [1e-5, 1.01e-5]])
def test_it_does_not_settle_on_an_unstable_orbit(loads):
    def growth(system):
        return abs(js.locked_orbits(system).stable.multipliers[0])

    system = js.System(loads, 8.05e-4)
    assert growth(system.replace(load=8.416922e-5 / 2)) > 1
    best = js.optimize(system, start="locked", rtol=1e-5, max_iterations=6)
    assert growth(best.best_system) < 1 and not best.converged
    assert best.value > 2.6e-4  # close up to the unstable range


def test_the_landscape_is_of_the_branch_of_the_search():
    with pytest.warns(UserWarning, match="does not reach"):
        best = js.optimize(STRONG, "power", "loads", {"load1": (0, 1e-6), "load2": (0, 7e-5)})
    nearest = best.landscape.sel(load1=best.loads[0], load2=best.loads[1], method="nearest")
    assert nearest.regime == js.Regime.LOCKED
    np.testing.assert_allclose(nearest.power, best.value, rtol=0.02)


def test_the_picture_hides_the_values_of_stalled_engines():
    best = js.optimize(STRONG.replace(load=5.6e-5), "power", start="locked")
    landscape, progress, _bar = js.plot.result(best).axes
    hidden = landscape.collections[0].get_array().mask
    stalled = (best.landscape.regime == js.Regime.STALLED).values.T
    assert stalled.any() and hidden[stalled].all()
    assert landscape.get_xlim()[1] < 1e-4
    assert all(tick.is_integer() for tick in progress.get_xticks())


@pytest.mark.parametrize(
    "optimizer", [optax.noisy_sgd(0.05, key=0), optax.rprop(0.02), optax.adafactor(0.1)]
)
def test_optimisers_with_any_kind_of_memory(optimizer):
    best = js.optimize(STRONG, start="locked", optimizer=optimizer, max_iterations=60)
    np.testing.assert_allclose(best.value, 2.632007e-4, rtol=1e-3)


@pytest.mark.slow
def test_the_command_takes_names_bounds_and_a_function(cli, tmp_path):
    (tmp_path / "aims.py").write_text("def net(a, s):\n    return a.power - 1e-3 * s.coupling\n")
    line = "optimize --coupling 6e-5 --start locked --objective aims.py:net --vary loads,coupling"
    printed = cli(f"{line} --bounds coupling=3e-5:1e-4 --bounds :4e-5").stdout
    assert "loads: 4e-05, 4e-05" in printed and "coupling: 3e-05" in printed
    assert "no function 'gross'" in cli("optimize --objective aims.py:gross", 2).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": []}, "empty"),
        ({"vary": None}, "a list such as"),
        ({"vary": ["conductence"]}, "Did you mean 'conductance'"),
        ({"vary": ["load3"]}, "numbered 1 to 2"),
        ({"vary": ["edge_weight2"]}, "numbered 1 to 1"),
        ({"bounds": (0, 1)}, "must map names"),
        ({"bounds": {"sigma": (0, 1)}}, "what is varied is loads, coupling"),
        ({"bounds": {"coupling": 1}}, r"must be \(lower, upper\)"),
        ({"bounds": {"coupling": (np.nan, 1)}}, "impossible bounds on coupling"),
        ({"vary": "conductance", "bounds": {"conductance": (-2, -1)}}, "must be positive"),
        ({"objective": 3}, "a function of"),
        ({"objective": lambda average, _: average.omega}, r"one real number, got shape \(2,\)"),
        ({"objective": lambda average, _: np.log(average.power)}, "jax.numpy"),
        ({"objective": lambda average, _: jnp.log(-average.power)}, "not finite"),
        ({"observe": lambda state, _: {"square": state.omega**2}}, "observe has no effect"),
        ({"optimizer": "adam"}, "optax optimiser"),
        ({"vary": "loads", "optimizer": optax.lookahead(optax.sgd(0.1), 2, 0.5)}, "plain array"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        js.optimize(**{"system": STRONG, "vary": TORQUES} | options)
