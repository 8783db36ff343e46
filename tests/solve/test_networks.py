import json

import numpy as np
import pytest

import jaxstirling as js
from tests import oracle


@pytest.mark.parametrize("case", json.loads((oracle.DATA / "networks.json").read_text()))
def test_networks_match_the_reference(case):
    size = len(case["loads"])
    weights = np.zeros((size, size))
    weights[tuple(np.transpose(case["edges"]))] = 1
    # The complete graph goes through the mean field.
    network = None if 2 * len(case["edges"]) == size * (size - 1) else weights + weights.T
    result = js.average(js.System(case["loads"], case["coupling"], network=network), case["start"])
    assert result.converged
    assert result.regime == js.Regime[case["regime"].upper()]
    np.testing.assert_allclose(
        [*result.omega, result.heat], [*case["omega"], case["heat"]], rtol=3e-6
    )
    assert (
        result.cluster.tolist()
        == np.unique(np.negative(case["omega"]), return_inverse=True)[1].tolist()
    )


def test_a_disconnected_network_is_its_parts():
    weights = [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    delta_t = [0.03, 0.035, 0.05]
    whole = js.average(
        js.System([0, 1e-5, 2e-5], 6e-5, js.Engine(delta_t=delta_t), weights), "locked"
    )
    field = oracle.equations(
        np.array([0, 1e-5, 2e-5]), 6e-5, np.array(weights), delta_t=np.array(delta_t)
    )
    omega, bottom, _ = oracle.means(
        field,
        js.average(
            js.System([0, 1e-5, 2e-5], 6e-5, js.Engine(delta_t=delta_t), weights), whole.final_state
        ).final_state,
        4e3,
    )
    np.testing.assert_allclose([*whole.omega, whole.heat], [*omega, bottom.sum()], rtol=3e-6)
    assert whole.cluster.tolist() == [1, 1, 0]


def test_identical_locked_engines_act_as_so_many_single_ones():
    loads = np.linspace(4.1e-5, 4.3e-5, 9)
    best = []
    for size in (1, 4):
        results = [
            js.average(js.System(np.full(size, load), 2e-5), "locked", 1e-9) for load in loads
        ]
        curve = np.polynomial.Polynomial.fit(size * loads, [r.efficiency for r in results], 3)
        top = min(curve.deriv().roots(), key=lambda x: abs(x - size * 4.2e-5))
        best.append((top, curve(top)))
        np.testing.assert_allclose(results[0].order_parameter, 1)
    np.testing.assert_allclose(best[1], [4 * best[0][0], best[0][1]], rtol=1e-5)
    np.testing.assert_allclose(best[0], [8.416922e-5 / 2, 2.632007e-4], rtol=1e-5)


def test_locking_gains_power_as_the_variance_of_the_loads_predicts():
    loads = np.random.default_rng(0).uniform(0, 3e-5, 4)
    locked, free = (js.average(js.System(loads, coupling), "locked") for coupling in (3e-5, 0))
    predicted = 4 * js.theory.coefficients().l11 * loads.var()
    np.testing.assert_allclose(js.theory.locking_gain(js.System(loads)), predicted, rtol=1e-12)
    np.testing.assert_allclose(locked.power - free.power, predicted, rtol=5e-3)
    assert free.order_parameter < 0.6 < 0.9 < locked.order_parameter


def test_chaos_is_not_converged_and_its_error_is_fair():
    system = js.System([0, 0.7e-5, 2e-5, 4e-5], 2e-5)
    first = js.average(system, max_steps=50_000)
    others = [first]
    for _ in range(5):
        others.append(js.average(system, others[-1].final_state, max_steps=50_000))
    scatter = (np.std([r.omega for r in others], axis=0) / first.omega).max()
    assert not any(r.converged for r in others)
    assert scatter / 2 < np.median([r.error for r in others]) < 100 * scatter
