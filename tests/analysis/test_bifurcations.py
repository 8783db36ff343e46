import numpy as np
import pytest

import jaxstirling as js
from tests import oracle

LOCKED = js.Regime.LOCKED


def test_the_papers_loop():
    couplings = np.linspace(0, 6e-5, 151)
    loop = js.hysteresis(js.System(), coupling=couplings)
    assert loop.direction.values.tolist() == ["forward", "backward"]
    assert loop.converged.all()
    assert ((loop.regime == LOCKED) == (couplings > np.array([[4.15e-5], [5.9e-6]]))).all()


def test_any_parameter_can_be_stepped_while_others_batch():
    loop = js.hysteresis(
        js.System(), coupling=[0, 2e-5], load2=np.linspace(8.5324e-7, 5e-5, 26), step="load2"
    )
    assert loop.regime.dims == ("direction", "load2", "coupling")
    forward, backward = (loop.regime == LOCKED).sel(coupling=2e-5).sum("load2").values
    assert (forward, backward) == (21, 5)  # locked up to a difference of 2K; relocked below 8.2e-6
    free = loop.sel(coupling=0).omega
    np.testing.assert_allclose(free[0], free[1], rtol=2e-6)


def test_a_stalled_engine_stays_stalled_and_a_failed_one_starts_afresh():
    lone = js.System([0.0])
    assert js.hysteresis(lone, delta_t=[0.006, 0.005]).regime.values.tolist() == [[0, 2], [2, 2]]
    assert js.hysteresis(lone, load1=[0, 10]).regime.values.tolist() == [[0, 3], [0, 3]]


@pytest.mark.parametrize(
    ("loads", "coupling"),
    [((8.5324e-7, 1.2799e-5), 1.6e-5), ((5e-5, 1e-5), 2.1e-5), ((1e-5, 1e-5), 1e-5)],
)
def test_orbits_close_under_scipy_with_the_same_multipliers(loads, coupling):
    field = oracle.equations(np.array(loads), coupling)
    orbits = js.locked_orbits(js.System(loads, coupling))
    for orbit in orbits:

        def after_a_turn(x, orbit=orbit):
            return oracle.integrate(field, x.reshape(2, 2), [0, orbit.period], 1e-13)[
                :2, -1
            ].ravel()

        x = np.ravel(orbit.state)
        np.testing.assert_allclose(after_a_turn(x) - x, [2 * np.pi, 2 * np.pi, 0, 0], atol=1e-10)
        monodromy = [(after_a_turn(x + s) - after_a_turn(x - s)) / 2e-6 for s in 1e-6 * np.eye(4)]
        np.testing.assert_allclose(
            np.sort(abs(np.linalg.eigvals(monodromy))),
            np.sort([1, *abs(orbit.multipliers)]),
            rtol=1e-4,
        )
    assert abs(orbits.stable.multipliers[0]) < 1 < abs(orbits.saddle.multipliers[0])


def test_the_branch_turns_where_a_multiplier_reaches_one():
    branch = js.locked_branch(js.System(), points=21)
    assert branch.coupling.argmin("phase_difference") == 10
    assert branch.stable.values.tolist() == [True] * 10 + [False] * 11
    np.testing.assert_allclose(
        [branch.coupling[10], branch.multiplier[10]], [5.973445e-6, 1], rtol=1e-7
    )
    with pytest.raises(ValueError, match=r"begin at K_bd = 5.973445e-06"):
        js.locked_orbits(js.System(coupling=5e-6))


def test_both_transitions_of_the_paper():
    found = js.transitions(js.System())
    np.testing.assert_allclose(found.backward, 5.973445e-6, rtol=1e-7)
    np.testing.assert_allclose(found.forward, 4.15242e-5, rtol=5e-5)
    assert found.backward_lower < found.backward < found.backward_upper
    assert (
        0.9998 * found.forward
        < found.forward_lower
        < 4.15242e-5
        < found.forward_upper
        < 1.0002 * found.forward
    )


def test_every_kind_of_pair_gets_an_answer():
    found = js.transitions(
        js.System(), load1=1e-5, load2=[1e-5, 1.05e-5, 1.07e-5, 1.4e-5, 6e-6, 8e-5, 10]
    )
    assert found.status.values.tolist() == [
        "always_locked",
        "no_hysteresis",
        "no_hysteresis",
        "bistable",
        "bistable",
        "stalls",
        "unresolved",
    ]
    assert found.forward[0] == found.backward[0] == 0
    np.testing.assert_allclose(found.forward[1:3], [2.5e-7, 3.5e-7], rtol=1e-3)
    np.testing.assert_allclose(found.forward[3], found.forward[4], rtol=1e-3)
    np.testing.assert_allclose(found.backward[5], 3.5e-5, rtol=1e-2)
    assert np.isnan(found.forward[5:]).all()
    near = js.sweep(
        js.System(),
        load1=1e-5,
        load2=1.4e-5,
        coupling=found.forward.values[3] * np.array([0.999, 1.001]),
    )
    assert near.regime.values.tolist() == [js.Regime.DRIFTING, LOCKED]


def test_where_one_engine_stops():
    for parameter, expected in (("load", 7.01257e-5), ("delta_t", 5.32902e-3)):
        value, lower, upper = js.stall_point(js.Engine(), parameter)
        assert lower < value < upper
        np.testing.assert_allclose([lower, upper], expected, rtol=2e-6)
    with pytest.raises(ValueError, match="cannot turn"):
        js.stall_point(js.Engine(delta_t=1e-3))


def test_basins_grow_with_the_coupling_and_agree_with_single_runs():
    starts = {
        "phase_difference": np.linspace(-3, 3, 10),
        "speed_difference": np.linspace(-0.02, 0.02, 9),
    }
    found = js.basins(js.System(), coupling=[5e-6, 1e-5, 3e-5, 4.2e-5], **starts)
    share = found.locked_share.values
    assert 0 == share[0] < share[1] < share[2] < share[3] == 1
    row = found.isel(coupling=1, speed_difference=4)
    speed = float(js.theory.synchronized_speed(js.System()))
    alone = [
        js.sweep(js.System(), start=js.State([np.pi, np.pi - d], [speed] * 2), coupling=1e-5).regime
        for d in row.phase_difference.values
    ]
    assert row.regime.values.tolist() == alone
    assert set(row.regime.values) == {0, 1}
