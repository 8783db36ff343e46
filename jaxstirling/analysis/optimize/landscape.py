"""The objective around the path of a search, as a background for its picture."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from ..._checks import InputError
from ...ensemble.members.grid import Grid
from ...ensemble.output import dataset
from ...ensemble.output.columns import Columns
from ...model.names import EDGE_WEIGHT
from ...model.state import State
from ...solve.options import Options
from ...solve.results import Average
from ..regimes import turns
from .objective import Objective, long_run_columns
from .scaling import allows
from .unknowns import Parameters, Variables, of_runs

if TYPE_CHECKING:
    import xarray as xr

    from .optimum import Optimum

Axis = Float[np.ndarray, " value"]

# A colour scale shows no more than three digits, so a short run at each point will do.
_OPTIONS = Options(rtol=1e-3, max_steps=40_000)
_POINTS = {1: 81, 2: 41}  # along an axis, of a curve and of a map
_BEYOND = 1.35  # a linear axis runs on past the path, to show the objective falling again
_BEYOND_LOGARITHMIC = 3
_LEAST_SPAN = 1e-9  # for a path that never left zero
_NEIGHBOUR = 1.5  # cells; it takes in the diagonal ones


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
    axes = {name: _axis(variables, name, path) for name, path in visited.items()}
    parameters, sizes = _cells(variables, axes), {name: len(axis) for name, axis in axes.items()}
    seeds = {
        tuple(abs(axis - run.path(name)[-1]).argmin() for name, axis in axes.items()): run.state
        for run in (*runs, best)
        if run.regime == best.regime
    }
    columns = _flood(variables, parameters, tuple(sizes.values()), seeds, int(best.regime))

    family = variables.family
    kept = {name: np.moveaxis(x, 0, -1) for name, x in columns.items() if name in dataset.RESULTS}
    found = dataset.variables(kept, sizes, family)
    if objective.function is not None:
        values = _of_function(objective, variables, parameters, columns)
        described = {objective.name: (values.reshape(*sizes.values()), objective.name, "")}
        found |= dataset.described_variables(described, tuple(sizes), family)
    coords = Grid(family, axes).coordinates()
    return dataset.assemble("sweep", found, coords, family, {"rtol": _OPTIONS.rtol})


def _axis_names(variables: Variables) -> list[str]:
    """One or two variables. Among more, all those of one parameter share an axis."""
    # The members of a sweep share their network.
    labels = np.array(variables.labels())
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


def _axis(variables: Variables, name: str, path: Axis) -> Axis:
    base, points = variables.split(name).base, _POINTS[len(_axis_names(variables))]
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


def _flood(
    variables: Variables,
    parameters: Parameters,
    shape: tuple[int, ...],
    seeds: dict[tuple[np.intp, ...], State],
    regime: int,
) -> Columns:
    """Spread from the seeds as far as their regime lasts, and from its rim to all other cells."""
    size = np.prod(shape)
    columns: Columns = {}
    done = np.zeros(size, bool)

    def run(cells: Int[np.ndarray, " cell"], start: State) -> None:
        found = long_run_columns(variables, of_runs(parameters, cells), start, _OPTIONS)
        if not columns:
            columns.update(jax.tree.map(lambda x: np.zeros((size, *x.shape[1:]), x.dtype), found))
        for everyone, these in zip(*map(jax.tree.leaves, (columns, found)), strict=True):
            everyone[cells] = these
        done[cells] = True

    seeded = np.ravel_multi_index(tuple(np.transpose(list(seeds))), shape)
    run(seeded, State(*map(np.array, zip(*seeds.values(), strict=True))))
    # A best point at the edge of its branch may lie in a cell whose centre is past that edge.
    for part, known in zip(columns["final_state"], zip(*seeds.values(), strict=True), strict=True):
        part[seeded] = known
    while not done.all():
        on_branch = done & (columns["regime"] == regime)
        on_branch[seeded] = True
        distance, nearest = ndimage.distance_transform_edt(
            ~on_branch.reshape(shape), return_indices=True
        )
        rim = ~done & (distance.ravel() < _NEIGHBOUR)
        cells = np.flatnonzero(rim if rim.any() else ~done)
        sources = np.ravel_multi_index(tuple(nearest), shape).ravel()[cells]
        run(cells, State(*(part[sources] for part in columns["final_state"])))
    return columns


def _of_function(
    objective: Objective, variables: Variables, parameters: Parameters, columns: Columns
) -> Axis:
    """The user's objective in each cell where the engines turn."""
    values = np.full(len(columns["regime"]), np.nan)
    fields = {field.name: values.copy() for field in dataclasses.fields(Average)}
    fields |= columns | {"rtol": np.full_like(values, _OPTIONS.rtol)}
    for cell in np.flatnonzero(turns(columns["regime"])).tolist():
        result = Average(**jax.tree.map(lambda x, cell=cell: x[cell], fields))
        values[cell] = objective.of(result, variables.source_with(of_runs(parameters, cell)))
    return values
