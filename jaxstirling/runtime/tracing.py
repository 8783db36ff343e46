"""Trace a user's function, to check what it returns and to tell it from every other.

A function's identity says little: it may read a global that has since changed, and two lambdas may
be the same equation. What it computes, constants included, is its jaxpr.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

from .._checks import InputError, is_traced, require_x64

# Stands for an array of any shape. Whatever a function adds to its axes, or sums away, shows.
ENTRY = jax.ShapeDtypeStruct((1, 1), np.float64)
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")

# Arithmetic, and what only picks, repeats or groups it. JAX marks none of its primitives as such.
_ELEMENTWISE = """
abs acos acosh add and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp concatenate
convert_element_type copy cos cosh custom_jvp_call div eq erf exp exp2 expm1 floor ge gt integer_pow
is_finite jit le log log1p logistic lt max min mul ne neg not or pow rem reshape round rsqrt
select_n sign sin sinh slice sqrt square squeeze stop_gradient sub tan tanh transpose xor
"""

# A context in which known values are computed at once, even if the caller is being traced.
outside_any_trace = jax.core.eval_context


class Trace(NamedTuple):
    """What a function computes."""

    name: str  # for messages
    jaxpr: ClosedJaxpr
    result: PyTree[jax.ShapeDtypeStruct]
    digest: str

    def require_entrywise(self, count: int = 1) -> None:
        """Refuse anything but so many real results, each one value for each entry or a constant."""
        parts = self.result if count > 1 else (self.result,)
        arrays = isinstance(parts, (tuple, list)) and len(parts) == count
        if not (arrays and all(map(is_real, parts))):
            wanted = "an array" if count == 1 else f"a tuple of {count} arrays"
            raise InputError(
                f"{self.name} must return {wanted} of real numbers, got {described(self.result)}"
            )
        for index, part in enumerate(parts):
            if part.shape != ENTRY.shape and (part.shape or not self._is_constant(index)):
                raise InputError(
                    f"{self.name} returned the wrong shape: {part.shape} for arguments of shape "
                    f"{ENTRY.shape}. It must work entry by entry, on arrays of any shape."
                )

    def _is_constant(self, index: int) -> bool:
        wanted = [place == index for place in range(len(self.jaxpr.out_avals))]
        _, used = dce_jaxpr(self.jaxpr.jaxpr, wanted)
        return not any(used)


def trace(name: str, function: Callable[..., object], *arguments: object) -> Trace:
    """Trace a function on trees of `ShapeDtypeStruct`s. Any failure is reported under `name`."""
    require_x64()
    try:
        # JAX would answer from its cache if it had seen the same function object before.
        jaxpr, result = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    except InputError:
        raise
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{name} cannot be traced by JAX ({type(error).__name__}). Write it with jax.numpy in "
            "place of numpy or math, and with jnp.where in place of if."
        ) from error
    except Exception as error:  # a user's code can raise anything
        raise InputError(f"{name} failed with {type(error).__name__}: {error}") from error
    if is_traced(jaxpr.consts):
        raise InputError(
            f"{name} reads a value that JAX is tracing. Only a System's parameters can be traced: "
            "make that value a load, or a field of the engine."
        )
    words = list(_words(jaxpr))
    if any(word.startswith("custom_jvp") for word in words):
        # A rule for the derivative is no part of the function's own jaxpr.
        words += _words(jax.make_jaxpr(lambda *x: jax.jvp(function, x, x))(*arguments))
    return Trace(name, jaxpr, result, digest_of(*words))


def digest_of(*words: str) -> str:
    return hashlib.sha256("\n".join(words).encode()).hexdigest()[:16]


def is_elementwise(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr has no loop, reduction, look-up or call to a library."""
    return operations(jaxpr.eqns) <= set(_ELEMENTWISE.split())


def operations(equations: Iterable[Any]) -> set[str]:
    """The names of some equations' primitives, and of all that are nested in them."""
    found = set()
    for equation in equations:
        found |= {equation.primitive.name} | nested_operations(equation.params)
    return found


def nested_operations(parameters: dict[str, Any]) -> set[str]:
    """The names of the primitives within a loop or a call that has these parameters."""
    return operations(each for inner in jaxprs_in_params(parameters) for each in inner.eqns)


def reads_first_argument(function: Callable[..., object], *arguments: object) -> bool:
    """Whether a function's result is computed from its first argument, which is one array."""
    traced = jax.make_jaxpr(function)(*arguments)
    _, used = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))
    return used[0]


def require_forward_derivative(name: str, function: Callable[[Any], object], point: Any) -> None:
    """Refuse a function that JAX can differentiate only in reverse mode, or not at all."""
    advice = (
        "The solver needs its slope even if no gradient is asked for. Use jax.custom_jvp in place "
        "of jax.custom_vjp, and around any callback."
    )
    try:
        derivative = jax.make_jaxpr(lambda x: jax.jvp(function, (x,), (x,)))(point)
    except (TypeError, ValueError, NotImplementedError) as error:
        reason = str(error).splitlines()[0].partition(". ")[0]
        raise InputError(f"{name} cannot be differentiated ({reason}). {advice}") from error
    if "custom_lin" in operations(derivative.eqns):  # what a custom_vjp leaves, to fail later
        raise InputError(f"{name} cannot be differentiated in forward mode. {advice}")


def is_real(result: object) -> bool:
    return isinstance(result, jax.ShapeDtypeStruct) and result.dtype.kind in "fiub"


def described(result: object) -> str:
    """What a function returned, in a few words."""
    if isinstance(result, (jax.ShapeDtypeStruct, jax.Array)):
        return f"an array of {result.dtype} and shape {result.shape}"
    if isinstance(result, (tuple, list, dict)):
        return f"a {type(result).__name__} of length {len(result)}"
    return repr(result)


def _words(part: object) -> Iterator[str]:
    """A jaxpr, or a part of one, in a form that is exact and the same in every process."""
    if isinstance(part, ClosedJaxpr):
        yield from _words([np.asarray(constant) for constant in part.consts])
        yield from _equations(part.jaxpr)
    elif isinstance(part, Jaxpr):
        yield from _equations(part)
    elif isinstance(part, (tuple, list)):
        yield f"{len(part)} parts"
        for each in part:
            yield from _words(each)
    elif isinstance(part, np.ndarray):
        yield f"{part.dtype} {part.shape} {hashlib.sha256(part.tobytes()).hexdigest()}"
    else:
        yield _ADDRESS.sub("", repr(part))


def _equations(jaxpr: Jaxpr) -> Iterator[str]:
    numbers = {variable: n for n, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def operands(atoms: list) -> Iterator[str]:
        return _words([np.asarray(x.val) if isinstance(x, Literal) else numbers[x] for x in atoms])

    for equation in jaxpr.eqns:
        yield equation.primitive.name
        if "callback" in equation.params:  # opaque, so it equals nothing
            yield uuid.uuid4().hex
        # A jitted function's name says nothing about what it computes.
        yield from _words(sorted(item for item in equation.params.items() if item[0] != "name"))
        yield from operands(equation.invars)
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    yield from operands(jaxpr.outvars)
