"""Coupled low-temperature-differential Stirling engines in JAX.

Importing the package turns on JAX's 64-bit mode, and changes nothing else.
"""

import importlib
from typing import TYPE_CHECKING, Any

import jax

jax.config.update("jax_enable_x64", True)

from . import theory
from ._version import __version__
from .analysis.basins import basins
from .analysis.gradcheck import gradient_check
from .analysis.hysteresis import hysteresis
from .analysis.optimize import optimize_loads
from .analysis.orbits import locked_branch, locked_orbits
from .analysis.stall import stall_point
from .analysis.transitions import transitions
from .ensemble.sweep import sweep
from .files.edges import read_edges as _read_edges
from .files.measurements import load_measurements
from .files.results import load, save
from .files.rigs import load_rig, save_rig
from .lab.fit import Measurements, fit
from .lab.rig import Rig
from .model.dynamics import vector_field
from .model.engine import Engine
from .model.system import EdgeFiles as _EdgeFiles
from .model.system import State, System
from .solve.average import average
from .solve.simulate import simulate
from .solve.verdict import Regime

if TYPE_CHECKING:
    from . import plot as plot

_EdgeFiles.read = _read_edges

__all__ = [
    "Engine",
    "Measurements",
    "Regime",
    "Rig",
    "State",
    "System",
    "__version__",
    "average",
    "basins",
    "fit",
    "gradient_check",
    "hysteresis",
    "load",
    "load_measurements",
    "load_rig",
    "locked_branch",
    "locked_orbits",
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


def __getattr__(name: str) -> Any:
    # Matplotlib is loaded only when a picture is wanted.
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
