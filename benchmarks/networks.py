"""The cost of a time step against the number of engines."""

from collections.abc import Callable

import numpy as np

from .harness import Tables, race, ratio

_SIZES = (10, 100, 1_000, 10_000)


def job(network: str, engines: int) -> Callable[[], int]:
    import jaxstirling as js

    loads = np.random.default_rng(0).uniform(0, 4e-5, engines)
    system = js.System(loads, 2e-6 / (2 if network == "ring" else engines), network=network)
    return lambda: int(js.average(system, max_steps=3000).steps)


def run(rounds: int) -> Tables:
    tables = {}
    for network in ("ring", "all-to-all"):
        timings = list(race({size: (job, network, size) for size in _SIZES}, rounds).values())
        tables[f"One system, {network}"] = [
            {
                "engines": size,
                "µs per step": 1e6 * timing.median / timing.result,
                "over a tenth as many": ratio(timing, smaller, smaller.result / timing.result)
                if smaller
                else "",
                "import and compile, s": timing.first - timing.median,
                "peak MiB": timing.memory,
            }
            for size, timing, smaller in zip(_SIZES, timings, [None, *timings], strict=False)
        ]
    return tables
