"""The one way into the solver: run the tuned pass, and see to the members that it leaves.

`settle` is for JAX code, and `settle_on` for the host. Neither imports diffrax or the numerical
code unless a program has to be traced, since that takes as long as loading a stored one.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ..model.arrays import NumPyOrJax, choose, like
from .autodiff import sensitivities
from .batching import executables, platforms
from .batching.backend import Workload
from .batching.packing import map_members
from .batching.staging import Staged
from .outcome import Outcome, Problem, Status
from .results import Solution, solution_of

if TYPE_CHECKING:
    from .options import Solver


def one_pass(problem: Problem, solver: "Solver") -> Solution:
    from . import program

    return program.one_pass(problem, solver)


def _fallback() -> "Solver":
    import diffrax

    return diffrax.Tsit5()


def _only(problem: Problem, wanted: Bool[NumPyOrJax, " member"]) -> Problem:
    return problem._replace(request=problem.request._replace(wanted=wanted))


def _settle_traced(problem: Problem, solver: "Solver") -> Solution:
    solution = one_pass(problem, solver)
    if solver is not None:
        return solution
    left = solution.status == Status.GAVE_UP.value
    return choose(left, one_pass(_only(problem, left), _fallback()), solution)


def settle_on(device: jax.Device, problem: Problem, solver: "Solver") -> Solution:
    """Settle a problem of NumPy arrays. The fallback is compiled only if a member needs it."""
    solution = _run(device, problem, solver)
    if solver is None and (left := solution.status == Status.GAVE_UP).any():
        found = _run(device, _only(problem, left), _fallback())
        return jax.tree.map(lambda a, b: np.where(like(left, a), a, b), found, solution)
    return solution


def _run(device: jax.Device, problem: Problem, solver: "Solver") -> Solution:
    batch, chosen = problem.batch, platforms.for_device(device)
    work = Workload(batch.engines, batch.members, sensitivities.count(problem.directions))
    state_size = batch.engines * chosen.schedule(work).widths[0] * max(work.tangents, 1)
    solution = executables.call(one_pass, problem, solver, device, chosen, state_size)
    if (slow := solution.status == Status.RUNNING).any():
        return _finish_on_host(problem, solver, solution, np.flatnonzero(slow))
    return solution


def _finish_on_host(
    problem: Problem, solver: "Solver", solution: Solution, slow: np.ndarray
) -> Solution:
    """Run the members that an accelerator deferred again, from their start, on the CPU."""
    # Always the same number at a time, so that one program serves.
    size, host = platforms.HANDFUL, platforms.host()
    few = map_members(lambda x: x[..., np.resize(slow, size)], problem)
    finished = _run(host, _only(few, np.arange(size) < len(slow)), solver)

    def filled(everyone: np.ndarray, these: np.ndarray) -> np.ndarray:
        everyone = everyone.copy()
        everyone[..., slow] = these[..., : len(slow)]
        return everyone

    return jax.tree.map(filled, solution, finished)


def _outline(problem: Problem) -> Solution:
    batch, request, directions = problem
    blank = Outcome.before(batch, directions, request.start.state, jnp.asarray(request.wanted))
    return solution_of(problem, blank)


settle = Staged(_settle_traced, settle_on, _outline)
