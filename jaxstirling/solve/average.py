"""Long-run averages of one system."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from .._checks import InputError, is_traced, require_x64
from ..model.dynamics import Batch
from ..model.observer import ObserveFunction
from ..model.starts import checked_start
from ..model.state import State
from ..model.system import System, checked_system
from ..runtime.entry import entry_point
from .autodiff.rules import long_run_results
from .driver import may_need_fallback
from .options import Method, checked_budget, checked_rtol, checked_solver, warn_of_undecided
from .outcome import Request
from .results import Average, Diagnostics, Performance

if TYPE_CHECKING:
    import diffrax

_ELSEWHERE = {
    "noise": "call sweep(system, noise=1e-9, duration=4e4) for means over a stated time, or "
    "simulate(system, ts, noise=..., key=...) for one path",
    "schedule": "call simulate(system, ts, schedule=...), whose work and heat give the means",
}


@entry_point
def average(
    system: System,
    start: str | State = "drifting",
    rtol: float = 1e-6,
    *,
    max_steps: int | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    observe: ObserveFunction | None = None,
    precision: str = "auto",
    **refused: object,
) -> Average:
    """Mean speeds, power, heat and efficiency of the motion that `start` leads to.

    The step, the transient and the averaging window are all chosen to meet `rtol`. The
    function composes with `jit`, `vmap`, `grad` and `jacfwd`, and on locked motion with
    `hessian`. Derivatives are those of the long-run average, on the branch that was reached.

    Args:
        system: The engines.
        start: "drifting", "locked" or a `State`. Where a locked and a drifting motion
            coexist, it decides the answer.
        rtol: The relative error allowed in the mean speeds and the heat.
        max_steps: The budget of time steps; a member that uses it up is reported as not
            converged. The default is 300,000, and more for a tight `rtol`, a slow transient
            or an engine near stall.
        solver: A diffrax solver to use in place of the tuned path.
        observe: A function of `(state, system)` that returns a dict of numbers or arrays. Their
            long-run means are the result's `observed`, and are differentiable like the rest.
        precision: As for `sweep`. Within your own `jit`, "auto" is "double".
        **refused: Any other keyword is an error. For `noise` and `schedule` it says what to call.

    >>> result = js.average(js.System(coupling=1.6e-5), start="locked")
    >>> js.Regime(int(result.regime)).name, f"{result.efficiency:.5e}"
    ('LOCKED', '7.77258e-05')
    """
    for name in sorted(refused, key=lambda name: name not in _ELSEWHERE):
        if name in _ELSEWHERE:
            raise InputError(f"average takes no {name}; {_ELSEWHERE[name]}")
        raise TypeError(f"average() got an unexpected keyword argument {name!r}")
    require_x64()
    system = checked_system(system)
    request = Request(
        start=checked_start(start, len(system.loads)),
        rtol=checked_rtol(rtol, precision)[None],
        max_steps=np.full(1, checked_budget(max_steps)),
        wanted=np.ones(1, bool),
    )
    batch = Batch.of(system, observe)
    method = Method(checked_solver(solver), precision, with_fallback=may_need_fallback(batch))
    found = _of_one_member(*long_run_results(method, batch, request), request)
    if method.in_single and not is_traced(found.converged):
        warn_of_undecided(int(found.single_precision & ~found.converged))
    return found


@jax.jit
def _of_one_member(performance: Performance, diagnostics: Diagnostics, request: Request) -> Average:
    rtol = jax.lax.stop_gradient(request.rtol)
    result = Average(**performance._asdict(), **diagnostics._asdict(), rtol=rtol)
    return jax.tree.map(lambda leaf: leaf[..., 0], result)
