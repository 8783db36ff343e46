import os
import subprocess
import sys

import diffrax
import jax
import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.model.dynamics import Batch
from jaxstirling.solve.batching import disk_cache, executables
from jaxstirling.solve.batching.authorship import is_library_code
from jaxstirling.solve.batching.cpu import Cpu
from jaxstirling.solve.exponents import lanes

GAIN = 2.0


def amplified(values, settings):
    return GAIN * values


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSTIRLING_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def in_new_process():
    """As far as the programs in memory go."""
    found = executables.call(amplified, np.ones(3), None, jax.devices("cpu")[0], Cpu(), 0)
    for key in [key for key in executables._executables if key.function is amplified]:
        del executables._executables[key]
    return found[0]


def test_a_users_code_is_stored_and_never_served_after_an_edit(folder, compilations, monkeypatch):
    assert in_new_process() == in_new_process() == 2
    assert len(compilations) == 1
    monkeypatch.setitem(globals(), "GAIN", 3.0)
    assert in_new_process() == 3


def test_a_torn_entry_or_an_unusable_folder_costs_only_time(folder, monkeypatch):
    in_new_process()
    (entry,) = folder.glob("*.kernel")
    entry.write_bytes(entry.read_bytes()[:-9])
    assert in_new_process() == 2
    monkeypatch.setenv("JAXSTIRLING_CACHE", str(entry / "below a file"))
    assert in_new_process() == 2


def test_the_key_follows_the_settings_of_jax(folder):
    with jax.default_matmul_precision("bfloat16"):
        other = disk_cache.entry("program")
    assert disk_cache.entry("program") == disk_cache.entry("program") != other


def test_the_switch_and_a_folder_that_others_can_write_to(folder, monkeypatch):
    with disk_cache.turned_off():
        assert disk_cache.entry("program") is None
    assert disk_cache.entry("program") is not None
    folder.chmod(0o777)
    assert disk_cache.entry("program") is None
    monkeypatch.setenv("JAXSTIRLING_CACHE", "off")
    assert disk_cache.folder() is None


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setenv("JAXSTIRLING_CACHE_MB", "0.0025")
    old, used, new = map(disk_cache.entry, range(3))
    (folder / "notes.txt").write_bytes(bytes(9000))
    for age, path in enumerate((used, old), 1):
        disk_cache.write(path, os.urandom(1000))
        os.utime(path, (age, age))
    disk_cache.read(used)
    disk_cache.write(new, os.urandom(1000))
    assert set(folder.iterdir()) == {used, new, folder / "notes.txt"}


def test_only_unpatched_library_code_skips_tracing(monkeypatch):
    class Own(diffrax.Tsit5):
        pass

    def structure(system):
        return jax.tree.structure(Batch.of(system))

    assert is_library_code((structure(js.System(network="ring")), diffrax.Tsit5()))
    assert is_library_code(structure(js.System(load_law="viscous")))
    assert not is_library_code(Own())
    assert not is_library_code(structure(js.System(load_law=lambda load, omega: load * omega)))
    monkeypatch.setattr(js.Engine, "pressure", lambda self, crank: crank.sin)
    assert not is_library_code(js.Engine)


def test_a_second_process_traces_nothing_and_changes_no_setting():
    code = """
import sys, jax, jaxstirling as js
before = dict(jax.config.values)
print(js.average(js.System(coupling=1.6e-5)).converged, jax.config.values == before)
print("diffrax" in sys.modules, "xarray" in sys.modules)
"""
    environment = {
        name: value for name, value in os.environ.items() if "JAX_COMPILATION" not in name
    }
    for _ in range(2):
        run = subprocess.run(
            [sys.executable, "-c", code], env=environment, capture_output=True, text=True
        )
    assert run.stdout.splitlines() == ["True True", "False False"], run.stderr


@pytest.mark.slow
def test_a_users_jit_loads_the_program_that_was_traced_before(folder, monkeypatch):
    def lowered(platforms=("cpu",)):
        jax.clear_caches()
        function = jax.jit(lambda coupling: js.lyapunov(js.System(coupling=coupling)).exponents)
        return function.trace(1e-5).lower(lowering_platforms=platforms).as_text()

    first = lowered()
    assert "stablehlo.case" in lowered(("cpu", "cuda"))
    monkeypatch.setattr(lanes, "advance", None)  # tracing would now fail
    assert lowered() == first
