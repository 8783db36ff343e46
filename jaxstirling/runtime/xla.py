"""Hints and options for XLA. They change speed alone, so one that fails is left out."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.stages import Compiled, Lowered

Result = TypeVar("Result")

# Before JAX 0.11, XLA's CPU backend dispatches each fused operation of a loop on its own, which
# costs as much as the arithmetic of a small batch. It also drops barriers before it fuses.
OLDER = jax.__version_info__ < (0, 11)

# Below this many values in a state, sharing one operation among cores costs more than it saves.
_LEAST_TO_SPLIT = 20_000

# Autotuning compiles each kernel in several ways. That nearly doubles the wait, and is meant for
# matrix products and long sums, of which a small system's steps have none.
CARD_OPTIONS = {"xla_gpu_autotune_level": 0}


def cpu_options(state_size: int) -> dict[str, Any]:
    """Options for a program whose steps update arrays of `state_size` values."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # unasked, it uses half of that
    if OLDER:
        options["xla_cpu_copy_insertion_use_region_analysis"] = True  # halves the history's copies
        # Compiling is then a third quicker, and a kernel can hold sums and scatters.
        options["xla_cpu_use_fusion_emitters"] = False
        # XLA would hand a long sum to a library, which a kernel cannot call.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if state_size < _LEAST_TO_SPLIT:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return options


@functools.cache
def going_on_without(feature: str) -> None:
    """Warn, once for each feature."""
    warnings.warn(
        f"{feature} does not work with JAX {jax.__version__}. jaxstirling goes on without it, "
        "which may be slower but changes no result.",
        RuntimeWarning,
        stacklevel=1,
    )


def _accepted(options: Mapping[str, Any], device: jax.Device) -> dict[str, Any]:
    """Those of the options under which XLA can compile a trivial program."""
    place = jax.sharding.make_single_device_sharding(device)
    trial = jax.jit(jnp.negative).lower(jax.ShapeDtypeStruct((), "float32", sharding=place))
    known = {}
    for name, value in options.items():
        try:
            trial.compile({name: value})
            known[name] = value
        except Exception:
            going_on_without(f"XLA's option {name}")
    return known


def has_cpu_options() -> bool:
    """Whether XLA knows all of `cpu_options`, without which one kernel cannot hold long sums."""
    options = cpu_options(0)
    return _accepted(options, jax.local_devices(backend="cpu")[0]) == options


def compile_with(lowered: Lowered, options: Mapping[str, Any], device: jax.Device) -> Compiled:
    """Compile with the options, or else with those of them that XLA knows."""
    try:
        return lowered.compile(dict(options))
    except Exception:
        known = _accepted(options, device)
        if known == options:
            raise
    return lowered.compile(known)


@contextlib.contextmanager
def _hinted(**attributes: str) -> Iterator[None]:
    """Attach attributes to the operations that are traced within the block."""
    with contextlib.ExitStack() as stack:
        try:
            metadata = importlib.import_module("jax.experimental.xla_metadata")
            stack.enter_context(metadata.set_xla_metadata(**attributes))
        except Exception:
            going_on_without("set_xla_metadata")
        yield


def unfused(jitted: Callable[..., Result], *arguments: object) -> Result:
    """Call a jitted function so that the older XLA fuses nothing across the call."""
    with _hinted(inlineable="false"):
        return jitted(*arguments)


copied = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


def as_one_kernel(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function so that the older XLA compiles it, loops included, into a single kernel."""

    @jax.jit
    def kernel(*arguments: object) -> Result:
        # Within the kernel, calls are inlined again. Otherwise no constant could leave a loop.
        with _hinted(xla_cpu_small_call="false", inlineable="true"):
            return function(*arguments)

    with _hinted(xla_cpu_small_call="true", inlineable="false"):
        return kernel(*arguments)
