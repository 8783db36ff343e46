"""Evaluate a user's function with some of its operations swapped for others."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, Var, primitives

Substitutes = Mapping[str, Callable[[Array], Array]]


def substituted(
    function: Callable[..., Array], substitutes: Substitutes, *arguments: Array
) -> Array:
    """Call a function, with substitutes for the named primitives of one real argument.

    Loops, branches and custom derivatives keep their own operations.
    """
    # JAX would answer from its cache if it had seen the same function object before.
    traced = jax.make_jaxpr(lambda *x: function(*x))(*arguments)
    (result,) = _evaluated(traced, substitutes, arguments)
    return result


def _evaluated(traced: ClosedJaxpr, substitutes: Substitutes, arguments: Sequence) -> list[Array]:
    program = traced.jaxpr
    names = *program.constvars, *program.invars
    values = dict(zip(names, (*traced.consts, *arguments), strict=True))

    def value(atom: Var | Literal) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in program.eqns:
        primitive, inputs = equation.primitive, list(map(value, equation.invars))
        if primitive is primitives.jit_p:
            results = _evaluated(equation.params["jaxpr"], substitutes, inputs)
        elif primitive.name in substitutes and jnp.result_type(*inputs) in ("float32", "float64"):
            results = [substitutes[primitive.name](jnp.asarray(inputs[0]))]
        else:
            results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        values |= zip(equation.outvars, jax.tree.leaves(results), strict=True)
    return list(map(value, program.outvars))
