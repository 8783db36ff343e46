import numpy as np
import pytest

import jaxstirling as js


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


def test_drawn_starts_give_a_share_with_its_standard_error(tmp_path):
    system = js.System([1.535e-5, 2.851e-5, 4.325e-6])
    options = {"rtol": 1e-3, "max_steps": 20_000, "samples": 100, "speed_range": 0.015}
    found = js.basins(system, coupling=[5e-6, 2e-5, 1e-4], **options)
    none, some, every = found.locked_share.values
    assert 0 == none < some < every == 1
    locks = (found.regime == js.Regime.LOCKED).values
    np.testing.assert_allclose(found.locked_share_error, locks.std(1) / 10)
    other = js.basins(system, coupling=2e-5, seed=1, **options)
    assert (other.start_theta != found.start_theta).all()
    assert abs(other.locked_share - some) < 4 * other.locked_share_error
    for sample in (locks[1].argmax(), locks[1].argmin()):
        one = found.isel(coupling=1, sample=sample)
        start = js.State(one.start_theta.values, one.start_omega.values)
        assert js.sweep(system, start, 1e-3, max_steps=20_000, coupling=2e-5).regime == one.regime
    js.save(found, tmp_path / "x.csv")
    assert js.load(tmp_path / "x.csv").identical(found)
    (ax,) = js.plot.result(found).axes
    np.testing.assert_equal(ax.lines[0].get_ydata().astype(float), found.locked_share.values)


def test_a_lone_engine_stalls_from_slow_starts():
    found = js.basins(js.System([0.0]), load=[3e-5, 8e-5], samples=64, rtol=1e-3)
    some, none = found.locked_share.values  # the engine cannot turn beyond a load of 7.0e-5
    assert 0 == none < some < 1
    one = found.isel(load=0, engine=0)
    turning = one.regime == js.Regime.LOCKED
    assert one.start_omega[~turning].max() < one.start_omega[turning].mean()
    assert js.plot.result(found).axes[0].get_legend_handles_labels()[1].count("turning") == 1


@pytest.mark.parametrize(
    ("loads", "options", "message"),
    [
        ([0], {"phase_difference": [0]}, "samples and speed_range"),
        ([0, 0, 0], {"phase_difference": [0]}, "samples and speed_range"),
        ([0, 0], {"seed": 1}, "give samples"),
        ([0, 0], {"samples": 1}, "samples must be"),
        ([0, 0, 0], {"speed_range": -1}, "speed_range must be"),
    ],
)
def test_options_that_do_not_fit_are_refused(loads, options, message, no_computing):
    with pytest.raises(ValueError, match=message):
        js.basins(js.System(loads), **options)
