import csv
import json
import os
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxstirling as js
from tests.oracle import DATA

STORED = {"coupling": [0, 3e-5, 6e-5], "load2": [1.2799e-5, 10]}


@pytest.fixture(scope="module")
def result():
    return js.sweep(js.System(), **STORED)


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
def test_every_kind_of_result_comes_back_identical(result, tmp_path, suffix):
    labelled = js.sweep(
        js.System(), grid=False, coupling=[0] * 4, start=["locked"] * 4
    ).assign_coords(note=("case", np.array(["=1+1", "nan", "'a\nb", "007"], object)))
    for original in (
        result,
        result.isel(load2=0),
        result.sel(engine=2),
        js.sweep(
            js.System(),
        ),
        labelled,
        js.hysteresis(js.System(), coupling=[0, 6e-5]),
        js.transitions(js.System(), load1=0, load2=[0, 1e-7]),
        js.basins(js.System(), coupling=[0, 6e-5], phase_difference=[0, 1], speed_difference=[0]),
    ):
        js.save(original, tmp_path / f"x{suffix}")
        xr.testing.assert_identical(js.load(tmp_path / f"x{suffix}"), original)


def test_the_csv_is_plain(result, tmp_path):
    js.save(result, tmp_path / "x.csv")
    with open(tmp_path / "x.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[7:15] == [
        "omega1",
        "omega2",
        "power",
        "heat",
        "efficiency",
        "regime",
        "error",
        "converged",
    ]
    assert [row["regime"] for row in rows] == ["drifting", "failed"] * 2 + ["locked", "failed"]
    assert float(rows[2]["omega2"]) == result.omega[1, 0, 1]


def test_a_failed_write_keeps_the_old_file(result, tmp_path, monkeypatch):
    path = tmp_path / "x.nc"
    path.write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"x\.nc: No space"):
        js.save(result, path)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("x.nc", "old")]


@pytest.fixture
def held_open(monkeypatch):
    """Windows refuses to replace x.csv, which a spreadsheet holds."""
    replace = os.replace

    def refusing(source, target):
        if os.path.basename(target) == "x.csv":
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)


def test_a_result_that_cannot_replace_the_old_file_is_kept(result, tmp_path, held_open):
    (tmp_path / "x.csv").write_text("old")
    for name in ("x-1.csv", "x-2.csv"):
        with pytest.raises(PermissionError, match=f"kept as .*{name}"):
            js.save(result, tmp_path / "x.csv")
        xr.testing.assert_identical(js.load(tmp_path / name), result)
    assert (tmp_path / "x.csv").read_text() == "old" and len(os.listdir(tmp_path)) == 3


def test_a_command_still_writes_its_other_files(cli, held_open):
    assert "x-1.csv" in cli("sweep --coupling 0,6e-5 -o x.csv --plot x.png", status=1).stderr
    assert sorted(os.listdir()) == ["x-1.csv", "x.png"]


def test_foreign_damaged_and_newer_files_are_refused(result, tmp_path):
    js.save(result.assign_attrs(format_version=99), tmp_path / "newer.nc")
    js.save(result, tmp_path / "x.csv")
    lines = (tmp_path / "x.csv").read_text().splitlines(keepends=True)
    for name, text in {
        "short.csv": [*lines[:-1], lines[-1][:50]],
        "cut.csv": [*lines[:-1], lines[-1][: lines[-1].rindex(",m") + 5]],
        "piece.csv": [lines[0].rpartition(",")[0] + ",other\n", *lines[1:]],
        "other.csv": "a\n1",
        "junk.nc": "x",
    }.items():
        (tmp_path / name).write_text("".join(text))
    problems = {
        "newer.nc": "upgrade",
        "short.csv": "row 7: this row was cut short",
        "cut.csv": "damaged",
        "piece.csv": "keep all metadata_piece columns",
        "other.csv": "no jaxstirling",
        "junk.nc": "damaged",
        "none.nc": "no such file",
    }
    for name, message in problems.items():
        with pytest.raises(ValueError, match=message):
            js.load(tmp_path / name)


def test_files_of_format_1_still_open_whole(result, tmp_path):
    stored = js.load(DATA / "format1" / "result.nc")
    xr.testing.assert_identical(js.load(DATA / "format1" / "result.csv"), stored)
    np.testing.assert_allclose(stored.omega, result.omega, rtol=2e-6)
    # One of the checkpoint's three chunks is missing, as after an interruption.
    folder = shutil.copytree(DATA / "format1" / "checkpoint", tmp_path / "checkpoint")
    with pytest.warns(UserWarning, match="did not compute .*unstable"):
        resumed = js.sweep(js.System(), checkpoint=folder, **STORED)
    assert resumed.members_resumed == 4
    for name in set(resumed) - set(stored):
        assert np.isnan(resumed[name].values.reshape(2, 3, -1)[:, [0, 2]]).all()
    assert resumed.unstable.values.flat[1] == 0
    for suffix in (".nc", ".csv"):
        xr.testing.assert_identical(saved(resumed, tmp_path / f"x{suffix}"), resumed)
    assert set(stored.variables) <= set(resumed.variables)
    np.testing.assert_allclose(resumed.omega, stored.omega, rtol=2e-6)
    assert js.load_rig(DATA / "format1" / "rig.toml").swing == 0.25


@pytest.mark.parametrize("version", ["format1", "format2", "format3"])
def test_stored_files_open_after_sorting(version, tmp_path):
    stored = js.load(DATA / version / "result.nc")
    xr.testing.assert_identical(js.load(DATA / version / "result.csv"), stored)
    read(DATA / version / "result.csv").sort_values("power").to_csv(tmp_path / "x.csv")
    xr.testing.assert_identical(js.load(tmp_path / "x.csv"), stored)


def test_a_large_network_of_format_2_opens():
    stored = js.load(DATA / "format2" / "long_header.csv")
    assert json.loads(stored.network) == np.random.default_rng(0).random((100, 3)).tolist()


def test_the_settings_stand_once_and_survive_dropping_failed_members(result, tmp_path):
    path = tmp_path / "x.csv"
    js.save(result, path)
    table = pd.read_csv(path)
    assert max(map(len, table.columns)) <= 255  # as an Excel table demands
    assert table.filter(like="metadata").astype(str).map(len).sum(axis=1).max() < 20
    table.dropna(subset=[*table.filter(like="metadata"), "power"]).to_csv(path)
    xr.testing.assert_allclose(js.load(path), result.isel(load2=[0]))
    assert js.load(path).attrs == result.attrs


def test_rows_pasted_from_another_result_get_a_warning(result, tmp_path):
    js.save(result.assign_attrs(start="locked"), tmp_path / "other.csv")
    js.save(result, tmp_path / "x.csv")
    with open(tmp_path / "x.csv", "a") as file:
        file.write((tmp_path / "other.csv").read_text().partition("\n")[2])
    with pytest.warns(UserWarning, match="one case"), pytest.warns(match="without its header"):
        assert js.load(tmp_path / "x.csv").sizes["case"] == 12


def read(path):
    return pd.read_csv(path, dtype=str)


def saved(result, path):
    js.save(result, path)
    return js.load(path)


@pytest.mark.parametrize("first", [".nc", ".csv"])
@pytest.mark.parametrize("second", [".nc", ".csv"])
def test_holes_stay_missing(result, tmp_path, first, second):
    noted = result.assign(note=result.regime.astype(str).astype(object))
    parts = [noted.isel(coupling=[0], load2=[0]), noted.isel(coupling=[1, 2], load2=[1])]
    parts = [saved(part, tmp_path / f"x{first}") for part in parts]
    joined = xr.concat(parts, "coupling", join="outer")
    for original in (joined, noted.where(noted.converged)):
        again = saved(original, tmp_path / f"y{second}")
        xr.testing.assert_equal(again, original)
        for name in ("regime", "converged", "steps", "note"):
            assert again[name].isnull().sum() == 3


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
def test_some_of_the_variables(result, tmp_path, suffix):
    for names in (["efficiency"], ["omega"], ["regime", "converged"]):
        xr.testing.assert_identical(saved(result[names], tmp_path / f"x{suffix}"), result[names])


def as_german_spreadsheet(table, path):
    table = table.assign(converged=table.converged.map({True: "WAHR", False: "FALSCH"}))
    table.to_csv(
        path, sep=";", decimal=",", index=False, float_format="%.15G", encoding="utf-8-sig"
    )


def as_tidied_by_hand(table, path):
    table = table.assign(steps=table.steps.map("{:,}".format)).rename(
        columns=lambda h: f"{h.upper()} "
    )
    path.write_text("Sweep of May\n\n" + table.to_csv(index=False).replace(",-1", ",−1"), "utf-8")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("x.csv", pd.DataFrame.to_csv),
        ("x.csv", as_german_spreadsheet),
        ("x.csv", as_tidied_by_hand),
        ("x.txt", lambda table, path: table.to_csv(path, sep="\t", encoding="utf-16")),
        ("x.xlsx", lambda table, path: table.to_excel(path, index=False)),
    ],
)
def test_rows_may_be_sorted_filtered_and_saved_again(result, tmp_path, name, write):
    result = result.isel(coupling=[1, 2, 0])  # the axis keeps its order
    js.save(result, tmp_path / "first.csv")
    table, rng = pd.read_csv(tmp_path / "first.csv"), np.random.default_rng(0)
    for count in (6, 4, 3, 1):
        rows = rng.permutation(6)[:count]
        write(table.iloc[rows], tmp_path / name)
        kept = result.steps.copy(data=np.isin(np.arange(6), rows).reshape(3, 2))
        again = js.load(tmp_path / name)
        expected = result.where(kept, drop=True).astype(float)
        xr.testing.assert_allclose(again.astype(float), expected, rtol=1e-14, atol=0)
        assert again.attrs == result.attrs


def test_columns_may_be_dropped_and_added_and_results_joined(result, tmp_path):
    path = tmp_path / "x.csv"
    js.save(result, path)
    table = pd.read_csv(path)
    table.drop(columns=["heat", "sigma"]).assign(twice=2 * table.power).to_csv(path)
    again = js.load(path)
    assert "heat" not in again
    np.testing.assert_allclose(again.twice, 2 * result.power)

    js.save(result.assign_attrs(start="locked"), path)
    pd.concat([table, pd.read_csv(path)]).to_csv(path)
    with pytest.warns(UserWarning, match="each is one case"):
        joined = js.load(path)
    assert list(joined["start"].values) == ["drifting"] * 6 + ["locked"] * 6
    np.testing.assert_allclose(joined.omega[6:], result.omega.values.reshape(6, 2))


@pytest.mark.parametrize("edges", [3, 300, 30_000])
def test_no_network_makes_a_cell_too_long(result, tmp_path, edges):
    network = json.dumps(np.random.default_rng(0).random((edges, 3)).tolist())
    js.save(result.assign_attrs(network=network), tmp_path / "x.csv")
    with open(tmp_path / "x.csv", newline="") as file:
        assert max(len(cell) for row in csv.reader(file) for cell in row) < 32_767
    read(tmp_path / "x.csv").iloc[3:].to_csv(tmp_path / "x.csv")
    assert js.load(tmp_path / "x.csv").attrs["network"] == network


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
@pytest.mark.slow
def test_results_that_are_no_datasets(tmp_path, suffix):
    path, system = tmp_path / f"x{suffix}", js.System(coupling=6e-5)
    average = js.average(system)
    stored = saved(average, path)
    np.testing.assert_equal(stored.omega.values, average.omega)
    np.testing.assert_equal(stored.final_theta.values, average.final_state.theta)
    assert stored.regime == js.Regime.LOCKED and "network" not in stored.attrs
    many = jax.tree.map(lambda leaf: np.stack([leaf] * 3), average)
    assert saved(many, path).omega.sizes == {"member": 3, "engine": 2}

    motion = js.simulate(system, np.linspace(0, 10, 5))
    np.testing.assert_equal(saved(motion, path).theta.values, motion.theta)
    many = jax.tree.map(lambda leaf: np.stack([leaf] * 3), motion)
    np.testing.assert_equal(saved(many, path).theta.values, many.theta)

    best = js.optimize_loads(system, max_iterations=2)
    np.testing.assert_equal(saved(best, path)["load"].values[:, 0], best.history["loads"])
    with pytest.raises(ValueError, match=r"ds\[\['power'\]\]"):
        js.save(stored.power, path)


@pytest.mark.parametrize("start", ["locked", js.State([0, 0.1], [0.07, 0.07])])
@pytest.mark.slow
def test_a_result_as_cases_keeps_its_start_and_network(cli, start):
    system = js.System(network=[[0, 2], [2, 0]])
    first = js.sweep(system, coupling=[0, 1.3e-5], start=start)
    js.save(first, "first.csv")
    read("first.csv").iloc[1:].to_csv("cases.csv", index=False)
    assert "start kept" in cli("sweep --cases cases.csv -o again.csv").stdout
    again = js.load("again.csv")
    assert (again.start, again.network) == (first.start, first.network)
    np.testing.assert_allclose(again.omega[0], first.omega[1], rtol=2e-6)
    cli("sweep --cases cases.csv --start drifting -o again.csv")
    assert js.load("again.csv").start == "drifting"


def test_any_result_of_an_earlier_run_is_kept_apart_from_the_new_ones(cli, result):
    js.save(result.assign(frictions=result.heat, speeds=result.omega), "first.csv")
    assert "Warning" not in cli("sweep --cases first.csv -o again.nc").stderr
    again = js.load("again.nc")
    assert {"input_frictions", "input_speeds2", "input_power"} <= set(again.coords)
    assert set(again) == set(result)
