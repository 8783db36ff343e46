"""jaxstirling against heyoka and plain diffrax, on the standard grid and the locked branch."""

from collections.abc import Callable
from typing import Any

from . import grids, peers
from .harness import Tables, race, ratio

_DIFFRAX_MEMBERS = 128


def peer_job(make: Callable[[], Any], members: peers.Members) -> Callable[[], Any]:
    runner = make()
    return lambda: (runner(members), None)


def run(rounds: int) -> Tables:
    standard = _compare(grids.standard(), settle=1e5, window=4e5, rounds=rounds)
    locked = _compare(grids.LOCKED, settle=4e4, window=2e4, rounds=rounds)
    return {
        "The standard grid: 16 x 16 x 16, the drifting start": standard,
        "The locked branch: 16 x 32 x 32, the locked start": locked,
    }


def _compare(grid: grids.Grid, settle: float, window: float, rounds: int) -> list[dict[str, Any]]:
    members = grid.members()
    truth = grids.reference(members, settle, window)
    size = truth.shape[1]
    contenders = {
        "jaxstirling": (grids.jaxstirling_job, grid),
        "heyoka": (peer_job, peers.heyoka_runner, members),
        "plain diffrax": (peer_job, peers.diffrax_runner, grids.subset(members, _DIFFRAX_MEMBERS)),
    }
    timings = race(contenders, rounds)
    rows = []
    for name, timing in timings.items():
        means, converged = timing.result
        count = means.shape[1]
        error = grids.errors(means, truth[:, grids.sample(size, count)])
        misled = "" if converged is None else f"{(converged & ~(error <= 1e-5)).mean():.2%}"
        rows.append(
            {
                "solver": name,
                "members": count,
                "µs per member": 1e6 * timing.median / count,
                "time over jaxstirling's": ratio(timing, timings["jaxstirling"], size / count),
                "first run, s": timing.first,
                "peak MiB": timing.memory,
                "within 1e-6": f"{(error <= 1e-6).mean():.2%}",
                "converged but off by 1e-5": misled,
            }
        )
    return rows
