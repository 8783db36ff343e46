"""Turn averages, spectra, trajectories and optima into datasets, so that they can be saved."""

import jax
import numpy as np
import xarray as xr

from ..._checks import InputError, is_traced
from ...analysis.optimize.optimum import Optimum
from ...ensemble.members.family import Family, family_of
from ...ensemble.members.grid import Coordinate, Grid
from ...ensemble.output import dataset
from ...ensemble.output.requested import observed_dims
from ...ensemble.output.spectra import of_spectrum
from ...model.names import EDGE_WEIGHT
from ...model.system import System
from ...solve.lyapunov import Spectrum
from ...solve.results import Average
from ...solve.simulation.trajectory import Trajectory

_FINISHED = ("converged", "success")  # the two names of a trajectory's flag


def as_dataset(result: object) -> xr.Dataset:
    if is_traced(result):
        raise InputError("result is being traced; save it outside jit, grad and vmap")
    match result:
        case Optimum():
            return of_optimum(result)
        case Average():
            return _of_average(result)
        case Spectrum():
            sizes = _batch_sizes(result.time.shape)
            return _without_system(of_spectrum(result, _any_family(result.omega.shape[-1]), sizes))
        case Trajectory() if result.ts.ndim == 1 and result.theta.ndim == 2:
            return _without_system(
                dataset.of_trajectory(result, None, **dict.fromkeys(_FINISHED, int(result.success)))
            )
        case Trajectory():
            return _of_trajectories(result)
    hint = ""
    if isinstance(result, xr.DataArray):
        hint = f". To save one variable with its settings, take ds[[{result.name!r}]]."
    raise InputError(
        "result must be a dataset, a Trajectory, an Average, a Spectrum, an Optimum, a Fit or a "
        f"Rig; got a {type(result).__name__}{hint}"
    )


def of_optimum(found: Optimum, **settings: float) -> xr.Dataset:
    """The search: each run's parameters and value at each iteration, and where it ended."""
    varied, family = found.variables, found.variables.family
    history = found.history.reshape(len(found.history), -1)
    dimension = "power" if found.objective == "power" else ""
    steps = {found.objective: (history["value"], found.objective, dimension)}
    loads = {"load": (history["loads"], "load", "load")}
    per_run = {
        "coupling": (np.atleast_1d(found.coupling), "coupling", "coupling"),
        "stopped": (np.atleast_1d(found.stopped).astype(object), "why the run ended", ""),
        "converged": (np.atleast_1d(found.converged), "at a maximum within the bounds", ""),
        "reached": (np.atleast_1d(found.reached), "the start leads to the best motion", ""),
    }
    per_engine = {
        "omega": (np.atleast_2d(found.omega), "mean speed at the best point", "speed"),
        "final_theta": (np.atleast_2d(found.state.theta), "crank angle on that motion", ""),
        "final_omega": (np.atleast_2d(found.state.omega), "speed on that motion", "speed"),
    }
    variables = dataset.described_variables(loads, ("iteration", "run", "engine"), family)
    variables |= dataset.described_variables(steps, ("iteration", "run"), family)
    variables |= dataset.described_variables(per_run, ("run",), family)
    variables |= dataset.described_variables(per_engine, ("run", "engine"), family)
    others = {
        label: base
        for label, (base, _) in zip(varied.labels(), varied.entries, strict=True)
        if base != "load"
    }
    for label, base in others.items():
        values = found.path(label)[:-1].reshape(history.shape)
        attributes = {"long_name": label, "units": varied.unit_of(base)}
        variables[label] = ("iteration", "run"), values, attributes
    coords = {
        name: Coordinate((name,), np.arange(size), {})
        for name, size in zip(("iteration", "run"), history.shape, strict=True)
    }
    searched = [label for label, base in others.items() if base != EDGE_WEIGHT]
    coords |= Grid(family).coordinates(without=("coupling", "load", *searched))
    start = found.start if isinstance(found.start, str) else "given state"
    return dataset.assemble("optimization", variables, coords, family, {"start": start, **settings})


def _of_average(average: Average) -> xr.Dataset:
    sizes, engines = _batch_sizes(average.power.shape), average.omega.shape[-1]
    family = _any_family(engines)
    final = {
        "final_theta": (np.asarray(average.final_state.theta), "last crank angle", ""),
        "final_omega": (np.asarray(average.final_state.omega), "last speed", "speed"),
    }
    variables = dataset.result_variables(vars(average), tuple(sizes), family)
    variables |= dataset.described_variables(final, (*sizes, "engine"), family)
    for name, mean in average.observed.items():
        dims = (*sizes, *observed_dims(name, mean.shape[len(sizes) :], engines))
        label = f"observed_{name}" if name in variables or name == "engine" else name
        variables[label] = dims, np.asarray(mean), {"long_name": f"mean of {name}"}
    settings = {"rtol": float(np.max(average.rtol))}
    return _without_system(dataset.assemble("average", variables, {}, family, settings))


def _of_trajectories(motions: Trajectory) -> xr.Dataset:
    """Trajectories from `jax.vmap`, which must share their times."""
    shape = motions.success.shape
    each = [
        as_dataset(jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], motions))
        for index in np.ndindex(shape)
    ]
    if not all(one["time"].equals(each[0]["time"]) for one in each):
        raise InputError("these trajectories have different times; save each on its own")
    stacked = xr.concat(each, "member", combine_attrs="drop_conflicts")
    stacked.attrs = {name: value for name, value in stacked.attrs.items() if name not in _FINISHED}
    return stacked.assign(dict.fromkeys(_FINISHED, ("member", np.ravel(motions.success))))


def _batch_sizes(shape: tuple[int, ...]) -> dict[str, int]:
    """Names for the axes that `jax.vmap` has added."""
    names = ["member"] if len(shape) == 1 else [f"member{axis}" for axis in range(len(shape))]
    return dict(zip(names, shape, strict=True))


def _any_family(engines: int) -> Family:
    return family_of(System(np.zeros(engines)))


def _without_system(result: xr.Dataset) -> xr.Dataset:
    """Such a result does not know the system that it came from, and must not claim to."""
    for name in ("model", "network", *_any_family(1).defaults):
        result.attrs.pop(name, None)
    return result
