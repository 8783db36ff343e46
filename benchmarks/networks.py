"""The cost of a time step against the number of engines."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .harness import Tables, race, ratio

_SIZES = (10, 100, 1_000, 10_000)


def job(network: str, engines: int) -> Callable[[], int]:
    import jaxstirling as js

    loads = np.random.default_rng(0).uniform(0, 4e-5, engines)
    system = js.System(loads, 2e-6 / (2 if network == "ring" else engines), network=network)
    return lambda: int(js.average(system, max_steps=3000).steps)


def run(rounds: int) -> Tables:
    return {f"One system, {network}": _rows(network, rounds) for network in ("ring", "all-to-all")}


def _rows(network: str, rounds: int) -> list[dict[str, Any]]:
    timings = race({size: (job, network, size) for size in _SIZES}, rounds)
    rows = []
    for size, timing in timings.items():
        smaller = timings.get(size // 10)
        growth = ratio(timing, smaller, smaller.result / timing.result) if smaller else ""
        rows.append(
            {
                "engines": size,
                "µs per step": 1e6 * timing.median / timing.result,
                "over a tenth as many": growth,
                "first run, s": timing.first,
                "peak MiB": timing.memory,
            }
        )
    return rows
