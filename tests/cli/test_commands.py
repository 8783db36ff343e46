import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxstirling as js
from jaxstirling.cli import COMMANDS
from tests.oracle import DATA, EXAMPLES, ROOT


def summary(cli, line):
    return json.loads(cli(f"{line} --json").stdout, parse_constant=pytest.fail)


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_sweep_with_its_files_and_advice(cli):
    run = cli("sweep --load2 -1e-5,0,10 --coupling 0:6e-5:3 --max-steps 1e3 -o x.nc --plot x.png")
    assert js.load("x.nc").regime.dims == ("load2", "coupling")
    assert "%" not in run.stderr
    assert "3 failed" in run.stdout
    assert "--max-steps" in run.stdout
    assert "Check the size of their loads" in run.stdout
    cli("plot x.nc -o y.png --variable power")
    assert is_png("x.png")
    assert is_png("y.png")


def test_only_a_terminal_gets_a_progress_line_and_no_text_runs_into_it(cli, monkeypatch):
    line = "sweep --coupling 0,6e-5"
    assert not cli(line).stderr
    monkeypatch.setattr("jaxstirling.runtime.progress._is_watched", lambda: True)
    assert not cli(f"{line} --quiet").stderr
    run = cli(line)
    first, *_, wiped = run.stderr.strip("\r").split("\r")
    assert first.startswith("sweep") and wiped.isspace()
    assert run.output.rindex("sweep") < run.output.index("2 members")
    assert "\rWarning: the motion left" in cli("simulate --load1 10").stderr


def test_cases_with_starts_and_other_columns(cli):
    shutil.copy(DATA / "pairs.csv", ".")
    assert summary(cli, "sweep --cases pairs.csv -o out.csv")["unconverged"] == 0
    table = pd.read_csv("out.csv")
    assert (table["regime"] == table["input_regime"]).all()
    np.testing.assert_allclose(table["efficiency"], table["input_efficiency"], rtol=3e-6)


def test_text_from_a_table_stays_text(cli):
    Path("cases.csv").write_text(
        "=name;K;Load 2 (-)\n=HYPERLINK(1);6e-5;1,2799e-5\n-x;0;0\n@y;0;0\n"
    )
    cli("sweep --cases cases.csv -o out.csv")
    with open("out.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["'=name"] for row in rows] == ["'=HYPERLINK(1)", "'-x", "'@y"]
    assert float(rows[0]["efficiency"]) == pytest.approx(7.772582885e-5, rel=1e-6)
    assert js.load("out.csv")["=name"].values[1] == "-x"


@pytest.mark.slow
def test_networks_and_loads_from_files(cli):
    Path("loads.txt").write_text("load\n1.79e-5\n3.33e-5\n0\n")
    Path("edges.txt").write_text("1 2\n2 3\n")
    for source in (
        "--loads loads.txt --network edges.txt",
        "--engines 3 --loads 1.79e-5,3.33e-5,0 --network chain",
    ):
        cli(f"sweep {source} --load3 5.05e-6 --coupling 2e-6 -o x.nc")
        np.testing.assert_allclose(
            js.load("x.nc").omega, [0.06445353996, 0.04952488424, 0.07690455753], rtol=3e-6
        )


def test_simulate(cli):
    facts = summary(cli, "simulate --coupling 1e-5 -o m.csv")
    expected = js.simulate(js.System(coupling=1e-5), np.linspace(0, 2000, 2001)).omega
    np.testing.assert_allclose(js.load("m.csv").omega, expected)
    np.testing.assert_allclose(facts["omega"], expected[-1])
    assert "left the model's range" in cli("simulate --load1 10").stderr


@pytest.mark.slow
def test_optimize(cli):
    facts = summary(
        cli,
        "optimize --coupling 5e-5,6e-5 --start locked --starts 2 "
        "--fixed load1 --bounds 0:1e-4 -o h.nc --plot h.png",
    )
    assert [run["stopped"] for run in facts["runs"]] == ["optimum"] * 4
    assert facts["total_load"] == pytest.approx(8.4169e-5, rel=1e-3)
    assert js.load("h.nc").sizes["run"] == 4
    assert is_png("h.png")


@pytest.mark.slow
def test_the_bifurcation_commands(cli):
    changes = summary(cli, "hysteresis --coupling 0:6e-5:4")["changes"]
    assert [(c["direction"], c["to"], c["first"]) for c in changes] == [
        ("forward", "locked", 6e-5),
        ("backward", "drifting", 0),
    ]
    assert summary(cli, "transitions --load1 0 --load2 4e-6")["status"] == "bistable"
    assert summary(cli, "basins --coupling 6e-5 --speed-difference -0.01,0.01")["shares"] == [
        {"locked_share": 1}
    ]
    stall = summary(cli, "stall")
    assert stall["delta_t_top_hot"]["value"] == pytest.approx(-5.32902e-3, rel=1e-5)


@pytest.mark.slow
def test_the_bifurcation_commands_on_three_engines(cli):
    three, rough = "--loads 1.535e-5,2.851e-5,4.325e-6", "--rtol 1e-3 --max-steps 2e4"
    clusters = summary(cli, f"hysteresis {three} {rough} --coupling 0,1e-4")["clusters"]
    assert clusters == {"forward": [3, 1], "backward": [1, 3]}
    (share,) = summary(cli, f"basins {three} {rough} --coupling 2e-5 --samples 64")["shares"]
    assert 0 < share["locked_share_error"] < share["locked_share"] < 1


@pytest.mark.slow
def test_the_paper(cli):
    printed = summary(cli, "paper -o out")
    claims = printed["claims"]
    assert printed["folder"] == "out"
    assert set(claims[0]) >= {"claim", "paper", "computed", "verdict"}
    assert [claim["claim"] for claim in claims if claim["verdict"] != "agrees"] == [
        "The forward process is locked at K = 4.1522e-05",
        "The total load of highest efficiency",
        "The highest efficiency",
    ]
    assert "7.23%" in claims[0]["computed"]
    assert all(is_png(f"out/fig{number}.png") for number in (2, 3, 4))
    for panel in ("2a", "2b", "2c", "2d", "3a", "3b", "4a", "4b", "4c"):
        assert len(pd.read_csv(f"out/fig{panel}.csv").dropna()) >= 100


@pytest.mark.slow
def test_from_bench_data_to_the_best_load(cli):
    cli("examples -o .")
    fitted = summary(cli, "fit synthetic_speeds.csv --rig rig.toml --weighted")
    for name, truth in (("swing", 0.18), ("lag", 0.012)):
        assert abs(fitted["values"][name] - truth) < 3 * fitted["uncertainties"][name]
    assert js.load_rig("rig-fitted.toml").swing == fitted["values"]["swing"]
    assert is_png("rig-fitted.png")
    report = cli("optimize --rig rig-fitted.toml --engines 1 --delta-t 20 --plot best.png").stdout
    assert all(text in report for text in ("no efficiency", "N m", " W"))
    cli("sweep --rig rig.toml --engines 1 --delta-t 20 --swing 0.18 --lag 0.012,0.02 -o x.csv")
    assert (js.load("x.csv").swing, js.load("x.csv").lag.units) == (0.18, "s")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep --coupling 0:1e-5:0", "--coupling"),
        ("sweep --coupling 0:1e-5", "first:last:count"),
        ("sweep --coupling ''", "--coupling"),
        ("sweep --load1 nan", "load1 must be finite"),
        ("sweep --friction -1", "friction"),
        ("sweep --delta-t 0,2", "delta_t"),
        ("sweep --rtol 1e-17", "rtol"),
        ("sweep --engines 0", "--engines must be from 1"),
        ("swep", "Did you mean 'sweep'"),
        ("sweep --cases cases.csv --load1 0,1", "--load1 takes one number with --cases"),
        ("sweep --copling 1", "--coupling"),
        ("sweep --coupling 0:1:1e12", "limit"),
        ("sweep --coupling 0:1:1e4 --load1 0:1:1e4 --load2 0:1:1e4", "limit"),
        ("sweep -o nowhere/x.nc", "does not exist"),
        ("sweep -o x.txt", ".nc or .csv"),
        ("sweep --plot x.png", "--plot needs"),
        ("sweep --device tpu:3", "not available"),
        ("simulate --device tpu:3", "not available"),
        ("sweep --engines 2 --load3 0", "load3"),
        ("sweep --engines 3 --loads 0,0", "3, but there are 2 loads"),
        ("sweep --loads none.csv", "none.csv"),
        ("sweep --network rnig", "ring"),
        ("sweep --inertia 1", "--rig"),
        ("sweep --rig rig.toml", "delta_t is missing"),
        ("sweep --rig rig.toml --delta-t 10 --sigma 1", "sigma"),
        ("sweep --cases cases.csv -o cases.csv", "also an input"),
        ("sweep --cases cases.csv --coupling 1", "both as an option"),
        (
            "sweep --cases typo.csv",
            "column 2 ('frcition'): unknown parameter. Did you mean 'friction'",
        ),
        ("sweep --cases bad.csv", "bad.csv, row 3, column 1 ('friction')"),
        ("simulate --coupling 0,1", "one number"),
        ("simulate --duration -1", "duration"),
        ("optimize --bounds 2:1", "impossible bounds"),
        ("optimize --rig rig.toml --delta-t 10 --objective efficiency", "no efficiency"),
        ("hysteresis", "give an axis"),
        ("transitions --engines 1", "pair of engines or more"),
        ("basins --engines 3 --phase-difference 0,1", "samples"),
        ("plot cases.csv", "no jaxstirling result"),
        ("paper -o cases.csv", "cannot write"),
        ("fit cases.csv --rig rig.toml", "no column for delta_t"),
    ],
)
def test_bad_input_exits_with_2_before_computing(cli, line, message, no_computing):
    shutil.copy(EXAMPLES / "rig.toml", ".")
    for name, text in {
        "cases": "coupling\n0",
        "typo": "coupling,frcition\n0,1",
        "bad": "friction\n1\n-1",
    }.items():
        Path(f"{name}.csv").write_text(text)
    run = cli(line, 2)
    assert message in run.stderr
    assert not run.stdout


def test_the_guard_against_computing_stops_a_compiled_kernel(cli, request):
    cli("sweep")
    request.getfixturevalue("no_computing")
    with pytest.raises(RuntimeError, match="host-to-device"):
        cli("sweep")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_explained(cli, name):
    assert f"jaxstirling {name}" in (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    assert "--json" in cli(f"{name} --help").stdout


@pytest.mark.slow
def test_the_summary_shows_what_was_read(cli):
    Path("loads.csv").write_text(",engine,load\n0,rear,1e-6\n1,front,2e-6\n")
    Path("edges").write_text("front rear")
    line = "sweep --loads loads.csv --network edges --coupling 6e-5"
    assert summary(cli, line)["read"] == cli(line).stdout.splitlines()[:2]
    assert "2 loads (1e-06, 2e-06); engine from column 2" in cli(line).stdout
    assert "rear is engine 1, front is engine 2" in cli(line).stdout
