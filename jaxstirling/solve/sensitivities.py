"""Forward sensitivities: derivatives along several directions in parameter space at once."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..model.arrays import NumPyOrJax, PerEngine, Tree
from ..model.dynamics import Batch
from ..model.loads import CONSTANT
from ..model.names import EDGE_WEIGHT
from .layout.base import current

# How each parameter that varies changes along each direction; see `Batch.differentiable`. An
# entry has the direction as first axis, and then the axes of its parameter. Empty for none.
Directions: TypeAlias = dict[str, Float[NumPyOrJax, "direction ..."]]

Carried = TypeVar("Carried")
Extra = TypeVar("Extra")

_TORQUES = ("load", "coupling")


class Gradients(NamedTuple):
    """Directions, and which of them belong to each name. A single one has no axis in results."""

    directions: Directions
    places: dict[str, int | slice]

    @classmethod
    def by(cls, batch: Batch, names: Iterable[str]) -> "Gradients":
        """By each row of some of a batch's own parameters. The loads always keep their axis."""
        found: dict[str, int | slice] = {
            name: rows.start if rows.stop - rows.start == 1 and name != "load" else rows
            for name, rows in places(batch, names).items()
        }
        return cls(unit_directions(batch, found), found)


def places(batch: Batch, names: Iterable[str]) -> dict[str, slice]:
    """Which of the `unit_directions` belong to each parameter."""
    values, found, first = batch.differentiable(), {}, 0
    for name in names:
        found[name] = slice(first, first := first + len(values[name]))
    return found


def unit_directions(batch: Batch, names: Iterable[str]) -> Directions:
    """One direction for every row of the named parameters, in the order of the names."""
    values, where = batch.differentiable(), places(batch, names)
    identity = np.eye(max((place.stop for place in where.values()), default=0))
    found = {}
    for name, place in where.items():
        columns = identity[:, place].astype(batch.loads.dtype)
        if name != EDGE_WEIGHT:
            columns = np.broadcast_to(columns[..., None], (len(identity), *values[name].shape))
        found[name] = columns
    return found


def count(directions: Directions) -> int:
    return max(map(len, directions.values()), default=0)


def zeros(tree: Tree, directions: Directions) -> Tree | None:
    """The derivatives of a tree that does not depend on the parameters."""
    if not directions:
        return None
    return jax.tree.map(lambda x: jnp.zeros((count(directions), *x.shape), x.dtype), tree)


def torque_per_load(batch: Batch, speed: PerEngine) -> PerEngine:
    """The derivative of the load's torque by its size."""
    loads = jnp.asarray(batch.loads)
    _, slope = jax.jvp(
        lambda x: batch.replace(loads=x).load_torque(speed), (loads,), (jnp.ones_like(loads),)
    )
    return slope


def forcing(batch: Batch, directions: Directions) -> Float[Array, "direction member"]:
    """The torque that a unit step along each direction adds through the loads and the coupling."""
    none = jnp.zeros((count(directions), batch.members), batch.loads.dtype)
    sizes = {name: abs(directions[name]) for name in _TORQUES if name in directions}
    if "load" in sizes and batch.load_law != CONSTANT:
        sizes["load"] *= abs(torque_per_load(batch, batch.free_speed()))[None]
    return sum((size.max(1) for size in sizes.values()), none)


def with_derivatives(
    function: Callable[[Batch, Carried], tuple[Tree, Extra]],
    batch: Batch,
    directions: Directions,
    carried: Carried,
    tangent: Carried | None,
) -> tuple[Tree, Tree | None, Extra]:
    """Evaluate `function(batch, carried) -> (output, extra)`, and the output's derivatives.

    `tangent` holds the derivatives of `carried`. Returns the output, its derivatives with the
    direction as first axis, and the extra.
    """
    if not directions:
        output, extra = function(batch, carried)
        return output, None, extra
    values = {name: batch.differentiable()[name] for name in directions}

    def of_values(values: dict[str, Array], carried: Carried) -> tuple[Tree, Extra]:
        return function(batch.with_parameters(values), carried)

    def along(carried: Carried, changes: Directions, tangent: Carried) -> tuple[Tree, Tree, Extra]:
        return jax.jvp(of_values, (values, carried), (changes, tangent), has_aux=True)

    return current().over_directions(along, carried, directions, cast(Carried, tangent))
