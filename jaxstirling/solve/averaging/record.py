"""A record of the observables over time, of fixed size.

A block of steps is reduced to a few weighted sums. Those are blended into overlapping B-spline
averages, the *samples*, which filter out the turning of the cranks. A full record is thinned to
twice the spacing.

The first series holds the observables g, and the next ones their derivatives. If there are any, a
last one holds the *secular term* t dg/dt; see `window`.
"""

import functools
from math import comb, factorial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from ...model.arrays import Count, PerMember, like
from ..layout.base import materialised
from ..stepping.stepper import HUGE, NODES

# The spacings that one B-spline spans. A frequency f leaks through it as (f × spacing /
# 2)^-SPLINE_ORDER, which for nine turns a block is 2e-9.
SPLINE_ORDER = len(NODES)
# Closed samples kept. The record is thinned when they are whole, after SPLINE_ORDER + CAPACITY − 1
# = 36 spacings. Half of that is a whole number of rounds, so the record fills only between rounds.
CAPACITY = 31

Samples: TypeAlias = Float[Array, "series sample row member"]
Sums: TypeAlias = Float[Array, "block series node row member"]
_Weights: TypeAlias = Float[Array, "block node sample member"]


def whole_samples(blocks: Count, stride: Count) -> Count:
    """How many closed samples lie wholly within a record of so many blocks."""
    return blocks // stride - (SPLINE_ORDER - 1)


class Record(NamedTuple):
    """The B-spline averages of some series of observables."""

    samples: Samples  # the newest first; `SPLINE_ORDER` are still collecting, and the rest closed

    @classmethod
    def empty(cls, derivatives: int, rows: int, members: int, dtype: DTypeLike) -> "Record":
        series = 2 + derivatives if derivatives else 1
        return cls(jnp.zeros((series, SPLINE_ORDER + CAPACITY, rows, members), dtype))

    def add(self, sums: Sums, first: Count, stride: Count, age: PerMember) -> "Record":
        """Add the sums of some blocks, from number `first`. A sample closes every `stride`.

        `age` is the secular term's t when those blocks begin, counted in blocks.
        """
        weights, secular, closings = _weights(sums, first, stride, age)
        new, size = _collected(sums, weights), self.samples.shape[1]
        if secular is not None:
            new = jnp.concatenate([new, _collected(sums[:, :1], secular)])
        # Each closing moves all samples one place on. Block 0 begins an empty record.
        samples = jnp.zeros_like(self.samples)
        for shift in range(len(sums) + 1):
            moved = _padded(self.samples, shift, -shift)
            samples = jnp.where(like((closings == shift) & (first > 0), moved), moved, samples)
        return Record(samples + _padded(new, 0, size - new.shape[1]))

    def closed(self) -> Samples:
        """The closed samples, the newest first."""
        return self.samples[:, SPLINE_ORDER:]

    def thinned(self) -> "Record":
        """The record at twice the spacing. A sample must just have closed.

        That is exact, since a B-spline is a binomial sum of those half as wide.
        """
        size = self.samples.shape[1]
        samples = _padded(self.samples, SPLINE_ORDER, size)
        terms = [
            comb(SPLINE_ORDER, k)
            / 2**SPLINE_ORDER
            * lax.slice_in_dim(samples, k, k + 2 * size, 2, 1)
            for k in range(SPLINE_ORDER + 1)
        ]
        return Record(functools.reduce(jnp.add, terms))


def _padded(samples: Samples, before: int, after: int) -> Samples:
    """With so many zero samples at each end. A negative number cuts samples off."""
    widths = [(0, 0, 0), (before, after, 0), (0, 0, 0), (0, 0, 0)]
    return lax.pad(samples, np.zeros((), samples.dtype), widths)


def _b_spline(x: Array) -> Array:
    """The B-spline on [0, `SPLINE_ORDER`], in truncated powers of the distance to its ends."""
    inward, degree = jnp.minimum(x, SPLINE_ORDER - x), SPLINE_ORDER - 1
    terms = [
        (-1) ** k * comb(SPLINE_ORDER, k) / factorial(degree) * jnp.maximum(inward - k, 0) ** degree
        for k in range(SPLINE_ORDER // 2)
    ]
    return functools.reduce(jnp.add, terms)


@materialised
def _weights(
    sums: Sums, first: Count, stride: Count, age: PerMember
) -> tuple[_Weights, _Weights | None, Count]:
    """The weights of some blocks' sums in the samples that are newest after them.

    Also gives those for the secular term, and the number of samples that the blocks close.
    """
    (blocks, series, *_), dtype = sums.shape, sums.dtype
    closings = (first % stride + blocks) // stride
    moments = (np.arange(blocks)[:, None] + NODES).astype(dtype)[..., None, None]
    places = np.arange(SPLINE_ORDER + blocks, dtype=dtype)[None, None, :, None]
    # Times are in blocks. The first of these begins this long after the newest sample will.
    begins = like((first % stride - closings * stride).astype(dtype), moments)
    per_block = like(1 / stride.astype(dtype), moments)

    def spline(time: Array) -> _Weights:
        return _b_spline((begins + time) * per_block + places) * per_block

    def by_parts(time: Array) -> _Weights:
        return -(like(age, time) + time) * spline(time)

    if series == 1:
        return spline(moments), None, closings
    _, secular = jax.jvp(by_parts, (moments,), (np.ones_like(moments),))
    return spline(moments), secular, closings


@materialised
def _collected(sums: Sums, weights: _Weights) -> Samples:
    """What some blocks add to the newest samples."""
    terms = [
        weights[block, node][None, :, None] * sums[block, :, node, None]
        for block, node in np.ndindex(weights.shape[:2])
    ]
    new = functools.reduce(jnp.add, terms)
    # A window gives old samples no weight, which would not get rid of an infinite one.
    return jnp.where(abs(new) < HUGE, new, HUGE)
