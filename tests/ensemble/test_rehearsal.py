"""The whole way to a card and back, with the CPU standing in for it."""

import json
import os
import subprocess
import sys

import jax
import nbclient
import nbformat
import numpy as np
import pytest
import xarray as xr

import jaxstirling as js
from jaxstirling.ensemble.backends import local
from jaxstirling.runtime import devices
from jaxstirling.solve import driver
from tests.oracle import ROOT, assert_agree

AXIS = np.linspace(0, 6e-5, 32)
LINE = {"coupling": np.linspace(0, 6e-5, 400)}


@pytest.fixture(autouse=True)
def _rehearsing(monkeypatch):
    monkeypatch.setenv("JAXSTIRLING_REHEARSAL", "1")


@pytest.fixture
def passes(monkeypatch):
    """The processor and the number of members of each pass through the solver."""
    seen, real = [], driver._within_memory

    def noted(processor, problem, *rest):
        seen.append((processor.name, problem.batch.members))
        return real(processor, problem, *rest)

    monkeypatch.setattr(driver, "_within_memory", noted)
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(("highest", "points"), [(6e-5, 32), (8e-5, 8)])
def test_a_cube_that_reaches_into_chaos_and_stall(cli, passes, highest, points):
    names, axis = ("coupling", "load1", "load2"), np.linspace(0, highest, points)
    cli("sweep --device gpu -o cube.nc " + " ".join(f"--{x} 0:{highest}:{points}" for x in names))
    on_card = js.load("cube.nc")
    assert on_card.device == "1 x rehearsal"
    assert sum(members for name, members in passes if name == "rehearsal") == points**3
    assert 0 < sum(members for name, members in passes if name == "cpu") < points**3 / 5
    on_cpu = js.sweep(js.System(), device="cpu", **dict.fromkeys(names, axis))
    assert on_cpu.unstable.any()
    assert (on_cpu.regime == js.Regime.STALLED).any() == (highest > 7e-5)
    assert_agree(on_card, on_cpu)


def test_every_size_of_sweep_has_one_program_and_stiff_members_go_to_the_host(compilations):
    js.sweep(js.System(), coupling=[0, 1e-5], device="gpu")
    js.sweep(js.System(), friction=[0.1], device="cpu")
    compilations.clear()
    axes = LINE | {"friction": [1e-3, 2e-3]}
    assert_agree(js.sweep(js.System(), device="gpu", **axes), js.sweep(js.System(), **axes))
    assert js.sweep(js.System([0, 0]), friction=[1e-3, 0.1], device="gpu").converged.all()
    assert not compilations


def test_a_checkpoint_resumes_on_another_device(tmp_path):
    def run(device):
        return js.sweep(js.System(), device=device, checkpoint=tmp_path, chunk_size=50, **LINE)

    whole = run("gpu")
    for device in ("cpu", "gpu"):
        for path in sorted(tmp_path.glob("chunk-*"))[::2]:
            path.unlink()
        resumed = run(device)
        assert resumed.members_resumed == 200
        assert_agree(resumed, whole)


def test_small_work_stays_on_the_host_unless_a_card_is_named(passes):
    assert js.sweep(js.System(), **LINE).device == "1 x cpu"
    assert js.hysteresis(js.System(), load=[0, 1e-5]).device == "1 x cpu"
    assert {name for name, _ in passes} == {"cpu"}
    with devices.placed("gpu"):
        assert js.hysteresis(js.System(), load=[0, 1e-5]).device == "1 x rehearsal"


@pytest.fixture
def long_sweep(monkeypatch):
    """Chunks of which the last would take the cores far longer than a card needs to get ready."""
    monkeypatch.setattr(local, "_LOADING", 1e-3)
    for device in ("cpu", "gpu"):
        js.sweep(js.System(), device=device)
    axes = {"coupling": AXIS + 3e-5, "load1": AXIS / 2, "load2": AXIS / 2}
    return axes | {"start": "locked", "chunk_size": 128}


def test_a_card_joins_a_long_sweep(long_sweep):
    together = js.sweep(js.System(), **long_sweep)
    assert together.device == "1 x cpu + 1 x rehearsal"
    assert_agree(together, js.sweep(js.System(), device="cpu", **long_sweep), share=0.999)


@pytest.mark.parametrize("after", [0, 2])
def test_a_card_that_fails_unasked_costs_only_time(long_sweep, monkeypatch, after):
    real, calls = driver._within_memory, []

    def failing(processor, *rest):
        calls.append(processor.is_card)
        if processor.is_card and sum(calls) > after:
            raise jax.errors.JaxRuntimeError("INTERNAL: the driver is too old")
        return real(processor, *rest)

    monkeypatch.setattr(driver, "_within_memory", failing)
    with pytest.warns(RuntimeWarning, match="goes on without rehearsal.*too old"):
        found = js.sweep(js.System(), **long_sweep)
    xr.testing.assert_allclose(found, js.sweep(js.System(), device="cpu", **long_sweep))
    with pytest.raises(jax.errors.JaxRuntimeError, match="too old"):
        js.sweep(js.System(), device="gpu")


def test_the_benchmark_compares_both_and_tells_when_they_disagree(monkeypatch, cli):
    found = json.loads(cli("benchmark --members 256 --json").stdout)
    assert found["agree"]
    assert found["accelerator"]["device"] == "1 x rehearsal"
    assert found["cpu"]["first_call"] > 0 < found["cpu"]["later_call"]
    assert json.loads(cli("benchmark --members 64 --device cpu --json").stdout)["agree"] is None

    real = driver._within_memory

    def off(processor, *rest):
        solution = real(processor, *rest)
        solution.performance.heat[...] *= 1 + 1e-4 * processor.is_card
        return solution

    monkeypatch.setattr(driver, "_within_memory", off)
    assert "DO NOT agree" in cli("benchmark --members 256", status=1).stdout


def test_a_mistaken_setting_is_refused(monkeypatch):
    monkeypatch.setenv("JAXSTIRLING_REHEARSAL", "yes")
    with pytest.raises(ValueError, match="JAXSTIRLING_REHEARSAL must be 1"):
        js.sweep(js.System())


@pytest.mark.slow
def test_gradients():
    axes = {"coupling": AXIS[::2], "load2": AXIS[::2] / 2, "gradients": True}
    on_card, on_cpu = (js.sweep(js.System(), device=each, **axes) for each in ("gpu", "cpu"))
    assert_agree(on_card, on_cpu)
    close = np.isclose(on_card.d_efficiency_d_load, on_cpu.d_efficiency_d_load, 1e-4, 1e-4)
    assert close.mean() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("engines", [3, 6])
def test_a_network_with_more_slow_members_than_the_host_takes(engines, passes):
    ring = js.System(np.linspace(0, 5e-5, engines), network="ring")
    on_card, on_cpu = (js.sweep(ring, device=each, **LINE) for each in ("gpu", "cpu"))
    assert [name for name, _ in passes[:2]] == ["rehearsal", "cpu"]
    assert not (on_card.regime == js.Regime.FAILED).any()
    assert_agree(on_card, on_cpu, share=0.9)


TWO_CARDS = """
import sys, jax, numpy as np, jaxstirling as js
from jaxstirling.runtime import programs
card, host = jax.devices()
js.save(js.sweep(js.System(), coupling=np.linspace(0, 6e-5, 400), device="gpu"), sys.argv[1])
print(js.sweep(js.System(), device="gpu:1").device)

def where(array):
    return {card: "card", host: "host"}[array.devices().pop()]

one = js.System([1e-5])
print(where(js.average(one).omega), where(js.simulate(one, [0, 1]).omega))
with jax.default_device(card):
    print(where(js.average(one).omega), where(js.simulate(one, [0, 1]).omega))
placed = js.System(jax.device_put(np.array([1e-5]), card))
print(where(js.average(placed).omega), where(js.average(jax.device_put(one, card)).omega))
"""


@pytest.mark.slow
def test_two_cards_and_where_small_work_runs(tmp_path):
    run = subprocess.run(
        [sys.executable, "-c", TWO_CARDS, tmp_path / "x.nc"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    expected = ["1 x rehearsal", "host host", "card card", "card card"]
    assert run.stdout.splitlines() == expected, run.stderr
    assert js.load(tmp_path / "x.nc").device == "2 x rehearsal"
    assert_agree(js.load(tmp_path / "x.nc"), js.sweep(js.System(), **LINE))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["3-ensemble", "4-gradients"])
def test_the_notebooks_run_their_part_for_a_card(name, monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    nbclient.execute(notebook, cwd=ROOT)
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    (line,) = [each.text for each in outputs if "1 x rehearsal" in each.get("text", "")]
    assert float(line.partition("%")[0].split()[-1]) > 99
