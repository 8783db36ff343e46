"""Networks as an axis of a sweep."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxstirling as js
import jaxstirling.plot

# A pair's networks differ only in their one weight, so that one program serves them all.
WEAK, STRONG = [[0, 0.25], [0.25, 0]], np.array([[0, 2], [2, 0]])
NETWORKS = ["chain", WEAK, STRONG]
AXES = {"coupling": [1e-5, 2e-5], "network": NETWORKS, "load1": [1e-6, 2e-6]}


@pytest.fixture(scope="module")
def result():
    return js.sweep(js.System(), ["drifting", "locked"], **AXES)


def test_each_network_gives_what_it_does_alone(result):
    assert result.omega.dims == ("coupling", "network", "load1", "start", "engine")
    assert result.network.values.tolist() == ["chain", "network 2", "network 3"]
    assert json.loads(result.networks)["network 2"] == "[[1, 2, 0.25]]"
    for place, network in enumerate(NETWORKS):
        alone = js.sweep(js.System(), ["drifting", "locked"], **AXES | {"network": network})
        xr.testing.assert_equal(result.isel(network=place, drop=True), alone)
    assert len(np.unique(result.power[0, :, 0, 0])) == 3


def test_a_dict_names_them_and_a_table_comes_first():
    cases = pd.DataFrame({"coupling": [1e-5, 4e-5]})
    ds = js.sweep(js.System(), cases=cases, network={"plain": "chain", "weak": WEAK})
    assert ds.power.dims == ("case", "network")
    assert float(ds.power.sel(case=0, network="plain")) == pytest.approx(
        float(ds.power.sel(case=1, network="weak")), rel=1e-6
    )


def test_a_sweep_on_one_given_network_reports_its_progress(capsys):
    js.sweep(js.System(), network="chain", progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", ["nc", "csv"])
def test_it_is_saved_loaded_and_drawn(result, tmp_path, suffix):
    js.save(result, path := tmp_path / f"networks.{suffix}")
    xr.testing.assert_identical(loaded := js.load(path), result)
    ax = js.plot.result(loaded.isel(load1=0, start=0)).axes[0]
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(result.network.values)


def test_the_command_does_not_take_its_rows_for_one_network(result, cli):
    js.save(result, "networks.csv")
    assert "column of networks" in cli("sweep --cases networks.csv", 2).output


def test_a_checkpoint_resumes_and_knows_its_networks(tmp_path):
    whole = js.sweep(js.System(), **AXES, checkpoint=tmp_path)
    (tmp_path / "network-2" / "chunk-000000.npz").unlink()
    again = js.sweep(js.System(), **AXES, checkpoint=tmp_path)
    assert again.members_resumed == 8
    xr.testing.assert_equal(whole, again)
    for other in (NETWORKS[:2], ["chain", STRONG, WEAK], "chain"):
        with pytest.raises(ValueError, match="other settings"):
            js.sweep(js.System(), **AXES | {"network": other}, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"network": []}, "network is empty"),
        ({"network": ["ring", "ring"]}, "each network once"),
        ({"network": ["ring", "rign"]}, "rign"),
        ({"network": ["ring", np.zeros((3, 3))]}, "3"),
        ({"network": ["ring", "star"], "grid": False}, "cannot be zipped"),
        ({"network": ["ring", "star"], "gradients": ["edge_weight"]}, "need one network"),
    ],
)
def test_bad_input_is_refused_before_any_is_run(keywords, message, no_computing):
    with pytest.raises(ValueError, match=message):
        js.sweep(js.System(), **keywords)
