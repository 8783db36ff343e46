"""The shapes of the arrays that recur in the model and the solver.

A *member* is one system of a batch. It is always the last axis, so that XLA vectorises over it.
"""

from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from .._checks import is_traced

# Inputs stay in NumPy until a program needs them, so that building one starts no device.
NumPyOrJax: TypeAlias = Any

PerMember: TypeAlias = Float[Array, "*time member"]
PerEngine: TypeAlias = Float[Array, "*time engine member"]
Mask: TypeAlias = Bool[Array, " member"]
Count: TypeAlias = Int[Array, " member"]

# One number or one per engine. In a batch it has the axes (1 or engine, member).
Parameter: TypeAlias = Float[NumPyOrJax, "..."]

Tree = TypeVar("Tree")

# Stands in for a scale of zero, which would be divided by. Single precision can hold it.
TINY = 1e-30
# The spacing of the numbers near 1, in double and in single precision.
EPSILON, SINGLE_EPSILON = 2.0**-52, 2.0**-23


def like(values: NumPyOrJax, other: Array) -> Array:
    """`values` with as many axes as `other`, added in front."""
    return values[(None,) * (other.ndim - values.ndim)]


def conformed(result: NumPyOrJax, *arguments: NumPyOrJax) -> Array:
    """What a user's function returned, which may be a constant, as an array like its arguments."""
    shape = jnp.broadcast_shapes(jnp.shape(result), *map(jnp.shape, arguments))
    return jnp.broadcast_to(jnp.asarray(result).astype(jnp.result_type(*arguments)), shape)


def scattered(number: Array, shape: tuple[int, ...]) -> Array:
    """One of a sequence of points that fill the cube (−1, 1)^shape like random ones.

    This is Weyl's quadratic sequence, which compiles far faster than JAX's random numbers.
    """
    first, second = np.random.default_rng(0).uniform(size=(2, *shape))
    n = 1 + number.astype(float)
    return 2 * ((n * (first + n * second)) % 1) - 1


def choose(condition: Mask, yes: Tree, no: Tree) -> Tree:
    """Select between two trees, member by member."""
    return jax.tree.map(lambda a, b: jnp.where(like(condition, a), a, b), yes, no)


def with_floats(dtype: DTypeLike, tree: Tree) -> Tree:
    """A tree of arrays in another precision."""
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def show(value: Any) -> str:
    """A short form of a number or an array, for `repr` and for messages."""
    if not isinstance(value, (np.ndarray, Array)) or is_traced(value):
        return repr(value)
    digits: Any = {"float_kind": lambda x: f"{x:.6g}"}
    return np.array2string(np.asarray(value), separator=", ", threshold=8, formatter=digits)
