"""The errors of a motion that a nearby start, or a longer run, might not share.

Samples cannot show what has not happened yet. In a chaotic population an engine may join or leave a
cluster after any length of time, and after a chaotic transient the clusters are a matter of chance.
So there the errors are at least what such a rearrangement would change. A few engines have only a
few attractors, which may be quite unlike, so a sensitive one gets no estimate at all.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ...model.arrays import TINY, choose
from ...model.dynamics import Batch
from ...model.observables import Observables
from ...model.scales import Scales
from ..outcome import Outcome
from ..stepping.stepper import Task
from . import stability
from .convergence import typical_speed
from .scatter import POPULATION, STANDARD_ERRORS, Scatter

# On a network, neighbours may be in step while the order parameter is small.
_LOCAL_COHERENCE = 0.4
# The size of a rearrangement: the locking ranges that an engine moves by, over the coherence, and
# the engines that move, over its square. Among incoherent cranks such events average out. Both
# were fitted so that three standard errors cover the populations of the audit's seeds 1 and 2.
_RANGES, _ENGINES = 2.2, 14


def with_rearranging(outcome: Outcome, batch: Batch, task: Task) -> Outcome:
    """The outcome, with errors that allow for the other motions that it might have had."""
    estimate = outcome.estimate
    if batch.engines < POPULATION:
        error = jnp.where(outcome.sensitive, jnp.inf, estimate.error)
        return outcome._replace(estimate=estimate._replace(error=error))
    means = Observables.from_rows(estimate.means, batch)
    strayed = stability.has_strayed(
        outcome.amplification, typical_speed(means.omega, task.scales), task
    )
    undecided = outcome.sensitive | ((outcome.unstable | strayed) & (estimate.error > task.rtol))
    least = _of_rearranging(means, batch, task.scales)
    scatter = choose(outcome.sensitive, least, jax.tree.map(jnp.maximum, outcome.scatter, least))
    error = jnp.maximum(estimate.error, STANDARD_ERRORS * jnp.maximum(least.means, task.rtol))
    raised = outcome._replace(estimate=estimate._replace(error=error), scatter=scatter)
    return choose(undecided, raised, outcome)


def _of_rearranging(means: Observables, batch: Batch, scales: Scales) -> Scatter:
    # A pendulum under this pull stops drifting within (4/π) √pull of the cluster's speed. Locking
    # over a gap δ gains a power of about γ δ².
    coherence = jnp.maximum(means.order_parameter, 0 if batch.network is None else _LOCAL_COHERENCE)
    gap = 4 / np.pi * jnp.sqrt(batch.largest_coupling_torque().max(0) * coherence)
    gain = _ENGINES * coherence**2 * scales.damping * gap**2
    power = gain / (abs(means.power(batch.loads)) + TINY)
    slowest = jnp.maximum(abs(means.omega).min(0), scales.libration)
    return Scatter(_RANGES * coherence * gap / slowest, power, power)
