"""How long a new process takes to give its first result."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from .harness import Tables

_SWEEP = "-m jaxstirling sweep --coupling 0:6e-5:16 --load1 0:4e-5:16 --load2 0:4e-5:16 -o map.nc"


def run(rounds: int) -> Tables:
    commands = {
        "Python: import, then `average`": [
            "-c",
            "import jaxstirling as js; print(js.average(js.System(coupling=1.6e-5)))",
        ],
        "command: the standard grid to a file, first run": _SWEEP.split(),
        "the same again, from the cache": _SWEEP.split(),
    }
    seconds = np.zeros((rounds, len(commands)))
    for times in seconds:
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"JAXSTIRLING_CACHE": f"{folder}/cache"}
            for number, arguments in enumerate(commands.values()):
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, *arguments],
                    cwd=folder,
                    env=environment,
                    capture_output=True,
                    check=True,
                )
                times[number] = time.perf_counter() - began
    medians = np.median(seconds, axis=0).tolist()
    return {
        "From launch to exit": [
            {"run": name, "seconds": x} for name, x in zip(commands, medians, strict=True)
        ]
    }
