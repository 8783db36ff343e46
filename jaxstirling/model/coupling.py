"""The torque that engines exert on each other: −K times the *pull*,

    pull_i = Σ_j A_ij sin(θ_i − θ_j).

On a network the sum runs over the edges. If every pair is coupled with weight 1, it equals
sin θ_i Σ_j cos θ_j − cos θ_i Σ_j sin θ_j, whose cost grows only as the number of engines.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .arrays import Mask, PerEngine, PerMember, like
from .network import Network
from .state import Crank

# Sums over this many engines or fewer are written out term by term. XLA can fuse such a sum with
# the arithmetic around it, which it cannot do with a reduction.
FEW_ENGINES = 4


def sin_difference(first: Crank, second: Crank) -> Array:
    """sin(θ_first − θ_second)."""
    return first.sin * second.cos - first.cos * second.sin


def sin_difference_of_first_two(crank: Crank) -> Float[Array, "*time 1 member"]:
    """sin(θ_1 − θ_2). A lone engine is compared with itself."""

    def engine(index: int) -> Crank:
        return jax.tree.map(lambda rows: rows[..., index : index + 1, :], crank)

    return sin_difference(engine(0), engine(min(1, crank.sin.shape[-2] - 1)))


def pull(crank: Crank, network: Network | None) -> PerEngine:
    """Σ_j A_ij sin(θ_i − θ_j)."""
    if network is not None:
        ends = _rows(crank, network.first), _rows(crank, network.second)
        flow = like(network.weight[:, None], crank.sin) * sin_difference(*ends)
        return _sum_at_ends(network, flow, -flow)
    if crank.sin.shape[-2] == 2:
        return sin_difference_of_first_two(crank) * plus_minus(crank.sin)
    mean_field = crank._replace(sin=total(crank.sin), cos=total(crank.cos))
    return sin_difference(crank, mean_field)


def pulls(cranks: Sequence[Crank], weights: Float[Array, "engine engine"] | None) -> list[Array]:
    """`pull` for engines that are held one by one. `weights` is the upper triangle of A."""
    terms: list[list[Array]] = [[] for _ in cranks]
    for i, j in itertools.combinations(range(len(cranks)), 2):
        flow = sin_difference(cranks[i], cranks[j])
        flow = flow if weights is None else weights[i, j] * flow
        terms[i].append(flow)
        terms[j].append(-flow)
    return [sum(own, jnp.zeros_like(crank.sin)) for own, crank in zip(terms, cranks, strict=True)]


def is_cohesive(crank: Crank, network: Network | None) -> Mask:
    """Whether all coupled cranks are within a quarter turn of each other."""
    if network is not None:
        first, second = _rows(crank, network.first), _rows(crank, network.second)
        return (first.cos * second.cos + first.sin * second.sin > 0).all(0)
    # They are if each is within an eighth of a turn of their mean.
    sin, cos = total(crank.sin), total(crank.cos)
    return (crank.cos * cos + crank.sin * sin > jnp.sqrt((sin**2 + cos**2) / 2)).all(0)


def upper_triangle(network: Network) -> Float[Array, "engine engine"]:
    """The weights above the diagonal of A."""
    empty = jnp.zeros((network.size, network.size), network.weight.dtype)
    return empty.at[network.first, network.second].add(network.weight)


def laplacian(network: Network | None, engines: int) -> Float[np.ndarray, "engine engine"]:
    """The slope of `pull` where all cranks are aligned."""
    if network is None:
        return engines * np.eye(engines) - 1
    upper = np.zeros((engines, engines))
    np.add.at(upper, (np.asarray(network.first), np.asarray(network.second)), network.weight)
    weights = upper + upper.T
    return np.diag(weights.sum(1)) - weights


def degree(network: Network | None, engines: int) -> Float[Array, "engine 1"] | int:
    """Σ_j |A_ij|, which bounds `pull`."""
    if network is None:
        return engines - 1
    weight = abs(network.weight)[:, None]
    return _sum_at_ends(network, weight, weight)


def plus_minus(values: PerEngine) -> Float[Array, "*time 2 member"]:
    """+1 for the first engine of a pair, and −1 for the second."""
    return like(np.array([[1], [-1]], values.dtype), values)


def total(values: PerEngine) -> Float[Array, "*time 1 member"]:
    """The sum over engines."""
    rows = values.shape[-2]
    if rows > FEW_ENGINES:
        sums = values.sum(-2, keepdims=True)
        # The selection changes nothing, except that it stops XLA from handing what follows the
        # sum to a library that is a hundred times slower on one long column.
        return jnp.where(jnp.isnan(sums), jnp.nan, sums)
    return sum((values[..., i : i + 1, :] for i in range(1, rows)), values[..., :1, :])


def largest(values: PerEngine) -> PerMember:
    """The maximum over engines, in a form that XLA fuses for a pair."""
    if values.shape[-2] == 2:
        return jnp.maximum(values[..., 0, :], values[..., 1, :])
    return values.max(-2)


def _rows(crank: Crank, index: Int[Array, " edge"]) -> Crank:
    return jax.tree.map(lambda rows: rows.at[..., index, :].get(mode="promise_in_bounds"), crank)


def _sum_at_ends(network: Network, at_first: Array, at_second: Array) -> PerEngine:
    """Sum values on the edges into the engines at their two ends."""
    sums = jnp.zeros((*at_first.shape[:-2], network.size, at_first.shape[-1]), at_first.dtype)
    sums = sums.at[..., network.first, :].add(at_first, mode="promise_in_bounds")
    return sums.at[..., network.second, :].add(at_second, mode="promise_in_bounds")
