"""The objective around the path of a search, as a background for its picture."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from ..._checks import InputError
from ...ensemble.members.grid import Grid
from ...ensemble.output import dataset
from ...model.names import EDGE_WEIGHT
from ...model.state import State
from ...solve.options import Options
from ...solve.results import Average
from ..regimes import turns
from .objective import Objective, long_run
from .scaling import allows
from .unknowns import Parameters, Variables, of_runs, with_runs

if TYPE_CHECKING:
    import xarray as xr

    from .optimum import Optimum

Axis = Float[np.ndarray, " value"]

# A colour scale shows no more than three digits, so a short run at each point will do.
_OPTIONS = Options(rtol=1e-3, max_steps=40_000)
_POINTS = {1: 81, 2: 41}  # A curve, and each axis of a map, has this many points.
# A linear and a logarithmic axis run past the path by these factors, to show the objective falling.
_BEYOND, _BEYOND_LOGARITHMIC = 1.35, 3
_LEAST_SPAN = 1e-9  # An axis has this length if the path never left zero.
_NEIGHBOUR = 1.5  # Cells within this distance are neighbours, which includes the diagonal ones.
_SHOWN = dataset.RESULTS.keys() - {"gradient_error", "single_precision"}


def survey(objective: Objective, runs: list["Optimum"]) -> "xr.Dataset":
    """A sweep through the best point of some runs, in which each cell goes on from a neighbour."""
    best = max(runs, key=lambda run: float(run.value))
    variables = Variables(
        best.best_system, objective.variables.names, objective.variables.family.observe
    )
    names = _axis_names(variables)
    visited = {name: np.concatenate([run.path(name) for run in runs]) for name in names}
    # Two loads get one range, since it is their sum and their difference that matter.
    if all(variables.split(name).base == "load" for name in names):
        visited = dict.fromkeys(names, np.concatenate(list(visited.values())))
    axes = {
        name: _axis(variables, name, path, _POINTS[len(names)]) for name, path in visited.items()
    }
    parameters, sizes = _cells(variables, axes), {name: len(axis) for name, axis in axes.items()}
    seeds = {
        tuple(abs(axis - run.path(name)[-1]).argmin() for name, axis in axes.items()): run.state
        for run in (*runs, best)
        if run.regime == best.regime
    }
    motion = _flood_fill(variables, parameters, tuple(sizes.values()), seeds, int(best.regime))

    family = variables.family
    columns = {name: x.T for name, x in vars(motion).items() if name in _SHOWN}
    found = dataset.variables(columns, sizes, family)
    if objective.function is not None:
        values = np.full(len(motion.regime), np.nan)
        for cell in np.flatnonzero(turns(motion.regime)).tolist():
            source = variables.source.replace(**of_runs(parameters, cell))
            values[cell] = objective.of(of_runs(motion, cell), source)
        described = {objective.name: (values.reshape(*sizes.values()), objective.name, "")}
        found |= dataset.described_variables(described, tuple(sizes), family)
    coords = Grid(family, axes).coordinates()
    return dataset.assemble("sweep", found, coords, family, {"rtol": _OPTIONS.rtol})


def _axis_names(variables: Variables) -> list[str]:
    """The one or two axes. If there are more variables, those of one parameter share an axis."""
    labels = np.array(variables.labels())
    # An edge's weight cannot be an axis, because the members of a sweep share their network.
    drawn = ~variables.belong_to(EDGE_WEIGHT)
    if not drawn.any():
        raise InputError("a search over the edges' weights alone has no landscape")
    groups = {name: labels[variables.belong_to(name) & drawn].tolist() for name in variables.varied}
    if variables.family.engines == 1:
        groups = {name: [name] for name, group in groups.items() if group}
    elif drawn.sum() <= len(_POINTS):
        return labels[drawn].tolist()
    names = [name if len(group) > 1 else group[0] for name, group in groups.items() if group]
    return names[: len(_POINTS)]


def _axis(variables: Variables, name: str, path: Axis, points: int) -> Axis:
    base = variables.split(name).base
    if base not in ("load", "coupling") and (path > 0).all():
        axis = np.geomspace(
            path.min() / _BEYOND_LOGARITHMIC, path.max() * _BEYOND_LOGARITHMIC, points
        )
    else:
        ends = np.append(_BEYOND * path, 0)
        axis = np.linspace(ends.min(), ends.max() if ends.any() else _LEAST_SPAN, points)
    return axis[[allows(variables.family, base, value) for value in axis]]


def _cells(variables: Variables, axes: dict[str, Axis]) -> Parameters:
    """The parameters of each cell. Variables that share an axis keep their differences."""
    places = [place.ravel() for place in np.meshgrid(*axes.values(), indexing="ij")]
    values = np.tile(variables.gather(variables.given), (len(places[0]), 1))
    for name, place in zip(axes, places, strict=True):
        moved = [position for position in variables.positions(name) if position >= 0]
        values[:, moved] += (place - values[0, moved].mean())[:, None]
    everywhere, _ = variables.for_runs(None, np.full(len(values), variables.given["coupling"]))
    return variables.scatter(values, everywhere)


def _flood_fill(
    variables: Variables,
    parameters: Parameters,
    shape: tuple[int, ...],
    seeds: dict[tuple[np.intp, ...], State],
    regime: int,
) -> Average:
    """Spread from the seeds as far as their regime lasts, and from its rim to all other cells."""
    size = np.prod(shape)
    seeded = np.ravel_multi_index(tuple(np.transpose(list(seeds))), shape)
    start = State(*map(np.array, zip(*seeds.values(), strict=True)))
    found, _ = long_run(variables, of_runs(parameters, seeded), start, _OPTIONS)
    # A best point at the edge of its branch may lie in a cell whose centre is past that edge, so
    # the neighbours go on from the best point's own state.
    found = dataclasses.replace(found, final_state=start)
    motion = with_runs(of_runs(found, np.zeros(size, int)), seeded, found)
    done = np.isin(np.arange(size), seeded)
    while not done.all():
        on_branch = done & (motion.regime == regime)
        on_branch[seeded] = True
        distance, nearest = ndimage.distance_transform_edt(
            ~on_branch.reshape(shape), return_indices=True
        )
        rim = ~done & (distance.ravel() < _NEIGHBOUR)
        cells = np.flatnonzero(rim if rim.any() else ~done)
        sources = np.ravel_multi_index(tuple(nearest), shape).ravel()[cells]
        start = of_runs(motion.final_state, sources)
        found, _ = long_run(variables, of_runs(parameters, cells), start, _OPTIONS)
        motion, done[cells] = with_runs(motion, cells, found), True
    return motion
