import numpy as np
import pytest
from matplotlib.collections import QuadMesh

import jaxstirling as js


@pytest.fixture(scope="module")
def cube():
    return js.sweep(
        js.System(),
        coupling=[6e-5, 0, 3e-5],
        load1=np.linspace(0, 4e-5, 4),
        load2=[0, 1e-5, 2e-5, 3e-5, 10],
    )


def meshes(figure):
    return [
        mesh
        for ax in figure.axes
        if ax.get_label() != "<colorbar>"
        for mesh in ax.collections
        if isinstance(mesh, QuadMesh)
    ]


def test_a_curve_a_map_and_slices(cube):
    line = cube.isel(load1=1, load2=[2])
    curve = js.plot.result(line).axes[1]
    np.testing.assert_equal(
        curve.lines[0].get_xydata().T, [[0, 3e-5, 6e-5], line.efficiency.values[[1, 2, 0], 0]]
    )
    regime, power = meshes(js.plot.result(cube.isel(coupling=0), "power"))
    np.testing.assert_equal(regime.get_array().data, cube.regime[0].T)
    np.testing.assert_equal(power.get_array().filled(np.nan), cube.power[0].T.values)
    assert len(meshes(js.plot.result(cube, "omega2"))) == 2 * 3


def test_two_starts_give_two_curves(cli):
    assert "2 start" in cli("sweep --coupling 0,3e-5,6e-5 --start drifting,locked -o x.nc").stdout
    both = js.load("x.nc")
    curves = {line.get_label(): line for line in js.plot.curve(both, "gain").lines}
    # In the paper locking gains about 7%, and at K = 3e-5 only the locked start has it.
    np.testing.assert_allclose(curves["locked start"].get_ydata(), [0, 7.2, 7.2], atol=0.1)
    np.testing.assert_allclose(curves["drifting start"].get_ydata(), [0, 0.9, 7.2], atol=0.1)
    assert not meshes(js.plot.result(both))
    assert "'lockd' is not one of" in cli("sweep --start drifting,lockd", status=2).stderr


def test_what_cannot_be_drawn_says_why(cube):
    with pytest.raises(ValueError, match="1 to 3 axes"):
        js.plot.result(cube.isel(coupling=0, load1=0, load2=0))
    with pytest.raises(ValueError, match="Did you mean 'power'"):
        js.plot.result(cube, "powr")
    with pytest.raises(ValueError, match="a map needs 2"):
        js.plot.heatmap(cube)


@pytest.mark.parametrize(
    "make",
    [
        lambda: js.sweep(js.System(), coupling=[0, 2e-5], start=["drifting", "locked"]),
        lambda: js.hysteresis(js.System(), coupling=[0, 6e-5], load2=[1e-5, 2e-5]),
        lambda: js.transitions(js.System(), load1=0, load2=[0, 3e-6, 9e-5]),
        lambda: js.locked_branch(js.System(), points=7),
        lambda: js.basins(
            js.System(coupling=2e-5), phase_difference=[0, 3], speed_difference=[0, 0.02]
        ),
        lambda: js.simulate(js.System(), np.linspace(0, 2000, 2001)),
    ],
)
def test_every_result_draws_with_labelled_axes(make):
    figure = js.plot.result(make())
    figure.canvas.draw()
    assert all(ax.has_data() and ax.get_ylabel() for ax in figure.axes)


@pytest.mark.parametrize(
    "axes", [{}, {"load2": [0, 1e-5, 10.5]}, {"load2": [0, 10], "load1": [0, 1]}]
)
def test_results_with_holes_or_fewer_variables(axes):
    result = js.sweep(js.System(), coupling=[0, 3e-5, 6e-5], **axes)
    whole = len(js.plot.result(result).axes)
    assert len(js.plot.result(result.where(result.converged & (result.coupling > 0))).axes) == whole
    for name in ("efficiency", "omega"):
        figure = js.plot.result(result[[name]])
        assert len(figure.axes) < whole
        assert any(result[name].long_name in ax.get_ylabel() for ax in figure.axes)


def test_other_results_with_holes_or_fewer_variables():
    loop = js.hysteresis(js.System(), coupling=[0, 6e-5])
    assert len(js.plot.result(loop.where(loop.converged & (loop.coupling > 0))).axes) == 2
    assert len(js.plot.result(loop[["efficiency"]]).axes) == 1
    states = {"phase_difference": [0, 1], "speed_difference": [0, 0.01]}
    basins = js.basins(js.System(), coupling=[0, 6e-5], **states)
    assert len(js.plot.result(basins.where(basins.converged)).axes) == 3
    with pytest.raises(ValueError, match="needs the variables locked_share"):
        js.plot.result(basins[["regime"]])
