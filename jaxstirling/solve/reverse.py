"""Reverse mode for functions that can only be differentiated forward."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero


def by_forward_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give a function of arrays a reverse mode of any order, through its Jacobian."""
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: Any, changes: Any) -> Any:
        varied = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def twice(*arguments: Any) -> Any:
            value = function(*arguments)
            return value, value

        def contract(parts: tuple[Any, ...]) -> Any:
            pairs = zip(parts, (changes[i] for i in varied), strict=True)
            return sum(jnp.tensordot(part, change, np.ndim(change)) for part, change in pairs)

        jacobians, value = by_forward_mode(jax.jacfwd(twice, varied, has_aux=True))(*primals)
        structure: Any = jax.tree.structure(value)
        return value, structure.unflatten(map(contract, structure.flatten_up_to(jacobians)))

    return wrapped
