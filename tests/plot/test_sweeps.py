"""What the pictures of a sweep claim, read back from their artists."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import QuadMesh

import jaxstirling as js
from jaxstirling.analysis.regimes import driven_backwards

LOCKED, DRIFTING, STALLED, FAILED = js.Regime
STALLS, BACKWARDS = "an engine stalls", "an engine is driven backwards"


def made_up(regime, efficiency=1.0, omega=1.0, **coords):
    """A result with these regimes, over the first coordinates."""
    regime = xr.DataArray(np.array(regime, np.int8), dims=list(coords)[: np.ndim(regime)])
    ones = xr.ones_like(regime, float)
    variables = {
        "regime": regime,
        "converged": ones == 1,
        "efficiency": ones * efficiency,
        "power": ones * efficiency,
        "omega": (ones * omega).expand_dims(engine=[1, 2], axis=-1),
    }
    return xr.Dataset(variables, {"delta_t": 0.03} | coords, {"kind": "sweep", "engines": 2})


def mesh(ax):
    (found,) = (each for each in ax.collections if isinstance(each, QuadMesh))
    return found


def marks(ax):
    return {name: artist for artist, name in zip(*ax.get_legend_handles_labels(), strict=True)}


def test_stalled_and_backward_members_are_hatched_and_have_no_efficiency():
    result = made_up(
        [[LOCKED, LOCKED, STALLED], [LOCKED, LOCKED, FAILED]],
        efficiency=np.array([[1, 2, 9], [3, -50, np.nan]]),
        omega=np.array([[1, 1, 0], [1, -1, np.nan]]),
        load1=[0.0, 1],
        load2=[0.0, 1, 2],
    )
    ax = js.plot.heatmap(result)
    np.testing.assert_equal(mesh(ax).get_array().filled(0).T, [[1, 2, 0], [3, 0, 0]])
    assert mesh(ax).get_clim() == (1, 3)
    cells = [(x, y) for x in range(2) for y in range(3)]
    for name, cell in {STALLS: (0, 2), BACKWARDS: (1, 1), "no value": (1, 2)}.items():
        assert [c for c in cells if marks(ax)[name].get_path().contains_point(c)] == [cell]

    # The power of such members is true, but one that takes work does not set the colours.
    power = mesh(js.plot.heatmap(result, "power"))
    assert (power.get_array().min(), power.get_clim()) == (-50, (1, 9))
    assert power.colorbar.extend == "min"
    curve = js.plot.curve(result.isel(load1=0))
    np.testing.assert_equal(curve.lines[0].get_ydata(), [1, 2, np.nan])
    assert marks(curve)[STALLS].get_path().get_extents().intervalx.tolist() == [1.5, 2.5]


def test_a_hysteresis_has_the_same_marks_and_scales():
    regime = [[LOCKED, STALLED, STALLED], [LOCKED, LOCKED, STALLED]]
    loop = made_up(regime, direction=["forward", "backward"], load=[1e-3, 1e-4, 1e-5])
    ax = js.plot.result(loop.assign_attrs(kind="hysteresis", step="load")).axes[-1]
    np.testing.assert_equal(marks(ax)["backward"].get_ydata(), [1, 1, np.nan])
    np.testing.assert_allclose(marks(ax)[STALLS].get_path().get_extents().x1, 10**-3.5)
    assert ax.get_xscale() == "log"


def test_backwards_is_against_an_engines_own_drive():
    result = js.sweep(
        js.System(), delta_t=[1 / 29.3, -1 / 29.3, 0], load2=[-3e-4, 0, 3e-4], load1=0
    )
    expected = [[False, False, True], [True, False, False], [True, False, True]]
    assert driven_backwards(result).values.tolist() == expected
    opposed = js.sweep(js.System(loads=(0, 0)), delta_t2=[-1 / 29.3, 1 / 29.3])
    assert opposed.omega[0, 1] < 0
    assert not driven_backwards(opposed).any()


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        (np.linspace(0, 6e-5, 9), "linear"),
        (np.linspace(-1, 1, 11), "linear"),
        ([0, 1e-5, 6e-5], "linear"),
        (np.geomspace(1e-7, 1e-4, 40), "log"),
        ([1.0, 2, 5, 10, 20, 50], "log"),
        ([0, *np.geomspace(1e-7, 1e-4, 40)], "symlog"),
        (-np.geomspace(1e-7, 1e-4, 5), "symlog"),
    ],
)
def test_an_axis_has_the_scale_of_its_spacing(values, scale):
    result = made_up(np.zeros((len(values), 2)), coupling=values, load2=[0.0, 1])
    assert js.plot.curve(result.isel(load2=0)).get_xscale() == scale
    ax = js.plot.heatmap(result)
    assert (ax.get_xscale(), ax.get_yscale()) == (scale, "linear")
    edges, ordered = mesh(ax).get_coordinates()[0, :, 0], np.sort(values)
    assert ((edges[:-1] < ordered) & (ordered < edges[1:])).all()
    if scale == "log":
        np.testing.assert_allclose(edges[1:-1], np.sqrt(ordered[1:] * ordered[:-1]))


def test_the_edge_of_locking_follows_the_cells_and_needs_a_coupling():
    regime = [[LOCKED, DRIFTING], [DRIFTING, LOCKED]]
    result = made_up([regime, regime], coupling=[0, 1e-5], load1=[0.0, 1], load2=[0.0, 1])
    figure = js.plot.result(result)
    uncoupled, coupled = figure.axes[2:4]
    assert "edge of locking" not in marks(uncoupled)
    points = marks(coupled)["edge of locking"].get_xydata()
    ends = {tuple(point) for point in points[~np.isnan(points[:, 0])]}
    assert ends == {(0.5, 0.5), (0.5, -0.5), (0.5, 1.5), (-0.5, 0.5), (1.5, 0.5)}
    assert "edge of locking" in [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.parametrize("draw", [js.plot.result, lambda result: js.plot.regimes(result).figure])
def test_a_legend_hides_nothing(draw):
    figure = draw(made_up([[LOCKED, DRIFTING], [STALLED, FAILED]], load1=[0.0, 1], load2=[0.0, 1]))
    figure.canvas.draw()
    (legend,) = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    box = legend.get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
    parts = [part for ax in figure.axes for part in (ax.patch, ax.xaxis.label)]
    assert not any(box.overlaps(part.get_window_extent()) for part in parts)


def test_the_gain_is_over_uncoupled_engines():
    result = js.sweep(js.System(), coupling=[6e-5, 0])
    gain = js.plot.curve(result, "gain").lines[0].get_ydata()
    np.testing.assert_allclose(gain, [0, 100 * (7.7725829 / 7.2488245 - 1)], atol=1e-3)
    with pytest.raises(ValueError, match="coupling axis with 0"):
        js.plot.curve(result.assign_coords(coupling=[1.0, 2]), "gain")


@pytest.mark.parametrize("count", [1, 2, 3])
def test_derivatives_are_drawn(count):
    axes = {name: [1.0, 2] for name in ("coupling", "load1", "load2")[:count]}
    result = made_up(np.zeros((2,) * count), **axes)
    result = result.assign(d_power_d_coupling=result.power, d_power_d_load=result.omega)
    labels = {ax.get_ylabel() for ax in js.plot.result(result, "power").axes}
    assert {"d_power_d_coupling", "d_power_d_load, engine 1", "d_power_d_load, engine 2"} < labels


def test_names_and_whole_numbers_as_axes():
    ax = js.plot.heatmap(made_up(np.zeros((3, 2)), case=[0, 1, 2], layout=["ring", "star"]))
    assert all(tick.is_integer() for tick in ax.get_xticks())
    assert [text.get_text() for text in ax.get_yticklabels()] == ["ring", "star"]


def test_a_derivative_within_its_error_is_drawn_as_zero():
    found = js.sweep(js.System(), coupling=[1e-5, 2e-5, 3e-5], gradients=True)
    slopes = found.d_efficiency_d_coupling
    found["d_efficiency_d_coupling_error"] = abs(slopes) * np.array([0.01, 0.5, np.inf])
    line = js.plot.curve(found, "d_efficiency_d_coupling").lines[0]
    np.testing.assert_array_equal(line.get_ydata(), [slopes[0], 0, np.nan])
    assert len(js.plot.result(found).axes) == 5  # the speeds, the efficiency and three slopes
