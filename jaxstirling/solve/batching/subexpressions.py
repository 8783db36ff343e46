"""Common subexpression elimination for the body of a loop.

The equations are written for reading, so the torque, the heat and the entropy each ask for the
pressure. XLA would merge those too, but only after it has moved each one's constants out of the
loop, and by then they no longer look alike.
"""

from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from ...model.arrays import Tree


def without_repeats(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same function of trees of arrays, with each distinct operation done only once."""

    def call(*arguments: object) -> Tree:
        closed, outline = jax.make_jaxpr(function, return_shape=True)(*arguments)
        merged = jaxpr_as_fun(closed.replace(jaxpr=_merged(closed.jaxpr)))
        return jax.tree.unflatten(jax.tree.structure(outline), merged(*jax.tree.leaves(arguments)))

    return call


def _merged(jaxpr: Jaxpr) -> Jaxpr:
    first: dict[Hashable, JaxprEqn] = {}
    renamed: dict[Var, Var] = {}

    def named(atoms: list) -> list:
        return [x if isinstance(x, Literal) else renamed.get(x, x) for x in atoms]

    for original in jaxpr.eqns:
        equation = original.replace(invars=named(original.invars))
        earlier = first.setdefault(_key(equation), equation)
        renamed.update(zip(equation.outvars, earlier.outvars, strict=True))
    return jaxpr.replace(eqns=list(first.values()), outvars=named(jaxpr.outvars))


def _key(equation: JaxprEqn) -> Hashable:
    """Equal for two operations only if either can stand for the other."""
    if equation.effects:
        return id(equation)
    operands = [
        (x.aval, np.asarray(x.val).tobytes()) if isinstance(x, Literal) else x
        for x in equation.invars
    ]
    # A result that nothing reads has a stand-in of another type, which no other may take up.
    results = map(type, equation.outvars)
    return equation.primitive, equation.ctx, *equation.params.items(), *operands, *results
