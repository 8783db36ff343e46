"""Networks beside heyoka, and the cost of a time step against the number of engines."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import grids, peers
from .harness import Tables, race, ratio, remembered

_SIZES = (10, 100, 1_000, 10_000)
# Engines, their network, the members drawn, and the range of K: from drifting to firmly locked.
RACES = ((8, "ring", 128, (1e-7, 3e-4)), (100, "all-to-all", 16, (2e-7, 3e-6)))
# heyoka's times to settle and to average. It gets the shortest that is as accurate as jaxstirling.
_DURATIONS = [(12e3 * factor, 24e3 * factor) for factor in (1, 2, 4, 8)]


def job(network: str, engines: int) -> Callable[[], int]:
    import jaxstirling as js

    loads = np.random.default_rng(0).uniform(0, 4e-5, engines)
    system = js.System(loads, 2e-6 / (2 if network == "ring" else engines), network=network)
    return lambda: int(js.average(system, max_steps=3000).steps)


def _reference(members: peers.Members, network: str) -> list[np.ndarray]:
    run = peers.heyoka_runner(
        1e-13, sharpness=2, engines=len(members.parameters) - 1, network=network
    )
    return [run(members, 6e4, window) for window in (1e5, 2e5)]


def ours(members: peers.Members, network: str) -> Callable[[], np.ndarray]:
    return lambda: grids.means_of(grids.swept(members, network))


def heyoka(
    members: peers.Members, network: str, truth: np.ndarray, share: float
) -> Callable[[], Any]:
    run = peers.heyoka_runner(engines=len(members.parameters) - 1, network=network)
    for durations in _DURATIONS:
        if (grids.errors(run(members, *durations), truth) <= 1e-6).mean() >= share:
            break
    return lambda: run(members, *durations)


def beside_heyoka(
    engines: int, network: str, count: int, couplings: tuple[float, float], rounds: int
) -> list[dict[str, Any]]:
    """On the members whose motion is regular: only those have means to a known accuracy."""
    loads = np.random.default_rng(0).uniform(0, 2e-5, (engines, count))
    members = peers.Members(np.vstack([np.geomspace(*couplings, count), loads]), "drifting")
    shorter, truth = remembered(_reference, members, network)
    regular = grids.errors(shorter, truth) < 1e-7
    members, truth = members._replace(parameters=members.parameters[:, regular]), truth[:, regular]
    share = (grids.errors(ours(members, network)(), truth) <= 1e-6).mean()
    contenders = {
        "jaxstirling": (ours, members, network),
        "heyoka": (heyoka, members, network, truth, share),
    }
    timings = race(contenders, rounds)
    return [
        {
            "solver": name,
            "members": int(regular.sum()),
            "of those, locked": int((np.ptp(truth[:-1], axis=0) < 1e-9).sum()),
            "ms per member": 1e3 * timing.median / regular.sum(),
            "time over jaxstirling's": ratio(timing, timings["jaxstirling"]),
            "within 1e-6": f"{(grids.errors(timing.result, truth) <= 1e-6).mean():.0%}",
        }
        for name, timing in timings.items()
    ]


def run(rounds: int) -> Tables:
    races = {f"{each[0]} engines, {each[1]}": beside_heyoka(*each, rounds) for each in RACES}
    return races | {f"One system, {name}": _rows(name, rounds) for name in ("ring", "all-to-all")}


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
                "time over the row above": growth,
                "first run, s": timing.first,
                "peak MiB": timing.memory,
            }
        )
    return rows
