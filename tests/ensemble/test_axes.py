import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxstirling as js
from jaxstirling.cli.shared_options import parse_axis

SYSTEM = js.System()
COUPLINGS = [5e-5, 6e-5, 7e-5]
LOADS = np.random.default_rng(0).uniform(0, 5e-6, (4, 2))
DRAWS = xr.DataArray(LOADS, {"draw": [7, 3, 5, 1]}, ("draw", "engine"))
TABLE = pd.DataFrame({"load1": LOADS[:, 0], "load2": LOADS[:, 1]}, pd.Index([*"dbca"], name="run"))


@pytest.fixture(scope="module")
def expected():
    """The power of each draw at each coupling, from plain lists."""
    each = [js.sweep(js.System(loads), coupling=COUPLINGS).power for loads in LOADS]
    return np.array(each)


def test_arrays_are_broadcast_by_the_names_of_their_dimensions(expected):
    first, second = DRAWS[:, 0], DRAWS[::-1, 1]  # labels, and not places, pair them
    found = js.sweep(SYSTEM, load1=first, coupling=COUPLINGS, load2=second)
    assert found.power.dims == ("draw", "coupling") and found.load2.dims == ("draw",)
    np.testing.assert_allclose(found.power.sel(draw=DRAWS.draw), expected, rtol=1e-9)

    everywhere = xr.DataArray(np.tile(COUPLINGS, (4, 1)).T, dims=("k", "draw"))
    found = js.sweep(SYSTEM, load=DRAWS.T[::-1].assign_coords(engine=[2, 1]), coupling=everywhere)
    np.testing.assert_allclose(found.power, expected, rtol=1e-9)
    np.testing.assert_equal(found["load"].values, LOADS)
    one = js.sweep(SYSTEM, load=DRAWS[0], coupling=COUPLINGS)
    np.testing.assert_allclose(one.power, expected[0], rtol=1e-9)


def test_an_axis_of_an_earlier_result_is_a_plain_list():
    earlier = js.sweep(SYSTEM, coupling=6e-5, load2=[0, 1e-6])
    found = js.sweep(SYSTEM, load1=2 * earlier.load2, coupling=xr.DataArray(COUPLINGS))
    assert found.identical(js.sweep(SYSTEM, load1=[0, 2e-6], coupling=COUPLINGS))


def test_a_hysteresis_steps_an_array_as_a_list():
    steps = xr.DataArray(COUPLINGS, dims="k")
    loop = js.hysteresis(SYSTEM, "locked", load=DRAWS, coupling=steps, step="coupling")
    assert loop.power.dims == ("direction", "coupling", "draw")
    swept = js.sweep(SYSTEM, coupling=COUPLINGS, load=DRAWS)
    np.testing.assert_allclose(loop.power.sel(direction="backward"), swept.power, rtol=3e-6)
    with pytest.raises(ValueError, match="no other axis shares"):
        js.hysteresis(SYSTEM, coupling=steps, load1=steps / 10)


def test_a_table_of_cases_keeps_its_index_and_its_labels(expected):
    table = TABLE.assign(start="locked", power=[*"wxyz"])
    found = js.sweep(SYSTEM, cases=table, coupling=COUPLINGS)
    np.testing.assert_allclose(found.power, expected, rtol=3e-6)
    assert found.power.to_pandas().index.tolist() == [*"dbca"]
    assert found.input_power.sel(run="b") == "x"
    for columns in (js.sweep(SYSTEM, **TABLE), js.sweep(SYSTEM, grid=False, **TABLE)):
        assert columns.power.to_series().index.tolist() == [*"dbca"]

    by_coupling = TABLE.set_index(pd.Index([6e-5] * 4, name="coupling"), append=True)
    found = js.sweep(SYSTEM, cases=by_coupling).power.to_series()
    assert found.index.tolist() == by_coupling.index.tolist()
    np.testing.assert_allclose(found, expected[:, 1], rtol=1e-9)


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
def test_such_sweeps_are_saved_and_loaded(tmp_path, suffix):
    path = tmp_path / f"x{suffix}"
    dated = TABLE.set_axis(pd.date_range("2026-01-01", periods=4, unit="ns"))
    for given in (
        {"load": DRAWS, "coupling": COUPLINGS},
        {"load1": DRAWS.drop_vars("draw").rename(engine="side"), "coupling": 6e-5},
        {"cases": TABLE.assign(**{"my note": ["a", None, "=b", "c"]}), "coupling": COUPLINGS},
        {"cases": dated, "coupling": 6e-5},
        {"cases": TABLE.set_axis([2, 2, 0, 9]), "coupling": 6e-5},
    ):
        js.save(found := js.sweep(SYSTEM, **given), path)
        xr.testing.assert_identical(js.load(path), found)
    levels = pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["rig", "trial"])
    js.save(found := js.sweep(SYSTEM, cases=TABLE.set_axis(levels), coupling=6e-5), path)
    xr.testing.assert_identical(js.load(path).set_index(case=["rig", "trial"]), found)


def test_a_checkpoint_knows_the_dimensions_but_not_the_labels(tmp_path):
    square = xr.DataArray(LOADS[:2], dims=("a", "b"))
    given = {"coupling": 6e-5, "checkpoint": tmp_path, "load1": square}
    first = js.sweep(SYSTEM, **given, load2=square)
    again = js.sweep(SYSTEM, **given, load2=square.assign_coords(a=[4, 5]))
    assert again.members_resumed == 4
    np.testing.assert_equal(again.power.values, first.power.values)
    with pytest.raises(ValueError, match="other settings: broadcasting"):
        js.sweep(SYSTEM, **given, load2=xr.DataArray(LOADS[:2], dims=("b", "a")))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"load1": DRAWS[:, 0], "load2": DRAWS[:3, 1]}, "labels along 'draw' that another"),
        ({"load1": DRAWS[:, 0], "load2": xr.DataArray([0, 0], dims="draw")}, "do not broadcast"),
        ({"load": DRAWS[:, :1]}, "the system has 2 engines"),
        ({"coupling": DRAWS}, "no dimension 'engine'"),
        ({"load": DRAWS, "load2": 0}, "load2 is given twice"),
        ({"load": DRAWS.rename(draw="friction")}, "'friction' has the name of a parameter"),
        ({"load": DRAWS.rename(draw="power")}, "'power' has the name of a result"),
        ({"load1": LOADS}, "name them in an xarray.DataArray"),
        ({"cases": TABLE, "load1": 0}, "load1 is given twice"),
        ({"cases": TABLE.assign(start="locked"), "start": "locked"}, "start is given twice"),
        ({"cases": TABLE.assign(copling=0)}, "Did you mean 'coupling'"),
        ({"cases": TABLE.assign(load3=0)}, "numbered 1 to 2"),
        ({"cases": TABLE.assign(coupling=[0, None, 0, 0])}, "no coupling in the row 'b'"),
        ({"cases": TABLE[:0]}, "is empty"),
        ({"cases": TABLE[[]]}, "no column of cases is a parameter"),
        ({"cases": "cases.csv"}, "must be a pandas.DataFrame"),
        ({"start": TABLE}, "as cases="),
    ],
)
def test_bad_axes_are_refused(no_computing, given, message):
    with pytest.raises(ValueError, match=message):
        js.sweep(SYSTEM, **given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"coupling": (0, 6e-5, 64)}, r"np.linspace\(0, 6e-05, 64\)"),
        ({"conductance": (1, 20, 10)}, r"np.linspace\(1, 20, 10\)"),
        (dict(TABLE.reset_index(drop=True)), "give the table as cases="),
        ({"cases": TABLE.assign(K=1e-5)}, "carried along as labels: K"),
    ],
)
def test_likely_slips_get_a_warning(given, message):
    with pytest.warns(UserWarning, match=message) as caught:
        js.sweep(SYSTEM, max_steps=1, **given)
    assert caught[0].filename == __file__


def test_log_spaced_axes():
    np.testing.assert_allclose(parse_axis("1e-6:1e-4:3:log"), [1e-6, 1e-5, 1e-4])
    np.testing.assert_allclose(parse_axis("-8:-1:4:log"), [-8, -4, -2, -1])
    with pytest.raises(ValueError, match="neither may be 0"):
        parse_axis("0:1e-4:3:log")


def test_states_are_an_axis_of_starts(tmp_path):
    starts = js.State(np.array([[0.0, 0], [0, 3]]), np.array([[0.075, 0.075], [0.1, 0.05]]))
    each = [js.State(*parts) for parts in zip(*starts, strict=True)]
    found = js.sweep(js.System(), starts, coupling=[2e-5, 6e-5], checkpoint=tmp_path / "kept")
    assert found.regime.dims == ("coupling", "start")
    assert found.regime.values[0].tolist() == [js.Regime.LOCKED, js.Regime.DRIFTING]
    for number, start in enumerate(each):
        alone = js.sweep(js.System(), start, coupling=[2e-5, 6e-5])
        np.testing.assert_allclose(found.omega.sel(start=number), alone.omega, rtol=1e-9)
    zipped = js.sweep(js.System(), each, coupling=[2e-5, 6e-5], grid=False)
    np.testing.assert_allclose(zipped.power, np.diag(found.power), rtol=1e-9)
    np.testing.assert_array_equal(zipped.start_omega, starts.omega)
    for name in ("starts.nc", "starts.csv"):
        js.save(found, tmp_path / name)
        assert js.load(tmp_path / name).identical(found)
    with pytest.raises(ValueError, match="start_"):
        js.sweep(js.System(), each[::-1], coupling=[2e-5, 6e-5], checkpoint=tmp_path / "kept")
    with pytest.raises(ValueError, match="either names or States"):
        js.sweep(js.System(), ["locked", each[0]])
    with pytest.raises(ValueError, match=r"\(start, 2\), got shapes \(2, 3\)"):
        js.sweep(js.System(), js.State(np.zeros((2, 3)), np.zeros((2, 3))))
