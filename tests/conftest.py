import gc
import os
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

from jaxstirling.cli import main
from jaxstirling.runtime import programs

matplotlib.use("Agg")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ["JAXSTIRLING_CACHE"] = "off"
# Several processes may share a card, of which JAX would give each three quarters.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


def pytest_configure(config):
    # Compiling takes most of the time, and the test processes need many of the same kernels.
    if hasattr(config, "cache"):
        os.environ["JAXSTIRLING_CACHE"] = str(config.cache.mkdir("jaxstirling"))
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = str(config.cache.mkdir("jax"))
        jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture(autouse=True)
def _unload_programs():
    """Linux lets a process have 65,530 mappings, and each compiled kernel takes some of them."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        programs._compiled.clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def file(tmp_path):
    """Write text or bytes to table.csv, and return its path."""

    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command line in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        result = CliRunner().invoke(main, line, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def no_computing():
    """Fail as soon as any number is sent to a device, even for a kernel that is compiled."""
    jax.config.update("jax_transfer_guard_host_to_device", "disallow_explicit")
    yield
    jax.config.update("jax_transfer_guard_host_to_device", "allow")


@pytest.fixture
def compilations():
    """A list that grows whenever XLA compiles."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
