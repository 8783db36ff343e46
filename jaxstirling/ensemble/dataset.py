"""Results as labelled datasets that record their settings."""

import functools
import hashlib
import json
from typing import TYPE_CHECKING, Any

import diffrax
import jax
import numpy as np

from .._version import __version__
from ..model.starts import Start
from ..model.system import System
from ..solve.simulate import Trajectory
from ..solve.verdict import Regime
from .family import Family, Units, family_of
from .grid import Grid
from .kernel import Columns, Settings

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1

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
    "d_efficiency_d_coupling": ("d efficiency / d coupling", "per torque"),
    "d_efficiency_d_load": ("d efficiency / d load", "per torque"),
    "d_power_d_coupling": ("d power / d coupling", "speed"),
    "d_power_d_load": ("d power / d load", "speed"),
    "gradient_error": ("estimated relative error of the gradients", ""),
}
_MOTION = {
    "theta": ("crank angle in radians", ""),
    "omega": ("speed", "speed"),
    "temperature": ("gas temperature", "temperature"),
    "heat_bottom": ("heat from the bottom plate", "power"),
    "heat_top": ("heat from the top plate", "power"),
    "power": ("power", "power"),
}
_SI = {
    "": "1",
    "time": "s",
    "speed": "rad/s",
    "torque": "N m",
    "per torque": "1/(N m)",
    "power": "W",
    "temperature": "K",
    "entropy rate": "W/K",
}
_FEW_LOADS = 8  # up to here each fixed load is a coordinate of its own


@functools.cache
def warm_up() -> None:
    """Have xarray import all that it needs, which takes up to a second."""
    import xarray as xr

    xr.Dataset({"x": ("axis", np.zeros(1))}, {"axis": np.zeros(1)})


def labelled(name: str, dimension: str, family: Family) -> dict[str, Any]:
    """A variable's attributes."""
    return {"long_name": name, "units": _SI[dimension] if family.si else "1"}


def flags(kinds: Any) -> dict[str, Any]:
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


def variables(columns: Columns, sizes: dict[str, int], family: Family) -> dict[str, Any]:
    """Dataset variables from columns whose member axis runs over `sizes`."""
    found = {}
    for name, (description, dimension) in RESULTS.items():
        if name in columns:
            column = np.moveaxis(columns[name], -1, 0)
            attributes = labelled(description, dimension, family)
            if name == "regime":
                attributes |= flags(Regime)
            dims = (*sizes, "engine")[: len(sizes) + column.ndim - 1]
            found[name] = (dims, column.reshape((*sizes.values(), *column.shape[1:])), attributes)
    return found


def described_variables(
    found: dict[str, tuple[Any, str, str]], dims: tuple[str, ...], family: Family
) -> dict[str, Any]:
    """Dataset variables from their values, descriptions and physical dimensions."""
    return {
        name: (dims, values, labelled(text, dimension, family))
        for name, (values, text, dimension) in found.items()
    }


def coordinates(grid: Grid, without: tuple[str, ...] = ()) -> dict[str, Any]:
    """Every parameter as a coordinate: the axes, then the values that stay fixed."""
    family = grid.family
    found: dict[str, Any] = {
        name: ("case" if grid.zipped else name, axis) for name, axis in grid.axes.items()
    }
    named = [family.split(name) for name in (*grid.axes, *grid.fixed, *without) if name != "start"]
    for name, value in family.defaults.items():
        if name in grid.fixed:
            found[name] = ((), grid.fixed[name])
        elif value is None or (name, None) in named:
            continue
        elif np.ndim(value) == 0:
            found[name] = ((), value)
        elif name in dict(named) or (name == "load" and len(value) <= _FEW_LOADS):
            for engine, own in enumerate(value):
                numbered = f"{name}{engine + 1}"
                if numbered not in (*grid.axes, *without):
                    found[numbered] = ((), grid.fixed.get(numbered, own))
        else:
            found[name] = ("engine", value)
    found |= {name: ((), value) for name, value in grid.fixed.items() if name not in found}
    for name, (dims, value) in found.items():
        unit = {} if name == "start" else {"units": family.unit_of(family.split(name)[0])}
        found[name] = (dims, value, unit)
    return found


def assemble(
    kind: str,
    found: dict[str, Any],
    coords: dict[str, Any],
    family: Family,
    settings: dict[str, Any],
) -> "xr.Dataset":
    """A dataset of some kind, with the settings and the versions as its attributes."""
    import xarray as xr

    fixed = {name: float(parts[1]) for name, parts in coords.items() if parts[0] == ()}
    attributes = {
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "model": family.model,
        "unit_system": "SI" if family.si else "dimensionless",
        "engines": family.engines,
        "network": _network_text(family),
        **{
            name: "default"
            for name, value in family.defaults.items()
            if value is None and name not in coords
        },
        **fixed,
        **settings,
        "jaxstirling_version": __version__,
        "jax_version": jax.__version__,
        "diffrax_version": diffrax.__version__,
        "numpy_version": np.__version__,
    }
    if family.model == "lag":
        attributes["comment"] = "The lag model defines no heat flux, so it has no efficiency."
    dataset = xr.Dataset(found, coords, attributes)
    if "engine" in dataset.dims:
        dataset = dataset.assign_coords(engine=np.arange(1, family.engines + 1))
    return dataset


def of_trajectory(
    motion: Trajectory, family: Family | None = None, **settings: Any
) -> "xr.Dataset":
    """A trajectory of a family's base system, in the family's units."""
    known = family is not None
    family = family or family_of(System(np.zeros(motion.theta.shape[-1])))
    units = family.system()[1]
    found = {
        name: (np.asarray(getattr(motion, name)) * units.of(dimension), description, dimension)
        for name, (description, dimension) in _MOTION.items()
    }
    time = ("time", np.asarray(motion.ts) * units.of("time"), labelled("time", "time", family))
    coords = {"time": time} | (coordinates(Grid(family, {}, "drifting")) if known else {})
    return assemble(
        "trajectory",
        described_variables(found, ("time", "engine"), family),
        coords,
        family,
        settings,
    )


def described(grid: Grid, settings: Settings) -> dict[str, Any]:
    """The settings that decide a result, as attributes."""
    return {
        "start": "varied" if "start" in grid.axes else start_text(grid.start),
        "rtol": settings.rtol,
        "max_steps": settings.max_steps or "automatic",
        "solver": "tuned" if settings.solver is None else type(settings.solver).__name__,
        "precision": settings.precision,
    }


def fingerprint(grid: Grid, settings: Settings) -> dict[str, Any]:
    """Everything that decides a sweep's numbers, in a form that is short and exact."""

    def brief(value: Any) -> Any:
        value = np.asarray(value)
        if value.size <= 4:
            return value.tolist()
        digest = hashlib.sha256(json.dumps(value.tolist()).encode()).hexdigest()[:16]
        return f"{value.size} values from {value[0]} to {value[-1]} (digest {digest})"

    family = grid.family
    return {
        "model": family.model,
        "unit_system": "SI" if family.si else "dimensionless",
        "network": hashlib.sha256(_network_text(family).encode()).hexdigest()[:16],
        "dimensions": [list(grid.sizes), list(grid.axes)],
        "engines": family.engines,
        "gradients": bool(settings.gradients),
        **described(grid, settings),
        **{name: brief(parts[1]) for name, parts in coordinates(grid).items()},
    }


def start_text(start: Start) -> str:
    if start.named[0]:
        return "locked" if start.locked[0] else "drifting"
    return json.dumps({name: part[:, 0].tolist() for name, part in start.state._asdict().items()})


def _network_text(family: Family) -> str:
    """ "all-to-all", or a JSON list of [engine, engine, weight], with engines counted from 1."""
    if family.network is None:
        return "all-to-all"
    ends = np.stack([family.network.first, family.network.second], 1) + 1
    weights = np.asarray(family.network.weight).tolist()
    return json.dumps(
        [[*pair, weight] for pair, weight in zip(ends.tolist(), weights, strict=True)]
    )
