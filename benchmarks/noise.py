"""Noisy ensembles, beside a vectorised Runge–Kutta loop in C on one core and on all.

The loop shares no code with jaxstirling, so the table also compares the two answers.
"""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from .harness import Tables, race, ratio
from .peers import CORES, Members

_COUPLING, _LOADS, _NOISE = 3e-5, (8.5324e-7, 1.2799e-5), 1e-8
_TRANSIENT, _DURATION, _SAMPLES = 1e4, 4e4, 4096
_LANES = 32  # as in noise.c
# The loop's step and cores. The last step is the one that jaxstirling chooses here.
_LOOPS = ((1.0, 1), (1.0, CORES), (_DURATION / 12288, CORES))
_FLAGS = ("-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-shared", "-fPIC")

Job = Callable[[], tuple[float, float, float]]  # the mean power, its error, and the locked share


def _start() -> np.ndarray:
    return Members(np.array([[_COUPLING, *_LOADS]]).T, "locked").initial_state()[:, 0].copy()


def _ours() -> Job:
    import jaxstirling as js

    system, start = js.System(_LOADS, _COUPLING), js.State(*_start().reshape(2, 2))

    def job() -> tuple[float, float, float]:
        ds = js.sweep(
            system, start, noise=_NOISE, duration=_DURATION, transient=_TRANSIENT, samples=_SAMPLES
        )
        return float(ds.power), float(ds.power_standard_error), float(ds.locked_share)

    return job


def _compiled(step: float, cores: int) -> Job:
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / "noise.so", Path(__file__).with_suffix(".c")
        subprocess.run(["cc", *_FLAGS, source, "-o", library, "-lm"], check=True)
        run = ctypes.CDLL(str(library)).run
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    run.argtypes = [array, array, ctypes.c_long, ctypes.c_long, ctypes.c_long, array]
    parameters, start = np.array([_COUPLING, *_LOADS, _NOISE, step]), _start()
    steps = [round(time / step) for time in (_TRANSIENT, _DURATION)]

    def lanes(first: int) -> np.ndarray:
        run(parameters, start, first, *steps, found := np.empty((3, _LANES)))
        return found

    def job() -> tuple[float, float, float]:
        with ThreadPoolExecutor(cores) as pool:
            power, _, locked = np.hstack(list(pool.map(lanes, range(0, _SAMPLES, _LANES))))
        return power.mean(), power.std(ddof=1) / _SAMPLES**0.5, locked.mean()

    return job


def run(rounds: int) -> Tables:
    theirs = {
        f"C, step {step:.3g}, {cores} of {CORES} cores": (_compiled, step, cores)
        for step, cores in _LOOPS
    }
    timings = race({"jaxstirling": (_ours,), **theirs}, rounds)
    rows = [
        {
            "solver": name,
            "ns per sample and unit of time": 1e9
            * timing.median
            / _SAMPLES
            / (_TRANSIENT + _DURATION),
            "time over jaxstirling's": ratio(timing, timings["jaxstirling"]),
            "power": "{:.5e} ± {:.0e}".format(*timing.result[:2]),
            "locked share": float(timing.result[2]),
        }
        for name, timing in timings.items()
    ]
    return {f"{_SAMPLES:,} samples of a noisy pair": rows}
