"""Long-run means from a record's samples.

A Kaiser window averages the newest three quarters of them, and is judged by how much shorter
windows inside it disagree with it. Two terms that have no long-run mean are added, each with the
factor that best cancels that disagreement.

A parameter changes the motion's frequencies, so the derivative of an observable g holds a term
η t dg/dt that grows with time. That is what leaks through the window, and so it is taken out.

Near a resonance the means carry one slow modulation, which a window would have to outlast many
times. Adding κ times the samples' second difference removes the frequency ν with
κ = 1 / (2 − 2 cos νΔ), as in Prony's method.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...model.arrays import TINY, Count, PerMember, like
from ...model.coupling import total
from ..layout.base import current, materialised
from .record import CAPACITY, Record, Samples

# The share of the samples that the window takes. The oldest hold the most of the transient.
_WINDOW_SHARE = 0.75
_SHORTEST = 9  # samples in a window; below that the shorter ones would be the same window
# Shorter windows per window, each an eighth of it later than the last. Three cannot all agree with
# it by the chance of a modulation's phase.
_CHECKS, _CHECK_SHIFT = 3, 1 / 8
# Kaiser's β, for a window of n samples, is 3 + 0.9 n up to 10, where the side lobes are at 2e-4.
# Anything more widens the main lobe, and it is the slow modulations that limit the accuracy.
_LEAST_BETA, _BETA_PER_SAMPLE, _MOST_BETA = 3, 0.9, 10
# A record has room for second differences from this many samples on.
_LEAST_FOR_PRONY = 15
# A modulation is removed only if the window spans this many radians of it, and if that leaves no
# more than this share of the disagreement. One fitted number could explain any less by chance.
_LEAST_PHASE, _EXPLAINED = 5, 0.3
# This share of the disagreement is still counted, for the modulation's overtones. A third of it
# would save a twentieth of the steps, and double the members that are off by more than rtol.
_DISTRUST = 0.05

_Sums: TypeAlias = Float[Array, "series window row member"]


def _kaiser(length: int, shift: int) -> np.ndarray:
    """Weights on the record. Longer windows trade width for lower side lobes."""
    taper = np.kaiser(length + 2, min(_BETA_PER_SAMPLE * length + _LEAST_BETA, _MOST_BETA))[1:-1]
    weights = np.zeros(round(_WINDOW_SHARE * CAPACITY) + 2)
    weights[shift : shift + length] = taper / taper.sum()
    return weights


def _window_size(samples: int) -> int:
    return max(_SHORTEST, round(_WINDOW_SHARE * samples))


def _windows() -> np.ndarray:
    """Weights (samples held, 2 × (1 + check), sample).

    They are the window and its gaps to shorter ones, and then the same of the second differences.
    """
    table = []
    for samples in range(CAPACITY + 1):
        length, margin = _window_size(samples), int(samples >= _LEAST_FOR_PRONY)
        whole, shift = _kaiser(length, margin), round(length * _CHECK_SHIFT)
        part = length - (_CHECKS - 1) * shift
        plain = [whole, *(_kaiser(part, margin + k * shift) - whole for k in range(_CHECKS))]
        table.append([*plain, *(margin * np.convolve(x, [1, -2, 1], "same") for x in plain)])
    return np.array(table)


_WINDOWS = _windows()
_LENGTHS = np.array([_window_size(samples) for samples in range(CAPACITY + 1)])


class WindowMeans(NamedTuple):
    """What a record says about the long-run means."""

    means: Float[Array, "series row member"]
    spread: Float[Array, "series row member"]  # the largest gap to a shorter window
    length: Count  # in samples; 0 if no window fits yet


def length(samples: Count) -> Count:
    """The samples that the window takes of so many whole ones; 0 if no window fits yet."""
    taken = jnp.take(_LENGTHS, samples.clip(0, CAPACITY), mode="clip")
    return jnp.where(taken < samples, taken, 0)


def window_means(
    record: Record, samples: Count, decay: PerMember, speeds_of: Callable[[Array], Array]
) -> WindowMeans:
    """Average a record of so many whole samples. Its transient shrinks by `decay` in each.

    `speeds_of` picks the rows to which the corrections are fitted.
    """

    def gaps_of(sums: _Sums) -> Array:
        return speeds_of(sums[:, 1 : 1 + _CHECKS])

    found = _weighted_sums(jnp.clip(samples, 0, CAPACITY), record.closed(), decay)
    doubt: Array | float = 0.0
    if len(found) > 1:
        values, derivatives, secular = jnp.split(found, [1, len(found) - 1])
        eta = _cancelling(gaps_of(derivatives), gaps_of(secular))
        doubt = _DISTRUST**2 * abs(found[:-1, : 1 + _CHECKS])  # should both corrections apply
        found = jnp.concatenate([values, derivatives + eta[:, None, None] * secular])
    (plain, curvature), taken = jnp.split(found, 2, axis=1), length(samples)
    largest = (taken.astype(decay.dtype)[None] / _LEAST_PHASE) ** 2
    kappa = _cancelling(gaps_of(plain), gaps_of(curvature), 0, largest)
    corrected = plain + kappa[:, None, None] * curvature
    gaps = jnp.maximum(abs(corrected), jnp.maximum(_DISTRUST * abs(plain), doubt))
    spread = functools.reduce(jnp.maximum, [gaps[:, 1 + check] for check in range(_CHECKS)])
    return WindowMeans(corrected[:, 0], spread, taken)


@materialised
def _cancelling(
    gaps: Float[Array, "series check row member"],
    term: Float[Array, "#series check row member"],
    least: float | None = None,
    most: Array | None = None,
) -> Float[Array, "series member"]:
    """The multiple of a term's gaps that best cancels the given ones, or 0 if none nearly does."""

    def dot(first: Array, second: Array) -> Array:
        products = first * second
        return total(functools.reduce(jnp.add, jnp.unstack(products, axis=1)))[:, 0]

    squares, mixed, own = dot(gaps, gaps), dot(gaps, term), dot(term, term)
    factor = jnp.clip(-mixed / (own + TINY), least, most)
    left = squares + factor * (2 * mixed + factor * own)
    return jnp.where(left < _EXPLAINED**2 * squares, factor, 0)


@materialised
def _weighted_sums(held: Count, samples: Samples, decay: PerMember) -> _Sums:
    """The sums under each of `_WINDOWS`, with `decay` times its predecessor taken from each sample.

    That removes a transient of that rate. Rescaling then leaves any long-run mean as it is.
    """
    size = _WINDOWS.shape[-1]
    newer, older = samples[:, :size], samples[:, 1 : size + 1]
    steady = newer + like(decay / (1 - decay), newer) * (newer - older)
    return current().weighted_sums(_WINDOWS.astype(samples.dtype), held, steady)
