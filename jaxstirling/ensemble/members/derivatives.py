"""Derivatives by parameters as the user names them, as directions among a batch's own.

One name can move several of a batch's parameters: `sigma` moves a `p_air` that follows it, and a
rig's inertia moves nearly all, and the units too. It still costs a single tangent.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...model.arrays import Parameter
from ...model.dynamics import Batch
from ...model.names import EDGE_WEIGHT
from ...model.network import with_edges
from ...model.units import Units
from ...solve.sensitivities import Gradients
from .family import Family

# The imaginary step of the complex-step derivative (Squire and Trapp, 1998). It is exact to
# rounding, as JAX's would be, and compiles nothing.
_IMAGINARY = 1e-30

PerDirection = Float[np.ndarray, "direction member"]


class Derivatives(NamedTuple):
    """What the solver needs for some members' derivatives, and what scales them afterwards."""

    batch: Batch  # with a row for each engine wherever one engine's value is varied
    gradients: Gradients
    steps: PerDirection  # what each direction adds to its parameter, in the user's units
    unit_changes: Units  # how much the units grow along each direction


def checked_names(family: Family, names: tuple[str, ...]) -> tuple[str, ...]:
    """The names, without repeats, if the family has such parameters."""
    return tuple(dict.fromkeys(str(family.split(name)) for name in names))


class _Direction(NamedTuple):
    changes: dict[str, Parameter]
    step: Parameter
    unit_change: Units


def derivatives_of(
    family: Family, varied: Mapping[str, Parameter], size: int, names: tuple[str, ...]
) -> Derivatives:
    """Prepare `size` members, given as for `Family.batch`, for derivatives by some parameters."""
    values, (batch, units) = family.merged(varied, size), family.batch(varied, size)
    if any(family.split(name).base == EDGE_WEIGHT for name in names):
        batch = batch.replace(network=with_edges(batch.network, family.engines))
    found: list[_Direction] = []
    places: dict[str, int | slice] = {}
    for name in names:
        base, index = family.split(name)
        rows = len(batch.differentiable()[base] if values.get(base) is None else values[base])
        many = index is None and (rows > 1 or base in ("load", EDGE_WEIGHT))
        if index is None and not many:
            picks = [np.ones((1, 1))]
        else:
            entries = np.arange(family.names.size(base))
            picks = [1.0 * (entries == each) for each in (entries if many else [index])]
            picks = picks if base == EDGE_WEIGHT else [pick[:, None] for pick in picks]
        places[name] = slice(len(found), len(found) + len(picks)) if many else len(found)
        found += [_direction(family, values, units, base, pick) for pick in picks]

    directions, widened = {}, {}
    for name, value in batch.differentiable().items():
        if any(name in each.changes for each in found):
            value, *changes = np.broadcast_arrays(value, *(x.changes.get(name, 0.0) for x in found))
            widened[name], directions[name] = value, np.stack(changes)

    def stacked(parts: tuple[Parameter, ...]) -> PerDirection:
        return np.stack([np.broadcast_to(part, size) for part in parts])

    return Derivatives(
        batch=family.with_observer(batch.with_parameters(widened)),
        gradients=Gradients(directions, places),
        steps=stacked(tuple(each.step for each in found)),
        unit_changes=Units(*map(stacked, zip(*(each.unit_change for each in found), strict=True))),
    )


def _direction(
    family: Family, values: dict[str, Parameter], units: Units, base: str, pick: np.ndarray
) -> _Direction:
    """The direction in which the picked rows of a parameter grow."""
    if values.get(base) is None:  # an edge weight or an unset default, which needs no scaling
        return _Direction({base: pick}, 1.0, Units(0.0, 0.0, 0.0, 0.0))
    # The solver judges a derivative's error per step, so a step has to be of a natural size.
    step = {"load": units.load, "coupling": units.coupling}.get(base)
    if step is None:
        size = abs(values[base] * pick).max(0)
        step = np.where(size > 0, size, 1.0)
    moved = values[base] + 1j * _IMAGINARY * pick * np.atleast_2d(step)
    batch, moved_units = family.scale(values | {base: moved})
    changes = {
        name: np.imag(value) / _IMAGINARY
        for name, value in batch.parameters().items()
        if np.iscomplexobj(value)
    }
    return _Direction(changes, step, Units(*(np.imag(unit) / _IMAGINARY for unit in moved_units)))
