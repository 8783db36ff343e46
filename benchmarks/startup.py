"""How long a new process takes to give its first result."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from .harness import Tables

_AVERAGE = "import jaxstirling as js; print(js.average(js.System(coupling=1.6e-5)))"
_SWEEP = "-m jaxstirling sweep --coupling 0:6e-5:16 --load1 0:4e-5:16 --load2 0:4e-5:16 -o map.nc"
_RUNS = {
    "Python: `import jax` alone": ["-c", "import jax"],
    "Python: import, then `average`": ["-c", _AVERAGE],
    "command: the standard grid to a file, first run": _SWEEP.split(),
    "the same again, from the cache": _SWEEP.split(),
}


def _seconds(arguments: list[str], folder: str) -> float:
    environment = os.environ | {"JAXSTIRLING_CACHE": f"{folder}/cache"}
    command, began = [sys.executable, *arguments], time.perf_counter()
    subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - began


def run(rounds: int) -> Tables:
    seconds = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            seconds.append([_seconds(arguments, folder) for arguments in _RUNS.values()])
    rows = [
        {"run": name, "seconds": float(np.median(times)), "slowest": float(times.max())}
        for name, times in zip(_RUNS, np.transpose(seconds), strict=True)
    ]
    return {"From launch to exit": rows}
