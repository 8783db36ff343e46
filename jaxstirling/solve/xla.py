"""Hints to the XLA compiler. They change speed, and no result beyond rounding."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from ..model.trig import Crank, sincos, with_exact_derivative

Tree = TypeVar("Tree")

# Before JAX 0.11, XLA's CPU backend dispatches each fused operation of a loop on its own, which
# costs as much as the arithmetic of a small batch. It also drops barriers before it fuses.
OLDER_XLA = jax.__version_info__ < (0, 11)

# Below this many values in a state, sharing one operation among cores costs more than it saves.
_WORTH_SPLITTING = 20_000

_sincos = jax.jit(sincos)
_copy = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


def compiler_options(state_size: int) -> dict[str, Any]:
    """Options for a top-level `jit`, whose steps update arrays of `state_size` values.

    Devices other than a CPU ignore them.
    """
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if OLDER_XLA:
        options["xla_cpu_use_fusion_emitters"] = False  # compiles a third sooner
    if state_size < _WORTH_SPLITTING:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return options


def once(tree: Tree) -> Tree:
    """Keep a result that XLA would otherwise compute again in everything that reads it."""
    return _apart(_copy, tree) if _needs_calls() else jax.lax.optimization_barrier(tree)


def crank_at(theta: Array, omega: Array) -> Crank:
    """`Crank.at`, with the sine and cosine computed `once`."""
    return Crank(theta, omega, *_sincos_once(theta))


def as_one_kernel(function: Callable[..., Any], *arguments: Any, enabled: bool) -> Any:
    """Call a jitted function, compiled as a single CPU kernel if `enabled`.

    Such a kernel can hold loops and elementwise work, but no scatter, sort or library call.
    """
    hint: Any = contextlib.nullcontext()
    if enabled and _needs_calls():
        hint = set_xla_metadata(xla_cpu_small_call="true", inlineable="false")
    with hint:
        return function(*arguments)


@with_exact_derivative
def _sincos_once(theta: Array) -> tuple[Array, Array]:
    return _apart(_sincos, theta) if _needs_calls() else once(sincos(theta))


def _needs_calls() -> bool:
    return OLDER_XLA and jax.default_backend() == "cpu"


def _apart(function: Callable[[Any], Any], argument: Any) -> Any:
    """Call a jitted function so that nothing is fused across the call."""
    with set_xla_metadata(inlineable="false"):
        return function(argument)
