"""Time and memory from a thousand members to a million."""

from collections.abc import Callable

from . import grids
from .harness import Tables, race, ratio

_SIDES = (10, 22, 46, 100)


def job(side: int) -> Callable[[], float]:
    return lambda: float(grids.standard(side).sweep()["converged"].mean())


def run(rounds: int) -> Tables:
    timings = race({side: (job, side) for side in _SIDES}, min(rounds, 3))
    rows = [
        {
            "members": side**3,
            "seconds": timing.median,
            "µs per member": 1e6 * timing.median / side**3,
            "over that at 10,648": ratio(timing, timings[22], (22 / side) ** 3),
            "peak MiB": timing.memory,
            "converged": f"{timing.result:.2%}",
        }
        for side, timing in timings.items()
    ]
    return {"Cubic grids over the standard ranges": rows}
