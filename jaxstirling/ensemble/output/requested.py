"""The results that a user asks for by name: observables, and derivatives."""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import InputError
from ...model.dynamics import Batch
from ...model.names import EDGE_WEIGHT
from ...model.units import Units
from ..members.derivatives import Derivatives, derivatives_of
from ..members.family import Family
from ..members.grid import Grid
from . import dataset
from .columns import ERROR, OBSERVED, Columns, derivative_name

_DIFFERENTIATED = ("efficiency", "power")


class Requested(NamedTuple):
    """An observable's mean, a derivative, or a derivative's error."""

    column: str  # its name in the solver's output
    sizes: dict[str, int]  # the dimensions that it has after those of the sweep
    attributes: dict[str, str]

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())


def results(grid: Grid, gradients: tuple[str, ...]) -> dict[str, Requested]:
    """Each observable, the derivatives of those, the efficiency and the power, and their errors."""
    family = grid.family
    by = derivatives_of(family, grid.values(np.zeros(1, int)), 1, gradients) if gradients else None
    observed = _observables(grid.sample() if by is None else by.batch, family)
    taken = {*dataset.RESULTS, *grid.coordinates(), *grid.sizes, *family.defaults, "engine"}
    for name in observed:
        if name in taken or not name.isidentifier():
            raise InputError(
                f"observe returns {name!r}, which cannot be a variable of the result. Give it a "
                "name of letters, digits and underscores that no result or parameter has."
            )
    found, errors = dict(observed), {}
    # The coupling comes first, as it does among a result's coordinates.
    places = sorted(by.gradients.places.items() if by else (), key=lambda x: x[0] != "coupling")
    for result, of in ({x: Requested(x, {}, {}) for x in _DIFFERENTIATED} | observed).items():
        for name, place in places:
            dim = (
                "edge" if name == EDGE_WEIGHT else "by_engine" if "engine" in of.sizes else "engine"
            )
            sizes = {dim: place.stop - place.start} if isinstance(place, slice) else {}
            attributes = {"long_name": f"d {result} / d {name}"}
            if result in _DIFFERENTIATED:
                attributes["units"] = _unit_of_derivative(result, name, family)
            column = derivative_name(of.column, name)
            found[derivative_name(result, name)] = Requested(column, sizes | of.sizes, attributes)
            described = attributes | {"long_name": f"absolute error of d {result} / d {name}"}
            errors[derivative_name(result, name) + ERROR] = Requested(
                column + ERROR, sizes | of.sizes, described
            )
    return found | errors


def observed_dims(name: str, shape: tuple[int, ...], engines: int) -> list[str]:
    """Name an observable's axes. If just one has an entry for each engine, it is "engine"."""
    dims = [f"{name}_axis{axis}" for axis in range(len(shape))]
    if shape.count(engines) == 1:
        dims[shape.index(engines)] = "engine"
    return dims


def _observables(batch: Batch, family: Family) -> dict[str, Requested]:
    found = {}
    for name, shape in batch.observer.shapes if batch.observer else ():
        sizes = dict(zip(observed_dims(name, shape, family.engines), shape, strict=True))
        found[name] = Requested(OBSERVED + name, sizes, {"long_name": f"mean of {name}"})
    return found


def _unit_of_derivative(result: str, name: str, family: Family) -> str:
    base, _ = family.split(name)
    above = dataset.labelled(result, "power" if result == "power" else "", family)["units"]
    below = "1" if base == EDGE_WEIGHT else family.unit_of(base)
    if (above, below) == ("W", "N m"):
        return "rad/s"
    return above if below == "1" else f"{above}/({below})"


def in_user_units(
    requested: dict[str, Requested], units: Units, columns: Columns, by: Derivatives | None = None
) -> Columns:
    """The columns that a sweep keeps. An observable is in the user's units as it is."""
    usual = {name: x for name, x in columns.items() if name not in requested}
    if by is not None:
        columns = columns | _per_unit(columns, units, by)
    own = {name: columns[each.column] for name, each in requested.items()}
    return dataset.in_user_units(usual, units) | own


def _per_unit(columns: Columns, units: Units, by: Derivatives) -> Columns:
    """Convert the solver's derivatives, which are per step along a direction, to user units."""
    results = [name for name in columns if name in _DIFFERENTIATED or name.startswith(OBSERVED)]
    found = {}
    for name, place in by.gradients.places.items():
        step, change = by.steps[place], Units(*(part[place] for part in by.unit_changes))
        for result in results:
            key = derivative_name(result, name)
            column, error = columns[key], columns[key + ERROR]
            if result == "power":  # the unit of power may itself depend on the parameter
                unit_change = change.speed * units.torque + units.speed * change.torque
                through_unit = columns[result] * unit_change
                column = column * units.of("power") + through_unit
                of_unit = abs(through_unit) * np.where(through_unit, columns["power_error"], 0)
                error = error * units.of("power") + of_unit
            steps = np.expand_dims(step, tuple(range(step.ndim - 1, column.ndim - 1)))
            found[key], found[key + ERROR] = column / steps, error / abs(steps)
    return found


def variables(columns: Columns, requested: dict[str, Requested], grid: Grid) -> dict[str, tuple]:
    """All variables of a sweep, with the derivatives ahead of their error."""
    usual = {name: column for name, column in columns.items() if name not in requested}
    found = dataset.variables(usual, grid.sizes, grid.family)
    for name, (_, own, attributes) in requested.items():
        # A checkpoint of an earlier release does not have the derivatives' errors.
        column = columns[name] if name in columns else np.full((*own.values(), grid.size), np.nan)
        found[name] = (*grid.sizes, *own), dataset.on_grid(column, grid.sizes), attributes
    return dict(sorted(found.items(), key=lambda item: item[0] == "gradient_error"))
