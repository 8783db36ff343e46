"""The torque that engines exert on each other: −K times the *pull*. In the paper,

    pull_i = Σ_j A_ij sin(θ_i − θ_j).

In general an edge follows a *law*: a function of the angle θ_i − θ_j and of the speed ω_i − ω_j,
where i < j. It adds A_ij law(angle, speed) to the pull on engine i, and the opposite to that on
engine j. So action equals reaction under any law, and the edge takes the power
K A_ij law(angle, speed) · speed from its two cranks together. The laws are in
`coupling_laws.py`.

If every pair is coupled with weight 1, the sine's pull is
sin θ_i Σ_j cos θ_j − cos θ_i Σ_j sin θ_j, whose cost grows only as the number of engines. The
viscous law has such a form too.
"""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .arrays import Mask, PerEngine, PerMember, like
from .coupling_laws import SINE, VISCOUS, CouplingLaw, sin_difference
from .network import Network, with_edges
from .state import Crank

# Sums over this many engines or fewer are written out term by term. XLA can fuse such a sum with
# the arithmetic around it, which it cannot do with a reduction.
FEW_ENGINES = 4


# An edge's term, from the cranks at its two ends.
_Term = Callable[[Crank, Crank], Array]


def sin_difference_of_first_two(crank: Crank) -> Float[Array, "*time 1 member"]:
    """sin(θ_1 − θ_2). A lone engine is compared with itself."""
    return sin_difference(_row(crank, 0), _row(crank, min(1, crank.sin.shape[-2] - 1)))


def pull(crank: Crank, network: Network | None, law: CouplingLaw) -> PerEngine:
    """The sum of the law over each engine's edges, with the opposite sign at their second ends."""
    engines = crank.sin.shape[-2]
    if network is None and engines != 2 and law == SINE:
        return sin_difference(crank, crank._replace(sin=total(crank.sin), cos=total(crank.cos)))
    if network is None and engines != 2 and law == VISCOUS:
        return engines * crank.omega - total(crank.omega)
    return _over_edges(law.between, crank, network, opposite=True)


def pulls(
    cranks: Sequence[Crank], weights: Float[Array, "engine engine"] | None, law: CouplingLaw
) -> list[Array]:
    """`pull` for engines that are held one by one. `weights` is the upper triangle of A."""
    return _over_pairs(law.between, cranks, weights, opposite=True)


def dissipation(crank: Crank, network: Network | None, law: CouplingLaw) -> PerEngine:
    """The power that the edges take, per unit of K. Half of each edge's goes to either end."""
    engines = crank.sin.shape[-2]
    if network is None and engines > 2 and law == VISCOUS:
        squares = (crank.omega - total(crank.omega) / engines) ** 2
        return (engines * squares + total(squares)) / 2

    def half(first: Crank, second: Crank) -> Array:
        return law.between(first, second) * (first.omega - second.omega) / 2

    return _over_edges(half, crank, network, opposite=False)


def _over_edges(term: _Term, crank: Crank, network: Network | None, opposite: bool) -> PerEngine:
    """Add up the weighted terms at each engine. A second end gets the same, or the `opposite`."""
    engines = crank.sin.shape[-2]
    if network is None and engines == 2:
        flow = term(_row(crank, 0), _row(crank, 1))
        return flow * plus_minus(crank.sin) if opposite else jnp.broadcast_to(flow, crank.sin.shape)
    if network is None and engines <= FEW_ENGINES:
        cranks = [_row(crank, index) for index in range(engines)]
        return jnp.concatenate(_over_pairs(term, cranks, None, opposite), -2)
    network = with_edges(network, engines)
    ends = _rows(crank, network.first), _rows(crank, network.second)
    flow = like(network.weight[:, None], crank.sin) * term(*ends)
    flow = flow.astype(crank.sin.dtype)
    return _sum_at_ends(network, flow, -flow if opposite else flow)


def _over_pairs(
    term: _Term,
    cranks: Sequence[Crank],
    weights: Float[Array, "engine engine"] | None,
    opposite: bool,
) -> list[Array]:
    terms: list[list[Array]] = [[] for _ in cranks]
    for i, j in itertools.combinations(range(len(cranks)), 2):
        flow = term(cranks[i], cranks[j])
        flow = flow if weights is None else weights[i, j] * flow
        terms[i].append(flow)
        terms[j].append(-flow if opposite else flow)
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
    """The slope of the sine's `pull` where all cranks are aligned."""
    if network is None:
        return engines * np.eye(engines) - 1
    upper = np.zeros((engines, engines))
    np.add.at(upper, (np.asarray(network.first), np.asarray(network.second)), network.weight)
    weights = upper + upper.T
    return np.diag(weights.sum(1)) - weights


def degree(network: Network | None, engines: int) -> Float[Array, "engine 1"] | int:
    """Σ_j |A_ij|, which bounds the sine's `pull`."""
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


def _row(crank: Crank, index: int) -> Crank:
    return jax.tree.map(lambda rows: rows[..., index : index + 1, :], crank)


def _rows(crank: Crank, index: Int[Array, " edge"]) -> Crank:
    return jax.tree.map(lambda rows: rows.at[..., index, :].get(mode="promise_in_bounds"), crank)


def _sum_at_ends(network: Network, at_first: Array, at_second: Array) -> PerEngine:
    """Sum values on the edges into the engines at their two ends."""
    sums = jnp.zeros((*at_first.shape[:-2], network.size, at_first.shape[-1]), at_first.dtype)
    sums = sums.at[..., network.first, :].add(at_first, mode="promise_in_bounds")
    return sums.at[..., network.second, :].add(at_second, mode="promise_in_bounds")
