import gc
import os
import subprocess
import sys

import diffrax
import jax
import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.model.dynamics import Batch
from jaxstirling.runtime import disk_cache, programs, xla
from jaxstirling.runtime.programs import Program, is_library_code

GAIN = 2.0


def amplified(values, settings):
    return GAIN * values


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSTIRLING_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def in_new_process(**options):
    """As far as the programs in memory go."""
    program = Program.of(amplified, np.ones(3), object(), options, jax.devices("cpu")[0])
    found = program(np.ones(3))
    del programs._compiled[program]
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


@pytest.fixture
def warns_once():
    xla.going_on_without.cache_clear()

    def check(feature, call, expected):
        with pytest.warns(RuntimeWarning, match=f"{feature}.*goes on without it") as warned:
            assert call() == call() == expected
        assert len(warned) == 1

    return check


def test_an_unknown_option_of_xla_is_left_out(folder, warns_once):
    options = xla.cpu_options(0) | {"xla_cpu_of_tomorrow": True}
    warns_once("xla_cpu_of_tomorrow", lambda: in_new_process(**options), 2)


def test_without_the_serialiser_programs_are_compiled_afresh(folder, warns_once, monkeypatch):
    in_new_process()
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    warns_once("on disk", in_new_process, 2)


def test_without_hints_the_result_is_the_same(warns_once, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)

    def hinted(x):
        return xla.as_one_kernel(lambda x: 2 * x, xla.unfused(xla.copied, x))

    warns_once("set_xla_metadata", lambda: jax.jit(lambda x: hinted(x))(3.0), 6)


def test_only_the_programs_used_last_stay_loaded(monkeypatch):
    monkeypatch.setenv("JAXSTIRLING_CACHE", "off")
    monkeypatch.setattr(programs, "_compiled", {})
    monkeypatch.setattr(programs, "_MOST_LOADED", 2)
    cpu = jax.devices("cpu")[0]
    made = {n: Program.of(amplified, np.ones(n), None, {}, cpu) for n in (5, 6, 7)}
    for size in (5, 6, 5):
        made[size](np.ones(size))
    gc.collect()
    loaded = len(cpu.client.live_executables())
    made[7](np.ones(7))
    gc.collect()
    assert set(programs._compiled) == {made[5], made[7]}
    assert len(cpu.client.live_executables()) <= loaded
    np.testing.assert_array_equal(made[6](np.ones(6)), GAIN)


@pytest.mark.skipif(not xla.OLDER, reason="only the older XLA makes one kernel of a loop")
def test_a_large_network_runs_without_the_options_that_its_kernel_needs(monkeypatch):
    monkeypatch.setattr(xla, "cpu_options", lambda _: {"xla_cpu_renamed": False})
    with pytest.warns(RuntimeWarning, match="xla_cpu_renamed"):
        found = js.average(js.System(np.zeros(5000)), max_steps=1)
    np.testing.assert_allclose(found.omega, js.Engine().free_speed(0.0), rtol=0.05)
