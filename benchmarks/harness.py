"""Fair timing: each contender has a process of its own, and they take turns."""

import hashlib
import importlib.metadata
import json
import multiprocessing
import os
import pickle
import platform
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .peers import CORES

FOLDER = Path("build/benchmarks")

Tables = dict[str, list[dict[str, Any]]]
# A function and its arguments. Called, it sets up and returns the job to be timed.
Contender = tuple[Any, ...]

Result = TypeVar("Result")

_job: Callable[[], Any]


def remembered(function: Callable[..., Result], *arguments: object, **keywords: object) -> Result:
    """Call a slow function that never changes, such as a reference, or recall what it gave."""
    key = hashlib.sha256(pickle.dumps((function.__name__, arguments, keywords))).hexdigest()
    path = FOLDER / f"reference-{key[:16]}.pickle"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(function(*arguments, **keywords)))
    return pickle.loads(path.read_bytes())


def environment() -> dict[str, str]:
    """For a process that shares a card with others. JAX would take three quarters of it."""
    # An installed package has its bytecode, so a checkout should too.
    return os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "PYTHONDONTWRITEBYTECODE": ""}


class Worker:
    """A fresh process."""

    def __init__(self) -> None:
        # Without the disk cache, a first run includes the compiling.
        os.environ.update(environment(), JAXSTIRLING_CACHE="off")
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    def ask(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.pool.submit(function, *arguments).result()

    def ask_once(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self.pool:
            return self.ask(function, *arguments)


class Timing(NamedTuple):
    result: Any
    first: float  # seconds to the first result, with imports and compiling
    warm: np.ndarray  # seconds, for each round
    memory: float  # the process's peak, MiB

    @property
    def median(self) -> float:
        return float(np.median(self.warm))


def _begin(make: Callable[..., Callable[[], Any]], *arguments: Any) -> tuple[Any, float]:
    global _job
    began = time.perf_counter()
    _job = make(*arguments)
    return _job(), time.perf_counter() - began


def _repeat(shortest: float) -> float:
    """Seconds per call. A short job is repeated, so that the clock's noise averages out."""
    began, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - began < shortest:
        _job()
        calls += 1
    return (time.perf_counter() - began) / calls


def _peak_memory() -> float:
    # Linux carries `ru_maxrss` over from the parent process, but not this.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def race(contenders: dict[str, Contender], rounds: int, shortest: float = 0.1) -> dict[str, Timing]:
    """Start each contender, then time them in turn, each for at least `shortest` seconds."""
    workers = {name: Worker() for name in contenders}
    firsts = {name: workers[name].ask(_begin, *contender) for name, contender in contenders.items()}
    warm = np.array(
        [[worker.ask(_repeat, shortest) for worker in workers.values()] for _ in range(rounds)]
    )
    return {
        name: Timing(*firsts[name], times, worker.ask_once(_peak_memory))
        for (name, worker), times in zip(workers.items(), warm.T, strict=True)
    }


def ratio(slow: Timing, fast: Timing, factor: float = 1) -> float:
    """The median over rounds of one time over the other, which cancels a drifting machine."""
    return float(np.median(slow.warm / fast.warm)) * factor


def machine() -> dict[str, str]:
    import jax

    processor = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists() and "model name" in info.read_text():
        processor = info.read_text().split("model name")[1].splitlines()[0].strip("\t: ")
    devices = jax.local_devices()
    found = {
        "device": f"{len(devices)} x {devices[0].device_kind}",
        "processor": f"{CORES} cores of {processor}",
        "python": platform.python_version(),
    }
    versions = {package.name: package.version for package in importlib.metadata.distributions()}
    return found | {
        name: versions.get(name, "absent") for name in ("jaxstirling", "jax", "diffrax", "heyoka")
    }


def markdown(rows: list[dict[str, Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, str):
            return value
        return f"{value:.3g}" if isinstance(value, float) and value < 1000 else f"{value:,.0f}"

    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(name: str, machine: dict[str, str], tables: Tables) -> None:
    """Print the tables as Markdown, and store them as JSON."""
    for title, rows in tables.items():
        print(f"\n{title}\n\n{markdown(rows)}")
    FOLDER.mkdir(parents=True, exist_ok=True)
    stored = json.dumps({"machine": machine, "tables": tables}, indent=1)
    (FOLDER / f"{name}.json").write_text(stored)
