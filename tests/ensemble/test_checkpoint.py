import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time

import diffrax
import numpy as np
import pytest
import xarray as xr

import jaxstirling as js
from jaxstirling.ensemble import checkpoint
from jaxstirling.ensemble.members.family import family_of
from jaxstirling.ensemble.members.grid import Grid
from jaxstirling.ensemble.output.provenance import fingerprint
from jaxstirling.solve.options import Options

SMALL = {"coupling": np.linspace(0, 6e-5, 40), "chunk_size": 10, "threads": 2}


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("chunk-*.npz")}


@pytest.mark.skipif(os.name != "posix", reason="uses signals")
@pytest.mark.slow
def test_real_processes_are_interrupted_killed_and_resumed(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)  # the command's own cache serves
    line = "sweep --coupling 0:6e-5:64 --load2 0:4e-5:64 "
    line += "--chunk-size 16 --checkpoint store -o x.nc --json"
    store = tmp_path / "store"
    # A shell that runs the tests in the background has told its children to ignore Ctrl-C.
    launch = """
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    runpy.run_module("jaxstirling")
finally:
    print("loaded:", {"diffrax", "matplotlib"} & set(sys.modules), file=sys.stderr)
"""
    command = [sys.executable, "-c", launch, *line.split()]
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"JAXSTIRLING_CACHE": str(tmp_path / "cache")},
        "text": True,
    }
    axes = {"coupling": np.linspace(0, 6e-5, 64), "load2": np.linspace(0, 4e-5, 64)}
    for how, status in ((signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)):
        wanted, deadline = len(stamps(store)) + 3, time.monotonic() + 300
        with subprocess.Popen(command, stderr=subprocess.PIPE, **options) as process:
            while (
                len(stamps(store)) < wanted
                and process.poll() is None
                and time.monotonic() < deadline
            ):
                time.sleep(0.005)
            process.send_signal(signal.SIGSTOP)
            try:
                with pytest.raises(ValueError, match="store is in use"):
                    js.sweep(js.System(), checkpoint=store, **axes)
            finally:
                process.send_signal(how)
                process.send_signal(signal.SIGCONT)
            assert "Traceback" not in process.communicate()[1]
        assert process.returncode == status
        assert not (tmp_path / "x.nc").exists()

    before = stamps(store)
    last = subprocess.run(command, capture_output=True, check=True, **options)
    assert "loaded: set()" in last.stderr  # with its kernel on disk, it starts quickly
    summary = json.loads(last.stdout)
    assert 0 < summary["resumed"] == 16 * len(before) < 4096
    assert before.items() <= stamps(store).items()
    assert len(list((tmp_path / "cache").glob("*.kernel"))) == 1
    xr.testing.assert_allclose(js.load(tmp_path / "x.nc"), js.sweep(js.System(), **axes), rtol=1e-9)


def test_torn_and_misplaced_chunks_are_recomputed(tmp_path):
    expected = js.sweep(js.System(), checkpoint=tmp_path, **SMALL)
    files = sorted(tmp_path.glob("chunk-*"))
    whole = files[0].read_bytes()
    files[1].write_bytes(whole)
    files[0].write_bytes(whole[: len(whole) // 2])
    flipped = bytearray(files[2].read_bytes())
    flipped[flipped.index(expected.heat.values[2].tobytes())] ^= 1
    files[2].write_bytes(flipped)
    resumed = js.sweep(
        js.System(), checkpoint=tmp_path, **SMALL | {"threads": 1, "chunk_size": None}
    )
    assert resumed.members_resumed == 10
    xr.testing.assert_equal(resumed, expected)


def test_a_full_disk_stops_the_run_and_loses_nothing(tmp_path, monkeypatch):
    real = np.savez

    def filling(file, **arrays):
        if len(stamps(tmp_path)) == 2:
            file.write(b"PK")
            raise OSError(errno.ENOSPC, "No space left on device")
        real(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.np, "savez", filling)
        with pytest.raises(OSError, match=r"cannot write .*chunk.*No space"):
            js.sweep(js.System(), checkpoint=tmp_path, **SMALL)
    assert not list(tmp_path.glob(".*"))
    resumed = js.sweep(js.System(), checkpoint=tmp_path, **SMALL)
    assert resumed.members_resumed == 20
    xr.testing.assert_equal(resumed, js.sweep(js.System(), **SMALL))


@pytest.mark.parametrize(
    "change",
    [
        {"rtol": 1e-5},
        {"start": "locked"},
        {"friction": 2e-3},
        {"gradients": True},
        {"p_air": 0.5},
        {"coupling": np.linspace(0, 6e-5, 40) + np.eye(40)[7] * 1e-12},
    ],
)
def test_other_settings_are_refused_by_name(tmp_path, change):
    js.sweep(js.System(), checkpoint=tmp_path, **SMALL)
    before = stamps(tmp_path)
    with pytest.raises(ValueError, match=f"other settings: {next(iter(change))} was"):
        js.sweep(js.System(), checkpoint=tmp_path, **SMALL | change)
    assert stamps(tmp_path) == before


def test_solvers_are_told_apart_by_their_options_too():
    def of(solver):
        return fingerprint(Grid(family_of(js.System())), Options(solver=solver))

    def implicit(tolerance):
        return diffrax.Kvaerno5(root_finder=diffrax.VeryChord(tolerance, tolerance))

    class Heun(diffrax.Euler):
        pass

    plain = [diffrax.Heun(), diffrax.Kvaerno5(), diffrax.HalfSolver(diffrax.Euler())]
    others = [Heun(), implicit(1e-3), implicit(1e-9), diffrax.HalfSolver(diffrax.Heun())]
    assert len({json.dumps(of(solver)) for solver in plain + others}) == 7
    assert of(implicit(1e-3)) == of(implicit(1e-3))
    # Release 0.1.0 stored a solver's name alone.
    assert all(of(solver).keys() == of(None).keys() for solver in plain)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for path in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(ValueError, match="checkpoint"):
            js.sweep(js.System(), checkpoint=path, **SMALL)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


@pytest.mark.skipif(os.name != "posix", reason="replaces flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_live_run_keeps_its_folder_and_a_dead_one_loses_it(
    tmp_path, monkeypatch, code
):
    def cannot(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", cannot)
    monkeypatch.setattr(checkpoint, "LEASE", 0.6)
    js.sweep(js.System(), checkpoint=tmp_path, **SMALL)
    with checkpoint.locked(tmp_path):
        lease = (tmp_path / "lock.lease").read_text()
        with pytest.raises(ValueError, match="in use"):
            js.sweep(js.System(), checkpoint=tmp_path, **SMALL)
    # What a job leaves behind that was killed on another node, in this version and in 0.1.0.
    assert socket.gethostname() in lease
    (tmp_path / "lock.lease").write_text(lease.replace(socket.gethostname(), "other-node"))
    (tmp_path / "lock").write_text("4242\nother-node\n")
    assert js.sweep(js.System(), checkpoint=tmp_path, **SMALL).members_resumed == 40
