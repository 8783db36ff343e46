import json
import os
import socket
import subprocess
import sys

import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxstirling as js
from jaxstirling.ensemble import checkpoint
from jaxstirling.ensemble.backends import cluster
from tests.oracle import LOCAL_CLUSTER, ROOT


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker_and_shares_checkpoints(tmp_path, monkeypatch, cli):
    axes = {"coupling": np.linspace(0, 6e-5, 48), "load2": np.linspace(0, 4e-5, 32)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL_CLUSTER) as local,
        Client(local) as client,
    ):
        victims, store = (
            [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()],
            checkpoint.Checkpoint.store,
        )
        victim = victims[0]

        def store_then_kill(self, *arguments):
            store(self, *arguments)
            if len(victims) == 2:
                victims.pop(0).kill()

        monkeypatch.setattr(checkpoint.Checkpoint, "store", store_then_kill)
        result = js.sweep(
            js.System(), client=client, chunk_size=16, checkpoint=tmp_path / "store", **axes
        )
        assert not victim.is_running()
        summary = json.loads(
            cli(f"sweep --coupling 0,6e-5 --scheduler {local.scheduler_address} --json").stdout
        )
        assert (summary["locked"], summary["drifting"]) == (1, 1)
        # The machine that runs the command needs no device of its own.
        line = f"-m jaxstirling sweep --coupling 0,6e-5 --scheduler {local.scheduler_address}"
        only_cuda = os.environ | {"JAX_PLATFORMS": "cuda", "PYTHONPATH": str(ROOT)}
        subprocess.run([sys.executable, *line.split()], env=only_cuda, check=True)
    xr.testing.assert_allclose(result, js.sweep(js.System(), **axes), rtol=1e-9)
    assert js.sweep(js.System(), checkpoint=tmp_path / "store", **axes).members_resumed == 48 * 32
    with pytest.raises(ValueError, match="client is closed"):
        js.sweep(js.System(), client=client)


def test_a_silent_scheduler_gets_a_clear_error(cli, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert f"{address} does not answer" in cli(f"sweep --scheduler {address}", 2).stderr


@pytest.fixture
def in_process():
    """A cluster whose one worker shares this process, and so its compiled code."""
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1}
    with LocalCluster(protocol="tcp", **options, **LOCAL_CLUSTER) as local, Client(local) as client:
        yield client


def after_each_chunk(monkeypatch, act):
    store = checkpoint.Checkpoint.store
    monkeypatch.setattr(checkpoint.Checkpoint, "store", lambda *all: (store(*all), act()))


def test_a_worker_of_another_version_is_refused(in_process, monkeypatch, tmp_path):
    axes = {"coupling": np.linspace(0, 6e-5, 80), "chunk_size": 1}
    after_each_chunk(monkeypatch, lambda: monkeypatch.setattr(js, "__version__", "0.0.1"))
    with pytest.raises(ValueError, match=r"a Dask worker has jaxstirling version 0\.0\.1"):
        js.sweep(js.System(), client=in_process, checkpoint=tmp_path, **axes)
    with pytest.raises(ValueError, match=r"worker tcp://127.* version 0\.0\.1"):
        js.sweep(js.System(), client=in_process, **axes)


def test_a_sweep_gives_up_after_its_last_worker(in_process, monkeypatch, tmp_path):
    axes = {"coupling": np.linspace(0, 6e-5, 80), "chunk_size": 1, "checkpoint": tmp_path}
    monkeypatch.setenv("JAXSTIRLING_WORKER_TIMEOUT", "0.5")
    monkeypatch.setattr(cluster, "_PATIENCE", 0.5)
    with monkeypatch.context() as patch:
        after_each_chunk(patch, lambda: in_process.cluster.scale(0))
        with (
            pytest.warns(UserWarning, match=r"lost its last worker; waiting 0\.5 s"),
            pytest.raises(ConnectionError, match=r"no workers for 0\.5 s"),
        ):
            js.sweep(js.System(), client=in_process, **axes)
    assert 0 < js.sweep(js.System(), **axes).members_resumed < 80
