"""A Brownian path that is the same however finely it is cut into steps.

This is Lévy's construction. A stretch of time is cut into three cells, each cell into halves, and
so on. The cells are numbered as in a heap: the first three are 3, 4 and 5, and the halves of cell n
are 2n and 2n + 1. If z is a cell's increment over its standard deviation, then its halves have

    (z + ξ_n) / √2    and    (z − ξ_n) / √2,

where ξ_n is a normal number that follows from a key and n alone. So any part of the path can be
made at any fineness, without the rest and without storing anything.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from ...model.arrays import Count, NumPyOrJax
from ...model.trig import TURN
from ..layout.base import current, materialised

Words: TypeAlias = tuple[UInt32[NumPyOrJax, "..."], ...]  # two of them

_FIRST_CELLS = 3  # and not one, since a card adds up its observations in three stretches
_HALVINGS = 6  # within a piece, which are enough to repay the walk down to it
PIECE = _FIRST_CELLS * 2**_HALVINGS  # increments that are made at once
DEEPEST = 23  # level, at which the cells' numbers still fit into 32 bits
_BITS = 23  # of a uniform number, so that single precision holds it exactly


@materialised
def threefry(key: Words, counter: Words) -> Words:
    """Two random words, by the Threefry cipher of Salmon and others (2011).

    It is JAX's own generator, written out. On a CPU, JAX runs it as a loop, which would take as
    long as the steps that it serves.
    """
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = counter[0] + key[0], counter[1] + key[1]
    for group in range(1, 6):
        for shift in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ (y << shift | y >> (32 - shift))
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + group
    return x, y


def key_of(seed: Count, sample: Count, stretch: Count) -> Words:
    """The key of each member's path."""
    high, low, *counter = (x.astype(jnp.uint32) for x in (seed >> 32, seed, sample, stretch))
    return threefry((high, low), tuple(counter))


def _normals(
    key: Words, cells: UInt32[Array, "first cell member"], engines: int
) -> Float[Array, "first cell engine member"]:
    """ξ of some cells, by the method of Box and Muller, which serves two engines at a time.

    Single precision is several times quicker than double, and reaches 5.8 standard deviations.
    """
    counter = cells[:, :, None], _count(-(-engines // 2))[None, None, :, None]
    first, second = (
        ((word >> (32 - _BITS)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-_BITS
        for word in threefry(tuple(word[None, None, None] for word in key), counter)
    )
    radius = current().materialise(jnp.sqrt(-2 * jnp.log(first)))
    parts = [radius * part for part in current().sincos(TURN * second)]
    return current().materialise(jnp.concatenate(parts, 2)[:, :, :engines])


def increments(
    key: Words, engines: int, level: Count, piece: Count
) -> Float[Array, "step engine member"]:
    """One of the 2^level pieces of the path, as `PIECE` increments of variance 1."""
    level, piece = (x.astype(jnp.uint32)[None, None] for x in (level, piece))
    cells = (_FIRST_CELLS << level) + _FIRST_CELLS * piece + _count(_FIRST_CELLS)[:, None, None]
    up = _count(DEEPEST)[None, :, None]
    # The numbers below the first cells' are free, and give the increments of those.
    first, above = (cells >> level) - _FIRST_CELLS, cells >> (up + 1)
    below = [(cells << depth) + _count(2**depth)[None, :, None] for depth in range(_HALVINGS)]
    numbers = current().materialise(jnp.concatenate([*below, first, above], 1))
    xi = _normals(key, numbers, engines)

    shares = (0.5 ** ((up + 1) / 2)).astype(np.float32)
    signed = jnp.where(up < level, jnp.where((cells >> up) & 1 == 0, shares, -shares), 0)
    of_first = jnp.broadcast_to(jnp.exp2(-level.astype(jnp.float32) / 2), cells.shape)
    weights = current().materialise(jnp.concatenate([of_first, signed], 1))
    z = (weights[:, :, None] * xi[:, 2**_HALVINGS - 1 :]).sum(1, keepdims=True)
    for depth in range(_HALVINGS):
        z = _halves(z, xi[:, 2**depth - 1 : 2 ** (depth + 1) - 1])
    return z.reshape(PIECE, engines, -1).astype(float)


def _count(size: int) -> UInt32[np.ndarray, " size"]:
    return np.arange(size, dtype=np.uint32)


@materialised
def _halves(z: Float[Array, "first cell engine member"], xi: Array) -> Array:
    halves = jnp.stack([z + xi, z - xi], 2) * 0.5**0.5
    return halves.reshape(len(z), -1, *z.shape[2:])
