"""Hints to the XLA compiler. They change speed, and no result beyond rounding."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

# Before JAX 0.11, XLA dispatches each fused operation of a loop on its own, which costs as
# much as the arithmetic of a small batch.
DISPATCHES_LOOPS = jax.__version_info__ < (0, 11)

# Options for a top-level `jit`. Machines without AVX-512, and other devices, ignore them.
COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
if DISPATCHES_LOOPS:
    COMPILER_OPTIONS["xla_cpu_use_fusion_emitters"] = False  # compiles a third sooner

# Wraps a result that XLA would otherwise compute again in everything that reads it.
once = jax.lax.optimization_barrier


def as_one_kernel(function: Callable[..., Any], *arguments: Any, enabled: bool) -> Any:
    """Call a jitted function, compiled as a single CPU kernel if `enabled`.

    Such a kernel can hold loops and elementwise work, but no scatter, sort or library call.
    """
    hint: Any = contextlib.nullcontext()
    if enabled and jax.default_backend() == "cpu":
        hint = set_xla_metadata(xla_cpu_small_call="true", inlineable="false")
    with hint:
        return function(*arguments)
