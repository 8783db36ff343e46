"""A block's sums and top speeds, from the states that an accelerator's step loop has stored.

The step kernel has no room for the sums: XLA allows it 96 operands and results.
"""

import functools
import operator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...model.arrays import PerEngine
from ...model.dynamics import Batch
from ...model.observables import observe
from ...model.state import Crank
from .backend import Loop

States: TypeAlias = Float[Array, "time angle_and_speed engine member"]

# The most sums that one kernel can add up, within those 96.
MOST_SUMS = 64
# XLA gives a thread to each sum of fewer than 32 terms. Longer ones would share memory, of which
# there is too little for so many. So a block's observations are added up in this many stretches.
_STRETCHES = 3


def engine_of(batch: Batch, index: int) -> Batch:
    """One engine's parameters, as arrays over the members alone."""
    return batch.map(lambda rows: rows[min(index, len(rows) - 1)])


def sums_of_states(loop: Loop, batch: Batch, states: States) -> tuple[Array, PerEngine]:
    """As a product of matrices, which suits any number of engines, and tangents."""
    crank = Crank.at(*jnp.moveaxis(states, 1, 0))
    weights, rows = np.array(loop.weights, states.dtype), observe(batch, crank).as_rows()
    sums = jnp.tensordot(weights, rows, (0, 0), precision="highest")
    return sums, abs(lax.stop_gradient(crank.omega)).max(0)


def sums_of_few(loop: Loop, batch: Batch, states: States) -> tuple[Array, PerEngine]:
    """The same with the engines apart, so that one kernel observes and one adds up."""
    states = states.reshape(_STRETCHES, -1, 2 * batch.engines, states.shape[-1])
    columns = jnp.split(states, 2 * batch.engines, axis=2)
    cranks = list(map(Crank.at, columns[: batch.engines], columns[batch.engines :]))
    engines = [engine_of(batch, index).map(jnp.atleast_2d) for index in range(batch.engines)]
    crank = jax.tree.map(lambda *rows: jnp.concatenate(rows, 2), *cranks)
    observed = observe(batch, crank, list(zip(engines, cranks, strict=True))).blocks_of_rows()
    rows = [row for some in observed for row in jnp.unstack(some, axis=2)]
    weights = np.array(loop.weights, states.dtype).T.reshape(-1, *states.shape[:2], 1)
    terms = _Totals(
        sums=[weight * row for weight in weights for row in rows],
        top_speed=list(map(abs, rows[: batch.engines])),
    )
    zeros = jax.tree.map(lambda _: np.zeros((), states.dtype), terms)
    stretches = lax.optimization_barrier(lax.reduce(terms, zeros, _Totals.joined, (1,)))
    each = (jax.tree.map(operator.itemgetter(number), stretches) for number in range(_STRETCHES))
    sums, top_speed = map(jnp.stack, functools.reduce(_Totals.joined, each))
    return sums.reshape(len(weights), len(rows), -1), top_speed


class _Totals(NamedTuple):
    sums: list[Array]
    top_speed: list[Array]

    def joined(self, other: "_Totals") -> "_Totals":
        return _Totals(
            list(map(jnp.add, self.sums, other.sums)),
            list(map(jnp.maximum, self.top_speed, other.top_speed)),
        )
