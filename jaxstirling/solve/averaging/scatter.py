"""The statistical error of means that have not converged, from the scatter of their samples.

Neighbouring samples overlap, and the motion may remember its past for longer still. So the samples
are taken as a first-order autoregressive series. With a correlation ρ between neighbours, one in
every (1 + ρ) / (1 − ρ) of them is then independent.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...model.arrays import TINY, Count, PerMember, like
from ...model.dynamics import Batch
from ...model.observables import Observables
from ...model.scales import Scales
from . import convergence, window
from .convergence import Estimate
from .record import Record

# A tapered window averages away as much noise as this share of its samples would, weighted evenly.
_EFFECTIVE_SHARE = 0.5
# A series that only drifts has this correlation over some twenty samples. Any more cannot be seen.
_MOST_CORRELATION = 0.9
STANDARD_ERRORS = 3  # that make a bound
# Fewer engines than this soon try out all their arrangements.
POPULATION = 12
# The steps' error is that of the worst engine. In a population's totals, less than this share of it
# is left, since it grows as the ninth power of the speed.
_SHARE_IN_TOTALS = 1 / 3


class Scatter(NamedTuple):
    """Relative standard errors. They are infinite where they have not been estimated."""

    means: PerMember  # the largest, as for `Estimate.error`
    power: PerMember
    efficiency: PerMember

    @classmethod
    def unknown(cls, model: PerMember) -> "Scatter":
        return cls(*[jnp.full_like(model, np.inf)] * len(cls._fields))


def of_record(
    record: Record,
    samples: Count,
    estimate: Estimate,
    stepping_error: PerMember,
    batch: Batch,
    scales: Scales,
) -> Scatter:
    """The errors of an estimate from a record of so many whole samples."""
    means = Observables.from_rows(estimate.means, batch)
    deviations = record.closed()[0] - estimate.means[None]
    change = Observables.from_rows(deviations, batch)
    power = change.power(batch.loads[None]) / (means.power(batch.loads)[None] + TINY)
    efficiency = power - change.heat / (means.heat[None] + TINY)
    rows = standard_error(deviations, count := window.length(samples))
    of_power, of_efficiency = standard_error(jnp.stack([power, efficiency], 1), count)
    largest = convergence.relative_size(
        Observables.from_rows(rows, batch), means, estimate.resolution, scales
    )
    of_steps = stepping_error / STANDARD_ERRORS
    in_totals = of_steps * (_SHARE_IN_TOTALS if batch.engines >= POPULATION else 1)
    return Scatter(largest + of_steps, of_power + in_totals, of_efficiency + in_totals)


def standard_error(
    deviations: Float[Array, "sample row member"], count: Count
) -> Float[Array, "row member"]:
    """Of a tapered mean of the first `count` samples, given their deviations from it."""
    used = jnp.arange(len(deviations))[:, None, None] < like(count, deviations)
    deviations, size = jnp.where(used, deviations, 0), count.astype(deviations.dtype)[None]
    squares = (deviations**2).sum(0)
    correlation = (deviations[1:] * deviations[:-1]).sum(0) / (squares + TINY)
    # A short series understates it by this much (Kendall, 1954).
    correlation += (1 + 3 * correlation) / size
    correlation = jnp.clip(correlation, 0, _MOST_CORRELATION)
    independent = _EFFECTIVE_SHARE * size * (1 - correlation) / (1 + correlation)
    return jnp.where(size > 0, jnp.sqrt(squares / size / independent), np.inf)
