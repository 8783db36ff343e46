import dataclasses
import os
import re
import subprocess
import sys
import types

import diffrax
import jax
import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.ensemble.backends.local import Chunk
from jaxstirling.model.dynamics import Batch
from jaxstirling.model.starts import checked_start
from jaxstirling.runtime import devices, programs
from jaxstirling.solve import driver
from jaxstirling.solve.options import Options
from jaxstirling.solve.pool import map_members

COUPLINGS = np.linspace(0, 6e-5, 101)


@pytest.mark.slow
def test_all_devices_share_a_grid_that_does_not_divide_evenly(tmp_path):
    code = """
import sys, numpy as np, jaxstirling as js
from jaxstirling.runtime import programs
js.save(js.sweep(js.System(), coupling=np.linspace(0, 6e-5, 101)), sys.argv[1])
print(sorted(key.device.id for key in programs._compiled))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "x.nc"],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.stdout.strip() == "[0, 1, 2]", run.stderr
    np.testing.assert_allclose(
        js.load(tmp_path / "x.nc").omega, js.sweep(js.System(), coupling=COUPLINGS).omega, rtol=1e-9
    )


@pytest.mark.slow
def test_shard_map_over_average_with_its_default_settings():
    code = """
import jax, numpy as np, jaxstirling as js
mesh, across = jax.make_mesh((2,), ("member",)), jax.P("member")
speeds = jax.vmap(lambda coupling: js.average(js.System(coupling=coupling)).omega)
with jax.set_mesh(mesh):
    sharded = jax.jit(jax.shard_map(speeds, in_specs=across, out_specs=across))
    found = sharded(jax.device_put(np.array([1.6e-5, 6e-5]), across))
print(len(found.devices()), *np.ravel(found))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    expected = js.sweep(js.System(), coupling=[1.6e-5, 6e-5]).omega.values.ravel()
    np.testing.assert_allclose(np.array(run.stdout.split(), float), [2, *expected], rtol=1e-9)


@pytest.mark.slow
def test_a_chunk_that_runs_out_of_memory_is_halved(monkeypatch):
    expected, real, sizes = js.sweep(js.System(), coupling=COUPLINGS), programs.Program.__call__, []

    def small_card(program, problem):
        sizes.append(problem.batch.members)
        if sizes[-1] > 40:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(program, problem)

    monkeypatch.setattr(driver, "_too_many", {})
    monkeypatch.setattr(programs.Program, "__call__", small_card)
    result = js.sweep(js.System(), coupling=COUPLINGS, threads=1, device="cpu")
    assert sizes == [4096, 2048, 1024, 512, 256, 128, 64, 32, 32, 32, 32]
    np.testing.assert_allclose(result.omega, expected.omega, rtol=1e-9)


def problem_of(system, options):
    start = checked_start("drifting", len(system.loads))
    problem, _ = Chunk(Batch.of(system), start).problem(options)
    return problem


def test_a_program_is_sized_to_a_cards_memory():
    def capacity(gibibytes, engines=2, **settings):
        card = types.SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes << 30}
        )
        problem = problem_of(js.System(np.zeros(engines)), Options(**settings))
        return driver.capacity(devices.Processor.of(card), problem)

    assert capacity(1, gradients=("load",)) < capacity(1) < capacity(12) == capacity(60) == 2**20
    assert capacity(60, engines=100_000) == 1


@pytest.mark.parametrize("platform", ["tpu", "METAL", "rocm"])
def test_other_platforms_are_used_only_when_named(monkeypatch, platform):
    other, real = types.SimpleNamespace(platform=platform, id=0), jax.local_devices

    def local_devices(backend=None):
        return [other] if backend in (None, platform.lower()) else real(backend=backend)

    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert devices.placement().reserve() == []
    assert js.sweep(js.System()).device == "1 x cpu"
    assert devices.find(platform) == [devices.Processor(other, is_card=True)]


def test_a_missing_device_passes_on_the_reason():
    with pytest.raises(ValueError, match=r"(?i)not available.*JAX says: .*backend.*cuda12"):
        js.sweep(js.System(), device="quantum")


def lowered_for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("system", "settings"),
    [
        (js.System(), Options()),
        (js.System(), Options(gradients=("load", "coupling"))),
        (js.System(), Options(solver=diffrax.Tsit5())),
        (js.System(), Options(rtol=1e-3, precision="single")),
        (js.System(np.zeros(5), network="ring"), Options()),
    ],
)
def test_kernels_lower_for_cuda_without_callbacks(system, settings):
    problem = map_members(lambda x: np.repeat(x, 256, -1), problem_of(system, settings))
    method = dataclasses.replace(settings.method, with_fallback=True)
    text = lowered_for_cuda(lambda problem: driver.settle(problem, method), problem)
    assert "stablehlo.while" in text
    assert "callback" not in text
    # The cranks that a block stores are in the precision that was asked for.
    stored = set(re.findall(r"[<x](?:84|3x28)x[0-9x]*256x(f\d+)>", text))
    assert stored <= {"f64" if settings.precision == "double" else "f32"}
    assert stored or settings.solver


def test_the_gradient_of_average_lowers_for_cuda_without_callbacks():
    gradient = jax.vmap(jax.grad(lambda loads: js.average(js.System(loads, 1e-5)).efficiency))
    assert "callback" not in lowered_for_cuda(gradient, np.zeros((8, 2)))
