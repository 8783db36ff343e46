import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.solve.periodic import newton
from tests import oracle

CHAIN = np.diag([1, 0.5, 2], 1) + np.diag([1, 0.5, 2], -1)


@pytest.mark.parametrize(
    ("loads", "coupling", "weights", "engine"),
    [
        ((8.5324e-7, 1.2799e-5), 1.6e-5, None, {}),
        ((5e-5, 1e-5), 2.1e-5, None, {}),
        ((1e-5, 1e-5), 1e-5, None, {}),
        ((1e-5, 1.1e-5), 4e-4, None, {}),
        ((-1e-5, 0), 2e-5, None, {"delta_t": -0.05, "sigma": 0.03}),
        ((3e-5, 1e-5, 1e-5, 2e-5), 3e-5, CHAIN, {}),
        ((1e-5,) * 4, 3e-5, CHAIN, {}),
    ],
)
def test_orbits_close_under_scipy_with_the_same_multipliers(loads, coupling, weights, engine):
    field = oracle.equations(np.array(loads), coupling, weights, **engine)
    orbits = js.locked_orbits(js.System(loads, coupling, js.Engine(**engine), weights))
    for orbit in orbits:
        theta, omega, *_ = oracle.integrate(field, orbit.state, [0, orbit.period], 1e-13)[:, -1]
        np.testing.assert_allclose(
            theta - orbit.state.theta, orbit.omega * orbit.period, rtol=2e-11
        )
        np.testing.assert_allclose(omega, orbit.state.omega, atol=1e-10)
        np.testing.assert_allclose(
            oracle.multiplier_sizes(field, orbit.state, orbit.period),
            np.sort([1, *abs(orbit.multipliers)]),
            rtol=1e-4,
        )
    assert orbits.converged
    assert abs(orbits.stable.multipliers[0]) < 1 < abs(orbits.saddle.multipliers[0])


def test_a_networks_branch_runs_along_the_edge_that_gives_way():
    branch = js.locked_branch(js.System([3e-5, 2e-5, 1e-5, 0], network=CHAIN), points=7)
    assert (branch.edge_from, branch.edge_to) == (2, 3)
    assert branch.stable.values.tolist() == [True] * 3 + [False] * 4
    np.testing.assert_allclose(branch.coupling[::3], [4e-4, 4e-5, 4e-4], rtol=2e-3)
    np.testing.assert_allclose(branch.phase_difference[3], -np.pi / 2, rtol=1e-2)
    np.testing.assert_allclose(branch.multiplier[3], 1, rtol=1e-7)


def test_high_harmonics_can_be_left_to_gmres_as_they_are_for_many_engines(monkeypatch):
    monkeypatch.setattr(newton, "_DENSE_UNKNOWNS", 0)
    loads = np.random.default_rng(0).uniform(0, 5e-5, 6)
    orbit = js.locked_orbits(js.System(loads, 1.5e-5)).stable
    field = oracle.equations(loads, 1.5e-5)
    theta, *_ = oracle.integrate(field, orbit.state, [0, orbit.period], 1e-13)[:, -1]
    np.testing.assert_allclose(theta - orbit.state.theta, 2 * np.pi, rtol=2e-11)
    assert len(orbit.multipliers) == 11
    assert abs(orbit.multipliers[0]) < 1


def test_the_branch_turns_where_a_multiplier_reaches_one():
    branch = js.locked_branch(js.System(), points=21)
    assert branch.coupling.argmin("phase_difference") == 10
    assert branch.converged.all()
    assert branch.stable.values.tolist() == [True] * 10 + [False] * 11
    np.testing.assert_allclose(
        [branch.coupling[10], branch.multiplier[10]], [5.973445e-6, 1], rtol=1e-7
    )
    with pytest.raises(ValueError, match=r"begin at K_bd = 5.973445e-06"):
        js.locked_orbits(js.System(coupling=5e-6))


@pytest.mark.slow
def test_a_law_without_a_fold_has_the_orbit_of_the_locked_start_and_no_saddle():
    system = js.System([1e-5, 1e-5], 3e-4, coupling_law="viscous")
    with pytest.warns(UserWarning, match="saddle was not found") as warned:
        stable, saddle = js.locked_orbits(system)
    assert stable.converged and np.isnan(saddle.omega)
    np.testing.assert_allclose(stable.omega, js.average(system, "locked").omega, rtol=1e-6)
    assert warned[0].filename == __file__
