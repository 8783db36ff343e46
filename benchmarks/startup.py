"""How long a new process takes to give its first result, as a multiple of importing JAX."""

import subprocess
import sys
import tempfile
import time

import numpy as np

from .harness import Tables, environment

_PRELUDE = """
import jax, numpy as np, jaxstirling as js
loads, axis = np.array([8.5324e-7, 1.2799e-5]), np.linspace(0, 4e-5, 16)
efficiency = lambda loads: js.average(js.System(loads, 1.6e-5)).efficiency
"""
_SCRIPTS = {
    "`sweep`, 16³": "js.sweep(js.System(), coupling=1.5 * axis, load1=axis, load2=axis)",
    "`average`": "print(efficiency(loads))",
    "`jax.grad` of it": "print(jax.grad(efficiency)(loads))",
    "`optimize_loads`": "js.optimize_loads(js.System(coupling=6e-5))",
    "`jit(value_and_grad)`": "print(jax.jit(jax.value_and_grad(efficiency))(loads))",
    "`jit(vmap)`": "print(jax.jit(jax.vmap(efficiency))(np.outer(axis, [0.5, 1])))",
}
_COMMAND = "-m jaxstirling sweep --coupling 0:6e-5:16 --load1 0:4e-5:16 --load2 0:4e-5:16 -o map.nc"
RUNS = {name: ["-c", _PRELUDE + script] for name, script in _SCRIPTS.items()} | {
    "the `sweep` command, 16³ to a file": _COMMAND.split()
}


def _seconds(arguments: list[str], folder: str) -> float:
    variables = environment() | {"JAXSTIRLING_CACHE": f"{folder}/cache"}
    command, began = [sys.executable, *arguments], time.perf_counter()
    subprocess.run(command, cwd=folder, env=variables, capture_output=True, check=True)
    return time.perf_counter() - began


def row(name: str, rounds: int) -> dict[str, object]:
    seconds = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            runs = ["-c", "import jax"], RUNS[name], RUNS[name]
            seconds.append([_seconds(arguments, folder) for arguments in runs])
    importing, first, second = np.transpose(seconds)
    return {
        "script": name,
        "first run ever": float(np.median(first / importing)),
        "second run": float(np.median(second / importing)),
        "`import jax`, s": float(np.median(importing)),
    }


def run(rounds: int) -> Tables:
    return {"From launch to exit, over `import jax`": [row(name, min(rounds, 3)) for name in RUNS]}
