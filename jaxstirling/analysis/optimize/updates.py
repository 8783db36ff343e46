"""An optax optimiser as a rule that proposes steps, for many runs at once."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._checks import InputError
from ...runtime.threads import interruptible
from .unknowns import Points, Runs, Values

if TYPE_CHECKING:
    import optax

Optimizer: TypeAlias = "optax.GradientTransformation"
# The objective of one run at a point, given that run's context. Only a line search calls it.
Function: TypeAlias = Callable[[Float[Array, " variable"], PyTree], Float[Array, ""]]


class Position(NamedTuple):
    """What an optimiser is told about where each run stands."""

    point: Points
    value: Values
    gradient: Points
    typical: Values  # the optimiser sees the objective in units of this
    context: PyTree


class UpdateRule:
    """An optimiser, with the memory of each run. `None` stands for L-BFGS.

    Attributes:
        monotone: Whether every step is meant to climb. Momentum and noise may lead downhill.
    """

    def __init__(self, optimizer: "Optimizer | None", function: Function) -> None:
        if optimizer is not None and not all(hasattr(optimizer, x) for x in ("init", "update")):
            raise InputError(
                f"optimizer must be an optax optimiser such as optax.adam(0.02), got {optimizer!r}"
            )
        self.monotone, self._memory = optimizer is None, None
        self._init, self._update = _lbfgs() if optimizer is None else _batched(optimizer, function)

    @interruptible
    def propose(self, position: Position, wanted: Runs, restart: Runs) -> Points:
        """The next step of the `wanted` runs. Those that `restart` forget their past first."""
        # Optax mixes its integer counters with floats.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            try:
                memory = self._init(position.point) if self._memory is None else self._memory
                step, self._memory = self._update(memory, position, wanted, restart)
            except (TypeError, AttributeError) as error:
                if self.monotone:
                    raise
                raise InputError(
                    "optimizer must work on a plain array, and need no more than the objective's "
                    f"gradient, its value or a function that jax.jit can trace: {error}"
                ) from error
        return np.asarray(step)


@functools.cache
def _lbfgs() -> tuple[Callable, Callable]:
    import optax

    # Optax's line search is left out, because the ascent shortens the steps itself.
    return _batched(optax.lbfgs(linesearch=None), None)


def _batched(optimizer: Optimizer, function: Function | None) -> tuple[Callable, Callable]:
    """The optimiser's `init` and `update`, mapped over runs and compiled."""
    import optax

    def choose(condition: Array, yes: PyTree, no: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)

    def update(memory: PyTree, at: Position, wanted: Array, restart: Array) -> PyTree:
        # Optax minimises.
        factor, memory = -1 / at.typical, choose(restart, optimizer.init(at.point), memory)
        extras = {"value": factor * at.value, "grad": factor * at.gradient}
        if function is not None:
            extras["value_fn"] = lambda point: factor * function(point, at.context)
        step, advanced = optax.with_extra_args_support(optimizer).update(
            factor * at.gradient, memory, at.point, **extras
        )
        return step, choose(wanted, advanced, memory)

    return jax.jit(jax.vmap(optimizer.init)), jax.jit(jax.vmap(update))
