"""What a user's engine costs, beside the built-in one. It adds one small term to the torque."""

from collections.abc import Callable
from typing import Any

from . import grids
from .harness import Tables, race, ratio

_WORK = {
    "random members": grids.random_members(16_384),
    "the locked branch": grids.LOCKED.members(),
    "one `average`": None,
}


def job(work: str, own: bool) -> Callable[[], Any]:
    import jaxstirling as js

    class Draggy(js.Engine):
        drag: float = 1e-6

        def torque(self, crank: Any) -> Any:
            return super().torque(crank) - self.drag * crank.omega**3

    engine, members = Draggy() if own else js.Engine(), _WORK[work]
    if members is None:
        return lambda: float(js.average(js.System(coupling=1.6e-5, engine=engine)).power)
    return lambda: float(grids.swept(members, engine=engine)["power"].sum())


def _row(work: str, rounds: int) -> dict[str, object]:
    built_in, own = race({own: (job, work, own) for own in (False, True)}, rounds).values()
    return {
        "work": work,
        "built-in engine, ms": 1e3 * built_in.median,
        "own engine, ms": 1e3 * own.median,
        "ratio": ratio(own, built_in),
    }


def run(rounds: int) -> Tables:
    return {"An engine with drag": [_row(work, rounds) for work in _WORK]}
