"""Results as labelled datasets."""

import enum
import functools
from collections.abc import Collection, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...model.arrays import NumPyOrJax, Tree
from ...model.system import System
from ...solve.averaging.regime import Regime
from ..members.family import Family, Units, family_of
from ..members.grid import Grid
from . import provenance
from .columns import Columns

if TYPE_CHECKING:
    import xarray as xr

    from ...solve.simulation.trajectory import Trajectory

# Each result's description and physical dimension, in the order of the CSV columns.
RESULTS = {
    "omega": ("mean speed", "speed"),
    "power": ("power", "power"),
    "heat": ("heat from the hot plates", "power"),
    "efficiency": ("efficiency", ""),
    "regime": ("regime", ""),
    "error": ("estimated relative error", ""),
    "converged": ("error within rtol", ""),
    "sin_difference": ("mean sin(theta1 - theta2)", ""),
    "friction_power": ("power lost to friction", "power"),
    "entropy_production": ("entropy production", "entropy rate"),
    "order_parameter": ("order parameter", ""),
    "cluster": ("cluster of equal mean speed", ""),
    "steps": ("time steps taken", ""),
    "unstable": ("perturbations grow", ""),
    "sensitive": ("no step can decide where the start leads", ""),
    "power_error": ("estimated relative error of the power", ""),
    "efficiency_error": ("estimated relative error of the efficiency", ""),
    "cluster_tolerance": ("gap between mean speeds that sets clusters apart", "speed"),
    "single_precision": ("the steps were in single precision", ""),
    "chaotic": ("a Lyapunov exponent is positive", ""),
    "lyapunov": ("Lyapunov exponent", "rate"),
    "lyapunov_error": ("standard error of the Lyapunov exponent", "rate"),
    "lyapunov_converged": ("Lyapunov exponents within their tolerance", ""),
    "d_efficiency_d_coupling": ("d efficiency / d coupling", "per coupling"),
    "d_efficiency_d_load": ("d efficiency / d load", "per load"),
    "d_power_d_coupling": ("d power / d coupling", "power per coupling"),
    "d_power_d_load": ("d power / d load", "power per load"),
    "gradient_error": ("estimated relative error of the gradients", ""),
}
# A result with several numbers for a member has one for each engine, except for these.
OVER_SPECTRUM, SPECTRUM = ("lyapunov", "lyapunov_error"), "lyapunov_index"
_MOTION = {
    "theta": ("crank angle in radians", ""),
    "omega": ("speed", "speed"),
    "volume": ("gas volume", "volume"),
    "pressure": ("gas pressure", "pressure"),
    "temperature": ("gas temperature", "temperature"),
    "heat_bottom": ("heat from the bottom plate", "power"),
    "heat_top": ("heat from the top plate", "power"),
    "power": ("power", "power"),
    "work": ("work since the start", "energy"),
    "heat": ("heat taken in since the start", "energy"),
}
_SI = {
    "": "1",
    "time": "s",
    "speed": "rad/s",
    "rate": "1/s",
    "volume": "m3",
    "pressure": "Pa",
    "torque": "N m",
    "power": "W",
    "energy": "J",
    "temperature": "K",
    "entropy rate": "W/K",
}


@functools.cache
def warm_up() -> None:
    """Have xarray import all that it needs, while the kernels are busy."""
    import xarray as xr

    xr.Dataset({"x": ("axis", np.zeros(1))}, {"axis": np.zeros(1)})


def labelled(text: str, dimension: str, family: Family) -> dict[str, Any]:
    """A variable's attributes: its long name, and the unit of its physical dimension."""
    of_laws = {name: family.unit_of(name) for name in ("load", "coupling")}
    return {"long_name": text, "units": (_SI | of_laws)[dimension] if family.si else "1"}


def flags(kinds: type[enum.IntEnum]) -> dict[str, object]:
    """CF attributes for the members of an integer enum."""
    meanings = " ".join(kind.name.lower() for kind in kinds)
    return {"flag_values": np.array(list(kinds), np.int8), "flag_meanings": meanings}


def in_user_units(columns: Columns, units: Units) -> Columns:
    """The columns that results keep, scaled from dimensionless values."""
    return {
        name: columns[name] * units.of(dimension) if dimension else columns[name]
        for name, (_, dimension) in RESULTS.items()
        if name in columns
    }


def on_grid(column: NumPyOrJax, sizes: dict[str, int]) -> np.ndarray:
    """Unfold a column's member axis into the dimensions `sizes`, and put those in front."""
    return np.moveaxis(column, -1, 0).reshape((*sizes.values(), *column.shape[:-1]))


def variables(columns: Columns, sizes: dict[str, int], family: Family) -> dict[str, tuple]:
    """Dataset variables from columns whose member axis runs over `sizes`."""
    arrays = {name: on_grid(columns[name], sizes) for name in RESULTS if name in columns}
    return result_variables(arrays, tuple(sizes), family)


def result_variables(arrays: Columns, dims: tuple[str, ...], family: Family) -> dict[str, tuple]:
    """Dataset variables from those arrays that are `RESULTS`. Their first axes are `dims`."""
    found = {}
    for name, (description, dimension) in RESULTS.items():
        if name in arrays:
            values, last = np.asarray(arrays[name]), SPECTRUM if name in OVER_SPECTRUM else "engine"
            attributes = labelled(description, dimension, family)
            attributes |= flags(Regime) if name == "regime" else {}
            found[name] = (*dims, last)[: values.ndim], values, attributes
    return found


def described_variables(
    found: dict[str, tuple[NumPyOrJax, str, str]], dims: tuple[str, ...], family: Family
) -> dict[str, tuple]:
    """Dataset variables from their values, descriptions and physical dimensions."""
    return {
        name: (dims, values, labelled(text, dimension, family))
        for name, (values, text, dimension) in found.items()
    }


def apart_from(results: Collection[Hashable], coords: Mapping[str, Tree]) -> dict[str, Tree]:
    """The coordinates, with "input_" before any label that would be mistaken for a result."""
    found = {}
    for name, coordinate in coords.items():
        while name.rstrip("0123456789") in results or name == "engine" or name in found:
            name = f"input_{name}"
        found[name] = coordinate
    return found


def assemble(
    kind: str,
    found: Mapping[str, tuple],
    coords: Mapping[str, tuple],
    family: Family,
    settings: Mapping[str, object],
) -> "xr.Dataset":
    """A dataset of some kind, with the settings and the versions as its attributes."""
    import xarray as xr

    attributes = provenance.attributes(kind, coords, family, settings)
    dataset = xr.Dataset(found, apart_from(found, coords), attributes)
    numbered = (dim for dim in ("engine", SPECTRUM) if dim in dataset.dims)
    return dataset.assign_coords({dim: np.arange(1, dataset.sizes[dim] + 1) for dim in numbered})


def of_trajectory(
    motion: "Trajectory", family: Family | None = None, **settings: object
) -> "xr.Dataset":
    """A trajectory of a family's base system, in the family's units."""
    coords = Grid(family).coordinates() if family else {}
    family = family or family_of(System(np.zeros(motion.theta.shape[-1])))
    _, units = family.system()
    # The model's unit of volume is half of a rig's.
    volume = family.defaults["volume"] / 2 if family.si else 1.0
    own_units = {"energy": units.torque, "volume": volume, "pressure": units.torque / volume}
    found = {}
    for name, (description, dimension) in _MOTION.items():
        unit = own_units[dimension] if dimension in own_units else units.of(dimension)
        label = "gas_volume" if name == "volume" else name  # a rig has a parameter called volume
        found[label] = np.asarray(vars(motion)[name]) * unit, description, dimension
    time = ("time", np.asarray(motion.ts) * units.of("time"), labelled("time", "time", family))
    sampled = described_variables(found, ("time", "engine"), family)
    return assemble("trajectory", sampled, {"time": time} | coords, family, settings)
