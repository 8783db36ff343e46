"""A user's own observables: any functions of the state."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from .._checks import InputError
from ..runtime.tracing import described, is_real, trace
from .arrays import Parameter
from .parameters import Parameters
from .state import Crank, State
from .system import System

ObserveFunction: TypeAlias = Callable[[State, Any], Mapping[str, ArrayLike]]
# Makes the two arguments of a user's function from one member's state and parameters.
View: TypeAlias = Callable[[State, Parameters], tuple[State, object]]

_NAME = "observe(state, system)"


def as_system(state: State, one: Parameters) -> tuple[State, System]:
    """The usual `View`. The system is not checked, since its values are traced."""
    engine = jax.tree.map(lambda rows: rows[0] if len(rows) == 1 else rows, one.engine)
    system = object.__new__(System)
    vars(system).update(loads=one.loads, coupling=one.coupling[0], engine=engine)
    vars(system).update(network=one.network, load_law=one.load_law.argument)
    vars(system).update(coupling_law=one.coupling_law.argument)
    return state, system


@dataclasses.dataclass(frozen=True)
class Observer:
    """A function of one system's state. Two are equal if they compute the same.

    Attributes:
        shapes: The name and the shape of each value that it returns.
    """

    function: ObserveFunction = dataclasses.field(compare=False, repr=False)
    view: View = dataclasses.field(compare=False, repr=False)
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    digest: str

    @classmethod
    def of(cls, function: ObserveFunction, batch: Parameters, view: View = as_system) -> "Observer":
        """What a function computes as of now, for systems like those of a batch."""
        if not callable(function):
            raise InputError(f"observe must be a function of (state, system), got {function!r}")
        one = batch.map(lambda rows: rows[..., 0])
        state = State(*[np.zeros(batch.engines)] * 2)
        types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (one, state))
        traced = trace(_NAME, lambda one, state: _called(function, *view(state, one)), *types)
        for name, value in traced.result.items():
            if not is_real(value) or not math.prod(value.shape):
                raise InputError(
                    f"{_NAME} must give {name!r} a real number or an array of them, "
                    f"got {described(value)}"
                )
        shapes = tuple((name, value.shape) for name, value in traced.result.items())
        return cls(function, view, shapes, traced.digest)

    @property
    def size(self) -> int:
        """The number of its `rows`."""
        return sum(math.prod(shape) for _, shape in self.shapes)

    def rows(self, batch: Parameters, crank: Crank) -> Float[Array, "*time row member"]:
        """All its values at some moments."""

        def of_one(parameters: dict[str, Parameter], state: State) -> Array:
            found = _called(self.function, *self.view(state, batch.with_parameters(parameters)))
            return jnp.concatenate(
                [jnp.ravel(found[name]).astype(state.omega.dtype) for name, _ in self.shapes]
            )

        mapped = jax.vmap(of_one, -1, -1)
        for _ in crank.omega.shape[:-2]:
            mapped = jax.vmap(mapped, (None, 0))
        parameters = jax.tree.map(lambda x: x.reshape(x.shape[-2:]), batch.parameters())
        return mapped(parameters, State(crank.theta, crank.omega))

    def named(self, rows: Float[Array, "row member"]) -> dict[str, Array]:
        """Rows as values by name, each with the member as last axis."""
        found, first = {}, 0
        for name, shape in self.shapes:
            found[name] = rows[first : (first := first + math.prod(shape))].reshape(*shape, -1)
        return found


def _called(function: ObserveFunction, state: State, system: object) -> dict[str, ArrayLike]:
    found = function(state, system)
    if not (isinstance(found, Mapping) and found and all(isinstance(x, str) for x in found)):
        raise InputError(
            f'{_NAME} must return a dict of values by name, such as {{"spin": state.omega**2}}, '
            f"got {described(found)}"
        )
    return dict(found)
