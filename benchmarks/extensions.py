"""What a user's engine and other coupling laws cost, beside the paper's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import grids
from .harness import Tables, race, ratio

_WORK = {
    "random members": grids.random_members(16_384),
    "the locked branch": grids.LOCKED.members(),
    "one `average`": None,
}
_LAWS = ("sine", "viscous", "a function with `jnp.sin`", "the same with `Crank.at`")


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


def _law(name: str) -> Any:
    import jax.numpy as jnp

    import jaxstirling as js

    return {
        "a function with `jnp.sin`": lambda angle, speed: jnp.sin(angle - 0.6) + 10 * speed,
        "the same with `Crank.at`": lambda angle, speed: (
            js.Crank.at(angle - 0.6, speed).sin + 10 * speed
        ),
    }.get(name, name)


def steps_under(law: str) -> Callable[[], Any]:
    """Drifting pairs that all take the same number of steps, since they cannot converge in it."""
    import jaxstirling as js

    system, loads = js.System(coupling=2e-6, coupling_law=_law(law)), np.linspace(2e-5, 4e-5, 1024)
    return lambda: float(js.sweep(system, rtol=1e-12, max_steps=5000, load2=loads)["steps"].sum())


def run(rounds: int) -> Tables:
    laws = race({law: (steps_under, law) for law in _LAWS}, rounds)
    sine = laws["sine"]
    return {
        "An engine with drag": [_row(work, rounds) for work in _WORK],
        "Coupling laws": [
            {
                "law": law,
                "time per step, over the sine's": ratio(each, sine, sine.result / each.result),
            }
            for law, each in laws.items()
        ],
    }
