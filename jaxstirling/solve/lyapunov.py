"""Lyapunov exponents of one system."""

from typing import NoReturn

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._checks import InputError, real_number, require, require_x64, whole_number
from ..model.arrays import show
from ..model.dynamics import Batch
from ..model.starts import checked_start
from ..model.state import State
from ..model.system import System, checked_system
from ..runtime.entry import entry_point
from .exponents import lanes
from .exponents.tracking import Answer, Question
from .options import checked_count

USUAL_RTOL = 1e-3
USUAL_BUDGET = 20_000_000  # three times what four chaotic engines need at the usual rtol
# Tighter would ask for steps finer than rounding, and looser would save nothing.
_TIGHTEST, _LOOSEST = 1e-8, 1.0


class Spectrum(eqx.Module):
    """Lyapunov exponents.

    Every number is NaN if the motion left the model's range, or if a user's torque has a jump.

    Attributes:
        exponents: The rates at which perturbations grow, per unit of time, in falling order.
        error: An estimate of each one's standard error, in the same unit.
        converged: Whether the errors are within the tolerance.
        chaotic: Whether the largest exponent is positive beyond doubt. It is false for equal
            engines that start together, and so stay together, even if that motion is unstable.
        omega: Each engine's mean speed meanwhile, which tells what motion was reached.
        final_state: Where the integration ended, as a `start` to go on from.
        time: For how long the motion was followed.
        steps: The time steps taken.
    """

    exponents: Float[Array, " exponent"]
    error: Float[Array, " exponent"]
    converged: Bool[Array, ""]
    chaotic: Bool[Array, ""]
    omega: Float[Array, " engine"]
    final_state: State
    time: Float[Array, ""]
    steps: Int[Array, ""]

    def __repr__(self) -> str:
        names = ("exponents", "error", "chaotic", "converged")
        return f"Spectrum({', '.join(f'{name}={show(vars(self)[name])}' for name in names)})"


@entry_point
def lyapunov(
    system: System,
    start: str | State = "drifting",
    rtol: float = USUAL_RTOL,
    *,
    count: int | None = None,
    max_steps: int = USUAL_BUDGET,
    progress: bool | None = None,
) -> Spectrum:
    """The Lyapunov exponents of the motion that `start` leads to.

    N engines have 2N exponents, whose sum is the mean divergence of the vector field. Each free
    phase has one that is zero, and chaos has a positive one. The function composes with `jit` and
    `vmap`, and has no derivative.

    Args:
        system: The engines.
        start: "drifting", "locked" or a `State`.
        rtol: The error allowed in each exponent, as a share of the rate at which transients decay.
            That rate is about 1e-3 for the default engine. Chaotic motion is allowed five times as
            much, since its error falls only as the square root of the time.
        count: How many of the largest exponents to find; by default, all. The cost grows with it.
        max_steps: The budget of time steps. They are taken in rounds of 16,128, and at least one.
        progress: As for `sweep`.

    >>> locked = js.lyapunov(js.System(coupling=1.6e-5), "locked")
    >>> np.round(1e3 * np.array(locked.exponents[1:]), 2).tolist(), bool(locked.chaotic)
    ([-0.52, -0.52, -1.03], False)
    """
    require_x64()
    system, tolerance = checked_system(system), real_number("rtol", rtol)
    wanted = f"between {_TIGHTEST:g} and {_LOOSEST:g}"
    require("rtol", tolerance, lambda x: (x >= _TIGHTEST) & (x <= _LOOSEST), wanted)
    engines = len(system.loads)
    question = Question(
        batch=Batch.of(system),
        start=checked_start(start, engines),
        rtol=tolerance[None],
        max_steps=np.full(1, whole_number("max_steps", max_steps)),
        count=2 * engines if count is None else checked_count("count", count, engines),
    )
    return _of_one_member(lanes.answer(_without_derivative(question), None))


@jax.custom_jvp
def _without_derivative(question: Question) -> Question:
    return question


@_without_derivative.defjvp
def _(*_: object) -> NoReturn:
    raise InputError(
        "Lyapunov exponents have no derivative here. Take differences, or call "
        "lyapunov(jax.lax.stop_gradient(system)) if they are only to be reported."
    )


@jax.jit
def _of_one_member(answer: Answer) -> Spectrum:
    return Spectrum(**jax.tree.map(lambda leaf: leaf[..., 0], answer)._asdict())
