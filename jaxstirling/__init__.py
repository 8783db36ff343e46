"""Coupled low-temperature-differential Stirling engines in JAX.

Importing the package turns on JAX's 64-bit mode, and changes nothing else.
"""

import ast
import functools
import importlib
import importlib.resources
from typing import TYPE_CHECKING, Any

import jax

jax.config.update("jax_enable_x64", True)

from . import theory
from ._version import __version__

if TYPE_CHECKING:
    from . import plot as plot
    from ._public import *

__all__ = [
    "AbstractEngine",
    "Adams",
    "Crank",
    "Engine",
    "Measurements",
    "Regime",
    "Rig",
    "State",
    "System",
    "__version__",
    "average",
    "basins",
    "benchmark",
    "energy_flows",
    "fit",
    "gradient_check",
    "hysteresis",
    "load",
    "load_measurements",
    "load_rig",
    "locked_branch",
    "locked_orbits",
    "lyapunov",
    "optimize",
    "optimize_loads",
    "save",
    "save_rig",
    "simulate",
    "stall_point",
    "sweep",
    "theory",
    "transitions",
    "vector_field",
]


@functools.cache
def _homes() -> dict[str, str]:
    """The module of each public name, read from `_public` without running it."""
    source = importlib.resources.files(__name__).joinpath("_public.py").read_text("utf-8")
    imports = (line for line in ast.parse(source).body if isinstance(line, ast.ImportFrom))
    return {alias.name: f".{line.module}" for line in imports for alias in line.names}


def __getattr__(name: str) -> Any:
    # Each name loads only what it needs, and Matplotlib waits until a picture is wanted.
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    if name in _homes():
        return getattr(importlib.import_module(_homes()[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "plot"]
