"""Time and memory from a thousand members to a million."""

from collections.abc import Callable

from . import grids
from .harness import Tables, race, ratio

_SIDES = (10, 22, 46, 100)


def job(side: int) -> Callable[[], dict[str, float]]:
    def means() -> dict[str, float]:
        result = grids.standard(side).sweep()
        return {name: float(result[name].mean()) for name in ("steps", "converged")}

    return means


def run(rounds: int) -> Tables:
    # A shared machine's speed swings within seconds. The largest grid averages that out, so the
    # small ones must too.
    timings = race({side: (job, side) for side in _SIDES}, min(rounds, 3), shortest=20)
    rows = [
        {
            "members": side**3,
            "seconds": timing.median,
            "µs per member": 1e6 * timing.median / side**3,
            "over the time per member at 10,648": ratio(timing, timings[22], (22 / side) ** 3),
            "steps per member": timing.result["steps"],
            "peak MiB": timing.memory,
            "converged": f"{timing.result['converged']:.2%}",
        }
        for side, timing in timings.items()
    ]
    return {"Cubic grids over the standard ranges": rows}
