"""Schedules, noise and Lyapunov exponents in commands and sweeps."""

import json

import jax
import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.cli.simulate import schedule_of
from jaxstirling.cli.summary import census
from jaxstirling.ensemble.members.family import family_of
from tests import oracle

LOCKED, DRIFTING, _ = json.loads((oracle.DATA / "lyapunov.json").read_text(encoding="utf-8"))
RIG = f"--rig {oracle.EXAMPLES / 'rig.toml'} --delta-t 10 --engines 2"


def test_steps_and_ramps():
    changes = ["load2=3e-5@400:600", "load=1e-5@100", "delta-t=1/20@0:1000"]
    schedule = schedule_of(changes, family_of(js.System()), 2000)
    np.testing.assert_allclose(schedule(50.0).loads, js.System().loads)
    np.testing.assert_allclose(schedule(500.0).loads, [1e-5, 2e-5])
    np.testing.assert_allclose(schedule(500.0).engine.delta_t, (1 / 29.3 + 1 / 20) / 2)


def test_noise_with_a_seed_and_a_view(cli):
    cli("simulate --noise 1e-12 --seed 3 -o noisy.csv --plot loop.png --view pv")
    expected = js.simulate(
        js.System(), np.linspace(0, 2000, 2001), noise=1e-12, key=jax.random.key(3)
    )
    np.testing.assert_array_equal(js.load("noisy.csv")["pressure"], expected.pressure)
    cli("plot noisy.csv --variable section")


def test_the_command_gives_the_spectrum(cli):
    found = json.loads(cli("lyapunov --coupling 1.6e-5 --start locked -o found.csv --json").stdout)
    np.testing.assert_allclose(found["exponents"], LOCKED["exponents"], rtol=0, atol=5e-6)
    np.testing.assert_array_equal(js.load("found.csv")["lyapunov"], found["exponents"])
    assert cli("lyapunov").stdout.startswith("No chaos")
    assert "--max-steps" in cli("lyapunov --max-steps 1").stderr
    js.save(js.lyapunov(js.System(coupling=1.6e-5), "locked"), "same.nc")
    np.testing.assert_array_equal(js.load("same.nc")["lyapunov"], found["exponents"])


def test_a_sweep_tells_chaos_from_a_small_budget(cli):
    axes = "--coupling 0,1.6e-5 --load2 1.2799e-5,2e-5,3e-5,4e-5,10"
    printed = cli(f"sweep {axes} --lyapunov --max-steps 2000 -o map.csv --checkpoint kept").stdout
    assert "did not settle, and are not chaotic" in printed
    result = js.load("map.csv")
    found = result["lyapunov"].isel(coupling=1, load2=0)
    np.testing.assert_allclose(found, DRIFTING["exponents"], rtol=0, atol=5e-6)
    assert (result["lyapunov_converged"] == (result["load2"] < 1)).all()
    assert "lyapunov" in cli(f"sweep {axes} --max-steps 2000 --checkpoint kept", 2).stderr

    result["chaotic"][1, 0] = True
    entries, lines = census(result)
    assert entries["chaotic"] == 1
    assert any(line.startswith("  1 chaotic") for line in lines)
    marks = {line.get_label(): line.get_xydata() for line in js.plot.regimes(result).lines}
    np.testing.assert_allclose(marks["chaotic"], [[1.6e-5, 1.2799e-5]])
    assert len(marks["not converged"]) == entries["unconverged"] - 1
    assert js.plot.result(result, "lyapunov3").axes[-1].get_ylabel() == "Lyapunov exponent 3"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate --change coupling=1e-5", "NAME=VALUE@TIME"),
        ("simulate --change couplng=1e-5@3", "Did you mean"),
        ("simulate --change friction=-1@3", "friction must be"),
        ("simulate --change load=0@5000", "within the run"),
        ("simulate --change load=0@0:900 --change load1=0@500", "overlap"),
        (f"simulate {RIG} --change delta-t=5@1", "only loads and the coupling"),
        ("simulate --seed 1", "without --noise"),
        ("simulate --view pv", "without --plot"),
        ("lyapunov --count 5", "at most 4"),
        ("sweep --lyapunov 0", "lyapunov must be"),
        ("sweep --coupling 0,1e-5 --variable lyapunov --plot map.png", "give --lyapunov"),
    ],
)
def test_bad_input(cli, line, message):
    assert message in cli(line, 2).stderr
